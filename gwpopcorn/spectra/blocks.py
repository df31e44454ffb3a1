"""The powers of one GPS-aligned block of segments.

`block_powers` is a pure function of the strain from `MARGIN` seconds before its block to `MARGIN`
after. So memory is bounded, and blocks can be computed in any order or place with one answer.

Powers are a mapping of arrays, in strain units, which are 0 where a detector has no usable data:

``auto``, ``cross``
    (segment, frequency, detector) and (segment, frequency, baseline).
``finite``, ``ungated``, ``noisy``
    Whether all the samples are there; whether also no automatic gate took any; and, if the strain
    was whitened, whether there is power in every bin. Each is (segment, detector).
``filter_psd``
    The harmonic mean over each bin of the PSD that any whitening filter stands for, like ``auto``.
``slide_phases``, and what the templates measured
    With segments along the first axis.
``gates``
    The index of the detector, and the GPS start and end, of each automatic gate.
``cells``, ``cell_sums``
    The `CellSums`, unless ``cross`` is as fine.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from gwpopcorn.conditioning.autogate import WhitenedEnergy, find_glitches
from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.conditioning.cuts import without
from gwpopcorn.conditioning.fine_sums import CellSums
from gwpopcorn.conditioning.segment_grid import FiniteRun, finite_runs, whole_block
from gwpopcorn.conditioning.slides import phase_codes
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.io.segment_lists import union, within
from gwpopcorn.spectra.plan import SpectraPlan
from gwpopcorn.strain.stretches import NetworkStrain

__all__ = ["MARGIN", "Powers", "block_powers", "plain_powers"]

Powers = dict[str, NDArray[Any]]

MARGIN = 16  # s of strain read on each side of a block, so that filters see no edge there
_CACHED_SAMPLES = 2**15  # of each detector, transformed at once where there is no filter
# Each round of gating reaches glitches a thousand times weaker, or ones that a neighbour hid.
_GATING_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class _Whitened:
    """One detector's usable segments, whitening filter and whitened energy in a block."""

    present: NDArray[np.bool_]
    filter_psd: FloatArray
    response: FloatArray
    energy: list[WhitenedEnergy]


def block_powers(plan: SpectraPlan, strain: NetworkStrain, segments: range) -> Powers:
    """Return the powers of the block of `segments`: whiten, gate, transform and average."""
    bins, templates, duration = plan.bins, plan.templates, plan.bins.segment_duration
    # Matched filters reach so many segments before the block, and one after it.
    lead = templates.lead if templates else 0
    margin = MARGIN if plan.curves or lead else 0
    reach = range(segments.start - lead, segments.stop + min(lead, 1))
    wider = np.empty((len(reach), len(strain), len(bins.notched)), complex)
    fourier = wider[lead : lead + len(segments)]
    gates: list[FloatArray] = [np.empty((0, 2))] * len(strain)

    def transform(i: int, name: str) -> _Whitened:
        left = without(strain[name], gates[i]) if len(gates[i]) else strain[name]
        runs = finite_runs(left, segments, duration, margin)
        return _transform(plan, name, runs, segments, reach, out=wider[:, i])

    detectors = [transform(i, name) for i, name in enumerate(strain)]
    finite = np.column_stack([x.present for x in detectors])
    for _ in range(_GATING_ROUNDS if plan.autogate else 0):
        # All are judged before any is gated, so that the detectors' order is immaterial.
        found = [_glitches(x, detectors, plan.autogate, duration) for x in detectors]
        if not any(found):
            break
        for i, name in enumerate(strain):
            if found[i]:
                gates[i] = union([*gates[i], *found[i]])
                detectors[i] = transform(i, name)
    ungated = np.column_stack([x.present for x in detectors])
    fourier[~ungated] = 0
    wider[..., bins.notched] = 0

    # Back to strain units.
    auto, cross = bins.powers(fourier)
    filter_psd = np.stack([x.filter_psd for x in detectors], axis=-1)
    asd = np.sqrt(filter_psd)
    auto *= filter_psd
    for k, (i, j) in enumerate(combinations(range(len(strain)), 2)):
        cross[..., k] *= asd[..., i] * asd[..., j]

    # Gates in the margins are the neighbouring blocks' to report.
    span = segments.start * duration, segments.stop * duration
    listed = [(i, *gate) for i, times in enumerate(gates) for gate in within(times, *span)]
    powers: Powers = {"auto": auto, "cross": cross, "finite": finite, "ungated": ungated}
    powers["gates"] = np.reshape(listed, (-1, 3))
    if plan.curves:
        powers |= {"filter_psd": filter_psd, "noisy": auto.min(axis=1) > 0}
    if templates:
        response = np.array([x.response for x in detectors]) * ~bins.notched
        powers |= templates.measure(wider, response, ungated)
    if plan.keeps_phases:
        powers["slide_phases"] = phase_codes(fourier, bins)
    if bins.coarse_grain > 1:
        fine = CellSums(segments, len(strain), bins)
        fine.add(list(fourier.swapaxes(0, 1)))
        # A detector has one filter in a block.
        powers |= fine.in_strain_units(bins.spread(asd.max(axis=0).T))
    return powers


