"""The paper's figures, each drawn from a Dataset of its numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.contradictions import DETECTION
from gwpopcorn.paper.studies import Size
from gwpopcorn.physics.waveforms import AnalyticChirp
from gwpopcorn.plots.posterior import draw_corner, draw_regions
from gwpopcorn.plots.style import COLOURS, label, new_figure
from gwpopcorn.simulation.toys import Chirps, Toy, WhiteBursts

# Figures 2 and 5: what the simulated data look like.

_SHOWN = 1024  # segments


def _noise_and_signal(scenario: Toy, start: int) -> tuple[FloatArray, FloatArray]:
    """Return the two parts of the strain, each (segment, detector, sample)."""
    # A seed gives the same noise with and without bursts.
    noise, total = (
        each.strain(start, start + _SHOWN).reshape(2, _SHOWN, -1).swapaxes(0, 1)
        for each in (replace(scenario, duty_cycle=0), scenario)
    )
    return noise, total - noise


def white_bursts(size: Size, seed: int) -> xr.Dataset:
    """Return the range of the strain in each segment of a stretch, and the bursts' variances."""
    scenario = WhiteBursts(seed=seed)
    count = max(size.n_segments * size.n_realisations, scenario.n_segments)
    injections = scenario.injections(0, count)
    first = int((injections["gps_start"][0] - scenario.gps_start) / scenario.segment_duration)
    noise, signal = (part[:, 0] for part in _noise_and_signal(scenario, first - first % _SHOWN))
    ranges = [[part.min(axis=1), part.max(axis=1)] for part in (noise + signal, signal)]
    low, high = scenario.omega_max * (scenario.r_min / scenario.r_max) ** 2, scenario.omega_max
    variance = np.linspace(low, high, 101)
    return xr.Dataset(
        {
            "strain_range": (("part", "end", "time"), ranges),
            "burst_variance": ("burst", injections["omega"].values),
            "expected_density": ("variance", 1.5 * variance**-2.5 / (low**-1.5 - high**-1.5)),
            "expected_mean": scenario.mean_omega,
        },
        coords={
            "part": ["noise and bursts", "bursts"],
            "end": ["lowest", "highest"],
            "time": scenario.segment_duration * np.arange(_SHOWN),
            "variance": variance,
        },
    )


def draw_white_data(numbers: xr.Dataset) -> Figure:
    """Draw Figure 2: white bursts in noise, and the distribution of their variances."""
    figure, (left, right) = new_figure(1, 2, 4.6, 3.5)
    for part, colour in (("noise and bursts", "0.75"), ("bursts", COLOURS[0])):
        low, high = numbers["strain_range"].loc[part]
        left.fill_between(numbers["time"], low, high, step="post", color=colour, lw=0.8, label=part)
    left.set(xlabel="time (s)", ylabel="strain", ylim=(-4.5, 5.5))
    left.legend(ncols=2, loc="upper center")
    variance = numbers["variance"].values
    right.hist(numbers["burst_variance"], 30, density=True, color=COLOURS[5], label="simulated")
    right.plot(variance, numbers["expected_density"], color="black", label="uniform in volume")
    right.axvline(numbers["expected_mean"].item(), color=COLOURS[4], label="mean")
    right.axvline(variance[0], color="black", ls=":", lw=1, label="limits")
    right.axvline(variance[-1], color="black", ls=":", lw=1)
    right.set(xlabel=r"burst variance $\sigma_b^2$", ylabel="density")
    right.legend(loc="upper center")
    return figure


