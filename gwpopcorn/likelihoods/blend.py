"""Bursts of several kinds, each with its own spectrum and amplitudes."""

from dataclasses import dataclass

import numpy as np

from gwpopcorn.likelihoods.burst.population_average import Averager, Kernel, weighted_ln_mean
from gwpopcorn.likelihoods.data.batches import Batch
from gwpopcorn.physics.cosmological import SourceClass
from gwpopcorn.physics.populations import Population
from gwpopcorn.schema import FloatArray

__all__ = ["BlendKernel"]


@dataclass(frozen=True)
class BlendKernel(Kernel):
    """The mean over `parts` of each one's kernel. They bring their own amplitudes."""

    parts: tuple[SourceClass, ...]
    kernels: tuple[Kernel, ...]

    def information(self, omega: FloatArray) -> FloatArray:
        """Return 0: the amplitudes have no sharp edge for a burst to resolve."""
        return np.zeros_like(omega)

    def averager(
        self, population: Population, omega_burst: FloatArray, resolution: float
    ) -> Averager:
        """Return the function that averages Lambda over the parts, for each `omega_burst`."""
        averagers = [
            kernel.averager(part.amplitudes, omega_burst, resolution)
            for part, kernel in zip(self.parts, self.kernels, strict=True)
        ]
        return _BlendAverager(np.array([[part.share for part in self.parts]]), tuple(averagers))


@dataclass(frozen=True)
class _BlendAverager:
    shares: FloatArray
    averagers: tuple[Averager, ...]

    def __call__(self, batch: Batch, ln_noise: FloatArray) -> list[FloatArray]:
        tables = np.array([averager(batch, ln_noise) for averager in self.averagers])
        means = weighted_ln_mean(self.shares, tables.reshape(len(tables), -1))
        return list(means.reshape(tables.shape[1:]))
