"""Faults of single views: zingers, where a photon strikes the sensor itself, and pixels or lines that drop out.

As in `remove_zinger` (Vo et al., Algotom, Opt. Express 29, 17849, 2021), a pixel is compared with its neighbours. The
threshold comes from the scan: a pore or a wire is still there in the next view, close by, and a fault is not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hdrcore.detector.bad_pixels import least_step, scattered_views
from hdrcore.detector.flat_field import Levels, LineIntegrals
from hdrcore.frames import Frame
from hdrcore.jit.correct import bridge
from hdrcore.jit.outliers import DEAD, DEAD_ROW, mark_runs, measure_zingers
from hdrcore.threads import Workers

_FEWEST = 3  # faults in each half of the views, to go by
_LASTING = 0.15  # The share of the spots that may show again in the next view, beyond chance.
_TRACE = 0.3  # A sheet seen edge-on for one view leaves a deeper shadow than this in the next.
_THRESHOLDS = 6  # each twice the last
_LEAST_DROPOUT = 1.0  # No dropout is a smaller step in line integral than this.


class Transients(NamedTuple):
    """The excess above which a spot is a zinger, the shares of readings that fail, and the fits not confirmed."""

    threshold: float = np.inf
    zingers: float = 0.0
    dropouts: float = 0.0
    dropped: tuple[str, ...] = ()


class _Spots(NamedTuple):
    """The row, column and excess (or fill) of each spot of a view. Noise makes as many dark ones as bright."""

    bright: np.ndarray
    dark: np.ndarray
    dead: np.ndarray


def _zingers(frame: Frame, least: float) -> np.ndarray:
    excess = np.zeros_like(frame.values)
    measure_zingers(*frame, least, excess)
    return excess


def _dropouts(frame: Frame) -> np.ndarray:
    flags = np.zeros(frame.values.shape, np.uint8)
    mark_runs(*frame, _LEAST_DROPOUT, flags)
    return flags & (DEAD | DEAD_ROW) > 0


def _find_spots(frame: Frame, least: float) -> _Spots:
    """Return the spots of a view that differ from their neighbours by at least `least`."""
    dead = _dropouts(frame)
    dark = _zingers(Frame(-frame.values, frame.weights), least)
    dark[dead] = 0
    filled = np.where(dead, np.float32(np.nan), frame.values)
    bridge(filled)
    return _Spots(_listed(_zingers(frame, least)), _listed(dark), _listed(filled, dead))


def find_transients(levels: Levels | LineIntegrals, angles: np.ndarray, workers: Workers) -> Transients:
    """Look at pairs of neighbouring views for spots that only one of them has. `angles` are in degrees."""
    count, rows, columns = levels.exposure.shape
    views = scattered_views(count, 2 * rows * columns)
    least = least_step(rows)
    order = np.argsort(angles % 360)
    following = dict(zip(order.tolist(), np.roll(order, -1).tolist(), strict=True))
    # How far a point at the edge of the field moves between two views, and a little more.
    reach = 2 + columns / 2 * float(np.radians(np.quantile(np.diff(angles[order] % 360), 0.75)))

    def look_again(k: int) -> tuple[_Spots, np.ndarray]:
        """Return the next view's spots, and how it differs from the fill where this one had none."""
        values, weights = levels.normalize(following[views[k]])
        row, column, fill = first[k].dead.T
        trace = np.abs(values[row.astype(int), column.astype(int)] - fill)
        # What just passed the thresholds in one view must not be missed in the next.
        return _find_spots(Frame(values, 3 * weights), least / 2), trace

    first = workers.map(lambda view: _find_spots(levels.normalize(view), least), views)
    bright, _, dead = zip(*first, strict=True)
    if max(_count(bright), _count(dead)) < _FEWEST:
        return Transients()
    second, traces = zip(*workers.map(look_again, range(len(views))), strict=True)
    readings = len(views) * rows * columns
    transients = _fit_zingers(first, second, least, reach, readings)
    if np.count_nonzero([len(spots) for spots in dead]) < 2:  # One view cannot confirm itself.
        return transients
    if _lasts(dead, [spots.dead for spots in second], reach) or np.median(np.concatenate(traces)) > _TRACE:
        return transients._replace(dropped=(*transients.dropped, "dropouts"))
    return transients._replace(dropouts=_count(dead) / readings)


