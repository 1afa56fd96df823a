"""A few views in memory, binned if they are large: what fits to a model are made from."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdrcore.frames import ArrayStream, Rays, Stream, spread
from hdrcore.geometry import Geometry
from hdrcore.preprocess.binning import binned
from hdrcore.threads import Workers

_PIXELS = 100_000  # in a view


class Sample(NamedTuple):
    """Line integrals and weights, `[view, row, column]`, with their rays."""

    values: np.ndarray
    weights: np.ndarray
    geometry: Geometry

    @property
    def rays(self) -> Rays:
        """The sample as a stream."""
        return Rays(ArrayStream(self.values, self.geometry.shape, self.weights), self.geometry)

    def fewer(self, count: int) -> "Sample":
        """Return at most `count` of the views."""
        views = spread(len(self.values), count)
        return Sample(self.values[views], self.weights[views], self.geometry[views])

    def binned(self, factor: int, workers: Workers) -> "Sample":
        """Return the sample with its pixels binned."""
        if factor == 1:
            return self
        return Sample(*binned(self.rays.stream, factor).load(workers, None), self.geometry.binned(factor))


def take_sample(rays: Rays, workers: Workers, views: int | None = None, pixels: int = _PIXELS) -> Sample:
    """Read views from all round a scan, binned to about `pixels` at most. By default 25, or 241 of a fan."""
    count, rows, columns = rays.stream.shape
    factor = math.ceil(math.sqrt(rows * columns / pixels) - 0.25) or 1
    # An odd number keeps views from facing each other, when they would show much the same.
    return sample_views(rays, np.array(spread(count, views or (241 if rows == 1 else 25))), factor, workers)


def sample_views(rays: Rays, views: np.ndarray, factor: int, workers: Workers) -> Sample:
    """Read some views, binned by `factor`."""
    return sample_together([rays.stream], rays.geometry, views, factor, workers)[0]


def sample_together(
    streams: Sequence[Stream], geometry: Geometry, views: np.ndarray, factor: int, workers: Workers
) -> list[Sample]:
    """Read some views of several streams with the same rays, binned. Each view of all is read in one go."""
    coarse, small = geometry[views].binned(factor), [binned(stream, factor) for stream in streams]
    samples = [Sample(np.empty(coarse.shape, np.float32), np.empty(coarse.shape, np.float32), coarse) for _ in small]

    def fill(k: int) -> None:
        for stream, sample in zip(small, samples, strict=True):
            sample.values[k], sample.weights[k] = stream.read(int(views[k]))

    workers.map(fill, range(len(views)))
    return samples
