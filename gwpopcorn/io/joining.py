"""Joining spectra or results: their attributes, and labels that show what xarray did."""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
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
        keys.append(next((k for k in one | other if not _same(one.get(k), other.get(k))), ""))
        one, other = one.get(keys[-1]), other.get(keys[-1])
        if name == "priors":  # a prior is best read whole
            break
    texts = ["none" if value is None else str(value) for value in (one, other)]
    alike = next(
        (i for i, (a, b) in enumerate(zip(*texts, strict=False)) if a != b), min(map(len, texts))
    )
    skip = max(alike - _SHOWN // 2, 0)
    first, second = (
        "…" * (skip > 0) + text[skip:][:_SHOWN] + "…" * (len(text) > skip + _SHOWN)
        for text in texts
    )
    where = f" (on {'.'.join(keys)})" if keys else ""
    return f"{name}{where}: {first} against {second}"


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


def _sum(name: str, values: Sequence[Any], repeated: Iterable[_Attrs]) -> Any:
    if not isinstance(values[0], dict):
        return sum(values)
    total: Counter[str] = Counter()
    for value in values:
        total.update(value)
    for record in repeated:
        total.subtract(record.get(name, {}))
    return {key: round(value, 6) for key, value in total.items() if value > 0}


def _repeated(parts: Sequence[_Attrs]) -> list[_Attrs]:
    """Return the records that more than one part carries: each slice of spectra has the whole's."""
    seen: set[tuple[str, Any]] = set()
    repeated = []
    for part in parts:
        for key, record in recorded(part, "parts", {}).items():
            if (identity := (key, record.get("attributes"))) in seen:
                repeated.append(record)
            seen.add(identity)
    return repeated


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
        if attribute.rule is JoinRule.EQUAL and (
            difference := _difference(attribute, parts, names)
        ):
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
            joined[name] = _sum(name, values, _repeated(parts))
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
#     a checksum of that run's settings, from which a difference can be read back.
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
_VALUE_BITS, _CHECK_BITS = 31, 21
_UNLABELLED = -1  # stands in `parts` for segments whose label is NaN, such as hand-built ones
_TIMES_CHECKED = 1024
_OFF_CENTRE = 0.05  # of a bin; less is a user's rounding of the frequencies
_SETTINGS = [
    each for each in OF_SPECTRA.values() if each.rule is JoinRule.EQUAL and not each.implied
]


def _hash(value: Any, bits: int) -> int:
    text = json.dumps(value, sort_keys=True, default=str)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) % 2**bits


def _code(value: Any) -> int:
    """Return 0 for no value, the bits of a number as a float32, and a hash of anything else."""
    if value is None:
        return 0
    if isinstance(value, int | float):
        return int(np.float32(abs(value)).view(np.uint32))
    return _hash(value, _VALUE_BITS)


def _term(name: str, code: int) -> int:
    """Return one setting's term of the checksum: its code, and bits that tie that to its name."""
    return (_hash([name, code], _CHECK_BITS) << _VALUE_BITS) | code if code else 0


def _checksum(settings: Mapping[str, Any]) -> int:
    """Return the exclusive or of the terms. A setting that is declared later leaves it valid."""
    total = 0
    for name, value in settings.items():
        total ^= _term(name, _code(value))
    return total


