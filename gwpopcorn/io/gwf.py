"""Finding and streaming the samples in a GWF file of version 8, the one in use since 2009.

LALFrame inflates a channel even to tell its length, cannot stop part of the way, and holds the
interpreter while it works. A file is a plain sequence of structures, each led by its length and
ended by a checksum, so the headers are read here. Anything unusual is left to LALFrame.
"""

import os
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

__all__ = ["Vector", "find_vectors", "stream"]

_FILE_HEADER = 40  # bytes
_COMMON = "QBBI"  # every structure's length, kind of checksum, class and instance
_RAW, _GZIP = 0, 1
_LITTLE_ENDIAN = 256  # added to the code of the compression
_FLOATS = {2: "f8", 3: "f4"}
_CHANNELS = ("FrAdcData", "FrProcData", "FrSimData")
_LONGEST_HEADER = 2**20  # bytes
_PIECE = 2**20  # bytes read or inflated at once
_MOST_INFLATION = 1032  # that zlib can reach
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


@dataclass(frozen=True)
class Vector:
    """One frame's samples of one channel.

    Parameters
    ----------
    start, step, length
        GPS time of the first sample, the time between samples, and their number.
    dtype
        None if only LALFrame can decode them.
    structure, data
        Where in the file the structure and its samples lie.
    """

    start: float
    step: float
    length: int
    dtype: str | None
    deflated: bool
    structure: range
    data: range


