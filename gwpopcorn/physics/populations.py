"""Populations of bursts: weights over classes of source, each with a distribution of amplitudes.

A distribution of amplitudes has one free parameter, its mean `omega_burst`. On its own it is a
population of one class, whose spectrum is the search's. `gwpopcorn.physics.cosmological` has
several. docs/development.md shows how to add a population.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from gwpopcorn.core.errors import InputError, Positive, check_fields
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.units import convert_fields
from gwpopcorn.physics.binaries import BinaryPopulation, Shape
from gwpopcorn.physics.merger_grid import MergerGrid
from gwpopcorn.physics.spectrum import Spectrum

__all__ = [
    "AmplitudeDistribution",
    "Amplitudes",
    "BinnedNoise",
    "BinnedPopulation",
    "Population",
    "SingleAmplitude",
    "SourceClass",
    "UniformInVolume",
    "WholeMerger",
    "binned",
]


class BinnedNoise(NamedTuple):
    """Each bin's mean frequency, M and typical 1 / PSD, and the duration of a segment."""

    frequency: FloatArray
    n_averages: FloatArray
    inverse_noise: FloatArray
    segment_duration: float


@runtime_checkable
class Population(Protocol):
    """The least that a user's own population has: see `Amplitudes`, which it need not inherit."""

    @property
    def omega_max(self) -> float: ...

    def support(self, omega_burst: FloatArray) -> tuple[FloatArray, FloatArray]: ...

    def density(self, omega: FloatArray, omega_burst: FloatArray) -> FloatArray: ...


