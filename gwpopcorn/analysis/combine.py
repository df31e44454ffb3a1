"""Joining the results of separate jobs, or of a run's epochs.

A result keeps its ln L on nodes that cover the whole of the priors, not just its own posterior. So
the sum of several can be interpolated however narrow their joint posterior is.

A variable reaches the total in one of three ways. `make_result` works it out again from the tables.
Or the schema says that it `adds`, or that it lies along one of the `LISTS`. Or, for the few that
are means, a function here or in its method's folder joins it.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.analysis.checks import combined_noise_fields
from gwpopcorn.analysis.lines import check_combined_lines
from gwpopcorn.core import schema
from gwpopcorn.core.attributes import recorded, recorded_findings
from gwpopcorn.core.errors import Check, Finding, InputError
from gwpopcorn.core.validation import check_result
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.result import announced, make_result, read_table, span_fields
from gwpopcorn.inference.shapes import ABOUT_SHAPES
from gwpopcorn.inference.table import LikelihoodTable
from gwpopcorn.io.files import PathLike
from gwpopcorn.io.joining import join_attributes
from gwpopcorn.io.migrate import migrate
from gwpopcorn.io.netcdf import load
from gwpopcorn.methods import METHODS
from gwpopcorn.ssc.published import combine_published

__all__ = ["combine", "combined"]

# For each part of the data that a result may lack, a variable that shows that it has it.
_SIGNS = {
    "catalogued": "ln_bayes_factor_without_catalogued",
    "slide": "slide_ln_bayes_factor",
    "history": "history_ln_bayes_factor",
}


def combine(results: Iterable[xr.Dataset | PathLike]) -> xr.Dataset:
    """Join results for different times into the result for all of them.

    Parameters
    ----------
    results
        From `search` or `combine`, or their files. SSC's may be of published spectra. The
        ``evidence.nc`` of several runs give a result that can be searched as each of them can.

    Returns
    -------
    xarray.Dataset
        A result. Each segment keeps the evidence and the probability that its own job gave it.
        Time slides add up too, if every result has them. Samples are not carried over.

    Raises
    ------
    InputError
        If two results overlap in time, or differ in a setting.

    Examples
    --------
    >>> import gwpopcorn as gp
    >>> spectra = gp.simulate("chirps", n_segments=2000, duty_cycle=0.02, seed=1)
    >>> halves = [spectra.isel(segment=slice(1000)), spectra.isel(segment=slice(1000, None))]
    >>> combine([gp.search(half, form="reduced") for half in halves]).n_segments
    2000
    """
    if isinstance(results, xr.Dataset | str | os.PathLike):
        raise InputError("combine takes a list of results")
    results = list(results)
    if any(isinstance(each, dict) for each in results):
        raise InputError('combine takes results of one method, such as the "dsi" of each run')
    loaded = [migrate(each) if isinstance(each, xr.Dataset) else load(each) for each in results]
    if not loaded:
        raise InputError("there are no results to combine")
    for result in loaded:
        check_result(result)
    names = [result.encoding.get("source", f"result {i + 1}") for i, result in enumerate(loaded)]
    if any("sources" in result.attrs for result in loaded):
        return announced(combine_published(loaded, names))
    return announced(combined(loaded, names))


def combined(
    results: Sequence[xr.Dataset], names: Sequence[str], earlier: Sequence[Finding] = ()
) -> xr.Dataset:
    """Return the total of `results`, which also records the `earlier` findings, in silence."""
    tables = [read_table(result) for result in results]
    attrs, findings = _attributes(results, names)
    _check_times(results, names)
    method, total = METHODS[attrs["method"]], LikelihoodTable.total(tables)
    posterior = Posterior.of(total, attrs)
    findings += _accuracy(tables, posterior)

    spans = (
        np.concatenate([x[name].values for x in results]) for name in ("span_start", "span_end")
    )
    fields = _joined(results) | span_fields(*spans) | _cross_check(results)
    fields |= combined_noise_fields(results) | method.combined(results, fields, posterior)
    coherence, about_lines = check_combined_lines(results, method.feels_lines(fields))
    parts, about_parts, lost = _parts(results, total)
    # What the total has checked for itself is not repeated from the jobs.
    redone = dict.fromkeys([Check.PRIOR_EDGE, Check.FEW_SAMPLES], True)
    redone |= dict.fromkeys([Check.ABOVE_LIMIT, Check.HINT_OF_SCATTER, Check.WRONG_SPECTRUM], True)
    redone[Check.COHERENT_LINES] = "line_name" in coherence
    redone[Check.LOUD_SLIDES] = "slide" in parts
    checks, failed = method.checked(fields, attrs)
    redone |= dict.fromkeys([Check.BACKGROUND, Check.EFFICIENCY, Check.SPLITS], bool(checks))
    findings += failed + about_lines + lost + _job_findings(results, names, redone)
    fields |= coherence | about_parts | checks
    return make_result(posterior, fields, attrs, [*earlier, *findings], parts)


def _attributes(
    results: Sequence[xr.Dataset], names: Sequence[str]
) -> tuple[dict[str, Any], list[Finding]]:
    """Return the attributes of the whole, and warnings. Refuse results whose settings differ."""
    counts = [int(result.attrs["n_segments"]) for result in results]
    attrs, findings = join_attributes([result.attrs for result in results], names, counts)
    if len(results) > 1 and recorded(attrs, "population").keys() == {"kind"}:
        message = (
            "these results record only the name of their population's class, so nothing shows "
            "that it was the same in every job"
        )
        findings.append(Finding(message))
    detectors = {name for result in results for name in result.attrs["detectors"].split(",")}
    # These follow from the priors, and can differ between jobs by rounding alone.
    attrs["bounds"] = results[0].attrs["bounds"]
    return attrs | {"detectors": ",".join(sorted(detectors)), "combined": list(names)}, findings


def _check_times(results: Sequence[xr.Dataset], names: Sequence[str]) -> None:
    spans = sorted(
        (start, end, name)
        for name, result in zip(names, results, strict=True)
        for start, end in zip(result["span_start"].values, result["span_end"].values, strict=True)
    )
    for (_, end, one), (start, other_end, other) in zip(spans, spans[1:], strict=False):  # noqa: RUF007
        if start < end - 1e-6:
            raise InputError(
                f"{one} and {other} overlap, from GPS {start:.14g} to {min(end, other_end):.14g}"
            )


def _accuracy(tables: Sequence[LikelihoodTable], posterior: Posterior) -> list[Finding]:
    """Say if the jobs' `tables` do not hold their total well."""
    findings, middle = [], posterior.likelihood.scale_points
    each = [table.scale_points for table in tables]
    if middle.free and any(np.abs(x.centre - middle.centre).max() > x.reach for x in each):
        message = (
            "the jobs' noise levels differ, and the full form has one for all the data: the "
            "result is unreliable, so use SSI's robust form"
        )
        findings.append(Finding(message, suspect=True))
    if posterior.error > posterior.tolerance:
        message = (
            f"ln B has a numerical error of about {posterior.error:.2g}: a higher resolution in "
            "the jobs would lower it"
        )
        findings.append(Finding(message, Check.NUMERICAL_ERROR))
    return findings


