"""The mixture that SSI and DSI share: each segment holds a burst with probability xi.

The paper's Eq. (11), over the likelihood of noise alone, is

    ln L = sum_I ln[(1 - xi) + xi B_I].

The robust form is the likelihood of the cross-powers given the auto-powers. With G the likelihood
ratio of a segment's auto-powers under glitchy noise, and B_auto that under a burst,

    ln L = sum_I ln[(1 - xi) G + xi B] - ln[(1 - xi) G + xi B_auto].

See docs/method.md, "The mixture" and "The robust form".
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.numerics import ORDER, Axis, compiled, exp, from_scale, log, to_scale
from gwpopcorn.core.parameters import Scale
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.likelihood.amplitude_rule import weighted_ln_mean
from gwpopcorn.likelihood.data import Batch, pairs_of

__all__ = [
    "Continuous",
    "Evidence",
    "duty_cycle_axis",
    "ln_mixture",
    "weighted_mixture",
]

_FACTORS = 16  # multiplied before a logarithm is taken
_SMALLEST = 1e-18  # xi or 1 - xi at which so many factors could underflow
# The prior odds of a burst with which candidates are counted. With them a true burst, however
# faint, adds at least 0.8 to the count R on average.
_CANDIDATE_ODDS = 4.0
_HUGE = 600.0  # a logarithm whose exponential is still finite
_SERIES, _TERMS = 0.05, 8  # below that |z|, so many terms give ln(1 + z) to 1e-12
_LOGIT_STEP = 0.25
_LOGIT_RANGE = (-28.0, 12.0)


def duty_cycle_axis(low: float, high: float, resolution: float) -> Axis:
    """Return nodes in the duty cycle close enough to interpolate ln L between."""
    scale: Scale = "log" if high > 1 else "logit"
    if low == high:
        return Axis("duty_cycle", scale, np.array([low]))
    step, margin = _LOGIT_STEP / resolution, ORDER // 2 - 1
    first, last = np.clip(to_scale(scale, np.array([low, high])), *_LOGIT_RANGE) / step
    steps = np.arange(np.floor(first) - margin, np.floor(last) + 2 + margin)
    return Axis("duty_cycle", scale, from_scale(scale, step * steps))


def _ln_overlapping(ln_b: FloatArray, xi: FloatArray | float) -> FloatArray:
    """Return ln(1 - xi + xi B) where xi, the mean number of bursts in a segment, may pass 1.

    That holds while few of them show, so that y = xi (1 - B) is small. From y = 1/2, where such a
    rate is long ruled out, it goes on as a straight line, to stay finite and smooth.
    """
    y = -xi * np.expm1(np.minimum(ln_b, _HUGE))
    return np.log1p(-np.minimum(y, 0.5)) - 2 * np.maximum(y - 0.5, 0) + np.maximum(ln_b - _HUGE, 0)


@compiled
def _ln_products(ln_noise: FloatArray, ln_signal: FloatArray, xi: FloatArray) -> FloatArray:
    """Return `ln_mixture`, with one logarithm for each `_FACTORS` segments."""
    count = len(ln_noise)
    width = -(-count // _FACTORS)
    noise, gap = np.ones(_FACTORS * width), np.zeros(_FACTORS * width)
    noises, gaps = noise.reshape(_FACTORS, width), gap.reshape(_FACTORS, width)
    sums = np.empty((len(ln_signal), len(xi)))
    for row in range(len(ln_signal)):
        base = 0.0
        for n in range(count):
            larger = max(ln_noise[n], ln_signal[row, n])
            base += larger
            noise[n] = exp(ln_noise[n] - larger)
            gap[n] = exp(ln_signal[row, n] - larger) - noise[n]
        for column in range(len(xi)):
            weight, total = xi[column], 0.0
            for n in range(width):
                product = 1.0
                for i in range(_FACTORS):
                    product *= noises[i, n] + weight * gaps[i, n]
                total += log(product)
            sums[row, column] = base + total
    return sums


@compiled
def _ln_terms(ln_noise: FloatArray, ln_signal: FloatArray, xi: FloatArray) -> FloatArray:
    terms = np.empty_like(ln_signal)
    for row in range(len(xi)):
        weight = xi[row]
        for n in range(len(ln_noise)):
            larger = max(ln_noise[n], ln_signal[row, n])
            noise, signal = exp(ln_noise[n] - larger), exp(ln_signal[row, n] - larger)
            terms[row, n] = larger + log((1 - weight) * noise + weight * signal)
    return terms


@compiled
def weighted_mixture(ln_b: FloatArray, weights: FloatArray, xi: FloatArray) -> FloatArray:
    """Return the weighted sum over segments of ln(1 - xi + xi B), (population, xi).

    If the rising `xi` pass 1, the terms are those of `_ln_overlapping`. Most have a small
    z = xi (B - 1) at most of `xi`. There a few sums of powers of B - 1 give all their series.
    """
    sums, lowest = np.zeros((len(ln_b), len(xi))), -0.5 if xi[-1] > 1 else -1 + 1e-15
    for row in range(len(ln_b)):
        powers = np.zeros((len(xi) + 1, _TERMS))
        for n in range(len(weights)):
            y, count = np.expm1(min(ln_b[row, n], _HUGE)), len(xi)
            while count and abs(xi[count - 1] * y) > _SERIES:
                count -= 1
                z = xi[count] * y
                beyond = 2 * min(z - lowest, 0) + max(ln_b[row, n] - _HUGE, 0)
                sums[row, count] += weights[n] * (np.log1p(max(z, lowest)) + beyond)
            # In units of the largest xi that the series serves, so that no power overflows.
            z = xi[count - 1] * y if count else 0.0
            term = weights[n] * z
            for k in range(_TERMS):
                powers[count, k] += term
                term *= -z
        total = np.zeros(_TERMS)
        for column in range(len(xi) - 1, -1, -1):
            step, factor = xi[column - 1] / xi[column] if column else 0.0, 1.0
            for k in range(_TERMS):
                total[k] += powers[column + 1, k]
                sums[row, column] += total[k] / (k + 1)
                factor *= step
                total[k] *= factor
    return sums


def ln_mixture(ln_noise: FloatArray, ln_signal: FloatArray, xi: FloatArray) -> FloatArray:
    """Return the sum over segments of ln[(1 - xi) noise + xi signal], (population, xi)."""
    if xi[-1] > 1:
        return weighted_mixture(ln_signal - ln_noise, np.ones(len(ln_noise)), xi) + ln_noise.sum()
    if xi[0] > _SMALLEST and xi[-1] < 1 - 1e-9:
        return _ln_products(ln_noise, np.ascontiguousarray(ln_signal), xi)
    with np.errstate(divide="ignore"):
        columns = [np.logaddexp(np.log1p(-x) + ln_noise, np.log(x) + ln_signal) for x in xi]
    return np.sum(columns, axis=-1).T


@dataclass(frozen=True)
class Evidence:
    """G, B and B_auto of some segments, for each of several populations.

    Parameters
    ----------
    ln_noise
        ln G for each segment; 0 for ideal noise.
    ln_signal
        ln B, (population, segment).
    ln_auto
        For the robust form, ln B of the auto-powers alone.
    """

    ln_noise: FloatArray
    ln_signal: FloatArray
    ln_auto: FloatArray | None = None

    def take(self, segments: NDArray[np.bool_]) -> "Evidence":
        """Return the evidence of the chosen segments."""
        ln_auto = None if self.ln_auto is None else self.ln_auto[:, segments]
        return Evidence(self.ln_noise[segments], self.ln_signal[:, segments], ln_auto)

    def ln_likelihood(self, xi: FloatArray) -> FloatArray:
        """Return the log likelihood ratio, (population, xi)."""
        return ln_mixture(self.ln_noise, self.ln_signal, xi) - self.ln_auto_likelihood(xi)

    def segment_ln_likelihood(self, xi: FloatArray) -> FloatArray:
        """Return each segment's term of ln L, (population, segment), for one xi a population."""
        if xi.max() > 1:
            return _ln_overlapping(self.ln_signal - self.ln_noise, xi[:, None]) + self.ln_noise
        xi = np.clip(xi, _SMALLEST, 1 - 1e-12)
        terms = _ln_terms(self.ln_noise, np.ascontiguousarray(self.ln_signal), xi)
        if self.ln_auto is not None:
            terms -= _ln_terms(self.ln_noise, np.ascontiguousarray(self.ln_auto), xi)
        return terms

    def ln_auto_likelihood(self, xi: FloatArray) -> FloatArray | float:
        """Return the log likelihood ratio of the auto-powers, where it is to be divided out."""
        return 0.0 if self.ln_auto is None else ln_mixture(self.ln_noise, self.ln_auto, xi)

    def loudest(self, weights: FloatArray) -> FloatArray:
        """Return the largest of the segments' own ln B, averaged over the populations."""
        used = np.flatnonzero(weights)
        ln_b = weighted_ln_mean(weights[None, used], self.ln_signal[used])
        if self.ln_auto is not None:
            ln_b -= weighted_ln_mean(weights[None, used], self.ln_auto[used])
        return np.asarray(ln_b.max())

    def n_burst_candidates(self) -> FloatArray:
        """Return R = sum_I 4 B_auto / (4 B_auto + G), a soft count of candidate bursts."""
        if self.ln_auto is None:
            return np.full(len(self.ln_signal), float(len(self.ln_noise)))
        odds_against = np.exp(np.minimum(self.ln_noise - self.ln_auto, 600))
        return (_CANDIDATE_ODDS / (_CANDIDATE_ODDS + odds_against)).sum(axis=1)


