"""A verdict is not clean while the result's own variables speak against it."""

import json

import numpy as np
import pytest
import xarray as xr
from bilby.core.prior import Uniform

import gwpopcorn as gp
from gwpopcorn.report.summary import headline

pytestmark = pytest.mark.filterwarnings("ignore::gwpopcorn.PopcornWarning")


def codes(result):
    return {code for code, _ in json.loads(result.findings)}


def steady(sigmas, n_segments=400, detectors=("H1", "L1"), alpha=2 / 3, **options):
    """Noise whose mean cross-power is that of a background, so many sigmas from zero."""
    spectra = gp.simulate("bbh", n_segments, 0, seed=1, detectors=detectors, **options)
    frequency = spectra.frequency.values
    overlaps = [gp.overlap_reduction(x.split("-"), frequency) for x in spectra.baseline.values]
    shape = 1e-50 * (frequency[:, None] / 25) ** (alpha - 3) * np.transpose(overlaps)

    def with_power(amplitude):
        return spectra.assign(cross_power=spectra.cross_power + amplitude * shape)

    # The estimate is linear in the amplitude.
    none, unit = (gp.search(with_power(x), "ssc", alpha=alpha) for x in (0, 1))
    gain = (unit.point_estimate - none.point_estimate).item()
    return with_power((sigmas * none.sigma.item() - none.point_estimate.item()) / gain)


@pytest.mark.parametrize("method", ["ssc", "ssi"])
def test_an_estimate_far_below_zero_is_suspect(method):
    result = gp.search(steady(-7), method)
    assert (result.verdict, "negative_estimate" in codes(result)) == ("suspect", True)
    assert all(words in headline(result) for words in ("wrong sign", "anticorrelated"))
    assert gp.search(steady(-3), method).verdict != "suspect"


def test_so_is_a_total_or_a_published_spectrum_that_is():
    spectra = steady(-5, 900)
    jobs = [gp.search(spectra.isel(segment=slice(k, k + 100)), "ssc") for k in range(0, 900, 100)]
    assert not any("negative_estimate" in codes(job) for job in jobs)
    total = gp.combine(jobs)
    for result in total, gp.search(gp.read_cross_correlation(total)):
        assert (result.verdict, "negative_estimate" in codes(result)) == ("suspect", True)


def test_one_baseline_of_the_wrong_sign_cannot_hide_among_others():
    spectra = steady(40, detectors=("H1", "L1", "V1"))
    sign = np.where(spectra.baseline == "H1-L1", 1, -1)
    wide = {"priors": {"omega_gw": Uniform(0, 1e-3)}}
    assert gp.search(spectra, "ssc", **wide).verdict == "detection"
    result = gp.search(spectra.assign(cross_power=spectra.cross_power * sign), "ssc", **wide)
    assert result.point_estimate > 5 * result.sigma
    assert (result.verdict, "V1" in headline(result)) == ("suspect", True)


def test_a_wide_prior_does_not_turn_a_clear_estimate_into_no_evidence():
    wide = {"priors": {"omega_gw": Uniform(0, 1)}}
    result = gp.search(steady(5), "ssc", **wide)
    assert result.ln_bayes_factor < 3
    assert (result.verdict, "No evidence" in headline(result)) == ("hint", False)
    assert gp.search(steady(3), "ssc", **wide).verdict == "limit"


@pytest.mark.parametrize("method", ["ssc", "ssi"])
def test_a_wrong_sign_for_half_of_the_time_is_suspect(method):
    spectra = steady(12, 800)
    sign = xr.where(spectra.gps_start < spectra.gps_start[400], 1, -1)
    result = gp.search(spectra.assign(cross_power=spectra.cross_power * sign), method)
    assert (result.verdict, "negative_estimate" in codes(result)) == ("suspect", True)


def test_a_prior_that_leaves_the_signal_out_gives_no_clean_limit():
    result = gp.search(steady(8), "ssc", priors={"omega_gw": Uniform(1e-10, 1e-9)})
    assert (result.verdict, "above_limit" in codes(result)) == ("suspect", True)


def test_a_steady_background_at_the_threshold_is_no_single_event():
    spectra = steady(5)
    # ln B falls by 1 for each e-fold in the width of the prior.
    ln_b = gp.search(spectra, "ssc", priors={"omega_gw": Uniform(0, 1e-3)}).ln_bayes_factor.item()
    result = gp.search(spectra, "ssc", priors={"omega_gw": Uniform(0, 1e-3 * np.exp(ln_b - 3.05))})
    assert result.ln_bayes_factor > 3 > result.ln_bayes_factor_without_loudest
    assert result.verdict == "hint"


def test_a_limit_on_bursts_names_a_steady_background_beside_it():
    loud = {"population": gp.UniformInVolume(50)}
    result = gp.search(steady(7), **loud)
    assert result.ln_bayes_factor < 3
    assert "steady background" in headline(result)
    assert "steady background" not in headline(gp.search(steady(2), **loud))


def test_a_hint_that_the_measured_scatter_takes_away_is_suspect():
    spectra, priors = steady(3.1, 2000), {"omega_gw": Uniform(0, 6e-7)}
    assert gp.search(spectra, "ssc", priors=priors).verdict == "hint"
    mean = spectra.cross_power.mean("segment")
    wider = spectra.assign(cross_power=(spectra.cross_power - mean) * 1.18 + mean)
    result = gp.search(wider, "ssc", priors=priors)
    assert result.ssc_scatter == pytest.approx(1.18, abs=0.04)
    assert (result.verdict, "hint_of_scatter" in codes(result)) == ("suspect", True)


def test_a_steady_background_of_another_index_is_named():
    result = gp.search(steady(7, alpha=5), "ssc")
    assert (result.verdict, "wrong_spectrum" in codes(result)) == ("suspect", True)
    assert float(headline(result).split("alpha=")[1].split(",")[0]) == pytest.approx(5, abs=1)


def test_loud_bursts_of_another_index_are_named_also_in_a_total():
    frequency = np.geomspace(10, 1000, 50)
    bursts = {"spectrum": gp.TabulatedSpectrum(frequency, frequency**6), "seed": 1}
    spectra = gp.simulate("stochastic-bursts", 400, 0.04, 60, **bursts)
    options = {"population": gp.UniformInVolume(1e4)}
    result = gp.search(spectra, **options)
    assert (result.verdict, "wrong_spectrum" in codes(result)) == ("suspect", True)
    assert "alpha=6 " in headline(result)
    halves = spectra.isel(segment=slice(200)), spectra.isel(segment=slice(200, None))
    total = gp.combine([gp.search(half, **options) for half in halves])
    assert "wrong_spectrum" in codes(total)
    assert total.unexplained_segments.sum() == pytest.approx(
        result.unexplained_segments.sum().item(), abs=2
    )


def test_glitches_in_both_detectors_are_no_such_bursts():
    result = gp.search(gp.simulate("bbh", 1000, 0, seed=1, glitch_rate=0.3))
    assert (result.glitch_rate > 0.05).all()
    assert result.verdict in ("limit", "uninformative")
