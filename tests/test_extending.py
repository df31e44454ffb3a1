"""The extension points of docs/development.md, whose own examples `test_docs` runs."""

from dataclasses import dataclass

import numpy as np
import pytest
from bilby.core.prior import LogUniform, Uniform

import gwpopcorn as gp
from gwpopcorn.core.parameters import PARAMETERS, Parameter
from gwpopcorn.likelihood.settings import Form
from gwpopcorn.physics.populations import BinnedPopulation, SourceClass
from gwpopcorn.physics.spectrum import PowerLaw
from gwpopcorn.simulation.glitches import GLITCHES, GlitchKind
from gwpopcorn.simulation.simulate import SCENARIOS
from gwpopcorn.ssi.likelihood import SSIModel

pytestmark = pytest.mark.filterwarnings("ignore:in the cross-correlation check")

KNOWN = {"noise_scale_H1": 1, "noise_scale_L1": 1}


@pytest.fixture(scope="module")
def spectra():
    return gp.simulate("stochastic-bursts", 300, 0.1, seed=1, f_high=84)


def ln_b(*arguments, **options):
    return float(gp.search(*arguments, **options).ln_bayes_factor)


@pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")
def test_a_new_parameter_is_inferred_saved_combined_and_drawn(spectra, monkeypatch, tmp_path):
    def factor(frequency, tilt, spectrum):
        return (frequency / spectrum.f_ref) ** tilt

    tilt = Parameter(
        "tilt", "", "tilt", "$t$", domain=(-5, 5), signed=True, spectral_factor=factor, step=0.25
    )
    monkeypatch.setitem(PARAMETERS, "tilt", tilt)
    # It is alpha - 2/3 by another name.
    new = gp.search(spectra, priors={"tilt": Uniform(-1, 1)})
    old = gp.search(spectra, priors={"alpha": Uniform(-1 / 3, 5 / 3)})
    assert new.ln_bayes_factor == pytest.approx(float(old.ln_bayes_factor), abs=1e-3)
    np.testing.assert_allclose(
        new.summary.sel(parameter="tilt") + 2 / 3, old.summary.sel(parameter="alpha"), atol=1e-3
    )
    gp.save(new, tmp_path / "new.nc")
    again = gp.combine([tmp_path / "new.nc"])
    assert again.ln_bayes_factor == pytest.approx(float(new.ln_bayes_factor), abs=1e-3)
    assert any("$t$" in axes.get_xlabel() for axes in gp.plot_posterior(again).axes)

    # With alpha, only their sum matters.
    likelihood, point = gp.SSILikelihood(spectra), {"duty_cycle": 0.1, "omega_burst": 0.8}
    assert likelihood.log_likelihood_ratio(point | {"alpha": 0.2, "tilt": 0.8}) == pytest.approx(
        likelihood.log_likelihood_ratio(point | {"alpha": 1})
    )


def test_a_new_form_is_chosen_by_its_name(spectra, monkeypatch):
    monkeypatch.setattr(SSIModel, "forms", (*SSIModel.forms, Form("known-noise")))
    result = gp.search(spectra, form="known-noise")
    assert result.form == "known-noise"
    assert result.ln_bayes_factor == pytest.approx(
        ln_b(spectra, form="full", priors=KNOWN), abs=1e-6
    )


def test_a_population_needs_no_base_class(spectra):
    class Shell:
        omega_max = spectra.omega_max
        support = gp.UniformInVolume(omega_max).support
        density = gp.UniformInVolume(omega_max).density

    options = {"form": "reduced", "priors": {"omega_burst": LogUniform(0.1, 2)}}
    assert ln_b(spectra, population=Shell(), **options) == pytest.approx(
        ln_b(spectra, **options), abs=0.01
    )


def test_a_population_of_classes_is_their_weighted_mean(spectra):
    amplitudes = gp.SingleAmplitude(10)

    @dataclass(frozen=True)
    class TwoSpectra:
        weight: float

        def seen_by(self, band, spectrum):
            classes = [
                SourceClass(weight, PowerLaw(alpha).power(band.frequency), amplitudes)
                for weight, alpha in ((self.weight, 0), (1 - self.weight, 2))
            ]
            return BinnedPopulation(self, amplitudes, lambda shape: tuple(classes))

    burst = spectra.isel(segment=[int(spectra.injected_omega.values.argmax())])
    point = {"duty_cycle": 1, "omega_burst": 1}
    first, second, mixed = (
        gp.SSILikelihood(burst, TwoSpectra(weight), "full").log_likelihood_ratio(point)
        for weight in (1, 0, 0.3)
    )
    assert abs(first - second) > 0.5
    assert mixed == pytest.approx(np.logaddexp(first + np.log(0.3), second + np.log(0.7)))


def test_a_new_waveform_is_a_template():
    class Doubled:
        def frequency_domain(self, *arguments, **options):
            return 2 * gp.AnalyticChirp().frequency_domain(*arguments, **options)

    strain, _ = gp.simulate_strain("chirps", 8, 0.5, seed=1)
    ours, theirs = (
        gp.compute_spectra(strain, noise="white", colocated=True, templates=waveform)
        for waveform in (gp.AnalyticChirp(), Doubled())
    )
    np.testing.assert_allclose(theirs.template_overlap, 2 * ours.template_overlap)


def test_a_new_scenario_and_a_new_glitch_are_chosen_by_name(monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Lighter(SCENARIOS["chirps"]):
        mass: float = 10.0

    def tone(rng, time):
        return np.exp(-(time**2)) * np.cos(2 * np.pi * 102 * time)

    monkeypatch.setitem(SCENARIOS, "lighter", Lighter)
    monkeypatch.setitem(GLITCHES, "tone", GlitchKind(tone, (30, 40)))
    spectra = gp.simulate("lighter", 10, 0, seed=1, glitch_rate=1, glitch_kinds=["tone"])
    assert spectra.omega_max == gp.simulate("chirps", 1, mass=10, seed=1).omega_max
    assert spectra.auto_power.mean(["segment", "detector"]).idxmax() == 101.875
