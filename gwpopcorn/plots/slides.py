"""The background that time slides measure."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from gwpopcorn.errors import InputError
from gwpopcorn.plots.style import COLOURS, new_figure, search_name, styled
from gwpopcorn.schema import FloatArray, check_result, source_of

__all__ = ["plot_slides"]


def _draw(axes: Axes, background: FloatArray, observed: float, p_value: float, name: str) -> None:
    values, count = np.sort(background), len(background)
    axes.step(values, np.arange(count, 0, -1), "o-", where="pre", ms=3, label="time slides")
    axes.axvline(observed, color=COLOURS[4], ls="--", label="unshifted data")
    axes.set(xlabel=name, ylabel="slides at least as loud", yscale="log", ylim=(0.8, 1.3 * count))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if count < 200 else (1,)))
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    # A loud signal would squeeze the whole background into one line.
    if abs(observed) > 30 * max(1, np.abs(values).max()):
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.autoscale(axis="x")
    floor = ", the least that these slides can give" if observed > values[-1] else ""
    axes.set_title(f"unshifted: {observed:.1f}; p = {p_value:.2g}{floor}")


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
    check_result(result)
    if "slide_ln_bayes_factor" not in result:
        raise InputError(f"{source_of(result)} has no time slides: time_slides makes them")
    # The slides have no sampler, so they are compared with the grid's value.
    observed = result.get("grid_ln_bayes_factor", result["ln_bayes_factor"])
    rows = [("slide_ln_bayes_factor", observed, "p_value", "ln B")]
    if "slide_loudest" in result:
        loudest = result["segment_ln_bayes_factor"].max()
        rows.append(("slide_loudest", loudest, "loudest_p_value", "ln B of the loudest segment"))
    figure, panels = new_figure(len(rows), 1, height=3.6 if len(rows) == 1 else 2.7)
    for axes, (background, value, p_value, name) in zip(panels, rows, strict=True):
        _draw(axes, result[background].values, float(value), float(result[p_value]), name)
    panels[0].legend()
    figure.suptitle(f"{search_name(result.attrs)}: {result.sizes['slide']:,} time slides")
    return figure
