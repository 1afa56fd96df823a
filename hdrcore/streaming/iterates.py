"""A solver's state on disk: in tasks that fit a budget, on a cluster if there is one, and saved to resume from."""

import json
import math
import os
import secrets
import shutil
import time
from functools import partial
from pathlib import Path

import numpy as np

from hdrcore.errors import OutputError
from hdrcore.iterative.workspace import Demand, Pieces, State, Step, Workspace, runs_of
from hdrcore.memory import give_back, require, spelt
from hdrcore.projection.footprints import BATCH_BYTES
from hdrcore.streaming.checkpoint import Checkpoint
from hdrcore.streaming.cluster import Cluster
from hdrcore.threads import Workers

_READING = 0.15  # The share of a task's memory for the batches in which it reads the other kind of array.
_SAVE_INTERVAL = 10  # A slow save is made only after so many times its own length.
_QUICK = 0.5  # seconds; a save that takes less is made after each iteration


class DiskWorkspace(Workspace):
    """Each task's arrays are raw files, and `state.json` names those of the last save. No file is ever changed.

    Parameters
    ----------
    memory
        The bytes that one task may hold.
    slots
        How many tasks run at once.
    """

    def __init__(
        self,
        demand: Demand,
        workers: Workers,
        checkpoint: Checkpoint,
        memory: int,
        cluster: Cluster | None = None,
        slots: int = 1,
    ) -> None:
        super().__init__(demand, workers)
        self._checkpoint = checkpoint
        self._cluster = cluster
        self._slots = slots
        self._due = 0.0  # the time before which no save is made
        self._reading = int(_READING * memory)
        self.most = self._task_sizes(memory)
        self._kept: set[Path] = set()  # the files of the last save
        self._restore()
        self._require_disk()

    def _task_sizes(self, memory: int) -> dict[str, int]:
        """Return the most "planes" and the most "views" that a task can hold in so many bytes."""
        demand = self.demand
        plane = math.prod(demand.planes[1:])
        view = math.prod(demand.views[1:])
        # Each thread lays out a batch of views for the kernels, and has the scratch of a few more.
        threads = self._cluster.threads if self._cluster else self.workers.threads
        batch = min(max(BATCH_BYTES, 16 * view), 4 * math.prod(demand.views))
        scratch = threads * (batch + 48 * view)
        for_a_plane = (1 + demand.halo) * demand.voxel_bytes * plane + 4 * view
        for_a_view = demand.ray_bytes * view + 4 * plane
        require(
            (max(for_a_plane, for_a_view) + scratch) / (1 - _READING),
            "the method, for one view or one plane at a time,",
            "the program takes the rest of the budget, so raise --memory, or use --bin or a smaller --shape",
            memory,
        )
        room = memory - self._reading - scratch
        return {
            "planes": room // (demand.voxel_bytes * plane) - demand.halo,
            "views": room // (demand.ray_bytes * view),
        }

    def _require_disk(self) -> None:
        """Refuse a run for which the disk has no room."""
        folder = self._checkpoint.folder
        written = sum(path.stat().st_size for path in self._kept)
        # Beside the state and its next version, there is the saved one, and in the end the result twice.
        needed = 1.5 * self.demand.whole + 4 * math.prod(self.demand.planes) - written
        free = shutil.disk_usage(folder).free
        if needed > free:
            raise OutputError(f"{folder.parent}: the run needs {spelt(needed)} more of disk, but {spelt(free)} is free")

    def save(self) -> None:
        """Make the present state the one to resume from, unless a slow save was made only lately."""
        start = time.monotonic()
        if start < self._due:
            return
        for path in _files(self.state) - self._kept:
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        arrays = {
            name: [value.item, value.dtype, [(run.start, run.stop, Path(str(path)).name) for run, path in value.parts]]
            for name, value in self.state.items()
            if isinstance(value, Pieces)
        }
        numbers = {name: value for name, value in self.state.items() if name not in arrays}
        with self._checkpoint.writing(self._checkpoint.folder / "state.json") as file:
            file.write(json.dumps({"arrays": arrays, "numbers": numbers}).encode())
        self._kept = _files(self.state)
        taken = time.monotonic() - start
        self._due = 0.0 if taken < _QUICK else start + _SAVE_INTERVAL * taken
        self._tidy()

    def _restore(self) -> None:
        """Take up the saved state, if it is whole."""
        folder = self._checkpoint.folder
        try:
            saved = json.loads((folder / "state.json").read_text(encoding="utf-8"))
            state = dict(saved["numbers"])
            for name, (item, dtype, parts) in saved["arrays"].items():
                files = [(range(first, last), folder / Path(file).name) for first, last, file in parts]
                state[name] = self._pieces(files, tuple(item), dtype)
                size = math.prod(item) * np.dtype(dtype).itemsize
                if any(path.stat().st_size != size * len(run) for run, path in files):
                    raise ValueError("a file is cut off")
            self.state = state
            self._kept = _files(state)
        except (OSError, ValueError, KeyError, TypeError):
            (folder / "state.json").unlink(missing_ok=True)
        self._tidy()

    def _enter(self, step: Step, span: range, kind: str, stage: str | None) -> None:
        self._tidy()
        runs = runs_of(span, max(1, min(self.most[kind], math.ceil(len(span) / self._slots))))
        task = partial(_stored, step, self.state, self._checkpoint, secrets.token_hex(6))
        if self._cluster:
            results = self._cluster.map(task, runs, self.workers, stage, collect=True)
        else:
            task = partial(task, workers=Workers(self.workers.threads))
            results = Workers(1, self.workers.progress).map(task, runs, stage)
        for name, value in results[0].items():
            if isinstance(value, tuple):
                parts = [(run, result[name][0]) for run, result in zip(runs, results, strict=True)]
                self.state[name] = self._pieces(parts, *value[1:])
            else:
                self.state[name] = sum(result[name] for result in results)

    def _pieces(self, parts: list[tuple[range, Path]], item: tuple[int, ...], dtype: str) -> Pieces:
        # A reader has two batches in hand while it fetches the next.
        return Pieces(tuple(parts), item, dtype, max(1, self._reading // (8 * math.prod(item))))

    def _tidy(self) -> None:
        """Delete the files that neither the present state nor the saved one needs."""
        for path in set(self._checkpoint.folder.glob("*.raw")) - self._kept - _files(self.state):
            self._checkpoint.remove(path)


class Strips:
    """A read-only `[z, y, x]` volume, a slice at a time, from files that each hold all slices of a run of `y`."""

    dtype = np.dtype(np.float32)

    def __init__(self, pieces: Pieces, shape: tuple[int, int, int], rows: slice) -> None:
        self.shape = shape
        self._parts = pieces.parts
        self._rows = rows

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, z: int) -> np.ndarray:
        sizes = ((path, len(run) * self.shape[2]) for run, path in self._parts)
        strips = [np.fromfile(str(path), np.float32, size, offset=4 * size * z) for path, size in sizes]
        return np.concatenate(strips).reshape(-1, self.shape[2])[self._rows]


def _stored(step: Step, state: State, checkpoint: Checkpoint, label: str, run: range, workers: Workers) -> State:
    """Run a step, and return what it does, but with each array's path, item and type in its place."""
    give_back()
    outputs = step(state, run, workers)

    def store(name: str) -> None:
        array = np.ascontiguousarray(outputs[name])
        path = checkpoint.folder / f"{name}-{label}-{run.start:06d}.raw"
        with checkpoint.writing(path, durable=False) as file:
            file.write(array.data)
        outputs[name] = path, array.shape[1:], array.dtype.str

    workers.map(store, [name for name, value in outputs.items() if isinstance(value, np.ndarray)])
    return outputs


def _files(state: State) -> set[Path]:
    arrays = (value for value in state.values() if isinstance(value, Pieces))
    return {part for array in arrays for _, part in array.parts if isinstance(part, Path)}
