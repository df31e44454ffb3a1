"""A search of one Dataset of spectra, from the settings to the result. `analyse` has every step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.analysis.checks import data_findings, noise_fields, setting_findings
from gwpopcorn.analysis.lines import check_lines
from gwpopcorn.analysis.parts import Slides, slide_spectra, stages
from gwpopcorn.analysis.sampled_shape import needs_sampler, sample_shape, samples_for
from gwpopcorn.core.errors import Check, Finding, InputError, check_choice, quietly, warn
from gwpopcorn.core.progress import steps
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.validation import check_spectra
from gwpopcorn.inference.calibration import Calibration, scaled_parameter
from gwpopcorn.inference.derived import ShapeFactors
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.priors import bounds_of, choose_priors, model_bounds, with_fixed_shape
from gwpopcorn.inference.result import announced, make_result, span_fields
from gwpopcorn.inference.samples import check_sampler, sampling
from gwpopcorn.inference.shapes import shape_fields
from gwpopcorn.inference.verdict import loudest_burst
from gwpopcorn.likelihood.checks import check_strain
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.model import Bounds, Model
from gwpopcorn.likelihood.resolved import set_aside
from gwpopcorn.likelihood.settings import SearchSettings, choose_spectrum
from gwpopcorn.likelihood.table import LikelihoodTable, NoiseScalePoints
from gwpopcorn.methods import method_named
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.descriptions import describe

__all__ = ["Fit", "analyse", "growth", "infer", "set_up"]

_MOST_PASSES = 12


def analyse(
    spectra: xr.Dataset,
    settings: SearchSettings,
    runner: Runner,
    earlier: Sequence[Finding] = (),
    slides: Slides | None = None,
    injected: xr.Dataset | None = None,
) -> xr.Dataset:
    """Search `spectra`, and warn of what the checks find.

    The result also records the `earlier` findings about the spectra, and any `slides` of strain.
    A method may check itself on the spectra of a sample of the strain with mergers `injected`.
    """
    method = method_named(settings.method)
    with quietly() as said:
        unresolved = set_aside(method.model_for(check_spectra(spectra)), spectra, settings)
    fit = Fit.of(data := unresolved.data, settings, runner, said)
    model, posterior, findings, said = fit.model, fit.posterior, [*fit.findings], [*fit.said]

    fields = {
        "gps_start": data.gps_start,
        **span_fields(data.gps_start, data.gps_start + data.segment_duration),
        **unresolved.fields,
        **fit.fields,
        **model.explain(posterior, settings, runner),
        **noise_fields(model),
    }
    # Sums at the full resolution need whole groups of segments, so none is set aside here.
    coherence, about_lines = check_lines(
        model, unresolved.whole, method.feels_lines(fields), runner
    )
    findings += unresolved.findings + about_lines + data_findings(model, posterior, fields)
    findings += setting_findings(model, posterior, settings)

    table = posterior.likelihood
    burst = loudest_burst(fields["segment_ln_likelihood"], data.gps_start, data.segment_duration)
    parts = {"loudest": table.of_segments(data, burst), **fit.parts}
    if len(unresolved.faint):
        parts["catalogued"] = table.of_segments(data, unresolved.faint)
    if settings.n_slides:
        slides = slide_spectra(model, posterior, settings.n_slides, runner)
    if slides:
        parts["slide"], fields = slides.tables.on(table), fields | slides.fields
    attrs = _about_data(data) | fit.attrs | unresolved.attrs
    if settings.n_stages:  # of a run
        parts["history"], about_stages = stages(data, table, settings.n_stages)
        evidence, about_evidence = model.kept_evidence(unresolved)
        fields, attrs = fields | about_stages | evidence, attrs | about_evidence
    if settings.n_slides or settings.n_stages:
        fields |= model.census(
            unresolved, settings.n_slides, None if injected is None else Data(injected)
        )
        checks, failed = method.checked(fields, attrs)
        fields, findings = fields | checks, findings + failed
    findings = [*earlier, *said, *findings]
    result = make_result(posterior, fields | coherence, attrs, findings, parts, fit.sampled)
    return announced(result, [*earlier, *said])


@dataclass(frozen=True, eq=False)
class Fit:
    """A `model`'s `posterior`, and what `make_result` takes of it.

    Parameters
    ----------
    said, findings
        What has been warned of already, and what has not.
    fields, parts
        Those of any population samples.
    """

    model: Model
    posterior: Posterior
    said: Sequence[Finding]
    findings: Sequence[Finding]
    attrs: dict[str, Any]
    fields: dict[str, Any]
    parts: dict[str, LikelihoodTable]
    sampled: Callable[[xr.Dataset], xr.Dataset] | None

    @classmethod
    def of(
        cls, data: Data, settings: SearchSettings, runner: Runner, earlier: Sequence[Finding] = ()
    ) -> "Fit":
        """Set the search up, warn of the `earlier` findings and its own, and infer."""
        if settings.sampler is not None:
            check_sampler(settings.sampler)
        with quietly() as said:
            model, priors = set_up(data, settings)
            samples = samples_for(model, settings)
        for finding in (*earlier, *said):  # now, since the rest can take hours
            warn(finding)
        calibration = Calibration.given(settings.calibration_error, data.baselines)
        sampled = None
        if needs_sampler(model, priors, settings):
            at_median, sampled = sample_shape(model, priors, settings, runner.progress)
            with quietly():
                model, priors = set_up(data, at_median)
        posterior, findings = infer(model, priors, settings.resolution, runner, calibration)
        attrs = _about_search(model, settings, "alpha" in priors)
        fields, parts = dict[str, Any](), {}
        if samples and (grid := model.population.mergers):
            fields, shapes = shape_fields(grid, samples, model.most_shape_tables)
            parts["shape"] = model.shape_tables(shapes, posterior.likelihood, runner)
            attrs["population_samples"] = samples.description
        sampled = sampled or sampling(posterior, settings, runner.progress)
        attrs |= posterior.attrs
        return cls(model, posterior, [*earlier, *said], findings, attrs, fields, parts, sampled)


def set_up(data: Data, settings: SearchSettings) -> tuple[Model, dict[str, Any]]:
    """Check the `settings`, and return the search's model and its priors."""
    if not 0.5 <= settings.resolution <= 8:
        raise InputError(f"resolution must lie between 0.5 and 8, not {settings.resolution}")
    spectrum = choose_spectrum(
        data, settings.alpha, settings.f_ref, settings.hubble_constant, settings.spectrum
    )
    population = settings.population
    if population is None and "binary_population" in data.spectra.attrs:
        population = Cosmological(data.spectra.attrs["binary_population"])
    if population is None and settings.population_samples is not None:
        population = Cosmological()
    population, priors = with_fixed_shape(population, settings.priors)
    kind = method_named(settings.method).model_for(data.spectra)
    model = kind(data, settings.form, spectrum, population, settings.resolved_snr)
    check_strain(model)
    shaped = settings.population_samples is not None
    chosen = choose_priors(model, priors, settings.continuous, shaped, settings.rate_range)
    model.check()
    return model, chosen


