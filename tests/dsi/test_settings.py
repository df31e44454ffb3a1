"""Each ingredient of DSI, with and without it on the same data.

The first half of a test holds the defaults to the truth of the mock. The second shows that the
truth is missed without the ingredient, so that the first half does guard it.
"""

import itertools
import json
import re
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from gwpy.timeseries import TimeSeries
from scipy.special import logsumexp
from white_mocks import (
    BAND,
    FREQUENCY,
    PAIR,
    PSD,
    RATE,
    SIZE,
    inject,
    noise,
    power_for,
    spectra_of,
    unit_wave,
)

import gwpopcorn as gp
from gwpopcorn.core.runner import Runner
from gwpopcorn.dsi.glitches import GlitchKinds, GlitchRates
from gwpopcorn.dsi.segments import epochs_of
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.dsi.templates import TemplateSet
from gwpopcorn.likelihood.settings import Form
from gwpopcorn.physics.detectors import source_response
from gwpopcorn.physics.spectrum import PowerLaw
from gwpopcorn.spectra.compute import assemble
from gwpopcorn.spectra.plan import SpectraPlan, SpectraSettings

# These mocks are crowded with chirps, which the checks of the noise notice.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*in the cross-correlation check", "ignore:the coherence at full resolution"
)

CHIRP, LIGHT, HEAVY = gp.PyCBCWaveform(40, 32), gp.PyCBCWaveform(8, 8), gp.PyCBCWaveform(150, 150)
OFF = np.inf
SNR = 4.5  # of the mergers in one detector, as a root mean square
OMEGA = power_for(CHIRP, SNR) / PowerLaw().power(np.array([25.0])).item()


def filtered(samples, waveforms=(CHIRP,), colocated=False, **changes):
    templates = TemplateSet.of(waveforms, DSISettings(**changes))
    return spectra_of(samples, templates, colocated=colocated)


def search(spectra, options=(), **changes):
    """Search for mergers of the amplitude that `add_mergers` gives them."""
    known = {"population": gp.SingleAmplitude(1e-2), "priors": {"omega_burst": OMEGA}}
    form = Form("reduced", dsi=DSISettings(**changes))
    return gp.search(spectra, "dsi", form, **known | dict(options))


def duty_cycle(result):
    return result.summary.sel(parameter="duty_cycle", statistic="median").item()


def some_times(rng, n_segments, count):
    return 4 * (rng.permutation(n_segments) + rng.random(n_segments))[:count]


