"""Each segment's part in a search for bursts, once the posterior is known.

A segment's probability of a burst is xi B / [(1 - xi) G + xi B], averaged over the posterior.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

from gwpopcorn.core.numerics import to_scale
from gwpopcorn.core.parameters import shape_parameters
from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.likelihood.amplitude_rule import weighted_ln_mean
from gwpopcorn.likelihood.data import Batch
from gwpopcorn.likelihood.intermittent import IntermittentModel, SegmentEvidence
from gwpopcorn.likelihood.reduced import ReducedKernel, by_stretch, lowest_stretch, ssc_scatter

__all__ = ["node_weights", "rank_segments"]

_RANKING_DRAWS, _WEIGHT_DRAWS = 32, 256  # from the posterior


@dataclass(frozen=True)
class _Ranker:
    evidence: SegmentEvidence
    duty_cycle: FloatArray
    noise_scale: FloatArray
    cross_correlation: ReducedKernel

    def __call__(self, batches: Iterator[Batch]) -> Arrays:
        ranks, stretches, ssc = [], [], np.zeros(3)
        for batch in batches:
            ranks.append(self._rank(batch))
            filtered, precision = self.cross_correlation.filter(batch, np.zeros(1))[:, 0]
            ssc += filtered.sum(), precision.sum(), filtered @ filtered
            stretches.append(by_stretch(filtered, precision))
        return {"ranks": np.hstack(ranks), "stretches": np.hstack(stretches), "ssc": ssc}

    def _rank(self, batch: Batch) -> FloatArray:
        if (self.noise_scale != 1).any():
            batch = batch.with_noise_scaled(self.noise_scale)
        evidence, tempered = self.evidence.both(batch)
        ln_likelihood = tempered.segment_ln_likelihood(self.duty_cycle).mean(axis=0)
        ln_odds = (
            evidence.ln_signal - evidence.ln_noise + logit(self.duty_cycle.clip(0, 1))[:, None]
        )
        probability = np.mean(1 / (1 + np.exp(np.clip(-ln_odds, -600, 600))), axis=0)
        even = np.full((1, _RANKING_DRAWS), 1 / _RANKING_DRAWS)
        ln_bayes_factor = weighted_ln_mean(even, evidence.ln_signal)[0]
        if evidence.ln_auto is not None:
            ln_bayes_factor -= weighted_ln_mean(even, evidence.ln_auto)[0]
        return np.array([ln_bayes_factor, probability, ln_likelihood])


def node_weights(posterior: Posterior) -> FloatArray:
    """Return the posterior's mass nearest to each of the table's populations, flattened."""
    draws = posterior.draws(_WEIGHT_DRAWS)
    axes = posterior.likelihood.axes
    axes = tuple(x for x in axes if x.name not in ("duty_cycle", "omega_continuous"))
    distances = (
        np.abs(to_scale(x.scale, draws[x.name])[:, None] - to_scale(x.scale, x.values))
        for x in axes
    )
    shape = [len(axis) for axis in axes]
    nearest = np.ravel_multi_index([each.argmin(axis=1) for each in distances], shape)
    return np.bincount(nearest, minlength=int(np.prod(shape))) / _WEIGHT_DRAWS


def rank_segments(model: IntermittentModel, posterior: Posterior, runner: Runner) -> dict[str, Any]:
    """Return each segment's ln B and its probability of a burst, averaged over the posterior.

    The same pass over the data gives SSC's estimate, as a check.
    """
    draws = posterior.draws(_RANKING_DRAWS)
    scale = posterior.likelihood.scale_points.moved(posterior.level_shift).scales[0]
    shape = []
    for name in (each.name for each in shape_parameters() if each.name in draws):
        # The amplitudes go with the spectrum, so take the draws that are near its median.
        shape.append((name, median := float(np.median(draws[name]))))
        nearest = np.argsort(np.abs(draws[name] - median), kind="stable")[: _RANKING_DRAWS // 4]
        draws = {key: np.tile(values[nearest], 4) for key, values in draws.items()}
    evidence = model.evidence(draws["omega_burst"], 1, tuple(shape))
    ranker = _Ranker(evidence, draws["duty_cycle"], scale, model.reduced_kernel)
    ranks, start, ssc = np.empty((3, model.data.n_segments)), 0, np.zeros(3)
    stretches = []
    for part in model.data.map(ranker, "Ranking the segments", runner):
        stop = start + part["ranks"].shape[1]
        ranks[:, start:stop], start = part["ranks"], stop
        ssc += part["ssc"]
        stretches.append(part["stretches"])
    return {
        "segment_ln_bayes_factor": ranks[0],
        "signal_probability": ranks[1],
        "segment_ln_likelihood": ranks[2].astype(np.float32),
        "ssc_point_estimate": ssc[0] / ssc[1],
        "ssc_sigma": ssc[1] ** -0.5,
        "ssc_lowest": lowest_stretch(np.hstack(stretches)),
        "ssc_scatter": np.array(ssc_scatter(ssc[0], ssc[1], ssc[2], start)),
    }