def _joined(results: Sequence[xr.Dataset]) -> dict[str, Any]:
    """Return the variables that the schema has a rule for, where all `results` have them."""
    joined = []
    for dim, time in schema.LISTS.items():
        # A run with no catalogued merger has no list of them.
        own = [x for x in results if time in x.variables or dim != "catalogue"]
        names = [name for name, each in schema.RESULT.items() if dim in each.dims]
        names = [name for name in names if own and all(name in x.variables for x in own)]
        if time in names and len(names) > 1:
            parts = [x.reset_coords()[names] for x in own]
            whole = xr.concat(parts, dim, "all", "minimal", join="outer", fill_value=0)
            joined.append(whole.sortby(time))
    for name, each in schema.RESULT.items():
        if each.adds and all(name in result for result in results):
            terms = xr.align(*(result[[name]] for result in results), join="outer", fill_value=0)
            joined.append(reduce(add, terms))
    return {
        str(name): variable.transpose(*schema.RESULT[str(name)].dims).values
        for each in joined
        for name, variable in each.variables.items()
    }


def _cross_check(results: Sequence[xr.Dataset]) -> dict[str, Any]:
    """Return the mean scatter of SSC's estimates, and for SSI or DSI the mean estimate too."""
    sigma, fields = "sigma" if "sigma" in results[0] else "ssc_sigma", {}
    if not all(sigma in result for result in results):
        return {}
    weights = np.array([float(result[sigma]) ** -2 for result in results])
    if sigma == "ssc_sigma":
        estimate = np.average([float(x["ssc_point_estimate"]) for x in results], weights=weights)
        fields = {"ssc_point_estimate": estimate, "ssc_sigma": weights.sum() ** -0.5}
    if all("ssc_lowest" in result for result in results):
        fields["ssc_lowest"] = min(float(result["ssc_lowest"]) for result in results)
    if all("ssc_scatter" in result for result in results):
        squares = [float(result["ssc_scatter"]) ** 2 for result in results]
        fields["ssc_scatter"] = np.average(squares, weights=weights) ** 0.5
    return fields


