"""The steps that `sart`, `cgls` and `bayes` share. Their volumes are `[y, x, z]`, in attenuation a voxel."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hdrcore.errors import DataError
from hdrcore.frames import Frame, Rays, tallied
from hdrcore.geometry import Grid
from hdrcore.geometry.grid import part_of
from hdrcore.iterative.iteration import Iteration, Monitor, Stopping, squared
from hdrcore.iterative.outside import Outside
from hdrcore.iterative.workspace import Demand, Pieces, State, Workspace, runs_of
from hdrcore.jit.moments import moments
from hdrcore.projection.pair import Pair, Rebinning
from hdrcore.threads import Workers

Source = Callable[[Grid], np.ndarray]
"""Gives a volume on any grid, as `[y, x, z]`."""

_MOMENTS = ("sum", "squares", "change")
_CHUNK = 1 << 17  # values that NumPy should take at a time, so that they stay in the cache
_THREADED_VIEW = 4096  # pixels. Views that are no larger are read on one thread.


@dataclass(frozen=True)
class Problem:
    """Measured rays, the grid that is to explain them, and what lies outside it. It can be sent to a worker."""

    rays: Rays
    rebinning: Rebinning
    outside: Outside | None = None

    @classmethod
    def of(cls, rays: Rays, grid: Grid, outside: Outside | None = None) -> "Problem":
        """Pose a problem."""
        return cls(rays, Rebinning.of(rays.geometry, grid), outside)

    @property
    def pair(self) -> Pair:
        """The projector and its adjoint."""
        return self.rebinning.pair


@dataclass(frozen=True)
class Solver:
    """A method, as steps on a workspace. The state has the volume `x`, and the rays' `values` and `weights`."""

    problem: Problem

    BYTES: ClassVar[tuple[Any, ...]]
    """The rest of its `Demand`: `voxel_bytes`, `ray_bytes`, `state_bytes`, and perhaps `halo`."""

    @classmethod
    def demand(cls, pair: Pair) -> Demand:
        """Return what the method takes."""
        nz, ny, nx = pair.grid.shape
        return Demand((ny, nx, nz), pair.geometry.shape, *cls.BYTES)

    def solve(self, work: Workspace, stopping: Stopping, monitor: Monitor | None = None) -> list[Iteration]:
        """Iterate until `stopping` says so, from where `work` was saved if it was, and return the history."""
        state = work.state
        if not state:
            self._start(work)
        history = [Iteration(*entry) for entry in state["history"]]
        while len(history) < stopping.most and not state["stopped"]:
            work.workers.tell("Iterating", len(history), stopping.most)
            self._advance(work, stopping, history)
            work.save()
            if monitor:
                monitor(history[-1])
        work.workers.tell("Iterating", stopping.most, stopping.most)
        return history

    def _start(self, work: Workspace) -> None:
        """Read the views, and set up the state for the first iteration."""
        work.over_views(self._load, stage="Reading")
        if not work.state["valid"]:
            raise DataError("no ray has a positive weight")
        self.prepare(work)
        work.state |= {"history": [], "stopped": False}

    def _advance(self, work: Workspace, stopping: Stopping, history: list[Iteration]) -> None:
        """Run one iteration, add it to the history, and note in the state whether to stop."""
        state = work.state
        state["before"] = state["x"]
        self.iterate(work)
        work.over_planes(_measure)
        residual = math.sqrt(state["misfit"] / (state["power"] or 1))
        stopped = stopping.enter(history, residual, [state[name] for name in _MOMENTS], self.problem.pair.grid)
        before = state.pop("before")
        state |= {"history": history, "stopped": stopped}
        if stopped and stopping.back:
            state["x"] = before

    def prepare(self, work: Workspace) -> None:
        """Set `x`, and all that an iteration needs."""
        raise NotImplementedError

    def iterate(self, work: Workspace) -> None:
        """Improve `x`, and set `misfit`, the sum of the squared residuals."""
        raise NotImplementedError

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights that the method gives to rays with these inverse variances."""
        raise NotImplementedError

    @property
    def order(self) -> np.ndarray:
        """The view that each place of the state's arrays holds."""
        return np.arange(len(self.problem.rays.geometry))

    def projected(self, volume: Pieces, run: range, workers: Workers) -> np.ndarray:
        """Return a run of the views of a volume."""
        pair = self.problem.pair
        views = self.order[run.start : run.stop]
        out = np.zeros((len(run), *pair.geometry.detector), np.float32)
        for planes, part in volume.batches():
            pair.forward(part, planes, views, out, workers)
        return out

    def backprojected(
        self, images: Pieces, planes: range, workers: Workers, span: range | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the back-projection of all views, or of a `span` of them, onto some planes; perhaps added to `out`."""
        out = self.zeros(planes) if out is None else out
        for run, part in images.batches(span):
            self.problem.pair.adjoint(part, self.order[run.start : run.stop], planes, out, workers)
        return out

    def zeros(self, planes: range) -> np.ndarray:
        """Return some empty planes."""
        nz, _, nx = self.problem.pair.grid.shape
        return np.zeros((len(planes), nx, nz), np.float32)

    def drawn(self, source: Source | None, planes: range) -> np.ndarray:
        """Return some planes of a volume in 1/mm, which is by default empty."""
        if source is None:
            return self.zeros(planes)
        grid = self.problem.pair.grid
        volume = np.ascontiguousarray(source(part_of(grid, y=planes)), np.float32)
        volume *= np.float32(grid.voxel)
        return volume

    def _load(self, state: State, run: range, workers: Workers) -> State:
        """Read a run of views. `valid` counts the rays that are used, and `power` sums their squares."""
        stream, geometry = self.problem.rays
        views = self.order[run.start : run.stop]
        stream, tally = tallied(stream)
        if self.problem.outside:
            stream = self.problem.outside.taken_from(Rays(stream, geometry))
        stream = self.problem.rebinning(stream)
        loaded = Frame(*(np.empty((len(run), *stream.shape[1:]), np.float32) for _ in range(2)))

        def fill(k: int) -> tuple[int, float]:
            frame = stream.read(int(views[k]))
            values = self.problem.rebinning.softened(frame)
            weights = frame.weights
            loaded.values[k] = values * (weights != 0)
            loaded.weights[k] = self.weigh(weights)
            used = loaded.weights[k] > 0
            return int(np.count_nonzero(used)), squared(values * used)

        threads = workers if math.prod(geometry.detector) > _THREADED_VIEW else Workers(1, workers.progress)
        valid, power = np.sum(threads.map(fill, range(len(run)), "Reading"), axis=0).tolist()
        tallies = {"counts": tally.counts[views], "thumbnails": tally.thumbnails[views]}
        return loaded._asdict() | tallies | {"valid": valid, "power": power}


def in_chunks(task: Callable[[range, slice], Any], run: range, like: np.ndarray, workers: Workers) -> list[Any]:
    """Return `task(chunk, place)` for small chunks of a run. `place` is the chunk's in `like`, which holds the run."""
    chunks = runs_of(run, max(1, _CHUNK // like[0].size))
    workers = workers if len(chunks) > 2 else Workers()
    return workers.map(lambda chunk: task(chunk, slice(chunk.start - run.start, chunk.stop - run.start)), chunks)


def _measure(state: State, run: range, workers: Workers) -> State:
    """Return the sums over the volume that the stopping rules need."""

    def sums(chunk: range) -> tuple[float, float, float]:
        return moments(state["x"][chunk].reshape(-1), state["before"][chunk].reshape(-1))

    chunks = runs_of(run, max(1, 8 * _CHUNK // math.prod(state["x"].item)))
    return dict(zip(_MOMENTS, np.sum(workers.map(sums, chunks), axis=0).tolist(), strict=True))
