"""ln L on a set of nodes: all that the posterior needs of the data, and a sum over segments."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gwpopcorn.likelihoods.continuous import between_bursts
from gwpopcorn.likelihoods.data.batches import Batch
from gwpopcorn.likelihoods.data.dataset import Data, add_up
from gwpopcorn.likelihoods.intermittent import IntermittentModel
from gwpopcorn.likelihoods.mixture import crowding_penalty
from gwpopcorn.likelihoods.model import Bounds, Model, Tabulator
from gwpopcorn.likelihoods.noise_scales import NoiseScalePoints
from gwpopcorn.likelihoods.robust.burst_count import BurstCount, BurstCounter
from gwpopcorn.numerics.interpolation import ORDER, Axis
from gwpopcorn.parallel.runner import Arrays, Runner
from gwpopcorn.schema import FloatArray

__all__ = ["LikelihoodTable"]


def _tabulate(
    tabulator: Tabulator, counter: BurstCounter | None, batches: Iterator[Batch]
) -> Arrays:
    return add_up(
        tabulator(batch) | ({"confirmed": counter(batch)} if counter else {}) for batch in batches
    )


def _interpolate(table: FloatArray, matrices: Sequence[FloatArray], first: int) -> FloatArray:
    for axis, matrix in enumerate(matrices, first):
        table = np.moveaxis(np.tensordot(table, matrix, (axis, 1)), -1, axis)
    return table


@dataclass(frozen=True)
class LikelihoodTable:
    """A model's sums over segments.

    Parameters
    ----------
    sums
        ``"ln_likelihood"``, with one axis for the stencil and then `axes`, and the model's others.
    count_axes
        For the robust form, the nodes of the sum ``"confirmed"``: see `BurstCount`.
    work
        What made the sums from batches of data, unless they were read from a result.
    """

    axes: tuple[Axis, ...]
    stencil: NoiseScalePoints
    sums: Mapping[str, FloatArray]
    n_segments: int
    count_axes: tuple[Axis, Axis] | None = None
    work: Callable[[Iterator[Batch]], Arrays] | None = None

    @classmethod
    def compute(
        cls,
        model: Model,
        bounds: Bounds,
        stencil: NoiseScalePoints,
        resolution: float,
        runner: Runner,
        data: Data | None = None,
    ) -> "LikelihoodTable":
        """Go once through `data`, which are by default all of the model's."""
        data = data or model.data
        axes = model.axes(bounds, resolution)
        counter = model.counter(axes, resolution) if isinstance(model, IntermittentModel) else None
        work = partial(_tabulate, model.scaled_tabulator(axes, resolution, stencil.scales), counter)
        sums = add_up(data.map(work, "Summing the likelihood", runner))
        return cls(axes, stencil, sums, data.n_segments, counter.axes if counter else None, work)

    def of_batches(self, batches: Sequence[Batch]) -> "LikelihoodTable":
        """Return the surface of some of the data alone, on the same nodes."""
        assert self.work is not None
        return replace(self, sums=self.work(iter(batches)), n_segments=sum(map(len, batches)))

    def without(self, part: "LikelihoodTable") -> "LikelihoodTable":
        """Return the surface of the data less a `part` of them, which may have other nodes."""
        theirs = part.resampled(self.axes, self.stencil, self.count_axes)
        # Where the noise levels are fixed their sums are unused, and may differ in their detectors.
        names = [name for name in theirs if self.stencil.free or not name.startswith("noise_")]
        sums = {name: self.sums[name] - theirs[name] for name in names if name in self.sums}
        return replace(
            self, sums={**self.sums, **sums}, n_segments=self.n_segments - part.n_segments
        )

    @cached_property
    def _count(self) -> BurstCount | None:
        return BurstCount(self.count_axes, self.sums["confirmed"]) if self.count_axes else None

    def at(self, values: Sequence[FloatArray], order: int = ORDER) -> FloatArray:
        """Return ln L at each point of the stencil, on the grid with these `values` per axis."""
        matrices = [axis.matrix(v, order) for axis, v in zip(self.axes, values, strict=True)]
        if len(self.axes) > 2 and self.axes[-3].name == "omega_continuous":
            table = self._with_continuous(matrices, values[-3], values[-1], order)
        else:
            table = _interpolate(self.sums["ln_likelihood"], matrices, 1)
        if "room" in self.sums:
            room = _interpolate(self.sums["room"], matrices[:-1], 0)
            table = table + crowding_penalty(values[-1] * self.n_segments, room[..., None])
        if self._count:
            alpha = matrices[0] if self.axes[0].name == "alpha" else np.ones((1, 1))
            factor = self._count.ln_factor(alpha, values[-2], values[-1], order)
            table += factor[:, None] if len(self.axes) == 4 else factor
        return table

    def resampled(
        self,
        axes: Sequence[Axis],
        stencil: NoiseScalePoints,
        count_axes: tuple[Axis, Axis] | None = None,
    ) -> Mapping[str, FloatArray]:
        """Return the sums on other nodes, and at other noise levels."""
        matrices = [old.matrix(new.values) for old, new in zip(self.axes, axes, strict=True)]
        table = _interpolate(self.sums["ln_likelihood"], matrices, 1)
        if free := stencil.free:
            gradient, hessian = self.stencil.derivatives(table)
            shift = (np.log(stencil.scales) - self.stencil.centre)[:, free]
            bend = np.einsum("si,sj,ij...->s...", shift, shift, hessian)
            table = table[0] + np.tensordot(shift, gradient, 1) + bend / 2
        sums = {**self.sums, "ln_likelihood": table}
        if "room" in sums:
            sums["room"] = _interpolate(sums["room"], matrices[:-1], 0)
        if self._count and count_axes:
            alpha = matrices[:1] if axes[0].name == "alpha" else []
            sums["confirmed"] = _interpolate(self._count.on(count_axes), alpha, 0)
        return sums

    def _with_continuous(
        self, matrices: list[FloatArray], omega: FloatArray, duty_cycle: FloatArray, order: int
    ) -> FloatArray:
        """Interpolate at the amplitude between bursts, which depends on the duty cycle."""
        axis = self.axes[-3]
        others = [*matrices[:-3], np.eye(len(axis)), *matrices[-2:]]
        table = np.moveaxis(_interpolate(self.sums["ln_likelihood"], others, 1), -1, -3)
        wanted, top = between_bursts(omega, duty_cycle[:, None]), axis.values[-1]
        matrix = axis.matrix(np.minimum(wanted, top).ravel(), order).reshape(*wanted.shape, -1)
        # Past the table lie duty cycles near 1, where the two kinds of signal are the same thing.
        beyond = np.clip(wanted / (top or 1) - 1, 0, 100)
        return np.moveaxis(matrix @ table - 50 * beyond[..., None] ** 2, -3, -1)
