"""Whitening one detector's strain within one block.

The filter is a zero-phase FIR whose response ``W(f)`` is close to ``1 / sqrt(PSD)`` in the band
and falls to zero outside it. The response is known exactly, so the powers return to strain units
however rough the PSD behind it was: that PSD only sets the weights within a bin.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, signal

from gwpopcorn.conditioning.autogate import WhitenedEnergy
from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.conditioning.loops import burg, filter_every, hann_powers
from gwpopcorn.conditioning.segment_grid import FiniteRun
from gwpopcorn.conditioning.stop_bands import inside
from gwpopcorn.core.numerics import running_median
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.io.noise_curves import NoiseCurve
from gwpopcorn.io.segment_lists import true_runs

__all__ = ["whitener"]

# Lowering the sample rate, and continuing data past an edge so that filters do not ring there.

_ATTENUATION_DB = 140
# The new rate over the highest frequency kept. The room above 2 keeps the filter short.
_OVERSAMPLING = 2.5
# White noise added before a model is fitted, as a fraction of the data's standard deviation. It is
# far below any detector's noise, but fills a filter's stop band, whose depth would otherwise give
# the model poles that rounding pushes outside the unit circle. More is tried if that still happens.
_DITHERS = (1e-7, 1e-5, 1e-3)
_RUNAWAY = 10  # a prediction this many times the data's largest value is unstable


def decimation_factor(size: int, duration: float, f_max: float) -> int:
    """Return the largest divisor of a segment's `size` whose rate still carries `f_max`."""
    largest = max(1, int(size / duration / (_OVERSAMPLING * f_max)))
    return next(factor for factor in range(largest, 0, -1) if size % factor == 0)


def decimate(
    values: FloatArray, factor: int, anchor: int, passband: float
) -> tuple[FloatArray, int]:
    """Keep every `factor`-th sample, counted from the one at `anchor`, with no delay.

    Samples for which the anti-aliasing filter would reach past the data are left out.

    Parameters
    ----------
    passband
        Highest frequency to keep intact, in cycles per sample of `values`.

    Returns
    -------
    samples, anchor
        The new samples, and the index among them, perhaps negative, that `anchor` became.
    """
    if factor == 1:
        return values, anchor
    taps = _anti_aliasing(factor, passband)
    half = len(taps) // 2
    skip = (anchor - half) % factor
    values = values[skip:]
    count = (len(values) - len(taps)) // factor + 1
    if count <= 0:
        return np.empty(0), 0
    samples = filter_every(np.ascontiguousarray(values), taps, factor, count)
    return samples, (anchor - half - skip) // factor


