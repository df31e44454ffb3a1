"""Noise as it really is, with a drifting level and glitches, fitted to the auto-powers.

G is the likelihood ratio of a segment's auto-powers under this model to ideal noise. It is a
product over detectors, each a mixture over a library of excess-power spectra. The robust
likelihood is valid for any function of the auto-powers in place of G, which is why G may be fitted
to the very data searched; the fit decides only how sensitive and how unbiased the search is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.likelihoods.data.batches import BATCH_SIZE, Batch
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.likelihoods.robust.psd_bias import EstimatedNoise
from gwpopcorn.schema import FloatArray

__all__ = [
    "NoiseModel",
    "fit_noise_model",
    "level_band",
    "measure_drift",
    "quiet_band",
    "tells_level",
]

Single = NDArray[np.float32]

# Excess energies, sum(M * excess), which is half a glitch's squared matched-filter SNR.
_ENERGIES = np.array([12, 18, 27, 42, 70, 120, 220, 450, 1e3, 2.5e3, 8e3, 3e4, 2e5, 3e6])
_LEVELS = np.array([0.5, 0.7, 0.82, 0.9, 1.1, 1.2, 1.4, 2, 4])
_ORDINARY = np.array([0.75, 0.125, 0.125])  # a Gaussian, as points at 0 and at -2 and 2 sigma
_PRIOR_GLITCH_RATE = 0.03
_PRIOR_STRENGTH = 100  # segments' worth
_FITTED = 3072  # the oddest segments, and as many of the rest, enter the fit
_ITERATIONS = 100
_CORRECTIONS = 2  # further fits, for the bursts in a measured noise spectrum
_TOLL = 0.5  # segments
_SUB_BANDS = 4  # a level is at least half of the power in the quietest of these
_MISFIT = 1.5  # the factor by which a measured level may stray before the noise's shape is doubted
_SAME_LEVEL = 2.0  # bins within this factor of the median bin then measure the level


@dataclass(frozen=True)
class NoiseModel:
    """Each detector's drift and glitches.

    Parameters
    ----------
    band
        The weights that measure a segment's noise level, from `level_band`.
    centre, drift
        The typical ln level of each detector, and its scatter between segments.
    excess
        The library: excess power over noise, (detector, component, frequency).
    weights
        The share of segments of each component, (detector, component).
    estimated
        The corrections for a noise spectrum that was measured from these data.
    """

    band: FloatArray
    centre: FloatArray
    drift: FloatArray
    excess: FloatArray
    weights: FloatArray
    estimated: EstimatedNoise | None

    def levelled(self, batch: Batch) -> Batch:
        """Return `batch` with each segment's noise set to its most probable level."""
        if self.estimated:
            batch = self.estimated.corrected(batch)
        if not (self.drift.any() or self.centre.any()):
            return batch
        ln_level, variance = _ln_levels(batch, self.band)
        drift, centre = self.drift[:, None], self.centre[:, None]
        offset = (ln_level - centre) * drift**2 / (drift**2 + variance)
        # Anything further out is a glitch or a burst.
        return batch.with_noise_scaled(np.exp(centre + np.clip(offset, -4 * drift, 4 * drift)))

    @cached_property
    def _filters(self) -> tuple[Single, Single]:
        # The far tails of a bump would be subnormal numbers, which are slow on some processors.
        excess = np.where(np.abs(self.excess) < 1e-20, 0, self.excess)
        return (excess / (1 + excess)).astype(np.float32), np.log1p(excess).astype(np.float32)

    @cached_property
    def _overlap(self) -> FloatArray:
        """The ln of Bhattacharyya's coefficient with ideal noise, for one Fourier bin."""
        return np.log1p(self.excess) / 2 - np.log1p(self.excess / 2)

    def components(self, batch: Batch, detector: int) -> tuple[FloatArray, Single]:
        """Return each segment's largest ln likelihood ratio, and every component's ratio to it.

        Single precision will do, since an error in G cannot make a false alarm.
        """
        m = batch.n_averages.astype(np.float32)
        ratio, ln_determinant = (table[detector] for table in self._filters)
        table = (m * ratio) @ np.minimum(batch.auto[detector], 1e20).astype(np.float32)
        table -= (ln_determinant @ m)[:, None]
        table[:, ~batch.observing[detector]] = 0
        table -= (peak := table.max(axis=0))
        return peak.astype(float), np.exp(np.maximum(table, -40, out=table), out=table)

    def ln_ratio(self, batch: Batch) -> FloatArray:
        """Return ln G for each segment of a levelled batch."""
        # A burst that shares its segment with a glitch is lost. Counting the weights against those
        # of usable segments, not all, keeps the duty cycle from coming out low by that much.
        # A component is as harmless as it is like ideal noise.
        harmless = np.exp(self._overlap @ batch.n_averages)
        harmless[:, : len(_ORDINARY)] = 1
        ln_ratio = np.zeros(len(batch))
        for detector, weights in enumerate(self.weights):
            peak, table = self.components(batch, detector)
            ln_ratio += peak + np.log(weights.astype(np.float32) @ table)
            ln_ratio -= np.log(weights @ harmless[detector]) * batch.observing[detector]
        return ln_ratio

    @property
    def glitch_rate(self) -> FloatArray:
        """The share of each detector's segments that have clear excess power."""
        return (self.weights * (self.excess.max(axis=-1) > 1)).sum(axis=-1)


