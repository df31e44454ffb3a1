"""From a likelihood and the settings to a posterior. The three searches share these steps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from gwpopcorn.core.errors import Check, Finding, InputError, quietly, warn
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import baseline_names
from gwpopcorn.inference.calibration import Calibration, scaled_parameter
from gwpopcorn.inference.derived import ShapeFactors
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.priors import bounds_of, choose_priors, model_bounds, with_fixed_shape
from gwpopcorn.inference.samples import check_sampler, sampling
from gwpopcorn.inference.shapes import shape_fields
from gwpopcorn.inference.space import Bounds, Likelihood, ParameterSpace
from gwpopcorn.inference.table import LikelihoodTable, NoiseScalePoints
from gwpopcorn.likelihood.checks import check_strain
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.model import Model
from gwpopcorn.likelihood.parts import Slides
from gwpopcorn.likelihood.resolved import Unresolved
from gwpopcorn.likelihood.sampled_shape import needs_sampler, sample_shape, samples_for
from gwpopcorn.likelihood.settings import SearchSettings, choose_spectrum
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.descriptions import describe

__all__ = [
    "Fit",
    "Searched",
    "first_scale_points",
    "infer",
    "model_of",
    "priors_of",
    "table_bounds",
]

L = TypeVar("L", bound=Likelihood)
M = TypeVar("M", bound=Model)

_MOST_PASSES = 12


def model_of(kind: type[M], data: Data, settings: SearchSettings) -> M:
    """Return the model of this `kind` for the `settings`, or raise `InputError`."""
    spectrum = choose_spectrum(
        data, settings.alpha, settings.f_ref, settings.hubble_constant, settings.spectrum
    )
    population = _population_of(settings, data.spectra.attrs)
    population, _ = with_fixed_shape(population, settings.priors)
    model = kind(data, settings.form, spectrum, population, settings.resolved_snr)
    check_strain(model)
    model.check()
    return model


def _population_of(settings: SearchSettings, attrs: Mapping[Any, Any]) -> Any:
    if settings.population is not None:
        return settings.population
    if "binary_population" in attrs:
        return Cosmological(attrs["binary_population"])
    return None if settings.population_samples is None else Cosmological()


def priors_of(space: ParameterSpace, settings: SearchSettings) -> dict[str, Any]:
    """Return the prior on each parameter. Any that fixed the population's shape has acted."""
    _, given = with_fixed_shape(space.population.source, settings.priors)
    shaped = settings.population_samples is not None
    return choose_priors(space, given, settings.continuous, shaped, settings.rate_range)


def table_bounds(space: ParameterSpace, bounds: Bounds, calibration: Calibration | None) -> Bounds:
    """Return where ln L is needed: within `bounds`, and as far as a calibration error reaches."""
    top = space.domain[scaled_parameter(bounds)][1]
    return calibration.widened(bounds, top) if calibration else bounds


def first_scale_points(likelihood: Likelihood, priors: Mapping[str, Any]) -> NoiseScalePoints:
    """Return the noise levels at which to tabulate first: the Dataset's own, unless inferred."""
    names = likelihood.space.noise_parameters
    return likelihood.scale_points([bounds_of(priors[name], name, (0, np.inf)) for name in names])


def infer(
    likelihood: Likelihood,
    priors: Mapping[str, Any],
    resolution: float,
    runner: Runner,
    calibration: Calibration | None = None,
) -> tuple[Posterior, list[Finding]]:
    """Return the posterior, tabulating ln L again until it is accurate, and any doubts."""
    space = likelihood.space
    bounds = model_bounds(space, priors)
    constants = dict[str, Any](space.constants)
    if space.rate_per_duty_cycle and space.population.mergers:
        shape = {name: ends for name, ends in bounds.items() if name in space.shape_domain}
        constants |= ShapeFactors.measure(space.population.mergers, shape).attrs
    if calibration:
        constants |= calibration.attrs

    scale_points, fineness = first_scale_points(likelihood, priors), resolution
    for _ in range(_MOST_PASSES):
        axes = likelihood.axes(table_bounds(space, bounds, calibration), fineness)
        table = likelihood.tabulation(axes, scale_points, fineness)(runner, None)
        posterior = Posterior(table, priors, bounds, resolution, constants)
        shift = posterior.level_shift
        if np.any(np.abs(shift) > 2 * scale_points.step[scale_points.free]):
            scale_points = scale_points.moved(np.clip(shift, -0.5, 0.5))
        elif posterior.error <= posterior.tolerance:
            return posterior, []
        elif fineness < 4 * resolution:
            fineness *= 2
        else:
            message = f"ln B has a numerical error of about {posterior.error:.2g}"
            return posterior, [Finding(message, Check.NUMERICAL_ERROR)]
    unsettled = "the noise levels did not settle, so the result is rough: check noise_power"
    return posterior, [Finding(unsettled, suspect=True)]


