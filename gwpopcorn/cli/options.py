"""Arguments that several commands share, and their conversion."""

import json
import os
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from gwpopcorn.cli.config import share_strain_flags
from gwpopcorn.errors import InputError, check_choice

_SPECTRA = "From strain to spectra"


def _for_spectra(text: str, default: str | bool = False) -> Any:
    return typer.Option(help=text, show_default=default, rich_help_panel=_SPECTRA)


SegmentDuration = Annotated[float | None, _for_spectra("Length of a segment, in s.", "4")]
FLow = Annotated[float | None, _for_spectra("Bottom of the band, in Hz.", "20")]
FHigh = Annotated[float | None, _for_spectra("Top of the band, in Hz.", "256")]
CoarseGrain = Annotated[int | None, _for_spectra("Fourier bins averaged in each bin.", "16")]
Noise = Annotated[
    list[str] | None,
    _for_spectra("local, stationary or white; or for each detector H1=FILE or H1=PSD.", "local"),
]
Colocated = Annotated[
    bool | None,
    typer.Option(
        "--colocated", help="Treat the detectors as co-located.", rich_help_panel=_SPECTRA
    ),
]
Channel = Annotated[
    list[str] | None, _for_spectra("A channel to read, if a file has several for a detector.")
]
NoiseKind = Annotated[
    str | None, _for_spectra("What the known noise is: asd or psd.", "told from a file's values")
]
Templates = Annotated[
    str | None,
    _for_spectra("For DSI: bank (real mergers) or chirp (the paper's known chirp)."),
]


def _for_quality(*flags: str, text: str, **settings: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel="Data quality", **settings)


Flags = Annotated[
    list[str] | None,
    _for_quality(
        "--flags",
        text="GWOSC flags to require, such as default,CBC_CAT2; or none.",
        show_default="category 1, no injections",
    ),
]
_TIMES = "[H1=]FILE|START/END"
Notches = Annotated[
    list[str] | None,
    _for_quality("--notches", text="Frequencies to leave out, in Hz.", metavar="FILE|LOW:HIGH"),
]
Keep = Annotated[
    list[str] | None,
    _for_quality("--keep", text="The only times to use, GPS or UTC.", metavar=_TIMES),
]
Veto = Annotated[list[str] | None, _for_quality("--veto", text="Times not to use.", metavar=_TIMES)]
Gates = Annotated[
    list[str] | None, _for_quality("--gates", text="Glitches to cut out.", metavar=_TIMES)
]
Autogate = Annotated[
    bool | None,
    _for_quality(
        "--autogate/--no-autogate", text="Gate loud glitches.", show_default="on, if whitened"
    ),
]
AutogateSnr = Annotated[
    float | None,
    _for_quality("--autogate-snr", text="The SNR above which to gate.", show_default="50"),
]


_FOR_READING = ("flags", "channel")
_FOR_SPECTRA = (
    "segment_duration",
    "f_low",
    "f_high",
    "coarse_grain",
    "noise",
    "noise_kind",
    "colocated",
    "templates",
    "notches",
    "keep",
    "veto",
    "gates",
    "autogate",
    "autogate_snr",
)


def for_strain(context: typer.Context) -> dict[str, Any]:
    """Return the flags that the user set, of those that apply only to strain."""

    def inputs() -> list[Path]:
        found = find_inputs([Path(entry) for entry in context.params["files"]])
        return [path for own in found.values() for path in own]

    share_strain_flags(context, (*_FOR_READING, *_FOR_SPECTRA), inputs)
    values = {name: context.params[name] for name in (*_FOR_READING, *_FOR_SPECTRA)}
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in values.items()
        if value not in (None, (), [])
    }


def given(**options: Any) -> dict[str, Any]:
    """Return the options that the user set."""
    return {name: value for name, value in options.items() if value is not None}


def assignments(flag: str, entries: list[str] | None) -> dict[str, Any]:
    """Turn ``NAME=VALUE`` entries into a mapping, reading each value as JSON if it can be."""
    values = {}
    for entry in entries or ():
        name, equals, text = entry.partition("=")
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, not {entry!r}")
        try:
            values[name.strip()] = json.loads(text)
        except ValueError:
            values[name.strip()] = text
    return values


def _interval(entry: str) -> Any:
    """Turn ``LOW:HIGH``, or ``START/END`` with UTC dates, into a list. Anything else is a file."""
    from gwpopcorn.units import gps_time

    if ends := re.fullmatch(r"([\d.e+]+):([\d.e+]+)|(\d[\d.e+:TZ -]*)/(\d[\d.e+:TZ -]*)", entry):
        return [tuple(gps_time(end) for end in ends.groups() if end)]
    return entry


def _by_detector(entries: list[str]) -> dict[str, list[Any]]:
    lists: dict[str, list[Any]] = {}
    for entry in entries:
        named = re.fullmatch(r"([A-Za-z]\w)=(.+)", entry)
        detector, value = (named[1].upper(), named[2]) if named else ("*", entry)
        lists.setdefault(detector, []).append(_interval(value))
    return lists


def find_inputs(entries: list[Path]) -> dict[str, list[Path]]:
    """Return the files that ``[H1=]FILE`` entries stand for, by detector or else under ``*``."""
    from gwpopcorn.strain.locate import find_files

    found: dict[str, list[Path]] = {}
    for entry in entries:
        named = None if os.path.lexists(entry) else re.fullmatch(r"(\w{1,3})=(.+)", str(entry))
        detector, name = (named[1].upper(), named[2]) if named else ("*", entry)
        found.setdefault(detector, []).extend(find_files(name))
    return found


def for_spectra(flags: dict[str, Any]) -> dict[str, Any]:
    """Turn the flags of `for_strain` into options of `compute_spectra`."""
    import gwpopcorn as gp

    options = {name: value for name, value in flags.items() if name in _FOR_SPECTRA}
    if noise := options.get("noise"):
        named = len(noise) == 1 and "=" not in noise[0]
        options["noise"] = noise[0] if named else assignments("--noise", noise)
    if "notches" in options:
        options["notches"] = [_interval(entry) for entry in options["notches"]]
    for name in options.keys() & {"keep", "veto", "gates"}:
        options[name] = _by_detector(options[name])
    if "autogate_snr" in options:
        if options.get("autogate") is False:
            raise InputError("--autogate-snr contradicts --no-autogate")
        options["autogate"] = options.pop("autogate_snr")
    if "templates" in options:
        check_choice("templates", options["templates"], ("bank", "chirp"))
        if options["templates"] == "chirp":
            options["templates"] = gp.AnalyticChirp()
    return options


def input_files(*flags: Any) -> list[Any]:
    """Return whatever among the values of `flags` may name a file, which no output may replace."""
    entries = [x for flag in flags if flag for x in (flag if isinstance(flag, list) else [flag])]
    return entries + [Path(str(entry).partition("=")[2]) for entry in entries]
