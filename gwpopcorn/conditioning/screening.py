"""Faults that show only in the samples: zero fill, stop bands, and one detector twice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.conditioning.probes import Probes
from gwpopcorn.errors import InputError
from gwpopcorn.io.segment_lists import true_runs
from gwpopcorn.schema import FloatArray
from gwpopcorn.strain.stretches import Stretch

__all__ = ["SampleChecks", "touched"]

# Noise is never exactly zero, or the same in two detectors, for so many samples in a row.
_FEWEST_ZEROS = 16
_FEWEST_ALIKE = 64


@dataclass(frozen=True)
class SampleChecks:
    """Whether to treat stretches of `zeros` as missing, and to refuse `copies` of a detector.

    Any `probes` look for stop bands, and for copies that are not identical.
    """

    zeros: bool
    copies: bool
    probes: Probes | None = None

    def apply(self, strain: dict[str, list[Stretch]]) -> list[FloatArray]:
        """Put NaN for zero fill in loaded `strain`, and return each detector's intervals of it."""
        if self.copies:
            for (first, ours), (second, theirs) in combinations(strain.items(), 2):
                for one, other in product(ours, theirs):
                    if _identical(one, other):
                        raise InputError(
                            f"{first} and {second} have identical samples: one detector's data "
                            f"were given twice"
                        )
        found: list[FloatArray] = []
        for own in strain.values():
            intervals: list[FloatArray] = [np.empty((0, 2))]
            for i, stretch in enumerate(own if self.zeros else ()):
                own[i], filled = _blank_zeros(stretch)
                intervals.append(filled)
            found.append(np.concatenate(intervals))
        if self.probes:
            self.probes.inspect(strain)
        return found


def touched(intervals: Sequence[FloatArray], segments: range, duration: float) -> NDArray[np.bool_]:
    """Tell which segments each detector's `intervals` reach, as (segment, detector)."""
    mask = np.zeros((len(segments), len(intervals)), dtype=bool)
    for column, own in zip(mask.T, intervals, strict=True):
        for first, last in (own // duration).astype(np.int64) - segments.start:
            column[max(first, 0) : max(last + 1, 0)] = True
    return mask


def _blank_zeros(stretch: Stretch) -> tuple[Stretch, FloatArray]:
    first, values = stretch.values.held()
    # Any long run of zeros shows in a sparse look, which spares clean data a full pass.
    if values[::_FEWEST_ZEROS].all():
        return stretch, np.empty((0, 2))
    runs = true_runs(values == 0, _FEWEST_ZEROS)
    values = values.astype(np.float64)
    for low, high in runs:
        values[low:high] = np.nan
    # A sample belongs to the segment that its time falls in, half a sample later.
    times = stretch.start + (first + runs + np.array([0.5, -0.5])) / stretch.rate
    return replace(stretch, values=stretch.values.holding(first, values)), times


def _identical(one: Stretch, other: Stretch) -> bool:
    if one.rate != other.rate or one.end <= other.start or other.end <= one.start:
        return False
    (first, ours), (second, theirs) = one.values.held(), other.values.held()
    lead = one.index(other.start) + second - first
    ours, theirs = ours[max(lead, 0) :], theirs[max(-lead, 0) :]
    if (length := min(len(ours), len(theirs))) < _FEWEST_ALIKE:
        return False
    step = length // _FEWEST_ALIKE
    return _alike(ours[:length:step], theirs[:length:step]) and _alike(
        ours[:length], theirs[:length]
    )


def _alike(ours: NDArray[Any], theirs: NDArray[Any]) -> bool:
    """Tell whether samples that vary are equal, wherever neither is missing."""
    present = np.isfinite(ours) & np.isfinite(theirs) & (ours != 0) & (theirs != 0)
    ours, theirs = ours[present], theirs[present]
    return len(ours) > 1 and bool((ours == theirs).all() and (ours != ours[0]).any())
