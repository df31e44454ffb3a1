"""Glitches as a bank sees them: a merger in one detector alone, at a fitted rate.

This follows Smith and Thrane (arXiv:1712.00688). Detector m's noise has the likelihood ratio

    G_m = (1 + sum_b o_mb Lambda_mb) / (1 + sum_b o_mb)

against Gaussian noise, where b runs over the classes of template and over ranges of SNR. o are
the odds of each such kind of glitch, and Lambda is its likelihood ratio, from that detector's own
sum S. A glitch need not look like a chirp: it answers the same templates in Lambda as in the
signal's T, so only its rate and the other detectors' data tell the two apart.

With G the product over detectors, a segment has

    B = 1 + kappa (T - F) / G,

whose mean over this noise is 1. T and F are those of `gwpopcorn.dsi.population`, and kappa is the
fraction of mergers that no louder glitch hides.

The odds are fitted together with the merger rate. A segment is judged by odds that were fitted to
other segments, since a merger that is loud in one detector would otherwise pay for a kind of glitch
of its own. Odds cannot be negative, so whatever the fit takes from Gaussian noise, or expects of
glitches that never come, lowers the merger rate. See docs/dsi.md, "Glitches".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.optimize import minimize
from scipy.special import expit

from gwpopcorn.conditioning.slides import segment_numbers
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.dsi.segments import SINGLE_SUMS, BankSums
from gwpopcorn.dsi.settings import DSISettings

__all__ = ["GlitchKinds", "GlitchRates"]

_RAREST_PEAKS = 1e-3  # of mergers; a population with fewer is not scaled up further
_CLEAR = 5.0  # ln G above which the result's ``glitch_rate`` counts a segment
_CLEAR_SNR = 6.5  # the same for a glitch that was subtracted
# The fit of a kind of glitch is smoothed over so many classes, and so many levels.
_SIMILAR = (5, 3)


@dataclass(frozen=True, eq=False)
class Singles:
    """One detector's Lambda for each (segment, kind of glitch), over e^`ln_scale`."""

    ratios: Any
    ln_scale: FloatArray
    present: NDArray[np.bool_]

    @cached_property
    def gaussian(self) -> FloatArray:
        """Gaussian noise's ratio, 1, on the same scale."""
        return np.exp(-self.ln_scale)

    def mixed(self, odds: FloatArray, folds: NDArray[np.intp]) -> tuple[FloatArray, FloatArray]:
        """Return G's numerator on that scale, and ln G, with a row of `odds` for each fold."""
        total = self.gaussian + (self.ratios @ odds.T)[np.arange(len(folds)), folds] + 1e-300
        return total, self.present * (
            np.log(total) + self.ln_scale - np.log1p(odds.sum(axis=1))[folds]
        )


