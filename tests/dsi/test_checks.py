"""DSI's checks, on counts of peaks that are drawn from a known model with no strain at all."""

import numpy as np
import pytest
from scipy.optimize import brentq

from gwpopcorn.core.errors import Check
from gwpopcorn.dsi.checks import STRENGTHS, checked, is_measured

BLOCKS, SLIDES, SEGMENTS = 16, 100, 10**6
RATE, VOLUME = 200, 2.0
# The mergers' strengths, about the rate's inverse. Noise makes 1 / strength times as many peaks.
SHAPE = np.exp(-(np.log(STRENGTHS * RATE) ** 2) / 18) * (STRENGTHS > 1e-4)
SHAPE /= SHAPE.sum()
CELLS = np.ones((BLOCKS, 2, 3, 1)) / (BLOCKS * 6)  # (block, mass, range of SNR, strength)


def search(seed, rate=RATE, found=1, noise=1, singles=0, catalogued=1, injections=20_000, cut=9):
    """Return the checks of data in which this part of the mergers is `found`, in any cell.

    The `noise` makes so many times the model's peaks, and so many of each merger stay in a slide.
    """
    rng = np.random.default_rng(seed)
    background = noise * VOLUME * CELLS * SHAPE / STRENGTHS
    mergers = CELLS * SHAPE * found
    # Each injection stands for twice its share of the volume, since half of them are missed.
    weight, quiet = 2 * VOLUME / injections, background * injections / SEGMENTS
    counts = [
        rng.poisson(background + rate * VOLUME * mergers),
        rng.poisson(SLIDES * (background + singles * rate * VOLUME * mergers)),
        rng.multinomial(injections, np.r_[mergers.ravel() / 2, 0])[:-1].reshape(mergers.shape)
        + rng.poisson(quiet),
        rng.poisson(injections / 2 * singles * mergers + 2 * quiet),
    ]
    weights = np.array([1, 1, weight, weight])[:, None, None, None]
    segments = [SEGMENTS, SLIDES * SEGMENTS, weight * injections, 2 * weight * injections]
    volumes = CELLS[:, None, ..., 0] * VOLUME * np.array([1, SLIDES, 1, 0])[:, None, None]
    fields = {
        "census_gps": np.arange(BLOCKS),
        "census_snr": np.array([0, 7, 8]),
        "census_peaks": np.stack(counts, axis=1) * weights,
        "census_squares": np.stack(counts, axis=1) * weights**2,
        "census_volume_time": volumes,
        "census_segments": np.tile(segments, (BLOCKS, 1)) / BLOCKS,
        "census_injections": np.full(BLOCKS, injections / BLOCKS),
        "census_catalogued": rng.poisson(catalogued * rate * VOLUME / 2 / BLOCKS, BLOCKS),
        "census_catalogue_volume_time": np.full(BLOCKS, VOLUME / 2 / BLOCKS),
        "peak_strength": np.repeat(STRENGTHS, counts[0].sum(axis=(0, 1, 2))),
    }
    fields["peak_odds"] = fields["peak_strength"]
    result, findings = checked(fields, {"resolved_snr": cut, "segment_duration": 4})
    return fields | result, {(x.code, x.subject) for x in findings if x.suspect}


def fitted(result):
    return result["split_merger_rate"][result["split"].index("below the threshold")]


def test_sound_runs_pass_and_their_errors_are_their_scatter():
    results, failed = zip(*(search(seed, injections=2000) for seed in range(100)), strict=True)
    assert sum(map(bool, failed)) <= 5
    for rates in [x["calibrated_merger_rate"] for x in results], list(map(fitted, results)):
        median, lower, upper, _ = np.transpose(rates)
        assert median.mean() == pytest.approx(RATE, rel=0.03)
        assert 83 <= np.sum((lower < RATE) & (upper > RATE)) <= 97
    for name, truth in ("efficiency", 1), ("slide_merger_rate", 0):
        pulls = np.array([(x[name] - truth) / x[f"{name}_error"] for x in results])
        assert 0.6 < np.sqrt(np.mean(pulls**2)) < 1.3


