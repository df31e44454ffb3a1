"""An estimate as a curve, drawn as its verdict allows: as an interval, a limit, or neither."""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import FloatArray, source_of
from gwpopcorn.core.validation import check_result
from gwpopcorn.inference.contradictions import is_limit
from gwpopcorn.inference.verdict import limit_is_the_priors, verdict_of

__all__ = ["check_has", "draw_band", "draw_estimate", "interval"]


def check_has(result: xr.Dataset, variable: str, what: str) -> None:
    """Raise `InputError`, which says that `result` has no `what`, unless it has `variable`."""
    check_result(result)
    if variable not in result or not result[variable].size:
        raise InputError(f"{source_of(result)} has no {what}")


def interval(estimates: xr.DataArray) -> FloatArray:
    """Return the median, and the lower and upper ends of the 90% interval, along the first axis."""
    return estimates.sel(statistic=["median", "lower", "upper"]).transpose("statistic", ...).values


def draw_band(axes: Axes, x: Any, curves: Any, colour: str, name: str) -> None:
    """Draw the first of three `curves`, and shade between the other two."""
    middle, lower, upper = curves
    axes.plot(x, middle, color=colour, label=name)
    axes.fill_between(x, lower, upper, color=colour, alpha=0.25, lw=0)


def draw_estimate(
    axes: Axes, x: Any, curves: FloatArray, result: xr.Dataset, colour: str, name: str
) -> None:
    """Draw the `interval` of one of the result's quantities, or without evidence its top."""
    upper = curves[2]
    if verdict_of(result) == "suspect":
        name += " (suspect)"
    if is_limit(result) and limit_is_the_priors(result, "omega_gw"):
        axes.plot(x, upper, ":", color=colour, label=f"{name}: no limit, only the prior's bound")
    elif is_limit(result):
        step = 1 + len(upper) // 16
        axes.plot(x, upper, color=colour, marker=11, markevery=step, label=f"{name}: 95% limit")
    else:
        draw_band(axes, x, curves, colour, f"{name}: median and 90%")
