"""From a likelihood's table and the priors to the posterior, its summary and its warnings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from bilby.core.prior import Prior
from scipy.special import logsumexp, ndtr

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import Check, Finding
from gwpopcorn.core.numerics import ORDER
from gwpopcorn.core.parameters import NOISE_SCALE, parameter_named
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.calibration import Calibration, scaled_parameter
from gwpopcorn.inference.derived import Cumulatives, ShapeFactors, cumulatives
from gwpopcorn.inference.grid import Grid, GridAxis, adapt_grid, quantiles
from gwpopcorn.inference.priors import (
    FromRate,
    as_given,
    bounds_of,
    describe_priors,
    recorded_priors,
)
from gwpopcorn.inference.space import Bounds
from gwpopcorn.inference.table import LikelihoodTable, NoiseScalePoints

__all__ = ["STATISTICS", "Posterior", "noise_evidence"]

# Each detector's noise level, integrated out of the full forms without a grid.
#
# With ``x`` the ln noise scales, ln L is the sum of two parts. That of noise alone is known in
# closed form, ``-sum_m [power_m (exp(-x_m) - 1) + count_m x_m]``, and pins ``x`` to a small range.
# The signal's part barely bends over that range, so is tabulated at a few ``x`` and taken as
# quadratic.


def noise_evidence(
    power: float, count: float, prior: Prior, tilt: float = 0.0, centre: float = 0.0
) -> tuple[float, float, float]:
    """Integrate one level's noise likelihood, prior and ``exp(tilt (x - centre))`` over x.

    Returns the log of the integral, and the mean and the standard deviation of x.
    """
    low, high = np.log(bounds_of(prior, "noise_scale", (0, np.inf)))
    if low == high:
        return -power * np.expm1(-low) - count * low, low, 0.0
    while True:
        x = np.linspace(low, high, 401)
        scale = np.clip(np.exp(x), prior.minimum, prior.maximum)
        with np.errstate(divide="ignore"):
            ln_density = np.log(prior.prob(scale) * scale)
        ln_density += tilt * (x - centre) - power * np.expm1(-x) - count * x
        inside = np.flatnonzero(ln_density > ln_density.max() - 20)
        if np.ptp(inside) > 150 or high - low < 1e-9:
            break
        low, high = x[max(inside[0] - 1, 0)], x[min(inside[-1] + 1, 400)]
    ln_density[[0, -1]] -= np.log(2)
    weights = np.exp(ln_density - (total := logsumexp(ln_density)))
    mean = weights @ x
    return total + np.log(x[1] - x[0]), mean, np.sqrt(weights @ (x - mean) ** 2)


@dataclass(frozen=True)
class Marginal:
    """The likelihood ratio with the free levels integrated out, at each of some points.

    Parameters
    ----------
    ln_likelihood
        Against noise alone, whose levels are integrated out too.
    profile
        The same with the levels at their best values instead.
    shift, sigma
        The mean of each free ln level less the tabulated centre, and its standard deviation.
    """

    ln_likelihood: FloatArray
    profile: FloatArray
    shift: FloatArray
    sigma: FloatArray

    @classmethod
    def compute(
        cls,
        scale_points: NoiseScalePoints,
        values: FloatArray,
        sums: list[tuple[float, float, Prior]],
        tilt: FloatArray,
    ) -> "Marginal":
        """Integrate, given `values` at `scale_points` and each detector's power, count and prior.

        `tilt` is the signal's gradient near the posterior's peak. It is integrated exactly, along
        with the noise and the prior, and only what remains is left to the Gaussian formula.
        """
        free, shape = scale_points.free, (-1, *[1] * (values.ndim - 1))
        centre = scale_points.centre[free]
        alone = np.array([noise_evidence(*sums[m]) for m in free])
        moments = np.array([noise_evidence(*sums[m], t, c) for m, t, c in zip(free, tilt, centre)])  # noqa: B905
        mean, sigma = (moments[:, 1] - centre).reshape(shape), moments[:, 2].reshape(shape)
        gradient, hessian = scale_points.derivatives(values)
        gradient = gradient - tilt.reshape(shape)
        bend = np.einsum("ij...,j...->i...", hessian, mean)
        total = values[0] + (moments - alone)[:, 0].sum() + ((gradient + bend / 2) * mean).sum(0)

        # Gaussian elimination, at every point at once, in units of each level's sigma.
        pull = (gradient + bend) * sigma
        precision = np.eye(len(free)).reshape(len(free), *shape) - hessian * sigma * sigma[:, None]
        for i in range(len(free)):
            precision[i, i] = np.maximum(precision[i, i], 0.05)
            for j in range(i + 1, len(free)):
                factor = precision[j, i] / precision[i, i]
                precision[j] -= factor * precision[i]
                pull[j] -= factor * pull[i]
        pivots = precision[range(len(free)), range(len(free))]
        offset = np.zeros_like(pull)
        for i in reversed(range(len(free))):
            offset[i] = (pull[i] - (precision[i] * offset).sum(axis=0)) / pivots[i]
        # Far from the peak the quadratic cannot be trusted, so go only part of the way there.
        part = scale_points.reach / np.maximum(
            np.abs(offset * sigma).max(axis=0), scale_points.reach
        )
        total += ((part - part**2 / 2) * pull**2 / pivots).sum(axis=0)
        ln_volume = -np.log(pivots).sum(axis=0) / 2
        profile = total - np.log(moments[:, 2] / alone[:, 2]).sum()
        return cls(total + ln_volume, profile, mean + offset * sigma, sigma / np.sqrt(pivots))


# The posterior.

STATISTICS = {"median": 0.5, "lower": 0.05, "upper": 0.95, "upper_limit": 0.95}

# A posterior leans on an edge if the tenth of it nearest the edge lies within this much of the
# prior (a flat posterior has 0.1), and within this fraction of what its nearest half takes up.
_NEAR_EDGE, _NO_PEAK = 0.065, 0.45
_ADVICE = {
    ("duty_cycle", "upper"): "the signal may be continuous, or the bursts commoner than allowed",
    ("omega_burst", "upper"): "bursts may be louder than the population's omega_max allows",
}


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
        Those of `derived_parameters`, and any ``calibration_error``.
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

    @cached_property
    def calibration(self) -> Calibration | None:
        """The uncertainty in the scale of Ω, if any."""
        return Calibration.of(self.constants)

    @property
    def _scaled(self) -> int:
        """The axis that a calibration error scales."""
        names = [axis.name for axis in self.likelihood.axes]
        return names.index(scaled_parameter(names))

    @cached_property
    def measured(self) -> "Posterior":
        """The posterior of what the detectors measure, in which a common factor λ is left."""
        axis = self.likelihood.axes[self._scaled]
        # SSC's parabola, on a linear axis, has a factor for each baseline.
        if not self.calibration or axis.scale == "linear" or self.bounds[axis.name][1] == 0:
            return self
        priors = {**self.priors, axis.name: self.calibration.measured_prior(self.priors[axis.name])}
        bounds = self.calibration.widened(self.bounds, axis.values[-1])
        return Posterior(self.likelihood, priors, bounds, self.resolution)

    def _calibrated(self, values: list[FloatArray], order: int) -> tuple[list[FloatArray], Any]:
        """Return the points that `measured` is summed over, and what averages a table on them."""
        assert self.calibration is not None
        index, span = self._scaled, self.measured.grid.spans[self._scaled]
        points = [*values[:index], span.values, *values[index + 1 :]]
        ln_measured = self.measured._ln_likelihood(points, self._tilt, order)
        peak = ln_measured.max(axis=index, keepdims=True)
        closed = np.equal((span.low, span.high), self.measured.bounds[span.name])
        weights = self.calibration.weights(values[index], span.values, closed.tolist())

        def summed(factor: FloatArray | float) -> FloatArray:
            total = np.tensordot(np.exp(ln_measured - peak) * factor, weights, (index, 1))
            return np.moveaxis(total, -1, index)

        total = np.maximum(summed(1), 1e-300)
        return points, lambda x: peak + np.log(total) if x is None else summed(x) / total

    def _ln_likelihood(
        self, values: list[FloatArray], tilt: FloatArray, order: int = ORDER
    ) -> FloatArray:
        if self.measured is not self:
            return np.asarray(self._calibrated(values, order)[1](None))
        if self.calibration and self.likelihood.axes[0].scale == "linear" and len(values) == 1:
            return self.calibration.ln_gaussian(values[0], self.likelihood.by_baseline)
        table = self.likelihood.at(values, order)
        return self._marginal(table, tilt).ln_likelihood if len(tilt) else table[0]

    def on_product(self, values: list[FloatArray]) -> FloatArray:
        """Return ln L on the product of these `values` along each of the table's axes."""
        return self._ln_likelihood(values, self._tilt)

    def ln_likelihood(self, parameters: Mapping[str, float]) -> float:
        """Return ln L at one point, which has any noise scales."""
        parameters, table = dict(parameters), self.likelihood
        if "merger_rate" in parameters:
            rate = self.constants["merger_rate_per_duty_cycle"]
            parameters["duty_cycle"] = parameters["merger_rate"] / rate
        if ShapeFactors.of(self.constants) and np.ptp(self.bounds["omega_burst"]) == 0:
            parameters["omega_burst"] = self.bounds["omega_burst"][0]  # which a shape would move
        scales = np.array([parameters[self.noise_names[m]] for m in table.scale_points.free])
        if not self.calibration:
            return table.ln_likelihood(parameters, scales)
        values = [np.array([parameters[axis.name]]) for axis in table.axes]
        if not len(scales):
            return float(self._ln_likelihood(values, self._tilt).item())
        points, _ = self._calibrated(values, ORDER)
        nodes, name = points[self._scaled][::2], table.axes[self._scaled].name
        ln_measured = [table.ln_likelihood(parameters | {name: x}, scales) for x in nodes]
        weights = self.calibration.weights(values[self._scaled], nodes, (False, False))[0]
        return float(logsumexp(ln_measured, b=np.maximum(weights, 1e-300)))

    def _adapt(self, tilt: FloatArray, resolution: float) -> Grid:
        bounds = dict(self.bounds)
        if self.calibration and self.measured is not self:
            factor, name = self.calibration.factor, self.likelihood.axes[self._scaled].name
            bounds = {span.name: (span.low, span.high) for span in self.measured.grid.spans}
            reach = np.divide(bounds[name], (factor.maximum, factor.minimum))
            bounds[name] = tuple(np.clip(reach, *self.bounds[name]))
        spans = [
            GridAxis(a.name, self.priors[a.name], *bounds[a.name]) for a in self.likelihood.axes
        ]
        return adapt_grid(lambda values: self._ln_likelihood(values, tilt), spans, resolution)

    @cached_property
    def _tilt(self) -> FloatArray:
        """The gradient of the signal's ln L in the free ln noise scales, at the peak."""
        scale_points = self.likelihood.scale_points
        tilt = np.zeros(len(scale_points.free))
        if not scale_points.free:
            return tilt
        if self.measured is not self:
            return self.measured._tilt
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
        values = [span.values for span in self.grid.spans]
        if self.measured is self:
            return self._marginal(self.likelihood.at(values), self._tilt)
        points, mean = self._calibrated(values, ORDER)
        levels = self._marginal(self.likelihood.at(points), self._tilt)
        shift, sigma = (np.array(list(map(mean, x))) for x in (levels.shift, levels.sigma))
        return Marginal(mean(None), levels.profile, shift, sigma)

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
        return self.rough(self.likelihood - part).grid.ln_evidence

    def draws(self, count: int) -> dict[str, FloatArray]:
        """Return `count` points of the grid that stand for `measured`, with no randomness."""
        if self.measured is not self:
            return self.measured.draws(count)
        total = self.grid.mass.cumsum()
        flat = np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])
        points = np.unravel_index(flat, self.grid.mass.shape)
        return {s.name: s.values[i] for s, i in zip(self.grid.spans, points, strict=True)}

    def _cumulatives(self) -> Cumulatives:
        grid, scale_points = self.grid, self.likelihood.scale_points
        curves = cumulatives(grid, self.constants)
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

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of a result from which, with its table, the posterior follows."""
        own = {"priors": describe_priors(self.priors), "bounds": dict(self.bounds)}
        return own | {"resolution": self.resolution, **self.constants}

    @classmethod
    def of(cls, likelihood: LikelihoodTable, attrs: Mapping[Any, Any]) -> "Posterior":
        """Invert `attrs`."""
        priors, bounds = recorded_priors(attrs), recorded(attrs, "bounds")
        return cls(likelihood, priors, bounds, attrs["resolution"], attrs)

    def rough(self, likelihood: LikelihoodTable) -> "Posterior":
        """Return the posterior of other data, on a grid that is just fine enough for its ln B."""
        return replace(self, likelihood=likelihood, resolution=self.resolution / 2)

    @cached_property
    def fields(self) -> dict[str, Any]:
        """The variables of a result that describe the posterior."""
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

    def edge_findings(self, curves: Cumulatives | None = None) -> list[Finding]:
        """Say which parameters lean on an edge of their prior, in these `curves` or its own."""
        findings, priors, bounds = [], as_given(self.priors), dict(self.bounds)
        if "merger_rate" in priors:
            low, high = (x * self.priors["duty_cycle"].per_duty_cycle for x in bounds["duty_cycle"])
            bounds["merger_rate"] = (low if low > 1e-11 * high else 0, high)
        for name, (values, below) in (curves or self._cumulatives()).items():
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
                    message = (
                        f"the posterior of {name} leans on the {edge} edge of its prior, "
                        f"{value:.3g}: {advice}"
                    )
                    findings.append(Finding(message, Check.PRIOR_EDGE, subject=name))
        return findings
