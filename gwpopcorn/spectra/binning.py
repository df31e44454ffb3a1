"""The frequency bins of a segment, and the powers averaged in them."""

import math
from dataclasses import dataclass
from itertools import combinations
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.errors import InputError
from gwpopcorn.schema import ComplexArray, FloatArray

__all__ = ["Bins"]


@dataclass(frozen=True)
class Bins:
    """The Fourier bins with ``f_low <= f < f_high``, grouped `coarse_grain` at a time.

    Groups are counted from `f_low`. Fourier bins left over at the top form a last, smaller one.

    Parameters
    ----------
    segment_duration
        Length T of a segment, in s.
    f_low, f_high
        Limits of the band, in Hz.
    coarse_grain
        Fourier bins in each bin: the paper's M.

    Examples
    --------
    >>> bins = Bins(4, 20, 256, 16)
    >>> len(bins.frequency), float(bins.frequency[0])
    (59, 21.875)
    """

    segment_duration: float
    f_low: float
    f_high: float
    coarse_grain: int

    def __post_init__(self) -> None:
        for name in ("segment_duration", "f_low", "f_high", "coarse_grain"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise InputError(f"{name} must be a positive number, not {value!r}")
        if self.coarse_grain != int(self.coarse_grain):
            raise InputError(f"coarse_grain must be a whole number, not {self.coarse_grain!r}")
        if self.f_low >= self.f_high:
            raise InputError(f"f_low ({self.f_low:g} Hz) must be below f_high ({self.f_high:g} Hz)")
        if self.fourier_slice.start >= self.fourier_slice.stop:
            raise InputError(
                f"a segment of {self.segment_duration:g} s has no Fourier bin between "
                f"{self.f_low:g} and {self.f_high:g} Hz"
            )

    @property
    def fourier_slice(self) -> slice:
        """Where the band lies in the ``rfft`` of one segment."""
        # Rounded first, so that a limit which is a Fourier frequency counts as exactly that.
        low, high = (
            math.ceil(round(f * self.segment_duration, 9)) for f in (self.f_low, self.f_high)
        )
        return slice(max(low, 1), high)

    @property
    def fine_frequencies(self) -> FloatArray:
        """Frequency of each Fourier bin in the band, in Hz."""
        band = self.fourier_slice
        return np.arange(band.start, band.stop, dtype=np.float64) / self.segment_duration

    @property
    def n_averages(self) -> NDArray[np.int64]:
        """Number of Fourier bins in each bin."""
        band = self.fourier_slice
        return np.diff(np.arange(band.start, band.stop, int(self.coarse_grain)), append=band.stop)

    @property
    def frequency(self) -> FloatArray:
        """Mean frequency of each bin, in Hz."""
        return self.average(self.fine_frequencies)

    @property
    def frequency_resolution(self) -> float:
        """Width M/T of a bin, in Hz."""
        return self.coarse_grain / self.segment_duration

    def average(self, fine: FloatArray) -> FloatArray:
        """Average a last axis of Fourier bins over each bin."""
        counts = self.n_averages
        return np.add.reduceat(fine, np.cumsum(counts) - counts, axis=-1) / counts

    def powers(self, fourier: ComplexArray) -> tuple[FloatArray, ComplexArray]:
        """Return the one-sided auto- and cross-power in each bin.

        Parameters
        ----------
        fourier
            The in-band transform d(f), ``rfft * dt``, of shape (segment, detector, Fourier bin).

        Returns
        -------
        auto, cross
            ``(2/T) mean |d|^2`` of shape (segment, frequency, detector), and
            ``(2/T) mean conj(d_1) d_2`` of shape (segment, frequency, baseline).
        """
        n_segments, n_detectors, _ = fourier.shape
        counts = self.n_averages
        pairs = list(combinations(range(n_detectors), 2))
        auto = np.empty((n_segments, len(counts), n_detectors))
        cross = np.empty((n_segments, len(counts), len(pairs)), dtype=np.complex128)
        for i in range(n_detectors):
            auto[..., i] = self._inner(fourier[:, i], fourier[:, i]).real
        for k, (i, j) in enumerate(pairs):
            cross[..., k] = self._inner(fourier[:, i], fourier[:, j])
        scale = (2 / self.segment_duration / counts)[:, None]
        auto *= scale
        cross *= scale
        return auto, cross

    def _inner(self, first: ComplexArray, second: ComplexArray) -> ComplexArray:
        """Sum ``conj(first) * second`` over each bin, with no full-size temporary array."""
        size = int(self.coarse_grain)
        n_full, rest = divmod(first.shape[-1], size)
        shape, split = (len(first), n_full, size), n_full * size
        sums = np.vecdot(first[:, :split].reshape(shape), second[:, :split].reshape(shape))
        if rest:
            sums = np.column_stack([sums, np.vecdot(first[:, split:], second[:, split:])])
        return sums
