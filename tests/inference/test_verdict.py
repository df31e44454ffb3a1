"""Each verdict, and the sentence that goes with it."""

import json

import numpy as np
import pytest
import xarray as xr
from bilby.core.prior import Uniform

import gwpopcorn as gp
from gwpopcorn.inference.derived import prior_cumulatives
from gwpopcorn.inference.verdict import verdict_of
from gwpopcorn.report.digest import digest
from gwpopcorn.report.summary import headline

pytestmark = pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")

SEARCHES = [("ssi", "robust"), ("ssi", "full"), ("ssi", "reduced"), ("dsi", None)]


def with_bursts(places, n_segments=200, segment_snr=20):
    """Noise with a loud chirp in each of the segments `places`."""
    noise, bursts = (gp.simulate("chirps", n_segments, xi, segment_snr, seed=1) for xi in (0, 1))
    for name in ("auto_power", "cross_power", "template_overlap"):
        noise[name][places] = bursts[name][places]
    return noise


@pytest.mark.parametrize(("method", "form"), SEARCHES)
@pytest.mark.parametrize("places", [[50], [49, 50]], ids=["one segment", "across a boundary"])
def test_one_burst_is_no_background(method, form, places):
    spectra = with_bursts(places)
    result = gp.search(spectra, method, form)
    assert result.ln_bayes_factor > 12.5
    assert result.verdict == digest(result)["verdict"] == "single event"
    assert any(f"GPS {spectra.gps_start[i]:.0f}" in headline(result) for i in places)
    rest = gp.search(spectra.drop_isel(segment=places), method, form)
    assert float(result.ln_bayes_factor_without_loudest) == pytest.approx(
        float(rest.ln_bayes_factor), abs=0.3
    )


@pytest.mark.filterwarnings("ignore:the segments' estimates scatter:gwpopcorn.PopcornWarning")
def test_one_burst_is_no_continuous_background_either():
    result = gp.search(with_bursts([50], 64, 150), "ssc")
    assert result.ln_bayes_factor > 3 > result.ln_bayes_factor_without_loudest
    assert result.verdict in ("single event", "suspect")


@pytest.mark.parametrize(("method", "form"), SEARCHES)
def test_a_detection_says_how_many_bursts_carry_it(method, form):
    result = gp.search(with_bursts([20, 70, 120]), method, form)
    assert result.verdict == "detection"
    assert "3 bursts carry nine tenths" in headline(result)


def test_combine_judges_all_the_data_together():
    def combined(places):
        spectra = with_bursts(places)
        return gp.combine(gp.search(spectra.isel(segment=slice(k, k + 100))) for k in (0, 100))

    assert combined([150]).verdict == "single event"
    assert gp.combine([combined([150])]).verdict == "single event"
    assert combined([50, 150]).verdict == "detection"


def test_a_continuous_background_goes_from_a_limit_through_a_hint_to_a_detection():
    spectra = gp.simulate("stochastic-bursts", 3000, 1, 0.15, seed=2)
    seen = []
    for count in range(100, 3001, 100):
        result = gp.search(spectra.isel(segment=slice(count)), "ssc")
        expected = np.digitize(float(result.ln_bayes_factor), [3, 12.5])
        assert result.verdict in [("limit", "uninformative"), ("hint",), ("detection",)][expected]
        seen.append(result.verdict)
    assert {"hint", "detection"} < set(seen)


@pytest.mark.parametrize("method", ["ssi", "ssc", "dsi"])
def test_a_limit_needs_data_that_move_the_prior(method):
    deaf, keen = (
        gp.search(gp.simulate("chirps", 200, 0, snr, seed=3), method) for snr in (1e-4, 5)
    )
    assert (deaf.verdict, keen.verdict) == ("uninformative", "limit")
    assert "no limit" in headline(deaf)
    assert "below" not in headline(deaf)
    assert "uniform from" in headline(keen)


def test_the_prior_of_omega_gw_is_that_of_the_product():
    priors = {"duty_cycle": Uniform(0, 1), "omega_burst": Uniform(0, 2)}
    result = gp.search(gp.simulate("chirps", 20, 0, seed=1), priors=priors)
    values, below = prior_cumulatives(result)["omega_gw"]
    np.testing.assert_allclose(below, values / 2 * (1 - np.log(values / 2)), atol=0.003)
    [line] = [x for x in gp.plot_posterior(result).axes[0].lines if x.get_label() == "prior"]
    x, density = line.get_data()
    log = line.axes.get_xscale() == "log"
    np.testing.assert_allclose(density, x if log else 1, rtol=0.02)


def test_a_cosmological_search_says_that_its_shape_is_fixed():
    result = gp.search(gp.simulate("bbh", 300, 0, seed=1, z_max=0.3))
    assert next(iter(digest(result)["parameters"])) == "merger_rate"
    assert "with the masses and evolution held fixed." in headline(result)
    assert "merger rate" in gp.plot_posterior(result).axes[0].get_xlabel()


def test_a_failed_check_comes_before_any_evidence():
    glitchy = gp.simulate("chirps", 1000, 0.05, seed=3, glitch_rate=0.03)
    with pytest.warns(gp.PopcornWarning, match="glitches"):
        result = gp.search(glitchy, form="full")
    assert result.verdict == "suspect"
    assert json.loads(result.failed_checks)[0] in headline(result)
    assert gp.search(glitchy).verdict == "detection"


def test_slides_that_match_the_evidence_make_it_suspect():
    result = gp.search(with_bursts([20, 70, 120]))
    ln_b = float(result.ln_bayes_factor)

    def with_slides(*values):
        return verdict_of(result.assign(slide_ln_bayes_factor=xr.Variable("slide", list(values))))

    assert with_slides(-1, 0.5, 2) == "detection"
    assert with_slides(-1, 0.5, 0.9 * ln_b) == "suspect"
    # No one slide is near the data, but all have a part of its evidence.
    assert with_slides(*[0.3 * ln_b] * 5) == "suspect"
    assert with_slides(*[0.05 * ln_b] * 20) == "detection"


def test_time_slides_of_glitches_warn():
    strain, _ = gp.simulate_strain("bbh", 128, 0, seed=2, glitch_rate=0.1)
    with pytest.warns(gp.PopcornWarning) as caught:
        result = gp.time_slides(strain, 3, form="full")
    assert any("time slides" in str(each.message) for each in caught)
    assert result.verdict == "suspect"
