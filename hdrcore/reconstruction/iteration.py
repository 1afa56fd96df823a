"""What the iterative methods share: their data, the order of views, and when to stop."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.errors import DataError, InputError, check_choice
from hdrcore.frames import Stream, as_volume
from hdrcore.geometry import Geometry, Grid
from hdrcore.memory import require
from hdrcore.projection.siddon import Projector
from hdrcore.threads import Workers

Bounds = tuple[float | None, float | None] | None

_LEAST_GAIN = 0.01  # The residual rule stops once an iteration takes less than this share off the residual.
_LEAST_CHANGE = 0.003  # And the change rule, once an iteration moves the volume by less than this share.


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


class Problem:
    """Line integrals, their weights and a projector, all in memory. `x` is the volume, in the projector's layout."""

    def __init__(
        self, stream: Stream, geometry: Geometry, grid: Grid, workers: Workers, start: ArrayLike | None = None
    ) -> None:
        require(memory_needed(geometry, grid), "an iterative method", "use fdk, fewer voxels, or binning")
        self.workers = workers
        self.projector = Projector(geometry, grid, Workers(workers.threads))
        self.values, self.weights = stream.load(workers)
        if not (self.weights > 0).any():
            raise DataError("no ray has a positive weight")
        self.x = self.projector.zeros() if start is None else self.projector.pack(as_volume(start, grid, "start"))

    def trust(self) -> np.ndarray:
        """Return each ray's weight beside the median one, up to 1. Invalid rays get 0."""
        sample = self.weights[self.weights > 0]
        if sample.min() == sample.max():
            return (self.weights > 0).astype(np.float32)
        return np.clip(self.weights / np.median(sample[:: 1 + len(sample) // 1_000_000]), 0, 1)

    def limits(self, bounds: Bounds) -> tuple[np.float32, np.float32]:
        """Return bounds on the attenuation as bounds on `x`, and bring `x` within them."""
        try:
            low, high = (
                side * np.inf if b is None else float(b)
                for side, b in zip((-1, 1), bounds or (None, None), strict=True)
            )
        except (TypeError, ValueError):
            low = high = np.nan
        if not low <= high:
            raise InputError(f"bounds must be (least, most), each a number or None, not {bounds!r}")
        least, most = np.float32(low * self.projector.grid.voxel), np.float32(high * self.projector.grid.voxel)
        inner = self.projector.inner(self.x)
        np.clip(inner, least, most, out=inner)
        return least, most

    def solve(self, steps: Iterator[float], stopping: Stopping, monitor: Monitor | None) -> np.ndarray:
        """Run a method that improves `x` and yields its squared residual, and return the `[z, y, x]` volume."""
        total = stopping.cap if stopping.iterations is None else stopping.iterations
        power = squared(self.values * (self.weights > 0))
        history: list[Iteration] = []
        rule = stopping.rule if stopping.iterations is None else None
        for number in range(1, total + 1):
            self.workers.tell("Iterating", number - 1, total)
            before = self.x.copy() if rule in ("deviation", "change") else self.x
            residual = math.sqrt(next(steps) / (power or 1))
            count = math.prod(self.projector.grid.shape)
            variance = max(squared(self.x) / count - (float(self.x.sum(dtype=np.float64)) / count) ** 2, 0)
            history.append(Iteration(number, residual, math.sqrt(variance) / self.projector.grid.voxel))
            if monitor:
                monitor(history[-1])
            if number < 3:
                continue
            first, middle, last = history[-3:]
            if rule == "deviation" and middle.deviation < min(first.deviation, last.deviation):
                self.x = before
                break
            if rule == "change" and squared(self.x - before) <= _LEAST_CHANGE**2 * squared(self.x):
                break
            if rule == "residual" and last.residual >= (1 - _LEAST_GAIN) * middle.residual:
                break
        self.workers.tell("Iterating", total, total)
        return self.projector.unpack(self.x)


def memory_needed(geometry: Geometry, grid: Grid, volumes: int = 7) -> int:
    """Return the bytes that an iterative method takes at most, if it holds so many `volumes`."""
    nz, ny, nx = grid.shape
    return 4 * (volumes * ny * nx * (nz + 64 * (nz > 1)) + volumes * math.prod(geometry.shape))


def squared(array: np.ndarray) -> float:
    """Return the sum of squares, added up in float64."""
    flat = array.reshape(-1)
    return float(
        sum(float(np.einsum("i,i", part, part)) for part in np.split(flat, range(1 << 14, len(flat), 1 << 14)))
    )


def spread_order(count: int) -> np.ndarray:
    """Return `range(count)` in an order that keeps each index far from the last few: golden-ratio steps."""
    return np.argsort(np.argsort(np.arange(count) * (3 - math.sqrt(5)) / 2 % 1))


def subsets(geometry: Geometry, count: int) -> list[np.ndarray]:
    """Deal the views into `count` subsets that each go all round the scan, in a spread order."""
    views = np.argsort(geometry.angles, kind="stable")
    return [views[k::count] for k in spread_order(count)]
