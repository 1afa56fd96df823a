"""The centre of rotation and the sense of rotation, from opposite (conjugate) rays in a fan or parallel sinogram.

Every line through the part is measured twice, about half a turn apart, in two columns that mirror each other about the
axis. So the axis is the column for which the two agree best. Their mismatch is 0 if they are equal, and 1 if they are
unrelated. Trial axes lie half a column apart, and are counted in whole numbers, as twice their column.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hdrcore.geometry.coverage import Coverage
from hdrcore.jit.opposites import mismatch

LEAST_COLUMNS = 16
"""In a narrower sinogram, no axis is sought."""

MOST_MISMATCH = 0.5
"""Two sides that differ more than this do not mirror each other. Unrelated data score 1."""

INTERPOLATION_ERROR = 0.03
"""The pixels by which interpolation leaves an axis uncertain, even without noise."""

INDEPENDENT_RAYS = 40
"""Neighbouring rays share their faults, so only a few tens count as independent in a standard error."""

_COARSE_COLUMNS = 128  # The search of the whole detector bins the sinogram to at most this width,
_COARSE_ANGLES = 90  # and thins it to no fewer angles than this.
_SHORT_SCAN = 0.6  # of a turn. On less, the few views that face each other must all be kept.
_HALF_TURN_STEPS = 1.5  # A scan whose arc lies within so many angular steps of 180 degrees is half a turn.
_MOST_ANGLES_A_HALF_TURN = 1440  # in the resampled sinogram
_LEAST_PAIRS = 16  # of opposite rays; fewer may agree by chance
_AIR_VARIANCE = 1e-5  # of the sinogram's. It is added to both sides, as air matches air and proves nothing.
_NEGLIGIBLE_MISMATCH = 1e-5  # keeps rounding from deciding between two senses that both fit


class _ReversalRule(NamedTuple):
    """The reverse sense must lower the edges' mismatch by `lead`, and the levels' to `ratio` of what it was."""

    lead: float
    ratio: float


_FULL_TURN_RULE = _ReversalRule(lead=0.002, ratio=0.6)
_SHORT_SCAN_RULE = _ReversalRule(lead=0.05, ratio=0.25)  # Its ends share few lines, so the evidence must be stronger.


class RayMatch(NamedTuple):
    """The axis's column, or None; whether the sense of rotation is reversed; and the column's standard error."""

    column: float | None
    reversed: bool
    error: float


class _Trial(NamedTuple):
    """The best axis for one sense of rotation, with the least mismatch of the coarse levels and of the fine edges."""

    column: float | None
    error: float
    level_mismatch: float
    edge_mismatch: float


def even_sinogram(sinogram: np.ndarray, angles: np.ndarray, coverage: Coverage) -> np.ndarray:
    """Resample `[view, column]` to `[column, angle]`, at even steps over a turn, with NaN outside the scan's arcs."""
    step = coverage.degrees / len(angles)
    if len(coverage.arcs) == 1 and abs(coverage.degrees - 180) < _HALF_TURN_STEPS * step:
        # Half a turn just misses its opposite views, so one more is extrapolated at each end.
        order = np.argsort((angles - coverage.arcs[0, 0]) % 360)
        angles = _extrapolated(np.unwrap(angles[order], period=360))
        sinogram = _extrapolated(sinogram[order])
        coverage = Coverage.of(angles)

    count = 2 * min(_MOST_ANGLES_A_HALF_TURN, math.ceil(180 * len(angles) / max(coverage.degrees, 1)))
    first = 0 if coverage.full else np.argmin((angles - coverage.arcs[0, 0]) % 360)
    even_angles = angles[first] + np.arange(count) * 360 / count
    resampled = np.array([np.interp(even_angles, angles, column, period=360) for column in sinogram.T])
    resampled[:, coverage.taper(even_angles) <= 0] = np.nan
    return resampled


def _extrapolated(series: np.ndarray) -> np.ndarray:
    """Return an array with one more entry at each end of its first axis, continued in a straight line."""
    before = 2 * series[:1] - series[1:2]
    after = 2 * series[-1:] - series[-2:-1]
    return np.concatenate([before, series, after])


def match_opposites(sinogram: np.ndarray, focal_length: float) -> RayMatch:
    """Find the axis in an `even_sinogram`. `focal_length` is in columns, and infinite in a parallel beam."""
    binning = math.ceil(len(sinogram) / _COARSE_COLUMNS)
    levels = _coarse_sinogram(sinogram, binning)
    # Edges say more than levels, which a poor flat field tilts.
    blur = max(1.0, len(sinogram) / 512)
    edges = ndimage.gaussian_filter1d(sinogram, blur, axis=0, order=1, mode="nearest")
    measured_share = float(np.mean(np.isfinite(sinogram[0])))

    stated = _search(levels, edges, binning, focal_length, measured_share)
    if np.isfinite(focal_length):  # A parallel beam fits either sense.
        reverse = _search(levels, edges, binning, -focal_length, measured_share)
        rule = _SHORT_SCAN_RULE if np.isnan(sinogram).any() else _FULL_TURN_RULE
        if _is_clearly_better(reverse, stated, rule):
            return RayMatch(reverse.column, True, reverse.error)
    return RayMatch(stated.column, False, stated.error)


