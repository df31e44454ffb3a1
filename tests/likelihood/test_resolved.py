import json

import numpy as np
import pytest
import reference
from bilby.core.prior import Uniform

import gwpopcorn as gp
from gwpopcorn.analysis.search import growth
from gwpopcorn.likelihood.amplitude_rule import AmplitudeRule
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.kernel import Selection
from gwpopcorn.physics.spectrum import PowerLaw
from gwpopcorn.simulation.simulate import make_scenario
from gwpopcorn.ssi.likelihood import SSIModel

pytestmark = pytest.mark.filterwarnings("ignore:.*cross-correlation check")


def observed(optimal, seed=0):
    """Two detectors' complex matched filters add four unit normals to the optimal SNR."""
    noise = np.random.default_rng(seed).normal(size=(4, len(optimal)))
    return np.sqrt((optimal + noise[0]) ** 2 + np.sum(noise[1:] ** 2, axis=0))


@pytest.mark.parametrize("threshold", [9, 300, 1e6])
def test_the_chance_of_being_catalogued_at_any_threshold(threshold):
    for optimal in threshold + np.array([-1.0, 0, 1.5]):
        [[chance]] = Selection(threshold, 1, 2)(np.array([optimal**2]))
        drawn = observed(np.full(40_000, optimal))
        assert chance == pytest.approx(np.mean(drawn > threshold), abs=0.012)


def median(result, name):
    return float(result.summary.sel(parameter=name, statistic="median"))


@pytest.fixture(scope="module")
def chirps():
    spectra = gp.simulate("chirps", 400, 0.05, 10.0, seed=1)
    return spectra, spectra.gps_start.values[spectra.injected_omega.values > 0] + 2


@pytest.mark.parametrize("form", ["full", "robust"])
def test_the_duty_cycle_is_that_of_all_colocated_bursts(form):
    spectra = gp.simulate("stochastic-bursts", 8000, 0.1, 8.0, seed=1)
    omega = spectra.injected_omega.values
    gain = np.sum(16 * reference.shape(spectra)) / spectra.noise_power.values.mean()
    snr = observed(np.sqrt(2 * 2 * omega * gain))
    threshold = np.median(snr[omega > 0])
    fixed = {"omega_burst": spectra.attrs["injected_omega_burst"], "duty_cycle": Uniform(0, 1)}
    times = spectra.gps_start.values[snr > threshold] + 2
    result = gp.search(spectra, form=form, priors=fixed, resolved=times, resolved_snr=threshold)
    dropped = gp.search(spectra.isel(segment=snr <= threshold), form=form, priors=fixed)
    # About 350 bursts remain, so the estimate scatters by 6%.
    assert median(result, "duty_cycle") == pytest.approx(0.1, rel=0.18)
    assert median(dropped, "duty_cycle") < 0.07


def test_the_model_resolves_as_many_mergers_as_a_catalogue_would():
    options = {"duty_cycle": 0.2, "z_max": 0.2, "seed": 1}
    data = Data(gp.simulate("bbh", 50, **options))
    mergers = make_scenario("bbh", n_segments=20_000, **options).injections(0, 20_000)
    listed = np.mean(observed(np.hypot(mergers.snr_H1, mergers.snr_L1).values) > 20)

    def fraction(boundaries):
        population = gp.Cosmological(gp.BinaryPopulation(z_max=0.2), boundaries=boundaries)
        model = SSIModel(data, "full", PowerLaw(), population, resolved_snr=20)
        sources, total = model.sources(), 0
        for each, kernel in zip(sources.classes, sources.kernels, strict=True):
            mean = np.array([model.population.predicted_omega])
            rule = AmplitudeRule.build(each.amplitudes, mean, kernel.information, 2)
            total += each.weight * rule.weights[0] @ kernel.resolved_fraction(rule.omega)
        return total

    # Some 800 are listed, so their number scatters by 3%.
    assert fraction(boundaries=False) == pytest.approx(listed, rel=0.1)
    # A light merger makes a burst in each of two or three segments, and all of them go with it.
    assert 1.3 < fraction(boundaries=True) / listed < 3


