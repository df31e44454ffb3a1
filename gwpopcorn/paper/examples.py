"""Figures 2 and 5: what the simulated data look like."""

from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gwpopcorn.paper.studies import Size
from gwpopcorn.physics.waveforms import AnalyticChirp
from gwpopcorn.plots.style import COLOURS, new_figure, styled
from gwpopcorn.schema import FloatArray
from gwpopcorn.simulation.coloured import Chirps
from gwpopcorn.simulation.toy import Toy
from gwpopcorn.simulation.white import WhiteBursts

__all__ = ["chirps", "draw_chirps", "draw_white_bursts", "white_bursts"]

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


@styled
def draw_white_bursts(numbers: xr.Dataset) -> Figure:
    """Draw Figure 2: white bursts in noise, and the distribution of their variances."""
    figure, (left, right) = new_figure(1, 2, 4.6, 3.5)
    for ranges, colour in zip(numbers["strain_range"], ("0.75", COLOURS[0]), strict=True):
        style = {"step": "post", "color": colour, "lw": 0.8, "label": ranges["part"].item()}
        left.fill_between(numbers["time"], *ranges.values, **style)
    left.set(xlabel="time (s)", ylabel="strain", ylim=(-4.5, 5.5))
    left.legend(ncols=2, loc="upper center")
    variance = numbers["variance"].values
    right.hist(numbers["burst_variance"], 30, density=True, color=COLOURS[5], label="simulated")
    right.plot(variance, numbers["expected_density"], color="black", label="uniform in volume")
    right.axvline(numbers["expected_mean"].item(), color=COLOURS[4], label="mean")
    for edge, text in zip(variance[[0, -1]], ("limits", None), strict=True):
        right.axvline(edge, color="black", ls=":", lw=1, label=text)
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


@styled
def draw_chirps(numbers: xr.Dataset) -> Figure:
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
