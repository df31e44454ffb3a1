"""Where the evidence comes from: segment by segment, and as the data accumulate."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter
from numpy.typing import NDArray

from gwpopcorn.analysis.verdict import DETECTION
from gwpopcorn.errors import InputError
from gwpopcorn.plots.style import COLOURS, new_figure, search_name, styled, time_unit
from gwpopcorn.schema import FloatArray, check_result, source_of

__all__ = ["plot_evidence", "plot_growth"]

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
    check_result(result)
    if not result.sizes.get("segment") or "segment_ln_bayes_factor" not in result:
        raise InputError(
            f"{source_of(result)} has no evidence for each segment, which only SSI and DSI give"
        )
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
        axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.autoscale(axis="y")
        low, high = axes.get_ylim()
        axes.set_yticks([y for y in (*axes.get_yticks(), -5, 5) if low <= y <= high])
    axes.axhline(0, color="0.5", lw=0.8, zorder=1)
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
    from gwpopcorn.analysis.growth import growth

    curve = growth(spectra, **search_options)
    seconds = curve["seconds_used"].values
    unit, unit_name = time_unit(seconds[-1])
    figure, (axes,) = new_figure()
    axes.plot(np.r_[0, seconds / unit], np.r_[0, curve.values], "o-", ms=3, label="ln B")
    axes.axhline(DETECTION, color="black", ls="--", lw=1, label=f"detection, {DETECTION}")
    axes.axhline(0, color="0.5", lw=0.8, zorder=1)
    axes.set(xlabel=f"data searched ({unit_name})", ylabel="ln B", xlim=(0, None))
    axes.legend()
    figure.suptitle(f"{search_name(curve.attrs)}: ln B as the data accumulate")
    return figure
