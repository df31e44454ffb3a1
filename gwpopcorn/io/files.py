"""Checks on paths and on a file's format, and writes that never leave half a file."""

import errno
import gzip
import os
import re
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gwpopcorn.core.errors import InputError, WriteError

__all__ = [
    "HDF5_ERRORS",
    "LARGEST_IN_MEMORY",
    "TEMPORARY",
    "PathLike",
    "atomic_write",
    "check_folder",
    "check_inflation",
    "check_name",
    "check_readable",
    "check_writable",
    "expanded",
    "file_stamp",
    "format_of",
    "is_among",
    "make_folder",
    "open_hdf5",
    "unread_format",
]


PathLike = str | os.PathLike[str]

LARGEST_IN_MEMORY = 2**30  # bytes; larger strain or spectra stay on disk unless asked for
_MOST_INFLATION = 2000  # twice what zlib can reach


def file_stamp(path: Path) -> tuple[int, int]:
    """Return the size and modification time, by which a change to the file is noticed."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def expanded(path: PathLike) -> Path:
    """Return `path` with a leading ``~`` replaced by the home folder that it names, if any."""
    # Not Path.expanduser, which raises for a name such as ~notes.txt.
    return Path(os.path.expanduser(path))


def check_readable(path: PathLike) -> Path:
    """Return `path` as a `Path`, or raise `InputError` unless it is a file with something in it."""
    path = expanded(path)
    try:
        with path.open("rb") as file:
            head = file.read(256)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder, not a file") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    if not head:
        raise InputError(f"{path} is empty")
    if re.match(
        rb"(\xef\xbb\xbf)?\s*<(!doctype html|html|head|body|\?xml.*<error)", head, re.I | re.S
    ):
        raise InputError(f"{path} is a web page, not data: its download probably failed")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not data: run 'git lfs pull'")
    return path


HDF5_ERRORS = (OSError, RuntimeError, KeyError)
"""What h5py raises for a damaged file, as it opens it or later."""


def open_hdf5(path: PathLike) -> Any:
    """Open a file with h5py for reading, also on a disk that has no locks."""
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS):
            raise
        return h5py.File(path, "r", locking=False)


def check_inflation(path: Path, n_bytes: int) -> None:
    """Refuse a file whose header claims far more bytes than it could hold, even compressed."""
    if n_bytes > _MOST_INFLATION * (size := path.stat().st_size):
        raise InputError(
            f"{path} claims {n_bytes:,} bytes of data in a file of {size:,}, but the limit is "
            f"{_MOST_INFLATION} times its size"
        )


def is_among(path: Path, files: Iterable[PathLike]) -> bool:
    """Tell whether `path` exists and is one of `files`, under any name."""
    existing = (file for file in map(expanded, files) if os.path.exists(file))
    return path.exists() and any(path.samefile(file) for file in existing)


def check_writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Return `path` as a `Path`, or raise `InputError` if no file can be written there.

    Nothing is left behind, so this can be called before long work starts.
    """
    path = expanded(path)
    try:
        target = Path(os.path.realpath(path))
        if is_among(target, inputs):
            raise InputError(f"cannot write {path}: it is one of the inputs")
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {target.parent}")
        # A rename would replace these without complaint.
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror}") from error
    return path


def check_name(path: PathLike) -> None:
    """Raise `InputError` if the netCDF library cannot spell `path` in this locale."""
    try:
        str(expanded(path).resolve()).encode(sys.getfilesystemencoding())
    except UnicodeError:
        raise InputError(
            f"the path of {path} has letters that this locale lacks: set LC_ALL=C.UTF-8"
        ) from None


def check_folder(path: Path) -> None:
    """Raise `InputError` if netCDF files could not be written in a folder. Nothing is made."""
    check_name(path)
    try:
        existing = next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise WriteError(f"cannot write in the folder {path}: {error.strerror}") from error


def make_folder(path: PathLike) -> Path:
    """Make the folder `path` if need be, or raise `InputError` if files cannot be written there."""
    path = expanded(path)
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise WriteError(f"cannot write in the folder {path}: {error.strerror}") from error
    return path


TEMPORARY = ".gwpopcorn-"
"""How the name of a folder for files that are not yet in place begins."""


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, whose file becomes `path` if the block ends without an error.

    The temporary file has the same name as `path`, so writers that go by the suffix work.

    Raises
    ------
    InputError
        If the file cannot be written. Any earlier file at `path` is then untouched.
    """
    path = check_writable(path)
    target = Path(os.path.realpath(path))
    try:
        # Beside the target, because a rename is atomic only within one file system.
        with tempfile.TemporaryDirectory(prefix=TEMPORARY, dir=target.parent) as folder:
            temporary = Path(folder) / path.name
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(target)
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror or error}") from error


# Telling a file's format from its first bytes, so that one that we do not read can be named.

_MAGIC = {
    rb"IGWD": "GWF",
    rb"\x93NUMPY": "a NumPy array",
    rb"PK\x03\x04": "a zip archive",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|!DOCTYPE LIGO_LW|LIGO_LW)": "XML",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"RIFF....WAVE": "WAV audio",
    rb"SIMPLE  =": "FITS",
    rb"PAR1": "Parquet",
    rb"ARROW1": "Feather",
    rb"root\x00": "ROOT",
    rb"MATLAB \d": "a MATLAB file",
    rb"SQLite format": "an SQLite database",
    rb"CDF[\x01\x02\x05]": "classic netCDF",
    rb"BZh\d1AY": "bzip2",
    rb"\xfd7zXZ": "xz",
    rb"\x89PNG|%PDF-|\xff\xd8\xff": "a picture",
    rb"(?s:.{257})ustar": "a tar archive",
}


def format_of(path: Path) -> str:
    """Return a name such as ``"HDF5"``, or ``"text"`` for anything that has no mark."""
    import h5py

    with path.open("rb") as file:
        head = file.read(512)
    if zipped := head.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as unzipped:
                head = unzipped.read(512)
        except (OSError, EOFError, zlib.error):
            return "text"  # whose reader reports the damage
    kind = next((name for mark, name in _MAGIC.items() if re.match(mark, head, re.S)), "text")
    if kind == "text" and (head.startswith(b"\x89HDF") if zipped else h5py.is_hdf5(path)):
        kind = "HDF5"
    return f"{kind} in gzip" if zipped and kind not in ("text", "XML") else kind


def unread_format(path: Path, kind: str, wanted: str) -> InputError:
    """Return the error for a sound file whose format `kind` is not one of those `wanted`."""
    return InputError(f"{path} is {kind}, which is not read here: give {wanted}")
