"""Populations: the distribution of the energy density of single bursts.

Each has one free parameter, its mean `omega_burst`.
"""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from gwpopcorn.errors import InputError
from gwpopcorn.schema import FloatArray
from gwpopcorn.units import convert_fields

__all__ = ["Population", "SingleAmplitude", "UniformInVolume", "check_omega_max"]


@runtime_checkable
class Population(Protocol):
    """What a search needs to know of a population."""

    @property
    def omega_max(self) -> float:
        """The largest allowed `omega_burst`."""
        ...

    def support(self, omega_burst: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the energy densities of the faintest and the loudest burst."""
        ...

    def density(self, omega: FloatArray, omega_burst: FloatArray) -> FloatArray:
        """Return the density per unit ln `omega` inside the support, up to a factor."""
        ...


def check_omega_max(omega_max: float) -> None:
    """Raise `InputError` unless `omega_max` is a usable upper bound."""
    if not 0 < omega_max < np.inf:
        raise InputError(f"omega_max must be a positive number, not {omega_max}")


@dataclass(frozen=True)
class UniformInVolume:
    """Identical sources spread evenly through a Euclidean shell.

    The inner radius is known, and `omega_burst` sets the outer one.

    Parameters
    ----------
    omega_max
        Energy density at the reference frequency of a burst at the inner radius.

    Examples
    --------
    >>> round(UniformInVolume(omega_max=2.61).mean_omega(depth=5 / 2), 3)
    0.803
    """

    omega_max: float

    def __post_init__(self) -> None:
        convert_fields(self)
        check_omega_max(self.omega_max)

    def mean_omega(self, depth: FloatArray | float) -> FloatArray | float:
        """Return the mean burst energy density of a shell with outer/inner radius `depth`."""
        # 3 (x - 1) / (x^3 - 1), with the common factor cancelled so that a thin shell is finite.
        return 3 * self.omega_max / (depth**2 + depth + 1)

    def depth(self, omega_burst: FloatArray | float) -> FloatArray:
        """Return the outer/inner radius of the shell whose mean is `omega_burst`."""
        return np.maximum(np.sqrt(3 * self.omega_max / omega_burst - 0.75) - 0.5, 1.0)

    def support(self, omega_burst: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the energy densities of bursts at the outer and the inner radius."""
        faintest = self.omega_max / self.depth(omega_burst) ** 2
        return faintest, np.full_like(faintest, self.omega_max)

    def density(self, omega: FloatArray, omega_burst: FloatArray) -> FloatArray:
        """Return the density per unit ln `omega` inside the support, up to a factor."""
        return (omega / self.omega_max) ** -1.5


@dataclass(frozen=True)
class SingleAmplitude:
    """Drasco and Flanagan's population: every burst has the amplitude `omega_burst`.

    Parameters
    ----------
    omega_max
        The largest `omega_burst` to consider.
    """

    omega_max: float

    def __post_init__(self) -> None:
        convert_fields(self)
        check_omega_max(self.omega_max)

    def support(self, omega_burst: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the energy densities of the faintest and the loudest burst."""
        return omega_burst, omega_burst

    def density(self, omega: FloatArray, omega_burst: FloatArray) -> FloatArray:
        """Return the density per unit ln `omega` inside the support, which is one point."""
        return np.ones_like(omega)