def _ln_levels(batch: Batch, band: FloatArray) -> tuple[FloatArray, float]:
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


def _library(
    frequency: FloatArray, m: FloatArray, gain: FloatArray, residual: FloatArray
) -> FloatArray:
    """Return excess-power spectra: of ordinary noise, then overall levels, then glitches.

    Ordinary noise has none, or what levelling leaves of the drift, whose scatter is `residual`.
    Glitches are bumps in ln f, or have the bursts' own shape.
    """
    x = np.log(frequency)
    span = max(np.ptp(x), 1e-3)
    shapes = [gain / gain.max()]
    for count, width in ((12, 0.05), (6, 0.13), (3, 0.3)):
        for centre in np.linspace(x.min(), x.max(), count):
            shapes.append(np.exp(-(((x - centre) / (width * span)) ** 2) / 2))
    bumps = np.array(shapes) / np.maximum(np.array(shapes) @ m, m.max() / 2)[:, None]
    glitches = (bumps[:, None] * _ENERGIES[:, None]).reshape(-1, len(x))
    ordinary = np.expm1(np.outer([0, -2, 2], residual))
    return np.r_[ordinary, np.outer(_LEVELS - 1, np.ones_like(x)), glitches]


def quiet_band(gain: FloatArray, n_averages: FloatArray) -> FloatArray:
    """Return weights in frequency that measure the noise level and are blind to a burst.

    They are a flat spectrum less its projection on the burst's H / N, `gain`. Plain weights on the
    upper band would count a burst's tail as noise, and put omega_gw 10% high.
    """
    burst = gain.sum(axis=0) / gain.max()
    band = 1 - burst * (n_averages @ burst) / (n_averages @ burst**2)
    # A flat burst cannot be told from a change of level.
    return band if n_averages @ band > 0.1 * n_averages.sum() else np.ones_like(band)


def level_band(data: Data, gain: FloatArray) -> FloatArray:
    """Return the weights in frequency that measure the noise level of `data`.

    They are those of `quiet_band`, which assume that the noise has the shape of ``noise_power``.
    A model curve that lacks the real lines or the real seismic wall breaks that, and the level
    then comes from the bins that agree with most others, with equal weights.
    """
    m, typical = data.n_averages, data.typical_ratio
    band = quiet_band(gain, m)
    if not tells_level(band, m):
        return band
    level, median = typical @ (m * band) / (m @ band), np.median(typical[:, m > 0], axis=1)
    quietest = np.minimum((typical @ _sub_bands(m).T).min(axis=1), median)
    allowed = _MISFIT * (1 + 4 / np.sqrt(data.n_segments * (m @ band)))
    if np.all((level > quietest / allowed) & (level < median * allowed)):
        return band
    near = (typical < _SAME_LEVEL * median[:, None]) & (typical > median[:, None] / _SAME_LEVEL)
    return near.all(axis=0).astype(float) if m @ near.all(axis=0) else np.ones_like(band)


def tells_level(band: FloatArray, n_averages: FloatArray) -> bool:
    """Tell whether `band` has enough Fourier bins to measure one segment's noise level."""
    return bool(n_averages @ band**2 <= 0.02 * (n_averages @ band) ** 2)


