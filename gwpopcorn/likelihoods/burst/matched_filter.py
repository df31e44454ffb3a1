"""DSI's kernel for a bank: the stored likelihood ratios, averaged over a population."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.errors import InputError
from gwpopcorn.likelihoods.burst.population_average import (
    AmplitudeRule,
    Averager,
    Kernel,
    weighted_ln_mean,
)
from gwpopcorn.likelihoods.data.batches import Batch
from gwpopcorn.physics.populations import Population
from gwpopcorn.schema import FloatArray

__all__ = ["BankKernel"]


@dataclass(frozen=True)
class BankKernel(Kernel):
    """Lambda as the spectra store it, at the energy densities `omega`."""

    omega: FloatArray

    def information(self, omega: FloatArray) -> FloatArray:
        """Return 0: the stored ratios are already smoothed over a step of their lattice."""
        return np.zeros_like(omega)

    def averager(
        self, population: Population, omega_burst: FloatArray, resolution: float
    ) -> Averager:
        """Return the function that averages Lambda over the population, for each `omega_burst`."""
        rule = AmplitudeRule.build(population, omega_burst, self.information, resolution)
        order = np.argsort(self.omega)
        nodes = np.r_[0, self.omega[order]]
        if rule.omega.max() > nodes[-1]:
            raise InputError(
                f"the population has bursts of energy density {rule.omega.max():.3g}, but the "
                f"bank's likelihood ratios stop at {nodes[-1]:.3g}: lower omega_max"
            )
        # Lambda itself is interpolated, not its logarithm, so that its mean in noise stays 1.
        shares = np.array([np.interp(rule.omega, nodes, hat) for hat in np.eye(len(nodes))])
        weights = rule.weights @ shares.T
        needed = weights[:, 1:].any(axis=0)
        return _BankAverager(order[needed], weights[:, np.r_[True, needed]])


@dataclass(frozen=True)
class _BankAverager:
    rows: NDArray[np.intp]
    weights: FloatArray  # (population, zero amplitude and then each of the rows)

    def __call__(self, batch: Batch, ln_noise: FloatArray) -> list[FloatArray]:
        table = np.zeros((len(self.rows) + 1, len(batch)))
        table[1:] = batch.filtered["bank_ln_ratio"][self.rows]
        return [weighted_ln_mean(self.weights, table)]
