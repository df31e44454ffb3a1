"""Faults that show only in the samples: zero fill, stop bands, and one detector twice.

Stop bands, and copies that are not identical, are looked for in probes: half a minute of each
detector. The task that has read those samples anyway makes a Welch estimate from them, so no file
is read twice. If it finds a stop band, the work starts again with that band left out.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from gwpopcorn.conditioning.autogate import hann
from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.conditioning.copies import check_independent, check_not_identical
from gwpopcorn.conditioning.cuts import between
from gwpopcorn.conditioning.segment_grid import recorded_segments
from gwpopcorn.conditioning.stop_bands import Band, holds_noise, inside, stop_bands
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.io.noise_curves import NoiseCurve
from gwpopcorn.io.segment_lists import true_runs
from gwpopcorn.strain.stretches import NetworkStrain, Stretch

__all__ = ["Screen", "StopBandError", "probe_times"]

_FEWEST_ZEROS = 16  # noise is never exactly zero for so many samples in a row
_FRAME = 4.0  # s; Hann windows of this length overlap by half
_HOP = _FRAME / 2
_REACH = 16.0  # s to each side of a probe's time, which is the margin that a block reads
_FEWEST_FRAMES = 3
_FEWEST_POINTS = 16
# Four probes, and one more for every two hours: a few percent of the work.
_FEWEST_PROBES, _MOST_PROBES, _PROBE_SPACING = 4, 16, 7200.0
# A filter whose corner is in the band may show its stop band only this far outside it.
_BELOW_BAND, _ABOVE_BAND = 0.5, 4.0
_LOWEST = 2.0  # Hz; below this, an offset or a drift leaks through the window
_RESOLUTION = 0.5  # Hz; a sharp edge is smeared this far
# What a frame adds to the averages of a PSD, after the median and the mean of three frequencies.
_AVERAGES_PER_FRAME = 1.0
_LONGEST_DELAY = 4  # hops
_ALIGNED = 0.2  # the mean phase agreement, of at most 1, that marks a delay between two streams
_ALIGNED_POINTS = 512  # neighbouring frequencies from which a delay is found
_COMPARED_POINTS = 64  # frequencies, spread over the band, at which streams are compared


class StopBandError(Exception):
    """Stops the work, so that it can start again. Its argument is each detector's stop bands."""


