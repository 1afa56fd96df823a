"""From a volume to the surface of its material, at one global threshold: ISO-50, half-way between air and material.

The marching cubes call is here. `surface.py` uses it too, for the local ISO-50 surface that inspection measures.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from hdrcore.errors import DataError
from hdrcore.frames import as_volume
from hdrcore.geometry import Grid
from hdrcore.meshes.mesh import Mesh
from hdrcore.noise import MAD, robust_deviation

# A large volume's gray values are taken from a few slabs, and its histogram from some of their voxels.
_WHOLE_VOXELS = 1e7
_SLABS = 6
_SLAB_SLICES = 12
_HISTOGRAM_VOXELS = 2_000_000

_TOP = 0.9999  # The values are clipped at this quantile, so that a few outliers do not draw the threshold.
_BODY_TO_INSERTS = 3  # A lighter body is the material if it has so many times the voxels of what is denser,
_BODY_TO_SPREAD = 5  # and stands out from air by so many times their spreads.
_LEAST_SHELL = 0.05  # of the voxels near the surface. With fewer clear of the blur, the walls are too thin for a shell.

_DENSER = 1.8  # times the lightest material
_LEAST_DENSE_VOXELS = 30  # Fewer give no level of a denser material.
_OFF_THRESHOLD = 0.004  # of the material's height over the threshold: the least by which a voxel differs from it


class GrayValues(NamedTuple):
    """The values of air and of material in a volume."""

    air: float
    material: float

    @property
    def threshold(self) -> float:
        """The ISO-50 value, half-way between, at which a blurred edge lies where the sharp one would."""
        return (self.air + self.material) / 2

    @property
    def contrast(self) -> float:
        """How far the material lies over air."""
        return self.material - self.air


def find_gray_values(volume: np.ndarray) -> GrayValues:
    """Return the medians of air and material, near the surface but clear of its blur."""
    from skimage.filters import threshold_otsu

    slabs = _slabs(volume)
    values = np.concatenate([slab.ravel() for slab in slabs])
    sample = values[:: 1 + len(values) // _HISTOGRAM_VOXELS]
    top = np.quantile(sample, _TOP)
    if not top > values.min():
        raise DataError("the volume is uniform, so it has no surface")
    otsu = threshold_otsu(np.minimum(values, top))

    # A few dense inserts may draw the threshold. The lighter body around them is the material then.
    lower = threshold_otsu(sample[sample <= otsu])
    air = sample[sample <= lower]
    body = sample[(sample > lower) & (sample <= otsu)]
    if len(body) > _BODY_TO_INSERTS * np.count_nonzero(sample > otsu):
        contrast = np.median(body) - np.median(air)
        if contrast > _BODY_TO_SPREAD * (_spread(body) + _spread(air)):
            return find_gray_values(np.minimum(volume, 2 * np.median(body) - lower))

    air = np.concatenate([slab[_shell(slab <= otsu)] for slab in slabs])
    material = np.concatenate([slab[_shell(slab > otsu)] for slab in slabs])
    return GrayValues(float(np.median(air)), float(np.median(material)))


def _slabs(volume: np.ndarray) -> list[np.ndarray]:
    """Return a small volume whole, and of a large one a few slabs from all over its height."""
    if volume.size < _WHOLE_VOXELS:
        return [volume]
    return [volume[z : z + _SLAB_SLICES] for z in range(0, len(volume), len(volume) // _SLABS + _SLAB_SLICES)]


def _shell(mask: np.ndarray) -> np.ndarray:
    """Return the voxels of a mask that lie three to five deep in it. Where it is too thin, more of it is returned."""
    past_the_blur = ndimage.minimum_filter(mask, 5)
    deep = ndimage.minimum_filter(mask, 11)
    least = _LEAST_SHELL * (mask & ~deep).sum()
    for shell in (past_the_blur & ~deep, past_the_blur):
        if shell.sum() > least:
            return shell
    return mask


def find_denser(volume: np.ndarray, lightest: GrayValues) -> tuple[float, ...]:
    """Return the level of a denser material, if there is one. Hardening's bright skin has no level of its own."""
    dense = ndimage.minimum_filter(volume > lightest.air + _DENSER * lightest.contrast, 3)
    if np.count_nonzero(dense) < _LEAST_DENSE_VOXELS:
        return ()
    level = float(np.median(volume[dense]))
    rise = level - lightest.material
    at_the_level = np.count_nonzero(np.abs(volume - level) < rise / 6)
    half_way = np.count_nonzero(np.abs(volume - (level - rise / 2)) < rise / 6)
    return (level,) if at_the_level > half_way else ()


def _spread(values: np.ndarray) -> float:
    """Return the median absolute deviation, unscaled."""
    return robust_deviation(values - np.median(values)) / MAD


def marching_cubes(field: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return where a `[z, y, x]` field crosses `level`: vertices `[vertex, zyx]` in voxels, and faces `[face, 3]`.

    Lorensen's tables are used, as Lewiner's pinch the surface at ties.
    """
    from skimage import measure

    vertices, faces, *_ = measure.marching_cubes(field, level, method="lorensen")
    return vertices, faces


def extract_surface(volume: ArrayLike, grid: Grid, threshold: float | None = None) -> Mesh:
    """Return the closed surface at which a `[z, y, x]` volume crosses `threshold`, to a fraction of a voxel.

    By default the threshold lies half-way between air and material (ISO-50). Where material meets the grid's
    border, the surface is closed there.
    """
    values = as_volume(volume, grid)
    threshold = find_gray_values(values).threshold if threshold is None else threshold
    if not (values > threshold).any():
        raise DataError(f"no voxel lies above the threshold of {threshold:g}; the largest is {values.max():g}")
    field = np.pad(values, 1, mode="edge") - np.float32(threshold)
    # A value at the threshold would put several vertices on one point, and files would then weld them wrongly.
    least = np.float32(_OFF_THRESHOLD * np.median(field[field > 0]))
    np.copyto(field, np.where(field > 0, least, -least), where=np.abs(field) < least)
    for axis in range(3):
        for end in (0, -1):
            border = np.moveaxis(field, axis, 0)[end]
            border[...] = -np.abs(border)
    vertices, faces = marching_cubes(field, 0)
    return Mesh(grid.origin + (vertices[:, ::-1].astype(np.float64) - 1) * grid.voxel, faces)


def extract_contours(image: np.ndarray, grid: Grid, threshold: float) -> list[np.ndarray]:
    """Return the closed `[point, xy]` loops of a `[y, x]` slice, each with the material on its left."""
    from skimage.measure import find_contours

    loops = find_contours(np.pad(image, 1, constant_values=min(float(image.min()), 0)), threshold)
    if not loops:
        raise DataError("the slice holds no material")
    return [grid.origin[:2] + (loop[:-1, ::-1] - 1) * grid.voxel for loop in loops]