def _parts(
    results: Sequence[xr.Dataset], total: LikelihoodTable
) -> tuple[dict[str, LikelihoodTable], dict[str, Any], list[Finding]]:
    """Return the parts of the `total`, their variables, and what cannot be carried over."""
    parts, fields = {}, dict[str, Any]()

    def in_all(part: str, own: Sequence[xr.Dataset] = results) -> list[LikelihoodTable]:
        kept = all(f"{part}_table" in result for result in own)
        return [read_table(result, part).on(total) for result in own] if kept else []

    if tables := in_all("loudest"):
        peaks = [float(result["segment_ln_likelihood"].max()) for result in results]
        parts["loudest"] = tables[int(np.argmax(peaks))]
    with_faint = [result for result in results if _SIGNS["catalogued"] in result]
    if tables := in_all("catalogued", with_faint):
        parts["catalogued"] = reduce(add, tables)
    if tables := in_all("slide"):
        # As many as every job has.
        rows = zip(*(table.rows for table in tables), strict=False)
        parts["slide"] = LikelihoodTable.stack([reduce(add, each) for each in rows])
        first = [result.isel(slide=slice(len(parts["slide"].n_segments))) for result in results]
        fields["slide_shift"] = first[0]["slide_shift"].values
        if "slide_loudest" in first[0]:
            fields["slide_loudest"] = np.max([x["slide_loudest"].values for x in first], axis=0)
    if tables := in_all("shape"):
        parts["shape"] = reduce(add, tables)
        fields |= {x: results[0][x].transpose(*schema.RESULT[x].dims).values for x in ABOUT_SHAPES}
    if tables := in_all("history"):
        parts["history"] = LikelihoodTable.stack([row for table in tables for row in table.rows])
        fields["history_gps"] = np.concatenate([result["history_gps"].values for result in results])
    lost = [
        Finding(f"the total has no {name}, since not every result keeps the table that it needs")
        for part, name in _SIGNS.items()
        if part not in parts and any(name in result for result in results)
    ]
    return parts, fields, lost


def _job_findings(
    results: Sequence[xr.Dataset], names: Sequence[str], redone: Mapping[Check, bool]
) -> list[Finding]:
    """Return what the jobs found wrong with their data: one example of each kind."""
    kinds: dict[Any, list[tuple[str, Finding]]] = {}
    for result, name in zip(results, names, strict=True):
        for finding in recorded_findings(result.attrs):
            if not redone.get(finding.code):
                kinds.setdefault(finding.kind, []).append((name, finding))
    findings = []
    for (code, _, subject), ((name, first), *others) in kinds.items():
        # One job lacks most catalogued mergers, which is no sign that the list is wrong.
        if code is not Check.CATALOGUE_ELSEWHERE or len(others) + 1 == len(results):
            more = f", and likewise {len(others)} more" if others else ""
            message = f"{name}{more}: {first.message}"
            findings.append(replace(first, message=message, subject=subject))
    return findings
