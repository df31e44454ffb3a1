"""The coherence of each baseline over the segments that are searched.

With c the cross-power of a bin over sqrt(PSD_1 PSD_2), in each of n segments, the coherence is

    |Σ c|² / (n Σ |c|²).

If the detectors are independent, the phase of c is uniform, so n times this is exponential with
mean 1 (and has a shorter tail if n is small) whatever lines, glitches or drift each one has alone.
In steady Gaussian noise the denominator tends to the usual product of the summed auto-powers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.likelihoods.data.batches import BatchReader, pairs_of
from gwpopcorn.likelihoods.data.dataset import Data, add_up
from gwpopcorn.likelihoods.model import Model
from gwpopcorn.parallel.runner import Arrays, Runner
from gwpopcorn.schema import ComplexArray, FloatArray, as_loaded
from gwpopcorn.spectra.fine_sums import FINE, first_fourier_bins, whole_groups

__all__ = ["Coherence"]

_POWERS = ("cross_power", "noise_power", "n_averages", "observing")
_PART_VALUES = 2**19  # segments times bins, read at once
_SIMULATED_PARTS = 8
_SUMS = ("cross", "square", "count", "gain", "burst_gain")


@dataclass(frozen=True, eq=False)
class Coherence:
    """Sums over segments, each (baseline, bin). The Fourier bins, if any, precede the coarse ones.

    Parameters
    ----------
    frequency, width
        Of each bin, in Hz.
    cross, square, count
        Σ c, Σ |c|² and n.
    gain
        Σ of the mean c that a background of unit omega_gw gives, times the root of the number of
        Fourier bins in the bin. Here c is scaled by that root too, to have unit variance in noise.
    burst_gain
        For SSI and DSI, the same without the overlap reduction function, which a burst from one
        direction does not suffer. For SSC it equals `gain`.
    """

    baselines: Sequence[str]
    frequency: FloatArray
    width: FloatArray
    cross: ComplexArray
    square: FloatArray
    count: FloatArray
    gain: FloatArray
    burst_gain: FloatArray

    @classmethod
    def measure(cls, model: Model, data: Data, runner: Runner) -> "Coherence":
        """Go through `data`, which have the bins of `model`'s own."""
        starts = first_fourier_bins(data.spectra)
        attrs, duration = data.spectra.attrs, data.segment_duration
        size = 0 if starts is None else round(attrs["frequency_resolution"] * duration)
        names = [x for x in (*_POWERS, *(FINE if size else ())) if x in data.spectra]
        arrays = xr.Dataset({name: data.spectra.variables[name] for name in names})
        arrays["gps_start"] = ("segment", data.gps_start)
        work, parts = _Summer(data.reader, size), _parts(data, grouped=bool(size))
        sums = add_up(
            runner.map(work, parts, "Measuring coherence", lambda x: arrays.isel(segment=x))
        )

        first, second = pairs_of(len(data.detectors)).T
        direct = np.sqrt(model.typical_gain[first] * model.typical_gain[second])
        gain = direct * data.binned_overlap(model.spectrum)
        gains = np.array([gain, gain if model.method == "ssc" else direct])
        width = np.full(len(data.frequency), float(attrs["frequency_resolution"]))
        coarse = (sums["cross"], sums["square"], sums["count"])
        columns = [data.frequency, width, *coarse, *(gains * data.n_averages**0.5 * sums["count"])]
        if starts is not None:
            frequency = (starts[:, None] + np.arange(size)).ravel() / duration
            fine: list[Any] = [sums[f"fine_{name}"].reshape(len(gain), -1) for name in _SUMS[:3]]
            fine = [frequency, np.full(len(frequency), 1 / duration), *fine]
            fine += list(np.repeat(gains, size, axis=-1) * fine[-1])
            columns = [np.concatenate(pair, axis=-1) for pair in zip(fine, columns, strict=True)]
        whole = cls(data.baselines, *columns)
        order = np.lexsort((whole.frequency, whole.width))
        return whole.take(order[whole.square.sum(axis=0)[order] > 0])

    @classmethod
    def of(cls, result: xr.Dataset | Mapping[str, Any]) -> "Coherence":
        """Return what `fields` recorded in a result."""
        names = ("baseline", "frequency", "width", *_SUMS)
        result = as_loaded(result) if isinstance(result, xr.Dataset) else result
        baselines, *arrays = (np.asarray(result[f"coherence_{name}"]) for name in names)
        return cls(baselines.tolist(), *arrays)

    @classmethod
    def total(cls, parts: Sequence["Coherence"]) -> "Coherence":
        """Add the sums of different times, which may differ in their baselines and notches."""
        baselines = sorted({name for part in parts for name in part.baselines})
        keys = np.concatenate([np.column_stack([part.width, part.frequency]) for part in parts])
        bins, places = np.unique(keys, axis=0, return_inverse=True)
        shape = (len(baselines), len(bins))
        sums: Any = [np.zeros(shape, complex if name == "cross" else float) for name in _SUMS]
        edges = np.cumsum([len(part.frequency) for part in parts])[:-1]
        for part, columns in zip(parts, np.split(places.ravel(), edges), strict=True):
            index = np.searchsorted(baselines, part.baselines)[:, None], columns
            for name, values in zip(_SUMS, sums, strict=True):
                values[index] += getattr(part, name)
        return cls(baselines, bins[:, 1], bins[:, 0], *sums)

    def take(self, bins: NDArray[Any]) -> "Coherence":
        """Return the sums of the chosen bins."""
        sums = (getattr(self, name)[:, bins] for name in _SUMS)
        return Coherence(self.baselines, self.frequency[bins], self.width[bins], *sums)

    def resolutions(self) -> list["Coherence"]:
        """Return the finest sums, and the coarse ones too if they hold further segments."""
        each = [self.take(self.width == width) for width in np.unique(self.width)]
        complete = len(each) > 1 and (each[0].n_segments >= each[-1].n_segments).all()
        return each[:1] if complete else each

    @property
    def n_segments(self) -> FloatArray:
        """The number of segments of each baseline."""
        return np.asarray(self.count.max(axis=1, initial=0))

    @property
    def values(self) -> FloatArray:
        """The coherence, which is 0 where there are no data."""
        return np.abs(self.cross) ** 2 / np.where(self.square > 0, self.count * self.square, np.inf)

    def fields(self) -> dict[str, Any]:
        """Return the variables of a result."""
        fields = {f"coherence_{x}": getattr(self, x) for x in ("frequency", "width", *_SUMS)}
        return fields | {"coherence": self.values, "coherence_baseline": list(self.baselines)}


