"""A signal's spectral shape H(f), and the signal-to-noise ratios that it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from astropy import units
from scipy.integrate import simpson

from gwpopcorn.core.errors import InputError, Positive, check_fields, check_number
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.units import accepts_units, convert_fields

__all__ = [
    "F_REF",
    "PLANCK_2018",
    "PowerLaw",
    "Spectrum",
    "TabulatedSpectrum",
    "White",
    "bin_average",
    "critical_power",
    "is_inspiral",
    "matched_filter_snr",
    "noise_for_snr",
    "stochastic_snr",
    "total_snr",
]

# Spectral shapes: the strain power H(f) of a signal per unit of its energy density.

F_REF = 25.0  # Hz; where energy densities are quoted, unless the user says otherwise
PLANCK_2018 = 67.66  # km/s/Mpc
# An index this near 2/3, such as 0.67 or 0.66, is 2/3 typed in decimals.
_TYPED_ALPHA = 0.007


class Spectrum(Protocol):
    """The shape of a signal's power spectrum."""

    def power(self, frequency: FloatArray) -> FloatArray:
        """Return H(f), the one-sided strain PSD in 1/Hz of a signal with amplitude 1."""
        ...


def critical_power(frequency: FloatArray, hubble_constant: float) -> FloatArray:
    """Return the strain PSD, 3 H0^2 / (10 pi^2 f^3), of a background with Omega(f) = 1."""
    rate = hubble_constant * units.km.to(units.Mpc)
    return 3 * rate**2 / (10 * np.pi**2 * frequency**3)


@dataclass(frozen=True)
class PowerLaw:
    """Omega(f) proportional to f^alpha, with its amplitude quoted at `f_ref`.

    Parameters
    ----------
    alpha
        Spectral index of the energy density: 2/3 for an inspiral.
    f_ref
        Reference frequency, in Hz.
    hubble_constant
        In km/s/Mpc.
    """

    alpha: float = 2 / 3
    f_ref: Positive = F_REF
    hubble_constant: Positive = PLANCK_2018

    def __post_init__(self) -> None:
        convert_fields(self)
        check_fields(self)
        check_number("alpha", self.alpha, -20, 20)

    def power(self, frequency: FloatArray) -> FloatArray:
        """Return H(f), the one-sided strain PSD in 1/Hz for Omega(f_ref) = 1."""
        shape = (frequency / self.f_ref) ** self.alpha
        return shape * critical_power(frequency, self.hubble_constant)


def is_inspiral(spectrum: Spectrum) -> bool:
    """Tell whether `spectrum` is an inspiral's, Omega(f) ~ f^(2/3), to two decimals of alpha."""
    return isinstance(spectrum, PowerLaw) and abs(spectrum.alpha - 2 / 3) < _TYPED_ALPHA


@dataclass(frozen=True)
class White:
    """A flat spectrum whose amplitude is the variance of the strain within `bandwidth` Hz."""

    bandwidth: float

    def power(self, frequency: FloatArray) -> FloatArray:
        """Return H(f), the one-sided strain PSD in 1/Hz for unit variance."""
        return np.full(np.shape(frequency), 1 / self.bandwidth)


def bin_average(
    function: Callable[[FloatArray], FloatArray],
    frequency: FloatArray,
    n_averages: FloatArray,
    segment_duration: float,
) -> FloatArray:
    """Average `function` over the consecutive Fourier frequencies that make up each bin.

    A steep spectrum's value at the centre would be 1% off in the bin that matters most.
    """
    counts = np.maximum(np.round(n_averages), 1).astype(int)
    first = np.cumsum(counts) - counts
    offset = np.arange(counts.sum()) - np.repeat(first + (counts - 1) / 2, counts)
    fine = np.repeat(frequency, counts) + offset / segment_duration
    return np.add.reduceat(function(np.maximum(fine, 0.5 / segment_duration)), first) / counts


