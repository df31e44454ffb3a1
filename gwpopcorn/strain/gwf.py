"""GWF files: samples through gwpy, and times from LALFrame's table of contents."""

import ctypes
import math
import os
import re
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gwpopcorn.core.errors import Check, Finding, InputError, WriteError, warn
from gwpopcorn.core.progress import steps
from gwpopcorn.io.files import PathLike, atomic_write, check_writable, expanded
from gwpopcorn.physics.waveforms import unredirect_lal
from gwpopcorn.strain.header import (
    Contents,
    Mask,
    SampleChunks,
    StoredSeries,
    check_claim,
    unnamed_bits,
)
from gwpopcorn.strain.stretches import TIME_TOLERANCE, Stretch, as_stretches, sample_rate

__all__ = ["Rates", "frame_contents", "write_frames"]

# Sample rates met so far, by channel and by the order of the file's bytes a second.
Rates = dict[tuple[str, int], float]

_Frame = tuple[Any, Any, int]  # its start and end, as LIGOTimeGPS, and its place in the file

_PIECE = 2**22  # samples read at once, unless one frame has more
_LARGE_FRAME = 2**20  # samples
_SMALL = 2**18  # bytes
_MASK_CHANNEL = re.compile(r"\w\d:(?:GW|L)OSC-.*(DQ|INJ)MASK", re.IGNORECASE)
# LAL's debug level, and its frame library's tables, belong to the whole process.
_LAL_LOCK = threading.RLock()


@contextmanager
def quiet_lal() -> Iterator[None]:
    """Keep LAL from printing a trace of errors that it also raises, and other threads out."""
    import lal

    unredirect_lal()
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
def _for_lal(path: Path) -> Iterator[str]:
    """Take the lock, and yield a name for `path` that LALFrame and gwpy read nothing into."""
    # One takes a name as a pattern, and the other believes the GPS times in it.
    with quiet_lal(), tempfile.TemporaryDirectory() as folder:
        link = Path(folder) / "strain.gwf"
        link.symlink_to(path.absolute())
        yield str(link)


def frame_contents(path: Path, rates: Rates) -> Contents:
    """Describe a GWF file from its table of contents, learning any new `rates`."""
    from gwpy.io.gwf import get_channel_names

    if not is_whole_frame_file(path):
        raise InputError(f"{path} is truncated: it lacks a frame file's closing record")
    with _for_lal(path) as name:
        runs, channels = _runs(path, name), list(dict.fromkeys(get_channel_names(name)))
    seconds = sum(float(run[-1][1] - run[0][0]) for run in runs)
    size = path.stat().st_size
    # Headers blur the rate of a small file, which is alike only to one of just its density.
    density = round(math.log2(size / seconds) * (1 if size > _SMALL else 2**20))

    def spans(channel: str) -> list[StoredSeries]:
        # The table lacks the rate, and LALFrame inflates a frame to tell it. So one file answers
        # for those like it, and each is held to that when it is read.
        if (channel, density) not in rates:
            rates[channel, density] = sample_rate(0, _describe(path, channel)[0], str(path))
        rate = rates[channel, density]
        return [
            StoredSeries(
                float(run[0][0]),
                rate,
                _length(run, rate),
                partial(_pieces, path, channel, run, rate),
                grain=_length(run[:1], rate),
            )
            for run in runs
        ]

    def masks(channel: str) -> list[Mask]:
        found = []
        for other in channels:
            if (match := _MASK_CHANNEL.fullmatch(other)) and other[:3] == channel[:3]:
                # GWOSC names the bits in the channel's unit, as in "0:DATA 1:CBC_CAT1".
                step, unit = _describe(path, other)
                named = re.findall(r"(\d+):(\w+)", unit) or enumerate(
                    unnamed_bits(path, match[1].upper(), float(runs[0][0][0]))
                )
                bits = {flag.upper(): int(bit) for bit, flag in named}
                found += [
                    Mask(float(run[0][0]), step, _read(path, other, run).value, bits)
                    for run in runs
                ]
        return found

    return Contents(channels, spans, masks)


def _runs(path: Path, name: str) -> list[list[_Frame]]:
    """Return the file's frames, in groups with no gap."""
    import lal
    import lalframe

    file = lalframe.FrameUFrFileOpen(name, "r")
    table = lalframe.FrameUFrTOCRead(file)
    runs: list[list[_Frame]] = []
    for index in range(lalframe.FrameUFrTOCQueryNFrame(table)):
        fraction, second = lalframe.FrameUFrTOCQueryGTimeModf(table, index)
        duration = lalframe.FrameUFrTOCQueryDt(table, index)
        check_claim(path, second, 1, duration)
        if duration <= 0:
            raise ValueError(f"a frame lasts {duration:g} s")
        start = lal.LIGOTimeGPS(second) + fraction
        if not runs or abs(float(start - runs[-1][-1][1])) > TIME_TOLERANCE:
            runs.append([])
        runs[-1].append((start, start + duration, index))
    if not runs:
        raise InputError(f"{path} holds no frames")
    return runs


