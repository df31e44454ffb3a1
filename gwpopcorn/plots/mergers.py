"""What a search says of black-hole mergers: their rate against redshift, and their background."""

from contextlib import suppress
from numbers import Real

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import FloatArray, source_of
from gwpopcorn.core.validation import check_result
from gwpopcorn.inference.contradictions import is_limit
from gwpopcorn.inference.derived import ShapeFactors
from gwpopcorn.physics.descriptions import rebuilt
from gwpopcorn.plots.style import COLOURS, label, new_figure, styled

__all__ = ["plot_background", "plot_rate"]

_LVK_LIMIT = 25, 2.0e-9  # Hz, and 95% for an index of 2/3, from O1 to O4a (arXiv:2508.20721)
_INSPIRAL = 10, 50  # Hz, between which Omega rises as f^(2/3)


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
    if is_limit(result):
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
    varied = "best_redshift" in result or ("samples" in result and "table" not in result)
    varied |= bool(
        factors
        and np.ptp(factors.logs.reshape(-1, factors.logs.shape[-1])[:, 2:], axis=0).max() > 0.01
    )
    figure.suptitle("The merger rate" + ("" if varied else ": the curve's shape is assumed"))
    return figure


def _spectrum(result: xr.Dataset) -> tuple[FloatArray, FloatArray]:
    """Return frequencies, and the median, lower and upper Omega at each."""
    statistics, f_ref = ["median", "lower", "upper"], result.attrs["f_ref"]
    if "omega_gw_spectrum" in result:
        curves = result["omega_gw_spectrum"].sel(statistic=statistics).transpose("statistic", ...)
        return curves["spectrum_frequency"].values, curves.values
    frequency = np.geomspace(*_INSPIRAL, 2)
    shape = (frequency / f_ref) ** (2 / 3)
    with suppress(InputError):  # a model of the user's own is not kept in a result
        mean = rebuilt(recorded(result.attrs, "population")).mean_spectrum()
        frequency = mean.frequency
        shape = mean.omega / np.interp(f_ref, mean.frequency, mean.omega)
    return frequency, np.outer(
        result["summary"].sel(parameter="omega_gw", statistic=statistics), shape
    )


@styled
def plot_background(result: xr.Dataset, ssc: xr.Dataset | None = None) -> Figure:
    """Draw the mergers' Omega(f), beside any limit from `ssc` of the same data, and the LVK's."""
    frequency, (median, lower, upper) = _spectrum(result)
    figure, (axes,) = new_figure(height=4.4)
    if is_limit(result):
        axes.plot(frequency, upper, color=COLOURS[0], label="black-hole mergers: 95% limit")
    else:
        axes.fill_between(frequency, lower, upper, color=COLOURS[0], alpha=0.25, lw=0)
        axes.plot(frequency, median, color=COLOURS[0], label="black-hole mergers: median and 90%")
    if ssc is not None and isinstance(ssc.attrs["alpha"], Real):
        band = np.array(ssc.attrs["band"].split()[:3:2], float)
        limit = float(ssc["summary"].sel(parameter="omega_gw", statistic="upper_limit"))
        curve = limit * (band / ssc.attrs["f_ref"]) ** ssc.attrs["alpha"]
        text = "cross-correlation (SSC) of these data: 95% limit"
        axes.plot(band, curve, "--", color=COLOURS[4], marker=11, label=text)
    axes.plot(*_LVK_LIMIT, "kv", label="the LVK's 95% limit, from O1 to O4a")
    axes.set(xscale="log", yscale="log", xlim=(10, 500), xlabel="frequency (Hz)")
    axes.set(ylabel=f"energy density {label('omega_gw', short=True)}$(f)$")
    axes.set_xticks([10, 25, 100, 300], ["10", "25", "100", "300"])
    axes.set_ylim(bottom=min(upper.max() / 20, _LVK_LIMIT[1] / 2))
    figure.legend(loc="outside upper center", fontsize=9)
    return figure
