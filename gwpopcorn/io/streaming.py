"""Writing spectra that do not fit in memory, a range of segments at a time."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn import schema
from gwpopcorn.io.lazy_spectra import NETCDF4_PYTHON_LOCK
from gwpopcorn.parallel.runner import loaded_parts

__all__ = ["append_segments", "computed_pieces", "streamed_names"]


def streamed_names(dataset: xr.Dataset) -> list[str]:
    """Return the lazy numerical variables that run along ``segment``."""
    return [
        str(name)
        for name, array in dataset.data_vars.items()
        if array.chunks is not None and "segment" in array.dims and array.dtype.kind in "biufc"
    ]


def computed_pieces(lazy: xr.Dataset) -> Iterator[xr.Dataset]:
    """Yield the chunks of `lazy` in order, each computed once with all its variables together."""
    sizes = max(lazy.data_vars.values(), key=lambda array: array.nbytes).chunksizes["segment"]
    return loaded_parts(lazy, [slice(*pair) for pair in pairwise([0, *np.cumsum(sizes).tolist()])])


def append_segments(path: Path, pieces: Iterable[xr.Dataset], source: str) -> None:
    """Check the variables of `pieces`, and add them to a file that holds the coordinates.

    Only this process writes, so workers need neither the file nor a lock on it.
    """
    import netCDF4

    # Workers that are threads of this process may be reading another file meanwhile.
    with NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(path, "a", auto_complex=True)
        file.set_fill_off()
    try:
        start = 0
        for piece in (piece for piece in pieces if piece.sizes["segment"]):
            rows = slice(start, start := start + piece.sizes["segment"])
            for name, array in piece.data_vars.items():
                if name in schema.SPECTRA:
                    schema.check_values(str(name), array.values, source)
                with NETCDF4_PYTHON_LOCK:
                    _write_rows(file, array, rows)
    finally:
        with NETCDF4_PYTHON_LOCK:
            file.close()


def _write_rows(file: Any, array: xr.DataArray, rows: slice) -> None:
    name, values, dims = str(array.name), array.values, tuple(map(str, array.dims))
    attrs = {"coordinates": "gps_start", **array.attrs}
    if values.dtype == bool:
        # netCDF has no booleans, and this is how xarray marks them.
        values, attrs = values.view(np.int8), attrs | {"dtype": "bool"}
    if name not in file.variables:
        for dim in set(dims) - set(file.dimensions):
            file.createDimension(dim, array.sizes[dim])
        file.createVariable(name, values.dtype, dims).setncatts(attrs)
    file[name][tuple(rows if dim == "segment" else slice(None) for dim in dims)] = values
