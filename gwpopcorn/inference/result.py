"""The result Dataset: the one function that makes it, and its tables of ln L as variables and back.

A result keeps the table of all its data, and those of some parts (`gwpopcorn.core.schema.PARTS`).
Whatever follows from tables alone is worked out here, so `search` and `combine` give it alike.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import accumulate
from operator import add
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.core import schema
from gwpopcorn.core.attributes import finding_attrs, recorded_findings
from gwpopcorn.core.errors import Finding, InputError, warn
from gwpopcorn.core.numerics import Axis
from gwpopcorn.core.parameters import in_table_order, parameter_named
from gwpopcorn.core.provenance import versions
from gwpopcorn.core.schema import FloatArray, source_of
from gwpopcorn.inference.contradictions import HINT, contradictions
from gwpopcorn.inference.derived import RATE_REDSHIFTS, ShapeFactors
from gwpopcorn.inference.posterior import STATISTICS, Posterior
from gwpopcorn.inference.shapes import averaged
from gwpopcorn.inference.table import BASELINE, LikelihoodTable, NoiseScalePoints
from gwpopcorn.inference.verdict import slide_findings, verdict_of

__all__ = ["announced", "band_attrs", "make_result", "rate_band", "read_table", "span_fields"]

Parts = Mapping[str, LikelihoodTable]

_DATES = 40  # the most in a history
_RATE_DRAWS = 4000
_NODE = "_node"
# The other sums of a table, by their names in a result.
_SUMS = {
    "table_noise_power": "noise_power",
    "table_noise_count": "noise_count",
    "table_filtered": "filtered",
    "table_precision": "precision",
    "table_confirmed": "confirmed",
}


def make_result(
    posterior: Posterior,
    fields: Mapping[str, Any],
    attrs: Mapping[str, Any],
    findings: Sequence[Finding],
    parts: Parts | None = None,
    sampled: Callable[[xr.Dataset], xr.Dataset] | None = None,
) -> xr.Dataset:
    """Return the result of a `posterior`, with its verdict.

    Parameters
    ----------
    fields, attrs, findings
        Whatever the posterior does not give.
    parts
        The tables of parts of the data, on the posterior's nodes. Those of ``"slide"`` need
        ``slide_shift`` among the `fields`, and those of ``"history"`` need ``history_gps``.
        Those of ``"shape"``, with the fields `ABOUT_SHAPES`, average the answer over shapes.
    sampled
        What puts a sampler's answer in the place of the grid's.
    """
    parts, fields = dict(parts or {}), {**posterior.fields, **rate_fields(posterior), **fields}
    attrs = {**attrs, "versions": versions()}
    if "loudest" in parts and fields["ln_bayes_factor"] >= HINT:
        fields["ln_bayes_factor_without_loudest"] = posterior.ln_evidence_without(parts["loudest"])
    if faint := parts.get("catalogued"):
        fields["ln_bayes_factor_without_catalogued"] = posterior.ln_evidence_without(faint)
    if "slide" in parts:
        fields |= _background(posterior, parts["slide"], fields)
        attrs["n_slides"] = len(fields["slide_shift"])
    if "history" in parts:
        parts["history"], dates = _by_date(parts["history"], fields["history_gps"])
        fields |= _history(posterior, parts["history"]) | {"history_gps": dates}
    if "shape" in parts:
        changed, doubts = averaged(posterior, parts["shape"], fields, attrs["f_ref"])
        fields |= changed
    else:
        doubts = posterior.edge_findings()
    result = schema.build(schema.RESULT, fields | table_fields(posterior.likelihood, parts), attrs)
    result = sampled(result) if sampled else result
    findings = [*doubts, *findings, *slide_findings(result), *contradictions(result)]
    result = result.assign_attrs(schema.encoded(finding_attrs(findings)))
    return result.assign_attrs(verdict=verdict_of(result))


def announced(result: xr.Dataset, said: Sequence[Finding] = ()) -> xr.Dataset:
    """Warn of the findings of `result`, but for those that were `said` already, and return it."""
    for finding in recorded_findings(result.attrs):
        if finding not in said:
            warn(finding)
    return result


def rate_band(rates: FloatArray, factors: FloatArray) -> dict[str, Any]:
    """Return the variables for R(z), from samples of the local rate and their shape's factors."""
    curves = np.quantile(rates[:, None] * factors[..., 2:], list(STATISTICS.values()), axis=0)
    return {"rate_by_redshift": curves.T, "rate_redshift": RATE_REDSHIFTS}


