"""Joining spectra or results: their attributes, and labels that show what xarray did."""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from os.path import commonprefix
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.core.attributes import (
    ACCOUNTS,
    OF_RESULTS,
    OF_SPECTRA,
    Attribute,
    JoinRule,
    decoded,
    recorded,
)
from gwpopcorn.core.errors import Check, Finding, InputError
from gwpopcorn.core.schema import encoded, source_of
from gwpopcorn.core.validation import check_complete, check_spectra
from gwpopcorn.io.segment_lists import union

__all__ = ["LABELS", "contrast", "join_attributes", "labelled", "reconciled"]

# The attributes of several spectra or results as one set, by the rules in `attributes`.

_Attrs = Mapping[Any, Any]

# Settings that are computed, such as a template's power, differ by rounding between machines.
_TOLERANCE = 1e-9
_SHOWN = 120  # characters of a value, in a message


def setting_of(attrs: _Attrs, attribute: Attribute) -> Any:
    """Return an attribute as plain data, or else what its absence means."""
    return decoded(attrs.get(attribute.name, attribute.choices[0] if attribute.choices else None))


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=_TOLERANCE) or str(one) == str(other)  # or NaN
    return bool(one == other)


def contrast(name: str, one: Any, other: Any) -> str:
    """Name a setting and two values of it. Of long values, show where they first differ."""
    keys = []
    while isinstance(one, dict) and isinstance(other, dict) and not _same(one, other):
        key = next((key for key in one | other if not _same(one.get(key), other.get(key))), "")
        keys.append(key)
        one, other = one.get(key), other.get(key)
        if name == "priors":  # a prior is best read whole
            break
    texts = ["none" if value is None else str(value) for value in (one, other)]
    alike = len(commonprefix(texts))  # noqa: RUF071, since they are no paths
    start = max(alike - _SHOWN // 2, 0)
    where = f" (on {'.'.join(keys)})" if keys else ""
    return f"{name}{where}: {_excerpt(texts[0], start)} against {_excerpt(texts[1], start)}"


def _excerpt(text: str, start: int) -> str:
    if start:
        text = f"…{text[start:]}"
    return text if len(text) <= _SHOWN else f"{text[:_SHOWN]}…"


def _difference(attribute: Attribute, parts: Sequence[_Attrs], names: Sequence[str]) -> str:
    """Say which two parts first differ in `attribute`, and how; or nothing if all agree."""
    known = [
        (name, setting_of(part, attribute))
        for name, part in zip(names, parts, strict=True)
        if attribute.name in part or not attribute.optional
    ]
    for name, value in known[1:]:
        if not _same(known[0][1], value):
            both = contrast(attribute.name, known[0][1], value)
            return f"{known[0][0]} and {name} differ in {both}"
    return ""


def _intervals(values: Sequence[Any]) -> Any:
    if not isinstance(values[0], dict):
        return union([pair for value in values for pair in value]).tolist()
    detectors = dict.fromkeys(name for value in values for name in value)
    return {name: _intervals([value.get(name, []) for value in values]) for name in detectors}


def _entries(values: Sequence[Any]) -> Any:
    if isinstance(values[0], dict):
        return {key: entry for value in values for key, entry in value.items()}
    return list({json.dumps(entry): entry for value in values for entry in value}.values())


def _sum(name: str, values: Sequence[Any], parts: Sequence[_Attrs]) -> Any:
    if not isinstance(values[0], dict):
        return sum(values)
    total: Counter[str] = Counter()
    for value in values:
        total.update(value)
    # Each slice of some spectra has the accounts of the whole, which must count only once.
    seen = set()
    for part in parts:
        for part_id, record in recorded(part, "parts", {}).items():
            identity = part_id, record.get("attributes")
            if identity in seen:
                total.subtract(record.get(name, {}))
            seen.add(identity)
    return {key: round(value, 6) for key, value in total.items() if value > 0}


def join_attributes(
    parts: Sequence[_Attrs], names: Sequence[str], n_segments: Sequence[int]
) -> tuple[dict[str, Any], list[Finding]]:
    """Return the attributes of all the `parts` together, and warnings of what was withheld.

    Attributes of the user's own are kept if all the parts agree on them.

    Raises
    ------
    InputError
        If a setting differs. The message names it, and gives both values.
    """
    for attribute in OF_RESULTS.values():
        difference = attribute.rule is JoinRule.EQUAL and _difference(attribute, parts, names)
        if difference:
            raise InputError(difference)

    withheld = {name for part in parts for name in recorded(part, "withheld", [])}
    joined: dict[str, Any] = {}
    findings = []
    for name in dict.fromkeys(name for part in parts for name in part):
        attribute = OF_RESULTS.get(name, Attribute(name, JoinRule.NOTE, ""))
        rule, stored = attribute.rule, [part[name] for part in parts if name in part]
        values, everywhere = [decoded(value) for value in stored], len(stored) == len(parts)
        if rule is JoinRule.DROPPED or name in withheld:
            continue
        if rule is JoinRule.SUM:
            joined[name] = _sum(name, values, parts)
        elif rule is JoinRule.LARGEST:
            joined[name] = max(values)
        elif rule is JoinRule.LIST:
            joined[name] = _entries(values)
        elif rule is JoinRule.INTERVALS and (everywhere or not attribute.optional):
            joined[name] = _intervals(values)
        elif rule is JoinRule.EQUAL or (everywhere and all(_same(values[0], x) for x in values)):
            joined[name] = stored[0]
        elif rule is JoinRule.MEAN and everywhere:
            joined[name] = float(np.average(values, weights=n_segments))
        elif rule is not JoinRule.NOTE:
            withheld.add(name)
            difference = _difference(Attribute(name, rule, ""), parts, names)
            message = f"{difference}; so {name} is not recorded for the whole"
            findings.append(Finding(message, Check.WITHHELD, subject=name))
    joined["seconds_used"] = sum(n_segments) * joined["segment_duration"]
    if withheld:
        joined["withheld"] = sorted(withheld)
    return encoded(joined), findings


# Labels that show when spectra were concatenated or averaged with xarray.
#
# `xarray.concat` keeps the attributes of its first Dataset alone, so what tells the others apart
# must travel with their segments. Spectra carry two integer variables along ``segment``:
#
# ``part_id``
#     which run of `compute_spectra` or `simulate` made the segment, told by its start;
# ``settings_id``
#     a checksum of that run's settings.
#
# They are not coordinates, since xarray would then refuse to join spectra that lack them.
#
# The attribute ``parts`` lists the runs that the other attributes cover. Labels are compared with
# it and with each other, so a user is free to change a setting with ``assign_attrs``.

LABELS = {
    "part_id": "the run of compute_spectra or simulate that made the segment",
    "settings_id": "checksum of that run's settings",
}

# Together 52 bits, which survive as a float64 if xarray has to fill in missing labels with NaN.
_VALUE_BITS, _NAME_BITS = 31, 21
_UNLABELLED = -1  # stands for a label that is NaN, as in hand-built segments
_TIMES_CHECKED = 1024
_OFF_CENTRE = 0.05  # of a bin; less is a user's rounding of the frequencies
_SETTINGS = [
    each for each in OF_SPECTRA.values() if each.rule is JoinRule.EQUAL and not each.implied
]


def _hash(value: Any, bits: int) -> int:
    text = json.dumps(value, sort_keys=True, default=str)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) % 2**bits


