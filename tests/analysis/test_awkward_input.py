"""Priors and hand-built Datasets that a grid or a kernel could get quietly wrong."""

import numpy as np
import pytest
from bilby.core import prior as bp
from scipy.integrate import quad

import gwpopcorn as gp

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*in the cross-correlation check"),
    pytest.mark.filterwarnings("ignore:.*the segments' estimates scatter"),
    pytest.mark.filterwarnings("ignore:.*times its noise_power"),
]


@pytest.fixture(scope="module")
def spectra():
    return gp.simulate("stochastic-bursts", 100, 0.2, 3, seed=1, f_high=60)


@pytest.fixture(scope="module")
def noise():
    return gp.simulate("stochastic-bursts", 100, 0, 3, seed=2, f_high=60)


def ln_b(*args, **kwargs):
    return float(gp.search(*args, **kwargs).ln_bayes_factor)


def conditional():
    def condition(reference, omega_burst):
        return {"minimum": 0, "maximum": omega_burst / 3}

    return bp.ConditionalUniform(condition_func=condition, minimum=0, maximum=1)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"duty_cycle": bp.Constraint(0, 0.5)}, "a constraint"),
        ({"omega_gw": bp.Constraint(0, 0.5)}, "a constraint"),
        ({"duty_cycle": conditional()}, "another parameter"),
        ({"duty_cycle": bp.SlabSpikePrior(bp.Uniform(0, 1), 0, 0.5)}, "single values"),
        ({"duty_cycle": bp.Categorical(2)}, "single values"),
        ([0.1, 0.2], "must map names"),
    ],
)
def test_priors_that_are_not_densities_are_refused(spectra, priors, message):
    with pytest.raises(gp.InputError, match=message):
        gp.search(spectra, priors=priors)


def test_a_prior_that_diverges_at_zero_is_integrated(noise):
    likelihood = gp.SSCLikelihood(noise)

    def ratio(u):
        return np.exp(likelihood.log_likelihood_ratio({"omega_gw": u**2}))

    found = ln_b(noise, "ssc", priors={"omega_gw": bp.PowerLaw(-0.5, 0, 1)})
    assert found == pytest.approx(np.log(quad(ratio, 0, 1)[0]), abs=0.01)


def test_a_very_narrow_prior_acts_as_a_fixed_value(spectra):
    narrow = ln_b(spectra, priors={"duty_cycle": bp.TruncatedGaussian(0.1, 1e-5, 0, 1)})
    assert narrow == pytest.approx(ln_b(spectra, priors={"duty_cycle": 0.1}), abs=0.01)


@pytest.mark.parametrize("form", ["reduced", "full"])
def test_a_far_too_wide_prior_costs_only_its_volume(spectra, form):
    narrow, wide = (
        ln_b(spectra, "ssc", form, priors={"omega_gw": bp.Uniform(0, top)}) for top in (10, 1e11)
    )
    assert narrow - wide == pytest.approx(np.log(1e10), abs=0.01)


