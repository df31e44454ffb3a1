"""Averaging over samples of the population, and searching saved evidence for any population."""

from dataclasses import replace

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import LogUniform, Uniform
from gwpopulation.hyperpe import RateLikelihood
from gwpopulation.models.redshift import MadauDickinsonRedshift
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp, softmax

import gwpopcorn as gp
from gwpopcorn.analysis.evidence import evidence_of
from gwpopcorn.analysis.search import analyse
from gwpopcorn.core.runner import Runner
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.io.population_samples import as_population_samples
from gwpopcorn.likelihood.mixture import weighted_mixture
from gwpopcorn.likelihood.settings import Form, SearchSettings
from gwpopcorn.physics.population_samples import gwtc3_samples
from gwpopcorn.report.summary import about_shape, headline

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*in the cross-correlation check", "ignore:.*effective samples", "ignore:.*they overlap"
)

NEAR = gp.BinaryPopulation(z_max=1)
POPULATION = gp.Cosmological(NEAR)
PRIORS = {"merger_rate": LogUniform(500, 12_000)}
CUT = {"resolved": [], "resolved_snr": 10}
SHAPES = pd.DataFrame({"rate_rise": [1.5, 2.7, 3.5], "mass_index": [3.0, 3.4, 3.7]})


@pytest.fixture(scope="module")
def spectra():
    strain, _ = gp.simulate_strain(
        "bbh", 384, merger_rate=7000, population=NEAR, seed=3, f_high=128
    )
    return gp.compute_spectra(strain, templates="bank", f_high=128)


@pytest.fixture(scope="module")
def evidence(spectra, tmp_path_factory):
    """The file of a run of two epochs, each of which keeps under a third of its segments."""
    form = Form("reduced", dsi=DSISettings(kept_segments=200))
    settings = SearchSettings("dsi", form, POPULATION, PRIORS, **CUT, is_of_run=True)
    whole = gp.combine([analyse(half, settings, Runner()) for half in halves(spectra)])
    gp.save(evidence_of(whole), path := tmp_path_factory.mktemp("run") / "evidence.nc")
    return gp.load(path)


def halves(spectra):
    return spectra.isel(segment=slice(192)), spectra.isel(segment=slice(192, None))


def interval(result, name):
    return result.summary.sel(parameter=name).values[:3]


def mixed_interval(results, weights):
    """The median and the 90% interval of omega_gw, in a mixture of the results' posteriors."""
    omega, below = np.geomspace(1e-9, 1e-5, 4000), 0
    for result, weight in zip(results, weights, strict=True):
        own = cumulative_trapezoid(result.omega_gw_posterior, result.omega_gw, initial=0)
        below += weight * np.interp(omega, result.omega_gw, own / own[-1])
    return np.interp([0.5, 0.05, 0.95], below, omega)


@pytest.mark.parametrize(("method", "error"), [("dsi", 0.01), ("ssi", 0.1)])
def test_the_answer_is_the_mixture_of_each_samples_own(spectra, method, error):
    def search(population, **options):
        each = [gp.search(x, method, None, population, PRIORS, **CUT, **options) for x in parts]
        return gp.combine(each)

    parts = halves(spectra) if method == "dsi" else [spectra]
    result = search(POPULATION, population_samples=SHAPES)
    each = [search(gp.Cosmological(replace(NEAR, **x))) for x in SHAPES.to_dict("records")]
    ln_b = np.array([x.ln_bayes_factor for x in each])
    assert result.ln_bayes_factor == pytest.approx(logsumexp(ln_b, b=1 / 3), abs=error)
    assert result.grid_ln_bayes_factor == pytest.approx(ln_b[1], abs=1e-6)
    np.testing.assert_allclose(result.shape_weight, weights := softmax(ln_b), atol=error)
    expected = mixed_interval(each, weights)
    np.testing.assert_allclose(interval(result, "omega_gw"), expected, rtol=2 * error)
    np.testing.assert_allclose(mixed_interval([result], [1]), expected, rtol=2 * error)
    np.testing.assert_allclose(
        result.omega_gw_spectrum.sel(spectrum_frequency=25)[:3], interval(result, "omega_gw")
    )
    assert about_shape(result) == "averaged over 3 samples of the population"
    assert about_shape(each[0]) == "with the masses and evolution held fixed"


