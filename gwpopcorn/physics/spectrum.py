"""Spectral shapes: the strain power H(f) of a signal per unit of its energy density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from astropy import units

from gwpopcorn.errors import InputError
from gwpopcorn.schema import FloatArray

__all__ = ["PLANCK_2018", "PowerLaw", "Spectrum", "White", "bin_average", "critical_power"]

PLANCK_2018 = 67.66  # km/s/Mpc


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
    f_ref: float = 25.0
    hubble_constant: float = PLANCK_2018

    def __post_init__(self) -> None:
        if not abs(self.alpha) <= 20:
            raise InputError(f"alpha must lie between -20 and 20, not {self.alpha}")
        for name in ("f_ref", "hubble_constant"):
            if not 0 < getattr(self, name) < np.inf:
                raise InputError(f"{name} must be positive, not {getattr(self, name)}")

    def power(self, frequency: FloatArray) -> FloatArray:
        """Return H(f), the one-sided strain PSD in 1/Hz for Omega(f_ref) = 1."""
        shape = (frequency / self.f_ref) ** self.alpha
        return shape * critical_power(frequency, self.hubble_constant)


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
