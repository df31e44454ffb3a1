"""Long work as independent tasks: on Dask, in order, with progress and with checkpoints.

Tasks run on the current `distributed.Client` if there is one, and otherwise on the local cores.
Their results come back in order, so nothing that is built from them depends on the workers.
"""

import logging
import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any
from uuid import uuid4
from zipfile import BadZipFile

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn import __version__
from gwpopcorn.errors import InputError
from gwpopcorn.progress import steps

__all__ = ["CHECKPOINT_SUFFIX", "Arrays", "Runner", "lazy_dataset", "local_client"]

Arrays = Mapping[str, NDArray[Any]]

CHECKPOINT_SUFFIX = ".gwpopcorn.npz"
_TASKS_PER_THREAD = 12  # in each batch, at whose end the threads wait for the slowest


@contextmanager
def local_client(workers: int) -> Iterator[Any]:
    """Run Dask work on this many one-thread processes, on loopback and with no dashboard."""
    import dask
    from distributed import Client, LocalCluster

    settings = {
        # Dask's default hands freed memory back at once, and the kernels then fault it in again.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
        "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
        "distributed.admin.large-graph-warning-threshold": "2GB",
        "distributed.worker.profile.enabled": False,
        "distributed.scheduler.http.routes": [],
    }
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def _n_threads() -> int:
    import dask.base
    import dask.system

    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if hasattr(client, "nthreads"):
        return max(sum(client.nthreads().values()), 2)  # type: ignore[union-attr]
    return dask.system.CPU_COUNT


def _call(work: Callable[[Any], Arrays], argument: Any) -> Arrays:
    return work(argument)


@dataclass(frozen=True)
class _Opaque:
    """Hides a function's insides from Dask, which would search them for its own objects."""

    work: Callable[[Any], Arrays]

    def __call__(self, argument: Any) -> Arrays:
        return self.work(argument)


@dataclass(frozen=True)
class Runner:
    """How to run tasks.

    Parameters
    ----------
    progress
        Whether to show a progress bar.
    checkpoint
        A folder that keeps each finished task, so that a run which is stopped can resume. A task's
        file is named by a hash of its function and its data, so is never used for other work.
    """

    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None

    def map(
        self,
        work: Callable[[Any], Arrays],
        items: Sequence[Any],
        description: str,
        prepare: Callable[[Any], Any] = lambda item: item,
    ) -> Iterator[Arrays]:
        """Yield ``work(prepare(item))`` for each item.

        `prepare` runs here, and may return a lazy Dataset, which `work` then gets in memory.
        """
        results = self._results(work, items, prepare)
        for _ in steps(items, description, self.progress):
            yield next(results)

    def _results(
        self, work: Callable[[Any], Arrays], items: Sequence[Any], prepare: Callable[[Any], Any]
    ) -> Iterator[Arrays]:
        if len(items) == 1:
            yield work(prepare(items[0]))
            return
        import dask
        from dask.tokenize import tokenize
        from threadpoolctl import threadpool_limits

        shared = dask.delayed(_Opaque(work), traverse=False)
        token = self.checkpoint and tokenize(__version__, work)
        size = _TASKS_PER_THREAD * _n_threads()
        for start in range(0, len(items), size):
            arguments = [prepare(item) for item in items[start : start + size]]
            files = [
                Path(self.checkpoint).expanduser() / (tokenize(token, argument) + CHECKPOINT_SUFFIX)
                for argument in arguments
                if self.checkpoint
            ]
            done = {i: arrays for i, file in enumerate(files) if (arrays := _read(file))}
            wanted = [i for i in range(len(arguments)) if i not in done]
            tasks = [dask.delayed(_call)(shared, _delayed(arguments[i])) for i in wanted]
            # The tasks fill the cores, so threads inside a matrix product would only compete.
            with threadpool_limits(1):
                results = dask.compute(*tasks)
            for i, arrays in zip(wanted, results, strict=True):
                done[i] = arrays
                if files:
                    _write(files[i], arrays)
            yield from (done.pop(i) for i in range(len(arguments)))


def _joined(chunks: Any) -> NDArray[Any]:
    only = chunks
    while isinstance(only, list) and len(only) == 1:
        [only] = only
    return np.block(chunks) if isinstance(only, list) else only


def _assemble(eager: xr.Dataset, dims: Mapping[Hashable, Any], chunks: list[Any]) -> xr.Dataset:
    arrays = map(_joined, chunks)
    return eager.assign(
        {name: (dims[name], array) for name, array in zip(dims, arrays, strict=True)}
    )


def _delayed(argument: Any) -> Any:
    import dask
    from dask.delayed import Delayed
    from dask.optimization import cull

    if not (isinstance(argument, xr.Dataset) and dask.is_dask_collection(argument)):
        return dask.delayed(argument, traverse=False)
    # Dask would go through the graph of the whole run for each part. This follows only its keys.
    lazy = {name: each for name, each in argument.variables.items() if each.chunks is not None}
    keys = [each.data.__dask_keys__() for each in lazy.values()]
    graph, _ = cull(argument.__dask_graph__(), keys)
    name = f"part-{uuid4().hex}"
    dims = {key: each.dims for key, each in lazy.items()}
    return Delayed(
        name, {**graph, name: (partial(_assemble, argument.drop_vars(lazy), dims), keys)}
    )


def _read(file: Path) -> Arrays | None:
    try:
        with np.load(file, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, ValueError, EOFError, BadZipFile):
        return None  # absent, or cut short when the run was killed: its checksums tell


def _write(file: Path, arrays: Arrays) -> None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, allow_pickle=False, **arrays)
    except OSError as error:
        raise InputError(f"cannot write a checkpoint in {file.parent}: {error.strerror}") from error


def _variable_of(piece: xr.Dataset, name: str, dims: tuple[str, ...]) -> NDArray[Any]:
    return piece.variables[name].transpose(*dims).values


def lazy_dataset(
    make: Callable[[int, int], xr.Dataset],
    edges: Sequence[int],
    gps_start: NDArray[Any],
    token: str,
) -> xr.Dataset:
    """Return spectra whose segments between each two `edges` are ``make(start, stop)``, on demand.

    `token` must differ between any two Datasets whose values do.
    """
    import dask.array
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Task, TaskRef

    template = make(edges[0], edges[0] + 1)
    name = f"segments-{token}"
    pieces = {
        (name, i): Task((name, i), make, int(start), int(stop))
        for i, (start, stop) in enumerate(pairwise(edges))
    }
    variables = dict(template.variables)
    for key, variable in template.variables.items():
        if "segment" not in variable.dims:
            continue
        dims = variable.transpose("segment", ...).dims
        rest = [(variable.sizes[dim],) for dim in dims[1:]]
        own = f"{key}-{token}"
        layer = {}
        for piece in pieces:
            index = (own, piece[1], *[0] * len(rest))
            layer[index] = Task(index, _variable_of, TaskRef(piece), key, dims)
        graph = HighLevelGraph({name: pieces, own: layer}, {name: set(), own: {name}})
        array = dask.array.Array(
            graph, own, (tuple(np.diff(edges).tolist()), *rest), variable.dtype
        )
        variables[key] = xr.Variable(
            dims, gps_start if key == "gps_start" else array, variable.attrs
        )
    coords = {key: variables.pop(key) for key in template.coords}
    return xr.Dataset(variables, coords, template.attrs)
