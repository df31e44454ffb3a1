import numpy as np
import pytest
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
from gwpopcorn.dsi.population import STEP, Cells, Lattice
from gwpopcorn.dsi.templates import TemplateSet
from gwpopcorn.physics.detectors import source_response
from gwpopcorn.physics.spectrum import PowerLaw

# A few loud bursts in minutes of data leave the posterior wide, up to the edges of its prior.
pytestmark = pytest.mark.filterwarnings("ignore:the posterior of")


@pytest.fixture(scope="module")
def waveform():
    return gp.PyCBCWaveform(40, 32)


@pytest.mark.parametrize("detectors", [PAIR, ("H1", "L1", "V1")])
def test_the_ratio_is_the_monte_carlo_average_over_sources(waveform, detectors):
    rng = np.random.default_rng(1)
    samples, power = noise(rng, 64, len(detectors)), power_for(waveform, 6)
    gains, delays = source_response(detectors, rng.random((200_000, 4)))
    # A source that every detector sees about equally well.
    true = [np.ptp(np.c_[abs(gains), np.ones(len(gains))], axis=1).argmin()]
    inject(samples, waveform, power, [42.5], gains[true], delays[true])
    spectra = spectra_of(samples, [waveform], detectors).isel(segment=10, bank_class=0)

    wave = unit_wave(waveform, FREQUENCY)
    data = np.fft.rfft(samples[:, 10 * SIZE : 11 * SIZE])[:, BAND] / RATE
    fine = np.pad(data * wave.conj() / PSD, [(0, 0), (BAND.start, 0)])
    overlap = np.fft.ifft(fine, 2**17, norm="forward")

    # Only the 40 ms around the merger count, and they hold 1% of the prior.
    first = rng.uniform(2.48, 2.52, (len(gains), 1)) + delays[true, 0]
    arrival = ((first + delays - delays[:, :1]) * 2**15).round().astype(int)
    total = abs((gains.conj() * overlap[np.arange(len(detectors)), arrival]).sum(axis=1))
    norm = (abs(gains) ** 2).sum(axis=1) * np.sum(abs(wave) ** 2) / PSD
    x = total**2 / norm / 2
    expected = logsumexp(x - 2.5 * np.log(x), b=0.01 * norm**1.5 / np.sum(norm**1.5))
    assert expected > 10
    # The exponent is about 40, so sampling the times and knowing the noise to 1% each cost 0.4.
    assert spectra.bank_ln_sum == pytest.approx(expected, abs=1)
    assert spectra.bank_sensitivity == pytest.approx(np.mean(norm**1.5) ** (1 / 3), rel=0.02)
    assert spectra.bank_time == pytest.approx(2.5 + delays[true, 0].item(), abs=0.003)


@pytest.mark.parametrize(("colocated", "drift"), [(False, 0), (True, 0), (False, 0.1)])
def test_the_sum_has_its_analytic_mean_in_gaussian_noise(waveform, colocated, drift):
    samples = noise(np.random.default_rng(2), 4096)
    # Were the drift not followed, it would raise the mean by half.
    samples *= np.sqrt(1 + 1.4 * drift * np.sin(np.arange(samples.shape[1]) / RATE / 20))
    whole = spectra_of(samples, [waveform], colocated=colocated)
    spectra = whole.isel(bank_class=0)
    for name, low, high in ("", 12, 17), ("single_", 6, 12):
        x, terms = spectra[f"bank_{name}snr"] ** 2 / 2, np.exp(spectra[f"bank_{name}ln_sum"])
        terms = terms.where((x > 0) & (x < high), 0).values
        expected = (low**-1.5 - high**-1.5) / 1.5
        # A drift of 10% is followed to about 0.5%, which is 5% in the sum.
        error = 3 * terms.std() / np.sqrt(terms.size) + 0.5 * drift * expected
        assert terms.mean() == pytest.approx(expected, abs=error)
    ratio = np.exp(ln_ratio(whole, power_for(waveform, 2)))
    assert ratio.mean() == pytest.approx(1, abs=4 * float(ratio.std()) / 64)


def ln_ratio(spectra, power):
    """Return each segment's ln B in Gaussian noise, for sources of about this power."""
    sums = [spectra[name].values for name in ("bank_ln_sum", "bank_snr", "bank_sensitivity")]
    thresholds, colocated = spectra.bank_threshold.values, bool(spectra.colocated)
    cells = Cells.covering(thresholds, sums[2], sums[1].max(), colocated)
    spread = np.outer(spectra.bank_weight, np.r_[0.5, np.ones(7), 0.5] / 8)
    steps = 8 * np.arange(-122, -85)  # whole e-folds
    sources = Lattice(steps[np.abs(np.exp(STEP * steps) - power).argmin()] - 4, spread)
    return cells.terms(*sums).ln_ratio(*cells.columns([sources]))[0]