def _describe(path: Path, channel: str) -> tuple[float, str]:
    """Return a channel's step, and the text of its unit, which gwpy's reader drops."""
    import lalframe

    with _for_lal(path) as name:
        file = lalframe.FrameUFrFileOpen(name, "r")
        count = lalframe.FrameUFrTOCQueryNFrame(lalframe.FrameUFrTOCRead(file))
        for index in range(count):
            try:
                data = lalframe.FrameUFrChanRead(file, channel, index)
                break
            except RuntimeError as error:
                if index == count - 1:
                    raise _damaged(path, channel, error) from error
        step = lalframe.FrameUFrChanVectorQueryDx(data, 0)
        unit = lalframe.FrameUFrChanVectorQueryUnitY(data) or ""
        del data, file  # while the lock is held
    return step, unit


def _length(frames: Sequence[_Frame], rate: float) -> int:
    return round(float(frames[-1][1] - frames[0][0]) * rate)


def _read(path: Path, channel: str, frames: Sequence[_Frame]) -> Any:
    from gwpy.timeseries import TimeSeries

    with _for_lal(path) as name:
        try:
            return TimeSeries.read(
                name, channel, start=frames[0][0], end=frames[-1][1], format="gwf"
            )
        except (RuntimeError, ValueError) as error:
            raise _damaged(path, channel, error) from error


def _read_large(path: Path, channel: str, frame: _Frame, rate: float) -> Any:
    """Return a frame's samples if they are floats that just fill it, and otherwise None.

    gwpy's reader inflates the first frame of a read four times, to learn its type, rate and length.
    """
    import lalframe

    with _for_lal(path) as name:
        for read in (lalframe.FrFileReadREAL8TimeSeries, lalframe.FrFileReadREAL4TimeSeries):
            with suppress(RuntimeError):
                series = read(lalframe.FrFileOpenURL(name), channel, frame[2])
                fills = (
                    abs(float(series.epoch - frame[0])) <= TIME_TOLERANCE
                    and series.data.length == _length([frame], rate)
                    and math.isclose(series.deltaT * rate, 1)
                )
                return series.data.data if fills else None
    return None


def _damaged(path: Path, channel: str, error: Exception) -> InputError:
    # LALFrame verifies what it reads, but has one message for every failure.
    return InputError(
        f"{path} is damaged: {channel} fails its checksum, or is missing from a frame ({error})"
    )


def _frame_by_frame(path: Path, channel: str, frames: Sequence[_Frame], rate: float) -> Any:
    """Return the samples, with NaN for each frame that lacks the channel or is damaged."""
    _describe(path, channel)  # which refuses a file with no sound frame
    parts, lost = [], []
    for frame in frames:
        if (values := _read_large(path, channel, frame, rate)) is None:
            values = np.full(_length([frame], rate), np.nan, np.float32)
            lost.append(frame)
        parts.append(values)
    if lost:
        message = (
            f"{path}: {channel} is missing or damaged in {len(lost)} frames from GPS "
            f"{float(lost[0][0]):.14g}, whose samples are NaN"
        )
        warn(Finding(message, Check.BAD_FRAMES))
    return np.concatenate(parts)


def _pieces(path: Path, channel: str, run: list[_Frame], rate: float, first: int) -> SampleChunks:
    size, position = max(_length(run[:1], rate), 1), 0
    # gwpy can lose a sample of a frame whose end is rounded to the nanosecond.
    whole = all(float(end - start) % 1 == 0 for start, end, _ in run)
    count = _PIECE // size if whole and size < _LARGE_FRAME else 1
    for index in range(0, len(run), count):
        frames = run[index : index + count]
        start, length = float(frames[0][0]), _length(frames, rate)
        if position + length > first:
            values = _read_large(path, channel, frames[0], rate) if count == 1 else None
            if values is None:
                try:
                    series = _read(path, channel, frames)
                except InputError:
                    yield position, _frame_by_frame(path, channel, frames, rate)
                    position += length
                    continue
                if len(series) != length or abs(series.t0.value - start) > TIME_TOLERANCE:
                    raise InputError(
                        f"{path} has {len(series)} samples of {channel} from GPS "
                        f"{series.t0.value:.6f}, but its frames call for {length} from "
                        f"{start:.6f}, at {rate:g} Hz"
                    )
                values = series.value
            yield position, values
        position += length


