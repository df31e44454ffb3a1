"""What a command may write over: an earlier output of the same kind, and nothing else."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from pathlib import Path
from typing import Any

import xarray as xr

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError
from gwpopcorn.io.files import HDF5_ERRORS, PathLike, check_writable, expanded, open_hdf5

__all__ = [
    "RESULTS",
    "TABLES",
    "Output",
    "beside",
    "check_export",
    "check_not_source",
    "check_outputs",
    "check_replaceable",
    "files_named_in",
    "is_run_folder",
    "sealed",
]

_LARGEST_MARKED = 2**28  # bytes; no report, list or plot of ours comes near this


class Output(Enum):
    """A kind of file that gwpopcorn writes."""

    SPECTRA = "a file of spectra"
    RESULT = "a result"
    REPORT = "a report"
    PLOT = "a plot"
    NOTCHES = "a notch list"
    CROSS_CORRELATION = "a cross-correlation spectrum"


RESULTS = dict.fromkeys(["ssc.nc", "ssi.nc", "dsi.nc", "evidence.nc"], Output.RESULT)
RESULTS["report.html"] = Output.REPORT
TABLES = ("candidates.csv", "catalogue.csv", "notches.txt")  # which users edit, and give back
_RECORDS = ("settings.json", "searches.json")
"""With the two above, the files at the top of a run's folder."""

# What each writer puts in its files.
_MARKS = {
    Output.REPORT: b"Written by gwpopcorn",
    Output.PLOT: b"Drawn by gwpopcorn",
    Output.CROSS_CORRELATION: b"C(f)\tsigma(f)\n# baseline ",
}


def sealed(lines: bytes) -> bytes:
    """Add a comment to a list that people edit, which shows later whether they have."""
    return lines + f"# gwpopcorn's checksum: {hashlib.sha256(lines).hexdigest()[:8]}\n".encode()


def _is_ours(path: Path, kind: Output) -> bool:
    try:
        if kind is Output.NOTCHES:
            content = path.read_bytes() if path.stat().st_size < _LARGEST_MARKED else b""
            return content == sealed(b"".join(content.splitlines(keepends=True)[:-1]))
        if kind in _MARKS:
            return path.stat().st_size < _LARGEST_MARKED and _MARKS[kind] in path.read_bytes()
        with open_hdf5(path) as file:
            is_result = "ln_bayes_factor" in file
            return "schema_version" in file.attrs and is_result == (kind is Output.RESULT)
    except HDF5_ERRORS:
        return False


def is_run_folder(folder: Path) -> bool:
    """Tell a run's folder, even one that has lost a record, from a folder of other files."""
    has_record = any((folder / name).exists() for name in _RECORDS)
    return has_record and (folder / "spectra").is_dir()


def check_outside_runs(path: PathLike) -> None:
    """Raise `InputError` if `path` is one of a run's own files, which only a run may replace."""
    file = expanded(path).resolve()
    is_named = file.name in (*RESULTS, *TABLES, *_RECORDS) and is_run_folder(file.parent)
    is_of_job = file.parent.name in ("spectra", "injections") and is_run_folder(file.parent.parent)
    if is_named or is_of_job:
        raise InputError(f"cannot write {path}: that name belongs to a run's folder")


def check_replaceable(given: PathLike, kind: Output, inputs: Iterable[Path]) -> None:
    """Raise `InputError` if `given` is one of the `inputs`, or a file of another `kind`."""
    path = check_writable(given, inputs)
    if path.exists() and path.stat().st_size and not _is_ours(path, kind):
        raise InputError(
            f"cannot write {path}: it exists, and is not {kind.value} as gwpopcorn wrote it. "
            "Choose another name, or delete it first"
        )


def check_outputs(outputs: Iterable[tuple[PathLike | None, Output]], inputs: Any = ()) -> None:
    """Raise `InputError` unless a command can write each path with no loss to the user.

    `inputs` is anything that may name the files that the command reads: see `files_named_in`.
    """
    files, written = list(files_named_in(inputs)), set()
    for path, kind in outputs:
        if path is None:
            continue
        check_replaceable(path, kind, files)
        check_outside_runs(path)
        if expanded(path).resolve() in written:
            raise InputError(f"cannot write {path}: it is given for two outputs")
        written.add(expanded(path).resolve())


def check_not_source(path: PathLike, dataset: xr.Dataset) -> None:
    """Raise `InputError` if `path` is the strain or the spectra that `dataset` was made from."""
    spectra = str(dataset.attrs.get("spectra", ""))
    sources = [spectra, *spectra.split(", "), *recorded(dataset.attrs, "inputs", [])]
    check_writable(path, [*sources, *(Path(spectra).glob("*.nc") if spectra else ())])


def check_export(path: PathLike, result: xr.Dataset) -> None:
    """Raise `InputError` if a report or a table would replace `result`'s own file or its data."""
    check_writable(path, files_named_in(result.encoding.get("source")))
    check_not_source(path, result)


def files_named_in(setting: Any) -> Iterator[Path]:
    """Yield the files that a setting names, in any lists and mappings, and after any ``H1=``."""
    if isinstance(setting, str | os.PathLike):
        name = os.fspath(setting)
        for candidate in name, name.partition("=")[2]:
            if os.path.isfile(expanded(candidate)):
                yield expanded(candidate)
    elif isinstance(setting, Mapping | list | tuple | set):
        for entry in setting.values() if isinstance(setting, Mapping) else setting:
            yield from files_named_in(entry)


def beside(path: Path) -> Path:
    """Return the name for a new version of a file that must be kept: ``notches.new.txt``."""
    return path.with_suffix(f".new{path.suffix}")
