"""The parameters that follow from a population's local rate and shape.

A table's `duty_cycle` and `omega_burst` are those that the given population has at the same local
rate, so the rate is a fixed multiple of the first. Another shape has more or fewer mergers, and
more or less energy, by factors that a result records in its attribute ``shape_factors``.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import RegularGridInterpolator

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.grid import Grid, GridAxis
from gwpopcorn.inference.priors import recorded_priors
from gwpopcorn.inference.space import Bounds
from gwpopcorn.physics.merger_grid import MergerGrid
from gwpopcorn.physics.populations import UniformInVolume

__all__ = [
    "RATE_REDSHIFTS",
    "Cumulatives",
    "ShapeFactors",
    "cumulatives",
    "derived_parameters",
    "exact_factors",
    "prior_cumulatives",
    "with_true_values",
]

RATE_REDSHIFTS = np.r_[0, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3]
_NODES = 13


def exact_factors(grid: MergerGrid, shapes: list[dict[str, float]]) -> FloatArray:
    """Return for each shape the factors on the number and the energy, and then R(z) / R(0)."""
    rows = []
    for shape in shapes:
        grid = grid.holding(shape)
        ratios = np.sum(grid.by_redshift(shape), axis=1) / grid.totals if shape else np.ones(2)
        z, rate = np.r_[0, grid.axes[2]], np.r_[1, grid.relative_rate(shape)]
        # The first cells lie partly below the least redshift.
        kept = (z == 0) | (z > 1.1 * shape.get("z_min", grid.binaries.z_min))
        rows.append(np.r_[ratios, np.interp(RATE_REDSHIFTS, z[kept], rate[kept], right=0)])
    return np.array(rows)


@dataclass(frozen=True, eq=False)
class ShapeFactors:
    """The logarithms of `exact_factors`, on the product of the `nodes` of the varied parameters."""

    nodes: Mapping[str, FloatArray]
    logs: FloatArray

    @classmethod
    def measure(cls, grid: MergerGrid, bounds: Bounds) -> "ShapeFactors":
        """Tabulate within the `bounds` of the shape's parameters."""
        nodes = {name: np.linspace(*ends, _NODES) for name, ends in bounds.items()}
        shapes = [dict(zip(nodes, point, strict=True)) for point in product(*nodes.values())]
        try:
            logs = np.log(np.maximum(exact_factors(grid, shapes), 1e-9))
        except InputError as error:
            raise InputError(
                f"the priors allow a population that cannot exist ({error}): narrow them"
            ) from error
        return cls(nodes, logs.reshape(*[_NODES] * len(nodes), -1))

    @property
    def attrs(self) -> dict[str, Any]:
        """What a result records."""
        nodes = {name: values.tolist() for name, values in self.nodes.items()}
        return {"shape_factors": {"nodes": nodes, "logs": self.logs.round(4).tolist()}}

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "ShapeFactors | None":
        """Return those that a result records, if its population is one of mergers."""
        if (record := recorded(attrs, "shape_factors")) is None:
            return None
        return cls({n: np.array(x) for n, x in record["nodes"].items()}, np.array(record["logs"]))

    def at(self, values: Mapping[str, Any]) -> FloatArray:
        """Return the factors, along a last axis, at `values` that broadcast."""
        if not self.nodes:
            return np.exp(self.logs)
        table = RegularGridInterpolator(
            tuple(self.nodes.values()), self.logs, bounds_error=False, fill_value=None
        )
        return np.exp(table(tuple(np.asarray(values[name]) for name in self.nodes)))


def with_true_values(values: Mapping[str, Any], factors: FloatArray) -> dict[str, Any]:
    """Return the population's own duty cycle and energy densities, for the table's `values`."""
    number, energy = factors[..., 0], factors[..., 1]
    return {
        "duty_cycle": values["duty_cycle"] * number,
        "omega_burst": values["omega_burst"] * energy / number,
        "omega_gw": values["duty_cycle"] * values["omega_burst"] * energy,
    }


# The distribution of each parameter on a grid, and of those that follow from them.

Cumulatives = dict[str, tuple[FloatArray, FloatArray]]
"""For each parameter, increasing values and the probability below each."""

_PRIOR_POINTS, _SHAPE_POINTS = 513, 65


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


def cumulatives(grid: Grid, constants: Mapping[Any, Any]) -> Cumulatives:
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
        for name, (low, high) in recorded(result.attrs, "bounds").items()
    ]
    curves: Cumulatives = {}
    # The priors are independent, so only the factors of omega_gw need a joint grid.
    factors = [span for span in spans if span.name in joint]
    for group in filter(None, [factors, *([span] for span in spans if span not in factors)]):
        grid = Grid(tuple(group), np.zeros([span.size for span in group]))
        curves |= cumulatives(grid, result.attrs if group is factors else {})
    if "shape_energy" in result and len((own := curves["omega_gw"])[0]) > 1:
        each = np.outer(result["shape_energy"], own[0])
        omega = np.geomspace(each.min(), each.max(), 2 * _PRIOR_POINTS)
        curves["omega_gw"] = omega, np.mean([np.interp(omega, x, own[1]) for x in each], axis=0)
    elif "shape_energy" in result:  # at a fixed rate, each sample has one Omega_gw
        omega = np.sort(result["shape_energy"].values) * own[0]
        curves["omega_gw"] = omega, (np.arange(len(omega)) + 0.5) / len(omega)
    return curves