def test_no_background_has_no_evidence(spectra):
    assert ln_b(spectra, "ssc", "full", priors={"omega_gw": 0}) == pytest.approx(0, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*lies outside the allowed range")
def test_a_sampler_keeps_to_allowed_values(noise):
    priors = {"duty_cycle": bp.Uniform(-1, 1), "omega_burst": 0.1}
    options = {"nlive": 50, "seed": 1, "dlogz": 1}
    result = gp.search(
        noise, "ssi", "reduced", priors=priors, sampler="dynesty", sampler_options=options
    )
    assert result.samples.sel(parameter="duty_cycle").min() >= 0


def test_the_order_of_priors_does_not_stop_results_combining(spectra):
    first = gp.search(spectra.isel(segment=slice(50)), priors={"alpha": 0, "omega_continuous": 0})
    rest = spectra.isel(segment=slice(50, None))
    second = gp.search(rest, priors={"omega_continuous": 0, "alpha": 0})
    assert gp.combine([first, second]).n_segments == 100


def test_colocated_detectors_may_have_hyphens_in_their_names(spectra):
    renamed = spectra.assign_coords(detector=["det-1", "det-2"], baseline=["det-1-det-2"])
    assert ln_b(renamed) == ln_b(spectra)


@pytest.mark.parametrize(("name", "dtype"), [("auto_power", "f4"), ("cross_power", "c8")])
def test_powers_that_underflowed_are_refused(spectra, name, dtype):
    scale = 1e-46 / float(spectra.noise_power.min())
    faint = spectra.assign(
        {key: spectra[key] * scale for key in ("auto_power", "cross_power", "noise_power")}
    )
    with pytest.raises(gp.InputError, match=f"'{name}' is in single precision"):
        gp.search(faint.assign({name: faint[name].astype(dtype)}))


def test_impossible_cross_power_is_pointed_out(spectra):
    with pytest.warns(gp.PopcornWarning, match="normalised alike"):
        gp.search(spectra.assign(cross_power=4 * spectra.cross_power))


@pytest.mark.parametrize("factor", [0.5, 1, 2])
def test_a_wrong_noise_level_in_a_narrow_band_is_pointed_out(noise, factor):
    narrow = noise.isel(frequency=slice(3))
    result = gp.search(narrow.assign(noise_power=factor * narrow.noise_power))
    assert ("times its noise_power" in result.attrs["warnings"]) == (factor != 1)


def test_both_forms_of_ssc_give_the_standard_estimate(noise):
    reduced, full = (gp.search(noise, "ssc", form) for form in ("reduced", "full"))
    sigma = float(reduced.sigma)
    assert float(full.sigma) == pytest.approx(sigma, rel=0.05)
    assert float(full.point_estimate) == pytest.approx(
        float(reduced.point_estimate), abs=sigma / 20
    )


@pytest.mark.filterwarnings("ignore:.*noise_power has the wrong shape")
def test_lines_that_a_model_curve_lacks_do_not_collapse_the_noise_level():
    spectra = gp.simulate("bbh", 64, duty_cycle=0, seed=3)
    rough = 1.4 + 300.0 * (abs(spectra.frequency - 28) < 4)
    result = gp.search(
        spectra.assign({name: spectra[name] * rough for name in ("auto_power", "cross_power")})
    )
    np.testing.assert_allclose(result.noise_level, 1.4, rtol=0.03)
    assert "wrong shape" in result.attrs["failed_checks"]


def test_a_wrong_level_spoils_only_the_side_figure_of_the_robust_form():
    spectra = gp.simulate("bbh", 64, duty_cycle=0, seed=3)
    result = gp.search(spectra.assign(noise_power=spectra.noise_power / 1.5))
    assert "ssc_sigma does not" in result.attrs["warnings"]
    assert result.attrs["failed_checks"] == "[]"


@pytest.mark.parametrize(
    ("method", "duty_cycle", "suspect"),
    [("ssi", 0.02, False), ("ssc", 0.02, True), ("ssc", 0.5, False)],
)
def test_loud_bursts_make_ssc_suspect_only_if_they_can_change_its_answer(
    method, duty_cycle, suspect
):
    result = gp.search(gp.simulate("stochastic-bursts", 300, duty_cycle, 30, seed=1), method)
    assert "times their sigma" in result.attrs["warnings"]
    assert (result.attrs["failed_checks"] != "[]") == suspect


@pytest.mark.filterwarnings("ignore:.*observed in few segments")
def test_a_detector_that_never_observes_leaves_no_nan():
    spectra = gp.simulate("bbh", 32, duty_cycle=0, seed=1, detectors=["H1", "L1", "V1"])
    observing = (spectra.detector != "V1") & (spectra.gps_start > -1)
    result = gp.search(spectra.assign(observing=observing), "ssc")
    assert not [name for name in result.data_vars if result[name].isnull().any()]
    assert "V1 observed in few segments or none" in result.attrs["warnings"]
    with pytest.raises(gp.InputError, match="no segment in which two detectors"):
        gp.search(spectra.assign(observing=observing & (spectra.detector == "H1")), "ssc")
