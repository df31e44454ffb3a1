"""All that DSI needs of any amount of data, for any population: docs/population.md.

    ln L = sum_I ln[1 + xi (T_I - F_I)],

where T and F stand for kappa T / G and kappa F / G, and are linear in the population. Most segments
have |xi (T - F)| << 1, so their sum is nearly linear too. A sample of them is kept, with weights w,
and every loud one with w = 1. Then

    ln L = sum_kept w {ln[1 + xi (T - F)] + xi F} + xi (rest - exposure).

`exposure` is the sum of F over all segments, and `rest` is that of T, less the kept ones' w T. So
the first order in xi is exact, and only the small remainder is estimated from the sample.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.schema import EVIDENCE, FloatArray
from gwpopcorn.dsi.population import STEP, Cells, Lattice, Terms
from gwpopcorn.dsi.segments import NETWORK_SUMS, BankSums, peaks_of
from gwpopcorn.dsi.terms import BankTerms
from gwpopcorn.likelihood.mixture import weighted_mixture

__all__ = ["BankEvidence"]

_KEPT = [name for name, each in EVIDENCE.items() if "kept" in each.dims]
_BY_CLASS = ("kept_class_ln_sum", "kept_class_snr", "kept_class_sensitivity")
_AT_ONCE = 16  # populations, whose ln B of every kept segment must fit in memory


def _chances(size: FloatArray, count: int) -> FloatArray:
    """Return probabilities in proportion to `size`, but at most 1, that add up to `count`."""
    if len(size) <= count:
        return np.ones(len(size))
    ordered = np.sort(size)
    # The j largest are certain if the rest can share what is left without passing 1.
    left = np.maximum(count - np.arange(len(size))[::-1], 0)
    level = left / ordered.cumsum()
    return np.minimum(size * level[np.flatnonzero(level * ordered <= 1)[-1]], 1)


def _broad(cells: Cells, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the `Cells.tables` of a population that is broad enough to stand for any.

    Its sources are spread evenly in volume, and a twentieth of them would pass the thresholds.
    """
    steps = np.arange(20, 200)
    by_power = np.outer(weights + 1 / len(weights), np.exp(-1.5 * STEP * steps))
    tables = [
        cells.tables(Lattice(steps[0] - first - cells.n_levels // 2, by_power * only[:, None]))
        for first, only in zip(cells.first.tolist(), np.eye(len(weights)), strict=True)
    ]
    density, fraction = (np.sum(each, axis=0) for each in zip(*tables, strict=True))
    scale = 0.05 * cells.n_levels / max(fraction.sum(), 1e-300)
    return scale * density, scale * fraction


@dataclass(frozen=True, eq=False)
class BankEvidence:
    """The variables of the segments that are `kept`, and the sums over all.

    `rest` and `exposure` are coefficients, in the shape of `cells`, of a population's p / q.
    """

    cells: Cells
    kept: Mapping[str, NDArray[Any]]
    rest: FloatArray
    exposure: FloatArray

    @classmethod
    def of_segments(cls, terms: BankTerms, sums: BankSums, weights: FloatArray) -> "BankEvidence":
        """Keep every one of some segments. The classes have these prior `weights`."""
        cells, peaks = terms.cells.to_ceiling(), peaks_of(sums, weights, terms.kinds.settings)
        count, own = len(peaks.pop("x")), terms.accounted(sums)
        kept = {
            "kept_gps_start": sums["gps_start"],
            "kept_weight": np.ones(count),
            "kept_ln_factor": terms.ln_factor(sums, terms.ln_noise(sums)),
            "kept_catalogued": np.zeros(count, bool),
            **{name: own[x] for name, x in zip(_BY_CLASS, NETWORK_SUMS, strict=True)},
            **{f"kept_{name}": values for name, values in peaks.items()},
        }
        return cls._exact(cells, kept)

    @classmethod
    def _exact(cls, cells: Cells, kept: Mapping[str, NDArray[Any]]) -> "BankEvidence":
        """Return the evidence of just the segments that are `kept`, with nothing left over."""
        whole = cls(cells, kept, np.zeros(cells.shape), np.zeros(cells.shape))
        exposure = whole.terms.exposure.sum(axis=0).reshape(*cells.shape[:2], 1)
        return replace(whole, exposure=exposure * cells.masses()[:, None, : cells.n_nodes])

    @classmethod
    def join(cls, parts: Sequence["BankEvidence"]) -> "BankEvidence":
        """Return the evidence of all `parts`, which have the same cells."""
        kept = {name: np.concatenate([x.kept[name] for x in parts]) for name in _KEPT}
        rest, exposure = np.sum([(x.rest, x.exposure) for x in parts], axis=0)
        return cls(parts[0].cells, kept, rest, exposure)

    @cached_property
    def terms(self) -> Terms:
        """The kept segments' T and F."""
        terms = self.cells.terms(*(self.kept[name] for name in _BY_CLASS))
        return terms.times(self.kept["kept_ln_factor"])

    @property
    def weights(self) -> FloatArray:
        """How many segments each kept one stands for."""
        return self.kept["kept_weight"]

    def thinned(self, count: int, class_weights: FloatArray) -> "BankEvidence":
        """Keep about so many segments, with chances in proportion to the square of T - F."""
        if len(self.weights) <= count:
            return self
        terms, (density, fraction) = self.terms, _broad(self.cells, class_weights)
        ln_signal = np.minimum(terms.ln_signal(density), 20)
        size = np.exp(2 * ln_signal) + (terms.exposure @ fraction) ** 2 + 1e-100
        chance = _chances(self.weights * size, count)
        # What the broad population ranks low may still be too loud for the linear term.
        chance[(ln_signal > 0) | (terms.ln_scale > 0) | self.kept["kept_catalogued"]] = 1
        # A systematic sample in order of size has little scatter, and needs no seed.
        order = np.argsort(size)
        rows = order[np.diff(np.floor(chance[order].cumsum() + 0.5), prepend=0) > 0]
        rows = np.union1d(rows, np.flatnonzero(chance == 1))
        kept = {name: values[rows] for name, values in self.kept.items()}
        kept["kept_weight"] = self.weights[rows] / chance[rows]
        lost = self.weights - np.bincount(rows, kept["kept_weight"], len(size))
        rest = (lost * np.exp(np.minimum(terms.ln_scale, 0))) @ terms.signal
        return replace(self, kept=kept, rest=self.rest + rest.reshape(self.rest.shape))

    def of_rows(self, rows: NDArray[np.intp]) -> "BankEvidence":
        """Return the evidence of some `rows` of the kept segments, each counted once."""
        kept = {name: values[rows] for name, values in self.kept.items()}
        return self._exact(self.cells, kept | {"kept_weight": np.ones(len(rows))})

    @cached_property
    def _linear(self) -> tuple[FloatArray, FloatArray]:
        """The coefficients of xi, which act on the two `Cells.tables`."""
        return (self.rest - self.exposure).ravel(), self.weights @ self.terms.exposure

    def ln_likelihood(self, populations: Sequence[Lattice], xi: FloatArray) -> FloatArray:
        """Return ln L, (population, `xi`), for `xi` that rise."""
        rows = []
        for first in range(0, len(populations), _AT_ONCE):
            density, fraction = self.cells.columns(populations[first : first + _AT_ONCE])
            ln_b = np.ascontiguousarray(self.terms.ln_ratio(density, fraction))
            slope = self._linear[0] @ density + self._linear[1] @ fraction
            rows.append(weighted_mixture(ln_b, self.weights, xi) + np.outer(slope, xi))
        return np.vstack(rows)

    # As the variables of a Dataset, in which all classes have the same levels of sensitivity.

    @property
    def fields(self) -> dict[str, Any]:
        """The variables `EVIDENCE`, but for the classes' own coordinates."""
        first, (n_classes, n_levels, n_nodes) = self.cells.first, self.cells.shape
        sums = np.zeros((2, n_classes, np.ptp(first) + n_levels, n_nodes))
        levels = (first - first.min())[:, None] + np.arange(n_levels)
        sums[:, np.arange(n_classes)[:, None], levels] = self.rest, self.exposure
        return {
            **self.kept,
            "evidence_rest": sums[0],
            "evidence_exposure": sums[1],
            "evidence_level": first.min() + np.arange(sums.shape[2]),
            "evidence_snr": self.cells.snr[:n_nodes],
        }

    @classmethod
    def of(cls, fields: Mapping[str, Any], attrs: Mapping[Any, Any]) -> "BankEvidence":
        """Invert `fields`, for a Dataset with these `attrs`."""
        rest, exposure, steps = (fields[f"evidence_{x}"] for x in ("rest", "exposure", "level"))
        used = np.where(exposure.any(axis=2), steps, np.nan)
        used[np.isnan(used).all(axis=1)] = steps[0]  # a class that sees nothing in this band
        first, last = np.nanmin(used, axis=1).astype(int), np.nanmax(used, axis=1).astype(int)
        cells = Cells(
            fields["bank_threshold"],
            attrs.get("evidence_cut", np.inf),
            first,
            int(np.max(last - first)) + 2,
            rest.shape[2],
            bool(attrs["colocated"]),
        )
        places = first[:, None, None] + np.arange(cells.n_levels)[:, None] == steps
        kept = {name: fields[name] for name in _KEPT}
        return cls(cells, kept, places @ rest, places @ exposure)
