"""Tables of mergers: drawn from a population at Poisson times, or chosen by the user."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.errors import Finding, InputError, check_choice, check_number
from gwpopcorn.io.noise_curves import NoiseCurve
from gwpopcorn.physics.binaries import BinaryPopulation, as_binary_population
from gwpopcorn.physics.energy import has_spins, omega_seconds
from gwpopcorn.schema import FloatArray
from gwpopcorn.simulation.scenario import random_stream
from gwpopcorn.units import plain

__all__ = ["Arrivals", "Mergers", "chosen_population"]

_STRETCH = 4096  # seconds of GPS time that share a random stream
_LOCAL_RATE = 20.0  # per Gpc^3 per year
_MOST_PER_SECOND = 100


@dataclass(frozen=True, eq=False)
class Mergers:
    """One entry for each merger: its time at the Earth's centre, and its source-frame masses.

    `spin_1` and `spin_2` lie along the orbital axis, and the others in its plane at 20 Hz.
    """

    gps_time: FloatArray
    mass_1: FloatArray
    mass_2: FloatArray
    redshift: FloatArray
    distance: FloatArray
    ra: FloatArray
    dec: FloatArray
    polarisation: FloatArray
    inclination: FloatArray
    phase: FloatArray
    spin_1: FloatArray
    spin_2: FloatArray
    spin_1x: FloatArray
    spin_1y: FloatArray
    spin_2x: FloatArray
    spin_2y: FloatArray

    def __len__(self) -> int:
        return len(self.gps_time)

    def __getitem__(self, chosen: NDArray[Any]) -> "Mergers":
        return Mergers(**{name: column[chosen] for name, column in vars(self).items()})

    @property
    def seen_masses(self) -> tuple[FloatArray, FloatArray]:
        """The masses as a detector sees them."""
        return self.mass_1 * (1 + self.redshift), self.mass_2 * (1 + self.redshift)

    def omega(self, approximant: str, duration: float) -> FloatArray:
        """Return the Omega at 25 Hz of each merger, spread over `duration` seconds."""
        spin = (self.mass_1 * self.spin_1 + self.mass_2 * self.spin_2) / (self.mass_1 + self.mass_2)
        return omega_seconds(*self.seen_masses, self.distance, approximant, spin) / duration

    @classmethod
    def from_table(cls, table: Any, population: BinaryPopulation) -> "Mergers":
        """Read a Dataset, DataFrame or mapping of columns. Angles, spins and z default to 0."""
        if not hasattr(table, "keys"):
            raise InputError(f"injections must be a table of columns, not a {type(table).__name__}")
        names = [field.name for field in fields(cls)]
        given = [str(name) for name in table.keys()]  # noqa: SIM118
        given = [n for n in given if n not in ("omega", "gps_start") and not n.startswith("snr_")]
        for name in given:
            check_choice("column of injections", name, names)
        for needed in (["gps_time"], ["mass_1"], ["mass_2"], ["distance", "redshift"]):
            if not set(needed) & set(given):
                raise InputError(f"the injections lack the column {' or '.join(needed)}")
        values = {name: _in_standard_unit(name, table[name]) for name in given}
        try:
            arrays = [np.array(values.get(n, 0), dtype=float, ndmin=1) for n in names]
            columns = dict(zip(names, np.broadcast_arrays(*arrays), strict=True))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"injections need columns of numbers, of one length: {error}"
            ) from None
        for name, column in columns.items():
            if column.ndim != 1 or not np.isfinite(column).all():
                raise InputError(f"{name} of the injections must be one column of finite numbers")
        if (columns["redshift"] < 0).any():
            raise InputError("redshift of the injections must not be negative")
        if "distance" not in given:
            columns["distance"] = population.luminosity_distance(columns["redshift"])
        for name in ("mass_1", "mass_2", "distance"):
            if (columns[name] <= 0).any():
                raise InputError(f"{name} of the injections must be positive")
        return cls(**columns)[np.argsort(columns["gps_time"], kind="stable")]


def _in_standard_unit(name: str, column: Any) -> Any:
    if getattr(column, "unit", None) is not None:
        column = getattr(column, "quantity", column)  # a column of an astropy Table
    return plain("time" if name == "gps_time" else name, column)


def chosen_population(
    population: BinaryPopulation | Mapping[str, Any] | str | None,
    z_max: float | None,
    approximant: str | None,
) -> BinaryPopulation:
    """Return `population`, or the default one, with the shortcuts that are given applied."""
    base = BinaryPopulation() if population is None else as_binary_population(population)
    shortcuts: dict[str, Any] = {"z_max": z_max, "approximant": approximant}
    changes = {name: value for name, value in shortcuts.items() if value is not None}
    return replace(base, **changes) if changes else base


@dataclass(frozen=True)
class Arrivals:
    """A Poisson process of mergers, `per_second`, which a seed fixes for all of GPS time."""

    population: BinaryPopulation
    per_second: float
    seed: int

    @classmethod
    def at_rate(
        cls,
        population: BinaryPopulation,
        seed: int,
        merger_rate: float | None,
        duty_cycle: float | None,
        segment_duration: float,
    ) -> "Arrivals":
        """Set the rate by the local merger rate, or by the chance that a segment has a merger."""
        if duty_cycle is None:
            rate = _LOCAL_RATE if merger_rate is None else merger_rate
            check_number("merger_rate", rate, 0)
            per_second = population.events_per_second(rate)
        elif merger_rate is not None:
            raise InputError("give merger_rate or duty_cycle, not both: each fixes the other")
        elif not isinstance(duty_cycle, Real) or not 0 <= float(duty_cycle) < 1:
            raise InputError(f"duty_cycle must be at least 0 and below 1, not {duty_cycle!r}")
        else:
            per_second = abs(math.log1p(-duty_cycle)) / segment_duration
        if per_second > _MOST_PER_SECOND:
            raise InputError(
                f"that rate is {per_second:.3g} mergers a second, too many to make one by one: "
                f"simulate them as a foreground"
            )
        return cls(population, per_second, seed)

    def rates(self, segment_duration: float) -> dict[str, float]:
        """Return the duty cycle and the local merger rate."""
        return {
            "duty_cycle": abs(math.expm1(-self.per_second * segment_duration)),
            "merger_rate": self.per_second / self.population.events_per_second(1),
        }

    def findings(self, bins: Bins, noise: Mapping[str, NoiseCurve]) -> list[Finding]:
        """Say in what ways these mergers break the assumptions of a search in `bins`."""
        if not self.per_second:
            return []
        # Late, because scipy.stats is slow to import.
        from gwpopcorn.physics.assumptions import MergersInBand, overlap_findings

        inverse_noise = np.mean([1 / curve(bins.frequency) for curve in noise.values()], axis=0)
        n_averages = bins.n_averages.astype(float)
        band = (bins.frequency, n_averages, inverse_noise, bins.segment_duration)
        findings = MergersInBand(self.population, *band).findings()
        return findings + overlap_findings(self.per_second * bins.segment_duration)

    def between(self, start: float, stop: float) -> Mergers:
        """Return the mergers from GPS `start` up to `stop`, in order of time."""
        rows = [np.empty((0, 15))]
        stretches = range(math.floor(start / _STRETCH), math.ceil(stop / _STRETCH))
        for stretch in stretches if self.per_second else ():
            rng = random_stream(self.seed, "mergers", stretch)
            drawn = rng.random((rng.poisson(self.per_second * _STRETCH), 9))
            drawn[:, 0] = (stretch + np.sort(drawn[:, 0])) * _STRETCH
            drawn = np.c_[drawn, rng.random((len(drawn), 6))]
            rows.append(drawn[(drawn[:, 0] >= start) & (drawn[:, 0] < stop)])
        u = np.concatenate(rows)
        mass_1, mass_2, redshift = self.population.draw(u[:, 1:4])
        spins = self.population._spins(u[:, 9:].reshape(-1, 2, 3))
        if spins.any() and not has_spins(self.population.approximant):
            spins[..., 2] = 0
        return Mergers(
            **{
                f"spin_{hole + 1}{axis}": spins[:, hole, index]
                for hole in range(2)
                for index, axis in enumerate(("x", "y", ""))
            },
            gps_time=u[:, 0],
            mass_1=mass_1,
            mass_2=mass_2,
            redshift=redshift,
            distance=self.population.luminosity_distance(redshift),
            ra=2 * np.pi * u[:, 4],
            dec=np.arcsin(2 * u[:, 5] - 1),
            polarisation=np.pi * u[:, 6],
            inclination=np.arccos(2 * u[:, 7] - 1),
            phase=4 * np.pi * u[:, 8],  # of the wave: a whole orbit, as higher modes need
        )

    def omega_gw(self, start: float, stop: float) -> float:
        """Return the Omega at 25 Hz of the mergers from GPS `start` up to `stop`."""
        edges = np.linspace(start, stop, 2 + int((stop - start) * self.per_second / 1e5))
        batches = map(self.between, edges[:-1], edges[1:])
        approximant = self.population.approximant
        return float(sum(batch.omega(approximant, stop - start).sum() for batch in batches))