def probe_times(strain: NetworkStrain, duration: float) -> tuple[float, ...]:
    """Return GPS times spread evenly over the segments that two or more detectors share."""
    numbers, _ = recorded_segments(strain, duration)
    seconds = len(numbers) * duration
    if not seconds:
        return ()
    count = min(_FEWEST_PROBES + seconds // _PROBE_SPACING, _MOST_PROBES, seconds // _REACH - 1)
    margin = min(_REACH, seconds / 2)
    whole, part = np.divmod(np.linspace(margin, seconds - margin, max(int(count), 1)), duration)
    return tuple((numbers[whole.astype(int)] * duration + part).tolist())


@dataclass(frozen=True, eq=False)
class Screen:
    """The checks of the raw samples.

    Parameters
    ----------
    times
        The GPS times of the probes.
    known
        Each detector's noise, if it was given. The strain may then be a bare signal, and be silent.
    copies
        Whether to refuse streams that are not independent.
    """

    times: tuple[float, ...]
    bins: Bins
    known: Mapping[str, float | NoiseCurve]
    copies: bool

    def apply(self, strain: dict[str, list[Stretch]]) -> list[FloatArray]:
        """Put NaN for zero fill in a window of `strain`, and return each detector's times of it.

        Raises
        ------
        StopBandError
            If part of the band that is still in use holds no noise.
        InputError
            If a stream is a copy or a sum of others.
        """
        zeros = [_blank_zeros([] if self.known else stretches) for stretches in strain.values()]
        window = {name: list(map(_window, stretches)) for name, stretches in strain.items()}
        if self.copies:
            check_not_identical(window)
        for time in self.times:
            if any(x.start <= time < x.end for x in chain(*window.values())):
                self._probe(time, window)
        return zeros

    def disturbed(self, name: str, stretches: Sequence[Stretch]) -> tuple[FloatArray, float]:
        """Probe all of one detector's strain. Return the times that seem to have stop bands, each
        `_REACH` wide, and what fraction of the probes that is.

        Scattered light makes a shelf in the noise, which for a minute looks just like a filter.
        """
        found, count = [], 0
        for lazy in stretches:
            stretch = replace(lazy, values=np.asarray(lazy.values))
            starts = np.arange(stretch.start, stretch.end - _HOP, _HOP)
            for time in np.arange(stretch.start + _REACH / 2, stretch.end + _HOP, _REACH / 2):
                near = starts[np.abs(starts + _HOP - time) < _REACH]
                bands = self._stop_bands(name, self._transforms(stretch, near))
                count += bands is not None
                if bands:
                    found.append((time - _REACH / 2, time + _REACH / 2))
        return np.reshape(found, (-1, 2)), len(found) / max(count, 1)

    def _in_band(self, frequency: FloatArray) -> NDArray[np.bool_]:
        low, high = self.bins.f_low + _RESOLUTION, self.bins.f_high - _RESOLUTION
        return inside(frequency, [(max(low, _LOWEST), high)])

    def _in_use(self, frequency: FloatArray) -> NDArray[np.bool_]:
        return self._in_band(frequency) & ~inside(frequency, self.bins.left_out + self.bins.empty)

    def _transforms(self, stretch: Stretch, starts: FloatArray) -> ComplexArray:
        """Return (frame, frequency) transforms whose squares are PSDs, or NaN if data lack."""
        size = round(_FRAME * stretch.rate)
        highest = int(min(_ABOVE_BAND * self.bins.f_high, stretch.rate / 2) * _FRAME)
        first = np.round((starts - stretch.start) * stretch.rate).astype(int)
        held = (first >= 0) & (first + size <= len(stretch.values))
        transforms = np.full((len(starts), highest), np.nan, dtype=complex)
        if held.any():
            window = hann(size)
            window *= np.sqrt(2 / (stretch.rate * (window @ window)))
            with np.errstate(invalid="ignore"):
                frames = sliding_window_view(stretch.values, size)[first[held]] * window
            transforms[held] = fft.rfft(frames, overwrite_x=True)[:, :highest]
        return transforms

    def _probe(self, time: float, strain: NetworkStrain) -> None:
        starts = time + np.arange(-_REACH, _REACH - _HOP, _HOP)
        excerpts, frames, empty = {}, {}, {}
        for name, stretches in strain.items():
            nearby = between(stretches, time - _REACH, time + _REACH)
            if not nearby:
                continue
            excerpts[name] = max(nearby, key=lambda x: len(x.values) / x.rate)
            transforms = self._transforms(excerpts[name], starts)
            bands = self._stop_bands(name, transforms)
            if bands:
                empty[name] = bands
            if bands is not None:
                frames[name] = transforms
        if empty:
            raise StopBandError(empty)
        if self.copies and len(frames) > 1:
            self._compare(excerpts, frames, starts)

    def _stop_bands(self, name: str, transforms: ComplexArray) -> list[Band] | None:
        """Return the stop bands that are still in use, or None if there is no noise to judge."""
        lowest = math.ceil(max(_BELOW_BAND * self.bins.f_low, _LOWEST) * _FRAME)
        power = (transforms.real**2 + transforms.imag**2)[:, lowest:]
        if power.shape[1] < _FEWEST_POINTS:
            return None
        power = power[np.isfinite(power[:, 0]) & (power[:, 0] > 0)]
        count = len(power)
        if count < _FEWEST_FRAMES:
            return None
        # The median leaves out glitches and bursts. That of an exponential is ln 2 of its mean.
        median = np.sort(power, axis=0)[(count - 1) // 2] / math.log(2)
        psd = (median[:-2] + median[1:-1] + median[2:]) / 3
        frequency = (lowest + 1 + np.arange(len(psd))) / _FRAME
        known = None
        if self.known:
            given = self.known[name]
            known = given(frequency) if callable(given) else np.full(len(psd), given)
            # Beyond the band, a curve need not describe the data.
            within = self._in_band(frequency)
            if not (within.any() and holds_noise(psd[within], known[within])):
                return None
        found = stop_bands(frequency, psd, _AVERAGES_PER_FRAME * count, known)
        return [each.extent for each in found if self._in_use(each.frequencies).any()]

    def _compare(
        self, excerpts: Mapping[str, Stretch], frames: dict[str, ComplexArray], starts: FloatArray
    ) -> None:
        """Refuse streams of which one is a linear function of others, after any delay."""
        highest = min(each.shape[1] for each in frames.values())
        points = np.flatnonzero(self._in_use(np.arange(highest) / _FRAME))
        if len(points) < _FEWEST_POINTS:
            return
        nearby = points[:_ALIGNED_POINTS]
        spread = points[:: math.ceil(len(points) / _COMPARED_POINTS)]
        for first, second in combinations(frames, 2):
            delay = _delay(frames[first][:, nearby], frames[second][:, nearby], nearby)
            if delay is not None:
                later = self._transforms(excerpts[second], starts + delay)
                check_independent({first: frames[first][:, spread], second: later[:, spread]})
        check_independent({name: each[:, spread] for name, each in frames.items()})


def _delay(first: ComplexArray, second: ComplexArray, points: NDArray[np.intp]) -> float | None:
    """Return the time by which `second` lags `first`, if their phases show one.

    It is the peak of the cross-correlation of the phases alone, which no filter's gain can move.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        first, second = (np.nan_to_num(x / np.abs(x)) for x in (first.conj(), second))
    hops = np.arange(-_LONGEST_DELAY, _LONGEST_DELAY + 1)
    places = points - points[0]
    cross = np.zeros((len(hops), fft.next_fast_len(2 * places[-1] + 2)), dtype=complex)
    for row, hop in zip(cross, hops, strict=True):
        row[places] = np.einsum("tf,tf->f", first, np.roll(second, -hop, axis=0))
    agreement = np.abs(fft.ifft(cross, norm="forward")) / max(np.count_nonzero(first), 1)
    row, lag = np.unravel_index(agreement.argmax(), agreement.shape)
    if agreement[row, lag] < _ALIGNED:
        return None
    return float(hops[row] * _HOP + fft.fftfreq(cross.shape[1])[lag] * _FRAME)


def _window(stretch: Stretch) -> Stretch:
    """Return the samples that a lazy `stretch` holds, as a stretch in memory."""
    first, values = stretch.values.held()
    return replace(stretch, start=stretch.start + first / stretch.rate, values=values)


def _blank_zeros(stretches: list[Stretch]) -> FloatArray:
    """Put NaN for each long run of zeros in `stretches`, and return their GPS intervals."""
    intervals: list[FloatArray] = []
    for index, stretch in enumerate(stretches):
        first, values = stretch.values.held()
        # Any long run of zeros shows in a sparse look, which spares clean data a full pass.
        if values[::_FEWEST_ZEROS].all():
            continue
        values = values.astype(np.float64)
        for low, high in true_runs(values == 0, _FEWEST_ZEROS):
            values[low:high] = np.nan
            # A sample belongs to the segment that its time falls in, half a sample later.
            intervals.append(stretch.start + (first + np.r_[low + 0.5, high - 0.5]) / stretch.rate)
        stretches[index] = replace(stretch, values=stretch.values.holding(first, values))
    return np.reshape(intervals, (-1, 2))
