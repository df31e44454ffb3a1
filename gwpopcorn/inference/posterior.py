"""From a likelihood's table and the priors to the posterior, its summary and its warnings."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from bilby.core.prior import Prior
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr

from gwpopcorn.inference.derived import ShapeFactors, with_true_values
from gwpopcorn.inference.grid import Grid, GridAxis, adapt_grid, quantiles
from gwpopcorn.inference.noise_levels import Marginal
from gwpopcorn.inference.priors import FromRate, as_given, recorded_priors
from gwpopcorn.likelihoods.model import Bounds
from gwpopcorn.likelihoods.table import LikelihoodTable
from gwpopcorn.numerics.interpolation import ORDER
from gwpopcorn.parameters import NOISE_SCALE, parameter_named
from gwpopcorn.physics.populations import UniformInVolume
from gwpopcorn.schema import FloatArray

__all__ = ["STATISTICS", "Posterior", "derived_parameters", "is_edge_warning", "prior_cumulatives"]

STATISTICS = {"median": 0.5, "lower": 0.05, "upper": 0.95, "upper_limit": 0.95}

Cumulatives = dict[str, tuple[FloatArray, FloatArray]]
"""For each parameter, increasing values and the probability below each."""

_PRIOR_POINTS, _SHAPE_POINTS = 513, 65
# A posterior leans on an edge if the tenth of it nearest the edge lies within this much of the
# prior (a flat posterior has 0.1), and within this fraction of what its nearest half takes up.
_NEAR_EDGE, _NO_PEAK = 0.065, 0.45
_LEANS = "leans on the"
_ADVICE = {
    ("duty_cycle", "upper"): "the signal may be continuous, or the bursts commoner than allowed",
    ("omega_burst", "upper"): "bursts may be louder than the population's omega_max allows",
}


def is_edge_warning(message: str) -> bool:
    """Tell whether a result's warning is one of `Posterior.edge_warnings`."""
    return _LEANS in message


def derived_parameters(
    constants: Mapping[Any, Any],
) -> dict[str, tuple[str, Callable[[FloatArray], FloatArray]]]:
    """Return what follows from a model's `constants`, each monotonic in one parameter."""
    derived: dict[str, tuple[str, Callable[[FloatArray], FloatArray]]] = {}
    if "r_min" in constants:
        shell = UniformInVolume(constants["omega_max"])
        derived["r_max"] = "omega_burst", lambda omega: constants["r_min"] * shell.depth(omega)
    if "merger_rate_per_duty_cycle" in constants:
        derived["merger_rate"] = (
            "duty_cycle",
            lambda xi: constants["merger_rate_per_duty_cycle"] * xi,
        )
    return derived


def _cumulatives(grid: Grid, constants: Mapping[Any, Any]) -> Cumulatives:
    """Return the distribution on `grid` of each of its parameters, and of those that follow."""
    names = [span.name for span in grid.spans]
    curves = {name: grid.cumulative(names.index(name)) for name in reversed(names)}
    if "duty_cycle" in names:
        curves["omega_gw"] = grid.product(names.index("omega_burst"), names.index("duty_cycle"))
    for name, (parent, function) in derived_parameters(constants).items():
        values, below = function(curves[parent][0]), curves[parent][1]
        falls = values[0] > values[-1]
        curves[name] = (values[::-1], 1 - below[::-1]) if falls else (values, below)
    if (factors := ShapeFactors.of(constants)) and factors.nodes:
        curves |= _over_shapes(grid, factors)
    return curves


def _over_shapes(grid: Grid, factors: ShapeFactors) -> Cumulatives:
    """Return the distributions of the duty cycle and the energy densities, if the shape varies."""
    names = [span.name for span in grid.spans]
    axes = [names.index(name) for name in (*factors.nodes, "duty_cycle")]
    *shapes, rate = (grid.spans[axis] for axis in axes)
    mass = np.moveaxis(grid.mass, axes, range(len(axes)))
    mass = mass.sum(axis=tuple(range(len(axes), len(names)))).reshape(-1, rate.size)
    points = np.meshgrid(*(span.values for span in shapes), indexing="ij")
    unit = {"duty_cycle": 1, "omega_burst": grid.spans[names.index("omega_burst")].low}
    at_points = factors.at({s.name: x.ravel() for s, x in zip(shapes, points, strict=True)})
    curves = {}
    for name, scale in with_true_values(unit, at_points).items():
        values = np.outer(scale, np.ones(rate.size) if name == "omega_burst" else rate.values)
        likely = values[mass > 1e-9 * mass.max()]
        edges = np.geomspace(likely.min() * (1 - 1e-9), likely.max() * (1 + 1e-9), 129)
        below = np.r_[0, np.histogram(values, edges, weights=mass)[0].cumsum()]
        if name != "omega_burst" and rate.size > 1:  # where that would be jagged
            rows = cumulative_trapezoid(mass / rate.widths, rate.values, initial=0)
            below = sum(np.interp(edges, own, row) for own, row in zip(values, rows, strict=True))
        curves[name] = edges, below / below[-1]
    return curves