def rate_fields(posterior: Posterior) -> dict[str, Any]:
    """Return the posterior of R(z), if the population is one of mergers."""
    if (factors := ShapeFactors.of(posterior.constants)) is None:
        return {}
    draws = posterior.draws(_RATE_DRAWS)
    rates = draws["duty_cycle"] * posterior.constants["merger_rate_per_duty_cycle"]
    return rate_band(rates, factors.at(draws))


def band_attrs(low: float, high: float, digits: int = 6) -> dict[str, Any]:
    """Return the attributes of the band that was searched: in words, and its ends in Hz."""
    low, high = (float(f"{end:.{digits}g}") for end in (low, high))
    return {"band": f"{low:g} to {high:g} Hz", "band_low": low, "band_high": high}


def span_fields(starts: FloatArray, ends: FloatArray) -> dict[str, FloatArray]:
    """Return the unbroken stretches that the intervals from `starts` to `ends` cover."""
    if np.any(starts[1:] < starts[:-1]):
        order = np.argsort(starts)
        starts, ends = starts[order], ends[order]
    breaks = np.flatnonzero(starts[1:] > ends[:-1] + 1e-6)
    return {"span_start": starts[np.r_[0, breaks + 1]], "span_end": ends[np.r_[breaks, -1]]}


def _background(
    posterior: Posterior, slides: LikelihoodTable, fields: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the slides' ln B, unless their own searches gave it, and the p-values."""

    def p_value(background: FloatArray, observed: float) -> float:
        return float(1 + np.sum(background >= observed)) / (1 + len(background))

    if (ln_b := fields.get("slide_ln_bayes_factor")) is None:
        ln_b = np.array([posterior.rough(row).grid.ln_evidence for row in slides.rows])
    found = {"slide_ln_bayes_factor": ln_b, "p_value": p_value(ln_b, fields["ln_bayes_factor"])}
    if "slide_loudest" in fields:
        loudest = np.max(fields["segment_ln_bayes_factor"])
        found["loudest_p_value"] = p_value(fields["slide_loudest"], loudest)
    return found


def _by_date(stages: LikelihoodTable, ends: FloatArray) -> tuple[LikelihoodTable, FloatArray]:
    """Put `stages` in the order of their `ends`, and add neighbours until few enough are left."""
    rows, groups = stages.rows, np.array_split(np.argsort(ends), min(len(ends), _DATES))
    added = [reduce(add, (rows[index] for index in group)) for group in groups]
    return LikelihoodTable.stack(added), ends[[group[-1] for group in groups]]


def _history(posterior: Posterior, stages: LikelihoodTable) -> dict[str, Any]:
    """Return ln B and the estimates from the data up to the end of each of `stages`."""
    rows = []
    for table in accumulate(stages.rows):
        fields = posterior.rough(table).fields
        row = {
            "ln_bayes_factor": fields["ln_bayes_factor"],
            "omega_gw": fields["summary"][fields["parameter"].index("omega_gw")],
        }
        rows.append(row | _estimate(table))
    return {f"history_{name}": np.array([row[name] for row in rows]) for name in rows[0]}


def _estimate(table: LikelihoodTable) -> dict[str, Any]:
    """Return SSC's estimate and its sigma, if the table is SSC's."""
    if (precision := table.sums.get("precision")) is None:
        return {}
    return {"point_estimate": table.sums["filtered"] / precision, "sigma": precision**-0.5}


def _sum_fields(table: LikelihoodTable, part: str, baselines: Sequence[str]) -> dict[str, Any]:
    lead, sums = schema.PARTS[part][0] if part else (), table.sums
    dims = [axis.name + _NODE for axis in table.axes]
    fields = {
        "table": ((*lead, "stencil", *dims), sums["ln_likelihood"]),
        **{name: sums[key] for name, key in _SUMS.items() if key in sums},
    }
    if "candidates" in sums:
        fields["table_room"] = ((*lead, *dims[:-1]), sums["candidates"])
    if baselines:
        absent = np.zeros((*np.shape(table.n_segments), 2))
        each = [table.by_baseline.get(name, absent) for name in baselines]
        fields["table_by_baseline"] = np.stack(each, axis=-2)
    if not part:
        return fields
    return {f"{part}_{name}": x for name, x in (fields | {"n_segments": table.n_segments}).items()}


def table_fields(table: LikelihoodTable, parts: Parts) -> dict[str, Any]:
    """Return the variables that let `combine` add a `table` and its `parts` to others."""
    baselines = sorted(table.by_baseline)
    fields = {
        **{axis.name + _NODE: axis.values for axis in table.axes},
        **{f"count_{axis.name}{_NODE}": axis.values for axis in table.count_axes or ()},
        **({"table_baseline": baselines} if baselines else {}),
        "table_centre": table.scale_points.centre,
        "table_step": table.scale_points.step,
        "table_reach": table.scale_points.reach,
    }
    for part, own in {"": table, **parts}.items():
        fields |= _sum_fields(own, part, baselines)
    return fields | _estimate(table)


def _axis(name: str, nodes: FloatArray) -> Axis:
    if name == "duty_cycle" and nodes[-1] > 1:  # as the mean number of mergers in a segment
        return Axis(name, "log", nodes)
    # SSC's reduced form is a parabola, which is tabulated on both sides of zero.
    return Axis(name, parameter_named(name).scale if nodes[0] >= 0 else "linear", nodes)


def read_table(result: xr.Dataset, part: str = "") -> LikelihoodTable:
    """Return the table that `table_fields` recorded, or that of a `part` of the data."""
    prefix = part and f"{part}_"
    if "samples" in result and "table" not in result:
        raise InputError(
            f"{source_of(result)} has more parameters than a table can hold, so it cannot be "
            "combined: search the spectra of all the jobs together"
        )
    if f"{prefix}table" not in result:
        raise InputError(f"{source_of(result)} lacks the variable '{prefix}table'")
    nodes = (str(dim) for dim in result["table"].dims if str(dim).endswith(_NODE))
    names = in_table_order(dim.removesuffix(_NODE) for dim in nodes)
    dims = [name + _NODE for name in names]
    axes = tuple(_axis(name, result[name + _NODE].values) for name in names)
    sums = {
        key: result[prefix + name].transpose(..., *schema.RESULT[name].dims).values
        for name, key in _SUMS.items()
        if prefix + name in result
    }
    sums["ln_likelihood"] = result[f"{prefix}table"].transpose(..., "stencil", *dims).values
    if "table_room" in result:
        sums["candidates"] = result[f"{prefix}table_room"].transpose(..., *dims[:-1]).values
    if f"{prefix}table_by_baseline" in result:
        rows = result[f"{prefix}table_by_baseline"].transpose("table_baseline", ..., "table_sum")
        sums |= {BASELINE + str(row["table_baseline"].item()): row.values for row in rows}
    count_axes: Any = None
    if "confirmed" in sums:
        count_axes = tuple(_axis(n, result[f"count_{n}{_NODE}"].values) for n in names[-2:])
    centre, step = result["table_centre"].values, result["table_step"].values
    scale_points = NoiseScalePoints(centre, step, float(result["table_reach"]))
    count = result[f"{prefix}n_segments"].values[()] if part else int(result.attrs["n_segments"])
    return LikelihoodTable(axes, scale_points, sums, count, count_axes)