def _parts(data: Data, grouped: bool) -> list[slice]:
    """Cut the segments into parts of bounded size, between groups."""
    starts = np.arange(0, data.n_segments, max(_PART_VALUES // len(data.frequency), 8))
    if grouped and len(starts) > 1:
        group = np.nan_to_num(data.spectra["fine_group"].values)
        # Segments that are in no group can be cut anywhere.
        allowed = np.flatnonzero(np.r_[True, (np.diff(group) != 0) | (group[1:] == 0)])
        starts = np.unique(allowed[np.searchsorted(allowed, starts, "right") - 1])
    parts = [slice(*pair) for pair in pairwise([*starts.tolist(), data.n_segments])]
    if "simulation" in data.spectra.attrs and data.spectra["cross_power"].chunks:
        # A lazy simulation has no lines, and reading all of it would mean making it again.
        return parts[:: -(-len(parts) // _SIMULATED_PARTS)]
    return parts


@dataclass(frozen=True)
class _Summer:
    """Sums a part of the spectra, which has `size` Fourier bins in a bin, or 0 if no fine sums."""

    reader: BatchReader
    size: int

    def __call__(self, part: xr.Dataset) -> Arrays:
        part, reader = part.compute(), self.reader
        cross = reader.values(part, "cross_power", "segment", "frequency", "baseline")
        noise = reader.values(part, "noise_power", "segment", "frequency", "detector")
        n_averages, observing = reader.n_averages(part), np.ones((len(cross), noise.shape[-1]))
        if "observing" in part:
            observing = reader.values(part, "observing", "segment", "detector")
        groups, codes = whole_groups(part, self.size) if self.size else ([], np.empty(0))
        pairs = np.array(reader.detectors)[pairs_of(len(reader.detectors))]
        rows = []
        for (index, swapped), (i, j) in zip(reader.baselines, pairs, strict=True):
            both, own = observing[:, i] * observing[:, j], cross[..., index]
            inverse = 1 / np.sqrt(noise[..., i] * noise[..., j])
            if not both.all():
                inverse = inverse * both[:, None]
            c = own * (inverse * np.sqrt(n_averages))
            square = c.real**2 + c.imag**2
            count = (
                both @ (n_averages > 0) if len(n_averages) > 1 else both.sum() * (n_averages[0] > 0)
            )
            sums = {"cross": c.sum(axis=0), "square": square.sum(axis=0), "count": count}
            if self.size:
                arrays: Any = (
                    codes[..., index],
                    own,
                    inverse,
                    n_averages,
                    square.sum(axis=1) * both,
                )
                sums |= self._fine(groups, *arrays)
            rows.append({name: x.conj() if swapped else x for name, x in sums.items()})
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def _fine(
        self,
        groups: Sequence[NDArray[np.intp]],
        codes: NDArray[np.uint32],
        cross: ComplexArray,
        inverse_noise: FloatArray,
        n_averages: FloatArray,
        energy: FloatArray,
    ) -> Arrays:
        """Return one baseline's sums, (bin, Fourier bin in it), over the groups that are intact."""
        from gwpopcorn.spectra.fine_codes import add_groups

        shape = (cross.shape[1], self.size)
        total, square, count = np.zeros(shape, complex), np.zeros(shape), np.zeros(shape)
        if groups:
            edges = np.cumsum([0, *map(len, groups)])
            spread = (np.broadcast_to(x, cross.shape) for x in (inverse_noise, n_averages))
            add_groups(
                np.concatenate(groups), edges, codes, cross, *spread, energy, total, square, count
            )
        return {"fine_cross": total, "fine_square": square, "fine_count": count}
