"""The bank's search for a population of mergers, whose rate and shape are inferred."""

import json

import numpy as np
import pytest
from bilby.core.prior import LogUniform, Uniform

import gwpopcorn as gp
from gwpopcorn.physics.energy import mean_omega_seconds
from gwpopcorn.physics.merger_grid import MergerGrid, WeightModel
from gwpopcorn.report.digest import digest

pytestmark = pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")

NEAR = gp.BinaryPopulation(z_max=1)
POPULATION = gp.Cosmological(NEAR)
RATE = 7000  # a merger in one segment of three
PRIORS = {"merger_rate": LogUniform(1000, 20_000), "rate_rise": Uniform(0, 6)}


@pytest.fixture(scope="module")
def mock():
    strain, mergers = gp.simulate_strain("bbh", 768, merger_rate=RATE, population=NEAR, seed=1)
    return gp.compute_spectra(strain, templates="bank"), mergers.to_dataframe()


@pytest.fixture(scope="module")
def shaped(mock):
    return gp.search(mock[0], "dsi", population=POPULATION, priors=PRIORS)


def median(result, name):
    return result.summary.sel(parameter=name, statistic="median").item()


def test_the_rate_and_the_breakdown_agree_with_the_mergers(mock):
    spectra, mergers = mock
    result = gp.search(spectra, "dsi", population=POPULATION)
    assert median(result, "merger_rate") == pytest.approx(RATE, rel=0.3)
    assert result.snr_ln_likelihood.sum() == pytest.approx(
        result.max_ln_likelihood_ratio.item(), rel=0.02
    )
    rows = abs(mergers.gps_time.values - result.candidate_gps_time.values[:10, None]).argmin(axis=1)
    found = mergers.iloc[rows]
    assert result.candidate_gps_time.values[:10] == pytest.approx(found.gps_time.values, abs=0.08)
    masses = (found.mass_1 * found.mass_2) ** 0.6 / (found.mass_1 + found.mass_2) ** 0.2
    assert result.candidate_chirp_mass.values[:10] == pytest.approx(
        (masses * (1 + found.redshift)).values, rel=0.3
    )
    seen = mergers[np.hypot(mergers.snr_H1, mergers.snr_L1) > 6]
    assert result.redshift_reach == pytest.approx(seen.redshift.quantile(0.9), abs=0.12)
    share = (
        mergers.omega[mergers.redshift > float(result.redshift_reach)].sum() / mergers.omega.sum()
    )
    assert result.omega_gw_extrapolated == pytest.approx(share, abs=0.06)


def test_a_prior_on_the_rate_is_one_on_the_duty_cycle(mock):
    by_rate = gp.search(
        mock[0], "dsi", population=POPULATION, priors={"merger_rate": Uniform(0, 2e4)}
    )
    top = 2e4 / by_rate.merger_rate_per_duty_cycle
    by_duty = gp.search(
        mock[0], "dsi", population=POPULATION, priors={"duty_cycle": Uniform(0, top)}
    )
    assert by_rate.ln_bayes_factor == pytest.approx(by_duty.ln_bayes_factor.item(), abs=0.01)
    assert by_rate.summary.values == pytest.approx(by_duty.summary.values, rel=1e-3)
    assert json.loads(by_rate.priors)["merger_rate"]["kind"] == "Uniform"
    assert gp.to_bilby(by_rate).search_parameter_keys == ["merger_rate"]


def test_a_varied_shape_is_that_population_searched_alone(mock, shaped):
    steeper = gp.BinaryPopulation(z_max=1, rate_rise=4, mass_index=3, spin_mean=0.2, mass_max=120)
    own = gp.DSILikelihood(mock[0], gp.Cosmological(steeper)).log_likelihood_ratio(
        {"merger_rate": 5000}
    )
    changes = {"rate_rise": 4, "mass_index": 3, "spin_mean": 0.2, "mass_max": 120}
    varied = gp.DSILikelihood(mock[0], POPULATION)
    # The two differ in the population beside which the glitches were fitted.
    assert varied.log_likelihood_ratio({"merger_rate": 5000, **changes}) == pytest.approx(
        own, abs=1
    )
    assert varied.log_likelihood_ratio({"merger_rate": 5000, "mass_min": 90}) == -np.inf

    lower, upper = shaped.summary.sel(parameter="rate_rise", statistic=["lower", "upper"]).values
    assert 1.5 < upper - lower < 5  # the prior's is 5.4
    for sample in gp.sample_posterior(shaped, 3, seed=0).itertuples():
        binaries = gp.BinaryPopulation(z_max=1, rate_rise=sample.rate_rise)
        per_second = binaries.events_per_second(sample.merger_rate)
        assert sample.duty_cycle == pytest.approx(4 * per_second, rel=0.01)
        assert sample.omega_gw == pytest.approx(per_second * mean_omega_seconds(binaries), rel=0.03)
    samples = gp.sample_posterior(shaped, seed=0)
    assert median(shaped, "omega_gw") == pytest.approx(samples.omega_gw.median(), rel=0.02)


