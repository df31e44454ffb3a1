"""From strain to the spectra Dataset."""

import atexit
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, combinations
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.conditioning.cuts import REASONS
from gwpopcorn.conditioning.psd import (
    fewest_segments,
    has_local_noise,
    local_noise,
    local_reach,
    stationary_noise,
    white_noise_estimate,
)
from gwpopcorn.conditioning.screening import StopBandError
from gwpopcorn.conditioning.segment_grid import has_segments, recorded_segments, unrecorded_seconds
from gwpopcorn.conditioning.stop_bands import describe
from gwpopcorn.core import schema
from gwpopcorn.core.errors import Check, Finding, InputError, warn
from gwpopcorn.core.provenance import code_hash
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.core.scratch import Scratch
from gwpopcorn.core.units import accepts_units
from gwpopcorn.core.validation import check_values
from gwpopcorn.io.files import LARGEST_IN_MEMORY, PathLike, check_writable, make_folder
from gwpopcorn.io.joining import labelled
from gwpopcorn.io.netcdf import check_not_page, load_lazily, save_pieces
from gwpopcorn.io.noise_curves import NoiseCurve
from gwpopcorn.spectra.plan import SpectraPlan, SpectraSettings
from gwpopcorn.spectra.powers import GatheredPowers, gather

__all__ = ["NoCommonDataError", "assemble", "compute_from_plan", "compute_spectra"]

# From the gathered powers to the variables of the spectra, a bounded piece at a time.
#
# The pieces are the same whether the powers are in memory or on disk, so the numbers are too.

_VALUES = 2**20  # segments times bins in a piece
# An estimate is a mean, of values judged by a median, of ratios to a median: three windows deep.
# At the end of the data a window lies all to one side.
_DEPTH = 6
_NOT_OF_TEMPLATES = {"auto", "cross", "filter_psd", "slide_phases"}


_Mask = NDArray[np.bool_]


def _paired(mask: _Mask) -> _Mask:
    """Tell in which segments two or more detectors have passed, by a (segment, detector) `mask`."""
    return mask.sum(axis=1) >= 2


def _chosen(values: NDArray[Any], rows: _Mask) -> NDArray[Any]:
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
        return _paired(self.usable)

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
        grouped, fine_rows = _paired(self.powers.masks["ungated"]), slice(0)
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


# Where the time went that is not in the spectra.