@dataclass(frozen=True, eq=False)
class GlitchKinds:
    """The kinds of glitch, for each class's `thresholds` on x, in segments cut at `ceiling`.

    Each class has one for each of the settings' levels, and if it `has_faint` one below them all.
    At the lowest levels, neighbouring classes share theirs.
    """

    thresholds: FloatArray
    ceiling: float
    settings: DSISettings
    has_faint: bool

    @property
    def shape(self) -> tuple[int, int]:
        """The number of classes, and of kinds in each."""
        return len(self.thresholds), len(self.settings.glitch_levels) + self.has_faint

    @cached_property
    def _masses(self) -> FloatArray:
        """The integral of q times each node's hat function, (class, node)."""
        edges = np.r_[0, np.geomspace(0.01, 1e7, 4000)]
        levels = self.settings.glitch_levels
        hats = [np.interp((edges[1:] + edges[:-1]) / 2, levels, x) for x in np.eye(len(levels))]
        x = np.minimum(self.thresholds[:, None] + edges, self.ceiling)
        masses = -np.diff(x**-1.5) / 1.5 @ np.transpose(hats)
        masses[:, 1] *= self.settings.second_level_mean
        return masses

    @cached_property
    def _shares(self) -> FloatArray:
        """What part of each (class, level) belongs to each kind, with both flattened."""
        n_classes = len(self.thresholds)
        # Faint glitches are mostly heavy, so the nodes are closest there.
        nodes = np.unique(np.r_[0, n_classes - 2 ** np.arange(4)].clip(0))
        hats = np.zeros((n_classes, n_classes))
        hats[:, nodes] = np.transpose(
            [np.interp(range(n_classes), nodes, x) for x in np.eye(len(nodes))]
        )
        shared = (
            np.r_[[-1] * self.has_faint, self.settings.glitch_levels] < self.settings.shared_below
        )
        return np.kron(hats, np.diag(shared)) + np.kron(np.eye(n_classes), np.diag(~shared))

    @cached_property
    def sizes(self) -> FloatArray:
        """How many classes each kind stands for. It is 0 for one that is shared out, or is cut."""
        possible = np.c_[np.ones((len(self._masses), int(self.has_faint))), self._masses > 0]
        return possible.ravel() @ self._shares

    def singles(
        self,
        present: NDArray[np.bool_],
        ln_sum: FloatArray,
        snr: FloatArray,
        faint_excess: FloatArray | None = None,
    ) -> Singles:
        """Take one detector's variables of the spectra, (segment, class)."""
        found = (snr > 0) & present[:, None]
        rows, classes = np.nonzero(found)
        ln_scale = np.max(ln_sum, axis=1, where=found, initial=0).astype(float)
        above = snr[found].astype(float) ** 2 / 2 - self.thresholds[classes]
        levels = self.settings.glitch_levels
        position = np.interp(above, levels, np.arange(len(levels)))
        node = np.minimum(position.astype(np.intp), len(levels) - 2)
        kinds = (classes * self.shape[1] + self.has_faint + node)[:, None] + [0, 1]
        masses = self._masses[classes[:, None], node[:, None] + [0, 1]]
        values = np.c_[node + 1 - position, position - node] / np.where(masses > 0, masses, np.inf)
        values *= np.exp(ln_sum[found] - ln_scale[rows])[:, None]
        entries = (values.ravel(), kinds.ravel(), 2 * np.r_[0, found.sum(axis=1).cumsum()])
        ratios = sparse.csr_array(entries, (len(snr), math.prod(self.shape)))
        if faint_excess is not None:
            faint = (1 + faint_excess) * (present * np.exp(-ln_scale))[:, None]
            ratios += sparse.kron(sparse.csr_array(faint), np.eye(1, self.shape[1]), "csr")
        ratios @= sparse.csr_array(self._shares / np.maximum(self.sizes, 1))
        return Singles(ratios, ln_scale, present)

    def of_detectors(self, sums: BankSums) -> list[Singles]:
        """Return the `singles` of each detector in `sums`."""
        present = (sums["observing"] > 0) & sums["bank_sensitivity"].any(axis=1, keepdims=True)
        own = [sums[name] for name in SINGLE_SUMS[: 2 + self.has_faint]]
        return [self.singles(on, *(x[..., m] for x in own)) for m, on in enumerate(present.T)]

    def prior_odds(self, n_detectors: int) -> FloatArray:
        """Return the odds before any data, (detector, 1, kind)."""
        odds = self.settings.prior_glitches / self.settings.prior_segments
        return np.full((n_detectors, 1, math.prod(self.shape)), odds)

    def folds(self, gps_start: FloatArray, duration: float) -> NDArray[np.intp]:
        """Return the fold of the segments that start at these times."""
        return segment_numbers(gps_start, duration) % self.settings.folds


class _Estimate(NamedTuple):
    """The `odds`, the duty cycle, and each detector's `scales` of the two priors on new kinds."""

    odds: FloatArray
    xi: float
    scales: FloatArray


