"""A population of mergers as weights on a fixed grid of masses and redshifts.

The grid does not move when the population's shape does, so whatever is computed on it is linear in
the weights, and smooth in the shape.
"""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.physics.binaries import BinaryPopulation, Shape
from gwpopcorn.physics.energy import squared_strain

__all__ = ["MergerGrid", "TabulatedModel", "WeightModel", "reshaped"]

_MASS_STEP, _REDSHIFT_STEP = 0.03, 0.06  # in their logarithms
_RATIO_EDGES = np.linspace(0, 1, 17)
_RATIOS = (_RATIO_EDGES[1:] + _RATIO_EDGES[:-1]) / 2
_STRAY = 1e-3  # the fraction of a model's mergers that may lie off the grid
# Along each side of a cell, at which a model is evaluated. Its middle alone misplaces a sharp edge
# in mass, by up to 4% in the mergers' mean energy, and one in redshift by 6% in their number.
_POINTS = 4
_OTHER_COSMOLOGY = 0.03  # in dV/dz. The Planck results differ by less, and WMAP's by more.
_NEAR = np.array([0.02, 0.04])  # redshifts from which a model's rate is carried to z = 0


def _edges(step: float, low: float, high: float) -> FloatArray:
    """Return the values exp(n step), for whole n, that cover `low` to `high`."""
    return np.exp(step * np.arange(np.floor(np.log(low) / step), np.ceil(np.log(high) / step) + 1))


def _widened(edges: FloatArray, step: float, shape: Shape, name: str) -> FloatArray:
    """Return `edges` if they cover the `shape`'s limits on `name`, or else wider ones."""
    first, last = edges[[0, -1]]
    low, high = shape.get(f"{name}_min", first), shape.get(f"{name}_max", last)
    if 0 < low < first or last < high < np.inf:
        return _edges(step, min(first, low / 1.2), max(last, high * 1.2))
    return edges


def reshaped(
    binaries: BinaryPopulation, parameters: Collection[str], shape: Mapping[str, Any]
) -> tuple[BinaryPopulation, dict[str, float]]:
    """Return `binaries` with the fields in `shape`, and the rest, which are among `parameters`."""
    fields = dict(shape)
    changes = {name: fields.pop(name) for name in shape if name in parameters}
    return replace(binaries, **fields) if fields else binaries, changes


class _Watched(dict[str, FloatArray]):
    """A model's variables, which note those that it reads: a density is per unit of those."""

    read: frozenset[str] = frozenset()

    def __getitem__(self, name: str) -> FloatArray:
        self.read |= {name}
        return super().__getitem__(name)


class TabulatedModel:
    """One factor of a `WeightModel`, by its `values` on a grid. It has no parameters."""

    variable_names = ()  # where bilby looks for them

    def __init__(self, name: str, values: ArrayLike) -> None:
        self.__name__, self._values = name, np.asarray(values)

    def __call__(self, dataset: Mapping[str, FloatArray]) -> FloatArray:
        np.broadcast(self._values, dataset["mass_1"], dataset["redshift"])  # refuses another grid
        return self._values


