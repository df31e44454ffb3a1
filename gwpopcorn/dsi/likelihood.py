"""DSI's likelihood with a bank: docs/dsi.md.

    ln L = sum_I ln(1 - xi + xi B_I),    B = 1 + kappa (T - F) / G,    xi = R T_seg V.

=========  ======================================================================================
R          the local merger rate: the result's ``merger_rate``
T_seg V    the segment's duration, times the mergers that reach us each second at unit R. Its
           inverse is the population's ``rate_per_duty_cycle``, so xi, the ``duty_cycle``, is the
           mean number of mergers in a segment, from the whole Universe
T, F       the likelihood ratio of the segment's peaks under one such merger, and the fraction of
           mergers that would make a peak: `gwpopcorn.dsi.population`
G, kappa   the same ratio under glitches, and the fraction of mergers that no glitch hides:
           `gwpopcorn.dsi.glitches`
=========  ======================================================================================

So peaks raise ln L through T, and every quiet segment lowers it by about xi F. The rate at which
the two balance is the measurement.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.numerics import Axis
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.dsi.evidence import BankEvidence
from gwpopcorn.dsi.population import Lattice, MergerSources, amplitude_sources
from gwpopcorn.dsi.templates import template_omega
from gwpopcorn.inference.space import Bounds, ParameterSpace, Points, shapes_of
from gwpopcorn.inference.table import LikelihoodTable, NoiseScalePoints, Tabulation
from gwpopcorn.likelihood.amplitude_rule import population_axis
from gwpopcorn.likelihood.intermittent import shape_axes, shape_nodes
from gwpopcorn.likelihood.mixture import duty_cycle_axis
from gwpopcorn.physics.populations import BinnedPopulation
from gwpopcorn.physics.spectrum import Spectrum

__all__ = ["BankLikelihood", "BankSources", "sharpness"]

_MOST_MERGERS = 1e4  # in a segment; the real Universe has about 0.01
_SHARPNESS = 40.0  # the most information on ln omega_burst that the lattice can hold


def sharpness(omega: FloatArray) -> FloatArray:
    """Return a bound on a segment's Fisher information on ln `omega`."""
    return np.full_like(omega, _SHARPNESS)


class BankSources:
    """A `population` as the bank's classes see it: a `Lattice` for any of its parameters.

    Parameters
    ----------
    class_weights
        Each class's share of the templates' prior.
    edges
        The classes' limits of chirp mass, if the templates are the default bank's.
    """

    def __init__(
        self,
        population: BinnedPopulation,
        spectrum: Spectrum,
        segment_duration: float,
        class_weights: FloatArray,
        edges: FloatArray | None,
    ) -> None:
        self.population, self.spectrum = population, spectrum
        self.segment_duration = segment_duration
        self.class_weights = class_weights
        self.edges = np.zeros(0) if edges is None else edges
        self.has_masses = population.mergers is not None and edges is not None
        """Whether the population's masses weight the classes."""
        self._mergers: MergerSources | None = None

    def space(self, detectors: Sequence[str]) -> ParameterSpace:
        """Return DSI's parameters. A segment may hold many mergers."""
        return ParameterSpace(
            "dsi",
            "reduced",
            detectors,
            self.spectrum,
            self.population,
            {"omega_burst": (0.0, self.population.omega_max), "duty_cycle": (0.0, _MOST_MERGERS)},
            optional=shapes_of(self.population) if self.has_masses else {},
            most_shapes=2,
        )

    def mergers(self, *shapes: Mapping[str, float]) -> MergerSources:
        """Return the mergers, on a grid that is wide enough for these `shapes`."""
        grid = self._mergers.grid if self._mergers else self.population.mergers
        assert grid is not None
        grid = grid.holding_all(shapes)
        if self._mergers is None or grid is not self._mergers.grid:
            self._mergers = MergerSources(grid, self.edges, self.segment_duration)
        return self._mergers

    def lattice(self, omega_burst: float, shape: Mapping[str, float]) -> Lattice:
        """Return the population at these parameters."""
        if self.has_masses:
            louder = omega_burst / (self.population.predicted_omega or 1)
            return self.mergers(shape).at(shape, 1.0 if abs(louder - 1) < 1e-9 else louder)
        unit = template_omega(1.0, self.spectrum)
        return amplitude_sources(self.population.amplitudes, omega_burst, unit, self.class_weights)

    @property
    def loudest(self) -> Lattice:
        """The loudest population that a search tries."""
        return self.lattice(self.population.predicted_omega or self.population.omega_max, {})

    def on(self, axes: tuple[Axis, ...]) -> list[Lattice]:
        """Return the population at each node of `axes`, but for the duty cycle's."""
        values = {axis.name: axis.values for axis in axes}
        omegas = values["omega_burst"].tolist()
        return [self.lattice(x, dict(shape)) for shape in shape_nodes(values) for x in omegas]