def test_jobs_with_a_varied_shape_combine_and_report(mock, shaped, tmp_path):
    options = {"population": POPULATION, "priors": PRIORS, "resolved_snr": 12}
    loud = mock[1].gps_time[np.hypot(mock[1].snr_H1, mock[1].snr_L1) > 13].values
    whole = gp.search(mock[0], "dsi", resolved=loud, **options)
    parts = (mock[0].isel(segment=x) for x in (slice(384), slice(384, None)))
    gp.save(
        gp.combine([gp.search(x, "dsi", resolved=loud, **options) for x in parts]),
        tmp_path / "r.nc",
    )
    joined = gp.load(tmp_path / "r.nc")
    assert median(joined, "omega_gw") == pytest.approx(median(whole, "omega_gw"), rel=0.1)
    assert joined.loud_gps_time.values == pytest.approx(whole.loud_gps_time.values)
    assert (whole.loud_snr > 11.9).all()
    assert (whole.candidate_snr < 12).all()
    assert whole.loud_catalogued.sum() >= len(loud) - 1
    assert joined.redshift_reach == pytest.approx(whole.redshift_reach.item(), abs=0.05)
    json.dumps(digest(joined))
    gp.write_report(joined, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "merger rate against redshift" in page
    assert "share of the evidence" in page


def test_more_parameters_than_the_grid_holds_need_a_sampler(mock, shaped, tmp_path):
    narrow = {"mass_index": Uniform(3.39, 3.41), "peak_mass": Uniform(33.7, 33.8)}
    options = {"population": POPULATION, "priors": PRIORS | narrow}
    with pytest.raises(gp.InputError, match="give sampler="):
        gp.search(mock[0], "dsi", **options)
    sampled = gp.search(
        mock[0], "dsi", sampler="dynesty", sampler_options={"nlive": 60, "dlogz": 0.5}, **options
    )
    assert sampled.ln_bayes_factor == pytest.approx(shaped.ln_bayes_factor.item(), abs=1)
    assert median(sampled, "omega_gw") == pytest.approx(median(shaped, "omega_gw"), rel=0.1)
    assert "peak_mass" in gp.sample_posterior(sampled, 10)
    assert "peak_mass" in gp.to_bilby(sampled).search_parameter_keys
    gp.save(sampled, tmp_path / "sampled.nc")
    gp.write_report(gp.load(tmp_path / "sampled.nc"), tmp_path / "report.html")
    with pytest.raises(gp.InputError, match="cannot be combined"):
        gp.combine([sampled])


def test_a_gwpopulation_model_with_our_parameters_is_our_population(mock):
    from gwpopulation.models.mass import SinglePeakSmoothedMassDistribution
    from gwpopulation.models.redshift import MadauDickinsonRedshift

    models = [SinglePeakSmoothedMassDistribution(), MadauDickinsonRedshift(z_max=1)]
    masses = {"alpha": 3.4, "beta": 1.08, "mmin": 5.08, "mmax": 86.85, "delta_m": 4.83}
    masses |= {"lam": 0.04, "mpp": 33.73, "sigpp": 3.56}
    redshifts = {"gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
    ours = MergerGrid.of(NEAR)
    for model, parameters in (models[0], masses), (models[1], redshifts):
        theirs = MergerGrid.of(NEAR, WeightModel.of(model, parameters))
        assert theirs.totals == pytest.approx(ours.totals, rel=0.03)
    population = gp.Cosmological(NEAR, model=models, parameters=masses | redshifts)
    likelihoods = [gp.DSILikelihood(mock[0], each) for each in (POPULATION, population)]
    expected = likelihoods[0].log_likelihood_ratio({"merger_rate": 8000, "mass_index": 2.8})
    assert likelihoods[1].log_likelihood_ratio(
        {"merger_rate": 8000, "alpha": 2.8}
    ) == pytest.approx(expected, abs=1)
    result = gp.search(mock[0], "dsi", population=population)
    assert json.loads(result.population)["model"]["mpp"] == 33.73
    with pytest.raises(gp.InputError, match="needs all of its parameters"):
        gp.search(mock[0], "dsi", population=gp.Cosmological(model=models, parameters=masses))


def test_ssi_takes_the_same_parameters(mock):
    spectra, flatter = mock[0].isel(segment=slice(256)), gp.BinaryPopulation(z_max=1, rate_rise=0.5)
    own = gp.SSILikelihood(spectra, gp.Cosmological(flatter), "full")
    varied = gp.SSILikelihood(spectra, POPULATION, "full")
    expected = own.log_likelihood_ratio({"merger_rate": 15_000})
    assert abs(expected - varied.log_likelihood_ratio({"merger_rate": 15_000})) > 0.3
    assert varied.log_likelihood_ratio({"merger_rate": 15_000, "rate_rise": 0.5}) == pytest.approx(
        expected, abs=0.15
    )


def test_priors_that_make_no_sense_are_refused(mock):
    for options, message in [
        ({"priors": {"merger_rate": Uniform(0, 9)}}, "needs SSI or DSI, and a Cosmological"),
        ({"population": POPULATION, "priors": PRIORS | {"duty_cycle": 0.1}}, "follows from merger"),
        ({"population": POPULATION, "priors": {"mass_min": Uniform(30, 35)}}, "cannot exist"),
    ]:
        with pytest.raises(gp.InputError, match=message):
            gp.search(mock[0], "dsi", **options)


def test_the_forecast_is_the_mocks_ln_bayes_factor(mock):
    options = {"population": POPULATION, "resolved_snr": 10}
    found = gp.search(mock[0], "dsi", resolved=[], **options)
    noise = {"H1": "aLIGO_O4_high", "L1": "aLIGO_O4_high"}
    times = gp.forecast(noise, merger_rate=RATE, threshold=found.ln_bayes_factor.item(), **options)
    assert times.n_segments["dsi"] == pytest.approx(768, rel=0.5)
    assert times.n_segments["ssi"] > 100 * times.n_segments["dsi"]
    assert list(times.index) == ["ssc", "ssi", "dsi"]
    assert 1 < (cost := times.attrs["glitch_cost"]) < 1.5
    assert f"glitches would make DSI's times {cost:.1f} times as long" in str(times)


@pytest.mark.slow
def test_the_forecast_knows_what_a_bad_days_glitches_cost(mock):
    options = {"population": POPULATION, "resolved_snr": 10}
    kinds = ["lognormal"] * 3 + ["faint-scattering"]
    strain, _ = gp.simulate_strain(
        "bbh", 768, merger_rate=RATE, population=NEAR, seed=1, glitch_rate=1, glitch_kinds=kinds
    )
    clean, glitchy = (
        gp.search(spectra, "dsi", resolved=[], **options).ln_bayes_factor.item()
        for spectra in (mock[0], gp.compute_spectra(strain, templates="bank"))
    )
    times = gp.forecast(["H1", "L1"], merger_rate=RATE, threshold=glitchy, glitch_rate=1, **options)
    assert times.attrs["glitch_cost"] == pytest.approx(clean / glitchy, rel=0.25)
    assert "allow for glitches" in str(times)


def test_simulated_mergers_spin_as_their_population_says():
    precessing = {"approximant": "IMRPhenomXPHM", "spin_in_plane": 0.3, "z_max": 0.5}
    strain, mergers = gp.simulate_strain("bbh", 64, 0.3, seed=1, population=precessing)
    assert mergers.spin_1.std() == pytest.approx(0.12, rel=0.4)
    assert mergers.spin_2x.std() == pytest.approx(0.3, rel=0.4)
    table = mergers.to_dataframe()
    made = [
        gp.inject(strain, x, approximant="IMRPhenomXPHM")[0]["H1"].value
        for x in (table, table.assign(spin_1x=0))
    ]
    assert np.std(made[0] - made[1]) > 0.05 * np.std(made[0] - strain["H1"].value)


@pytest.mark.filterwarnings("ignore:.*(overlap|in the cross-correlation check)")
def test_the_rate_may_pass_one_merger_a_segment(tmp_path):
    strain, _ = gp.simulate_strain("bbh", 192, merger_rate=10_000, seed=3)
    spectra, population = gp.compute_spectra(strain, templates="bank"), gp.Cosmological()
    options = {"population": population, "priors": {"merger_rate": LogUniform(1, 1e5)}}
    result = gp.search(spectra, "dsi", **options)
    rate = result.summary.sel(parameter="merger_rate").to_series()
    assert result.merger_rate_per_duty_cycle < rate.lower < 10_000 < rate.upper
    # By another road: the likelihood at each rate, with no table.
    likelihood, rates = gp.DSILikelihood(spectra, population), np.geomspace(1, 1e5, 400)
    ln_l = np.array([likelihood.log_likelihood_ratio({"merger_rate": x}) for x in rates])
    assert result.ln_bayes_factor == pytest.approx(np.log(np.exp(ln_l).mean()), abs=0.03)
    gp.save(result, tmp_path / "result.nc")
    again = gp.combine([tmp_path / "result.nc"])
    assert again.ln_bayes_factor == pytest.approx(result.ln_bayes_factor.item())
    gp.write_report(again, tmp_path / "report.html")


@pytest.mark.parametrize(
    "name",
    [
        "power_law_primary_mass_ratio",
        "power_law_primary_secondary_independent",
        "two_component_primary_secondary_identical",
        "SinglePeakSmoothedMassDistribution",
        "InterpolatedPowerlaw",
    ],
)
def test_a_models_masses_are_those_of_direct_draws(name):
    import inspect

    import pandas as pd
    from gwpopulation.models import mass

    def make():
        return model() if inspect.isclass(model := getattr(mass, name)) else model

    def energy(mass_1, mass_2):
        return mass_1 * mass_2 / (mass_1 + mass_2) ** (1 / 3)

    known = {"alpha": 3, "beta": 1.1, "mmin": 5, "mmax": 80, "lam": 0.04, "mpp": 34, "sigpp": 4}
    known |= {"delta_m": 5, "gaussian_mass_maximum": 100}
    for index, node in enumerate(np.geomspace(2, 100, 10)):
        known |= {f"mass{index}": node, f"fmass{index}": np.sin(index)}
    names = getattr(make(), "variable_names", None) or [*inspect.signature(make()).parameters][1:]
    row = pd.Series({x: known[x] for x in names})
    grid = gp.Cosmological(model=make(), parameters=row)._grid
    heavier, ratio = np.ix_(*grid.axes[:2])
    found = np.average(energy(heavier, heavier * ratio), weights=grid.volumes().sum(axis=2))

    lighter, heavier = np.sort(2 * 50 ** np.random.default_rng(0).random((2, 400_000)), axis=0)
    data = {"mass_1": heavier, "mass_2": lighter, "mass_ratio": lighter / heavier}
    weights = np.nan_to_num(make()(data, **row)) * lighter * (heavier if "second" in name else 1)
    assert found == pytest.approx(np.average(energy(heavier, lighter), weights=weights), rel=0.02)


def test_a_model_beyond_the_grid_of_masses_is_refused():
    from gwpopulation.models.mass import power_law_primary_mass_ratio as model

    for low, high in (1, 50), (5, 900):
        parameters = {"alpha": 1.5, "beta": 1, "mmin": low, "mmax": high}
        with pytest.raises(gp.InputError, match="outside 2 to 200 solar masses"):
            MergerGrid.of(gp.BinaryPopulation(), WeightModel.of(model, parameters))


@pytest.mark.parametrize(
    ("name", "z_max", "parameters"),
    [
        ("PowerLawRedshift", 1.9, {"lamb": 2.9}),
        ("PowerLawRedshift", 20, {"lamb": 1}),
        ("MadauDickinsonRedshift", 2.3, {"gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}),
    ],
)
def test_a_models_redshifts_are_those_of_a_direct_integral(name, z_max, parameters):
    from astropy.cosmology import Planck18
    from gwpopulation.models import redshift

    model, z = getattr(redshift, name)(z_max=z_max), np.linspace(0, z_max, 4000)
    volume = 4 * np.pi * Planck18.differential_comoving_volume(z).to_value("Gpc3/sr")
    mergers = np.trapezoid(volume * model.psi_of_z(z, **parameters) / (1 + z), z)
    grid = gp.Cosmological(model=model, parameters=parameters)._grid
    assert grid.volumes().sum() == pytest.approx(mergers, rel=0.02)


def test_a_model_in_another_cosmology_is_refused():
    from astropy.cosmology import FlatLambdaCDM
    from gwpopulation.models.redshift import PowerLawRedshift

    given = {"model": PowerLawRedshift(cosmo_model="FlatLambdaCDM")}
    given["parameters"] = {"lamb": 0, "H0": 50, "Om0": 0.5}
    with pytest.raises(gp.InputError, match="another cosmology"):
        gp.Cosmological(**given).mean_spectrum()
    grid = gp.Cosmological(gp.BinaryPopulation(cosmology=FlatLambdaCDM(50, 0.5)), **given)._grid
    np.testing.assert_allclose(grid.relative_rate({})[1:80], 1, rtol=0.01)
