"""Notch lists, segment lists and gates, each as sorted, disjoint intervals of shape (n, 2)."""

import json
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.units import gps_time
from gwpopcorn.io.files import PathLike, check_readable, format_of, open_hdf5, unread_format
from gwpopcorn.io.text import Table, Text, parse_table, read_text

__all__ = [
    "as_gates",
    "as_notches",
    "as_segments",
    "coincident",
    "complement",
    "overlap",
    "overlapping",
    "read_flags",
    "seconds_within",
    "true_runs",
    "union",
    "within",
]

# Flags and segment lists in the files that gwpy writes: LIGO_LW XML, HDF5 and JSON.


def read_flags(given: Any) -> dict[str, Any] | None:
    """Return the active segments of each flag in a file, by name. Plain text gives None."""
    if not isinstance(given, str | os.PathLike):
        return None
    kind = format_of(path := check_readable(given))
    if kind not in ("text", "XML", "HDF5"):
        raise unread_format(path, kind, "text, or gwpy's flags or segments in XML, HDF5 or JSON")
    try:
        flags = {"text": _from_json, "XML": _from_xml, "HDF5": _from_hdf5}[kind](path)
    except InputError:
        raise
    except Exception as error:  # each parser has errors of its own
        raise InputError(f"gwpy cannot read flags or segments from {path} ({error})") from error
    if flags == {}:
        raise InputError(f"{path} is {kind}, but holds no flags or segments of gwpy's")
    return flags


def _from_json(path: Path) -> dict[str, Any] | None:
    text = read_text(path)
    if not (text.lstrip().startswith("{") and '"active"' in text):
        return None
    flag = json.loads(text)
    return {":".join(str(flag[x]) for x in ("ifo", "name") if flag.get(x)): flag["active"]}


def _from_xml(path: Path) -> dict[str, Any]:
    from gwpy.segments import DataQualityDict

    return {name: flag.active for name, flag in DataQualityDict.read(path, format="ligolw").items()}


