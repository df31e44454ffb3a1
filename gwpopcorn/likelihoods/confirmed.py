"""Bursts that the cross-power confirms, and the fraction of a population that it would confirm.

Given the auto-powers, a loud burst is as likely under any duty cycle, so the conditional likelihood
of the robust form cannot count loud bursts. This test picks out the segments that can be counted.
With the coherence ``c_k = S_12 / sqrt(S_11 S_22)`` of a baseline, and its expected value ``u_k``,

    z = max over baselines and delays of |sum_k M u_k c_k exp(2 pi i f_k tau)|^2 / sum_k M u_k^2.

Whatever the auto-powers are, z at one delay is at most exponential in independent noise. A segment
is confirmed if z passes `THRESHOLD`. See docs/method.md, "Counting loud bursts".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from gwpopcorn.likelihoods.blocks import Block, pairs_of
from gwpopcorn.likelihoods.data import Data
from gwpopcorn.likelihoods.quadrature import Rule
from gwpopcorn.physics.detectors import source_response
from gwpopcorn.physics.populations import Population
from gwpopcorn.physics.wishart import BurstSpectra
from gwpopcorn.schema import ComplexArray, FloatArray

__all__ = ["THRESHOLD", "CoherenceTest", "Efficiency"]

THRESHOLD = 16.0
"""Noise passes this z about once in a million segments, and a glitch no more often."""

_INJECTIONS = 2048  # they measure the confirmed fraction of a population to about 2%
_BISECTIONS = 8  # of `_LN_RANGE`, which finds each one's threshold amplitude to 1%
_LN_RANGE = (-3.5, 7.5)  # of omega, about that at which z is expected to reach the threshold
_FEWEST = 20  # confirmed injections, below which the efficiency is taken as 0
_NEGLECTED_WEIGHT = 0.02  # of sum M u^2, in the bins that are left out to save time
_MOST_BINS = 128  # the injections are fewer where more bins than this are left
_DELAY_STEP = 0.7  # in units of 1 / (2 pi rms bandwidth), which loses at most 12% of z


@dataclass(frozen=True)
class CoherenceTest:
    """The statistic z, for one Dataset.

    Parameters
    ----------
    bins
        The frequency bins that it uses.
    filters
        For each baseline, ``M u exp(2 pi i f tau) / sqrt(sum M u^2)``, (delay, bin).
    """

    bins: NDArray[np.intp]
    filters: tuple[ComplexArray, ...]

    @classmethod
    def of(cls, data: Data, shape: FloatArray) -> "CoherenceTest":
        """Return the test that best finds a burst of spectrum `shape` near the threshold."""
        m, gain = data.n_averages, shape * data.typical_inverse_noise
        pairs = pairs_of(len(gain))
        expected = np.array([_threshold_burst(gain[pair], m)[1] for pair in pairs])
        weight = m * expected**2
        weight = (weight / weight.sum(axis=1, keepdims=True)).mean(axis=0)
        order = np.argsort(weight)
        bins = np.sort(order[weight[order].cumsum() > _NEGLECTED_WEIGHT])
        frequency, m, filters = data.frequency[bins], m[bins], []
        arrivals = _sources(data, _INJECTIONS)[1]
        for (first, second), u in zip(pairs, expected[:, bins], strict=True):
            longest = np.abs(arrivals[:, first] - arrivals[:, second]).max()
            bandwidth = np.sqrt(np.cov(frequency, aweights=m * u**2, ddof=0))
            count = int(np.ceil(longest * 2 * np.pi * bandwidth / _DELAY_STEP))
            delays = np.linspace(-longest, longest, 2 * count + 1)
            phases = np.exp(2j * np.pi * np.outer(delays, frequency))
            filters.append(m * u * phases / np.sqrt(m @ u**2))
        return cls(bins, tuple(filters))

    def statistic(self, auto: FloatArray, cross: ComplexArray) -> FloatArray:
        """Return each segment's z, from powers (detector or baseline, one of `bins`, segment)."""
        inverse = 1 / np.sqrt(np.maximum(auto, 1e-100))
        each = [
            np.abs(filters @ (power * (inverse[first] * inverse[second]))).max(axis=0)
            for filters, power, (first, second) in zip(
                self.filters, cross, pairs_of(len(auto)), strict=True
            )
        ]
        return np.max(each, axis=0) ** 2

    def confirms(self, block: Block) -> NDArray[np.intp]:
        """Return the indices of the segments that pass the test."""
        z = self.statistic(block.auto[:, self.bins], block.cross[:, self.bins])
        return np.flatnonzero(z > THRESHOLD)


