"""Lists of mergers: times alone, or a catalogue as a table, CSV or GWOSC's JSON."""

import csv
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gwpopcorn.core.errors import InputError, warn
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.units import gps_time
from gwpopcorn.io.columns import key_of, read_columns
from gwpopcorn.io.files import atomic_write, check_readable, format_of, unread_format
from gwpopcorn.io.text import Text

__all__ = ["as_catalogue", "confident_mergers", "named_mergers", "write_catalogue", "write_table"]

# The names that GWOSC, gwpy's event tables, PyCBC and bilby give to a column, as `key_of` has them.
_TIME = ("gps", "gpstime", "geocenttime", "mergertime", "tc", "time")
_SNR = ("networkmatchedfiltersnr", "networksnr", "snr")
_NAME = ("commonname", "name", "eventname", "event")
_CATALOGUE = ("catalog", "catalogshortname", "catalogue")
_DETECTORS_SNR = re.compile(r"(matchedfilter)?snr[hlvkg]1?|[hlvkg]1?(matchedfilter)?snr")
# In the name of a list on GWOSC: the LVK's own, other groups', and those of doubtful triggers.
_LVK = re.compile(r"GWTC|Initial_LIGO|^O\d.*(Discovery|Preliminary|marginal)|^$", re.IGNORECASE)
_OTHER_GROUPS = re.compile(r"IAS|OGC", re.IGNORECASE)
_DOUBTFUL = re.compile(r"marginal|auxiliary|preliminary|retracted", re.IGNORECASE)
_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # what a spreadsheet runs, at the start of a cell
_SAME_EVENT = 0.5  # s: the versions of one event differ by a tenth of a second or so
_LATEST = 4e9  # GPS: a larger number is in other units, such as nanoseconds


class Catalogue(NamedTuple):
    """Each merger's GPS time, and its observed network SNR or NaN, in order of time."""

    gps: FloatArray
    snr: FloatArray


class _Event(NamedTuple):
    """One row of a catalogue: one version of an event."""

    gps: float
    snr: float
    version: float
    name: str
    catalogue: str


def as_catalogue(given: Any) -> Catalogue:
    """Return the mergers in a file, a table or a list of times.

    An event that is listed more than once counts once, as its highest version that has an SNR.
    """
    if isinstance(given, Catalogue):
        return given
    columns = named_mergers(given)
    return Catalogue(np.array(columns["gps"], float), np.array(columns["snr"], float))


def named_mergers(given: Any) -> dict[str, list[Any]]:
    """Return the same as the columns ``name``, ``gps`` and ``snr``."""
    return _columns(_by_event(_events(*_rows(given))))


def confident_mergers(rows: list[Any], source: str) -> dict[str, list[Any]]:
    """Return the columns of those events of GWOSC's that the LVK's latest word calls mergers."""
    events = _events(_gwosc_rows(rows, source), source)
    others = {event.catalogue for event in events if not _LVK.search(event.catalogue)}
    if unknown := sorted(name for name in others if not _OTHER_GROUPS.search(name)):
        warn(
            f"{source} lists events in {', '.join(unknown)}, which is not known as the LVK's, so "
            "they are not set aside: give your own list as resolved if they should be"
        )
    confident = []
    for versions in _by_event([event for event in events if event.catalogue not in others]):
        latest = max(versions, key=lambda x: ("GWTC" in x.catalogue, x.version))
        if not (_DOUBTFUL.search(latest.catalogue) or latest.name.startswith("GRB")):
            confident.append(versions)
    return _columns(confident)


def write_catalogue(mergers: Mapping[str, list[Any]], path: Path) -> None:
    """Write the columns of `named_mergers` as CSV."""
    write_table({"name": mergers["name"], "GPS": mergers["gps"], "snr": mergers["snr"]}, path)


def write_table(columns: Mapping[str, Sequence[Any]], path: Path) -> None:
    """Write CSV, in which no entry of the column ``name`` passes for a formula."""
    columns = {**columns, "name": ["'" * x.startswith(_FORMULA) + x for x in columns["name"]]}
    with atomic_write(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])


def _rows(given: Any) -> tuple[Iterable[Mapping[Any, Any]], str]:
    """Return the rows of a catalogue in any form, and what to call it."""
    source = "resolved"
    if isinstance(given, str | os.PathLike):
        if (kind := format_of(path := check_readable(given))) == "text":
            return _read(Text.read(given)), str(given)
        given, source = _read_table(path, kind), str(path)
    if isinstance(given, Mapping) and given.keys() & {"events", "results"}:
        return _gwosc_rows(given, source), source
    given = given._asdict() if isinstance(given, Catalogue) else given
    names = given if isinstance(given, Mapping) else getattr(given, "columns", None)
    if names is not None:
        columns = [list(given[name]) for name in names]
        return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)], source
    if np.ndim(times := np.atleast_1d(np.asarray(getattr(given, "gps", given), dtype=object))) > 1:
        raise InputError(f"{source} must have one GPS time for each merger, not intervals")
    return [{"gps": time} for time in times], source


def _read_table(path: Path, kind: str) -> Any:
    """Return the times in a NumPy file, or a table that gwpy's ``EventTable`` wrote."""
    if kind not in ("a NumPy array", "HDF5", "FITS"):
        raise unread_format(path, kind, "text, CSV, JSON, .npy, or a table in HDF5 or FITS")
    from gwpy.table import EventTable

    try:
        return np.load(path) if "NumPy" in kind else EventTable.read(path, format=kind.lower())
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is {kind}, but cannot be read as one table ({error})") from error


