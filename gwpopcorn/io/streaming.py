"""Writing spectra that do not fit in memory, a range of segments at a time."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr

from gwpopcorn import schema

__all__ = ["append_segments", "computed_pieces", "streamed_names"]

_BATCH_BYTES = 2**27  # computed at once, unless two chunks are more


def streamed_names(dataset: xr.Dataset) -> list[str]:
    """Return the lazy numerical variables that run along ``segment``."""
    return [
        str(name)
        for name, array in dataset.data_vars.items()
        if array.chunks is not None and "segment" in array.dims and array.dtype.kind in "biufc"
    ]


def computed_pieces(lazy: xr.Dataset) -> Iterator[xr.Dataset]:
    """Yield the chunks of `lazy` in order, each computed once with all its variables together."""
    import dask
    from threadpoolctl import threadpool_limits

    sizes = max(lazy.data_vars.values(), key=lambda array: array.nbytes).chunksizes["segment"]
    slices = [slice(*pair) for pair in pairwise([0, *np.cumsum(sizes).tolist()])]
    count = max(2, int(_BATCH_BYTES * sum(sizes) / max(lazy.nbytes * max(sizes), 1)))
    for first in range(0, len(slices), count):
        # The tasks fill the cores, so threads inside a matrix product would only compete.
        with threadpool_limits(1):
            batch = dask.compute(*(lazy.isel(segment=rows) for rows in slices[first:][:count]))
        yield from batch
        del batch


def append_segments(path: Path, pieces: Iterable[xr.Dataset], source: str) -> None:
    """Check the variables of `pieces`, and add them to a file that holds the coordinates.

    Only this process writes, so workers need neither the file nor a lock on it.
    """
    import netCDF4

    with netCDF4.Dataset(path, "a", auto_complex=True) as file:
        file.set_fill_off()
        start = 0
        for piece in (piece for piece in pieces if piece.sizes["segment"]):
            rows = slice(start, start := start + piece.sizes["segment"])
            for key, array in piece.data_vars.items():
                name, values, dims = str(key), array.values, tuple(map(str, array.dims))
                if name in schema.SPECTRA:
                    schema.check_values(name, values, source)
                attrs = {"coordinates": "gps_start", **array.attrs}
                if values.dtype == bool:
                    # netCDF has no booleans, and this is how xarray marks them.
                    values, attrs = values.view(np.int8), attrs | {"dtype": "bool"}
                if name not in file.variables:
                    for dim in set(dims) - set(file.dimensions):
                        file.createDimension(dim, array.sizes[dim])
                    file.createVariable(name, values.dtype, dims).setncatts(attrs)
                index = tuple(rows if dim == "segment" else slice(None) for dim in dims)
                file[name][index] = values
