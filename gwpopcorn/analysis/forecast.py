"""The observing time that a search needs to detect a population.

Bursts are drawn from the search's own model, and weighed by its own kernels. With ``m`` a segment's
mixture and ``m0``, ``B0`` the truth's, the mean ln likelihood of a segment is

    E[ln m] = E_burst[(m0 ln m - m + 1) / B0],

in which the subtracted term has mean zero and cancels most of the Monte Carlo's scatter. That,
times the number of segments, goes through the search's own integral over the priors.

SSC's ln B rises with its estimate of omega_gw, so its median is ln B at the median estimate. That
lies below the mean where rare, loud bursts carry much of the energy.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import fft
from scipy.stats import qmc

from gwpopcorn.analysis.checks import crowding_findings
from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core import schema
from gwpopcorn.core.errors import InputError, check_choice, check_number, warn
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.core.units import accepts_units
from gwpopcorn.dsi.forecast import Glitches, expect_dsi
from gwpopcorn.inference.contradictions import DETECTION
from gwpopcorn.inference.expectation import CrossCorrelation, Expectation, segments_needed
from gwpopcorn.inference.priors import choose_priors, model_bounds
from gwpopcorn.likelihood.amplitude_rule import AmplitudeRule
from gwpopcorn.likelihood.data import Data, pairs_of
from gwpopcorn.likelihood.resolved import LOWEST_RESOLVED_SNR
from gwpopcorn.likelihood.settings import AnyPopulation, choose_spectrum
from gwpopcorn.physics.assumptions import overlap_findings
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.detectors import as_site, geometry_attrs, network, source_response
from gwpopcorn.physics.spectrum import F_REF, PLANCK_2018, TabulatedSpectrum, is_inspiral
from gwpopcorn.physics.wishart import BurstSpectra, as_powers
from gwpopcorn.simulation.glitches import LONGEST, draw_glitch
from gwpopcorn.simulation.noise import detector_curves, with_bilby_curves
from gwpopcorn.ssc.likelihood import SSCModel
from gwpopcorn.ssi.likelihood import SSIModel

__all__ = ["forecast", "glitch_remark"]

_BURSTS = 2**13
_ORDINARY = 0.03  # Hz; glitches above SNR 4 on an ordinary day, or 0.7 a minute above SNR 6.5
# DSI's odds of glitches are measured in so many s at this rate in Hz, a quarter of them scattering.
_CROWDED_TIME, _CROWDED = 2048, 0.25
_KINDS = ("lognormal", "lognormal", "lognormal", "faint-scattering")


def glitch_remark(table: pd.DataFrame) -> str:
    """Return a sentence on what glitches cost in a forecast, if it says."""
    cost = table.attrs.get("glitch_cost", math.nan)
    if not math.isfinite(cost):
        return ""
    if table.attrs["has_glitches"]:
        return f"DSI's times allow for glitches, which make them {cost:.1f} times as long."
    return f"An ordinary day's glitches would make DSI's times {cost:.1f} times as long."


class _Table(pd.DataFrame):
    """A forecast, which shows its `glitch_remark` too."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{glitch_remark(self)}".rstrip()

    def _repr_html_(self) -> str:
        return f"{self.to_html()}<p>{glitch_remark(self)}</p>"


def _spectra(
    bins: Bins, noise: Mapping[str, FloatArray], attrs: Mapping[str, Any], **powers: Any
) -> Data:
    """Return the spectra with these `powers`, or else one segment that only gives the `noise`."""
    psd, baselines = np.column_stack(list(noise.values())), schema.baseline_names(list(noise))
    empty = np.zeros((1, len(psd), len(baselines)), dtype=complex)
    powers = powers or {"auto_power": psd[None], "cross_power": empty}
    fields = powers | {
        "noise_power": psd,
        "n_averages": bins.n_averages,
        "gps_start": bins.segment_duration * np.arange(len(powers["auto_power"])),
        "frequency": bins.frequency,
        "detector": list(noise),
        "baseline": baselines,
    }
    return Data(schema.build(schema.SPECTRA, fields, attrs), every_bin=True)


