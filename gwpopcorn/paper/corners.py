"""Figures 3, 4 and 7: corner plots of pooled samples, with the joint likelihood's answer marked."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

from gwpopcorn.paper.curves import colour_of, name_of
from gwpopcorn.plots.posterior import draw_corner, draw_regions
from gwpopcorn.plots.style import styled
from gwpopcorn.schema import FloatArray

__all__ = ["draw_chirps", "draw_stochastic_bursts", "draw_white_bursts"]

_BINS = 40
_SIGMAS = [1 - np.exp(-(n**2) / 2) for n in (3, 2, 1)]  # the probability within nσ, in 2 dimensions
_BURSTS = {"duty_cycle": r"$\xi$", "omega_burst": r"$\langle\Omega_b\rangle$"}


def _pooled(numbers: xr.Dataset, search: str, name: str) -> FloatArray:
    return numbers["samples"].sel(search=search, parameter=name).values.astype(float).ravel()


def _edges(samples: FloatArray) -> FloatArray:
    low, high = np.quantile(samples, [1e-3, 1 - 1e-3])
    return np.linspace(low, high, _BINS + 1)


def _halves(figure: Figure) -> list[FigureBase]:
    return list(figure.subfigures(1, 2, squeeze=False).flat)


def _marginal(axes: Axes, numbers: xr.Dataset, searches: Sequence[str], name: str) -> None:
    for search in searches:
        samples, colour = _pooled(numbers, search, name), colour_of(search)
        axes.stairs(*np.histogram(samples, _edges(samples), density=True), color=colour, lw=1.3)
        lower, _, upper = numbers["joint"].sel(search=search, parameter=name).values
        if np.isfinite(lower):
            axes.axvspan(lower, upper, color=colour, alpha=0.4, lw=0)
    axes.axvline(numbers["injected"].sel(parameter=name).item(), color="black", lw=0.8)
    lower, median, upper = numbers["pooled"].sel(search=searches[0], parameter=name).values
    digits = int(np.clip(1 - np.floor(np.log10((upper - lower) / 2)), 0, 8))
    above, below = (f"{value:+.{digits}f}" for value in (upper - median, lower - median))
    axes.set(yticks=[], title=f"${median:.{digits}f}^{{{above}}}_{{{below}}}$")


def _corner(
    figure: FigureBase, numbers: xr.Dataset, searches: Sequence[str], labels: Mapping[str, str]
) -> None:
    def marginal(axes: Axes, name: str) -> None:
        _marginal(axes, numbers, searches, name)
        axes.set_xlabel(labels[name])

    def joint(axes: Axes, pair: tuple[str, str], logs: list[bool]) -> None:
        both = numbers.sel(parameter=list(pair))
        for search in searches:
            x, y = (_pooled(numbers, search, name) for name in pair)
            counts, *edges = np.histogram2d(x, y, [_edges(x), _edges(y)])
            centres = [(each[1:] + each[:-1]) / 2 for each in edges]
            density, colour = xr.DataArray(gaussian_filter(counts, 1.0), centres), colour_of(search)
            draw_regions(axes, density, logs, _SIGMAS, colour, (0.15, 0.35, 0.65))
            median = both["joint"].sel(search=search, statistic="median").values
            axes.plot(*median, "o", ms=5, color=colour, mec="white", zorder=3)
        axes.axvline(both["injected"].values[0], color="black", lw=0.8)
        axes.axhline(both["injected"].values[1], color="black", lw=0.8)
        axes.set_ylabel(labels[pair[1]])

    panels = figure.subplots(len(labels), len(labels), subplot_kw={"axes_class": Axes})
    for axes in draw_corner(list(panels.flat), list(labels), marginal, joint):
        axes.axis("off")
    for axes in panels.flat:
        axes.label_outer()
        axes.locator_params(axis="x", nbins=3)
        axes.ticklabel_format(useOffset=False, scilimits=(-5, 5))
        axes.tick_params(labelsize=8)
    handles = [
        *(Line2D([], [], color=colour_of(s), label=f"{name_of(s)}, pooled") for s in searches),
        Patch(color="grey", alpha=0.4, lw=0, label="joint likelihood, 68%"),
        Line2D([], [], color="grey", marker="o", ls="", label="its median"),
        Line2D([], [], color="black", lw=0.8, label="injected"),
    ]
    panels[0, -1].legend(handles=handles, loc="center", fontsize=8).set_in_layout(False)


@styled
def draw_white_bursts(numbers: xr.Dataset) -> Figure:
    """Draw Figure 3: the full form's four parameters, for white bursts."""
    figure = Figure(figsize=(7.2, 6.8), layout="constrained")
    labels = {
        "duty_cycle": r"$\xi$",
        "omega_burst": r"$\langle\sigma_b^2\rangle$",
        "noise_variance_H1": r"$\sigma_{n_1}^2$",
        "noise_variance_L1": r"$\sigma_{n_2}^2$",
    }
    _corner(figure, numbers, ["ssi-full"], labels)
    return figure


@styled
def draw_stochastic_bursts(numbers: xr.Dataset) -> Figure:
    """Draw Figure 4: SSI and DSI on bursts that are not chirps."""
    figure = Figure(figsize=(9.2, 4.6), layout="constrained")
    radius = {"duty_cycle": r"$\log_{10}\xi$", "r_max": r"$r_{\rm max}$ (Mpc)"}
    plots = {"ssi-reduced": (numbers, _BURSTS), "dsi-reduced": (_in_decades(numbers), radius)}
    for half, (search, (shown, labels)) in zip(_halves(figure), plots.items(), strict=True):
        _corner(half, shown, [search], labels)
        ln_b = numbers["ln_bayes_factor"].sel(search=search).mean().item()
        half.suptitle(rf"{name_of(search)}: mean $\ln \mathcal{{B}}$ = {ln_b:,.1f}", fontsize=11)
    return figure


def _in_decades(numbers: xr.Dataset) -> xr.Dataset:
    """Return `numbers` with the logarithm of the duty cycle in its place."""
    values = numbers[["samples", "pooled", "joint", "injected"]]
    return values.where(values["parameter"] != "duty_cycle", np.log10(values))


@styled
def draw_chirps(numbers: xr.Dataset) -> Figure:
    """Draw Figure 7: the three searches on the same chirps."""
    figure = Figure(figsize=(9.2, 4.4), layout="constrained")
    left, right = _halves(figure)
    _corner(left, numbers, ["ssi-reduced", "dsi-reduced"], _BURSTS)
    axes = right.subplots(subplot_kw={"axes_class": Axes})
    searches = ["ssi-reduced", "ssc-reduced", "dsi-reduced"]
    _marginal(axes, numbers, searches, "omega_gw")
    axes.set(xlabel=r"$\Omega_{\rm gw}$", ylabel="density", title="")
    axes.legend(handles=[Line2D([], [], color=colour_of(s), label=name_of(s)) for s in searches])
    return figure
