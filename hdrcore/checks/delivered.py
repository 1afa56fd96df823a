"""Whether the volume that was delivered is the one that its views give."""

import numpy as np
from scipy import ndimage

from hdrcore.coarse.evidence import Evidence
from hdrcore.coarse.residual import Residual
from hdrcore.coarse.volume import RoughFdk, allows_rough_volume
from hdrcore.frames import finite
from hdrcore.geometry import Geometry, Grid
from hdrcore.io.volumes import Planes
from hdrcore.verdict import Check, judged

_UNLIKE = (0.2, 0.4)


def reduced(volume: Planes, grid: Grid, views: Geometry) -> tuple[np.ndarray, Grid]:
    """Return a volume in means of blocks that are a little finer than the pixels of some coarse views."""
    factor = max(1, int(views.default_grid().voxel / grid.voxel / 1.5))
    block = np.minimum(factor, grid.shape)
    out = np.zeros(-(-np.array(grid.shape) // block), np.float32)
    for z in range(grid.shape[0]):
        plane = finite(volume[z], f"slice {z} of the volume")
        for axis in (0, 1):
            plane = np.add.reduceat(plane, np.arange(0, plane.shape[axis], block[axis + 1]), axis)
        out[z // block[0]] += plane / block.prod()
    centre = grid.origin + ((out.shape * block)[::-1] - 1) / 2 * grid.voxel
    return out, Grid(out.shape, factor * grid.voxel, centre)


def check_delivered(volume: np.ndarray, grid: Grid, evidence: Evidence) -> Check:
    """Judge a reduced volume by the views' own rough volume, or by its projections, whichever it agrees with better."""
    sample = evidence.coarse.sample
    figure = Residual.of_volume(volume, grid, sample, evidence.workers).misfit
    if allows_rough_volume(sample.geometry):
        rough = RoughFdk(sample.geometry, evidence.workers, grid=grid)(sample.values)
        ours, theirs = (ndimage.gaussian_filter(one, 2) for one in (rough, volume))
        figure = float(np.linalg.norm(ours - theirs) / (np.linalg.norm(ours) + 1e-30))
    return judged("volume", figure, _UNLIKE, "the volume is not the one that these views give")
