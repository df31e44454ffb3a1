"""The frequency bins of a segment, and the powers averaged in them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.errors import InputError, check_number
from gwpopcorn.core.schema import ComplexArray, FloatArray

__all__ = ["Band", "Bins"]

Band = tuple[float, float]

_MOST_FOURIER_BINS = 2**24


@dataclass(frozen=True)
class Bins:
    """The Fourier bins with ``f_low <= f < f_high``, grouped `coarse_grain` at a time.

    Groups are counted from `f_low`. Fourier bins left over at the top form a last, smaller one.
    Notched Fourier bins leave their group, and a group with none left is no bin.

    Parameters
    ----------
    segment_duration
        Length T of a segment, in s.
    f_low, f_high
        Limits of the band, in Hz.
    coarse_grain
        Fourier bins in each bin: the paper's M.
    notches
        Bands (low, high) in Hz. A Fourier bin is notched if one overlaps its width of 1/T.
    empty
        Bands ``low <= f < high`` that hold no noise. They are notched, and not whitened either.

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
    notches: tuple[Band, ...] = ()
    empty: tuple[Band, ...] = ()

    def __post_init__(self) -> None:
        for name in ("segment_duration", "f_low", "f_high", "coarse_grain"):
            check_number(name, getattr(self, name), positive=True)
        if self.coarse_grain != int(self.coarse_grain):
            raise InputError(f"coarse_grain must be a whole number, not {self.coarse_grain!r}")
        if self.f_low >= self.f_high:
            raise InputError(f"f_low ({self.f_low:g} Hz) must be below f_high ({self.f_high:g} Hz)")
        if self.f_high * self.segment_duration > _MOST_FOURIER_BINS:
            raise InputError(
                f"a segment of {self.segment_duration:g} s has too many Fourier bins below "
                f"{self.f_high:g} Hz: the limit is {_MOST_FOURIER_BINS:,}"
            )
        if self.fourier_slice.start >= self.fourier_slice.stop:
            raise InputError(
                f"a segment of {self.segment_duration:g} s has no Fourier bin between "
                f"{self.f_low:g} and {self.f_high:g} Hz"
            )
        if self.notched.all():
            raise InputError(f"the notches cover all of {self.f_low:g} to {self.f_high:g} Hz")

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
        """Frequency of each Fourier bin in the band, notched or not, in Hz."""
        band = self.fourier_slice
        return np.arange(band.start, band.stop, dtype=np.float64) / self.segment_duration

    @cached_property
    def left_out(self) -> tuple[Band, ...]:
        """The notches, and those that take out the `empty` bands."""
        half = 0.5 / self.segment_duration  # a Fourier bin is centred on its frequency
        return (*self.notches, *((low - half, high - half) for low, high in self.empty))

    @cached_property
    def notched(self) -> NDArray[np.bool_]:
        """Whether each Fourier bin in the band is notched."""
        band = self.fourier_slice
        notched = np.zeros(band.stop - band.start, dtype=bool)
        for notch in self.left_out:
            # In these units, Fourier bin k covers k to k + 1.
            limits = np.clip(notch, 0, self.f_high + 1 / self.segment_duration)
            low, high = np.round(limits * self.segment_duration - band.start + 0.5, 9)
            first = math.floor(low)
            notched[max(first, 0) : max(math.ceil(high), first + 1, 0)] = True
        return notched

    @cached_property
    def _group_sizes(self) -> NDArray[np.int64]:
        starts = np.arange(0, len(self.notched), int(self.coarse_grain))
        return np.add.reduceat(~self.notched, starts, dtype=np.int64)

    @property
    def n_averages(self) -> NDArray[np.int64]:
        """Number of Fourier bins in each bin, less those notched."""
        return self._group_sizes[self._group_sizes > 0]

    @property
    def frequency(self) -> FloatArray:
        """Mean frequency of each bin, in Hz."""
        return self.average(self.fine_frequencies)

    @property
    def frequency_resolution(self) -> float:
        """Width M/T of a bin, in Hz."""
        return self.coarse_grain / self.segment_duration

    def average(self, fine: FloatArray) -> FloatArray:
        """Average a last axis of Fourier bins over each bin, leaving out those notched."""
        counts = self.n_averages
        if self.left_out:
            fine = fine[..., ~self.notched]
        return np.add.reduceat(fine, np.cumsum(counts) - counts, axis=-1) / counts

    def spread(self, coarse: FloatArray) -> FloatArray:
        """Give each Fourier bin the value of its bin along a last axis, or 0 if it is notched."""
        fine = np.zeros((*coarse.shape[:-1], len(self.notched)), dtype=coarse.dtype)
        fine[..., ~self.notched] = np.repeat(coarse, self.n_averages, axis=-1)
        return fine

    def powers(self, fourier: ComplexArray) -> tuple[FloatArray, ComplexArray]:
        """Return the one-sided auto- and cross-power in each bin.

        Parameters
        ----------
        fourier
            The in-band transform d(f), ``rfft * dt``, of shape (segment, detector, Fourier bin).
            It must be 0 where notched.

        Returns
        -------
        auto, cross
            ``(2/T) mean |d|^2`` of shape (segment, frequency, detector), and
            ``(2/T) mean conj(d_1) d_2`` of shape (segment, frequency, baseline).
        """
        transforms = list(fourier.swapaxes(0, 1))
        return self.powers_of([transforms], len(fourier), np.ones(len(transforms)))

    def powers_of(
        self,
        batches: Iterable[Sequence[ComplexArray]],
        n_segments: int,
        factors: FloatArray,
        first: int = 0,
    ) -> tuple[FloatArray, ComplexArray]:
        """Return the `powers` of successive batches of each detector's transforms.

        d(f) is a detector's factor times its transform, from the Fourier bin `first` on.
        """
        # Late, because Numba is slow to import.
        from gwpopcorn.conditioning.loops import pair_powers

        shape, n = (n_segments, len(self.edges)), len(factors)
        pairs = list(combinations(range(n), 2))
        auto = np.empty((*shape, n))
        # A lone detector is paired with itself.
        cross = np.empty((*shape, len(pairs) or 1), dtype=np.complex128)
        edges, scale = self.edges + first, 2 / self.segment_duration / self.n_averages
        start = 0
        for batch in batches:
            rows = slice(start, start + len(batch[0]))
            start = rows.stop
            for k, (i, j) in enumerate(pairs or [(0, 0)]):
                pair_powers(
                    batch[i], batch[j], edges, scale, factors, (i, j, k), auto[rows], cross[rows]
                )
        return auto, cross[..., : len(pairs)]

    @cached_property
    def edges(self) -> NDArray[np.int64]:
        """The first Fourier bin of each bin, and the one after its last."""
        size, count = int(self.coarse_grain), len(self.notched)
        starts = np.arange(0, count, size)[self._group_sizes > 0]
        return np.column_stack([starts, np.minimum(starts + size, count)])
