"""Measuring each segment's noise level, and its drift, from the auto-powers.

With weights w_k in frequency, a segment's level is sum_k M w_k a_k / sum_k M w_k, where a is its
auto-power over the PSD. See docs/method.md, "The robust form".
"""

import numpy as np

from gwpopcorn.likelihoods.data.batches import Batch
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.schema import FloatArray

__all__ = ["level_weights", "ln_levels", "measure_drift", "measures_level"]

_SUB_BANDS = 4  # a level is at least half of the power in the quietest of these
_MISFIT = 1.5  # the factor by which a measured level may stray before the noise's shape is doubted
_SAME_LEVEL = 2.0  # bins within this factor of the median bin then measure the level
_LARGEST_VARIANCE = 0.02  # of one segment's ln level, for it to be worth correcting


def ln_levels(batch: Batch, band: FloatArray) -> tuple[FloatArray, float]:
    """Return each segment's ln level, and its variance on ideal noise."""
    weights = batch.n_averages * band / (batch.n_averages @ band)
    variance = float(weights @ band / (batch.n_averages @ band))
    # Some weights are negative, so a line or a glitch there could take the level below zero.
    # Bursts only add power, which makes the quietest part of the band a safe guide.
    powers = np.vstack([weights, _sub_bands(batch.n_averages)]) @ batch.auto
    level = np.maximum(powers[:, 0], powers[:, 1:].min(axis=1) / 2)
    return np.log(np.maximum(level, 1e-12)) + variance / 2, variance


def _sub_bands(n_averages: FloatArray) -> FloatArray:
    """Return weights, (part, frequency), that average over each quarter of the band."""
    part = (np.cumsum(n_averages) - n_averages / 2) * _SUB_BANDS // n_averages.sum()
    weights = n_averages * (part == np.unique(part[n_averages > 0])[:, None])
    return weights / weights.sum(axis=1, keepdims=True)


def _burst_blind_weights(gain: FloatArray, n_averages: FloatArray) -> FloatArray:
    """Return weights in frequency that measure the noise level and are blind to a burst.

    They are a flat spectrum less its projection on the burst's H / N, `gain`. Plain weights on the
    upper band would count a burst's tail as noise, and put omega_gw 10% high.
    """
    burst = gain.sum(axis=0) / gain.max()
    band = 1 - burst * (n_averages @ burst) / (n_averages @ burst**2)
    # A flat burst cannot be told from a change of level.
    return band if n_averages @ band > 0.1 * n_averages.sum() else np.ones_like(band)


def level_weights(data: Data, gain: FloatArray) -> FloatArray:
    """Return the weights in frequency that measure the noise level of `data`.

    They are those of `_burst_blind_weights`, which assume that the noise has the shape of
    ``noise_power``. A model curve that lacks the real lines or the real seismic wall breaks that,
    and the level then comes from the bins that agree with most others, with equal weights.
    """
    m, typical = data.n_averages, data.typical_ratio
    band = _burst_blind_weights(gain, m)
    if not measures_level(band, m):
        return band
    level, median = typical @ (m * band) / (m @ band), np.median(typical[:, m > 0], axis=1)
    quietest = np.minimum((typical @ _sub_bands(m).T).min(axis=1), median)
    allowed = _MISFIT * (1 + 4 / np.sqrt(data.n_segments * (m @ band)))
    if np.all((level > quietest / allowed) & (level < median * allowed)):
        return band
    near = (typical < _SAME_LEVEL * median[:, None]) & (typical > median[:, None] / _SAME_LEVEL)
    return near.all(axis=0).astype(float) if m @ near.all(axis=0) else np.ones_like(band)


def measures_level(band: FloatArray, n_averages: FloatArray) -> bool:
    """Tell whether `band` has enough Fourier bins to measure one segment's noise level."""
    return bool(n_averages @ band**2 <= _LARGEST_VARIANCE * (n_averages @ band) ** 2)


def measure_drift(data: Data, band: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each detector's typical ln level and its scatter, where the data show any."""
    levels, variance = [], 1.0
    for batch in data.sample():
        ln_level, variance = ln_levels(batch, band)
        levels.append(np.where(batch.observing, ln_level, np.nan))
    centre, drift = np.zeros((2, len(data.detectors)))
    if not measures_level(band, data.n_averages):
        return centre, drift
    for detector, row in enumerate(np.concatenate(levels, axis=1)):
        row = row[np.isfinite(row)]
        if len(row) < 4:
            continue
        # Glitches and bursts only add power, so the lower half is the cleaner measure.
        low, middle = np.quantile(row, [0.158655, 0.5])
        scatter = max(middle - low, np.sqrt(variance))
        # The median lies above the mean of the logarithm by this skew.
        middle -= variance / 6
        if abs(middle) > 4 * scatter / np.sqrt(len(row)) + 0.1 * np.sqrt(variance):
            centre[detector] = middle
        if scatter**2 > variance * (1.1 + 6 / np.sqrt(len(row))):
            drift[detector] = np.sqrt(scatter**2 - variance)
    return centre, drift