def _draw_bursts(model: SSIModel, omega_burst: float, seed: int) -> tuple[FloatArray, ...]:
    """Return bursts' power, (burst, frequency), the probability of each, its class and omega."""
    classes, data, nodes = model.sources().classes, model.data, []
    for index, source in enumerate(classes):
        rule = AmplitudeRule.build(source.amplitudes, np.array([omega_burst]), np.zeros_like, 2)
        power = np.outer(rule.omega, source.unit_psd)
        nodes.append(
            (power, source.weight * rule.weights[0], np.full(len(power), index), rule.omega)
        )
    power, probabilities, indices, omega = map(np.concatenate, zip(*nodes, strict=True))
    # Loud bursts are rare and carry the evidence, so they are drawn more often and weighed down.
    squared_snr = (power * data.typical_inverse_noise.mean(axis=0)) ** 2 @ (2 * data.n_averages)
    worth = probabilities * squared_snr / (1 + squared_snr / 100)
    chance = 0.25 * probabilities + 0.75 * worth / worth.sum()
    chosen = np.searchsorted(chance.cumsum(), (np.arange(_BURSTS) + 0.5) / _BURSTS)
    np.random.default_rng(seed).shuffle(chosen)
    weights = probabilities[chosen] / chance[chosen] / _BURSTS
    return power[chosen], weights, indices[chosen], omega[chosen]


def _gains(data: Data, seed: int) -> tuple[ComplexArray, FloatArray]:
    """Return the gain and the delay of each (burst, detector)."""
    if data.colocated:
        shape = (_BURSTS, len(data.detectors))
        return np.ones(shape, complex), np.zeros(shape)
    return source_response(data.sites, qmc.Sobol(4, seed=seed).random(_BURSTS))


def _catalogued(
    model: SSIModel, indices: FloatArray, omega: FloatArray, seed: int
) -> NDArray[np.bool_]:
    """Draw whether the catalogue takes each burst, given the `indices` of their classes."""
    data, chance = model.data, np.zeros(_BURSTS)
    squared_gain = np.abs(_gains(data, seed)[0]) ** 2
    for index, source in enumerate(model.sources().classes):
        selection = model.selection(source)
        if selection:
            shares = source.unit_psd * data.typical_inverse_noise @ data.n_averages
            loudness = squared_gain @ (shares / shares.sum())
            for value in np.unique(omega[indices == index]):
                rows = (indices == index) & (omega == value)
                chance[rows] = selection(np.array([value]), loudness[rows])[0]
    return np.random.default_rng([seed, 2]).random(_BURSTS) < chance


def _observe(data: Data, power: FloatArray, seed: int) -> dict[str, Any]:
    """Return the powers of segments that each hold a Gaussian burst of `power`, and noise."""
    psd = 1 / data.typical_inverse_noise[:, None]  # (detector, burst, frequency)
    gain, delay = _gains(data, seed)
    response = gain.T[..., None] * np.exp(-2j * np.pi * data.frequency * delay.T[..., None])
    rng = np.random.default_rng([seed, 1])
    sums = BurstSpectra(rng, response * np.sqrt(power / psd), data.n_averages).sums()
    return as_powers(*sums, data.n_averages, psd)


def _glitches(bins: Bins, psd: FloatArray, glitch_rate: float, seed: int) -> Glitches:
    """Return glitches in the noise `psd`, (detector, Fourier bin), that stand for `glitch_rate`."""
    rng, duration = np.random.default_rng([seed, 5]), bins.segment_duration
    count = max(math.ceil(_CROWDED_TIME / duration), 16)  # of segments
    size = 2 * bins.fourier_slice.stop  # samples in a segment
    length = 2 * math.ceil(LONGEST * size / duration)  # samples in a glitch
    frequency, strain = fft.rfftfreq(length, duration / size), np.zeros((len(psd), count * size))
    for row, whitening in zip(strain, psd**-0.5, strict=True):
        response = np.interp(frequency, bins.fine_frequencies, whitening, 0, 0)
        for first in rng.integers(len(row) - length, size=round(_CROWDED * count * duration)):
            kind, wave = draw_glitch(rng, _KINDS, length, size / duration)
            wave = fft.irfft(response * fft.rfft(wave))
            row[first : first + length] += wave * kind.draw_snr(rng) / (np.linalg.norm(wave) or 1)
    fourier = fft.rfft(strain.reshape(len(psd), count, size), norm="ortho").swapaxes(0, 1)
    return Glitches(fourier[..., bins.fourier_slice], _CROWDED * duration / glitch_rate)


