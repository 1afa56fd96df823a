"""Exposures that were not taken at the same angles: by intent, or because the table lost count between them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from hdrcore.binning import binned
from hdrcore.coarse.rule import Margin, earns_its_place
from hdrcore.detector.exposure import OpenExposure
from hdrcore.detector.flat_field import Levels, normalized
from hdrcore.frames import spread
from hdrcore.geometry.coverage import Coverage, neighbours

_COLUMNS = 128  # that views are binned to
_LEAST_TURN = 0.1  # views; less blurs less than interpolating would
_SIGNIFICANT = 4  # standard errors

Viewer = Callable[[float], np.ndarray]


def find_turn(dim: Levels, dim_angles: np.ndarray, bright: Levels, bright_angles: np.ndarray) -> float:
    """Return the degrees to add to the angles of `bright`, for it to show the part as `dim` does; mostly 0."""
    coverage, (_, rows, columns) = Coverage.of(dim_angles), dim.exposure.shape
    step = float(np.median(coverage.shares))
    if columns < 16 or min(len(dim_angles), len(bright_angles)) < 16:
        return 0.0
    if not all((levels.sampled().weights > 0).any() for levels in (dim, bright)):
        return 0.0
    inner = np.sort(dim_angles[coverage.taper(dim_angles) > 0.5] % 360)
    anchors = inner[spread(len(inner), 13 if rows > 8 else 41)]
    blur = max(1.5, np.radians(step) * min(columns, _COLUMNS) / 3)  # Edges must overlap from one view to the next.
    one, other = _viewers(dim, dim_angles, bright, bright_angles, blur)

    def misfit(turn: float, angles: np.ndarray = anchors[::2]) -> float:
        squares = np.array([np.var(np.diff(one(at) - other(at - turn))) for at in angles.tolist()])
        return float(np.mean(squares[np.isfinite(squares)])) if np.isfinite(squares).any() else np.inf

    turn = _descended(misfit, 0.0, step)
    if turn or misfit(0) > 0.2 * np.var(np.diff(one(float(anchors[0])))):  # The nearest dip may not be the deepest.
        far = _descended(misfit, min(step * np.round(np.arange(-180, 180, 8) / step), key=misfit), step)
        turn = far if misfit(far) < 0.5 * misfit(turn) else turn
    for _ in range(3):
        change, error = _remaining_turn(one, other, anchors, turn, step)
        turn += change
        if abs(change) < _LEAST_TURN * step / 2:
            break
    shows = abs(turn) > max(_LEAST_TURN * step, _SIGNIFICANT * error)
    if not shows:
        return 0.0
    before, after = (np.sqrt(misfit(by, anchors[1::2])) for by in (0, turn))  # in views that it was not fitted to
    return turn if np.isfinite(after) and earns_its_place(before, after, Margin.ONE_NUMBER, floor=0) else 0.0


def _viewers(dim: Levels, dim_angles: np.ndarray, bright: Levels, angles: np.ndarray, blur: float) -> list[Viewer]:
    """Return each exposure's blurred view at any angle: on one scale, and cut to the range that both measure.

    The scales are matched by their histograms, which do not depend on the turn.
    """
    samples = dim.sampled(), bright.sampled()
    low = max(float(np.mean((w == 0) & (p < np.median(p[w > 0])))) for p, w in samples)
    high = 1 - max(float(np.mean(w < 0)) for _, w in samples)
    ranks = np.linspace(low + 0.1 * (high - low) * (low > 0.01), high - 0.002, 12)
    quantiles = [np.quantile(values, ranks) for values, _ in samples]
    # Air's noise is no structure, so its many ranks count as one.
    kept = np.diff(quantiles[0], prepend=-np.inf) > 0.05 * np.ptp(quantiles[0])

    def viewer(levels: Levels, own: np.ndarray, scale: np.ndarray) -> Viewer:
        stream = binned(normalized(levels), -(-levels.exposure.shape[2] // _COLUMNS))

        @cache
        def read(view: int) -> np.ndarray:
            image = np.interp(stream.read(view).values, scale[kept], quantiles[0][kept])
            return ndimage.gaussian_filter(image, blur, mode="nearest")[:: int(blur + 0.5)]

        @cache
        def at(angle: float) -> np.ndarray:
            before, after, share = neighbours(own, np.array([angle]))[0]
            if share in (0, 1):
                return read(int(after if share else before))
            return (1 - share) * read(int(before)) + share * read(int(after))

        return at

    return [viewer(dim, dim_angles, quantiles[0]), viewer(bright, angles, quantiles[1])]


def _descended(misfit: Callable[[float], float], turn: float, step: float) -> float:
    """Return the bottom of the dip that `turn` lies in, in whole views."""
    stride = 1
    while stride:
        best = min((turn, turn - stride * step, turn + stride * step), key=misfit)
        turn, stride = best, stride // 2 if misfit(best) > 0.99 * misfit(turn) else 2 * stride
    return turn


def _remaining_turn(one: Viewer, other: Viewer, anchors: np.ndarray, turn: float, step: float) -> tuple[float, float]:
    """Return what `turn` lacks, and its standard error, by a linear fit that allows for shifts too.

    Each change is taken from one exposure and weighed by the other's, so that noise does not shrink the result.
    """
    systems = []
    for at in anchors.tolist():
        changes = []
        for view, angle in ((one, at), (other, at - turn)):
            image = view(angle)
            across, down = np.gradient(image, axis=1), np.gradient(image, axis=0) if len(image) > 1 else 0 * image
            turning, slip = (view(angle + step) - view(angle - step)) / 2, np.radians(at)
            changes.append(
                np.diff([turning, across, across * np.cos(slip), across * np.sin(slip), down]).reshape(5, -1)
            )
        residual = np.diff(other(at - turn) - one(at)).ravel()
        systems.append(changes[0] @ np.column_stack([changes[1].T, residual]))
    known = np.array([system for system in systems if np.isfinite(system).all()])
    if len(known) < 5:
        return 0.0, np.inf

    def solved(system: np.ndarray) -> float:
        # Shifts are damped: where they and a turn look alike, as for one small part off the axis, it is a turn.
        damping = np.diag([1e-9, *[3e-3] * 4]) * (np.abs(system[:, :5]).max() + 1e-30)
        return step * float(np.linalg.solve(system[:, :5] + damping, system[:, 5])[0])

    total = known.sum(axis=0)
    error = np.std([solved(total - system) for system in known]) * np.sqrt(len(known))
    return float(np.clip(solved(total), -step, step)), float(error)


class _Resampled:
    """An exposure's raw images at other angles. A pixel is saturated where either neighbour is."""

    def __init__(self, levels: Levels, places: np.ndarray) -> None:
        self._images, self._saturation, self._places = levels.exposure.images, levels.saturation, places
        self.whole, self.shape = levels.sample.whole, (len(places), *levels.exposure.shape[1:])

    def __getitem__(self, view: int) -> np.ndarray:
        before, after, share = self._places[view]
        if share in (0, 1):
            return self._images[int(after if share else before)]
        one, other = (np.asarray(self._images[int(k)], np.float32) for k in (before, after))
        brighter = np.maximum(one, other)
        return np.where(brighter >= self._saturation, brighter, one + np.float32(share) * (other - one))


def resampled(levels: Levels, own: np.ndarray, angles: np.ndarray) -> OpenExposure:
    """Return an exposure that was taken at `own`, at other angles."""
    if np.array_equal(own, angles):
        return levels.exposure
    return replace(levels.exposure, images=_Resampled(levels, neighbours(own, angles)))
