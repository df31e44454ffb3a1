"""The observing time that a search needs to detect a population.

Bursts are drawn from the search's own model, and weighed by its own kernels. With ``m`` a segment's
mixture and ``m0``, ``B0`` the truth's, the mean ln likelihood of a segment is

    E[ln m] = E_burst[(m0 ln m - m + 1) / B0],

in which the subtracted term has mean zero and cancels most of the Monte Carlo's scatter. That,
times the number of segments, goes through the search's own integral over the priors.

SSC's ln B rises with its estimate of omega_gw, so its median is ln B at the median estimate. That
lies below the mean where rare, loud bursts carry much of the energy.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import poisson, qmc

from gwpopcorn import schema
from gwpopcorn.analysis.verdict import DETECTION
from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.errors import InputError, check_choice, warn
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.priors import choose_priors, model_bounds
from gwpopcorn.likelihoods.burst.amplitude_rule import AmplitudeRule
from gwpopcorn.likelihoods.data.batches import pairs_of
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.likelihoods.defaults import AnyPopulation
from gwpopcorn.likelihoods.forms import FORMS
from gwpopcorn.likelihoods.model import Model
from gwpopcorn.likelihoods.noise_scales import NoiseScalePoints
from gwpopcorn.likelihoods.ssc import SSCModel
from gwpopcorn.likelihoods.ssi import SSIModel
from gwpopcorn.likelihoods.table import LikelihoodTable
from gwpopcorn.numerics.interpolation import Axis
from gwpopcorn.physics.assumptions import overlap_findings
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.detectors import source_response
from gwpopcorn.physics.spectrum import PowerLaw
from gwpopcorn.physics.wishart import BurstSpectra
from gwpopcorn.schema import FloatArray
from gwpopcorn.simulation.noise import detector_curves
from gwpopcorn.units import accepts_units

__all__ = ["forecast"]

_BURSTS = 2**13
_LONGEST = 1e16  # segments
_OVERFIT = 0.5  # what fitting one well-measured parameter adds to the mean ln B
_CAMPAIGNS = 1001
_MOST_JUMPS = 300  # beyond so many loud bursts, the median of their sum is its mean


def _spectra(bins: Bins, noise: Mapping[str, FloatArray], colocated: bool, **fields: Any) -> Data:
    """Return the spectra with these powers, or else one segment that only gives the noise."""
    psd, baselines = np.column_stack(list(noise.values())), schema.baseline_names(list(noise))
    empty = np.zeros((1, len(psd), len(baselines)), dtype=complex)
    fields = {"auto_power": psd[None], "cross_power": empty} | fields
    fields |= {
        "noise_power": psd,
        "n_averages": bins.n_averages,
        "gps_start": bins.segment_duration * np.arange(len(fields["auto_power"])),
        "frequency": bins.frequency,
        "detector": list(noise),
        "baseline": baselines,
    }
    attrs = {
        "segment_duration": bins.segment_duration,
        "frequency_resolution": bins.frequency_resolution,
        "colocated": int(colocated),
    }
    return Data(schema.build(schema.SPECTRA, fields, attrs), every_bin=True)


def _draw_bursts(model: SSIModel, omega_burst: float, seed: int) -> tuple[FloatArray, FloatArray]:
    """Return the power of bursts, (burst, frequency), and the probability that each stands for."""
    classes, data = model.sources().classes, model.data
    rules = [
        AmplitudeRule.build(x.amplitudes, np.array([omega_burst]), np.zeros_like, 2)
        for x in classes
    ]
    pairs = list(zip(classes, rules, strict=True))
    power = np.concatenate([np.outer(rule.omega, each.unit_psd) for each, rule in pairs])
    probabilities = np.concatenate([each.weight * rule.weights[0] for each, rule in pairs])
    # Loud bursts are rare and carry the evidence, so they are drawn more often and weighed down.
    squared_snr = (power * data.typical_inverse_noise.mean(axis=0)) ** 2 @ (2 * data.n_averages)
    worth = probabilities * squared_snr / (1 + squared_snr / 100)
    chance = 0.25 * probabilities + 0.75 * worth / worth.sum()
    chosen = np.searchsorted(chance.cumsum(), (np.arange(_BURSTS) + 0.5) / _BURSTS)
    np.random.default_rng(seed).shuffle(chosen)
    return power[chosen], probabilities[chosen] / chance[chosen] / _BURSTS


def _observe(data: Data, power: FloatArray, seed: int) -> dict[str, Any]:
    """Return the powers of segments that each hold a Gaussian burst of `power`, and noise."""
    rng, m, noise = (
        np.random.default_rng([seed, 1]),
        data.n_averages,
        1 / data.typical_inverse_noise,
    )
    response = np.ones((len(noise), *power.shape), dtype=complex)
    if not data.colocated:
        gain, delay = source_response(data.detectors, qmc.Sobol(4, seed=seed).random(len(power)))
        response = gain.T[..., None] * np.exp(-2j * np.pi * data.frequency * delay.T[..., None])
    auto, cross = BurstSpectra(rng, response * np.sqrt(power / noise[:, None]), m).sums()
    geometric = np.sqrt(noise)[pairs_of(len(noise)).T].prod(axis=0)
    return {
        "auto_power": (auto * noise[:, None] / m).transpose(1, 2, 0),
        "cross_power": (cross * geometric[:, None] / m).transpose(1, 2, 0),
    }


def _ln_bayes_factor(
    model: Model, priors: Mapping[str, Any], axes: tuple[Axis, ...], table: FloatArray
) -> float:
    """Return the ln evidence of a ln likelihood ratio that is tabulated on `axes`."""
    known = NoiseScalePoints(np.zeros(1), np.zeros(1))
    likelihood = LikelihoodTable(axes, known, {"ln_likelihood": table[None]}, 0)
    return Posterior(likelihood, priors, model_bounds(model, priors), 0.5).grid.ln_evidence


def _campaign_totals(jumps: FloatArray, expected: FloatArray) -> FloatArray:
    """Return each campaign's sum of `jumps`, which occur Poisson numbers of times."""
    if not expected.sum() > 0:
        return np.zeros(_CAMPAIGNS)
    counts = poisson.ppf((np.arange(_CAMPAIGNS) + 0.5) / _CAMPAIGNS, expected.sum())
    size = (int(counts.max()), _CAMPAIGNS)
    drawn = np.random.default_rng(0).choice(jumps, size, p=expected / expected.sum())
    return (drawn * (np.arange(size[0])[:, None] < counts)).sum(axis=0)


