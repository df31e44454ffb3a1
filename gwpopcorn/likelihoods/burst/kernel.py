"""What a model of one segment with a burst provides.

Its likelihood ratio against noise, for a burst of known energy density omega, is Lambda(omega). The
population average of the paper's Eq. (12) then gives the segment's Bayes factor,

    B = sum_c w_c integral p_c(omega | omega_burst) Lambda_c(omega) d omega,

over the classes c of source, which have the weights w_c. (The L_n in the integrand of Eq. (12) is
the likelihood given the burst.)
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gwpopcorn.likelihoods.burst.amplitude_rule import weighted_ln_mean
from gwpopcorn.likelihoods.data.batches import Batch
from gwpopcorn.physics.populations import Amplitudes, SourceClass
from gwpopcorn.schema import FloatArray

__all__ = ["Averager", "Kernel", "LnRatios", "Sources"]


class LnRatios(NamedTuple):
    """ln Lambda or ln B, (amplitude or population, segment).

    Parameters
    ----------
    signal
        That of all the data.
    auto_only
        For the robust form, that of the auto-powers alone.
    """

    signal: FloatArray
    auto_only: FloatArray | None = None

    def map(self, function: Callable[[FloatArray], FloatArray]) -> "LnRatios":
        """Apply `function` to both."""
        auto_only = None if self.auto_only is None else function(self.auto_only)
        return LnRatios(function(self.signal), auto_only)


Averager = Callable[[Batch, FloatArray], LnRatios]
"""Takes a batch and its ln G, and returns ln B for each `omega_burst` that it was made for."""


class Kernel(ABC):
    """A model of one segment that holds a burst of one class."""

    @abstractmethod
    def information(self, omega: FloatArray) -> FloatArray:
        """Return a segment's Fisher information on ln `omega`, which sets the integrals' steps."""

    @abstractmethod
    def averager(
        self, amplitudes: Amplitudes, omega_burst: FloatArray, resolution: float
    ) -> Averager:
        """Return the function that averages Lambda over `amplitudes`, for each `omega_burst`."""


@dataclass(frozen=True)
class Sources:
    """A population's classes of source, each with its kernel.

    Parameters
    ----------
    smooth
        Whether the amplitudes have no sharp edge that a loud burst could resolve.
    """

    classes: tuple[SourceClass, ...]
    kernels: tuple[Kernel, ...]
    smooth: bool = False

    @property
    def mean_unit_psd(self) -> FloatArray:
        """H(f) of the whole population, in each bin."""
        return np.sum([each.weight * each.unit_psd for each in self.classes], axis=0)

    def information(self, omega: FloatArray) -> FloatArray:
        """Return the most Fisher information on ln `omega` that a segment can hold."""
        if self.smooth:
            return np.zeros_like(omega)
        return np.max([kernel.information(omega) for kernel in self.kernels], axis=0)

    def averager(self, omega_burst: FloatArray, resolution: float) -> Averager:
        """Return the function that gives ln B for each `omega_burst`."""
        averagers = tuple(
            kernel.averager(each.amplitudes, omega_burst, resolution)
            for each, kernel in zip(self.classes, self.kernels, strict=True)
        )
        weights = np.array([[each.weight for each in self.classes]])
        return _ClassAverager(weights, averagers) if len(averagers) > 1 else averagers[0]


@dataclass(frozen=True)
class _ClassAverager:
    weights: FloatArray
    averagers: tuple[Averager, ...]

    def __call__(self, batch: Batch, ln_noise: FloatArray) -> LnRatios:
        ratios = [averager(batch, ln_noise) for averager in self.averagers]
        means = []
        for tables in zip(*ratios, strict=True):
            if tables[0] is not None:
                stacked = np.reshape(tables, (len(tables), -1))
                means.append(weighted_ln_mean(self.weights, stacked).reshape(tables[0].shape))
        return LnRatios(*means)
