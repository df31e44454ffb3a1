"""The mixture that SSI and DSI share: each segment holds a burst with probability xi.

    ln L = sum ln[(1 - xi) + xi B]

The robust form is the likelihood of the cross-powers given the auto-powers:

    ln L = sum ln[(1 - xi) G + xi B] - ln[(1 - xi) G + xi B_auto]
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from gwpopcorn.numerics.compiled import compiled, exp, log
from gwpopcorn.numerics.interpolation import ORDER, Axis
from gwpopcorn.schema import FloatArray

__all__ = ["Evidence", "crowding_penalty", "duty_cycle_axis", "ln_mixture"]

_FACTORS = 16  # multiplied before a logarithm is taken
_SMALLEST = 1e-18  # xi or 1 - xi at which so many factors could underflow
_LOUD = 5.0  # ln G
_LONG_ODDS = 9.0  # e-folds in the duty cycle and the population over which odds stay level
_LOGIT_STEP = 0.25
_LOGIT_RANGE = (-28.0, 12.0)


def duty_cycle_axis(low: float, high: float, resolution: float) -> Axis:
    """Return nodes in the duty cycle close enough to interpolate ln L between."""
    if low == high:
        return Axis("duty_cycle", "logit", np.array([low]))
    step, margin = _LOGIT_STEP / resolution, ORDER // 2 - 1
    first, last = np.clip(logit([low, high]), *_LOGIT_RANGE) / step
    steps = np.arange(np.floor(first) - margin, np.floor(last) + 2 + margin)
    return Axis("duty_cycle", "logit", expit(step * steps))


@compiled
def _ln_products(ln_noise: FloatArray, ln_signal: FloatArray, xi: FloatArray) -> FloatArray:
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
            share, total = xi[column], 0.0
            for n in range(width):
                product = 1.0
                for i in range(_FACTORS):
                    product *= noises[i, n] + share * gaps[i, n]
                total += log(product)
            sums[row, column] = base + total
    return sums


@compiled
def _ln_terms(ln_noise: FloatArray, ln_signal: FloatArray, xi: FloatArray) -> FloatArray:
    terms = np.empty_like(ln_signal)
    for row in range(len(xi)):
        share = xi[row]
        for n in range(len(ln_noise)):
            larger = max(ln_noise[n], ln_signal[row, n])
            noise, signal = exp(ln_noise[n] - larger), exp(ln_signal[row, n] - larger)
            terms[row, n] = larger + log((1 - share) * noise + share * signal)
    return terms


def ln_mixture(ln_noise: FloatArray, ln_signal: FloatArray, xi: FloatArray) -> FloatArray:
    """Return the sum over segments of ln[(1 - xi) noise + xi signal], (population, xi)."""
    if xi[0] > _SMALLEST and xi[-1] < 1 - 1e-9:
        return _ln_products(ln_noise, np.ascontiguousarray(ln_signal), xi)
    with np.errstate(divide="ignore"):
        columns = [np.logaddexp(np.log1p(-x) + ln_noise, np.log(x) + ln_signal) for x in xi]
    return np.sum(columns, axis=-1).T


@dataclass(frozen=True)
class Evidence:
    """What some segments say of each population.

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

    def tempered(self, ln_reference: FloatArray) -> "Evidence":
        """Return the evidence with loud segments' say on the duty cycle taken out.

        A loud signal whose spectrum is not quite the model's is fitted better as glitches. It then
        looks like a burst found against long odds, and each such one pushes the duty cycle up. So
        where G is large, the odds of a burst are split into a fixed part, and a part that levels
        off at 1 for any population that could make the segment. `ln_reference` is ln B of the
        auto-powers for one fixed population, so this too looks at the auto-powers alone.
        """
        assert self.ln_auto is not None
        ln_noise = np.minimum(self.ln_noise, np.maximum(ln_reference - _LONG_ODDS, _LOUD))
        loud = ln_noise < self.ln_noise
        ln_fixed = (ln_noise - self.ln_noise)[loud]
        ln_signal = self.ln_signal.copy()
        ln_signal[:, loud] = np.logaddexp(
            np.log(-np.expm1(ln_fixed)) + self.ln_auto[:, loud], ln_fixed + ln_signal[:, loud]
        )
        return Evidence(ln_noise, ln_signal, self.ln_auto)

    def take(self, segments: NDArray[np.bool_]) -> "Evidence":
        """Return the evidence of the chosen segments."""
        ln_auto = None if self.ln_auto is None else self.ln_auto[:, segments]
        return Evidence(self.ln_noise[segments], self.ln_signal[:, segments], ln_auto)

    def ln_likelihood(self, xi: FloatArray) -> FloatArray:
        """Return the log likelihood ratio, (population, xi)."""
        return ln_mixture(self.ln_noise, self.ln_signal, xi) - self.ln_auto_likelihood(xi)

    def segment_ln_likelihood(self, xi: FloatArray) -> FloatArray:
        """Return each segment's term of ln L, (population, segment), for one xi a population."""
        xi = np.clip(xi, _SMALLEST, 1 - 1e-12)
        terms = _ln_terms(self.ln_noise, np.ascontiguousarray(self.ln_signal), xi)
        if self.ln_auto is not None:
            terms -= _ln_terms(self.ln_noise, np.ascontiguousarray(self.ln_auto), xi)
        return terms

    def ln_auto_likelihood(self, xi: FloatArray) -> FloatArray | float:
        """Return the log likelihood ratio of the auto-powers, where it is to be divided out."""
        return 0.0 if self.ln_auto is None else ln_mixture(self.ln_noise, self.ln_auto, xi)

    def room(self) -> FloatArray:
        """Return a soft count of the segments whose auto-powers leave room for a burst."""
        if self.ln_auto is None:
            return np.full(len(self.ln_signal), float(len(self.ln_noise)))
        odds_against = np.exp(np.minimum(self.ln_noise - self.ln_auto, 600))
        return (4 / (4 + odds_against)).sum(axis=1)


def crowding_penalty(expected: FloatArray | float, room: FloatArray | float) -> FloatArray:
    """Return the ln factor, at most 0, against `expected` bursts when there is only so much `room`.

    Given the auto-powers, the cross-powers cannot tell that loud bursts are absent, which would
    leave upper limits to the prior. Noise can only add power, so quiet segments may count against
    a population; and a factor below 1 cannot add false alarms. Each true burst adds at least 0.8
    to `Evidence.room` on average. The factor is Poisson's, for a count of 0.5 each or fewer.
    """
    mean = expected / 2
    room = np.maximum(room, 1e-12)
    excess = np.maximum(mean / room, 1)
    return room * (np.log(excess) + 1 - excess)
