"""DSI's checks of its own answer."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gwpopcorn.dsi.checks import REAL_RATE
from gwpopcorn.plots.estimates import draw_band, interval
from gwpopcorn.plots.style import COLOURS, new_figure, styled

__all__ = ["plot_peaks", "plot_splits"]

_RATE = "local merger rate (Gpc⁻³ yr⁻¹)"
_ODDS = (1e-2, 1e3)  # the range that is drawn


def _with_errors(rates: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    median, lower, upper = interval(rates)
    return median, np.array([median - lower, upper - median])


@styled
def plot_peaks(result: xr.Dataset) -> Figure:
    """Draw the number of peaks above each strength: in the data, the slides, and their model."""
    whole = result["split_merger_rate"].sel(split="below the threshold", statistic="median")
    rate = max(float(whole), REAL_RATE)
    odds = rate * result["census_strength"].values
    shown = (odds > _ODDS[0] / 2) & (odds < 2 * _ODDS[1])
    data, slides, mergers = (
        result["peaks_above"].sel(peak_curve=x).values[shown] for x in ("data", "slides", "mergers")
    )
    figure, (axes,) = new_figure()
    odds, both = odds[shown], slides + np.maximum(mergers, 0)
    axes.plot(odds, slides, color=COLOURS[0], label="time slides")
    spread = 2 * np.sqrt(both)
    curves = both, both - spread, both + spread
    draw_band(axes, odds, curves, COLOURS[2], "slides + fitted mergers, ±2σ")
    name = "the slide in place of the data" if "blind" in result.attrs else "data"
    axes.plot(odds, np.where(data >= 0.5, data, np.nan), ".", color=COLOURS[4], label=name)
    # The limits come first, since there may be no peak to scale the axes by.
    axes.set(xlim=_ODDS, ylim=(0.01, 3 * max(*data, *both, 1)))
    axes.set(xscale="log", yscale="log")
    which = "fitted" if rate > REAL_RATE else "real"
    axes.set(xlabel=f"odds of being a merger, at the {which} rate", ylabel="peaks with higher odds")
    axes.legend()
    return figure


@styled
def plot_splits(result: xr.Dataset) -> Figure:
    """Draw the rate from each part of the data, and against the catalogue's threshold."""
    figure, (parts, scan) = new_figure(2, height=2.9)
    rates = result["split_merger_rate"].drop_sel(split="below the threshold")
    whole = result["split_merger_rate"].sel(split="below the threshold").to_series()
    if "calibrated_merger_rate" in result:
        calibrated = result["calibrated_merger_rate"].expand_dims(split=["calibrated"])
        rates = xr.concat([rates, calibrated], "split")
    median, errors = _with_errors(rates)
    parts.errorbar(median, rates["split"].values, xerr=errors, fmt="o", ms=4)
    parts.axvspan(whole["lower"], whole["upper"], color="0.88", zorder=0, label="all")
    right = min(parts.get_xlim()[1], 4 * max(whole["upper"], np.median(median)))
    parts.set(xlabel=_RATE, xlim=(min(0, median.min() * 1.2), right))
    parts.invert_yaxis()
    parts.legend(loc="lower right", bbox_to_anchor=(1, 0.96))
    median, errors = _with_errors(result["threshold_merger_rate"])
    scan.errorbar(result["threshold"].values, median, errors, fmt="o", ms=4)
    scan.set(xlabel="SNR above which mergers are set aside", ylabel=_RATE.replace(" (", "\n("))
    scan.set(xticks=result["threshold"].values, ylim=(0, None))
    return figure
