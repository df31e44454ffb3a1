"""The times that are ruled out: failed flags, keep lists, vetoes and gates.

All of them cut samples out of the strain before anything reads it. A cut is then an edge like that
of a file, past which the whitening continues the data by linear prediction, so nothing rings.
"""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gwpopcorn.core.errors import check_choice, warn
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.io.segment_lists import as_gates, as_segments, complement, read_flags, union, within
from gwpopcorn.strain.stretches import NetworkStrain, Stretch, detector_prefix

__all__ = ["REASONS", "Cuts", "as_given", "between", "delayed", "without"]

REASONS = {
    "flagged": "data-quality flags",
    "keep": "outside the keep list",
    "veto": "vetoed",
    "gates": "gated",
}

_EVERY_DETECTOR = "*"


@dataclass(frozen=True, eq=False)
class Cuts:
    """For each option in `REASONS` that was given, the GPS intervals that each detector loses."""

    removed: Mapping[str, Mapping[str, FloatArray]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        detectors: Sequence[str],
        keep: Any,
        veto: Any,
        gates: Any,
        flagged: Mapping[str, FloatArray],
    ) -> "Cuts":
        """Interpret the options of `compute_spectra`, after the times `flagged` in the files."""
        failed = {name: flagged[name] for name in detectors if len(flagged.get(name, ()))}
        readers: dict[str, tuple[Any, Callable[[Any, str], FloatArray]]] = {
            "flagged": (failed or None, lambda given, _: given),
            "keep": (keep, lambda given, name: complement(as_segments(given, name))),
            "veto": (veto, as_segments),
            "gates": (gates, as_gates),
        }
        return cls(
            {
                option: _by_detector(option, given, read, detectors)
                for option, (given, read) in readers.items()
                if given is not None
            }
        )

    def stages(self, strain: NetworkStrain) -> dict[str, NetworkStrain]:
        """Return the strain that is left after each kind of cut in turn, by reason."""
        left: dict[str, NetworkStrain] = {}
        for option, removed in self.removed.items():
            strain = {name: without(strain[name], removed[name]) for name in strain}
            left[REASONS[option]] = strain
        return left

    def apply(self, strain: NetworkStrain) -> NetworkStrain:
        """Return the strain that is left after every cut."""
        return [strain, *self.stages(strain).values()][-1]

    def attrs(self, strain: NetworkStrain) -> dict[str, Any]:
        """Return each option as plain data that it would accept again, within the data's span."""
        return {
            option: {
                name: within(as_given(option, removed[name]), each[0].start, each[-1].end).tolist()
                for name, each in strain.items()
            }
            for option, removed in self.removed.items()
        }


def as_given(option: str, intervals: FloatArray) -> FloatArray:
    """Turn the times that an `option` removes into those that it lists, or the reverse."""
    return complement(intervals) if option == "keep" else intervals


def between(stretches: Sequence[Stretch], start: float, end: float) -> list[Stretch]:
    """Return views of `stretches` from GPS `start` to `end`."""
    return without(stretches, complement(np.array([[start, end]])))


def delayed(stretches: Sequence[Stretch], seconds: float) -> list[Stretch]:
    """Return views of `stretches` that start later."""
    return [replace(stretch, start=stretch.start + seconds) for stretch in stretches]


def without(stretches: Sequence[Stretch], intervals: FloatArray) -> list[Stretch]:
    """Return views of `stretches` that lack the sorted, disjoint GPS `intervals`."""
    left = []
    for stretch in stretches:
        first = np.searchsorted(intervals[:, 1], stretch.start, side="right")
        last = np.searchsorted(intervals[:, 0], stretch.end, side="left")
        edges = [0]
        for start, end in np.clip(intervals[first:last], stretch.start, stretch.end):
            # The nearest samples, as for segments, so a cut on a boundary spares the neighbour.
            low, high = stretch.index(start), stretch.index(end)
            if low == high and stretch.start < start and end < stretch.end:
                low = math.floor((start - stretch.start) * stretch.rate)
                high = low + 1
            edges += [low, high]
        edges.append(len(stretch.values))
        left += [
            replace(
                stretch, start=stretch.start + low / stretch.rate, values=stretch.values[low:high]
            )
            for low, high in zip(edges[::2], edges[1::2], strict=True)
            if low < high
        ]
    return left


def _by_detector(
    option: str, given: Any, read: Callable[[Any, str], FloatArray], detectors: Sequence[str]
) -> dict[str, FloatArray]:
    entries = given.items() if isinstance(given, Mapping) else [(_EVERY_DETECTOR, given)]
    removed: dict[str, FloatArray] = {name: np.empty((0, 2)) for name in detectors}
    for key, entry in (pair for k, x in entries for pair in _apart(k, x, detectors)):
        whose = detector_prefix(key)
        if whose == _EVERY_DETECTOR:
            _warn_if_named(option, entry, detectors)
        else:
            check_choice(f"detector in {option},", whose, detectors)
        intervals = read(entry, option if whose == _EVERY_DETECTOR else f"{option} of {whose}")
        for name in detectors if whose == _EVERY_DETECTOR else [whose]:
            removed[name] = union(np.concatenate([removed[name], intervals]))
    return removed


def _apart(key: str, entry: Any, detectors: Sequence[str]) -> list[tuple[str, Any]]:
    """Return an entry of an option. A file with several detectors' flags gives each its own."""
    items = entry if isinstance(entry, list) else [entry]
    files = [x for x in items if isinstance(x, str | os.PathLike) and os.path.isfile(x)]
    flagged: dict[str, list[Any]] = {}
    for path in files:
        flags = read_flags(path) or {}
        if len({detector_prefix(name) for name in flags if ":" in name}) > 1:
            items = [x for x in items if x is not path]
            for name, active in flags.items():
                flagged.setdefault(detector_prefix(name), []).append(active)
    if not flagged:
        return [(key, entry)]
    wanted = detectors if key == _EVERY_DETECTOR else [detector_prefix(key)]
    return [(name, items + flagged.get(name, [])) for name in wanted if items or name in flagged]


def _warn_if_named(option: str, entry: Any, detectors: Sequence[str]) -> None:
    for item in entry if isinstance(entry, list | tuple) else [entry]:
        is_path = isinstance(item, str | os.PathLike)
        label = Path(item).name if is_path else str(getattr(item, "name", ""))
        named = [name for name in detectors if re.search(rf"(?<![A-Z\d]){name}(?!\d)", label)]
        if len(named) == 1 and not re.search(r"[A-Z]\d[A-Z]\d", label):
            warn(
                f"{label} is named for {named[0]}, but as {option} it applies to every detector. "
                f"To limit it, give it for {named[0]}."
            )