def _checksum(attrs: _Attrs) -> int:
    """Return the ``settings_id``: the exclusive or of a hash of each setting that is not 0 or None.

    Saved spectra hold it, so it must not change. A setting that is declared later leaves it valid.
    """
    total = 0
    for setting in _SETTINGS:
        value = setting_of(attrs, setting)
        if isinstance(value, int | float):  # in single precision, since machines round differently
            code = int(np.float32(abs(value)).view(np.uint32))
        else:
            code = 0 if value is None else _hash(value, _VALUE_BITS)
        if code:
            total ^= _hash([setting.name, code], _NAME_BITS) << _VALUE_BITS | code
    return total


def labelled(spectra: xr.Dataset) -> xr.Dataset:
    """Return newly made `spectra` with their labels, as a single part."""
    attrs, times = spectra.attrs, spectra["gps_start"].values
    checksum = _checksum(attrs)
    # From the start and the settings alone, so that the same data are equal whatever their source.
    part = _hash([float(times[0]), checksum], _VALUE_BITS + _NAME_BITS)
    record = {
        "settings_id": checksum,
        "n_segments": len(times),
        "attributes": _hash({str(name): value for name, value in attrs.items()}, _VALUE_BITS),
    }
    if "seconds_dropped" in attrs:
        record["seconds_dropped"] = recorded(attrs, "seconds_dropped")
    labels = {
        # Views of one number, which take no memory however long the run.
        name: ("segment", np.broadcast_to(np.int64(value), times.shape), {"description": text})
        for (name, text), value in zip(LABELS.items(), (part, checksum), strict=True)
    }
    return spectra.assign(labels).assign_attrs(encoded({"parts": {part: record}}))


def _distinct(spectra: xr.Dataset, name: str) -> list[int]:
    """Return the values of a label, with `_UNLABELLED` for segments that lack it."""
    if name not in spectra.variables:
        return []
    values = spectra.variables[name].values
    if values.min() == values.max():  # as is usual, which spares sorting a long run
        values = values.flat[:1]
    return np.nan_to_num(np.unique(values), nan=_UNLABELLED).astype(int).tolist()