def test_ssis_shared_tables_stand_for_each_samples_own(spectra, monkeypatch):
    def search():
        options = {"population_samples": {"rate_rise": np.linspace(1.7, 3.7, 6)}, **CUT}
        return gp.search(spectra, "ssi", None, POPULATION, PRIORS, **options)

    exact = search()
    monkeypatch.setattr("gwpopcorn.ssi.likelihood._SHAPE_TABLES", 2)
    shared = search()
    assert (exact.sizes["tabulated_shape"], shared.sizes["tabulated_shape"]) == (6, 2)
    for name in "omega_gw", "merger_rate":
        np.testing.assert_allclose(interval(shared, name), interval(exact, name), rtol=0.06)


def test_a_models_parameters_act_in_ssis_likelihood(spectra):
    parameters = {"gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
    population = gp.Cosmological(NEAR, model=MadauDickinsonRedshift(z_max=1), parameters=parameters)
    found = gp.SSILikelihood(spectra, population).log_likelihood_ratio(
        {"merger_rate": 7000, "gamma": 0, "kappa": 2.9}
    )
    usual = gp.SSILikelihood(spectra, POPULATION)
    flat, rising = (
        usual.log_likelihood_ratio({"merger_rate": 7000, "rate_rise": x}) for x in (0, 2.7)
    )
    assert abs(found - flat) < 0.2 * abs(rising - flat)


def test_too_few_samples_get_a_warning_and_other_samples_do_not_combine(evidence, spectra):
    with pytest.warns(gp.PopcornWarning, match=r"rests on \d\.\d effective samples"):
        result = gp.search(evidence, "dsi", population_samples=SHAPES)
    assert result.effective_samples == pytest.approx(1 / np.sum(result.shape_weight.values**2))
    drawn = gp.to_bilby(result).posterior
    assert drawn.rate_rise.mean() == pytest.approx(
        SHAPES.rate_rise @ result.shape_weight.values, 0.01
    )
    assert set(gp.sample_posterior(result, 50, seed=0).mass_index) <= set(SHAPES.mass_index)
    with pytest.raises(gp.InputError, match="population_samples"):
        gp.combine([result, gp.search(evidence, "dsi", population_samples=SHAPES[:2])])


def test_data_that_say_nothing_give_no_limit_however_wide_the_samples():
    spectra = gp.simulate("bbh", 16, 0, seed=1)
    options = {
        "population_samples": {"rate_rise": [2.7, 5]},
        "priors": {"merger_rate": Uniform(0, 20)},
    }
    result = gp.search(spectra, **options)
    assert result.verdict == "uninformative"
    fixed_rate = options | {"priors": {"merger_rate": 20}}
    assert gp.search(spectra, **fixed_rate).verdict == "uninformative"
    # If only the limit on Omega_gw moves, that on the rate is the prior's, and is not quoted.
    lower = result.summary.where(result.parameter != "omega_gw", result.summary / 3)
    one, both = (headline(result.assign(summary=x)) for x in (lower, result.summary / 3))
    assert ("Hz) is below" in one, "z = 0 is below" in one, "z = 0 is below" in both) == (1, 0, 1)


def test_a_calibration_error_widens_the_average_too(evidence):
    def width(**options):
        options |= {"priors": {"merger_rate": LogUniform(500, 50_000)}}
        result = gp.search(evidence, "dsi", population_samples=SHAPES[1:2], **options)
        fixed = gp.search(evidence, "dsi", **options)
        np.testing.assert_allclose(interval(result, "omega_gw"), interval(fixed, "omega_gw"), 0.01)
        return np.ptp(interval(result, "omega_gw"))

    assert width(calibration_error=0.3) > 1.1 * width()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "ssc"}, "cannot go with SSC"),
        ({"priors": {"rate_rise": Uniform(0, 6)}}, "a prior on rate_rise"),
        ({"population": gp.UniformInVolume(1e-3)}, "not Cosmological"),
        ({"population": gp.Cosmological(n_classes=0)}, "masses set the signals"),
        ({"sampler": "dynesty"}, "a sampler"),
    ],
)
def test_samples_that_cannot_act_are_refused(spectra, options, cause):
    with pytest.raises(gp.InputError, match=cause):
        gp.search(spectra, population_samples=SHAPES, **options)


