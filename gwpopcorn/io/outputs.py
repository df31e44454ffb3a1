"""What a command may write over: an earlier output of the same kind, and nothing else."""

import os
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from pathlib import Path
from typing import Any

from gwpopcorn.core.errors import InputError
from gwpopcorn.io.files import PathLike, check_writable, expanded, open_hdf5

__all__ = ["Output", "beside", "check_outputs", "files_named_in"]

_LARGEST_MARKED = 2**28  # bytes; no report, list or plot of ours comes near this


class Output(Enum):
    """A kind of file that gwpopcorn writes."""

    SPECTRA = "a file of spectra"
    RESULT = "a result"
    REPORT = "a report"
    PLOT = "a plot"
    NOTCHES = "a notch list"
    CROSS_CORRELATION = "a cross-correlation spectrum"


# What each writer puts in its files.
_MARKS = {
    Output.REPORT: b"Written by gwpopcorn",
    Output.PLOT: b"gwpopcorn",
    Output.NOTCHES: b"# lowest frequency (Hz), highest frequency (Hz), description",
    Output.CROSS_CORRELATION: b"C(f)\tsigma(f)\n# baseline ",
}


def _is_ours(path: Path, kind: Output) -> bool:
    try:
        if kind in _MARKS:
            return path.stat().st_size < _LARGEST_MARKED and _MARKS[kind] in path.read_bytes()
        with open_hdf5(path) as file:
            is_result = "ln_bayes_factor" in file
            return "schema_version" in file.attrs and is_result == (kind is Output.RESULT)
    except OSError:
        return False


def check_outputs(outputs: Iterable[tuple[PathLike | None, Output]], inputs: Any = ()) -> None:
    """Raise `InputError` unless each path can be written with no loss to the user.

    `inputs` is anything that may name the files that the command reads: see `files_named_in`.
    """
    files, written = list(files_named_in(inputs)), set()
    for given, kind in outputs:
        if given is None:
            continue
        path = check_writable(given, files)
        if path.resolve() in written:
            raise InputError(f"cannot write {path}: it is given for two outputs")
        written.add(path.resolve())
        if path.exists() and path.stat().st_size and not _is_ours(path, kind):
            raise InputError(
                f"cannot write {path}: it exists, and is not {kind.value} that gwpopcorn wrote. "
                "Choose another name, or delete it first"
            )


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
