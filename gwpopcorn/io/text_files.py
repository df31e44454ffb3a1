"""Decoding text files, gzipped or not, in UTF-8, UTF-16, UTF-32 or Latin-1."""

import codecs
import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gwpopcorn.errors import InputError
from gwpopcorn.io.files import PathLike, check_readable
from gwpopcorn.io.formats import format_of, unread_format

__all__ = ["LONGEST_LINE", "first_lines", "line_batches", "read_text"]

# A curve with a million rows takes 50 MB.
_MOST_CHARACTERS = 64 * 2**20
LONGEST_LINE = 100_000
_BATCH = 2**20  # characters

# UTF-32 first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
# "surrogateescape" turns a byte b that is not UTF-8 into U+DC00 + b. It is read as Latin-1, since
# digits are the same in every one-byte encoding. Files joined with cat keep byte-order marks.
_REPAIRS = {0xDC00 + byte: byte for byte in range(128, 256)} | {0xFEFF: None}


def read_text(path: PathLike) -> str:
    """Return the whole of a text file, with ``\\n`` ending each line.

    Raises
    ------
    InputError
        If it is missing, empty, damaged, not text, or holds more than 64 MiB.
    """
    if (kind := format_of(path := check_readable(path))) != "text":
        raise unread_format(path, kind, "a text file")
    with _open_text(path) as file:
        content = file.read(_MOST_CHARACTERS + 1)
    if len(content) > _MOST_CHARACTERS:
        raise InputError(f"{path} holds more than {_MOST_CHARACTERS >> 20} MiB, the limit for text")
    if "\0" in content:
        raise InputError(f"{path} is not a text file")
    if not (content := _repaired(content)).strip():
        raise InputError(f"{path} is empty")
    if content.lstrip()[:20].lower().startswith(("<!doctype html", "<html")):
        raise InputError(f"{path} is a web page, not data: its download probably failed")
    return content


def line_batches(path: Path, largest: int, size: int = _BATCH) -> Iterator[list[str]]:
    """Yield the lines of a long file, such as strain, about `size` characters at a time.

    Raises
    ------
    InputError
        If it is damaged, not text, or holds more than `largest` characters.
    """
    too_large = InputError(f"{path} holds more than {largest >> 20} MiB, the limit for such text")
    with _open_text(path) as file:
        if path.stat().st_size > largest:
            raise too_large
        count = 0
        while batch := file.read(size):
            batch += (rest := file.readline(LONGEST_LINE))
            if "\0" in batch:
                raise InputError(f"{path} is neither GWF, HDF5 nor text, or is damaged")
            if len(rest) == LONGEST_LINE:
                raise InputError(f"{path} has a line of over {LONGEST_LINE:,} characters")
            if (count := count + len(batch)) > largest:
                raise too_large
            yield _repaired(batch).removesuffix("\n").split("\n")


def first_lines(path: Path) -> list[str]:
    """Return enough of a text file's lines to tell what kind it is."""
    return next(line_batches(path, sys.maxsize, 2**14), [])


@contextmanager
def _open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    """Open a file in the encoding that it shows, and turn a failure to read it into an error."""
    try:
        with path.open("rb") as file:
            data: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            wide = _encoding(data.peek(4))
            with io.TextIOWrapper(
                data, wide or "utf-8", "strict" if wide else "surrogateescape"
            ) as text:
                yield text
    except UnicodeError as error:
        raise InputError(f"{path} is not a text file, or is truncated ({error})") from error
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged ({error})") from error


def _repaired(text: str) -> str:
    return text if text.isascii() else text.translate(_REPAIRS)


def _encoding(data: bytes) -> str | None:
    """Return the wide encoding that the first bytes show, if any."""
    encoding = next((name for marks, name in _MARKS.items() if data.startswith(marks)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding
