"""FDK's first half: weight each view, and filter its rows."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy import fft

from hdrcore.errors import GeometryError, check_choice
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.coverage import Coverage, smooth_step
from hdrcore.geometry.detectors import at_rest, homographies, upright
from hdrcore.jit.binning import bin_image
from hdrcore.jit.warp import warp_cubic
from hdrcore.jit.weigh import weigh_rows
from hdrcore.projection.pair import binning

WINDOWS: dict[str, Callable[..., np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "hann": lambda frequency: np.cos(np.pi * frequency) ** 2,
}
"""What each filter multiplies the ramp by, at a frequency in cycles a pixel."""

_DISPLACED = 0.01  # The axis offset, as a share of the width, from which a detector counts as displaced.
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
        self.rows, self._binned = slice(used.start * self._binning, used.stop * self._binning), geometry.detector
        self._homographies = None if facing is geometry else homographies(geometry, facing)
        self._angles, self._coverage = facing.angles, Coverage.of(facing.angles)
        if self._coverage.degrees < 7.5 and len(geometry) > 8:
            raise GeometryError(f"the views span only {self._coverage.degrees:.2g} degrees; are the angles in radians?")
        self._shape = rows, columns = facing.detector
        rig = at_rest(facing[0])
        pitch = rig.column_step[0, 0]
        axis = -rig.corner[0, 0] / pitch
        if not -0.5 < axis < columns - 0.5:
            raise GeometryError(f"the rotation axis projects to column {axis:.1f}, outside the detector")

        # The filter spreads past the detector's short side, and the far voxels need those values too.
        long = max(axis, columns - 1 - axis) + 0.5
        first, last = int(np.floor(axis - long)) - 1, int(np.ceil(axis + long)) + 1
        self._length = fft.next_fast_len(2 * (last - first - 4), real=True)
        self._length = max(self._length, 16)
        margin = max(2, int(SKIRT * 2 * long))
        self._left = max(margin, -first)
        self._kept = slice(self._left + first, self._left + last + 1)
        index = np.arange(self._length) - self._left
        # A part that leaves the field would end in a step, and the filter would make a bright rim of it.
        skirts = smooth_step(1 - np.maximum(-index, index - columns + 1) / margin)
        self.geometry = Geometry(
            facing.source,
            facing.centre + (first + last - columns + 1) / 2 * facing.column_step,
            facing.row_step,
            facing.column_step,
            (rows, last - first + 1),
            facing.parallel,
        )

        x = (index - axis) * pitch
        if facing.parallel:
            self._fan, self.radius = np.zeros_like(x), long * pitch
            cosine = np.full((rows, 1), abs(rig.source[0, 1]) / pitch)
        else:
            near, far = -rig.source[0, 1], rig.centre[0, 1] - rig.source[0, 1]
            z = rig.corner[0, 2] + np.arange(rows) * rig.row_step[0, 2] - rig.source[0, 2]
            self._fan, self.radius = (np.degrees(np.arctan2(x, far)), near * np.sin(np.arctan2(long * pitch, far)))
            cosine = near / np.sqrt(far**2 + x**2 + z[:, None] ** 2) / pitch
        self._weights = (cosine * skirts).astype(np.float32)
        self._direct, self._opposite = (_trust(side * (index - axis), axis, columns) for side in (1, -1))
        self._response = _response(name, self._length).repeat(2)  # for real and imaginary parts

    def __call__(self, view: int, image: np.ndarray) -> np.ndarray:
        """Return the filtered `[row, column]` image of one view's float32 line integrals."""
        image = image[self.rows]
        if self._binning > 1:
            image, fine = np.empty(self._binned, np.float32), image
            bin_image(fine, min(self._binning, len(fine)), self._binning, image)
        if self._homographies is not None:
            image, tilted = np.empty(self._shape, np.float32), image
            warp_cubic(tilted, self._homographies[view], image)
        padded = np.empty((self._shape[0], self._length), np.float32)
        weigh_rows(image, self._left, self._weights, self._redundancy(view), padded)
        return self._convolved(padded)

    def together(self, views: range, images: np.ndarray) -> Iterable[np.ndarray]:
        """Return the filtered images of a run of views. Small ones are filtered much sooner together."""
        if self._binning > 1 or self._homographies is not None:
            return map(self, views, images)
        ends = self._left, self._length - self._left - images.shape[2]
        shares = self._redundancy(np.array(views)[:, None])[:, None]
        padded = np.pad(images[:, self.rows], [(0, 0), (0, 0), ends], "edge") * self._weights * shares
        return self._convolved(np.ascontiguousarray(padded, np.float32))

    def _convolved(self, padded: np.ndarray) -> np.ndarray:
        """Return weighted float32 rows, filtered."""
        spectrum = fft.rfft(padded, overwrite_x=True)
        spectrum.view(np.float32)[...] *= self._response
        return fft.irfft(spectrum, self._length, overwrite_x=True)[..., self._kept]

    def _redundancy(self, view: int | np.ndarray) -> np.ndarray:
        """Return each column's share of its line, which the opposite ray may measure too, times the step."""
        angle, coverage = self._angles[view], self._coverage
        direct, opposite = self._direct, self._opposite
        if not coverage.full:
            direct = direct * np.maximum(coverage.taper(angle), 1e-12)
            opposite = opposite * coverage.taper(angle + 180 + 2 * self._fan)
        return (direct / (direct + opposite) * np.radians(coverage.shares[view])).astype(np.float32)


