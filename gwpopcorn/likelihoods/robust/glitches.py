"""G, the likelihood ratio of a segment's auto-powers under real noise against ideal noise.

Real noise has a drifting level and glitches. In each detector it is a mixture of spectra with the
excess power e_j(f) over the PSD, so with a the auto-power over the PSD and the weights w_j,

    G = prod_detectors sum_j w_j exp sum_k M [ a_k e_jk / (1 + e_jk) - ln(1 + e_jk) ].

The robust likelihood is valid for any function of the auto-powers in place of G, which is why the
weights may be fitted to the very data searched. See docs/method.md, "The robust form".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.likelihoods.data.batches import BATCH_SIZE, Batch
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.likelihoods.robust.drift import level_weights, ln_levels, measure_drift
from gwpopcorn.likelihoods.robust.psd_bias import EstimatedNoise
from gwpopcorn.likelihoods.robust.settings import RobustSettings
from gwpopcorn.schema import FloatArray

__all__ = ["NoiseModel", "fit_noise_model"]

Single = NDArray[np.float32]

_ORDINARY = np.array([0.75, 0.125, 0.125])  # a Gaussian, as points at 0 and at -2 and 2 sigma
_FIRST_DUTY_CYCLE = 0.01  # from which the fit starts


@dataclass(frozen=True)
class NoiseModel:
    """Each detector's drift and glitches.

    Parameters
    ----------
    band
        The weights that measure a segment's noise level, from `level_weights`.
    centre, drift
        The typical ln level of each detector, and its scatter between segments.
    excess
        The library: excess power over noise, (detector, component, frequency).
    weights
        The fraction of segments of each component, (detector, component).
    estimated
        The corrections for a noise spectrum that was measured from these data.
    """

    band: FloatArray
    centre: FloatArray
    drift: FloatArray
    excess: FloatArray
    weights: FloatArray
    estimated: EstimatedNoise | None
    settings: RobustSettings

    def levelled(self, batch: Batch) -> Batch:
        """Return `batch` with each segment's noise set to its most probable level."""
        if self.estimated:
            batch = self.estimated.corrected(batch)
        if not (self.drift.any() or self.centre.any()):
            return batch
        ln_level, variance = ln_levels(batch, self.band)
        drift, centre = self.drift[:, None], self.centre[:, None]
        offset = (ln_level - centre) * drift**2 / (drift**2 + variance)
        largest = self.settings.largest_drift * drift
        return batch.with_noise_scaled(np.exp(centre + np.clip(offset, -largest, largest)))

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
        # A component leaves a segment usable as far as it overlaps with ideal noise.
        usable = np.exp(self._overlap @ batch.n_averages)
        usable[:, : len(_ORDINARY)] = 1
        ln_ratio = np.zeros(len(batch))
        for detector, weights in enumerate(self.weights):
            peak, table = self.components(batch, detector)
            ln_ratio += peak + np.log(weights.astype(np.float32) @ table)
            if self.settings.counts_lost_bursts:
                ln_ratio -= np.log(weights @ usable[detector]) * batch.observing[detector]
        return ln_ratio

    @property
    def glitch_rate(self) -> FloatArray:
        """The fraction of each detector's segments that have clear excess power."""
        return (self.weights * (self.excess.max(axis=-1) > 1)).sum(axis=-1)


def _library(
    frequency: FloatArray,
    m: FloatArray,
    gain: FloatArray,
    residual: FloatArray,
    settings: RobustSettings,
) -> FloatArray:
    """Return excess-power spectra: of ordinary noise, then overall levels, then glitches.

    Ordinary noise has none, or what levelling leaves of the drift, whose scatter is `residual`.
    Glitches are bumps in ln f, or have the bursts' own spectrum.
    """
    x = np.log(frequency)
    span = max(np.ptp(x), 1e-3)
    profiles = [gain / gain.max()]
    for count, width in settings.glitch_widths:
        for centre in np.linspace(x.min(), x.max(), count):
            profiles.append(np.exp(-(((x - centre) / (width * span)) ** 2) / 2))
    bumps = np.array(profiles) / np.maximum(np.array(profiles) @ m, m.max() / 2)[:, None]
    glitches = (bumps[:, None] * np.array(settings.glitch_energies)[:, None]).reshape(-1, len(x))
    ordinary = np.expm1(np.outer([0, -2, 2], residual))
    return np.r_[
        ordinary, np.outer(np.subtract(settings.level_factors, 1), np.ones_like(x)), glitches
    ]