# Writing strain as GWF frame files.

# 4096 s at 4096 Hz, the size of a GWOSC file.
_MAX_SECONDS = 4096
_MAX_SAMPLES = 2**24


def write_frames(
    strain: Mapping[str, Any], folder: PathLike, *, progress: bool = False
) -> list[Path]:
    """Write strain as GWF files named like ``H-H1_GWPOPCORN-1000000000-4096.gwf``.

    Each file holds at most 4096 s of one detector, in a channel like ``H1:GWPOPCORN-STRAIN``.
    It is not compressed: that would save 4% of noise in double precision, for ten times the work.

    Parameters
    ----------
    strain
        For each detector a gwpy ``TimeSeries``, or a list of them.
    folder
        Where to write. It is made if need be.
    progress
        Show a progress bar.

    Returns
    -------
    list of pathlib.Path
        The files, by detector and then by time.

    Raises
    ------
    InputError
        If a file cannot be written. No partial file is left.
    """
    folder = expanded(folder)
    frames: dict[Path, tuple[str, Stretch]] = {}
    for detector, stretches in as_stretches(strain).items():
        for piece in (piece for stretch in stretches for piece in _split(stretch)):
            start = math.floor(piece.start)
            name = f"{detector[0]}-{detector}_GWPOPCORN-{start}-{math.ceil(piece.end) - start}.gwf"
            if folder / name in frames:
                raise InputError(f"two stretches of {detector} would both be written to {name}")
            frames[folder / name] = (f"{detector}:GWPOPCORN-STRAIN", piece)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error
    paths = [check_writable(path) for path in frames]
    for path in steps(paths, "Writing frames", progress):
        _write(path, *frames[path])
    return paths


def _split(stretch: Stretch) -> list[Stretch]:
    seconds = max(1, min(_MAX_SECONDS, int(_MAX_SAMPLES / stretch.rate)))
    size = round(seconds * stretch.rate)
    return [
        Stretch(
            stretch.start + first / stretch.rate,
            stretch.rate,
            stretch.values[first : first + size],
            stretch.source,
        )
        for first in range(0, len(stretch.values), size)
    ]


def _write_frame(name: str, channel: str, stretch: Stretch) -> None:
    """Write one frame through LALFrame's lowest layer, the only one that need not compress."""
    import lalframe

    values = np.ascontiguousarray(stretch.values, dtype=np.float64)
    second, duration = math.floor(stretch.start), len(values) / stretch.rate
    frame = lalframe.FrameUFrameHAlloc("gwpopcorn", second, stretch.start - second, duration, 0)
    data = lalframe.FrameUFrProcChanAlloc(
        channel,
        lalframe.FRAMEU_FR_PROC_TYPE_TIME_SERIES,
        lalframe.FRAMEU_FR_PROC_SUB_TYPE_UNKNOWN,
        lalframe.FRAMEU_FR_VECT_8R,
        len(values),
    )
    lalframe.FrameUFrChanSetTRange(data, duration)
    lalframe.FrameUFrChanVectorSetName(data, channel)
    lalframe.FrameUFrChanVectorSetDx(data, 1 / stretch.rate)
    lalframe.FrameUFrChanVectorSetStartX(data, 0)
    lalframe.FrameUFrChanVectorSetUnitX(data, "s")
    lalframe.FrameUFrChanVectorSetUnitY(data, "")
    # The bindings give the channel's buffer only as a bare pointer, which the channel owns.
    buffer = lalframe.FrameUFrChanVectorQueryData(data)
    buffer.disown()
    if lalframe.FrameUFrChanVectorQueryNBytes(data) != values.nbytes:
        raise RuntimeError("LALFrame did not make room for the samples")
    ctypes.memmove(int(buffer), values.ctypes.data, values.nbytes)
    lalframe.FrameUFrameHFrChanAdd(frame, data)
    file = lalframe.FrameUFrFileOpen(name, "w")
    lalframe.FrameUFrameHWrite(file, frame)
    del file  # which closes it


def _write(path: Path, channel: str, stretch: Stretch) -> None:
    with atomic_write(path) as temporary, quiet_lal():
        try:
            _write_frame(str(temporary), channel, stretch)
        except RuntimeError as error:
            raise WriteError(f"cannot write {path}: {error}") from error
        if not is_whole_frame_file(temporary):
            raise WriteError(f"cannot write {path}: it came out short. Is the disk full?")
