"""The reduced likelihood, a Gaussian in the optimally filtered cross-power: Eqs. (20) to (25).

With ``P_m = N_m + omega H`` and the overlap reduction function ``g``, summed over bins and pairs,

    1 / var = sum 2 M (g H)^2 / (P_1 P_2),    estimate = var sum 2 M g H Re S_12 / (P_1 P_2).

The noise likelihood is the same Gaussian with ``omega = 0`` in the filter and in the mean.
"""

from dataclasses import dataclass

import numpy as np

from gwpopcorn.core.numerics import compiled
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.likelihood.data import Batch, pairs_of
from gwpopcorn.likelihood.kernel import LnRatios, SmoothKernel

__all__ = ["ReducedKernel", "by_stretch", "lowest_stretch", "ssc_scatter"]

_STRETCH = 32  # segments


@compiled
def _add_filtered(
    sums: FloatArray,
    gain_1: FloatArray,
    gain_2: FloatArray,
    cross: FloatArray,
    overlap: FloatArray,
    m: FloatArray,
    omega: FloatArray,
) -> None:
    count = cross.shape[1]
    data, expected = np.empty(count), np.empty(count)
    for k in range(len(m)):
        for n in range(count):
            signal = overlap[k] * np.sqrt(gain_1[k, n] * gain_2[k, n])
            data[n] = 2 * m[k] * signal * cross[k, n]
            expected[n] = 2 * m[k] * signal**2
        for i in range(len(omega)):
            amplitude = omega[i]
            for n in range(count):
                weight = 1 / ((1 + amplitude * gain_1[k, n]) * (1 + amplitude * gain_2[k, n]))
                sums[0, i, n] += weight * data[n]
                sums[1, i, n] += weight * expected[n]


@dataclass(frozen=True)
class ReducedKernel(SmoothKernel):
    """Lambda in the reduced form.

    Parameters
    ----------
    unit_psd, overlap
        H in each bin, and the overlap reduction function, (baseline, frequency).
    typical_gain, n_averages
        H / N and M of a typical segment, to choose the steps in amplitude.
    """

    unit_psd: FloatArray
    overlap: FloatArray
    typical_gain: FloatArray
    n_averages: FloatArray

    def information(self, omega: FloatArray) -> FloatArray:
        """Return a segment's Fisher information on ln `omega`."""
        p = omega[:, None, None] * self.typical_gain
        first, second = pairs_of(len(self.typical_gain)).T
        fraction = p / (1 + p)
        return (fraction[:, first] * fraction[:, second] * self.overlap**2).sum(1) @ (
            2 * self.n_averages
        )

    def by_baseline(self, batch: Batch, omega: FloatArray) -> FloatArray:
        """Return estimate / var and 1 / var, as (baseline, 2, omega, segment)."""
        gain = self.unit_psd[:, None] * batch.inverse_noise
        sums = np.zeros((len(self.overlap), 2, len(omega), len(batch)))
        for b, (first, second) in enumerate(pairs_of(len(gain))):
            cross = np.ascontiguousarray(batch.cross[b].real)
            _add_filtered(
                sums[b], gain[first], gain[second], cross, self.overlap[b], batch.n_averages, omega
            )
        return sums

    def filter(self, batch: Batch, omega: FloatArray) -> FloatArray:
        """Return the sum of those over the baselines."""
        sums = self.by_baseline(batch, omega)
        return sums[0] if len(sums) == 1 else sums.sum(axis=0)

    def by_bin(self, batch: Batch, omega: float) -> FloatArray:
        """Return the same, summed over the segments instead: (2, baseline, frequency)."""
        gain = self.unit_psd[:, None] * batch.inverse_noise
        first, second = pairs_of(len(gain)).T
        signal = weighted = np.sqrt(gain[first] * gain[second])
        if omega:
            weighted = signal / ((1 + omega * gain[first]) * (1 + omega * gain[second]))
        sums = [np.einsum("bfs,bfs->bf", weighted, x) for x in (batch.cross.real, signal)]
        return 2 * batch.n_averages * np.array([self.overlap, self.overlap**2]) * sums

    def ln_noise(self, batch: Batch, background: float = 0.0) -> float:
        """Return the batch's noise likelihood, with `background` added to the filter's noise."""
        sums = self.filter(batch, np.array([background]))[:, 0]
        filtered, precision = sums[:, sums[1] > 0]
        return float(np.sum(np.log(precision / (2 * np.pi)) - filtered**2 / precision) / 2)

    def ln_lambda(self, batch: Batch, omega: FloatArray) -> LnRatios:
        """Return ln Lambda, (omega, segment)."""
        omega = np.r_[0, omega]
        filtered, precision = self.filter(batch, omega)
        paired = precision[0] > 0
        precision[:, ~paired] = 1
        residual = filtered / precision - omega[:, None]
        ln_gaussian = (np.log(precision) - precision * residual**2) / 2
        return LnRatios((ln_gaussian[1:] - ln_gaussian[0]) * paired)


def ssc_scatter(filtered: float, precision: float, squared: float, n_segments: int) -> float:
    """Return the scatter of the segments' SSC estimates about their mean, over their sigma.

    The arguments are the sums over segments of Y / σ², 1 / σ² and (Y / σ²)², for the estimates Y.
    """
    return float(np.sqrt(max(squared - filtered**2 / n_segments, 0) / precision))


def by_stretch(filtered: FloatArray, precision: FloatArray) -> FloatArray:
    """Return the sums of Y / σ² and 1 / σ² over each few successive segments, (2, stretch)."""
    return np.add.reduceat([filtered, precision], np.arange(0, len(filtered), _STRETCH), axis=1)


def lowest_stretch(sums: FloatArray) -> float:
    """Return SSC's lowest estimate, in sigma, in any unbroken eighths of `by_stretch`'s `sums`."""
    eighths = [part.sum(axis=1) for part in np.array_split(sums, 8, axis=1)]
    filtered, precision = np.cumsum([np.zeros(2), *eighths], axis=0).T
    first, last = np.triu_indices(len(filtered), 1)
    weight = np.maximum(precision[last] - precision[first], 1e-300)
    return float(np.min((filtered[last] - filtered[first]) / np.sqrt(weight)))
