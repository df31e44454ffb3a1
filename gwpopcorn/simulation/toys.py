"""The paper's scenarios: white bursts, stochastic bursts and chirps (Sec. IV).

The noise is white, and a burst fills its segment. A segment holds one with probability ξ, at a
distance r with density ∝ r², so of energy density Ω(r) = Ω(r_min) (r_min / r)². Spectra of noise
alone are drawn from their Wishart distribution; strain is made only for the segments that need it.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core.errors import Fraction, InputError, Positive, check_number
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.dsi.templates import KnownChirp
from gwpopcorn.io.sources import as_amplitudes, as_spectrum
from gwpopcorn.physics.descriptions import describe
from gwpopcorn.physics.detectors import source_response
from gwpopcorn.physics.populations import UniformInVolume
from gwpopcorn.physics.spectrum import PowerLaw, Spectrum, noise_for_snr
from gwpopcorn.physics.waveforms import AnalyticChirp
from gwpopcorn.physics.wishart import add_term, as_powers, complex_normal, wishart
from gwpopcorn.simulation.glitches import draw_glitch
from gwpopcorn.simulation.scenario import CHUNK, Fields, Scenario, band_attrs, gather

__all__ = ["Chirps", "SingleSample", "StochasticBursts", "Toy", "WhiteBursts"]

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Schedule:
    """The burst, PSD drift and glitches of each segment in a chunk.

    Strain and spectra of one seed have the same schedule. `omega` is 0 where there is no burst.
    """

    chunk: int
    omega: FloatArray
    distance: FloatArray
    orientation: FloatArray
    level: FloatArray  # (segment, detector): the log-normal factor on the PSD, of mean 1
    glitchy: Mask  # (segment, detector)


@dataclass(frozen=True, kw_only=True)
class Toy(Scenario):
    """Bursts from a uniform-in-volume shell, at most one to a segment, in white noise."""

    duty_cycle: Fraction = 2.98e-3
    segment_snr: Positive = 5.04
    r_min: Positive = 2.0
    r_max: Positive = 5.0
    colocated: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.colocated not in (True, False):
            raise InputError(f"colocated must be true or false, not {self.colocated!r}")
        if self.r_max < self.r_min:
            raise InputError(f"r_max, {self.r_max}, is less than r_min, {self.r_min}")

    @property
    @abstractmethod
    def nearest_omega(self) -> float:
        """The amplitude of a burst at `r_min`."""

    @property
    @abstractmethod
    def noise_power(self) -> float:
        """The noise PSD, in 1/Hz."""

    @property
    @abstractmethod
    def constants(self) -> Fields:
        """The bins' ``frequency`` and ``n_averages``, and whatever else every segment shares."""

    @property
    @abstractmethod
    def attrs(self) -> dict[str, Any]:
        """The attributes of the spectra that depend on the scenario."""

    @abstractmethod
    def bursts(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return bursts of amplitude 1, (burst, sample)."""

    @abstractmethod
    def measure(self, strain: FloatArray) -> Fields:
        """Return the per-segment variables of strain, (segment, detector, sample)."""

    @abstractmethod
    def draw(self, schedule: Schedule, rng: np.random.Generator) -> tuple[Fields, Mask]:
        """Draw the variables of a chunk directly, and say which segments' bursts they leave out."""

    @property
    def mean_omega(self) -> float:
        """The mean amplitude of a burst."""
        return float(UniformInVolume(self.nearest_omega).mean_omega(self.r_max / self.r_min))

    @property
    def truth(self) -> dict[str, float]:
        """The injected values of the searches' parameters."""
        xi, omega = self.duty_cycle, self.mean_omega
        return {"duty_cycle": xi, "omega_burst": omega, "omega_gw": xi * omega}

    def _amplitudes(self, rng: np.random.Generator, count: int) -> tuple[FloatArray, FloatArray]:
        """Draw bursts' energy densities and distances."""
        distance = np.cbrt(rng.uniform(self.r_min**3, self.r_max**3, count))
        return self.nearest_omega * (self.r_min / distance) ** 2, distance

    def _schedule(self, chunk: int) -> Schedule:
        rng, shape = self.stream("plan", chunk), (CHUNK, len(self.detectors))
        present = rng.random(CHUNK) < self.duty_cycle
        omega, distance = self._amplitudes(rng, CHUNK)
        return Schedule(
            chunk=chunk,
            omega=present * omega,
            distance=distance,
            orientation=rng.random((CHUNK, 4)),
            level=np.exp(self.drift * rng.standard_normal(shape) - self.drift**2 / 2),
            glitchy=rng.random(shape) < self.glitch_rate,
        )

    def _gather(self, make: Callable[[Schedule], Fields], start: int, stop: int) -> Fields:
        """Return the rows from `start` up to `stop` of what `make` gives for each chunk."""

        def rows(part: range) -> Fields:
            chunk, first = divmod(part.start, CHUNK)
            return {name: x[first:][: len(part)] for name, x in make(self._schedule(chunk)).items()}

        return gather(rows, range(start, stop))

    def _strain(self, schedule: Schedule, chosen: Any = ...) -> FloatArray:
        """Return the strain of the `chosen` segments, or of all, (segment, detector, sample)."""
        level, omega = schedule.level[chosen], schedule.omega[chosen]
        shape = (*level.shape, self.segment_samples)
        strain = self.stream("noise", schedule.chunk).standard_normal(shape)
        # White noise of one-sided PSD N has the variance N rate / 2.
        strain *= np.sqrt(level * self.noise_power * self.sample_rate / 2)[..., None]

        present = omega > 0
        bursts = self.bursts(self.stream("bursts", schedule.chunk), present.sum())
        bursts = (np.sqrt(omega[present])[:, None] * bursts)[:, None]
        if not self.colocated and present.any():
            gain, delay = source_response(self.sites, schedule.orientation[chosen][present])
            frequency = fft.rfftfreq(shape[-1], 1 / self.sample_rate)
            response = gain[..., None] * np.exp(-2j * np.pi * frequency * delay[..., None])
            bursts = fft.irfft(fft.rfft(bursts) * response, shape[-1])
        strain[present] += bursts

        rng = self.stream("glitches", schedule.chunk)
        for segment, detector in np.argwhere(schedule.glitchy[chosen]):
            strain[segment, detector] += self._glitch(rng)
        return strain

    def _glitch(self, rng: np.random.Generator) -> FloatArray:
        """Draw a glitch anywhere in a segment. Like the chirp, it wraps round the ends."""
        count = self.segment_samples
        kind, wave = draw_glitch(rng, self.glitch_kinds, count, self.sample_rate)
        # The optimal SNR in white noise of one-sided PSD N: SNR² = (2 / N) ∫ h² dt.
        snr = np.sqrt(2 * wave @ wave / (self.sample_rate * self.noise_power))
        return np.roll(wave, rng.integers(count)) * kind.draw_snr(rng) / snr

    def _powers(self, schedule: Schedule, auto: FloatArray, cross: ComplexArray) -> Fields:
        """Return the powers of Wishart sums, at each segment's level of noise."""
        psd = self.noise_power * schedule.level.T[..., None]
        return as_powers(auto, cross, self.constants["n_averages"], psd)

    def _variables(self, schedule: Schedule) -> Fields:
        if self.constants["n_averages"].min() <= len(self.detectors):
            # Too few terms for Bartlett's decomposition.
            variables = self.measure(self._strain(schedule))
        else:
            variables, needs_strain = self.draw(schedule, self.stream("spectra", schedule.chunk))
            needs_strain |= schedule.glitchy.any(axis=1)
            if needs_strain.any():
                for name, rows in self.measure(self._strain(schedule, needs_strain)).items():
                    variables[name][needs_strain] = rows
        return variables | {"injected_omega": schedule.omega}

    @property
    def _source_attrs(self) -> dict[str, Any]:
        return {"omega_max": self.nearest_omega, "colocated": int(self.colocated)}

    def spectra(self, start: int, stop: int) -> xr.Dataset:
        """Return the spectra of the segments from index `start` up to `stop`."""
        variables = self._gather(self._variables, start, stop)
        noise_power = np.full(variables["auto_power"].shape[1:], self.noise_power)
        variables |= {"noise_power": noise_power, **self.constants}
        return self._dataset(start, stop, variables, self._source_attrs | self.attrs)

    def strain(self, start: int, stop: int) -> FloatArray:
        """Return the strain, (detector, sample), of the segments from `start` up to `stop`."""
        rows = self._gather(lambda schedule: {"strain": self._strain(schedule)}, start, stop)
        return rows["strain"].swapaxes(0, 1).reshape(len(self.detectors), -1)

    def injections(self, start: int, stop: int) -> xr.Dataset:
        """Return the signals in the segments from `start` up to `stop`, along ``injection``."""
        rows = self._gather(lambda x: {"omega": x.omega, "distance": x.distance}, start, stop)
        rows["gps_start"] = self.segment_starts(start, stop)
        present = rows["omega"] > 0
        return xr.Dataset(
            {name: ("injection", values[present]) for name, values in rows.items()},
            attrs=self._source_attrs,
        )


# The paper's scenarios with white bursts (Sec. IV A), whose amplitude is their variance.


@dataclass(frozen=True, kw_only=True)
class WhiteBursts(Toy):
    """Bursts of white Gaussian strain, of variance `omega_max` at `r_min`.

    The whole band is one bin, with M half the number of samples.
    """

    omega_max: Positive = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.colocated:
            raise InputError("white bursts have one frequency bin, so need co-located detectors")

    @property
    def nearest_omega(self) -> float:
        """The variance of a burst at `r_min`."""
        return self.omega_max

    @property
    def noise_variance(self) -> float:
        """σ_n², from segment_snr = √N ⟨σ_b²⟩ / σ_n² for N samples."""
        return np.sqrt(self.segment_samples) * self.mean_omega / self.segment_snr

    @cached_property
    def noise_power(self) -> float:
        """The noise PSD, in 1/Hz."""
        return self.noise_variance / (self.sample_rate / 2)

    @cached_property
    def constants(self) -> Fields:
        """The mean frequency of the one bin, and its M."""
        return {
            "n_averages": np.array([self.segment_samples / 2]),
            "frequency": np.array([self.sample_rate / 4]),
        }

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the spectra that depend on the scenario."""
        return {"frequency_resolution": self.sample_rate / 2, "burst_spectrum": "white"}

    def bursts(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return bursts of variance 1, (burst, sample)."""
        return rng.standard_normal((count, self.segment_samples))

    def measure(self, strain: FloatArray) -> Fields:
        """Return the mean products of strain, (segment, detector, sample), per unit bandwidth."""
        products = strain @ strain.swapaxes(1, 2) / self.segment_samples / (self.sample_rate / 2)
        first, second = np.triu_indices(strain.shape[1], 1)
        return {
            "auto_power": np.diagonal(products, axis1=1, axis2=2)[:, None],
            "cross_power": products[:, None, first, second].astype(complex),
        }

    def draw(self, schedule: Schedule, rng: np.random.Generator) -> tuple[Fields, Mask]:
        """Draw the powers of noise alone."""
        auto, cross = wishart(rng, CHUNK, len(self.detectors), self.constants["n_averages"])
        cross.imag = 0  # products of real samples are real
        return self._powers(schedule, auto, cross), schedule.omega > 0


@dataclass(frozen=True, kw_only=True)
class SingleSample(WhiteBursts):
    """Drasco and Flanagan's bursts: one sample long, and all of variance `omega_max`."""

    omega_max: Positive = 1.0
    segment_duration: Positive = 1.0
    sample_rate: Positive = 1.0
    r_max: Positive = 2.0

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the spectra that depend on the scenario."""
        # The one amplitude is the answer, so the search is told a bound set by the noise instead.
        bound = 1000 * self.noise_variance
        return {**super().attrs, "burst_population": "single-amplitude", "omega_max": bound}


# The paper's coloured signals: stochastic bursts (Sec. IV B), and chirps (Sec. IV C).

_STEPS = 4096  # in ln omega, over which a population's density is summed


@dataclass(frozen=True, kw_only=True)
class _Coloured(Toy):
    f_low: float = 20.0
    f_high: float = 256.0
    coarse_grain: int = 16
    mass: Positive = 30.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_nyquist(self.band.f_high)

    @cached_property
    def band(self) -> Bins:
        return Bins(self.segment_duration, self.f_low, self.f_high, self.coarse_grain)

    @cached_property
    def template(self) -> KnownChirp:
        return KnownChirp(AnalyticChirp(self.mass, self.mass), self.band)

    @property
    def shape(self) -> Spectrum:
        return PowerLaw()

    @cached_property
    def noise_power(self) -> float:
        return noise_for_snr(
            self.segment_snr,
            self.mean_omega,
            spectrum=self.shape,
            segment_duration=self.segment_duration,
            f_low=self.f_low,
            f_high=self.f_high,
        )

    @property
    def attrs(self) -> dict[str, Any]:
        return band_attrs(self.band) | self.template.attrs

    @cached_property
    def constants(self) -> Fields:
        norm = self.template.overlap(self.template.fourier) / self.noise_power
        return {
            "n_averages": self.band.n_averages.astype(float),
            "frequency": self.band.frequency,
            "template_norm": np.full(len(self.detectors), norm),
        }

    def _samples(self, fourier: ComplexArray) -> FloatArray:
        """Return the periodic strain whose transform within the band is `fourier`."""
        padded = np.zeros((len(fourier), self.segment_samples // 2 + 1), dtype=complex)
        padded[:, self.band.fourier_slice] = fourier * self.sample_rate
        return fft.irfft(padded, self.segment_samples)

    def measure(self, strain: FloatArray) -> Fields:
        fourier = fft.rfft(strain)[..., self.band.fourier_slice] / self.sample_rate
        auto, cross = self.band.powers(fourier)
        overlap = self.template.overlap(fourier) / self.noise_power
        return {"auto_power": auto, "cross_power": cross, "template_overlap": overlap}

    def _chirp_amplitude(self, schedule: Schedule) -> FloatArray:
        """Return the multiple of the template, in each segment, that can be drawn directly."""
        return np.zeros_like(schedule.omega)

    def draw(self, schedule: Schedule, rng: np.random.Generator) -> tuple[Fields, Mask]:
        # A bin's data are a vector in C^M. Its component along the template sets the matched
        # filter's output; the other M - 1 hold noise alone, so their powers are Wishart.
        m = self.constants["n_averages"]
        auto, cross = wishart(rng, CHUNK, len(self.detectors), m - 1)
        along = complex_normal(rng, auto.shape)
        # The length of the template's vector, in units of the noise.
        power = self.band.average(np.abs(self.template.fourier) ** 2) * 2 / self.segment_duration
        length = np.sqrt(m * power / self.noise_power)
        amplitude, noise_amplitude = self._chirp_amplitude(schedule), np.sqrt(schedule.level.T)
        present = amplitude > 0
        along[:, present] += (amplitude / noise_amplitude)[:, present, None] * length
        add_term(auto, cross, along)
        overlap = 2 * noise_amplitude * np.einsum("dsf,f->ds", along.real, length)
        variables = self._powers(schedule, auto, cross) | {"template_overlap": overlap.T}
        return variables, (schedule.omega > 0) & ~present


@dataclass(frozen=True, kw_only=True)
class StochasticBursts(_Coloured):
    """Gaussian bursts with Omega(f) proportional to f^alpha, of `omega_max` at `r_min`.

    A `spectrum` replaces the power law. A `population` replaces the shell, and has the mean
    `omega_burst`.
    """

    omega_max: Positive = 2.61
    alpha: float = 2 / 3
    spectrum: Any = None
    population: Any = None
    omega_burst: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("alpha", self.alpha, -20, 20)
        if self.spectrum is not None:
            self._refuse_beside("spectrum", "alpha")
            object.__setattr__(self, "spectrum", as_spectrum(self.spectrum))
            self.shape.power(self.band.fine_frequencies)  # which it must cover
        if (self.population is None) != (self.omega_burst is None):
            raise InputError("population and its mean, omega_burst, must be given together")
        if self.population is not None:
            self._refuse_beside("population", "omega_max", "r_min", "r_max")
            object.__setattr__(self, "population", as_amplitudes(self.population))
            check_number("omega_burst", self.omega_burst, 0, self.nearest_omega, positive=True)

    def _refuse_beside(self, option: str, *others: str) -> None:
        for name in others:
            if getattr(self, name) != getattr(type(self), name):
                raise InputError(f"{option} takes the place of {name}: give only one")

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that make this simulation again."""
        given = {"spectrum": self.spectrum, "population": self.population}
        return super().settings | {name: describe(x) for name, x in given.items() if x}

    @property
    def shape(self) -> Spectrum:
        """The bursts' spectral shape."""
        return self.spectrum or PowerLaw(self.alpha)

    @property
    def nearest_omega(self) -> float:
        """The energy density of a burst at `r_min`, or the population's largest mean."""
        return float(self.population.omega_max) if self.population else self.omega_max

    @property
    def mean_omega(self) -> float:
        """The mean amplitude of a burst."""
        return self.omega_burst or super().mean_omega

    def _amplitudes(self, rng: np.random.Generator, count: int) -> tuple[FloatArray, FloatArray]:
        if self.population is None:
            return super()._amplitudes(rng, count)
        # By inverting the cumulative distribution of ln omega.
        mean = np.array([self.mean_omega])
        low, high = (np.ravel(end)[0] for end in self.population.support(mean))
        edges = np.linspace(np.log(max(low, 1e-12 * high)), np.log(high), _STEPS + 1)
        density = self.population.density(np.exp((edges[1:] + edges[:-1]) / 2), mean)
        below = np.r_[0, np.broadcast_to(density, _STEPS).cumsum()]
        omega = np.exp(np.interp(rng.random(count), below / below[-1], edges))
        return omega, self.r_min * np.sqrt(self.nearest_omega / omega)

    def bursts(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return bursts of energy density 1, (burst, sample)."""
        power = self.shape.power(self.band.fine_frequencies)
        noise = complex_normal(rng, (count, len(power)))
        return self._samples(noise * np.sqrt(power * self.segment_duration / 2))


@dataclass(frozen=True, kw_only=True)
class Chirps(_Coloured):
    """Edge-on chirps of two black holes of `mass` each, which merge as their segment ends."""

    @cached_property
    def _omega_at_1_mpc(self) -> float:
        return self.template.omega(self.shape)

    @property
    def nearest_omega(self) -> float:
        """The energy density of a chirp at `r_min`."""
        return self._omega_at_1_mpc / self.r_min**2

    def bursts(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return chirps of energy density 1, (burst, sample)."""
        chirp = self._samples(self.template.fourier[None] / np.sqrt(self._omega_at_1_mpc))
        return np.repeat(chirp, count, axis=0)

    def _chirp_amplitude(self, schedule: Schedule) -> FloatArray:
        # The template is at 1 Mpc. At real sites, the detectors' responses need the strain.
        return (schedule.omega > 0) * self.colocated / schedule.distance
