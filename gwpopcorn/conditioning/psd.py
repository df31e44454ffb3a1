"""Estimates of the noise power spectral density, from the segments' own powers.

A segment's noise is the mean auto-power of a set of segments that includes it, leaving out
glitches and loud signals. The members of the set are interchangeable, so auto-power over noise
averages to 1 however few they are: there is no bias of a median or of a reciprocal to correct.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage, special

from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.core.scratch import Scratch

__all__ = [
    "fewest_segments",
    "has_local_noise",
    "local_noise",
    "local_reach",
    "pools",
    "stationary_noise",
    "white_noise_estimate",
]

# A local estimate reaches this far to each side, and does not cross a longer gap.
_REACH_SECONDS = 64
_REACH_SEGMENTS = 4
_FEWEST_SECONDS = 16
# Narrower bins share one estimate of their level, which would otherwise be too noisy.
_FEWEST_AVERAGES = 16
# The chance that Gaussian noise is taken for a glitch: too small to bias the mean.
_OUTLIER_CHANCE = 1e-5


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
        Whether the cross-power measures the signal's fraction of the auto-power.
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
    pieces: Iterable[tuple[FloatArray, FloatArray]], n_averages: NDArray[Any], store: Scratch
) -> FloatArray:
    """Return one detector's noise PSD in each bin, from all its segments.

    Parameters
    ----------
    pieces
        The auto-power and the PSD that whitened it, each of shape (segment, frequency).
    n_averages
        Fourier bins in each bin.
    store
        Empty, to hold the powers by frequency, since a median needs all the segments at once.
    """
    places, shapes = [], []
    for auto, filter_psd in pieces:
        power, counts, pool, shape = _pool(auto, filter_psd, n_averages)
        places.append((store.count, len(power)))
        store.append({"power": power.T.ravel()})
        shapes.append(shape.sum(axis=0))

    def column(k: int) -> FloatArray:
        stored = store.arrays["power"]
        return np.concatenate([stored[at + k * n : at + (k + 1) * n] for at, n in places])

    level = _quiet_mean_of_all(column, counts)
    return level[pool] * np.sum(shapes, axis=0) / sum(n for _, n in places)


def local_reach(duration: float) -> int:
    """Return how many segments a local estimate averages to each side."""
    return max(_REACH_SEGMENTS, round(_REACH_SECONDS / duration))


def _unbroken(numbers: NDArray[np.int64], duration: float) -> list[slice]:
    """Return the groups of `numbers` that are long enough for an estimate, and share no other's."""
    breaks = np.flatnonzero(np.diff(numbers) - 1 > local_reach(duration)) + 1
    limits = zip([0, *breaks], [*breaks, len(numbers)], strict=True)
    return [slice(a, b) for a, b in limits if b - a >= fewest_segments(duration)]


def has_local_noise(numbers: NDArray[np.int64], duration: float) -> NDArray[np.bool_]:
    """Tell which of the segments `numbers` have enough neighbours for `local_noise`."""
    enough = np.zeros(len(numbers), dtype=bool)
    for rows in _unbroken(numbers, duration):
        enough[rows] = True
    return enough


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
        As for one piece of `stationary_noise`.
    numbers
        Each segment's GPS start over `duration`, in increasing order.
    """
    power, counts, pool, shape = _pool(auto, filter_psd, n_averages)
    level = np.zeros_like(power)
    for rows in _unbroken(numbers, duration):
        level[rows] = _quiet_mean(power[rows], counts, 2 * local_reach(duration) + 1)
    return level[:, pool] * shape


def pools(n_averages: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the first bin of each group that shares an estimate, and the group of each bin."""
    starts = np.arange(0, len(n_averages), math.ceil(_FEWEST_AVERAGES / n_averages.max()))
    if len(starts) > 1 and n_averages[starts[-1] :].sum() < _FEWEST_AVERAGES:
        starts = starts[:-1]
    return starts, np.searchsorted(starts, np.arange(len(n_averages)), side="right") - 1


def _pool(
    auto: FloatArray, filter_psd: FloatArray, n_averages: NDArray[Any]
) -> tuple[FloatArray, NDArray[Any], NDArray[np.int64], FloatArray]:
    """Merge narrow bins into pools.

    Returns the pools' auto-power and Fourier bins, the pool of each bin, and the filter's PSD in
    each bin over that in its pool.
    """
    starts, pool = pools(n_averages)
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
    if width >= len(power):
        return _quiet_mean_of_all(lambda k: power[:, k], counts)
    # Windows keep their width at the ends, so the first and last few segments share one.
    window = np.clip(np.arange(len(power)) - width // 2, 0, len(power) - width)
    typical = _medians(power, width) * counts / special.gammaincinv(counts, 0.5)
    ratio = power / typical[window]
    # Against its own median, since that of a few segments' ratios is not quite 1.
    band = ratio @ counts / counts.sum()
    band /= _medians(band, width)[window]
    quiet = (ratio < _limit(counts)) & (band < _limit(counts.sum()))[:, None]
    n_quiet, sums = (
        sliding_window_view(values, width, axis=0).sum(axis=-1)
        for values in (quiet.astype(float), power * quiet)
    )
    return np.divide(sums, n_quiet, out=typical, where=n_quiet > 0)[window]


def _quiet_mean_of_all(column: Callable[[int], FloatArray], counts: NDArray[Any]) -> FloatArray:
    """Return `_quiet_mean` for one window of all the segments, reading a `column` at a time."""
    typical = counts / special.gammaincinv(counts, 0.5)
    band: Any = 0
    for k, count in enumerate(counts):
        power = column(k)
        typical[k] *= np.median(power)
        band += power * (count / typical[k])
    calm = band < np.median(band) * _limit(counts.sum())
    for k, limit in enumerate(typical * _limit(counts)):
        power = column(k)
        quiet = calm & (power < limit)
        if quiet.any():
            typical[k] = power[quiet].mean()
    return typical


def _limit(counts: Any) -> Any:
    return special.gammainccinv(counts, _OUTLIER_CHANCE) / counts


def _medians(values: FloatArray, width: int) -> FloatArray:
    """Return the median of each whole window of an odd `width` along the first axis."""
    # End to end, because SciPy's running median is quick in one dimension only.
    medians = ndimage.median_filter(values.T.ravel(), width).reshape(values.T.shape).T
    return medians[width // 2 : len(values) - width // 2]
