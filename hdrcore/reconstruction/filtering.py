"""FDK's first half: weight each view, and filter its rows."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from hdrcore.errors import GeometryError, check_choice
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.coverage import Coverage, smooth_step
from hdrcore.geometry.detectors import at_rest, homographies, upright
from hdrcore.jit.binning import bin_image
from hdrcore.jit.convolve import filter_rows, plan_transform
from hdrcore.jit.warp import warp_cubic
from hdrcore.projection.pair import binning
from hdrcore.reconstruction.redundancy import RedundancyWeights

WINDOWS: dict[str, Callable[..., np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "hann": lambda frequency: np.cos(np.pi * frequency) ** 2,
}
"""What each filter multiplies the ramp by, at a frequency in cycles a pixel."""

_LEAST_ARC = 7.5  # degrees; a full turn in radians is under this
_SPARE_ROWS = 2  # beyond those that a grid falls on, for interpolation
_SPARE_FOR_STRIPS = 6  # The hierarchical back-projector interpolates between slices too.
_WORTH_CROPPING = 0.8  # of the rows
SKIRT = 0.25  # How far a row is continued past each end, as a share of the field's width.


class ViewFilter:
    """Turns the views of a circular scan into images whose plain back-projection is the volume.

    Attributes
    ----------
    geometry
        The rays of the filtered images: upright, wide enough to hold the whole field of view, and without the rows
        that a thin grid has no use for.
    rows
        Those of a view that are looked at.
    radius
        Of the field of view, in mm.
    """

    def __init__(self, geometry: Geometry, name: str, grid: Grid) -> None:
        check_choice("filter", name, WINDOWS)
        if len(geometry) < 2:
            raise GeometryError("FDK needs more than one view")
        self._binning = binning(geometry, grid)
        geometry, facing, used = _cropped(geometry.binned(self._binning), grid)
        self.rows = slice(used.start * self._binning, used.stop * self._binning)
        self._binned = geometry.detector
        self._upright = facing.detector
        self._homographies = None if facing is geometry else homographies(geometry, facing)
        if (arc := Coverage.of(facing.angles).degrees) < _LEAST_ARC and len(geometry) > 8:
            raise GeometryError(f"the views span only {arc:.2g} degrees; are the angles in radians?")

        rows, columns = facing.detector
        rig = at_rest(facing[0])
        pitch = rig.column_step[0, 0]
        axis = -rig.corner[0, 0] / pitch
        if not -0.5 < axis < columns - 0.5:
            raise GeometryError(f"the rotation axis projects to column {axis:.1f}, outside the detector")

        # The filter spreads past the detector's short side, and the far voxels need those values too.
        long_side = max(axis, columns - 1 - axis) + 0.5
        first = int(np.floor(axis - long_side)) - 1
        last = int(np.ceil(axis + long_side)) + 1
        centre = facing.centre + (first + last - columns + 1) / 2 * facing.column_step
        self.geometry = replace(facing, centre=centre, detector=(rows, last - first + 1))

        # A part that leaves the field would end in a step, and the filter would make a bright rim of it.
        length = max(fft.next_fast_len(2 * (last - first - 4), real=True), 16)
        skirt = max(2, int(SKIRT * 2 * long_side))
        self._left = max(skirt, -first)
        self._first_kept = self._left + first
        index = np.arange(length) - self._left
        skirts = smooth_step(1 - np.maximum(-index, index - columns + 1) / skirt)

        fan, cosine = _fan_and_cosine(rig, (index - axis) * pitch)
        self.radius = _field_radius(rig, long_side * pitch)
        self._weights = (cosine / pitch * skirts).astype(np.float32)
        self._redundancy = RedundancyWeights(facing.angles, fan, index - axis, axis, columns)
        radices, twiddles, frequencies = plan_transform(length)
        response = _response(name, length)[np.minimum(frequencies, length - frequencies)] / np.float32(length)
        self._transform = radices, twiddles, response

    def __call__(self, view: int, image: np.ndarray) -> np.ndarray:
        """Return the filtered `[row, column]` image of one view's float32 line integrals."""
        return self.together(range(view, view + 1), image[None])[0]

    def together(self, views: range, images: np.ndarray) -> np.ndarray:
        """Return the filtered images of a run of views. Those of few rows are filtered much sooner together."""
        images = images[:, self.rows]
        if self._binning > 1:
            fine, images = images, np.empty((len(views), *self._binned), np.float32)
            for source, target in zip(fine, images, strict=True):
                bin_image(source, min(self._binning, len(source)), self._binning, target)
        if self._homographies is not None:
            tilted, images = images, np.empty((len(views), *self._upright), np.float32)
            for view, source, target in zip(views, tilted, images, strict=True):
                warp_cubic(source, self._homographies[view], target)
        filtered = np.empty((len(views), *self.geometry.detector), np.float32)
        images = np.ascontiguousarray(images, np.float32)
        shares = self._redundancy(np.array(views))
        filter_rows(images, self._left, self._weights, shares, self._transform, self._first_kept, filtered)
        return filtered


