import json

import numpy as np
import pytest
from astropy import constants, units
from scipy import signal, stats

import gwpopcorn as gp
from gwpopcorn.io.noise_curves import named_curve
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.simulation.glitches import draw_glitch
from gwpopcorn.simulation.simulate import make_scenario

START = 1_400_000_000
SILENT = 1e-70  # a noise PSD far below any signal
EVERYTHING = {"drift": 0.1, "lines": [60], "glitch_rate": 0.2, "foreground": 1e-6}
HUBBLE = (67.66 * units.km / units.s / units.Mpc).to_value("1/s")

# High rates give many mergers in a short run.
overlapping = pytest.mark.filterwarnings("ignore:at .* mergers a segment they overlap")


def critical(frequency):
    return 3 * HUBBLE**2 / (10 * np.pi**2 * frequency**3)


def welch(series, seconds=4):
    return signal.welch(series.value, 512, nperseg=512 * seconds)


def test_noise_follows_its_curves_and_lines(tmp_path):
    np.savetxt(tmp_path / "asd.txt", [[5, 1e-22], [300, 1e-23]])
    options = {"noise_curve": {"L1": tmp_path / "asd.txt"}, "lines": {60: 10}}
    strain, _ = gp.simulate_strain("bbh", 600, 0, seed=1, **options)
    f, _ = welch(strain["H1"], 16)
    o4 = np.interp(f, *named_curve("aLIGO_O4_high"))
    for name, curve in {"H1": o4, "L1": 1e-44 * 0.01 ** ((f - 5) / 295)}.items():
        ratio = welch(strain[name], 16)[1] / curve
        for low, high in [(16, 25), (25, 55), (65, 150), (150, 255)]:
            assert ratio[(f > low) & (f < high)].mean() == pytest.approx(1, rel=0.03)
        excess = (ratio[abs(f - 60) < 0.5] - 1).sum() / 16
        assert excess == pytest.approx(99 * 0.05 * np.sqrt(2 * np.pi), rel=0.2)


def test_noise_is_stationary_across_the_blocks_it_is_made_in():
    strain, _ = gp.simulate_strain("bbh", 300, 0, seed=2)
    f, _, power = signal.spectrogram(strain["H1"].value, 512, ("kaiser", 14), 1024, 768)
    band = (f > 25) & (f < 250)
    level = (power / np.interp(f, *named_curve("aLIGO_O4_high"))[:, None])[band].mean(axis=0)
    # About 200 independent values in each, so 0.4 is over five standard deviations.
    assert np.abs(level - 1).max() < 0.4


@pytest.mark.parametrize("route", ["strain", "spectra"])
@overlapping
def test_pieces_join_exactly(route):
    def run(first, count):
        options = {"seed": 3, "gps_start": START + 4 * first, **EVERYTHING}
        if route == "spectra":
            return gp.simulate("bbh", count, 0.5, **options).cross_power.values
        return gp.simulate_strain("bbh", count, 0.5, **options)[0]["L1"].value

    # The segment at 128 starts a new chunk of random numbers.
    pieces = [run(110, 17), run(127, 1), run(128, 22)]
    np.testing.assert_allclose(np.concatenate(pieces), run(110, 40), rtol=1e-9, atol=0)