@dataclass(frozen=True, eq=False)
class TabulatedSpectrum:
    """An energy-density spectrum of any shape, interpolated in its logarithm.

    Parameters
    ----------
    frequency
        Increasing, in Hz. It must cover the band and `f_ref`.
    omega
        Omega(f), up to any factor.
    f_ref, hubble_constant
        As for a power law. A search puts its own in their place.
    """

    frequency: FloatArray
    omega: FloatArray
    f_ref: float = F_REF
    hubble_constant: float = PLANCK_2018

    def __post_init__(self) -> None:
        convert_fields(self)
        frequency, omega = np.array(self.frequency, float), np.array(self.omega, float)
        if frequency.ndim != 1 or frequency.shape != omega.shape or len(omega) < 2:
            raise InputError("a tabulated spectrum needs two arrays of one length, 2 or more")
        if not (np.all(np.diff(frequency) > 0) and np.all(omega >= 0) and np.isfinite(omega).all()):
            raise InputError("a tabulated spectrum needs increasing frequencies and omega >= 0")
        object.__setattr__(self, "frequency", frequency[frequency > 0])
        object.__setattr__(self, "omega", omega[frequency > 0])

    def _interpolate(self, frequency: FloatArray) -> FloatArray:
        low, high = self.frequency[[0, -1]]
        if np.min(frequency) < 0.99 * low or np.max(frequency) > 1.01 * high:
            raise InputError(
                f"the tabulated spectrum covers {low:g} to {high:g} Hz, but is needed from "
                f"{np.min(frequency):g} to {np.max(frequency):g} Hz"
            )
        ln_omega = np.log(np.maximum(self.omega / self.omega.max(), 1e-30))
        return np.exp(np.interp(np.log(frequency), np.log(self.frequency), ln_omega))

    def power(self, frequency: FloatArray) -> FloatArray:
        """Return H(f), the one-sided strain PSD in 1/Hz for Omega(f_ref) = 1."""
        reference = self._interpolate(np.array(self.f_ref)) if self.omega.any() else 0
        if reference < 1e-20:
            raise InputError(f"the tabulated spectrum is zero at f_ref, {self.f_ref:g} Hz")
        shape = self._interpolate(frequency) / reference
        return shape * critical_power(frequency, self.hubble_constant)


# The paper's expected signal-to-noise ratios, and the noise that gives a chosen one.

Noise = float | Callable[[FloatArray], FloatArray]
_INSPIRAL = PowerLaw()


def _integral(spectrum: Spectrum, noise: Noise, power: int, f_low: float, f_high: float) -> float:
    """Return the integral of (H / N)^power over the band."""
    frequency = np.linspace(f_low, f_high, 8193)
    psd = noise(frequency) if callable(noise) else noise
    if not (0 <= f_low < f_high and np.all(psd > 0)):
        raise InputError("an SNR needs a positive noise power, and f_low below f_high")
    return float(simpson((spectrum.power(frequency) / psd) ** power, x=frequency))


@accepts_units
def stochastic_snr(
    omega_burst: float,
    noise_power: Noise,
    *,
    spectrum: Spectrum = _INSPIRAL,
    segment_duration: float = 4,
    f_low: float = 20,
    f_high: float = 256,
) -> float:
    """Return the cross-correlation SNR of a segment with a burst, for two co-located detectors.

    That is Omega sqrt(2 T ∫ (H / N)² df), for segments of duration T and the noise PSD N.
    It is a ratio of powers, so the mean `omega_burst` of a population gives its mean SNR.

    Parameters
    ----------
    omega_burst
        The burst's energy density.
    noise_power
        Each detector's noise PSD in 1/Hz: a number, or a function of frequency.
    spectrum
        The burst's spectral shape; an inspiral's by default.
    segment_duration, f_low, f_high
        In s and Hz.
    """
    integral = _integral(spectrum, noise_power, 2, f_low, f_high)
    return omega_burst * float(np.sqrt(2 * segment_duration * integral))


@accepts_units
def matched_filter_snr(
    omega_burst: float,
    noise_power: Noise,
    *,
    spectrum: Spectrum = _INSPIRAL,
    segment_duration: float = 4,
    f_low: float = 20,
    f_high: float = 256,
) -> float:
    """Return the matched-filter SNR of a chirp, summed in quadrature over two detectors.

    The parameters are those of `stochastic_snr`. It is a ratio of amplitudes, so the mean
    `omega_burst` of a population gives its root mean square SNR.
    """
    integral = _integral(spectrum, noise_power, 1, f_low, f_high)
    return float(np.sqrt(4 * segment_duration * omega_burst * integral))


@accepts_units
def noise_for_snr(
    segment_snr: float,
    omega_burst: float,
    *,
    spectrum: Spectrum = _INSPIRAL,
    segment_duration: float = 4,
    f_low: float = 20,
    f_high: float = 256,
) -> float:
    """Return the white noise PSD, in 1/Hz, at which `stochastic_snr` is `segment_snr`.

    Examples
    --------
    >>> round(stochastic_snr(0.803, noise_for_snr(5.04, 0.803)), 6)
    5.04
    """
    check_number("segment_snr", segment_snr, positive=True)
    integral = _integral(spectrum, 1.0, 2, f_low, f_high)
    return omega_burst * float(np.sqrt(2 * segment_duration * integral)) / segment_snr


def total_snr(segment_snr: float, duty_cycle: float, n_segments: int) -> float:
    """Return the SNR of the continuous search, which spreads the bursts over every segment.

    Examples
    --------
    >>> round(total_snr(5.04, 2.98e-3, 40_000), 1)
    3.0
    """
    return segment_snr * duty_cycle * float(np.sqrt(n_segments))
