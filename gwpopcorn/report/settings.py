"""A result's attributes, most of which are JSON, as text for a person."""

from typing import Any

import xarray as xr

from gwpopcorn.io.joining import decoded
from gwpopcorn.report.markup import Content, table, tag

__all__ = ["inputs_and_settings"]

_ELSEWHERE = ("warnings", "seconds_used", "seconds_dropped", "auto_gates")
_BOOKKEEPING = ("schema_version", "parts", "shape_factors")
_FILES = {"inputs": "Input files", "combined": "Results that were combined"}
_GROUPS = {"priors": "Priors", "simulation": "Simulation", "versions": "Versions"}
_UNITS = {
    **dict.fromkeys(["f_low", "f_high", "f_ref", "frequency_resolution", "sample_rate"], "Hz"),
    **dict.fromkeys(["r_min", "r_max"], "Mpc"),
    "segment_duration": "s",
    "hubble_constant": "km/s/Mpc",
}
_LONGEST = 12  # items of a list that are shown unasked


def _text(value: Any) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{k} = {_text(v)}" for k, v in value.items() if k != "kind")
        return f"{value['kind']}({pairs})" if "kind" in value else f"({pairs})"
    if isinstance(value, list):
        more = f", … ({len(value):,} in all)" if len(value) > _LONGEST else ""
        return "[" + ", ".join(map(_text, value[:_LONGEST])) + more + "]"
    if isinstance(value, float):
        # GPS times need all their digits.
        return f"{value:.14g}" if abs(value) > 1e5 else f"{value:.6g}"
    return str(value)


def _pairs(values: dict[Any, Any]) -> Content:
    return table(
        (str(name), f"{_text(value)} {_UNITS.get(name, '')}".rstrip())
        for name, value in values.items()
    )


def inputs_and_settings(result: xr.Dataset) -> list[Content]:
    """Return the files that were searched, and every attribute that is not shown elsewhere."""
    hidden = (*_ELSEWHERE, *_BOOKKEEPING)
    attrs = {name: decoded(value) for name, value in result.attrs.items() if name not in hidden}
    files: list[Content] = []
    for name, title in _FILES.items():
        if isinstance(attrs.get(name), list) and (paths := attrs.pop(name)):
            listed = tag("ul", *(tag("li", str(path)) for path in paths))
            if len(paths) > _LONGEST:
                listed = tag("details", tag("summary", f"{len(paths):,} files"), listed)
            files += [tag("h3", title), listed]
    groups: list[Content] = []
    for name, title in _GROUPS.items():
        if isinstance(attrs.get(name), dict):
            groups += [tag("h3", title), _pairs(attrs.pop(name))]
    if "source" in result.encoding:
        attrs = {"result": result.encoding["source"], **attrs}
    return [*files, tag("h3", "Settings"), _pairs(attrs), *groups]