def chirps(size: Size, seed: int) -> xr.Dataset:
    """Return one chirp in time, and the mean spectra of an ensemble and of its noise."""
    scenario = Chirps(seed=seed, duty_cycle=1)
    frequency = scenario.band.frequency
    parts = _noise_and_signal(scenario, 0)
    measured = [scenario.measure(part)["auto_power"].mean(axis=(0, 2)) for part in parts]
    signal = scenario.band.average(scenario.shape.power(scenario.band.fine_frequencies))
    expected = [np.full_like(frequency, scenario.noise_power), scenario.mean_omega * signal]
    chirp = AnalyticChirp(scenario.mass, scenario.mass)
    # The waveform diverges at the merger, so it is shown only while in the band.
    start, stop = (-chirp.time_to_merger(f) for f in (scenario.f_low, scenario.f_high))
    time = np.linspace(start, stop, 4000)
    return xr.Dataset(
        {
            "strain": ("time", chirp.time_domain(time, scenario.r_min)[0]),
            "measured_power": (("part", "frequency"), measured),
            "expected_power": (("part", "frequency"), expected),
        },
        coords={
            "time": scenario.segment_duration + time,
            "frequency": frequency,
            "part": ["noise", "chirps"],
        },
    )


def draw_chirp_data(numbers: xr.Dataset) -> Figure:
    """Draw Figure 5: a chirp, and the spectra of chirps and of noise."""
    figure, (left, right) = new_figure(1, 2, 4.6, 3.5)
    left.plot(numbers["time"], numbers["strain"], lw=0.8)
    left.set(xlabel="time in the segment (s)", ylabel="strain of the nearest chirp")
    for part, colour in (("noise", COLOURS[1]), ("chirps", COLOURS[0])):
        one = numbers.sel(part=part)
        right.loglog(one["frequency"], one["measured_power"], "o", ms=4, color=colour, label=part)
    lines = right.loglog(numbers["frequency"], numbers["expected_power"].T, color="black", lw=1)
    lines[0].set_label("expected")
    right.set(xlabel="frequency (Hz)", ylabel="mean power spectral density (1/Hz)")
    right.set_xticks([20, 50, 100, 200], ["20", "50", "100", "200"])
    right.tick_params(axis="x", which="minor", labelbottom=False)
    right.legend()
    return figure


# Figures 1, 6 and 8: curves against the duty cycle, and against the length of the run.

_LN_B = r"$\ln \mathcal{B}$"


def name_of(search: str) -> str:
    """Return the label of a search given as ``method-form``."""
    method, form = search.split("-")
    return f"{method.upper()} {form}"


def colour_of(search: str) -> str:
    """Return the colour of a search's method: as in the paper, blue, orange and green."""
    return COLOURS[("ssi", "ssc", "dsi").index(search[:3])]


def _curve(axes: Axes, ln_b: xr.DataArray, search: str, remark: str = "") -> None:
    mean, scatter = ln_b.mean("realisation"), ln_b.std("realisation", ddof=1)
    text, colour = name_of(search) + remark, colour_of(search)
    axes.errorbar(
        ln_b["duty_cycle"], mean, scatter, marker="o", ms=4, capsize=2, label=text, color=colour
    )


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
    _curve(axes, numbers["ln_bayes_factor"].loc[ssi], ssi)
    _curve(axes, numbers["ln_bayes_factor"].loc[ssc], ssc, ", fair prior")
    uniform = numbers["ln_bayes_factor_default_prior"].sel(search=ssc).mean("realisation")
    axes.plot(numbers["duty_cycle"], uniform, ":", color=colour_of(ssc), label="SSC, uniform prior")


def draw_single_sample(numbers: xr.Dataset) -> Figure:
    """Draw Figure 1: ln B for Drasco and Flanagan's single-sample bursts."""
    figure, (axes,) = new_figure()
    _stochastic(axes, numbers, "full")
    peak = numbers["max_ln_likelihood_ratio"].sel(search="ssi-full").mean("realisation")
    text = r"Drasco and Flanagan's $\ln \mathcal{L}_{\rm max}$"
    axes.plot(numbers["duty_cycle"], peak, "--", color=colour_of("ssi"), lw=1, label=text)
    _finish_sweep(axes, numbers, "stochastic")
    return figure


def draw_chirp_evidence(numbers: xr.Dataset) -> Figure:
    """Draw Figure 6: ln B for chirps, with each search's own total SNR held fixed."""
    figure, (left, right) = new_figure(1, 2, 4.8)
    _stochastic(left, numbers, "reduced")
    _finish_sweep(left, numbers, "stochastic")
    _curve(right, numbers["ln_bayes_factor"].loc["dsi_fixed_matched_snr"], "dsi-reduced")
    _finish_sweep(right, numbers, "matched-filter")
    return figure


