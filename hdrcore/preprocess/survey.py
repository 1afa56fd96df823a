"""A few views in memory, binned if they are large: what fits to a model are made from."""

import math
from typing import NamedTuple

import numpy as np

from hdrcore.geometry import Geometry
from hdrcore.preprocess.binning import binned
from hdrcore.stream import ArrayStream, Frame, Rays, Stream, spread
from hdrcore.threads import Workers

_PIXELS = 100_000  # in a view


class Survey(NamedTuple):
    """Line integrals and weights, `[view, row, column]`, with their rays."""

    values: np.ndarray
    weights: np.ndarray
    geometry: Geometry

    @property
    def rays(self) -> Rays:
        """The survey as a stream."""
        return Rays(ArrayStream(self.values, self.geometry.shape, self.weights), self.geometry)

    def fewer(self, count: int) -> "Survey":
        """Return at most `count` of the views."""
        views = spread(len(self.values), count)
        return Survey(self.values[views], self.weights[views], self.geometry[views])

    def binned(self, factor: int, workers: Workers) -> "Survey":
        """Return the survey with its pixels binned."""
        if factor == 1:
            return self
        return Survey(*binned(self.rays.stream, factor).load(workers, None), self.geometry.binned(factor))


class Chosen(Stream):
    """Some views of another stream."""

    def __init__(self, stream: Stream, views: list[int]) -> None:
        self._stream, self._views, self.shape = stream, views, (len(views), *stream.shape[1:])

    def read(self, view: int) -> Frame:
        return self._stream.read(self._views[view])


def survey(rays: Rays, workers: Workers, views: int | None = None, pixels: int = _PIXELS) -> Survey:
    """Read views from all round a scan, binned to about `pixels` at most. By default 25, or 241 of a fan."""
    count, rows, columns = rays.stream.shape
    factor = math.ceil(math.sqrt(rows * columns / pixels) - 0.25) or 1
    # An odd number keeps views from facing each other, when they would show much the same.
    chosen = spread(count, views or (241 if rows == 1 else 25))
    return Survey(
        *binned(Chosen(rays.stream, chosen), factor).load(workers, None), rays.geometry[chosen].binned(factor)
    )