class Amplitudes(ABC):
    """The distribution of single bursts' energy densities, pi(omega | omega_burst) of Eq. (12)."""

    omega_max: float
    """The largest allowed `omega_burst`."""
    is_shell: ClassVar[bool] = False
    """Whether `omega_burst` only moves the faint end, of a density that stops at `omega_max`."""
    most_information: ClassVar[float] = np.inf
    """The most Fisher information on ln `omega_burst` that one burst can carry."""
    prior_depth: ClassVar[float] = 1e-5
    """The bottom of the default prior on `omega_burst`, over `omega_max`."""

    def __post_init__(self) -> None:
        convert_fields(self)
        check_fields(self)

    @abstractmethod
    def support(self, omega_burst: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the energy densities of the faintest and the loudest burst."""

    @abstractmethod
    def density(self, omega: FloatArray, omega_burst: FloatArray) -> FloatArray:
        """Return the density per unit ln `omega` inside the support, up to a factor."""

    def seen_by(self, band: BinnedNoise, spectrum: Spectrum) -> "BinnedPopulation":
        """Return the population in the bins of `band`: one class, with the search's spectrum."""
        return BinnedPopulation(self, self)


class _UsersAmplitudes(Amplitudes):
    def __init__(self, population: Population) -> None:
        self.population, self.omega_max = population, population.omega_max

    def support(self, omega_burst: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.population.support(omega_burst)

    def density(self, omega: FloatArray, omega_burst: FloatArray) -> FloatArray:
        return self.population.density(omega, omega_burst)


@dataclass(frozen=True, eq=False)
class WholeMerger:
    """A whole merger's squared SNR over that of the burst which is its part in one segment.

    `ratios` holds evenly spaced quantiles, (quantile, node), for the bursts near each `ln_omega`.
    """

    ln_omega: FloatArray
    ratios: FloatArray

    @classmethod
    def from_samples(
        cls, omega: FloatArray, ratio: FloatArray, weights: FloatArray
    ) -> "WholeMerger":
        """Take 16 quantiles in each e-fold of `omega`."""
        band, levels = np.round(np.log(omega)), (np.arange(16) + 0.5) / 16
        nodes, columns = np.unique(band), []
        for near in band == nodes[:, None]:
            # Not np.quantile, since all the weights in an e-fold may be 0.
            order = ratio[near].argsort()
            below = weights[near][order].cumsum()
            columns.append(ratio[near][order][np.searchsorted(below, levels * below[-1])])
        return cls(nodes, np.transpose(columns))

    def at(self, omega: FloatArray) -> FloatArray:
        """Return the quantiles, (quantile, `omega`)."""
        return np.exp([np.interp(np.log(omega), self.ln_omega, x) for x in np.log(self.ratios)])


@dataclass(frozen=True, eq=False)
class SourceClass:
    """The fraction `weight` of bursts whose PSD in each bin is omega times `unit_psd`."""

    weight: float
    unit_psd: FloatArray
    amplitudes: Amplitudes
    whole_merger: WholeMerger | None = None


@dataclass(frozen=True, eq=False)
class BinnedPopulation:
    """A population as one Dataset sees it, which is all that a search asks of it.

    Parameters
    ----------
    source
        What the user gave, which the result records.
    amplitudes
        The distribution of energy densities over all the classes.
    classes_at
        If the classes have spectra of their own, what gives them at any shape of the population.
    mergers, predicted_omega, rate_per_duty_cycle
        For mergers: their masses and redshifts, the `omega_burst` that those predict, and the local
        rate in 1/Gpc^3/yr at which there is one merger a segment.
    """

    source: Any
    amplitudes: Amplitudes
    classes_at: Callable[[Shape], tuple[SourceClass, ...]] | None = None
    mergers: MergerGrid | None = None
    predicted_omega: float | None = None
    rate_per_duty_cycle: float | None = None

    @property
    def omega_max(self) -> float:
        """The largest allowed `omega_burst`."""
        return self.amplitudes.omega_max

    @property
    def binaries(self) -> BinaryPopulation | None:
        """The fields of a population of mergers."""
        return self.mergers.binaries if self.mergers else None

    @cached_property
    def spectral_classes(self) -> tuple[SourceClass, ...]:
        """The classes, if they have spectra of their own."""
        return self.classes_at({}) if self.classes_at else ()

    def one_class(self, unit_psd: FloatArray) -> tuple[SourceClass]:
        """Return all the bursts as one class, with the spectrum `unit_psd`."""
        return (SourceClass(1.0, unit_psd, self.amplitudes),)

    def seen_by(self, band: BinnedNoise, spectrum: Spectrum) -> "BinnedPopulation":
        """Return itself, so that a second search of the same data can share it."""
        return self


def binned(population: Any, band: BinnedNoise, spectrum: Spectrum) -> BinnedPopulation:
    """Return one of our populations, or a user's own, in the bins of `band`."""
    if isinstance(population, type):
        raise InputError(f"population is a class: give one of its kind, {population.__name__}(...)")
    if hasattr(population, "seen_by"):
        return population.seen_by(band, spectrum)
    if not isinstance(population, Population):
        raise InputError(
            "population must be one such as UniformInVolume(omega_max=...) or "
            f"Cosmological(binaries), not {population!r}"
        )
    return BinnedPopulation(population, _UsersAmplitudes(population))


@dataclass(frozen=True)
class UniformInVolume(Amplitudes):
    """Identical sources spread evenly through a Euclidean shell: the paper's Eqs. (37) and (38).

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

    omega_max: Positive
    is_shell = True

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
class SingleAmplitude(Amplitudes):
    """Drasco and Flanagan's population: every burst has the amplitude `omega_burst`.

    Parameters
    ----------
    omega_max
        The largest `omega_burst` to consider.
    """

    omega_max: Positive
    prior_depth = 1e-6

    def support(self, omega_burst: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the energy densities of the faintest and the loudest burst."""
        return omega_burst, omega_burst

    def density(self, omega: FloatArray, omega_burst: FloatArray) -> FloatArray:
        """Return the density per unit ln `omega` inside the support, which is one point."""
        return np.ones_like(omega)


# A population whose distribution of amplitudes is the user's own.

_STEP = 0.025  # in ln omega
_SMOOTHING = 3  # steps
_FAINTEST = 1e-5  # of the mean; fainter bursts are all alike to a search


@dataclass(frozen=True, eq=False)
class AmplitudeDistribution(Amplitudes):
    """Bursts whose energy densities follow any distribution, scaled to the mean `omega_burst`.

    Make one with `from_samples` or `from_scipy`.

    Parameters
    ----------
    ln_ratio, probability
        Points in ln(omega / omega_burst), and the density there.
    omega_max
        The largest `omega_burst` to consider.
    """

    ln_ratio: FloatArray
    probability: FloatArray
    omega_max: Positive
    most_information = 12.0  # since the density is smoothed

    @classmethod
    def from_samples(
        cls, omega: ArrayLike, weights: ArrayLike | None = None, omega_max: float | None = None
    ) -> "AmplitudeDistribution":
        """Return the population of some bursts' energy densities, smoothed by 8%.

        Parameters
        ----------
        omega
            Each burst's energy density, averaged over its orientation.
        weights
            The fraction of the population that each stands for; equal by default.
        omega_max
            The largest `omega_burst` to consider; by default 100 times the samples' mean.

        Examples
        --------
        >>> population = AmplitudeDistribution.from_samples([0.5, 0.5, 2.0])
        >>> population.omega_max
        100.0
        """
        omega = np.asarray(omega, dtype=float).ravel()
        weights = np.ones_like(omega) if weights is None else np.asarray(weights, float).ravel()
        if weights.shape != omega.shape:
            raise InputError(f"there are {len(omega)} amplitudes but {len(weights)} weights")
        both = np.r_[omega, weights]
        if not (np.isfinite(both).all() and np.all(both >= 0) and omega @ weights > 0):
            raise InputError("amplitudes and weights must be finite, not negative and not all 0")
        mean = np.average(omega, weights=weights)
        x = np.log(np.maximum(omega / mean, _FAINTEST))[weights > 0]
        # A histogram in x = ln(omega / mean), smoothed, and shifted so that its mean is exact.
        margin = 4 * _SMOOTHING * _STEP
        edges = np.arange(x.min() - margin - _STEP / 2, x.max() + margin + _STEP, _STEP)
        counts, _ = np.histogram(x, edges, weights=weights[weights > 0])
        density = gaussian_filter1d(counts, _SMOOTHING, mode="constant")
        points = edges[:-1] + _STEP / 2
        points -= np.log(np.average(np.exp(points), weights=density))
        top = 100 * float(mean) if omega_max is None else omega_max
        return cls(points, density / density.sum() / _STEP, top)

    @classmethod
    def from_scipy(
        cls, distribution: Any, omega_max: float | None = None
    ) -> "AmplitudeDistribution":
        """Return the population of a frozen `scipy.stats` distribution of energy densities."""
        below = expit(np.linspace(-21, 21, 20_001))
        return cls.from_samples(distribution.ppf(below), below * (1 - below), omega_max)

    def support(self, omega_burst: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the energy densities of the faintest and the loudest burst."""
        return omega_burst * np.exp(self.ln_ratio[0]), omega_burst * np.exp(self.ln_ratio[-1])

    def density(self, omega: FloatArray, omega_burst: FloatArray) -> FloatArray:
        """Return the density per unit ln `omega`."""
        return np.interp(np.log(omega / omega_burst), self.ln_ratio, self.probability)