@dataclass(eq=False)
class Fit:
    """A `posterior`, and the other arguments of `make_result`, to which a search adds its own.

    Parameters
    ----------
    said, findings
        What has been warned of already, and what has not.
    """

    posterior: Posterior
    said: list[Finding]
    findings: list[Finding]
    attrs: dict[str, Any]
    fields: dict[str, Any]
    parts: dict[str, LikelihoodTable]
    sampled: Callable[[xr.Dataset], xr.Dataset] | None

    @classmethod
    def of(
        cls,
        set_up: Callable[[SearchSettings], L],
        settings: SearchSettings,
        runner: Runner,
        earlier: Sequence[Finding] = (),
    ) -> tuple[L, "Fit"]:
        """`set_up` the likelihood, warn of the `earlier` findings and its own, and infer."""
        if not 0.5 <= settings.resolution <= 8:
            raise InputError(f"resolution must lie between 0.5 and 8, not {settings.resolution}")
        if settings.sampler is not None:
            check_sampler(settings.sampler)
        with quietly() as said:
            likelihood = set_up(settings)
            priors = priors_of(likelihood.space, settings)
            samples = samples_for(likelihood.space, settings)
        for finding in (*earlier, *said):  # now, since the rest can take hours
            warn(finding)

        baselines = baseline_names(likelihood.space.detectors)
        calibration = Calibration.given(settings.calibration_error, baselines)
        sampled = None
        if needs_sampler(likelihood.space, priors, settings):
            at_median, sampled = sample_shape(likelihood, priors, settings, runner.progress)
            with quietly():
                likelihood = set_up(at_median)
                priors = priors_of(likelihood.space, at_median)
        posterior, findings = infer(likelihood, priors, settings.resolution, runner, calibration)
        findings += _idle_settings(posterior, settings)

        space = likelihood.space
        attrs = _about_search(space, settings, "alpha" in priors) | posterior.attrs
        fields, parts = dict[str, Any](), {}
        if samples and space.population.mergers:
            fields, shapes = shape_fields(
                space.population.mergers, samples, space.most_shape_tables
            )
            parts["shape"] = likelihood.shape_tables(shapes, posterior.likelihood, runner)
            attrs["population_samples"] = samples.description
        sampled = sampled or sampling(posterior, settings, runner.progress)
        return likelihood, cls(
            posterior, [*earlier, *said], findings, attrs, fields, parts, sampled
        )

    def add_slides(self, slides: Slides) -> None:
        """Keep the tables and the variables of time slides."""
        self.parts["slide"] = slides.tables.on(self.posterior.likelihood)
        self.fields |= slides.fields


@dataclass(frozen=True, eq=False)
class Searched:
    """What a search of spectra gives: its `model` of the `unresolved` data, and the `fit`."""

    model: Model
    unresolved: Unresolved
    fit: Fit


def _about_search(
    space: ParameterSpace, settings: SearchSettings, varies_alpha: bool
) -> dict[str, Any]:
    return {
        "method": space.method,
        "form": space.form,
        "alpha": "see priors" if varies_alpha else getattr(space.spectrum, "alpha", "none"),
        "f_ref": settings.f_ref,
        "hubble_constant": settings.hubble_constant,
        "spectrum": describe(space.spectrum),
        "population": describe(space.population.source),
    }


def _idle_settings(posterior: Posterior, settings: SearchSettings) -> list[Finding]:
    """Say which of the `settings` have no effect, or less than they seem to."""
    messages = []
    if settings.sampler_options and settings.sampler is None:
        messages.append("sampler_options has no effect without a sampler, such as 'dynesty'")
    if "alpha" in posterior.priors and settings.alpha is not None:
        messages.append(
            f"alpha={settings.alpha:g} is not held fixed, since alpha is also a parameter of the "
            "search: give only one"
        )
    if "calibration_error" in posterior.constants and "omega_continuous" in posterior.priors:
        messages.append("calibration_error applies to the bursts, and not to omega_continuous")
    return list(map(Finding, messages))
