"""A folder of finished tasks, and the processes that fill it."""

import multiprocessing
import os
import signal
import threading
import zipfile
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from zlib import crc32

import numpy as np
from threadpoolctl import threadpool_limits

from gwpopcorn import __version__
from gwpopcorn.io.files import atomic_write
from gwpopcorn.paper.measure import Record, measure
from gwpopcorn.paper.studies import Size, Task, tasks_of
from gwpopcorn.progress import steps

__all__ = ["Runs", "Store"]

Runs = list[tuple[Task, Record]]


def _start_worker() -> None:
    threadpool_limits(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    """End with the parent. A worker whose parent is killed would otherwise wait for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@dataclass(frozen=True)
class Store:
    """The tasks of one size and seed, each in a file of its own in `folder`."""

    folder: Path
    size: Size
    seed: int

    def _path(self, task: Task) -> Path:
        # Every setting is in the name, so a file is never taken for that of another task.
        digest = crc32(f"{__version__} {task!r}".encode())
        return self.folder / f"{task.study}-{task.realisation:03}-{digest:08x}.npz"

    def tasks(self, studies: Iterable[str]) -> list[Task]:
        """Return the tasks of `studies`."""
        return [task for study in studies for task in tasks_of(study, self.size, self.seed)]

    def missing(self, studies: Iterable[str]) -> list[Task]:
        """Return the tasks of `studies` that have no whole file yet."""
        return [task for task in self.tasks(studies) if not zipfile.is_zipfile(self._path(task))]

    def run(self, task: Task) -> None:
        """Run one task and write its file."""
        record = measure(task)
        with atomic_write(self._path(task)) as temporary:
            np.savez(temporary, allow_pickle=False, **record)

    def fill(self, tasks: Sequence[Task], workers: int, progress: bool) -> None:
        """Run `tasks` in up to `workers` processes."""
        description = "Simulating and searching"
        # Studies differ in cost; interleaving them keeps the estimate of the time left honest.
        tasks = sorted(tasks, key=lambda task: task.seed)
        if min(workers, len(tasks)) <= 1:
            with threadpool_limits(1):
                for task in steps(tasks, description, progress):
                    self.run(task)
            return
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(min(workers, len(tasks)), context, _start_worker)
        try:
            futures = [pool.submit(self.run, task) for task in tasks]
            for future in steps(futures, description, progress):
                future.result()
        finally:
            pool.shutdown(cancel_futures=True)

    def load(self, *studies: str) -> Runs:
        """Return each task of `studies` with its numbers."""
        runs = []
        for task in self.tasks(studies):
            with np.load(self._path(task)) as file:
                runs.append((task, dict(file)))
        return runs
