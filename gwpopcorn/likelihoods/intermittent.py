"""The model of an intermittent search: a kernel, a population and the mixture."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gwpopcorn.errors import InputError
from gwpopcorn.likelihoods.blend import BlendKernel
from gwpopcorn.likelihoods.burst.population_average import (
    Averager,
    Information,
    Kernel,
    population_axis,
)
from gwpopcorn.likelihoods.continuous import Continuous
from gwpopcorn.likelihoods.data.batches import Batch, pairs_of
from gwpopcorn.likelihoods.mixture import Evidence, duty_cycle_axis, ln_mixture
from gwpopcorn.likelihoods.model import Bounds, Model, Tabulator
from gwpopcorn.likelihoods.robust.burst_count import BurstCounter
from gwpopcorn.likelihoods.robust.confirmation import CoherenceTest, Efficiency
from gwpopcorn.likelihoods.robust.glitches import NoiseModel
from gwpopcorn.numerics.interpolation import ORDER, Axis
from gwpopcorn.physics.cosmological import BinnedPopulation
from gwpopcorn.schema import FloatArray

__all__ = ["IntermittentModel", "SegmentEvidence"]

_ALPHA_STEP = 0.25
_CONTINUOUS_STEP = 0.3  # in units of one segment's sigma
_MOST_NODES = 200
_FAINTEST_COUNTED = 1e-6  # omega_burst over omega_max, unless a prior reaches lower
_NOISE_SAMPLE = 256  # segments whose PSDs stand for the run in the efficiency of confirmation


@dataclass(frozen=True)
class SegmentEvidence:
    """Gives the evidence of each segment of a batch, for some populations.

    Parameters
    ----------
    tempered
        Whether the averager's last population is the reference of `Evidence.tempered`.
    """

    averager: Averager
    noise_model: NoiseModel | None
    tempered: bool

    def prepare(self, batch: Batch) -> tuple[Batch, FloatArray]:
        """Return the batch as the kernels are to see it, and its ln G."""
        if self.noise_model is None:
            return batch, np.zeros(len(batch))
        batch = self.noise_model.levelled(batch)
        return batch, self.noise_model.ln_ratio(batch)

    def weigh(self, batch: Batch, ln_noise: FloatArray) -> Evidence:
        """Return the evidence of a prepared batch."""
        return self.before_and_after(batch, ln_noise)[1]

    def before_and_after(self, batch: Batch, ln_noise: FloatArray) -> tuple[Evidence, Evidence]:
        """Return the evidence of a prepared batch before any tempering, and after it."""
        tables = self.averager(batch, ln_noise)
        if not self.tempered:
            return (evidence := Evidence(ln_noise, *tables)), evidence
        evidence = Evidence(ln_noise, tables[0][:-1], tables[1][:-1])
        return evidence, evidence.tempered(tables[1][-1])

    def __call__(self, batch: Batch) -> Evidence:
        return self.weigh(*self.prepare(batch))


@dataclass(frozen=True)
class _BurstTabulator:
    weighers: tuple[SegmentEvidence, ...]  # one for each spectral index
    continuous: Continuous | None
    values: dict[str, FloatArray]

    def __call__(self, batch: Batch) -> dict[str, FloatArray]:
        batch, ln_noise = self.weighers[0].prepare(batch)
        xi = self.values["duty_cycle"]
        backgrounds: FloatArray = np.zeros((1, 1))
        if self.continuous:
            backgrounds = self.continuous.ln_ratio(batch, self.values["omega_continuous"])
        tables, rooms = [], []
        for weigher in self.weighers:
            evidence = weigher.weigh(batch, ln_noise)
            table = [
                ln_mixture(evidence.ln_noise + row, evidence.ln_signal, xi) for row in backgrounds
            ]
            tables.append(np.array(table) - evidence.ln_auto_likelihood(xi))
            rooms.append(np.tile(evidence.room(), (len(backgrounds), 1)))
        shape = [len(values) for values in self.values.values()]
        return {"ln_likelihood": np.reshape(tables, shape), "room": np.reshape(rooms, shape[:-1])}


def _even_axis(name: str, low: float, high: float, step: float, resolution: float) -> Axis:
    if (high - low) / step > _MOST_NODES:
        raise InputError(
            f"the prior on {name} is too wide to tabulate: keep its range within "
            f"{_MOST_NODES * step:.2g}"
        )
    count = int(np.ceil(max((high - low) / step, ORDER) * resolution)) + 1
    return Axis(name, "linear", np.linspace(low, high, count if low < high else 1))


class IntermittentModel(Model):
    """A search in which each segment holds a burst with probability `duty_cycle`."""

    optional: ClassVar[Bounds] = {"omega_continuous": (0.0, np.inf)}

    @property
    @abstractmethod
    def kernel(self) -> Kernel:
        """The model of a segment that holds a burst."""

    def kernel_for(self, alpha: float | None) -> Kernel:
        """Return the kernel for another spectral index, or for None the model's own."""
        return self.kernel

    @cached_property
    def noise_model(self) -> NoiseModel | None:
        """The model of glitches and drift, if the form has one."""
        return None

    @cached_property
    def _continuous(self) -> Continuous:
        overlap = self.reduced_kernel.overlap
        if self.form == "robust":
            return Continuous(self.shape, overlap, "conditional")
        # A measured spectrum of the noise has the background in it already.
        measured = self.data.spectra.attrs.get("noise_estimate") in ("local", "stationary")
        both = self.form == "full" and not measured
        return Continuous(self.shape, overlap, "both" if both else "cross")

    @property
    def domain(self) -> Bounds:
        """The values of each signal parameter for which the likelihood is defined."""
        return {"omega_burst": (0.0, self.population.omega_max), "duty_cycle": (0.0, 1.0)}

    def axes(self, bounds: Bounds, resolution: float) -> tuple[Axis, ...]:
        """Return nodes between which ln L can be interpolated, within `bounds`."""
        axes = []
        if "alpha" in bounds:
            axes.append(_even_axis("alpha", *bounds["alpha"], _ALPHA_STEP, resolution))
        if "omega_continuous" in bounds:
            first, second = self.typical_gain[pairs_of(len(self.data.detectors)).T]
            precision = (first * second * self._continuous.overlap**2).sum(0) @ self.data.n_averages
            step = _CONTINUOUS_STEP / np.sqrt(2 * precision)
            low, high = bounds["omega_continuous"]
            axes.append(_even_axis("omega_continuous", low, max(high, 3 * low), step, resolution))
        information = self._information(bounds.get("alpha", [None]))
        return (
            *axes,
            population_axis(self.population, information, *bounds["omega_burst"], resolution),
            duty_cycle_axis(*bounds["duty_cycle"], resolution),
        )

    def weigher(
        self,
        omega_burst: FloatArray,
        resolution: float,
        alpha: float | None = None,
        tempered: bool = True,
    ) -> SegmentEvidence:
        """Return the function that weighs a batch's segments for each `omega_burst`."""
        if tempered := tempered and self.noise_model is not None:
            omega_burst = np.r_[omega_burst, self.population.omega_max / 10]
        averager = self.kernel_for(alpha).averager(self.population, omega_burst, resolution)
        return SegmentEvidence(averager, self.noise_model, tempered)

    def tabulator(self, axes: tuple[Axis, ...], resolution: float) -> Tabulator:
        """Return the function that gives a batch's ln likelihood ratio on `axes`."""
        values = {axis.name: axis.values for axis in axes}
        indices = values.get("alpha", [None])
        weighers = tuple(self.weigher(values["omega_burst"], resolution, each) for each in indices)
        continuous = self._continuous if "omega_continuous" in values else None
        return _BurstTabulator(weighers, continuous, values)

    @cached_property
    def _coherence_test(self) -> CoherenceTest:
        return CoherenceTest.of(self.data, self.shape)

    @cached_property
    def _efficiencies(self) -> dict[float | None, list[tuple[float, Any, Efficiency]]]:
        """For each spectral index so far, each class's weight, amplitudes and efficiency."""
        return {}

    def _confirmed_fraction(self, omega_burst: FloatArray, alpha: float | None) -> FloatArray:
        if alpha not in self._efficiencies:
            assert self.noise_model is not None
            kernel: Any = self.kernel_for(alpha)
            classes = (
                [(part.share, part.amplitudes, part.shape) for part in kernel.parts]
                if isinstance(kernel, BlendKernel)
                else [(1.0, self.population, kernel.shape)]
            )
            batches = list(map(self.noise_model.levelled, self.data.sample(_NOISE_SAMPLE)))
            self._efficiencies[alpha] = [
                (
                    weight,
                    amplitudes,
                    Efficiency.measure(self._coherence_test, self.data, shape, batches),
                )
                for weight, amplitudes, shape in classes
            ]
        fractions = [
            weight * efficiency.of_population(amplitudes, omega_burst)
            for weight, amplitudes, efficiency in self._efficiencies[alpha]
        ]
        return np.minimum(np.sum(fractions, axis=0), 1)

    @property
    def predicted_omega(self) -> float | None:
        """The `omega_burst` that the population's masses and redshifts predict, if it has any."""
        return self.population.mean_omega if isinstance(self.population, BinnedPopulation) else None

    def counter(self, axes: tuple[Axis, ...], resolution: float) -> BurstCounter | None:
        """Return what counts the confirmed bursts of a search on `axes`, if the form does."""
        if self.noise_model is None:
            return None
        values, top = {axis.name: axis.values for axis in axes}, self.population.omega_max
        indices: Any = values.get("alpha", [None])
        low = min([_FAINTEST_COUNTED * top, *values.get("omega_burst", ())])
        if list(values.get("omega_burst", ())) == [self.predicted_omega]:
            low = top = values["omega_burst"].item()
        information = self._information(indices)
        omega_burst = population_axis(self.population, information, low, top, resolution)
        duty_cycle = duty_cycle_axis(0, 1, resolution / 2)
        fractions = np.array([self._confirmed_fraction(omega_burst.values, a) for a in indices])
        return BurstCounter(
            self._coherence_test,
            self.noise_model.levelled,
            (omega_burst, duty_cycle),
            [self.weigher(omega_burst.values, resolution, a, tempered=False) for a in indices],
            np.log1p(-fractions[..., None] * duty_cycle.values),
        )

    def _information(self, indices: Any) -> Information:
        """Return the larger Fisher information of the first and the last spectral index."""
        kernels = [self.kernel_for(alpha) for alpha in {indices[0], indices[-1]}]
        return lambda omega: np.max([kernel.information(omega) for kernel in kernels], axis=0)
