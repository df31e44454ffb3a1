"""What a search says of black-hole mergers: their rate against redshift, and their background."""

from contextlib import suppress
from numbers import Real

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.derived import ShapeFactors
from gwpopcorn.inference.verdict import verdict_of
from gwpopcorn.physics.descriptions import rebuilt
from gwpopcorn.plots.estimates import check_has, draw_estimate, interval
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
    advice = "search with SSI or DSI for a Cosmological population"
    check_has(result, "rate_by_redshift", f"merger rate: {advice}")
    rate = result["rate_by_redshift"]
    rate = rate.isel(rate_redshift=(rate.max("statistic") > 1e-6 * rate.max()).values)
    z = rate["rate_redshift"].values
    figure, (axes,) = new_figure(height=3.8)
    draw_estimate(axes, z, interval(rate), result, COLOURS[0], "rate")
    truth = result.attrs.get("injected_merger_rate")
    if truth:
        axes.plot(0, truth, "k>", clip_on=False, label="injected local rate")
    reach = float(result.get("redshift_reach", np.inf))
    if reach < z[-1]:
        text = f"extrapolated: {result['omega_gw_extrapolated']:.0%} of {label('omega_gw')}"
        axes.axvspan(reach, z[-1], fc="none", ec="0.75", hatch="//", lw=0, label=text, zorder=0)
    axes.set(yscale="log", xlim=(0, z[-1]), xlabel="redshift", ylabel=label("merger_rate"))
    axes.set_ylim(top=max(axes.get_ylim()[1], 2 * float(rate.max())))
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
    if "omega_gw_spectrum" in result:
        return result["spectrum_frequency"].values, interval(result["omega_gw_spectrum"])
    f_ref = result.attrs["f_ref"]
    frequency = np.geomspace(*_INSPIRAL, 2)
    shape = (frequency / f_ref) ** (2 / 3)
    with suppress(InputError):  # a model of the user's own is not kept in a result
        mean = rebuilt(recorded(result.attrs, "population")).mean_spectrum()
        frequency = mean.frequency
        shape = mean.omega / np.interp(f_ref, mean.frequency, mean.omega)
    return frequency, np.outer(interval(result["summary"].sel(parameter="omega_gw")), shape)


def _draw_ssc_limit(axes: Axes, ssc: xr.Dataset) -> None:
    """Draw SSC's limit across its band, if it has one that can be trusted, on a power law."""
    is_power_law = isinstance(ssc.attrs["alpha"], Real) and "band_low" in ssc.attrs
    if not is_power_law or verdict_of(ssc) in ("uninformative", "suspect"):
        return
    band = np.array([ssc.attrs["band_low"], ssc.attrs["band_high"]])
    limit = float(ssc["summary"].sel(parameter="omega_gw", statistic="upper_limit"))
    curve = limit * (band / ssc.attrs["f_ref"]) ** ssc.attrs["alpha"]
    text = "cross-correlation (SSC) of these data: 95% limit"
    axes.plot(band, curve, "--", color=COLOURS[4], marker=11, label=text)


@styled
def plot_background(result: xr.Dataset, ssc: xr.Dataset | None = None) -> Figure:
    """Draw the mergers' Omega(f), beside any limit from `ssc` of the same data, and the LVK's."""
    frequency, curves = _spectrum(result)
    figure, (axes,) = new_figure(height=4.4)
    draw_estimate(axes, frequency, curves, result, COLOURS[0], "black-hole mergers")
    if ssc is not None:
        _draw_ssc_limit(axes, ssc)
    axes.plot(*_LVK_LIMIT, "kv", label="the LVK's 95% limit, from O1 to O4a")
    axes.set(xscale="log", yscale="log", xlim=(10, 500), xlabel="frequency (Hz)")
    axes.set(ylabel=f"energy density {label('omega_gw')}$(f)$")
    axes.set_xticks([10, 25, 100, 300], ["10", "25", "100", "300"])
    axes.set_ylim(bottom=min(curves.max() / 20, _LVK_LIMIT[1] / 2))
    figure.legend(loc="outside upper center", fontsize=9)
    return figure