# Reading samples.


def test_every_form_of_the_samples_reads_alike(tmp_path):
    theirs = SHAPES.rename(columns={"rate_rise": "lamb", "mass_index": "alpha"})
    theirs = theirs.assign(rate=17.0, mu_chi=0.2, log_likelihood=1.0)
    theirs.to_csv(tmp_path / "a.csv")
    theirs.to_csv(tmp_path / "b.dat", sep=" ", index=False)
    result = bilby.result.Result(
        "c", str(tmp_path), posterior=theirs, priors={}, search_parameter_keys=[]
    )
    for extension in "json", "hdf5":
        result.save_to_file(extension=extension)
    forms = [theirs, theirs.to_dict("list"), theirs.to_records(), result, *tmp_path.iterdir()]
    assert len(forms) == 8
    assert {as_population_samples(x, POPULATION) for x in forms} == {
        as_population_samples(SHAPES, POPULATION)
    }
    [shape] = as_population_samples(
        {"gamma": [2], "kappa": [6], "z_peak": [1.5]}, POPULATION
    ).shapes
    assert shape == {"rate_rise": 2, "rate_fall": 4, "z_peak": 1.5}
    assert len(as_population_samples({"lamb": np.arange(2000) / 999}, POPULATION).rows) == 500


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("rate,mu_chi\n17,0.2\n", "no column for a parameter"),
        ("lamb,alpha\n2,3\n2,nan\n", "line 3"),
        ("lamb,alpha\n", "one row or more"),
        ("lamb,rate_rise\n2,3\n", "two columns for one parameter"),
        ("lamb,weight\n2,3\n", "equally weighted"),
        ("mmin,mmax\n5,80\n50,40\n", "sample 2: mass_min"),
        ('{"posterior": 3', "cannot be read as a bilby result"),
    ],
)
def test_bad_samples_are_refused_by_name(tmp_path, text, cause):
    (path := tmp_path / "samples.csv").write_text(text)
    with pytest.raises(gp.InputError, match=f"samples.csv.*{cause}"):
        as_population_samples(path, POPULATION)