def _fit_zingers(
    first: Sequence[_Spots], second: Sequence[_Spots], least: float, reach: float, readings: int
) -> Transients:
    """Return the lowest threshold above which the bright spots of the `first` views are gone in the `second`."""
    bright, dark, _ = zip(*first, strict=True)
    next_bright, next_dark, _ = zip(*second, strict=True)
    dropped: tuple[str, ...] = ()
    for threshold in least * 2.0 ** np.arange(_THRESHOLDS):
        above = _within(bright, threshold)
        next_above = _within(next_bright, threshold / 2)  # A pore may fade by half.
        if min(_count(above[0::2]), _count(above[1::2])) < _FEWEST:
            break
        # The faintest spots above a threshold must pass too, or many zingers would outvote a few pores.
        faint = _within(bright, threshold, 2 * threshold)
        faint_dark = _within(dark, threshold, 2 * threshold)
        many_dark = 3 * _count(faint_dark) > _count(faint)
        is_noise = many_dark and not _lasts(faint_dark, _within(next_dark, threshold / 2), reach)
        lasting = (_lasts(spots[half::2], next_above[half::2], reach) for spots in (faint, above) for half in (0, 1))
        if not is_noise and not any(lasting):
            return Transients(float(threshold), _count(above) / readings)
        dropped = ("zingers",)
    return Transients(dropped=dropped)


def _listed(image: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
    """Return `[spot, (row, column, value)]` for the pixels of a mask, or else for the positive ones."""
    pixels = np.flatnonzero(image > 0 if where is None else where)
    return np.column_stack([*np.divmod(pixels, image.shape[1]), image.ravel()[pixels]])


def _within(views: Sequence[np.ndarray], least: float, most: float = np.inf) -> list[np.ndarray]:
    """Return each view's spots whose excess is in a range."""
    return [spots[(spots[:, 2] > least) & (spots[:, 2] <= most)] for spots in views]


def _count(views: Sequence[np.ndarray]) -> int:
    return sum(map(len, views))


def _lasts(views: Sequence[np.ndarray], next_views: Sequence[np.ndarray], reach: float) -> bool:
    """Whether the spots of some views show again nearby in the next views, more often than chance would have it."""
    scale = np.array([reach / 1.5, 1])  # Shadows move along the rows.
    again = 0.0
    chance = 0.0
    for spots, later in zip(views, next_views, strict=True):
        if len(spots) and len(later):
            tree = KDTree(later[:, :2] * scale)
            near, left, right = (
                np.count_nonzero(tree.query(spots[:, :2] * scale + (0, aside), p=np.inf)[0] <= reach)
                for aside in (0, -3 * reach, 3 * reach)
            )
            again += near
            chance += (left + right) / 2
    return bool(again - chance > _LASTING * (_count(views) - chance) + 2 * np.sqrt(chance))


class WithoutTransients:
    """An exposure's images, in which zingers and dropouts read NaN."""

    def __init__(self, levels: Levels | LineIntegrals, transients: Transients) -> None:
        self.shape = levels.exposure.shape
        self._levels = levels
        self._transients = transients
        self.whole = isinstance(levels, Levels) and levels.sample.whole

    def __getitem__(self, view: int) -> np.ndarray:
        raw = np.array(self._levels.exposure.images[view], np.float32)
        frame = self._levels.of(raw)
        if self._transients.zingers:
            raw[_zingers(frame, self._transients.threshold) > 0] = np.nan
        if self._transients.dropouts:
            raw[_dropouts(frame)] = np.nan
        return raw
