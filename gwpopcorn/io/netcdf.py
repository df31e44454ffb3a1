"""Spectra and results as netCDF4 files."""

import math
import os
import threading
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import NetCDF4DataStore

# Private to xarray, but the only way to keep out its threads: tests/test_libraries.py guards it.
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from gwpopcorn.core import schema
from gwpopcorn.core.errors import Finding, InputError, WriteError, check_number, warn
from gwpopcorn.core.runner import loaded_parts
from gwpopcorn.core.validation import (
    as_loaded,
    check_result,
    check_spectra,
    check_values,
    check_version,
)
from gwpopcorn.io.box import with_marks
from gwpopcorn.io.files import (
    HDF5_ERRORS,
    LARGEST_IN_MEMORY,
    TEMPORARY,
    PathLike,
    atomic_write,
    check_inflation,
    check_name,
    check_readable,
    file_stamp,
    format_of,
    open_hdf5,
    unread_format,
)
from gwpopcorn.io.joining import LABELS, join_attributes, reconciled
from gwpopcorn.io.migrate import RETIRED, migrate
from gwpopcorn.io.outputs import check_not_source

__all__ = [
    "NETCDF4_PYTHON_LOCK",
    "ONE_READER",
    "check_not_page",
    "is_gwpopcorn_file",
    "join_spectra",
    "load",
    "load_epoch",
    "load_lazily",
    "load_spectra",
    "save",
    "save_pieces",
]

# Spectra that stay in their file, and are read a chunk at a time.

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


# Writing spectra that do not fit in memory, a range of segments at a time.


_DEFLATED = {"zlib": True, "complevel": 1, "shuffle": False}


def _is_sparse(name: Hashable) -> bool:
    """Tell the large variables that are nearly all zeros."""
    return str(name).startswith(
        ("slide_bank_", "census_peaks", "census_squares", "kept_class", "evidence_")
    )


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
                    check_values(str(name), array.values, source)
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
        packing = _DEFLATED if _is_sparse(name) else {}
        file.createVariable(name, values.dtype, dims, **packing).setncatts(attrs)
    file[name][tuple(rows if dim == "segment" else slice(None) for dim in dims)] = values


# Saving, loading and joining.


def save(dataset: xr.Dataset, path: PathLike) -> None:
    """Write spectra or a result to a netCDF4 file.

    Parameters
    ----------
    dataset
        From `compute_spectra`, `simulate` or `search`, or spectra built by hand. Lazy spectra
        are computed and written a few chunks at a time.
    path
        The file to write. An earlier file is replaced only once the new one is complete, and never
        if it is the strain or the spectra that `dataset` was made from.

    Raises
    ------
    InputError
        If `load` would refuse the Dataset, or the file cannot be written.
    """
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"save takes a Dataset and then a path, not a {type(dataset).__name__}")
    check_not_page(path)
    _validate(dataset := as_loaded(dataset))
    check_not_source(path, dataset)
    dataset = with_marks(dataset)
    names = [] if schema.is_result(dataset) else streamed_names(dataset)
    rest = dataset.drop_vars(names).compute()
    lazy = xr.Dataset({name: dataset.variables[name] for name in names})
    if dataset.__dask_graph__() and not schema.is_result(dataset):
        _check_values(rest, schema.source_of(dataset))
    save_pieces(rest, computed_pieces(lazy) if names else None, path, schema.source_of(dataset))


def check_not_page(path: PathLike) -> None:
    """Raise `InputError` if `path` is named as a web page or a picture."""
    if (suffix := Path(path).suffix.lower()) in (".html", ".htm", ".png", ".pdf", ".svg"):
        raise InputError(
            f"cannot write {path}: this is a netCDF file, so end its name in .nc and not {suffix}. "
            "The report command, or write_report, makes a web page of a result"
        )


def _labels(dataset: xr.Dataset) -> list[Hashable]:
    """Return the names of the variables that hold text."""
    return [
        name
        for name, each in dataset.variables.items()
        if each.dtype.kind == "U"
        or (each.dtype.kind in "OT" and all(isinstance(x, str) for x in each.values.flat))
    ]


def save_pieces(
    dataset: xr.Dataset, pieces: Iterable[xr.Dataset] | None, path: PathLike, source: str
) -> None:
    """Write `dataset`, and further variables that come in successive `pieces` along ``segment``."""
    # Chunk sizes and types remembered from an earlier file need not suit this Dataset.
    stored = dataset.drop_encoding()
    # netCDF has no boolean attributes.
    stored.attrs = {
        name: int(value) if isinstance(value, bool | np.bool_) else value
        for name, value in dataset.attrs.items()
    }
    encoding: dict[Hashable, Any] = {name: {"_FillValue": None} for name in stored.variables}
    # As characters: the netCDF library crashes when a file with strings is open twice over.
    for name in _labels(stored):
        encoding[name]["dtype"] = "S1"
    for name in filter(_is_sparse, stored.variables):
        encoding[name] |= _DEFLATED
    check_name(path)
    with atomic_write(path) as temporary:
        try:
            stored.to_netcdf(temporary, engine="netcdf4", auto_complex=True, encoding=encoding)
            if pieces is not None:
                append_segments(temporary, pieces, source)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot write {path}: {error}") from error
        except RuntimeError as error:
            # The netCDF library hides the system's reason behind "HDF error".
            raise WriteError(f"cannot write {path}: {error}. Is the disk full?") from error