class _Checksum:
    """The POSIX cksum, which is zlib's CRC with the bits of each byte in the other order."""

    def __init__(self) -> None:
        self.value, self.count = 0xFFFFFFFF, 0

    def add(self, data: bytes) -> bytes:
        self.value = zlib.crc32(data.translate(_REVERSED_BITS), self.value)
        self.count += len(data)
        return data

    def check(self, stored: bytes, order: str) -> None:
        self.add(self.count.to_bytes((self.count.bit_length() + 7) // 8, "little"))
        if int(f"{self.value:032b}"[::-1], 2) != struct.unpack(order + "I", stored)[0]:
            raise ValueError("a checksum is wrong")


class _Fields:
    """The fields of a structure, in turn."""

    def __init__(self, data: bytes, order: str) -> None:
        self.data, self.order, self.position = data, order, 0

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(self.order + layout, self.data, self.position)
        self.position += struct.calcsize(self.order + layout)
        return values

    def text(self) -> str:
        (data,) = self.take(f"{self.take('H')[0]}s")
        return str(data.rstrip(b"\0").decode("latin-1"))


def _read(file: BinaryIO, position: int, count: int) -> bytes:
    file.seek(position)
    if len(data := file.read(count)) < count:
        raise ValueError("it ends too soon")
    return data


def _byte_order(file: BinaryIO) -> str:
    return "<" if _read(file, 12, 2) == b"\x34\x12" else ">"


def _structures(file: BinaryIO, order: str) -> Iterator[tuple[str, tuple[int, int], range]]:
    """Yield each structure's type, the (class, instance) that others point to, and its place."""
    names, position, end = {}, _FILE_HEADER, file.seek(0, os.SEEK_END)
    while position < end:
        size, _, kind, instance = struct.unpack(order + _COMMON, _read(file, position, 14))
        if not 18 <= size <= end - position:
            raise ValueError(f"the structure at byte {position} has an impossible length")
        place = range(position, position + size)
        if kind == 1:
            fields = _header(file, place, order)
            name = fields.text()
            names[fields.take("H")[0]] = name
        elif kind in names:
            yield names[kind], (kind, instance), place
        position += size


def _header(file: BinaryIO, place: range, order: str) -> _Fields:
    if len(place) > _LONGEST_HEADER:
        raise ValueError(f"the header at byte {place.start} has an impossible length")
    data = _read(file, place.start, len(place))
    fields = _Fields(data, order)
    if fields.take(_COMMON)[1]:
        checksum = _Checksum()
        checksum.add(data[:-4])
        checksum.check(data[-4:], order)
    return fields


def _channel(kind: str, fields: _Fields) -> tuple[str, float, tuple[int, ...]]:
    """Return a channel's name, its delay from the frame's start, and the pointer to its data."""
    name, _ = fields.text(), fields.text()
    if kind == "FrAdcData":
        fields.take("IIIff")
        fields.text()
        offset = fields.take("dddfH")[1]
    elif kind == "FrProcData":
        *_, offset = fields.take("HHd")
        count = fields.take("ddfddH")[-1]
        fields.take(f"{count}d")
        for _ in range(count):
            fields.text()
    else:
        offset = fields.take("dddf")[1]
    return name, offset, fields.take("HI")


def _vector(file: BinaryIO, place: range, order: str, second: int, delay: float) -> Vector:
    fields = _Fields(_read(file, place.start, min(len(place), 1024)), order)
    fields.take(_COMMON)
    fields.text()
    compression, kind, length, n_bytes = fields.take("HHQQ")
    data = range(place.start + fields.position, place.start + fields.position + n_bytes)
    if data.stop + 32 > place.stop:
        raise ValueError(f"the samples at byte {data.start} have an impossible length")
    n_dimensions, _, step, first = struct.unpack(order + "IQdd", _read(file, data.stop, 28))
    scheme, dtype = compression & ~_LITTLE_ENDIAN, None
    if n_dimensions == 1 and scheme in (_RAW, _GZIP) and kind in _FLOATS:
        dtype = order + _FLOATS[kind]
        claimed = length * np.dtype(dtype).itemsize
        if claimed > _MOST_INFLATION * n_bytes or (scheme == _RAW and claimed != n_bytes):
            raise ValueError(f"it claims {length} samples in {n_bytes} bytes")
    return Vector(second + (delay + first), step, length, dtype, scheme == _GZIP, place, data)


def find_vectors(file: BinaryIO) -> dict[str, list[Vector]] | None:
    """Return each channel's vectors, or None for another version of the format.

    Raises
    ------
    ValueError, struct.error
        If the file is damaged.
    """
    if _read(file, 5, 1) != b"\x08":
        return None
    order = _byte_order(file)
    found = defaultdict(list)
    second = nanoseconds = 0
    channels, places = [], {}
    for kind, pointer, place in _structures(file, order):
        if kind == "FrameH":
            fields = _header(file, place, order)
            fields.text()
            *_, second, nanoseconds = fields.take("iIIII")
        elif kind in _CHANNELS:
            channels.append(_channel(kind, _header(file, place, order)))
        elif kind == "FrVect":
            places[tuple(pointer)] = place
        elif kind == "FrEndOfFrame":
            for name, offset, data in channels:
                if data in places:
                    delay = 1e-9 * nanoseconds + offset
                    found[name].append(_vector(file, places[data], order, second, delay))
            channels, places = [], {}
    return dict(found)


def stream(file: BinaryIO, vector: Vector) -> Iterator[NDArray[Any]]:
    """Yield a vector's samples in pieces. Its checksum is verified after the last."""
    structure, data, dtype = vector.structure, vector.data, np.dtype(vector.dtype)
    order, checksum = _byte_order(file), _Checksum()
    head = checksum.add(_read(file, structure.start, data.start - structure.start))
    pieces = (checksum.add(_read(file, at, min(_PIECE, data.stop - at))) for at in data[::_PIECE])
    count, rest = 0, b""
    for piece in _inflated(pieces) if vector.deflated else pieces:
        joined = rest + piece
        values = np.frombuffer(joined, dtype, len(joined) // dtype.itemsize)
        count, rest = count + len(values), joined[values.nbytes :]
        if count > vector.length:
            break
        yield values
    if count != vector.length:
        raise ValueError(f"it does not hold the {vector.length} samples that it claims")
    tail = _read(file, data.stop, structure.stop - data.stop)
    if struct.unpack_from(order + _COMMON, head)[1]:
        checksum.add(tail[:-4])
        checksum.check(tail[-4:], order)


def _inflated(pieces: Iterator[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for piece in pieces:
        yield inflater.decompress(piece, 4 * _PIECE)
        while inflater.unconsumed_tail and not inflater.eof:
            yield inflater.decompress(inflater.unconsumed_tail, 4 * _PIECE)
    yield inflater.flush()
