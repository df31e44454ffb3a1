"""The model that SSI and DSI share: a population of bursts, and the mixture of Eq. (11).

    ln L = sum_I ln(1 - xi + xi B_I)

A method gives the `evidence` B of each segment I, for every `omega_burst`. `_Tabulator` mixes that
with the noise for every duty cycle xi, and sums over the segments.
For SSI's robust form, see `gwpopcorn.likelihood.mixture`.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from gwpopcorn.core.errors import Finding, InputError
from gwpopcorn.core.numerics import ORDER, Axis
from gwpopcorn.core.parameters import PARAMETERS, shape_parameters
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.space import Bounds, ParameterSpace, Points
from gwpopcorn.inference.table import BurstCount, assemble
from gwpopcorn.likelihood.amplitude_rule import Information, population_axis
from gwpopcorn.likelihood.data import Batch, pairs_of
from gwpopcorn.likelihood.interpolant import LikelihoodInterpolant
from gwpopcorn.likelihood.kernel import Averager
from gwpopcorn.likelihood.mixture import Continuous, Evidence, duty_cycle_axis, ln_mixture
from gwpopcorn.likelihood.model import Model, ModelPoints, Sums, Tabulator
from gwpopcorn.physics.assumptions import MergersInBand
from gwpopcorn.physics.detectors import overlap_reduction

__all__ = ["IntermittentModel", "SegmentEvidence", "ShapeValues", "shape_axes", "shape_nodes"]

ShapeValues = tuple[tuple[str, float], ...]
"""The name and value of each varied parameter of the spectrum or the population's shape."""

_CONTINUOUS_STEP = 0.3  # between nodes in omega_continuous, in units of one segment's sigma
_MOST_NODES = 200  # on an axis each of whose nodes costs a pass over the data


def shape_nodes(values: Mapping[str, FloatArray]) -> list[ShapeValues]:
    """Return every combination of the `values` of the shape parameters, the last fastest."""
    names = [x for x in values if x not in ("omega_continuous", "omega_burst", "duty_cycle")]
    return list(product(*([(name, float(x)) for x in values[name]] for name in names)))


@dataclass(frozen=True)
class SegmentEvidence:
    """Gives G and B of each segment of a batch. SSI's robust form overrides the two steps."""

    averager: Averager

    def prepare(self, batch: Batch) -> tuple[Batch, FloatArray]:
        """Return the batch with its noise levels corrected, and its ln G."""
        return batch, np.zeros(len(batch))

    def before_and_after(self, batch: Batch, ln_noise: FloatArray) -> tuple[Evidence, Evidence]:
        """Return the evidence of a prepared batch before any tempering, and after it."""
        return (evidence := Evidence(ln_noise, *self.averager(batch, ln_noise))), evidence

    def both(self, batch: Batch) -> tuple[Evidence, Evidence]:
        """Prepare a batch, and return its evidence before and after any tempering."""
        return self.before_and_after(*self.prepare(batch))

    def __call__(self, batch: Batch) -> Evidence:
        return self.both(batch)[1]


@dataclass(frozen=True)
class _Tabulator:
    """Gives a batch's sums on the nodes `values`, with one of `evidence` for each shape.

    With `ranks`, weights over the shapes and `omega_burst`, it adds the ``loudest`` segment's ln B.
    """

    evidence: tuple[SegmentEvidence, ...]
    continuous: Continuous | None
    values: dict[str, FloatArray]
    counts_candidates: bool
    ranks: FloatArray | None = None

    def __call__(self, batch: Batch) -> Sums:
        batch, ln_noise = self.evidence[0].prepare(batch)
        xi = self.values["duty_cycle"]
        backgrounds: FloatArray = np.zeros((1, 1))
        if self.continuous:
            backgrounds = self.continuous.ln_ratio(batch, self.values["omega_continuous"])
        tables, candidates, loudest = [], [], {}
        for index, each in enumerate(self.evidence):
            untempered, evidence = each.before_and_after(batch, ln_noise)
            if self.ranks is not None:
                weights = self.ranks.reshape(len(self.evidence), -1)
                if index == weights.sum(axis=1).argmax():
                    loudest["loudest"] = untempered.loudest(weights[index] / weights[index].sum())
            table = [
                ln_mixture(evidence.ln_noise + row, evidence.ln_signal, xi) for row in backgrounds
            ]
            tables.append(np.array(table) - evidence.ln_auto_likelihood(xi))
            if self.counts_candidates:
                candidates.append(np.tile(evidence.n_burst_candidates(), (len(backgrounds), 1)))
        shape = [len(values) for values in self.values.values()]
        sums = {"ln_likelihood": np.reshape(tables, shape), **loudest}
        return sums | ({"candidates": np.reshape(candidates, shape[:-1])} if candidates else {})


