"""The merger rate against redshift."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gwpopcorn.errors import InputError
from gwpopcorn.inference.derived import ShapeFactors
from gwpopcorn.plots.style import COLOURS, label, new_figure, search_name, styled
from gwpopcorn.schema import check_result, source_of

__all__ = ["plot_rate"]


@styled
def plot_rate(result: xr.Dataset) -> Figure:
    """Draw the merger rate against redshift, and how far the data reach.

    Parameters
    ----------
    result
        From an SSI or DSI search for a `Cosmological` population.

    Raises
    ------
    InputError
        If `result` is not the result of such a search.
    """
    check_result(result)
    if "rate_by_redshift" not in result:
        raise InputError(
            f"{source_of(result)} has no merger rate: search with SSI or DSI for a Cosmological "
            "population"
        )
    rate = result["rate_by_redshift"]
    rate = rate.isel(rate_redshift=(rate.max("statistic") > 1e-6 * rate.max()).values)
    z, (median, lower, upper) = (
        rate["rate_redshift"].values,
        (rate.sel(statistic=x).values for x in ("median", "lower", "upper")),
    )
    figure, (axes,) = new_figure(height=3.8)
    if result.attrs.get("verdict") in ("limit", "uninformative"):
        axes.plot(z, upper, color=COLOURS[0], marker=11, label="95% upper limit")
    else:
        axes.fill_between(z, lower, upper, color=COLOURS[0], alpha=0.25, lw=0, label="90% interval")
        axes.plot(z, median, color=COLOURS[0], label="median")
    if truth := result.attrs.get("injected_merger_rate"):
        axes.plot(0, truth, "k>", clip_on=False, label="injected local rate")
    if "redshift_reach" in result and (reach := float(result["redshift_reach"])) < z[-1]:
        text = (
            f"extrapolated: {float(result['omega_gw_extrapolated']):.0%} of $\\Omega_{{\\rm gw}}$"
        )
        axes.axvspan(reach, z[-1], fc="none", ec="0.75", hatch="//", lw=0, label=text, zorder=0)
    axes.set(yscale="log", xlim=(0, z[-1]), xlabel="redshift", ylabel=label("merger_rate"))
    axes.set_ylim(top=max(axes.get_ylim()[1], 2 * np.max(upper)))
    axes.legend(loc="lower right", frameon=True)
    factors = ShapeFactors.of(result.attrs)
    varied = "samples" in result and "table" not in result
    varied |= bool(
        factors
        and np.ptp(factors.logs.reshape(-1, factors.logs.shape[-1])[:, 2:], axis=0).max() > 0.01
    )
    figure.suptitle(
        search_name(result.attrs) + ("" if varied else ": the curve's shape is assumed")
    )
    return figure
