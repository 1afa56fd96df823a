"""Choosing the matched projector and adjoint for a solver, and bringing the views into the form that suits them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hdrcore.binning import binned
from hdrcore.frames import Computed, Frame, Stream, cropped
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.detectors import apply, homographies, with_upright_detector
from hdrcore.geometry.grid import corners, part_of
from hdrcore.jit.warp import warp_cubic
from hdrcore.projection.footprints import Footprints
from hdrcore.projection.siddon import Projector
from hdrcore.threads import Workers

_MOST_VARIANCE = 0.5  # pixels squared: the widest blur that `softened` makes, with the taps (1, 2, 1) / 4
_BINNING_SLACK = 0.05  # A voxel that is this much short of a whole number of pixels still counts as that number.
_LEAST_COLUMNS = 16  # Binning leaves at least so many.
_LEAST_VALID_SHARE = 0.25  # A resampled pixel that takes no more than this from valid ones is invalid.


class Traced:
    """Siddon's projector with the methods of `Footprints`: for single slices, and for rays that those do not suit."""

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self.geometry = geometry
        self.grid = grid
        self._projectors: dict[tuple[range, int], Projector] = {}

    def forward(self, volume: np.ndarray, planes: range, views: np.ndarray, out: np.ndarray, workers: Workers) -> None:
        """Add the projections of some planes to `out`, which holds the given views."""
        projector = self._projector(planes, workers)
        packed = projector.zeros()
        projector.inner(packed)[...] = volume
        out += projector.forward(packed, views)

    def adjoint(self, values: np.ndarray, views: np.ndarray, planes: range, out: np.ndarray, workers: Workers) -> None:
        """Add the back-projection of some views to `out`, which holds the given planes."""
        projector = self._projector(planes, workers)
        out += projector.inner(projector.adjoint(values, views))

    def _projector(self, planes: range, workers: Workers) -> Projector:
        key = (planes, workers.threads)
        if key not in self._projectors:
            self._projectors[key] = Projector(self.geometry, part_of(self.grid, y=planes), Workers(workers.threads))
        return self._projectors[key]


Pair = Footprints | Traced


@dataclass(frozen=True)
class Rebinning:
    """A `pair`, and how the views of the `measured` geometry become its own: binned, stood upright, and cropped."""

    pair: Pair
    measured: Geometry
    factor: int = 1
    upright: Geometry | None = None
    window: tuple[slice, slice] = (slice(None), slice(None))

    @classmethod
    def of(cls, geometry: Geometry, grid: Grid, crop: bool = True) -> Self:
        """Choose for a scan and a grid. Pixels that never see the grid are dropped, if they may be `crop`ped."""
        factor = binning(geometry, grid)
        small = geometry.binned(factor)
        upright = None if small.detector[0] == grid.shape[0] == 1 else with_upright_detector(small)
        if upright is None or not Footprints.suits(upright, grid):
            return cls(Traced(small, grid), geometry, factor)
        window = _window(upright, grid) if crop else (slice(None), slice(None))
        pair = Footprints(upright.cropped(*window), grid)
        return cls(pair, geometry, factor, None if upright is small else upright, window)

    @property
    def pixels(self) -> int:
        """How many measured pixels go into one of the pair's, which has the sum of their weights."""
        return math.prod(min(self.factor, count) for count in self.measured.detector)

    def __call__(self, stream: Stream) -> Stream:
        """Return the measured views as the pair sees them."""
        stream = binned(stream, self.factor)
        if self.upright:
            small = stream
            maps = homographies(self.measured.binned(self.factor), self.upright)
            detector = self.upright.detector
            stream = Computed(self.upright.shape, lambda view: _warped(small.read(view), maps[view], detector))
        return cropped(stream, *self.window)

    @cached_property
    def pixels_a_voxel(self) -> tuple[float, float]:
        """How many of the pair's pixels a voxel spans at the centre of the grid, down and across."""
        geometry = self.pair.geometry
        grid = self.pair.grid
        depth = np.abs(geometry.matrices()[:, 2] @ (*grid.centre, 1))
        down, across = (
            grid.voxel / max(float(np.median(depth * np.linalg.norm(step, axis=1))), 1e-3 * grid.voxel)
            for step in (geometry.row_step, geometry.column_step)
        )
        if geometry.detector[0] == grid.shape[0] == 1:
            return 1.0, across
        return down, across

    def softened(self, frame: Frame) -> np.ndarray:
        """Return the values of one of the pair's views, blurred as the projections of voxels are.

        A voxel is the mean over a box, and is projected as one. Against sharper views, a solver would ring.
        """
        values = frame.values
        known = frame.weights != 0
        # Each box has the variance of a twelfth of its width squared. Traced rays lack that of the pixel.
        lacking = 1 if isinstance(self.pair, Traced) else 0
        for axis, pixels in enumerate(self.pixels_a_voxel):
            variance = min((2 * pixels**2 - lacking) / 12, _MOST_VARIANCE)
            if variance > 0 and values.shape[axis] > 1:
                low, high = (np.s_[:-1], np.s_[1:]) if axis == 0 else (np.s_[:, :-1], np.s_[:, 1:])
                flow = (values[high] - values[low]) * (known[low] & known[high]) * np.float32(variance / 2)
                values = values.copy()
                values[low] += flow
                values[high] -= flow
        return values


