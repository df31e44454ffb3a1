"""The posterior when samples of the population's shape stand for its uncertainty.

With K equally likely shapes s, and the local rate R,

    B = (1/K) sum_s integral L(R, s) p(R) dR.

Each shape's term is its posterior weight. A result keeps a table of ln L for each shape beside that
of the population as it was given, so `combine` adds them like any other part of the data.

For SSI each table costs a pass over the data. But the data depend on the shape mostly through
Omega_gw. So shapes of like energy share one table, which each reads at the same Omega_gw.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp

from gwpopcorn.core.errors import Check, Finding
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.derived import RATE_REDSHIFTS, exact_factors, with_true_values
from gwpopcorn.inference.grid import GridAxis
from gwpopcorn.inference.posterior import STATISTICS, Posterior
from gwpopcorn.inference.priors import FromRate
from gwpopcorn.inference.table import LikelihoodTable
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.physics.merger_grid import MergerGrid, WeightModel
from gwpopcorn.physics.population_samples import PopulationSamples

__all__ = ["ABOUT_SHAPES", "averaged", "shape_fields"]

ABOUT_SHAPES = (
    *("shape_parameter", "shape_values", "shape_number", "shape_energy"),
    *("shape_rate", "shape_spectrum", "shape_row", "shape_shift"),
)
"""The variables of a result that follow from the samples alone, and not from the data."""

_FREQUENCIES = np.array([10.0, 15, 25, 35, 50, 70, 100, 140, 200, 280, 400, 560])  # Hz
_POINTS = 4097  # in the rate, which are 0.3% apart for the default prior
_DRAWS, _KEPT_DRAWS = 20_000, 2000
_DEPTH = 1e-9  # of the posterior's peak, out to which a result holds it
_FEWEST = 20.0  # effective samples, with which one lies beyond each end of a 90% interval


@lru_cache(maxsize=2)  # since each epoch of a run asks again
def _properties(
    binaries: BinaryPopulation, model: WeightModel | None, samples: PopulationSamples
) -> tuple[FloatArray, FloatArray]:
    """Return each shape's `exact_factors`, and its Omega(f) over that at 25 Hz."""
    grid = MergerGrid.of(binaries, model).holding_all(samples.shapes)
    energy = np.array([grid.energy(f).ravel() * f**3 for f in _FREQUENCIES])
    spectra = np.array([energy @ grid.volumes(shape).ravel() for shape in samples.shapes])
    return exact_factors(grid, samples.shapes), spectra / spectra[:, _FREQUENCIES == 25]


