"""The mean and the median ln B of a campaign, from what one segment is expected to add."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import poisson

from gwpopcorn.core.numerics import Axis
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.priors import model_bounds
from gwpopcorn.inference.space import Likelihood
from gwpopcorn.inference.table import LikelihoodTable, NoiseScalePoints

__all__ = ["CrossCorrelation", "Expectation", "segments_needed"]

_LONGEST = 1e16  # segments
_OVERFIT = 0.5  # what fitting one well-measured parameter adds to the mean ln B
_CAMPAIGNS = 1001
_MOST_JUMPS = 300  # beyond so many loud bursts, the median of their sum is its mean


def _ln_bayes_factor(
    model: Likelihood, priors: Mapping[str, Any], axes: tuple[Axis, ...], table: FloatArray
) -> float:
    """Return the ln evidence of a ln likelihood ratio that is tabulated on `axes`."""
    known = NoiseScalePoints(np.zeros(1), np.zeros(1))
    likelihood = LikelihoodTable(axes, known, {"ln_likelihood": table[None]}, 0)
    return Posterior(likelihood, priors, model_bounds(model.space, priors), 0.5).grid.ln_evidence


def _campaign_totals(jumps: FloatArray, expected: FloatArray) -> FloatArray:
    """Return each campaign's sum of `jumps`, which occur Poisson numbers of times."""
    if not expected.sum() > 0:
        return np.zeros(_CAMPAIGNS)
    counts = poisson.ppf((np.arange(_CAMPAIGNS) + 0.5) / _CAMPAIGNS, expected.sum())
    size = (int(counts.max()), _CAMPAIGNS)
    drawn = np.random.default_rng(0).choice(jumps, size, p=expected / expected.sum())
    return (drawn * (np.arange(size[0])[:, None] < counts)).sum(axis=0)


@dataclass(frozen=True)
class Expectation:
    """The mean ln L of one segment, and the rare large jumps that are part of it at the truth."""

    model: Likelihood
    priors: Mapping[str, Any]
    axes: tuple[Axis, ...]
    table: FloatArray
    jumps: FloatArray
    jump_rates: FloatArray

    def mean(self, n_segments: float) -> float:
        """Return the mean ln B."""
        table = n_segments * self.table
        return _ln_bayes_factor(self.model, self.priors, self.axes, table) + _OVERFIT

    def median(self, n_segments: float) -> float:
        """Return the median ln B, which is lower when a few loud bursts decide it."""
        expected = n_segments * self.jump_rates
        if not 0 < expected.sum() < _MOST_JUMPS:
            return self.mean(n_segments)
        totals = _campaign_totals(self.jumps, expected)
        return self.mean(n_segments) + float(np.median(totals) - expected @ self.jumps)


@dataclass(frozen=True)
class CrossCorrelation:
    """The distribution of SSC's statistic Y, for which ln L = omega (Y - omega N precision / 2).

    Parameters
    ----------
    precision
        The variance of one segment's Y in noise.
    rates, means, observed
        For each burst that was drawn, loudest first: its probability in a segment, its mean Y, and
        the Y of one realisation with an orientation and noise.
    """

    model: Likelihood
    priors: Mapping[str, Any]
    precision: float
    rates: FloatArray
    means: FloatArray
    observed: FloatArray

    def _at(self, statistic: float, n_segments: float) -> float:
        axes = self.model.axes(model_bounds(self.model.space, self.priors), 1)
        omega = axes[0].values
        table = omega * (statistic - omega * n_segments * self.precision / 2)
        return _ln_bayes_factor(self.model, self.priors, axes, table)

    def mean(self, n_segments: float) -> float:
        """Return the mean ln B."""
        return self._at(n_segments * float(self.rates @ self.means), n_segments) + _OVERFIT

    def median(self, n_segments: float) -> float:
        """Return ln B at the median Y: a Poisson sum of the loudest bursts, and a Gaussian rest."""
        expected = n_segments * self.rates
        loud = expected.cumsum() < _MOST_JUMPS
        totals = _campaign_totals(self.observed[loud], expected[loud])
        totals += expected[~loud] @ self.means[~loud]
        in_noise = (n_segments - expected.sum()) * self.precision
        sigma = np.sqrt(in_noise + expected[~loud] @ self.observed[~loud] ** 2)
        ends = (totals.min() - sigma, totals.max() + sigma)
        median = brentq(lambda y: ndtr((y - totals) / sigma).mean() - 0.5, *ends, xtol=1e-6 * sigma)
        return self._at(median, n_segments)


def segments_needed(ln_bayes_factor: Callable[[float], float], threshold: float) -> float:
    count = 1.0
    while ln_bayes_factor(count) < threshold:
        if (count := 10 * count) > _LONGEST:
            return np.inf
    if count == 1:
        return count
    bracket = np.log([count / 10, count])
    return float(
        np.exp(brentq(lambda x: ln_bayes_factor(np.exp(x)) - threshold, *bracket, xtol=5e-3))
    )
