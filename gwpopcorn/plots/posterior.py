"""Posteriors: the corner plot, omega_gw from several results, and P-P plots."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator
from numpy.typing import ArrayLike
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from gwpopcorn.core.errors import InputError, check_choice
from gwpopcorn.core.parameters import PARAMETERS
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.validation import check_result
from gwpopcorn.inference.derived import prior_cumulatives
from gwpopcorn.inference.samples import injected_values
from gwpopcorn.plots.estimates import check_has, interval
from gwpopcorn.plots.labels import Results, by_name, search_name
from gwpopcorn.plots.style import COLOURS, label, new_figure, plain_log_ticks, styled

__all__ = ["draw_corner", "draw_regions", "plot_omega_gw", "plot_posterior", "plot_pp"]


def _limits(density: xr.DataArray) -> tuple[float, float]:
    """Return the central 99.96% interval of a one-dimensional posterior."""
    values = density[density.dims[0]].values
    below = cumulative_trapezoid(density.values, values, initial=0)
    low, high = np.interp([2e-4, 1 - 2e-4], below / below[-1], values)
    return low, high


def _is_log(density: xr.DataArray) -> bool:
    low, high = _limits(density)
    return bool(density[density.dims[0]].min() > 0 and high > 12 * low)


def _tidy_log(axis: Axis) -> None:
    """Give a logarithmic axis a few labels that do not collide."""
    low, high = axis.get_view_interval()
    if high >= 80 * low:
        axis.set_major_locator(LogLocator(numticks=6))
        axis.set_minor_formatter("")
        return
    plain_log_ticks(axis, (1, 3))
    if low < 1e-3:
        axis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))


def _prior_density(result: xr.Dataset, name: str, values: FloatArray) -> FloatArray:
    """Return the prior density of a parameter at `values`."""
    points, below = prior_cumulatives(result)[name]
    inside = np.isclose(values, np.clip(values, points[0], points[-1]), rtol=1e-6, atol=0)
    return np.where(inside, np.interp(values, points, np.gradient(below, points)), 0)


def _set_range(
    axes: Axes, low: float, high: float, log: bool, truth: float | None
) -> tuple[float, float]:
    """Mark any `truth` on the horizontal axis, and set and return a range that takes it in."""
    if truth is not None and (truth > 0 or not log):
        axes.axvline(truth, color="black", ls="--", lw=1, label="injected")
        margin = 0.05 * (truth if log else high - low)
        low, high = min(low, truth - margin), max(high, truth + margin)
    axes.set(xscale="log" if log else "linear", xlim=(low, high))
    if log:
        _tidy_log(axes.xaxis)
    return low, high


def _draw_marginal(
    axes: Axes, result: xr.Dataset, density: xr.DataArray, truth: Mapping[str, float]
) -> None:
    name = str(density.dims[0])
    values, log = density[name].values, _is_log(density)
    height = density.values * (values if log else 1)
    median, lower, upper = interval(result["summary"].sel(parameter=name))
    axes.plot(values, height, color=COLOURS[0], label="posterior")
    prior = _prior_density(result, name, values) * (values if log else 1)
    axes.plot(values, prior, color="0.45", ls=":", label="prior")
    inside = np.unique(np.clip(values, lower, upper))
    axes.fill_between(inside, np.interp(inside, values, height), color=COLOURS[0], alpha=0.25, lw=0)
    low, high = _set_range(axes, *_limits(density), log, truth.get(name))
    shown = prior[(values >= low) & (values <= high)].max(initial=0)
    axes.set_ylim(0, 1.05 * np.clip(shown, height.max(), 2 * height.max()))
    axes.set(xlabel=label(name), ylabel="density per decade" if log else "density", yticks=[])
    power = int(np.floor(np.log10(abs(median) or 1)))
    scale = 1 if -3 <= power < 3 or abs(upper - lower) > 1e3 * abs(median) else 10.0**power
    text = "{:.3g}  (90%: {:.3g} to {:.3g})".format(*(x / scale for x in (median, lower, upper)))
    axes.set_title(text if scale == 1 else rf"{text} $\times\,10^{{{power}}}$")
    if not log:
        axes.locator_params(axis="x", nbins=5)


def draw_regions(
    axes: Axes,
    density: xr.DataArray,
    logs: Sequence[bool] = (False, False),
    probabilities: Sequence[float] = (0.99, 0.9, 0.5),
    colour: str = COLOURS[0],
    opacities: Sequence[float] = (0.2, 0.5, 0.9),
) -> None:
    """Shade the highest-density regions of a two-dimensional density, widest first.

    Along an axis that `logs` marks as logarithmic, the density is per unit of the logarithm.
    """
    x, y = (density[dim].values for dim in density.dims)
    height: FloatArray = density.values * np.outer(x ** logs[0], y ** logs[1])
    mass = (density.values * np.outer(np.gradient(x), np.gradient(y))).ravel()
    order = np.argsort(-height.ravel())
    levels = np.interp(probabilities, mass[order].cumsum() / mass.sum(), height.ravel()[order])
    levels = np.unique([*levels, height.max() * 1.01])
    shades = [to_rgba(colour, alpha) for alpha in opacities]
    axes.contourf(x, y, height.T, levels=levels, colors=shades)


def draw_corner(
    panels: Sequence[Axes],
    names: Sequence[str],
    marginal: Callable[[Axes, str], None],
    joint: Callable[[Axes, tuple[str, str], list[bool]], None],
) -> list[Axes]:
    """Fill the lower triangle of `panels`, given row by row, and return the panels above it.

    `marginal` draws one parameter on the diagonal, and so sets its scale, range and label.
    `joint` draws a pair, and is told which of the two have a logarithmic scale.
    """
    columns = len(panels) // len(names)
    diagonal, spare = panels[:: columns + 1], []
    for axes, name in zip(diagonal, names, strict=True):
        marginal(axes, name)
    for place, axes in enumerate(panels):
        row, column = divmod(place, columns)
        if column > row:
            spare.append(axes)
        elif column < row:
            across, up = diagonal[column], diagonal[row]
            logs = [each.get_xscale() == "log" for each in (across, up)]
            joint(axes, (names[column], names[row]), logs)
            axes.sharex(across)
            axes.set(xlabel=across.get_xlabel(), yscale=up.get_xscale(), ylim=up.get_xlim())
            if logs[1]:
                _tidy_log(axes.yaxis)
    return spare


def _marginal(posterior: xr.DataArray, *names: str) -> xr.DataArray:
    others = [dim for dim in posterior.dims if dim not in names]
    return posterior.integrate(others).transpose(*names)


@styled
def plot_posterior(result: xr.Dataset, truth: Mapping[str, float] | None = None) -> Figure:
    """Draw the corner plot: the posterior of each signal parameter and pair, over the prior.

    Parameters
    ----------
    result
        From `search`.
    truth
        Values to mark, by parameter name. By default, those injected into a simulation.

    Raises
    ------
    InputError
        If `result` is not a result or has no free parameter, or `truth` names an unknown one.
    """
    check_result(result)
    posterior = result["posterior"]
    rate = result.attrs.get("merger_rate_per_duty_cycle")
    if rate and "duty_cycle" in posterior.dims:
        posterior = (posterior / rate).rename(duty_cycle="merger_rate")
        posterior = posterior.assign_coords(merger_rate=rate * result["duty_cycle"].values)
        if truth and "duty_cycle" in truth:
            truth = {"merger_rate": rate * truth["duty_cycle"], **truth}
    if not posterior.dims:
        raise InputError("every parameter of this result is fixed, so it has no posterior to plot")
    for name in truth or ():
        check_choice("parameter", name, [*result["parameter"].values.tolist(), *PARAMETERS])
    truth = injected_values(result) if truth is None else truth
    names = [str(dim) for dim in posterior.dims]
    count, derived = len(names), "omega_gw_posterior" in result and "omega_gw" not in names
    width, height = (5.9, 3.3) if count == 1 else (3.9, 3.1) if count == 2 else (3.2, 2.7)
    figure, panels = new_figure(count + (derived and count == 1), count, width, height)

    def marginal(axes: Axes, name: str) -> None:
        _draw_marginal(axes, result, _marginal(posterior, name), truth)

    def joint(axes: Axes, pair: tuple[str, str], logs: list[bool]) -> None:
        draw_regions(axes, _marginal(posterior, *pair), logs)
        if all(name in truth for name in pair):
            axes.plot(*(truth[name] for name in pair), "k+", ms=12, mew=1.5)
        axes.set_ylabel(label(pair[1], short=True))
        if pair[1] == names[1]:
            axes.set_title("50%, 90% and 99% regions")

    # omega_gw goes in the corner's top right, or below a single parameter.
    for axes in draw_corner(panels[: count**2], names, marginal, joint) + panels[count**2 :]:
        if derived and axes is panels[max(count - 1, 1)]:
            _draw_marginal(axes, result, result["omega_gw_posterior"], truth)
        else:
            axes.remove()
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0]:
            axes.legend()
            break
    figure.suptitle(f"{search_name(result.attrs)}: ln B = {float(result['ln_bayes_factor']):.1f}")
    return figure


@styled
def plot_omega_gw(results: Results) -> Figure:
    """Draw the posteriors of omega_gw from several searches together.

    Parameters
    ----------
    results
        A list of results, which are labelled by method and form, or a mapping from labels.

    Raises
    ------
    InputError
        If one is not a result, or has omega_gw fixed.
    """
    named = by_name(results)
    for result in named.values():
        check_has(result, "omega_gw_posterior", "posterior of omega_gw, which is fixed")
    densities = [result["omega_gw_posterior"] for result in named.values()]
    limits = np.array([_limits(density) for density in densities])
    # A posterior that reaches 0, as SSC's may, has no lower end on a logarithmic axis.
    lows = [low for (low, _), each in zip(limits, densities, strict=True) if _is_log(each)]
    if limits[:, 1].max() > 12 * limits[:, 1].min():  # too far apart for an even axis
        lows = lows or [limits[:, 0].min()]
    log = bool(lows) and bool(limits.min() > 0)
    references = {float(result.attrs["f_ref"]) for result in named.values()}
    figure, (axes,) = new_figure()
    for (name, result), density, dashes in zip(
        named.items(), densities, cycle(["-", "--", "-."]), strict=False
    ):
        values, height, per_decade = density["omega_gw"].values, density.values, 1
        if log:  # an even grid, such as SSC's, is too coarse near 0
            fine = np.union1d(values[values > 0], np.geomspace(min(lows) / 10, limits.max(), 400))
            per_decade = fine * np.log(10)
            values, height = fine, np.interp(fine, values, height, left=0, right=0) * per_decade
        at = f" at {result.attrs['f_ref']:g} Hz" if len(references) > 1 else ""
        text = f"{name}{at}, ln B = {float(result['ln_bayes_factor']):.1f}"
        (line,) = axes.plot(values, height, ls=dashes, label=text)
        axes.fill_between(values, height, color=line.get_color(), alpha=0.12, lw=0)
        prior = _prior_density(result, "omega_gw", values) * per_decade
        axes.plot(values, prior, color=line.get_color(), ls=":", lw=1)
    axes.plot([], [], color="0.45", ls=":", lw=1, label="priors")
    low = min(*lows, limits[:, 1].min() / 10) if log else limits.min()
    truths = {injected_values(result).get("omega_gw") for result in named.values()}
    _set_range(axes, low, limits.max(), log, truths.pop() if len(truths) == 1 else None)
    at = f" at {references.pop():g} Hz" if len(references) == 1 else ""
    axes.set(xlabel=label("omega_gw") + at, ylim=(0, None))
    axes.set_ylabel("posterior density per decade" if log else "posterior density")
    figure.legend(loc="outside upper center", ncols=2, fontsize=9)
    return figure


# P-P plots, which show whether credible intervals hold the truth as often as they claim.


def _check(ranks: Mapping[str, Mapping[str, ArrayLike]]) -> None:
    searches = list(ranks.values()) if isinstance(ranks, Mapping) else []
    if not searches or not all(isinstance(each, Mapping) and each for each in searches):
        raise InputError("ranks must be such as {'SSI': {'duty_cycle': [0.3, 0.8, ...]}}")
    for by_parameter in searches:
        for name, values in by_parameter.items():
            array = np.asarray(values)
            listed = array.ndim == 1 and array.size and array.dtype.kind in "fiu"
            if not (listed and np.all((array >= 0) & (array <= 1))):
                raise InputError(f"the ranks of {name} must be a list of numbers from 0 to 1")


@styled
def plot_pp(ranks: Mapping[str, Mapping[str, ArrayLike]]) -> Figure:
    """Draw a P-P plot for each of some searches, with the band that holds 95% of true curves.

    Parameters
    ----------
    ranks
        By title of the search, and then by parameter: for each realisation, the posterior
        probability below the true value.

    Raises
    ------
    InputError
        If `ranks` is not laid out so, or a rank is not between 0 and 1.
    """
    _check(ranks)
    figure, panels = new_figure(1, len(ranks), 4, 4)
    for axes, (title, by_parameter) in zip(panels, ranks.items(), strict=True):
        for (name, values), dashes in zip(by_parameter.items(), cycle(["-", "--", ":", "-."])):
            ordered = np.sort(values)
            p = stats.kstest(ordered, "uniform").pvalue
            axes.ecdf(ordered, ls=dashes, label=f"{label(name, short=True)}, p = {p:.2g}")
        margin, line = stats.kstwo.ppf(0.95, len(ordered)), np.array([0, 1])
        axes.fill_between(line, line - margin, line + margin, color="0.9", zorder=0)
        axes.set(xlim=line, ylim=line, title=f"{title}, {len(ordered)} realisations")
        axes.set(xlabel="posterior probability below the truth", ylabel="fraction of realisations")
        axes.legend(loc="upper left")
    return figure