def _averaged_along_segment(spectra: xr.Dataset) -> bool:
    """Tell whether the times are those of means over an even number of segments."""
    steps = spectra["gps_start"].values[:_TIMES_CHECKED] / spectra.attrs["segment_duration"]
    return bool(np.all(abs(steps % 1 - 0.5) < 1e-3) and np.all(abs(np.diff(steps)) > 1.5))


def _averaged_along_frequency(spectra: xr.Dataset) -> bool:
    """Tell whether the bins are larger than they were made, or lie between the original ones."""
    attrs = spectra.attrs
    if not {"coarse_grain", "f_low"} <= attrs.keys():
        return False
    size, duration = attrs["coarse_grain"], attrs["segment_duration"]
    counts = spectra.variables["n_averages"].isel({"segment": 0}, missing_dims="ignore").values
    # Bins are counted from the first Fourier frequency of the band, as in `Bins`.
    centre = max(math.ceil(round(attrs["f_low"] * duration, 9)), 1) + (size - 1) / 2
    position = (spectra["frequency"].values[counts == size] * duration - centre) / size
    between = len(position) > 0 and np.median(abs(position - position.round())) > _OFF_CENTRE
    return bool(between or np.mean(counts > size) > 0.5)


def _is_blend_of(label: int, part: int) -> bool:
    """Tell whether `label` is what a sum or a rounded mean makes of several copies of `part`."""
    copies = max(round(label / part), 1)
    return part != _UNLABELLED and math.isclose(label, copies * part, rel_tol=1e-13)


def _check_unaveraged(spectra: xr.Dataset, unknown: set[int], covered: Iterable[int]) -> None:
    """Raise `InputError` if the labels show averaging. `likelihood.checks` tests the powers."""
    if _averaged_along_frequency(spectra):
        dim, option = "frequency", "coarse_grain"
    elif _averaged_along_segment(spectra) or any(
        _is_blend_of(label, part) for label in unknown for part in covered
    ):
        dim, option = "segment", "segment_duration"
    else:
        return
    raise InputError(
        f"{source_of(spectra)} was averaged, summed or interpolated along {dim!r}, as coarsen, "
        "rolling and interp do, so its powers no longer have the distribution that the likelihoods "
        f"assume: give compute_spectra a larger {option} instead"
    )


def reconciled(spectra: xr.Dataset) -> xr.Dataset:
    """Check `spectra`, and return them with only the attributes that hold for all their segments.

    Those that were removed are listed in the attribute ``withheld``.

    Raises
    ------
    InputError
        If the layout is not valid, if they were averaged, or if their parts differ in a setting.
    """
    spectra = check_spectra(spectra)
    attrs = spectra.attrs
    covered = {int(key): value for key, value in recorded(attrs, "parts", {}).items()}
    parts = _distinct(spectra, "part_id")
    unknown = set(parts) - covered.keys()
    if covered:
        _check_unaveraged(spectra, unknown, covered)
    # Spectra without labels, and runs that start together, show a concatenation by their length.
    lengths = [sum(each.get("n_segments", 0) for each in covered.values())] if covered else []
    if "seconds_used" in attrs:
        lengths.append(round(attrs["seconds_used"] / attrs["segment_duration"]))
    grown = spectra.sizes["segment"] > max(lengths, default=math.inf)
    if not grown and not unknown:
        return spectra

    # Parts that the attributes cover were compared by their attributes when they were joined.
    vouched = {record["settings_id"] for record in covered.values()}
    others = set(_distinct(spectra, "settings_id")) - vouched - {_UNLABELLED}
    if len(others) > (0 if vouched else 1):
        raise InputError(
            f"{source_of(spectra)} was concatenated from spectra that differ in one or more of "
            f"{', '.join(setting.name for setting in _SETTINGS)}. xarray keeps the attributes of "
            "the first alone, so compare those of the parts, and make every part with the same "
            "settings; or, if the attributes do hold for all, use drop_vars('settings_id')"
        )
    check_complete(spectra)
    return _without_accounts(spectra, parts)


def _without_accounts(spectra: xr.Dataset, parts: list[int]) -> xr.Dataset:
    attrs = dict(spectra.attrs)
    accounts = {name for name, each in OF_SPECTRA.items() if each.rule in ACCOUNTS}
    accounts -= {"parts", "withheld", "seconds_used"}
    withheld = accounts & attrs.keys() | set(recorded(attrs, "withheld", []))
    # combine_attrs="drop_conflicts" has already dropped, in silence, those that differed.
    if "parts" not in attrs and "autogate" in attrs:
        withheld.add("seconds_dropped")
    for name in (*withheld, "simulation", "seed", "command_settings"):
        attrs.pop(name, None)
    checksum = _checksum(attrs)
    attrs["parts"] = {part: {"settings_id": checksum} for part in parts}
    attrs["seconds_used"] = spectra.sizes["segment"] * attrs["segment_duration"]
    if withheld:
        attrs["withheld"] = sorted(withheld)
    spectra = spectra.copy()
    spectra.attrs = encoded(attrs)
    return spectra