def _training_set(data: Data, model: NoiseModel) -> tuple[Batch, FloatArray]:
    """Return the least Gaussian segments and some of the rest, with the number each stands for."""
    ln_g = np.concatenate([model.ln_ratio(model.levelled(batch)) for batch in data.sample()])
    order = np.argsort(-ln_g, kind="stable")
    fitted = model.settings.fitted_segments
    rest = order[fitted:]
    chosen = rest[np.linspace(0, len(rest) - 1, min(len(rest), fitted)).round().astype(int)]
    counts = np.zeros(len(ln_g))
    counts[order[:fitted]] = 1
    counts[chosen] = len(rest) / max(len(chosen), 1)
    batches, start = [], 0
    for batch in data.sample():
        batches.append(batch.take(np.flatnonzero(counts[start : start + len(batch)])))
        start += len(batch)
    return Batch.join(batches), counts[counts > 0]


def fit_noise_model(
    data: Data,
    unit_psd: FloatArray,
    ln_bursts: Callable[[Batch, FloatArray], FloatArray],
    omega_in_psd: FloatArray,
    settings: RobustSettings,
) -> NoiseModel:
    """Fit the model to a sample of `data`, by expectation-maximisation.

    Parameters
    ----------
    unit_psd
        The bursts' H in each bin.
    ln_bursts
        Takes a batch and its ln G, and gives ln B of its auto-powers for a few populations. They
        join the fit as further components, lest bursts be taken for glitches in every detector.
    omega_in_psd
        How much of each population an estimate of the noise takes in.
    """
    m, gain = data.n_averages, unit_psd * data.typical_inverse_noise
    band = level_weights(data, gain) if settings.burst_blind_level else np.ones_like(m)
    centre, drift = measure_drift(data, band)
    residuals = np.outer(drift / np.sqrt(1 + drift**2 * (m @ band)), 1 - band)
    excess = np.array(
        [
            _library(data.frequency, m, own, residual, settings)
            for own, residual in zip(gain, residuals, strict=True)
        ]
    )
    prior = np.full(
        excess.shape[:2], settings.prior_glitch_rate / (excess.shape[1] - len(_ORDINARY))
    )
    prior[:, : len(_ORDINARY)] = (1 - settings.prior_glitch_rate) * _ORDINARY
    estimated = EstimatedNoise.of(data, settings)
    model = NoiseModel(band, centre, drift, excess, prior, estimated, settings)

    batch, counts = _training_set(data, model)
    weights, rates = _maximise(model, batch, counts, ln_bursts)
    for _ in range(settings.psd_refits if estimated else 0):
        assert model.estimated is not None
        absorbed = rates @ omega_in_psd * unit_psd
        change = np.abs(absorbed - model.estimated.absorbed) * data.typical_inverse_noise
        if m @ change.sum(axis=0) < settings.negligible_energy:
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
    batch, prior, settings = model.levelled(batch), model.weights, model.settings
    pieces = np.array_split(np.arange(len(batch)), -(-len(batch) // BATCH_SIZE))
    bursts = np.hstack([ln_bursts(b, model.ln_ratio(b)) for b in map(batch.take, pieces)])
    components = []
    for detector in range(len(prior)):
        peak, table = model.components(batch, detector)
        bursts -= peak
        components.append(table)
    bursts = np.exp(np.clip(bursts, -200, 200))

    weights, rates = prior.copy(), np.full(len(bursts), _FIRST_DUTY_CYCLE / len(bursts))
    for _ in range(settings.iterations):
        each = np.array(
            [w @ c for w, c in zip(weights.astype(np.float32), components, strict=True)]
        )
        noise = (1 - rates.sum()) * each.prod(axis=0, dtype=float)
        scaled_count = counts / (noise + rates @ bursts)
        rates = (rates * (bursts @ scaled_count) + 1e-3) / (counts.sum() + 1)
        for detector, table in enumerate(components):
            responsibility = scaled_count * noise * batch.observing[detector] / each[detector]
            weights[detector] *= table @ responsibility.astype(np.float32)
        weights = np.maximum(weights - settings.sparsity, weights / 2)
        weights += settings.prior_segments * prior
        weights /= weights.sum(axis=1, keepdims=True)
    return weights, rates
