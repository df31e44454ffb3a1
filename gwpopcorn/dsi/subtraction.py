"""Taking the glitches that are plainly no chirps out of one detector's whitened strain.

Most real glitches have a log-normal spectrum and no chirp (Bondarescu et al., arXiv:2309.06594):

    g(f) = exp(-gamma ln^2(f / f_0) / 2),

times an amplitude and a phase. With gamma of a few that is a blip, a tomte or a koi fish, and with
gamma of hundreds it is the narrow band of scattered light. A blip has a quarter to three quarters
of its squared SNR in the best chirp, so one of SNR 9 looks like one detector's half of a merger.

With x half the squared SNR, the best shape at the best time is subtracted if

    x_shape > glitch_x   and   x_shape > glitch_preference x_chirp,

where x_chirp is that of the best chirp nearby. This repeats on what is left (matching pursuit). A
glitch then hides no merger but one at the very same moment. Each detector is cleaned with no regard
to the others, so their noise stays independent, and time slides are cleaned as the data are. What
remains is left to the fitted rates of `gwpopcorn.dsi.glitches`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.dsi.stream import Series, Stream, filters_of
from gwpopcorn.dsi.templates import TemplateSet

__all__ = ["Subtractor"]

# For each gamma, the values of f_0 in Hz. The fit moves between them.
_SHAPES = {
    1.5: (15, 45, 135),  # blips and koi fish
    8: (24, 36, 54, 85, 130, 200),  # tomtes, and blips of a few cycles
    60: (23, 29, 36, 45, 57),  # fast scattering
    600: np.geomspace(22, 52, 10),  # the tops of scattered light's arches
}
_FRAMES = 16  # in a chunk of the stream, which makes them 2.5 s long
# A shape with this much of its power in the lowest quarter of the band is filtered there alone, at
# a quarter of the sample rate and of the cost.
_NARROW, _QUARTER = 0.99, 4
_SLACK = 4  # samples beyond a frame's middle half, so that no peak falls between two frames
_SHIFTS = np.linspace(-2, 2, 17)  # samples by which the fit may move a glitch


def _power(z: NDArray[Any]) -> NDArray[Any]:
    return z.real**2 + z.imag**2


def _unit(rows: NDArray[Any]) -> NDArray[Any]:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


@dataclass(frozen=True, eq=False)
class Subtractor:
    """Cleans a `stream` that was whitened with this `response`, at the stream's frequencies."""

    stream: Stream
    templates: TemplateSet
    response: FloatArray

    @property
    def length(self) -> int:
        """Samples in a frame. Frames overlap by half, and each answers for its middle half."""
        return self.stream.span * self.stream.size // _FRAMES

    @cached_property
    def _ln_frequency(self) -> FloatArray:
        return np.log(self.stream.frequency[::_FRAMES])

    @cached_property
    def _shapes(self) -> NDArray[np.float32]:
        """g(f) after whitening, with unit norm, (shape, frequency)."""
        most = max(self.templates.settings.narrowest_glitch, min(_SHAPES))
        pairs = [(gamma, x) for gamma, centres in _SHAPES.items() for x in centres if gamma <= most]
        gamma, centre = np.transpose(pairs)[..., None]
        ln_shapes = -gamma / 2 * (self._ln_frequency - np.log(centre)) ** 2
        shapes = np.exp(ln_shapes - ln_shapes.max(axis=1, keepdims=True))
        # Numbers that underflow in single precision are very slow.
        return np.round(_unit(shapes * self.response[::_FRAMES]), 9).astype(np.float32)

    @cached_property
    def _chirps(self) -> Series:
        """conj(h) likewise, for every template. A long one wraps round the frame."""
        conjugates = filters_of(self.stream, self.templates.waveforms)[0]
        return _unit(conjugates[:, ::_FRAMES] * self.response[::_FRAMES]).astype(np.complex64)

    def _peaks(self, frames: Series) -> tuple[FloatArray, NDArray[np.intp], FloatArray]:
        """Return each shape's largest x away from the frame's ends, its time, and its median x.

        `frames` are transforms, and the results are (frame, shape).
        """
        peaks, medians = np.zeros((2, len(frames), len(self._shapes)))
        times = np.zeros(peaks.shape, np.intp)
        narrow = np.sum(self._shapes[:, : self.length // _QUARTER] ** 2, axis=1) > _NARROW
        for own, size in (narrow, self.length // _QUARTER), (~narrow, self.length):
            filtered = frames[:, None, :size] * self._shapes[own, :size]
            z = fft.ifft(filtered, size, norm="forward", overwrite_x=True)
            x = _power(z[..., size // 8 : size - size // 8])
            best = x.argmax(axis=2)
            peaks[:, own] = np.take_along_axis(x, best[..., None], 2)[..., 0]
            times[:, own] = (best + size // 8) * self.length // size
            medians[:, own] = np.median(x[..., :: max(size // 16, 1)], axis=2)
        return peaks, times, medians

    def _fitted(
        self, frames: Series, shapes: NDArray[np.float32], times: NDArray[np.intp]
    ) -> tuple[FloatArray, ComplexArray]:
        """Fit each of `frames` with its shape times a polynomial in ln f, near its time.

        Return the x of the best fit whose coefficients share one phase, so that it has no chirp;
        and the best fit with any coefficients, which leaves less behind.
        """
        offset = self._ln_frequency - (shapes**2 @ self._ln_frequency)[:, None]
        powers = offset[..., None] ** np.arange(self.templates.settings.glitch_terms)
        basis = np.linalg.qr(shapes[..., None] * powers)[0]  # (frame, frequency, term)
        turns = 2j * np.pi * np.arange(frames.shape[1]) / self.length
        coarse, fine = np.exp(np.outer(times, turns)), np.exp(np.outer(_SHIFTS, turns))
        z = fine @ (basis * (frames * coarse)[..., None])  # (frame, shift, term)
        # The greatest sum of Re(z e^-i phase)^2, over the phase.
        x = (_power(z).sum(axis=2) + np.abs(np.sum(z**2, axis=2))) / 2
        best = x.argmax(axis=1)
        fit = np.einsum("nfk,nk->nf", basis, z[np.arange(len(z)), best])
        return x.max(axis=1), fit / (coarse * fine[best])

    def __call__(self, samples: ComplexArray) -> tuple[Series, FloatArray]:
        """Return the `samples` without glitches, and each segment's loudest glitch's SNR, or 0."""
        settings, length, hop = self.templates.settings, self.length, self.length // 2
        padded = np.pad(samples, (hop, length)).astype(np.complex64)
        windows = sliding_window_view(padded, length, writeable=True)[::hop]
        unit = np.float32(np.sqrt(self.stream.size / length))  # so that noise has a mean x of 1
        waiting, level = np.ones(len(windows), bool), None
        loudest = np.zeros(len(samples) // self.stream.size)
        for turn in range(2 * settings.glitch_rounds):
            # Every second frame, since those do not overlap.
            rows = np.flatnonzero(waiting & (np.arange(len(windows)) % 2 == turn % 2))
            waiting[rows] = False
            rows = rows[windows[rows].any(axis=1)]
            if not len(rows):
                continue
            frames = unit * fft.fft(windows[rows])[:, : len(self._ln_frequency)]
            peaks, times, medians = self._peaks(frames)
            if level is None:  # where the noise is louder than its whitening allowed for
                level = np.maximum(np.median(medians, axis=0) / np.log(2), 1)
            shapes = (peaks / level).argmax(axis=1)
            times = times[np.arange(len(rows)), shapes]
            found = (peaks / level).max(axis=1) > settings.glitch_x
            found &= np.abs(times - hop) <= hop / 2 + _SLACK
            rows, frames, shapes, times = (x[found] for x in (rows, frames, shapes, times))
            if not len(rows):
                continue
            x, fit = self._fitted(frames, self._shapes[shapes], times)
            rivals = (fft.ifft(own * self._chirps, length, norm="forward") for own in frames)
            chirp = np.array([_power(z).max() for z in rivals])
            wins = x > settings.glitch_preference * chirp
            windows[rows[wins]] -= fft.ifft(fit[wins], length) / unit
            waiting[np.clip(rows[wins, None] + [-1, 0, 1], 0, len(waiting) - 1)] = True
            segments = np.clip(((rows - 1) * hop + times) // self.stream.size, 0, len(loudest) - 1)
            np.maximum.at(loudest, segments[wins], np.sqrt(2 * x[wins]))
        return padded[hop:-length], loudest
