"""The corner plot of a result."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.integrate import cumulative_trapezoid

from gwpopcorn.errors import InputError
from gwpopcorn.inference.samples import injected_values
from gwpopcorn.plots.style import COLOURS, label, new_figure, styled
from gwpopcorn.schema import FloatArray

__all__ = ["plot_posterior"]


def _limits(density: xr.DataArray) -> tuple[float, float]:
    """Return the range that holds all but a sliver of a one-dimensional posterior."""
    values = density[density.dims[0]].values
    below = cumulative_trapezoid(density.values, values, initial=0)
    low, high = np.interp([2e-4, 1 - 2e-4], below / below[-1], values)
    return low, high


def _is_log(density: xr.DataArray) -> bool:
    low, high = _limits(density)
    return bool(density[density.dims[0]].min() > 0 and high > 12 * low)


def _draw_marginal(
    axes: Axes, result: xr.Dataset, density: xr.DataArray, truth: Mapping[str, float]
) -> None:
    name = str(density.dims[0])
    values, log = density[name].values, _is_log(density)
    height = density.values * (values if log else 1)
    summary = result["summary"].sel(parameter=name)
    median, lower, upper = summary.sel(statistic=["median", "lower", "upper"]).values
    axes.plot(values, height, color=COLOURS[0])
    inside = (values >= lower) & (values <= upper)
    axes.fill_between(values, height, where=inside, color=COLOURS[0], alpha=0.25, lw=0)
    low, high = _limits(density)
    if name in truth and (truth[name] > 0 or not log):
        axes.axvline(truth[name], color="black", ls="--", lw=1, label="injected")
        low, high = min(low, 0.95 * truth[name]), max(high, 1.05 * truth[name])
    axes.set(xscale="log" if log else "linear", xlim=(low, high), ylim=(0, None), yticks=[])
    axes.set(xlabel=label(name), ylabel="density per decade" if log else "density")
    axes.set_title(f"{median:.3g}  (90%: {lower:.3g} to {upper:.3g})")
    if log:
        axes.xaxis.set_major_locator(LogLocator(numticks=5))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.locator_params(axis="x", nbins=5)


def _draw_joint(axes: Axes, density: xr.DataArray, logs: list[bool]) -> None:
    x, y = (density[dim].values for dim in density.dims)
    height: FloatArray = density.values * np.outer(x ** logs[0], y ** logs[1])
    mass = (density.values * np.outer(np.gradient(x), np.gradient(y))).ravel()
    order = np.argsort(-height.ravel())
    levels = np.interp([0.99, 0.9, 0.5], mass[order].cumsum() / mass.sum(), height.ravel()[order])
    levels = np.unique([*levels, height.max() * 1.01])
    shades = [to_rgba(COLOURS[0], alpha) for alpha in (0.2, 0.5, 0.9)]
    axes.contourf(x, y, height.T, levels=levels, colors=shades)
    axes.set_title("50%, 90% and 99% regions")


@styled
def plot_posterior(result: xr.Dataset, truth: Mapping[str, float] | None = None) -> Figure:
    """Draw a result's posterior: each parameter's, and the joint one of the first two.

    Parameters
    ----------
    result
        From `search`.
    truth
        Values to mark, by parameter name. By default, those injected into a simulation.
    """
    posterior = result["posterior"]
    if not posterior.dims:
        raise InputError("every parameter of this result is fixed, so it has no posterior to plot")
    truth = injected_values(result) if truth is None else truth
    marginals = {
        dim: posterior.integrate([other for other in posterior.dims if other != dim])
        for dim in posterior.dims
    }
    if "omega_gw_posterior" in result:
        marginals["omega_gw"] = result["omega_gw_posterior"]
    joint = posterior.dims[:2] if posterior.ndim > 1 else ()
    count = len(marginals) + bool(joint)
    rows, columns = -(-count // 2), min(count, 2)
    figure, panels = new_figure(rows, columns, 4.4 + 1.5 * (count == 1), 3.4)
    for spare in panels[count:]:
        spare.remove()
    # The joint posterior sits below its first marginal and beside its second.
    places = [0, 3, 1, *range(4, count)] if joint else range(count)
    order = sorted(marginals, key=lambda name: (name not in joint, name != "omega_gw"))
    for place, name in zip(places, order, strict=False):
        _draw_marginal(panels[place], result, marginals[name], truth)
    if joint:
        axes, across, up = panels[2], panels[0], panels[3]
        density = posterior.integrate(list(posterior.dims[2:]))
        _draw_joint(axes, density, [_is_log(marginals[dim]) for dim in joint])
        if all(dim in truth for dim in joint):
            axes.plot(*(truth[str(dim)] for dim in joint), "k+", ms=12, mew=1.5)
        axes.set(xscale=across.get_xscale(), xlim=across.get_xlim(), xlabel=across.get_xlabel())
        axes.set(yscale=up.get_xscale(), ylim=up.get_xlim(), ylabel=up.get_xlabel())
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.yaxis.set_minor_formatter(NullFormatter())
    if panels[0].get_legend_handles_labels()[0]:
        panels[0].legend()
    figure.suptitle(
        f"{result.attrs['method'].upper()} ({result.attrs['form']}): "
        f"ln B = {float(result['ln_bayes_factor']):.1f}"
    )
    return figure