def test_columns_of_another_model_are_not_passed_over_in_silence():
    with pytest.warns(
        gp.PopcornWarning,
        match="no parameter alpha_1, rate_rize.*If rate_rize stands for rate_rise",
    ):
        as_population_samples({"alpha_1": [1], "beta": [1], "rate_rize": [2]}, POPULATION)
    parameters = {"gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
    population = gp.Cosmological(model=MadauDickinsonRedshift(), parameters=parameters)
    with pytest.warns(gp.PopcornWarning, match="no parameter rate_rise"):
        assert as_population_samples(SHAPES, population).names == ("mass_index",)
    with pytest.raises(gp.InputError, match="model replaces"):
        as_population_samples("GWTC-3", population)


def test_the_default_samples_spread_as_the_lvks_do(real_data):
    def spread(samples):
        """The quantiles of ln of the rate, at z = 1, of mergers above 25 solar masses."""
        each = [gp.BinaryPopulation(**shape) for shape in samples.shapes]
        heavy = [1 - np.interp(25, *x._mass_table[:2]) / x._mass_table[1][-1] for x in each]
        rates = np.multiply(heavy, [x._relative_rate(1.0) for x in each])
        return np.quantile(np.log(rates), [0.1, 0.5, 0.9])

    theirs = as_population_samples(real_data / "population/gwtc3_hyper_samples.csv", POPULATION)
    np.testing.assert_allclose(spread(gwtc3_samples()), spread(theirs), atol=0.25)


# Saved evidence.


@pytest.mark.parametrize("xi", [np.geomspace(1e-6, 0.99, 40), np.geomspace(1e-3, 4, 30)])
def test_the_series_of_the_mixture_is_its_plain_sum(xi):
    rng = np.random.default_rng(1)
    ln_b, weights = np.log(0.9 + np.exp(rng.normal(-3, 5, (3, 500)))), rng.uniform(1, 9, 500)
    plain = np.log1p(np.expm1(ln_b)[:, None] * xi[:, None]) @ weights
    np.testing.assert_allclose(weighted_mixture(ln_b, weights, xi), plain, rtol=1e-10)


@pytest.mark.parametrize("changes", [{}, {"mass_index": 1.5}, {"rate_rise": -1, "z_max": 0.7}])
def test_evidence_gives_the_spectras_answer_for_any_population(spectra, evidence, changes):
    options = {"population": gp.Cosmological(replace(NEAR, **changes)), "priors": PRIORS}
    direct = gp.combine([gp.search(half, "dsi", **options, **CUT) for half in halves(spectra)])
    found = gp.search(evidence, "dsi", **options if changes else {})
    assert evidence.sizes["kept"] < 0.4 * direct.n_segments == 0.4 * found.n_segments
    for name in "ln_bayes_factor", "ln_bayes_factor_without_loudest":
        assert found[name] == pytest.approx(direct[name].item(), rel=0.01)
    np.testing.assert_allclose(found.summary, direct.summary, rtol=0.01)
    np.testing.assert_allclose(found.candidate_snr[:3], direct.candidate_snr[:3])
    assert (found.verdict, found.resolved_snr) == (direct.verdict, 10)


def test_the_evidence_of_two_runs_combines_and_is_searched_again(evidence):
    times = ["gps_start", "kept_gps_start", "span_start", "span_end"]
    both = gp.combine([evidence, evidence.assign({x: evidence[x] + 1e6 for x in times})])
    point = {"merger_rate": 6000, "mass_index": 3}
    one, two = (gp.DSILikelihood(x).log_likelihood(point) for x in (evidence, both))
    assert two == pytest.approx(2 * one, rel=0.01)
    assert gp.search(both, "dsi").ln_bayes_factor == pytest.approx(
        both.ln_bayes_factor.item(), 0.01
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "ssi"}, "give the method dsi"),
        ({"resolved_snr": 12}, "its run's own catalogue"),
        ({"resolved": [1_400_000_002.0], "resolved_snr": 10}, "its run's own catalogue"),
        ({"continuous": True}, "only what DSI needs"),
    ],
)
def test_evidence_refuses_what_needs_the_spectra(evidence, options, cause):
    with pytest.raises(gp.InputError, match=f"evidence.nc.*{cause}"):
        gp.search(evidence, **{"method": "dsi"} | options)


def test_damaged_evidence_is_refused(evidence):
    with pytest.raises(gp.InputError, match="lacks the variable 'kept_weight'"):
        gp.search(evidence.drop_vars("kept_weight"), "dsi")
    with pytest.raises(gp.InputError, match="'evidence_rest' holds NaN"):
        gp.DSILikelihood(evidence.assign(evidence_rest=evidence.evidence_rest * np.nan))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_likelihood_joins_gwpopulations_on_its_parameters(evidence, spectra):
    model = MadauDickinsonRedshift(z_max=1)
    theirs = {"rate": 6000, "gamma": 1.0, "kappa": 5.0, "z_peak": 1.5, "alpha": 3.0}
    ours = {"merger_rate": 6000, "rate_rise": 1, "rate_fall": 4, "z_peak": 1.5, "mass_index": 3}
    faint = gp.DSILikelihood(evidence)
    assert faint.log_likelihood(theirs) == pytest.approx(expected := faint.log_likelihood(ours))
    population = gp.Cosmological(
        NEAR, model=model, parameters={"gamma": 2, "kappa": 6, "z_peak": 2}
    )
    with_model = gp.DSILikelihood(evidence, population)
    assert with_model.log_likelihood(theirs) == pytest.approx(expected, abs=0.2)

    events = [pd.DataFrame({"redshift": [z], "prior": [1.0]}) for z in (0.2, 0.5)]
    loud = RateLikelihood(
        events, bilby.hyper.model.Model([model]), [0, 0], selection_function=lambda _: 1e-3
    )
    joint = bilby.core.likelihood.JointLikelihood(loud, faint)
    assert joint.log_likelihood(theirs) == pytest.approx(loud.log_likelihood(theirs) + expected)
    with pytest.warns(gp.PopcornWarning, match="would count twice"):
        gp.DSILikelihood(spectra, POPULATION).log_likelihood(theirs)