def _glitches(
    detector: _Whitened, network: Sequence[_Whitened], snr: float, duration: float
) -> list[tuple[float, float]]:
    """Return gates for the `detector`'s loud transients that no other detector also saw."""
    witnesses = [run for other in network if other is not detector for run in other.energy]
    return [
        gate for run in detector.energy for gate in find_glitches(run, witnesses, snr, duration)
    ]


def _transform(
    plan: SpectraPlan,
    detector: str,
    runs: Sequence[FiniteRun],
    segments: range,
    reach: range,
    out: ComplexArray,
) -> _Whitened:
    """Write into `out` the whitened, in-band transform of each of `segments` that `runs` hold.

    Its rows are the segments in `reach`, which get what there is of the runs at the block's ends.
    """
    bins = plan.bins
    out[: segments.start - reach.start] = out[segments.stop - reach.start :] = 0
    present = np.zeros(len(segments), dtype=bool)
    filter_psd = np.zeros((len(segments), len(bins.n_averages)))
    response: FloatArray = np.ones(out.shape[-1])
    energy = []
    # Nearly always there is one sample rate in a block.
    for size in {run.size for run in runs if run.segments}:
        alike = [run for run in runs if run.size == size]
        if plan.curves:
            # Late, because scipy.signal is slow to import and white noise does without it.
            from gwpopcorn.conditioning.whitening import whitener

            alike, response, measured = whitener(bins, size).whiten(alike, plan.curves[detector])
            energy += measured
        weight = bins.average(response**2)
        for run in (run for run in alike if run.segments):
            start, stop = run.segments.start, run.segments.stop
            rows = slice(start - segments.start, stop - segments.start)
            present[rows] = True
            np.divide(1, weight, out=filter_psd[rows], where=weight > 0)
            start = reach.start if start == segments.start else start
            stop = reach.stop if stop == segments.stop else stop
            _fourier(run, start, bins, out[start - reach.start : stop - reach.start])
    return _Whitened(present, filter_psd, response, energy)


def _fourier(run: FiniteRun, start: int, bins: Bins, out: ComplexArray) -> None:
    """Fill `out` with d(f) of the segments from number `start` on, with zeros past the `run`."""
    first = run.first + (start - run.segments.start) * run.size
    last = first + len(out) * run.size
    samples = run.values[max(first, 0) : last]
    if len(samples) < last - first:
        samples = np.pad(samples, (max(-first, 0), max(last - len(run.values), 0)))
    # The phase refers each transform to the segment's start, whatever the sample grid.
    phase = np.exp(-2j * np.pi * run.delay * bins.fine_frequencies) if run.delay else 1
    transforms = fft.rfft(samples.reshape(-1, run.size))[:, bins.fourier_slice]
    np.multiply(transforms, bins.segment_duration / run.size * phase, out=out)


def plain_powers(bins: Bins, strain: NetworkStrain, segments: range) -> Powers | None:
    """Return unfiltered powers with no pass over the strain but the FFT, or None at any flaw.

    That takes three quarters of the time of `block_powers`, and `segments` may be several blocks.
    """
    samples = []
    for stretches in strain.values():
        rows = whole_block(stretches, segments, bins.segment_duration)
        if rows is None:
            return None
        samples.append(rows)
    sizes = np.array([rows.shape[1] for rows in samples])
    # A multiple of 8, so that the FFT's vector lanes are full.
    step = max(_CACHED_SAMPLES // sizes.max() // 8, 1) * 8
    # Reused, since fresh memory would cost a third as much as the transform.
    buffers = [np.empty((step, size // 2 + 1), complex) for size in sizes]
    band = bins.fourier_slice
    fine = CellSums(segments, len(strain), bins) if bins.coarse_grain > 1 else None

    def transforms() -> Iterator[list[ComplexArray]]:
        for start in range(0, len(segments), step):
            batch = [buffer[: len(segments) - start] for buffer in buffers]
            for rows, out in zip(samples, batch, strict=True):
                np.fft.rfft(rows[start : start + step], out=out)
                if bins.left_out:
                    out[:, band][:, bins.notched] = 0
            if fine:
                fine.add(batch, start, band.start)
            yield batch

    spacings = bins.segment_duration / sizes
    with np.errstate(invalid="ignore"):
        auto, cross = bins.powers_of(transforms(), len(segments), spacings, band.start)
    # A NaN or an infinity among the samples reaches every frequency.
    finite = np.isfinite(auto[:, 0])
    if not finite.all():
        return None
    powers: Powers = {"auto": auto, "cross": cross, "finite": finite, "ungated": finite}
    powers["gates"] = np.empty((0, 3))
    return powers | fine.in_strain_units(spacings) if fine else powers