@lru_cache(maxsize=8)
def _anti_aliasing(factor: int, passband: float) -> FloatArray:
    # Aliases may land above the passband, so the transition is centred on the new Nyquist.
    length, beta = signal.kaiserord(_ATTENUATION_DB, 2 * (1 / factor - 2 * passband))
    return signal.firwin(length // 2 * 2 + 1, 1 / factor, window=("kaiser", beta))


def predict(history: FloatArray, count: int, order: int) -> FloatArray:
    """Return the `count` samples expected to follow `history`, by linear prediction.

    Lines and low-frequency motion, which are far louder than the noise in the band, carry on
    smoothly, while broadband noise dies away. So the edge adds no power of its own.
    """
    mean, scale = history.mean(), history.std()
    if scale == 0:
        return np.full(count, mean)
    history = (history - mean) / scale
    for dither in _DITHERS:
        model = burg(history + dither * _white_noise(len(history)), min(order, len(history) // 4))
        if len(model) == 1:
            break
        # The state of the all-pole filter after the last sample.
        n = len(model) - 1
        state = -np.convolve(model[1:], history[-n:])[n - 1 :]
        future = signal.lfilter([1.0], model, np.zeros(count), zi=state)[0]
        if np.abs(future).max(initial=0) < _RUNAWAY * np.abs(history).max():
            return mean + scale * future
    return np.full(count, mean)


@lru_cache(maxsize=4)
def _white_noise(count: int) -> FloatArray:
    """Return the same unit noise every time, so that spectra can be repeated exactly."""
    return np.random.default_rng(0).standard_normal(count)


# The whitening filter, and applying it.

# Length of the filter and of the Welch windows, in s. Shorter would widen the notches at lines,
# and longer would carry a loud glitch further into its neighbours.
_FILTER_SECONDS = 4
# Data are extrapolated past an edge by an autoregressive model (Burg's method). These are its
# order and the length of data that it is fitted to, in s.
_MODEL_SECONDS = 0.5
_FIT_SECONDS = 12
# Periodogram values that go into each point of the continuum.
_CONTINUUM_AVERAGES = 200
# Its least width, in steps of 1/4 Hz. A finer filter starts to whiten away chance fluctuations.
_NARROWEST = 9
# Width, in steps of 1/4 Hz, of the running median that lines are measured against.
_LINE_BASELINE = 33
# A known curve is sampled this many times more finely than the filter resolves.
_CURVE_OVERSAMPLING = 16
# Filter lengths in each piece of a run. Pieces that fit the cache are quicker than one transform.
_PIECE_FILTERS = 6
# Inside a stop band the response stays level for 2 Hz, as a segment's leakage needs, and has
# fallen to a thousandth by 6 Hz.
_STOP_TAPER = ((2.0, 6.0), (1.0, 1e-3))


@dataclass(frozen=True, eq=False)
class _OverlapSaveFFTs:
    """The FFTs for overlap-save filtering of a padded run, up to the working Nyquist frequency.

    The rest count samples at the working rate: the `length` of a piece, the `overlap` at each of
    its ends, those before the `first` segment, and the `trusted` ones, whose filtered values draw
    on data or its continuation alone.
    """

    values: ComplexArray
    length: int
    overlap: int
    first: int
    trusted: slice
    run: FiniteRun


class Whitener:
    """The filters for data with `size` samples in a segment.

    The rate falls twice: by a whole factor in time, and then to the working rate by dropping the
    top of the Fourier transform.
    """

    def __init__(self, bins: Bins, size: int) -> None:
        self.bins = bins
        duration = bins.segment_duration
        self.f_stop = bins.f_high + max(0.1 * bins.f_high, 4)
        self.factor = decimation_factor(size, duration, self.f_stop)
        self.decimated_size = size // self.factor
        # Every `step` decimated samples become `kept` working samples.
        self.step = math.gcd(self.decimated_size, 16)
        needed = 2 * self.f_stop * duration / self.decimated_size
        self.kept = min(self.step, fft.next_fast_len(math.ceil(needed * self.step), real=True))
        self.size = self.decimated_size // self.step * self.kept
        self.rate = self.size / duration
        self.n_taps = 2 * math.ceil(_FILTER_SECONDS * self.rate / 2)
        self.frequencies = fft.rfftfreq(self.n_taps, 1 / self.rate)
        self.window = signal.get_window("hann", self.n_taps)
        # Dropping the top of a transform leaves its inverse too large by one over this.
        self._shrink = self.kept / self.step
        band_pass = self._taps(np.ones_like(self.frequencies)) * self._shrink
        # Nearly all blocks have one length.
        self._band_pass = lru_cache(maxsize=4)(lambda length: _response(band_pass, length))

    def whiten(
        self, runs: Sequence[FiniteRun], curve: NoiseCurve | None
    ) -> tuple[list[FiniteRun], FloatArray, list[WhitenedEnergy]]:
        """Whiten `runs` with a known `curve`, or else with their own spectrum.

        Returns
        -------
        whitened, response, energy
            The runs that have segments, whitened and at the working rate; ``W(f)``, which is zero
            if the data have no noise to measure; and the energy of each of those runs.
        """
        # Runs with no segment of this block still help to measure the noise.
        wanted = [run for run in runs if run.segments or curve is None]
        spectra = list(filter(None, map(self._transform, wanted)))
        psd = self._measure(spectra) if curve is None else self._resolve(curve)
        taps = self._taps(psd)
        whitened, energy = [], []
        bandwidth = self.bins.f_high - self.bins.f_low - sum(b - a for a, b in self.bins.empty)
        for spectrum in spectra:
            if not spectrum.run.segments:
                continue
            response = _response(taps * self._shrink, spectrum.length)
            stream = _filtered(spectrum, response)[spectrum.trusted]
            first = spectrum.first - spectrum.trusted.start
            whitened.append(replace(spectrum.run, values=stream, size=self.size, first=first))
            start = spectrum.run.segments.start * self.bins.segment_duration - first / self.rate
            energy.append(WhitenedEnergy(stream, start, self.rate, bandwidth))
        return whitened, _response(taps, self.size)[self.bins.fourier_slice], energy

    def expected_auto_power(self, curve: NoiseCurve) -> FloatArray:
        """Return the mean auto-power, in each bin, of noise that follows `curve`.

        It is the harmonic mean of the curve, except near lines that the filter resolves in part.
        """
        length = _CURVE_OVERSAMPLING * max(self.n_taps, self.size)
        taps = self._taps(self._resolve(curve))
        frequencies = fft.rfftfreq(length, 1 / self.rate)
        covariance = fft.irfft(_response(taps, length) ** 2 * curve(frequencies), length)
        # A segment with no window weights each lag by the fraction of it that overlaps.
        lags = np.arange(-self.size, self.size)
        windowed = covariance[lags] * (1 - np.abs(lags) / self.size)
        band = self.bins.fourier_slice
        whitened = self.bins.average(_response(windowed, self.size)[band])
        return whitened / self.bins.average(_response(taps, self.size)[band] ** 2)

    def _transform(self, run: FiniteRun) -> _OverlapSaveFFTs | None:
        rate = self.decimated_size / self.bins.segment_duration
        passband = self.f_stop / (rate * self.factor)
        values, first = decimate(run.values, self.factor, run.first, passband)
        reach = math.ceil(self.n_taps / 2 / self.kept) * self.step
        if not len(values) or (not run.segments and len(values) < 4 * reach):
            return None

        before: FloatArray = np.empty(0)
        after = before
        if run.segments:
            order, n_fit = round(_MODEL_SECONDS * rate), round(_FIT_SECONDS * rate)
            last = first + len(run.segments) * self.decimated_size
            # Continued far enough to see any glitch that could ring into a segment.
            if first < 2 * reach:
                before = predict(values[:n_fit][::-1], reach - min(first, 0), order)[::-1]
            if last + 2 * reach > len(values):
                after = predict(values[-n_fit:], reach + max(last - len(values), 0), order)
        # Trimmed so that segments start on a sample at the working rate too.
        first, skip = divmod(first + len(before), self.step)
        padded = np.concatenate([before, values, after]) if len(before) + len(after) else values
        padded = padded[skip:]

        # An even number of pieces, since the FFT takes them in pairs.
        n_pieces = 2 * math.ceil(len(padded) / (4 * reach * _PIECE_FILTERS))
        needed = math.ceil(len(padded) / n_pieces / self.step) + 2 * reach // self.step
        n_steps = fft.next_fast_len(needed, real=True)
        length, hop = n_steps * self.kept, n_steps * self.step - 2 * reach
        extended = np.empty(n_pieces * hop + 2 * reach)
        extended[:reach] = extended[reach + len(padded) :] = 0
        np.subtract(padded, padded.mean(), out=extended[reach : reach + len(padded)])
        pieces = sliding_window_view(extended, n_steps * self.step)[::hop]
        transform = fft.rfft(pieces)[:, : length // 2 + 1]
        half = self.n_taps // 2
        trusted = slice(half, len(padded) // self.step * self.kept - half)
        overlap = reach // self.step * self.kept
        return _OverlapSaveFFTs(transform, length, overlap, first * self.kept, trusted, run)

    @cached_property
    def _passband(self) -> FloatArray:
        """A response that is flat a little past the band, as a segment's leakage needs."""
        f_low, f_high = self.bins.f_low, self.bins.f_high
        height = np.interp(self.frequencies, [0.7 * f_low, 0.9 * f_low], [0, 1])
        if self.f_stop <= self.rate / 2:
            corner = f_high + 0.25 * (self.f_stop - f_high)
            height *= np.interp(self.frequencies, [corner, self.f_stop - 1], [1, 0])
        return np.sin(np.pi / 2 * height) ** 2

    def _taps(self, psd: FloatArray) -> FloatArray:
        """Design the filter, with lag 0 at index ``n_taps // 2``."""
        gain = np.divide(self._passband, np.sqrt(psd), out=np.zeros_like(psd), where=psd > 0)
        return fft.fftshift(fft.irfft(gain)) * self.window

    @cached_property
    def _band(self) -> slice:
        low, high = np.searchsorted(self.frequencies, [self.bins.f_low, self.bins.f_high])
        return slice(low, max(high, low + 1))

    @cached_property
    def _noisy(self) -> list[slice]:
        """The parts of the band that hold noise."""
        noisy = np.zeros(len(self.frequencies), dtype=bool)
        noisy[self._band] = ~inside(self.frequencies[self._band], self.bins.empty)
        return [slice(*run) for run in true_runs(noisy).tolist()] or [self._band]

    def _floor_outside(self, psd: FloatArray) -> FloatArray:
        """Raise `psd` beyond the noise to its edge values, lest an empty region be amplified."""
        f = self.frequencies
        noisy = np.r_[tuple(self._noisy)]
        psd = np.maximum(psd, np.interp(f, f[noisy], psd[noisy]))
        for low, high in self.bins.empty:
            # One that reaches an end of the band goes on beyond it.
            above = f - low if low > self.bins.f_low else np.inf
            below = high - f if high < self.bins.f_high else np.inf
            psd /= np.interp(np.minimum(above, below), *_STOP_TAPER) ** 2
        return psd

    def _resolve(self, curve: NoiseCurve) -> FloatArray:
        """Smooth a known curve to the filter's resolution, so that narrow lines are notched."""
        offsets = np.linspace(-2, 2, 4 * _CURVE_OVERSAMPLING + 1)
        weights = np.cos(np.pi / 4 * offsets) ** 4
        around = curve(self.frequencies[:, None] + offsets * self.frequencies[1])
        return self._floor_outside(around @ weights / weights.sum())

    def _measure(self, spectra: Sequence[_OverlapSaveFFTs]) -> FloatArray:
        """Return the shape of the PSD, from a median Welch estimate of the band-passed data."""
        if not spectra:
            return np.zeros_like(self.frequencies)
        periodograms = []
        for spectrum in spectra:
            start, stop = spectrum.trusted.start, spectrum.trusted.stop
            # A run shorter than the window borrows from its continuation.
            short = max(0, self.n_taps - (stop - start) + 1) // 2
            stream = _filtered(spectrum, self._band_pass(spectrum.length))
            stream = stream[start - short : stop + short]
            frames = sliding_window_view(stream, self.n_taps)[:: self.n_taps // 2]
            periodograms.append(hann_powers(fft.rfft(frames)))
        ordered = np.hstack(periodograms) if len(periodograms) > 1 else periodograms[0]
        ordered.sort()
        count = ordered.shape[1]
        median = (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2
        psd = median * 2 / (math.log(2) * self.rate * (self.window @ self.window))
        if not all(np.all(psd[band] > 0) for band in self._noisy):
            return np.zeros_like(psd)
        # Undo the band-pass where it is mild, so that its roll-off is not whitened away.
        psd /= np.maximum(self._passband, 1e-3) ** 2
        for band in self._noisy:
            psd[band] = _continuum_and_lines(psd[band], count)
        return self._floor_outside(psd)


@lru_cache(maxsize=4)
def whitener(bins: Bins, size: int) -> Whitener:
    """Return the `Whitener`, made once for all the blocks that share it."""
    return Whitener(bins, size)


def _filtered(spectrum: _OverlapSaveFFTs, response: FloatArray) -> FloatArray:
    # On pairs of reals, since NumPy would make the response complex.
    product = (spectrum.values.view(float) * np.repeat(response, 2)).view(complex)
    pieces = fft.irfft(product, spectrum.length, overwrite_x=True)
    return pieces[:, spectrum.overlap : -spectrum.overlap].ravel()


def _continuum_and_lines(psd: FloatArray, count: int) -> FloatArray:
    """Smooth a median of `count` periodograms across frequency, except at its lines.

    The scatter of a raw estimate would give the Fourier bins of a bin unequal weights, and so
    fewer than M degrees of freedom.
    """
    ln_psd = np.log(psd)
    baseline = running_median(ln_psd, _LINE_BASELINE)
    # The logarithm of the median of n exponential variates scatters by 1 / (ln 2 sqrt(n)).
    is_line = ln_psd - baseline > 3 / (math.log(2) * math.sqrt(count))
    width = min(max(_CONTINUUM_AVERAGES // count, _NARROWEST), _LINE_BASELINE, len(psd) - 1) | 1
    if width < 3:
        return psd
    continuum = _running_line(np.where(is_line, baseline, ln_psd), width)
    return np.exp(np.where(is_line, ln_psd, continuum))


def _running_line(values: FloatArray, width: int) -> FloatArray:
    """Return SciPy's first-order Savitzky-Golay smoothing, whose fits at the ends are slow."""
    smooth = ndimage.uniform_filter1d(values, width)
    half = width // 2
    x = np.arange(-half, half + 1)
    for ordered, out in ((values, smooth), (values[::-1], smooth[::-1])):
        out[:half] = out[half] + x[:half] * (x @ ordered[:width] / (x @ x))
    return smooth


def _response(taps: FloatArray, length: int) -> FloatArray:
    """Return the response of centred, symmetric `taps` at the frequencies of a `length` rfft."""
    lags = np.arange(len(taps)) - len(taps) // 2
    return fft.rfft(np.bincount(lags % length, taps, minlength=length)).real
