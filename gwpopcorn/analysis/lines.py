"""The check for lines that two detectors share, and the notch list that removes them.

With c the cross-power of a bin over sqrt(PSD_1 PSD_2), in each of n segments, the coherence is

    |Σ c|² / (n Σ |c|²).

If the detectors are independent, the phase of c is uniform, so n times this is exponential with
mean 1 (and has a shorter tail if n is small) whatever lines, glitches or drift each one has alone.
In steady Gaussian noise the denominator tends to the usual product of the summed auto-powers.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.analysis.line_finder import LineFinder
from gwpopcorn.conditioning.fine_sums import FINE, bin_size, first_fourier_bins, whole_groups
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import Check, Finding, InputError
from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.core.schema import ComplexArray, FloatArray, source_of
from gwpopcorn.core.validation import as_loaded, check_result
from gwpopcorn.inference.table import add_up
from gwpopcorn.io.files import PathLike, atomic_write
from gwpopcorn.io.outputs import check_export
from gwpopcorn.io.segment_lists import union
from gwpopcorn.likelihood.data import BatchReader, Data, pairs_of
from gwpopcorn.likelihood.model import Model

__all__ = ["Coherence", "check_combined_lines", "check_lines", "notch_list", "write_notches"]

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
        both = observing[:, i] * observing[:, j]
        inverse = 1 / np.sqrt(noise[..., i] * noise[..., j])
        if not both.all():
            inverse = inverse * both[:, None]
        c = cross[..., b] * (inverse * np.sqrt(n_averages))
        square = c.real**2 + c.imag**2
        count = (both if len(n_averages) > 1 else both.sum(keepdims=True)) @ (n_averages > 0)
        coarse = c.sum(axis=0), square.sum(axis=0), count
        fine = np.zeros((3, c.shape[1] * size))
        if groups:
            arrays = np.broadcast_arrays(codes[..., b], cross[..., b], n_averages, inverse)
            fine = _sum_groups(groups, size, square.sum(axis=1), *arrays)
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
    means, energy = members / np.maximum(n, 1)[:, None], np.where(energy > 0, energy, 1)
    # Two loud bursts in one segment make fringes like a comb's, but a line is in every segment.
    geometric = np.exp(means @ np.log(energy))
    weight = _TRANSIENT / np.maximum(means @ energy / geometric, _TRANSIENT)
    scale = weight[:, None] * (means @ inverse_noise)
    real, imag = np.einsum("gk,gpkj->pkj", scale, sums[:, :2])
    square = np.einsum("gk,gkj->kj", scale**2, sums[:, 2])
    count = np.einsum("g,gkj->kj", n, sums[:, 2] > 0)
    return np.reshape([real + 1j * imag, square, count], (3, -1))


# The notch list.

_FALSE_ALARM = 0.004  # for a whole search of clean noise: well under 1%
_MATERIAL_SHIFT = 0.5  # sigma; less changes a 95% limit by under a third
_MOST_NAMED = 6
_IN_PART = " in part of the data"
# A notch stops this fraction of a Fourier bin short of its edges, so as not to touch the next.
_INSET = 0.1
_FEWEST_MISSED = 64  # segments; in fewer, a selection that breaks the groups hides little

_Checked = tuple[dict[str, Any], list[Finding]]


@dataclass(frozen=True, eq=False)
class _Named:
    """A line or comb, its notches in Hz, and the most it can move the estimate, in sigma."""

    name: str
    notches: FloatArray
    shift: float

    def overlaps(self, other: "_Named") -> bool:
        """Tell whether any of the notches of the two overlap."""
        low, high = self.notches.T[:, :, None]
        return bool(((low < other.notches[:, 1]) & (other.notches[:, 0] < high)).any())


def check_lines(model: Model, data: Data, felt: bool, runner: Runner) -> _Checked:
    """Return a result's variables for the coherence and its lines, and what to warn of.

    `felt` says whether lines can change the search's answer.
    """
    coherence = Coherence.measure(model, data, runner)
    fields, findings = _check(coherence, data.segment_duration, felt)
    fine = coherence.take(np.isclose(coherence.width * data.segment_duration, 1))
    covered, total = fine.n_segments.sum(), coherence.n_segments.sum()
    fewest = max(_FEWEST_MISSED, data.spectra.attrs.get("coarse_grain", 0))
    if "fine_group" in data.spectra and covered < total / 2 and data.n_segments >= fewest:
        message = (
            f"the coherence at full resolution is unavailable for {1 - covered / total:.0%} of "
            f"{data.source}, whose segments were thinned or changed after compute_spectra, so a "
            "comb could pass unseen: search all the segments too, or select them with veto or keep"
        )
        findings.append(Finding(message, Check.NO_COHERENCE))
    return fields, findings


def check_combined_lines(results: Sequence[xr.Dataset], felt: bool) -> _Checked:
    """Like `check_lines`, for the total of `results`: a line too weak for each job adds up."""
    parts = [Coherence.of(result) for result in results if "coherence" in result]
    if not parts:
        return {}, []
    duration = results[0].attrs["segment_duration"]
    fields, findings = _check(Coherence.total(parts), duration, felt, _lines_of_parts(results))
    missing = len(results) - len(parts)
    if missing:
        findings.append(
            Finding(f"{missing} of the results record no coherence, so were not checked for lines")
        )
    return fields, findings


def _lines_of_parts(results: Sequence[xr.Dataset]) -> list[_Named]:
    """Return the lines that `results` found alone, with their shifts in the total's sigma."""
    total, lines = sum(x.attrs["n_segments"] for x in results), list[_Named]()
    for result in (x for x in results if "line_name" in x):
        notches = np.c_[result["notch_low"].values, result["notch_high"].values]
        shifts = result["line_shift"].values * np.sqrt(result.attrs["n_segments"] / total)
        for index, name in enumerate(result["line_name"].values.tolist()):
            bands = notches[result["notch_line"].values == index]
            line = _Named(name.removesuffix(_IN_PART) + _IN_PART, bands, shifts[index])
            for same in [x for x in lines if x.overlaps(line)]:
                lines.remove(same)
                both = union(np.r_[same.notches, line.notches])
                line = _Named(same.name, both, same.shift + line.shift)
            lines.append(line)
    return lines


