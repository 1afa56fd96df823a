"""What the stages pass to each other: line integrals and their weights, a view at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.arrays import VIEWS, Sliced, as_sliceable
from hdrcore.errors import InputError, check_type
from hdrcore.geometry import Geometry, Grid
from hdrcore.noise import line_integral_noise
from hdrcore.threads import Workers

_NOISE_VIEWS = 16
_NOISE_ROWS = 32  # of each of those: enough pixels for the noise to a percent
THUMBNAIL = (4, 32)  # sums of so many bands of rows, and of columns
_THUMBNAIL_ROWS = 64  # at most, of a view, go into its thumbnail


class Frame(NamedTuple):
    """Line integrals and their inverse variances, as float32 arrays of one shape.

    Only a pixel of positive weight is a measurement; the others are invalid. A negative weight says that the
    true value is at least the one given. With a weight of zero the value is finite, but just a stand-in.
    """

    values: np.ndarray
    weights: np.ndarray


class Stream(ABC):
    """Projections that are computed when asked for. `read` may be called from several threads."""

    shape: tuple[int, int, int]
    """Views, rows, columns."""

    @abstractmethod
    def read(self, view: int) -> Frame:
        """Return one view. The caller must not change its arrays."""

    def load(self, workers: Workers, stage: str | None = "Reading") -> Frame:
        """Return all views, as `[view, row, column]`."""
        whole = Frame(np.empty(self.shape, np.float32), np.empty(self.shape, np.float32))

        def fill(view: int) -> None:
            whole.values[view], whole.weights[view] = self.read(view)

        workers.map(fill, range(self.shape[0]), stage)
        return whole


class Rays(NamedTuple):
    """Projections, and where their rays run."""

    stream: Stream
    geometry: Geometry


class ArrayStream(Stream):
    """Line integrals, and perhaps their weights, from anything that can be sliced. Without weights, all are 1."""

    def __init__(self, projections: Any, shape: tuple[int, int, int], weights: Any = None) -> None:
        self.shape = shape
        self._values = Sliced(projections, shape, "projections", VIEWS, flat_axis=1)
        self._weights = None if weights is None else Sliced(weights, shape, "weights", VIEWS, flat_axis=1)
        self._ones = np.ones(shape[1:], np.float32)

    def load(self, workers: Workers, stage: str | None = None) -> Frame:
        if self._weights is not None:
            return super().load(workers, None)
        return Frame(np.array(finite(self._values[:], "the projections")), np.ones(self.shape, np.float32))

    def read(self, view: int) -> Frame:
        values = self._values[view]
        weights = self._ones
        if self._weights is not None:
            weights = finite(self._weights[view], f"view {view} of the weights")
            if not np.isfinite(values).all():  # A pixel that is no measurement may hold anything.
                values = np.where(weights > 0, values, np.nan_to_num(values, posinf=0, neginf=0))
        return Frame(finite(values, f"view {view} of the projections"), weights)

    def with_estimated_weights(self) -> Stream:
        """Return the stream with the weights that the noise of some of its views implies."""
        every = 1 + self.shape[1] // _NOISE_ROWS
        rows = np.array([self.read(view).values[::every] for view in spread(self.shape[0], _NOISE_VIEWS)])
        weights = self._ones / np.float32(line_integral_noise(rows) ** 2)
        return mapped(self, lambda _, frame: Frame(frame.values, weights))


class Computed(Stream):
    """A stream whose views come from a function."""

    def __init__(self, shape: tuple[int, int, int], read: Callable[[int], Frame]) -> None:
        self.shape = shape
        self._read = read

    def read(self, view: int) -> Frame:
        return self._read(view)


def mapped(stream: Stream, change: Callable[[int, Frame], Frame]) -> Stream:
    """Return a stream with `change(view, frame)` made to each view."""
    return Computed(stream.shape, lambda view: change(view, stream.read(view)))


def cropped(stream: Stream, rows: slice = slice(None), columns: slice = slice(None)) -> Stream:
    """Return some rows and columns of a stream."""
    shape = (stream.shape[0], len(range(stream.shape[1])[rows]), len(range(stream.shape[2])[columns]))

    def read(view: int) -> Frame:
        values, weights = stream.read(view)
        return Frame(np.ascontiguousarray(values[rows, columns]), np.ascontiguousarray(weights[rows, columns]))

    return Computed(shape, read)


def cached(stream: Stream, count: int = 4) -> Stream:
    """Return a stream whose last few views are kept, for readers that ask for them again."""
    return Computed(stream.shape, lru_cache(count)(stream.read))


class Tally(NamedTuple):
    """What is noted of views as they pass: `count_invalid` of each, or of runs of them; and a thumbnail of each."""

    counts: np.ndarray
    thumbnails: np.ndarray


def tallied(stream: Stream) -> tuple[Stream, Tally]:
    """Return a stream, and a tally in which it enters each view that is read."""
    views, rows, columns = stream.shape
    tally = Tally(np.zeros((views, 2), np.int64), np.zeros((views, *THUMBNAIL), np.float32))
    stride = 1 + rows // _THUMBNAIL_ROWS
    row_bands, column_bands = THUMBNAIL
    first_rows = np.arange(row_bands) * len(range(0, rows, stride)) // row_bands
    first_columns = np.arange(column_bands) * columns // column_bands

    def enter(view: int, frame: Frame) -> Frame:
        tally.counts[view] = count_invalid(frame)
        bands = np.add.reduceat(frame.values[::stride], first_rows)
        tally.thumbnails[view] = np.add.reduceat(bands, first_columns, axis=1)
        return frame

    return mapped(stream, enter), tally


def shaped(data: ArrayLike, shape: tuple[int, ...], what: str, axes: str, flat_axis: int) -> np.ndarray:
    """Return real `data` in the given shape, uncopied. `flat_axis` may be left out where its length is 1."""
    array = np.asarray(as_sliceable(data, what, axes))
    if array.ndim == len(shape) - 1 and shape[flat_axis] == 1:
        array = np.expand_dims(array, flat_axis)
    if array.shape != shape:
        raise InputError(f"{what}: the shape is {np.shape(data)}, but {axes} should be {shape}")
    return array


def finite(array: np.ndarray, what: str) -> np.ndarray:
    """Return `array` as contiguous float32, refusing NaN and infinity."""
    with np.errstate(over="ignore"):
        array = np.ascontiguousarray(array, np.float32)
    if not np.isfinite(array).all():
        raise InputError(f"{what}: NaN or infinite in {np.count_nonzero(~np.isfinite(array))} of {array.size} values")
    return array


def as_volume(volume: ArrayLike, grid: Grid, what: str = "the volume") -> np.ndarray:
    """Return a caller's volume as finite float32 of the grid's shape."""
    check_type("grid", grid, Grid)
    return finite(shaped(volume, grid.shape, what, "[z, y, x]", flat_axis=0), what)


def count_invalid(frame: Frame) -> np.ndarray:
    """Return how many pixels are lower bounds, and how many have no weight."""
    return np.array([np.count_nonzero(frame.weights < 0), np.count_nonzero(frame.weights == 0)], np.int64)


def spread(count: int, wanted: int) -> list[int]:
    """Return up to `wanted` indices, spread evenly over `range(count)`."""
    wanted = max(1, min(wanted, count))
    return (np.arange(wanted) * count // wanted).tolist()
