"""What one segment is expected to add to DSI's ln L, with the bank.

A merger with the statistic x has ``ln T = x + ln p(x) + v``, where e^v is the fraction of the
templates, times and directions that fit it. v is measured by filtering a few hundred mergers, and
the integral over x is then that over the population's own density p. As for SSI,

    E[ln(1 + xi (T - F))] = integral p(x) [(1 / T + xi_0) ln(1 + xi T) - xi] dx,

where xi is the mean number of mergers in a segment, xi_0 its true value, and T and F are those of
`gwpopcorn.dsi.population`.

With glitches, T / G takes the place of T. The odds in G are fitted to a short stretch that is
crowded with glitches, and scaled to their real rate: see `gwpopcorn.dsi.glitches`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.dsi.filters import Bank
from gwpopcorn.dsi.glitches import GlitchKinds, GlitchRates
from gwpopcorn.dsi.peaks import loud_sources
from gwpopcorn.dsi.population import Cells, MergerSources
from gwpopcorn.dsi.segments import NETWORK_SUMS, BankSums, cut_on_x, mean_snr
from gwpopcorn.dsi.stream import filters_of
from gwpopcorn.dsi.templates import CLASS_EDGES, TemplateSet
from gwpopcorn.inference.expectation import Expectation
from gwpopcorn.inference.priors import model_bounds
from gwpopcorn.likelihood.intermittent import IntermittentModel

__all__ = ["Glitches", "expect_dsi"]

_MERGERS, _SNR = 128, 7.5
# A sum S goes as e^x over x to this power: 2.5 from q, and 2 as a peak narrows in four dimensions.
_NARROWING = 4.5
_MOST_GAIN = 12.0  # in ln L, from one merger: beyond that, two glitches explain it as well


class Glitches(NamedTuple):
    """Whitened glitches, (segment, detector, Fourier bin), so many `times` as common as is real."""

    fourier: ComplexArray
    times: float


def _noise(rng: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def _noise_and_mergers(
    bank: Bank, response: FloatArray, seed: int
) -> tuple[ComplexArray, NDArray[np.intp]]:
    """Return whitened segments that each hold a merger, and the classes of those."""
    rng, stream, templates = np.random.default_rng([seed, 3]), bank.stream, bank.templates
    fourier = _noise(rng, (bank.lead + _MERGERS + 1, *response.shape))
    gain, delay, _ = loud_sources(
        tuple(bank.detectors), bank.colocated, templates.settings.n_directions
    )
    uniforms = qmc.Sobol(3, seed=seed).random(_MERGERS)
    chosen = np.searchsorted(templates.weights.cumsum(), uniforms[:, 0])
    # Every `span`-th frequency of a chunk is a segment's.
    waves = filters_of(stream, templates.waveforms)[0][chosen, :: stream.span].conj()
    for row, wave, (_, source, time) in zip(fourier[bank.lead :], waves, uniforms, strict=False):
        index, late = int(source * len(gain)), stream.segment_duration * (0.9 + 0.05 * time)
        turns = np.outer(late + delay[index], bank.bins.fine_frequencies)
        signal = gain[index, :, None] * response * wave * np.exp(-2j * np.pi * turns)
        row += signal * (_SNR / np.sqrt(2) / np.linalg.norm(signal))
    return fourier, templates.classes[chosen]


def _fitted_odds(
    bank: Bank, response: FloatArray, glitches: Glitches, seed: int
) -> tuple[GlitchKinds, FloatArray]:
    """Return the kinds of glitch, and the odds of each (detector, kind) at the real rate."""
    fourier = glitches.fourier + _noise(np.random.default_rng([seed, 4]), glitches.fourier.shape)
    count, settings = len(fourier) - bank.lead - 1, bank.templates.settings
    sums = bank.measure(fourier, response, np.ones((count, len(response)), bool))
    kinds = GlitchKinds(bank.templates.thresholds - settings.single_margin, np.inf, settings, True)
    singles = kinds.of_detectors(sums | {"observing": sums["bank_used"]})
    no_mergers = [(np.full(count, -np.inf), np.zeros(count))]
    folds = np.arange(count) % settings.folds
    odds = GlitchRates.fit(kinds, singles, folds, no_mergers, sums["bank_glitch_snr"]).odds
    # Few glitches outlast the subtraction, so the detectors' are pooled. The prior's quiet segments
    # would be nothing in a real run.
    pooled = odds.mean(axis=(0, 1)) * (1 + settings.prior_segments / count) / glitches.times
    return kinds, np.tile(pooled, (len(odds), 1))


def _ln_g(
    kinds: GlitchKinds, odds: FloatArray, sums: BankSums, x: FloatArray, nodes: FloatArray
) -> FloatArray:
    """Return ln G, (merger, node), were the mergers in `sums`, which have `x`, at the `nodes`."""
    single = sums["bank_single_snr"].astype(float) ** 2 / 2
    # The detectors share a change of x as they share x. One of them may show no peak at all.
    total = np.maximum(single.max(axis=1).sum(axis=1), x)[:, None]
    factor = (1 + (nodes - x[:, None]) / total).reshape(-1, 1, 1)
    own = {name: np.repeat(values, len(nodes), axis=0) for name, values in sums.items()}
    rise = np.repeat(single, len(nodes), axis=0) * (factor - 1)
    own["bank_single_ln_sum"] = own["bank_single_ln_sum"] + rise - _NARROWING * np.log(factor)
    own["bank_single_snr"] = own["bank_single_snr"] * np.sqrt(factor)
    singles = kinds.of_detectors(own | {"observing": own["bank_used"]})
    rates = GlitchRates(odds[:, None], 1, np.zeros(len(odds)))
    return rates.ln_noise(singles, np.zeros(len(factor), np.intp)).sum(axis=1).reshape(len(x), -1)


def expect_dsi(
    model: IntermittentModel,
    priors: Mapping[str, Any],
    truth: tuple[float, float],
    bins: Bins,
    psd: FloatArray,
    glitches: Glitches | None,
    seed: int,
) -> dict[str, Expectation]:
    """Take a `model` for the population, the true (omega_burst, duty_cycle), and the noise.

    Returns ``dsi``, and with `glitches` also ``dsi_with_glitches``; or neither, if the bank cannot
    filter segments with these `bins`.
    """
    data = model.data
    try:
        detectors = data.detectors if data.colocated else data.sites
        bank = Bank(TemplateSet.default(), bins, detectors, data.colocated)
    except InputError:
        return {}
    duration, templates, population = bank.bins.segment_duration, bank.templates, model.population
    assert population.mergers is not None
    assert population.predicted_omega is not None
    response = (psd * duration / 2) ** -0.5
    fourier, classes = _noise_and_mergers(bank, response, seed)
    sums = bank.measure(fourier, response, np.ones((_MERGERS, len(psd)), bool))
    ln_sum, snr, sensitivity = (sums[name] for name in NETWORK_SUMS)
    x = mean_snr(ln_sum, snr, templates.class_weights).astype(float) ** 2 / 2
    # Those near the threshold have lost part of their sum.
    clear = (x > templates.thresholds[classes] + 5) & sensitivity.all(axis=1)
    typical = np.median(sensitivity[clear], axis=0)[None]
    ceiling = cut_on_x(model.resolved_snr, len(psd), templates.settings)
    cells = Cells.covering(templates.thresholds, typical, np.inf, bank.colocated, ceiling)
    terms = cells.terms(ln_sum[clear], snr[clear], np.repeat(typical, clear.sum(), axis=0))
    between = terms.exposure[[0]].toarray().reshape(cells.shape[:2])
    mergers, nodes = MergerSources(population.mergers, CLASS_EDGES, duration), cells.snr**2 / 2

    def at(omega_burst: float) -> tuple[FloatArray, FloatArray]:
        """Return the probability of each (class, node), and ln T for each (merger, node)."""
        lattice = mergers.at({}, omega_burst / population.predicted_omega)  # type: ignore[operator]
        density = np.maximum(np.einsum("cl,cln->cn", between, cells.density(lattice)), 1e-300)
        shape = np.log(density[classes[clear]]) + nodes - _NARROWING * np.log(nodes)
        own = [np.interp(value, nodes, row) for value, row in zip(x[clear], shape, strict=True)]
        offset = terms.ln_signal(cells.tables(lattice)[0]) - own
        return density * cells.masses(), shape + offset[:, None]

    (omega_burst, duty_cycle), axes = truth, model.axes(model_bounds(model.space, priors), 1)
    probability, ln_signal = at(omega_burst)
    # Each class is stood for by the mergers of that class, or failing those of the nearest.
    distance = np.abs(np.arange(len(probability))[:, None] - classes[clear])
    members = distance == distance.min(axis=1, keepdims=True)
    weights = (members / members.sum(axis=1, keepdims=True)).T @ probability

    def expected(ln_g: FloatArray | float) -> Expectation:
        loss = np.maximum(ln_signal + np.log(duty_cycle) - _MOST_GAIN, ln_g)
        ln_true, table = np.maximum(ln_signal - loss, -300), []
        for omega in axes[0].values:
            ratio = np.exp(np.clip(at(omega)[1] - loss, -300, 300))
            xi = axes[1].values[:, None, None]
            noise = (np.log1p(xi * ratio) - xi * ratio) * np.exp(-ln_true)
            signal = duty_cycle * np.log1p(xi * ratio)
            table.append(np.sum((noise + signal) * weights, axis=(1, 2)))
        jumps = np.log1p(duty_cycle * np.exp(ln_true))
        rates = weights * (duty_cycle + np.exp(-ln_true))
        return Expectation(model, priors, axes, np.array(table), jumps[jumps > 1], rates[jumps > 1])

    if glitches is None:
        return {"dsi": expected(0)}
    kinds, odds = _fitted_odds(bank, response, glitches, seed)
    own = {name: values[clear] for name, values in sums.items()}
    ln_g = _ln_g(kinds, odds, own, x[clear], nodes)
    return {"dsi": expected(0), "dsi_with_glitches": expected(ln_g)}
