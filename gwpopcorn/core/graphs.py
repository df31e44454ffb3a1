"""Lazy spectra as Dask graphs: making them, and cutting them into tasks."""

from collections.abc import Callable, Container, Hashable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.optimization import cull
from dask.task_spec import Alias, List, Task, TaskRef
from numpy.typing import NDArray

__all__ = ["fused", "graph_of", "lazy_dataset"]

# Spectra that are made a piece at a time, on demand.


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
        label = f"{key}-{token}"
        layer = {}
        for piece in pieces:
            index = (label, piece[1], *[0] * len(rest))
            layer[index] = Task(index, _variable_of, TaskRef(piece), key, dims)
        graph = HighLevelGraph({name: pieces, label: layer}, {name: set(), label: {name}})
        array = dask.array.Array(
            graph, label, (tuple(np.diff(edges).tolist()), *rest), variable.dtype
        )
        variables[key] = xr.Variable(
            dims, gps_start if key == "gps_start" else array, variable.attrs
        )
    coords = {key: variables.pop(key) for key in template.coords}
    return xr.Dataset(variables, coords, template.attrs)


# The Dask graph of each task of a run: cut from that of the whole run, and fused.

Graph = dict[Any, Any]
"""Dask's tasks by key. The last is the one whose result is wanted."""


def _joined(chunks: Any) -> NDArray[Any]:
    """Return nested lists of chunks as one array, which is no copy if there is one chunk."""
    only = chunks
    while isinstance(only, list) and len(only) == 1:
        [only] = only
    return np.block(chunks) if isinstance(only, list) else only


def _assemble(eager: xr.Dataset, dims: Mapping[Hashable, Any], chunks: list[Any]) -> xr.Dataset:
    arrays = zip(dims, map(_joined, chunks), strict=True)
    return eager.assign({name: (dims[name], array) for name, array in arrays})


def _references(keys: Any) -> Any:
    return List(*map(_references, keys)) if isinstance(keys, list) else TaskRef(keys)


def graph_of(function: Callable[..., Any], first: Any, argument: Any, last: Any) -> Graph:
    """Return the graph of ``function(first, argument, last)``, with a lazy `argument` in memory."""
    graph: Graph = {}
    if dask.is_dask_collection(argument):
        # Dask would go through the graph of the whole run for each part; this follows its keys.
        lazy = {name: each for name, each in argument.variables.items() if each.chunks is not None}
        keys = [each.data.__dask_keys__() for each in lazy.values()]
        graph, _ = cull(argument.__dask_graph__(), keys)
        dims = {key: each.dims for key, each in lazy.items()}
        argument = Task(None, partial(_assemble, argument.drop_vars(lazy), dims), _references(keys))
    name = f"part-{uuid4().hex}"
    return {**graph, name: Task(name, function, first, argument, last)}


def fused(graph: Graph, shared: Container[Any]) -> Delayed:
    """Return `graph` with as much as possible in one task.

    That spares the scheduler, and keeps the data on the worker that reads them. The keys that are
    `shared` with its neighbours, such as a chunk that is larger than a part, are done once.
    """
    # Anything but a plain task may be a cluster's future, or hide one.
    apart = [key for key, x in graph.items() if key in shared or not isinstance(x, Task | Alias)]
    outside, _ = cull(graph, apart)
    name = next(reversed(graph))
    inside = [task for key, task in graph.items() if key not in outside]
    return Delayed(name, {**outside, name: Task.fuse(*inside, key=name)})
