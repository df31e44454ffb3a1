"""The powers of each GPS-aligned block of segments, and the Dask tasks that compute them.

`block_powers` is a pure function of the strain from `MARGIN` seconds before its block to `MARGIN`
after. So memory is bounded, and blocks can be computed in any order or place with one answer.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from gwpopcorn.conditioning.autogate import WhitenedEnergy, find_glitches
from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.conditioning.cuts import without
from gwpopcorn.conditioning.fine_sums import CellGroups, CellSums
from gwpopcorn.conditioning.screening import SampleChecks, raise_if_reported, reporting, touched
from gwpopcorn.conditioning.segment_grid import FiniteRun, finite_runs, stretches_near, whole_block
from gwpopcorn.conditioning.slides import block_length, phase_codes
from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.core.scratch import Rows, Scratch
from gwpopcorn.dsi.templates import Templates
from gwpopcorn.io.noise_curves import NoiseCurve
from gwpopcorn.io.segment_lists import union
from gwpopcorn.spectra.plan import SpectraPlan
from gwpopcorn.strain.stretches import ForwardReader, LazySamples, NetworkStrain, Stretch

__all__ = ["gather"]


_CACHED_SAMPLES = 2**15  # of each detector, transformed at once where there is no filter
MARGIN = 16  # s of strain read on each side of a block, so that filters see no edge there
# Each round of gating reaches glitches a thousand times weaker, or ones that a neighbour hid.
_GATING_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Powers:
    """Powers in strain units, which are 0 where a detector has no usable data.

    Parameters
    ----------
    auto, cross
        Of shape (segment, frequency, detector) and (segment, frequency, baseline).
    finite
        Whether all the samples are there, of shape (segment, detector).
    ungated
        Whether they are all there and no automatic gate took any.
    filter_psd
        The harmonic mean over each bin of the PSD that the whitening filter stands for, shaped
        like `auto`. None if there was no filter.
    filtered
        What the templates measured, by name, with segments along the first axis.
    gates
        The GPS intervals of each detector's automatic gates.
    fine
        The cross-power of each Fourier bin, summed over segments. None if `cross` is as fine.
    """

    auto: FloatArray
    cross: ComplexArray
    finite: NDArray[np.bool_]
    ungated: NDArray[np.bool_]
    filter_psd: FloatArray | None
    filtered: dict[str, NDArray[Any]]
    gates: dict[str, FloatArray]
    fine: CellSums | None


@dataclass(frozen=True, eq=False)
class _Transforms:
    """One detector's usable segments, whitening filter and whitened energy in a block."""

    present: NDArray[np.bool_]
    filter_psd: FloatArray
    response: FloatArray
    energy: list[WhitenedEnergy]


