"""A population whose distribution of amplitudes is the user's own."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from gwpopcorn.errors import InputError, check_number
from gwpopcorn.physics.populations import Amplitudes
from gwpopcorn.schema import FloatArray

__all__ = ["AmplitudeDistribution"]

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
    omega_max: float
    most_information: ClassVar[float] = 12.0  # since the density is smoothed

    def __post_init__(self) -> None:
        check_number("omega_max", self.omega_max, positive=True)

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
