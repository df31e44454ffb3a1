"""Segments that are loud in the cross-power, but that the robust form takes for glitches.

Bursts whose spectrum is far from the search's are such: the model of glitches fits their
auto-powers better than the model of a burst does. So each is fitted with power laws. A burst of
amplitude A and index alpha has the power p_k = A f_k^(alpha - 3) / N_k in units of the noise, and
Whittle's likelihood ratio for one detector's auto-powers over the noise, a_k, is

    ln L = sum_k M_k [a_k p_k / (1 + p_k) - ln(1 + p_k)].
"""

from typing import Any

import numpy as np

from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.contradictions import ALPHAS, LOUD_SEGMENT
from gwpopcorn.likelihood.data import Data

__all__ = ["unexplained_fields"]

_LOUDEST_BINS = np.geomspace(1e-2, 1e5, 43)  # the largest p_k, at which each amplitude is tried


def _best_alpha(auto: FloatArray, inverse_noise: FloatArray, data: Data) -> int:
    """Return the index in `ALPHAS` that fits a segment, from arrays (detector, frequency)."""
    observing = inverse_noise[:, 0] > 0
    shapes = data.frequency ** (ALPHAS[:, None, None] - 3) * inverse_noise[observing]
    shapes /= shapes.max(axis=-1, keepdims=True)
    power = _LOUDEST_BINS[:, None, None, None] * shapes  # (amplitude, alpha, detector, frequency)
    ln_likelihood = (auto[observing] * power / (1 + power) - np.log1p(power)) @ data.n_averages
    return int(ln_likelihood.max(axis=0).sum(axis=1).argmax())


def unexplained_fields(
    data: Data, ln_bayes_factor: FloatArray, probability: FloatArray
) -> dict[str, Any]:
    """Return the count of such segments by the index that fits them, given each one's ranks."""
    rows = np.flatnonzero((ln_bayes_factor > LOUD_SEGMENT) & (probability < 0.5))
    counts = np.zeros(len(ALPHAS), int)
    for batch in data.batches_at(rows) if len(rows) else ():
        for n in range(len(batch)):
            counts[_best_alpha(batch.auto[..., n], batch.inverse_noise[..., n], data)] += 1
    return {"unexplained_segments": counts, "unexplained_alpha": ALPHAS}