def match_near_edge(sinogram: np.ndarray, focal_length: float) -> RayMatch:
    """Seek the axis of a full turn at the detector's very edge, on the side where the part is. The sense is kept."""
    columns = len(sinogram)
    width = max(LEAST_COLUMNS, columns // 8)
    first = 0 if sinogram[0].mean() > sinogram[-1].mean() else columns - width
    match = match_opposites(sinogram[first : first + width], focal_length)
    column = None if match.column is None else first + match.column
    return RayMatch(column, False, match.error)


def parabola_minimum(before: float, at: float, after: float) -> float | None:
    """Return where a parabola through three even samples is least, from the middle one. None if that is in no dip."""
    if at <= min(before, after) and before + after > 2 * at:
        return (before - after) / (2 * (before - 2 * at + after))
    return None


def _coarse_sinogram(sinogram: np.ndarray, binning: int) -> np.ndarray:
    """Return the sinogram with its columns binned, and with fewer angles where it can spare some."""
    columns, angles = sinogram.shape
    coarse = sinogram[: columns // binning * binning].reshape(-1, binning, angles).mean(axis=1)
    if np.isfinite(coarse[0]).mean() > _SHORT_SCAN:
        for stride in (8, 4, 2):
            if angles % stride == 0 and angles >= _COARSE_ANGLES * stride:
                return np.ascontiguousarray(coarse[:, ::stride])
    return np.ascontiguousarray(coarse)


def _search(levels: np.ndarray, edges: np.ndarray, binning: int, focal_length: float, measured_share: float) -> _Trial:
    """Search the whole detector in the coarse `levels`, and then around the best place in the unbinned `edges`.

    A negative `focal_length` stands for the reverse sense. `measured_share` is the share of a turn that was scanned.
    """
    margin = max(4, len(levels) // 16)
    coarse_axes = range(margin, 2 * len(levels) - 1 - margin)
    coarse_scores = _mismatches(levels, coarse_axes, focal_length / binning, sign=1)
    level_mismatch = coarse_scores.min()

    middle = coarse_axes[int(np.argmin(coarse_scores))] * binning + binning - 1
    reach = 2 * binning + 4
    fine_axes = range(middle - reach, middle + reach + 1)
    fine_scores = _mismatches(edges, fine_axes, focal_length, sign=-1)  # A mirrored edge slopes the other way.
    best = int(np.clip(np.argmin(fine_scores), 1, len(fine_axes) - 2))
    before, at, after = fine_scores[best - 1 : best + 2]

    column = None
    fraction = parabola_minimum(before, at, after)
    if fraction is not None and level_mismatch < MOST_MISMATCH:
        column = float(fine_axes[best] + fraction) / 2

    curvature = max(before - 2 * at + after, 1e-9)
    independent = INDEPENDENT_RAYS * measured_share**2
    error = np.hypot(np.sqrt(at / curvature / 2 / independent), INTERPOLATION_ERROR)
    return _Trial(column, float(error), level_mismatch, at)


def _is_clearly_better(reverse: _Trial, stated: _Trial, rule: _ReversalRule) -> bool:
    """Return whether the reverse sense of rotation has an axis, and wins on both the edges and the levels."""
    better_edges = reverse.edge_mismatch < stated.edge_mismatch - rule.lead
    better_levels = reverse.level_mismatch < rule.ratio * stated.level_mismatch - _NEGLIGIBLE_MISMATCH
    return reverse.column is not None and better_edges and better_levels


def _mismatches(sinogram: np.ndarray, twice_axes: range, focal_length: float, sign: float) -> np.ndarray:
    """Return how unlike opposite rays are for each axis: 0 if equal, 1 if unrelated or too few to tell."""
    sums = [mismatch(sinogram, twice_axis, float(focal_length), float(sign)) for twice_axis in twice_axes]
    difference, variance, pairs = np.array(sums).T
    measured = sinogram[np.isfinite(sinogram)]
    air = _AIR_VARIANCE * measured.var() + 1e-30 if measured.size else 1.0
    enough = pairs >= max(_LEAST_PAIRS, len(sinogram) // 4)
    return np.where(enough, (difference + air) / (np.maximum(variance, 0) + air), 1)
