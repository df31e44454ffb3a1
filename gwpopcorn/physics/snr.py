"""The paper's expected signal-to-noise ratios, and the noise that gives a chosen one."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import simpson

from gwpopcorn.errors import InputError
from gwpopcorn.physics.spectrum import PowerLaw, Spectrum
from gwpopcorn.schema import FloatArray
from gwpopcorn.units import accepts_units

__all__ = ["matched_filter_snr", "noise_for_snr", "stochastic_snr", "total_snr"]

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
    if not 0 < segment_snr < np.inf:
        raise InputError(f"segment_snr must be positive, not {segment_snr}")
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