@dataclass(frozen=True, eq=False)
class BankLikelihood:
    """ln L of any population of `sources`, from the `evidence` of so many segments.

    Parameters
    ----------
    of_rows
        Gives the evidence of some of the segments alone, by their indices.
    ln_noise
        The ln likelihood of noise alone, which is taken as 0: so ln L is a ratio.
    """

    sources: BankSources
    space: ParameterSpace
    evidence: BankEvidence
    n_segments: int
    of_rows: Callable[[NDArray[np.intp]], BankEvidence]
    ln_noise: float = 0.0

    def axes(self, bounds: Bounds, resolution: float) -> tuple[Axis, ...]:
        """Return nodes between which ln L can be interpolated, within `bounds`."""
        amplitudes = self.sources.population.amplitudes
        return (
            *shape_axes(bounds, resolution),
            population_axis(amplitudes, sharpness, *bounds["omega_burst"], resolution),
            duty_cycle_axis(*bounds["duty_cycle"], resolution),
        )

    def scale_points(self, bounds: Sequence[tuple[float, float]]) -> NoiseScalePoints:
        """Return the one noise level that the bank measured."""
        return NoiseScalePoints.fixed(len(self.space.detectors))

    def tabulation(
        self, axes: tuple[Axis, ...], scale_points: NoiseScalePoints, resolution: float
    ) -> Tabulation:
        """Return the function that gives the table on these nodes."""
        return partial(self._table, axes, self.sources.on(axes), scale_points)

    def _table(
        self,
        axes: tuple[Axis, ...],
        populations: Sequence[Lattice],
        scale_points: NoiseScalePoints,
        runner: Runner,
        rows: NDArray[np.intp] | None,
    ) -> LikelihoodTable:
        evidence = self.evidence if rows is None else self.of_rows(rows)
        ln_likelihood = evidence.ln_likelihood(populations, xi=axes[-1].values)
        sums = {"ln_likelihood": ln_likelihood.reshape(1, *map(len, axes))}
        count = self.n_segments if rows is None else len(rows)
        again = partial(self._table, axes, populations, scale_points)
        return LikelihoodTable(axes, scale_points, sums, count, tabulation=again)

    def shape_tables(
        self, shapes: Sequence[Mapping[str, float]], table: LikelihoodTable, runner: Runner
    ) -> LikelihoodTable:
        """Return the stack of the tables for other `shapes`, on the nodes of a `table`."""
        omegas, xi = (axis.values for axis in table.axes)
        self.sources.mergers(*shapes)  # so that all are on one grid
        populations = [self.sources.lattice(x, shape) for shape in shapes for x in omegas]
        ln_likelihood = self.evidence.ln_likelihood(populations, xi)
        sums = {"ln_likelihood": ln_likelihood.reshape(len(shapes), 1, len(omegas), len(xi))}
        return replace(table, sums=sums, n_segments=np.full(len(shapes), table.n_segments))

    def points(self) -> Points:
        """Return ln L for a sampler, which takes milliseconds however long the run."""
        return self

    def ln_ratio(self, values: dict[str, float], scales: list[float]) -> float:
        """Return ln L at one point."""
        shape = dict(values)
        duty_cycle, omega_burst = shape.pop("duty_cycle"), shape.pop("omega_burst")
        if omega_burst == 0 or duty_cycle == 0:
            return 0.0
        population = self.sources.lattice(omega_burst, shape)
        return float(self.evidence.ln_likelihood([population], np.array([duty_cycle])).item())
