"""Arguments that several commands share, and their conversion."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from gwpopcorn.errors import InputError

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


def spectra_of(
    files: list[Path], channel: list[str] | None, noise: list[str] | None, **options: Any
) -> Any:
    """Read strain files, and return their spectra."""
    import gwpopcorn as gp

    if noise:
        named = len(noise) == 1 and "=" not in noise[0]
        options["noise"] = noise[0] if named else assignments("--noise", noise)
    strain = gp.read_strain(files, channels=channel, progress=True)
    return gp.compute_spectra(strain, progress=True, **given(**options))
