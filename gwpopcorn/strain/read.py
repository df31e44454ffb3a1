"""Strain from GWF, HDF5 and text files, as gwpy series."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.errors import Check, Finding, InputError, warn
from gwpopcorn.core.progress import steps
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.io.files import (
    LARGEST_IN_MEMORY,
    PathLike,
    check_readable,
    expanded,
    file_stamp,
    format_of,
    open_hdf5,
    unread_format,
)
from gwpopcorn.io.segment_lists import union
from gwpopcorn.io.text import Text, first_lines
from gwpopcorn.physics.detectors import NAMES
from gwpopcorn.strain.gwf import Rates, frame_contents
from gwpopcorn.strain.hdf5 import hdf5_contents
from gwpopcorn.strain.header import Contents, check_claim, failing_times, flag_names
from gwpopcorn.strain.stretches import LazySamples, Stretch, detector_name, join
from gwpopcorn.strain.text import FORMATS, array_contents, text_contents

__all__ = ["LazyStrain", "Strain", "find_files", "matches", "read_strain"]

# From files, folders, glob patterns and LAL caches to the files themselves.

_BINARY = (".gwf", ".h5", ".hdf", ".hdf5")
_TEXT = (".txt", ".dat", ".csv", ".txt.gz", ".dat.gz", ".csv.gz")
# Observatory, description, start, duration and address.
_ENTRY = re.compile(
    r"[\s\"]*[A-Za-z-][^\s,;\"]*[\s,;\"]+[^\s,;\"]+(?:[\s,;\"]+(?:[\d.]+|-)){2}[\s,;\"]+(.*)"
)
# Virgo's FFL puts the file first. gwpy also writes lists of the files alone.
_FILE_FIRST = re.compile(r"\s*([^#\s].*?\.(?:gwf|h5|hdf5?))(?:\s+[\d.]+){0,4}\s*", re.IGNORECASE)
_ADDRESS = re.compile(r"(\w+):(?://([^/]*))?(.*)")


def find_files(given: PathLike | Iterable[PathLike], checked: bool = True) -> list[Path]:
    """Return the files that `given` stands for, each once.

    Raises
    ------
    InputError
        If an entry stands for none, or a file is missing. If they are `checked`, also if one is
        empty, unreadable or a web page.
    """
    entries = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    files: list[Path] = []
    check: Callable[[Path], Path] = check_readable if checked else Path
    for entry in entries:
        entry = getattr(entry, "url", entry)  # of LAL's CacheEntry
        if isinstance(entry, str) and entry.startswith("file:"):
            entry = unquote(urlsplit(entry).path)
        if not isinstance(entry, str | os.PathLike):
            raise InputError(f"strain files are given by name, not as a {type(entry).__name__}")
        for path in matches(entry):
            if os.path.isdir(path):
                files += map(check, _in_folder(path))
            elif not checked and path.suffix.lower() in _BINARY and os.path.lexists(path):
                files.append(path)
            else:
                files += _in_cache(path, check) if _is_cache(check_readable(path)) else [path]
    return list(dict.fromkeys(files))


def matches(pattern: PathLike) -> list[Path]:
    """Return the paths that match a `pattern`, or a plain path as it is."""
    path = expanded(pattern)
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


def _in_cache(path: Path, check: Callable[[Path], Path]) -> list[Path]:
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
            files.append(check(file))
        except ValueError as error:
            raise text.error(number, str(error)) from error
    if not files:
        raise InputError(f"the cache {path} lists no files")
    return files


# Opening a strain file of any format, so that its samples can be read later and elsewhere.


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

    if (kind := format_of(path)) not in ("GWF", "HDF5", "text", "a NumPy array"):
        raise unread_format(path, kind, FORMATS)
    try:
        if kind == "HDF5":
            with open_hdf5(path) as file:
                yield hdf5_contents(path, file)
        elif kind == "GWF":
            yield frame_contents(path, rates)
        else:
            yield text_contents(path) if kind == "text" else array_contents(path)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} cannot be read as {kind} strain, and may be truncated or damaged ({error})"
        ) from error


# Reading a network's strain.

_Paths = PathLike | Iterable[PathLike]

_FLAG_CHANNEL = re.compile(r"MASK|STATE|FLAG|VETO|(?<![A-Z])(DQ|ODC)(?![A-Z])", re.IGNORECASE)
# The subsystems that record the environment, the suspensions and the laser.
_AUXILIARY = re.compile(r"\w\d:(PEM|ENV|SEI|ISI|HPI|SUS|ASC|IMC|PSL|TCS|ALS|SQZ)[-_]")
_STRAIN_CHANNEL = re.compile(r"STRAIN|HOFT|:h_\d+Hz", re.IGNORECASE)
_DETECTOR = re.compile(rf"(?<![A-Z0-9])({'|'.join(NAMES)})(?![A-Z0-9])")


class Strain(dict[str, Any]):
    """A dict of each detector's strain, with its `inputs` and the GPS intervals `flagged`."""

    inputs: tuple[str, ...] = ()
    geometry: str | None = None
    flagged: Mapping[str, FloatArray] = MappingProxyType({})


