"""Arguments that several commands share, and their conversion."""

import json
import os
import re
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from inspect import Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from gwpopcorn.cli.config import UNSET, share_strain_flags
from gwpopcorn.core.errors import InputError, check_choice

_FRACTION = re.compile(r"\s*-?\d+/[1-9]\d*\s*")
_TIMES = "[H1=]FILE|START/END"
_spectra = partial(typer.Option, rich_help_panel="From strain to spectra", show_default=False)
_quality = partial(typer.Option, rich_help_panel="Data quality")

# The type and declaration of each flag that applies to strain, in the order of --help. Each sets
# the option of `compute_spectra` that has its name, but for those in `FOR_READING`.
_STRAIN_FLAGS: dict[str, tuple[Any, Any]] = {
    "segment_duration": (float, _spectra(help="Length of a segment, in s.", show_default="4")),
    "f_low": (float, _spectra(help="Bottom of the band, in Hz.", show_default="20")),
    "f_high": (float, _spectra(help="Top of the band, in Hz.", show_default="256")),
    "coarse_grain": (int, _spectra(help="Fourier bins averaged in each bin.", show_default="16")),
    "noise": (
        list[str],
        _spectra(
            help="local, stationary or white; or a curve, such as H1=FILE, H1=Aplus or H1=PSD.",
            show_default="local",
        ),
    ),
    "noise_kind": (
        str,
        _spectra(
            help="What the known noise is: asd or psd.", show_default="told from a file's values"
        ),
    ),
    "colocated": (
        bool,
        _spectra("--colocated", help="Treat the detectors as co-located.", show_default=True),
    ),
    "channel": (
        list[str],
        _spectra(help="A channel to read, if a file has several for a detector."),
    ),
    "templates": (
        str,
        _spectra(help="For DSI: bank (real mergers) or chirp (the paper's known chirp)."),
    ),
    "flags": (
        list[str],
        _quality(
            help="GWOSC flags to require, such as default,CBC_CAT2; or none.",
            show_default="category 1, no injections",
        ),
    ),
    "notches": (
        list[str],
        _quality(help="Frequencies to leave out, in Hz.", metavar="FILE|LOW:HIGH"),
    ),
    "keep": (list[str], _quality(help="The only times to use, GPS or UTC.", metavar=_TIMES)),
    "veto": (list[str], _quality(help="Times not to use.", metavar=_TIMES)),
    "gates": (list[str], _quality(help="Glitches to cut out.", metavar=_TIMES)),
    "autogate": (bool, _quality(help="Gate loud glitches.", show_default="on, if whitened")),
    "autogate_snr": (float, _quality(help="The SNR above which to gate.", show_default="50")),
}
FOR_READING = ("flags", "channel")  # options of `read_strain`


