"""A long array that is filled in order and read in ranges, in memory or in a scratch file."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.errors import WriteError

__all__ = ["Rows", "Scratch"]


class Rows:
    """Up to `capacity` rows of one shape, in memory."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._count = capacity, 0
        self._values: NDArray[Any] = np.empty(0)

    def __len__(self) -> int:
        return self._count

    def append(self, rows: NDArray[Any]) -> None:
        """Add `rows` at the end."""
        if not self._count:
            self._values = np.empty((self._capacity, *rows.shape[1:]), rows.dtype)
        self._values[self._count : self._count + len(rows)] = rows
        self._count += len(rows)

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Return a range of rows, which may be a view."""
        return self._values[start:stop]


class _FileRows(Rows):
    # Not a memory map, whose pages a batch system would count against the job.
    def __init__(self, file: Any, folder: Path) -> None:
        super().__init__(0)
        self._file, self._folder = file, folder

    def append(self, rows: NDArray[Any]) -> None:
        self._values = np.empty((1, *rows.shape[1:]), rows.dtype)
        try:
            self._file.seek(self._count * self._values.nbytes)
            self._file.write(np.ascontiguousarray(rows).data)
            self._file.flush()
        except OSError as error:
            raise WriteError(f"cannot write in {self._folder}: {error.strerror}") from error
        self._count += len(rows)

    def read(self, start: int, stop: int) -> NDArray[Any]:
        rows = np.empty((stop - start, *self._values.shape[1:]), self._values.dtype)
        self._file.seek(start * self._values.nbytes)
        self._file.readinto(rows.data)
        return rows


class Scratch(ExitStack):
    """Makes `Rows` in nameless files in `folder`, or in memory if it is None."""

    def __init__(self, folder: Path | None) -> None:
        super().__init__()
        self.folder = folder

    def rows(self, capacity: int) -> Rows:
        """Return an empty array that lasts until this context ends."""
        if self.folder is None:
            return Rows(capacity)
        return _FileRows(self.enter_context(tempfile.TemporaryFile(dir=self.folder)), self.folder)