@dataclass(frozen=True, eq=False)
class WeightModel:
    """A density over ``mass_1``, ``mass_ratio`` and ``redshift`` in the manner of gwpopulation."""

    model: Any
    parameters: Mapping[str, float]

    @classmethod
    def of(cls, given: Any, parameters: Mapping[str, float] | None) -> "WeightModel":
        """Take a `bilby.hyper.model.Model`, or one or more of the functions that it takes."""
        models = getattr(given, "models", given if isinstance(given, list | tuple) else [given])
        if not models or not all(map(callable, models)):
            raise InputError(
                f"model must be a gwpopulation model, or a list of them, not {given!r}"
            )
        return cls(tuple(models), {name: float(x) for name, x in (parameters or {}).items()})

    @property
    def description(self) -> dict[str, Any]:
        """What a result records."""
        names = [getattr(each, "__name__", type(each).__name__) for each in self.model]
        return {"models": names, **self.parameters}

    def _factors(self) -> list[Callable[..., FloatArray]]:
        from bilby.hyper.model import Model

        factors = []
        for each in self.model:
            # A spline of gwpopulation's keeps the masses of its first call, whatever comes later.
            if hasattr(each, "_norm_spline"):
                each = copy.copy(each)
                each._norm_spline = None
            factors.append(Model([each], cache=False).prob)
        return factors

    def _values(self, mass: FloatArray, ratio: FloatArray, z: FloatArray) -> list[FloatArray]:
        """Return each factor, averaged over the cells around these middles, evenly spaced in ln.

        Their product is a density in the heavier mass and the ratio, (redshift, mass and ratio).
        """
        if all(isinstance(each, TabulatedModel) for each in self.model):
            data = {"mass_1": np.repeat(mass, len(ratio)), "redshift": z[:, None]}
            return [each(data) for each in self.model]
        steps = (np.arange(_POINTS) + 0.5) / _POINTS - 0.5
        # The points within the cells, (mass, ratio, step in mass, step in ratio), in one row.
        mass = mass[:, None, None, None] * (mass[1] / mass[0]) ** steps[:, None]
        ratio = ratio[:, None, None] + (ratio[1] - ratio[0]) * steps
        mass, ratio = map(np.ravel, np.broadcast_arrays(mass, ratio))
        variables = {"mass_1": mass, "mass_ratio": ratio, "mass_2": mass * ratio}
        z = np.outer(z, np.exp(_REDSHIFT_STEP * steps)).reshape(-1, 1)
        given = [_Watched(variables, redshift=z) for _ in self.model]
        with np.errstate(invalid="ignore", divide="ignore"):  # outside the model's range
            values = [
                each(data, **self.parameters)
                for each, data in zip(self._factors(), given, strict=True)
            ]
        in_two_masses = [index for index, data in enumerate(given) if "mass_2" in data.read]
        if in_two_masses and not any("mass_ratio" in data.read for data in given):
            values[in_two_masses[0]] = values[in_two_masses[0]] * mass  # dm_2 = m_1 dq

        def averaged(x: FloatArray) -> FloatArray:
            if x.shape[-1:] == mass.shape:
                x = x.reshape(*x.shape[:-1], -1, _POINTS**2).mean(axis=-1)
            if x.ndim == 2 and len(x) == len(z):
                x = x.reshape(-1, _POINTS, x.shape[1]).mean(axis=1)
            return x

        return [averaged(np.asarray(x)) for x in values]

    def check_cosmology(self, binaries: BinaryPopulation) -> None:
        """Raise `InputError` if the model's volumes are not those that go with our distances."""
        z = np.array([0.1, 1.0, 3.0])
        for each in (each for each in self.model if hasattr(each, "dvc_dz")):
            theirs = each.dvc_dz(z, **self.parameters) / 1e9  # Gpc^3
            ratio = np.asarray(theirs) / (binaries._volume(z) * (1 + z))
            error = np.abs(ratio - 1).max()
            if error > _OTHER_COSMOLOGY:
                raise InputError(
                    f"the population's model has another cosmology than its binaries, by "
                    f"{error:.0%} in volume: give it to BinaryPopulation. It cannot be inferred"
                )

    def check_range(self, lightest: float, heaviest: float) -> None:
        """Raise `InputError` if the heavier mass of many mergers lies outside these."""
        if any(isinstance(each, TabulatedModel) for each in self.model):
            return
        mass = np.geomspace(lightest / 4, heaviest * 5, 250)
        density = self.density(mass, _RATIOS, _NEAR).sum(axis=(1, 2))
        outside = (mass < lightest / 1.02) | (mass > heaviest * 1.02)
        part = np.average(outside, weights=density * mass)
        if len(density) > 1 and part > _STRAY:  # a model without masses has one value
            raise InputError(
                f"{part:.1%} of the mergers of the population's model have a heavier mass outside "
                f"{lightest:g} to {heaviest:g} solar masses, which is all that a model may cover"
            )

    def tabulated(self, mass: FloatArray, ratio: FloatArray, z: FloatArray) -> dict[str, Any]:
        """Return `description` with the ``values`` of each factor, for `TabulatedModel`."""
        values = [np.asarray(each).tolist() for each in self._values(mass, ratio, z)]
        return self.description | {"values": values}

    def density(self, mass: FloatArray, ratio: FloatArray, z: FloatArray) -> FloatArray:
        """Return the density on the product of the three axes, with length 1 where it is flat."""
        try:
            values = np.asarray(math.prod(self._values(mass, ratio, z)), float)
            values = np.atleast_2d(values).T
            values = values.reshape(*((len(mass), len(ratio)) if len(values) > 1 else (1, 1)), -1)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"the population's model cannot be evaluated ({error!r}): it may use mass_1, "
                "mass_ratio, mass_2 and redshift, and needs all of its parameters"
            ) from error
        if not (np.isfinite(values).all() and values.min() >= 0 and values.any()):
            raise InputError("the population's model must give a finite density that is not all 0")
        return values


