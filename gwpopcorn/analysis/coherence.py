"""The coherence of each baseline, in coarse bins and at the full Fourier resolution.

With c the cross-power of a bin over sqrt(PSD_1 PSD_2), in each of n segments, the coherence is

    |Σ c|² / (n Σ |c|²).

If the detectors are independent, the phase of c is uniform, so n times this is exponential with
mean 1 (and has a shorter tail if n is small) whatever lines, glitches or drift each one has alone.
In steady Gaussian noise the denominator tends to the usual product of the summed auto-powers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.conditioning.fine_sums import FINE, bin_size, first_fourier_bins, whole_groups
from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.core.validation import as_loaded
from gwpopcorn.inference.table import add_up
from gwpopcorn.likelihood.data import BatchReader, Data, pairs_of
from gwpopcorn.likelihood.model import Model

__all__ = ["Coherence"]

_POWERS = ("cross_power", "noise_power", "n_averages", "observing")
_PART_VALUES = 2**19  # segments times bins, read at once
_SIMULATED_PARTS = 8
# A group counts for less once its mean |c|² is this many times its geometric mean.
_TRANSIENT = 2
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
        size = 0 if starts is None else bin_size(data.spectra)
        arrays = data.variables(*_POWERS, *(FINE if size else ()))
        arrays["gps_start"] = ("segment", data.gps_start)
        work, parts = partial(_sum_part, data.reader, size), _parts(data, grouped=bool(size))
        sums = add_up(
            runner.map(work, parts, "Measuring coherence", lambda x: arrays.isel(segment=x))
        )

        first, second = pairs_of(len(data.detectors)).T
        direct = np.sqrt(model.typical_gain[first] * model.typical_gain[second])
        gain = direct * data.binned_overlap(model.spectrum)
        gains = np.array([gain, gain if model.method == "ssc" else direct])
        # The coarse bins come first in the sums, and then any Fourier bins.
        frequency = data.frequency
        width = np.full(len(frequency), float(data.spectra.attrs["frequency_resolution"]))
        gains = np.dstack([gains * data.n_averages**0.5, np.repeat(gains, size, axis=-1)])
        if starts is not None:
            fine = (starts[:, None] + np.arange(size)).ravel() / data.segment_duration
            frequency = np.r_[frequency, fine]
            width = np.r_[width, np.full(len(fine), 1 / data.segment_duration)]
        columns: Any = sums["cross"], sums["square"], sums["count"], *(gains * sums["count"])
        whole = cls(data.baselines, frequency, width, *columns)
        order = np.lexsort((frequency, width))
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


def _sum_part(reader: BatchReader, size: int, part: xr.Dataset) -> Arrays:
    """Sum a part of the spectra, which has `size` Fourier bins in a bin, or 0 if no fine sums."""
    part = part.compute()
    cross, noise = reader.values(part, "cross_power"), reader.values(part, "noise_power")
    n_averages, observing = reader.n_averages(part), reader.observing(part)
    groups, codes = whole_groups(part, size) if size else ([], np.empty(0))
    pairs = combinations(reader.detectors, 2)
    rows = []
    for (b, swapped), (i, j) in zip(reader.baselines, pairs, strict=True):
        both = observing[:, i] * observing[:, j] * np.ones(len(cross))
        inverse = 1 / np.sqrt(noise[..., i] * noise[..., j])
        if not both.all():
            inverse = inverse * both[:, None]
        c = cross[..., b] * (inverse * np.sqrt(n_averages))
        square = c.real**2 + c.imag**2
        count = (both if len(n_averages) > 1 else both.sum(keepdims=True)) @ (n_averages > 0)
        coarse = c.sum(axis=0), square.sum(axis=0), count
        fine = np.zeros((3, c.shape[1] * size))
        if groups:
            arrays = codes[..., b], cross[..., b], n_averages, inverse
            by_segment = (np.broadcast_to(each, c.shape) for each in arrays)
            fine = _sum_groups(groups, size, square.sum(axis=1), *by_segment)
        sums = np.hstack([coarse, fine])
        rows.append(sums.conj() if swapped else sums)
    total, squares, counts = np.stack(rows, axis=1)
    return {"cross": total, "square": squares.real, "count": counts.real}


def _sum_groups(
    groups: Sequence[NDArray[np.intp]],
    size: int,
    energy: FloatArray,
    codes: NDArray[np.uint32],
    cross: ComplexArray,
    n_averages: FloatArray,
    inverse_noise: FloatArray,
) -> Any:
    """Return one baseline's Σ c, Σ |c|² and n in each Fourier bin, over the intact `groups`.

    `energy` is each segment's Σ |c|² over the coarse bins. It and `inverse_noise` are 0 where the
    baseline has no data.
    """
    # Late, because these are slow to import.
    from scipy.sparse import csr_array

    from gwpopcorn.conditioning.fine_codes import unpack

    sums = np.zeros((len(groups), 3, cross.shape[1], size))
    for rows, out in zip(groups, sums, strict=True):
        if not unpack(codes[rows], cross[rows], n_averages[rows[0]], out):
            out[:] = 0
    # A product with this matrix sums over each group's segments that have data.
    rows, edges = np.concatenate(groups), np.cumsum([0, *map(len, groups)])
    members = csr_array((1.0 * (energy[rows] > 0), rows, edges), (len(groups), len(energy)))
    n = members.sum(axis=1)
    divisor, energy = np.maximum(n, 1), np.where(energy > 0, energy, 1)
    # Two loud bursts in one segment make fringes like a comb's, but a line is in every segment.
    mean, geometric = members @ energy / divisor, np.exp(members @ np.log(energy) / divisor)
    weight = _TRANSIENT / np.maximum(mean / geometric, _TRANSIENT)
    scale = members @ inverse_noise * (weight / divisor)[:, None]
    real, imag = np.einsum("gk,gpkj->pkj", scale, sums[:, :2])
    square = np.einsum("gk,gkj->kj", scale**2, sums[:, 2])
    count = np.einsum("g,gkj->kj", n, sums[:, 2] > 0)
    return np.reshape([real + 1j * imag, square, count], (3, -1))
