"""The model of an intermittent search: a kernel, a population and the mixture."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwpopcorn.likelihoods.axis import Axis
from gwpopcorn.likelihoods.blocks import Block
from gwpopcorn.likelihoods.mixture import Evidence, duty_cycle_axis
from gwpopcorn.likelihoods.model import Bounds, Model, Tabulator
from gwpopcorn.likelihoods.noise_model import NoiseModel
from gwpopcorn.likelihoods.quadrature import Averager, Kernel, population_axis
from gwpopcorn.schema import FloatArray

__all__ = ["BurstModel", "Weigher"]


@dataclass(frozen=True)
class Weigher:
    """Gives the evidence of each segment of a block, for some populations."""

    averager: Averager
    noise_model: NoiseModel | None

    def __call__(self, block: Block) -> Evidence:
        ln_noise: FloatArray = np.zeros(len(block))
        if self.noise_model is not None:
            block = self.noise_model.levelled(block)
            ln_noise = self.noise_model.ln_ratio(block)
        return Evidence(ln_noise, *self.averager(block, ln_noise))


@dataclass(frozen=True)
class _BurstTabulator:
    weigher: Weigher
    duty_cycle: FloatArray

    def __call__(self, block: Block) -> dict[str, FloatArray]:
        evidence = self.weigher(block)
        return {"ln_likelihood": evidence.ln_likelihood(self.duty_cycle), "room": evidence.room()}


class BurstModel(Model):
    """A search in which each segment holds a burst with probability `duty_cycle`."""

    signal_parameters = ("omega_burst", "duty_cycle")

    @property
    @abstractmethod
    def kernel(self) -> Kernel:
        """The model of a segment that holds a burst."""

    @cached_property
    def noise_model(self) -> NoiseModel | None:
        """The model of glitches and drift, if the form has one."""
        return None

    @property
    def domain(self) -> Bounds:
        """The values of each signal parameter for which the likelihood is defined."""
        return {"omega_burst": (0.0, self.population.omega_max), "duty_cycle": (0.0, 1.0)}

    def axes(self, bounds: Bounds, resolution: float) -> tuple[Axis, ...]:
        """Return nodes between which ln L can be interpolated, within `bounds`."""
        information = self.kernel.information
        return (
            population_axis(self.population, information, *bounds["omega_burst"], resolution),
            duty_cycle_axis(*bounds["duty_cycle"], resolution),
        )

    def weigher(self, omega_burst: FloatArray, resolution: float) -> Weigher:
        """Return the function that weighs a block's segments for each `omega_burst`."""
        averager = self.kernel.averager(self.population, omega_burst, resolution)
        return Weigher(averager, self.noise_model)

    def tabulator(self, axes: tuple[Axis, ...], resolution: float) -> Tabulator:
        """Return the function that gives a block's ln likelihood ratio on `axes`."""
        omega_burst, duty_cycle = axes
        return _BurstTabulator(self.weigher(omega_burst.values, resolution), duty_cycle.values)
