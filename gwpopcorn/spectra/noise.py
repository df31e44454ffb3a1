"""Estimates of the noise power spectral density."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.errors import InputError
from gwpopcorn.schema import ComplexArray, FloatArray

__all__ = ["white_noise_estimate"]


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
