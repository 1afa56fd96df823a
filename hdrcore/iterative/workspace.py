"""Where a solver keeps its arrays, and how its steps are cut into tasks.

A step is a function of a run of planes or of views. It reads what it needs of the state, changes none of it, and
returns its run of each new array, and its share of each new sum. So the result does not depend on the cuts, a lost
task can be run again, and the state between two steps is all that there is to resume from.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdrcore.threads import Workers, blocks

State = dict[str, Any]
"""`Pieces`, and whatever JSON can hold, by name."""

Step = Callable[[State, range, Workers], State]


@dataclass(frozen=True)
class Pieces:
    """An array in runs along its first axis, each in memory or in a raw file. `item` is the rest of its shape."""

    parts: tuple[tuple[range, np.ndarray | Path], ...]
    item: tuple[int, ...]
    dtype: str
    batch: int = 1 << 30
    """How many items to read at a time, where all are needed."""

    @classmethod
    def of(cls, array: np.ndarray, first: int = 0) -> "Pieces":
        """Return an array in memory, whose indices start at `first`."""
        return cls(((range(first, first + len(array)), array),), array.shape[1:], array.dtype.str)

    def __getitem__(self, run: range) -> np.ndarray:
        """Return a run of the array, which the caller must not change."""
        for held, part in self.parts:
            if isinstance(part, np.ndarray) and held.start <= run.start and run.stop <= held.stop:
                return part[run.start - held.start : run.stop - held.start]
        out = np.empty((len(run), *self.item), self.dtype)
        for held, part in self.parts:
            first = max(run.start, held.start)
            last = min(run.stop, held.stop)
            if first >= last:
                continue
            target = out[first - run.start : last - run.start]
            if isinstance(part, np.ndarray):
                target[...] = part[first - held.start : last - held.start]
                continue
            with part.open("rb") as file:
                file.seek((first - held.start) * target[0].nbytes)
                if file.readinto(target.data) != target.nbytes:
                    raise OSError(f"{part}: the file is cut off")
        return out

    @property
    def span(self) -> range:
        """The indices that the array has."""
        return range(self.parts[0][0].start, self.parts[-1][0].stop)

    def batches(self, span: range | None = None) -> Iterator[tuple[range, np.ndarray]]:
        """Yield the array, or a span of it, in runs that are small enough to hold."""
        for run in runs_of(self.span if span is None else span, self.batch):
            yield run, self[run]


class Demand(NamedTuple):
    """What a solver takes.

    Attributes
    ----------
    planes, views
        The shapes of the volume, `[y, x, z]`, and of the projections.
    voxel_bytes, ray_bytes
        What a task holds for each voxel of its planes, and for each ray of its views.
    state_bytes
        What the state takes, for each voxel and each ray, while a step makes its next one.
    halo
        How many neighbouring planes a task holds, beside those that it works on.
    """

    planes: tuple[int, int, int]
    views: tuple[int, int, int]
    voxel_bytes: int
    ray_bytes: int
    state_bytes: tuple[int, int]
    halo: int = 0

    @property
    def whole(self) -> int:
        """The bytes of the state."""
        a_voxel, a_ray = self.state_bytes
        return a_voxel * math.prod(self.planes) + a_ray * math.prod(self.views)


class Workspace:
    """A solver's state in memory, where each step is a single task."""

    def __init__(self, demand: Demand, workers: Workers) -> None:
        self.demand = demand
        self.workers = workers
        self.state: State = {}

    def over_planes(self, step: Step, stage: str | None = None) -> None:
        """Run a step over all planes, and enter what it returns in the state."""
        self._enter(step, range(self.demand.planes[0]), "planes", stage)

    def over_views(self, step: Step, views: range | None = None, stage: str | None = None) -> None:
        """Run a step over some views, by default all, and enter what it returns in the state."""
        self._enter(step, range(self.demand.views[0]) if views is None else views, "views", stage)

    def save(self) -> None:
        """Note that the run could be resumed from the present state."""

    def _enter(self, step: Step, span: range, kind: str, stage: str | None) -> None:
        workers = self.workers if stage else Workers(self.workers.threads)
        for name, value in step(self.state, span, workers).items():
            self.state[name] = Pieces.of(value, span.start) if isinstance(value, np.ndarray) else value


def runs_of(span: range, most: int) -> list[range]:
    """Cut a span into runs of about equal length, none over `most`."""
    size = math.ceil(len(span) / math.ceil(len(span) / most))
    return [span[run.start : run.stop] for run in blocks(len(span), size)]