def _threshold_burst(gain: FloatArray, m: FloatArray) -> tuple[float, FloatArray]:
    """Return the omega at which a pair with `gain` H / N expects z = `THRESHOLD`, and its u."""
    omega = np.geomspace(1e-4, 1e4, 81) / gain.max(axis=1).min()
    power = omega[:, None, None] * gain
    coherence = np.sqrt((power / (1 + power)).prod(axis=1))
    index = min(int(np.searchsorted(coherence**2 @ m, THRESHOLD)), len(omega) - 1)
    return float(omega[index]), coherence[index]


def _sources(data: Data, count: int) -> tuple[ComplexArray, FloatArray]:
    """Return the gains and the delays, (source, detector), of isotropic sources."""
    if data.colocated:
        ones = np.ones((count, len(data.detectors)))
        return ones.astype(complex), 0 * ones
    return source_response(data.detectors, qmc.Sobol(4, seed=0).random(count))


@dataclass(frozen=True)
class Efficiency:
    """The probability that a burst is confirmed, `efficiency`, against its energy density."""

    omega: FloatArray
    efficiency: FloatArray

    @classmethod
    def measure(
        cls, test: CoherenceTest, data: Data, shape: FloatArray, blocks: Sequence[Block]
    ) -> "Efficiency":
        """Inject bursts of spectrum `shape` into Gaussian noise with the PSDs of `blocks`."""
        count = _INJECTIONS >> min(((len(test.bins) - 1) // _MOST_BINS).bit_length(), 3)
        inverse_noise = np.concatenate([b.inverse_noise[:, test.bins] for b in blocks], axis=-1)
        chosen = np.arange(count) * inverse_noise.shape[-1] // count
        inverse_noise = inverse_noise[..., chosen].swapaxes(1, 2)
        gain, delay = (each.T[..., None] for each in _sources(data, count))
        response = gain * np.exp(-2j * np.pi * data.frequency[test.bins] * delay)
        response *= np.sqrt(shape[test.bins] * inverse_noise)
        bursts = BurstSpectra(np.random.default_rng(0), response, data.n_averages[test.bins])

        # Each injection keeps its noise while its amplitude is bisected, down to the threshold.
        typical = shape * data.typical_inverse_noise
        scale = min(
            _threshold_burst(typical[pair], data.n_averages)[0] for pair in pairs_of(len(typical))
        )
        step = (_LN_RANGE[1] - _LN_RANGE[0]) / 2
        ln_threshold = np.full(count, _LN_RANGE[0] + step)
        for _ in range(_BISECTIONS):
            auto, cross = bursts.sums(scale * np.exp(ln_threshold))
            passes = test.statistic(auto.swapaxes(1, 2), cross.swapaxes(1, 2)) > THRESHOLD
            ln_threshold += (step := step / 2) * np.where(passes, -1, 1)
        # The rest are never confirmed: the band is too narrow, or a detector is absent.
        return cls._smoothed(scale, ln_threshold[ln_threshold < _LN_RANGE[1] - 2 * step], count)

    @classmethod
    def _smoothed(cls, scale: float, ln_threshold: FloatArray, count: int) -> "Efficiency":
        """Fit the distribution of the thresholds, ln(omega / `scale`), of `count` injections.

        A faint burst shifts sqrt(2 z), which is nearly Gaussian, in proportion to omega. So with
        the efficiency as a normal deviate q, ln omega - ln(q - q_noise) is a slow function of q.
        That gives a smooth curve, and a tail below the reach of the injections.
        """
        if len(ln_threshold) < _FEWEST:
            return cls(np.ones(1), np.zeros(1))
        noise = ndtri(np.exp(-THRESHOLD))
        q = ndtri((np.arange(len(ln_threshold)) + 0.5) / len(ln_threshold))
        slow = Polynomial.fit(np.tanh(q / 3), np.sort(ln_threshold) - np.log(q - noise), 4)
        q = np.linspace(noise, 5, 4001)[1:]
        omega = np.maximum.accumulate(scale * (q - noise) * np.exp(slow(np.tanh(q / 3))))
        return cls(omega, ndtr(q) * len(ln_threshold) / count)

    def of_population(self, population: Population, omega_burst: FloatArray) -> FloatArray:
        """Return D, the fraction of bursts that are confirmed, for each `omega_burst`."""
        rule = Rule.build(population, omega_burst, np.zeros_like, 2)
        return rule.weights @ np.interp(rule.omega, self.omega, self.efficiency, left=0)
