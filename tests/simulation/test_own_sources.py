"""Bursts with a user's spectrum and distribution of amplitudes."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import gwpopcorn as gp
from gwpopcorn.cli import main
from gwpopcorn.physics.spectrum import critical_power

pytestmark = pytest.mark.filterwarnings("ignore:.*estimates scatter by")

FREQUENCY = np.geomspace(10, 300, 200)
SPECTRUM = gp.TabulatedSpectrum(FREQUENCY, 1 + 300 * np.exp(-(((FREQUENCY - 80) / 20) ** 2)))
LAW = stats.lognorm(0.5)
POPULATION = gp.AmplitudeDistribution.from_scipy(LAW, omega_max=10)
OWN = {"spectrum": SPECTRUM, "population": POPULATION}


def test_the_bursts_have_the_spectrum_and_the_amplitudes():
    spectra = gp.simulate("stochastic-bursts", 3000, 0.5, 5, seed=1, omega_burst=0.1, **OWN)
    omega = spectra.injected_omega.values
    assert stats.kstest(omega[omega > 0] / 0.1 * LAW.mean(), LAW.cdf).pvalue > 0.01
    peak = spectra.sel(frequency=slice(70, 90))
    f = peak.frequency.values
    shape = np.interp(f, FREQUENCY, SPECTRUM.omega) / np.interp(25, FREQUENCY, SPECTRUM.omega)
    expected = omega.mean() * shape * critical_power(f, 67.66)
    np.testing.assert_allclose(peak.cross_power.real.mean(["segment", "baseline"]), expected, 0.1)
    found = gp.search(spectra, **OWN).summary.sel(parameter="omega_gw", statistic="median")
    assert found.item() == pytest.approx(omega.mean(), rel=0.1)
    xr.testing.assert_allclose(gp.simulate(**json.loads(spectra.simulation)), spectra, atol=0)


def test_the_forecast_holds_for_them():
    truth = {"duty_cycle": 0.1, "omega_burst": 0.1}
    spectra = gp.simulate("stochastic-bursts", 6000, segment_snr=2, seed=2, **truth, **OWN)
    noise = dict.fromkeys(["H1", "L1"], spectra.noise_power.values.flat[0].item())
    ln_b = gp.search(spectra, **OWN).ln_bayes_factor.item()
    times = gp.forecast(noise, colocated=True, threshold=ln_b, **truth, **OWN)
    assert times.index.tolist() == ["ssc", "ssi"]
    assert times.n_segments["ssi"] == pytest.approx(6000, rel=0.35)


def test_the_forecast_command_takes_them_as_files(tmp_path, capfd):
    np.savetxt(tmp_path / "spectrum.txt", np.c_[FREQUENCY, SPECTRUM.omega])
    np.savetxt(tmp_path / "bursts.txt", samples := 1e-7 * LAW.rvs(500, random_state=1))
    flags = ["--spectrum", tmp_path / "spectrum.txt", "--population", tmp_path / "bursts.txt"]
    flags += ["--duty-cycle", 0.01, "--omega-burst", 1e-7, "--noise", "H1=Aplus", "--json"]
    with pytest.raises(SystemExit, match="0"):
        main(["forecast", *map(str, flags)])
    population = gp.AmplitudeDistribution.from_samples(samples)
    truth = {"duty_cycle": 0.01, "omega_burst": 1e-7, "spectrum": SPECTRUM}
    expected = gp.forecast({"H1": "Aplus", "L1": None}, population, **truth)
    assert json.loads(capfd.readouterr().out) == expected.to_dict("index")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"population": POPULATION}, "must be given together"),
        ({"spectrum": SPECTRUM, "alpha": 3}, "takes the place of alpha"),
        ({"spectrum": SPECTRUM, "f_low": 5}, "covers 10 to 300 Hz"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises(gp.InputError, match=cause):
        gp.simulate("stochastic-bursts", 10, **options)
