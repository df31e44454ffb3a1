"""Opening a strain file of any format, so that its samples can be read later and elsewhere."""

import os
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.errors import InputError
from gwpopcorn.io.files import check_readable, file_stamp
from gwpopcorn.io.formats import format_of, unread_format
from gwpopcorn.strain.formats.gwf import Rates, frame_contents
from gwpopcorn.strain.formats.hdf5 import hdf5_contents
from gwpopcorn.strain.formats.header import Contents, check_claim
from gwpopcorn.strain.formats.text import FORMATS, array_contents, text_contents
from gwpopcorn.strain.lazy import LazySamples
from gwpopcorn.strain.stretches import Stretch

__all__ = ["DamagedFileError", "open_strain_file", "unread_stretches"]


class DamagedFileError(InputError):
    """A file of strain cannot be decoded. The message starts with its name."""


@dataclass(frozen=True)
class _Recording:
    """The `Source` for span number `index` of a channel. Its `stamp` changes with the file."""

    path: str
    stamp: tuple[int, int]
    channel: str
    index: int
    length: int
    grain: int
    rates: tuple[tuple[tuple[str, int], float], ...]

    def __len__(self) -> int:
        return self.length

    def pieces(self, first: int) -> Generator[tuple[int, NDArray[Any]], None, None]:
        path = check_readable(self.path)
        if file_stamp(path) != self.stamp:
            raise InputError(f"{path} has changed since read_strain opened it")
        with open_strain_file(path, dict(self.rates)) as contents:
            read: Any = contents.spans(self.channel)[self.index].pieces
            for at, values in read(first):
                if values.dtype.kind not in "fiu":
                    raise InputError(f"{path} holds {values.dtype} values, but strain is real")
                yield at, values


def unread_stretches(path: Path, contents: Contents, channel: str, rates: Rates) -> list[Stretch]:
    """Return a channel's samples, unread. They can be read once the file is closed, too."""
    where, stamp, stretches = os.path.abspath(path), file_stamp(path), []
    for index, span in enumerate(contents.spans(channel)):
        if not span.length:
            raise InputError(f"{path} holds no samples")
        check_claim(path, span.start, span.rate, span.length)
        known = tuple(item for item in sorted(rates.items()) if item[0][0] == channel)
        source = (
            span.pieces
            if isinstance(span.pieces, np.ndarray)
            else _Recording(where, stamp, channel, index, span.length, span.grain, known)
        )
        stretches.append(
            Stretch(span.start, span.rate, LazySamples.of(source, span.length), str(path))
        )
    return stretches


@contextmanager
def open_strain_file(path: Path, rates: Rates) -> Iterator[Contents]:
    """Open a file of any known format, which is told from its contents and not its name.

    Raises
    ------
    InputError
        If the format is unknown, or opening or reading fails.
    """
    import h5py

    if (kind := format_of(path)) not in ("GWF", "HDF5", "text", "a NumPy array"):
        raise unread_format(path, kind, FORMATS)
    try:
        if kind == "HDF5":
            with h5py.File(path, "r") as file:
                yield hdf5_contents(path, file)
        elif kind == "GWF":
            yield frame_contents(path, rates)
        else:
            yield text_contents(path) if kind == "text" else array_contents(path)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(
            f"{path} cannot be read as {kind} strain, and may be truncated or damaged ({error})"
        ) from error
