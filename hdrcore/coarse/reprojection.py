"""Reprojection: a rough volume is made of some views, and projected again. A wrong geometry leaves a residual."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from hdrcore.coarse.residual import Residual, blurred, pixel_counts, warped
from hdrcore.coarse.sample import Sample
from hdrcore.coarse.volume import RoughFdk
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.beams import orbit
from hdrcore.geometry.coverage import smooth_step
from hdrcore.geometry.detectors import at_rest, long_sides, upright
from hdrcore.geometry.views import turns
from hdrcore.projection.siddon import Projector
from hdrcore.threads import Workers

_CUT_OFF = 0.03  # The share of the part's shadow, at the detector's edge, from which it is continued beyond it.
_WIDEST_CONE = 0.4  # the field's radius over the source's distance; beyond it, more rows cost more than they give
_LEAST_TO_HALVE = 56  # columns


class _Widened(NamedTuple):
    """The `rows` to add above and below, the columns to add at each side, that detector's FDK, and the way back."""

    rows: int
    left: int
    right: int
    fdk: RoughFdk
    projector: Projector


@dataclass(frozen=True)
class Reprojection:
    """The blurred views of a circular scan on an upright detector, which a volume of their own is to explain."""

    values: np.ndarray
    counts: np.ndarray
    geometry: Geometry
    workers: Workers

    @classmethod
    def of(cls, sample: Sample, workers: Workers) -> Self:
        """Blur a sample, and resample it onto an upright detector."""
        facing = upright(sample.geometry)
        values = blurred(sample.values)
        invalid = blurred(sample.weights <= 0)
        if facing is not sample.geometry:
            values = warped(values, sample.geometry, facing)
            invalid = warped(invalid, sample.geometry, facing)
        return cls(values, pixel_counts(invalid), facing, Workers(workers.threads))

    @cached_property
    def own_volume(self) -> np.ndarray:
        """The FDK of these views."""
        return self.volume(self.values)

    @cached_property
    def residual(self) -> Residual:
        """The data beside the projections of their own volume."""
        return Residual(self.values, self.unexplained(self.values), self.counts)

    @property
    def misfit(self) -> float:
        """That of the residual."""
        return self.residual.misfit

    @cached_property
    def effects(self) -> dict[str, np.ndarray]:
        """Where fits keep what a move of one pixel would add to the residual, by the move's name."""
        return {}

    def at_angles(self, angles: np.ndarray) -> Self:
        """Return the same views, taken at other angles."""
        return replace(self, geometry=orbit(at_rest(self.geometry[0]), angles))

    def halved(self) -> Self:
        """Return half as many views and pixels each way, where there are enough of them."""
        if self.geometry.detector[1] < _LEAST_TO_HALVE:
            return self
        sample = Sample(self.values[::2], self.counts[::2], self.geometry[::2]).binned(2, self.workers)
        counts = Sample(self.counts[::2], self.counts[::2], self.geometry[::2]).binned(2, self.workers).values
        return replace(self, values=blurred(sample.values), counts=counts, geometry=sample.geometry)

    def unexplained(self, images: np.ndarray) -> np.ndarray:
        """Return what the best volume's projections leave of any views. This is linear in them.

        A second pass takes up what FDK itself gets wrong: its blur, and its errors off the source's plane.
        """
        return self._left_by_fdk(blurred(self._left_by_fdk(images), 0.6))

    def volume(self, images: np.ndarray) -> np.ndarray:
        """Return the FDK of any views. Where the part leaves the field, they fade out beyond the detector."""
        rows, left, right, fdk, _ = self._widened
        padded = np.pad(images, [(0, 0), (rows, rows), (left, right)], "edge")
        padded[..., :left] *= smooth_step(np.arange(left) / max(left, 1))
        padded[..., padded.shape[2] - right :] *= smooth_step(np.arange(right)[::-1] / max(right, 1))
        return fdk(padded)

    def _left_by_fdk(self, images: np.ndarray) -> np.ndarray:
        projector = self._widened.projector
        return images - projector.forward(projector.pack(self.volume(images)))

    @cached_property
    def _widened(self) -> _Widened:
        """A detector that sees all that the rays meet: beside the field, and above and below it."""
        geometry = _off_the_axes(self.geometry) if self.geometry.parallel else self.geometry
        rows, columns = geometry.detector
        cut_off = np.quantile(self.values[..., [0, -1]], 0.95, axis=(0, 1)) > _CUT_OFF * self.values.max()
        left, right = ((cut_off & long_sides(geometry)) * (columns // 5)).tolist()

        own = geometry.default_grid()
        to_source = math.inf if geometry.parallel else float(np.hypot(*geometry.source[0, :2]))
        cone = min((own.shape[2] + 2 * max(left, right)) * own.voxel / 2 / to_source, _WIDEST_CONE)
        more = 0 if rows == 1 else math.ceil(rows * cone / (1 - cone)) + 2

        centre = geometry.centre + (right - left) / 2 * geometry.column_step
        wider = replace(geometry, centre=centre, detector=(rows + 2 * more, columns + left + right))
        whole = wider.default_grid()
        slices = min(whole.shape[0], math.ceil(own.shape[0] * (1 + cone)) + 2)
        grid = Grid((slices, *whole.shape[1:]), whole.voxel, whole.centre)
        fdk = RoughFdk(wider, Workers(), "ramp", grid)  # It is too small to share among threads.
        return _Widened(more, left, right, fdk, Projector(geometry, grid, self.workers))


def _off_the_axes(geometry: Geometry) -> Geometry:
    """Turn the volume's frame so that no view runs along its rows. All its rays would snap to voxels, like a shift."""
    places = np.sort(geometry.angles % 90)
    gaps = np.diff(places, append=places[0] + 90)
    return geometry.moved(turns(places[gaps.argmax()] + gaps.max() / 2))
