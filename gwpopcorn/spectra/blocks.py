"""The powers of one GPS-aligned block of segments.

`block_powers` is a pure function of the strain from `MARGIN` seconds before its block to `MARGIN`
after. So memory is bounded, and blocks can be computed in any order or place with one answer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from gwpopcorn.io.curves import NoiseCurve
from gwpopcorn.io.stretches import Stretch
from gwpopcorn.schema import ComplexArray, FloatArray
from gwpopcorn.spectra.binning import Bins
from gwpopcorn.spectra.segments import Run, finite_runs
from gwpopcorn.spectra.templates import Templates

__all__ = ["MARGIN", "Powers", "block_length", "block_powers"]

_BLOCK_SECONDS = 256
MARGIN = 16


@dataclass(frozen=True, eq=False)
class Powers:
    """Powers in strain units, which are 0 where a detector has no usable data.

    Parameters
    ----------
    auto, cross
        Of shape (segment, frequency, detector) and (segment, frequency, baseline).
    finite
        Whether all the samples are there, of shape (segment, detector).
    filter_psd
        The harmonic mean over each bin of the PSD that the whitening filter stands for, shaped
        like `auto`. None if there was no filter.
    filtered
        What the templates measured, by name, with segments along the first axis.
    """

    auto: FloatArray
    cross: ComplexArray
    finite: NDArray[np.bool_]
    filter_psd: FloatArray | None
    filtered: dict[str, NDArray[Any]]


def block_length(bins: Bins) -> int:
    """Return the number of segments in a block. Block ``b`` starts with segment ``b`` times it."""
    return max(1, round(_BLOCK_SECONDS / bins.segment_duration))


def block_powers(
    strain: Mapping[str, Sequence[Stretch]],
    block: int,
    bins: Bins,
    curves: Mapping[str, NoiseCurve | None] | None,
    templates: Templates | None = None,
) -> Powers:
    """Return the powers of every segment of block number `block`.

    Parameters
    ----------
    curves
        The curve that whitens each detector, or None for one to be whitened by its own data.
        With no mapping at all, nothing is filtered.
    """
    length = block_length(bins)
    segments = range(block * length, (block + 1) * length)
    band = bins.fourier_slice
    fourier = np.empty((length, len(strain), band.stop - band.start), dtype=np.complex128)
    finite = np.zeros((length, len(strain)), dtype=bool)
    filter_psd = None if curves is None else np.zeros((length, len(bins.n_averages), len(strain)))
    response = np.ones((len(strain), band.stop - band.start))

    for i, (detector, stretches) in enumerate(strain.items()):
        runs = finite_runs(stretches, segments, bins.segment_duration, MARGIN if curves else 0)
        # Nearly always there is one sample rate in a block.
        for size in {run.size for run in runs if run.segments}:
            alike = [run for run in runs if run.size == size]
            used = [run for run in alike if run.segments]
            if curves is None:
                pieces = [_plain_transform(run)[:, band] for run in used]
                scale = bins.segment_duration / size
            else:
                pieces, response[i] = _whitened_transforms(alike, bins, curves[detector])
                weight = bins.average(response[i] ** 2)
                psd = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
                scale = 1.0
            for run, piece in zip(used, pieces, strict=False):
                rows = slice(
                    run.segments.start - segments.start, run.segments.stop - segments.start
                )
                # The phase refers each transform to the segment's start, whatever the sample grid.
                phase = np.exp(-2j * np.pi * run.delay * bins.fine_frequencies) if run.delay else 1
                np.multiply(piece, scale * phase, out=fourier[rows, i])
                finite[rows, i] = True
                if filter_psd is not None:
                    filter_psd[rows, :, i] = psd
    fourier[~finite] = 0

    auto, cross = bins.powers(fourier)
    if filter_psd is not None:
        auto *= filter_psd
        asd = np.sqrt(filter_psd)
        for k, (i, j) in enumerate(combinations(range(len(strain)), 2)):
            cross[..., k] *= asd[..., i] * asd[..., j]
    filtered = templates.measure(fourier, response, finite) if templates else {}
    return Powers(auto, cross, finite, filter_psd, filtered)


def _plain_transform(run: Run) -> ComplexArray:
    samples = run.values[run.first : run.first + len(run.segments) * run.size]
    return fft.rfft(samples.reshape(-1, run.size))


def _whitened_transforms(
    runs: Sequence[Run], bins: Bins, curve: NoiseCurve | None
) -> tuple[list[ComplexArray], FloatArray]:
    # Late, because scipy.signal is slow to import and white noise does without it.
    from gwpopcorn.spectra.whitening import Whitener

    return Whitener(bins, runs[0].size).whiten(runs, curve)
