import bilby
import numpy as np
import pytest
from bilby.core.prior import LogUniform, PriorDict, Uniform

import gwpopcorn as gp

pytestmark = pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")


def assert_same_posterior(samples, grid):
    for name in samples.columns.drop(["log_likelihood", "log_prior"], errors="ignore"):
        limits = grid.summary.sel(parameter=name, statistic=["lower", "median", "upper"]).values
        below = [np.mean(samples[name] < limit) for limit in limits]
        np.testing.assert_allclose(below, [0.05, 0.5, 0.95], atol=0.07, err_msg=name)


@pytest.mark.parametrize(("method", "form"), [("ssi", "reduced"), ("ssi", "full"), ("dsi", None)])
def test_dynesty_agrees_with_the_grid(method, form, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    spectra = gp.simulate("chirps", 2000, 0.03, seed=1)
    grid = gp.search(spectra, method, form)
    options = {"nlive": 200, "seed": 1}
    sampled = gp.search(spectra, method, form, sampler="dynesty", sampler_options=options)
    assert abs(sampled.ln_bayes_factor - grid.ln_bayes_factor) < 3 * sampled.ln_bayes_factor_error
    assert set(grid.variables) < set(sampled.variables)
    assert_same_posterior(gp.to_bilby(sampled).posterior, grid)
    assert (capfd.readouterr().out, list(tmp_path.iterdir())) == ("", [])
    gp.save(sampled, "result.nc")
    assert gp.load("result.nc").identical(sampled)


def test_a_sampler_repeats_for_one_seed_and_leaves_bilbys_generator_alone():
    spectra = gp.simulate("chirps", 300, 0.05, seed=1)

    def samples(**options):
        options = {"nlive": 30, "dlogz": 2, **options}
        return gp.search(
            spectra, form="reduced", sampler="dynesty", sampler_options=options
        ).samples

    bilby.core.utils.random.seed(7)
    first = samples(seed=0)
    assert bilby.core.utils.random.rng.random() == np.random.default_rng(7).random()
    assert first.equals(samples())
    assert first.equals(samples(sampling_seed=0))
    assert not first.equals(samples(seed=1))


def test_bilby_on_the_likelihood_itself_agrees_with_the_grid(tmp_path):
    spectra = gp.simulate("white-bursts", 100, 0.3, seed=2)
    priors = {
        "duty_cycle": LogUniform(0.1, 1),
        "omega_burst": Uniform(0.03, 0.15),
        "noise_scale_H1": Uniform(0.985, 1.015),
        "noise_scale_L1": Uniform(0.985, 1.015),
    }
    grid = gp.search(spectra, form="full", priors=priors)
    settings = {"nlive": 150, "sample": "unif", "bound": "multi", "check_point": False}
    settings["sampling_seed"] = 2  # unlike `seed`, this seeds bilby's own generator too
    likelihood = gp.SSILikelihood(spectra, form="full")
    run = bilby.run_sampler(likelihood, PriorDict(priors), outdir=tmp_path, save=False, **settings)

    # bilby's noise evidence is at the nominal noise, and the grid's is averaged over the levels.
    scales = np.linspace(0.985, 1.015, 301)[:, None]
    power = (spectra.auto_power / spectra.noise_power).sum(["segment", "frequency"]).values
    noise_alone = np.log(np.exp(1024 * (power * (1 - 1 / scales) - 100 * np.log(scales))).mean(0))
    found = run.log_bayes_factor - noise_alone.sum()
    assert found == pytest.approx(float(grid.ln_bayes_factor), abs=3 * run.log_evidence_err)
    assert_same_posterior(run.posterior[list(priors)], grid)


@pytest.mark.parametrize(("method", "form"), [("ssi", "full"), ("dsi", None), ("ssc", None)])
@pytest.mark.filterwarnings("ignore:.*the segments' estimates scatter")
def test_a_grid_result_becomes_a_bilby_result(method, form, tmp_path):
    result = gp.search(gp.simulate("chirps", 1000, 0.05, seed=3), method, form)
    converted = gp.to_bilby(result, seed=3)
    assert_same_posterior(converted.posterior, result)
    assert converted.log_bayes_factor == result.ln_bayes_factor
    assert converted.posterior.iloc[:, :-2].equals(gp.sample_posterior(result, seed=3))
    assert converted.plot_corner(save=False, priors=method != "ssc").axes
    converted.save_to_file(outdir=tmp_path, extension="json")
    assert (
        bilby.read_in_result(str(next(tmp_path.iterdir()))).log_evidence == converted.log_evidence
    )