def block_powers(
    strain: Mapping[str, Sequence[Stretch]],
    block: int,
    bins: Bins,
    curves: Mapping[str, NoiseCurve | None] | None,
    templates: Templates | None = None,
    autogate: float = 0,
    keeps_phases: bool = False,
) -> Powers:
    """Return the powers of every segment of block number `block`.

    Parameters
    ----------
    curves
        The curve that whitens each detector, or None for one to be whitened by its own data.
        With no mapping at all, nothing is filtered.
    autogate
        The SNR above which a glitch in filtered data is gated, or 0 to gate none.
    keeps_phases
        Whether to add ``slide_phases`` to what the templates measured.
    """
    length = block_length(bins.segment_duration)
    segments = range(block * length, (block + 1) * length)
    lead = templates.lead if templates else 0
    duration, margin = bins.segment_duration, MARGIN if curves or lead else 0
    nearby = [stretches_near(own, segments, duration, margin) for own in strain.values()]
    gates: dict[str, FloatArray] = dict.fromkeys(strain, np.empty((0, 2)))
    if not (curves or templates or keeps_phases) and (
        plain := plain_powers(strain, segments, bins)
    ):
        return plain
    wider = np.empty((lead + length + bool(lead), len(strain), len(bins.notched)), np.complex128)
    fourier = wider[lead : lead + length]

    def transform(i: int, name: str) -> _Transforms:
        left = without(nearby[i], gates[name]) if len(gates[name]) else nearby[i]
        runs = finite_runs(left, segments, duration, margin)
        return _transform(runs, segments, bins, curves, name, lead, out=wider[:, i])

    original = [transform(i, name) for i, name in enumerate(strain)]
    final = list(original)
    for _ in range(_GATING_ROUNDS if autogate else 0):
        # All are judged before any is gated, so that the detectors' order is immaterial.
        found = [_glitches(final, i, autogate, duration) for i in range(len(strain))]
        if not any(found):
            break
        for i, name in enumerate(strain):
            if found[i]:
                gates[name] = union([*gates[name], *found[i]])
                final[i] = transform(i, name)
    for name in strain:
        # Gates in the margins are the neighbouring blocks' to report.
        inside = np.clip(gates[name], segments.start * duration, segments.stop * duration)
        gates[name] = inside[inside[:, 0] < inside[:, 1]]

    finite, ungated = (np.column_stack([x.present for x in step]) for step in (original, final))
    fourier[~ungated] = 0
    wider[..., bins.notched] = 0
    auto, cross = bins.powers(fourier)
    asd = np.ones((1, *auto.shape[1:]))
    filter_psd = None
    if curves is not None:
        filter_psd = np.stack([x.filter_psd for x in final], axis=-1)
        auto *= filter_psd
        asd = np.sqrt(filter_psd)
        for k, (i, j) in enumerate(combinations(range(len(strain)), 2)):
            cross[..., k] *= asd[..., i] * asd[..., j]
    response = np.array([x.response for x in final]) * ~bins.notched
    filtered = templates.measure(wider, response, ungated) if templates else {}
    if keeps_phases:
        filtered["slide_phases"] = phase_codes(fourier, bins)
    if fine := _cell_sums(segments, len(strain), bins):
        fine.add(list(fourier.swapaxes(0, 1)))
        # A detector has one filter in a block.
        fine.to_strain_units(bins.spread(asd.max(axis=0).T))
    return Powers(auto, cross, finite, ungated, filter_psd, filtered, gates, fine)


def _cell_sums(segments: range, n_detectors: int, bins: Bins) -> CellSums | None:
    return CellSums(segments, n_detectors, bins) if bins.coarse_grain > 1 else None


