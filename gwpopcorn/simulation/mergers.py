"""Simulated mergers: their table, and the strain that they make in detectors."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core.errors import Finding, InputError, check_choice, check_number
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.core.units import plain
from gwpopcorn.io.noise_curves import NoiseCurve
from gwpopcorn.physics.binaries import BinaryPopulation, as_binary_population
from gwpopcorn.physics.detectors import Site, antenna_pattern
from gwpopcorn.physics.energy import has_higher_modes, has_spins, omega_seconds
from gwpopcorn.physics.waveforms import PyCBCWaveform, chirp_mass, chirp_time
from gwpopcorn.simulation.scenario import random_stream

__all__ = [
    "Arrivals",
    "Curve",
    "Mergers",
    "Signals",
    "Transient",
    "add_to",
    "chosen_population",
    "fade_in",
    "response",
]

# Tables of mergers: drawn from a population at Poisson times, or chosen by the user.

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
        # Our own tables have further columns, which follow from the rest.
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
    return replace(base, **changes)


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
            # For Poisson times, ξ = 1 - exp(-rate T).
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
        findings = MergersInBand(self.population, *band).findings
        return findings + overlap_findings(self.per_second * bins.segment_duration)

    def between(self, start: float, stop: float) -> Mergers:
        """Return the mergers from GPS `start` up to `stop`, in order of time."""
        rows = [np.empty((0, 15))]
        stretches = range(math.floor(start / _STRETCH), math.ceil(stop / _STRETCH))
        # A row of uniform numbers sets one merger. Those of the spins are drawn after the rest.
        for stretch in stretches if self.per_second else ():
            rng = random_stream(self.seed, "mergers", stretch)
            drawn = rng.random((rng.poisson(self.per_second * _STRETCH), 9))
            drawn[:, 0] = (stretch + np.sort(drawn[:, 0])) * _STRETCH
            drawn = np.c_[drawn, rng.random((len(drawn), 6))]
            rows.append(drawn[(drawn[:, 0] >= start) & (drawn[:, 0] < stop)])
        table = np.concatenate(rows)
        mass_1, mass_2, redshift = self.population.draw(table[:, 1:4])
        ra, dec, polarisation, inclination, phase = table[:, 4:9].T
        spins = self.population._spins(table[:, 9:].reshape(-1, 2, 3))
        if spins.any() and not has_spins(self.population.approximant):
            spins[..., 2] = 0
        in_order = ("spin_1x", "spin_1y", "spin_1", "spin_2x", "spin_2y", "spin_2")
        return Mergers(
            gps_time=table[:, 0],
            mass_1=mass_1,
            mass_2=mass_2,
            redshift=redshift,
            distance=self.population.luminosity_distance(redshift),
            ra=2 * np.pi * ra,
            dec=np.arcsin(2 * dec - 1),
            polarisation=np.pi * polarisation,
            inclination=np.arccos(2 * inclination - 1),
            phase=4 * np.pi * phase,  # of the wave: a whole orbit, as higher modes need
            **dict(zip(in_order, spins.reshape(-1, 6).T, strict=True)),
        )

    def omega_gw(self, start: float, stop: float) -> float:
        """Return the Omega at 25 Hz of the mergers from GPS `start` up to `stop`."""
        # In batches of about 100,000, to bound the memory.
        edges = np.linspace(start, stop, 2 + int((stop - start) * self.per_second / 1e5))
        batches = map(self.between, edges[:-1], edges[1:])
        approximant = self.population.approximant
        return float(sum(batch.omega(approximant, stop - start).sum() for batch in batches))


# The strain that mergers make in detectors, and their signal-to-noise ratios.

Curve = Callable[[FloatArray], FloatArray]
Transient = tuple[int, FloatArray]  # the index of its first sample, and (detector, sample)

_FADE = (0.75, 0.9)  # signals fade in between these multiples of f_low
_MARGIN = 1.5  # s before and after a signal, for the ringing of the fade
_SNR_STEP = 0.5  # Hz
_IN_PLANE = ("1x", "1y", "2x", "2y")
# Approximants refuse to start, or to set the phase, near the merger. In solar masses times Hz:
_LATEST_START, _HEAVIEST = 1000.0, 200.0

_UNITS = {"gps_time": "s", "gps_start": "s", "mass_1": "Msun", "mass_2": "Msun", "distance": "Mpc"}
_UNITS |= dict.fromkeys(["ra", "dec", "polarisation", "inclination", "phase"], "rad")


def fade_in(frequency: FloatArray, f_low: float) -> FloatArray:
    """Return a response that rises smoothly from 0 to 1 just below the band."""
    return np.sin(np.interp(frequency, np.multiply(_FADE, f_low), [0, np.pi / 2])) ** 2


def add_to(strain: FloatArray, start: int, transient: Transient) -> None:
    """Add what falls of `transient` within `strain`, whose first sample has index `start`."""
    first, samples = transient
    low, high = max(first, start), min(first + samples.shape[-1], start + strain.shape[-1])
    if low < high:
        strain[..., low - start : high - start] += samples[..., low - first : high - first]


@dataclass(frozen=True)
class _Precessing(PyCBCWaveform):
    """A waveform with spins in the orbital plane too, under PyCBC's names."""

    in_plane: Mapping[str, float] = field(default_factory=dict)

    def _generate(self, domain: str, **arguments: float) -> Any:
        return super()._generate(domain, **arguments, **self.in_plane)