@dataclass(frozen=True)
class _Expectation:
    """The mean ln L of one segment, and the rare large jumps that are part of it at the truth."""

    model: Model
    priors: Mapping[str, Any]
    axes: tuple[Axis, ...]
    table: FloatArray
    jumps: FloatArray
    jump_rates: FloatArray

    def mean(self, n_segments: float) -> float:
        """Return the mean ln B."""
        table = n_segments * self.table
        return _ln_bayes_factor(self.model, self.priors, self.axes, table) + _OVERFIT

    def median(self, n_segments: float) -> float:
        """Return the median ln B, which is lower when a few loud bursts decide it."""
        expected = n_segments * self.jump_rates
        if not 0 < expected.sum() < _MOST_JUMPS:
            return self.mean(n_segments)
        totals = _campaign_totals(self.jumps, expected)
        return self.mean(n_segments) + float(np.median(totals) - expected @ self.jumps)


@dataclass(frozen=True)
class _CrossCorrelation:
    """The distribution of SSC's statistic Y, for which ln L = omega (Y - omega N precision / 2).

    Parameters
    ----------
    precision
        The variance of one segment's Y in noise.
    rates, means, observed
        For each burst that was drawn, loudest first: its probability in a segment, its mean Y, and
        the Y of one realisation with an orientation and noise.
    """

    model: Model
    priors: Mapping[str, Any]
    precision: float
    rates: FloatArray
    means: FloatArray
    observed: FloatArray

    def _at(self, statistic: float, n_segments: float) -> float:
        axes = self.model.axes(model_bounds(self.model, self.priors), 1)
        omega = axes[0].values
        table = omega * (statistic - omega * n_segments * self.precision / 2)
        return _ln_bayes_factor(self.model, self.priors, axes, table)

    def mean(self, n_segments: float) -> float:
        """Return the mean ln B."""
        return self._at(n_segments * float(self.rates @ self.means), n_segments) + _OVERFIT

    def median(self, n_segments: float) -> float:
        """Return ln B at the median Y: a Poisson sum of the loudest bursts, and a Gaussian rest."""
        expected = n_segments * self.rates
        loud = expected.cumsum() < _MOST_JUMPS
        totals = _campaign_totals(self.observed[loud], expected[loud])
        totals += expected[~loud] @ self.means[~loud]
        in_noise = (n_segments - expected.sum()) * self.precision
        sigma = np.sqrt(in_noise + expected[~loud] @ self.observed[~loud] ** 2)
        ends = (totals.min() - sigma, totals.max() + sigma)
        median = brentq(lambda y: ndtr((y - totals) / sigma).mean() - 0.5, *ends, xtol=1e-6 * sigma)
        return self._at(median, n_segments)


