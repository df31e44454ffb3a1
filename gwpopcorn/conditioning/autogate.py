"""Finding the glitches that are loud enough to ring into neighbouring segments.

The energy of whitened strain in a window is a squared SNR plus a chi-squared variate. A loud peak
is a glitch unless another detector has excess energy at the same time and frequencies. Only each
detector's own energy is used, never their product, so the choice cannot favour noise that happens
to correlate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import fft, ndimage, special

from gwpopcorn.core.schema import FloatArray

__all__ = ["DEFAULT_SNR", "WhitenedEnergy", "find_glitches", "hann"]

# The filter's tails carry up to about 1% of a glitch's energy. At this SNR that is under half the
# scatter of a segment's energy.
DEFAULT_SNR = 50.0

_CELL_SECONDS = 1 / 128
_PEAK_SECONDS = 0.5
_EXTENT_SECONDS = 1 / 8
_PAD_SECONDS = 1 / 8
# How far the whitening filter carries a transient.
_RING_SECONDS = 2
# Spectrogram windows that suit anything from a heavy merger to a light inspiral, and how far to
# each side of a peak they look, in s.
_WINDOW_SECONDS = (1 / 16, 1 / 4, 1)
_TRACK_SECONDS = 2
_FEWEST_CYCLES = 4
# Noise passes this power in one tile of a thousand.
_LOUD_TILE = 7
# The fraction of a transient's energy that marks out its track. The faint rest is left out, since
# an unrelated glitch in another detector could overlap it.
_TRACK_FRACTION = 0.8
# Delays between detectors, in s. Longer windows span them all.
_DELAYS = (-0.024, -0.008, 0.008, 0.024)
# The chance that noise passes for a signal in one trial. It is generous, since sparing a glitch
# costs far less than removing a signal.
_WITNESS_CHANCE = 1e-3
_EXTENT_CHANCE = 1e-3
# Energy below this fraction of a peak may be no more than its ringing, which goes when it is gated.
_RINGING = 1e-3


@dataclass(frozen=True, eq=False)
class WhitenedEnergy:
    """One run of whitened strain, and its energy as a squared SNR.

    Parameters
    ----------
    stream
        Samples whose noise has a one-sided PSD of 1 in the band.
    start, rate
        GPS time of the first sample, and samples per second.
    bandwidth
        In Hz. Noise has ``2 * bandwidth`` degrees of freedom a second.
    """

    stream: FloatArray
    start: float
    rate: float
    bandwidth: float

    @property
    def step(self) -> float:
        """Length of a cell, in s."""
        return max(1, round(_CELL_SECONDS * self.rate)) / self.rate

    @cached_property
    def cells(self) -> FloatArray:
        """The energy in each cell."""
        size = round(self.step * self.rate)
        rows = self.stream[: len(self.stream) // size * size].reshape(-1, size)
        return np.einsum("ij,ij->i", rows, rows) * 2 / self.rate

    def width(self, seconds: float) -> int:
        """Return the odd number of cells in a window."""
        return round(seconds / self.step) | 1

    def freedom(self, seconds: float) -> float:
        """Return the degrees of freedom of noise in a window."""
        return 2 * self.bandwidth * self.width(seconds) * self.step

    def limit(self, seconds: float, chance: float) -> float:
        """Return the energy in a window that noise exceeds with probability `chance`."""
        return float(2 * special.gammainccinv(self.freedom(seconds) / 2, chance))

    @cached_property
    def level(self) -> float:
        """The noise over what the filter expected, lest a wrong curve make everything loud."""
        width = self.width(_EXTENT_SECONDS)
        sums = self.cells[: len(self.cells) // width * width].reshape(-1, width).sum(axis=1)
        return max(
            float(np.median(sums) if len(sums) else 0) / self.limit(_EXTENT_SECONDS, 0.5), 1.0
        )

    def sums(self, seconds: float) -> FloatArray:
        """Return the energy in a window centred on each cell, scaled to the noise `level`."""
        width = self.width(seconds)
        # Not a cumulative sum, whose rounding after a huge glitch would swamp the noise.
        return np.convolve(self.cells, np.ones(width))[width // 2 :][: len(self.cells)] / self.level

    def ceiling(self, seconds: float) -> float:
        """Return a bound on `sums`, which takes a fraction of their time."""
        size = self.width(seconds) * round(self.step * self.rate)
        whole = len(self.stream) // size * size
        rows, rest = self.stream[:whole].reshape(-1, size), self.stream[whole:]
        energy = np.r_[0, np.einsum("ij,ij->i", rows, rows), rest @ rest]
        return float((energy[:-1] + energy[1:]).max() * 2 / self.rate)

    def time(self, cell: float) -> float:
        """Return the GPS time at which a cell starts."""
        return self.start + cell * self.step

    def around(self, gps: float, seconds: float) -> slice:
        """Return the cells within `seconds` of a time."""
        low, high = (np.array([-seconds, seconds]) + gps - self.start) // self.step + [0, 1]
        return slice(*np.clip([low, high], 0, len(self.cells)).astype(int))

    def spectrogram(self, times: FloatArray, seconds: float, n_bins: int) -> FloatArray:
        """Return the power over that of noise, in Hann windows centred on GPS `times`.

        It has `n_bins` frequencies, 1 / `seconds` apart, and is 0 where there are no data.
        """
        size = round(seconds * self.rate)
        window = hann(size)
        starts = np.round((times - self.start) * self.rate).astype(int) - size // 2
        indices = starts[:, None] + np.arange(size)
        inside = (indices >= 0) & (indices < len(self.stream))
        frames = fft.rfft(self.stream.take(indices, mode="clip") * inside * window)[:, :n_bins]
        power = np.zeros((len(times), n_bins))
        power[:, : frames.shape[1]] = np.abs(frames) ** 2
        return power * 2 / (self.rate * (window @ window) * self.level)


def find_glitches(
    energy: WhitenedEnergy, witnesses: Sequence[WhitenedEnergy], snr: float, duration: float
) -> list[tuple[float, float]]:
    """Return the GPS intervals to gate. Quieter glitches may show once these are gone.

    Parameters
    ----------
    witnesses
        The runs of the other detectors.
    snr
        The least SNR, within half a second, of a glitch.
    duration
        Length of a segment, in s.
    """
    noise = energy.freedom(_PEAK_SECONDS)
    if energy.ceiling(_PEAK_SECONDS) - noise <= snr**2:
        return []
    excess = energy.sums(_PEAK_SECONDS) - noise
    if excess.max(initial=0) <= snr**2:
        return []
    fine = energy.sums(_EXTENT_SECONDS)
    ring = round(_RING_SECONDS / energy.step)
    gates, least = [], snr**2
    while excess.max() > least:
        centre = int(excess.argmax())
        near = energy.around(energy.time(centre + 0.5), _PEAK_SECONDS / 2)
        peak = near.start + int(fine[near].argmax())
        floor = max(energy.limit(_EXTENT_SECONDS, _EXTENT_CHANCE), _RINGING * fine[peak])
        quiet = np.r_[-1, np.flatnonzero(fine < floor), len(fine)]
        low, high = quiet[quiet < peak][-1] + 1, quiet[quiet > peak][0]
        if not _is_coincident(energy, energy.time(peak + 0.5), witnesses):
            gates.append(_padded(energy.time(low), energy.time(high), duration))
            least = max(least, _RINGING * excess[centre])
        excess[max(low - ring, 0) : high + ring] = 0
    return gates


def _is_coincident(
    energy: WhitenedEnergy, time: float, witnesses: Sequence[WhitenedEnergy]
) -> bool:
    """Tell whether any witness has excess power along the track of the transient at `time`.

    Time alone would not do: scattered light lasts for seconds, and would vouch for any glitch.
    """
    witnesses = [run for run in witnesses if run.start <= time < run.time(len(run.cells))]
    for seconds in _WINDOW_SECONDS:
        times = time + np.arange(-_TRACK_SECONDS, _TRACK_SECONDS + seconds / 4, seconds / 2)
        n_bins = int(seconds * energy.rate / 2) + 1
        power = energy.spectrogram(times, seconds, n_bins)
        # A window of a few cycles cannot tell frequencies apart, so those are left to longer ones.
        power[:, :_FEWEST_CYCLES] = 0
        if not power.any():
            continue
        weights = _track(power)
        rows = weights.any(axis=1)
        # On noise the weighted power has mean 1, and is nearly a gamma variate.
        shape = 1 / np.sum(weights * ndimage.convolve(weights, _tile_covariance(), mode="constant"))
        limit = special.gammainccinv(shape, _WITNESS_CHANCE) / shape
        for run, delay in product(witnesses, _DELAYS if seconds < 0.2 else (0,)):
            seen = run.spectrogram(times[rows] + delay, seconds, n_bins)
            # Capped, so that a glitch which only grazes the track does not pass for a copy of it.
            if np.vdot(weights[rows], np.minimum(seen, 2 * max(limit, _LOUD_TILE))) > limit:
                return True
    return False


def _track(power: FloatArray) -> FloatArray:
    """Return weights that add up to 1 on the loudest tiles of a spectrogram."""
    excess = np.where(power >= min(_LOUD_TILE, power.max()), power, 0)
    ordered = np.sort(excess, axis=None)[::-1]
    least = ordered[np.searchsorted(ordered.cumsum(), _TRACK_FRACTION * ordered.sum())]
    weights = np.where(excess >= least, excess, 0)
    return weights / weights.sum()


def _tile_covariance() -> FloatArray:
    """Return the covariance of noise power between neighbouring tiles, by time and frequency."""
    window = hann(64)
    halves = np.pad(window[:32] * window[32:], (0, 32))
    overlaps = fft.fft([halves, window**2, halves])[:, np.arange(-3, 4)]
    return np.abs(overlaps / (window @ window)) ** 2


def hann(size: int) -> FloatArray:
    """Return the periodic Hann window, without the slow import of `scipy.signal`."""
    return np.sin(np.pi * np.arange(size) / size) ** 2


def _padded(start: float, end: float, duration: float) -> tuple[float, float]:
    """Widen a gate for the glitch's faint edges, but not into a further segment."""
    first, last = start // duration * duration, -(-end // duration) * duration
    return float(max(start - _PAD_SECONDS, first)), float(min(end + _PAD_SECONDS, last))
