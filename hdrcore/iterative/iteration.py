"""What the iterative methods share: their settings, the order of views, and when to stop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np

from hdrcore.errors import DataError, InputError, check_choice
from hdrcore.geometry import Geometry, Grid

Bounds = tuple[float | None, float | None] | None

_LEAST_GAIN = 0.01  # The residual rule stops once an iteration takes less than this share off the residual.
_LEAST_CHANGE = 0.003  # The change rule stops once an iteration moves the volume by less than this share.
_LEAST_ITERATIONS = 3  # No rule stops sooner, as the deviation rule compares three.
_MEDIAN_SAMPLES = 1_000_000  # A median is taken from no more weights than this.
_SUM_BLOCK = 1 << 14  # So many squares are added up in the array's own precision.


class Iteration(NamedTuple):
    """The state after an iteration.

    Attributes
    ----------
    number
        Counted from 1.
    residual
        The RMS misfit of the rays, as a share of their RMS.
    deviation
        The standard deviation of the volume, in 1/mm.
    """

    number: int
    residual: float
    deviation: float


Monitor = Callable[[Iteration], None]


@dataclass(frozen=True)
class Stopping:
    """Exactly `iterations`, or else until `rule` holds, and at most `cap`."""

    iterations: int | None = None
    rule: str = "residual"
    cap: int = 50

    def __post_init__(self) -> None:
        check_choice("stopping rule", self.rule, ("residual", "deviation", "change"))
        for name, count, least in (("iterations", self.iterations, 0), ("max_iterations", self.cap, 1)):
            if count is not None and (not isinstance(count, Integral) or count < least):
                raise InputError(f"{name} must be a whole number of {least} or more, not {count!r}")

    @property
    def most(self) -> int:
        """The most iterations that are run."""
        return self.cap if self.iterations is None else self.iterations

    @property
    def back(self) -> bool:
        """Whether the result, once the rule holds, is the iteration before the last."""
        return self.rule == "deviation"

    def enter(self, history: list[Iteration], residual: float, moments: Sequence[float], grid: Grid) -> bool:
        """Add an iteration to the history, from its volume's `moments`, and return whether to stop early."""
        mean, power, change = (moment / math.prod(grid.shape) for moment in moments)
        deviation = math.sqrt(max(power - mean**2, 0)) / grid.voxel
        history.append(Iteration(len(history) + 1, residual, deviation))
        if self.iterations is not None or len(history) < _LEAST_ITERATIONS:
            return False
        first, middle, last = history[-3:]
        if self.rule == "deviation":
            return middle.deviation < min(first.deviation, last.deviation)
        if self.rule == "change":
            return change <= _LEAST_CHANGE**2 * power
        return last.residual >= (1 - _LEAST_GAIN) * middle.residual


def checked_bounds(bounds: Bounds) -> tuple[float, float]:
    """Return a caller's bounds as two numbers."""
    try:
        least, most = bounds or (None, None)
        low = -np.inf if least is None else float(least)
        high = np.inf if most is None else float(most)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low <= high:
        raise InputError(f"bounds must be (least, most), each a number or None, not {bounds!r}")
    return low, high


def checked_relaxation(relaxation: float) -> float:
    """Return a caller's relaxation."""
    if not 0 < relaxation < 2:
        raise InputError(f"relaxation must lie between 0 and 2, not {relaxation}")
    return float(relaxation)


def typical_weight(weights: np.ndarray) -> float:
    """Return the median of the positive weights."""
    positive = weights[weights > 0]
    if not positive.size:
        raise DataError("no ray has a positive weight")
    stride = 1 + len(positive) // _MEDIAN_SAMPLES
    return float(np.median(positive[::stride]))


def memory_needed(geometry: Geometry, grid: Grid, volumes: int) -> int:
    """Return the bytes that a method takes at most, if it holds so many `volumes` and sets of views in memory."""
    nz, ny, nx = grid.shape
    padded_slices = nz + 64 if nz > 1 else nz
    return 4 * volumes * (ny * nx * padded_slices + math.prod(geometry.shape))


def squared(array: np.ndarray) -> float:
    """Return the sum of squares, added up in float64."""
    flat = array.reshape(-1)
    parts = np.split(flat, range(_SUM_BLOCK, len(flat), _SUM_BLOCK))
    return float(sum(float(np.einsum("i,i", part, part)) for part in parts))


def spread_order(count: int) -> np.ndarray:
    """Return `range(count)` in an order that keeps each index far from the last few: golden-ratio steps."""
    return np.argsort(np.argsort(np.arange(count) * (3 - math.sqrt(5)) / 2 % 1))


def subsets(geometry: Geometry, count: int) -> list[np.ndarray]:
    """Deal the views into `count` ordered subsets that each go all round the scan, in a spread order."""
    views = np.argsort(geometry.angles, kind="stable")
    return [views[k::count] for k in spread_order(count)]
