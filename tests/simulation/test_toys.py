import numpy as np
import pytest
import reference
from scipy import stats

import gwpopcorn as gp


def test_a_seed_fixes_the_data_whatever_the_length():
    short, long = (gp.simulate("chirps", n, 0.1, seed=1, glitch_rate=0.1) for n in (1100, 2100))
    assert short.equals(long.isel(segment=slice(1100)))
    assert not short.equals(gp.simulate("chirps", 1100, 0.1, seed=2, glitch_rate=0.1))


def test_strain_and_spectra_of_one_seed_hold_the_same_bursts():
    spectra = gp.simulate("chirps", 300, 0.1, seed=2)
    strain, injections = gp.simulate_strain("chirps", 300, 0.1, seed=2)
    present = spectra.injected_omega.values > 0
    np.testing.assert_array_equal(injections.gps_start, spectra.gps_start[present])
    np.testing.assert_array_equal(injections.omega, spectra.injected_omega[present])
    assert strain["H1"].span == (spectra.gps_start[0], spectra.gps_start[-1] + 4)


def test_distances_are_uniform_in_volume():
    spectra = gp.simulate("white-bursts", 3000, 0.5, seed=3)
    omega = spectra.injected_omega.values
    assert stats.binomtest(int((omega > 0).sum()), 3000, 0.5).pvalue > 0.01
    cubes = (0.25 / omega[omega > 0]) ** 1.5 * 2**3
    assert stats.kstest(cubes, stats.uniform(2**3, 5**3 - 2**3).cdf).pvalue > 0.01


@pytest.mark.parametrize("scenario", ["white-bursts", "stochastic-bursts", "chirps"])
def test_bursts_have_the_stated_power_and_snr(scenario):
    spectra = gp.simulate(scenario, 1000, 1.0, 3.0, seed=4)
    shape, noise, m = reference.shape(spectra), spectra.noise_power.values[:, 0], spectra.n_averages
    snr = spectra.injected_omega_burst * np.sqrt(2 * (m * (shape / noise) ** 2).sum())
    assert snr == pytest.approx(3.0, rel=0.015)
    measured = spectra.cross_power.real.mean("segment").values[:, 0] @ shape / (shape @ shape)
    assert measured == pytest.approx(spectra.injected_omega.values.mean(), rel=0.04)


def test_drift_and_glitches_are_as_asked():
    def levels(**options):
        spectra = gp.simulate("chirps", 4000, 0, seed=5, **options)
        return (spectra.auto_power / spectra.noise_power).values

    scatter = levels(drift=0.05).mean(axis=1).std()
    assert scatter == pytest.approx(np.sqrt(0.05**2 + 1 / 944), rel=0.03)
    # Half of the glitches have an SNR above 11.6, and add 68 or more to the energy.
    energy = 16 * (levels(glitch_rate=0.2) - 1).sum(axis=1)
    assert np.mean(energy > 200) == pytest.approx(
        0.2 * (1 / 20 - 1 / 200) / (1 / 6 - 1 / 200), rel=0.2
    )


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("chirps", {}),
        ("chirps", {"drift": 0.2, "detectors": ["H1", "L1", "V1"]}),
        ("stochastic-bursts", {}),
    ],
)
def test_strain_and_direct_spectra_agree_in_distribution(scenario, options):
    options = {"n_segments": 3000, "duty_cycle": 0.4, "f_high": 60, "sample_rate": 128, **options}
    direct = gp.simulate(scenario, seed=6, **options)
    strain, _ = gp.simulate_strain(scenario, seed=7, **options)
    known = dict.fromkeys(strain, direct.noise_power.values[0, 0])
    measured = gp.compute_spectra(
        strain, f_high=60, noise=known, colocated=True, templates=gp.AnalyticChirp()
    )
    np.testing.assert_allclose(measured.template_norm.values[0], direct.template_norm)

    def statistics(spectra):
        auto = (spectra.auto_power / spectra.noise_power).values
        cross = spectra.cross_power.values / direct.noise_power.values[0, 0]
        overlap = (spectra.template_overlap / np.sqrt(spectra.template_norm)).values
        return [
            *(auto[:, 0, 0], auto[:, -1, -1], auto.mean(axis=(1, 2))),
            *(cross[:, 0, 0].real, cross[:, 0, -1].imag, cross[:, 3].prod(axis=-1).real),
            abs(cross[:, 5, 0]) ** 2 / auto[:, 5, :2].prod(axis=-1),
            *(overlap[:, 0], overlap[:, 0] - overlap[:, 1], auto[:, 0, 0] - overlap[:, 0] / 8),
        ]

    for first, second in zip(statistics(direct), statistics(measured), strict=True):
        assert stats.ks_2samp(first, second).pvalue > 1e-3


def test_white_strain_and_direct_spectra_agree_in_distribution():
    options = {"n_segments": 3000, "duty_cycle": 0.1, "sample_rate": 8}
    direct = gp.simulate("white-bursts", seed=8, **options)
    strain, _ = gp.simulate_strain("white-bursts", seed=9, **options)
    first, second = (series.value.reshape(3000, -1) for series in strain.values())
    for power, product in [
        (direct.auto_power[:, 0, 1], second**2),
        (direct.cross_power.real[:, 0, 0], first * second),
    ]:
        assert stats.ks_2samp(4 * power.values, product.mean(axis=1)).pvalue > 1e-3
