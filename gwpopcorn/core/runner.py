"""Running tasks: on the current Dask cluster, or else on the local cores.

`Runner.map` yields results in order, so nothing that is built from them depends on the workers.
`Runner.completed` is for long tasks that save their own work, and yields each as it ends.
"""

import logging
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.core.errors import InputError, WriteError
from gwpopcorn.core.progress import steps
from gwpopcorn.core.provenance import code_hash

__all__ = ["CHECKPOINT_SUFFIX", "Arrays", "Runner", "loaded_parts", "local_client"]

# Where tasks run: on the current `distributed.Client` if there is one, or else in this process.

_LARGEST_KEPT = 2**25  # bytes; the highest threshold for memory maps that glibc allows


@contextmanager
def local_client(workers: int) -> Iterator[Any]:
    """Run Dask work on this many one-thread processes, on loopback and with no dashboard."""
    import dask
    from distributed import Client, LocalCluster, Status

    settings = {
        # Dask's default hands freed memory back at once, and the kernels then fault it in again.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
        "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": _LARGEST_KEPT,
        # The scheduler shares the workers' cores, and Dask's usual monitoring takes a tenth of one.
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "5s",
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.scheduler.active-memory-manager.start": False,
        "distributed.worker.memory.monitor-interval": "1s",
        "distributed.worker.profile.enabled": False,
        "distributed.scheduler.http.routes": [],
    }
    with dask.config.set(settings), ExitStack() as stack:
        with _ignoring_interrupts():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        try:
            yield client
        except BaseException:
            # Otherwise a worker is given seconds to finish its task, and then complained of.
            with _ignoring_interrupts():
                logging.disable(logging.CRITICAL)
                try:
                    for nanny in cluster.workers.values():
                        nanny.status = Status.closing_gracefully  # so it starts no new worker
                        with suppress(ProcessLookupError, TypeError):
                            os.kill(nanny.pid, signal.SIGKILL)
                    stack.close()
                finally:
                    logging.disable(logging.NOTSET)
            raise


@contextmanager
def _ignoring_interrupts() -> Iterator[None]:
    """Processes that start meanwhile ignore Ctrl-C for good, so that only this one answers it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    interrupted = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, interrupted)


def current_client() -> Any:
    """Return the client that Dask would use, unless there is none or this is one of its tasks."""
    if "distributed" not in sys.modules:
        return None
    import dask.base
    from distributed import Client, get_worker

    # A task that waited for others could take the last thread. `dask.compute` gives its own up.
    with suppress(ValueError):
        get_worker()
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if isinstance(client, Client) else None


@cache
def keep_freed_memory() -> None:
    """Stop glibc from handing each block's arrays back to the system, and faulting them in again.

    That can take a third of the time. It keeps up to twice the largest piece that it has seen
    freed, so one is freed here, untouched.
    """
    np.empty(_LARGEST_KEPT - 2**16, np.uint8)


# Tasks and their checkpoints.

Arrays = Mapping[str, NDArray[Any]]

CHECKPOINT_SUFFIX = ".gwpopcorn.npz"


def read_checkpoint(file: Path) -> Arrays | None:
    """Return a task's result, if `file` holds it whole."""
    try:
        with np.load(file, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, ValueError, EOFError, BadZipFile):
        return None  # absent, or cut short when the run was killed: its checksums tell


def write_checkpoint(file: Path, arrays: Arrays) -> None:
    """Keep a task's result in `file`."""
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, allow_pickle=False, **arrays)
    except OSError as error:
        raise WriteError(f"cannot write a checkpoint in {file.parent}: {error.strerror}") from error


_Work = Callable[[Any], Arrays]

_QUEUED = 4  # tasks for each thread of a cluster, which keeps it busy while results are collected
_LOADED_BYTES = 2**26  # for each thread, unless one part is more
_MOST_DEATHS = 4  # times that Dask may give a task up, as its workers were lost
# Data in memory go within the tasks, not by scatter, so that any task can be run again.
_LARGE_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "2GB"}

_IN_THIS_THREAD = ContextVar("in_this_thread", default=False)


