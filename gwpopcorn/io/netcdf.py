"""Spectra and results as netCDF4 files."""

import json
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn import schema
from gwpopcorn.errors import InputError
from gwpopcorn.io.files import PathLike, atomic_write, check_readable
from gwpopcorn.io.intervals import union

__all__ = ["is_gwpopcorn_file", "load", "load_spectra", "save"]


def save(dataset: xr.Dataset, path: PathLike) -> None:
    """Write spectra or a result to a netCDF4 file.

    Parameters
    ----------
    dataset
        From `compute_spectra`, `simulate` or `search`, or spectra built by hand.
    path
        The file to write. An earlier file is replaced only once the new one is complete.

    Raises
    ------
    InputError
        If `load` would refuse the Dataset, or the file cannot be written.
    """
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"save takes a Dataset and then a path, not a {type(dataset).__name__}")
    _validate(dataset)
    # Chunk sizes and types remembered from an earlier file need not suit this Dataset.
    stored = dataset.drop_encoding()
    # netCDF has no boolean attributes.
    stored.attrs = {
        name: int(value) if isinstance(value, bool | np.bool_) else value
        for name, value in dataset.attrs.items()
    }
    encoding = {name: {"_FillValue": None} for name in stored.variables}
    with atomic_write(path) as temporary:
        try:
            stored.to_netcdf(temporary, engine="netcdf4", auto_complex=True, encoding=encoding)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot write {path}: {error}") from error
        except RuntimeError as error:
            # The netCDF library hides the system's reason behind "HDF error".
            raise InputError(f"cannot write {path}: {error}. Is the disk full?") from error


def load(path: PathLike) -> xr.Dataset:
    """Read spectra or a result into memory.

    Parameters
    ----------
    path
        A file written by `save`.

    Raises
    ------
    InputError
        If the file is unreadable, from a newer release, or holds no valid spectra or result.
    """
    path = check_readable(path)
    try:
        dataset = xr.load_dataset(
            path, engine="netcdf4", auto_complex=True, decode_times=False, decode_timedelta=False
        )
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} is not a netCDF file, or is truncated or damaged ({reason})"
        ) from error
    dataset = dataset.drop_encoding()
    dataset.attrs = _plain(dataset.attrs)
    dataset.encoding["source"] = str(path)
    if "schema_version" not in dataset.attrs:
        raise InputError(
            f"{path} holds neither gwpopcorn spectra nor a result: it has no attribute "
            f"'schema_version'. Strain files are read with read_strain."
        )
    _validate(dataset)
    return dataset


def load_spectra(paths: Sequence[PathLike]) -> xr.Dataset:
    """Read spectra from one file, or from several with the same settings and different times."""
    parts = [schema.check_spectra(load(path)) for path in paths]
    if len(parts) == 1:
        return parts[0]
    first = parts[0]
    for path, part in zip(paths[1:], parts[1:], strict=True):
        differing = [
            name for name in schema.SPECTRA_ATTRIBUTES if part.attrs[name] != first.attrs[name]
        ]
        differing += [
            dim
            for dim in ("frequency", "detector", "baseline")
            if not np.array_equal(part[dim], first[dim])
        ]
        if differing:
            raise InputError(f"{path} and {paths[0]} differ in {', '.join(differing)}")
    if any("observing" in part for part in parts):
        for part in parts:
            if "observing" not in part:
                part["observing"] = xr.ones_like(
                    part["auto_power"].isel(frequency=0, drop=True), bool
                )
    shared = [name for name in first.data_vars if all(name in part for part in parts)]
    joined = xr.concat(
        [part[shared] for part in parts],
        "segment",
        "different",
        coords="minimal",
        compat="equals",
        combine_attrs="drop_conflicts",
    )
    times, counts = np.unique(joined["gps_start"], return_counts=True)
    if counts.max() > 1:
        time = times[counts.argmax()]
        holders = [
            str(path) for path, part in zip(paths, parts, strict=True) if time in part["gps_start"]
        ]
        raise InputError(f"{' and '.join(holders)} overlap, at GPS {time:.14g}")
    dropped: Counter[str] = Counter()
    for part in parts:
        dropped.update(json.loads(part.attrs.get("seconds_dropped", "{}")))
    joined.attrs |= {
        "seconds_used": len(times) * first.attrs["segment_duration"],
        "seconds_dropped": json.dumps(dropped),
    }
    for name in ("keep", "veto", "gates", "auto_gates"):
        if lists := [json.loads(part.attrs[name]) for part in parts if name in part.attrs]:
            merged = {
                detector: union([pair for own in lists for pair in own.get(detector, [])]).tolist()
                for detector in first["detector"].values.tolist()
            }
            joined.attrs[name] = json.dumps(merged)
    joined.encoding["source"] = ", ".join(map(str, paths))
    return joined


def is_gwpopcorn_file(path: PathLike) -> bool:
    """Tell a file of spectra or a result from anything else, such as strain in HDF5."""
    import h5py

    try:
        with h5py.File(check_readable(path), "r") as file:
            return "schema_version" in file.attrs
    except (OSError, InputError):
        return False


def _plain(attrs: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """Turn NumPy scalars back into the Python numbers that were saved."""
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in attrs.items()
    }


def _validate(dataset: xr.Dataset) -> None:
    # First, since a newer layout may lack variables that this one requires.
    schema.check_version(dataset)
    source = schema.source_of(dataset)
    if schema.is_result(dataset):
        schema.check_result(dataset)
        return
    schema.check_spectra(dataset)
    for name in schema.SPECTRA:
        # Lazy arrays are checked when a search reads them, so that saving computes them once.
        if name in dataset.variables and dataset[name].chunks is None:
            schema.check_values(name, dataset[name].values, source)
