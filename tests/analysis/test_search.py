import json

import numpy as np
import pytest
import reference
from bilby.core.prior import Gaussian, LogUniform, Uniform
from scipy.integrate import simpson
from scipy.special import logsumexp

import gwpopcorn as gp

pytestmark = pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")

KNOWN_NOISE = {"noise_scale_H1": 1, "noise_scale_L1": 1}


def test_evidence_and_posterior_match_a_brute_force_integral():
    spectra = gp.simulate("stochastic-bursts", 200, 0.2, 3, seed=1, f_high=60)
    priors = {"duty_cycle": Uniform(0, 1), "omega_burst": LogUniform(0.1, 2.5)}
    result = gp.search(spectra, form="full", priors=priors | KNOWN_NOISE)

    xi, omega_burst = np.linspace(0, 1, 401), np.geomspace(0.1, 2.5, 81)
    noise, rows = reference.ln_full(spectra, 0), []
    for value in omega_burst:
        omega, weights = reference.shell(2.61, value, 101)
        ratio = weights @ np.exp(reference.ln_full(spectra, omega) - noise)
        rows.append(np.log(1 - xi[:, None] + xi[:, None] * ratio).sum(axis=1))
    joint = np.exp(np.array(rows) - np.max(rows)) * priors["omega_burst"].prob(omega_burst)[:, None]
    evidence = simpson(simpson(joint, x=xi), x=omega_burst)
    assert result.ln_bayes_factor == pytest.approx(np.log(evidence) + np.max(rows), abs=0.005)

    assert result.posterior.integrate(["duty_cycle", "omega_burst"]) == pytest.approx(1, abs=1e-3)
    mass = (joint * np.gradient(omega_burst)[:, None]).ravel()
    for name, values in {
        "duty_cycle": np.tile(xi, len(omega_burst)),
        "omega_gw": np.outer(omega_burst, xi).ravel(),
    }.items():
        found = result.summary.sel(parameter=name, statistic=["lower", "median", "upper"]).values
        below = [mass[values < limit].sum() / mass.sum() for limit in found]
        np.testing.assert_allclose(below, [0.05, 0.5, 0.95], atol=0.012)


@pytest.mark.parametrize("scenario", ["white-bursts", "stochastic-bursts"])
@pytest.mark.filterwarnings("ignore:.*times its noise_power")
def test_inferred_noise_levels_match_a_brute_force_integral(scenario):
    spectra = gp.simulate(scenario, 40, 0.4, 4, seed=2)
    spectra["noise_power"] = spectra.noise_power * np.array([1.3, 0.9])
    truth = {"duty_cycle": 0.4, "omega_burst": spectra.injected_omega_burst}
    result = gp.search(spectra, form="full", priors=truth)

    omega, weights = reference.shell(spectra.omega_max, truth["omega_burst"], 41)
    x = np.linspace(-0.035, 0.035, 15)
    signal, noise = np.empty((2, len(x), len(x)))
    for i, j in np.ndindex(signal.shape):
        scales = np.exp([x[i], x[j]]) / [1.3, 0.9]
        table = reference.ln_full(spectra, np.r_[0, omega], scales)
        signal[i, j] = reference.ln_mixture(table[1:], weights, table[0], 0.4)
    offset = np.log((spectra.auto_power / spectra.noise_power).mean(["segment", "frequency"]))
    for i, j in np.ndindex(signal.shape):
        noise[i, j] = reference.ln_full(spectra, 0, np.exp(offset.values + x[[i, j]])).sum()
    assert result.ln_bayes_factor == pytest.approx(logsumexp(signal) - logsumexp(noise), abs=0.05)
    mean = np.exp(signal - logsumexp(signal)).sum(axis=1) @ np.exp(x) / 1.3
    found = result.summary.sel(parameter="noise_scale_H1", statistic="median")
    assert found == pytest.approx(mean, abs=5e-4)


@pytest.mark.parametrize("form", ["robust", "full", "reduced"])
@pytest.mark.parametrize(
    ("duty_cycle", "segment_snr"), [(0, 1), (0.01, 5.04), (0.5, 1), (0.02, 100), (1, 5)]
)
def test_halving_the_steps_leaves_the_bayes_factor(form, duty_cycle, segment_snr):
    spectra = gp.simulate("chirps", 2000, duty_cycle, segment_snr, seed=3)
    coarse, fine = (gp.search(spectra, form=form, resolution=r).ln_bayes_factor for r in (1, 2))
    assert coarse == pytest.approx(float(fine), abs=0.05, rel=1e-4)