def load(path: PathLike | Sequence[PathLike], chunks: int | None = None) -> xr.Dataset:
    """Read spectra or a result.

    Parameters
    ----------
    path
        A file written by `save`, or a list of files of spectra, which are joined.
    chunks
        Leave spectra in the file, as a lazy Dataset with this many segments in a chunk. By default
        that is done only for a file over 1 GiB. Lazy values are checked as a search reads them.

    Raises
    ------
    InputError
        If the file is unreadable, from a newer release, or holds no valid spectra or result.
    """
    if chunks is not None:
        check_number("chunks", chunks, 1, whole=True)
    if not isinstance(path, str | os.PathLike):
        if len(paths := list(path)) != 1:
            return load_spectra(paths, chunks)
        [path] = paths
    path = check_readable(path)
    return _load(path, chunks is not None or path.stat().st_size > LARGEST_IN_MEMORY, chunks)


def load_lazily(path: PathLike) -> xr.Dataset:
    """Open spectra as a lazy Dataset, whatever their size."""
    return _load(check_readable(path), lazy=True)


def load_epoch(path: Path) -> xr.Dataset:
    """Read an epoch's result for its run, which alone may see one that opens the box."""
    return _load(check_readable(path), lazy=False, opens_box=True)


def _load(path: Path, lazy: bool, chunks: int | None = None, opens_box: bool = False) -> xr.Dataset:
    import netCDF4

    check_name(path)
    if (kind := format_of(path)) not in ("HDF5", "classic netCDF", "text"):
        raise unread_format(path, kind, "a netCDF file of spectra or a result")
    try:
        # Not through xarray, which reads the coordinates as it opens a file.
        with ONE_READER, NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as file:
            check_inflation(path, 8 * sum(math.prod(x.shape) for x in file.variables.values()))
        with ONE_READER, NetCDF4DataStore.open(path.resolve(), auto_complex=True) as store:
            opened = xr.open_dataset(store, decode_times=False, decode_timedelta=False, cache=False)
            lazy = lazy and bool(opened.sizes.get("segment")) and not schema.is_result(opened)
            dataset = left_in_file(opened, store, path, chunks) if lazy else opened.load()
            # Every search reads all of the labels first, and they are small.
            dataset = dataset.assign(
                {n: opened.variables[n].compute() for n in LABELS if n in opened}
            )
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} is not a netCDF file, or is truncated or damaged ({reason})"
        ) from error
    dataset = dataset.drop_encoding()
    dataset = dataset.assign(
        {name: dataset.variables[name].astype(str) for name in _labels(dataset)}
    )
    dataset.attrs = _plain(dataset.attrs)
    dataset.encoding["source"] = str(path)
    if "schema_version" not in dataset.attrs:
        raise InputError(
            f"{path} holds neither gwpopcorn spectra nor a result: it has no attribute "
            f"'schema_version'. Strain files are read with read_strain."
        )
    # A run that is killed as it opens the box leaves its true results there.
    if schema.is_result(dataset) and path.resolve().parent.name.startswith(TEMPORARY):
        raise InputError(f"{path} was left by a command that did not finish: give that again")
    if opens_box:
        dataset.attrs.pop("closed", None)
    _validate(dataset)
    return with_marks(migrate(dataset))


def load_spectra(paths: Sequence[PathLike], chunks: int | None = None) -> xr.Dataset:
    """Read spectra from one file, or from several with the same settings and different times.

    They are lazy if the files together pass 1 GiB. Attributes are joined by their declared rules.
    """
    files, names = [check_readable(path) for path in paths], [str(path) for path in paths]
    if not files:
        raise InputError("no files of spectra were given")
    lazy = chunks is not None or sum(file.stat().st_size for file in files) > LARGEST_IN_MEMORY
    parts = [_load(file, lazy, chunks) for file in files]
    if len(parts) > 1 and all(map(schema.is_result, parts)):
        raise InputError(f"{names[0]} holds the result of a search, not spectra: use combine")
    return join_spectra(parts, names)


