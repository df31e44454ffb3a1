"""Lowering the sample rate, and continuing data past an edge so that filters do not ring there."""

from functools import lru_cache

import numpy as np
from scipy import signal

from gwpopcorn.schema import FloatArray
from gwpopcorn.spectra.kernels import burg, filter_every

__all__ = ["decimate", "decimation_factor", "predict"]

_ATTENUATION_DB = 140
# The new rate over the highest frequency kept. The room above 2 keeps the filter short.
_OVERSAMPLING = 2.5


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
    model = burg(history, min(order, len(history) // 4))
    if len(model) == 1:
        return np.full(count, mean)
    # The state of the all-pole filter after the last sample.
    n = len(model) - 1
    state = -np.convolve(model[1:], history[-n:])[n - 1 :]
    return mean + scale * signal.lfilter([1.0], model, np.zeros(count), zi=state)[0]