def takes_strain_flags(
    before: str, without: tuple[str, ...] = ()
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Declare the flags for strain in a command, ahead of its parameter `before`.

    Typer reads the signature that this sets, and passes the values to the command's ``**kwargs``.
    """

    def declare(command: Any) -> Any:
        *parameters, _ = signature(command).parameters.values()
        at = [parameter.name for parameter in parameters].index(before)
        parameters[at:at] = [
            parameters[at].replace(
                name=name, default=None, annotation=Annotated[kind | None, option]
            )
            for name, (kind, option) in _STRAIN_FLAGS.items()
            if name not in without
        ]
        command.__signature__ = Signature(parameters)
        return command

    return declare


def for_strain(context: typer.Context, inputs: list[Path]) -> dict[str, Any]:
    """Return the flags that the user set, of those that apply only to strain."""
    share_strain_flags(context, list(_STRAIN_FLAGS), inputs)
    return given(**{name: context.params[name] for name in _STRAIN_FLAGS})


def given(**options: Any) -> dict[str, Any]:
    """Return the options that the user set. Those of a flag that may be repeated are a list."""
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in options.items()
        if value not in UNSET
    }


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
            values[name.strip()] = number(text) if _FRACTION.fullmatch(text) else text
    return values


def number(text: Any) -> float:
    """Read a number, which may be a fraction such as 2/3."""
    try:
        return float(Fraction(text.strip())) if "/" in str(text) else float(text)
    except (ValueError, ZeroDivisionError):
        raise typer.BadParameter(f"{text!r} is not a number, or a fraction such as 2/3") from None


AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object only.")]
Alpha = Annotated[
    float | None,
    typer.Option(
        help="Index of the power law Omega(f).", show_default="2/3", parser=number, metavar="NUMBER"
    ),
]
Spectrum = Annotated[
    Path | None, typer.Option(help="A file of frequency and Omega, in place of the power law.")
]
Population = Annotated[
    str | None,
    typer.Option(help="uniform (in volume), cosmological, or a file of bursts' Omega and weight."),
]
PopulationSamples = Annotated[
    str | None,
    typer.Option(
        help="Average over these masses and evolutions: a table, a bilby result, or GWTC-3.",
        metavar="FILE",
    ),
]
OmegaMax = Annotated[
    float | None,
    typer.Option(help="Energy density of the nearest burst.", show_default="1e-3, for LIGO"),
]
CalibrationError = Annotated[
    list[str] | None,
    typer.Option(
        help="Relative error of Omega's scale: one, or each baseline's.", metavar="NUMBERS"
    ),
]


def calibration_error(entries: list[str] | None) -> list[float] | None:
    """Turn the entries of ``--calibration-error``, which may have commas, into numbers."""
    try:
        return [float(x) for entry in entries or () for x in re.split("[,/]", entry)] or None
    except ValueError:
        raise InputError(
            f"--calibration-error takes numbers such as 0.15,0.12, not {entries}"
        ) from None


def population(kind: str | None, omega_max: float | None) -> Any:
    """Turn ``--population`` and ``--omega-max`` into the argument `population`."""
    import gwpopcorn as gp
    from gwpopcorn.io.sources import as_amplitudes

    if kind not in (None, "uniform", "cosmological") and re.search(r"[./]", kind):
        try:
            amplitudes: Any = as_amplitudes(kind)
        except InputError as error:
            raise InputError(
                f"{error}. A table of masses and evolutions goes to --population-samples"
            ) from error
        return amplitudes if omega_max is None else replace(amplitudes, omega_max=omega_max)
    if kind is not None:
        kind = kind.lower()
        check_choice("population", kind, ("uniform", "cosmological"))
    if kind != "cosmological":
        return kind if omega_max is None else gp.UniformInVolume(omega_max)
    if omega_max is not None:
        raise InputError("--omega-max applies to the uniform population, not the cosmological one")
    return gp.Cosmological()


Priors = Annotated[
    list[str] | None,
    typer.Option(
        help="NAME=uniform:LOW:HIGH, NAME=loguniform:LOW:HIGH, or a value, as in mass_index=2.5."
    ),
]
_PRIOR_KINDS = {"uniform": "Uniform", "loguniform": "LogUniform"}


def priors(entries: list[str] | None) -> dict[str, Any]:
    """Turn the entries of ``--prior`` into the argument `priors`."""
    priors = assignments("--prior", entries)
    for name, text in priors.items():
        if isinstance(text, str):
            kind, *limits = text.lower().split(":")
            if kind not in _PRIOR_KINDS or len(limits) != 2:
                raise InputError(
                    f"--prior {name}={text} should be a number, uniform:LOW:HIGH or "
                    "loguniform:LOW:HIGH"
                )
            priors[name] = {"kind": _PRIOR_KINDS[kind], "minimum": limits[0], "maximum": limits[1]}
    return priors


def _interval(entry: str) -> Any:
    """Turn ``LOW:HIGH``, or ``START/END`` with UTC dates, into a list. Anything else is a file."""
    from gwpopcorn.core.units import gps_time

    if ends := re.fullmatch(r"([\d.e+]+):([\d.e+]+)|(\d[\d.e+:TZ -]*)/(\d[\d.e+:TZ -]*)", entry):
        return [tuple(gps_time(end) for end in ends.groups() if end)]
    return entry


def _intervals(entries: list[str]) -> dict[str, list[Any]]:
    lists: dict[str, list[Any]] = {}
    for entry in entries:
        named = re.fullmatch(r"([A-Za-z]\w{1,5})=(.+)", entry)
        detector, value = (named[1].upper(), named[2]) if named else ("*", entry)
        lists.setdefault(detector, []).append(_interval(value))
    return lists


def by_detector(entries: list[Path]) -> dict[str, list[Path]]:
    """Return the paths in ``[H1=]FILE`` entries, under their detector's name or else ``*``."""
    found: dict[str, list[Path]] = {}
    for entry in entries:
        named = None if os.path.lexists(entry) else re.fullmatch(r"(\w{1,6})=(.+)", str(entry))
        detector, path = (named[1].upper(), Path(named[2])) if named else ("*", entry)
        found.setdefault(detector, []).append(path)
    return found


def for_spectra(flags: dict[str, Any]) -> dict[str, Any]:
    """Turn the flags of `for_strain` into options of `compute_spectra`."""
    options = {name: value for name, value in flags.items() if name not in FOR_READING}
    if "noise" in options:
        noise = options["noise"]
        named = len(noise) == 1 and "=" not in noise[0]
        options["noise"] = noise[0] if named else assignments("--noise", noise)
    if "notches" in options:
        options["notches"] = [_interval(entry) for entry in options["notches"]]
    for name in options.keys() & {"keep", "veto", "gates"}:
        options[name] = _intervals(options[name])
    if "autogate_snr" in options:
        if options.get("autogate") is False:
            raise InputError("--autogate-snr contradicts --no-autogate")
        options["autogate"] = options.pop("autogate_snr")
    if "templates" in options:
        from gwpopcorn.dsi.templates import named_templates

        options["templates"] = named_templates(options["templates"])
    return options
