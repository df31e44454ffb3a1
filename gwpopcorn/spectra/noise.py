"""Estimates of the noise power spectral density, from the segments' own powers.

A segment's noise is the mean auto-power of a set of segments that includes it, leaving out
glitches and loud signals. The members of the set are interchangeable, so auto-power over noise
averages to 1 however few they are: there is no bias of a median or of a reciprocal to correct.
"""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import special

from gwpopcorn.errors import InputError
from gwpopcorn.schema import ComplexArray, FloatArray

__all__ = ["fewest_segments", "local_noise", "stationary_noise", "white_noise_estimate"]

# A local estimate reaches this far to each side, and does not cross a longer gap.
_REACH_SECONDS = 64
_REACH_SEGMENTS = 4
_FEWEST_SECONDS = 16
# Narrower bins share one estimate of their level, which would otherwise be too noisy.
_FEWEST_AVERAGES = 16
# The chance that Gaussian noise is taken for a glitch: too small to bias the mean.
_OUTLIER_CHANCE = 1e-5
# Windows whose medians are taken at once, which bounds the memory.
_CHUNK = 256


def white_noise_estimate(
    auto: FloatArray,
    cross: ComplexArray,
    n_averages: NDArray[Any],
    colocated: bool,
    observing: NDArray[np.bool_] | None = None,
) -> FloatArray:
    """Return the paper's estimate of each detector's white noise PSD, in 1/Hz.

    It is the variance in the band, less any positive covariance of co-located detectors, over the
    bandwidth.

    Parameters
    ----------
    auto, cross
        Powers of shape (segment, frequency, detector) and (segment, frequency, baseline).
    n_averages
        Fourier bins in each bin.
    colocated
        Whether the cross-power measures the signal's share of the auto-power.
    observing
        Which detectors have data, of shape (segment, detector). By default, all.

    Raises
    ------
    InputError
        If no noise is left.
    """
    if observing is None:
        observing = np.ones((len(auto), auto.shape[-1]), dtype=bool)
    weights = n_averages / np.sum(n_averages)
    total = weights @ auto.sum(axis=0) / observing.sum(axis=0)
    noise = total
    if colocated:
        present = observing.sum(axis=1)
        n_pairs = np.sum(present * (present - 1) // 2)
        noise = total - max(np.sum(weights @ cross.sum(axis=0).real) / n_pairs, 0.0)
    # Identical data leave only rounding error.
    if not np.all(noise > 1e-12 * total):
        raise InputError(
            "the white-noise estimate is zero: a detector has no power in the band beyond what "
            "it shares with the others"
        )
    return noise


def fewest_segments(duration: float) -> int:
    """Return how many segments of `duration` seconds an estimate needs."""
    return max(2, math.ceil(_FEWEST_SECONDS / duration))


def stationary_noise(
    auto: FloatArray, filter_psd: FloatArray, n_averages: NDArray[Any]
) -> FloatArray:
    """Return one detector's noise PSD in each bin, from all its segments.

    Parameters
    ----------
    auto, filter_psd
        The auto-power and the PSD that whitened it, of shape (segment, frequency).
    n_averages
        Fourier bins in each bin.
    """
    power, counts, pool, shape = _pool(auto, filter_psd, n_averages)
    return _quiet_mean(power, counts, len(power))[0, pool] * shape.mean(axis=0)


def local_noise(
    auto: FloatArray,
    filter_psd: FloatArray,
    n_averages: NDArray[Any],
    numbers: NDArray[np.int64],
    duration: float,
) -> FloatArray:
    """Return one detector's noise PSD in each segment and bin, from the segments nearby.

    It is 0 in segments with too few neighbours.

    Parameters
    ----------
    auto, filter_psd, n_averages
        As for `stationary_noise`.
    numbers
        Each segment's GPS start over `duration`, in increasing order.
    """
    reach = max(_REACH_SEGMENTS, round(_REACH_SECONDS / duration))
    power, counts, pool, shape = _pool(auto, filter_psd, n_averages)
    level = np.zeros_like(power)
    breaks = np.flatnonzero(np.diff(numbers) - 1 > reach) + 1
    for start, stop in zip([0, *breaks], [*breaks, len(numbers)], strict=True):
        if stop - start >= fewest_segments(duration):
            level[start:stop] = _quiet_mean(power[start:stop], counts, 2 * reach + 1)
    return level[:, pool] * shape


def _pool(
    auto: FloatArray, filter_psd: FloatArray, n_averages: NDArray[Any]
) -> tuple[FloatArray, NDArray[Any], NDArray[np.int64], FloatArray]:
    """Merge narrow bins into pools.

    Returns the pools' auto-power and Fourier bins, the pool of each bin, and the filter's PSD in
    each bin over that in its pool.
    """
    size = math.ceil(_FEWEST_AVERAGES / n_averages.max())
    starts = np.arange(0, len(n_averages), size)
    if len(starts) > 1 and n_averages[starts[-1] :].sum() < _FEWEST_AVERAGES:
        starts = starts[:-1]
    pool = np.searchsorted(starts, np.arange(len(n_averages)), side="right") - 1
    weights = n_averages / filter_psd
    total = np.add.reduceat(weights, starts, axis=1)
    counts = np.add.reduceat(n_averages, starts)
    power = np.add.reduceat(weights * auto, starts, axis=1) / total
    return power, counts, pool, filter_psd * (total / counts)[:, pool]


def _quiet_mean(power: FloatArray, counts: NDArray[Any], width: int) -> FloatArray:
    """Average `power` over the `width` segments around each, leaving out the loud ones.

    In Gaussian noise, the mean of ``counts`` Fourier bins follows a gamma distribution of that
    shape. It sets the limits, both for one bin and for the whole band.
    """
    width = min(width, len(power))
    # Windows keep their width at the ends, so the first and last few segments share one.
    window = np.clip(np.arange(len(power)) - width // 2, 0, len(power) - width)
    typical = _per_window(np.median, power, width) * counts / special.gammaincinv(counts, 0.5)
    ratio = power / typical[window]
    total = counts.sum()
    # Against its own median, since that of a few segments' ratios is not quite 1.
    band = ratio @ counts / total
    band /= _per_window(np.median, band, width)[window]
    quiet = ratio < special.gammainccinv(counts, _OUTLIER_CHANCE) / counts
    quiet &= (band < special.gammainccinv(total, _OUTLIER_CHANCE) / total)[:, None]
    n_quiet = _per_window(np.sum, quiet, width)
    sums = _per_window(np.sum, power * quiet, width)
    return np.divide(sums, n_quiet, out=typical, where=n_quiet > 0)[window]


def _per_window(reduce: Any, values: NDArray[Any], width: int) -> NDArray[Any]:
    windows = sliding_window_view(values, width, axis=0)
    return np.concatenate(
        [reduce(windows[i : i + _CHUNK], axis=-1) for i in range(0, len(windows), _CHUNK)]
    )
