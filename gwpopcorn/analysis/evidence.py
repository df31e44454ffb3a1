"""A search of a run's ``evidence.nc``, and the making of that file: docs/population.md."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import xarray as xr

from gwpopcorn.analysis.checks import setting_findings
from gwpopcorn.analysis.search import Fit
from gwpopcorn.core import schema
from gwpopcorn.core.attributes import recorded_findings
from gwpopcorn.core.errors import Check, InputError
from gwpopcorn.core.runner import Runner
from gwpopcorn.dsi.saved import SavedModel, as_data
from gwpopcorn.inference.result import announced, make_result
from gwpopcorn.inference.verdict import loudest_burst
from gwpopcorn.likelihood.settings import SearchSettings

__all__ = ["evidence_of", "search_evidence"]

_SEGMENTS = 5000  # whose own evidence the file keeps
# What the run found of its own population and priors, which another search finds for itself.
_OF_THE_POPULATION = (
    *(Check.PRIOR_EDGE, Check.PRIOR_OUTSIDE, Check.NUMERICAL_ERROR, Check.FEW_SAMPLES),
    *(Check.LONG_CHIRPS, Check.BELOW_BAND, Check.OUTSIDE_TEMPLATES),
)
_OF_THE_SEARCH = (
    *("population_samples", "calibration_error", "merger_rate_per_duty_cycle", "shape_factors"),
    *("n_slides", "sampler", "command_settings", "schema_version"),
)
_ABOUT_THE_DATA = ("span", "loud", "catalogue")  # dimensions


def evidence_of(result: xr.Dataset) -> xr.Dataset:
    """Return a run's DSI `result` with only the segments that add most to ln L."""
    order = np.argsort(-result["segment_ln_likelihood"].values, kind="stable")
    return result.isel(segment=np.sort(order[:_SEGMENTS]))


def search_evidence(
    evidence: xr.Dataset, settings: SearchSettings, given: Collection[str], runner: Runner
) -> xr.Dataset:
    """Search `evidence`. Of the `settings`, those that are not `given` are the run's.

    What the run found wrong with its data, or with DSI's answer, still holds, and is recorded.
    """
    if settings.method != "dsi" or settings.continuous:
        raise InputError(
            f"{schema.source_of(evidence)} holds only what DSI needs for mergers: give the method "
            "dsi, or search the run's folder"
        )
    data = as_data(evidence, settings)
    fit = Fit.of(data, settings, replace(runner, checkpoint=None))
    model = fit.model
    assert isinstance(model, SavedModel)
    table = replace(fit.posterior.likelihood, n_segments=int(evidence.attrs["n_segments"]))
    posterior = replace(fit.posterior, likelihood=table)

    fields = fit.fields | model.explain(posterior, settings, runner)
    for name, each in schema.RESULT.items():
        if name in evidence and each.dims and each.dims[0] in _ABOUT_THE_DATA:
            fields[name] = evidence[name].values
    burst = loudest_burst(
        fields["segment_ln_likelihood"], fields["gps_start"], data.segment_duration
    )
    parts = {"loudest": model.table_of(burst, table), **fit.parts}
    if len(faint := np.flatnonzero(evidence["kept_catalogued"])):
        parts["catalogued"] = model.table_of(faint, table)
    # The split by mass judges the run's population, and says nothing of another.
    is_other = "population" in given or "population_samples" in given
    earlier = [
        replace(x, message=f"in the run, {x.message}")
        for x in recorded_findings(evidence.attrs)
        if x.code not in _OF_THE_POPULATION
        and not (is_other and (x.code, x.subject) == (Check.SPLITS, "mass"))
    ]
    findings = [*fit.said, *fit.findings, *setting_findings(model, posterior, settings), *earlier]
    attrs = {name: x for name, x in evidence.attrs.items() if name not in _OF_THE_SEARCH}
    result = make_result(posterior, fields, attrs | fit.attrs, findings, parts, fit.sampled)
    return announced(result, fit.said)
