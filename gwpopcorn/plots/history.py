"""A run against the date: its sensitivity, and the estimates and evidence as they accumulate."""

from collections.abc import Mapping
from datetime import datetime

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

from gwpopcorn.analysis.verdict import DETECTION
from gwpopcorn.plots.style import COLOURS, label, new_figure, styled

__all__ = ["plot_history", "plot_sensitivity"]


def _dates(gps: xr.DataArray) -> list[datetime]:
    import lal

    # LAL's leap seconds need no download, as astropy's may.
    return [datetime(*lal.GPSToUTC(int(time))[:6]) for time in gps.values]


def _by_date(axes: Axes) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=6)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


@styled
def plot_sensitivity(result: xr.Dataset) -> Figure:
    """Draw each detector's range, and the time searched so far, for a result of `run`."""
    figure, (top, bottom) = new_figure(2, 1, height=2.3)
    starts, ends = _dates(result["stage_start"]), _dates(result["stage_end"])
    for colour, name in zip(COLOURS, result["stage_detector"].values, strict=False):
        ranges = result["stage_range"].sel(stage_detector=name)
        top.plot(np.c_[starts, ends].T, [ranges.where(ranges > 0)] * 2, color=colour, lw=2.5)[
            0
        ].set_label(name)
    top.set(
        ylabel="neutron-star range\nin the band (Mpc)", ylim=(0, 1.2 * result["stage_range"].max())
    )
    top.legend(ncols=4, loc="lower right")
    days = np.r_[0, result["stage_n_segments"].cumsum()] * result.attrs["segment_duration"] / 86400
    bottom.plot(np.c_[starts, ends].ravel(), np.c_[days[:-1], days[1:]].ravel(), color="0.2")
    bottom.set(ylabel="days searched", xlabel="date (UTC)", ylim=(0, None))
    for axes in (top, bottom):
        _by_date(axes)
    return figure


@styled
def plot_history(results: Mapping[str, xr.Dataset]) -> Figure:
    """Draw ln B and Omega_gw from the data up to each date, for the results of `run`."""
    figure, (evidence, limits, estimate) = new_figure(3, 1, height=2.4)
    for colour, result in zip(COLOURS, results.values(), strict=False):
        when, name = np.array(_dates(result["history_gps"])), result.attrs["method"].upper()
        evidence.plot(when, result["history_ln_bayes_factor"], ".-", color=colour, label=name)
        median, lower, upper = (
            result["history_omega_gw"].sel(statistic=x) for x in ("median", "lower", "upper")
        )
        if result.attrs["verdict"] in ("detection", "hint"):
            limits.plot(when, median, color=colour, label=f"{name}, 90%")
            limits.fill_between(when, lower, upper, color=colour, alpha=0.25, lw=0)
        else:
            limits.plot(when, upper, color=colour, marker=11, ms=4, label=f"{name}, 95% limit")
        if "history_sigma" in result:
            value, sigma = result["history_point_estimate"], result["history_sigma"]
            estimate.plot(when, value, color=colour, label=f"{name} ± 2σ")
            estimate.fill_between(
                when, value - 2 * sigma, value + 2 * sigma, color=colour, alpha=0.25, lw=0
            )
            reach = 1.2 * float(
                max(abs(value) + 2 * sigma)
                if len(when) < 4
                else (abs(value) + 2 * sigma)[len(when) // 8 :].max()
            )
            estimate.set_ylim(-reach, reach)
    evidence.axhline(DETECTION, color="black", ls="--", lw=1)
    if np.abs(evidence.get_ylim()).max() > 60:
        evidence.set_yscale("symlog", linthresh=10)
        evidence.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        evidence.autoscale(axis="y")
    evidence.set(ylabel="ln B")
    limits.set(yscale="log", ylabel=label("omega_gw"))
    estimate.axhline(0, color="0.5", lw=0.8)
    estimate.set(ylabel=f"estimate of {label('omega_gw')}", xlabel="data up to this date (UTC)")
    for axes in (evidence, limits, estimate):
        _by_date(axes)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower right", bbox_to_anchor=(1, 0.96), ncols=3, fontsize=9)
    return figure