def _even_axis(name: str, low: float, high: float, step: float, resolution: float) -> Axis:
    if (high - low) / step > _MOST_NODES:
        raise InputError(
            f"the prior on {name} is too wide to tabulate: keep its range within "
            f"{_MOST_NODES * step:.2g}"
        )
    count = int(np.ceil(max((high - low) / step, ORDER) * resolution)) + 1
    return Axis(name, "linear", np.linspace(low, high, count if low < high else 1))


def shape_axes(bounds: Bounds, resolution: float) -> list[Axis]:
    """Return the nodes of each parameter of the spectrum or the population that has `bounds`."""
    varied = (each for each in shape_parameters() if each.name in bounds)
    return [_even_axis(each.name, *bounds[each.name], each.step, resolution) for each in varied]


class IntermittentModel(Model):
    """A search in which each segment holds a burst with probability `duty_cycle`.

    Where the population's shape varies, `duty_cycle` and `omega_burst` here are those that the
    given population has at the same local rate: see `gwpopcorn.inference.derived`.
    """

    one_burst_at_a_time = True

    @abstractmethod
    def evidence(
        self, omega_burst: FloatArray, resolution: float, shape: ShapeValues = ()
    ) -> SegmentEvidence:
        """Return the function that gives a batch's B for each `omega_burst`, at this `shape`."""

    @abstractmethod
    def information(self, values: Mapping[str, FloatArray]) -> Information:
        """Return a segment's most Fisher information on ln omega, over the shape's `values`."""

    def _burst_space(self, optional: Bounds, **details: Any) -> ParameterSpace:
        """Return the space of the duty cycle and `omega_burst`, and of any `optional` others."""
        return self._space(
            {"omega_burst": (0.0, self.population.omega_max), "duty_cycle": (0.0, 1.0)},
            optional={**optional, "omega_continuous": PARAMETERS["omega_continuous"].domain},
            most_shapes=1,
            nearest_is_known="omega_max" in self.data.spectra.attrs,
            **details,
        )

    def points(self) -> Points:
        """Return ln L for a sampler, which is quick when only xi and `omega_burst` vary."""
        return BurstPoints(self)

    @property
    def counts_candidates(self) -> bool:
        """Whether the sums include R of `crowding_penalty`, which only binds a robust form."""
        return True

    @cached_property
    def in_band(self) -> MergersInBand | None:
        """A sample of the population in the spectra's band, if it is one of mergers."""
        binaries = self.population.binaries
        return None if binaries is None else MergersInBand(binaries, *self.data.band)

    @property
    def findings(self) -> list[Finding]:
        """The assumptions that the spectra or the population break, and settings without effect."""
        return super().findings + (self.in_band.findings if self.in_band else [])

    @cached_property
    def _continuous(self) -> Continuous:
        overlap = self.reduced_kernel.overlap
        if self.form.robust:
            return Continuous(self.unit_psd, overlap, "conditional")
        # A measured PSD has the background in it already.
        measured = self.data.spectra.attrs.get("noise_estimate") in ("local", "stationary")
        both = self.form.fits_noise_scales and not measured
        own = [] if self.data.colocated else [overlap_reduction((x, x), 0) for x in self.data.sites]
        return Continuous(self.unit_psd, overlap, "both" if both else "cross", np.array(own or 1.0))

    def axes(self, bounds: Bounds, resolution: float) -> tuple[Axis, ...]:
        """Return nodes between which ln L can be interpolated, within `bounds`."""
        axes = shape_axes(bounds, resolution)
        information = self.information({axis.name: axis.values for axis in axes})
        if "omega_continuous" in bounds:
            first, second = self.typical_gain[pairs_of(len(self.data.detectors)).T]
            precision = (first * second * self._continuous.overlap**2).sum(0) @ self.data.n_averages
            step = _CONTINUOUS_STEP / np.sqrt(2 * precision)
            low, high = bounds["omega_continuous"]
            # The amplitude between bursts is higher than the mean: see `between_bursts`.
            axes.append(_even_axis("omega_continuous", low, max(high, 3 * low), step, resolution))
        amplitudes = self.population.amplitudes
        return (
            *axes,
            population_axis(amplitudes, information, *bounds["omega_burst"], resolution),
            duty_cycle_axis(*bounds["duty_cycle"], resolution),
        )

    def tabulator(
        self, axes: tuple[Axis, ...], resolution: float, ranks: FloatArray | None = None
    ) -> Tabulator:
        """Return the function that gives a batch's ln likelihood ratio on `axes`."""
        values = {axis.name: axis.values for axis in axes}
        shapes = (self.fixed_shape + shape for shape in shape_nodes(values))
        evidence = [self.evidence(values["omega_burst"], resolution, x) for x in shapes]
        continuous = self._continuous if "omega_continuous" in values else None
        return _Tabulator(tuple(evidence), continuous, values, self.counts_candidates, ranks)


