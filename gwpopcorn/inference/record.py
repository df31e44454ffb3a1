"""A likelihood surface, and the times behind it, as variables of a result and back."""

from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.errors import InputError
from gwpopcorn.inference.noise_levels import Stencil
from gwpopcorn.inference.surface import Surface
from gwpopcorn.likelihoods.axis import Axis
from gwpopcorn.schema import FloatArray, source_of

__all__ = ["read_surface", "span_fields", "surface_fields"]

_NODE = "_node"
# The other sums of a surface, by their names in a result.
_SUMS = {
    "table_noise_power": "noise_power",
    "table_noise_count": "noise_count",
    "table_filtered": "filtered",
    "table_precision": "precision",
}


def span_fields(starts: FloatArray, ends: FloatArray) -> dict[str, FloatArray]:
    """Return the unbroken stretches that the intervals from `starts` to `ends` cover."""
    if np.any(starts[1:] < starts[:-1]):
        order = np.argsort(starts)
        starts, ends = starts[order], ends[order]
    breaks = np.flatnonzero(starts[1:] > ends[:-1] + 1e-6)
    return {"span_start": starts[np.r_[0, breaks + 1]], "span_end": ends[np.r_[breaks, -1]]}


def surface_fields(surface: Surface) -> dict[str, Any]:
    """Return the variables that let `combine` add this surface to others, and SSC's estimate."""
    dims, sums = tuple(axis.name + _NODE for axis in surface.axes), surface.sums
    fields = {
        **{dim: axis.values for dim, axis in zip(dims, surface.axes, strict=True)},
        "table": (("stencil", *dims), sums["ln_likelihood"]),
        "table_centre": surface.stencil.centre,
        "table_step": surface.stencil.step,
        "table_reach": surface.stencil.reach,
        **{name: sums[key] for name, key in _SUMS.items() if key in sums},
    }
    if "room" in sums:
        fields["table_room"] = (dims[:-1], sums["room"])
    if "precision" in sums:
        fields["point_estimate"] = sums["filtered"] / sums["precision"]
        fields["sigma"] = sums["precision"] ** -0.5
    return fields


def read_surface(result: xr.Dataset) -> Surface:
    """Return the surface that `surface_fields` recorded."""
    if "table" not in result:
        raise InputError(f"{source_of(result)} lacks the variable 'table'")
    scales: dict[str, Any] = {"duty_cycle": "logit", "omega_burst": "log"}
    if result.attrs["form"] == "full":
        scales["omega_gw"] = "log"
    order = ("alpha", "omega_continuous", "omega_burst", "duty_cycle", "omega_gw")
    names = [name for name in order if name + _NODE in result["table"].dims]
    dims = [name + _NODE for name in names]
    axes = tuple(Axis(n, scales.get(n, "linear"), result[n + _NODE].values) for n in names)
    sums = {key: result[name].values for name, key in _SUMS.items() if name in result}
    sums["ln_likelihood"] = result["table"].transpose("stencil", *dims).values
    if "table_room" in result:
        sums["room"] = result["table_room"].transpose(*dims[:-1]).values
    centre, step = result["table_centre"].values, result["table_step"].values
    stencil = Stencil(centre, step, float(result["table_reach"]))
    return Surface(axes, stencil, sums, int(result.attrs["n_segments"]))
