"""From files, folders, glob patterns and LAL caches to the files themselves."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote, urlsplit

from gwpopcorn.errors import InputError
from gwpopcorn.io.files import PathLike, check_readable, expanded
from gwpopcorn.io.text_files import first_lines
from gwpopcorn.io.text_tables import Text

__all__ = ["find_files"]

_BINARY = (".gwf", ".h5", ".hdf", ".hdf5")
_TEXT = (".txt", ".dat", ".csv", ".txt.gz", ".dat.gz", ".csv.gz")
# Observatory, description, start, duration and address.
_ENTRY = re.compile(
    r"[\s\"]*[A-Za-z-][^\s,;\"]*[\s,;\"]+[^\s,;\"]+(?:[\s,;\"]+(?:[\d.]+|-)){2}[\s,;\"]+(.*)"
)
# Virgo's FFL puts the file first. gwpy also writes lists of the files alone.
_FILE_FIRST = re.compile(r"\s*([^#\s].*?\.(?:gwf|h5|hdf5?))(?:\s+[\d.]+){0,4}\s*", re.IGNORECASE)
_ADDRESS = re.compile(r"(\w+):(?://([^/]*))?(.*)")


def find_files(given: PathLike | Iterable[PathLike]) -> list[Path]:
    """Return the files that `given` stands for, each once.

    Raises
    ------
    InputError
        If an entry stands for none, or a file is missing, empty or a web page.
    """
    entries = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    files: list[Path] = []
    for entry in entries:
        entry = getattr(entry, "url", entry)  # of LAL's CacheEntry
        if isinstance(entry, str) and entry.startswith("file:"):
            entry = unquote(urlsplit(entry).path)
        if not isinstance(entry, str | os.PathLike):
            raise InputError(f"strain files are given by name, not as a {type(entry).__name__}")
        for path in _matches(expanded(entry)):
            if os.path.isdir(path):
                files += map(check_readable, _in_folder(path))
            else:
                files += _in_cache(path) if _is_cache(check_readable(path)) else [path]
    return list(dict.fromkeys(files))


def _matches(path: Path) -> list[Path]:
    if os.path.lexists(path) or not re.search(r"[*?[]", str(path)):
        return [path]
    if not (names := glob.glob(str(path), recursive=True)):
        raise InputError(f"{path}: no such file, and none matches it as a pattern")
    return [Path(name) for name in sorted(names)]


def _in_folder(folder: Path) -> list[Path]:
    names = glob.glob("**/*", root_dir=folder, recursive=True)
    paths = [folder / name for name in sorted(names) if not (folder / name).is_dir()]
    binary = [path for path in paths if path.name.lower().endswith(_BINARY)]
    text = [path for path in paths if path.name.lower().endswith(_TEXT)]
    # Beside frames, text is far more often a segment list or a note than strain.
    found = binary + [path for path in text if not binary or "OSC_" in path.name.upper()]
    if not found:
        raise InputError(
            f"the folder {folder} has no file that ends in {', '.join(_BINARY + _TEXT)}"
        )
    return found


def _entry(line: str) -> re.Match[str] | None:
    return _ENTRY.fullmatch(line) or _FILE_FIRST.fullmatch(line)


def _is_cache(path: Path) -> bool:
    if path.suffix.lower() in (".lcf", ".cache", ".ffl"):
        return True
    if path.suffix.lower() in (*_BINARY, ".nc"):
        return False
    try:
        entries = [_entry(line[:1000]) for line in first_lines(path)[:20]]
    except InputError:
        return False
    return any(
        entry[1].lower().strip('",; \t').endswith(_BINARY + _TEXT) for entry in entries if entry
    )


def _in_cache(path: Path) -> list[Path]:
    text = Text.read(path)
    files: list[Path] = []
    # Not Text.lines, since % and // belong to an address.
    for number, line in enumerate(text.content.split("\n"), 1):
        if not line.strip().strip(",;") or line.lstrip().startswith("#"):
            continue
        if not (entry := _entry(line)):
            if not files and "/" not in line and not line.strip().lower().endswith(_BINARY):
                continue  # a title or a header
            raise text.error(number, "an entry is 'observatory description start duration file'")
        name = entry[1].strip().rstrip('",;')
        if address := _ADDRESS.fullmatch(name):
            if address[1].lower() != "file":
                raise text.error(number, f"{name[:200]} is not a local file. Download it first.")
            name = address[3] if os.path.exists(address[3]) else unquote(address[3])
        file = path.parent / name if os.path.exists(path.parent / name) else Path(name)
        try:
            files.append(check_readable(file))
        except ValueError as error:
            raise text.error(number, str(error)) from error
    if not files:
        raise InputError(f"the cache {path} lists no files")
    return files