def _expect_ssi(
    model: SSIModel,
    priors: Mapping[str, Any],
    truth: tuple[float, float],
    bursts: Data,
    probabilities: FloatArray,
) -> Expectation:
    """Tabulate E[ln m] of the module's docstring, with m = 1 - ξ + ξB, at the search's nodes."""
    omega_burst, duty_cycle = truth
    axes = model.axes(model_bounds(model.space, priors), 1)
    averager = model.sources().averager(np.r_[axes[0].values, omega_burst], 1)
    # Each table is ln B, (node of omega_burst, burst), with the truth as its last row. The robust
    # form has a second, for the auto-powers alone, whose mixture is subtracted.
    ratios = zip(*(averager(b, np.zeros(len(b))) for b in bursts.all_batches()), strict=True)
    tables = [np.concatenate(each, axis=-1) for each in ratios if each[0] is not None]
    xi, table, jumps = axes[1].values[:, None], np.zeros([len(axis) for axis in axes]), 0
    for sign, ln_b in zip((1, -1), tables, strict=False):
        inverse = np.exp(np.minimum(-ln_b[-1], 30))  # 1 / B0
        weights = probabilities * ((1 - duty_cycle) * inverse + duty_cycle)  # m0 / B0
        for row, values in zip(table, ln_b, strict=False):
            ln_m = np.logaddexp(np.log1p(-xi), np.log(xi) + values)
            # The mean of (m - 1) / B0 is ξ times this.
            excess = probabilities @ (np.exp(np.minimum(values - ln_b[-1], 30)) - inverse)
            # Beyond the truth's reach, the bursts that were drawn cannot stand for a population.
            row += sign * (ln_m @ weights - xi[:, 0] * excess)
        jumps += sign * np.logaddexp(np.log1p(-duty_cycle), np.log(duty_cycle) + ln_b[-1])
    # Towards far louder bursts, the mean ln L peaks once. A second rise is the Monte Carlo's error.
    for column in table[np.searchsorted(axes[0].values, omega_burst) :].T:
        past = column[int(np.argmax(np.r_[np.diff(column) < 0, True])) :]
        np.minimum.accumulate(past, out=past)
    large = np.asarray(jumps) > 1
    return Expectation(model, priors, axes, table, np.asarray(jumps)[large], weights[large])


def _expect_ssc(
    model: SSCModel, priors: Mapping[str, Any], power: FloatArray, bursts: Data, rates: FloatArray
) -> CrossCorrelation:
    """Return what SSC's optimal filter makes of each burst, on average and as it was observed."""
    data, kernel = model.data, model.reduced_kernel
    inverse_noise = data.typical_inverse_noise[pairs_of(len(data.detectors)).T].prod(axis=0)
    weights = 2 * data.n_averages * (kernel.overlap**2 * inverse_noise).sum(axis=0)
    means = power @ (weights * model.unit_psd)
    observed = np.concatenate([kernel.filter(b, np.zeros(1))[0, 0] for b in bursts.all_batches()])
    order = np.argsort(-means, kind="stable")
    precision = float(weights @ model.unit_psd**2)
    return CrossCorrelation(model, priors, precision, rates[order], means[order], observed[order])