def test_injected_mergers_give_back_their_duty_cycle_and_amplitude(waveform):
    rng = np.random.default_rng(3)
    samples, power = noise(rng, 768), power_for(waveform, 8)
    hosts = rng.choice(768, 150, replace=False)
    sources = source_response(PAIR, rng.random((150, 4)))
    inject(samples, waveform, power, 4 * (hosts + rng.random(150)), *sources)
    omega = power / PowerLaw().power(np.array([25.0])).item()
    result = gp.search(spectra_of(samples, [waveform]), "dsi", population=gp.SingleAmplitude(1e-2))
    median = result.summary.sel(statistic="median")
    assert median.sel(parameter="duty_cycle") == pytest.approx(150 / 768, rel=0.2)
    assert median.sel(parameter="omega_burst") == pytest.approx(omega, rel=0.3)
    assert np.isin(np.flatnonzero(result.signal_probability > 0.99), hosts).mean() > 0.95


def test_a_light_merger_keeps_its_inspiral_across_segments_and_blocks():
    light, samples = gp.PyCBCWaveform(16, 16), noise(np.random.default_rng(4), 128)
    inject(
        samples,
        light,
        power_for(light, 40),
        [40.05, 82.05, 256.05],
        np.ones((3, 2)),
        np.zeros((3, 2)),
    )
    spectra = spectra_of(samples, [light], colocated=True).isel(bank_class=0)
    assert spectra.bank_snr.values[[10, 20, 64]] == pytest.approx(40 * np.sqrt(2), rel=0.05)
    # Their side lobes, in the segments before, are not further mergers.
    assert not spectra.bank_sensitivity.values[[9, 19]].any()


@pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")
def test_a_very_loud_merger_is_finite_and_ranked_first(waveform):
    rng = np.random.default_rng(5)
    samples = noise(rng, 32)
    sources = source_response(PAIR, rng.random((1, 4)))
    inject(samples, waveform, power_for(waveform, 1000), [42.0], *sources)
    spectra = spectra_of(samples, [waveform])
    assert np.isfinite(ln_ratio(spectra, power_for(waveform, 1000))).all()
    result = gp.search(spectra, "dsi", population=gp.UniformInVolume(100))
    assert 3 < result.ln_bayes_factor < np.inf
    assert result.segment_ln_bayes_factor.argmax("segment") == 10


@pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")
def test_chirps_in_one_detector_at_a_time_are_no_detection(waveform):
    rng = np.random.default_rng(6)
    samples = noise(rng, 256)
    gains = np.eye(2)[rng.integers(2, size=40)] * np.geomspace(7, 300, 40)[:, None]
    times = 4 * (6 * np.arange(40) + rng.random(40))
    inject(samples, waveform, power_for(waveform, 1), times, gains, np.zeros((40, 2)))
    assert gp.search(spectra_of(samples, [waveform]), "dsi").ln_bayes_factor < 3


@pytest.mark.filterwarnings("ignore:used .* of data")
def test_an_absent_detector_leaves_the_others_a_pair(waveform):
    trio, samples = ("H1", "L1", "V1"), noise(np.random.default_rng(7), 16, 3)
    inject(samples, waveform, power_for(waveform, 9), [10.0], np.ones((1, 3)), np.zeros((1, 3)))
    pair = spectra_of(samples[1:], [waveform], trio[1:], colocated=True)
    samples[0, : 8 * SIZE] = np.nan
    partial = spectra_of(samples, [waveform], trio, colocated=True)
    of_pair, of_partial = (ln_ratio(x, power_for(waveform, 9)) for x in (pair, partial))
    assert of_pair[2] > 10
    assert of_partial[:7] == pytest.approx(of_pair[:7], abs=1e-3)


