"""Spectra against their noise, and their coherence."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation

from gwpopcorn.analysis.lines import Coherence
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.units import gps_time
from gwpopcorn.inference.table import add_up
from gwpopcorn.likelihood.data import Batch, Data, pairs_of
from gwpopcorn.plots.style import COLOURS, draw_level, new_figure, plain_log_ticks, styled

__all__ = ["plot_coherence", "plot_noise_ratio", "plot_segment", "plot_spectra"]

# Spectra against their noise: on average, and in one segment.

_DASHES = ("-", "--", "-.", ":") * 4


def _log_heights(axes: Axes) -> None:
    # gwpy replaces matplotlib's log scale by one that labels strains like 10^-22.70.
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(LogFormatterSciNotation())
    axes.yaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1.5, 0.4)))


def _sums(batch: Batch) -> dict[str, FloatArray]:
    present = batch.observing[:, None] & (batch.n_averages > 0)[:, None]
    noise = present / np.where(present, batch.inverse_noise, 1)
    both = present[pairs_of(len(present))].all(axis=1)
    arrays = {
        "count": present,
        "noise": noise,
        "power": batch.auto * noise,
        "ratio": batch.auto * present,
        "bins": batch.n_averages[:, None] * present,
        "pairs": both,
        "real": batch.cross.real * both,
        "imaginary": batch.cross.imag * both,
        "pair_bins": batch.n_averages[:, None] * both,
    }
    return {name: values.sum(axis=-1) for name, values in arrays.items()}


def _frequency_axis(axes: Axes, frequency: FloatArray) -> None:
    if frequency.max() > 4 * frequency.min():
        axes.set_xscale("log")
        plain_log_ticks(axes.xaxis, (1, 2, 5))
    axes.set_xlabel("frequency (Hz)")


def _draw_scatter(axes: Axes, frequency: FloatArray, centre: float, sigma: FloatArray) -> None:
    width = 2 * np.fmax.reduce(sigma, axis=0)
    axes.fill_between(
        frequency, centre - width, centre + width, color="0.88", label="noise alone, ±2σ"
    )
    draw_level(axes, centre)


def _legend_beside(axes: Axes) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=9)


def _draw_ratio(
    axes: Axes, frequency: FloatArray, ratio: FloatArray, sigma: FloatArray, names: Sequence[str]
) -> None:
    for name, row, dashes in zip(names, ratio, _DASHES, strict=False):
        axes.plot(frequency, row, ls=dashes, marker=".", ms=3, lw=1.2, label=name)
    _draw_scatter(axes, frequency, 1, sigma)
    if np.any(ratio > 20):
        _log_heights(axes)
    axes.set_ylabel("auto-power / noise")


def _draw(data: Data, batches: Iterable[Batch]) -> tuple[Figure, int]:
    """Return the figure of the mean of `batches`, and how many segments they hold."""
    total = add_up({**_sums(batch), "segments": np.array([[len(batch)]])} for batch in batches)
    n_segments = int(total.pop("segments").item())
    order = np.argsort(data.frequency)
    frequency = data.frequency[order]
    sums = {name: values[:, order] for name, values in total.items()}
    # A notched bin or an absent detector becomes NaN, and so a gap in the curve.
    count, pairs, bins, pair_bins = (
        np.where(sums[name] > 0, sums[name], np.nan)
        for name in ("count", "pairs", "bins", "pair_bins")
    )
    figure, (top, middle, bottom) = new_figure(3, 1, 7.4, 2.2)
    power, noise = np.sqrt(sums["power"] / count), np.sqrt(sums["noise"] / count)
    for name, measured, expected in zip(data.detectors, power, noise, strict=True):
        (line,) = top.plot(frequency, measured, marker=".", ms=3, lw=1.2, label=name)
        top.plot(frequency, expected, ":", color=line.get_color(), label=f"{name} noise")
    if np.fmax.reduce(power, axis=None) > 5 * np.fmin.reduce(power, axis=None):
        _log_heights(top)
    top.set_ylabel(r"strain ($1/\sqrt{\rm Hz}$)")
    _draw_ratio(middle, frequency, sums["ratio"] / count, bins**-0.5, data.detectors)
    for row, name in enumerate(data.baselines):
        colour = COLOURS[(row + len(data.detectors)) % len(COLOURS)]
        for part, dashes in (("real", "-"), ("imaginary", ":")):
            values = sums[part][row] / pairs[row]
            bottom.plot(frequency, values, dashes, color=colour, lw=1.3, label=f"{name} {part}")
    _draw_scatter(bottom, frequency, 0, (2 * pair_bins) ** -0.5)
    bottom.set_ylabel("cross-power / noise")
    for axes in (top, middle):
        axes.sharex(bottom)
        axes.tick_params(labelbottom=False)
    for axes in figure.axes:
        _legend_beside(axes)
    _frequency_axis(bottom, frequency)
    return figure, n_segments


@styled
def plot_spectra(spectra: xr.Dataset) -> Figure:
    """Draw the mean auto- and cross-powers against the noise.

    Noise that was estimated from the same data is close to their mean by construction.

    Parameters
    ----------
    spectra
        From `compute_spectra`, `simulate` or `load`. Of a long run, a sample is read that is
        spread evenly over it.

    Raises
    ------
    InputError
        If `spectra` is not a spectra Dataset.
    """
    data = Data(spectra)
    figure, count = _draw(data, data.sample())
    subset = f"{count:,} of " if count < data.n_segments else ""
    figure.suptitle(f"Mean of {subset}{data.n_segments:,} segments of {data.segment_duration:g} s")
    return figure


@styled
def plot_segment(spectra: xr.Dataset, gps_start: float | str) -> Figure:
    """Draw one segment's auto- and cross-powers against the noise.

    Parameters
    ----------
    spectra
        From `compute_spectra`, `simulate` or `load`.
    gps_start
        The segment's GPS start in s, or any time within it, which may be a UTC date.

    Raises
    ------
    InputError
        If `spectra` is not a spectra Dataset, or no segment holds that time.
    """
    data = Data(spectra)
    try:
        time = float(gps_start)
    except (TypeError, ValueError):
        time = gps_time(gps_start, "gps_start")
    # The margin is for a start that rounding has left just short of its segment.
    since = time + 1e-6 - data.gps_start
    inside = np.flatnonzero((since >= 0) & (since < data.segment_duration))
    if not len(inside):
        raise InputError(
            f"{data.source} has no segment at GPS {time:.14g}: the nearest starts at "
            f"{data.gps_start[np.abs(since).argmin()]:.14g}"
        )
    figure, _ = _draw(
        data, Data(data.spectra.isel(segment=inside[:1]), every_bin=True).all_batches()
    )
    figure.suptitle(f"The {data.segment_duration:g} s from GPS {data.gps_start[inside[0]]:.14g}")
    return figure


@styled
def plot_noise_ratio(result: xr.Dataset) -> Figure:
    """Draw the mean auto-power over the noise, as a search recorded it."""
    ratio, sigma = (
        result[name].sortby("frequency").transpose("noise_detector", "frequency")
        for name in ("noise_ratio", "noise_ratio_sigma")
    )
    frequency, names = ratio["frequency"].values, ratio["noise_detector"].values.tolist()
    figure, (axes,) = new_figure(width=7.4, height=3)
    _draw_ratio(axes, frequency, ratio.values, sigma.values, names)
    _legend_beside(axes)
    _frequency_axis(axes, frequency)
    return figure


# The coherence of each baseline, and the notches that its lines need.

_RARE = 0.01  # the chance that noise passes the dashed line in any bin


@styled
def plot_coherence(result: xr.Dataset) -> Figure:
    """Draw n times the coherence against frequency, marking the bins that are to be notched."""
    # The finest resolution that holds most of the data.
    each = Coherence.of(result).resolutions()
    coherence = next(x for x in each if 2 * x.n_segments.sum() >= each[-1].n_segments.sum())
    frequency, scaled = coherence.frequency, coherence.values * coherence.count
    notched = np.zeros(len(frequency), bool)
    if "notch_low" in result:
        low, high = (result[name].values[:, None] for name in ("notch_low", "notch_high"))
        half = coherence.width / 2
        notched |= ((low < frequency + half) & (frequency - half < high)).any(axis=0)
    threshold = np.log(scaled.size / _RARE)
    figure, panels = new_figure(len(scaled), 1, height=3.2 if len(scaled) == 1 else 2.3)
    for b, (axes, values) in enumerate(zip(panels, scaled, strict=True)):
        axes.plot(frequency[~notched], values[~notched], ".", ms=3, label="bins")
        if notched.any():
            axes.plot(
                frequency[notched], values[notched], "x", ms=4, c=COLOURS[4], label="to notch"
            )
        axes.axhline(
            threshold, c="0.4", ls="--", lw=1, label=f"noise exceeds in {_RARE:.0%} of runs"
        )
        axes.set_yscale("symlog", linthresh=10)
        axes.set(ylim=(0, 2 * max(values.max(), threshold)), ylabel="$n$ × coherence")
        axes.set_title(
            f"{coherence.baselines[b]}: $n$ = {coherence.n_segments[b]:,.0f} segments, "
            f"in bins of {coherence.width[0]:g} Hz"
        )
    panels[-1].set_xlabel("frequency (Hz)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
