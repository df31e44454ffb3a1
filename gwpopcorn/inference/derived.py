"""The parameters that follow from a population's local rate and shape.

A table's `duty_cycle` and `omega_burst` are those that the given population has at the same local
rate, so the rate is a fixed multiple of the first. Another shape has more or fewer mergers, and
more or less energy, by factors that a result records in its attribute ``shape_factors``.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from gwpopcorn.errors import InputError
from gwpopcorn.likelihoods.model import Bounds
from gwpopcorn.physics.merger_grid import MergerGrid
from gwpopcorn.schema import FloatArray

__all__ = ["RATE_REDSHIFTS", "ShapeFactors", "exact_factors", "with_true_values"]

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

    def to_json(self) -> str:
        """Return the attribute of a result."""
        nodes = {name: values.tolist() for name, values in self.nodes.items()}
        return json.dumps({"nodes": nodes, "logs": self.logs.round(4).tolist()})

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "ShapeFactors | None":
        """Return those that a result records, if its population is one of mergers."""
        if "shape_factors" not in attrs:
            return None
        record = json.loads(attrs["shape_factors"])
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