@dataclass(frozen=True, eq=False)
class _Fit:
    """The data of a fit: each detector's `singles`, and the ln T and F of a typical population."""

    singles: Sequence[Singles]
    ln_signal: FloatArray
    fraction: FloatArray
    kinds: GlitchKinds

    def parts(self, odds: FloatArray, folds: NDArray[np.intp], xi: float) -> tuple[Any, ...]:
        """Return the numerators of G, ln G, T / G, F / G, and one over the mixture."""
        totals, logs = zip(
            *map(Singles.mixed, self.singles, odds, [folds] * len(odds)), strict=True
        )
        ln_noise = np.sum(logs, axis=0)
        signal = np.exp(np.minimum(self.ln_signal - ln_noise, 300))
        exposure = np.minimum(self.fraction * np.exp(-ln_noise), 1)
        return totals, ln_noise, signal, exposure, 1 / (1 + xi * (signal - exposure))

    def maximum(self, start: FloatArray) -> tuple[FloatArray, float]:
        """Return the odds and the duty cycle at the posterior's peak, in their logarithms."""
        together = np.zeros(len(self.fraction), np.intp)
        settings = self.kinds.settings
        prior_glitches, prior_segments = settings.prior_glitches, settings.prior_segments

        def cost(values: FloatArray) -> tuple[float, FloatArray]:
            odds, xi = np.exp(values[1:]).reshape(start.shape), 0.999 * expit(values[0])
            totals, ln_noise, signal, exposure, inverse = self.parts(odds, together, xi)
            # Where T / G is capped, so is the gain from a smaller G.
            capped = np.maximum(self.ln_signal - ln_noise - 300, 0)
            ln_l = np.sum(ln_noise + capped - np.log(inverse)) + prior_glitches * values[1:].sum()
            slopes = [[xi * expit(-values[0]) * (signal - exposure) @ inverse]]
            for each, (own,), total in zip(self.singles, odds, totals, strict=True):
                count = inverse @ each.present + prior_segments
                pull = (inverse / total) @ each.ratios - count / (1 + own.sum())
                slopes.append(own * pull + prior_glitches)
                ln_l -= prior_segments * np.log1p(own.sum())
            return -ln_l, -np.concatenate(slopes)

        first = np.r_[-4, np.log(start).ravel()]
        bounds = [(-20, 20)] + [(-25, 2)] * start.size
        options = {"maxiter": 80, "ftol": 0, "gtol": 0.02}
        best = minimize(cost, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        return np.exp(best[1:]).reshape(start.shape), float(0.999 * expit(best[0]))

    def _unseen(self, clear: FloatArray) -> FloatArray:
        """Return how many glitches are expected beside the `clear` ones, and of any kind at all.

        Both are (fold, kind), before their scales.
        """
        settings, by_class = self.kinds.settings, clear.reshape(-1, *self.kinds.shape)
        nearby = ndimage.uniform_filter(by_class, (1, *_SIMILAR)).reshape(clear.shape)
        nearby, most = np.maximum(nearby, 1e-9), settings.similar_glitches
        each = most * nearby / (most + nearby), np.full(clear.shape, settings.prior_glitches)
        return self.kinds.sizes * np.array(each)

    def step(self, estimate: _Estimate, folds: NDArray[np.intp]) -> _Estimate:
        """Return a round of expectation-maximisation, with each fold's odds from the others."""
        odds, xi, scales = estimate
        totals, _, signal, exposure, inverse = self.parts(odds, folds, xi)
        settings, n_folds = self.kinds.settings, self.kinds.settings.folds
        member, updated, rescaled = folds == np.arange(n_folds)[:, None], [], []
        for each, own, total, scale in zip(self.singles, odds, totals, scales, strict=True):
            weights = member * (inverse * each.present / total)
            sure = np.maximum(1 - each.gaussian / total, 0) ** settings.sureness
            pull, own_quiet = weights @ each.ratios, (weights @ each.gaussian)[:, None]
            sums = own * pull, own * ((weights * sure) @ each.ratios), own_quiet
            counts, clear, quiet = (x.sum(axis=0) - x if n_folds > 1 else x for x in sums)
            unseen = self._unseen(clear) / (quiet + settings.prior_segments)
            # Each prior is scaled by the glitches that it explains, over those that it predicts.
            explained = scale * np.sum(unseen * pull, axis=(1, 2)) / settings.prior_weight
            predicted = np.sum(unseen * own_quiet, axis=(1, 2)) / settings.prior_weight
            rescaled.append((1 + explained) / (1 + predicted))
            updated.append(
                counts / (quiet + settings.prior_segments) + np.tensordot(rescaled[-1], unseen, 1)
            )
        rise = (signal @ inverse + 1e-9) / (exposure @ inverse + 1e-9)
        return _Estimate(np.array(updated), min(xi * rise, 0.999), np.array(rescaled))


@dataclass(frozen=True, eq=False)
class GlitchRates:
    """The fitted `odds`, (detector, fold, kind), `kappa`, and each detector's clear glitches."""

    odds: FloatArray
    kappa: float
    n_glitches: FloatArray

    @classmethod
    def fit(
        cls,
        kinds: GlitchKinds,
        singles: Sequence[Singles],
        folds: NDArray[np.intp],
        populations: Sequence[tuple[FloatArray, FloatArray]],
        subtracted: FloatArray,
    ) -> "GlitchRates":
        """Fit to some segments, beside whichever of the `populations`, ln T and F, suits them.

        The SNRs of the glitches that were `subtracted`, (segment, detector), are only counted.
        """
        odds, settings = kinds.prior_odds(len(singles)), kinds.settings
        # Scaled so that a duty cycle of 1 is a peak in every segment, the most that there can be.
        fits = [
            _Fit(singles, ln_signal - np.log(most), fraction / most, kinds)
            for ln_signal, fraction in populations
            for most in [max(fraction.max(), _RAREST_PEAKS)]
        ]

        def peak(fit: _Fit) -> float:
            signal, exposure = fit.parts(odds, 0 * folds, 0)[2:4]
            return max(
                np.log1p(xi * (signal - exposure)).sum() for xi in np.geomspace(1e-4, 0.9, 9)
            )

        fit = max(fits, key=peak) if len(fits) > 1 else fits[0]
        odds, xi = fit.maximum(odds)
        estimate = _Estimate(np.repeat(odds, settings.folds, axis=1), xi, np.ones((len(odds), 2)))
        for _ in range(settings.rounds):
            estimate = fit.step(estimate, folds)
        odds, xi, _ = estimate
        _, ln_noise, *_, inverse = fit.parts(odds, folds, xi)
        # A merger must outshine a glitch, and the number above x falls as x^-1.5.
        shown = (1 + np.maximum(ln_noise, 0) / settings.typical_x) ** -1.5
        counted = np.minimum(inverse, 1) * (fit.fraction > 0)
        kappa = (shown @ counted + 1) / (counted.sum() + 1)
        clear = [
            ((each.mixed(own, folds)[1] > _CLEAR) | (snr > _CLEAR_SNR)) @ counted
            for each, own, snr in zip(singles, odds, subtracted.T, strict=True)
        ]
        return cls(odds, float(kappa), np.array(clear))

    def ln_noise(self, singles: Sequence[Singles], folds: NDArray[np.intp]) -> FloatArray:
        """Return ln G, (segment, detector), for segments in these `folds`."""
        return np.transpose(
            [x.mixed(own, folds)[1] for x, own in zip(singles, self.odds, strict=True)]
        )
