"""Wall thickness, along the normal, where the far side is about parallel."""

import math

import numpy as np

from hdrcore.inspection.blocks import Voxels
from hdrcore.inspection.patches import Patches
from hdrcore.inspection.surface import SurfaceMesh
from hdrcore.jit.walls import CELL, cast_rays
from hdrcore.threads import blocks

_PARALLEL = math.cos(math.radians(30))
_PLACES = 10
_LEAST = 1.0  # voxels; blur makes every real wall read thicker


def wall_thickness(voxels: Voxels, skin: SurfaceMesh, walls: np.ndarray) -> np.ndarray:
    """Return the thickness at each point in voxels, or NaN. Rays start and end only at the points of `walls`."""
    shape = voxels.whole.high // CELL + 2
    order, cells = np.flatnonzero(walls).astype(np.int32), np.zeros(np.count_nonzero(walls), np.int32)
    for axis in range(3):
        cells = cells * np.int32(shape[axis]) + ((skin.points[order, 2 - axis] + 1) // CELL).astype(np.int32)
    order, counts = order[np.argsort(cells, kind="stable")], np.bincount(cells, minlength=shape.prod())
    ends = (np.cumsum(counts)[:, None] - np.outer(counts, [1, 0])).astype(np.int32).reshape(*shape, 2)
    out = np.full(len(walls), np.nan, np.float32)

    def cast(run: range) -> None:
        cast_rays(skin.points, skin.normals, order, ends, _PARALLEL, (run.start, run.stop), out)

    voxels.workers.map(cast, blocks(len(order), 50_000), "Measuring walls")
    out[out < _LEAST] = np.nan
    return out


def thinnest(skin: SurfaceMesh, patches: Patches, thickness: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """Return the thinnest patches that lie well apart, each as the wall's middle and its thickness."""
    means, found = patches.steady(thickness), list[tuple[np.ndarray, float]]()
    places = patches.means(skin.points) - patches.means(skin.normals) * means[:, None] / 2
    means, places = means[np.isfinite(means)], places[np.isfinite(means)]
    while len(found) < _PLACES and len(means):
        found.append((places[least := means.argmin()], float(means[least])))
        apart = np.linalg.norm(places - places[least], axis=1) > 0.15 * skin.size
        means, places = means[apart], places[apart]
    return found
