"""Noticing spectra that were averaged after they were made, from the scatter of their powers.

In Gaussian noise, the auto-power of a bin of M Fourier bins has a gamma distribution of shape M.
For two segments' powers a and b, Bartlett's (1937) statistic -ln(4 a b / (a + b)^2) then has the
mean 2 (psi(2M) - psi(M)) - ln 4 whatever the PSD, and in those units is nearly chi-squared with
one degree of freedom. Drift, glitches and bursts only raise it. Averaging n segments or bins, as
``coarsen``, ``rolling`` and ``groupby`` do, divides it by n or more.
"""

import numpy as np
from scipy.special import chdtr, digamma

from gwpopcorn.conditioning.fine_sums import bin_size
from gwpopcorn.core.errors import Check, Finding, InputError
from gwpopcorn.likelihood.data import Data

__all__ = ["averaging_findings"]

_SUSPICIOUS = 0.75  # mean of the statistic: midway between no averaging and the least there can be
_FALSE_ALARM = 1e-8
_CLIP = 9.0  # on the statistic, so that a glitch cannot hide averaging; it lowers the mean by 0.5%
# Bins are used if their power, in units of the noise, is above the first and within the second
# factor of the quietest bins'. That leaves out bare signals, lines and loud steady chirps.
_LEAST_LEVEL, _LEVEL_RANGE = 0.3, 1.3
# With fewer bins, sorting or selecting the segments by their power also narrows the scatter.
_FEW_BINS = 8


def averaging_findings(data: Data) -> list[Finding]:
    """Say if the powers scatter too little for their `n_averages`.

    Raises
    ------
    InputError
        If so, and gwpopcorn made the spectra. Those built by hand may have a reason.
    """
    few_bins = len(data.frequency) < _FEW_BINS
    if data.n_segments < 2 or (few_bins and np.any(np.diff(data.gps_start) < 0)):
        return []
    batch = next(data.sample())
    level = np.median(batch.auto, axis=-1)
    noisy = (level > _LEAST_LEVEL) & (batch.n_averages > 0)
    if noisy.mean() < 0.5:  # not noise, whose power is in every bin
        return []
    noisy &= level < _LEVEL_RANGE * np.quantile(level[noisy], 0.1)

    present = batch.inverse_noise > 0
    power = batch.auto * present / np.where(present, batch.inverse_noise, 1)
    first, second = power[..., 0:-1:2], power[..., 1::2]
    # Equal powers are a repeated segment, or an expectation value put in by hand.
    used = noisy[..., None] & (first > 0) & (second > 0) & (abs(first - second) > 1e-9 * first)
    if not (count := used.sum()):
        return []
    m = np.maximum(batch.n_averages, 0.5)[:, None]
    if "later_notches" in data.spectra.attrs:  # which leave the auto-powers as they were
        m = np.full_like(m, bin_size(data.spectra))
    expected = np.broadcast_to(2 * (digamma(2 * m) - digamma(m)) - np.log(4), used.shape)[used]
    fraction = first[used] / (first[used] + second[used])
    bartlett = -np.log(np.maximum(4 * fraction * (1 - fraction), np.finfo(float).tiny))
    total = np.minimum(bartlett / expected, _CLIP).sum()
    if total > _SUSPICIOUS * count or chdtr(count, total) > _FALSE_ALARM:
        return []
    message = (
        f"the powers of {data.source} scatter less between segments than noise can with its "
        "n_averages, so they seem to have been averaged, as coarsen, rolling, groupby and interp "
        "do. That makes ln B and the error bars wrong: give compute_spectra a larger "
        "segment_duration or coarse_grain instead"
    )
    if "parts" in data.spectra.attrs and not few_bins:
        raise InputError(message)
    return [Finding(message, Check.AVERAGED, suspect=True)]