# A continuous background beside the bursts.
#
# It is far fainter than the noise in any one bin, so its likelihood ratio in a segment is
# ``exp(omega score - omega^2 information / 2)``. That multiplies the noise term of the mixture. The
# segments with a burst go without, and the others make up for it: see `between_bursts`. So the
# model is a true likelihood with the right mean cross-power, and the bursts' kernels need not
# change. See docs/method.md, "The mixture".


@dataclass(frozen=True)
class Continuous:
    """A continuous background of spectrum `unit_psd` and overlap reduction function `overlap`.

    Parameters
    ----------
    evidence
        What counts: the cross-powers, the auto-powers as well, or the former given the latter.
    response
        Each detector's overlap with itself: 1, or 3/4 in a triangle.
    """

    unit_psd: FloatArray
    overlap: FloatArray
    evidence: Literal["cross", "both", "conditional"]
    response: FloatArray | float = 1.0

    def ln_ratio(self, batch: Batch, omega: FloatArray) -> FloatArray:
        """Return its ln likelihood ratio, (omega, segment)."""
        gain, m = self.unit_psd[:, None] * batch.inverse_noise, batch.n_averages
        first, second = pairs_of(len(gain)).T
        signal = self.overlap[..., None] * np.sqrt(gain[first] * gain[second])
        score = 2 * m @ (signal * batch.cross.real).sum(axis=0)
        information = 2 * m @ (signal**2).sum(axis=0)
        if self.evidence == "both":
            gain = gain * np.reshape(self.response, (-1, 1, 1))
            score += m @ (gain * (batch.auto - 1)).sum(axis=0)
            information += m @ (gain**2).sum(axis=0)
        if self.evidence == "conditional":
            variance = 2 * m @ (signal**2 * batch.auto[first] * batch.auto[second]).sum(axis=0)
            # A glitch adds to the score's variance but not to its mean, so weigh its segment down.
            weight = np.where(
                variance > 2 * information, information / np.maximum(variance, 1e-300), 1
            )
            score, information = weight * score, weight**2 * variance
        return np.outer(omega, score) - np.outer(omega**2 / 2, information)
