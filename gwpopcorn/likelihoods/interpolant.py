"""ln L at one duty cycle and population in microseconds, for samplers.

The sum over unremarkable segments is smooth in both parameters, so is tabulated once and
interpolated. A segment that may hold a burst puts a sharp bend in ln L, so each of those keeps its
own ln B, which is smooth, and is summed afresh.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import logit

from gwpopcorn.likelihoods.data.batches import Batch
from gwpopcorn.likelihoods.intermittent import IntermittentModel
from gwpopcorn.likelihoods.mixture import crowding_penalty
from gwpopcorn.numerics.compiled import compiled, exp, log
from gwpopcorn.numerics.interpolation import ORDER, lagrange
from gwpopcorn.schema import FloatArray

__all__ = ["LikelihoodInterpolant"]

_DUTY_CYCLES = (1e-10, 0.99)
_DEPTH = 1e-5  # the faintest omega_burst, over omega_max
_THIN = 0.999  # the loudest
_REMARKABLE = 3.0  # ln B / G


@compiled
def _evaluate(
    populations: FloatArray,
    logits: FloatArray,
    smooth: FloatArray,
    room: FloatArray,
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
        count += weight * room[row + i]
        for j in range(ORDER):
            total += weight * along[j] * smooth[row + i, column + j]
        for n in range(len(signs)):
            odds[n] += weight * ln_odds[row + i, n]
    empty = log(1 - xi)
    for n in range(len(signs)):
        total += signs[n] * (empty + max(odds[n], 0) + log(1 + exp(-abs(odds[n]))))
    return total, count


class LikelihoodInterpolant:
    """A table of the two-parameter likelihood of `model`."""

    def __init__(self, model: IntermittentModel, batches: Iterable[Batch]) -> None:
        top = model.population.omega_max
        self._range = (_DEPTH * top, _THIN * top)
        bounds = {"omega_burst": (_DEPTH * top, top), "duty_cycle": _DUTY_CYCLES}
        populations, duty_cycles = model.axes(bounds, 1)
        weigher = model.weigher(populations.values, 1)
        smooth, room = np.zeros((len(populations), len(duty_cycles))), np.zeros(len(populations))
        ln_odds, signs = [], []
        for batch in batches:
            evidence = weigher(batch)
            tables = [t for t in (evidence.ln_signal, evidence.ln_auto) if t is not None]
            odds = np.array(tables) - evidence.ln_noise
            remarkable = odds.max(axis=(0, 1)) > _REMARKABLE
            smooth += evidence.take(~remarkable).ln_likelihood(duty_cycles.values)
            room += evidence.room()
            ln_odds += list(odds[:, :, remarkable])
            signs.append(np.repeat([1.0, -1.0][: len(tables)], remarkable.sum()))
        self._n_segments = model.data.n_segments
        self._tables = (
            *(np.log(populations.values), logit(duty_cycles.values), smooth, room),
            *(np.ascontiguousarray(np.hstack(ln_odds)), np.concatenate(signs)),
        )

    def covers(self, duty_cycle: float, omega_burst: float) -> bool:
        """Tell whether the table is accurate at these parameters."""
        low, high = self._range
        return _DUTY_CYCLES[0] <= duty_cycle <= _DUTY_CYCLES[1] and low <= omega_burst <= high

    def __call__(self, duty_cycle: float, omega_burst: float) -> float:
        """Return the log likelihood ratio."""
        total, room = _evaluate(*self._tables, duty_cycle, omega_burst)
        expected = duty_cycle * self._n_segments
        return total + float(crowding_penalty(expected, room)) if expected > room else total
