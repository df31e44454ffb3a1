"""ln L at one duty cycle and population in microseconds, for samplers.

The sum over ordinary segments is smooth in both parameters, so is tabulated once and interpolated.
A segment that may hold a burst puts a sharp bend in ln L, so each of those keeps its own ln B,
which is smooth, and is summed afresh.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import logit

from gwpopcorn.core.numerics import ORDER, Axis, compiled, exp, lagrange, log
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.space import Bounds
from gwpopcorn.likelihood.mixture import Evidence

__all__ = ["LikelihoodInterpolant"]

_DUTY_CYCLES = (1e-10, 0.99)
_FAINTEST = 1e-5  # the faintest omega_burst, over omega_max
_LOUDEST = 0.999  # the loudest
_POSSIBLE_BURST = 3.0  # ln(B / G) above which a segment keeps its own term


@compiled
def _evaluate(
    populations: FloatArray,
    logits: FloatArray,
    smooth: FloatArray,
    candidates: FloatArray,
    ln_odds: FloatArray,
    signs: FloatArray,
    xi: float,
    omega_burst: float,
) -> tuple[float, float]:
    across, along = np.empty(ORDER), np.empty(ORDER)
    row = lagrange(populations, log(omega_burst), across)
    shift = log(xi / (1 - xi))
    column = lagrange(logits, shift, along)
    total, count = 0.0, 0.0
    odds = np.full(len(signs), shift)
    for i in range(ORDER):
        weight = across[i]
        count += weight * candidates[row + i]
        for j in range(ORDER):
            total += weight * along[j] * smooth[row + i, column + j]
        for n in range(len(signs)):
            odds[n] += weight * ln_odds[row + i, n]
    empty = log(1 - xi)
    for n in range(len(signs)):
        total += signs[n] * (empty + max(odds[n], 0) + log(1 + exp(-abs(odds[n]))))
    return total, count


class LikelihoodInterpolant:
    """The sums over segments as a quick function of the duty cycle and `omega_burst`."""

    @staticmethod
    def bounds(omega_max: float) -> Bounds:
        """Return the range that its nodes must cover."""
        return {"omega_burst": (_FAINTEST * omega_max, omega_max), "duty_cycle": _DUTY_CYCLES}

    def __init__(
        self, omega_max: float, axes: tuple[Axis, ...], batches: Iterable[Evidence]
    ) -> None:
        self._range = (_FAINTEST * omega_max, _LOUDEST * omega_max)
        populations, duty_cycles = axes
        smooth, candidates = (
            np.zeros((len(populations), len(duty_cycles))),
            np.zeros(len(populations)),
        )
        ln_odds, signs = [], []
        for evidence in batches:
            tables = [t for t in (evidence.ln_signal, evidence.ln_auto) if t is not None]
            odds = np.array(tables) - evidence.ln_noise
            possible = odds.max(axis=(0, 1)) > _POSSIBLE_BURST
            smooth += evidence.take(~possible).ln_likelihood(duty_cycles.values)
            candidates += evidence.n_burst_candidates()
            ln_odds += list(odds[:, :, possible])
            signs.append(np.repeat([1.0, -1.0][: len(tables)], possible.sum()))
        self._tables = (
            *(np.log(populations.values), logit(duty_cycles.values), smooth, candidates),
            *(np.ascontiguousarray(np.hstack(ln_odds)), np.concatenate(signs)),
        )

    def covers(self, duty_cycle: float, omega_burst: float) -> bool:
        """Tell whether the table is accurate at these parameters."""
        low, high = self._range
        return _DUTY_CYCLES[0] <= duty_cycle <= _DUTY_CYCLES[1] and low <= omega_burst <= high

    def __call__(self, duty_cycle: float, omega_burst: float) -> tuple[float, float]:
        """Return the mixture's ln L, and the number of candidate bursts."""
        return _evaluate(*self._tables, duty_cycle, omega_burst)
