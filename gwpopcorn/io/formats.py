"""The strain file formats: how each is recognised, lists its channels and gives its samples."""

import os
import re
import struct
import tempfile
import threading
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO, Literal

from numpy.typing import NDArray

from gwpopcorn.errors import InputError
from gwpopcorn.io.files import check_readable
from gwpopcorn.io.gwf import Vector, find_vectors, stream
from gwpopcorn.io.samples import Samples
from gwpopcorn.io.stretches import TIME_TOLERANCE, Stretch, sample_rate

__all__ = ["StrainFile", "is_whole_frame_file", "open_strain_file", "quiet_lal"]

_Pieces = Iterator[tuple[int, NDArray[Any]]]

_PIECE = 2**20  # samples read from HDF5 at once
# LAL's debug level, and its frame library's tables, belong to the whole process.
_LAL_LOCK = threading.RLock()


@dataclass(frozen=True)
class _Span:
    """Samples with no gap in an open file. `pieces` is as for a `Source`."""

    start: float
    rate: float
    length: int
    pieces: Callable[[int], _Pieces]


@dataclass(frozen=True)
class _Recording:
    """The `Source` for span number `index` of a channel. Its `stamp` changes with the file."""

    path: str
    stamp: tuple[int, int]
    channel: str
    index: int
    length: int

    def __len__(self) -> int:
        return self.length

    def pieces(self, first: int) -> Generator[tuple[int, NDArray[Any]], None, None]:
        path = check_readable(self.path)
        if _stamp(path) != self.stamp:
            raise InputError(f"{path} has changed since read_strain opened it")
        with open_strain_file(path) as file:
            yield from file.spans(self.channel)[self.index].pieces(first)


@dataclass(frozen=True)
class StrainFile:
    """An open file: the names of its channels, and a function from a name to its spans."""

    path: Path
    channels: list[str]
    spans: Callable[[str], list[_Span]]

    def stretches(self, channel: str) -> list[Stretch]:
        """Return a channel's samples, unread. They can be read once the file is closed, too."""
        where, stamp, stretches = os.path.abspath(self.path), _stamp(self.path), []
        for index, span in enumerate(self.spans(channel)):
            if not span.length:
                raise InputError(f"{self.path} holds no samples")
            values = Samples.of(_Recording(where, stamp, channel, index, span.length), span.length)
            stretches.append(Stretch(span.start, span.rate, values, str(self.path)))
        return stretches


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@contextmanager
def open_strain_file(path: Path) -> Iterator[StrainFile]:
    """Open a file of any known format, which is told from its contents and not its name.

    Raises
    ------
    InputError
        If the format is unknown, or opening or reading fails.
    """
    import h5py

    with path.open("rb") as file:
        is_frame = file.read(4) == b"IGWD"
    if not is_frame and not h5py.is_hdf5(path):
        raise InputError(f"{path} is neither a GWF frame file nor an HDF5 file")
    try:
        if is_frame:
            if not is_whole_frame_file(path):
                raise InputError(f"{path} is truncated: it lacks a frame file's closing record")
            with path.open("rb") as file:
                yield _frame_file(path, file)
        else:
            with h5py.File(path, "r") as file:
                yield _hdf5_file(path, file)
    except InputError:
        raise
    except (
        OSError,
        RuntimeError,
        ValueError,
        KeyError,
        TypeError,
        struct.error,
        zlib.error,
    ) as error:
        kind = "GWF" if is_frame else "HDF5"
        raise InputError(
            f"{path} cannot be read as {kind} strain, and may be truncated or damaged ({error})"
        ) from error


@contextmanager
def quiet_lal() -> Iterator[None]:
    """Keep LAL from printing a trace of errors that it also raises, and other threads out."""
    import lal

    with _LAL_LOCK:
        level = lal.GetDebugLevel()
        lal.ClobberDebugLevel(level & ~lal.LALERROR)
        try:
            yield
        finally:
            lal.ClobberDebugLevel(level)


def is_whole_frame_file(path: Path) -> bool:
    """Tell whether a GWF file ends as it should. LALFrame crashes on one that does not."""
    with path.open("rb") as file:
        header = file.read(14)
        if file.seek(0, os.SEEK_END) < 100:
            return False
        file.seek(-64, os.SEEK_END)
        tail = file.read()
    # The closing record opens with its own length, which depends on the version of the format.
    order: Literal["little", "big"] = "little" if header[12:] == b"\x34\x12" else "big"
    return any(int.from_bytes(tail[-size:][:8], order) == size for size in range(32, 65))