def shape_fields(
    grid: MergerGrid, samples: PopulationSamples, most_tables: int | None
) -> tuple[dict[str, Any], list[dict[str, float]]]:
    """Return the variables `ABOUT_SHAPES`, and the shapes whose tables stand for all."""
    factors, spectra = _properties(grid.binaries, grid.model, samples)
    energy, count = factors[:, 1], len(factors)
    groups = np.array_split(np.argsort(energy), min(most_tables or count, count))
    middles, rows = np.array([group[len(group) // 2] for group in groups]), np.zeros(count, int)
    for row, group in enumerate(groups):
        rows[group] = row
    values = (
        *(list(samples.names), np.array(samples.rows), factors[:, 0], energy),
        *(factors[:, 2:], spectra, rows, energy / energy[middles[rows]]),
    )
    shapes = samples.shapes
    return dict(zip(ABOUT_SHAPES, values, strict=True)), [shapes[index] for index in middles]


def _ln_likelihoods(
    fixed: Posterior, tables: LikelihoodTable, about: Mapping[str, Any], xi: FloatArray
) -> FloatArray:
    """Return ln L, (shape, `xi`). xi is the given population's, at the same local rate."""
    omega = np.array(fixed.bounds["omega_burst"][:1])
    each = [replace(fixed, likelihood=table) for table in tables.rows]
    return np.array(
        [
            each[row].on_product([omega, np.clip(xi * shift, *fixed.bounds["duty_cycle"])])[0]
            for row, shift in zip(about["shape_row"], about["shape_shift"], strict=True)
        ]
    )


def _densities(
    fixed: Posterior, span: GridAxis, mass: FloatArray, energy: FloatArray
) -> dict[str, Any]:
    """Return the posteriors of Omega_gw, and of the rate or the duty cycle that has the prior."""
    if span.size == 1:
        return {}
    density, xi = mass / span.widths, span.values
    omega = np.outer(energy * fixed.bounds["omega_burst"][0], xi)
    likely = mass > _DEPTH * mass.max()
    points = np.geomspace(omega[likely].min(), omega[likely].max(), 513)
    total = sum(
        np.interp(points, x, row * xi / x, left=0, right=0)
        for x, row in zip(omega, density, strict=True)
    )
    first, last = np.flatnonzero(likely.any(axis=0))[[0, -1]]
    shown = np.unique(np.linspace(first, last, 513).round().astype(int))
    prior = fixed.priors["duty_cycle"]
    name, unit = (
        ("merger_rate", prior.per_duty_cycle) if isinstance(prior, FromRate) else ("duty_cycle", 1)
    )
    return {
        name: xi[shown] * unit,
        "posterior": ((name,), density.sum(axis=0)[shown] / unit),
        "omega_gw": points,
        "omega_gw_posterior": total,
    }


def _quantiles(values: FloatArray) -> FloatArray:
    return np.quantile(values, list(STATISTICS.values()), axis=0).T


def averaged(
    fixed: Posterior, tables: LikelihoodTable, fields: Mapping[str, Any], f_ref: float
) -> tuple[dict[str, Any], list[Finding]]:
    """Return what the samples change in the `fields` of a `fixed` shape, and any doubts."""
    low, high = fixed.bounds["duty_cycle"]
    span = GridAxis(
        "duty_cycle", fixed.priors["duty_cycle"], low, high, _POINTS if low < high else 1
    )
    ln_l = _ln_likelihoods(fixed, tables, fields, span.values)
    ln_mass = ln_l + span.ln_prior + np.log(span.widths / len(ln_l))
    ln_b = float(logsumexp(ln_mass))
    weights = (mass := np.exp(ln_mass - ln_b)).sum(axis=1)

    # Evenly spaced quantiles of the whole, so that the draws need no seed and hardly scatter.
    flat = np.searchsorted(mass.cumsum(), (np.arange(_DRAWS) + 0.5) / _DRAWS).clip(
        max=mass.size - 1
    )
    shape, point = np.unravel_index(flat, mass.shape)
    table = {"duty_cycle": span.values[point], "omega_burst": fixed.bounds["omega_burst"][0]}
    rate = table["duty_cycle"] * fixed.constants["merger_rate_per_duty_cycle"]
    draws = with_true_values(table, np.c_[fields["shape_number"], fields["shape_energy"]][shape])
    draws |= {"merger_rate": rate}
    draws |= dict(zip(fields["shape_parameter"], fields["shape_values"][shape].T, strict=True))
    samples = np.transpose(list(draws.values()))
    kept = np.random.default_rng(0).permutation(np.arange(0, _DRAWS, _DRAWS // _KEPT_DRAWS))

    by_redshift = _quantiles(rate[:, None] * fields["shape_rate"][shape])
    spectra = fields["shape_spectrum"]
    ln_spectra = np.log(np.maximum(spectra, 1e-300))
    at_f_ref = np.exp([np.interp(np.log(f_ref), np.log(_FREQUENCIES), x) for x in ln_spectra])
    found = {
        "ln_bayes_factor": ln_b,
        "grid_ln_bayes_factor": (before := fields["ln_bayes_factor"]),
        **{
            n: x + ln_b - before
            for n, x in fields.items()
            if n.startswith("ln_bayes_factor_without")
        },
        "max_ln_likelihood_ratio": ln_l.max(),
        "parameter": list(draws),
        "summary": _quantiles(samples),
        "samples": samples[kept],
        "sample_ln_likelihood": ln_l[shape, point][kept],
        "shape_weight": weights,
        "effective_samples": (effective := 1 / np.sum(weights**2)),
        "rate_by_redshift": by_redshift,
        "omega_gw_spectrum": _quantiles(
            (draws["omega_gw"] / at_f_ref[shape])[:, None] * spectra[shape]
        ),
        "spectrum_frequency": _FREQUENCIES,
        **_densities(fixed, span, mass, fields["shape_energy"]),
    }
    if np.ptp(fields["shape_rate"], axis=0).max() > 1e-3:
        _, lower, upper, _ = by_redshift.T
        found["best_redshift"] = RATE_REDSHIFTS[np.argmax(lower / np.maximum(upper, 1e-300))]

    findings = []
    if span.size > 1:
        below = cumulative_trapezoid(mass.sum(axis=0) / span.widths, span.values, initial=0)
        rates = span.values * fixed.constants["merger_rate_per_duty_cycle"]
        curves = {"duty_cycle": span.values, "merger_rate": rates}
        findings = fixed.edge_findings({n: (x, below / below[-1]) for n, x in curves.items()})
    if effective < _FEWEST:
        message = (
            f"the answer rests on {effective:.1f} effective samples of the population, of the "
            f"{len(weights)} that were used, so its intervals are too narrow: give more "
            "population_samples, or ones that fit these data better"
        )
        findings.append(Finding(message, Check.FEW_SAMPLES))
    return found, findings
