"""Spectra that are made a piece at a time, on demand."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

__all__ = ["lazy_dataset"]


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
