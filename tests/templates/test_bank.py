import numpy as np
import pytest
from gwpy.timeseries import TimeSeries
from scipy.special import i0e, logsumexp

import gwpopcorn as gp
from gwpopcorn.physics.detectors import source_response
from gwpopcorn.physics.spectrum import PowerLaw

# A few loud bursts in minutes of data leave the posterior wide, up to the edges of its prior.
pytestmark = pytest.mark.filterwarnings("ignore:the posterior of")

RATE, SIZE, BAND, PSD = 512, 2048, slice(80, 1024), 1e-46
FREQUENCY = np.arange(SIZE // 2 + 1)[BAND] / 4
PAIR = ("H1", "L1")


@pytest.fixture(scope="module")
def waveform():
    return gp.PyCBCWaveform(40, 32)


def unit_wave(waveform, frequency):
    """h(f) with (2/T) |h(25 Hz)|^2 = 1."""
    size = abs(waveform.frequency_domain([25.0], inclination=0)[0, 0])
    return waveform.frequency_domain(frequency, inclination=0)[0] / size * np.sqrt(2)


def power_for(waveform, snr):
    """The power of a source with that root-mean-square SNR in one detector."""
    return snr**2 * PSD / np.sum(abs(unit_wave(waveform, FREQUENCY)) ** 2)


def noise(rng, n_segments, n_detectors=2):
    return rng.normal(size=(n_detectors, n_segments * SIZE)) * np.sqrt(PSD * RATE / 2)


def inject(samples, waveform, power, times, gains, delays):
    """Add mergers to the stream, so that they cross the boundaries of segments."""
    frequency = np.arange(15 * 8, 256 * 8) / 8
    wave = np.sqrt(power) * unit_wave(waveform, frequency) * np.minimum((frequency - 15) / 3, 1)
    for time, gain, delay in zip(times, gains, delays, strict=True):
        shift = np.exp(-2j * np.pi * frequency * (6 + time % 1 + delay[:, None]))
        burst = np.fft.irfft(np.pad(gain[:, None] * wave * shift, [(0, 0), (15 * 8, 1)])) * RATE
        samples[:, (np.arange(8 * RATE) + (int(time) - 6) * RATE) % samples.shape[1]] += burst


def spectra_of(samples, templates, detectors=PAIR, **options):
    strain = {
        name: TimeSeries(values, t0=0, sample_rate=RATE)
        for name, values in zip(detectors, samples, strict=True)
    }
    known = dict.fromkeys(detectors, PSD)
    return gp.compute_spectra(strain, noise=known, templates=templates, **options)


def ln_ratio_at(spectra, power):
    return spectra.bank_ln_ratio.sel(bank_power=power, method="nearest")


@pytest.mark.parametrize("detectors", [PAIR, ("H1", "L1", "V1")])
def test_the_ratio_is_the_monte_carlo_average_over_sources(waveform, detectors):
    rng = np.random.default_rng(1)
    samples, power = noise(rng, 64, len(detectors)), power_for(waveform, 6)
    gains, delays = source_response(detectors, rng.random((200_000, 4)))
    # A source that every detector sees about equally well.
    true = [np.ptp(np.c_[abs(gains), np.ones(len(gains))], axis=1).argmin()]
    inject(samples, waveform, power, [42.5], gains[true], delays[true])
    stored = spectra_of(samples, [waveform], detectors).bank_ln_ratio[10]
    stored = stored.sel(bank_power=slice(power / 3, power * 6))

    wave = unit_wave(waveform, FREQUENCY)
    data = np.fft.rfft(samples[:, 10 * SIZE : 11 * SIZE])[:, BAND] / RATE
    fine = np.pad(data * wave.conj() / PSD, [(0, 0), (BAND.start, 0)])
    overlap = np.fft.ifft(fine, 2**17, norm="forward")

    def ln_average(seen):
        # Only the 40 ms around the merger count, and they hold 1% of the prior.
        first = rng.uniform(2.48, 2.52, (len(gains), 1)) + delays[true, seen[0]]
        arrival = ((first + delays[:, seen] - delays[:, seen[:1]]) * 2**15).round().astype(int)
        total = abs((gains[:, seen].conj() * overlap[seen, arrival]).sum(axis=1))
        norm = (abs(gains[:, seen]) ** 2).sum(axis=1) * np.sum(abs(wave) ** 2) / PSD
        terms = [(np.sqrt(p) * total, p * norm / 2) for p in stored.bank_power.values]
        sums = [np.log(np.mean(np.exp(x - cost) * i0e(x))) for x, cost in terms]
        return np.array(sums) + np.log(0.01)

    everyone = list(range(len(detectors)))
    expected = ln_average(everyone)
    if (glitch := max(ln_average([m]).max() for m in everyone)) > np.log(10):
        expected = np.logaddexp(expected - glitch, 0)
    assert expected.max() > 5
    # The exponent is about 40, so sampling the times and knowing the noise to 1% each cost 0.4.
    assert logsumexp(stored) == pytest.approx(logsumexp(expected), abs=1)
    # Three detectors resolve the source so well that few of the sampled ones fit at any one power.
    if len(detectors) == 2:
        assert stored.values == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("colocated", [False, True])
def test_the_ratio_has_mean_one_in_gaussian_noise(waveform, colocated):
    spectra = spectra_of(noise(np.random.default_rng(2), 1024), [waveform], colocated=colocated)
    for snr in (1, 1.5, 2):
        ratio = np.exp(ln_ratio_at(spectra, power_for(waveform, snr)).values)
        assert ratio.std() > 0
        assert ratio.mean() == pytest.approx(1, abs=4 * ratio.std() / np.sqrt(len(ratio)))
    assert gp.search(spectra, "dsi").ln_bayes_factor < 3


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


def test_a_merger_early_in_a_segment_keeps_its_inspiral():
    light, samples = gp.PyCBCWaveform(20, 20), noise(np.random.default_rng(4), 64)
    power = power_for(light, 40)
    inject(samples, light, power, [40.05, 82.05], np.ones((2, 2)), np.zeros((2, 2)))
    peaks = spectra_of(samples, [light], colocated=True).bank_ln_ratio.max("bank_power").values
    # What counts is the second detector's SNR^2 / 2, since the first could hold a glitch.
    assert peaks[[10, 20]] == pytest.approx(40**2 / 2, rel=0.15)


@pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")
def test_a_very_loud_merger_is_finite_and_ranked_first(waveform):
    rng = np.random.default_rng(5)
    samples = noise(rng, 32)
    sources = source_response(PAIR, rng.random((1, 4)))
    inject(samples, waveform, power_for(waveform, 1000), [42.0], *sources)
    spectra = spectra_of(samples, [waveform])
    assert np.isfinite(spectra.bank_ln_ratio).all()
    result = gp.search(spectra, "dsi", population=gp.UniformInVolume(100))
    assert 1000 < result.ln_bayes_factor < np.inf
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
    assert pair.bank_ln_ratio[2].max() > 10
    assert partial.bank_ln_ratio[:8].values == pytest.approx(pair.bank_ln_ratio[:8].values)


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


def test_gw150914_is_ranked_first_and_lost_in_a_time_slide(real_data):
    strain = gp.read_strain(sorted(real_data.glob("strain/gwosc_hdf5/*_4_V2-1126259446-32.hdf5")))
    spectra = gp.compute_spectra(strain, templates="bank")
    result = gp.search(spectra, "dsi")
    assert result.gps_start[result.segment_ln_bayes_factor.argmax("segment")] == 1126259460
    assert result.ln_bayes_factor > 30
    parameters = {"duty_cycle": 0.1, "omega_burst": 1e-5}
    assert gp.DSILikelihood(spectra).log_likelihood_ratio(parameters) > 30

    strain["L1"].t0 = strain["L1"].t0.value + 0.5
    assert gp.search(gp.compute_spectra(strain, templates="bank"), "dsi").ln_bayes_factor < 3
