"""What a run may use: threads, memory, a folder to work in, and perhaps a cluster."""

from dataclasses import dataclass
from pathlib import Path

from hdrcore.streaming.cluster import Cluster
from hdrcore.threads import Workers

OVERHEAD = 260_000_000
"""The bytes that Python, the libraries, the kernels and the fits take, beside the arrays that are planned."""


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
    exposures
        How many images go into one view.
    modelled
        Whether a model of the part's materials was fitted, or is applied.
    """

    workers: Workers
    memory: int
    folder: Path | None = None
    work: Path | None = None
    digest: str = ""
    exposures: int = 1
    modelled: bool = False
    cluster: Cluster | None = None
    worker_memory: int | None = None

    @property
    def room(self) -> int:
        """The bytes that are left for arrays."""
        return room_in(self.memory)


def room_in(memory: int) -> int:
    """Return the bytes for arrays in a process's budget. A tiny budget cannot be held, and only keeps them small."""
    return max(memory - OVERHEAD, memory // 4)