def rows_needed(geometry: Geometry, grid: Grid, radius: float = math.inf) -> slice:
    """Return the rows of an upright detector that a grid's voxels fall on, within `radius` mm of the axis."""
    count, (low, high) = geometry.detector[0], (grid.origin, 2 * np.array(grid.centre) - grid.origin)
    reach = min(radius, math.hypot(*np.maximum(np.abs(low), np.abs(high))[:2]))
    rig = at_rest(geometry[0])
    _, row, w = rig.matrices()[0] @ np.array([[0, y, z, 1] for y in (-reach, reach) for z in (low[2], high[2])]).T
    return _rows_around(row, w, count, _SPARE_ROWS if grid.shape[0] == 1 else _SPARE_FOR_STRIPS)


def _rows_around(row: np.ndarray, w: np.ndarray, count: int, spare: int = _SPARE_ROWS) -> slice:
    """Return which of `count` rows it takes to interpolate at the places `row / w`; all, if one is at infinity."""
    if w.min() < 1e-3:
        return slice(0, count)
    first = int(np.clip((row / w).min() - spare, 0, count - 1))
    last = int(np.clip((row / w).max() + spare + 1, 0, count - 1))
    return slice(max(0, min(first, last - 1)), min(count, max(last, first + 1) + 1))


def _cropped(geometry: Geometry, grid: Grid) -> tuple[Geometry, Geometry, slice]:
    """Return a detector and its upright copy without the rows that a grid has no use for, and the first's rows."""
    facing, count = upright(geometry), geometry.detector[0]
    rows, tilted = rows_needed(facing, grid), facing is not geometry
    if rows.stop - rows.start > _WORTH_CROPPING * facing.detector[0]:
        return geometry, facing, slice(0, count)
    facing = facing.cropped(rows)
    if not tilted:
        return facing, facing, rows
    corners = [[column, row, 1] for column in (0, facing.detector[1] - 1) for row in (0, facing.detector[0] - 1)]
    _, row, w = (homographies(geometry, facing) @ np.array(corners).T).transpose(1, 0, 2)
    rows = _rows_around(row, w, count)
    return geometry.cropped(rows), facing, rows


def _fan_and_cosine(rig: Geometry, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the fan angle, in degrees, of the columns at `x` mm; and Feldkamp's cosine weight, `[row, column]`."""
    rows = rig.detector[0]
    if rig.parallel:
        return np.zeros_like(x), np.full((rows, 1), abs(rig.source[0, 1]))
    to_axis = -rig.source[0, 1]
    to_detector = rig.centre[0, 1] - rig.source[0, 1]
    z = rig.corner[0, 2] + np.arange(rows) * rig.row_step[0, 2] - rig.source[0, 2]
    return np.degrees(np.arctan2(x, to_detector)), to_axis / np.sqrt(to_detector**2 + x**2 + z[:, None] ** 2)


def _field_radius(rig: Geometry, half_width: float) -> float:
    """Return the radius of the field of view, if the detector reaches so many mm from the axis."""
    if rig.parallel:
        return half_width
    return float(-rig.source[0, 1] * np.sin(np.arctan2(half_width, rig.centre[0, 1] - rig.source[0, 1])))


def _response(name: str, length: int) -> np.ndarray:
    """Return a filter's spectrum. The ramp is sampled in space, which leaves no bias at zero frequency."""
    distance = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0)
    taps[0] = 0.25
    return (fft.rfft(taps).real * WINDOWS[name](fft.rfftfreq(length))).astype(np.float32)