class _Job(NamedTuple):
    """A task's argument, the file that is to keep its result, and the result if it is there."""

    argument: Any
    file: Path | None = None
    kept: Arrays | None = None


def _local_cores() -> int:
    import dask
    import dask.system

    return dask.config.get("num_workers", None) or dask.system.CPU_COUNT


def _call(work: _Work, argument: Any, file: Path | None) -> Arrays:
    keep_freed_memory()
    arrays = work(argument)
    if file:
        write_checkpoint(file, arrays)
    return arrays


def _with_tasks(work: Any, jobs: Iterator[_Job], saving: bool) -> Iterator[tuple[Any, Any]]:
    """Yield each job's file, and its Dask task or else the result that was kept."""
    from gwpopcorn.core.graphs import fused, graph_of

    graphs = (
        (job, graph_of(_call, work, job.argument, job.file if saving else None)) for job in jobs
    )
    before: dict[Any, Any] = {}
    for (job, graph), (_, after) in pairwise(chain(graphs, [(_Job(None), {})])):
        yield job.file, job.kept or fused(graph, shared=before.keys() | after.keys())
        before = graph


def _locally(work: _Work, jobs: Iterator[_Job], per_thread: int) -> Iterator[Arrays]:
    """Run batches on Dask's own scheduler. At the end of each, threads wait for the slowest."""
    import dask
    from threadpoolctl import threadpool_limits

    tasks = (task for _, task in _with_tasks(work, jobs, saving=True))
    while batch := list(islice(tasks, per_thread * _local_cores())):
        # The tasks fill the cores, so threads inside a matrix product would only compete.
        with threadpool_limits(1):
            results = deque(dask.compute(*batch, traverse=False, optimize_graph=False))
        while results:
            yield results.popleft()


def _result(future: Any) -> Any:
    """Wait for a task on a cluster. Dask gives one up too soon where workers come and go."""
    from distributed import KilledWorker

    try:
        for _ in range(_MOST_DEATHS):
            with suppress(KilledWorker):
                return future.result()
            future.retry()
        return future.result()
    except KilledWorker as error:
        return InputError(f"workers keep dying, perhaps for lack of memory: {error}")
    finally:
        future.release()  # or Dask would do it again whenever its worker retires


def _on_cluster(
    client: Any, work: _Work, jobs: Iterator[_Job], per_thread: int
) -> Iterator[Arrays]:
    """Keep a few tasks ahead. Checkpoints are written here, so workers need not see the folder."""
    import dask
    from threadpoolctl import ThreadpoolController

    with dask.config.set(_LARGE_GRAPHS):
        sent_once = client.submit(lambda: work, pure=False)
    tasks = _with_tasks(sent_once, jobs, saving=False)
    queue: deque[tuple[Any, Any]] = deque()
    libraries = ThreadpoolController()
    try:
        while True:
            # Asked each time, since a batch system's workers come and go.
            size = per_thread * max(sum(client.nthreads().values()), 2)
            for file, task in islice(tasks, max(size - len(queue), 0)):
                with dask.config.set(_LARGE_GRAPHS):
                    queue.append((file, client.compute(task, traverse=False, optimize_graph=False)))
            if not queue:
                return
            file, result = queue.popleft()
            if not isinstance(result, dict):  # which it is if it was kept
                with libraries.limit(limits=1):  # for workers that are threads of this process
                    result = _result(result)
                if isinstance(result, InputError):
                    raise result
                if file:
                    write_checkpoint(file, result)
            yield result
    finally:
        queue.clear()  # which cancels the rest, even while a traceback holds this frame


def _alone(work: Callable[[Any], Any], item: Any) -> Any:
    """Do a task that has one core to itself, and so runs any tasks of its own there."""
    from threadpoolctl import threadpool_limits

    keep_freed_memory()
    token = _IN_THIS_THREAD.set(True)
    try:
        with threadpool_limits(1):
            return work(item)
    finally:
        _IN_THIS_THREAD.reset(token)