def plain_powers(
    strain: Mapping[str, Sequence[Stretch]], segments: range, bins: Bins
) -> Powers | None:
    """Return unfiltered powers with no pass over the strain but the FFT, or None at any flaw."""
    samples = []
    for own in strain.values():
        if (rows := whole_block(own, segments, bins.segment_duration)) is None:
            return None
        samples.append(rows)
    sizes = np.array([rows.shape[1] for rows in samples])
    # A multiple of 8, so that the FFT's vector lanes are full.
    step = max(_CACHED_SAMPLES // sizes.max() // 8, 1) * 8
    # Reused, since fresh memory would cost a third as much as the transform.
    buffers = [np.empty((min(step, len(segments)), n // 2 + 1), np.complex128) for n in sizes]
    band, fine = bins.fourier_slice, _cell_sums(segments, len(strain), bins)

    def transforms() -> Iterator[list[ComplexArray]]:
        for start in range(0, len(segments), step):
            count = min(step, len(segments) - start)
            for rows, buffer in zip(samples, buffers, strict=True):
                np.fft.rfft(rows[start : start + count], out=buffer[:count])
                if bins.notches:
                    buffer[:count, band][:, bins.notched] = 0
            batch = [buffer[:count] for buffer in buffers]
            if fine:
                fine.add(batch, start, band.start)
            yield batch

    with np.errstate(invalid="ignore"):
        steps = bins.segment_duration / sizes
        auto, cross = bins.powers_of(transforms(), len(segments), steps, band.start)
    # A NaN or an infinity among the samples reaches every frequency.
    if not np.isfinite(auto[:, 0]).all():
        return None
    present = np.ones((len(segments), len(strain)), dtype=bool)
    if fine:
        fine.to_strain_units(steps)
    gates: dict[str, FloatArray] = dict.fromkeys(strain, np.empty((0, 2)))
    return Powers(auto, cross, present, present, None, {}, gates, fine)


def _glitches(
    detectors: Sequence[_Transforms], i: int, snr: float, duration: float
) -> list[tuple[float, float]]:
    """Return gates for detector `i`'s loud transients that no other detector also saw."""
    witnesses = [run for j, other in enumerate(detectors) if j != i for run in other.energy]
    return [
        gate for run in detectors[i].energy for gate in find_glitches(run, witnesses, snr, duration)
    ]


def _transform(
    runs: Sequence[FiniteRun],
    segments: range,
    bins: Bins,
    curves: Mapping[str, NoiseCurve | None] | None,
    detector: str,
    lead: int,
    out: ComplexArray,
) -> _Transforms:
    """Write into `out` the in-band transform of each of `segments` that `runs` hold.

    With a `lead`, it starts with what there is of so many earlier segments, and ends with one more.
    """
    out[:lead] = out[lead + len(segments) :] = 0
    present = np.zeros(len(segments), dtype=bool)
    filter_psd = np.zeros((len(segments), len(bins.n_averages)))
    response: FloatArray = np.ones(out.shape[-1])
    energy = []
    # Nearly always there is one sample rate in a block.
    for size in {run.size for run in runs if run.segments}:
        alike = [run for run in runs if run.size == size]
        used = [run for run in alike if run.segments]
        if curves is None:
            pieces = [_plain_transform(run)[:, bins.fourier_slice] for run in used]
            scale = bins.segment_duration / size
            streams = [(run.values, run.first, size) for run in used]
        else:
            # Late, because scipy.signal is slow to import and white noise does without it.
            from gwpopcorn.conditioning.whitening import whitener

            filters = whitener(bins, size)
            pieces, response, measured = filters.whiten(alike, curves[detector])
            energy += measured
            weight = bins.average(response**2)
            psd = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
            scale = 1 / filters.rate
            streams = [
                (
                    x.stream,
                    round((run.segments.start * bins.segment_duration - x.start) * x.rate),
                    filters.size,
                )
                for run, x in zip(used, measured, strict=False)
            ]
        for run, piece, (stream, first, n) in zip(used, pieces, streams, strict=False):
            rows = slice(run.segments.start - segments.start, run.segments.stop - segments.start)
            # The phase refers each transform to the segment's start, whatever the sample grid.
            phase = np.exp(-2j * np.pi * run.delay * bins.fine_frequencies) if run.delay else 1
            np.multiply(piece, scale * phase, out=out[lead:][rows])
            if lead and rows.start == 0:
                out[:lead] = _beside(stream, first - lead * n, lead, n, bins) * (scale * phase)
            if lead and rows.stop == len(segments):
                out[-1:] = _beside(stream, first + len(piece) * n, 1, n, bins) * (scale * phase)
            present[rows] = True
            if curves is not None:
                filter_psd[rows] = psd
    return _Transforms(present, filter_psd, response, energy)


def _beside(stream: FloatArray, first: int, count: int, size: int, bins: Bins) -> ComplexArray:
    """Return the transforms of `count` segments from sample `first`, with zeros off the ends."""
    samples = np.zeros(count * size)
    there = stream[max(first, 0) : max(first + len(samples), 0)]
    samples[max(-first, 0) :][: len(there)] = there
    return fft.rfft(samples.reshape(count, size))[:, bins.fourier_slice]


def _plain_transform(run: FiniteRun) -> ComplexArray:
    samples = run.values[run.first : run.first + len(run.segments) * run.size]
    return fft.rfft(samples.reshape(-1, run.size))


# Dividing the blocks among Dask tasks, each of which reads only the strain that it needs.

# A task has this many blocks, or fewer if they pass this many samples of a detector. It then runs
# on to where a file starts, since inflating a file from its middle costs as much as from its start.
_BLOCKS = 16
_SAMPLES = 2**23
_MOST_BLOCKS = 64
_FRAMES = 4  # in a task, if that stays within the most blocks
_PLAIN_SAMPLES = 2**21  # read at once where there is no filter, and so no need for blocks
_SLACK = 1  # s beyond the margin, for rounding to samples
_MASKS = ("finite", "ungated", "noisy", "filled")


@dataclass(frozen=True, eq=False)
class GatheredPowers:
    """The `Powers` of a whole run.

    Parameters
    ----------
    rows
        ``auto``, ``cross``, any ``filter_psd`` and what the templates measured.
    masks
        ``finite``, ``ungated``, ``noisy`` for power in every bin, and ``filled`` for a stretch of
        zeros, each (segment, detector).
    fine
        The rows of `CellGroups`, for the segments in which two or more detectors are ``ungated``.
    """

    rows: dict[str, Rows]
    masks: dict[str, NDArray[np.bool_]]
    gates: dict[str, FloatArray]
    fine: dict[str, Rows]


@dataclass(frozen=True, eq=False)
class _TaskInput:
    """One task's segment `numbers` and strain, which the next task takes up if `continued`."""

    strain: NetworkStrain
    numbers: NDArray[np.int64]
    continued: bool


@dataclass(frozen=True, eq=False)
class _PowersTask:
    """Computes the powers of a `_TaskInput`. Its checkpoints are named by a hash of `identity`."""

    bins: Bins
    curves: Mapping[str, NoiseCurve | None] | None
    templates: Templates | None
    autogate: float
    keeps_phases: bool
    screen: SampleChecks
    identity: tuple[Any, ...]

    def __dask_tokenize__(self) -> object:
        from dask.tokenize import tokenize

        return tokenize(self.identity, "with cell sums")

    def __call__(self, task: _TaskInput) -> Arrays:
        parts = []
        for found, segments, zeros in self._powers(task):
            arrays = {"auto": found.auto, "cross": found.cross, **found.filtered}
            arrays |= {"finite": found.finite, "ungated": found.ungated}
            arrays["filled"] = touched(zeros, segments, self.bins.segment_duration) & ~found.finite
            if found.filter_psd is not None:
                arrays |= {"filter_psd": found.filter_psd, "noisy": found.auto.min(axis=1) > 0}
            first, last = np.searchsorted(task.numbers, [segments.start, segments.stop])
            if last - first < len(segments):
                chosen = task.numbers[first:last] - segments.start
                arrays = {name: values[chosen] for name, values in arrays.items()}
            if found.fine:
                arrays |= {"cells": found.fine.cells, "cell_sums": found.fine.values}
            parts.append(arrays | {f"gates_{name}": x for name, x in found.gates.items()})
        if len(parts) == 1:
            return parts[0]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _powers(self, task: _TaskInput) -> Iterator[tuple[Powers, range, list[FloatArray]]]:
        bins, length, reader = self.bins, block_length(self.bins.segment_duration), ForwardReader()
        blocks = np.unique(task.numbers // length)
        size = 1
        if self.curves is None and not (self.templates or self.keeps_phases):
            size = _blocks_within(_PLAIN_SAMPLES, task.strain, bins)
        for run in np.split(blocks, np.flatnonzero(np.diff(blocks) > 1) + 1):
            for first in run[::size].tolist():
                group = range(first, min(first + size, int(run[-1]) + 1))
                strain = {
                    name: [replace(x, values=reader.load(x.values)) for x in stretches]
                    for name, stretches in _near(task.strain, first, group[-1], bins).items()
                }
                reader.release()
                zeros = self.screen.apply(strain)
                segments = range(group.start * length, group.stop * length)
                if size > 1 and (plain := plain_powers(strain, segments, bins)):
                    yield plain, segments, zeros
                    continue
                for block in group:
                    settings = (bins, self.curves, self.templates, self.autogate, self.keeps_phases)
                    found = block_powers(strain, block, *settings)
                    yield found, range(block * length, (block + 1) * length), zeros
        # The last task to use a file reads on to its end.
        reader.finish(verify=not task.continued)


def _blocks_within(n_samples: int, strain: NetworkStrain, bins: Bins) -> int:
    rate = max((x.rate for own in strain.values() for x in own), default=1)
    return int(
        np.clip(
            n_samples / (rate * block_length(bins.segment_duration) * bins.segment_duration),
            1,
            _BLOCKS,
        )
    )


def _near(strain: NetworkStrain, first: int, last: int, bins: Bins) -> NetworkStrain:
    """Return the strain with only the samples that blocks `first` to `last` can read."""
    length, duration, margin = (
        block_length(bins.segment_duration),
        bins.segment_duration,
        MARGIN + _SLACK,
    )
    segments = range(first * length, (last + 1) * length)
    start, end = segments.start * duration - margin, segments.stop * duration + margin
    return {
        name: [
            replace(x, values=_samples(x).window(x.index(start), x.index(end)), source="")
            for x in stretches_near(own, segments, duration, MARGIN)
        ]
        for name, own in strain.items()
    }


def _samples(stretch: Stretch) -> LazySamples:
    values = stretch.values
    return values if isinstance(values, LazySamples) else LazySamples.of(values, len(values))


def _file_starts(stretches: Sequence[Stretch]) -> list[float]:
    unread = [x for x in stretches if isinstance(x.values, LazySamples)]
    return [x.start + index / x.rate for x in unread for index in x.values.starts]


def _seconds_per_file(stretches: Sequence[Stretch]) -> float:
    return sum(x.end - x.start for x in stretches) / max(len(_file_starts(stretches)), 1)


def _grain_seconds(stretches: Sequence[Stretch]) -> float:
    """Return the median duration that must be decoded to reach one sample: a frame, in GWF."""
    return float(np.median([n / x.rate for x in stretches for n in _samples(x).grains] or 0))


def _first_blocks(strain: NetworkStrain, blocks: NDArray[np.int64], bins: Bins) -> list[int]:
    """Return where among the sorted `blocks` each task starts. It is the same on any cluster."""
    seconds = block_length(bins.segment_duration) * bins.segment_duration
    size = _blocks_within(_SAMPLES, strain, bins)
    files = _file_starts(max(strain.values(), key=_seconds_per_file))
    if not files:
        return list(range(0, len(blocks), size))
    # A frame is decoded whole, so the one at which two tasks meet is decoded twice.
    size = int(
        np.clip(_FRAMES * max(map(_grain_seconds, strain.values())) / seconds, size, _MOST_BLOCKS)
    )
    # A task starts just inside a file, so that it has no need of the one before.
    preferred = np.searchsorted(blocks * seconds, np.add(files, MARGIN + _SLACK))
    preferred = np.append(preferred, len(blocks))
    starts = [0]
    while starts[-1] + size < len(blocks):
        following = int(preferred[np.searchsorted(preferred, starts[-1] + size)])
        starts.append(min(following, starts[-1] + _MOST_BLOCKS))
    return [start for start in starts if start < len(blocks)]


def gather(
    plan: SpectraPlan,
    strain: NetworkStrain,
    numbers: NDArray[np.int64],
    runner: Runner,
    scratch: Scratch,
) -> GatheredPowers:
    """Compute the powers of the segments `numbers`."""
    bins, length = plan.bins, block_length(plan.bins.segment_duration)
    blocks, places = np.unique(numbers // length, return_index=True)
    places = np.append(places, len(numbers))

    def prepare(limits: tuple[int, int]) -> _TaskInput:
        start, stop = limits
        own = _near(strain, int(blocks[start]), int(blocks[stop - 1]), bins)
        continued = stop < len(blocks) and blocks[stop] == blocks[stop - 1] + 1
        return _TaskInput(own, numbers[places[start] : places[stop]], bool(continued))

    starts = _first_blocks(plan.strain, blocks, bins)
    work = _PowersTask(
        bins,
        plan.curves,
        plan.templates,
        plan.autogate,
        plan.keeps_phases,
        plan.screen,
        plan.filters,
    )
    rows: dict[str, Rows] = {}
    gates: dict[str, list[FloatArray]] = {name: [] for name in strain}
    tasks = list(pairwise([*starts, len(blocks)]))
    groups = CellGroups(bins, len(numbers), scratch)
    results = runner.map(partial(reporting, work), tasks, "Computing spectra", prepare)
    for arrays, (start, stop) in zip(results, tasks, strict=True):
        raise_if_reported(arrays)
        if "cells" in arrays:
            paired = arrays["ungated"].sum(axis=1) >= 2
            own, cross = numbers[places[start] : places[stop]], arrays["cross"]
            cross = cross if paired.all() else cross[paired]
            groups.add(own[paired], cross, arrays["cells"], arrays["cell_sums"])
        for name, values in arrays.items():
            if name in ("cells", "cell_sums"):
                continue
            if name.startswith("gates_"):
                gates[name.removeprefix("gates_")].append(values)
                continue
            if name not in rows:
                rows[name] = Rows(len(numbers)) if name in _MASKS else scratch.rows(len(numbers))
            rows[name].append(values)
    masks = {name: rows.pop(name).read(0, len(numbers)) for name in _MASKS if name in rows}
    groups.finish()
    fine = groups.rows if bins.coarse_grain > 1 else {}
    return GatheredPowers(
        rows, masks, {name: union(np.concatenate(x)) for name, x in gates.items()}, fine
    )
