"""The model that SSI and DSI share: a population of bursts, and the mixture of Eq. (11).

    ln L = sum_I ln(1 - xi + xi B_I)

A method gives the `evidence` B of each segment I, for every `omega_burst`. `_Tabulator` mixes that
with the noise for every duty cycle xi, and sums over the segments. Once the posterior is known, a
segment's probability of a burst is xi B / [(1 - xi) G + xi B], averaged over it. G is 1 except in
SSI's robust form: see `gwpopcorn.likelihood.mixture`.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logit

from gwpopcorn.core.errors import Finding, InputError
from gwpopcorn.core.numerics import ORDER, Axis, to_scale
from gwpopcorn.core.parameters import PARAMETERS, shape_parameters
from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.likelihood.amplitude_rule import Information, population_axis, weighted_ln_mean
from gwpopcorn.likelihood.data import Batch, pairs_of
from gwpopcorn.likelihood.kernel import Averager
from gwpopcorn.likelihood.mixture import Continuous, Evidence, duty_cycle_axis, ln_mixture
from gwpopcorn.likelihood.model import Bounds, Model, Sums, Tabulator
from gwpopcorn.likelihood.reduced import ReducedKernel, ssc_scatter
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.likelihood.table import LikelihoodTable
from gwpopcorn.physics.assumptions import MergersInBand
from gwpopcorn.physics.detectors import overlap_reduction

if TYPE_CHECKING:
    from gwpopcorn.inference.posterior import Posterior

__all__ = ["IntermittentModel", "SegmentEvidence", "ShapeValues", "shape_nodes"]

ShapeValues = tuple[tuple[str, float], ...]
"""The name and value of each varied parameter of the spectrum or the population's shape."""

_CONTINUOUS_STEP = 0.3  # between nodes in omega_continuous, in units of one segment's sigma
_RANKING_DRAWS, _WEIGHT_DRAWS = 32, 256  # from the posterior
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


@dataclass(frozen=True)
class _Ranker:
    evidence: SegmentEvidence
    duty_cycle: FloatArray
    noise_scale: FloatArray
    cross_correlation: ReducedKernel

    def __call__(self, batches: Iterator[Batch]) -> Arrays:
        ranks, ssc = [], np.zeros(3)
        for batch in batches:
            ranks.append(self._rank(batch))
            filtered, precision = self.cross_correlation.filter(batch, np.zeros(1))[:, 0]
            ssc += filtered.sum(), precision.sum(), filtered @ filtered
        return {"ranks": np.hstack(ranks), "ssc": ssc}

    def _rank(self, batch: Batch) -> FloatArray:
        if (self.noise_scale != 1).any():
            batch = batch.with_noise_scaled(self.noise_scale)
        evidence, tempered = self.evidence.both(batch)
        ln_likelihood = tempered.segment_ln_likelihood(self.duty_cycle).mean(axis=0)
        ln_odds = (
            evidence.ln_signal - evidence.ln_noise + logit(self.duty_cycle.clip(0, 1))[:, None]
        )
        probability = np.mean(1 / (1 + np.exp(np.clip(-ln_odds, -600, 600))), axis=0)
        even = np.full((1, _RANKING_DRAWS), 1 / _RANKING_DRAWS)
        ln_bayes_factor = weighted_ln_mean(even, evidence.ln_signal)[0]
        if evidence.ln_auto is not None:
            ln_bayes_factor -= weighted_ln_mean(even, evidence.ln_auto)[0]
        return np.array([ln_bayes_factor, probability, ln_likelihood])


def _even_axis(name: str, low: float, high: float, step: float, resolution: float) -> Axis:
    if (high - low) / step > _MOST_NODES:
        raise InputError(
            f"the prior on {name} is too wide to tabulate: keep its range within "
            f"{_MOST_NODES * step:.2g}"
        )
    count = int(np.ceil(max((high - low) / step, ORDER) * resolution)) + 1
    return Axis(name, "linear", np.linspace(low, high, count if low < high else 1))


