"""Rising curves, as tables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

_LEAST_SLOPE = 0.02  # of the mean slope, so that a curve can be inverted
_SLOPES_BEYOND = (0.75, 1.6)  # of the mean slope: the range that is allowed where no points hold the curve
_AS_GOOD = 1.25  # A stiffer curve is preferred while its misfit is within this factor of the best,
_MISFIT_SLACK = 0.3  # and this much more.
_SHORTEST_BEND = 0.8  # Over a shorter range of line integrals, a bend is more likely a fault than the spectrum.


@dataclass(frozen=True)
class Curve:
    """A strictly rising, piecewise linear function, which goes on straight beyond its ends."""

    x: np.ndarray
    y: np.ndarray

    def __call__(self, at: ArrayLike) -> np.ndarray:
        x = self.x
        y = self.y
        at = np.asarray(at, np.float64)
        below = np.minimum(at - x[0], 0) * (y[1] - y[0]) / (x[1] - x[0])
        above = np.maximum(at - x[-1], 0) * (y[-1] - y[-2]) / (x[-1] - x[-2])
        return np.interp(at, x, y) + below + above

    def slope(self, at: np.ndarray) -> np.ndarray:
        """Return the derivative."""
        return (self(at + 0.01) - self(at - 0.01)) / 0.02

    def inverse(self) -> "Curve":
        """Return the curve that undoes this one."""
        return Curve(self.y, self.x)

    def then(self, other: "Curve") -> "Curve":
        """Return `other` after this curve."""
        x = np.unique(np.round(np.concatenate([self.x, self.inverse()(other.x), [-50, 50]]), 6))
        return Curve(x, other(self(x)))


def line(slope: float, intercept: float) -> Curve:
    """Return a straight line."""
    return Curve(np.array([0.0, 1.0]), np.array([intercept, intercept + slope]))


def median_line(x: np.ndarray, y: np.ndarray) -> Curve:
    """Fit a line to a few points by Siegel's repeated medians, which half of them cannot mislead."""
    slopes = []
    for x0, y0 in zip(x, y, strict=True):
        apart = x != x0
        slopes.append(np.median((y[apart] - y0) / (x[apart] - x0)))
    slope = np.median(slopes)
    return line(slope, np.median(y - slope * x))


def stiffest_curve(x: np.ndarray, y: np.ndarray, errors: np.ndarray, unit_slope: bool = False) -> Curve:
    """Fit ever more supple curves, robustly, and return the first that is about as good as any.

    The first is a line; with `unit_slope`, a plain shift comes before it.
    """
    span = float(np.ptp(x))
    models: list[Callable[[np.ndarray], Curve]] = []
    if unit_slope:
        models.append(lambda weights: line(1.0, np.average(y - x, weights=weights)))
    models.append(lambda weights: line(*np.polyfit(x, y, 1, w=np.sqrt(weights))))
    for pieces in (3, 6, 12, 24):
        if len(x) > pieces + 2 and span > _SHORTEST_BEND:
            models.append(partial(_smooth_curve, x, y, length=span / pieces, reach=span / 2))
    fits = []
    for model in models:
        curve, misfit = _reweighted(model, x, y, errors)
        if (np.diff(curve.y) > 0).all():
            fits.append((curve, misfit))
    best = min((misfit for _, misfit in fits), default=0)
    for curve, misfit in fits:
        if misfit <= _AS_GOOD * best + _MISFIT_SLACK:
            return curve
    return line(1, np.median(y - x))


def _reweighted(
    model: Callable[[np.ndarray], Curve], x: np.ndarray, y: np.ndarray, errors: np.ndarray
) -> tuple[Curve, float]:
    """Fit a model by iteratively reweighted least squares with a Cauchy loss. Return the curve and its mean loss."""
    curve = model(errors**-2.0)
    for _ in range(5):
        squares = ((y - curve(x)) / errors) ** 2
        scale = 4 * max(1, 2 * np.median(squares))
        curve = model(errors**-2.0 / (1 + squares / scale))
    squares = ((y - curve(x)) / errors) ** 2
    return curve, float(np.mean(4 * np.log1p(squares / 4)))


def _smooth_curve(x: np.ndarray, y: np.ndarray, weights: np.ndarray, length: float, reach: float) -> Curve:
    """Fit a rising curve to points, ignoring wiggles much shorter than `length`.

    Third differences are penalised, so a parabola is fitted without bias. A weak penalty on second
    differences lets the bend die away over a distance `reach` beyond the points.
    """
    step = min(length / 3, np.ptp(x) / 32)
    knots = np.arange(x.min() - 2 * reach, x.max() + 2 * reach, step)
    design = np.maximum(1 - np.abs(x[:, None] - knots) / step, 0)
    weights = weights / weights.sum() * np.ptp(x) / step
    second, third = (np.diff(np.eye(len(knots)), order, axis=0) for order in (2, 3))
    penalty = (length / step) ** 6 * (third.T @ third + (step / reach) ** 2 * second.T @ second)
    fitted = np.linalg.solve(design.T * weights @ design + penalty, design.T @ (weights * y))
    mean_rise = step * np.ptp(y) / np.ptp(x)
    beyond = (knots[1:] < x.min()) | (knots[:-1] > x.max())
    rises = np.maximum(np.diff(fitted), _LEAST_SLOPE * mean_rise)
    rises[beyond] = np.clip(rises[beyond], _SLOPES_BEYOND[0] * mean_rise, _SLOPES_BEYOND[1] * mean_rise)
    rising = np.concatenate([[0], np.cumsum(rises)])
    return Curve(knots, rising + np.average(y - np.interp(x, knots, rising), weights=weights))


def binned_medians(key: np.ndarray, *values: np.ndarray, bins: int = 48) -> tuple[np.ndarray, ...]:
    """Return the count, and the median of each of `values`, in equal bins of `key` that hold a few points."""
    order = np.argsort(key)
    edges = np.linspace(np.quantile(key, 0.0005), np.quantile(key, 0.9995), bins + 1)
    groups = np.split(order, np.searchsorted(key[order], edges[1:-1]))
    groups = [group for group in groups if len(group) >= 5]
    counts = np.array([len(group) for group in groups])
    medians = [np.array([np.median(series[group]) for group in groups], float) for series in values]
    return counts, *medians
