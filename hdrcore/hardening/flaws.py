"""What a rough volume tells a hardening calibration: flaws that the CAD model lacks, and the drift of the tube."""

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

_FULL = 0.99  # From this share of material, a voxel of the CAD model lies clear of its surface.
_EMPTY = 0.01  # The same, for air.
_VOID = 0.5  # of the sound material's value. What is darker within the model is a void.
_EXCESS = 0.7  # of that value. What is brighter outside the model is material.
_SHARPEN = 1.5  # how much steeper an edge is made, which takes up errors of the levels on its sides
_DIFFERS = 0.1  # of a voxel's material. A flaw is followed as far as part and model differ by this much.

_HALF_FULL = 0.5
_LEAST_CORE = 200  # voxels. Fewer give no level to correct a drift by.
_DRIFT_ROUNDS = 3
_DRIFT_STEP = 0.55  # The level changes faster than the factor, so a full step would overshoot.
_DRIFT_RANGE = (0.7, 1.4)


def _material_shares(fdk: RoughFdk, views: Sample, response: Response) -> np.ndarray:
    """Return the share of material in each voxel, if `response` holds."""
    return fdk(linearised(views.rays.stream, response, 1.0))


def missing_thickness(model: Mesh, views: Sample, response: Response, rays: Geometry, workers: Workers) -> np.ndarray:
    """Return how many mm less material than the CAD model the part has along `rays`, as `[view, row, column]`."""
    fdk = RoughFdk(views.geometry, workers)
    volume = _material_shares(fdk, views, response)
    nominal = voxelise(model, fdk.grid, Workers(workers.threads))
    solid = ndimage.minimum_filter(nominal > _FULL, 3) & fdk.trusted
    air = ndimage.minimum_filter(nominal < _EMPTY, 3) & fdk.trusted
    if not solid.any():
        return np.zeros(rays.shape, np.float32)

    sound_level = np.quantile(volume[solid], 0.8)
    smooth = ndimage.gaussian_filter(volume, 0.6)
    voids = solid & (smooth < _VOID * sound_level)
    flaws = voids | (air & (smooth > _EXCESS * sound_level))
    if not flaws.any():
        return np.zeros(rays.shape, np.float32)

    actual = _shares_around_voids(volume, solid, voids, sound_level)
    # A dent or a bulge thins out along the surface, where it is too shallow to be found by itself.
    differs = ndimage.maximum_filter(np.abs(ndimage.gaussian_filter(nominal - actual, 1)) > _DIFFERS, 3)
    flaws = ndimage.binary_propagation(flaws, mask=(differs & fdk.trusted) | flaws)
    return project((nominal - actual) * flaws, rays, fdk.grid, threads=workers.threads)


def _shares_around_voids(volume: np.ndarray, solid: np.ndarray, voids: np.ndarray, sound_level: float) -> np.ndarray:
    """Return each voxel's share of material, by a local ISO-50 threshold.

    An edge lies half-way between the void and the material around it, whatever hardening is left.
    """
    rim = solid & ndimage.maximum_filter(voids, 7) & ~ndimage.maximum_filter(voids, 5)
    core = ndimage.minimum_filter(voids, 5)
    rim_level = np.median(volume[rim]) if rim.any() else sound_level
    void_level = np.median(volume[core]) if core.any() else 0.0
    contrast = max(rim_level - void_level, 1e-6)
    return np.clip(0.5 + _SHARPEN * ((volume - void_level) / contrast - 0.5), 0, 1)


def tube_drift(views: Sample, response: Response, workers: Workers) -> float:
    """Return the factor on a stored response at which the material reconstructs to its calibrated value.

    Scatter and the tube's spectrum differ a little from the day of the calibration, which bends the thick end.
    """
    fdk = RoughFdk(views.geometry, workers)
    factor = 1.0
    for _ in range(_DRIFT_ROUNDS):
        volume = _material_shares(fdk, views, response.bent(factor))
        core = ndimage.minimum_filter(volume > _HALF_FULL, 7) & fdk.trusted
        if np.count_nonzero(core) < _LEAST_CORE:
            return 1.0
        factor = float(np.clip(factor * np.median(volume[core]) ** _DRIFT_STEP, *_DRIFT_RANGE))
    return factor
