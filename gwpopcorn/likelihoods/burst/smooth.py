"""The population average of a kernel whose ln Lambda is smooth in ln omega.

That holds however loud the burst is, so ln Lambda is computed on a coarse lattice, and interpolated
onto the points of the quadrature.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.likelihoods.burst.amplitude_rule import (
    POINTS,
    AmplitudeRule,
    log_lattice,
    weighted_ln_mean,
)
from gwpopcorn.likelihoods.burst.kernel import Averager, Kernel, LnRatios, Selection
from gwpopcorn.likelihoods.data.batches import Batch
from gwpopcorn.numerics.compiled import compiled, exp, log
from gwpopcorn.physics.populations import Amplitudes
from gwpopcorn.schema import FloatArray

__all__ = ["SmoothKernel", "ThinnedKernel"]


@compiled
def _ln_tail_sums(table: FloatArray, weights: FloatArray, cells: NDArray[np.intp]) -> FloatArray:
    """Return the log of the weighted sum of exp(`table`) over each of `cells` and all above it."""
    count = table.shape[1]
    sums = np.zeros((len(cells), count))
    peak, total, higher = np.full(count, -1e300), np.zeros(count), np.empty(count)
    for cell in range(len(weights) // POINTS - 1, -1, -1):
        first = cell * POINTS
        for n in range(count):
            higher[n] = max(peak[n], table[first, n])
        for i in range(first + 1, first + POINTS):
            for n in range(count):
                higher[n] = max(higher[n], table[i, n])
        for n in range(count):
            total[n] *= exp(peak[n] - higher[n])
            peak[n] = higher[n]
        for i in range(first, first + POINTS):
            weight = weights[i]
            for n in range(count):
                total[n] += weight * exp(table[i, n] - peak[n])
        for row in range(len(cells)):
            if cells[row] == cell:
                for n in range(count):
                    sums[row, n] = peak[n] + log(total[n])
    return sums


class SmoothKernel(Kernel):
    """A kernel whose ln Lambda is a smooth function of ln omega."""

    @abstractmethod
    def ln_lambda(self, batch: Batch, omega: FloatArray) -> LnRatios:
        """Return ln Lambda, (omega, segment)."""

    def averager(
        self, amplitudes: Amplitudes, omega_burst: FloatArray, resolution: float
    ) -> "_SmoothAverager":
        """Return the function that averages Lambda over `amplitudes`, for each `omega_burst`."""
        rule = AmplitudeRule.build(amplitudes, omega_burst, self.information, resolution)
        lattice = log_lattice("omega", rule.omega.min(), rule.omega.max(), resolution)
        nested = amplitudes.is_shell
        return _SmoothAverager(self, rule, lattice.values, lattice.matrix(rule.omega), nested)


@dataclass(frozen=True)
class ThinnedKernel(Kernel):
    """The bursts of `kernel` that a catalogue misses, where orientation plays no part."""

    kernel: SmoothKernel
    selection: Selection

    def information(self, omega: FloatArray) -> FloatArray:
        """Return the Fisher information on ln `omega`, as for all bursts."""
        return self.kernel.information(omega)

    def resolved_fraction(self, omega: FloatArray) -> FloatArray:
        """Return d."""
        return self.selection(omega)[:, 0]

    def averager(
        self, amplitudes: Amplitudes, omega_burst: FloatArray, resolution: float
    ) -> Averager:
        """Return the function that averages ``(1 - d) Lambda + d`` over `amplitudes`."""
        # d rises over about 2 / threshold in ln omega, faster than a faint Lambda does.
        plain = self.kernel.averager(amplitudes, omega_burst, 2 * resolution)
        return replace(plain, resolved=self.selection(plain.rule.omega))


@dataclass(frozen=True)
class _SmoothAverager:
    kernel: SmoothKernel
    rule: AmplitudeRule
    lattice: FloatArray
    interpolation: FloatArray
    nested: bool
    resolved: FloatArray | None = None

    def __call__(self, batch: Batch, ln_noise: FloatArray) -> LnRatios:
        ln_lambda = self.kernel.ln_lambda(batch, self.lattice)
        return ln_lambda.map(lambda table: self._average(self._thin(self.interpolation @ table)))

    def _thin(self, table: FloatArray) -> FloatArray:
        if self.resolved is None:
            return table
        with np.errstate(divide="ignore"):
            return np.logaddexp(table + np.log1p(-self.resolved), np.log(self.resolved))

    @cached_property
    def _tails(self) -> tuple[NDArray[np.intp], FloatArray, FloatArray]:
        """Each population's first point, the deepest one's weights, and each one's ln norm."""
        weights, spread = self.rule.weights, self.rule.n_cells * POINTS
        first = (weights > 0).argmax(axis=1)
        deepest = np.ascontiguousarray(weights[first.argmin(), :spread])
        norms = np.where(first >= spread, 1, (weights[:, :spread] > 0) @ deepest)
        return first, deepest, np.log(norms)[:, None]

    def _average(self, table: FloatArray) -> FloatArray:
        if self.rule.n_cells and not self.nested:
            return weighted_ln_mean(self.rule.weights, table)
        first, deepest, ln_norms = self._tails
        if not self.rule.n_cells:
            return table[first]
        # The populations differ only in where they stop, so one cumulative sum gives them all,
        # and keeps the logarithm exact however far below its peak a population lies.
        ln_sums = _ln_tail_sums(table, deepest, first // POINTS)
        single = first >= len(deepest)
        ln_sums[single] = table[first[single]]
        ln_sums -= ln_norms
        return ln_sums
