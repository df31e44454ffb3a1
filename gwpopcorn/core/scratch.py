"""Long arrays that are filled in order and read in ranges, in memory or in scratch files."""

import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.errors import WriteError

__all__ = ["Scratch"]


class _ArrayOnDisk:
    """Rows of the type `row` in a nameless file.

    It is not a memory map, whose pages a batch system would count against the job.
    """

    def __init__(self, folder: Path, row: np.dtype[Any]) -> None:
        self._row = row
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115, as it lasts with this object
        weakref.finalize(self, self._file.raw.close)  # with no flush, which a full disk would fail

    def __setitem__(self, rows: slice, values: NDArray[Any]) -> None:
        self._file.seek(rows.start * self._row.itemsize)
        self._file.write(np.ascontiguousarray(values).data)
        self._file.flush()

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        values = np.empty(rows.stop - rows.start, self._row)
        self._file.seek(rows.start * self._row.itemsize)
        self._file.readinto(values.data)
        return values


class Scratch:
    """Named arrays of up to `capacity` rows: in `folder`, or in memory if that is None.

    Attributes
    ----------
    arrays
        Read them by slices, such as ``arrays[name][start:stop]``.
    count
        The number of rows so far.
    """

    def __init__(self, capacity: int, folder: Path | None = None) -> None:
        self.capacity, self.folder, self.count = capacity, folder, 0
        self.arrays: dict[str, Any] = {}

    def append(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Add as many rows to each array."""
        try:
            for name, values in arrays.items():
                if name not in self.arrays:
                    self.arrays[name] = self._empty(np.dtype((values.dtype, values.shape[1:])))
                self.arrays[name][self.count : self.count + len(values)] = values
        except OSError as error:
            raise WriteError(f"cannot write in {self.folder}: {error.strerror}") from error
        self.count += len(values)

    def _empty(self, row: np.dtype[Any]) -> Any:
        return _ArrayOnDisk(self.folder, row) if self.folder else np.empty(self.capacity, row)