def _settings(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {each.name: setting_of(attrs, each) for each in _SETTINGS}


def _read_back(checksum: int, guess: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the settings that have `checksum`, or None if they are too far from `guess`.

    Those with few choices are tried in turn. One more can be solved for, since the low bits of what
    is left of the checksum are its code, and the high bits confirm its name.
    """
    listed = {each.name: each.choices for each in _SETTINGS if each.choices}
    for values in product(*listed.values()):
        trial = {**guess, **dict(zip(listed, values, strict=True))}
        if not (difference := checksum ^ _checksum(trial)):
            return trial
        for name in (name for name in trial if name not in listed):
            rest = difference ^ _term(name, _code(trial[name]))
            if rest == _term(name, code := rest % 2**_VALUE_BITS):
                if not code:
                    return trial | {name: None}
                if isinstance(trial[name], int | float) or name == "omega_max":
                    return trial | {name: float(f"{np.uint32(code).view(np.float32):.7g}")}
                return trial | {name: f"another, with the checksum {code:08x}"}
    return None


def _check_settings(spectra: xr.Dataset, checksums: list[int]) -> None:
    """Raise `InputError` unless the settings with these `checksums` may be joined."""
    if len(checksums) < 2:
        return
    first, *others = (_read_back(each, _settings(spectra.attrs)) for each in checksums)
    for other in others:
        if first is None or other is None:
            cause = f"several of {', '.join(each.name for each in _SETTINGS if not each.choices)}"
        else:
            cause = "; and in ".join(
                contrast(each.name, first[each.name], other[each.name])
                for each in _SETTINGS
                if _conflict(each, first[each.name], other[each.name])
            )
        if cause:
            raise InputError(
                f"{source_of(spectra)} was concatenated from spectra that differ in {cause}. "
                "xarray keeps the attributes of the first alone, so make every part with the same "
                "settings; or, if the attributes do hold for all, use drop_vars('settings_id')"
            )


def _conflict(attribute: Attribute, one: Any, other: Any) -> bool:
    return one != other and not (attribute.optional and None in (one, other))


def labelled(spectra: xr.Dataset) -> xr.Dataset:
    """Return newly made `spectra` with their labels, as a single part."""
    attrs, times = spectra.attrs, spectra["gps_start"].values
    checksum = _checksum(_settings(attrs))
    # From the start and the settings alone, so that the same data are equal whatever their source.
    part = _hash([float(times[0]), checksum], _VALUE_BITS + _CHECK_BITS)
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


def _distinct(spectra: xr.Dataset, name: str) -> list[int | None]:
    """Return the values of a label, with None for segments that lack it."""
    if name not in spectra.variables:
        return []
    values = spectra.variables[name].values
    low = values.min()
    distinct = [low] if low == values.max() else np.unique(values).tolist()
    return [None if math.isnan(value) else int(value) for value in distinct]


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


def _is_blend_of(label: int | None, part: int) -> bool:
    """Tell whether `label` is what a sum or a rounded mean makes of several copies of `part`."""
    if not label or part <= 0:
        return False
    return math.isclose(label, max(round(label / part), 1) * part, rel_tol=1e-13)


def _check_unaveraged(spectra: xr.Dataset, parts: list[int | None], covered: list[int]) -> None:
    """Raise `InputError` if the labels show averaging. `likelihood.checks` tests the powers."""
    unknown = [label for label in parts if label not in covered]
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
    if covered:
        _check_unaveraged(spectra, parts, list(covered))
    # Spectra without labels, and runs that start together, show a concatenation by their length.
    lengths = [sum(each.get("n_segments", 0) for each in covered.values())] if covered else []
    if "seconds_used" in attrs:
        lengths.append(round(attrs["seconds_used"] / attrs["segment_duration"]))
    grown = spectra.sizes["segment"] > max(lengths, default=math.inf)
    if not grown and all(
        part in covered or (part is None and _UNLABELLED in covered) for part in parts
    ):
        return spectra

    if found := [each for each in _distinct(spectra, "settings_id") if each is not None]:
        # Parts that the attributes cover were compared by their attributes when they were joined.
        vouched = [record["settings_id"] for record in covered.values()]
        _check_settings(spectra, vouched[:1] + [each for each in found if each not in vouched])
    check_complete(spectra)
    return _without_accounts(spectra, [_UNLABELLED if part is None else part for part in parts])


def _without_accounts(spectra: xr.Dataset, parts: list[int]) -> xr.Dataset:
    attrs = dict(spectra.attrs)
    accounts = {name for name, each in OF_SPECTRA.items() if each.rule in ACCOUNTS}
    accounts -= {"parts", "withheld", "seconds_used"}
    # combine_attrs="drop_conflicts" has already dropped, in silence, those that differed.
    lost = {"seconds_dropped"} if "parts" not in attrs and "autogate" in attrs else set()
    withheld = accounts & attrs.keys() | lost | set(recorded(attrs, "withheld", []))
    for name in (*withheld, "simulation", "seed", "command_settings"):
        attrs.pop(name, None)
    checksum = _checksum(_settings(attrs))
    attrs["parts"] = {part: {"settings_id": checksum} for part in parts}
    attrs["seconds_used"] = spectra.sizes["segment"] * attrs["segment_duration"]
    if withheld:
        attrs["withheld"] = sorted(withheld)
    spectra = spectra.copy()
    spectra.attrs = encoded(attrs)
    return spectra
