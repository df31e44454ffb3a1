"""A search of one Dataset of spectra, from the settings to the result. `analyse` has every step."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.analysis.checks import data_findings, model_findings, noise_fields
from gwpopcorn.analysis.lines import check_lines
from gwpopcorn.core.errors import Finding, check_choice
from gwpopcorn.core.progress import steps
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.validation import check_spectra
from gwpopcorn.inference.calibration import Calibration
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.priors import model_bounds
from gwpopcorn.inference.result import announced, band_attrs, make_result, span_fields
from gwpopcorn.inference.verdict import loudest_burst
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.fit import first_scale_points, model_of, priors_of, table_bounds
from gwpopcorn.likelihood.model import Model
from gwpopcorn.likelihood.parts import Slides, stages
from gwpopcorn.likelihood.sampled_shape import needs_sampler
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.methods import method_named

__all__ = ["analyse", "growth", "set_up"]

_STAGES_OF_EPOCH = 12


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
    searched = method.search(check_spectra(spectra), settings, runner, injected)
    model, unresolved, fit = searched.model, searched.unresolved, searched.fit
    data, posterior = model.data, fit.posterior
    if slides:
        fit.add_slides(slides)
    fields = {
        "gps_start": data.gps_start,
        **span_fields(data.gps_start, data.gps_start + data.segment_duration),
        **unresolved.fields,
        **fit.fields,
        **noise_fields(model),
    }

    # The checks of the data. Sums at the full resolution need whole groups of segments.
    felt = method.feels_lines(fields)
    coherence, about_lines = check_lines(model, unresolved.whole, felt, runner)
    said = [*earlier, *fit.said]
    findings = [*said, *fit.findings, *unresolved.findings, *about_lines]
    findings += data_findings(model, posterior, fields) + model_findings(model, posterior)

    # The tables of the parts of the data that a result tells of.
    table, parts = posterior.likelihood, fit.parts
    burst = loudest_burst(fields["segment_ln_likelihood"], data.gps_start, data.segment_duration)
    parts["loudest"] = table.of_segments(burst)
    if len(unresolved.faint):
        parts["catalogued"] = table.of_segments(unresolved.faint)
    if settings.is_of_run:
        parts["history"], about_stages = stages(data, table, _STAGES_OF_EPOCH)
        fields |= about_stages

    attrs = _about_data(data) | fit.attrs | model.attrs | unresolved.attrs
    result = make_result(posterior, fields | coherence, attrs, findings, parts, fit.sampled)
    return announced(result, said)


def set_up(data: Data, settings: SearchSettings) -> tuple[Model, dict[str, Any]]:
    """Return the model that suits `data` and the `settings`, and its priors."""
    model = model_of(method_named(settings.method).model_for(data.spectra), data, settings)
    return model, priors_of(model.space, settings)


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
        "spectra": data.source,
        **band_attrs(*_band(data)),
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
    progress = options.pop("progress", False)
    runner = Runner(False, options.pop("checkpoint", None))
    settings = SearchSettings(**options)
    data = method_named(settings.method).unresolved_in(check_spectra(spectra), settings).data
    if np.any(np.diff(data.gps_start) < 0):
        data = data.take(np.argsort(data.gps_start, kind="stable"))
    model, priors = set_up(data, settings)
    needs_sampler(model.space, priors, settings)
    bounds, resolution = model_bounds(model.space, priors), settings.resolution
    calibration = Calibration.given(settings.calibration_error, data.baselines)
    axes = model.axes(table_bounds(model.space, bounds, calibration), resolution)
    tabulate = model.tabulation(axes, first_scale_points(model, priors), resolution)

    edges = np.unique(np.linspace(0, data.n_segments, _STAGES + 1).round().astype(int))
    parts = steps(list(pairwise(edges)), "Summing the likelihood", progress)
    tables = accumulate(tabulate(runner, np.arange(*ends)) for ends in parts)
    constants = calibration.attrs if calibration else {}
    posteriors = (Posterior(table, priors, bounds, resolution, constants) for table in tables)
    return xr.DataArray(
        [posterior.grid.ln_evidence for posterior in posteriors],
        {"seconds_used": edges[1:] * data.segment_duration},
        name="ln_bayes_factor",
        attrs={"method": model.method, "form": model.form.name},
    )