def first_scale_points(model: Model, priors: Mapping[str, Any]) -> NoiseScalePoints:
    """Return the noise levels at which to tabulate first: the Dataset's own, unless inferred."""
    if not model.noise_parameters:
        return NoiseScalePoints(*np.zeros((2, len(model.data.detectors))))
    bounds = [bounds_of(priors[name], name, (0, np.inf)) for name in model.noise_parameters]
    return NoiseScalePoints.around_estimate(model.data, bounds)


def table_bounds(model: Model, bounds: Bounds, calibration: Calibration | None) -> Bounds:
    """Return where ln L is needed: within `bounds`, and as far as a calibration error reaches."""
    top = model.domain[scaled_parameter(bounds)][1]
    return calibration.widened(bounds, top) if calibration else bounds


def infer(
    model: Model,
    priors: Mapping[str, Any],
    resolution: float,
    runner: Runner,
    calibration: Calibration | None = None,
) -> tuple[Posterior, list[Finding]]:
    """Return the posterior, going through the data again until it is accurate, and any doubts."""
    bounds = model_bounds(model, priors)
    scale_points = first_scale_points(model, priors)
    steps, constants = resolution, dict[str, Any](model.constants)
    if "merger_rate_per_duty_cycle" in constants and model.population.mergers:
        shape = {name: ends for name, ends in bounds.items() if name in model.shape_domain}
        constants |= ShapeFactors.measure(model.population.mergers, shape).attrs
    constants |= calibration.attrs if calibration else {}
    tabulated = table_bounds(model, bounds, calibration)
    for _ in range(_MOST_PASSES):
        axes = model.axes(tabulated, steps)
        likelihood = LikelihoodTable.compute(model, axes, scale_points, steps, runner)
        posterior = Posterior(likelihood, priors, bounds, resolution, constants)
        shift = posterior.level_shift
        if np.any(np.abs(shift) > 2 * scale_points.step[scale_points.free]):
            scale_points = scale_points.moved(np.clip(shift, -0.5, 0.5))
        elif posterior.error <= posterior.tolerance:
            return posterior, []
        elif steps < 4 * resolution:
            steps *= 2
        else:
            message = f"ln B has a numerical error of about {posterior.error:.2g}"
            return posterior, [Finding(message, Check.NUMERICAL_ERROR)]
    unsettled = "the noise levels did not settle, so the result is rough: check noise_power"
    return posterior, [Finding(unsettled, suspect=True)]