class IntermittentModel(Model):
    """A search in which each segment holds a burst with probability `duty_cycle`.

    Where the population's shape varies, `duty_cycle` and `omega_burst` here are those that the
    given population has at the same local rate: see `gwpopcorn.inference.derived`.
    """

    most_shapes = 1
    one_burst_at_a_time = True
    fixed_shape: ShapeValues = ()
    """Parameters of the population that differ, in all of its tables, from those it was given."""

    @abstractmethod
    def evidence(
        self, omega_burst: FloatArray, resolution: float, shape: ShapeValues = ()
    ) -> SegmentEvidence:
        """Return the function that gives a batch's B for each `omega_burst`, at this `shape`."""

    @abstractmethod
    def information(self, values: Mapping[str, FloatArray]) -> Information:
        """Return a segment's most Fisher information on ln omega, over the shape's `values`."""

    @property
    def domain(self) -> Bounds:
        """The values of each signal parameter for which the likelihood is defined."""
        return {"omega_burst": (0.0, self.population.omega_max), "duty_cycle": (0.0, 1.0)}

    @property
    def optional(self) -> Bounds:
        """The same for the parameters that are there only when they are asked for."""
        return {"omega_continuous": PARAMETERS["omega_continuous"].domain}

    @property
    def shape_domain(self) -> Bounds:
        """The same for the fields of a population of mergers, and the parameters of its model."""
        if (mergers := self.population.mergers) is None:
            return {}
        domain = {x.name: x.domain for x in shape_parameters() if x.of_binaries}
        parameters = mergers.model.parameters if mergers.model else ()
        return domain | dict.fromkeys(parameters, (-np.inf, np.inf))

    @property
    def constants(self) -> dict[str, float]:
        """What a result must record to derive further parameters from the model's own."""
        if rate := self.population.rate_per_duty_cycle:
            return {"merger_rate_per_duty_cycle": rate}
        return {"r_min": self.r_min, "omega_max": self.population.omega_max} if self.r_min else {}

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
        axes = [
            _even_axis(each.name, *bounds[each.name], each.step, resolution)
            for each in shape_parameters()
            if each.name in bounds
        ]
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

    def shape_tables(
        self, shapes: Sequence[Mapping[str, float]], table: LikelihoodTable, runner: Runner
    ) -> LikelihoodTable:
        """Return the stack of the tables for other `shapes`, on the nodes of the model's own."""
        tables = []
        for shape in shapes:
            other = copy(self)  # which shares any fit to the noise
            other.fixed_shape = tuple(shape.items())
            tables.append(
                LikelihoodTable.compute(
                    other, table.axes, table.scale_points, table.resolution, runner
                )
            )
        return LikelihoodTable.stack(tables)

    def node_weights(self, posterior: "Posterior") -> FloatArray:
        """Return the posterior's mass nearest to each of the table's populations, flattened."""
        draws = posterior.draws(_WEIGHT_DRAWS)
        axes = posterior.likelihood.axes
        axes = tuple(x for x in axes if x.name not in ("duty_cycle", "omega_continuous"))
        distances = (
            np.abs(to_scale(x.scale, draws[x.name])[:, None] - to_scale(x.scale, x.values))
            for x in axes
        )
        shape = [len(axis) for axis in axes]
        nearest = np.ravel_multi_index([each.argmin(axis=1) for each in distances], shape)
        return np.bincount(nearest, minlength=int(np.prod(shape))) / _WEIGHT_DRAWS

    def explain(
        self, posterior: "Posterior", settings: SearchSettings, runner: Runner
    ) -> dict[str, Any]:
        """Return each segment's ln B and its probability of a burst, averaged over the posterior.

        The same pass over the data gives SSC's estimate, as a check.
        """
        draws = posterior.draws(_RANKING_DRAWS)
        scale = posterior.likelihood.scale_points.moved(posterior.level_shift).scales[0]
        shape = []
        for name in (each.name for each in shape_parameters() if each.name in draws):
            # The amplitudes go with the spectrum, so take the draws that are near its median.
            shape.append((name, median := float(np.median(draws[name]))))
            nearest = np.argsort(np.abs(draws[name] - median), kind="stable")[: _RANKING_DRAWS // 4]
            draws = {key: np.tile(values[nearest], 4) for key, values in draws.items()}
        evidence = self.evidence(draws["omega_burst"], 1, tuple(shape))
        ranker = _Ranker(evidence, draws["duty_cycle"], scale, self.reduced_kernel)
        ranks, start, ssc = np.empty((3, self.data.n_segments)), 0, np.zeros(3)
        for part in self.data.map(ranker, "Ranking the segments", runner):
            stop = start + part["ranks"].shape[1]
            ranks[:, start:stop], start = part["ranks"], stop
            ssc += part["ssc"]
        return {
            "segment_ln_bayes_factor": ranks[0],
            "signal_probability": ranks[1],
            "segment_ln_likelihood": ranks[2].astype(np.float32),
            "ssc_point_estimate": ssc[0] / ssc[1],
            "ssc_sigma": ssc[1] ** -0.5,
            "ssc_scatter": np.array(ssc_scatter(ssc[0], ssc[1], ssc[2], start)),
        }
