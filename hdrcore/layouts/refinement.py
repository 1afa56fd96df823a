"""Refining a multiscan's source-detector distance and table shifts, so that its strips match where they overlap.

A wrong distance and wrong shifts both slide the strips apart. What is common to all seams is put down to the distance,
since a stage is the easier thing to measure.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.optimize import least_squares

from hdrcore.layouts.seams import LEAST_PIXELS, Overlaps, voltage_scale
from hdrcore.layouts.strips import Strip

# The prior deviations: how far the stated values may well be off.
_DISTANCE_PRIOR = 0.05  # of the distance
_SHIFT_PRIOR = 0.5  # pixels

_SEARCH_RANGE = 1.2  # prior deviations to either side of the stated distance
_SEARCH_TRIALS = 49
_SEARCH_PENALTY = 0.02  # on the square of a trial, so that the stated distance wins where the seams do not decide
_MEAN_TO_DEVIATION = 1.25  # takes the mean size of normal noise to its standard deviation
_OUTLIER = 3  # deviations, beyond which a residual counts for less

# Neighbouring samples share their noise, and their errors of interpolation even more.
_MOST_WEIGHT = 0.3  # of one sample
_INDEPENDENT_SAMPLES = 300  # the most that one seam counts for


def refine(strips: Sequence[Strip], overlaps: Overlaps) -> tuple[list[Strip], float]:
    """Return the strips with the distance and shifts that match them best, and the mm added to the distance."""
    fit = _SeamFit(strips, overlaps)
    unknowns = fit.search_distance()
    for _ in range(2):  # The second round samples the overlaps where the first has put them.
        unknowns = fit.polish(unknowns)
    return fit.moved_strips(unknowns), fit.added_distance(unknowns)


class _SeamFit:
    """The least-squares problem. Its unknowns count in prior deviations: first the distance, then each shift."""

    def __init__(self, strips: Sequence[Strip], overlaps: Overlaps) -> None:
        self.strips = strips
        self.overlaps = overlaps
        scanner = strips[0].scanner
        self.pixel = scanner.default_grid().voxel
        self.distance = 0.0 if scanner.parallel else float(scanner.centre[0, 1] - scanner.source[0, 1])
        # A virtual detector through the axis can come no closer.
        self.closest = -float(scanner.centre[0, 1]) / self.distance / _DISTANCE_PRIOR if self.distance else -1.0

    def added_distance(self, unknowns: np.ndarray) -> float:
        """Return the mm that are added to the source-detector distance."""
        return self.distance * _DISTANCE_PRIOR * max(float(unknowns[0]), self.closest)

    def moved_strips(self, unknowns: np.ndarray) -> list[Strip]:
        """Return the strips at the distance and shifts that the unknowns stand for."""
        further = self.added_distance(unknowns)
        moves = _SHIFT_PRIOR * self.pixel * unknowns[1:]
        return [strip.stretched(further, strip.shift + move) for strip, move in zip(self.strips, moves, strict=True)]

    def differences(self, unknowns: np.ndarray, points: Sequence[np.ndarray] | None = None) -> list[np.ndarray]:
        """Return the differences across each seam, at its `points` or else all over its overlap."""
        rigs = self.overlaps.rigs(self.moved_strips(unknowns))
        differences = []
        for k, (left, right) in enumerate(pairwise(self.strips)):
            where = points[k] if points else self.overlaps.points(rigs[k], rigs[k + 1], margin=2)
            pair = self.overlaps.pair(k, rigs, where)
            differences.append(_centred_difference(pair, voltage_scale(pair, left, right)))
        return differences

    def search_distance(self) -> np.ndarray:
        """Return the unknowns with the best of a range of distances, and the shifts as stated."""
        unmoved = np.zeros(len(self.strips))
        trials = np.linspace(-_SEARCH_RANGE, _SEARCH_RANGE, _SEARCH_TRIALS if self.distance else 0)
        trials = np.append(trials[trials >= self.closest], 0.0)
        logs = np.log([[_mean_size(seam) for seam in self.differences(np.r_[trial, unmoved])] for trial in trials])
        # A seam that some distances close entirely counts as its worst there.
        worst = np.nan_to_num(logs, nan=-np.inf).max(axis=0)
        logs = np.where(np.isnan(logs), worst, logs)
        scores = np.nan_to_num(logs, neginf=0).sum(axis=1) + _SEARCH_PENALTY * trials**2
        return np.r_[trials[scores.argmin()], unmoved]

    def polish(self, start: np.ndarray) -> np.ndarray:
        """Return the unknowns after a robust least-squares fit of them all."""
        rigs = self.overlaps.rigs(self.moved_strips(start))
        points = [self.overlaps.points(left, right, margin=3) for left, right in pairwise(rigs)]
        sizes = [np.nan_to_num(_mean_size(seam), nan=1) for seam in self.differences(start, points)]
        views = len(self.overlaps.sharp[0])
        weights = [min(_MOST_WEIGHT, math.sqrt(_INDEPENDENT_SAMPLES / (where.shape[1] * views))) for where in points]
        finite_steps = np.diag([0.01, *[0.4 * self.overlaps.factor] * len(self.strips)])

        def residuals(unknowns: np.ndarray) -> np.ndarray:
            robust = []
            for seam, size, weight in zip(self.differences(unknowns, points), sizes, weights, strict=True):
                misfit = np.nan_to_num(seam) / (size * _MEAN_TO_DEVIATION)
                robust.append(weight * misfit / (1 + (misfit / _OUTLIER) ** 2) ** 0.25)
            return np.concatenate([*robust, unknowns])  # The unknowns are the residuals of the prior.

        def jacobian(unknowns: np.ndarray) -> np.ndarray:
            return np.column_stack(
                [(residuals(unknowns + step) - residuals(unknowns - step)) / (2 * step.max()) for step in finite_steps]
            )

        return least_squares(residuals, start, jacobian, x_scale="jac", max_nfev=8, xtol=1e-4, ftol=1e-5).x


def _centred_difference(pair: np.ndarray, scale: float) -> np.ndarray:
    """Return the differences across a seam, less their median; NaN where either side is invalid."""
    difference = (scale * pair[1] - pair[0]).ravel()
    known = np.isfinite(difference)
    median = np.median(difference[known]) if known.any() else 0
    return np.where(known, difference - median, np.nan)


def _mean_size(differences: np.ndarray) -> float:
    """Return the mean size of the valid differences, which is never 0. It is NaN if they are too few."""
    sizes = np.abs(differences[np.isfinite(differences)])
    return float(sizes.mean()) + 1e-6 if len(sizes) >= LEAST_PIXELS else np.nan
