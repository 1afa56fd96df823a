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
    mark_runs(*frame, 1.0, flags)  # No dropout is a smaller step than this.
    return flags & (DEAD | DEAD_ROW) > 0


def find_transients(levels: Levels | LineIntegrals, angles: np.ndarray, workers: Workers) -> Transients:
    """Look at pairs of neighbouring views for spots that only one of them has."""
    count, rows, columns = levels.exposure.shape
    views, least, order = scattered_views(count, 2 * rows * columns), least_step(rows), np.argsort(angles % 360)
    following = dict(zip(order.tolist(), np.roll(order, -1).tolist(), strict=True))
    # How far a point at the edge of the field moves between two views, and a little more.
    reach = 2 + columns / 2 * float(np.radians(np.quantile(np.diff(angles[order] % 360), 0.75)))

    def spots(frame: Frame, least: float) -> _Spots:
        dead, dark = _dropouts(frame), _zingers(Frame(-frame.values, frame.weights), least)
        dark[dead] = 0
        filled = np.where(dead, np.float32(np.nan), frame.values)
        bridge(filled)
        return _Spots(_listed(_zingers(frame, least)), _listed(dark), _listed(filled, dead))

    def look_again(k: int) -> tuple[_Spots, np.ndarray]:
        """Return the next view's spots, and how it differs from the fill where this one had none."""
        values, weights = levels.normalize(following[views[k]])
        row, column, fill = first[k].dead.T
        # What just passed the thresholds in one view must not be missed in the next.
        return spots(Frame(values, 3 * weights), least / 2), np.abs(values[row.astype(int), column.astype(int)] - fill)

    first = workers.map(lambda view: spots(levels.normalize(view), least), views)
    if max(sum(len(one.bright) for one in first), sum(len(one.dead) for one in first)) < _FEWEST:
        return Transients()
    second, traces = zip(*workers.map(look_again, range(len(views))), strict=True)
    readings = len(views) * rows * columns
    (bright, dark, dead), (next_bright, next_dark, next_dead) = zip(*first, strict=True), zip(*second, strict=True)
    found, dropped = Transients(), []
    for threshold in least * 2.0 ** np.arange(_THRESHOLDS):
        here, there = _within(bright, threshold), _within(next_bright, threshold / 2)  # A pore may fade by half.
        if min(_count(here[half::2]) for half in (0, 1)) < _FEWEST:
            break
        # The faintest spots above a threshold must pass too, or many zingers would outvote a few pores.
        faint, mirror = _within(bright, threshold, 2 * threshold), _within(dark, threshold, 2 * threshold)
        noisy = 3 * _count(mirror) > _count(faint) and not _lasts(mirror, _within(next_dark, threshold / 2), reach)
        if noisy or any(_lasts(some[half::2], there[half::2], reach) for some in (faint, here) for half in (0, 1)):
            dropped = ["zingers"]
            continue
        found, dropped = Transients(float(threshold), _count(here) / readings), []
        break
    if np.count_nonzero([len(one) for one in dead]) >= 2:  # One view cannot confirm itself.
        if _lasts(dead, next_dead, reach) or np.median(np.concatenate(traces)) > _TRACE:
            dropped.append("dropouts")
        else:
            found = found._replace(dropouts=_count(dead) / readings)
    return found._replace(dropped=tuple(dropped))


def _listed(image: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
    at = np.flatnonzero(image > 0 if where is None else where)
    return np.column_stack([*np.divmod(at, image.shape[1]), image.ravel()[at]])


def _within(spots: Sequence[np.ndarray], least: float, most: float = np.inf) -> list[np.ndarray]:
    return [one[(one[:, 2] > least) & (one[:, 2] <= most)] for one in spots]


def _count(spots: Sequence[np.ndarray]) -> int:
    return sum(map(len, spots))


def _lasts(here: Sequence[np.ndarray], there: Sequence[np.ndarray], reach: float) -> bool:
    """Whether the spots of some views show again nearby in the next views, more often than chance would have it."""
    scale, again, chance = np.array([reach / 1.5, 1]), 0.0, 0.0  # Shadows move along the rows.
    for spots, later in zip(here, there, strict=True):
        if len(spots) and len(later):
            tree = KDTree(later[:, :2] * scale)
            near, left, right = (
                np.count_nonzero(tree.query(spots[:, :2] * scale + (0, aside), p=np.inf)[0] <= reach)
                for aside in (0, -3 * reach, 3 * reach)
            )
            again, chance = again + near, chance + (left + right) / 2
    return bool(again - chance > _LASTING * (_count(here) - chance) + 2 * np.sqrt(chance))


class WithoutTransients:
    """An exposure's images, in which zingers and dropouts read NaN."""

    def __init__(self, levels: Levels | LineIntegrals, found: Transients) -> None:
        self._levels, self._found, self.shape = levels, found, levels.exposure.shape
        self.whole = isinstance(levels, Levels) and levels.sample.whole

    def __getitem__(self, view: int) -> np.ndarray:
        raw = np.array(self._levels.exposure.images[view], np.float32)
        frame = self._levels.of(raw)
        if self._found.zingers:
            raw[_zingers(frame, self._found.threshold) > 0] = np.nan
        if self._found.dropouts:
            raw[_dropouts(frame)] = np.nan
        return raw