def _expect_ssi(
    model: SSIModel,
    priors: Mapping[str, Any],
    truth: FloatArray,
    bursts: Data,
    probabilities: FloatArray,
) -> _Expectation:
    omega_burst, duty_cycle = truth
    axes = model.axes(model_bounds(model, priors), 1)
    averager = model.sources().averager(np.r_[axes[0].values, omega_burst], 1)
    ratios = zip(*(averager(b, np.zeros(len(b))) for b in bursts.all_batches()), strict=True)
    tables = [np.concatenate(each, axis=-1) for each in ratios if each[0] is not None]
    xi, table, jumps = axes[1].values[:, None], np.zeros([len(axis) for axis in axes]), 0
    for sign, ln_b in zip((1, -1), tables, strict=False):
        inverse = np.exp(np.minimum(-ln_b[-1], 30))
        weights = probabilities * ((1 - duty_cycle) * inverse + duty_cycle)
        for row, values in zip(table, ln_b, strict=False):
            ln_m = np.logaddexp(np.log1p(-xi), np.log(xi) + values)
            excess = probabilities @ (np.exp(np.minimum(values - ln_b[-1], 30)) - inverse)
            # Beyond the truth's reach, the bursts that were drawn cannot stand for a population.
            row += sign * (ln_m @ weights - xi[:, 0] * excess)
        jumps += sign * np.logaddexp(np.log1p(-duty_cycle), np.log(duty_cycle) + ln_b[-1])
    large = np.asarray(jumps) > 1
    return _Expectation(model, priors, axes, table, np.asarray(jumps)[large], weights[large])


def _expect_ssc(
    model: SSCModel, priors: Mapping[str, Any], power: FloatArray, bursts: Data, rates: FloatArray
) -> _CrossCorrelation:
    data, kernel = model.data, model.reduced_kernel
    inverse_noise = data.typical_inverse_noise[pairs_of(len(data.detectors)).T].prod(axis=0)
    weights = 2 * data.n_averages * (kernel.overlap**2 * inverse_noise).sum(axis=0)
    means = power @ (weights * model.unit_psd)
    observed = np.concatenate([kernel.filter(b, np.zeros(1))[0, 0] for b in bursts.all_batches()])
    order = np.argsort(-means, kind="stable")
    precision = float(weights @ model.unit_psd**2)
    return _CrossCorrelation(model, priors, precision, rates[order], means[order], observed[order])


def _segments_needed(ln_bayes_factor: Callable[[float], float], threshold: float) -> float:
    count = 1.0
    while ln_bayes_factor(count) < threshold:
        if (count := 10 * count) > _LONGEST:
            return np.inf
    if count == 1:
        return count
    bracket = np.log([count / 10, count])
    return float(
        np.exp(brentq(lambda x: ln_bayes_factor(np.exp(x)) - threshold, *bracket, xtol=5e-3))
    )


