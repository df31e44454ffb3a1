"""Lowering the sample rate, and continuing data past an edge so that filters do not ring there."""

from functools import lru_cache

import numpy as np
from scipy import signal

from gwpopcorn.conditioning.loops import burg, filter_every
from gwpopcorn.schema import FloatArray

__all__ = ["decimate", "decimation_factor", "predict"]

_ATTENUATION_DB = 140
# The new rate over the highest frequency kept. The room above 2 keeps the filter short.
_OVERSAMPLING = 2.5
# White noise added before a model is fitted, as a fraction of the data's standard deviation. It is
# far below any detector's noise, but fills a filter's stop band, whose depth would otherwise give
# the model poles that rounding pushes outside the unit circle. More is tried if that still happens.
_DITHERS = (1e-7, 1e-5, 1e-3)
_RUNAWAY = 10  # a prediction this many times the data's largest value is unstable


def decimation_factor(size: int, duration: float, f_max: float) -> int:
    """Return the largest divisor of a segment's `size` whose rate still carries `f_max`."""
    largest = max(1, int(size / duration / (_OVERSAMPLING * f_max)))
    return next(factor for factor in range(largest, 0, -1) if size % factor == 0)


def decimate(
    values: FloatArray, factor: int, anchor: int, passband: float
) -> tuple[FloatArray, int]:
    """Keep every `factor`-th sample, counted from the one at `anchor`, with no delay.

    Samples for which the anti-aliasing filter would reach past the data are left out.

    Parameters
    ----------
    passband
        Highest frequency to keep intact, in cycles per sample of `values`.

    Returns
    -------
    samples, anchor
        The new samples, and the index among them, perhaps negative, that `anchor` became.
    """
    if factor == 1:
        return values, anchor
    taps = _anti_aliasing(factor, passband)
    half = len(taps) // 2
    skip = (anchor - half) % factor
    values = values[skip:]
    count = (len(values) - len(taps)) // factor + 1
    if count <= 0:
        return np.empty(0), 0
    samples = filter_every(np.ascontiguousarray(values), taps, factor, count)
    return samples, (anchor - half - skip) // factor


@lru_cache(maxsize=8)
def _anti_aliasing(factor: int, passband: float) -> FloatArray:
    # Aliases may land above the passband, so the transition is centred on the new Nyquist.
    length, beta = signal.kaiserord(_ATTENUATION_DB, 2 * (1 / factor - 2 * passband))
    return signal.firwin(length // 2 * 2 + 1, 1 / factor, window=("kaiser", beta))


def predict(history: FloatArray, count: int, order: int) -> FloatArray:
    """Return the `count` samples expected to follow `history`, by linear prediction.

    Lines and low-frequency motion, which are far louder than the noise in the band, carry on
    smoothly, while broadband noise dies away. So the edge adds no power of its own.
    """
    mean, scale = history.mean(), history.std()
    if scale == 0:
        return np.full(count, mean)
    history = (history - mean) / scale
    for dither in _DITHERS:
        model = burg(history + dither * _white_noise(len(history)), min(order, len(history) // 4))
        if len(model) == 1:
            break
        # The state of the all-pole filter after the last sample.
        n = len(model) - 1
        state = -np.convolve(model[1:], history[-n:])[n - 1 :]
        future = signal.lfilter([1.0], model, np.zeros(count), zi=state)[0]
        if np.abs(future).max(initial=0) < _RUNAWAY * np.abs(history).max():
            return mean + scale * future
    return np.full(count, mean)


@lru_cache(maxsize=4)
def _white_noise(count: int) -> FloatArray:
    """Return the same unit noise every time, so that spectra can be repeated exactly."""
    return np.random.default_rng(0).standard_normal(count)