class LazyStrain(Mapping[str, Any]):
    """Each detector's strain, still in its files. Indexing it reads one detector's series.

    Whatever is put in `attrs` is recorded in the spectra.
    """

    def __init__(
        self,
        stretches: Mapping[str, list[Stretch]],
        channels: Mapping[str, str],
        inputs: tuple[str, ...],
        flagged: Mapping[str, FloatArray],
    ) -> None:
        self.stretches, self.channels, self.inputs = stretches, channels, inputs
        self.flagged = flagged
        self.attrs: dict[str, Any] = {}

    def __getitem__(self, detector: str) -> Any:
        from gwpy.timeseries import TimeSeries, TimeSeriesList

        name = self.channels[detector]
        series = [
            TimeSeries(
                _in_memory(stretch, self.flagged[detector]),
                t0=stretch.start,
                sample_rate=stretch.rate,
                name=name,
                channel=name if name.startswith(f"{detector}:") else None,
                copy=False,
            )
            for stretch in self.stretches[detector]
        ]
        return series[0] if len(series) == 1 else TimeSeriesList(*series)

    def __contains__(self, detector: object) -> bool:
        return detector in self.stretches

    def __iter__(self) -> Iterator[str]:
        return iter(self.stretches)

    def __len__(self) -> int:
        return len(self.stretches)

    def __repr__(self) -> str:
        return f"<strain of {', '.join(self)}, in {len(self.inputs)} files>"


def _in_memory(stretch: Stretch, flagged: FloatArray) -> Any:
    values = np.asarray(stretch.values)
    values = np.require(values, values.dtype.newbyteorder("="), "W")
    inside = flagged[(flagged[:, 1] > stretch.start) & (flagged[:, 0] < stretch.end)]
    if len(inside):
        # In the samples themselves, so that the flags hold for any series made from these.
        values = values.astype(np.result_type(values, np.float32))
        for start, end in inside:
            values[max(stretch.index(start), 0) : stretch.index(end)] = np.nan
    return values


def read_strain(
    paths: _Paths | Mapping[str, _Paths],
    *,
    channels: str | Sequence[str] | None = None,
    flags: str | Sequence[str] | None = None,
    lazy: bool | None = None,
    progress: bool = False,
) -> Strain | LazyStrain:
    """Read detector strain from files.

    Parameters
    ----------
    paths
        GWF, HDF5 or text files, folders, glob patterns or LAL caches, in any order. Where neither
        a file's contents nor its name tell the detector, give a mapping such as
        ``{"H1": "a.hdf5", "L1": "b.hdf5"}``, with any other files under ``"*"``.
    channels
        The channels or HDF5 datasets to read. Needed only if a file has several candidates for
        one detector.
    flags
        The GWOSC flags that the data must pass, such as ``["default", "CBC_CAT2"]``, or ``"none"``.
        The default is ``DATA``, category 1, and no hardware injection but continuous waves.
        Samples that fail are NaN.
    lazy
        Read only the headers, so that `compute_spectra` can go through files of any size.
        Indexing the result then reads that detector's series, each time. By default it is lazy
        if the samples would take more than 1 GiB.
    progress
        Show a progress bar.

    Returns
    -------
    mapping
        For each detector a gwpy ``TimeSeries``, or a ``TimeSeriesList`` if its data have gaps.

    Raises
    ------
    InputError
        If a file cannot be read, leaves its channel or detector in doubt, or disagrees with
        another where they overlap.
    """
    named = paths.items() if isinstance(paths, Mapping) else [("*", paths)]
    files = [
        (None if name == "*" else detector_name(name), path)
        for name, entry in named
        for path in find_files(entry)
    ]
    if not files:
        raise InputError("no strain files were given")
    wanted = [channels] if isinstance(channels, str) else list(channels or [])

    stretches: dict[str, list[Stretch]] = defaultdict(list)
    failed: dict[str, list[FloatArray]] = defaultdict(list)
    rates: Rates = {}
    required, channel_of, seen, unmasked = flag_names(flags), {}, set(), []
    for given, path in steps(files, "Finding strain", progress):
        with open_strain_file(path, rates) as contents:
            seen.update(contents.channels)
            for detector, channel in _choose(path, contents.channels, wanted, given).items():
                channel_of[detector] = channel
                stretches[detector] += unread_stretches(path, contents, channel, rates)
                masks = contents.masks(channel) if required else []
                failed[detector].append(failing_times(path, masks, required))
                unmasked += [] if masks else [path]
    if unmasked and (chosen := [name for name in required if name != "DEFAULT"]):
        cause = (
            f"{unmasked[0]} has no data-quality masks, so the flag {chosen[0]} cannot be applied"
        )
        if len(unmasked) == sum(map(len, failed.values())):
            raise InputError(cause)
        warn(f"{cause} to it")
    if missing := [channel for channel in wanted if channel not in seen]:
        raise InputError(f"no file has the channel {missing[0]!r}. They have: {_listed(seen)}")

    joined = {detector: join(stretches[detector]) for detector in sorted(stretches)}
    inputs = tuple(dict.fromkeys(str(path) for _, path in files))
    flagged = {detector: union(np.concatenate(own)) for detector, own in failed.items()}
    unread = LazyStrain(joined, channel_of, inputs, flagged)
    n_samples = sum(len(stretch.values) for own in joined.values() for stretch in own)
    if lazy or (lazy is None and 8 * n_samples > LARGEST_IN_MEMORY):
        return unread
    strain = Strain(
        (name, unread[name]) for name in steps(list(joined), "Reading strain", progress)
    )
    strain.inputs, strain.flagged = inputs, flagged
    return strain