def _bias(axes: Axes, errors: xr.DataArray, title: str) -> None:
    for search in errors["search"].values:
        lower, median, upper = 100 * errors.sel(search=search).T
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


# Figures 3, 4 and 7: corner plots of pooled samples, with the joint likelihood's answer marked.

_BINS = 40
_SIGMAS = [1 - np.exp(-(n**2) / 2) for n in (3, 2, 1)]  # the probability within nσ, in 2 dimensions
_BURSTS = {"duty_cycle": r"$\xi$", "omega_burst": r"$\langle\Omega_b\rangle$"}


def _pooled(numbers: xr.Dataset, search: str) -> FloatArray:
    return numbers["samples"].loc[search].values.astype(float).ravel()


def _edges(samples: FloatArray) -> FloatArray:
    low, high = np.quantile(samples, [1e-3, 1 - 1e-3])
    return np.linspace(low, high, _BINS + 1)


def _marginal(axes: Axes, numbers: xr.Dataset, searches: Sequence[str], name: str) -> None:
    numbers = numbers.sel(parameter=name)
    for search in searches:
        samples, colour = _pooled(numbers, search), colour_of(search)
        axes.stairs(*np.histogram(samples, _edges(samples), density=True), color=colour, lw=1.3)
        lower, _, upper = numbers["joint"].loc[search].values
        if np.isfinite(lower):
            axes.axvspan(lower, upper, color=colour, alpha=0.4, lw=0)
    axes.axvline(numbers["injected"].item(), color="black", lw=0.8)
    lower, median, upper = numbers["pooled"].loc[searches[0]].values
    digits = int(np.clip(1 - np.floor(np.log10((upper - lower) / 2)), 0, 8))
    above, below = f"{upper - median:+.{digits}f}", f"{lower - median:+.{digits}f}"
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
            x, y = _pooled(both, search).reshape(2, -1)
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


def draw_white_posteriors(numbers: xr.Dataset) -> Figure:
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


def draw_stochastic_posteriors(numbers: xr.Dataset) -> Figure:
    """Draw Figure 4: SSI and DSI on bursts that are not chirps."""
    figure = Figure(figsize=(9.2, 4.6), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False).flat
    radius = {"duty_cycle": r"$\log_{10}\xi$", "r_max": r"$r_{\rm max}$ (Mpc)"}
    _corner(left, numbers, ["ssi-reduced"], _BURSTS)
    _corner(right, _in_decades(numbers), ["dsi-reduced"], radius)
    for half, search in (left, "ssi-reduced"), (right, "dsi-reduced"):
        ln_b = numbers["ln_bayes_factor"].loc[search].mean().item()
        half.suptitle(f"{name_of(search)}: mean {_LN_B} = {ln_b:,.1f}", fontsize=11)
    return figure


def _in_decades(numbers: xr.Dataset) -> xr.Dataset:
    """Return `numbers` with the logarithm of the duty cycle in its place."""
    values = numbers[["samples", "pooled", "joint", "injected"]]
    return values.where(values["parameter"] != "duty_cycle", np.log10(values))


def draw_chirp_posteriors(numbers: xr.Dataset) -> Figure:
    """Draw Figure 7: the three searches on the same chirps."""
    figure = Figure(figsize=(9.2, 4.4), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False).flat
    _corner(left, numbers, ["ssi-reduced", "dsi-reduced"], _BURSTS)
    axes = right.subplots(subplot_kw={"axes_class": Axes})
    searches = ["ssi-reduced", "ssc-reduced", "dsi-reduced"]
    _marginal(axes, numbers, searches, "omega_gw")
    axes.set(xlabel=r"$\Omega_{\rm gw}$", ylabel="density", title="")
    axes.legend(handles=[Line2D([], [], color=colour_of(s), label=name_of(s)) for s in searches])
    return figure
