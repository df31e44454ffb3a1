"""The masses, spins and redshifts of merging black holes."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.special import expit, ndtri

from gwpopcorn.core.errors import (
    Finite,
    Fraction,
    InputError,
    Positive,
    check_choice,
    check_fields,
    check_number,
)
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.units import convert_fields

__all__ = ["BinaryPopulation", "Shape", "Sources", "as_binary_population"]

_POINTS = 8193  # in each table of a cumulative distribution
_FASTEST_SPIN = 0.95

Shape = Mapping[str, float]
"""Values for some fields of a `BinaryPopulation`, or for parameters of a population's model."""


class Sources(NamedTuple):
    """Binaries that stand for a population: masses at the detector, and distances in Mpc.

    Each `weight` is the fraction of the population that one stands for.
    """

    mass_1: FloatArray
    mass_2: FloatArray
    distance: FloatArray
    weight: FloatArray


@dataclass(frozen=True, kw_only=True)
class BinaryPopulation:
    """Black-hole binaries: power-law-plus-peak masses, and a rate that evolves.

    The default masses are the medians of GWTC-3. The merger rate per comoving volume and source
    time follows Madau and Dickinson's star formation rate,
    ``(1 + z)^rate_rise / (1 + ((1 + z) / (1 + z_peak))^(rate_rise + rate_fall))``.

    Parameters
    ----------
    mass_index
        The heavier mass has a density proportional to ``mass_1^-mass_index``, beside the peak.
    ratio_index
        The lighter mass has a density proportional to ``mass_2^ratio_index``.
    mass_min, mass_max
        Limits of the power law, in solar masses in the source's frame.
    mass_smoothing
        Both densities rise smoothly from 0 over this range above `mass_min`.
    peak_fraction, peak_mass, peak_width
        The weight, mean and standard deviation of the Gaussian peak.
    rate_rise, rate_fall, z_peak
        The shape of the merger rate.
    z_min, z_max
        The range of redshifts.
    spin_mean, spin_width
        The mean and standard deviation of each hole's dimensionless spin along the orbital axis.
        An approximant without spins gets none.
    spin_in_plane
        The standard deviation of the other two components, which make the orbit precess. It needs
        an approximant such as IMRPhenomXPHM.
    approximant
        The name of a PyCBC waveform.
    cosmology
        The name of one of astropy's cosmologies, or any astropy cosmology, which is kept as YAML.

    Examples
    --------
    >>> population = BinaryPopulation(z_max=2)
    >>> as_binary_population(population.to_json()) == population
    True
    """

    mass_index: Finite = 3.4
    ratio_index: Finite = 1.08
    mass_min: Positive = 5.08
    mass_max: Finite = 86.85
    mass_smoothing: Finite = 4.83
    peak_fraction: Fraction = 0.04
    peak_mass: Positive = 33.73
    peak_width: Positive = 3.56
    rate_rise: Finite = 2.7
    rate_fall: Finite = 2.9
    z_peak: Positive = 1.9
    z_min: Positive = 0.01
    z_max: Finite = 10.0
    approximant: str = "IMRPhenomD"
    cosmology: str = "Planck18"
    spin_mean: Finite = 0.05
    spin_width: Fraction = 0.12
    spin_in_plane: Fraction = 0.0

    def __post_init__(self) -> None:
        convert_fields(self)
        check_fields(self)
        for field in fields(self):
            if field.type is not str:  # so that 2 and 2.0 are recorded alike
                object.__setattr__(self, field.name, float(getattr(self, field.name)))
        check_number("mass_smoothing", self.mass_smoothing, 0)
        check_number("spin_mean", self.spin_mean, -_FASTEST_SPIN, _FASTEST_SPIN)
        if self.mass_min >= self.mass_max:
            raise InputError(
                f"mass_min, {self.mass_min:g}, must be below mass_max, {self.mass_max:g}"
            )
        if self.z_min >= self.z_max:
            raise InputError(f"z_min, {self.z_min:g}, must be below z_max, {self.z_max:g}")
        if self.peak_fraction and not self.mass_min <= self.peak_mass <= self.mass_max:
            raise InputError(
                f"peak_mass, {self.peak_mass:g}, must lie between mass_min and mass_max, "
                f"unless peak_fraction is 0"
            )
        if not isinstance(self.approximant, str):
            raise InputError(f"approximant must be a name, not {self.approximant!r}")
        object.__setattr__(self, "cosmology", _cosmology_text(self.cosmology))

    def to_json(self) -> str:
        """Return the text from which `as_binary_population` makes this population again."""
        return json.dumps(asdict(self))

    def draw(self, uniforms: ArrayLike) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Turn rows of three numbers in [0, 1] into binaries, as they reach a detector.

        Returns
        -------
        mass_1, mass_2, redshift
            Each rises with its own column of `uniforms`. Masses are in solar masses in the
            source's frame, and `mass_1` is the heavier.
        """
        uniforms = np.asarray(uniforms, dtype=float)
        if uniforms.ndim != 2 or uniforms.shape[1] != 3:
            raise InputError(f"uniforms must have the shape (n, 3), not {uniforms.shape}")
        if not np.all((uniforms >= 0) & (uniforms <= 1)):
            raise InputError("uniforms must lie between 0 and 1")
        mass, heavier, lighter = self._mass_table
        mass_1 = np.interp(uniforms[:, 0] * heavier[-1], heavier, mass)
        # The lighter mass has one distribution for every binary, cut off at the heavier mass.
        mass_2 = np.interp(uniforms[:, 1] * np.interp(mass_1, mass, lighter), lighter, mass)
        z, nearer = self._redshift_table
        redshift = np.interp(uniforms[:, 2] * nearer[-1], nearer, z)
        return mass_1, np.minimum(mass_2, mass_1), redshift

    def _sources(self, uniforms: FloatArray, thinning: FloatArray | float = 1) -> Sources:
        """Return a source for each row of `uniforms`, with its weight multiplied by `thinning`.

        The redshifts are log-uniform, so that the rare near sources are well sampled.
        """
        mass_1, mass_2, _ = self.draw(uniforms)
        z = self.z_min * (self.z_max / self.z_min) ** uniforms[:, 2]
        weight = self.redshift_density(z) * z * thinning
        distance = self.luminosity_distance(z)
        return Sources(mass_1 * (1 + z), mass_2 * (1 + z), distance, weight / weight.sum())

    def _spins(self, uniforms: FloatArray) -> FloatArray:
        """Turn numbers in (0, 1), (..., 3), into spins. The last component is along the orbit."""
        widths = np.array([self.spin_in_plane, self.spin_in_plane, self.spin_width])
        spins = ndtri(uniforms) * widths + [0, 0, self.spin_mean]
        size = np.linalg.norm(spins, axis=-1, keepdims=True)
        return spins * (_FASTEST_SPIN / np.maximum(size, _FASTEST_SPIN))

    def redshift_density(self, redshift: ArrayLike) -> FloatArray:
        """Return the probability density of the redshift of a merger that reaches a detector."""
        z = np.asarray(redshift, dtype=float)
        inside = np.clip(z, self.z_min, self.z_max)
        return (z == inside) * self._volume_rate(inside) / self._redshift_table[1][-1]

    def luminosity_distance(self, redshift: ArrayLike) -> FloatArray:
        """Return the luminosity distance, in Mpc."""
        z = np.asarray(redshift, dtype=float)
        if np.all((z >= 0) & (z <= self.z_max)):
            return z * self._geometry(np.log1p(z))[..., 0]
        return _cosmology(self.cosmology).luminosity_distance(z).to_value("Mpc")

    def events_per_second(self, local_rate: float) -> float:
        """Return the mergers that pass a detector each second, for a rate at z = 0 in /Gpc^3/yr."""
        return float(local_rate * self._redshift_table[1][-1] / units.yr.to(units.s))

    @property
    def _geometry(self) -> CubicSpline:
        return _geometry(self.cosmology, max(self.z_max, BinaryPopulation.z_max))

    def _relative_rate(self, z: FloatArray) -> FloatArray:
        """Return R(z) / R(0)."""
        turn, peak = self.rate_rise + self.rate_fall, 1 + self.z_peak
        return (1 + z) ** self.rate_rise * (1 + peak**-turn) / (1 + ((1 + z) / peak) ** turn)

    def _volume(self, z: FloatArray) -> FloatArray:
        """Return (dV_c/dz) / (1 + z), in Gpc^3; the last factor is time dilation."""
        return z**2 * self._geometry(np.log1p(z))[..., 1] / (1 + z)

    def _volume_rate(self, z: FloatArray) -> FloatArray:
        """Return the mergers a year per unit redshift, for a local rate of 1 /Gpc^3/yr."""
        return self._relative_rate(z) * self._volume(z)

    @cached_property
    def _redshift_table(self) -> tuple[FloatArray, FloatArray]:
        """Redshifts, and the mergers a year within each, for a local rate of 1 /Gpc^3/yr."""
        z = np.geomspace(self.z_min, self.z_max, _POINTS)
        return z, cumulative_trapezoid(self._volume_rate(z), z, initial=0)

    @cached_property
    def _mass_table(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Masses, and the cumulative distributions of the heavier and lighter, unnormalised."""
        mass = np.geomspace(self.mass_min, self.mass_max, _POINTS)
        x = np.clip((mass - self.mass_min) / (self.mass_smoothing or 1e-300), 1e-9, 1 - 1e-9)
        # The Planck taper, which rises from 0 to 1 as x does.
        smoothing = expit(1 / (1 - x) - 1 / x)
        power = (mass / self.mass_min) ** -self.mass_index
        heavier = (1 - self.peak_fraction) * power / np.trapezoid(power, mass)
        if self.peak_fraction:
            peak = np.exp(-0.5 * ((mass - self.peak_mass) / self.peak_width) ** 2)
            heavier += self.peak_fraction * peak / np.trapezoid(peak, mass)
        densities = smoothing * np.array([heavier, mass**self.ratio_index])
        first, second = cumulative_trapezoid(densities, mass, initial=0)
        return mass, first, second


