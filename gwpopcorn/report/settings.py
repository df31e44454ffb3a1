"""The inputs, settings and priors of a result, under the names that a user gave them by."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import xarray as xr

from gwpopcorn.core.attributes import OF_RESULTS, decoded, recorded
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.report.text import number, plain

__all__ = ["arguments", "fields_of", "priors_in_words", "saved_files"]

# The attributes that record an argument, in the order in which they are shown.
_SETTINGS = """
    run blind method form detectors colocated band segment_duration coarse_grain noise_estimate
    autogate template dsi_settings notches uneven_bins keep veto gates resolved resolved_snr
    population population_samples alpha spectrum f_ref hubble_constant calibration_error n_slides
    sampler resolution
"""
_ARGUMENTS = {"noise_estimate": "noise", "template": "templates", "n_slides": "slides"}
_UNITS = {
    "segment_duration": " s",
    "notches": " Hz",
    "uneven_bins": " Hz",
    "f_ref": " Hz",
    "hubble_constant": " km/s/Mpc",
}
_EVEN_PRIORS = {"LogUniform": "log-uniform", "Uniform": "uniform"}


def _unusual_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return `fields` without what is unset, and with only the unusual fields of any binaries."""
    usual = asdict(BinaryPopulation())
    kept = {}
    for name, value in fields.items():
        if isinstance(value, dict):
            value = {field: x for field, x in value.items() if usual.get(field) != x}
        if value not in (None, {}, []):
            kept[name] = value
    return kept


def arguments(result: xr.Dataset) -> dict[str, str]:
    """Return the arguments of the search, and then any attributes that the user added."""
    attrs = {str(name): decoded(value) for name, value in result.attrs.items()}
    shown = {name: attrs.get(name) for name in _SETTINGS.split()}
    shown["colocated"] = "yes" if shown["colocated"] else None
    if attrs.get("spectrum", {}).get("kind") == "PowerLaw":
        del shown["spectrum"]  # which alpha says
    shown["alpha"] = {2 / 3: "2/3", "none": None}.get(shown["alpha"], shown["alpha"])
    if "autogate" in attrs:
        shown["autogate"] = f"above SNR {attrs['autogate']:g}" if attrs["autogate"] else "off"
    if "population" in attrs:
        shown["population"] = _unusual_fields(attrs["population"])
    if shown["resolution"] == 1:
        del shown["resolution"]
    shown |= {name: value for name, value in attrs.items() if name not in OF_RESULTS}
    return {
        _ARGUMENTS.get(name, name): plain(value) + _UNITS.get(name, "")
        for name, value in shown.items()
        if value is not None
    }


def fields_of(result: xr.Dataset, attribute: str) -> dict[str, str]:
    """Return the fields of an attribute such as ``simulation``."""
    fields = _unusual_fields(recorded(result.attrs, attribute))
    return {name: plain(value) for name, value in fields.items()}


def saved_files(result: xr.Dataset) -> list[Any]:
    """Return the files of the spectra and of the result, for those that came from a file."""
    files = recorded(result.attrs, "spectra"), result.encoding.get("source")
    return [file for file in files if file not in (None, "the Dataset")]


def _in_words(prior: dict[str, Any], scale: float = 1) -> str:
    """Describe a recorded prior. An even one is given for `scale` times its parameter."""
    kind = prior["kind"]
    if kind in _EVEN_PRIORS:
        low, high = scale * prior["minimum"], scale * prior["maximum"]
        return f"{_EVEN_PRIORS[kind]} from {number(low)} to {number(high)}"
    if kind == "DeltaFunction":
        return f"fixed at {number(prior['peak'])}"
    if kind == "UniformRadius":
        return f"set by an outer radius that is uniform out to {prior['depth']:g} inner radii"
    if kind == "Interped":
        return f"tabulated from {number(prior['xx'][0])} to {number(prior['xx'][-1])}"
    return f"distributed as {plain(prior)}"


def priors_in_words(result: xr.Dataset) -> dict[str, str]:
    """Return the prior on each parameter, by its name."""
    priors = recorded(result.attrs, "priors")
    words = {name: _in_words(prior) for name, prior in priors.items()}
    rate = words.get("merger_rate")
    per_duty_cycle = result.attrs.get("merger_rate_per_duty_cycle")
    if per_duty_cycle and priors.get("duty_cycle", {}).get("kind") in _EVEN_PRIORS and not rate:
        rate = _in_words(priors["duty_cycle"], per_duty_cycle)
        words["duty_cycle"] += f" (so the local rate is {rate})"
    if rate and "shape_weight" in result:
        return {"merger_rate": rate}  # since each sample has its own duty cycle and omega_burst
    return words