@pytest.mark.parametrize("form", ["robust", "full"])
def test_signal_probabilities_are_calibrated(form):
    spectra = gp.simulate("stochastic-bursts", 6000, 0.1, 3, seed=4)
    probability = gp.search(spectra, form=form).signal_probability.values
    for low, high in [(0, 0.1), (0.1, 0.5), (0.5, 1)]:
        chosen = (probability > low) & (probability <= high)
        expected = probability[chosen].sum()
        found = (spectra.injected_omega.values[chosen] > 0).sum()
        assert found == pytest.approx(expected, abs=4 * np.sqrt(expected) + 0.2 * expected)


def test_the_injected_truth_does_not_steer_a_search():
    spectra = gp.simulate("chirps", 500, 0.05, seed=5)
    blind = spectra.drop_vars("injected_omega")
    blind.attrs = {
        k: v for k, v in spectra.attrs.items() if "injected" not in k and k != "simulation"
    }
    assert gp.search(blind).ln_bayes_factor == gp.search(spectra).ln_bayes_factor


def test_a_posterior_that_leans_on_a_prior_is_reported():
    spectra = gp.simulate("chirps", 2000, 0.05, seed=6)
    assert json.loads(gp.search(spectra).attrs["warnings"]) == []
    with pytest.warns(gp.PopcornWarning, match="duty_cycle leans on the upper edge"):
        gp.search(spectra, priors={"duty_cycle": LogUniform(1e-4, 0.01)})
    with pytest.warns(gp.PopcornWarning, match="omega_burst leans on the lower edge"):
        gp.search(spectra, priors={"omega_burst": Uniform(1.5, 2.5)})


def test_a_number_fixes_a_parameter_and_any_bilby_prior_serves():
    spectra = gp.simulate("chirps", 500, 0.05, seed=7)
    point = {"duty_cycle": 0.05, "omega_burst": 0.8}
    expected = gp.SSILikelihood(spectra).log_likelihood_ratio(point)
    assert gp.search(spectra, priors=point).ln_bayes_factor == pytest.approx(expected, abs=0.01)
    narrow = gp.search(spectra, priors={**point, "omega_burst": Gaussian(0.8, 1e-3)})
    assert narrow.posterior.dims == ("omega_burst",)
    assert narrow.ln_bayes_factor == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sis"}, "method"),
        ({"method": "ssc", "form": "robust"}, "form of SSC"),
        ({"priors": {"dutycycle": 0.1}}, "Did you mean 'duty_cycle'"),
        ({"priors": {"duty_cycle": 2}}, "no support"),
        ({"priors": {"omega_burst": "big"}}, "must be a bilby prior"),
        ({"population": 2.61}, "population"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(gp.InputError, match=message):
        gp.search(gp.simulate("chirps", 10, seed=8), **options)


@pytest.mark.parametrize("method", ["ssi", "ssc"])
def test_a_result_survives_saving(method, tmp_path):
    result = gp.search(gp.simulate("chirps", 100, 0.1, seed=9), method)
    gp.save(result, tmp_path / "result.nc")
    assert gp.load(tmp_path / "result.nc").identical(result)


@pytest.mark.parametrize("form", ["robust", "full", "reduced"])
@pytest.mark.parametrize("colocated", [True, False])
def test_swapping_detectors_or_rescaling_the_strain_changes_nothing(form, colocated):
    strain, _ = gp.simulate_strain("chirps", 100, 0.2, seed=10, colocated=colocated, f_high=80)

    def ln_bayes_factor(names, factor):
        spectra = gp.compute_spectra(
            {name: strain[name] * factor for name in names}, f_high=80, colocated=colocated
        )
        return gp.search(
            spectra, form=form, population=gp.UniformInVolume(2.61 * factor**2)
        ).ln_bayes_factor

    expected = float(ln_bayes_factor(["H1", "L1"], 1))
    assert expected > 3
    assert ln_bayes_factor(["L1", "H1"], 1) == expected
    for factor in (1e-3, 1e21):
        assert ln_bayes_factor(["H1", "L1"], factor) == pytest.approx(expected, abs=1e-3)
