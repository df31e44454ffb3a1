"""The Dask graph of each task of a run: cut from that of the whole run, and fused."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, pairwise
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.optimization import cull
from dask.task_spec import Alias, List, Task, TaskRef
from numpy.typing import NDArray

__all__ = ["Graph", "fused", "graph_of"]

Graph = dict[Any, Any]
"""Dask's tasks by key. The last is the one whose result is wanted."""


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


def _references(keys: Any) -> Any:
    return List(*map(_references, keys)) if isinstance(keys, list) else TaskRef(keys)


def graph_of(function: Callable[[Any, Any], Any], first: Any, argument: Any) -> Graph:
    """Return the graph of ``function(first, argument)``, which gets a lazy Dataset in memory."""
    graph: Graph = {}
    if isinstance(argument, xr.Dataset) and dask.is_dask_collection(argument):
        # Dask would go through the graph of the whole run for each part; this follows its keys.
        lazy = {name: each for name, each in argument.variables.items() if each.chunks is not None}
        keys = [each.data.__dask_keys__() for each in lazy.values()]
        graph, _ = cull(argument.__dask_graph__(), keys)
        dims = {key: each.dims for key, each in lazy.items()}
        argument = Task(None, partial(_assemble, argument.drop_vars(lazy), dims), _references(keys))
    name = f"part-{uuid4().hex}"
    return {**graph, name: Task(name, function, first, argument)}


def fused(graphs: Iterable[Graph]) -> Iterator[Delayed | None]:
    """Yield each graph with as much as possible in one task, or None for an empty one.

    That spares the scheduler, and keeps the data on the worker that reads them. What a graph
    shares with its neighbours, such as a chunk that is larger than a part, is left to be done once.
    """
    before: Graph = {}
    for graph, after in pairwise(chain(graphs, [{}])):
        yield _fuse(graph, before.keys() | after.keys()) if graph else None
        before = graph


def _fuse(graph: Graph, shared: set[Any]) -> Delayed:
    # Anything but a plain task may be a cluster's future, or hide one.
    apart = [key for key, x in graph.items() if key in shared or not isinstance(x, Task | Alias)]
    outside, _ = cull(graph, apart)
    name = next(reversed(graph))
    own = [task for key, task in graph.items() if key not in outside]
    return Delayed(name, {**outside, name: Task.fuse(*own, key=name)})
