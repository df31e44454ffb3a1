"""A search of a run's ``evidence.nc``, and the making of that file: docs/population.md."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from gwpopcorn.core import schema
from gwpopcorn.core.attributes import recorded, recorded_findings
from gwpopcorn.core.errors import Check, InputError
from gwpopcorn.core.runner import Runner
from gwpopcorn.dsi.breakdown import breakdown
from gwpopcorn.dsi.saved import kept_ranks, population_findings, saved_likelihood
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.inference.result import announced, make_result
from gwpopcorn.inference.verdict import loudest_burst
from gwpopcorn.likelihood.fit import Fit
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
    likelihood, fit = Fit.of(partial(saved_likelihood, evidence), settings, runner)
    posterior = fit.posterior
    constants = DSISettings(**recorded(evidence.attrs, "dsi_settings", {}))
    fields = fit.fields | kept_ranks(likelihood, posterior)
    fields |= breakdown(likelihood, posterior, constants)
    for name, each in schema.RESULT.items():
        if name in evidence and each.dims and each.dims[0] in _ABOUT_THE_DATA:
            fields[name] = evidence[name].values
    table, duration = posterior.likelihood, evidence.attrs["segment_duration"]
    burst = loudest_burst(fields["segment_ln_likelihood"], fields["gps_start"], duration)
    parts = {"loudest": table.of_segments(burst), **fit.parts}
    if len(faint := np.flatnonzero(evidence["kept_catalogued"])):
        parts["catalogued"] = table.of_segments(faint)
    # The split by mass judges the run's population, and says nothing of another.
    is_other = schema.encoded(fit.attrs)["population"] != evidence.attrs["population"]
    is_other |= "population_samples" in given
    earlier = [
        replace(x, message=f"in the run, {x.message}")
        for x in recorded_findings(evidence.attrs)
        if x.code not in _OF_THE_POPULATION
        and not (is_other and (x.code, x.subject) == (Check.SPLITS, "mass"))
    ]
    findings = [*fit.said, *fit.findings, *population_findings(evidence, likelihood.sources)]
    findings += earlier
    attrs = {name: x for name, x in evidence.attrs.items() if name not in _OF_THE_SEARCH}
    attrs |= fit.attrs | {"spectra": schema.source_of(evidence)}
    result = make_result(posterior, fields, attrs, findings, parts, fit.sampled)
    return announced(result, fit.said)
