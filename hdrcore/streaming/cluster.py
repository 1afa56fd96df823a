"""Running tasks on a Dask cluster. Workers read and write shared storage themselves."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from hdrcore._version import __version__
from hdrcore.errors import ClusterError
from hdrcore.io.text import reason
from hdrcore.threads import Workers, available_threads

_WORKER_TIMEOUT = 600  # seconds to wait for the first worker, which a batch system may have queued
_LOCAL_TIMEOUT = 120  # seconds to wait for all workers of a cluster on this machine
_CONNECT_TIMEOUT = 15  # seconds to wait for the scheduler's answer


@dataclass(frozen=True)
class Cluster:
    """A Dask client, and the threads that each task may use. One thread of a worker runs one task at a time."""

    client: Any
    threads: int = 1

    def survey(self) -> tuple[int, int, int | None]:
        """Return how many tasks run at once, the most in one worker, and the least memory limit of a worker."""
        with self._watching():
            workers = self.client.run_on_scheduler(_workers)
            if not workers:
                # An adaptive cluster starts a worker only for a task, and that task keeps it for the moment.
                first = self.client.submit(_unpack, __version__, pickle.dumps(None), pure=False)
                try:
                    first.result(timeout=_WORKER_TIMEOUT)
                except TimeoutError:
                    raise ClusterError(f"no worker has joined the cluster in {_WORKER_TIMEOUT} s") from None
                workers = self.client.run_on_scheduler(_workers)
        threads = [count for count, _ in workers]
        limits = [limit for _, limit in workers if limit]
        return sum(threads) or 1, max(threads, default=1), min(limits, default=None)

    def map(
        self, task: Callable[..., Any], items: Sequence[Any], workers: Workers, stage: str | None, collect: bool = False
    ) -> list[Any]:
        """Run `task(item, workers)` for all items, and return the results if asked to `collect` them.

        Dask runs again what a lost worker had in hand. A finished task is let go of, or it would run that too.
        """
        from distributed import as_completed

        futures = []
        try:
            with self._watching():
                # As the result of a task, unlike scattered data, the shared part can be made again if it is lost.
                shared = self.client.submit(_unpack, __version__, pickle.dumps(task), pure=False)
                futures.append(shared)
                futures += self.client.map(partial(_run, threads=self.threads), items, task=shared, pure=False)
            results = dict.fromkeys(f.key for f in futures[1:])
            finished = as_completed(futures[1:], loop=self.client.loop)
            workers.tell(stage, 0, len(items))
            for done in range(1, len(items) + 1):
                with self._watching():
                    future = next(finished)
                    if collect or future.status != "finished":
                        results[future.key] = future.result()
                    future.release()
                workers.tell(stage, done, len(items))
            return list(results.values())
        finally:
            if self.client.status == "running":
                with suppress(ClusterError), self._watching():
                    self.client.cancel(futures)

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Turn what Dask raises into errors that say what to do."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker:
            raise ClusterError("a task killed several workers in a row; lower --memory to what a worker has") from None
        except FileNotFoundError as error:
            raise ClusterError(
                f"a worker cannot see {error.filename}; scan and output must be on shared storage"
            ) from None
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
                raise
            raise ClusterError(
                "the Dask scheduler was lost; the same command, with a new one, resumes the run"
            ) from None


def _workers(dask_scheduler: Any) -> list[tuple[int, int]]:
    return [(worker.nthreads, worker.memory_limit) for worker in dask_scheduler.workers.values()]


def _unpack(version: str, task: bytes) -> Any:
    if version != __version__:
        raise ClusterError(f"a worker has hdrcore {__version__}, but the run was started with {version}")
    return pickle.loads(task)


def _run(item: Any, task: Callable[..., Any], threads: int) -> Any:
    return task(item, Workers(min(threads, available_threads())))


@contextmanager
def connected(scheduler: str | None, client: Any, threads: int | None) -> Iterator[Cluster | None]:
    """Yield the cluster at an address, in a scheduler file, "local" on this machine, or of a client; or None."""
    if isinstance(client, Cluster):  # which serves several runs
        yield client
        return
    if scheduler is None:
        yield None if client is None else Cluster(client, threads or 1)
        return
    try:
        from distributed import Client  # noqa: F401
    except ImportError:
        raise ClusterError("--scheduler needs Dask; install hdrcore with its `cluster` extra") from None
    with ExitStack() as stack:
        try:
            cluster = _connect(scheduler, threads, stack)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ClusterError(f"{scheduler}: no Dask cluster answers there: {reason(error)}") from None
        yield cluster


def _connect(scheduler: str, threads: int | None, stack: ExitStack) -> Cluster:
    """Connect to a scheduler, which is first started if it is "local". The stack closes whatever is opened."""
    from distributed import Client

    open_client = partial(Client, set_as_default=False, timeout=_CONNECT_TIMEOUT)
    if scheduler == "local":
        count = threads or available_threads()
        address = stack.enter_context(_local_cluster(count))
        client = stack.enter_context(open_client(address=address))
        client.wait_for_workers(count, timeout=_LOCAL_TIMEOUT)
        return Cluster(client, 1)
    keyword = "scheduler_file" if os.path.isfile(scheduler) else "address"  # noqa: PTH113
    client = stack.enter_context(open_client(**{keyword: scheduler}))
    return Cluster(client, threads or 1)


@contextmanager
def _local_cluster(count: int) -> Iterator[str]:
    """Yield the address of a cluster on loopback.

    Its workers are programs of their own. Spawned as Dask does, each would run the user's script once more.
    """
    from distributed import LocalCluster

    here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=0, **here) as cluster:
        command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += f"--host 127.0.0.1 --nworkers {count} --nthreads 1 --memory-limit 0 --death-timeout 60".split()
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        settings = os.environ | {"MALLOC_ARENA_MAX": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
        # A task's errors come back with its result, so the workers' own chatter is of no use.
        with subprocess.Popen(command, env=settings, stderr=subprocess.DEVNULL) as process:
            try:
                yield cluster.scheduler_address
            finally:
                process.terminate()