class BurstPoints(ModelPoints):
    """ln L at one point, which is interpolated when only xi and `omega_burst` vary."""

    model: IntermittentModel

    @cached_property
    def _interpolant(self) -> LikelihoodInterpolant:
        omega_max = self.model.population.omega_max
        axes = self.model.axes(LikelihoodInterpolant.bounds(omega_max), 1)
        evidence = self.model.evidence(axes[0].values, 1)
        return LikelihoodInterpolant(omega_max, axes, map(evidence, self.batches()))

    def _count(self, values: Mapping[str, float]) -> BurstCount | None:
        axes = tuple(Axis(name, "linear", np.array([value])) for name, value in values.items())
        if (counter := self.model.counter(axes, 1)) is None:
            return None
        return BurstCount(counter.axes, sum(map(counter, self.batches()), np.zeros(1)))

    @cached_property
    def _free_count(self) -> BurstCount | None:
        return self._count({})

    @cached_property
    def _predicted_count(self) -> BurstCount | None:
        return self._count({"omega_burst": self.model.population.predicted_omega or 0})

    def ln_count(self, values: dict[str, float]) -> float:
        """Return the robust form's ln factor for the confirmed bursts."""
        duty_cycle, omega_burst = values["duty_cycle"], values["omega_burst"]
        if values.keys() - {"duty_cycle", "omega_burst", "omega_continuous"}:
            count = self._count(values)
        elif omega_burst == self.model.population.predicted_omega:
            count = self._predicted_count
        else:
            count = self._free_count
        if count is None or duty_cycle == 0:
            return 0.0
        odds = duty_cycle / max(1 - duty_cycle, 1e-300)
        return count.ln_factor_at(math.log(omega_burst), math.log(odds))

    def ln_ratio(self, values: dict[str, float], scales: list[float]) -> float:
        """Return the ln likelihood ratio at these parameters and noise `scales`."""
        duty_cycle, omega_burst = values["duty_cycle"], values["omega_burst"]
        plain = len(values) == 2 and all(scale == 1 for scale in scales)
        if omega_burst == 0:  # no bursts at all, which the duty cycle expresses exactly
            values = {**values, "duty_cycle": 0.0, "omega_burst": self.model.population.omega_max}
        elif plain and self._interpolant.covers(duty_cycle, omega_burst):
            mixture, count = self._interpolant(duty_cycle, omega_burst)
            candidates = count if self.model.counts_candidates else None
            n_bursts = duty_cycle * self.model.data.n_segments
            return float(assemble(mixture, n_bursts, candidates, self.ln_count(values)))
        return super().ln_ratio(values, scales)