def prior_cumulatives(result: xr.Dataset) -> Cumulatives:
    """Return the prior distribution of each signal parameter of a result, derived ones included."""
    priors, shape = recorded_priors(result.attrs), ShapeFactors.of(result.attrs)
    joint = ("omega_burst", "duty_cycle", *(shape.nodes if shape else ()))
    spans = [
        GridAxis(
            name,
            priors[name],
            low,
            high,
            1 if low == high else _SHAPE_POINTS if name in joint[2:] else _PRIOR_POINTS,
        )
        for name, (low, high) in json.loads(result.attrs["bounds"]).items()
    ]
    curves: Cumulatives = {}
    # The priors are independent, so only the factors of omega_gw need a joint grid.
    factors = [span for span in spans if span.name in joint]
    for group in filter(None, [factors, *([span] for span in spans if span not in factors)]):
        grid = Grid(tuple(group), np.zeros([span.size for span in group]))
        curves |= _cumulatives(grid, result.attrs if group is factors else {})
    return curves


@dataclass(frozen=True)
class Posterior:
    """The posterior of a `LikelihoodTable`.

    Parameters
    ----------
    priors
        For every parameter; those of the noise scales come in the detectors' order.
    bounds
        The range of each signal parameter.
    constants
        Those of `derived_parameters`.
    """

    likelihood: LikelihoodTable
    priors: Mapping[str, Prior]
    bounds: Bounds
    resolution: float = 1.0
    constants: Mapping[str, Any] = field(default_factory=dict)

    @property
    def noise_names(self) -> list[str]:
        """The names of the noise scales."""
        return [name for name in self.priors if name.startswith(NOISE_SCALE)]

    def _marginal(self, table: FloatArray, tilt: FloatArray) -> Marginal:
        sums, priors = self.likelihood.sums, [self.priors[name] for name in self.noise_names]
        each = list(zip(sums["noise_power"], sums["noise_count"], priors, strict=True))
        return Marginal.compute(self.likelihood.scale_points, table, each, tilt)

    def _ln_likelihood(
        self, values: list[FloatArray], tilt: FloatArray, order: int = ORDER
    ) -> FloatArray:
        table = self.likelihood.at(values, order)
        return self._marginal(table, tilt).ln_likelihood if len(tilt) else table[0]

    def _adapt(self, tilt: FloatArray, resolution: float) -> Grid:
        spans = [
            GridAxis(a.name, self.priors[a.name], *self.bounds[a.name])
            for a in self.likelihood.axes
        ]
        return adapt_grid(lambda values: self._ln_likelihood(values, tilt), spans, resolution)

    @cached_property
    def _tilt(self) -> FloatArray:
        """The gradient of the signal's ln L in the free ln noise scales, at the peak."""
        scale_points = self.likelihood.scale_points
        tilt = np.zeros(len(scale_points.free))
        if not scale_points.free:
            return tilt
        grid = self._adapt(tilt, 0.5)
        peak = np.unravel_index(grid.mass.argmax(), grid.mass.shape)
        table = self.likelihood.at([s.values[[i]] for s, i in zip(grid.spans, peak, strict=True)])
        table = table.reshape(-1, 1)
        gradient, hessian = scale_points.derivatives(table)
        for _ in range(3):
            shift = np.clip(
                self._marginal(table, tilt).shift[:, 0], -scale_points.reach, scale_points.reach
            )
            tilt = gradient[:, 0] + hessian[..., 0] @ shift
        return tilt

    @cached_property
    def grid(self) -> Grid:
        """The posterior of the signal parameters."""
        return self._adapt(self._tilt, self.resolution)

    @cached_property
    def levels(self) -> Marginal:
        """The free noise levels at each point of the grid."""
        table = self.likelihood.at([span.values for span in self.grid.spans])
        return self._marginal(table, self._tilt)

    @property
    def level_shift(self) -> FloatArray:
        """The posterior mean of the free ln noise levels, less the tabulated centre."""
        if not self.likelihood.scale_points.free:
            return np.zeros(0)
        return np.tensordot(self.levels.shift, self.grid.mass, self.grid.mass.ndim)

    @cached_property
    def error(self) -> float:
        """An estimate of the numerical error of ln B, from a lower order and a coarser grid."""
        spans = self.grid.spans
        lower = Grid(spans, self._ln_likelihood([s.values for s in spans], self._tilt, ORDER - 2))
        return abs(lower.ln_evidence - self.grid.ln_evidence) + self.grid.quadrature_error

    @property
    def tolerance(self) -> float:
        """The numerical error of ln B that a search accepts."""
        return max(0.02, 4e-5 * abs(self.grid.ln_evidence))

    def ln_evidence_without(self, part: LikelihoodTable) -> float:
        """Return ln B of the data less a `part` of them."""
        if part.n_segments == self.likelihood.n_segments:
            return 0.0
        rest = Posterior(
            self.likelihood.without(part), self.priors, self.bounds, self.resolution / 2
        )
        return rest.grid.ln_evidence

    def draws(self, count: int) -> dict[str, FloatArray]:
        """Return `count` points of the grid that stand for the posterior, with no randomness."""
        total = self.grid.mass.cumsum()
        flat = np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])
        points = np.unravel_index(flat, self.grid.mass.shape)
        return {s.name: s.values[i] for s, i in zip(self.grid.spans, points, strict=True)}

    def _cumulatives(self) -> Cumulatives:
        grid, scale_points = self.grid, self.likelihood.scale_points
        curves = _cumulatives(grid, self.constants)
        chosen = np.searchsorted(grid.mass.cumsum(), (np.arange(500) + 0.5) / 500)
        for detector, name in enumerate(self.noise_names):
            if detector not in scale_points.free:
                curves[name] = np.exp(scale_points.centre[[detector]]), np.ones(1)
                continue
            row = scale_points.free.index(detector)
            mean, sigma = (a[row].ravel()[chosen] for a in (self.levels.shift, self.levels.sigma))
            x = np.linspace((mean - 4 * sigma).min(), (mean + 4 * sigma).max(), 257)
            prior = self.priors[name]
            scale = np.clip(np.exp(scale_points.centre[detector] + x), prior.minimum, prior.maximum)
            curves[name] = scale, ndtr((x[:, None] - mean) / sigma).mean(axis=1)
        return curves

    def fields(self) -> dict[str, Any]:
        """Return the variables of a result that describe the posterior."""
        grid, curves = self.grid, self._cumulatives()
        free = [span for span in reversed(grid.spans) if span.size > 1]
        # The posterior is over the parameters that the priors were given on.
        points, density = {span.name: span.values for span in free}, grid.density.T
        if isinstance(prior := self.priors.get("duty_cycle"), FromRate) and not prior.is_fixed:
            points = {"merger_rate": points.pop("duty_cycle") * prior.per_duty_cycle, **points}
            density = density / prior.per_duty_cycle
        dims = tuple(points)
        fields: dict[str, Any] = {
            "ln_bayes_factor": grid.ln_evidence,
            "ln_bayes_factor_error": self.error,
            "posterior": (dims, density.reshape([span.size for span in free])),
            **points,
            "summary": np.array(
                [quantiles(*c, list(STATISTICS.values())) for c in curves.values()]
            ),
            "parameter": list(curves),
            "statistic": list(STATISTICS),
        }
        fields["max_ln_likelihood_ratio"] = grid.ln_likelihood.max()
        if inferred := (scale_points := self.likelihood.scale_points).free:
            shape = [len(inferred), *(span.size for span in free)]
            shift = np.array([each.T for each in self.levels.shift]).reshape(shape)
            sigma = np.tensordot(self.levels.sigma, grid.mass, grid.mass.ndim)
            fields |= {
                "max_ln_likelihood_ratio": self.levels.profile.max(),
                "ln_noise_scale": (
                    ("detector", *dims),
                    (shift.T + scale_points.centre[inferred]).T,
                ),
                "ln_noise_scale_sigma": sigma,
                "detector": [self.noise_names[m].removeprefix(NOISE_SCALE) for m in inferred],
            }
        values, below = curves["omega_gw"]
        if len(values) > 1:
            direct = "omega_gw" in dims
            density = fields["posterior"][1] if direct else np.gradient(below, values)
            fields |= {"omega_gw": values, "omega_gw_posterior": density}
        return fields

    def edge_warnings(self) -> list[str]:
        """Say which parameters lean on an edge of their prior."""
        messages, priors, bounds = [], as_given(self.priors), dict(self.bounds)
        if "merger_rate" in priors:
            low, high = (x * self.priors["duty_cycle"].per_duty_cycle for x in bounds["duty_cycle"])
            bounds["merger_rate"] = (low if low > 1e-11 * high else 0, high)
        for name, (values, below) in self._cumulatives().items():
            if name not in priors or len(values) == 1 or priors[name].is_fixed:
                continue
            prior = priors[name]
            low, high = bounds.get(name, (prior.minimum, prior.maximum))
            # As a function of the prior's own quantile, the posterior is the marginal likelihood.
            prior_quantile = (prior.cdf(values) - prior.cdf(low)) / (
                prior.cdf(high) - prior.cdf(low)
            )
            for edge, value, near, mass in (
                ("lower", low, prior_quantile, below),
                ("upper", high, 1 - prior_quantile[::-1], 1 - below[::-1]),
            ):
                if (value == 0 and not parameter_named(name).signed) or (
                    name == "duty_cycle" and value < 1e-11
                ):
                    continue  # nothing lies beyond
                tenth, half = np.interp([0.1, 0.5], mass, near)
                # The posterior is piled towards the edge, and has not died away before it.
                if tenth < _NEAR_EDGE and tenth < _NO_PEAK * half:
                    advice = _ADVICE.get((name, edge), "the answer depends on where that edge is")
                    if edge == "lower" and self.grid.ln_evidence < 3 and name in bounds:
                        advice = "that is usual with no signal, and upper limits then depend on it"
                    messages.append(
                        f"the posterior of {name} {_LEANS} {edge} edge of its prior, "
                        f"{value:.3g}: {advice}"
                    )
        return messages
