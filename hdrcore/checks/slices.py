"""A few slices of the delivered volume at full resolution, each told apart into material and air."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.detectors import axis_column
from hdrcore.io.volumes import Planes
from hdrcore.noise import robust_deviation

_MASS_SHARES = (0.25, 0.5, 0.75)  # of the part that lie under each slice that is looked at
_LEAST_SIDE = 24  # voxels; a smaller region shows no artefact whole
_CLEAR = 5  # times the noise, by which material must stand over air to be told from it
_SMOOTHINGS = (0.7, 1.4, 2.8)  # voxels, tried in turn until the material is that clear
_RIM = 0.96  # of the field's radius; further out, the filter feels the detector's edge
_LEAST_PIXELS = 50


@dataclass(frozen=True)
class Slice:
    """One slice of a volume.

    Attributes
    ----------
    values, slope
        `[y, x]`, and their change from one slice to the next.
    grid
        Of this slice alone.
    seen
        The voxels that every view sees.
    """

    values: np.ndarray
    slope: np.ndarray
    grid: Grid
    seen: np.ndarray

    @cached_property
    def smoothing(self) -> float:
        """The least blur, in voxels, under which the material stands clear of the noise."""
        return self._smoothed[0]

    @property
    def smooth(self) -> np.ndarray:
        """The slice under that blur."""
        return self._smoothed[1]

    @property
    def level(self) -> float:
        """The value of the material that holds most of the slice's attenuation: the part's contrast."""
        return self._smoothed[2]

    @cached_property
    def air(self) -> np.ndarray:
        """The voxels that lie clear of the material. Very light matter, such as a holder of foam, counts as air."""
        material = ndimage.gaussian_filter(self.smooth, 1.5) > self.level / 3
        return self.seen & ~ndimage.maximum_filter(material, 7)

    @cached_property
    def inside(self) -> np.ndarray:
        """The voxels that lie within the material: clear of its surface, unless its walls are too thin for that."""
        material = self.seen & (self.smooth > self.level / 2)
        core = ndimage.minimum_filter(material, 5)
        return core if np.count_nonzero(core) > _LEAST_PIXELS else material

    @cached_property
    def _smoothed(self) -> tuple[float, np.ndarray, float]:
        for width in _SMOOTHINGS:
            smooth = ndimage.gaussian_filter(self.values, width)
            some = smooth[self.seen][:: 1 + smooth.size // 200_000]
            lag = round(3 * width)
            noise = robust_deviation((smooth[:, lag:] - smooth[:, :-lag])[::4][self.seen[::4, lag:]]) / np.sqrt(2)
            level = typical_level(some)
            if level > _CLEAR * noise:
                break
        return width, smooth, level


def typical_level(values: np.ndarray) -> float:
    """Return the value under which half of all attenuation lies. Air weighs nothing, and small inserts little."""
    ordered = np.sort(values, axis=None)
    mass = np.cumsum(ordered[::-1], dtype=np.float64)  # Noise and streaks in the air cancel in the total.
    if not ordered.size or mass[-1] <= 0:
        return float(np.abs(ordered).max(initial=0))
    return float(ordered[::-1][np.argmax(mass >= mass[-1] / 2)])


def telling_slices(
    volume: Planes, grid: Grid, reduced: np.ndarray, geometry: Geometry
) -> tuple[list[Slice], Slice | None]:
    """Return slices from all through the part, and the one that holds its densest matter.

    `reduced` is a copy of the volume on larger voxels. A region that is too small has none.
    """
    if min(grid.shape[1:]) < _LEAST_SIDE:
        return [], None
    heights = grid.coordinates()[0].ravel()
    radii = np.array(
        [seen_radius(geometry, z) for z in heights[np.linspace(0, len(heights) - 1, len(reduced), dtype=int)]]
    )
    usable = radii > 0.9 * radii.max()
    mass = np.cumsum(np.maximum(reduced.sum(axis=(1, 2), dtype=np.float64), 0) * usable)
    if not mass[-1] > 0:
        return [], None
    layer = grid.shape[0] / len(reduced)
    edges = np.arange(len(reduced) + 1) * layer
    typical = [int(np.interp(share * mass[-1], np.append(0, mass), edges)) for share in _MASS_SHARES]
    densest = int((np.argmax(reduced.max(axis=(1, 2)) * usable) + 0.5) * layer)
    slices = {z: _slice_at(volume, grid, z, geometry) for z in {*typical, densest}}
    slices = {z: one for z, one in slices.items() if _shows_a_part(one)}
    return [slices[z] for z in dict.fromkeys(typical) if z in slices], slices.get(densest)


def seen_radius(geometry: Geometry, z: float) -> float:
    """Return the radius within which every view of a circular scan sees the plane at a height."""
    rows, columns = geometry.detector
    axis = axis_column(geometry)
    matrix = geometry[0].matrices()[0]
    radius = (max(axis, columns - 1 - axis) + 0.5) * np.linalg.norm(geometry.column_step[0]) * matrix[2, 3]
    if not geometry.parallel:
        radius /= np.hypot(1, radius / np.hypot(*geometry.source[0, :2]))
    if rows == 1 or np.ptp(geometry.source[:, 2]) > 1e-3 * abs(radius):
        return float(_RIM * abs(radius))
    radii = _RIM * np.linspace(0, abs(radius), 33)
    towards = geometry.source[0, :2] / max(np.hypot(*geometry.source[0, :2]), 1e-30)
    within = np.ones(len(radii), bool)
    for side in (-1, 1):
        _, row, w = matrix @ np.array([*np.outer(side * towards, radii), np.full_like(radii, z), np.ones_like(radii)])
        within &= (w > 0) & (row >= -0.5 * w) & (row <= (rows - 0.5) * w)
    return float(radii[np.logical_and.accumulate(within)].max(initial=0))


def _shows_a_part(one: Slice) -> bool:
    return bool(np.count_nonzero(one.seen) > _LEAST_PIXELS and one.level > 0 and one.inside.any())


def _slice_at(volume: Planes, grid: Grid, z: int, geometry: Geometry) -> Slice:
    z = min(z, grid.shape[0] - 1)
    below = max(z - 1, 0)
    above = min(z + 1, grid.shape[0] - 1)
    lower, values, upper = (np.asarray(volume[k], np.float32) for k in (below, z, above))
    own = Grid((1, *grid.shape[1:]), grid.voxel, (*grid.centre[:2], grid.origin[2] + z * grid.voxel))
    _, y, x = own.coordinates()
    seen = np.hypot(x[0], y[0]) <= seen_radius(geometry, own.centre[2])
    return Slice(values, (upper - lower) / max(above - below, 1), own, seen)