def _cosmology(text: str) -> Any:
    from astropy import cosmology

    if text in cosmology.realizations.available:
        return getattr(cosmology, text)
    return cosmology.Cosmology.from_format(text, format="yaml")


@lru_cache(maxsize=8)
def _geometry(cosmology: str, z_max: float) -> CubicSpline:
    """D_L / z in Mpc and (dV_c/dz) / z^2 in Gpc^3 against ln(1 + z): smooth down to z = 0."""
    # astropy does an integral for each redshift, which is too slow for millions of them.
    x = np.linspace(1e-4, 1, 128) * np.log1p(z_max)
    z, universe = np.expm1(x), _cosmology(cosmology)
    distance = universe.luminosity_distance(z).to_value("Mpc")
    volume = 4 * np.pi * universe.differential_comoving_volume(z).to_value("Gpc3/sr")
    return CubicSpline(x, np.column_stack([distance / z, volume / z**2]))


def _cosmology_text(given: Any) -> str:
    if isinstance(given, str) and (given == "Planck18" or given.startswith("!astropy.cosmology")):
        return given  # without the slow import
    from astropy import cosmology

    names = cosmology.realizations.available
    if not isinstance(given, cosmology.FLRW):
        check_choice("cosmology", given, names)
        return given
    if given.name in names and given == getattr(cosmology, given.name):
        return given.name
    return given.to_format("yaml")


def as_binary_population(given: BinaryPopulation | Mapping[str, Any] | str) -> BinaryPopulation:
    """Return the population described by a mapping of its fields, or by their JSON.

    Raises
    ------
    InputError
        If `given` is neither, or a field is unknown or not valid.
    """
    if isinstance(given, BinaryPopulation):
        return given
    try:
        values = json.loads(given) if isinstance(given, str) else given
    except ValueError:
        values = None
    if not isinstance(values, Mapping):
        raise InputError(
            f"a population of binaries must be a BinaryPopulation or a mapping of its fields, "
            f"not {given!r}"
        )
    for name in values:
        check_choice("field of BinaryPopulation", name, [f.name for f in fields(BinaryPopulation)])
    if isinstance(given, str) and "cosmology" in values and "spin_mean" not in values:
        values = {**values, "spin_mean": 0, "spin_width": 0}  # a record of format version 1
    return BinaryPopulation(**values)