def test_bad_requests_are_refused(waveform):
    samples = noise(np.random.default_rng(8), 4)
    for templates in ("banks", [], [waveform, 30]):
        with pytest.raises(gp.InputError, match="templates must be"):
            spectra_of(samples, templates)
    with pytest.raises(gp.InputError, match="segments of 1 s"):
        spectra_of(samples, [waveform], segment_duration=0.5)
    spectra = spectra_of(samples, [waveform])
    with pytest.raises(gp.InputError, match="reduced form"):
        gp.DSILikelihood(spectra, form="full")
    with pytest.raises(gp.InputError, match="lower omega_max"):
        gp.search(spectra, "dsi", population=gp.UniformInVolume(1e9))
    trio = spectra_of(noise(np.random.default_rng(8), 4, 3), [waveform], ("H1", "L1", "V1"))
    with pytest.raises(gp.InputError, match="include V1"):
        gp.search(trio.sel(detector=list(PAIR), baseline=["H1-L1"]), "dsi")


def test_gw150914_is_ranked_first_and_lost_in_a_time_slide(real_data):
    strain = gp.read_strain(sorted(real_data.glob("strain/gwosc_hdf5/*_4_V2-1126259446-32.hdf5")))
    spectra = gp.compute_spectra(strain, templates="bank")
    result = gp.search(spectra, "dsi")
    assert result.gps_start[result.segment_ln_bayes_factor.argmax("segment")] == 1126259460
    assert result.ln_bayes_factor > 8
    assert result.candidate_snr[0] == pytest.approx(24, abs=1.5)
    assert result.candidate_gps_time[0] == pytest.approx(1126259462.43, abs=0.03)
    parameters = {"duty_cycle": 0.1, "omega_burst": 1e-5}
    assert gp.DSILikelihood(spectra).log_likelihood_ratio(parameters) > 8

    strain["L1"].t0 = strain["L1"].t0.value + 0.5
    assert gp.search(gp.compute_spectra(strain, templates="bank"), "dsi").ln_bayes_factor < 3


@pytest.mark.parametrize(
    ("files", "gps"),
    [("gwosc_hdf5/*1135136334*", 1135136350.6), ("o2_o3/*GW190720*", 1247616534.7)],
)
def test_light_real_mergers_are_their_stretches_loudest(real_data, files, gps):
    spectra = gp.compute_spectra(
        gp.read_strain(sorted(real_data.glob(f"strain/{files}"))), templates="bank"
    )
    result = gp.search(spectra, "dsi", population=gp.Cosmological())
    assert result.candidate_gps_time[0] == pytest.approx(gps, abs=0.15)
    assert result.candidate_chirp_mass[0] == pytest.approx(10, abs=1)
    assert result.candidate_probability[0] > 0.99


def test_a_listed_merger_below_the_threshold_is_known_when_dsi_sets_it_aside(waveform):
    samples = noise(np.random.default_rng(12), 32)
    inject(samples, waveform, power_for(waveform, 9), [42.0], np.ones((1, 2)), np.zeros((1, 2)))
    spectra = spectra_of(samples, [waveform], colocated=True)
    result = gp.search(spectra, "dsi", resolved={"gps": [42.0], "snr": [8.9]}, resolved_snr=9)
    assert result.loud_catalogued.values.tolist() == [True]


def test_the_default_bank_matches_mergers_that_it_was_not_made_from():
    from pycbc.filter import match
    from pycbc.psd import aLIGOaLIGODesignSensitivityT1800044 as design
    from pycbc.waveform import get_fd_waveform

    def wave(mass1, mass2, spin1z, spin2z):
        options = {"delta_f": 0.25, "f_lower": 20, "f_final": 256, "approximant": "IMRPhenomD"}
        return get_fd_waveform(mass1=mass1, mass2=mass2, spin1z=spin1z, spin2z=spin2z, **options)[0]

    bank, rng, matches = TemplateSet.default(), np.random.default_rng(9), []
    assert bank.chirp_masses.min() < 6.3 < 180 < bank.chirp_masses.max()
    for chirp_mass in np.geomspace(9, 150, 12):
        ratio = rng.uniform(0.5, 1)
        heavier = chirp_mass * (1 + ratio) ** 0.2 / ratio**0.6
        signal = wave(heavier, heavier * ratio, *rng.normal(0.05, 0.12, 2))
        nearest = np.argsort(abs(np.log(bank.chirp_masses / chirp_mass)))[:20]
        templates = [
            wave(x.mass_1, x.mass_2, x.spin_1, x.spin_2)
            for x in map(bank.waveforms.__getitem__, nearest)
        ]
        psd = design(len(signal), 0.25, 20)
        matches.append(
            max(match(signal, x, psd, 20, subsample_interpolation=True)[0] for x in templates)
        )
    assert np.mean(matches) > 0.975