def _choose(
    path: Path, available: Sequence[str], wanted: Sequence[str], given: str | None
) -> dict[str, str]:
    """Pick one channel for each detector in a file."""
    if wanted:
        candidates = [name for name in available if name in wanted]
    else:
        candidates = [name for name in available if not _FLAG_CHANNEL.search(name)]
        candidates = [name for name in candidates if _STRAIN_CHANNEL.search(name)] or candidates
    if given and len(candidates) > 1:
        candidates = [name for name in candidates if _channel_detector(name) in (given, None)]
    if not candidates:
        sought = f"none of the channels {_listed(wanted)}" if wanted else "no strain channel"
        whose = f" for {given}" if given else ""
        raise InputError(f"{path} has {sought}{whose}. It has: {_listed(available)}")

    by_detector = defaultdict(list)
    for name in candidates:
        if not wanted and _AUXILIARY.match(name) and not _STRAIN_CHANNEL.search(name):
            message = f"{path} has no strain channel, but only {name}: name that if it is meant"
            warn(Finding(message, Check.NOT_STRAIN))
        if given and (own := _channel_detector(name)) not in (given, None):
            message = f"{path} says that it is from {own}, but was given as {given}"
            warn(Finding(message, Check.WRONG_DETECTOR))
        by_detector[given or _channel_detector(name) or _file_detector(path)].append(name)
    for detector, names in by_detector.items():
        if len(names) > 1:
            raise InputError(
                f"{path} has several channels that could be the strain of {detector}: "
                f"{_listed(names)}. Name the channel to read."
            )
    return {detector: names[0] for detector, names in by_detector.items()}


def _detectors_in(name: str) -> set[str]:
    found = set(_DETECTOR.findall(name))
    # Beside an observatory's name, A1 or E1 is far likelier a label than a detector of the future.
    return {x for x in found if x[0] in "HLVKGI"} or found


def _channel_detector(channel: str) -> str | None:
    if prefix := re.match(rf"([A-Z]\d|{'|'.join(NAMES)}):", channel.upper()):
        return prefix[1]
    found = _detectors_in(channel.upper())
    return found.pop() if len(found) == 1 else None


def _file_detector(path: Path) -> str:
    # The V1 of LOSC_4_V1 is a release number, not Virgo.
    found = _detectors_in(re.sub(r"OSC_\w*?\d+_V\d", "", path.name.upper()))
    if len(found) != 1:
        raise InputError(
            f"{path} does not say which detector it is from. Put one name such as H1 in the "
            f"file's name, or give it as H1={path}, or in Python as {{'H1': path, ...}}."
        )
    return found.pop()


def _listed(names: Iterable[str], limit: int = 20) -> str:
    ordered = sorted(names)
    more = f" and {len(ordered) - limit} more" if len(ordered) > limit else ""
    return (", ".join(ordered[:limit]) or "no time series") + more