def test_a_threshold_that_nothing_reaches_changes_nothing(chirps):
    spectra, _ = chirps
    result = gp.search(spectra, resolved=[], resolved_snr=1000)
    expected = float(gp.search(spectra).ln_bayes_factor)
    assert float(result.ln_bayes_factor) == pytest.approx(expected, abs=0.05)


def test_only_the_segments_of_loud_mergers_are_set_aside(chirps, tmp_path):
    spectra, times = chirps
    catalogue = {"GPS": [times[3], times[-1], 1e9], "snr": [60, 20, 60]}
    options = {"resolved": catalogue, "resolved_snr": 50}
    gp.save(gp.search(spectra, **options), tmp_path / "result.nc")
    result = gp.load(tmp_path / "result.nc")
    gone = np.setdiff1d(spectra.gps_start, result.gps_start)
    assert gone.tolist() == [times[3] - 10, times[3] - 6, times[3] - 2]
    assert json.loads(result.attrs["resolved"]) == [times[3]]
    assert result.ln_bayes_factor_without_catalogued < result.ln_bayes_factor - 1
    assert float(growth(spectra, **options)[-1]) == pytest.approx(
        float(result.ln_bayes_factor), abs=0.1
    )
    gp.write_report(result, tmp_path / "report.html")
    assert "beyond the mergers above SNR 50" in (tmp_path / "report.html").read_text()


def test_bilby_and_combine_agree_with_the_search(chirps):
    spectra, times = chirps
    options = {"form": "full", "resolved": times[::2], "resolved_snr": 15}
    whole = gp.search(spectra, **options)
    halves = [spectra.isel(segment=part) for part in (slice(200), slice(200, None))]
    joined = gp.combine([gp.search(half, **options) for half in halves])
    assert float(joined.ln_bayes_factor) == pytest.approx(float(whole.ln_bayes_factor), abs=0.2)
    assert json.loads(joined.attrs["resolved"]) == json.loads(whole.attrs["resolved"])
    with pytest.raises(gp.InputError, match="resolved_snr"):
        gp.combine([gp.search(halves[0], **options), gp.search(halves[1], form="full")])

    point = {"duty_cycle": 0.05, "omega_burst": 0.8}
    fixed = gp.search(spectra, priors=point | {"noise_scale_H1": 1, "noise_scale_L1": 1}, **options)
    ratio = gp.SSILikelihood(spectra, **options).log_likelihood_ratio(point)
    assert ratio == pytest.approx(float(fixed.ln_bayes_factor), abs=0.05)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resolved_snr": None}, "together"),
        ({"resolved": None}, "together"),
        ({"resolved_snr": 3}, "resolved_snr"),
        ({"method": "ssc"}, "SSC cannot"),
        ({"form": "reduced"}, "orientation"),
        ({"resolved": [(1, 2)]}, "not intervals"),
    ],
)
def test_what_cannot_be_done_is_refused(chirps, options, cause):
    with pytest.raises(gp.InputError, match=cause):
        gp.search(chirps[0], **{"resolved": chirps[1][:1], "resolved_snr": 9} | options)


def test_a_list_of_other_times_and_a_veto_of_events_are_pointed_out(chirps):
    spectra, times = chirps
    with pytest.warns(gp.PopcornWarning, match="none of the 1 resolved"):
        gp.search(spectra, resolved=[1e9], resolved_snr=50)
    with pytest.warns(gp.PopcornWarning, match="list of events.*resolved"):
        gp.search(spectra.assign_attrs(veto=json.dumps([[t - 2, t + 2] for t in times[:3]])))


def test_lazy_spectra_give_the_same(chirps):
    spectra, times = chirps
    options = {"resolved": {"GPS": times[:4], "snr": [60, 9, 60, 9]}, "resolved_snr": 50}
    assert gp.search(spectra.chunk(segment=70), **options).equals(gp.search(spectra, **options))
