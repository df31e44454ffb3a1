"""A run's settings are the defaults, alike for its folder and its evidence."""

import json

import numpy as np
import pytest
from bilby.core.prior import Uniform
from mock_run import LENGTH, MERGERS, START

import gwpopcorn as gp

pytestmark = pytest.mark.filterwarnings("ignore::gwpopcorn.PopcornWarning")

QUICK = {"f_high": 68, "slides": 0}
FIRST, SECOND = {"end": START + LENGTH}, {"start": START + LENGTH, "end": START + 2 * LENGTH}


def rate_range(result):
    priors = json.loads(result.priors)
    unit = 1 if "merger_rate" in priors else result.merger_rate_per_duty_cycle
    prior = priors.get("merger_rate") or priors["duty_cycle"]
    return pytest.approx([unit * prior["minimum"], unit * prior["maximum"]], rel=1e-9)


@pytest.fixture(scope="module")
def sampled(strain_folder, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sampled")
    options = {"resolved": [MERGERS[0]], "population_samples": {"rate_rise": [2, 3]}}
    return folder, gp.run("O9", folder, files=strain_folder, **options, **FIRST, **QUICK)["dsi"]


@pytest.mark.parametrize(
    "given",
    [
        {"priors": {"mass_index": 3.4}},
        {"priors": {"rate_rise": 4}},
        {"priors": {"rate_rise": Uniform(2, 3)}},
        {"population": gp.Cosmological(gp.BinaryPopulation(rate_rise=1))},
        {"population_samples": {"mass_index": [3, 4]}},
    ],
)
def test_another_shape_leaves_the_prior_on_the_rate(sampled, given):
    folder, ran = sampled
    of_folder = gp.search(folder, "dsi", **given)
    of_evidence = gp.search(folder / "evidence.nc", **given)
    assert rate_range(ran).expected == rate_range(of_folder)
    assert rate_range(ran).expected == rate_range(of_evidence)
    assert of_evidence.ln_bayes_factor == pytest.approx(of_folder.ln_bayes_factor.item(), abs=0.01)
    if given.get("priors") == {"mass_index": 3.4}:  # which is the default
        assert of_folder.ln_bayes_factor == pytest.approx(ran.grid_ln_bayes_factor.item(), abs=1e-3)


def test_a_runs_own_prior_on_the_shape_leaves_it_too(sampled, strain_folder, tmp_path):
    options = {"resolved": [], "priors": {"mass_index": 2.5}, **FIRST, **QUICK}
    ran = gp.run("O9", tmp_path, files=strain_folder, **options)["dsi"]
    assert rate_range(sampled[1]).expected == rate_range(ran)
    for source in tmp_path, tmp_path / "evidence.nc":
        again = gp.search(source, "dsi")
        assert again.ln_bayes_factor == pytest.approx(ran.ln_bayes_factor.item(), abs=0.01)
        # A population of the user's own is not reshaped by what the run fixed.
        own = gp.search(source, "dsi", population=gp.Cosmological())
        assert json.loads(own.population)["binaries"]["mass_index"] == 3.4
    with pytest.raises(gp.InputError, match="differ in priors"):
        gp.search([tmp_path, sampled[0]], "dsi")


def test_ssis_prior_stays_uniform_when_the_shape_varies():
    spectra = gp.simulate("bbh", 16, 0, seed=1)
    priors = {"rate_rise": Uniform(2.6, 2.8)}
    result = gp.search(spectra, priors=priors, resolved=[], resolved_snr=9)
    assert json.loads(result.priors)["merger_rate"]["kind"] == "Uniform"


def test_each_day_keeps_its_catalogue_in_one_folder_or_in_two(strain_folder, tmp_path):
    def run(name, **options):
        options |= {"population": gp.Cosmological(), **QUICK}
        return gp.run("O9", tmp_path / name, files=strain_folder, **options)["ssi"]

    first, second = (
        run("a", resolved=MERGERS[:1], **FIRST),
        run("b", resolved=MERGERS[1:], **SECOND),
    )
    together = gp.search([tmp_path / "a", tmp_path / "b"])
    total = gp.combine([first, second])
    assert together.ln_bayes_factor == pytest.approx(total.ln_bayes_factor.item(), abs=1e-6)
    run("a", resolved=MERGERS[1:], **SECOND)
    for result in together, gp.search(tmp_path / "a"):
        np.testing.assert_allclose(json.loads(result.resolved), MERGERS, rtol=0, atol=1e-3)
    # A run over the first day again has the last word on it.
    run("a", resolved=[], **FIRST)
    assert json.loads(gp.search(tmp_path / "a").resolved) == MERGERS[1:]


def test_python_takes_what_the_shell_does(sampled, strain_folder):
    folder, _ = sampled
    [file] = folder.glob("spectra/*.nc")
    strain = sorted(strain_folder.glob(f"[HL]-*-{START}-*"))
    direct = gp.search(gp.compute_spectra(gp.read_strain(strain)), "ssc")
    assert gp.search(strain, "ssc").point_estimate == direct.point_estimate
    assert gp.search(gp.load(folder / "evidence.nc")).method == "dsi"
    with pytest.raises(gp.InputError, match="one kind"):
        gp.search([folder / "evidence.nc", file])
    with pytest.raises(gp.InputError, match="not a dict"):
        gp.search([{}])
