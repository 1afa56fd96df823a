"""What a run may use: threads, memory, a folder to work in, and perhaps a cluster."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from hdrcore.arrays import Sliced
from hdrcore.checks.inputs import Stamp
from hdrcore.geometry import Grid
from hdrcore.io.volumes import Planes, write_volume
from hdrcore.io.volumes.common import Share, in_turn
from hdrcore.memory import PROGRAM_BYTES, room_in, spelt
from hdrcore.pipeline.record import Record
from hdrcore.streaming.checkpoint import Checkpoint
from hdrcore.streaming.cluster import Cluster
from hdrcore.threads import Workers

_MODEL_BYTES = 90_000_000  # of the attenuation tables with their libraries, and of a model of the part


@dataclass(frozen=True)
class Resources:
    """The means of one run.

    Attributes
    ----------
    memory
        The budget of the process, in bytes.
    folder, work
        Where results are written, and where a checkpoint may be kept; None if nothing is written.
    digest
        Of the inputs and settings, which tells a checkpoint of this run from another's.
    stamps
        Of the input files, from before they were read.
    arrays
        A caller's images. They have no file whose time would tell that they changed.
    exposures, bin
        How many images go into one view, and how many of their pixels each way into one of its.
    modelled
        Whether a model of the part's materials was fitted, or is applied.
    """

    workers: Workers
    memory: int
    folder: Path | None = None
    work: Path | None = None
    digest: str = ""
    stamps: Mapping[Path, Stamp] = field(default_factory=dict)
    arrays: tuple[Sliced, ...] = ()
    exposures: int = 1
    bin: int = 1
    modelled: bool = False
    cluster: Cluster | None = None
    worker_memory: int | None = None

    @property
    def room(self) -> int:
        """The bytes that are left for arrays."""
        return room_in(self.memory)

    def for_views(self, detector: tuple[int, int]) -> tuple[Self, int]:
        """Return what is left once views of some size can be read, and the bytes that reading one takes."""
        pixels = math.prod(detector)
        view_bytes = pixels * (70 + 60 * self.modelled + (28 + 16 * self.exposures) * self.bin**2)
        # Each exposure keeps its flat, dark and gains, and the sample that it was fitted to.
        resident = self.exposures * pixels * self.bin**2 * 28 + (self.exposures - 1) * min(
            12_000_000, self.memory // 100
        )
        resident += _MODEL_BYTES * self.modelled
        return replace(self, memory=max(self.memory - resident, self.memory // 2)), view_bytes

    def tasks(self) -> tuple[int, int]:
        """Return how many tasks run at once, and the bytes for the arrays of each."""
        if not self.cluster:
            return 1, self.room
        slots, together, limit = self.cluster.survey()
        memory = self.worker_memory or (int(0.7 * limit) if limit else self.memory // math.ceil(slots / together))
        return slots, room_in(memory) // together

    def share(self, volume: Planes) -> Share:
        """Return the means to run tasks on a volume's slices: on the cluster, if its workers can read them."""
        if (cluster := self.cluster) is None or isinstance(volume, np.ndarray):
            return in_turn
        return lambda task, runs: cluster.map(partial(_alone, task), runs, Workers(), None, collect=True)

    def writer(self, volume: Planes, grid: Grid, kind: str, about: Mapping[str, Any]) -> Callable[[Path], None]:
        """Return what writes a volume. On a cluster, the workers write its parts."""
        room, share = self.tasks()[1], self.share(volume)
        return partial(write_volume, volume=volume, grid=grid, kind=kind, room=room, about=about, share=share)

    def checkpoint(self, record: Record) -> Checkpoint:
        """Claim the work folder for a run that streams."""
        assert self.work
        if not self.cluster and self.memory < 1.33 * PROGRAM_BYTES:
            record.warn(
                f"a memory budget under {spelt(1.33 * PROGRAM_BYTES)} cannot be held: "
                f"the program itself takes {spelt(PROGRAM_BYTES)}"
            )
        checkpoint = Checkpoint(self.work)
        if checkpoint.claim("-".join([self.digest, *(f"{array.checksum():08x}" for array in self.arrays)])):
            record.warn("the inputs, settings or fits have changed since the interrupted run, so it was started anew")
        if checkpoint.damaged:
            record.warn(f"{len(checkpoint.damaged)} files of the interrupted run were damaged, and are made again")
        return checkpoint


def _alone(task: Callable[[range], Any], run: range, workers: Workers) -> Any:
    return task(run)
