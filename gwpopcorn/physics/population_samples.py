"""Samples of a population's masses and evolution, which stand for the uncertainty in its shape."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from scipy.stats import norm, qmc

from gwpopcorn.core.schema import FloatArray

__all__ = ["GWPOPULATION_NAMES", "GWTC_3", "PopulationSamples", "gwtc3_samples", "in_our_names"]

GWPOPULATION_NAMES = {
    "alpha": "mass_index",
    "beta": "ratio_index",
    "mmin": "mass_min",
    "mmax": "mass_max",
    "delta_m": "mass_smoothing",
    "lam": "peak_fraction",
    "mpp": "peak_mass",
    "sigpp": "peak_width",
    "lamb": "rate_rise",
    "gamma": "rate_rise",
}
"""The field of `BinaryPopulation` that each of gwpopulation's parameters stands for."""

GWTC_3 = "GWTC-3"

# The 5%, 50% and 95% points of the LVK's posterior for the Power Law + Peak model
# (arXiv:2111.03634), and the ends of its prior. GWTC-4.0's rise, 2.2 to 4.1, lies within this.
_PUBLISHED = {
    "rate_rise": ((1.1, 2.9, 4.6), (-6, 6)),
    "peak_fraction": ((0.012, 0.038, 0.096), (0, 1)),
    "mass_index": ((2.9, 3.4, 4.0), (-4, 12)),
    "mass_min": ((3.6, 5.1, 6.0), (2, 10)),
    "mass_smoothing": ((1.6, 4.8, 8.1), (0, 10)),
    "peak_mass": ((30, 34, 36.6), (20, 50)),
    "peak_width": ((1.5, 3.6, 7.7), (1, 10)),
    "ratio_index": ((-0.2, 1.1, 2.9), (-2, 7)),
    "mass_max": ((77, 87, 99), (30, 100)),
}
# The strongest correlations in that posterior. The catalogue measures the number of heavy mergers
# well, and these keep it so.
_CORRELATIONS = {
    ("mass_min", "mass_smoothing"): -0.8,
    ("mass_min", "peak_fraction"): 0.6,
    ("mass_smoothing", "peak_fraction"): -0.6,
    ("peak_mass", "peak_width"): -0.5,
    ("peak_fraction", "rate_rise"): -0.4,
    ("peak_fraction", "mass_index"): -0.3,
}
_COUNT = 256  # quasi-random ones, which give the ends of a 90% interval to a few per cent


def in_our_names(values: Mapping[str, Any], kept: Collection[str] = ()) -> dict[str, Any]:
    """Return `values` with gwpopulation's names changed to ours, but for those `kept`."""
    named = {
        name if name in kept else GWPOPULATION_NAMES.get(name, name): x
        for name, x in values.items()
    }
    # gwpopulation's Madau-Dickinson rate falls as (1 + z)^(gamma - kappa).
    if {"gamma", "kappa"} <= values.keys() - set(kept):
        named["rate_fall"] = named.pop("kappa") - values["gamma"]
    return named


@dataclass(frozen=True)
class PopulationSamples:
    """Equally likely `rows` of the parameters `names`. Messages call them by their `source`."""

    names: tuple[str, ...]
    rows: tuple[tuple[float, ...], ...]
    source: str = field(default="population_samples", compare=False)

    @classmethod
    def of(cls, columns: Mapping[str, FloatArray], source: str) -> "PopulationSamples":
        """Take each parameter's values, which are put in the order of their names."""
        rows = np.transpose([columns[name] for name in sorted(columns)]).tolist()
        return cls(tuple(sorted(columns)), tuple(map(tuple, rows)), source)

    @property
    def shapes(self) -> list[dict[str, float]]:
        """Each sample's parameters, by name."""
        return [dict(zip(self.names, row, strict=True)) for row in self.rows]

    @property
    def plain(self) -> Any:
        """The argument ``population_samples`` that gives these, as plain data."""
        columns = dict(zip(self.names, np.transpose(self.rows).tolist(), strict=True))
        return GWTC_3 if self.source == GWTC_3 else columns

    @property
    def description(self) -> dict[str, Any]:
        """What a result's attribute records, which is equal only for equal samples."""
        text = json.dumps([[f"{x:.6g}" for x in row] for row in self.rows])
        name = GWTC_3 if self.source == GWTC_3 else hashlib.sha256(text.encode()).hexdigest()[:12]
        return {"name": name, "count": len(self.rows), "parameters": list(self.names)}


@cache
def gwtc3_samples() -> PopulationSamples:
    """Return samples with the intervals and the correlations that the LVK found in GWTC-3."""
    names, matrix = list(_PUBLISHED), np.eye(len(_PUBLISHED))
    for pair, value in _CORRELATIONS.items():
        i, j = map(names.index, pair)
        matrix[i, j] = matrix[j, i] = value
    # Not scrambled, so that they are the same with any SciPy.
    uniforms = qmc.Sobol(len(names), scramble=False).random(_COUNT) + 0.5 / _COUNT
    deviates = np.linalg.cholesky(matrix) @ norm.ppf(uniforms.T) / norm.ppf(0.95)
    columns = {}
    for (name, (points, ends)), z in zip(_PUBLISHED.items(), deviates, strict=True):
        # Each half is Gaussian, and for the peak's fraction in the logarithm.
        in_logarithm = name == "peak_fraction"
        lower, median, upper = np.log(points) if in_logarithm else points
        values = median + z * np.where(z < 0, median - lower, upper - median)
        columns[name] = np.clip(np.exp(values) if in_logarithm else values, *ends).round(5)
    return PopulationSamples.of(columns, GWTC_3)
