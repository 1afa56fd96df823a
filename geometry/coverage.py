"""Which directions a circular scan covers, and how often it measures each line.

The short-scan (Parker-type) redundancy weights of `reconstruction/filtering.py` are made from `Coverage.taper`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

_SAME = 1e-4  # degrees. Views that lie closer are repeats of one view.
_SAME_VIEW = 1e-3  # of a step. An angle that lies closer to a view takes that view, without interpolation.
_TAPER = 30.0  # degrees, over which the weights fall to 0 at the end of an arc

# A gap between views is a hole if it is wider than both of these. Otherwise the views beside it stand in for it.
HOLE_DEGREES = 10.0
HOLE_STEPS = 2.5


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
        gap_after = np.diff(distinct, append=distinct[0] + 360)
        gap_before = np.roll(gap_after, 1)
        step = _local_step(gap_after)
        hole_after = (gap_after > HOLE_STEPS * step) & (gap_after > HOLE_DEGREES)
        hole_before = np.roll(hole_after, 1)

        # Beside a hole, a view reaches as far into it as it does the other way.
        forward = np.where(hole_after, np.minimum(gap_before, HOLE_STEPS * step), gap_after) / 2
        backward = np.where(hole_before, np.minimum(gap_after, HOLE_STEPS * np.roll(step, 1)), gap_before) / 2
        shares = (forward + backward) / np.bincount(group)
        starts = (distinct - backward)[hole_before]
        ends = (distinct + forward)[hole_after]
        lengths = np.array([((ends - start) % 360).min() for start in starts])
        return cls(shares[group], np.column_stack([starts, lengths]))

    @property
    def full(self) -> bool:
        """Whether the views go all the way round."""
        return not len(self.arcs)

    @property
    def degrees(self) -> float:
        """The total length of the arcs."""
        return float(self.shares.sum())

    def taper(self, angles: np.ndarray) -> np.ndarray:
        """Return 1 well inside the arcs, falling smoothly to 0 at their ends, and 0 outside.

        A ray's short-scan (Parker-type) weight is its taper, over the sum of that and the opposite ray's.
        """
        value = np.full(np.shape(angles), float(self.full))
        for start, length in self.arcs:
            along = (angles - start) % 360
            value += smooth_step(np.minimum(along, length - along) / min(_TAPER, length / 2))
        return value


def _local_step(gaps: np.ndarray) -> np.ndarray:
    """Return the usual step around each gap: the upper quartile of the four gaps to either side."""
    reach = min(4, len(gaps) - 1)
    around = np.array([np.roll(gaps, k) for k in range(-reach, reach + 1) if k] or [gaps])
    return np.quantile(around, 0.75, axis=0, method="lower")


def neighbours(measured: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return `[angle, 3]`: the views before and after each angle, and the share of the latter.

    The views lie at the `measured` angles, in degrees. The share is NaN where their arc does not reach.
    """
    measured = measured % 360
    order = np.argsort(measured, kind="stable")
    place = np.searchsorted(measured[order], angles % 360, "right")
    before = order[place - 1]
    after = order[place % len(order)]
    gap = (measured[after] - measured[before]) % 360
    share = (angles - measured[before]) % 360 / np.where(gap > 0, gap, 360)

    coverage = Coverage.of(measured)
    hole = coverage.taper(measured[before] + gap / 2) <= 0
    tolerance = _SAME_VIEW * np.where(hole, coverage.shares[before], gap)
    at_before = share * gap < tolerance
    at_after = (1 - share) * gap < tolerance
    share = np.select([at_before, at_after], [0, 1], share)
    share = np.where(hole & (share % 1 > 0), np.nan, share)
    return np.column_stack([before, after, share])


def smooth_step(x: np.ndarray) -> np.ndarray:
    """Rise from 0 at x <= 0 to 1 at x >= 1, level at both ends."""
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2


def in_turn(angles: np.ndarray, coverage: Coverage) -> np.ndarray:
    """Return the indices of views in the order of their angles, from where their first arc starts."""
    start = coverage.arcs[0, 0] if len(coverage.arcs) else angles[0]
    return np.argsort((angles - start + 1e-6) % 360, kind="stable")