@accepts_units
def forecast(
    noise: Mapping[str, Any],
    population: AnyPopulation = None,
    *,
    merger_rate: float | None = None,
    duty_cycle: float | None = None,
    omega_burst: float | None = None,
    form: str = "robust",
    priors: Mapping[str, Any] | None = None,
    threshold: float = DETECTION,
    colocated: bool = False,
    segment_duration: float = 4,
    f_low: float = 20,
    f_high: float = 256,
    coarse_grain: int = 16,
    seed: int = 0,
) -> pd.DataFrame:
    """Forecast the observing time after which SSC and SSI detect a population, in ideal noise.

    Parameters
    ----------
    noise
        For each detector, the name of one of bilby's or PyCBC's curves, a file, or a constant PSD.
    population
        `Cosmological` by default.
    merger_rate
        For a cosmological population, the local rate in 1/Gpc^3/yr.
    duty_cycle, omega_burst
        The truth for any other population; `duty_cycle` may also stand in for `merger_rate`.
    form
        Of SSI: ``"robust"`` or ``"full"``.
    priors
        On ``duty_cycle``, ``omega_burst`` and SSC's ``omega_gw``; by default as in `search`.
    threshold
        The ln B that counts as a detection.
    colocated, segment_duration, f_low, f_high, coarse_grain
        As in `compute_spectra`.
    seed
        For the Monte Carlo, whose error is about 5%.

    Returns
    -------
    pandas.DataFrame
        Rows ``ssc`` and ``ssi``. ``n_segments`` and ``seconds`` are when the mean ln B reaches
        `threshold`, and ``median_seconds`` is when half of all campaigns have.
    """
    check_choice(
        "form for a forecast", form, [x.name for x in FORMS["ssi"] if not x.cross_power_only]
    )
    if merger_rate is not None and duty_cycle is not None:
        raise InputError("merger_rate and duty_cycle say the same thing: give only one")
    bins = Bins(segment_duration, f_low, f_high, coarse_grain)
    if bins.n_averages.min() <= len(noise):
        raise InputError("a forecast needs more Fourier bins in every bin than there are detectors")
    curves = detector_curves(noise, sorted(noise), f_low, f_high)
    psds = {n: 1 / bins.average(1 / curve(bins.fine_frequencies)) for n, curve in curves.items()}
    data = _spectra(bins, psds, colocated)
    model = SSIModel(data, form, PowerLaw(), population or Cosmological())
    omega_burst = omega_burst or model.population.predicted_omega
    if merger_rate is not None and (rate := model.population.rate_per_duty_cycle):
        duty_cycle = merger_rate / rate
    if duty_cycle is None or omega_burst is None:
        raise InputError(
            "a forecast needs duty_cycle and omega_burst, or a Cosmological merger_rate"
        )
    if not (0 < duty_cycle < 1 and 0 < omega_burst <= model.population.omega_max):
        raise InputError(
            f"duty_cycle, {duty_cycle:g}, must lie between 0 and 1, and omega_burst, "
            f"{omega_burst:g}, between 0 and the population's omega_max"
        )

    overlapping = overlap_findings(duty_cycle) if model.population.binaries else []
    for finding in model.findings + overlapping:
        warn(finding.message)

    given = dict(priors or {})
    ssc = SSCModel(data, None, model.spectrum, model.population)
    ssc_priors = choose_priors(
        ssc, {"omega_gw": given.pop("omega_gw")} if "omega_gw" in given else {}
    )
    ssi_priors = {n: p for n, p in choose_priors(model, given).items() if n in model.domain}
    if unused := sorted(given.keys() - ssi_priors.keys()):
        warn(
            f"a forecast does not vary {', '.join(unused)}, so what is given for that has no effect"
        )
    power, probabilities = _draw_bursts(model, omega_burst, seed)
    bursts = _spectra(bins, psds, colocated, **_observe(data, power, seed))
    expectations: dict[str, _CrossCorrelation | _Expectation] = {
        "ssc": _expect_ssc(ssc, ssc_priors, power, bursts, duty_cycle * probabilities),
        "ssi": _expect_ssi(
            model, ssi_priors, np.array([omega_burst, duty_cycle]), bursts, probabilities
        ),
    }
    rows = {}
    for method, expected in expectations.items():
        mean, median = (_segments_needed(f, threshold) for f in (expected.mean, expected.median))
        rows[method] = [mean, mean * segment_duration, median * segment_duration]
    return pd.DataFrame.from_dict(
        rows, "index", columns=["n_segments", "seconds", "median_seconds"]
    )
