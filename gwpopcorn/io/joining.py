"""The attributes of several spectra or results as one set, by the rules in `attributes`."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gwpopcorn.attributes import OF_RESULTS, Attribute, JoinRule
from gwpopcorn.errors import InputError
from gwpopcorn.io.segment_lists import union

__all__ = ["contrast", "decoded", "join_attributes", "setting_of"]

_Attrs = Mapping[Any, Any]

# Settings that are computed, such as a template's power, differ by rounding between machines.
_TOLERANCE = 1e-9
_SHOWN = 120  # characters of a value, in a message


def decoded(value: Any) -> Any:
    """Return an attribute as plain data, whether it is a NumPy value or JSON."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, str) and value.startswith(("{", "[")):
        try:
            return json.loads(value)
        except ValueError:
            pass
    return value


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
    return json.dumps({key: round(value, 6) for key, value in total.items() if value > 0})


def _repeated(parts: Sequence[_Attrs]) -> list[_Attrs]:
    """Return the records that more than one part carries: each slice of spectra has the whole's."""
    seen: set[tuple[str, Any]] = set()
    repeated = []
    for part in parts:
        for key, record in decoded(part.get("parts", {})).items():
            if (identity := (key, record.get("attributes"))) in seen:
                repeated.append(record)
            seen.add(identity)
    return repeated


def join_attributes(
    parts: Sequence[_Attrs], names: Sequence[str], n_segments: Sequence[int]
) -> tuple[dict[str, Any], list[str]]:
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

    withheld = {name for part in parts for name in decoded(part.get("withheld", []))}
    joined: dict[str, Any] = {}
    messages = []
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
            joined[name] = json.dumps(_entries(values))
        elif rule is JoinRule.INTERVALS and (everywhere or not attribute.optional):
            joined[name] = json.dumps(_intervals(values))
        elif rule is JoinRule.EQUAL or (everywhere and all(_same(values[0], x) for x in values)):
            joined[name] = stored[0]
        elif rule is JoinRule.MEAN and everywhere:
            joined[name] = float(np.average(values, weights=n_segments))
        elif rule is not JoinRule.NOTE:
            withheld.add(name)
            difference = _difference(Attribute(name, rule, ""), parts, names)
            messages.append(f"{difference}; so {name} is not recorded for the whole")
    joined["seconds_used"] = sum(n_segments) * joined["segment_duration"]
    if withheld:
        joined["withheld"] = json.dumps(sorted(withheld))
    return joined, messages
