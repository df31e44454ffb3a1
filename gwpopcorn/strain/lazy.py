"""Samples that stay in their files until they are needed."""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

__all__ = ["ForwardReader", "LazySamples", "Source"]


class Source(Protocol):
    """Samples in a file. It is hashable, and small enough to send to a worker."""

    @property
    def grain(self) -> int:
        """How many samples must be decoded to reach any one of them."""
        ...

    def __len__(self) -> int: ...

    def pieces(self, first: int) -> Generator[tuple[int, NDArray[Any]], None, None]:
        """Yield successive arrays and the index of each, starting at sample `first` or before."""
        ...


@dataclass(frozen=True, eq=False)
class _SourceSlice:
    """The samples of `source` from `first` on, which stand at `start` to `stop` in the whole."""

    start: int
    stop: int
    source: Source | NDArray[Any]
    first: int = 0

    def within(self, low: int, high: int, shift: int) -> "_SourceSlice":
        start, stop = max(self.start, low), min(self.stop, high)
        source, first = self.source, self.first + start - self.start
        if isinstance(source, np.ndarray):
            source, first = source[first : first + stop - start], 0
        return _SourceSlice(start + shift, stop + shift, source, first)


@dataclass(frozen=True, eq=False)
class LazySamples:
    """A long array on disk: slicing it reads nothing, and `numpy.asarray` reads it.

    A `window` keeps the indices of the whole, so that times are rounded alike in every task.
    """

    length: int
    parts: tuple[_SourceSlice, ...]

    @classmethod
    def of(cls, source: Source | NDArray[Any], length: int) -> "LazySamples":
        """Stand for all the samples of `source`."""
        return cls(length, (_SourceSlice(0, length, source),))

    @classmethod
    def concatenate(cls, series: Sequence["LazySamples"]) -> "LazySamples":
        """Join `series` end to end."""
        parts: list[_SourceSlice] = []
        length = 0
        for each in series:
            parts += each._between(0, len(each), length)
            length += len(each)
        return cls(length, tuple(parts))

    @property
    def starts(self) -> list[int]:
        """The index at which each file's samples begin."""
        return [part.start for part in self.parts]

    @property
    def grains(self) -> list[int]:
        """The `Source.grain` of each file."""
        return [getattr(part.source, "grain", 1) for part in self.parts]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: slice) -> "LazySamples":
        low, high, _ = index.indices(self.length)
        return LazySamples(max(high - low, 0), self._between(low, high, -low))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if sum(part.stop - part.start for part in self.parts) != self.length:
            raise IndexError("these samples lie outside the window that was kept")
        reader = ForwardReader()
        loaded = reader.load(self)
        reader.finish()
        return np.asarray(loaded.parts[0].source if loaded.parts else [], dtype)

    def window(self, low: int, high: int) -> "LazySamples":
        """Forget all but the samples from `low` to `high`."""
        return replace(self, parts=self._between(low, high, 0))

    def held(self) -> tuple[int, NDArray[Any]]:
        """Return the index at which the window starts, and its samples."""
        low, high = (self.parts[0].start, self.parts[-1].stop) if self.parts else (0, 0)
        return low, np.asarray(self[low:high])

    def holding(self, first: int, values: NDArray[Any]) -> "LazySamples":
        """Return these samples with a window of `values`, from index `first` on."""
        return replace(self, parts=(_SourceSlice(first, first + len(values), values),))

    def _between(self, low: int, high: int, shift: int) -> tuple[_SourceSlice, ...]:
        if high <= low:
            return ()
        first = bisect_right(self.parts, low, key=lambda part: part.stop)
        last = bisect_left(self.parts, high, key=lambda part: part.start)
        return tuple(part.within(low, high, shift) for part in self.parts[first:last])


class _Cursor:
    """A file that is being read forwards, whose samples are held from `first` on."""

    def __init__(self, source: Source, first: int) -> None:
        self.pieces = source.pieces(first)
        self.held: deque[tuple[int, NDArray[Any]]] = deque()
        self.first, self.end = first, 0

    def read(self, low: int, high: int) -> list[NDArray[Any]]:
        while True:
            while self.held and self.held[0][0] + len(self.held[0][1]) <= self.first:
                self.held.popleft()
            if self.end >= high:
                return [
                    x[max(low - at, 0) : high - at]
                    for at, x in self.held
                    if at < high and at + len(x) > low
                ]
            at, values = next(self.pieces)
            self.held.append((at, values))
            self.end = at + len(values)

    def finish(self) -> None:
        # Text shows a lost or extra line only at its end, so the rest is read even if unwanted.
        deque(self.pieces, maxlen=0)


class ForwardReader:
    """Loads windows that move forwards in time, going through each file once."""

    def __init__(self) -> None:
        self._cursors: dict[Source, _Cursor] = {}
        self._used: set[Source] = set()

    def load(self, samples: LazySamples) -> LazySamples:
        """Return `samples` with its window in memory."""
        if not (parts := samples.parts):
            return samples
        arrays = [array for part in parts for array in self._read(part)]
        values = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        return replace(samples, parts=(_SourceSlice(parts[0].start, parts[-1].stop, values),))

    def _read(self, part: _SourceSlice) -> list[NDArray[Any]]:
        if isinstance(source := part.source, np.ndarray):
            return [source]
        cursor = self._cursors.get(source)
        if cursor is None or part.first < cursor.first:
            cursor = self._cursors[source] = _Cursor(source, part.first)
        elif source not in self._used:
            # Not at each gate within a window, since the next window overlaps this one.
            cursor.first = part.first
        self._used.add(source)
        arrays = cursor.read(part.first, part.first + part.stop - part.start)
        if cursor.end == len(source):
            cursor.finish()  # which closes the file, lest a window of short ones open too many
        return arrays

    def release(self) -> None:
        """Verify and close the files that were not used since the last call."""
        for source in self._cursors.keys() - self._used:
            self._cursors.pop(source).finish()
        self._used = set()

    def finish(self, verify: bool = True) -> None:
        """Close every file, after reading on to its end if `verify` is set."""
        while self._cursors:
            _, cursor = self._cursors.popitem()
            if verify:
                cursor.finish()
            cursor.pieces.close()