@dataclass(frozen=True)
class Signals:
    """Turns mergers into strain, which is complete from `f_low` up to the Nyquist frequency."""

    population: BinaryPopulation
    f_low: float

    def _lead(self, mass: FloatArray | float) -> FloatArray:
        """Return how long before its merger a signal of this chirp `mass` starts, in s."""
        frequency = _FADE[0] * self.f_low
        if has_higher_modes(self.population.approximant):
            frequency /= 2  # the m = 4 mode is in the band when the main one is at half of it
        # Post-Newtonian terms lengthen the inspiral by a few per cent.
        return 1.1 * chirp_time(mass, frequency) + _MARGIN

    def reaching(self, arrivals: Arrivals, start: float, stop: float) -> Mergers:
        """Return every merger whose signal may reach the time from GPS `start` up to `stop`."""
        longest = self._lead(self.population.mass_min / 2**0.2) if arrivals.per_second else 0
        return arrivals.between(start - _MARGIN - 1, stop + 1.25 * float(longest) + 1)

    def _polarisations(self, mergers: Mergers, i: int, bins: range, step: float) -> ComplexArray:
        """Return h+ and hx of merger `i` at the frequencies ``bins * step``."""
        stretch = 1 + mergers.redshift[i]
        mass_1, mass_2 = mergers.mass_1[i] * stretch, mergers.mass_2[i] * stretch
        first = max(min(bins.start, int(_LATEST_START / (mass_1 + mass_2) / step)), 1)
        # Scale invariance: h(f; k M) = k² h(k f; M), which gives the very heavy binaries.
        slower = max((mass_1 + mass_2) / _HEAVIEST, 1)
        in_plane = {f"spin{name}": getattr(mergers, f"spin_{name}")[i] for name in _IN_PLANE}
        spins = (mergers.spin_1[i], mergers.spin_2[i], in_plane)
        waveform = _Precessing(
            mass_1 / slower, mass_2 / slower, self.population.approximant, *spins
        )
        source = (mergers.distance[i] / slower**2, mergers.inclination[i], mergers.phase[i])
        wave = waveform.frequency_domain(np.arange(first, bins.stop) * (step * slower), *source)
        return wave[:, bins.start - first :]

    def transients(
        self,
        mergers: Mergers,
        detectors: Sequence[Site | str],
        origin: float,
        rate: float,
        wanted: range,
        gain: Curve | None = None,
    ) -> Iterator[Transient]:
        """Yield the strain of each merger that reaches the samples `wanted`.

        Sample n is at GPS ``origin + n / rate``. A merger's samples do not depend on `wanted`, so
        pieces join exactly. `gain` is a filter's response, (detector, frequency).
        """
        if not len(mergers):
            return
        lengths = self._lead(chirp_mass(*mergers.seen_masses)) + _MARGIN  # in s
        # Whole seconds first, since a GPS time times a rate would lose the fraction of a sample.
        seconds, fraction = np.divmod(mergers.gps_time - origin, 1)
        sample, remainder = np.divmod(seconds * rate, 1)
        position = fraction * rate + remainder  # of the merger, in samples after `sample`
        after = np.ceil(position + _MARGIN * rate)
        ends = sample + after
        left = (after - position) / rate  # s from the merger to the end of its samples
        # A fast length for the transform is at most 1.25 times what is needed.
        near = (ends > wanted.start) & (ends - 1.25 * lengths * rate < wanted.stop)
        mergers, lengths, ends, left = mergers[near], lengths[near], ends[near], left[near]
        pattern, delay = response(mergers, detectors)
        for i, end in enumerate(ends.astype(int).tolist()):
            size = fft.next_fast_len(math.ceil(lengths[i] * rate), real=True)
            step = rate / size
            bins = range(math.ceil(_FADE[0] * self.f_low / step), (size + 1) // 2)
            if end - size >= wanted.stop:
                continue
            frequency = np.arange(bins.start, bins.stop) * step
            wave = self._polarisations(mergers, i, bins, step)
            # A sharp edge at either end of the spectrum would ring past the margins.
            low, high = np.searchsorted(frequency, [self.f_low, rate / 2 - 1])
            wave[:, :low] *= fade_in(frequency[:low], self.f_low)
            wave[:, high:] *= np.sin(np.pi / 2 * (rate / 2 - frequency[high:])) ** 2
            fourier = np.zeros((len(detectors), size // 2 + 1), dtype=complex)
            band = fourier[:, bins.start : bins.stop]
            band[:] = rate * pattern[i] @ wave * _phasors((left[i] - delay[i]) * step, bins)
            if gain is not None:
                band *= gain(frequency)
            yield end - size, fft.irfft(fourier, size)

    def snr(
        self, mergers: Mergers, noise: Mapping[Site, Curve], f_high: float
    ) -> dict[str, FloatArray]:
        """Return the optimal SNRs, √(4 ∫ |h|² / PSD df) over the band, by the detector's name."""
        bins = range(max(round(self.f_low / _SNR_STEP), 1), math.ceil(f_high / _SNR_STEP) + 1)
        # The power of a signal is smooth, but the noise has lines, so it is sampled more finely.
        fine = (np.array(bins)[:, None] + (np.arange(16) - 7.5) / 16) * _SNR_STEP
        inside = (fine >= self.f_low) & (fine < f_high)
        weight = np.array([np.mean(inside / curve(fine), axis=1) for curve in noise.values()])
        pattern, _ = response(mergers, list(noise))
        squared = np.empty((len(mergers), len(noise)))
        for i, row in enumerate(squared):
            wave = pattern[i] @ self._polarisations(mergers, i, bins, _SNR_STEP)
            row[:] = np.vecdot(wave, weight * wave).real
        return {site.name: np.sqrt(4 * _SNR_STEP * squared[:, k]) for k, site in enumerate(noise)}

    def table(self, mergers: Mergers, snr: Mapping[str, FloatArray], duration: float) -> xr.Dataset:
        """Return the record of injections, for segments of `duration` seconds."""
        columns = {
            **vars(mergers),
            "gps_start": mergers.gps_time // duration * duration,
            "omega": mergers.omega(self.population.approximant, duration),
            **{f"snr_{detector}": values for detector, values in snr.items()},
        }
        return xr.Dataset(
            {k: ("injection", v, {"units": _UNITS.get(k, "1")}) for k, v in columns.items()},
            attrs={"colocated": 0, "binary_population": self.population.to_json()},
        )


def response(mergers: Mergers, detectors: Sequence[Site | str]) -> tuple[FloatArray, FloatArray]:
    """Return F+ and Fx, (merger, detector, 2), and the delays, as the Earth stands at merger."""
    import lal

    times, which = np.unique(mergers.gps_time, return_inverse=True)
    sidereal = np.array(list(map(lal.GreenwichMeanSiderealTime, times.tolist())))[which]
    angles = (mergers.ra - sidereal, mergers.dec, mergers.polarisation)
    found = np.array([antenna_pattern(name, *angles) for name in detectors]).transpose(2, 0, 1)
    return found[..., :2], found[..., 2]


def _phasors(cycles: FloatArray, bins: range) -> ComplexArray:
    """Return exp(2 pi i cycles k) for each k in `bins`, from few exponentials, which are slow."""
    turn = 2j * np.pi * cycles[:, None]
    coarse, fine = np.exp(turn * np.arange(bins.start, bins.stop, 64)), np.exp(turn * np.arange(64))
    return (coarse[:, :, None] * fine[:, None]).reshape(len(cycles), -1)[:, : len(bins)]
