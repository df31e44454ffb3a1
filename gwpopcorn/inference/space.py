"""All that inference knows of a search: its parameters, and how to tabulate its ln L."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gwpopcorn.core.numerics import Axis
from gwpopcorn.core.parameters import shape_parameters
from gwpopcorn.core.runner import Runner
from gwpopcorn.inference.table import LikelihoodTable, NoiseScalePoints, Tabulation
from gwpopcorn.physics.populations import BinnedPopulation
from gwpopcorn.physics.spectrum import Spectrum

__all__ = ["Bounds", "Likelihood", "ParameterSpace", "Points", "shapes_of"]

Bounds = Mapping[str, tuple[float, float]]


def shapes_of(population: BinnedPopulation) -> Bounds:
    """Return the domain of the fields of a population of mergers, and of its model's parameters."""
    if (mergers := population.mergers) is None:
        return {}
    domain = {x.name: x.domain for x in shape_parameters() if x.of_binaries}
    parameters = mergers.model.parameters if mergers.model else ()
    return domain | dict.fromkeys(parameters, (-np.inf, np.inf))


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The parameters of one `form` of one `method`, for a signal of this `spectrum`.

    Parameters
    ----------
    domain
        The values of each signal parameter for which the likelihood is defined.
    optional
        The same for the parameters that are there only when they are asked for.
    noise_parameters
        The names of the factors on each detector's noise, if the form has them.
    r_min
        The distance in Mpc of the nearest source, if the search knows the sources' luminosity.
    most_shapes, most_shape_tables
        How many parameters of the population's shape a table can hold; and how many population
        samples get a table of their own, if not all.
    nearest_is_known
        Whether the data say how loud the nearest source is, as a simulation's do.
    is_weak
        Whether the search sees so little that a log-uniform prior would set its limit.
    """

    method: str
    form: str
    detectors: Sequence[str]
    spectrum: Spectrum
    population: BinnedPopulation
    domain: Bounds
    optional: Bounds = field(default_factory=dict)
    noise_parameters: Sequence[str] = ()
    r_min: float | None = None
    most_shapes: int = 0
    most_shape_tables: int | None = None
    nearest_is_known: bool = False
    is_weak: bool = False

    @property
    def has_bursts(self) -> bool:
        """Whether the signal is intermittent, so that the population enters the likelihood."""
        return "duty_cycle" in self.domain

    @property
    def shape_domain(self) -> Bounds:
        """The domain of the population's shape, of which `optional` has any that can be varied."""
        return shapes_of(self.population) if self.has_bursts else {}

    @property
    def rate_per_duty_cycle(self) -> float | None:
        """The local merger rate that puts one merger in each segment, in a search for mergers."""
        return self.population.rate_per_duty_cycle if self.has_bursts else None

    @property
    def constants(self) -> dict[str, float]:
        """What a result must record to derive further parameters from these."""
        if self.rate_per_duty_cycle:
            return {"merger_rate_per_duty_cycle": self.rate_per_duty_cycle}
        return {"r_min": self.r_min, "omega_max": self.population.omega_max} if self.r_min else {}


class Points(Protocol):
    """ln L at one point at a time, as a sampler asks for it."""

    @property
    def ln_noise(self) -> float:
        """The ln likelihood of noise alone."""

    def ln_ratio(self, values: dict[str, float], scales: list[float]) -> float:
        """Return the ln likelihood ratio at these parameters and noise `scales`."""


class Likelihood(Protocol):
    """A search's ln likelihood ratio, which is a sum over segments."""

    @property
    def space(self) -> ParameterSpace:
        """Its parameters."""

    def axes(self, bounds: Bounds, resolution: float) -> tuple[Axis, ...]:
        """Return nodes between which ln L can be interpolated, within `bounds`."""

    def scale_points(self, bounds: Sequence[tuple[float, float]]) -> NoiseScalePoints:
        """Return the noise levels at which to tabulate first, given their `bounds`."""

    def tabulation(
        self, axes: tuple[Axis, ...], scale_points: NoiseScalePoints, resolution: float
    ) -> Tabulation:
        """Return the function that gives the table on these nodes."""

    def shape_tables(
        self, shapes: Sequence[Mapping[str, float]], table: LikelihoodTable, runner: Runner
    ) -> LikelihoodTable:
        """Return the stack of the tables for other `shapes` of a population of mergers."""

    def points(self) -> Points:
        """Return ln L for a sampler."""
