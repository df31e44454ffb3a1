"""Figures 1, 6 and 8: curves against the duty cycle, and against the length of the run."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gwpopcorn.analysis.verdict import DETECTION
from gwpopcorn.plots.style import COLOURS, label, new_figure, styled

__all__ = ["colour_of", "draw_bias_and_detection", "draw_chirps", "draw_single_sample", "name_of"]

_LN_B = r"$\ln \mathcal{B}$"


def name_of(search: str) -> str:
    """Return the label of a search given as ``method-form``."""
    method, form = search.split("-")
    return f"{method.upper()} {form}"


def colour_of(search: str) -> str:
    """Return the colour of a search's method: as in the paper, blue, orange and green."""
    return COLOURS[("ssi", "ssc", "dsi").index(search[:3])]


def _curve(axes: Axes, values: xr.DataArray, text: str, colour: str, **style: Any) -> None:
    mean, scatter = values.mean("realisation"), values.std("realisation", ddof=1)
    style = {"marker": "o", "ms": 4, "capsize": 2, **style}
    axes.errorbar(values["duty_cycle"], mean, scatter, label=text, color=colour, **style)


def _finish_sweep(axes: Axes, numbers: xr.Dataset, kind: str) -> None:
    axes.set_yscale("symlog", linthresh=10)
    axes.set(xscale="log", xlabel=label("duty_cycle"), ylabel=f"{_LN_B} (mean and scatter)")
    axes.set_ylim(top=2 * max(axes.get_ylim()[1], 10))
    top = axes.secondary_xaxis("top")
    top.set_xticks(
        numbers["duty_cycle"].values, [f"{v:.2g}" for v in numbers["segment_snr"].values]
    )
    top.minorticks_off()
    top.set_xlabel(f"{kind} SNR of a segment")
    axes.legend()


def _stochastic(axes: Axes, numbers: xr.Dataset, form: str) -> None:
    ssi, ssc = f"ssi-{form}", f"ssc-{form}"
    for search, prior in ((ssi, ""), (ssc, ", fair prior")):
        ln_b = numbers["ln_bayes_factor"].sel(search=search)
        _curve(axes, ln_b, name_of(search) + prior, colour_of(search))
    uniform = numbers["ln_bayes_factor_default_prior"].sel(search=ssc).mean("realisation")
    axes.plot(numbers["duty_cycle"], uniform, ":", color=colour_of(ssc), label="SSC, uniform prior")


@styled
def draw_single_sample(numbers: xr.Dataset) -> Figure:
    """Draw Figure 1: ln B for Drasco and Flanagan's single-sample bursts."""
    figure, (axes,) = new_figure()
    _stochastic(axes, numbers, "full")
    peak = numbers["max_ln_likelihood_ratio"].sel(search="ssi-full").mean("realisation")
    text = r"Drasco and Flanagan's $\ln \mathcal{L}_{\rm max}$"
    axes.plot(numbers["duty_cycle"], peak, "--", color=colour_of("ssi"), lw=1, label=text)
    _finish_sweep(axes, numbers, "stochastic")
    return figure


@styled
def draw_chirps(numbers: xr.Dataset) -> Figure:
    """Draw Figure 6: ln B for chirps, with each search's own total SNR held fixed."""
    figure, (left, right) = new_figure(1, 2, 4.8)
    _stochastic(left, numbers, "reduced")
    _finish_sweep(left, numbers, "stochastic")
    ln_b = numbers["ln_bayes_factor"].sel(search="dsi_fixed_matched_snr")
    _curve(right, ln_b, name_of("dsi-reduced"), colour_of("dsi"))
    _finish_sweep(right, numbers, "matched-filter")
    return figure


def _bias(axes: Axes, errors: xr.DataArray, title: str) -> None:
    for search in errors["search"].values:
        lower, median, upper = 100 * errors.sel(search=search).transpose("statistic", ...).values
        colour, duty_cycle = colour_of(search), errors["duty_cycle"]
        axes.plot(duty_cycle, median, "o-", ms=4, color=colour, label=name_of(search))
        axes.fill_between(duty_cycle, lower, upper, color=colour, alpha=0.2, lw=0)
    axes.axhline(0, color="black", lw=0.8)
    axes.set(xscale="log", xlabel=label("duty_cycle"), title=title)
    axes.set_ylabel(r"error of $\Omega_{\rm gw}$ (%), median and 68%")


def _growth(
    axes: Axes, ln_b: xr.DataArray, needed: float, text: str, colour: str, line: str = "-"
) -> None:
    runs, lengths = map(str, ln_b.dims)
    mean, error = ln_b.mean(runs), ln_b.std(runs, ddof=1) / np.sqrt(ln_b.sizes[runs])
    where = f"{float(f'{needed:.2g}'):,.0f}" if np.isfinite(needed) else "not reached"
    axes.plot(ln_b[lengths], mean, line, marker=".", color=colour, label=f"{text}: {where}")
    axes.fill_between(ln_b[lengths], mean - error, mean + error, color=colour, alpha=0.2, lw=0)


@styled
def draw_bias_and_detection(numbers: xr.Dataset) -> Figure:
    """Draw Figure 8: the error of `omega_gw`, and the growth of ln B."""
    figure, (pooled, joint, growth, spare) = new_figure(2, 2, 4.3, 3.2)
    _bias(pooled, numbers["pooled_relative_error"], "pooled samples")
    _bias(joint, numbers["joint_relative_error"], "joint likelihood")
    joint.legend(fontsize=8)
    mean = numbers.sel(average="mean")
    colours = {"ssi-reduced": COLOURS[0], "ssi-robust": COLOURS[3], "ssi-full": COLOURS[5]}
    for search, colour in colours.items():
        one = mean.sel(intermittent_search=search)
        _growth(
            growth, one["ln_bayes_factor"], one["segments_needed"].item(), name_of(search), colour
        )
    for prior, text, line in (
        ("fair", "SSC, fair prior", "-"),
        ("uniform", "SSC, uniform prior", ":"),
    ):
        one = mean.sel(ssc_prior=prior)
        needed = one["ssc_segments_needed"].item()
        _growth(growth, one["ssc_ln_bayes_factor"], needed, text, colour_of("ssc"), line)
    growth.axhline(DETECTION, color="black", ls="--", lw=1)
    growth.set(xscale="log", xlabel="segments", ylabel=f"mean {_LN_B}, and its error")
    spare.axis("off")
    title = f"segments for {_LN_B} = {DETECTION}"
    spare.legend(*growth.get_legend_handles_labels(), loc="center left", title=title)
    return figure
