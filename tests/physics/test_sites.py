"""bilby's detectors, and a user's own."""

import json

import bilby
import numpy as np
import pytest
from bilby.gw.detector import Interferometer, InterferometerList, PowerSpectralDensity

import gwpopcorn as gp

# From calc_orf of pygwb 1.5.1, at 5, 25 and 100 Hz. It takes every pair of arms to be at a right
# angle, so the last number is the product of the sines of the true angles.
PYGWB = {
    "H1-GEO600": [0.3792, -0.0573, -0.0051, 0.9971],
    "L1-CE": [-0.8806, -0.6601, 0.0698, 1],
    "L1-A1": [-0.0008, 0.0044, -0.0035, 1],
    "ET1-ET2": [-0.5009, -0.5009, -0.5008, 0.75],
    "ET1-CE": [0.1411, -0.1928, -0.0656, 0.8660],
    "CE-NEMO": [-0.3522, -0.0715, 0.0238, 0.8387],
}
QUIET = "ignore:these detectors see neutron stars"


@pytest.mark.parametrize("baseline", PYGWB)
def test_overlap_reduction_matches_pygwb(baseline):
    *values, sines = PYGWB[baseline]
    found = gp.overlap_reduction(baseline, [5, 25, 100])
    # pygwb's Earth is a sphere, which is good to 0.006.
    np.testing.assert_allclose(found, np.multiply(values, sines), atol=0.006)


def test_a_triangle_responds_with_three_quarters():
    assert gp.overlap_reduction("ET2-ET2", 10) == pytest.approx(0.75)
    assert gp.overlap_reduction(InterferometerList(["ET"])[:2], 10) == pytest.approx(
        -0.375, abs=1e-3
    )


@pytest.mark.filterwarnings(QUIET)
def test_a_background_is_recovered_in_the_triangle():
    omega = 1e-8
    strain, _ = gp.simulate_strain("bbh", 500, 0, seed=1, detectors="ET", foreground=omega)
    result = gp.search(gp.compute_spectra(strain), "ssc")
    assert result.sigma < 0.05 * omega
    assert abs(result.point_estimate - omega) < 3 * result.sigma


@pytest.mark.filterwarnings(QUIET)
def test_a_triangles_auto_power_holds_three_quarters_of_a_background():
    spectra = gp.simulate("bbh", 1000, 0, seed=2, detectors="ET", foreground=3e-9, f_high=60)
    population = gp.SingleAmplitude(1e-6)
    likelihood = gp.SSILikelihood(spectra, population, "full")
    grid, rare = np.linspace(2e-9, 4e-9, 11), {"duty_cycle": 1e-9, "omega_burst": 1e-7}
    ln_l = [likelihood.log_likelihood_ratio(rare | {"omega_continuous": x}) for x in grid]
    a, b, _ = np.polyfit(grid, ln_l, 2)
    assert -b / (2 * a) == pytest.approx(3e-9, rel=0.08)


@pytest.mark.filterwarnings("ignore:in the cross-correlation check")
def test_bursts_are_recovered_in_the_triangle():
    spectra = gp.simulate(
        "stochastic-bursts", 1500, 0.2, 8, seed=3, detectors="ET", colocated=False
    )
    found = gp.search(spectra).summary.sel(parameter="omega_gw", statistic="median")
    assert found.item() == pytest.approx(spectra.injected_omega.mean().item(), rel=0.15)


def test_the_result_says_that_mergers_overlap_in_the_triangle():
    bilby.core.utils.random.seed(1)
    network = InterferometerList(["ET"])
    network.set_strain_data_from_power_spectral_densities(1024, 64, 1e9)
    with pytest.warns(gp.PopcornWarning, match="mergers overlap"):
        result = gp.search(gp.compute_spectra(network, f_high=100))
    assert result.detectors == "ET1,ET2,ET3"
    assert result.ln_bayes_factor < 3
    assert "strains the model" in result.warnings


def site(name, azimuth):
    curve = PowerSpectralDensity.from_aligo()
    return Interferometer(name, curve, 10, 2048, 4, 30, 10, 0, azimuth, azimuth + 90)


@pytest.mark.parametrize("names", [("North", "my_site-2"), ("H1", "L1")])
def test_a_users_geometry_is_saved_and_used(tmp_path, names):
    """Arms that are turned by a right angle reverse the cross-power, whatever the name."""
    network = [site(names[0], 20), site(names[1], 110)]
    strain, _ = gp.simulate_strain("bbh", 64, 0, seed=4, detectors=network, foreground=2e-6)
    for each in network:
        each.strain_data.set_from_gwpy_timeseries(strain[each.name.upper()])
    for given in (strain, network):
        gp.save(gp.compute_spectra(given), tmp_path / "spectra.nc")
        spectra = gp.load(tmp_path / "spectra.nc")
        assert spectra.cross_power.real.sum() < 0
        result = gp.search(spectra, "ssc")
        assert abs(result.point_estimate - 2e-6) < 3 * result.sigma < 1e-6
    again = gp.simulate(**json.loads(gp.simulate("bbh", 2, 0, detectors=network).simulation))
    assert again.geometry == spectra.geometry


def test_bilbys_own_ligo_is_the_usual_one():
    assert (
        "geometry" not in gp.simulate("bbh", 2, 0, detectors=InterferometerList(["H1", "L1"])).attrs
    )


def test_frames_of_future_detectors_are_read(tmp_path):
    from gwpopcorn.simulation.simulate import simulate_frames

    paths, _ = simulate_frames(
        "bbh", tmp_path, n_segments=2, duty_cycle=0, detectors="ET,CE,GEO600"
    )
    assert list(gp.read_strain(paths)) == ["CE", "ET1", "ET2", "ET3", "GEO600"]
