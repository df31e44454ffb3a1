"""Searches with another spectrum, another population, or a continuous background."""

import numpy as np
import pytest
import reference
from bilby.core.prior import Uniform
from scipy import stats

import gwpopcorn as gp


def assert_consistent(result, name, truth):
    """The truth lies within twice the 90% interval, which is 3.3 sigma."""
    median, lower, upper, _ = result.summary.sel(parameter=name).values
    assert 2 * lower - median < truth < 2 * upper - median, name


@pytest.mark.parametrize("alpha", [-1.0, 3.0])
@pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")
def test_the_spectral_index_is_inferred(alpha):
    spectra = gp.simulate("stochastic-bursts", 600, 0.2, seed=1, alpha=alpha, f_high=80)
    result = gp.search(spectra, priors={"alpha": Uniform(-3, 5)})
    assert_consistent(result, "alpha", alpha)
    assert np.ptp(result.summary.sel(parameter="alpha").values) < 1.5
    assert set(result.posterior.dims) == {"duty_cycle", "omega_burst", "alpha"}


def test_the_index_as_a_parameter_an_option_or_a_table_is_one_likelihood():
    spectra = gp.simulate("stochastic-bursts", 100, 0.2, seed=2, alpha=2)
    population, parameters = gp.UniformInVolume(2.61), {"duty_cycle": 0.2, "omega_burst": 0.8}
    frequency = np.array([10.0, 60, 300])
    table = gp.TabulatedSpectrum(frequency, 7 * frequency**2)
    answers = [
        gp.SSILikelihood(spectra, population, "full", **options).log_likelihood_ratio(
            parameters | extra
        )
        for options, extra in [({"alpha": 2}, {}), ({}, {"alpha": 2}), ({"spectrum": table}, {})]
    ]
    assert answers[0] > 20
    assert np.ptp(answers) < 0.01
    with pytest.raises(gp.InputError, match="covers 10 to 60 Hz"):
        gp.search(spectra, spectrum=gp.TabulatedSpectrum(frequency[:2], [1, 1]))


def test_a_users_distribution_matches_a_direct_integral():
    spectra = gp.simulate("stochastic-bursts", 200, 0.2, seed=3)
    population = gp.AmplitudeDistribution.from_scipy(stats.lognorm(0.7))
    found = gp.SSILikelihood(spectra, population, "full").log_likelihood_ratio(
        {"duty_cycle": 0.2, "omega_burst": 0.6}
    )
    width = np.hypot(0.7, 0.075)
    x = np.linspace(-6, 6, 601)
    table = reference.ln_full(spectra, np.r_[0, 0.6 * np.exp(width * x - width**2 / 2)])
    weights = stats.norm.pdf(x) * (x[1] - x[0])
    expected = reference.ln_mixture(table[1:], weights, table[0], 0.2) - table[0].sum()
    assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("form", ["robust", "full"])
@pytest.mark.parametrize(("duty_cycle", "continuous"), [(0.03, 0.03), (0, 0.03), (0.03, 0)])
@pytest.mark.filterwarnings("ignore:.*noise level scatters")
def test_bursts_and_a_continuous_background_are_told_apart(form, duty_cycle, continuous):
    rng, size = np.random.default_rng(4), (6000, 1, 160)
    frequency, noise = 20 + np.arange(160) / 4, 1e-41
    shape = 3 * reference.HUBBLE**2 / (10 * np.pi**2 * 25**3) * (frequency / 25) ** (-7 / 3)
    distance = np.cbrt(rng.uniform(2**3, 5**3, size[0]))
    omega = (rng.random(size[0]) < duty_cycle) * 2.61 * (2 / distance) ** 2
    fourier = np.sqrt(noise) * reference.gaussian(rng, size[0], 2, 160)
    fourier += np.sqrt((omega[:, None, None] + continuous) * shape) * reference.gaussian(rng, *size)
    spectra = reference.by_hand(fourier, noise)
    result = gp.search(spectra, form=form, population=gp.UniformInVolume(2.61), continuous=True)
    summary = result.summary.to_pandas()
    if duty_cycle:
        assert_consistent(result, "omega_gw", omega.mean())
    else:
        assert summary.loc["omega_gw", "median"] < continuous / 5
    if continuous:
        assert_consistent(result, "omega_continuous", continuous)
    else:
        assert summary.loc["omega_continuous", "median"] < omega.mean() / 5