def _band(data: Data) -> FloatArray:
    """Return the ends of the band, to the nearest bin, so that a notch does not move them."""
    width = data.spectra.attrs["frequency_resolution"]
    ends = np.array([data.frequency.min() - width / 2, data.frequency.max() + width / 2])
    return np.round(ends / width) * width


def _about_data(data: Data) -> dict[str, Any]:
    own = {k: x for k, x in data.spectra.attrs.items() if k not in ("schema_version", "job")}
    return own | {
        "n_segments": data.n_segments,
        "detectors": ",".join(data.detectors),
        "band": "{:g} to {:g} Hz".format(*_band(data)),
    }


def _about_search(model: Model, settings: SearchSettings, varies_alpha: bool) -> dict[str, Any]:
    return {
        "method": model.method,
        "form": model.form.name,
        "spectra": model.data.source,
        "alpha": "see priors" if varies_alpha else getattr(model.spectrum, "alpha", "none"),
        "f_ref": settings.f_ref,
        "hubble_constant": settings.hubble_constant,
        "spectrum": describe(model.spectrum),
        "population": describe(model.population.source),
        **model.attrs,
    }


# ln B as data accumulate. ln L is a sum over segments, so one pass gives every stage.

_STAGES = 24


def growth(spectra: xr.Dataset, **options: Any) -> xr.DataArray:
    """Return ln B of ever more of `spectra`, against ``seconds_used``, for `search`'s `options`.

    The model is set up once, on all the data: the robust form's fit to the noise included.
    """
    known = [name for name in SearchSettings.options() if "sample" not in name]
    for name in options:
        check_choice("option", name, [*known, "checkpoint", "progress"])
    progress, runner = (
        options.pop("progress", False),
        Runner(False, options.pop("checkpoint", None)),
    )
    settings = SearchSettings(**options)
    kind = method_named(settings.method).model_for(check_spectra(spectra))
    data = set_aside(kind, spectra, settings).data
    if np.any(np.diff(data.gps_start) < 0):
        data = data.take(np.argsort(data.gps_start, kind="stable"))
    model, priors = set_up(data, settings)
    needs_sampler(model, priors, settings)
    bounds, resolution = model_bounds(model, priors), settings.resolution
    calibration = Calibration.given(settings.calibration_error, data.baselines)
    tabulated, points = table_bounds(model, bounds, calibration), first_scale_points(model, priors)
    constants = calibration.attrs if calibration else {}

    edges = np.unique(np.linspace(0, data.n_segments, _STAGES + 1).round().astype(int))
    tables = (
        LikelihoodTable.compute(
            model,
            model.axes(tabulated, resolution),
            points,
            resolution,
            runner,
            data.take(slice(*ends)),
        )
        for ends in steps(list(pairwise(edges)), "Summing the likelihood", progress)
    )
    posteriors = (Posterior(x, priors, bounds, resolution, constants) for x in accumulate(tables))
    return xr.DataArray(
        [posterior.grid.ln_evidence for posterior in posteriors],
        {"seconds_used": edges[1:] * data.segment_duration},
        name="ln_bayes_factor",
        attrs={"method": model.method, "form": model.form.name},
    )
