"""The distribution of each parameter on a grid, and of those that follow from them."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid

from gwpopcorn.inference.derived import ShapeFactors, with_true_values
from gwpopcorn.inference.grid import Grid, GridAxis
from gwpopcorn.inference.priors import recorded_priors
from gwpopcorn.physics.populations import UniformInVolume
from gwpopcorn.schema import FloatArray

__all__ = ["Cumulatives", "cumulatives", "derived_parameters", "prior_cumulatives"]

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
        for name, (low, high) in json.loads(result.attrs["bounds"]).items()
    ]
    curves: Cumulatives = {}
    # The priors are independent, so only the factors of omega_gw need a joint grid.
    factors = [span for span in spans if span.name in joint]
    for group in filter(None, [factors, *([span] for span in spans if span not in factors)]):
        grid = Grid(tuple(group), np.zeros([span.size for span in group]))
        curves |= cumulatives(grid, result.attrs if group is factors else {})
    return curves