def measure_drift(data: Data, band: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each detector's typical ln level and its scatter, where the data show any."""
    levels, variance = [], 1.0
    for batch in data.sample():
        ln_level, variance = _ln_levels(batch, band)
        levels.append(np.where(batch.observing, ln_level, np.nan))
    centre, drift = np.zeros((2, len(data.detectors)))
    if not tells_level(band, data.n_averages):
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


def _training_set(data: Data, model: NoiseModel) -> tuple[Batch, FloatArray]:
    """Return the oddest segments and a sample of the rest, with the number each stands for."""
    oddness = np.concatenate([model.ln_ratio(model.levelled(batch)) for batch in data.sample()])
    order = np.argsort(-oddness, kind="stable")
    rest = order[_FITTED:]
    chosen = rest[np.linspace(0, len(rest) - 1, min(len(rest), _FITTED)).round().astype(int)]
    counts = np.zeros(len(oddness))
    counts[order[:_FITTED]] = 1
    counts[chosen] = len(rest) / max(len(chosen), 1)
    batches, start = [], 0
    for batch in data.sample():
        batches.append(batch.take(np.flatnonzero(counts[start : start + len(batch)])))
        start += len(batch)
    return Batch.join(batches), counts[counts > 0]


def fit_noise_model(
    data: Data,
    shape: FloatArray,
    ln_bursts: Callable[[Batch, FloatArray], FloatArray],
    quiet_omega: FloatArray,
) -> NoiseModel:
    """Fit the model to a sample of `data`, by expectation-maximisation.

    Parameters
    ----------
    shape
        The bursts' H in each bin.
    ln_bursts
        Takes a batch and its ln G, and gives ln B of its auto-powers for a few populations. They
        join the fit as further components, lest bursts be taken for glitches in every detector.
    quiet_omega
        How much of each population an estimate of the noise takes in.
    """
    m, gain = data.n_averages, shape * data.typical_inverse_noise
    band = level_band(data, gain)
    centre, drift = measure_drift(data, band)
    residuals = np.outer(drift / np.sqrt(1 + drift**2 * (m @ band)), 1 - band)
    excess = np.array(
        [_library(data.frequency, m, *each) for each in zip(gain, residuals, strict=True)]
    )
    prior = np.full(excess.shape[:2], _PRIOR_GLITCH_RATE / (excess.shape[1] - len(_ORDINARY)))
    prior[:, : len(_ORDINARY)] = (1 - _PRIOR_GLITCH_RATE) * _ORDINARY
    model = NoiseModel(band, centre, drift, excess, prior, estimated := EstimatedNoise.of(data))

    batch, counts = _training_set(data, model)
    weights, rates = _maximise(model, batch, counts, ln_bursts)
    for _ in range(_CORRECTIONS if estimated else 0):
        assert model.estimated is not None
        absorbed = rates @ quiet_omega * shape
        if (
            m @ (np.abs(absorbed - model.estimated.absorbed) * data.typical_inverse_noise).sum(0)
            < 0.3
        ):
            break
        model = replace(model, estimated=replace(model.estimated, absorbed=absorbed))
        weights, rates = _maximise(model, batch, counts, ln_bursts)
    return replace(model, weights=weights)


def _maximise(
    model: NoiseModel,
    batch: Batch,
    counts: FloatArray,
    ln_bursts: Callable[[Batch, FloatArray], FloatArray],
) -> tuple[FloatArray, FloatArray]:
    """Return the weights of the noise's components, whose prior is the model's, and the bursts'."""
    batch, prior = model.levelled(batch), model.weights
    pieces = np.array_split(np.arange(len(batch)), -(-len(batch) // BATCH_SIZE))
    bursts = np.hstack([ln_bursts(b, model.ln_ratio(b)) for b in map(batch.take, pieces)])
    components = []
    for detector in range(len(prior)):
        peak, table = model.components(batch, detector)
        bursts -= peak
        components.append(table)
    bursts = np.exp(np.clip(bursts, -200, 200))

    weights, rates = prior.copy(), np.full(len(bursts), 0.01 / len(bursts))
    for _ in range(_ITERATIONS):
        each = np.array(
            [w @ c for w, c in zip(weights.astype(np.float32), components, strict=True)]
        )
        noise = (1 - rates.sum()) * each.prod(axis=0, dtype=float)
        share = counts / (noise + rates @ bursts)
        rates = (rates * (bursts @ share) + 1e-3) / (counts.sum() + 1)
        for detector, table in enumerate(components):
            pull = share * noise * batch.observing[detector] / each[detector]
            weights[detector] *= table @ pull.astype(np.float32)
        # Variational Bayes charges each component half a segment. Without that, chance excesses
        # on clean data become faint glitches, and omega_gw comes out 10% high.
        weights = np.maximum(weights - _TOLL, weights / 2) + _PRIOR_STRENGTH * prior
        weights /= weights.sum(axis=1, keepdims=True)
    return weights, rates
