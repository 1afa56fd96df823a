"""From a volume to the surface of its material."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from hdrcore.errors import DataError
from hdrcore.frames import as_volume
from hdrcore.geometry import Grid
from hdrcore.meshes.mesh import Mesh

_DENSER = 1.8  # times the lightest material


class GrayValues(NamedTuple):
    """The values of air and of material in a volume."""

    air: float
    material: float

    @property
    def threshold(self) -> float:
        """The value half-way between, at which a blurred edge lies where the sharp one would."""
        return (self.air + self.material) / 2

    @property
    def contrast(self) -> float:
        """How far the material lies over air."""
        return self.material - self.air


def find_gray_values(volume: np.ndarray) -> GrayValues:
    """Return the medians of air and material, near the surface but clear of its blur."""
    from skimage.filters import threshold_otsu

    slabs = (
        [volume] if volume.size < 1e7 else [volume[z : z + 12] for z in range(0, len(volume), len(volume) // 6 + 12)]
    )
    values = np.concatenate([slab.ravel() for slab in slabs])
    top = np.quantile(values[:: 1 + len(values) // 2_000_000], 0.9999)
    if not top > values.min():
        raise DataError("the volume is uniform, so it has no surface")
    rough = threshold_otsu(np.minimum(values, top))
    # A few dense inserts may draw the threshold. The lighter body around them is the material then.
    below = values[:: 1 + len(values) // 2_000_000]
    lower, inserts = threshold_otsu(below[below <= rough]), np.mean(below > rough)
    body, air = below[(below > lower) & (below <= rough)], below[below <= lower]
    if len(body) > 3 * inserts * len(below) and np.median(body) - np.median(air) > 5 * (_spread(body) + _spread(air)):
        return find_gray_values(np.minimum(volume, 2 * np.median(body) - lower))
    sides: tuple[list[np.ndarray], list[np.ndarray]] = ([], [])
    for slab in slabs:
        for side, mask in zip(sides, (slab <= rough, slab > rough), strict=True):
            near, far = (ndimage.minimum_filter(mask, size) for size in (5, 11))
            side.append(
                slab[next((shell for shell in (near & ~far, near) if shell.sum() > 0.05 * (mask & ~far).sum()), mask)]
            )
    return GrayValues(*(float(np.median(np.concatenate(side))) for side in sides))


def find_denser(volume: np.ndarray, lightest: GrayValues) -> tuple[float, ...]:
    """Return the level of a denser material, if there is one. Hardening's bright skin has no level of its own."""
    dense = ndimage.minimum_filter(volume > lightest.air + _DENSER * lightest.contrast, 3)
    if np.count_nonzero(dense) < 30:
        return ()
    level = float(np.median(volume[dense]))
    rise = level - lightest.material
    at, between = (np.count_nonzero(np.abs(volume - value) < rise / 6) for value in (level, level - rise / 2))
    return (level,) if at > between else ()


def _spread(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values))))


def extract_surface(volume: ArrayLike, grid: Grid, threshold: float | None = None) -> Mesh:
    """Return the closed surface at which a `[z, y, x]` volume crosses `threshold`, to a fraction of a voxel.

    By default the threshold lies half-way between air and material. Where material meets the grid's border,
    the surface is closed there.
    """
    from skimage.measure import marching_cubes

    values = as_volume(volume, grid)
    threshold = find_gray_values(values).threshold if threshold is None else threshold
    if not (values > threshold).any():
        raise DataError(f"no voxel lies above the threshold of {threshold:g}; the largest is {values.max():g}")
    field = np.pad(values, 1, mode="edge") - np.float32(threshold)
    # A value at the threshold would put several vertices on one point, and files would then weld them wrongly.
    least = np.float32(0.004 * np.median(field[field > 0]))
    np.copyto(field, np.where(field > 0, least, -least), where=np.abs(field) < least)
    for axis in range(3):
        for end in (0, -1):
            border = np.moveaxis(field, axis, 0)[end]
            border[...] = -np.abs(border)
    vertices, faces, *_ = marching_cubes(field, 0, method="lorensen")  # Lewiner's tables pinch at ties.
    return Mesh(grid.origin + (vertices[:, ::-1].astype(np.float64) - 1) * grid.voxel, faces)


def extract_contours(image: np.ndarray, grid: Grid, threshold: float) -> list[np.ndarray]:
    """Return the closed `[point, xy]` loops of a `[y, x]` slice, each with the material on its left."""
    from skimage.measure import find_contours

    loops = find_contours(np.pad(image, 1, constant_values=min(float(image.min()), 0)), threshold)
    if not loops:
        raise DataError("the slice holds no material")
    return [grid.origin[:2] + (loop[:-1, ::-1] - 1) * grid.voxel for loop in loops]