@dataclass(frozen=True, eq=False)
class MergerGrid:
    """Cells in the heavier source-frame mass, the mass ratio and the redshift."""

    binaries: BinaryPopulation
    model: WeightModel | None
    mass_edges: FloatArray
    redshift_edges: FloatArray

    @classmethod
    def of(cls, binaries: BinaryPopulation, model: WeightModel | None = None) -> "MergerGrid":
        """Return a grid that holds the population."""
        masses = (2.0, 200.0) if model else (binaries.mass_min, binaries.mass_max)
        if model:
            model.check_range(*masses)
        redshifts = _edges(_REDSHIFT_STEP, binaries.z_min, binaries.z_max)
        return cls(binaries, model, _edges(_MASS_STEP, *masses), redshifts)

    def holding(self, shape: Shape) -> "MergerGrid":
        """Return the grid itself if it holds the population of this `shape`, or a wider one."""
        mass = _widened(self.mass_edges, _MASS_STEP, shape, "mass")
        z = _widened(self.redshift_edges, _REDSHIFT_STEP, shape, "z")
        if mass is self.mass_edges and z is self.redshift_edges:
            return self
        return replace(self, mass_edges=mass, redshift_edges=z)

    def holding_all(self, shapes: Sequence[Shape]) -> "MergerGrid":
        """Return a grid that holds all of these `shapes`, which have the same parameters."""
        ends = {n: (min if n.endswith("_min") else max)(x[n] for x in shapes) for n in shapes[0]}
        return self.holding(ends)

    @cached_property
    def axes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The middles of the cells."""
        mass, z = (np.sqrt(x[1:] * x[:-1]) for x in (self.mass_edges, self.redshift_edges))
        return mass, _RATIOS, z

    @property
    def model_axes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Where the model is evaluated: `axes`, with two redshifts more for the local rate."""
        return *self.axes[:2], np.r_[_NEAR, self.axes[2]]

    @cached_property
    def seen_masses(self) -> tuple[FloatArray, FloatArray]:
        """The two masses at the detector, (mass, ratio, redshift)."""
        mass, ratio, z = np.ix_(*self.axes)
        return mass * (1 + z) + 0 * ratio, mass * ratio * (1 + z)

    def energy(self, frequency: float, spin: float | None = None) -> FloatArray:
        """Return each cell's |h|^2 at `frequency`, averaged over orientation."""
        spin = self.binaries.spin_mean if spin is None else spin
        strain = squared_strain(
            *self.seen_masses, np.array(frequency), self.binaries.approximant, spin
        )
        return strain / self._distance**2

    @cached_property
    def _distance(self) -> FloatArray:
        widest = replace(self.binaries, z_max=max(self.redshift_edges[-1], self.binaries.z_max))
        return widest.luminosity_distance(self.axes[2])

    @cached_property
    def _energy_at_25_hz(self) -> FloatArray:
        return self.energy(25.0)

    def by_redshift(self, shape: Shape) -> tuple[FloatArray, FloatArray]:
        """Return the number of mergers at each redshift and their energy, in arbitrary units."""
        volumes, spin = self.volumes(shape), shape.get("spin_mean")
        energy = self._energy_at_25_hz if spin is None else self.energy(25.0, spin)
        return volumes.sum(axis=(0, 1)), np.einsum("mqz,mqz->z", volumes, energy)

    @cached_property
    def totals(self) -> FloatArray:
        """The sums of `by_redshift` for the population as it was given."""
        return np.sum(self.by_redshift({}), axis=1)

    def relative_rate(self, shape: Shape) -> FloatArray:
        """Return R(z) / R(0) at each redshift."""
        shells = self.binaries._volume(self.axes[2]) * np.diff(self.redshift_edges)
        return self.volumes(shape).sum(axis=(0, 1)) / shells

    def volumes(self, shape: Shape | None = None) -> FloatArray:
        """Return each cell's mergers a year, for a local rate of 1 per Gpc^3 and year.

        `shape` changes fields of the binaries, or parameters of the model.
        """
        parameters = self.model.parameters if self.model else {}
        binaries, changes = reshaped(self.binaries, parameters, shape or {})
        # The probability of each cell in the heavier mass, and of each ratio given that mass.
        table, heavier, lighter = binaries._mass_table
        first = np.diff(np.interp(self.mass_edges, table, heavier)) / heavier[-1]
        second = np.diff(np.interp(np.outer(self.axes[0], _RATIO_EDGES), table, lighter))
        # A cell's middle may lie below the least mass, where the two masses are equal.
        second[:, -1] += 1e-300
        masses = (first[:, None] * (second / second.sum(axis=1, keepdims=True)))[..., None]
        redshifts = np.diff(np.interp(self.redshift_edges, *binaries._redshift_table))
        if self.model is None:
            return masses * redshifts

        model = replace(self.model, parameters={**parameters, **changes})
        density = model.density(*self.model_axes)
        model.check_cosmology(binaries)
        if density.shape[0] > 1:  # the model replaces the masses
            masses = np.diff(self.mass_edges)[:, None, None]
        weights = masses * density
        totals = weights.sum(axis=(0, 1))
        if len(totals) == 1:  # it leaves the redshifts as they are
            return weights / totals * redshifts
        # The model's density in redshift includes the volume and the time dilation. Its rate at the
        # two redshifts `_NEAR` is carried to z = 0 as a power of 1 + z.
        ln_rate, ln_stretch = np.log(totals[:2] / binaries._volume(_NEAR)), np.log1p(_NEAR)
        local = np.exp(ln_rate[0] - ln_stretch[0] * np.diff(ln_rate) / np.diff(ln_stretch))
        widths = np.diff(np.clip(self.redshift_edges, binaries.z_min, binaries.z_max))
        return weights[..., 2:] * widths / local