def add_mergers(rng, samples, count):
    times = some_times(rng, samples.shape[1] // SIZE, count)
    sources = source_response(PAIR, rng.random((count, 4)))
    inject(samples, CHIRP, power_for(CHIRP, SNR), times, *sources)
    return samples


def with_chirps(samples, snr, times, waveform=CHIRP, gains=(0.5**0.5, 0.5**0.5)):
    """Return a copy with chirps of one network SNR, that reach both detectors at once."""
    samples, gains = samples.copy(), np.tile(gains, (len(times), 1))
    inject(samples, waveform, power_for(waveform, snr), times, gains, 0 * gains)
    return samples


def n_peaks(spectra, above=24):
    """How many segments count, with a peak above this x."""
    counts = spectra.bank_sensitivity.any("bank_class")
    return int((counts & (spectra.bank_snr.max("bank_class") ** 2 / 2 > above)).sum())


@pytest.fixture(scope="module")
def quiet():
    return noise(np.random.default_rng(1), 256)


# The templates.


def with_bank(strain, **changes):
    return gp.compute_spectra(strain, templates=DSISettings(**changes), autogate=False)


@pytest.mark.filterwarnings("ignore:at .* mergers a segment they overlap")
def test_the_weights_give_the_populations_mergers_more_evidence():
    def evidence(spectra):
        terms = np.where(spectra.bank_snr > 0, spectra.bank_ln_sum, -700)
        return logsumexp(terms, b=spectra.bank_weight.values, axis=1)

    strain, _ = gp.simulate_strain("bbh", 256, 0.9, seed=1, z_max=0.4)
    weighted, flat = with_bank(strain), with_bank(strain, weights_templates=False)
    gain = (evidence(weighted) - evidence(flat))[flat.bank_snr.max("bank_class") > 6.5]
    assert gain.mean() > 2 * gain.std() / np.sqrt(len(gain))


def test_the_lightest_mergers_show_the_snr_that_the_model_expects():
    rng, (strain, _) = np.random.default_rng(2), gp.simulate_strain("bbh", 160, 0, seed=2)
    ratio, times = rng.uniform(0.6, 1, 50), strain["H1"].t0.value + 30 + 12 * np.arange(50)
    heavier = rng.uniform(6.1, 7.1, 50) * (1 + ratio) ** 0.2 / ratio**0.6
    table = {"gps_time": times, "mass_1": heavier, "mass_2": heavier * ratio, "distance": 600}
    strain, _ = gp.inject(strain, table | {"ra": rng.uniform(0, 6.3, 50), "dec": 0.7})
    usual, perfect = with_bank(strain), with_bank(strain, allows_for_mismatch=False)
    own = list(map(gp.PyCBCWaveform, table["mass_1"], table["mass_2"]))
    found, optimal = (
        x.bank_snr.values[np.searchsorted(x.gps_start, times) - 1].max(axis=1)
        for x in (usual, gp.compute_spectra(strain, templates=own, autogate=False))
    )
    shown = np.mean(found[optimal > 8] / optimal[optimal > 8])
    expected = (usual.bank_sensitivity / perfect.bank_sensitivity).isel(bank_class=0).median()
    assert shown == pytest.approx(expected.item(), abs=0.05)
    assert shown < 1 - 0.05


def test_a_filter_holds_the_inspiral_of_a_light_merger(quiet):
    def snr(**changes):
        return filtered(samples, [waveform], True, **changes).bank_snr[8:248:8].mean()

    waveform = gp.PyCBCWaveform(10, 10)
    samples = with_chirps(quiet, 12, 32 * np.arange(1, 31) + 2, waveform)
    assert snr() == pytest.approx(12, rel=0.06)
    assert snr(filter_length=2) < 0.85 * 12


# Subtracting glitches.


def with_glitches(samples, snr, times, centre, gamma, detector=0):
    """Return a copy with log-normal glitches in one detector."""
    frequency, samples = np.arange(1, 1025) / 4, samples.copy()
    size = np.exp(-gamma / 2 * np.log(frequency / centre) ** 2) * (frequency >= 20)
    size *= snr * RATE * np.sqrt(PSD / np.sum(size**2))
    for index, time in enumerate(times):
        wave = np.fft.irfft(
            np.r_[0, size * np.exp(1j * index - 2j * np.pi * frequency * (2 + time % 1))]
        )
        samples[detector, (np.arange(SIZE) + (int(time) - 2) * RATE) % samples.shape[1]] += wave
    return samples


EVERY_EIGHTH = 32 * np.arange(1, 31) + np.linspace(0.1, 3.9, 30)


@pytest.mark.parametrize(
    ("glitch", "without"),
    [
        ((25, 35, 2), {"glitch_rounds": 0}),
        ((20, 35, 2), {"glitch_x": 300}),
        ((300, 70, 3), {"glitch_terms": 1, "glitch_rounds": 3}),
    ],
)
def test_a_glitch_leaves_no_peak_in_a_chirps_filter(quiet, glitch, without):
    def left(**changes):
        templates = TemplateSet.of([CHIRP], DSISettings(**changes))
        spectra = spectra_of(samples, templates, autogate=False)
        return int((spectra.bank_single_snr.sel(detector="H1") > 5.5).sum())

    samples = with_glitches(quiet, glitch[0], EVERY_EIGHTH, *glitch[1:])
    assert left() <= 3
    assert left(**without) > 15


def test_scattered_light_needs_narrow_shapes():
    def left(**changes):
        spectra = with_bank(strain, **changes)
        return int((spectra.bank_single_snr.max("bank_class") > 6).sum())

    strain, _ = gp.simulate_strain(
        "bbh", 128, 0, seed=6, glitch_rate=0.3, glitch_kinds="scattering"
    )
    assert left() < 0.6 * left(narrowest_glitch=10)


def test_a_glitch_hides_only_its_own_moment_and_is_counted(sparse_mergers, clean):
    samples, rng = sparse_mergers, np.random.default_rng(13)
    for detector in (0, 1):
        samples = with_glitches(samples, 14, some_times(rng, 1024, 512), 60, 1.5, detector)
    truth, usual = search(clean), search(filtered(samples))
    assert usual.ln_bayes_factor > 0.9 * truth.ln_bayes_factor
    assert duty_cycle(usual) == pytest.approx(duty_cycle(truth), rel=0.05)
    np.testing.assert_allclose(usual.glitch_rate, 0.5, atol=0.1)
    assert search(filtered(samples, glitch_rounds=0)).ln_bayes_factor < 0.7 * truth.ln_bayes_factor


@pytest.mark.parametrize("waveform", [HEAVY, CHIRP])
def test_a_merger_keeps_its_snr(quiet, waveform):
    samples = with_chirps(quiet, 25, EVERY_EIGHTH, waveform)
    usual, whole = (
        filtered(samples, [CHIRP, HEAVY], **changes).bank_snr.max("bank_class")[8:248:8]
        for changes in ({}, {"glitch_rounds": 0})
    )
    np.testing.assert_allclose(usual, whole, rtol=0.03)


def test_heavy_mergers_are_seldom_subtracted(quiet):
    def taken(mass, snr, **changes):
        samples = with_chirps(quiet, snr, EVERY_EIGHTH, gp.PyCBCWaveform(mass, mass))
        templates = TemplateSet.of([CHIRP, gp.PyCBCWaveform(250, 250)], DSISettings(**changes))
        spectra = spectra_of(samples, templates, autogate=False)
        return int((spectra.bank_glitch_snr[8:248:8] > 0).sum())

    # One that is loud and misses every template, and one that noise can turn into a tomte.
    assert taken(190, 60) == 0
    assert taken(190, 60, glitch_preference=1) > 20
    assert taken(250, 9) < 0.7 * taken(250, 9, glitch_preference=1)


def test_gw190521_is_not_subtracted(real_data):
    strain = gp.read_strain(sorted(real_data.glob("strain/gwpy_hdf5/GW190521*")))
    assert gp.compute_spectra(strain, templates="bank").bank_snr.max() > 13


def test_spectra_that_were_made_without_subtraction_join_and_are_searched(quiet, tmp_path):
    spectra = filtered(with_glitches(quiet, 12, EVERY_EIGHTH, 70, 1))
    newer = ["bank_glitch_snr", "bank_faint_excess"]
    gp.save(spectra.isel(segment=slice(128)).drop_vars(newer), tmp_path / "a.nc")
    gp.save(spectra.isel(segment=slice(128, None)), tmp_path / "b.nc")
    joined = gp.load([tmp_path / "a.nc", tmp_path / "b.nc"])
    assert (joined.bank_glitch_snr > 6.5).sum() == 15
    assert not joined.bank_faint_excess[:128].any()
    expected = search(spectra).ln_bayes_factor.item()
    for older in joined, spectra.drop_vars(newer):
        assert search(older).ln_bayes_factor.item() == pytest.approx(expected, abs=0.1)


# The sum over templates, times and sources.


@pytest.fixture(scope="module")
def mergers():
    rng = np.random.default_rng(11)
    return add_mergers(rng, noise(rng, 512), 400)


@pytest.mark.parametrize(
    ("finer", "cruder"),
    [
        ({"n_directions": (2**13, 2**13)}, {"n_directions": (4, 4)}),
        ({"depth": 100}, {"depth": 1}),
    ],
)
def test_the_shortcuts_leave_the_sum_as_it_is(mergers, finer, cruder):
    def error(**changes):
        ln_sum = filtered(mergers, **changes).bank_ln_sum
        return float(abs(ln_sum - exact).mean())

    exact = filtered(mergers, **finer).bank_ln_sum
    assert error() < error(**cruder) / 5


def test_peaks_are_not_lost_between_the_coarse_samples(mergers):
    def found(**changes):
        spectra = filtered(mergers, [LIGHT], single_margin=3, faint_fraction=1, **changes)
        return int((spectra.bank_single_snr > 0).sum())

    every, usual, unsafe = found(coarse_safety=0.3), found(), found(coarse_safety=1)
    assert unsafe < usual
    assert usual > 0.99 * every


def with_slides(samples, n_slides, waveforms=(CHIRP,), **changes):
    strain = {
        name: TimeSeries(x, t0=0, sample_rate=RATE) for name, x in zip(PAIR, samples, strict=True)
    }
    templates = TemplateSet.of(waveforms, DSISettings(**changes))
    plan = SpectraPlan.of(
        strain, SpectraSettings(noise=dict.fromkeys(PAIR, PSD), templates=templates)
    )
    return assemble(plan.for_slides(n_slides, phases=False), Runner())


def test_a_faint_partner_is_not_lost_between_the_coarse_samples(mergers):
    def found(margin):
        spectra = with_slides(
            mergers[:, : 256 * SIZE], 126, [LIGHT], lowest_threshold=9, coarse_margin=margin
        )
        return int((spectra.slide_bank_snr > 0).sum())

    every = found(100)
    assert every - found(DSISettings.coarse_margin) < (every - found(0)) / 5


def test_slides_beyond_the_ring_turn_each_segment(quiet):
    """A merger that comes late in one detector is whole in the slide with just that delay."""
    delay = 8 - 4 * 158 / 256
    samples = with_chirps(quiet[:, : 64 * SIZE], 12, [100.5], gains=(1, 0))
    samples = with_chirps(samples, 12, [100.5 - delay], gains=(0, 1))
    loudest = with_slides(samples, 100).slide_bank_snr.max(["segment", "bank_class"]).values
    assert loudest[64] > 15 > 14 > np.delete(loudest, 64).max()


def test_a_class_that_is_rare_in_our_population_keeps_its_peaks(mergers):
    def found(**changes):
        templates = TemplateSet.of([CHIRP, HEAVY], DSISettings(**changes))
        spectra = spectra_of(mergers, replace(templates, weights=np.array([1e-9, 1 - 1e-9])))
        return n_peaks(spectra.isel(bank_class=[0]), 18)

    every = n_peaks(filtered(mergers), 18)
    assert found() == pytest.approx(every, rel=0.05)
    assert found(least_class_weight=0) < 0.7 * every


def test_the_threshold_leaves_out_only_peaks_that_tell_little(mergers):
    every, usual, high = (
        search(filtered(mergers, **changes)).ln_bayes_factor.item()
        for changes in ({"lowest_threshold": 10}, {}, {"lowest_threshold": 25})
    )
    assert usual == pytest.approx(every, rel=0.05)
    assert high < 0.9 * every


def test_a_very_loud_merger_is_not_a_glitch_in_each_detector(quiet):
    def coherence(**changes):
        loud = filtered(samples, **changes).isel(segment=slice(8, 248, 8))
        return (loud.bank_ln_sum - loud.bank_single_ln_sum.sum("detector")).median()

    samples, sources = quiet.copy(), source_response(PAIR, np.random.default_rng(2).random((30, 4)))
    inject(samples, CHIRP, power_for(CHIRP, 300), 32 * np.arange(1, 31) + 2, *sources)
    assert coherence() > 0
    assert coherence(sharpest_x=OFF) < -50


def test_faint_glitches_that_meet_by_chance_are_no_mergers():
    rng = np.random.default_rng(3)
    samples, shape = noise(rng, 1024), gp.PyCBCWaveform(20, 20)
    for gains in np.eye(2):
        samples = with_chirps(samples, 3.5, rng.uniform(0, 4096, 3000), shape, gains)
    assert gp.search(filtered(samples, [shape]), "dsi").ln_bayes_factor < 0
    # Either of a detector's two sums can account for them.
    for changes in {"single_margin": 0}, {"faint_fraction": 1}:
        assert gp.search(filtered(samples, [shape], **changes), "dsi").ln_bayes_factor < 0
    neither = filtered(samples, [shape], single_margin=0, faint_fraction=1)
    assert gp.search(neither, "dsi").ln_bayes_factor > 2


def test_the_faint_terms_have_no_excess_in_gaussian_noise(quiet):
    excess = filtered(quiet, [CHIRP, LIGHT, HEAVY]).bank_faint_excess
    assert abs(excess.mean()) < 3 * excess.std() / np.sqrt(excess.size) < 0.1


# The variance of the filters' noise. The sensitivity goes as one over its square root.


def sensitivity_kept(samples, quiet, waveform=CHIRP, **changes):
    ratio = (
        filtered(samples, [waveform], True, **changes).bank_sensitivity
        / filtered(quiet, [waveform], True, **changes).bank_sensitivity
    )
    return ratio.where(ratio > 0).isel(bank_class=0)


@pytest.mark.parametrize(
    ("snr", "every", "least", "without"),
    [(15, 1, 0.9, {"level_clip": 1e3}), (12, 3, 0.993, {"transient_power": OFF})],
)
def test_chirps_are_not_taken_for_noise(quiet, snr, every, least, without):
    samples = with_chirps(quiet, snr, 4 * np.arange(1, 256, every) + 2, HEAVY)
    assert sensitivity_kept(samples, quiet, HEAVY).median() > least
    assert sensitivity_kept(samples, quiet, HEAVY, **without).median() < least


def test_a_noisy_segment_does_not_raise_the_others_noise(quiet):
    samples = quiet.copy()
    samples.reshape(2, 256, SIZE)[:, 1::8] *= 1.25
    assert sensitivity_kept(samples, quiet)[4::8].median() > 0.99
    assert sensitivity_kept(samples, quiet, outlier_sigma=OFF)[4::8].median() < 0.99


def test_a_drift_is_followed(quiet):
    def drift(time):
        return np.sqrt(1 + 0.3 * np.sin(time / 20))

    samples = quiet * drift(np.arange(quiet.shape[1]) / RATE)
    truth = 1 / drift(4 * np.arange(256) + 2)
    assert (sensitivity_kept(samples, quiet) / truth).std() < 0.03
    assert (sensitivity_kept(samples, quiet, drift_time=1e4) / truth).std() > 0.08


# One merger that shows in several segments.


@pytest.mark.parametrize("without", [{"boundary_time": 0}, {"boundary_x": OFF}])
def test_a_merger_at_a_boundary_counts_once(quiet, without):
    samples = with_chirps(quiet, 11, 16 * np.arange(1, 61) + np.linspace(-0.01, 0.01, 60))
    assert n_peaks(filtered(samples, colocated=True)) == pytest.approx(60, abs=4)
    assert n_peaks(filtered(samples, colocated=True, **without)) > 90


@pytest.mark.parametrize(
    ("snr", "above", "without"),
    [
        (100, 24, {"echo_fraction": 0}),
        (100, 24, {"ringing_x": OFF}),
        (100, 24, {"very_loud_x": OFF}),
        (30, 14, {"ringing_time": 0}),
    ],
)
def test_a_loud_mergers_ringing_in_long_templates_is_no_merger(quiet, snr, above, without):
    samples = with_chirps(quiet, snr, 32 * np.arange(1, 31) + np.linspace(0.2, 3.8, 30))
    assert n_peaks(filtered(samples, [CHIRP, LIGHT], True), above) == pytest.approx(30, abs=2)
    assert n_peaks(filtered(samples, [CHIRP, LIGHT], True, **without), above) > 36


def test_a_glitch_does_not_hide_a_merger_in_the_next_segment(quiet):
    times = 32 * np.arange(1, 31) + 2
    samples = with_chirps(with_chirps(quiet, 40, times, gains=(1, 0)), 10, times + 4)
    usual, without = (filtered(samples, glitch_rounds=0, **x) for x in ({}, {"witness_x": 0}))
    assert n_peaks(usual.isel(segment=slice(9, None, 8))) == 30
    assert n_peaks(without.isel(segment=slice(9, None, 8))) < 10


# The model of glitches.


@pytest.fixture(scope="module")
def sparse_mergers():
    rng = np.random.default_rng(12)
    return add_mergers(rng, noise(rng, 1024), 300)


@pytest.fixture(scope="module")
def clean(sparse_mergers):
    return filtered(sparse_mergers)


@pytest.mark.parametrize("without", [{"models_glitches": False}, {"prior_glitches": 1e-9}])
def test_a_glitch_is_no_signal_even_if_it_is_the_first_of_its_kind(quiet, without):
    spectra = filtered(with_chirps(quiet, 9, [502.0], gains=(1, 0)))
    assert search(spectra).ln_bayes_factor < 3
    assert search(spectra, **without).ln_bayes_factor > 8


def test_mergers_that_glitches_hide_are_allowed_for(sparse_mergers, clean):
    samples, times = sparse_mergers, some_times(np.random.default_rng(4), 1024, 512)
    for gains, own in zip(np.eye(2), times.reshape(2, -1), strict=True):
        samples = with_chirps(samples, 14, own, gains=gains)
    spectra, truth = filtered(samples), duty_cycle(search(clean))
    assert truth == pytest.approx(300 / 1024, rel=0.15)
    assert duty_cycle(search(spectra)) == pytest.approx(truth, rel=0.15)
    assert duty_cycle(search(spectra, typical_x=OFF)) < 0.7 * truth


@pytest.fixture(scope="module")
def short_runs():
    """Runs of eight minutes with no glitches, whose mergers are louder in one detector."""
    rng = np.random.default_rng(5)
    samples, (gains, delays) = noise(rng, 1024), source_response(PAIR, rng.random((150, 4)))
    inject(
        samples, CHIRP, power_for(CHIRP, 8), some_times(rng, 1024, 150), gains * [1, 0.4], delays
    )
    samples[1] /= 0.4
    spectra = filtered(samples)
    return [spectra.isel(segment=slice(i, i + 128)) for i in range(0, 1024, 128)]


def test_mergers_do_not_pay_for_glitches_of_their_own(short_runs):
    def total(**changes):
        return sum(duty_cycle(search(each, **changes)) for each in short_runs)

    # With no glitches, the search without their model is exact.
    usual, exact = total(), total(models_glitches=False)
    assert usual == pytest.approx(exact, rel=0.05)
    for without in {"folds": 1}, {"rounds": 0}, {"prior_segments": 1e-3}:
        assert total(**without) < usual - 0.005 * exact, without


def fitted_to(spectra, **changes):
    """Return the fit of the glitches, and the sums that it was made from."""
    model = gp.DSILikelihood(
        spectra, form=Form("reduced", dsi=DSISettings(**changes))
    )._points.model
    return model.terms, next(epochs_of(model.data, model.settings))[1]


def test_the_second_levels_ratio_has_a_mean_of_one_in_gaussian_noise():
    def mean(**changes):
        terms, sums = fitted_to(spectra, shared_below=0, rounds=0, **changes)
        each = [np.exp(x.ln_scale) @ x.ratios / 2048 for x in terms.kinds.of_detectors(sums)]
        return np.reshape(each, (-1, terms.kinds.shape[1]))[:, 2].mean()

    shapes = [gp.PyCBCWaveform(mass, mass) for mass in np.geomspace(12, 90, 12)]
    spectra = filtered(noise(np.random.default_rng(22), 2048), shapes, glitch_rounds=0)
    assert mean() == pytest.approx(1, abs=0.05)
    assert mean(second_level_mean=1) > 1.05


def drawn_peaks(seed, n_segments, glitches=0):
    """Return the x of one detector's 20 classes, if above 10. Each has 2,000 independent trials."""
    rng = np.random.default_rng(seed)
    x = (10 + rng.exponential(size=(n_segments, 20))) * (rng.random((n_segments, 20)) < 0.09)
    x[np.arange(glitches), rng.integers(14, 20, glitches)] = rng.uniform(35, 90, glitches)
    return x


def ln_g(fitted, judged, **changes):
    """Return ln G of some peaks, with the rates of glitches that others give."""

    def singles(x):
        ln_sum = x - 2.5 * np.log(x + 1e-9) - np.log(2000)
        return [kinds.singles(np.ones(len(x), bool), ln_sum, np.sqrt(2 * x))]

    settings = DSISettings(second_level_mean=1, **changes)
    kinds, none = GlitchKinds(np.full(20, 10.0), np.inf, settings, False), np.zeros(len(fitted))
    folds = np.arange(len(fitted)) % settings.folds
    rates = GlitchRates.fit(kinds, singles(fitted), folds, [(none - 700, none)], none[:, None])
    return rates.ln_noise(singles(judged), np.zeros(len(judged), int))


@pytest.mark.parametrize("without", [{"glitch_levels": (0, 500)}, {"similar_glitches": 0}])
def test_the_kinds_of_glitch_predict_glitches_that_they_were_not_fitted_to(without):
    fitted, new = drawn_peaks(1, 2000, 8), drawn_peaks(2, 200, 200)
    assert ln_g(fitted, new).mean() > ln_g(fitted, new, **without).mean() + 0.2


@pytest.mark.parametrize(
    ("x", "without"),
    [(16, {"shared_below": 0}), (27, {"prior_weight": OFF}), (20, {"sureness": 0})],
)
def test_gaussian_noise_is_not_taken_for_glitches(x, without):
    def odds(**changes):
        """Those of a glitch, for a merger's peak in one detector."""
        return np.mean([np.expm1(ln_g(each, x * np.eye(20), **changes)) for each in noises])

    noises = [drawn_peaks(seed, 8192) for seed in range(6)]
    assert odds() < 0.9 * odds(**without)


def test_glitches_of_another_epoch_cost_mergers_nothing(sparse_mergers):
    def evidence(spectra, **changes):
        return search(spectra, **changes).segment_ln_bayes_factor[:512].sum().item()

    rng, samples = np.random.default_rng(7), sparse_mergers
    for gains in np.eye(2):
        samples = with_chirps(samples, 5.5, 2064 + some_times(rng, 500, 200), gains=gains)
    spectra, epoch = filtered(samples), DSISettings().glitch_epoch // 128
    alone = evidence(spectra.isel(segment=slice(512)))
    assert evidence(spectra, glitch_epoch=epoch) == pytest.approx(alone, rel=1e-3)
    assert evidence(spectra, glitch_epoch=1024) < 0.9 * alone


@pytest.mark.filterwarnings("ignore:.*(noise|estimates) (level )?scatter")
def test_a_glitch_at_a_segments_edge_is_no_merger():
    """The delay between the sites lets the network see a little beyond its segment."""
    strain, _ = gp.simulate_strain("bbh", 128, 0, seed=5)
    edges = strain["L1"].t0.value + 16 * np.arange(1, 31)
    table = {"gps_time": edges + np.linspace(-0.04, 0.04, 30), "mass_1": 20, "mass_2": 15}
    table |= {"distance": 100, "dec": 0.6}
    strain = {"H1": strain["H1"], "L1": gp.inject(strain, table)[0]["L1"]}
    options = {"population": gp.Cosmological(), "priors": None}
    assert search(with_bank(strain), options, most_excess=OFF).ln_bayes_factor < 1
    older = with_bank(strain, covers_edges=False)
    assert search(older, options).ln_bayes_factor < 3
    assert search(older, options, most_excess=OFF).ln_bayes_factor > 10


# The cut at a catalogue's threshold.


def test_a_cut_leaves_the_rate_as_it_is(clean):
    cut, truth = {"resolved": [], "resolved_snr": 8}, 300 / 1024
    assert duty_cycle(search(clean, cut)) == pytest.approx(truth, rel=0.15)
    assert duty_cycle(search(clean, cut, conditions_on_cut=False)) < 0.7 * truth


@pytest.fixture(scope="module")
def catalogue():
    """Spectra of mergers in mid-segment, and the SNRs of a best fit to each, by brute force."""
    rng = np.random.default_rng(8)
    samples, sources = noise(rng, 512), source_response(PAIR, rng.random((512, 4)))
    inject(samples, CHIRP, power_for(CHIRP, 5.5), 4 * np.arange(512) + 3, *sources)
    data = np.fft.rfft(samples.reshape(2, 512, SIZE))[..., BAND] / RATE
    lags = np.exp(2j * np.pi * np.outer(FREQUENCY, np.arange(2.95, 3.05, 5e-4)))
    squares = []
    for mass, ratio in itertools.product(np.linspace(32, 50, 7), (0.5, 0.75, 1)):
        wave = unit_wave(gp.PyCBCWaveform(mass, mass * ratio), FREQUENCY)
        overlap = data * wave.conj() @ lags / np.sqrt(PSD * np.sum(abs(wave) ** 2))
        squares.append((abs(overlap) ** 2).max(axis=-1).sum(axis=0))
    return filtered(samples), np.sqrt(np.max(squares, axis=0))


@pytest.mark.parametrize("without", [{"fit_gain": 0}, {"catalogue_margin": 0}])
def test_the_cut_removes_nine_tenths_of_what_a_catalogue_lists(catalogue, without):
    def missed(**changes):
        count = 0
        for threshold in np.arange(8, 11, 0.5):
            left = search(spectra, {"resolved": [], "resolved_snr": threshold}, **changes).gps_start
            count += np.sum(np.isin(spectra.gps_start, left) & (snr > threshold))
        return count / np.sum(snr[:, None] > np.arange(8, 11, 0.5))

    spectra, snr = catalogue
    assert missed() < 0.1 < missed(**without)


# Samplers.


def test_a_sample_of_the_ordinary_segments_stands_for_all():
    def ln_l(kept):
        form = Form("reduced", dsi=DSISettings(kept_segments=kept))
        likelihood = gp.DSILikelihood(spectra, gp.SingleAmplitude(1e-2), form=form)
        values = [likelihood.log_likelihood_ratio(point) for point in points]
        return values, len(likelihood._points.model.likelihood.evidence.weights)

    rng = np.random.default_rng(9)
    spectra = filtered(add_mergers(rng, noise(rng, 2048), 100))
    points = [{"duty_cycle": xi, "omega_burst": OMEGA} for xi in (0.01, 0.05, 0.3)]
    (exact, _), (quick, count) = ln_l(2048), ln_l(DSISettings().kept_segments // 40)
    assert search(spectra, {"priors": points[1]}).ln_bayes_factor == pytest.approx(exact[1])
    assert quick == pytest.approx(exact, abs=0.3)
    assert count < 600


# Changing a setting.


def test_a_change_is_recorded_and_must_not_contradict_the_spectra(quiet):
    spectra = filtered(quiet[:, : 16 * SIZE], depth=12)
    assert json.loads(search(spectra, folds=4).dsi_settings) == {"depth": 12, "folds": 4}
    assert "dsi_settings" not in search(filtered(quiet[:, : 16 * SIZE])).attrs
    with pytest.raises(gp.InputError, match="depth shapes the matched filters"):
        search(spectra, depth=14)
    with pytest.raises(gp.InputError, match="need the method dsi"):
        gp.search(spectra, "ssi", Form("reduced", dsi=DSISettings(folds=4)))
    with pytest.raises(gp.InputError, match="use the reduced form"):
        gp.search(spectra, "dsi", Form("full", dsi=DSISettings(folds=4)))
    # A search can also go back to a default.
    assert search(filtered(quiet[:, : 16 * SIZE], folds=4)).dsi_settings == "{}"


def test_settings_are_plain_numbers_in_their_range():
    given = DSISettings(folds=np.int64(4), glitch_levels=np.array([0, 9]))
    assert json.dumps(given.changed) == '{"glitch_levels": [0.0, 9.0], "folds": 4}'
    for name, value in ("folds", 0), ("folds", 2.5), ("prior_glitches", -1), ("glitch_levels", 3):
        with pytest.raises(gp.InputError, match=name):
            DSISettings(**{name: value})


def test_every_setting_is_tested_here():
    text = Path(__file__).read_text()
    assert not [x.name for x in fields(DSISettings) if not re.search(rf'{x.name}[="]', text)]