class NoCommonDataError(InputError):
    """The detectors that are `idle`, or all if none is named, share no usable segment."""

    def __init__(self, message: str, idle: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.idle = idle


AUTOGATED = "loud glitches"
# The fraction of the time that may be lost with no warning. The ends of the data and the user's own
# cuts are no surprise, and nor are a few glitches.
_TOLERATED = {
    **dict.fromkeys(["only one detector", "partial segments at the ends"], 1.0),
    **{REASONS[option]: 1.0 for option in ("keep", "veto", "gates")},
    AUTOGATED: 0.1,
}


def account(
    dropped: Mapping[str, float],
    passed: Mapping[str, _Mask],
    recorded: _Mask,
    detectors: Sequence[str],
    bins: Bins,
) -> dict[str, float]:
    """Add the time that each test in `passed` cost to `dropped`, and tell the user of losses."""
    duration = bins.segment_duration
    dropped, notes, before, surprising = dict(dropped), [], recorded, False
    for reason, after in passed.items():
        dropped[reason] = (_paired(before).sum() - _paired(after).sum()) * duration
        for name, count in zip(detectors, np.sum(before & ~after, axis=0), strict=True):
            if count:
                notes.append(f"{name} lost {count * duration:.10g} s ({reason})")
                surprising |= count > _TOLERATED.get(reason, 0) * len(recorded)
        before = after
    left = before[_paired(before)]
    dropped = {reason: round(float(lost), 6) for reason, lost in dropped.items() if lost > 1e-6}
    causes = ", ".join(f"{lost:.10g} s ({reason})" for reason, lost in dropped.items())
    summary = f"used {len(left) * duration:.10g} s of data"
    if causes:
        summary += f" and dropped {causes}"
    summary = "; ".join([summary, *notes])

    paired: Any = left.any(axis=0)
    if not paired.all():
        if "too little data to estimate the noise" in dropped:
            summary += f"; a noise estimate needs {fewest_segments(duration)} whole segments"
        idle = [name for name, used in zip(detectors, paired, strict=True) if not used]
        cause = f"no usable segment is shared with another detector; {summary}"
        raise NoCommonDataError(f"{', '.join(idle)}: {cause}", idle)
    if surprising or any(reason not in _TOLERATED for reason in dropped):
        warn(Finding(summary, Check.TIME_DROPPED))
    return dropped


# From a `SpectraPlan` to a Dataset: compute the powers, select segments, estimate the PSD.


_SOURCE = "the spectra of this strain"


def assemble(plan: SpectraPlan, runner: Runner, output: PathLike | None = None) -> xr.Dataset:
    """Return the spectra that `plan` describes: lazy if they are large or have an `output`."""
    path = None if output is None else check_writable(output, plan.inputs)
    check_not_page(path or "")
    checkpoint = None if runner.checkpoint is None else make_folder(runner.checkpoint)
    numbers, recorded = _common_segments(plan)
    n = len(plan.strain)
    # Each bin holds n auto-powers, n PSDs and n (n - 1) / 2 complex cross-powers, in float64.
    large = 8 * n * (n + 1) * len(plan.bins.n_averages) * len(numbers) > LARGEST_IN_MEMORY
    if large and path is None:
        path = _own_file(plan, checkpoint)
        if path.exists():
            return load_lazily(path)
    folder = path.parent if large and path else None
    builder, attrs = _measure(plan, numbers, recorded, runner, folder)
    fields = {
        "n_averages": plan.bins.n_averages,
        "gps_start": numbers[builder.keep] * float(plan.bins.segment_duration),
        "frequency": plan.bins.frequency,
        "detector": list(plan.strain),
        "baseline": schema.baseline_names(list(plan.strain)),
    }
    if plan.estimate != "local":
        fields["noise_power"] = builder.noise
        check_values("noise_power", builder.noise, _SOURCE)
    parts = builder.fields()
    first = next(parts)
    for name in [name for name in first if "segment" not in schema.SPECTRA[name].dims]:
        fields[name] = first[name]
    varying = ({k: x for k, x in part.items() if k not in fields} for part in chain([first], parts))
    if path is None:
        whole = _joined(varying)
        return labelled(schema.build(schema.SPECTRA, whole | fields, attrs))
    datasets = (schema.build(schema.SPECTRA, part, {}) for part in varying)
    save_pieces(labelled(schema.build(schema.SPECTRA, fields, attrs)), datasets, path, _SOURCE)
    return load_lazily(path)


def _own_file(plan: SpectraPlan, checkpoint: Path | None) -> Path:
    """Return where to keep large spectra that the user gave no file for."""
    if checkpoint is None:
        folder = tempfile.mkdtemp(prefix="gwpopcorn-")
        # Not sooner, since any Dataset derived from the spectra may still read them.
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return Path(folder, "spectra.nc")
    from dask.tokenize import tokenize

    # The same file on resuming, so that the checkpoints of a search of it hold too.
    token = tokenize(code_hash(), plan.strain, plan.known, plan.filters, plan.attrs)
    return checkpoint / f"spectra-{token}.nc"


def _joined(parts: Iterator[Mapping[str, Any]]) -> dict[str, Any]:
    whole: dict[str, list[Any]] = {}
    for part in parts:
        for name, values in part.items():
            whole.setdefault(name, []).append(values)
            if name in ("auto_power", "noise_power"):
                check_values(name, values, _SOURCE)
    return {name: _concatenate(arrays) for name, arrays in whole.items()}


def _concatenate(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    # Where no segment was dropped, the pieces are views of one array and need no copy.
    base = arrays[0].base
    shape = (sum(map(len, arrays)), *arrays[0].shape[1:])
    if isinstance(base, np.ndarray) and base.shape == shape and all(x.base is base for x in arrays):
        return base
    return np.concatenate(arrays)


def _common_segments(plan: SpectraPlan) -> tuple[NDArray[np.int64], _Mask]:
    stretches, segment_duration = plan.strain, plan.bins.segment_duration
    numbers, recorded = recorded_segments(stretches, segment_duration)
    if not len(numbers):
        spans = "; ".join(
            f"{name} runs from GPS {each[0].start:.3f} to {each[-1].end:.3f}"
            for name, each in stretches.items()
        )
        raise NoCommonDataError(
            f"the detectors have no common time that holds a whole {segment_duration:g} s "
            f"segment: {spans}"
        )
    return numbers, recorded


def _measure(
    plan: SpectraPlan,
    numbers: NDArray[np.int64],
    recorded: _Mask,
    runner: Runner,
    folder: Path | None,
) -> tuple[VariableBuilder, dict[str, Any]]:
    """Compute the powers and select the usable segments. Also return the Dataset's attributes."""
    stretches, segment_duration = plan.strain, plan.bins.segment_duration
    # Each test leaves a mask of the segments, for each detector, that have passed so far.
    passed, left = {}, stretches
    for reason, left in plan.cuts.stages(stretches).items():
        passed[reason] = has_segments(left, numbers, segment_duration)
    powers = gather(plan, left, numbers, runner, folder)
    usable = powers.masks["ungated"]
    passed["zero-filled samples"] = [recorded, *passed.values()][-1] & ~powers.masks["filled"]
    passed |= {"NaN or infinite samples": powers.masks["finite"], AUTOGATED: usable}
    if plan.estimate in ("local", "stationary"):
        passed["no noise"] = powers.masks["noisy"]
        usable = passed["too little data to estimate the noise"] = powers.masks["noisy"].copy()
        for mask in usable.T:
            if plan.estimate == "local":
                mask[mask.copy()] = has_local_noise(numbers[mask], segment_duration)
            elif mask.sum() < fewest_segments(segment_duration):
                mask[:] = False
    dropped = unrecorded_seconds(stretches, segment_duration, len(numbers))
    dropped = account(dropped, passed, recorded, list(stretches), plan.bins)

    builder = VariableBuilder(plan, powers, numbers, usable)
    attrs = plan.attrs | {
        "seconds_used": float(builder.keep.sum() * segment_duration),
        "seconds_dropped": dropped,
    }
    if plan.autogate:
        attrs["auto_gates"] = {name: x.tolist() for name, x in powers.gates.items()}
    return builder, attrs


# The public function.


@accepts_units
def compute_spectra(
    strain: Mapping[str, Any],
    segment_duration: float = 4,
    f_low: float = 20,
    f_high: float = 256,
    coarse_grain: int = 16,
    noise: str | Mapping[str, Any] = "local",
    colocated: bool = False,
    *,
    noise_kind: str | None = None,
    templates: Any = None,
    notches: Any = None,
    keep: Any = None,
    veto: Any = None,
    gates: Any = None,
    autogate: bool | float | None = None,
    output: PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Whiten strain, cut it into segments, and average their powers in frequency bins.

    Parameters
    ----------
    strain
        For each of two or more detectors, a gwpy or PyCBC ``TimeSeries``, a bilby
        ``Interferometer``, or a list of them. Rates, starts and lengths may differ. Lazy strain
        from `read_strain` is read block by block, on the current ``distributed.Client`` or else on
        the local cores.
    segment_duration
        Length T of a segment, in s. Segments start at multiples of it in GPS time.
    f_low, f_high
        The band, ``f_low <= f < f_high``, in Hz.
    coarse_grain
        Fourier bins averaged in each bin: the paper's M.
    noise
        ``"local"`` estimates the noise of each segment from about two minutes around it, and
        ``"stationary"`` makes one estimate from all the data. ``"white"`` is the paper's estimate.
        Known noise is a mapping from each detector to a constant PSD, a gwpy ``FrequencySeries``,
        a pair of arrays (frequencies, PSD), or a two-column file of ASD or PSD. With ``"white"``,
        or constants alone, the strain is not filtered.
    colocated
        Treat the detectors as co-located and co-aligned, as the paper does.
    noise_kind
        ``"asd"`` or ``"psd"``: what the known noise is. By default a file's values decide, and a
        warning says how. Numbers and arrays are a PSD unless their unit is that of an ASD.
    templates
        For DSI. A waveform, such as ``AnalyticChirp(30, 30)``, is the paper's known chirp: edge-on,
        the same in every detector, and merging as the segment ends.
        ``"bank"`` is a bank of real mergers.
    notches
        Frequencies to leave out: notch-list files, or (low, high) pairs in Hz.
    keep, veto
        The only times to use, and times not to use: segment-list files, gwpy flags or segment
        lists, or (start, end) pairs of GPS times or UTC dates. A mapping such as ``{"H1": ...}``
        gives them by detector, with ``"*"`` for all.
    gates
        Glitches to cut out, given like `veto` or as PyCBC's (centre, half-width, taper). A
        detector loses each segment that a gate touches, and its neighbours stay clean.
    autogate
        Gate transients above SNR 50, or above this SNR, unless another detector has excess power
        at the same time. By default it is on wherever the strain is whitened.
    output
        A netCDF file to write the spectra to. They are then returned lazily, as are any over
        1 GiB, which without this option go to `checkpoint` or to a temporary folder.
    checkpoint
        A folder that keeps finished work, from which a run that was stopped resumes.
    progress
        Show a progress bar.

    Returns
    -------
    xarray.Dataset
        The segments in which two or more detectors have good data throughout. The attributes
        ``seconds_used`` and ``seconds_dropped`` account for all the time.

    Raises
    ------
    InputError
        If a setting is invalid, the band passes a Nyquist frequency, too little data is shared, no
        part of the band holds noise, or one stream is a copy or a sum of others.

    Warns
    -----
    PopcornWarning
        If segments were lost to gaps or bad samples, or over a tenth of them to glitches. If
        part of the band holds no noise, as after a filter: it is left out, and recorded in the
        attribute ``empty_bands``.
    """
    settings = SpectraSettings(
        segment_duration=segment_duration,
        f_low=f_low,
        f_high=f_high,
        coarse_grain=coarse_grain,
        noise=noise,
        colocated=colocated,
        noise_kind=noise_kind,
        templates=templates,
        notches=notches,
        keep=keep,
        veto=veto,
        gates=gates,
        autogate=autogate,
    )
    plan = SpectraPlan.of(strain, settings)
    return compute_from_plan(plan, Runner(progress, checkpoint), output)[0]


def compute_from_plan(
    plan: SpectraPlan, runner: Runner, output: PathLike | None
) -> tuple[xr.Dataset, SpectraPlan]:
    """Return the spectra of the band that holds noise, and the plan that gives just that band."""
    while True:
        try:
            spectra = assemble(plan, runner, output)
            break
        except StopBandError as found:
            # Each pass removes more of the band, so the loop ends.
            plan = plan.without(found.args[0])
    if plan.empty_bands:
        message = (
            f"left out {describe(plan.empty_bands)}, where the strain holds no detector noise or "
            "its noise curve holds filler. Filtering, resampling or a simulation's cut-off does "
            "this. A filter's ripple also changes the calibration of the band that is left, so "
            "give unfiltered strain if you can, or else set f_low, f_high or notches"
        )
        warn(Finding(message, Check.EMPTY_BANDS))
    return spectra, replace(plan, probe_times=())
