"""The inputs and the settings of a result, under the names that a user gave them by."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import xarray as xr

from gwpopcorn.attributes import OF_RESULTS
from gwpopcorn.io.joining import decoded
from gwpopcorn.parameters import parameter_named
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.report.markup import Content, table, tag

__all__ = ["inputs_and_settings"]

# The attribute that records each argument, with the argument's name if it differs, and its unit.
_SETTINGS = {
    **dict.fromkeys(["run", "method", "form", "detectors", "colocated", "band"], ""),
    "segment_duration": "s",
    **dict.fromkeys(["coarse_grain", "noise_estimate", "autogate", "template"], ""),
    "notches": "Hz",
    **dict.fromkeys(["keep", "veto", "gates", "resolved", "resolved_snr", "population"], ""),
    **dict.fromkeys(["alpha", "spectrum"], ""),
    "f_ref": "Hz",
    "hubble_constant": "km/s/Mpc",
    **dict.fromkeys(["calibration_error", "n_slides", "sampler", "resolution"], ""),
}
_ARGUMENTS = {"noise_estimate": "noise", "template": "templates", "n_slides": "slides"}
_FILES = {"inputs": "Input files", "combined": "Results that were combined"}
_PRIORS = {"Uniform": "uniform", "LogUniform": "log-uniform"}
_LONGEST = 12  # items of a list that are shown unasked


def _text(value: Any) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{k} = {_text(v)}" for k, v in value.items() if k != "kind")
        return f"{value['kind']}({pairs})" if "kind" in value else pairs
    if isinstance(value, list):
        more = f", … ({len(value):,} in all)" if len(value) > _LONGEST else ""
        return "[" + ", ".join(map(_text, value[:_LONGEST])) + more + "]"
    if isinstance(value, float):
        # GPS times need all their digits.
        return f"{value:.14g}" if 1e5 < abs(value) < 1e10 else f"{value:.6g}"
    return str(value)


def _prior(prior: Mapping[str, Any]) -> str:
    if prior["kind"] in _PRIORS:
        return f"{_PRIORS[prior['kind']]}, {prior['minimum']:.3g} to {prior['maximum']:.3g}"
    if prior["kind"] == "DeltaFunction":
        return f"fixed at {prior['peak']:.3g}"
    if prior["kind"] == "UniformRadius":
        return f"the outer radius is uniform, out to {prior['depth']:g} inner radii"
    return "tabulated" if prior["kind"] == "Interped" else _text(dict(prior))


def _changed(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return `fields` without what is unset, and with only the unusual fields of any binaries."""
    usual = asdict(BinaryPopulation())
    own = {
        name: {k: x for k, x in value.items() if usual.get(k) != x}
        if isinstance(value, dict)
        else value
        for name, value in fields.items()
    }
    return {name: x for name, x in own.items() if x is not None and x != {} and x != []}


def _settings(attrs: Mapping[str, Any]) -> dict[str, str]:
    shown = {name: attrs[name] for name in _SETTINGS if name in attrs}
    shown["colocated"] = "yes" if attrs.get("colocated") else None
    if shown.get("spectrum", {}).get("kind") == "PowerLaw":
        del shown["spectrum"]  # which alpha says
    elif shown.get("alpha") == "none":
        del shown["alpha"]
    if shown.get("alpha") == 2 / 3:
        shown["alpha"] = "2/3"
    if "autogate" in shown:
        shown["autogate"] = f"above SNR {shown['autogate']:g}" if shown["autogate"] else "off"
    if "population" in shown:
        shown["population"] = _changed(shown["population"])
    rows = {
        _ARGUMENTS.get(name, name): f"{_text(value)} {_SETTINGS[name]}".rstrip()
        for name, value in shown.items()
        if value is not None and not (name == "resolution" and value == 1)
    }
    # The user's own attributes.
    return rows | {name: _text(value) for name, value in attrs.items() if name not in OF_RESULTS}


def inputs_and_settings(result: xr.Dataset) -> list[Content]:
    """Return the files that were searched, the arguments, the priors and the versions."""
    attrs = {str(name): decoded(value) for name, value in result.attrs.items()}
    contents: list[Content] = []
    saved = [
        x
        for x in (attrs.get("spectra"), result.encoding.get("source"))
        if x not in (None, "the Dataset")
    ]
    for title, paths in [
        *((x, attrs.get(name)) for name, x in _FILES.items()),
        ("Saved files", saved),
    ]:
        if isinstance(paths, list) and paths:
            listed = tag("ul", *(tag("li", tag("code", str(path))) for path in paths))
            if len(paths) > _LONGEST:
                listed = tag("details", tag("summary", f"{len(paths):,} files"), listed)
            contents += [tag("h3", title), listed]
    priors = {parameter_named(name).label: _prior(x) for name, x in attrs["priors"].items()}
    contents += [tag("h3", "Settings"), table(_settings(attrs).items())]
    contents += [tag("h3", "Priors"), table(priors.items())]
    for title in ("Simulation", "Versions"):
        if isinstance(group := attrs.get(title.lower()), dict):
            rows = table((name, _text(value)) for name, value in _changed(group).items())
            contents.append(tag("details", tag("summary", title), rows))
    if command := attrs.get("command_settings"):
        shown = tag("div", tag("pre", str(command)), class_="scroll")
        contents.append(tag("details", tag("summary", "The command's flags, for --config"), shown))
    return contents
