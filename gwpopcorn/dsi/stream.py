"""The matched filter of one template h: each detector's complex SNR at every time t,

    z(t) = sum_f conj(h(f)) d(f) exp(2 pi i f t) / PSD(f),

for the data d, up to a factor that `gwpopcorn.dsi.filters` sets. A chirp crosses the boundaries of
segments, so a block's segments are joined into one stream, and filtered in overlapping chunks
(overlap-save). The stream is complex and shifted down by the band's first frequency, so it needs
about one sample a second for each Hz of the band.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.dsi.templates import POWER_AT
from gwpopcorn.physics.waveforms import Waveform

__all__ = ["Series", "Stream", "filters_of"]

Series = NDArray[np.complex64]

_AFTER = 0.5  # s of a filter after the merger: the ringdown, and the delays between the sites
_USEFUL = 4  # lengths of the filter that each transform yields
_GUARD = 1.05  # sample rate over bandwidth, for the interpolation between samples


@dataclass(frozen=True)
class Stream:
    """How the stream is cut into overlapping chunks, for the Fourier bins `band` of a segment.

    A filter has this `length`, in s.
    """

    segment_duration: float
    band: range
    length: float

    @classmethod
    def of(cls, bins: Bins, settings: DSISettings) -> "Stream":
        """Return the layout for `bins`."""
        band = range(bins.fourier_slice.start, bins.fourier_slice.stop)
        return cls(bins.segment_duration, band, settings.filter_length)

    @cached_property
    def size(self) -> int:
        """Samples in a segment."""
        return 16 * fft.next_fast_len(math.ceil(_GUARD * len(self.band) / 16), real=True)

    @property
    def rate(self) -> float:
        """Samples in a second."""
        return self.size / self.segment_duration

    @cached_property
    def overlap(self) -> int:
        """Segments that two chunks share."""
        return math.ceil(self.length / self.segment_duration)

    @cached_property
    def span(self) -> int:
        """Segments in a chunk."""
        return fft.next_fast_len((_USEFUL + 1) * self.overlap, real=True)

    @property
    def _lead(self) -> int:
        """Samples of a chunk before its first useful one."""
        return self.overlap * self.size - math.ceil(_AFTER * self.rate)

    @cached_property
    def frequency(self) -> FloatArray:
        """That of each of a chunk's Fourier bins in the band, in Hz."""
        steps = np.arange(self.band.start * self.span, (self.band.stop - 1) * self.span + 1)
        return steps / (self.span * self.segment_duration)

    def starts(self, n_segments: int) -> NDArray[np.intp]:
        """Return the index of each segment's first sample, in the chunks laid end to end."""
        chunk, place = np.divmod(np.arange(n_segments), self.span - self.overlap)
        return (chunk * self.span + place) * self.size + self._lead

    def samples(self, fourier: ComplexArray) -> ComplexArray:
        """Return the stream, (detector, sample), of `fourier`, (segment, detector, Fourier bin)."""
        return fft.ifft(fourier.swapaxes(0, 1), self.size).reshape(fourier.shape[1], -1)

    def chunks(self, samples: ComplexArray) -> ComplexArray:
        """Return the transforms, (detector, chunk, `frequency`), of a block's `samples`.

        Those have `overlap` more segments before the block, and one after it.
        """
        useful, skip = self.span - self.overlap, self.overlap * self.size - self._lead
        n_segments = samples.shape[1] // self.size - self.overlap - 1
        count = math.ceil(n_segments / useful)
        spare = (count * useful - n_segments) * self.size
        samples = np.pad(samples[:, skip:], [(0, 0), (0, spare)])
        windows = np.lib.stride_tricks.sliding_window_view(samples, self.span * self.size, axis=1)
        return fft.fft(windows[:, :: useful * self.size][:, :count])[..., : len(self.frequency)]

    def filtered(self, chunks: Series, filters: Series, work: Series) -> Series:
        """Return `chunks` filtered, (detector, sample), in the memory of `work` if that can be."""
        np.multiply(chunks, filters, out=work[..., : chunks.shape[-1]])
        work[..., chunks.shape[-1] :] = 0
        return fft.ifft(work, norm="forward", overwrite_x=True).reshape(len(work), -1)

    def wave(self, waveform: Waveform) -> ComplexArray:
        """Return h(f) of unit power at `frequency`, without what comes too early for a chunk."""
        wave = waveform.frequency_domain(self.frequency, inclination=0)[0]
        size = np.abs(waveform.frequency_domain([POWER_AT], inclination=0)[0]).item()
        if hasattr(waveform, "time_to_merger"):
            # Post-Newtonian terms lengthen the inspiral by a few per cent.
            early = 1.08 * waveform.time_to_merger(self.frequency) * self.rate / self._lead
            wave = wave * np.sin(np.pi / 2 * np.clip((1 - early) / 0.1, 0, 1)) ** 2
        if not (size > 0 and wave.any() and np.isfinite(wave).all()):
            raise InputError(
                f"the template {waveform!r} needs power at {POWER_AT:g} Hz and in the band, "
                f"{self.frequency[0]:.4g} to {self.frequency[-1]:.4g} Hz"
            )
        return wave / size * np.sqrt(self.segment_duration / 2)


def _filters(stream: Stream, waveforms: tuple[Waveform, ...]) -> tuple[Series, NDArray[np.float32]]:
    filters = np.empty((len(waveforms), len(stream.frequency)), np.complex64)
    for row, waveform in zip(filters, waveforms, strict=True):
        row[:] = stream.wave(waveform).conj()
    return filters, filters.real**2 + filters.imag**2


_kept_filters: Any = lru_cache(maxsize=2)(_filters)


def filters_of(
    stream: Stream, waveforms: tuple[Waveform, ...]
) -> tuple[Series, NDArray[np.float32]]:
    """Return conj(h) and |h|^2, (template, frequency), made once in each process."""
    # A user's own class may be unhashable, or change after it is hashed.
    ours = all(type(each).__module__.startswith("gwpopcorn.") for each in waveforms)
    return (_kept_filters if ours else _filters)(stream, waveforms)