@accepts_units
def forecast(
    noise: Mapping[str, Any] | Sequence[Any],
    population: AnyPopulation = None,
    *,
    merger_rate: float | None = None,
    duty_cycle: float | None = None,
    omega_burst: float | None = None,
    alpha: float | None = None,
    spectrum: TabulatedSpectrum | None = None,
    form: str = "robust",
    priors: Mapping[str, Any] | None = None,
    threshold: float = DETECTION,
    colocated: bool = False,
    segment_duration: float = 4,
    f_low: float = 20,
    f_high: float = 256,
    coarse_grain: int = 16,
    resolved_snr: float | None = None,
    glitch_rate: float | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Forecast the observing time after which each search detects a population.

    Parameters
    ----------
    noise
        For each detector, the name of one of bilby's or PyCBC's curves, a file, or a constant PSD.
        A list of detectors' names or of bilby's ``Interferometer`` objects has their own curves.
    population
        `Cosmological` by default. See also `AmplitudeDistribution`.
    merger_rate
        For a cosmological population, the local rate in 1/Gpc^3/yr.
    duty_cycle, omega_burst
        The truth for any other population; `duty_cycle` may also stand in for `merger_rate`.
    alpha, spectrum
        The bursts' spectrum, as in `search`.
    form
        Of SSI: ``"robust"`` or ``"full"``.
    priors
        On ``duty_cycle`` or ``merger_rate``, ``omega_burst`` and SSC's ``omega_gw``; by default as
        in `search`.
    threshold
        The ln B that counts as a detection.
    colocated, segment_duration, f_low, f_high, coarse_grain
        As in `compute_spectra`.
    resolved_snr
        The observed network SNR above which SSI and DSI set mergers aside, as in `search`.
    glitch_rate
        The mean number of glitches above SNR 4 in a segment of each detector, which DSI's times
        then allow for. In 4 s an ordinary day has 0.12, and a day of scattered light has 1.
    seed
        For the Monte Carlo, whose error is about 5%.

    Returns
    -------
    pandas.DataFrame
        Rows ``ssc`` and ``ssi``, and for a `Cosmological` population ``dsi``.
        ``n_segments`` and ``seconds`` are when the mean ln B reaches `threshold`, and
        ``median_seconds`` is when half of all campaigns have. ``attrs["glitch_cost"]`` is the
        factor by which glitches lengthen DSI's time: those of `glitch_rate`, or else an ordinary
        day's, which the rows then leave out.
    """
    check_choice(
        "form for a forecast", form, [x.name for x in SSIModel.forms if not x.cross_power_only]
    )
    if merger_rate is not None and duty_cycle is not None:
        raise InputError("merger_rate and duty_cycle say the same thing: give only one")

    # The noise.
    bins = Bins(segment_duration, f_low, f_high, coarse_grain)
    detectors = network(noise)
    if len(detectors) < 2:
        raise InputError(f"a forecast needs two detectors or more, not {list(detectors)}")
    if bins.n_averages.min() <= len(detectors):
        raise InputError("a forecast needs more Fourier bins in every bin than there are detectors")
    noise = noise if isinstance(noise, Mapping) else with_bilby_curves(noise, None)
    curves = detector_curves(noise, list(detectors), f_low, f_high)
    attrs: dict[str, Any] = {
        "segment_duration": segment_duration,
        "frequency_resolution": bins.frequency_resolution,
        "colocated": int(colocated),
    }
    if not colocated:
        attrs |= geometry_attrs(map(as_site, detectors.values()))
    psds = {n: 1 / bins.average(1 / curve(bins.fine_frequencies)) for n, curve in curves.items()}
    spectra_with = partial(_spectra, bins, psds, attrs)
    data = spectra_with()
    if resolved_snr is not None:
        check_number("resolved_snr", resolved_snr, LOWEST_RESOLVED_SNR)
    rate_of_glitches = _ORDINARY * segment_duration if glitch_rate is None else glitch_rate
    check_number("glitch_rate", rate_of_glitches, 0, 2 * _CROWDED * segment_duration)

    # The population, and its true parameters.
    shape = choose_spectrum(data, alpha, F_REF, PLANCK_2018, spectrum)
    model = SSIModel(data, form, shape, population or Cosmological(), resolved_snr)
    omega_burst = omega_burst or model.population.predicted_omega
    if merger_rate is not None and model.population.rate_per_duty_cycle:
        duty_cycle = merger_rate / model.population.rate_per_duty_cycle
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
    for finding in model.findings + overlapping + crowding_findings(data):
        warn(finding)

    # The priors.
    given = dict(priors or {})
    ssc = SSCModel(data, None, model.spectrum, model.population)
    ssc_priors = choose_priors(
        ssc.space, {"omega_gw": given.pop("omega_gw")} if "omega_gw" in given else {}
    )
    domain = model.space.domain
    ssi_priors = {n: p for n, p in choose_priors(model.space, given).items() if n in domain}
    unused = sorted(given.keys() - ssi_priors.keys() - {"merger_rate"})
    if unused:
        warn(
            f"a forecast does not vary {', '.join(unused)}, so what is given for that has no effect"
        )

    # What each search makes of the bursts.
    truth = (omega_burst, duty_cycle)
    power, probabilities, indices, omega = _draw_bursts(model, omega_burst, seed)
    bursts = spectra_with(**_observe(data, power, seed))
    unresolved = bursts
    if resolved_snr is not None:  # a catalogued burst leaves no trace in the rest
        left = power * ~_catalogued(model, indices, omega, seed)[:, None]
        unresolved = spectra_with(**_observe(data, left, seed))
    expectations: dict[str, CrossCorrelation | Expectation] = {
        "ssc": _expect_ssc(ssc, ssc_priors, power, bursts, duty_cycle * probabilities),
        "ssi": _expect_ssi(model, ssi_priors, truth, unresolved, probabilities),
    }
    if model.population.mergers and is_inspiral(shape):
        fine = np.array([curve(bins.fine_frequencies) for curve in curves.values()])
        usual = SSIModel(data, form, model.spectrum, model.population)  # with DSI's default priors
        dsi_priors = {n: p for n, p in choose_priors(usual.space, given).items() if n in domain}
        glitches = _glitches(bins, fine, rate_of_glitches, seed) if rate_of_glitches else None
        expectations |= expect_dsi(model, dsi_priors, truth, bins, fine, glitches, seed)

    # When its ln B reaches the threshold.
    rows = {}
    for method, expected in expectations.items():
        mean, median = (segments_needed(f, threshold) for f in (expected.mean, expected.median))
        rows[method] = [mean, mean * segment_duration, median * segment_duration]
    columns = ["n_segments", "seconds", "median_seconds"]
    glitchy, remarks = rows.pop("dsi_with_glitches", None), {}
    if glitchy:
        remarks = {"glitch_cost": glitchy[0] / rows["dsi"][0], "has_glitches": bool(glitch_rate)}
        if glitch_rate:
            rows["dsi"] = glitchy
    elif glitch_rate:
        warn("only DSI's forecast allows for glitches, so glitch_rate has no effect here")
    table = _Table(list(rows.values()), list(rows), columns)
    table.attrs.update(remarks)
    return table
