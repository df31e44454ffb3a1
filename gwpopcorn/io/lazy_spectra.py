"""Spectra that stay in their file, and are read a chunk at a time."""

import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import NetCDF4DataStore

# Private to xarray, but the only way to keep out its threads: tests/test_libraries.py guards it.
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from gwpopcorn.errors import InputError
from gwpopcorn.io.files import file_stamp

__all__ = ["NETCDF4_PYTHON_LOCK", "ONE_READER", "left_in_file"]

# The netCDF library can crash when a file with strings is open twice over. `save` writes none, but
# xarray does, and such a file is closed after each read.
ONE_READER = threading.RLock()

# Powers of two, so that the parts that a search reads do not straddle chunks.
_MOST_SEGMENTS = 2**14
_CHUNK_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class _InFile:
    """An array for Dask. `variable` opens the file again, in whichever process reads it."""

    variable: xr.Variable
    store_to_close: NetCDF4DataStore | None
    path: Path
    stamp: tuple[int, int]

    def __getattr__(self, name: str) -> Any:
        if name not in ("shape", "dtype", "ndim"):
            raise AttributeError(name)
        return getattr(self.variable, name)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        with ONE_READER:
            try:
                values = self.variable[key].values
                unchanged = file_stamp(self.path) == self.stamp
            except (OSError, RuntimeError, IndexError, KeyError) as error:
                reason = getattr(error, "strerror", None) or error
                raise InputError(f"cannot read {self.path} any more ({reason})") from error
            finally:
                if self.store_to_close is not None:
                    self.store_to_close.close()
        if not unchanged:
            raise InputError(f"{self.path} has changed since it was loaded: load it again")
        return values


def left_in_file(
    opened: xr.Dataset, store: NetCDF4DataStore, path: Path, chunks: int | None
) -> xr.Dataset:
    """Return `opened` with its variables along ``segment`` lazy, and the rest in memory."""
    import dask.array
    from dask.tokenize import tokenize

    if chunks is None:
        fitting = _CHUNK_BYTES * opened.sizes["segment"] // opened.nbytes
        chunks = min(_MOST_SEGMENTS, 2 ** max(fitting.bit_length() - 1, 0))
    fragile = any(each.dtype is str for each in store.ds.variables.values())
    path, stamp, arrays = path.resolve(), file_stamp(path), {}
    for name, array in opened.data_vars.items():
        if "segment" in array.dims:
            values = dask.array.from_array(
                _InFile(array.variable, store if fragile else None, path, stamp),
                [int(chunks) if dim == "segment" else -1 for dim in array.dims],
                f"{name}-{tokenize(str(path), stamp, int(chunks))}",
                meta=np.empty((0,) * array.ndim, array.dtype),
            )
            arrays[name] = xr.Variable(array.dims, values, array.attrs)
    return opened.drop_vars(arrays).compute().assign(arrays)
