"""Threads and progress.

Kernels release the GIL, so a plain thread pool runs them in parallel. A pool lives for one call only,
which keeps the library safe under concurrent calls and after a fork.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Self, TypeVar

from hdrcore._cgroups import cgroup_values
from hdrcore.errors import InputError

Item = TypeVar("Item")
Out = TypeVar("Out")

Progress = Callable[[str, int, int], None]
"""Called as `progress(stage, done, total)` in the caller's thread. An exception from it cancels the work."""


_pool = threading.local()  # In a pool's thread, `abandoned` is set once nobody waits for its work.


def available_threads() -> int:
    """Return the number of CPUs that this process may use: by its affinity, its Slurm job and its cgroups."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    if (asked := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdecimal():
        counts.append(int(asked))
    return max(1, min(counts + cpu_quotas()))


@cache
def cpu_quotas(root: Path = Path("/")) -> list[int]:
    """Return the CPUs' worth of time that the cgroups grant, rounded up."""
    old = zip(*(cgroup_values(f"cpu/cpu.cfs_{name}_us", root) for name in ("quota", "period")), strict=False)
    pairs = [*cgroup_values("cpu.max", root), *(quota + period for quota, period in old)]
    return [-(-int(pair[0]) // int(pair[1])) for pair in pairs if len(pair) == 2 and "".join(pair).isdecimal()]


@dataclass(frozen=True)
class Workers:
    """How many threads to use, and whom to tell of the progress."""

    threads: int = 1
    progress: Progress | None = None

    @classmethod
    def of(cls, threads: int | None = None, progress: Progress | None = None) -> Self:
        """Check a user's arguments. `threads=None` means all the CPUs that the process may use."""
        if progress is not None and not callable(progress):
            raise InputError(f"progress must be a function of (stage, done, total), not {progress!r}")
        if threads is None:
            return cls(available_threads(), progress)
        if not isinstance(threads, Integral) or threads < 1:
            raise InputError(f"threads must be a whole number of 1 or more, not {threads!r}")
        return cls(int(threads), progress)

    @property
    def quiet(self) -> "Workers":
        """The same threads, for a small task whose progress is not worth telling."""
        return Workers(self.threads)

    def tell(self, stage: str | None, done: int, total: int) -> None:
        """Report progress, if the stage has a name and anyone listens. A task that was abandoned ends here."""
        if getattr(_pool, "abandoned", None) and _pool.abandoned.is_set():
            raise CancelledError
        if stage and self.progress:
            self.progress(stage, done, total)

    def each(
        self, task: Callable[[Item], Out], items: Sequence[Item], stage: str | None = None
    ) -> Generator[Out, None, None]:
        """Yield `task(item)` in order, working only a little ahead of the consumer."""
        self.tell(stage, 0, len(items))
        results = map(task, items) if min(self.threads, len(items)) <= 1 else self._pooled(task, items)
        try:
            for done, result in enumerate(results, 1):
                yield result
                self.tell(stage, done, len(items))
        finally:
            getattr(results, "close", lambda: None)()

    def map(self, task: Callable[[Item], Out], items: Sequence[Item], stage: str | None = None) -> list[Out]:
        """Return `task(item)` for all items, in order."""
        return list(self.each(task, items, stage))

    def _pooled(self, task: Callable[[Item], Out], items: Sequence[Item]) -> Iterator[Out]:
        pending: deque[Future[Out]] = deque()
        with pool_of(self.threads) as pool:
            for item in items:
                pending.append(pool.submit(task, item))
                if len(pending) > 3 * self.threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


@contextmanager
def pool_of(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Yield a pool that does not outlive the block. Tasks that are left end when they next tell of their progress."""
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(threads, "hdrcore", setattr, (_pool, "abandoned", abandoned))
    try:
        yield pool
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def blocks(count: int, size: int) -> list[range]:
    """Cut `range(count)` into runs of at most `size`."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]