def _from_hdf5(path: Path) -> dict[str, Any]:
    import h5py
    from gwpy.segments import SegmentList

    found: dict[str, Any] = {}

    def collect(location: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and "start_time_ns" in (item.dtype.names or ()):
            flag, _, leaf = location.rpartition("/")
            if leaf != "known":
                name = item.parent.attrs.get("name", flag) if leaf == "active" else location
                found[str(name)] = SegmentList.read(file, path=location, format="hdf5")

    with open_hdf5(path) as file:
        file.visititems(collect)
    return found


# Lists of intervals, from text or from Python.

# A duration may have been rounded more coarsely than the times, in s.
_DURATION_TOLERANCE = 0.011
# A wider gate is surely a GPS time in the wrong column, in s.
_WIDEST_GATE = 1000
_MATLAB_KEY = re.compile(r"(freqsToRemove|nBinsToRemove|deltaF)\b[ =:]*(.*)")
_TIME = re.compile(r"\d{9,10}(\.\d*)?|\d{4}-\d+-\d+([T ][\d:.+Z -]*(UTC)?)?")
_INTERVAL = re.compile(r"(?=.*\d)[\d\s.:,;/eE+TZ\[\]()–-]+")

_Refuse = Callable[[np.ndarray, str], None]


def union(intervals: Any, gap: float = 0) -> FloatArray:
    """Sort intervals, and merge those that overlap or come within `gap` of each other."""
    rows = np.asarray(intervals, dtype=np.float64).reshape(-1, 2)
    if not len(rows):
        return rows
    rows = rows[np.argsort(rows[:, 0])]
    ends = np.maximum.accumulate(rows[:, 1])
    breaks = rows[1:, 0] > ends[:-1] + gap
    return np.column_stack([rows[np.r_[True, breaks], 0], ends[np.r_[breaks, True]]])


def complement(intervals: FloatArray) -> FloatArray:
    """Return everything outside sorted, disjoint `intervals`."""
    rows = np.r_[-np.inf, intervals.ravel(), np.inf].reshape(-1, 2)
    return rows[rows[:, 0] < rows[:, 1]]


def coincident(observing: Iterable[FloatArray]) -> FloatArray:
    """Return the intervals in which two or more of the detectors' intervals overlap."""
    edges = np.concatenate([union(own) for own in observing]).ravel()
    order = np.argsort(edges, kind="stable")
    times, count = edges[order], np.where(order % 2, -1, 1).cumsum()
    both = np.flatnonzero((count[:-1] >= 2) & (times[1:] > times[:-1]))
    return union(np.c_[times[both], times[both + 1]])


def overlap(one: Any, other: Any) -> FloatArray:
    """Return the intervals that two lists share."""
    return coincident([one, other])


def overlapping(starts: FloatArray, duration: float, intervals: FloatArray) -> np.ndarray:
    """Tell which segments overlap any of the sorted, disjoint `intervals`."""
    first = np.searchsorted(intervals[:, 1], starts + 1e-6, "right")
    return np.asarray(np.r_[intervals[:, 0], np.inf][first] < starts + duration - 1e-6)


def within(intervals: Any, start: float, end: float) -> FloatArray:
    """Return the part of `intervals` from `start` to `end`."""
    clipped = np.clip(np.reshape(intervals, (-1, 2)), start, end).astype(float)
    return clipped[clipped[:, 0] < clipped[:, 1]]


def seconds_within(intervals: FloatArray, start: float, end: float) -> float:
    """Return how much of `intervals` lies from `start` to `end`."""
    return float(np.diff(np.clip(intervals, start, max(start, end))).sum())


def true_runs(mask: np.ndarray, shortest: int = 1) -> np.ndarray:
    """Return the (start, stop) indices of each run of `shortest` or more true values."""
    runs = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return runs[runs[:, 1] - runs[:, 0] >= shortest]


def read_notches(path: PathLike) -> FloatArray:
    """Read the frequency bands of a notch list, in Hz.

    The layouts are pygwb's ``low, high, description``, the readable ``[low, high] Hz description``
    and stochastic.m's ``freqsToRemove`` with ``nBinsToRemove``.

    Raises
    ------
    InputError
        If the file is in none of them, or is ambiguous.
    """
    text = Text.read(path)
    if "freqsToRemove" in text.content and any(_MATLAB_KEY.match(x) for _, x in text.lines()):
        return _matlab_notches(text)
    table = parse_table(text, labelled=True)
    return _bands(table.values, table.refuse)


def read_segments(path: PathLike) -> FloatArray:
    """Read the GPS intervals of a segment list.

    The layouts are ``start end``, ``start end duration``, ``index start end duration``, GWOSC's
    timeline JSON, and gwpy's files of flags, whose active times count.

    Raises
    ------
    InputError
        If the file is in none of them, or its durations contradict its times.
    """
    return _read_times(path, _segments)


def read_gates(path: PathLike) -> FloatArray:
    """Read the GPS intervals of PyCBC's ``centre half-width taper`` gates, or of a segment list.

    An interval includes the tapers.

    Raises
    ------
    InputError
        If the file is neither, or is ambiguous.
    """
    return _read_times(path, _gates)


def as_notches(given: Any, name: str) -> FloatArray:
    """Interpret the option `name`: files or (low, high) pairs in Hz."""
    return _gather(given, name, "Hz", read_notches, _bands)


def as_segments(given: Any, name: str) -> FloatArray:
    """Interpret the option `name`: files, gwpy flags or segments, or (start, end) pairs."""
    return _gather(given, name, "s", read_segments, _segments)


def as_gates(given: Any, name: str) -> FloatArray:
    """Interpret the option `name`: as for `as_segments`, or PyCBC's triples."""
    return _gather(given, name, "s", read_gates, _gates)


def is_mistyped_interval(given: Any) -> bool:
    """Tell text that names no file, and looks like two numbers or dates."""
    looks = isinstance(given, str) and _INTERVAL.fullmatch(
        given.replace("Hz", "").replace("to", " ")
    )
    return bool(looks) and not os.path.lexists(given)


def _columns(table: Any) -> list[Any]:
    """Return the two columns that a table names as its limits, or else all."""
    names = {str(name).lower(): name for name in table.columns}
    pairs = [("start", "end"), ("start", "stop"), ("gps_start", "gps_end"), ("low", "high")]
    limits = next((pair for pair in pairs if names.keys() >= set(pair)), names)
    return [names[name] for name in limits]


def _gather(
    given: Any,
    name: str,
    unit: str,
    read: Callable[[PathLike], FloatArray],
    interpret: Callable[[FloatArray, _Refuse], FloatArray],
) -> FloatArray:
    if isinstance(given, str | os.PathLike):
        if is_mistyped_interval(given):
            examples = "59.5:60.5" if unit == "Hz" else "START:END in GPS time, or START/END in UTC"
            raise InputError(
                f"{name}: {given!r} is not an interval. Give a pair of numbers, which on the "
                f"command line is {examples}"
            )
        return read(given)
    given = getattr(given, "active", given)
    if hasattr(given, "columns"):  # a table of pandas's or astropy's
        given = list(zip(*(given[column] for column in _columns(given)), strict=True))
    if not isinstance(given, Iterable) or isinstance(given, bytes) or not getattr(given, "ndim", 1):
        raise InputError(f"{name} must be a file or a list of pairs, not {given!r}")
    items = list(given)
    if not items or any(_is_nested(item) for item in items):
        parts = [_gather(item, name, unit, read, interpret) for item in items]
        return union(np.concatenate(parts) if parts else [])
    if not any(_is_row(item) for item in items):
        items = [items]

    def refuse(faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            raise InputError(f"{name}, entry {items[int(faulty.argmax())]!r}: {cause}")

    try:
        rows = np.array([[_number(x, unit) for x in row] for row in items])
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a file or a list of pairs in {unit} ({error})") from error
    return interpret(rows, refuse)


def _number(value: Any, unit: str) -> float:
    if unit == "s":
        return gps_time(value)
    return float(value.to_value(unit) if hasattr(value, "unit") else value)


def _is_row(item: Any) -> bool:
    return isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0


def _is_nested(item: Any) -> bool:
    """Tell a whole list of intervals from one interval or one number."""
    if isinstance(item, str) and _TIME.fullmatch(item):
        return False
    if isinstance(item, str | os.PathLike) or hasattr(item, "active") or hasattr(item, "columns"):
        return True
    return _is_row(item) and (not len(item) or _is_row(item[0]))


def _read_times(
    path: PathLike, interpret: Callable[[FloatArray, _Refuse], FloatArray]
) -> FloatArray:
    if (flags := read_flags(path)) is not None:
        return as_segments(list(flags.values()), str(path))
    text = Text.read(path)
    if re.match(r"\s*(\{|\[\s*[\[\]])", text.content):
        return _timeline(text)
    table = parse_table(text)
    return interpret(table.values, table.refuse)


def _timeline(text: Text) -> FloatArray:
    try:
        document = json.loads(text.content)
    except (ValueError, RecursionError) as error:
        raise text.error(getattr(error, "lineno", 1), f"not valid JSON ({error})") from error
    rows = document.get("segments") if isinstance(document, dict) else document
    if not isinstance(rows, list) or not all(
        isinstance(row, list) and len(row) == 2 and all(type(x) in (int, float) for x in row)
        for row in rows
    ):
        raise InputError(f'{text.path} has no list of [start, end] pairs under "segments"')
    # Through text, so that an absurdly long integer becomes infinite and does not overflow.
    return as_segments([[float(str(x)) for x in row] for row in rows], str(text.path))


def _ordered(rows: FloatArray, refuse: _Refuse, cause: str) -> FloatArray:
    refuse(np.isnan(rows[:, 0]) | np.isnan(rows[:, 1]), "NaN is not a limit")
    refuse(rows[:, 1] < rows[:, 0], cause)
    return union(rows)


def _bands(rows: FloatArray, refuse: _Refuse) -> FloatArray:
    refuse(
        np.full(len(rows), rows.shape[1] != 2),
        f"a notch is two numbers, its lowest and highest frequency, not {rows.shape[1]}",
    )
    refuse(rows[:, 0] < 0, "a frequency cannot be negative")
    return _ordered(rows, refuse, "a notch is its lowest frequency and then its highest")


def _has_duration(rows: FloatArray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.abs(rows[:, -2] - rows[:, -3] - rows[:, -1]) <= _DURATION_TOLERANCE


def _segments(rows: FloatArray, refuse: _Refuse) -> FloatArray:
    refuse(
        np.full(len(rows), rows.shape[1] not in (2, 3, 4)),
        "a segment is 'start end', 'start end duration' or 'index start end duration'",
    )
    if rows.shape[1] > 2:
        refuse(~_has_duration(rows), "the last number is not the duration, end minus start")
        rows = rows[:, -3:-1]
    rows = _ordered(rows, refuse, "the segment ends before it starts; give 'start end' in GPS time")
    return rows[rows[:, 0] < rows[:, 1]]


def _gates(rows: FloatArray, refuse: _Refuse) -> FloatArray:
    if rows.shape[1] != 3 or _has_duration(rows).all():
        return _segments(rows, refuse)
    refuse(_has_duration(rows), "this is 'start end duration', but other rows are not")
    centre, widths = rows[:, 0], rows[:, 1:]
    refuse(
        ~(np.isfinite(centre) & ((widths >= 0) & (widths <= _WIDEST_GATE)).all(axis=1)),
        "a gate is 'centre half-width taper' or 'start end duration', and this is neither",
    )
    reach = widths.sum(axis=1)
    return union(np.column_stack([centre - reach, centre + reach])[reach > 0])


def _matlab_notches(text: Text) -> FloatArray:
    """Read stochastic.m's layout, which counts bins whose width it need not state."""
    found: dict[str, Table] = {}
    for number, line in text.lines():
        # A whole parameter file has other settings too.
        if not (match := _MATLAB_KEY.match(line)):
            if line[0].isdigit():
                raise text.error(number, "these numbers belong to no setting")
            continue
        if match[1] in found:
            raise text.error(number, f"{match[1]} is given twice")
        try:
            values = np.array([float(x) for x in re.split(r"[, ]+", match[2].strip("[],; "))])
        except ValueError as error:
            raise text.error(number, f"{match[1]} must be numbers ({error})") from error
        found[match[1]] = Table(text, values, [number] * len(values))
        found[match[1]].refuse(~(np.abs(values) < 1e12), f"{match[1]} is out of range")
    if missing := [key for key in ("freqsToRemove", "nBinsToRemove") if key not in found]:
        raise InputError(f"{text.path} has no line for {missing[0]}")
    centres, counts = found["freqsToRemove"], found["nBinsToRemove"]
    if len(centres.values) != len(counts.values):
        raise text.error(
            counts.lines[0], f"{len(counts.values)} counts for {len(centres.values)} frequencies"
        )
    counts.refuse(counts.values % 1 != 0, "a count of bins must be a whole number")

    advice = "Add a line such as 'deltaF 0.03125'."
    if "deltaF" in found:
        stated = found["deltaF"]
        stated.refuse((stated.values <= 0) | (len(stated.values) > 1), "deltaF is one width in Hz")
        step = stated.values[0]
    else:
        named = re.findall(r"(?<![\dA-Za-z.])0\.\d{0,9}[1-9]", text.path.name)
        if len(named) != 1:
            raise text.error(counts.lines[0], f"the width of these bins is not stated. {advice}")
        step = float(named[0])
        centres.refuse(
            np.abs((centres.values / step + 0.5) % 1 - 0.5) > 0.01,
            f"the frequencies are not multiples of the {step:g} Hz in the file's name. {advice}",
        )
    # An even count has no middle bin, so it is widened by one to cover either convention.
    reach = (counts.values // 2 + 0.5) * step
    bands = np.column_stack([centres.values - reach, centres.values + reach])
    return union(bands[counts.values > 0])
