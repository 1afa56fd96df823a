"""Exposures that were not taken at the same angles: by intent, or because the table lost count between them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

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
_LEAST_SIZE = 16  # columns, and views, in which a turn can be told
_POOR_MATCH = 0.2  # of a view's taken_at edges. With a larger misfit, the whole circle is searched.
_DEEPER = 0.5  # A far dip must have less than this share of the near one's misfit.
_PROGRESS = 0.99  # A step that leaves more than this share of the misfit was too long.
_LEAST_ANCHORS = 5  # views that are compared, for a standard error
_SOME_SATURATED = 0.01  # With a larger share of saturated pixels, the levels next to them are left out too.

Viewer = Callable[[float], np.ndarray]


def find_turn(dim: Levels, dim_angles: np.ndarray, bright: Levels, bright_angles: np.ndarray) -> float:
    """Return the degrees to add to the angles of `bright`, for it to show the part as `dim` does; mostly 0."""
    coverage = Coverage.of(dim_angles)
    _, rows, columns = dim.exposure.shape
    step = float(np.median(coverage.shares))
    if min(columns, len(dim_angles), len(bright_angles)) < _LEAST_SIZE:
        return 0.0
    if not all((levels.sampled().weights > 0).any() for levels in (dim, bright)):
        return 0.0
    inner = np.sort(dim_angles[coverage.taper(dim_angles) > 0.5] % 360)
    anchors = inner[spread(len(inner), 13 if rows > 8 else 41)]
    blur = max(1.5, np.radians(step) * min(columns, _COLUMNS) / 3)  # Edges must overlap from one view to the next.
    dim_at, bright_at = _viewers(dim, dim_angles, bright, bright_angles, blur)
    turn = _search_turn(dim_at, bright_at, anchors[::2], step)
    for _ in range(3):
        change, error = _remaining_turn(dim_at, bright_at, anchors, turn, step)
        turn += change
        if abs(change) < _LEAST_TURN * step / 2:
            break
    significant = abs(turn) > max(_LEAST_TURN * step, _SIGNIFICANT * error)
    if not significant:
        return 0.0
    held_out = anchors[1::2]
    before = np.sqrt(_misfit(dim_at, bright_at, held_out, 0))
    after = np.sqrt(_misfit(dim_at, bright_at, held_out, turn))
    return turn if np.isfinite(after) and earns_its_place(before, after, Margin.ONE_NUMBER, floor=0) else 0.0


def _misfit(dim_at: Viewer, bright_at: Viewer, angles: np.ndarray, turn: float) -> float:
    """Return the variance of the edges in which two exposures differ at some angles, after a turn."""
    squares = np.array([np.var(np.diff(dim_at(angle) - bright_at(angle - turn))) for angle in angles.tolist()])
    squares = squares[np.isfinite(squares)]
    return float(squares.mean()) if len(squares) else np.inf


def _search_turn(dim_at: Viewer, bright_at: Viewer, angles: np.ndarray, step: float) -> float:
    """Return the turn of least misfit, in degrees, as a whole number of views that lie `step` apart."""
    misfit = partial(_misfit, dim_at, bright_at, angles)
    near = _descended(misfit, 0.0, step)
    if near or misfit(0) > _POOR_MATCH * np.var(np.diff(dim_at(float(angles[0])))):
        # The nearest dip may not be the deepest.
        starts = step * np.round(np.arange(-180, 180, 8) / step)
        far = _descended(misfit, min(starts, key=misfit), step)
        if misfit(far) < _DEEPER * misfit(near):
            return far
    return near


def _viewers(dim: Levels, dim_angles: np.ndarray, bright: Levels, angles: np.ndarray, blur: float) -> list[Viewer]:
    """Return each exposure's blurred view at any angle: on one scale, and cut to the range that both measure.

    The scales are matched by their histograms, which do not depend on the turn.
    """
    samples = dim.sampled(), bright.sampled()
    # The ranks between which both measure: above the saturated pixels, and under the starved ones.
    low = max(float(np.mean((weights == 0) & (values < np.median(values[weights > 0])))) for values, weights in samples)
    high = 1 - max(float(np.mean(weights < 0)) for _, weights in samples)
    if low > _SOME_SATURATED:
        low += 0.1 * (high - low)
    ranks = np.linspace(low, high - 0.002, 12)
    quantiles = [np.quantile(values, ranks) for values, _ in samples]
    # Air's noise is no structure, so its many ranks count as one.
    kept = np.diff(quantiles[0], prepend=-np.inf) > 0.05 * np.ptp(quantiles[0])

    def viewer(levels: Levels, taken_at: np.ndarray, scale: np.ndarray) -> Viewer:
        stream = binned(normalized(levels), -(-levels.exposure.shape[2] // _COLUMNS))

        @cache
        def read(view: int) -> np.ndarray:
            image = np.interp(stream.read(view).values, scale[kept], quantiles[0][kept])
            return ndimage.gaussian_filter(image, blur, mode="nearest")[:: int(blur + 0.5)]

        @cache
        def at(angle: float) -> np.ndarray:
            before, after, share = neighbours(taken_at, np.array([angle]))[0]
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
        stride = stride // 2 if misfit(best) > _PROGRESS * misfit(turn) else 2 * stride
        turn = best
    return turn


def _remaining_turn(
    dim_at: Viewer, bright_at: Viewer, anchors: np.ndarray, turn: float, step: float
) -> tuple[float, float]:
    """Return what `turn` lacks, and its standard error, by a linear fit that allows for shifts too.

    Each change is taken from one exposure and weighed by the other's, so that noise does not shrink the result.
    """
    systems = []
    for angle in anchors.tolist():
        dim_changes = _changes(dim_at, angle, angle, step)
        bright_changes = _changes(bright_at, angle - turn, angle, step)
        residual = np.diff(bright_at(angle - turn) - dim_at(angle)).ravel()
        systems.append(dim_changes @ np.column_stack([bright_changes.T, residual]))
    known = np.array([system for system in systems if np.isfinite(system).all()])
    if len(known) < _LEAST_ANCHORS:
        return 0.0, np.inf

    def solved(system: np.ndarray) -> float:
        # Shifts are damped: where they and a turn look alike, as for one small part off the axis, it is a turn.
        damping = np.diag([1e-9, *[3e-3] * 4]) * (np.abs(system[:, :5]).max() + 1e-30)
        return step * float(np.linalg.solve(system[:, :5] + damping, system[:, 5])[0])

    total = known.sum(axis=0)
    error = np.std([solved(total - system) for system in known]) * np.sqrt(len(known))  # by the jackknife
    return float(np.clip(solved(total), -step, step)), float(error)


def _changes(view_at: Viewer, angle: float, table_angle: float, step: float) -> np.ndarray:
    """Return `[5, pixel]`: how a view's edges change with a turn, a shift across, a slip in x or y, a shift down."""
    image = view_at(angle)
    turning = (view_at(angle + step) - view_at(angle - step)) / 2
    across = np.gradient(image, axis=1)
    down = np.gradient(image, axis=0) if len(image) > 1 else 0 * image
    radians = np.radians(table_angle)
    return np.diff([turning, across, across * np.cos(radians), across * np.sin(radians), down]).reshape(5, -1)


class _Resampled:
    """An exposure's raw images at other angles. A pixel is saturated where either neighbour is."""

    def __init__(self, levels: Levels, places: np.ndarray) -> None:
        self.shape = (len(places), *levels.exposure.shape[1:])
        self.whole = levels.sample.whole
        self._images = levels.exposure.images
        self._saturation = levels.saturation
        self._places = places

    def __getitem__(self, view: int) -> np.ndarray:
        before, after, share = self._places[view]
        if share in (0, 1):
            return self._images[int(after if share else before)]
        first = np.asarray(self._images[int(before)], np.float32)
        second = np.asarray(self._images[int(after)], np.float32)
        brighter = np.maximum(first, second)
        return np.where(brighter >= self._saturation, brighter, first + np.float32(share) * (second - first))


def resampled(levels: Levels, taken_at: np.ndarray, angles: np.ndarray) -> OpenExposure:
    """Return an exposure at other `angles` than those that it was taken at."""
    if np.array_equal(taken_at, angles):
        return levels.exposure
    return replace(levels.exposure, images=_Resampled(levels, neighbours(taken_at, angles)))
