"""Rising curves, as tables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

_LEAST_SLOPE = 0.02
_SHORTEST_BEND = 0.8  # Over a shorter range of line integrals, a bend is more likely a fault than the spectrum.


@dataclass(frozen=True)
class Curve:
    """A strictly rising, piecewise linear function, which goes on straight beyond its ends."""

    x: np.ndarray
    y: np.ndarray

    def __call__(self, at: ArrayLike) -> np.ndarray:
        x, y, at = self.x, self.y, np.asarray(at, np.float64)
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
    run = x - x[:, None]
    slope = np.median([np.median((y - b)[d != 0] / d[d != 0]) for b, d in zip(y, run, strict=True)])
    return line(slope, np.median(y - slope * x))


def stiffest_curve(x: np.ndarray, y: np.ndarray, errors: np.ndarray, unit_slope: bool = False) -> Curve:
    """Fit ever more supple curves, robustly, and return the first that is about as good as any.

    The first is a line; with `unit_slope`, a plain shift comes before it.
    """
    span = float(np.ptp(x))
    models: list[Callable[[np.ndarray], Curve]] = [
        lambda w: line(1.0, np.average(y - x, weights=w)),
        lambda w: line(*np.polyfit(x, y, 1, w=np.sqrt(w))),
        *(
            partial(_smooth_curve, x, y, length=span / n, reach=span / 2)
            for n in (3, 6, 12, 24)
            if len(x) > n + 2 and span > _SHORTEST_BEND
        ),
    ]
    fits = []
    for model in models[0 if unit_slope else 1 :]:
        curve = model(errors**-2.0)
        for _ in range(5):
            excess = ((y - curve(x)) / errors) ** 2
            curve = model(errors**-2.0 / (1 + excess / (4 * max(1, 2 * np.median(excess)))))
        if (np.diff(curve.y) > 0).all():
            fits.append((curve, np.mean(4 * np.log1p(((y - curve(x)) / errors) ** 2 / 4))))
    best = min((misfit for _, misfit in fits), default=0)
    return next((curve for curve, misfit in fits if misfit <= 1.25 * best + 0.3), line(1, np.median(y - x)))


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
    mean, beyond = step * np.ptp(y) / np.ptp(x), (knots[1:] < x.min()) | (knots[:-1] > x.max())
    rises = np.maximum(np.diff(fitted), _LEAST_SLOPE * mean)
    rising = np.concatenate([[0], np.cumsum(np.where(beyond, np.clip(rises, 0.75 * mean, 1.6 * mean), rises))])
    return Curve(knots, rising + np.average(y - np.interp(x, knots, rising), weights=weights))


def binned_medians(key: np.ndarray, *values: np.ndarray, bins: int = 48) -> tuple[np.ndarray, ...]:
    """Return the count, and the median of each of `values`, in equal bins of `key` that hold a few points."""
    order = np.argsort(key)
    edges = np.linspace(np.quantile(key, 0.0005), np.quantile(key, 0.9995), bins + 1)
    groups = [g for g in np.split(order, np.searchsorted(key[order], edges[1:-1])) if len(g) >= 5]
    return (np.array([len(g) for g in groups]), *(np.array([np.median(v[g]) for g in groups], float) for v in values))
