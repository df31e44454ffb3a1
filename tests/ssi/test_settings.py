"""Each correction of the robust form, by the difference that it makes on the same data.

The scatter of the data cancels in such a pair, so a few thousand segments show a few percent.
"""

from functools import cache

import numpy as np
import pytest

import gwpopcorn as gp
from gwpopcorn.likelihood.settings import Form
from gwpopcorn.ssi.settings import RobustSettings

pytestmark = pytest.mark.filterwarnings("ignore:in the cross-correlation check")


def statistic(spectra, parameter="omega_gw", which="median", priors=None, **off):
    """A statistic of the posterior, with the corrections `off` turned off."""
    form = Form("robust", robust=RobustSettings(**off)) if off else "robust"
    result = gp.search(spectra, form=form, priors=priors)
    return float(result.summary.sel(parameter=parameter, statistic=which))


@cache
def data(kind):
    if kind == "measured noise":
        strain, injections = gp.simulate_strain(
            "chirps", 3000, 0.2, 1.5, 3, f_high=84, sample_rate=256
        )
        return gp.compute_spectra(strain, colocated=True, f_high=84).assign_attrs(injections.attrs)
    noise = {"clean": {}, "drift": {"drift": 0.1}, "glitches": {"glitch_rate": 0.1}}[kind]
    return gp.simulate("chirps", 4000, 0.1, 1.5, seed=3, **noise)


@pytest.mark.parametrize(
    ("kind", "off", "least"),
    [
        ("clean", {"sparsity": 0}, 1.005),
        ("drift", {"largest_drift": 0}, 1.15),
        ("drift", {"burst_blind_level": False}, 1.15),
        ("measured noise", {"corrects_self_inclusion": False}, 1.04),
        ("measured noise", {"psd_refits": 0}, 1.15),
    ],
    ids=str,
)
def test_omega_gw_is_higher_without(kind, off, least):
    assert statistic(data(kind), **off) / statistic(data(kind)) > least


def test_bursts_that_share_a_segment_with_a_glitch_are_made_up_for():
    ratio = statistic(data("glitches"), counts_lost_bursts=False) / statistic(data("glitches"))
    # A fifth of the segments have a glitch, and about half of those can hide a burst.
    assert 0.8 < ratio < 0.95


def test_tempering_keeps_loud_bursts_of_another_spectrum_from_raising_the_duty_cycle():
    spectra = gp.simulate("stochastic-bursts", 3000, 0.03, 30, seed=3, alpha=-3)
    truth = float((spectra.injected_omega > 0).mean())
    with_it = statistic(spectra, "duty_cycle")
    assert statistic(spectra, "duty_cycle", tempering_onset=np.inf) / with_it > 1.25
    assert with_it == pytest.approx(truth, rel=0.25)


def test_the_crowding_penalty_gives_a_limit_where_no_burst_can_be_confirmed():
    narrow = gp.simulate("chirps", 1000, 0, 50, seed=3, f_high=22)
    limit = (narrow, "duty_cycle", "upper_limit", {"omega_burst": 1})
    assert statistic(*limit) < 10 / 1000
    assert statistic(*limit, penalises_crowding=False) > 0.3


def test_counting_confirmed_bursts_keeps_the_duty_cycle_from_falling_back_on_the_prior():
    spectra = gp.simulate("chirps", 1000, 0.05, 30, seed=3)
    assert statistic(spectra, "duty_cycle", "lower") > 0.025
    assert statistic(spectra, "duty_cycle", "lower", counts_confirmed_bursts=False) < 0.005


@cache
def mergers(**options):
    """The merger rate of nearby mergers in known noise, for `Cosmological`'s options."""
    binaries = gp.BinaryPopulation(z_max=0.3)
    spectra = gp.simulate("bbh", 600, 0.1, seed=3, z_max=0.3)
    known = {"noise_scale_H1": 1, "noise_scale_L1": 1}
    result = gp.search(spectra, "ssi", "full", gp.Cosmological(binaries, **options), known)
    return float(result.summary.sel(parameter="merger_rate", statistic="median"))


def test_ignoring_segment_boundaries_raises_the_merger_rate():
    assert mergers(boundaries=False) / mergers() > 1.05


