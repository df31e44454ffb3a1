"""Where the evidence comes from: by segment, by date, and against time slides."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.contradictions import DETECTION
from gwpopcorn.inference.verdict import slide_statistics
from gwpopcorn.plots.estimates import check_has, draw_band, draw_estimate, interval
from gwpopcorn.plots.labels import search_name, searched_data, time_unit
from gwpopcorn.plots.style import COLOURS, draw_level, label, new_figure, plain_log_ticks, styled

__all__ = ["plot_evidence", "plot_growth", "plot_history", "plot_sensitivity", "plot_slides"]

# Where the evidence comes from: segment by segment, and as the data accumulate.

_POINTS = 5000  # the most segments that are drawn one by one
_COLUMNS = 600  # about a pixel each
_PIECE = 2**20  # segments at a time, which bounds the memory


def _loudest(evidence: FloatArray) -> NDArray[np.intp]:
    kept = np.zeros(0, dtype=np.intp)
    for start in range(0, len(evidence), _PIECE):
        floor = evidence[kept].min() if len(kept) == _POINTS else -np.inf
        kept = np.r_[kept, start + np.flatnonzero(evidence[start : start + _PIECE] > floor)]
        if len(kept) > _POINTS:
            kept = kept[np.argpartition(evidence[kept], -_POINTS)[-_POINTS:]]
    return np.sort(kept)


def _draw_range(
    axes: Axes, gps: FloatArray, evidence: FloatArray, ceiling: float, unit: float
) -> None:
    """Draw the range of the segments up to `ceiling`, in each column of time."""
    first = gps.min()
    width = (gps.max() - first or 1) / (_COLUMNS - 1)
    low, high = np.full(_COLUMNS, np.inf), np.full(_COLUMNS, -np.inf)
    for start in range(0, len(gps), _PIECE):
        piece = slice(start, start + _PIECE)
        columns = ((gps[piece] - first) / width + 0.5).astype(np.intp)
        values = evidence[piece].astype(float)  # `at` is quick only if the types match
        np.minimum.at(low, columns, values)
        np.maximum.at(high, columns, values)
    used = np.flatnonzero(low <= ceiling)
    ends = low[used], np.minimum(high[used], ceiling)
    axes.vlines(used * width / unit, *ends, color="0.8", lw=1.2, label="range of the rest")


@styled
def plot_evidence(result: xr.Dataset) -> Figure:
    """Draw each segment's evidence for a burst against time.

    The 5,000 loudest segments are points, and any others a grey range.

    Parameters
    ----------
    result
        From an SSI or DSI search.

    Raises
    ------
    InputError
        If `result` is not the result of such a search.
    """
    what = "evidence for each segment, which only SSI and DSI give"
    check_has(result, "segment_ln_bayes_factor", what)
    gps, evidence = result["gps_start"].values, result["segment_ln_bayes_factor"].values
    first = gps.min()
    unit, unit_name = time_unit(gps.max() - first)
    figure, (axes,) = new_figure(height=3.6)
    shown = _loudest(evidence)
    likely = result["signal_probability"].values[shown] > 0.5
    for chosen, colour, marker, size, name in (
        (shown[~likely], COLOURS[0], ".", 3 if len(shown) > 200 else 8, "segment"),
        (shown[likely], COLOURS[4], "^", 5, "probably a burst"),
    ):
        if len(chosen):
            times = (gps[chosen] - first) / unit
            axes.plot(times, evidence[chosen], marker, color=colour, ms=size, label=name)
    if 0 < len(shown) < len(gps):
        _draw_range(axes, gps, evidence, evidence[shown].min(), unit)
    if np.abs(axes.get_ylim()).max() > 60:
        axes.set_yscale("symlog", linthresh=10, linscale=1.5, subs=range(2, 10))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.autoscale(axis="y")
        low, high = axes.get_ylim()
        axes.set_yticks([y for y in (*axes.get_yticks(), -5, 5) if low <= y <= high])
    draw_level(axes)
    axes.set(xlabel=f"time from GPS {first:.14g} ({unit_name})", ylabel="ln B of the segment")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 0.98), ncols=3, fontsize=9)
    figure.suptitle(f"{search_name(result.attrs)}: {len(gps):,} segments")
    return figure


@styled
def plot_growth(spectra: xr.Dataset, **search_options: Any) -> Figure:
    """Draw ln B as the data accumulate, in order of time. It goes through the data once.

    Parameters
    ----------
    spectra
        From `compute_spectra`, `simulate` or `load`.
    **search_options
        Those of `search`, such as ``method`` and ``priors``, except for a sampler.

    Raises
    ------
    InputError
        If `spectra` is not a spectra Dataset, or an option is not valid.
    """
    # The likelihoods take seconds to import, and only this figure needs them.
    from gwpopcorn.analysis.search import growth

    curve = growth(spectra, **search_options)
    seconds = curve["seconds_used"].values
    unit, unit_name = time_unit(seconds[-1])
    figure, (axes,) = new_figure()
    axes.plot(np.r_[0, seconds / unit], np.r_[0, curve.values], "o-", ms=3, label="ln B")
    axes.axhline(DETECTION, color="black", ls="--", lw=1, label=f"detection, {DETECTION}")
    draw_level(axes)
    axes.set(xlabel=f"data searched ({unit_name})", ylabel="ln B", xlim=(0, None))
    axes.legend()
    figure.suptitle(f"{search_name(curve.attrs)}: ln B as the data accumulate")
    return figure


# The background that time slides measure.


def _draw_slides(
    axes: Axes, searched: str, name: str, observed: float, background: FloatArray, p_value: float
) -> None:
    values, count = np.sort(background), len(background)
    axes.step(values, np.arange(count, 0, -1), "o-", where="pre", ms=3, label="time slides")
    axes.axvline(observed, color=COLOURS[4], ls="--", label=searched)
    axes.set(xlabel=name, ylabel="slides at least as loud", yscale="log", ylim=(0.8, 1.3 * count))
    plain_log_ticks(axes.yaxis, (1, 2, 5) if count < 200 else (1,))
    # A loud signal would squeeze the whole background into one line.
    if abs(observed) > 30 * max(1, np.abs(values).max()):
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.autoscale(axis="x")
    floor = ", the least possible" if observed > values[-1] else ""
    axes.set_title(f"{searched}: {observed:.1f}; p = {p_value:.2g}{floor}")


@styled
def plot_slides(result: xr.Dataset) -> Figure:
    """Draw ln B, and that of the loudest segment, against their backgrounds from time slides.

    Parameters
    ----------
    result
        From `time_slides`.

    Raises
    ------
    InputError
        If `result` has no time slides.
    """
    check_has(result, "slide_ln_bayes_factor", "time slides: time_slides makes them")
    statistics = slide_statistics(result)
    figure, panels = new_figure(len(statistics), height=3.6 if len(statistics) == 1 else 2.7)
    for axes, statistic in zip(panels, statistics, strict=True):
        _draw_slides(axes, searched_data(result), *statistic)
    panels[0].legend()
    figure.suptitle(f"{search_name(result.attrs)}: {result.sizes['slide']:,} time slides")
    return figure


# A run against the date: its sensitivity, and the estimates and evidence as they accumulate.


def _dates(gps: xr.DataArray) -> list[datetime]:
    import lal

    # LAL's leap seconds need no download, as astropy's may.
    return [datetime(*lal.GPSToUTC(int(time))[:6]) for time in gps.values]


def _by_date(axes: Axes) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


@styled
def plot_sensitivity(result: xr.Dataset) -> Figure:
    """Draw each detector's range, and the time searched so far, for a result of `run`."""
    figure, (top, bottom) = new_figure(2, 1, height=2.3)
    starts, ends = _dates(result["stage_start"]), _dates(result["stage_end"])
    for colour, name in zip(COLOURS, result["stage_detector"].values, strict=False):
        ranges = result["stage_range"].sel(stage_detector=name)
        # The marker shows a stage that is too short for the axis.
        style: Any = {"color": colour, "lw": 2.5, "marker": "s", "markersize": 2}
        lines = top.plot(np.c_[starts, ends].T, [ranges.where(ranges > 0)] * 2, **style)
        lines[0].set_label(name)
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
def plot_history(results: Sequence[xr.Dataset]) -> Figure:
    """Draw ln B and Omega_gw from the data up to each date, for the results of `run`."""
    figure, (evidence, limits, estimate) = new_figure(3, 1, height=2.4)
    for colour, result in zip(COLOURS, results, strict=False):
        when, name = np.array(_dates(result["history_gps"])), result.attrs["method"].upper()
        evidence.plot(when, result["history_ln_bayes_factor"], ".-", color=colour, label=name)
        draw_estimate(limits, when, interval(result["history_omega_gw"]), result, colour, name)
        if "history_sigma" in result:
            value, error = result["history_point_estimate"], 2 * result["history_sigma"]
            draw_band(estimate, when, (value, value - error, value + error), colour, f"{name} ± 2σ")
            # The first dates' wide errors would hide the rest.
            reach = 1.2 * float((abs(value) + error)[len(when) // 8 :].max())
            estimate.set_ylim(-reach, reach)
    evidence.axhline(DETECTION, color="black", ls="--", lw=1)
    evidence.set(ylabel="ln B")
    limits.set(yscale="log", ylabel=label("omega_gw"))
    draw_level(estimate)
    estimate.set(ylabel=f"estimate of {label('omega_gw')}", xlabel="data up to this date (UTC)")
    for axes in (evidence, limits, estimate):
        _by_date(axes)
        if axes.get_legend_handles_labels()[0]:
            columns = 1 if axes is limits else 3  # whose labels are long
            axes.legend(loc="lower right", bbox_to_anchor=(1, 0.96), ncols=columns, fontsize=9)
    return figure