@contextmanager
def _literal_name(path: Path) -> Iterator[str]:
    """Yield a name for `path` that LALFrame, which takes names as patterns, will find."""
    name = str(path.absolute())
    if not re.search(r"[][*?:\\]", name):
        yield name
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder) / "strain.gwf"
        link.symlink_to(name)
        yield str(link)


def _frame_file(path: Path, file: BinaryIO) -> StrainFile:
    vectors = find_vectors(file)

    @cache
    def decoded(channel: str) -> list[_Span]:
        from gwpy.timeseries import TimeSeries

        with quiet_lal(), _literal_name(path) as name:
            return _whole(path, TimeSeries.read(name, channel, format="gwf"))

    if vectors is None:
        from gwpy.io.gwf import get_channel_names

        with quiet_lal(), _literal_name(path) as name:
            return StrainFile(path, get_channel_names(name), decoded)

    def spans(channel: str) -> list[_Span]:
        if not all(vector.dtype for vector in vectors[channel]):
            return decoded(channel)
        return [
            _Span(
                run[0].start,
                sample_rate(run[0].start, run[0].step, str(path)),
                sum(vector.length for vector in run),
                partial(_frame_pieces, file, run),
            )
            for run in _adjoining(vectors[channel])
        ]

    return StrainFile(path, list(vectors), spans)


def _adjoining(vectors: Sequence[Vector]) -> list[list[Vector]]:
    runs, length = [[vectors[0]]], vectors[0].length
    for vector in vectors[1:]:
        head = runs[-1][0]
        misfit = abs(vector.start - head.start - length * head.step)
        if vector.step != head.step or misfit > TIME_TOLERANCE:
            runs.append([])
            length = 0
        runs[-1].append(vector)
        length += vector.length
    return runs


def _frame_pieces(file: BinaryIO, vectors: Sequence[Vector], first: int) -> _Pieces:
    position = 0
    for vector in vectors:
        if position + vector.length <= first:
            position += vector.length
            continue
        for values in stream(file, vector):
            yield position, values
            position += len(values)


def _whole(path: Path, series: Any) -> list[_Span]:
    """Describe a series that gwpy has read."""
    own = Stretch.from_series(series, str(path))
    return [_Span(own.start, own.rate, len(series), lambda _: iter([(0, series.value)]))]


def _hdf5_spans(
    path: Path, dataset: Any, keys: tuple[str, str, str], read: Callable[[], Any]
) -> list[_Span]:
    """Describe a dataset whose attributes `keys` are its start, its step and their unit."""
    start, step, unit = (dataset.attrs.get(key, "s") for key in keys)
    if dataset.ndim != 1 or dataset.dtype.kind != "f" or unit not in ("s", "second", b"second"):
        return _whole(path, read())

    def pieces(first: int) -> _Pieces:
        for at in range(first, len(dataset), _PIECE):
            yield at, dataset[at : at + _PIECE]

    rate = sample_rate(float(start), float(step), str(path))
    return [_Span(float(start), rate, len(dataset), pieces)]


def _read_hdf5(file: Any, **options: str) -> Any:
    from gwpy.timeseries import TimeSeries

    return TimeSeries.read(file, **options)


def _hdf5_file(path: Path, file: Any) -> StrainFile:
    import h5py

    if "schema_version" in file.attrs:
        raise InputError(f"{path} holds gwpopcorn spectra or a result, not strain")
    if "strain/Strain" in file and "Xstart" in file["strain/Strain"].attrs:
        prefix = f"{file['meta/Detector'].asstr()[()]}:" if "meta/Detector" in file else ""
        keys = ("Xstart", "Xspacing", "Xunits")
        read = partial(_read_hdf5, file, format="hdf5.gwosc")
        spans = _hdf5_spans(path, file["strain/Strain"], keys, read)
        return StrainFile(path, [f"{prefix}Strain"], lambda _: spans)

    datasets = {}

    def collect(location: str, item: Any) -> None:
        # Without these attributes gwpy would assume a start of 0 and a rate of 1 Hz.
        if isinstance(item, h5py.Dataset) and item.ndim == 1 and {"x0", "dx"} <= set(item.attrs):
            channel = item.attrs.get("channel", item.attrs.get("name", ""))
            channel = channel.decode() if isinstance(channel, bytes) else str(channel)
            known_by_channel = ":" in channel and ":" not in location and channel not in datasets
            datasets[channel if known_by_channel else location] = location

    def describe(name: str) -> list[_Span]:
        read = partial(_read_hdf5, file, path=datasets[name], format="hdf5")
        return _hdf5_spans(path, file[datasets[name]], ("x0", "dx", "xunit"), read)

    file.visititems(collect)
    return StrainFile(path, list(datasets), describe)