@pytest.mark.filterwarnings("ignore:.*noise level scatters")
def test_mass_classes_fit_light_mergers_better_than_one_spectrum():
    mass = 8
    alike = {
        "mass_min": 0.9 * mass,
        "mass_max": 1.1 * mass,
        "peak_fraction": 0,
        "mass_smoothing": 0,
    }
    near = {"z_min": mass / 400, "z_max": mass / 300}
    spectra = gp.simulate("bbh", 60, 0.3, seed=3, population=alike | near)
    fixed = {"duty_cycle": 0.3, "noise_scale_H1": 1, "noise_scale_L1": 1}
    three, one = (
        gp.search(spectra, "ssi", "full", gp.Cosmological({"z_max": 0.3}, **options), fixed)
        for options in ({}, {"n_classes": 1})
    )
    assert three.ln_bayes_factor > one.ln_bayes_factor + 5


@cache
def with_lines():
    """Noise alone, with lines that both detectors have but that are not coherent."""
    lines = dict.fromkeys(np.arange(22.0, 50, 4), 30)
    options = {"seed": 1, "lines": lines, "f_high": 84, "sample_rate": 256}
    return gp.compute_spectra(gp.simulate_strain("bbh", 3600, 0, **options)[0], f_high=84)


FAINT = gp.SingleAmplitude(1e-5)


@pytest.mark.filterwarnings("ignore:the posterior of")
@pytest.mark.parametrize("off", [{"most_unevenness": np.inf}, {"chance_unevenness": np.inf}])
def test_lines_that_make_a_bin_uneven_do_not_pass_for_bursts(off):
    spectra = with_lines()
    fooled = gp.search(spectra, form=Form("robust", robust=RobustSettings(**off)), population=FAINT)
    result = gp.search(spectra, population=FAINT)
    assert (fooled.verdict, result.verdict) == ("detection", "limit")
    assert result.uneven_bins == "[[20.0, 48.0], [60.0, 64.0]]"  # the last is the mains
    point = {"duty_cycle": 0.5, "omega_burst": 1e-6}
    clean = spectra.sel(frequency=(spectra.frequency > 48) & (abs(spectra.frequency - 62) > 2))
    found, wanted = (
        gp.SSILikelihood(x, FAINT).log_likelihood_ratio(point) for x in (spectra, clean)
    )
    # Not exactly, since the model of glitches tiles each one's own band.
    assert found == pytest.approx(wanted, rel=0.03)


@pytest.mark.filterwarnings("ignore:the posterior of")
def test_chance_does_not_make_a_bin_uneven():
    strain, _ = gp.simulate_strain("chirps", 64, seed=1, f_high=84, sample_rate=256)
    spectra = gp.compute_spectra(strain, colocated=True, f_high=84)
    assert "uneven_bins" not in gp.search(spectra).attrs
    hasty = Form("robust", robust=RobustSettings(chance_unevenness=0))
    assert "uneven_bins" in gp.search(spectra.sel(frequency=slice(40)), form=hasty).attrs


@pytest.mark.filterwarnings("ignore:the posterior of")
def test_a_later_notch_does_not_hide_an_uneven_bin():
    notches = [(f - 0.3, f + 0.3) for f in range(22, 50, 4)]
    result = gp.search(gp.select_spectra(with_lines(), notches=notches), population=FAINT)
    assert result.uneven_bins == "[[20.0, 48.0], [60.0, 64.0]]"


@pytest.mark.filterwarnings("ignore:the posterior of")
def test_a_band_that_is_full_of_lines_is_not_searched_in_silence():
    spectra = with_lines()
    with pytest.warns(gp.PopcornWarning, match="20 to 48 Hz, so SSI leaves out most"):
        gp.search(spectra.sel(frequency=slice(60)), population=FAINT)
    with pytest.warns(gp.PopcornWarning, match="pass for faint bursts"):
        assert gp.search(spectra.sel(frequency=slice(48)), population=FAINT).verdict == "suspect"


def test_a_catalogues_snr_still_has_the_bins_that_are_left_out():
    def snr_squared(form):
        options = {"resolved": [], "resolved_snr": 9}
        model = gp.SSILikelihood(
            with_lines(), gp.Cosmological(n_classes=1), form, **options
        )._points.model
        return model.selection(model.sources().classes[0]).snr_squared

    every_bin = Form("robust", robust=RobustSettings(most_unevenness=np.inf))
    assert snr_squared("robust") == pytest.approx(snr_squared(every_bin), rel=0.1)