def join_spectra(spectra: Sequence[xr.Dataset], names: Sequence[str]) -> xr.Dataset:
    """Join spectra of different times, which are all lazy or all in memory."""
    parts = list(map(reconciled, spectra))
    if len(parts) == 1:
        return parts[0]
    first, sizes = parts[0], [part.sizes["segment"] for part in parts]
    attrs, findings = join_attributes([part.attrs for part in parts], names, sizes)
    for name, part in zip(names[1:], parts[1:], strict=True):
        _check_alike(first, part, f"{names[0]} and {name}")
    # Where these are absent, every detector observed, and nothing is known of glitches.
    for name, usual, like in (
        ("observing", np.True_, "auto_power"),
        ("bank_glitch_snr", np.float32(0), "auto_power"),
        ("bank_detector_snr", np.float32(0), "auto_power"),
        ("bank_faint_excess", np.float32(0), "bank_single_snr"),
    ):
        if any(name in part for part in parts):
            for part in (part for part in parts if name not in part and like in part):
                shape = part[like].isel(frequency=0, drop=True, missing_dims="ignore")
                part[name] = xr.full_like(shape, usual, usual.dtype)
    if any("closed" in part.coords for part in parts):
        for part in (part for part in parts if "closed" not in part.coords):
            part.coords["closed"] = "segment", np.zeros(part.sizes["segment"], bool)
    present = dict.fromkeys(name for part in parts for name in part.data_vars)
    shared = [name for name in present if all(name in part for part in parts)]
    if partial := [str(name) for name in present if name not in (*shared, *LABELS, *RETIRED)]:
        message = f"only some of the files have {', '.join(partial)}, so the whole has none"
        findings.append(Finding(message))
    if first["auto_power"].chunks:
        _repeat_lazily(parts, shared)
    joined = xr.concat(
        [part[shared] for part in parts],
        "segment",
        "different",
        coords="minimal",
        compat="equals",
        join="exact",
    )
    times, counts = np.unique(joined["gps_start"], return_counts=True)
    if counts.max() > 1:
        time = times[counts.argmax()]
        holders = [
            name for name, part in zip(names, parts, strict=True) if time in part["gps_start"]
        ]
        raise InputError(f"{' and '.join(holders)} overlap, at GPS {time:.14g}")
    for finding in findings:
        warn(finding)
    joined.attrs = attrs
    joined.encoding["source"] = ", ".join(names)
    return joined


def _check_alike(first: xr.Dataset, other: xr.Dataset, both: str) -> None:
    """Raise `InputError` unless two spectra have the same matched filters and coordinates."""
    for name in schema.FILTERED:
        if (name in first) != (name in other):
            raise InputError(f"{both} differ in their templates: only one has {name!r}")
    for dim in (dim for dim in first.indexes if dim in other.indexes and dim != "segment"):
        ours, theirs = first[dim].values, other[dim].values
        if np.array_equal(ours, theirs):
            continue
        if ours.dtype.kind not in "fiu":
            found = f"{', '.join(ours)} against {', '.join(theirs)}"
        elif len(ours) == len(theirs):
            index = np.argmax(ours != theirs)
            found = f"{ours[index]:.10g} against {theirs[index]:.10g}"
        else:
            found = " against ".join(
                f"{len(x)} values from {x.min():g} to {x.max():g}" for x in (ours, theirs)
            )
        raise InputError(f"{both} differ in {dim}: {found}")


def _repeat_lazily(parts: Sequence[xr.Dataset], names: Iterable[Hashable]) -> None:
    """Give ``segment`` to the variables that differ between parts, as concat would in memory."""
    import dask.array

    for name in names:
        own = [part.variables[name] for part in parts]
        if all("segment" not in each.dims and each.equals(own[0]) for each in own):
            continue
        for part, each in zip(parts, own, strict=True):
            if "segment" not in each.dims:
                shape = (part.sizes["segment"], *each.shape)
                chunks = (part["auto_power"].chunksizes["segment"], *each.shape)
                values = dask.array.broadcast_to(each.values, shape, chunks)
                part[name] = (("segment", *each.dims), values, each.attrs)


def is_gwpopcorn_file(path: PathLike, holding: str | None = None) -> bool:
    """Tell a file of spectra or a result from anything else, such as strain in HDF5.

    With `holding`, it must also have the variable of that name.
    """
    try:
        with open_hdf5(check_readable(path)) as file:
            return "schema_version" in file.attrs and (holding is None or holding in file)
    except (*HDF5_ERRORS, InputError):
        return False


def _plain(attrs: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """Turn NumPy scalars back into the Python numbers that were saved."""
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in attrs.items()
    }


def _validate(dataset: xr.Dataset) -> None:
    # First, since a newer layout may lack variables that this one requires.
    check_version(dataset)
    source = schema.source_of(dataset)
    if schema.is_result(dataset):
        check_result(dataset)
        return
    check_spectra(dataset)
    _check_values(dataset, source)


def _check_values(dataset: xr.Dataset, source: str) -> None:
    for name in schema.SPECTRA:
        # Lazy arrays are checked as they are searched or written, so that they are computed once.
        if name in dataset.variables and dataset[name].chunks is None:
            check_values(name, dataset[name].values, source)
