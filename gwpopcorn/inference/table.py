"""ln L on a set of nodes: all that a posterior needs of the data.

This is the one place where ln L is assembled from the sums over segments:

    ln L = sum_I ln(1 - xi + xi B_I)      the mixture, or for the robust form its conditional ratio
         + ln C(xi N, R)                  robust form: the crowding penalty, for R candidates
         + ln(F / max F)                  robust form: the count of confirmed bursts
         - sum_m [P_m (1/s_m - 1) + K_m ln s_m]     full forms: the noise at the scales s_m

P_m is detector m's power over its noise PSD, summed over every segment and Fourier frequency, and
K_m is the number of terms in that sum. ln L is a ratio against noise alone at the Dataset's
``noise_power``.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from gwpopcorn.core.numerics import ORDER, Axis, compiled, from_scale, lagrange, to_scale
from gwpopcorn.core.parameters import parameter_named
from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.core.schema import FloatArray

__all__ = [
    "BASELINE",
    "BurstCount",
    "LikelihoodTable",
    "NoiseScalePoints",
    "Tabulation",
    "add_up",
    "assemble",
    "between_bursts",
    "ln_noise_ratio",
]

# The few noise scales at which a full form's signal is tabulated.
#
# With x the ln scales, the noise's own likelihood pins x to a narrow range. The signal's part of ln
# L is quadratic over that range, so finite differences give its gradient and Hessian. See
# docs/method.md, "The integral".


@dataclass(frozen=True)
class NoiseScalePoints:
    """The ln noise scales at which the signal's part of ln L is tabulated.

    Parameters
    ----------
    centre, step
        For each detector. A step of 0 marks a level that is fixed.
    reach
        How far from the centre the quadratic may be used.
    """

    centre: FloatArray
    step: FloatArray
    reach: float = 0.0

    @classmethod
    def fixed(cls, n_detectors: int) -> "NoiseScalePoints":
        """Return the one point at which the noise is the Dataset's ``noise_power``."""
        return cls(np.zeros(n_detectors), np.zeros(n_detectors))

    @classmethod
    def between(cls, each: Sequence["NoiseScalePoints"], weights: Any) -> "NoiseScalePoints":
        """Return the points for the sum of tables that have `each`."""
        if not each[0].free:
            return each[0]
        centre = np.average([x.centre for x in each], axis=0, weights=weights)
        return cls(centre, np.min([x.step for x in each], axis=0), min(x.reach for x in each))

    @property
    def free(self) -> list[int]:
        """The detectors whose level is inferred."""
        return np.flatnonzero(self.step).tolist()

    @property
    def scales(self) -> FloatArray:
        """The noise scales to tabulate at: the centre, up and down each level, and up each pair."""
        steps = np.diag(self.step)[self.free]
        offsets = [0 * self.step, *steps, *-steps, *(a + b for a, b in combinations(steps, 2))]
        return np.exp(self.centre + offsets)

    def derivatives(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the gradient and Hessian in the free levels, from `values` at `scales`."""
        count = len(self.free)
        step = self.step[self.free].reshape(-1, *[1] * (values.ndim - 1))
        up, down = values[1 : 1 + count] - values[0], values[1 + count : 1 + 2 * count] - values[0]
        hessian = np.zeros((count, *up.shape))
        hessian[range(count), range(count)] = (up + down) / step**2
        for both, (i, j) in zip(
            values[1 + 2 * count :], combinations(range(count), 2), strict=True
        ):
            hessian[i, j] = hessian[j, i] = (both - values[0] - up[i] - up[j]) / (step[i] * step[j])
        return (up - down) / (2 * step), hessian

    def moved(self, shift: FloatArray) -> "NoiseScalePoints":
        """Return the points with the free levels' centre moved by `shift`."""
        centre = self.centre.copy()
        centre[self.free] += shift
        return replace(self, centre=centre)


# The table.

BASELINE = "baseline "
"""With a baseline's name, the key of its own ``filtered`` and ``precision`` among SSC's sums."""

# ln L falls by this times the squared fraction by which the amplitude between bursts passes the
# table. There the duty cycle is near 1, and bursts and a continuous background are the same thing.
_PAST_TABLE = 50.0
_FARTHEST_PAST = 100.0
_CROWDING_MARGIN = 2.0  # bursts that a population may predict for each candidate, unpenalised

Tabulation = Callable[[Runner, NDArray[np.intp] | None], "LikelihoodTable"]
"""Gives the table of some segments, by their indices in rising order, or for None of all."""


def add_up(sums: Iterable[Arrays]) -> dict[str, FloatArray]:
    """Add sums over segments, name by name."""
    total: dict[str, FloatArray] = {}
    for each in sums:
        for name, value in each.items():
            total[name] = total.get(name, 0) + value
    return total


def crowding_penalty(n_bursts: FloatArray | float, candidates: FloatArray | float) -> FloatArray:
    """Return ln C = R (ln x + 1 - x) for x = max(xi N / 2R, 1): Poisson's likelihood over its peak.

    Given the auto-powers, the cross-powers cannot tell that loud bursts are absent, which would
    leave upper limits to the prior wherever bursts cannot be confirmed. Noise can only add power,
    so quiet segments may count against a population, and a factor below 1 adds no false alarms.
    """
    candidates = np.maximum(candidates, 1e-12)
    excess = np.maximum(n_bursts / _CROWDING_MARGIN / candidates, 1)
    return candidates * (np.log(excess) + 1 - excess)


def between_bursts(
    omega_continuous: FloatArray | float, duty_cycle: FloatArray | float
) -> FloatArray:
    """Return the amplitude in segments without a burst that averages to `omega_continuous`."""
    return omega_continuous / np.maximum(1 - duty_cycle, 1e-6)


def assemble(
    mixture: FloatArray | float,
    n_bursts: FloatArray | float,
    candidates: FloatArray | float | None,
    ln_count: FloatArray | float,
) -> FloatArray | float:
    """Return the signal's part of ln L from the first three lines of the module's formula."""
    if candidates is None or (isinstance(candidates, float) and n_bursts <= candidates):
        return mixture + ln_count
    return mixture + crowding_penalty(n_bursts, candidates) + ln_count


def ln_noise_ratio(sums: Arrays, ln_scales: FloatArray, detectors: Any = slice(None)) -> float:
    """Return the noise's part of ln L, the last line of the module's formula."""
    power, count = sums["noise_power"][detectors], sums["noise_count"][detectors]
    return -float(power @ np.expm1(-ln_scales) + count @ ln_scales)


def _interpolate(table: FloatArray, matrices: Sequence[FloatArray], first: int) -> FloatArray:
    for axis, matrix in enumerate(matrices, first):
        table = np.moveaxis(np.tensordot(table, matrix, (axis, 1)), -1, axis)
    return table


def _common_axis(axes: Sequence[Axis]) -> Axis:
    """Return the tables' nodes if they share them, and else the finest's with half the step."""
    finest = max(axes, key=len)
    if len(finest) <= 3 or all(np.array_equal(axis.values, finest.values) for axis in axes):
        return finest
    nodes = CubicSpline(np.arange(len(finest)), to_scale(finest.scale, finest.values))
    values = from_scale(finest.scale, nodes(np.arange(2 * len(finest) - 1) / 2))
    return Axis(finest.name, finest.scale, values)


@compiled
def _at_point(
    table: FloatArray, rows: FloatArray, columns: FloatArray, x: float, y: float
) -> float:
    across, along = np.ones(min(ORDER, len(rows))), np.empty(ORDER)
    row = lagrange(rows, min(max(x, rows[0]), rows[-1]), across) if len(rows) > 1 else 0
    column = lagrange(columns, min(max(y, columns[0]), columns[-1]), along)
    total = 0.0
    for i in range(len(across)):
        for j in range(ORDER):
            total += across[i] * along[j] * table[row + i, column + j]
    return min(total, 0.0)


@dataclass(frozen=True)
class BurstCount:
    """ln F of some data: a `table`, (spectrum, `omega_burst`, duty cycle), on `axes`.

    `gwpopcorn.ssi.counting` says what F is.
    """

    axes: tuple[Axis, Axis]
    table: FloatArray

    def on(self, axes: tuple[Axis, Axis]) -> FloatArray:
        """Return ln F on other nodes."""
        rows, columns = (old.matrix(new.values) for old, new in zip(self.axes, axes, strict=True))
        return rows @ self.table @ columns.T

    @cached_property
    def _nodes(self) -> tuple[FloatArray, ...]:
        return tuple(to_scale(axis.scale, axis.values) for axis in self.axes)

    def _peak(self, table: FloatArray) -> float:
        """Return the maximum of one table's interpolant, by closing in on it."""
        x, y = self._nodes
        y, reach = np.linspace(y[0], y[-1], 8 * len(y)), y[1] - y[0]
        for _ in range(4):
            rows, columns = (
                axis.matrix(from_scale(axis.scale, points))
                for axis, points in zip(self.axes, (x, y), strict=True)
            )
            fine = rows @ table @ columns.T
            i, j = divmod(int(fine.argmax()), len(y))
            x = np.linspace(x[max(i - 1, 0)], x[min(i + 1, len(x) - 1)], 9)
            y, reach = y[j] + reach * np.linspace(-1, 1, 65), reach / 4
        return float(fine.max())

    @cached_property
    def _normalised(self) -> FloatArray:
        return np.array([table - self._peak(table) for table in self.table])

    def ln_factor(
        self,
        spectra: FloatArray,
        omega_burst: FloatArray,
        duty_cycle: FloatArray,
        order: int = ORDER,
    ) -> FloatArray:
        """Return ln(F / max F), (spectrum, `omega_burst`, `duty_cycle`).

        `spectra` is the matrix that interpolates between the table's spectra.
        """
        rows = self.axes[0].matrix(omega_burst, order)
        columns = self.axes[1].matrix(duty_cycle, order)
        table = np.tensordot(spectra, rows @ self._normalised @ columns.T, 1)
        # A duty cycle of 0 is the noise hypothesis itself.
        return np.minimum(table, 0) * (duty_cycle > 0)

    def ln_factor_at(self, ln_omega_burst: float, logit_duty_cycle: float) -> float:
        """Return `ln_factor` at one point of a table with one spectrum, in microseconds."""
        rows, columns = self._nodes
        return _at_point(self._normalised[0], rows, columns, ln_omega_burst, logit_duty_cycle)


@dataclass(frozen=True)
class LikelihoodTable:
    """A model's sums over segments. Tables of different data add with ``+``.

    Parameters
    ----------
    axes
        The nodes of each parameter, in the order of `gwpopcorn.core.parameters.in_table_order`.
    sums
        ``ln_likelihood``, the mixture, with one axis for `scale_points` and then `axes`;
        for a full form ``noise_power`` and ``noise_count``, each detector's P and K;
        ``candidates``, R on all but the duty cycle's axis (other forms than the robust one count
        every segment, so their penalty is zero); for the robust form ``confirmed``;
        and for SSC ``filtered`` and ``precision``, its estimate over its variance and one over
        that.
    n_segments
        An array if the table is a `stack`, such as one of time slides. Each of its sums then has
        that axis first, and only its `rows` give a ln L.
    count_axes
        The nodes of ``confirmed``: see `BurstCount`.
    tabulation
        What made the table, unless it was read from a result.
    """

    axes: tuple[Axis, ...]
    scale_points: NoiseScalePoints
    sums: Mapping[str, FloatArray]
    n_segments: Any
    count_axes: tuple[Axis, Axis] | None = None
    tabulation: Tabulation | None = None
    resolution: float = 1.0

    def of_segments(self, rows: NDArray[np.intp]) -> "LikelihoodTable":
        """Return the table of some `rows` of the same data alone, on the same nodes."""
        assert self.tabulation is not None
        return self.tabulation(Runner(), rows)

    @staticmethod
    def stack(tables: Sequence["LikelihoodTable"]) -> "LikelihoodTable":
        """Return `tables` along a leading axis, on the nodes of the first."""
        tables = [each.on(tables[0]) for each in tables]
        examples = {name: x for each in tables for name, x in each.sums.items()}
        sums = {
            name: np.array([each.sums.get(name, np.zeros_like(x)) for each in tables])
            for name, x in examples.items()
        }
        return replace(tables[0], sums=sums, n_segments=np.array([x.n_segments for x in tables]))

    @property
    def rows(self) -> list["LikelihoodTable"]:
        """The tables of a `stack`."""
        return [
            replace(self, sums={name: x[row] for name, x in self.sums.items()}, n_segments=count)
            for row, count in enumerate(self.n_segments.tolist())
        ]

    def __add__(self, other: "LikelihoodTable") -> "LikelihoodTable":
        """Return the table of both's data, on this one's nodes."""
        sums = add_up([self.sums, other.on(self).sums])
        return replace(self, sums=sums, n_segments=self.n_segments + other.n_segments)

    def __sub__(self, part: "LikelihoodTable") -> "LikelihoodTable":
        """Return the table of the data less a `part` of them, on this one's nodes."""
        theirs = part.on(self).sums
        sums = {name: x - theirs.get(name, 0) for name, x in self.sums.items()}
        return replace(self, sums=sums, n_segments=self.n_segments - part.n_segments)

    @staticmethod
    def total(
        tables: Sequence["LikelihoodTable"], nodes: "LikelihoodTable | None" = None
    ) -> "LikelihoodTable":
        """Return the sum of `tables`, on the nodes of another or else on some that suit all."""
        if nodes is None:
            axes = tuple(map(_common_axis, zip(*(each.axes for each in tables), strict=True)))
            counts = [each.n_segments for each in tables]
            points = NoiseScalePoints.between([each.scale_points for each in tables], counts)
            counted = [each.count_axes for each in tables if each.count_axes]
            count_axes: Any = tuple(map(_common_axis, zip(*counted, strict=True))) or None
            nodes = LikelihoodTable(axes, points, {}, 0, count_axes)
        total = reduce(add, (each.on(nodes) for each in tables))
        if all(each.by_baseline for each in tables):
            return total
        return replace(total, sums={n: x for n, x in total.sums.items() if BASELINE not in n})

    @property
    def by_baseline(self) -> dict[str, FloatArray]:
        """Each baseline's ``filtered`` and ``precision``, if this is SSC's table."""
        own = {name: x for name, x in self.sums.items() if name.startswith(BASELINE)}
        return {name.removeprefix(BASELINE): x for name, x in own.items()}

    @cached_property
    def _count(self) -> BurstCount | None:
        if self.count_axes is None or "confirmed" not in self.sums:
            return None
        return BurstCount(self.count_axes, self.sums["confirmed"])

    def _spectral_matrix(self, matrices: Sequence[FloatArray]) -> FloatArray:
        """Return the matrix that interpolates in all the shape parameters, flattened."""
        pairs = zip(self.axes, matrices, strict=True)
        spectral = [matrix for axis, matrix in pairs if parameter_named(axis.name).is_shape]
        return reduce(lambda left, right: np.kron(left, right), spectral or [np.ones((1, 1))])

    def at(self, values: Sequence[FloatArray], order: int = ORDER) -> FloatArray:
        """Return the signal's part of ln L, (scale point, ...), at these `values` on each axis."""
        by_name = {axis.name: each for axis, each in zip(self.axes, values, strict=True)}
        matrices = [axis.matrix(by_name[axis.name], order) for axis in self.axes]
        if "omega_continuous" in by_name:
            mixture = self._with_continuous(matrices, by_name, order)
        else:
            mixture = _interpolate(self.sums["ln_likelihood"], matrices, 1)
        candidates: FloatArray | None = None
        ln_count: FloatArray | float = 0.0
        if "candidates" in self.sums:
            candidates = _interpolate(self.sums["candidates"], matrices[:-1], 0)[..., None]
        if self._count:
            where = (by_name["omega_burst"], by_name["duty_cycle"])
            ln_count = self._count.ln_factor(self._spectral_matrix(matrices), *where, order)
            shape = [1 if name == "omega_continuous" else len(x) for name, x in by_name.items()]
            ln_count = np.reshape(ln_count, shape)
        n_bursts = by_name.get("duty_cycle", 0) * self.n_segments
        return np.asarray(assemble(mixture, n_bursts, candidates, ln_count))

    def ln_likelihood(self, values: Mapping[str, float], scales: FloatArray) -> float:
        """Return ln L at one point, and at the noise `scales` of the detectors that are free."""
        at_points = self.at([np.array([values[axis.name]]) for axis in self.axes]).ravel()
        points, free = self.scale_points, self.scale_points.free
        if not free:
            return float(at_points[0])
        shift = np.clip(np.log(scales) - points.centre[free], -points.reach, points.reach)
        gradient, hessian = points.derivatives(at_points)
        signal = at_points[0] + shift @ (gradient + hessian @ shift / 2)
        return float(signal + ln_noise_ratio(self.sums, np.log(scales), free))

    def on(self, other: "LikelihoodTable") -> "LikelihoodTable":
        """Return the table on the nodes of an `other`, and at its noise scales."""
        axes, points = other.axes, other.scale_points
        if axes is self.axes and points is self.scale_points:
            return self
        if np.ndim(self.n_segments):
            return self.stack([row.on(other) for row in self.rows])
        matrices = [old.matrix(new.values) for old, new in zip(self.axes, axes, strict=True)]
        sums = dict(self.sums)
        table = sums["ln_likelihood"] = _interpolate(sums["ln_likelihood"], matrices, 1)
        if free := points.free:
            gradient, hessian = self.scale_points.derivatives(table)
            shift = (np.log(points.scales) - self.scale_points.centre)[:, free]
            bend = np.einsum("si,sj,ij...->s...", shift, shift, hessian)
            sums["ln_likelihood"] = table[0] + np.tensordot(shift, gradient, 1) + bend / 2
        else:  # then these are not used, and the two may differ in their detectors
            sums = {name: x for name, x in sums.items() if not name.startswith("noise_")}
        if "candidates" in sums:
            sums["candidates"] = _interpolate(sums["candidates"], matrices[:-1], 0)
        if self._count and other.count_axes:
            spectral = self._spectral_matrix(matrices)
            sums["confirmed"] = np.tensordot(spectral, self._count.on(other.count_axes), 1)
        return LikelihoodTable(axes, points, sums, self.n_segments, other.count_axes)

    def _with_continuous(
        self, matrices: list[FloatArray], values: Mapping[str, FloatArray], order: int
    ) -> FloatArray:
        """Interpolate at the amplitude between bursts, which depends on the duty cycle."""
        place = list(values).index("omega_continuous")
        axis, others = self.axes[place], list(matrices)
        others[place] = np.eye(len(axis))
        # The last three axes become (duty cycle, omega_continuous, omega_burst), and go back after.
        table = np.moveaxis(_interpolate(self.sums["ln_likelihood"], others, 1), -1, place + 1)
        wanted = between_bursts(values["omega_continuous"], values["duty_cycle"][:, None])
        top = axis.values[-1]
        matrix = axis.matrix(np.minimum(wanted, top).ravel(), order).reshape(*wanted.shape, -1)
        past = np.clip(wanted / (top or 1) - 1, 0, _FARTHEST_PAST)
        return np.moveaxis(matrix @ table - _PAST_TABLE * past[..., None] ** 2, place + 1, -1)