@overlapping
def test_arrivals_are_poisson_and_isotropic():
    scenario = make_scenario("bbh", seed=4, duty_cycle=0.4, n_segments=20_000)
    mergers = scenario._arrivals.between(START, START + 80_000)
    counts = np.bincount(((mergers.gps_time - START) // 4).astype(int), minlength=20_000)
    expected = stats.poisson(-np.log(0.6))
    shares = np.r_[expected.pmf([0, 1, 2]), expected.sf(2)]
    assert stats.chisquare(np.bincount(np.minimum(counts, 3)), 20_000 * shares).pvalue > 0.001
    for cosine in (np.sin(mergers.dec), np.cos(mergers.inclination), mergers.ra / np.pi - 1):
        assert stats.kstest(cosine, stats.uniform(-1, 2).cdf).pvalue > 0.001
    rate = BinaryPopulation().events_per_second(scenario.truth["merger_rate"])
    assert rate == pytest.approx(-np.log(0.6) / 4)


@overlapping
def test_the_recorded_omega_is_the_power_of_the_strain():
    # Alike sources, so that only their angles make the two differ.
    population = {"z_min": 0.9, "z_max": 1, "peak_fraction": 1}
    options = {"population": population, "noise_curve": SILENT, "detectors": "H1,L1,V1,K1"}
    strain, injections = gp.simulate_strain("bbh", 400, 0.85, seed=5, **options)
    f = welch(strain["H1"])[0]
    power = np.mean([welch(series)[1] for series in strain.values()], axis=0)
    measured = np.mean((power / critical(f + 1e-9) / (f / 25 + 1e-9) ** (2 / 3))[abs(f - 25) < 2])
    assert measured == pytest.approx(injections.injected_omega_gw, rel=0.1)
    assert injections.omega.sum() / 400 == pytest.approx(injections.injected_omega_gw)


@pytest.mark.parametrize("approximant", ["IMRPhenomD", "IMRPhenomXHM"])
@overlapping
def test_each_omega_is_the_orientation_averaged_power_of_its_waveform(approximant):
    _, table = gp.simulate_strain("bbh", 6, 0.6, seed=6, approximant=approximant)
    angles = stats.qmc.Sobol(2, seed=6).random(32)
    assert table.sizes["injection"] > 0
    for row in table.to_dataframe().itertuples():
        masses = np.array([row.mass_1, row.mass_2]) * (1 + row.redshift)
        waveform = gp.PyCBCWaveform(*masses, approximant, row.spin_1, row.spin_2)
        sources = [(row.distance, np.arccos(u), 4 * np.pi * v) for u, v in angles]
        power = [np.abs(waveform.frequency_domain([24, 25], *s)[:, 1]) ** 2 for s in sources]
        expected = 2 / 4 * np.mean(np.sum(power, axis=1)) / 5 / critical(25)
        assert row.omega == pytest.approx(expected, rel=0.01)


def test_omega_gw_matches_the_integral_of_the_energy_spectrum():
    # Omega = f / (rho_c c^2) int dz R(z) / ((1 + z) H(z)) dE/df, with an inspiral's dE/df.
    from astropy.cosmology import Planck18

    population = BinaryPopulation(z_min=0.3, z_max=3, approximant="TaylorF2")
    truth = make_scenario("bbh", seed=7, n_segments=25_000_000, population=population).truth
    mass_1, mass_2, _ = population.draw(stats.qmc.Sobol(3, seed=7).random(2**14))
    chirp = np.mean(mass_1 * mass_2 / np.cbrt(mass_1 + mass_2)) * constants.M_sun ** (5 / 3)
    z, f = np.linspace(0.3, 3, 500), 25 * units.Hz
    energy = (np.pi * constants.G) ** (2 / 3) * chirp / 3 * (f * (1 + z)) ** (-1 / 3)
    rate = 20 * (1 + z) ** 2.7 / (1 + ((1 + z) / 2.9) ** 5.6) * (1 + 2.9**-5.6)
    integral = np.trapezoid(rate / units.Gpc**3 / units.yr * energy / (1 + z) / Planck18.H(z), z)
    expected = f * integral / (Planck18.critical_density0 * constants.c**2)
    assert truth["omega_gw"] == pytest.approx(expected.to_value(""), rel=0.02)


def test_segment_snr_is_that_of_the_mean_merger():
    options = {"population": {"z_min": 0.5}, "segment_snr": 2, "duty_cycle": 0.1, "seed": 8}
    scenario = make_scenario("bbh", n_segments=2_000_000, **options)
    omega = scenario.truth["omega_gw"] / -np.log(0.9)
    snr = gp.stochastic_snr(omega, lambda f: scenario.noise_power(f)[0])
    assert snr == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("route", ["strain", "spectra"])
def test_ssc_recovers_the_foreground(route):
    options = {"seed": 9, "foreground": 2e-6, "drift": 0.02}
    if route == "spectra":
        spectra = gp.simulate("bbh", 1000, 0, **options)
    else:
        strain, _ = gp.simulate_strain("bbh", 1000, 0, **options)
        curve = named_curve("aLIGO_O4_high")
        spectra = gp.compute_spectra(strain, noise={"H1": curve, "L1": curve})
    # The foreground is louder than a population of mergers' default prior allows for.
    result = gp.search(spectra, method="ssc", population=gp.UniformInVolume(1e-3))
    assert result.sigma < 2e-7
    assert result.point_estimate.item() == pytest.approx(2e-6, abs=4 * result.sigma.item())


def test_the_two_routes_hold_the_same_signals_and_glitches():
    # Loud mergers, beside which the two routes' different noise hardly matters.
    options = {"population": {"z_min": 0.001, "z_max": 0.003}, "detectors": "H1,L1,V1", "seed": 10}
    # Curves without narrow lines, whose notches the direct route only approximates.
    curves = {name: named_curve("aLIGOZeroDetHighPower") for name in ("H1", "L1")}
    curves["V1"] = named_curve("AdVO4T1800545")
    options |= {"glitch_rate": 0.05, "glitch_kinds": "loud", "noise_curve": curves}
    direct = gp.simulate("bbh", 60, 0.2, **options)
    strain, injections = gp.simulate_strain("bbh", 60, 0.2, **options)
    measured = gp.compute_spectra(strain, noise=curves, autogate=False)
    direct = direct.isel(segment=np.isin(direct.gps_start, measured.gps_start))
    np.testing.assert_allclose(measured.noise_power / direct.noise_power, 1, rtol=0.01)
    for name in ("auto_power", "cross_power"):
        scale = direct.noise_power.values[:, :1]
        first, second = (spectra[name].values / scale for spectra in (direct, measured))
        loud = np.abs(first) > 100
        assert loud.sum() > 100
        assert np.abs(second[loud] / first[loud] - 1).mean() < 0.1
        assert np.mean(second[loud] / first[loud]) == pytest.approx(1, abs=0.02)
    by_segment = injections.omega.groupby(injections.gps_start).sum()
    present = direct.swap_dims(segment="gps_start").sel(gps_start=by_segment.gps_start)
    np.testing.assert_allclose(present.injected_omega, by_segment)


@pytest.mark.parametrize("coarse_grain", [2, 16])
def test_drawn_noise_has_the_stated_level_and_drift(coarse_grain):
    options = {"drift": 0.1, "drift_time": 4, "coarse_grain": coarse_grain}
    spectra = gp.simulate("bbh", 1000, 0, seed=11, **options)
    level = (spectra.auto_power / spectra.noise_power).mean("frequency")
    assert level.mean() == pytest.approx(1, abs=0.015)
    assert np.log(level).std() == pytest.approx(np.hypot(0.1, 944**-0.5), rel=0.08)


def test_both_routes_drift_alike():
    options = {"drift": 0.3, "noise_curve": 1e-46, "seed": 12}
    direct = gp.simulate("bbh", 200, 0, **options).auto_power.mean("frequency")[:, 1]
    samples = gp.simulate_strain("bbh", 200, 0, **options)[0]["L1"].value.reshape(200, -1)
    assert np.log(samples.var(axis=1) / 256 / direct).std() < 1.2 * np.sqrt(2 / 944)


def test_the_recorded_settings_make_the_data_again(tmp_path):
    curve = ([1, 300], [1e-45, 1e-46])
    spectra = gp.simulate("bbh", 20, 0.3, z_max=1, noise_curve={"H1": curve}, **EVERYTHING)
    gp.save(spectra, tmp_path / "spectra.nc")
    attrs = gp.load(tmp_path / "spectra.nc").attrs
    assert gp.simulate(**json.loads(attrs["simulation"])).equals(spectra)
    assert json.loads(attrs["binary_population"])["z_max"] == 1
    assert "omega_max" not in attrs


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"duty_cycle": 1}, "duty_cycle"),
        ({"duty_cycle": 0.1, "merger_rate": 20}, "not both"),
        ({"merger_rate": -1}, "merger_rate"),
        ({"noise_curve": "aLIGO_O4"}, "aLIGO_O4_high"),
        ({"noise_curve": "missing.txt"}, "missing.txt"),
        ({"detectors": "H1,G1"}, "G1 has no default"),
        ({"detectors": "H1,Q7"}, "Q7"),
        ({"lines": [300]}, "300 Hz"),
        ({"approximant": "PhenomD", "duty_cycle": 0.5}, "approximant"),
        ({"f_high": 300}, "Nyquist"),
        ({"noise": "white"}, "coloured"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(gp.InputError, match=cause):
        gp.simulate("bbh", 10, seed=1, **options)


@pytest.mark.parametrize("route", ["direct", "strain"])
def test_the_low_band_drifts_by_itself(route):
    options = {"seed": 3, "drift": 0.1, "low_drift": 0.5, "drift_time": 16}
    if route == "direct":
        spectra = gp.simulate("bbh", 1024, 0, **options)
    else:
        known = dict.fromkeys(("H1", "L1"), "aLIGO_O4_high")
        strain = gp.simulate_strain("bbh", 1024, 0, **options)[0]
        spectra = gp.compute_spectra(strain, noise=known, autogate=False)
    ratio = spectra.auto_power / spectra.noise_power
    low, high = (
        np.log(ratio.sel(frequency=band).mean("frequency")).values.ravel()
        for band in (slice(20, 44), slice(44, 256))
    )
    # Chance adds the variance 1 / n of a mean of n Fourier bins.
    assert low.var() == pytest.approx(0.5**2 + 1 / 96, rel=0.2)
    assert high.var() == pytest.approx(0.1**2 + 1 / 848, rel=0.2)
    assert abs(np.corrcoef(low, high)[0, 1]) < 0.15


@pytest.mark.parametrize("sharing", [0, 1])
def test_the_rate_of_glitches_varies_and_is_shared_as_asked(sharing):
    options = {"glitch_drift": 0.7, "glitch_drift_time": 512, "glitch_sharing": sharing}
    scenario = make_scenario("bbh", seed=4, glitch_rate=0.8, **options)
    places = np.array([x[:2] for chunk in range(64) for x in scenario._glitch_places(chunk)])
    counts = np.array([np.bincount(places[places[:, 1] == m, 0] // 16, None, 4096) for m in (0, 1)])
    assert counts.mean() == pytest.approx(16 * 0.8, rel=0.1)
    # Beyond Poisson's variance, a log-normal rate of mean 1 has exp(sigma^2) - 1.
    excess = (np.cov(counts) - np.diag(counts.mean(axis=1))) / counts.mean() ** 2
    expected = np.expm1(0.7**2) * np.array([[1, sharing], [sharing, 1]])
    np.testing.assert_allclose(excess, expected, atol=0.15)


def test_a_lognormal_glitch_has_a_parabola_for_its_spectrum_and_is_mostly_faint():
    rng, frequency = np.random.default_rng(5), np.arange(100, 400) / 4
    kind, wave = draw_glitch(rng, ("lognormal",), 2048, 512)
    ln_size = np.log(abs(np.fft.rfft(wave)[100:400]))
    parabola = np.polyfit(np.log(frequency), ln_size, 2)
    np.testing.assert_allclose(np.polyval(parabola, np.log(frequency)), ln_size, atol=0.005)
    assert 0.3 < -2 * parabola[0] < 6
    assert abs(wave[:100]).max() < 1e-3 * abs(wave).max()
    snr = np.array([kind.draw_snr(rng) for _ in range(4000)])
    assert np.mean(snr > 8) == pytest.approx((4 / 8) ** 2, abs=0.02)


def test_a_measured_curve_is_read_for_each_detector(tmp_path):
    frequency = np.arange(10.0, 300)
    np.savez(
        tmp_path / "asd.npz", frequency=frequency, H1=0 * frequency + 1e-23, L1=frequency / 1e25
    )
    spectra = gp.simulate("bbh", 4, 0, seed=1, noise_curve=tmp_path / "asd.npz")
    np.testing.assert_allclose(spectra.noise_power.sel(detector="H1"), 1e-46)
    expected = (spectra.frequency / 1e25) ** 2
    np.testing.assert_allclose(spectra.noise_power.sel(detector="L1"), expected, rtol=0.02)
    np.savez(tmp_path / "asd.npz", H1=frequency)
    with pytest.raises(gp.InputError, match=r"asd\.npz is .* one array named frequency"):
        gp.simulate("bbh", 4, 0, noise_curve=tmp_path / "asd.npz")
