"""What a model of one segment with a burst provides.

Its likelihood ratio against noise, for a burst of known energy density omega, is Lambda(omega). The
population average of the paper's Eq. (12) then gives the segment's Bayes factor,

    B = sum_c w_c integral p_c(omega | omega_burst) Lambda_c(omega) d omega,

over the classes c of source, which have the weights w_c. (The L_n in the integrand of Eq. (12) is
the likelihood given the burst.)
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import ncx2

from gwpopcorn.core.errors import InputError
from gwpopcorn.core.numerics import compiled, exp, log
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.likelihood.amplitude_rule import POINTS, AmplitudeRule, log_lattice, weighted_ln_mean
from gwpopcorn.likelihood.data import Batch
from gwpopcorn.physics.populations import Amplitudes, SourceClass, WholeMerger

__all__ = [
    "Averager",
    "Kernel",
    "LnRatios",
    "Selection",
    "SmoothKernel",
    "Sources",
    "ThinnedKernel",
]

_FAR_ABOVE_NOISE = 100.0  # SNR; the noise's power then adds under 0.03 to it


class LnRatios(NamedTuple):
    """ln Lambda or ln B, (amplitude or population, segment).

    Parameters
    ----------
    signal
        That of all the data.
    auto_only
        For the robust form, that of the auto-powers alone.
    """

    signal: FloatArray
    auto_only: FloatArray | None = None

    def map(self, function: Callable[[FloatArray], FloatArray]) -> "LnRatios":
        """Apply `function` to both."""
        auto_only = None if self.auto_only is None else function(self.auto_only)
        return LnRatios(function(self.signal), auto_only)


Averager = Callable[[Batch, FloatArray], LnRatios]
"""Takes a batch and its ln G, and returns ln B for each `omega_burst` that it was made for."""


@dataclass(frozen=True)
class Selection:
    """A catalogue that is complete above the observed network SNR `threshold`.

    A burst that the network receives at energy density omega has the optimal squared SNR
    ``2 omega sum_k M_k sum_m H_k / N_mk``, which is omega times `snr_squared`. Noise makes the
    observed one a non-central chi-squared, with two degrees of freedom for each detector. A
    catalogue sees all of a chirp, so a burst that is part of one is scaled up by `whole_merger`.
    """

    threshold: float
    snr_squared: float
    n_detectors: int
    whole_merger: WholeMerger | None = None

    def __call__(self, omega: FloatArray, loudness: FloatArray | float = 1.0) -> FloatArray:
        """Return d, the probability of being catalogued, (`omega`, `loudness` of orientation)."""
        # Ten standard deviations above the threshold, d is 1.
        # Far above the noise, d depends on SNR - threshold alone, and ncx2 would take minutes.
        tabulated = min(self.threshold, _FAR_ABOVE_NOISE)
        snr = np.linspace(max(tabulated - 10, 0), tabulated + 10, 401)
        table = ncx2.sf(tabulated**2, 2 * self.n_detectors, snr**2)
        snr += self.threshold - tabulated
        ratios = self.whole_merger.at(omega) if self.whole_merger else np.ones((1, len(omega)))
        optimal = np.sqrt(self.snr_squared * (ratios * omega)[..., None] * loudness)
        return np.interp(optimal, snr, table).mean(axis=0)


class Kernel(ABC):
    """A model of one segment that holds a burst of one class."""

    @abstractmethod
    def information(self, omega: FloatArray) -> FloatArray:
        """Return a segment's Fisher information on ln `omega`, which sets the integrals' steps."""

    @abstractmethod
    def averager(
        self, amplitudes: Amplitudes, omega_burst: FloatArray, resolution: float
    ) -> Averager:
        """Return the function that averages Lambda over `amplitudes`, for each `omega_burst`."""

    def thinned(self, selection: Selection) -> "Kernel":
        """Return the kernel with Lambda replaced by ``(1 - d) Lambda + d``.

        The segments of catalogued bursts are gone, so such a burst leaves no trace in the rest.
        """
        raise InputError(
            "resolved needs a form that models each merger's orientation: use robust or full"
        )

    def resolved_fraction(self, omega: FloatArray) -> FloatArray:
        """Return d of a thinned kernel, averaged over orientation."""
        return np.zeros_like(omega)


@dataclass(frozen=True)
class Sources:
    """A population's classes of source, each with its kernel.

    Parameters
    ----------
    smooth
        Whether the amplitudes have no sharp edge that a loud burst could resolve.
    """

    classes: tuple[SourceClass, ...]
    kernels: tuple[Kernel, ...]
    smooth: bool = False

    @property
    def mean_unit_psd(self) -> FloatArray:
        """H(f) of the whole population, in each bin."""
        return np.sum([each.weight * each.unit_psd for each in self.classes], axis=0)

    def information(self, omega: FloatArray) -> FloatArray:
        """Return the most Fisher information on ln `omega` that a segment can hold."""
        if self.smooth:
            return np.zeros_like(omega)
        return np.max([kernel.information(omega) for kernel in self.kernels], axis=0)

    def averager(self, omega_burst: FloatArray, resolution: float) -> Averager:
        """Return the function that gives ln B for each `omega_burst`."""
        averagers = tuple(
            kernel.averager(each.amplitudes, omega_burst, resolution)
            for each, kernel in zip(self.classes, self.kernels, strict=True)
        )
        weights = np.array([[each.weight for each in self.classes]])
        return _ClassAverager(weights, averagers) if len(averagers) > 1 else averagers[0]


@dataclass(frozen=True)
class _ClassAverager:
    weights: FloatArray
    averagers: tuple[Averager, ...]

    def __call__(self, batch: Batch, ln_noise: FloatArray) -> LnRatios:
        ratios = [averager(batch, ln_noise) for averager in self.averagers]
        means = []
        for tables in zip(*ratios, strict=True):
            if tables[0] is not None:
                stacked = np.reshape(tables, (len(tables), -1))
                means.append(weighted_ln_mean(self.weights, stacked).reshape(tables[0].shape))
        return LnRatios(*means)


# The population average of a kernel whose ln Lambda is smooth in ln omega.
#
# That holds however loud the burst is, so ln Lambda is computed on a coarse lattice, and
# interpolated onto the points of the quadrature.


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