def binning(geometry: Geometry, grid: Grid) -> int:
    """Return how many pixels each way fit in a voxel. Averaging them first keeps their noise out of the volume."""
    depth = abs(geometry[0].matrices()[0, 2] @ (0, 0, 0, 1))
    steps = [geometry.column_step[0]]
    if geometry.detector[0] > 1:
        steps.append(geometry.row_step[0])
    pixel = depth * np.linalg.norm(steps, axis=1).max()
    most = max(1, geometry.detector[1] // _LEAST_COLUMNS)
    return int(np.clip(grid.voxel / pixel + _BINNING_SLACK, 1, most))


def _window(geometry: Geometry, grid: Grid) -> tuple[slice, slice]:
    """Return the rows and columns that the grid's shadow falls on in any view."""
    column, row, w = np.moveaxis(geometry.matrices() @ np.column_stack([corners(grid), np.ones(8)]).T, 1, 0)
    rows, columns = geometry.detector
    return _covering(row / w, rows), _covering(column / w, columns)


def _covering(positions: np.ndarray, count: int) -> slice:
    """Return the run of pixels that covers some positions. It has at least one of the detector's `count`."""
    first = int(np.clip(math.floor(positions.min()), 0, count - 1))
    last = math.ceil(positions.max()) + 1
    return slice(first, max(last, first + 1))


def _warped(frame: Frame, homography: np.ndarray, detector: tuple[int, int]) -> Frame:
    """Resample a view. A pixel is a value, a bound or invalid as the nearest one was, and invalid off the detector."""

    def warp(image: np.ndarray) -> np.ndarray:
        out = np.empty(detector, np.float32)
        warp_cubic(np.ascontiguousarray(image, np.float32), homography, out)
        return out

    rows, columns = frame.values.shape
    across, down = (np.rint(x).astype(np.intp) for x in apply(homography.astype(np.float32), *_pixels(detector)))
    nearest = down.clip(0, rows - 1) * columns + across.clip(0, columns - 1)
    weights = frame.weights.take(nearest) * ((across >= 0) & (across < columns) & (down >= 0) & (down < rows))
    if frame.weights.all():
        return Frame(warp(frame.values), weights)
    known = frame.weights != 0  # The others are mere stand-ins, and must not leak into their neighbours.
    share = warp(known)
    values = warp(frame.values * known) / np.maximum(share, _LEAST_VALID_SHARE)
    return Frame(values, weights * (share > _LEAST_VALID_SHARE))


def _pixels(detector: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(detector[1], dtype=np.float32), np.arange(detector[0], dtype=np.float32)[:, None]