def _completed_on_threads(task: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    # An item begins only once another has been seen to end, so that a failure stops the rest.
    left = iter(items)
    with ThreadPoolExecutor(_local_cores()) as pool:
        running = {pool.submit(task, item): item for item in islice(left, _local_cores())}
        while running:
            future = next(as_completed(running))
            yield running.pop(future), future.result()
            running |= {pool.submit(task, item): item for item in islice(left, 1)}


def _completed_on_cluster(client: Any, task: Any, items: Sequence[Any]) -> Iterator[Any]:
    import dask
    import distributed

    with dask.config.set(_LARGE_GRAPHS):
        waiting = dict(zip(client.map(task, items, pure=False), items, strict=True))
    try:
        for future in distributed.as_completed(waiting):
            yield waiting.pop(future), _result(future)
    finally:
        for future in waiting:
            future.release()


@dataclass(frozen=True)
class Runner:
    """How to run tasks.

    Parameters
    ----------
    progress
        Whether to show a progress bar.
    checkpoint
        A folder that keeps each finished task, so that a run which is stopped can resume. A task's
        file is named by a hash of the code, its function and its data, so never serves other work.
    per_thread
        The most results that wait in memory, for each thread.
    """

    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    per_thread: int = 12

    def map(
        self,
        work: _Work,
        items: Sequence[Any],
        description: str,
        prepare: Callable[[Any], Any] = lambda item: item,
    ) -> Iterator[Arrays]:
        """Yield ``work(prepare(item))`` for each item.

        `prepare` runs here, and may return a lazy Dataset, which `work` then gets in memory.
        """
        import dask

        jobs, client = self._jobs(work, map(prepare, items)), current_client()
        # A lone task runs here, but not that of lazy data on a cluster. That would optimise its
        # graph, and give the cluster other tasks under keys that it is still releasing.
        is_lone = len(items) == 1 and not (client and dask.is_dask_collection(prepare(items[0])))
        results: Iterator[Arrays]
        if is_lone or _IN_THIS_THREAD.get():
            results = (job.kept or _call(work, job.argument, job.file) for job in jobs)
        elif client:
            results = _on_cluster(client, work, jobs, min(self.per_thread, _QUEUED))
        else:
            results = _locally(work, jobs, self.per_thread)
        for _ in steps(items, description, self.progress):
            yield next(results)

    def completed(self, work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Yield each item and ``work(item)`` as it ends. Each has a core to itself.

        An item that kills every worker that it is given to has an `InputError` for its result.
        """
        task, client = partial(_alone, work), current_client()
        if client:
            return _completed_on_cluster(client, task, items)
        if min(_local_cores(), len(items)) > 1:
            return _completed_on_threads(task, items)
        return ((item, task(item)) for item in items)

    def n_unfinished(self, work: _Work, items: Sequence[Any]) -> int:
        """Return how many of `items` have no checkpoint, so that `map` would run them."""
        return sum(job.kept is None for job in self._jobs(work, iter(items)))

    def _jobs(self, work: _Work, arguments: Iterator[Any]) -> Iterator[_Job]:
        if not self.checkpoint:
            yield from map(_Job, arguments)
            return
        from dask.tokenize import tokenize

        folder, token = Path(self.checkpoint).expanduser(), tokenize(code_hash(), work)
        for argument in arguments:
            file = folder / (tokenize(token, argument) + CHECKPOINT_SUFFIX)
            yield _Job(argument, file, read_checkpoint(file))


def _arrays_of(part: xr.Dataset) -> Arrays:
    return {str(name): variable.values for name, variable in part.compute().variables.items()}


def loaded_parts(lazy: xr.Dataset, slices: Sequence[slice]) -> Iterator[xr.Dataset]:
    """Yield ranges of the segments of `lazy`, which has no coordinates, in memory.

    Only the parts come back from the workers, not the chunks that they were cut from.
    """
    fraction = max(rows.stop - rows.start for rows in slices) / lazy.sizes["segment"]
    runner = Runner(per_thread=max(int(_LOADED_BYTES / max(fraction * lazy.nbytes, 2**22)), 1))
    for arrays in runner.map(_arrays_of, slices, "", lambda rows: lazy.isel(segment=rows)):
        variables = lazy.variables.items()
        yield xr.Dataset({name: (x.dims, arrays[str(name)], x.attrs) for name, x in variables})
