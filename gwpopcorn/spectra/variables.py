"""From the gathered powers to the variables of the spectra, a bounded piece at a time.

The pieces are the same whether the powers are in memory or on disk, so the numbers are too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.conditioning.psd import (
    local_noise,
    local_reach,
    stationary_noise,
    white_noise_estimate,
)
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.core.scratch import Scratch
from gwpopcorn.io.noise_curves import NoiseCurve
from gwpopcorn.spectra.accounts import Mask, paired
from gwpopcorn.spectra.plan import SpectraPlan
from gwpopcorn.spectra.powers import GatheredPowers

__all__ = ["VariableBuilder"]

_VALUES = 2**20  # segments times bins in a piece
# An estimate is a mean, of values judged by a median, of ratios to a median: three windows deep.
# At the end of the data a window lies all to one side.
_DEPTH = 6
_NOT_OF_TEMPLATES = {"auto", "cross", "filter_psd", "slide_phases"}


def _chosen(values: NDArray[Any], rows: Mask) -> NDArray[Any]:
    """Return some `rows` of `values`, with no copy if that is all of them."""
    return values if rows.all() else values[rows]


@dataclass(frozen=True, eq=False)
class VariableBuilder:
    """The `powers` of the segments `numbers`, and which detectors are `usable` in each."""

    plan: SpectraPlan
    powers: GatheredPowers
    numbers: NDArray[np.int64]
    usable: NDArray[np.bool_]

    @cached_property
    def keep(self) -> NDArray[np.bool_]:
        """Whether each segment goes into the spectra."""
        return paired(self.usable)

    @cached_property
    def noise(self) -> FloatArray:
        """The PSD, (frequency, detector), unless it is the local estimate, which varies."""
        plan, detectors = self.plan, range(self.usable.shape[1])
        if plan.estimate == "stationary":
            return np.column_stack([self._stationary(i) for i in detectors])
        if plan.estimate == "known":
            return np.column_stack([self._known(name) for name in plan.known])
        sums = [[x.sum(axis=0) for x in self._powers(piece)] for piece in self._slices]
        auto, cross = map(np.array, zip(*sums, strict=True))
        n_averages, observing = plan.bins.n_averages, self.usable[self.keep]
        psd = white_noise_estimate(auto, cross, n_averages, plan.colocated, observing)
        return np.tile(psd, (len(n_averages), 1))

    def fields(self) -> Iterator[dict[str, Any]]:
        """Yield the variables of successive pieces. Some have no segments."""
        plan, always = self.plan, self.usable[self.keep].all()
        # The fine sums have rows only for these segments, among which are all that are kept.
        grouped, fine_rows = paired(self.powers.masks["ungated"]), slice(0)
        for piece in self._slices:
            keep = self.keep[piece]
            observing = self.usable[piece][keep]
            auto, cross = self._powers(piece)
            fields: dict[str, Any] = {"auto_power": auto, "cross_power": cross}
            if plan.estimate == "local":
                noise = fields["noise_power"] = _chosen(self._local(piece), keep)
            else:
                noise = self.noise
            if not always:
                fields["observing"] = observing
            if plan.keeps_phases:
                fields["slide_phases"] = self._read("slide_phases", piece)
            if plan.templates:
                names = self.powers.rows.arrays.keys() - _NOT_OF_TEMPLATES
                measured = {name: self._read(name, piece) for name in sorted(names)}
                fields |= plan.templates.fields(measured, noise, observing)
            kept = keep[grouped[piece]]
            fine_rows = slice(fine_rows.stop, fine_rows.stop + len(kept))
            for name, values in self.powers.fine.arrays.items():
                fields[name] = _chosen(values[fine_rows], kept)
            yield fields

    @cached_property
    def _slices(self) -> list[slice]:
        size, count = max(_VALUES // len(self.plan.bins.n_averages), 1), len(self.numbers)
        return [slice(start, min(start + size, count)) for start in range(0, count, size)]

    def _read(self, name: str, piece: slice) -> NDArray[Any]:
        return _chosen(self.powers.rows.arrays[name][piece], self.keep[piece])

    def _powers(self, piece: slice) -> tuple[FloatArray, ComplexArray]:
        auto, cross = self._read("auto", piece), self._read("cross", piece)
        observing = self.usable[piece][self.keep[piece]]
        if observing.all():
            return auto, cross
        both = np.column_stack([first & second for first, second in combinations(observing.T, 2)])
        return auto * observing[:, None], np.where(both[:, None], cross, 0)

    def _auto_and_filter(self, i: int, rows: slice) -> tuple[FloatArray, FloatArray]:
        """Return detector `i`'s auto-power and filter in its usable segments of a range."""
        arrays, chosen = self.powers.rows.arrays, self.usable[rows, i]
        return arrays["auto"][rows][chosen, :, i], arrays["filter_psd"][rows][chosen, :, i]

    def _stationary(self, i: int) -> FloatArray:
        n_averages = self.plan.bins.n_averages
        pieces = (self._auto_and_filter(i, piece) for piece in self._slices)
        store = Scratch(len(self.numbers) * len(n_averages), self.powers.rows.folder)
        return stationary_noise(pieces, n_averages, store)

    def _known(self, detector: str) -> FloatArray:
        """Return the auto-power that the known noise leads one to expect."""
        psd, bins = self.plan.known[detector], self.plan.bins
        if not isinstance(psd, NoiseCurve):
            return np.full(len(bins.n_averages), psd)
        from gwpopcorn.conditioning.whitening import whitener

        size = round(self.plan.strain[detector][0].rate * bins.segment_duration)
        return whitener(bins, size).expected_auto_power(psd)

    def _local(self, piece: slice) -> FloatArray:
        usable = self.usable[piece]
        noise = np.empty((len(usable), len(self.plan.bins.n_averages), usable.shape[1]))
        for i, chosen in enumerate(usable.T):
            if chosen.any():
                noise[chosen, :, i] = self._local_of(i, piece)
            if not chosen.all():
                noise[~chosen, :, i] = self._typical[i]
        return noise

    @cached_property
    def _typical(self) -> list[FloatArray]:
        """Each detector's median PSD: a positive placeholder for segments that it missed."""
        typical = []
        for i, usable in enumerate(self.usable.T):
            fullest = self._slices[np.argmax([usable[x].sum() for x in self._slices])]
            typical.append(np.median(self._local_of(i, fullest), axis=0))
        return typical

    def _local_of(self, i: int, piece: slice) -> FloatArray:
        """Return detector `i`'s local noise in its usable segments of `piece`."""
        bins, usable = self.plan.bins, self.usable[:, i]
        reach = local_reach(bins.segment_duration)
        depth = _DEPTH * reach
        # No estimate crosses a gap longer than its reach, which bounds the search for neighbours.
        low, high = max(piece.start - depth * (reach + 1), 0), piece.stop + depth * (reach + 1)
        nearby = low + np.flatnonzero(usable[low:high])
        first, last = np.searchsorted(nearby, [piece.start, piece.stop]).tolist()
        skip = min(first, depth)
        used = nearby[first - skip : last + depth]
        auto, psd = self._auto_and_filter(i, slice(used[0], used[-1] + 1))
        noise = local_noise(auto, psd, bins.n_averages, self.numbers[used], bins.segment_duration)
        return noise[skip : skip + last - first]
