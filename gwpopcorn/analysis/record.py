"""A likelihood surface, and the times behind it, as variables of a result and back."""

from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.errors import InputError
from gwpopcorn.likelihoods.noise_scales import NoiseScalePoints
from gwpopcorn.likelihoods.table import LikelihoodTable
from gwpopcorn.numerics.interpolation import Axis
from gwpopcorn.schema import RESULT, FloatArray, source_of

__all__ = ["read_surface", "span_fields", "surface_fields"]

_NODE, _LOUDEST = "_node", "loudest_"
# The other sums of a surface, by their names in a result.
_SUMS = {
    "table_noise_power": "noise_power",
    "table_noise_count": "noise_count",
    "table_filtered": "filtered",
    "table_precision": "precision",
    "table_confirmed": "confirmed",
}


def span_fields(starts: FloatArray, ends: FloatArray) -> dict[str, FloatArray]:
    """Return the unbroken stretches that the intervals from `starts` to `ends` cover."""
    if np.any(starts[1:] < starts[:-1]):
        order = np.argsort(starts)
        starts, ends = starts[order], ends[order]
    breaks = np.flatnonzero(starts[1:] > ends[:-1] + 1e-6)
    return {"span_start": starts[np.r_[0, breaks + 1]], "span_end": ends[np.r_[breaks, -1]]}


def _sum_fields(surface: LikelihoodTable, prefix: str) -> dict[str, Any]:
    dims, sums = tuple(axis.name + _NODE for axis in surface.axes), surface.sums
    fields = {
        "table": (("stencil", *dims), sums["ln_likelihood"]),
        **{name: sums[key] for name, key in _SUMS.items() if key in sums},
    }
    if "room" in sums:
        fields["table_room"] = (dims[:-1], sums["room"])
    return {prefix + name: field for name, field in fields.items()}


def surface_fields(surface: LikelihoodTable, loudest: LikelihoodTable | None) -> dict[str, Any]:
    """Return the variables that let `combine` add this surface to others, and SSC's estimate.

    `loudest` is the surface of the loudest burst alone, on the same nodes.
    """
    fields = {
        **{axis.name + _NODE: axis.values for axis in surface.axes},
        **{f"count_{axis.name}{_NODE}": axis.values for axis in surface.count_axes or ()},
        **_sum_fields(surface, ""),
        "table_centre": surface.stencil.centre,
        "table_step": surface.stencil.step,
        "table_reach": surface.stencil.reach,
    }
    if loudest:
        fields |= {**_sum_fields(loudest, _LOUDEST), "loudest_n_segments": loudest.n_segments}
    if "precision" in (sums := surface.sums):
        fields["point_estimate"] = sums["filtered"] / sums["precision"]
        fields["sigma"] = sums["precision"] ** -0.5
    return fields


def read_surface(result: xr.Dataset, loudest: bool = False) -> LikelihoodTable:
    """Return the surface that `surface_fields` recorded, or that of its `loudest` burst."""
    prefix = _LOUDEST * loudest
    if f"{prefix}table" not in result:
        raise InputError(f"{source_of(result)} lacks the variable '{prefix}table'")
    scales: dict[str, Any] = {"duty_cycle": "logit", "omega_burst": "log"}
    if result.attrs["form"] == "full":
        scales["omega_gw"] = "log"
    order = ("alpha", "omega_continuous", "omega_burst", "duty_cycle", "omega_gw")
    names = [name for name in order if name + _NODE in result["table"].dims]
    dims = [name + _NODE for name in names]
    axes = tuple(Axis(n, scales.get(n, "linear"), result[n + _NODE].values) for n in names)
    sums = {
        key: result[prefix + name].transpose(*RESULT[name].dims).values
        for name, key in _SUMS.items()
        if prefix + name in result
    }
    sums["ln_likelihood"] = result[f"{prefix}table"].transpose("stencil", *dims).values
    if "table_room" in result:
        sums["room"] = result[f"{prefix}table_room"].transpose(*dims[:-1]).values
    count_axes: Any = None
    if "confirmed" in sums:
        count_axes = tuple(
            Axis(n, scales[n], result[f"count_{n}{_NODE}"].values) for n in names[-2:]
        )
    centre, step = result["table_centre"].values, result["table_step"].values
    stencil = NoiseScalePoints(centre, step, float(result["table_reach"]))
    n_segments = result["loudest_n_segments"] if loudest else result.attrs["n_segments"]
    return LikelihoodTable(axes, stencil, sums, int(n_segments), count_axes)