def test_the_fitted_rate_is_that_of_the_peaks_one_by_one():
    result, _ = search(1)
    strengths = result["peak_strength"]
    best = brentq(lambda x: np.sum(strengths / (1 + x * strengths)) - VOLUME, 1, 1e4)
    assert fitted(result)[0] == pytest.approx(best, rel=0.01)
    np.testing.assert_allclose(result["peak_p_astro"], 1 / (1 + 1 / best / strengths), rtol=0.02)


def test_mergers_that_the_model_loses_are_noticed_and_restored():
    result, failed = search(2, rate=5 * RATE, found=0.75)
    assert (Check.EFFICIENCY, "") in failed
    assert result["efficiency"] == pytest.approx(0.75, abs=0.04)
    assert fitted(result)[0] < 0.82 * 5 * RATE
    assert result["calibrated_merger_rate"][0] == pytest.approx(5 * RATE, rel=0.08)


def test_a_bias_that_is_lost_in_the_rates_error_is_only_a_warning(monkeypatch):
    monkeypatch.setitem(globals(), "VOLUME", 0.1)
    result, failed = search(8, found=0.75)
    assert result["efficiency"] < 1 - 3 * result["efficiency_error"]
    assert not failed
    assert (Check.EFFICIENCY, "") in search(8, found=0.3)[1]


def test_noise_that_the_model_lacks_is_noticed_and_subtracted():
    result, failed = search(3, noise=2)
    assert (Check.BACKGROUND, "") in failed
    assert fitted(result)[0] > 1.5 * RATE
    assert result["calibrated_merger_rate"][1] < RATE < result["calibrated_merger_rate"][2]


def test_mergers_that_stay_in_the_slides_are_not_subtracted_as_noise():
    result, _ = search(4, rate=5 * RATE, singles=0.3)
    assert result["calibrated_merger_rate"][0] == pytest.approx(5 * RATE, rel=0.08)
    assert result["efficiency"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("subject", "axis", "shares"),
    [("date", 0, [1] * 8 + [0.3] * 8), ("mass", 1, [1, 0.3]), ("SNR", 2, [1, 1, 0.2])],
)
def test_parts_that_disagree_are_named(subject, axis, shares):
    found = np.expand_dims(shares, [x for x in range(4) if x != axis])
    splits = {name for code, name in search(5, found=found)[1] if code is Check.SPLITS}
    assert splits - {"catalogue"} == {subject}


def test_wrong_masses_show_in_the_mergers_that_are_set_aside():
    found = np.array([[0.5, 0.5, 0.1], [0.5, 0.5, 1]])[..., None]  # (mass, range of SNR, 1)
    assert (Check.SPLITS, "mass") in search(9, rate=5 * RATE, found=found, cut=8)[1]


def test_a_catalogue_with_too_many_mergers_is_noticed():
    assert search(6, catalogued=2)[1] == {(Check.SPLITS, "catalogue")}


def test_a_sure_but_small_difference_does_not_matter():
    result, failed = search(7, rate=100 * RATE, catalogued=1.2, found=0.95)
    assert result["split_p_value"].min() < 1e-6
    assert not failed


def test_noise_has_as_many_peaks_above_each_false_alarm_rate_as_it_says():
    years, results = 4 * SEGMENTS / 31_557_600, [search(seed, rate=0)[0] for seed in range(30)]
    for expected in 3, 30, 300:
        counts = [np.sum(x["peak_far"] * years < expected) for x in results]
        # Here every peak lies on a node, and the number falls by a quarter from one to the next.
        assert np.mean(counts) == pytest.approx(expected, rel=0.25)
    assert min(x["slide_merger_rate"] for x in results) < 0


def test_too_few_injections_do_not_draw_the_mergers_curve():
    # Each merger also leaves peaks in the slides, which the model would take for more mergers.
    result, _ = search(3, injections=20, singles=0.2)
    curve = result["peaks_above"][result["peak_curve"].index("mergers")]
    assert not is_measured(result["efficiency_error"])
    assert (np.diff(curve) <= 0).all()
    assert curve[0] == pytest.approx(fitted(result)[0] * VOLUME, rel=0.01)
