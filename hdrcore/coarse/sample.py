"""The one sampler of views: a few of them in memory, binned if they are large. Every fit to a model starts here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from hdrcore.binning import binned
from hdrcore.frames import ArrayStream, Frame, Rays, Stream, mapped, spread
from hdrcore.geometry import Geometry
from hdrcore.geometry.coverage import Coverage, in_turn
from hdrcore.threads import Workers

# A few sharp views place a model. An odd number keeps them from facing each other, when they would show much the same.
_SHARP_PIXELS = 100_000
_SHARP_VIEWS = 25
_SHARP_FAN_VIEWS = 241

# Many views make a volume that is fine enough to segment.
_MODEL_PIXELS = 20_000
_MODEL_COLUMNS = 512
_MODEL_VIEWS = 150
_MODEL_FAN_VIEWS = 720
_WORTH_THINNING = 1.25  # Leaving out only a few views saves little, but doubles some gaps, and the volume streaks.

# Small views make a volume so quickly that a fit can try dozens of geometries. A fan gets twice as many of each.
_COARSE_VIEWS = 96
_COARSE_COLUMNS = 72
_LEAST_COLUMNS = 24
_COLUMNS_A_VIEW = 0.8  # of a full turn; with more columns than that, a volume has streaks


class Sample(NamedTuple):
    """Line integrals and weights, `[view, row, column]`, with their rays."""

    values: np.ndarray
    weights: np.ndarray
    geometry: Geometry

    @property
    def rays(self) -> Rays:
        """The sample as a stream."""
        return Rays(ArrayStream(self.values, self.geometry.shape, self.weights), self.geometry)

    @property
    def starved(self) -> float:
        """The share of the rays that are only lower bounds."""
        return float(np.mean(self.weights < 0))

    def fewer(self, count: int) -> "Sample":
        """Return at most `count` of the views."""
        views = spread(len(self.values), count)
        return Sample(self.values[views], self.weights[views], self.geometry[views])

    def binned(self, factor: int, workers: Workers) -> "Sample":
        """Return the sample with its pixels binned."""
        if factor == 1:
            return self
        return Sample(*binned(self.rays.stream, factor).load(workers, None), self.geometry.binned(factor))


@dataclass(frozen=True)
class CoarseViews:
    """Small views from all round a scan.

    Attributes
    ----------
    views
        Their numbers in the scan.
    turned
        The degrees that the part has turned in each, since the scan's first view.
    factor
        Their binning.
    arc
        The degrees that the part turns in the whole scan.
    sides
        `[view, row, (first, last)]`: their outermost columns, binned down the rows alone.
    """

    sample: Sample
    views: np.ndarray
    turned: np.ndarray
    factor: int
    arc: float
    sides: np.ndarray

    @classmethod
    def read(cls, rays: Rays, workers: Workers) -> Self:
        """Read views, binned until they are many enough for a volume without streaks."""
        count, rows, columns = rays.stream.shape
        angles = rays.geometry.angles
        coverage = Coverage.of(angles)
        finer = 2 if rows == 1 else 1
        wanted = math.ceil(finer * _COARSE_VIEWS * max(coverage.degrees / 360, 0.7)) | 1
        views = in_turn(angles, coverage)[spread(count, wanted)]

        without_streaks = _COLUMNS_A_VIEW * len(views) * 360 / coverage.degrees
        most = finer * np.clip(columns / 2.2, 32, _COARSE_COLUMNS)
        width = np.clip(without_streaks, _LEAST_COLUMNS, most)
        factor = max(1, round(columns / width), math.ceil(rows / (2 * _COARSE_COLUMNS)))

        turned = np.unwrap(angles, period=360) - angles[0]
        arc = float(np.ptp(turned)) * count / max(count - 1, 1)
        outermost = {}

        def note_sides(view: int, frame: Frame) -> Frame:
            outermost[view] = frame.values[:, [0, -1]]
            return frame

        sample = sample_views(Rays(mapped(rays.stream, note_sides), rays.geometry), views, factor, workers)
        down = min(factor, rows)
        sides = np.array([outermost[view][: rows // down * down] for view in views.tolist()])
        return cls(sample, views, turned[views], factor, arc, sides.reshape(len(views), -1, down, 2).mean(axis=2))

    def seen_by(self, geometry: Geometry) -> Self:
        """Return the same views with another geometry of the whole scan, at the same angles."""
        return replace(self, sample=self.sample._replace(geometry=geometry[self.views].binned(self.factor)))


def take_sample(rays: Rays, workers: Workers) -> Sample:
    """Read a few sharp views from all round a scan."""
    count, rows, columns = rays.stream.shape
    factor = math.ceil(math.sqrt(rows * columns / _SHARP_PIXELS) - 0.25) or 1
    views = spread(count, _SHARP_FAN_VIEWS if rows == 1 else _SHARP_VIEWS)
    return sample_views(rays, np.array(views), factor, workers)


def views_to_segment(geometry: Geometry) -> tuple[np.ndarray, int]:
    """Return the views, and their binning, from which the rough volume is made when a fit segments it."""
    count, rows, columns = geometry.shape
    in_order = in_turn(geometry.angles, Coverage.of(geometry.angles))
    wanted = _MODEL_FAN_VIEWS if rows == 1 else _MODEL_VIEWS
    views = in_order[spread(count, wanted)] if count > _WORTH_THINNING * wanted else in_order
    factor = max(math.ceil(math.sqrt(rows * columns / _MODEL_PIXELS) - 0.1), math.ceil(columns / _MODEL_COLUMNS))
    return views, factor


def sample_views(rays: Rays, views: np.ndarray, factor: int, workers: Workers) -> Sample:
    """Read some views, binned by `factor`."""
    return sample_together([rays.stream], rays.geometry, views, factor, workers)[0]


def sample_together(
    streams: Sequence[Stream], geometry: Geometry, views: np.ndarray, factor: int, workers: Workers
) -> list[Sample]:
    """Read some views of several streams with the same rays, binned. Each view of all is read in one go."""
    coarse = geometry[views].binned(factor)
    small = [binned(stream, factor) for stream in streams]
    samples = [Sample(np.empty(coarse.shape, np.float32), np.empty(coarse.shape, np.float32), coarse) for _ in small]

    def fill(k: int) -> None:
        for stream, sample in zip(small, samples, strict=True):
            sample.values[k], sample.weights[k] = stream.read(int(views[k]))

    workers.map(fill, range(len(views)))
    return samples