def rows_needed(geometry: Geometry, grid: Grid, radius: float = math.inf) -> slice:
    """Return the rows of an upright detector that a grid's voxels fall on, within `radius` mm of the axis."""
    count, (low, high) = geometry.detector[0], (grid.origin, 2 * np.array(grid.centre) - grid.origin)
    reach = min(radius, math.hypot(*np.maximum(np.abs(low), np.abs(high))[:2]))
    rig = at_rest(geometry[0])
    _, row, w = rig.matrices()[0] @ np.array([[0, y, z, 1] for y in (-reach, reach) for z in (low[2], high[2])]).T
    return _rows_around(row, w, count)


def _rows_around(row: np.ndarray, w: np.ndarray, count: int) -> slice:
    """Return which of `count` rows it takes to interpolate at the places `row / w`; all, if one is at infinity."""
    if w.min() < 1e-3:
        return slice(0, count)
    first, last = (int(np.clip(end, 0, count - 1)) for end in ((row / w).min() - 2, (row / w).max() + 3))
    return slice(max(0, min(first, last - 1)), min(count, max(last, first + 1) + 1))


def _cropped(geometry: Geometry, grid: Grid) -> tuple[Geometry, Geometry, slice]:
    """Return a detector and its upright copy without the rows that a grid has no use for, and the first's rows."""
    facing, count = upright(geometry), geometry.detector[0]
    rows, tilted = rows_needed(facing, grid), facing is not geometry
    if rows.stop - rows.start > 0.8 * facing.detector[0]:
        return geometry, facing, slice(0, count)
    facing = facing.cropped(rows)
    if not tilted:
        return facing, facing, rows
    corners = [[column, row, 1] for column in (0, facing.detector[1] - 1) for row in (0, facing.detector[0] - 1)]
    _, row, w = (homographies(geometry, facing) @ np.array(corners).T).transpose(1, 0, 2)
    rows = _rows_around(row, w, count)
    return geometry.cropped(rows), facing, rows


def _trust(x: np.ndarray, axis: float, columns: int) -> np.ndarray:
    """Return how much the rays at `x` columns from the axis count beside their opposites.

    It is even but near the short side of a displaced detector, where the opposite rays take over.
    """
    offset = axis - (columns - 1) / 2
    if abs(offset) <= max(1, _DISPLACED * columns):
        return np.ones_like(x)
    short = columns / 2 - abs(offset)
    return np.maximum(smooth_step((short - np.sign(offset) * x) / min(2 * short, 8 * abs(offset))), 1e-6)


def _response(name: str, length: int) -> np.ndarray:
    """Return a filter's spectrum. The ramp is sampled in space, which leaves no bias at zero frequency."""
    distance = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0)
    taps[0] = 0.25
    return (fft.rfft(taps).real * WINDOWS[name](fft.rfftfreq(length))).astype(np.float32)
