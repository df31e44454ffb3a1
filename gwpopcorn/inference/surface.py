"""ln L on a set of nodes: all that the posterior needs of the data, and a sum over segments."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gwpopcorn.inference.noise_levels import Stencil
from gwpopcorn.likelihoods.axis import ORDER, Axis
from gwpopcorn.likelihoods.blocks import Block
from gwpopcorn.likelihoods.continuous import between_bursts
from gwpopcorn.likelihoods.data import Data, add_up
from gwpopcorn.likelihoods.mixture import crowding_penalty
from gwpopcorn.likelihoods.model import Bounds, Model, Tabulator
from gwpopcorn.parallel.runner import Arrays, Runner
from gwpopcorn.schema import FloatArray

__all__ = ["Surface"]


def _tabulate(tabulator: Tabulator, blocks: Iterator[Block]) -> Arrays:
    return add_up(map(tabulator, blocks))


def _interpolate(table: FloatArray, matrices: Sequence[FloatArray], first: int) -> FloatArray:
    for axis, matrix in enumerate(matrices, first):
        table = np.moveaxis(np.tensordot(table, matrix, (axis, 1)), -1, axis)
    return table


@dataclass(frozen=True)
class Surface:
    """A model's sums over segments.

    Parameters
    ----------
    sums
        ``"ln_likelihood"``, with one axis for the stencil and then `axes`, and the model's others.
    """

    axes: tuple[Axis, ...]
    stencil: Stencil
    sums: Mapping[str, FloatArray]
    n_segments: int

    @classmethod
    def compute(
        cls,
        model: Model,
        bounds: Bounds,
        stencil: Stencil,
        resolution: float,
        runner: Runner,
        data: Data | None = None,
    ) -> "Surface":
        """Go once through `data`, which are by default all of the model's."""
        data = data or model.data
        axes = model.axes(bounds, resolution)
        work = partial(_tabulate, model.scaled_tabulator(axes, resolution, stencil.scales))
        sums = add_up(data.map(work, "Summing the likelihood", runner))
        return cls(axes, stencil, sums, data.n_segments)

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
        return table

    def resampled(self, axes: Sequence[Axis], stencil: Stencil) -> Mapping[str, FloatArray]:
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
