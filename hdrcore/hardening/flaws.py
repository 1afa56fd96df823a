"""What a rough reconstruction tells a calibration: flaws that the model lacks, or drift."""

import numpy as np
from scipy import ndimage

from hdrcore.coarse.sample import Sample
from hdrcore.coarse.volume import RoughFdk
from hdrcore.geometry import Geometry
from hdrcore.hardening.calibration import linearised
from hdrcore.hardening.response import Response
from hdrcore.meshes.mesh import Mesh
from hdrcore.projection.mesh import voxelise
from hdrcore.projection.siddon import project
from hdrcore.threads import Workers


def _material_shares(fdk: RoughFdk, views: Sample, response: Response) -> np.ndarray:
    """Return the share of material in each voxel, if `response` holds."""
    return fdk(linearised(views.rays.stream, response, 1.0))


def missing_thickness(model: Mesh, views: Sample, response: Response, rays: Geometry, workers: Workers) -> np.ndarray:
    """Return how much less material than the model there is along `rays`."""
    fdk = RoughFdk(views.geometry, workers)
    grid, trusted = fdk.grid, fdk.trusted
    volume = _material_shares(fdk, views, response)
    nominal = voxelise(model, grid, Workers(workers.threads))
    solid, air = (ndimage.minimum_filter(mask, 3) & trusted for mask in (nominal > 0.99, nominal < 0.01))
    if not solid.any():
        return np.zeros(rays.shape, np.float32)
    sound, smooth = np.quantile(volume[solid], 0.8), ndimage.gaussian_filter(volume, 0.6)
    hollow, filled = solid & (smooth < 0.5 * sound), air & (smooth > 0.7 * sound)
    if not (hollow.any() or filled.any()):
        return np.zeros(rays.shape, np.float32)
    # An edge lies half-way between the void and the material around it, whatever hardening is left.
    rim = solid & ndimage.maximum_filter(hollow, 7) & ~ndimage.maximum_filter(hollow, 5)
    around = np.median(volume[rim]) if rim.any() else sound
    within = np.median(volume[core]) if (core := ndimage.minimum_filter(hollow, 5)).any() else 0.0
    share = np.clip(0.5 + 1.5 * ((volume - within) / max(around - within, 1e-6) - 0.5), 0, 1)
    # A dent or a bulge thins out along the surface, where it is too shallow to be found by itself.
    differs = ndimage.maximum_filter(np.abs(ndimage.gaussian_filter(nominal - share, 1)) > 0.1, 3)
    near = ndimage.binary_propagation(hollow | filled, mask=(differs & trusted) | hollow | filled)
    return project((nominal - share) * near, rays, grid, threads=workers.threads)


def tube_drift(views: Sample, response: Response, workers: Workers) -> float:
    """Return the factor on a stored response at which the material reconstructs to its calibrated value.

    Points and the tube's spectrum differ a little from the day of the calibration, which bends the thick end.
    """
    fdk = RoughFdk(views.geometry, workers)
    factor = 1.0
    for _ in range(3):
        volume = _material_shares(fdk, views, response.bent(factor))
        core = ndimage.minimum_filter(volume > 0.5, 7) & fdk.trusted
        if np.count_nonzero(core) < 200:
            return 1.0
        factor = float(np.clip(factor * np.median(volume[core]) ** 0.55, 0.7, 1.4))
    return factor