def _read(text: Text) -> list[Mapping[str, Any]]:
    if text.content.lstrip().startswith(("{", "[")):
        try:
            return _gwosc_rows(json.loads(text.content), str(text.path))
        except json.JSONDecodeError as error:
            raise InputError(f"{text.path} is damaged or truncated JSON ({error})") from error
    if table := read_columns(text, _TIME):
        used = [x for x in table.header if _matters(key_of(x))]
        cells = {name: table.cells(name) for name in used}
        return [{name: cells[name][row] for name in used} for row in range(len(table.rows))]
    if re.match(r"\s*,\w*\s*\n", text.content):  # a Series of pandas's, with its index
        text = Text(text.path, re.sub(r"(?m)^\d+,|\A.*", "", text.content))
    times: list[Mapping[str, Any]] = []
    for number, line in enumerate(text.content.split("\n"), 1):
        entry = line.partition("#")[0].strip().rstrip(",;").strip('"')
        if not entry:
            continue
        try:
            times.append({"gps": float(entry)})
        except ValueError:
            cause = "give one GPS time on a line, or a first line that names a column GPS"
            raise text.error(number, f"{entry[:40]!r} is not one number: {cause}") from None
    return times


def _gwosc_rows(reply: Any, source: str) -> list[Mapping[str, Any]]:
    """Return the events of GWOSC's event portal (``events``) or of its API v2 (``results``)."""
    if isinstance(reply, Mapping):
        if reply.get("next") or reply.get("previous"):
            raise InputError(f"{source} is one page of a longer list: it must hold every event")
        reply = reply.get("events", reply.get("results"))
    events = list(reply.values()) if isinstance(reply, Mapping) else reply
    if not isinstance(events, list):
        raise InputError(f"{source} has neither 'events' nor 'results', so it is not a catalogue")
    rows = [event if isinstance(event, Mapping) else {"gps": event} for event in events]
    return [
        {**row, **{x.get("name"): x.get("best") for x in row.get("default_parameters") or ()}}
        for row in rows
    ]


def _number(row: Mapping[str, Any], names: tuple[str, ...], where: str) -> float:
    """Return the first of the columns `names` that has a value, or NaN."""
    for name in names:
        value = row.get(name)
        if value is None or np.ma.is_masked(value) or str(value).strip() in ("", "--", "None"):
            continue
        try:
            return gps_time(value) if names == _TIME else float(getattr(value, "value", value))
        except (TypeError, ValueError):
            raise InputError(f"{where}: its {name} is {value!r}, which is not a number") from None
    return np.nan


def _matters(key: str) -> bool:
    return key in (*_TIME, *_NAME, *_CATALOGUE, "version") or "snr" in key or "rho" in key


def _text(row: Mapping[str, Any], names: tuple[str, ...]) -> str:
    value = next((row[name] for name in names if name in row), "")
    text = value.decode() if isinstance(value, bytes) else value if isinstance(value, str) else ""
    return str(text[1:] if text[:1] == "'" and text[1:].startswith(_FORMULA) else text)


def _events(rows: Iterable[Mapping[Any, Any]], source: str) -> list[_Event]:
    events, doubts = [], set()
    for number, given in enumerate(rows, 1):
        row, where = {key_of(k): v for k, v in given.items()}, f"{source}, event {number}"
        gps, snr, version = (_number(row, names, where) for names in (_TIME, _SNR, ("version",)))
        if not 0 <= gps < _LATEST:
            raise InputError(f"{where}: its GPS time is missing or impossible ({gps:g})")
        if snr < 0:
            raise InputError(f"{where}: its SNR is negative")
        each = [_number(row, (key,), where) for key in row if _DETECTORS_SNR.fullmatch(key)]
        if np.isnan(snr) and (seen := [x for x in each if x > 0]):  # an absent detector has -1
            snr = float(np.linalg.norm(seen))
        if not each and row.keys().isdisjoint(_SNR):
            doubts |= {str(name) for name in given if re.search("snr|^rho", key_of(name))}
        name, catalogue = _text(row, _NAME), _text(row, _CATALOGUE)
        events.append(_Event(gps, snr, float(np.nan_to_num(version)), name, catalogue))
    if doubts:
        warn(
            f"{source}: the column {min(doubts)} is not read, so every merger counts as loud. If "
            "it is the observed network SNR, call it snr"
        )
    return events


def _by_event(events: list[_Event]) -> list[list[_Event]]:
    """Return the versions of each event, in order of time."""
    groups: list[list[_Event]] = []
    for event in sorted(events, key=lambda event: event.gps):
        if not groups or event.gps - groups[-1][-1].gps > _SAME_EVENT:
            groups.append([])
        groups[-1].append(event)
    return groups


def _columns(groups: list[list[_Event]]) -> dict[str, list[Any]]:
    def rank(event: _Event) -> tuple[bool, bool, float, float]:
        ours = bool(_LVK.search(event.catalogue))
        return bool(np.isfinite(event.snr)), ours, event.version, np.nan_to_num(event.snr)

    best = [max(versions, key=rank) for versions in groups]
    return {name: [getattr(event, name) for event in best] for name in ("name", "gps", "snr")}