def _check(
    coherence: Coherence, duration: float, felt: bool, of_parts: Sequence[_Named] = ()
) -> _Checked:
    if not len(coherence.frequency):
        return {}, []
    lines: list[_Named] = []
    resolutions = coherence.resolutions()
    for each in resolutions:
        found = _find(each, duration, _FALSE_ALARM / len(resolutions))
        lines += [line for line in found if not any(map(line.overlaps, lines))]
    # A line that comes and goes, or changes its phase, need not show in the total.
    lines += [line for line in of_parts if not any(map(line.overlaps, lines))]
    fields = coherence.fields()
    if not lines:
        return fields, []
    lines.sort(key=lambda line: -line.shift)
    low, high = np.concatenate([line.notches for line in lines]).T
    fields |= {
        "line_name": [line.name for line in lines],
        "line_shift": [line.shift for line in lines],
        "notch_low": low,
        "notch_high": high,
        "notch_line": np.repeat(np.arange(len(lines)), [len(line.notches) for line in lines]),
    }
    return fields, [_finding(lines, felt)]


def _find(coherence: Coherence, duration: float, false_alarm: float) -> Iterator[_Named]:
    """Yield the lines of every baseline, in sums of one resolution."""
    count, width = np.maximum(coherence.count, 1), float(coherence.width[0])
    # The optimal estimate is Σ 2 g Re c / Σ 2 g², with variance 1 / Σ 2 g², for a segment's gain g.
    leverages = [
        2 * np.abs(gain) / (np.sqrt(2 * np.sum(gain**2 / count)) or 1)
        for gain in (coherence.gain, coherence.burst_gain)
    ]
    mean, sigma = coherence.cross / count, np.sqrt(coherence.square) / count
    for b, baseline in enumerate(coherence.baselines):
        used = sigma[b] > 0
        if not used.any():
            continue
        frequency, leverage = coherence.frequency[used], np.maximum(*leverages)[b, used]
        finder = LineFinder(frequency, width, mean[b, used], sigma[b, used], leverage)
        for line in finder.find(false_alarm / len(coherence.baselines)):
            name = f"line at {line.frequency:.2f} Hz"
            if line.spacing:
                name = (
                    f"comb of spacing {line.spacing:.4g} Hz with a tooth at {line.frequency:.2f} Hz"
                )
            elif width * duration > 1.5:
                name = f"line within {width / 2:g} Hz of {frequency[line.bins].mean():.2f} Hz"
            bands = frequency[line.bins, None] + np.array([-0.5, 0.5]) * (width + 1e-9)
            notches = union(bands) + np.array([_INSET, -_INSET]) / duration
            yield _Named(f"{baseline} {name}", notches.clip(0).round(6), line.shift)


def _finding(lines: Sequence[_Named], felt: bool) -> Finding:
    names = "; ".join(line.name for line in lines[:_MOST_NAMED])
    if len(lines) > _MOST_NAMED:
        names += f"; and {len(lines) - _MOST_NAMED} more"
    shift = sum(line.shift for line in lines)
    if not felt:
        return Finding(
            f"the detectors share coherent lines ({names}). They do not add up in matched filters, "
            "which last seconds, but they do in ssc_point_estimate",
            Check.COHERENT_LINES,
        )
    if shift < _MATERIAL_SHIFT:
        return Finding(
            f"the detectors share coherent lines ({names}), which carry too little weight to "
            f"change this result: at most {shift:.1g} sigma",
            Check.COHERENT_LINES,
        )
    return Finding(
        f"the detectors share coherent lines ({names}), which can move the cross-correlation by "
        f"about {shift:.1f} sigma: write their notch list with write_notches (--write-notches), "
        "and search again with it as notches (--notches, or select_spectra)",
        Check.COHERENT_LINES,
        suspect=True,
    )


def notch_list(result: xr.Dataset) -> str:
    """Return the notches that the spectra had and those of their lines, in pygwb's layout."""
    earlier = recorded(result.attrs, "notches", [])
    rows = [(low, high, "notched before this search") for low, high in earlier]
    if "notch_low" in result:
        names = result["line_name"].values[result["notch_line"].values]
        rows += zip(result["notch_low"].values, result["notch_high"].values, names, strict=True)
    lines = [f"{float(low)}, {float(high)}, {name}\n" for low, high, name in sorted(rows)]
    return "# lowest frequency (Hz), highest frequency (Hz), description\n" + "".join(lines)


def write_notches(result: xr.Dataset, path: PathLike) -> None:
    """Write the notch list that removes a result's coherent lines, for `compute_spectra` to read.

    Parameters
    ----------
    result
        From `search`, `combine`, `time_slides` or `load`.
    path
        The text file. It also lists the notches that the spectra already had.

    Raises
    ------
    InputError
        If `result` records no coherence, or the file cannot be written.
    """
    check_result(result)
    if "coherence" not in result:
        raise InputError(f"{source_of(result)} records no coherence: search the spectra again")
    check_export(path, result)
    with atomic_write(path) as temporary:
        temporary.write_text(notch_list(result), encoding="utf-8")
