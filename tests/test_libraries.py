"""Our promises to other libraries, and the few of their names that they do not promise to us."""

import bilby
import corner
import numpy as np
import pytest
import xarray as xr

import gwpopcorn as gp

pytestmark = pytest.mark.filterwarnings("ignore:.*estimates scatter by")


@pytest.fixture(scope="module")
def spectra():
    return gp.simulate("chirps", 400, 0.05, seed=1)


@pytest.mark.parametrize("options", [{"form": "reduced"}, {"form": "full"}, {"method": "ssc"}])
def test_to_bilby_has_the_likelihood_of_each_sample(spectra, options):
    converted = gp.to_bilby(gp.search(spectra, **options), 20, seed=1)
    kind = gp.SSCLikelihood if "method" in options else gp.SSILikelihood
    likelihood, keys = kind(spectra, form=options.get("form")), converted.search_parameter_keys
    for row in converted.posterior.to_dict("records")[:4]:
        point = {name: row[name] for name in keys}
        assert row["log_likelihood"] == pytest.approx(
            likelihood.log_likelihood_ratio(point), abs=0.05
        )
        assert row["log_prior"] == pytest.approx(converted.priors.ln_prob(point))


def test_bilbys_reweighting_gives_the_search_with_the_new_prior(spectra, tmp_path):
    converted = gp.to_bilby(gp.search(spectra, form="reduced"), 3000, seed=1)
    converted.priors.to_file(str(tmp_path), "ours")
    priors = bilby.prior.PriorDict(str(tmp_path / "ours.prior"))
    assert priors == converted.priors
    priors["duty_cycle"] = bilby.prior.Uniform(0, 1)
    bilby.core.utils.random.seed(1)
    found = bilby.core.result.reweight(converted, new_prior=priors)
    direct = gp.search(spectra, form="reduced", priors=priors)
    assert found.log_evidence == pytest.approx(direct.ln_bayes_factor.item(), abs=0.05)
    converted.save_to_file(str(tmp_path / "result.json"), outdir=str(tmp_path))
    assert bilby.read_in_result(str(tmp_path / "result.json")).priors == converted.priors


def test_corner_draws_samples_with_a_fixed_parameter(spectra):
    samples = gp.sample_posterior(gp.search(spectra, priors={"omega_burst": 0.8}), 200, seed=1)
    np.testing.assert_allclose(samples.omega_burst, 0.8, rtol=1e-11)
    assert len(corner.corner(samples).axes) == samples.shape[1] ** 2


def test_xarray_still_reads_netcdf_under_the_lock_that_we_take(spectra, tmp_path):
    from gwpopcorn.io.netcdf import NETCDF4_PYTHON_LOCK

    gp.save(spectra, tmp_path / "spectra.nc")
    with xr.backends.NetCDF4DataStore.open(tmp_path / "spectra.nc") as store:
        assert store.lock is NETCDF4_PYTHON_LOCK


def test_dasks_tasks_still_fuse_into_one(spectra):
    from gwpopcorn.core.graphs import fused, graph_of

    lazy = gp.simulate("chirps", 400, 0.05, seed=1, chunks=100)
    graph = graph_of(lambda a, part, b: a * part.auto_power.values.sum() / b, 6, lazy, 3)
    task = fused(graph, shared=())
    assert len(task.dask) == 1
    assert task.compute() / spectra.auto_power.values.sum() == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("SpinTaylorF2", "zeros"), ("PhenSpinTaylor", "crashes"), ("TaylorF2NL", "")],
)
def test_a_broken_approximant_is_refused_by_name(name, cause):
    with pytest.raises(gp.InputError, match=f"{name}.*{cause}"):
        gp.PyCBCWaveform(30, 30, name).frequency_domain(np.arange(20.0, 60))
