"""Which directions a circular scan covers, and how often it measures each line."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_SAME = 1e-4  # degrees
_SAME_VIEW = 1e-3  # of a step
_LEAST_HOLE = 10.0  # degrees
_TAPER = 30.0  # degrees


@dataclass(frozen=True)
class Coverage:
    """The angles of a scan, on a circle.

    Attributes
    ----------
    shares
        The degrees that each view stands for: half the gap to either neighbour. Repeated views split theirs.
    arcs
        `[arc, (start, length)]` in degrees, for each unbroken run of views. Empty for a full turn.
    """

    shares: np.ndarray
    arcs: np.ndarray

    @classmethod
    def of(cls, angles: np.ndarray) -> Self:
        """Find the holes in a set of angles. A hole is a gap that is wide beside the steps around it."""
        turned = (np.asarray(angles, np.float64) + _SAME / 2) % 360
        order = np.argsort(turned, kind="stable")
        fresh = np.diff(turned[order], prepend=-np.inf) > _SAME
        group = np.empty(len(order), int)
        group[order] = np.cumsum(fresh) - 1
        distinct = turned[order][fresh] - _SAME / 2
        after = np.diff(distinct, append=distinct[0] + 360)
        reach = min(4, len(after) - 1)
        around = np.array([np.roll(after, k) for k in range(-reach, reach + 1) if k] or [after])
        step = np.quantile(around, 0.75, axis=0, method="lower")
        hole = (after > 2.5 * step) & (after > _LEAST_HOLE)
        before, hole_before = np.roll(after, 1), np.roll(hole, 1)
        # Beside a hole, a view reaches as far into it as it does the other way.
        forward = np.where(hole, np.minimum(before, 2.5 * step), after) / 2
        backward = np.where(hole_before, np.minimum(after, 2.5 * np.roll(step, 1)), before) / 2
        starts, ends = (distinct - backward)[hole_before], (distinct + forward)[hole]
        lengths = np.array([((ends - start) % 360).min() for start in starts])
        return cls(((forward + backward) / np.bincount(group))[group], np.column_stack([starts, lengths]))

    @property
    def full(self) -> bool:
        """Whether the views go all the way round."""
        return not len(self.arcs)

    @property
    def degrees(self) -> float:
        """The total length of the arcs."""
        return float(self.shares.sum())

    def taper(self, angles: np.ndarray) -> np.ndarray:
        """Return 1 well inside the arcs, falling smoothly to 0 at their ends, and 0 outside."""
        value = np.full(np.shape(angles), float(self.full))
        for start, length in self.arcs:
            along = (angles - start) % 360
            value += smooth_step(np.minimum(along, length - along) / min(_TAPER, length / 2))
        return value


def neighbours(own: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return `[angle, 3]`: the views at `own` before and after each angle, and the share of the latter.

    The share is NaN where their arc does not reach.
    """
    own = own % 360
    order = np.argsort(own, kind="stable")
    after = np.searchsorted(own[order], angles % 360, "right")
    before, after = order[after - 1], order[after % len(order)]
    gap = (own[after] - own[before]) % 360
    share = (angles - own[before]) % 360 / np.where(gap > 0, gap, 360)
    hole = Coverage.of(own).taper(own[before] + gap / 2) <= 0
    step = np.where(hole, Coverage.of(own).shares[before], gap)
    share = np.where(share * gap < _SAME_VIEW * step, 0, np.where((1 - share) * gap < _SAME_VIEW * step, 1, share))
    return np.column_stack([before, after, np.where(hole & (share % 1 > 0), np.nan, share)])


def smooth_step(x: np.ndarray) -> np.ndarray:
    """Rise from 0 at x <= 0 to 1 at x >= 1, level at both ends."""
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2


def in_turn(angles: np.ndarray, coverage: Coverage) -> np.ndarray:
    """Return the indices of views in the order of their angles, from where their first arc starts."""
    start = coverage.arcs[0, 0] if len(coverage.arcs) else angles[0]
    return np.argsort((angles - start + 1e-6) % 360, kind="stable")
