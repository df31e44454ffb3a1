"""The realistic scenario: black-hole mergers from across the universe, in coloured noise.

Random streams are tied to GPS time, not to the start of the run, so runs with one seed and
adjoining times are pieces of one longer run. Segments and samples are counted from GPS 0.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property, partial
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import fft, stats

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core import schema
from gwpopcorn.core.errors import Finding, check_number
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.io.noise_curves import NoiseCurve
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.physics.energy import mean_omega_seconds
from gwpopcorn.physics.spectrum import stochastic_snr
from gwpopcorn.physics.wishart import complex_normal, wishart
from gwpopcorn.simulation import noise
from gwpopcorn.simulation.glitches import LONGEST, draw_glitch
from gwpopcorn.simulation.mergers import (
    Arrivals,
    Curve,
    Mergers,
    Signals,
    Transient,
    add_to,
    chosen_population,
    fade_in,
)
from gwpopcorn.simulation.scenario import Scenario

__all__ = ["BinaryBlackHoles"]

# The powers of segments of coloured noise, drawn without making their strain.
#
# Everything here is whitened: the noise of a Fourier bin has mean square 1, at its usual level.

CHUNK = 1024  # segments that share a random stream
_FFT_SEGMENTS = 64  # segments transformed at once, to stay in the cache


@dataclass(frozen=True, eq=False)
class DirectSpectra:
    """Draws whitened auto- and cross-powers.

    Parameters
    ----------
    size
        Samples in a segment.
    foreground
        The whitened spectral matrix, (frequency, detector, detector), of a continuous signal.
    stream
        Gives the random numbers for a purpose and an index.
    """

    bins: Bins
    size: int
    foreground: FloatArray | None
    stream: Callable[[str, int], np.random.Generator]

    def powers(
        self, segments: range, level: FloatArray, strain: Mapping[int, FloatArray]
    ) -> tuple[FloatArray, ComplexArray]:
        """Return the powers of `segments`, which lie in one chunk, in the order of the schema.

        `level`, (segment, detector), scales the noise. The `strain` from `cut` is added to it.
        """
        n_detectors = level.shape[1]
        if self.bins.n_averages.min() <= n_detectors:  # too few terms for Bartlett's decomposition
            shape = (len(segments), len(self.bins.n_averages))
            auto: FloatArray = np.empty((*shape, n_detectors))
            cross = np.empty((*shape, n_detectors * (n_detectors - 1) // 2), dtype=complex)
            needs_strain = list(segments)
        else:
            auto, cross = self._noise_alone(segments, level)
            needs_strain = list(strain)
        silence = np.zeros((n_detectors, self.size))
        for first in range(0, len(needs_strain), _FFT_SEGMENTS):
            group = needs_strain[first : first + _FFT_SEGMENTS]
            rows = np.array(group) - segments.start
            samples = np.array([strain.get(segment, silence) for segment in group])
            auto[rows], cross[rows] = self._measured(group, level[rows], samples)
        return auto, cross

    def cut(self, segments: range, transients: Iterable[Transient]) -> dict[int, FloatArray]:
        """Return the summed whitened transients in each segment that any of them reaches."""
        strain: dict[int, FloatArray] = {}
        for first, samples in transients:
            stop = -(-(first + samples.shape[-1]) // self.size)
            for segment in range(max(first // self.size, segments.start), min(stop, segments.stop)):
                if segment not in strain:
                    strain[segment] = np.zeros((len(samples), self.size))
                add_to(strain[segment], segment * self.size, (first, samples))
        return strain

    @staticmethod
    def _root(level: FloatArray, foreground: FloatArray) -> FloatArray:
        """Return the covariance's Cholesky factor, (segment, frequency, detector, detector)."""
        level = level if np.ptp(level) else level[:1]
        noise = level[:, None, :, None] * np.eye(level.shape[1])
        return np.linalg.cholesky(noise + foreground)

    def _noise_alone(self, segments: range, level: FloatArray) -> tuple[FloatArray, ComplexArray]:
        chunk, offset = divmod(segments.start, CHUNK)
        terms, n_detectors = self.bins.n_averages.astype(float), level.shape[1]
        drawn = wishart(self.stream("spectra", chunk), CHUNK, n_detectors, terms)
        auto, cross = (
            sums[:, offset : offset + len(segments)].transpose(1, 2, 0) for sums in drawn
        )
        auto, cross = auto / terms[:, None], cross / terms[:, None]
        first, second = np.triu_indices(n_detectors, 1)
        if self.foreground is None:
            level = level[:, None]
            return auto * level, cross * np.sqrt(level[..., first] * level[..., second])
        matrix = (auto[..., None] * np.eye(n_detectors)).astype(complex)
        matrix[..., first, second], matrix[..., second, first] = cross, cross.conj()
        root = self._root(level, self.foreground)
        matrix = np.einsum("...ij,...kj->...ik", np.einsum("...ij,...jk", root, matrix), root)
        return np.einsum("...ii->...i", matrix).real.copy(), matrix[..., first, second]

    def _measured(
        self, segments: list[int], level: FloatArray, samples: FloatArray
    ) -> tuple[FloatArray, ComplexArray]:
        """Return the powers of `samples`, (segment, detector, sample), with noise added."""
        duration = self.bins.segment_duration
        fourier = fft.rfft(samples)[..., self.bins.fourier_slice] * (duration / self.size)
        shape = fourier.shape[1:]
        noise = np.array([complex_normal(self.stream("fourier", i), shape) for i in segments])
        if self.foreground is None:
            noise *= np.sqrt(level)[..., None]
        else:
            root = np.repeat(self._root(level, self.foreground), self.bins.n_averages, axis=1)
            noise = (root.transpose(0, 2, 3, 1) * noise[:, None]).sum(axis=2)
        fourier += np.sqrt(duration / 2) * noise
        return self.bins.powers(fourier)


# The scenario.

_NOTCH_WIDTH = 1.0  # Hz; the full width that the filter of compute_spectra gives a line
_DRIFT_POINTS = 256  # at which the drift is worked out in each `drift_time`
_LOW_BAND = 44.0  # Hz; below this, ground motion makes real noise wander most


class _Band(NamedTuple):
    """Frequencies whose noise drifts together, by the random numbers of that `name`."""

    low: float
    high: float
    drift: float
    name: str


@dataclass(frozen=True, kw_only=True)
class BinaryBlackHoles(Scenario):
    """Mergers at Poisson times, seen by detectors at their real sites as the Earth turns."""

    population: BinaryPopulation | Mapping[str, Any] | str | None = None
    z_max: float | None = None
    approximant: str | None = None
    merger_rate: float | None = None
    duty_cycle: float | None = None
    segment_snr: float | None = None
    noise_curve: Any = None
    lines: Any = ()
    drift_time: float = 32.0
    low_drift: float | None = None
    glitch_drift: float = 0.0
    glitch_drift_time: float = 600.0
    glitch_sharing: float = 0.0
    foreground: float = 0.0
    f_low: float = 20.0
    f_high: float = 256.0
    coarse_grain: int = 16

    def __post_init__(self) -> None:
        object.__setattr__(self, "noise_curve", noise.own_curves(self.detectors, self.noise_curve))
        super().__post_init__()
        check_number("drift_time", self.drift_time, positive=True)
        if self.low_drift is not None:
            check_number("low_drift", self.low_drift, 0, 1)
        check_number("glitch_drift", self.glitch_drift, 0, 3)
        check_number("glitch_drift_time", self.glitch_drift_time, positive=True)
        check_number("glitch_sharing", self.glitch_sharing, 0, 1)
        if self.segment_snr is not None:
            check_number("segment_snr", self.segment_snr, positive=True)
        check_number("foreground", self.foreground, 0, 1)
        self._check_nyquist(self.band.f_high)
        object.__setattr__(self, "lines", noise.as_lines(self.lines, self.sample_rate / 2))
        # Bad detectors, populations and curves are refused now, and not part of the way through.
        _ = self.sites, self._arrivals, self._curves

    def findings(self) -> list[Finding]:
        """Say in what ways the mergers break the assumptions of the searches."""
        return self._arrivals.findings(self.band, self._curves)

    @cached_property
    def band(self) -> Bins:
        """The frequency bins of the spectra."""
        return Bins(self.segment_duration, self.f_low, self.f_high, self.coarse_grain)

    @cached_property
    def _arrivals(self) -> Arrivals:
        population = chosen_population(self.population, self.z_max, self.approximant)
        rate = (self.merger_rate, self.duty_cycle, self.segment_duration)
        return Arrivals.at_rate(population, self.seed, *rate)

    @property
    def _signals(self) -> Signals:
        return Signals(self._arrivals.population, self.f_low)

    @cached_property
    def _curves(self) -> dict[str, NoiseCurve]:
        return noise.detector_curves(self.noise_curve, self.detectors, self.f_low, self.f_high)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that make this simulation again."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        settings["population"] = asdict(self._arrivals.population)
        given, recorded = self.noise_curve, {}
        for name, curve in self._curves.items():
            entry = given.get(name) if isinstance(given, Mapping) else given
            plain = entry is None or isinstance(entry, str | os.PathLike | float)
            recorded[name] = entry if plain else [curve.frequencies, curve.psd]
        return settings | {"noise_curve": recorded}

    @cached_property
    def truth(self) -> dict[str, float]:
        """The injected values of the searches' parameters."""
        return {
            "omega_gw": self._arrivals.omega_gw(*self._span(0, self.n_segments)),
            **self._arrivals.rates(self.segment_duration),
            **({"omega_continuous": self.foreground} if self.foreground else {}),
        }

    def _span(self, start: int, stop: int) -> tuple[float, float]:
        duration = self.segment_duration
        return self.gps_start + start * duration, self.gps_start + stop * duration

    def _segments(self, start: int, stop: int) -> range:
        first = round(self.gps_start / self.segment_duration)
        return range(first + start, first + stop)

    @cached_property
    def _noise_scale(self) -> float:
        """The factor on the curves that gives the mean merger `segment_snr` in the best pair."""
        if self.segment_snr is None:
            return 1.0
        duration = self.segment_duration
        omega = mean_omega_seconds(self._arrivals.population) / duration

        def snr(pair: tuple[NoiseCurve, NoiseCurve]) -> float:
            return stochastic_snr(
                omega,
                lambda f: np.sqrt(pair[0](f) * pair[1](f)),
                segment_duration=duration,
                f_low=self.f_low,
                f_high=self.f_high,
            )

        return max(map(snr, combinations(self._curves.values(), 2))) / self.segment_snr

    def _psd(self, detector: str, frequency: FloatArray) -> FloatArray:
        # Held level far below the band, where curves rise without limit or are not defined.
        smooth = self._curves[detector](np.maximum(frequency, self.f_low / 2))
        return self._noise_scale * smooth * noise.line_factor(self.lines, frequency)

    def noise_power(self, frequency: FloatArray) -> FloatArray:
        """Return the noise PSD, (detector, frequency), with its lines but without drift."""
        return np.array([self._psd(name, frequency) for name in self.detectors])

    def _foreground_power(self, frequency: FloatArray) -> FloatArray:
        held = np.maximum(frequency, self.f_low / 2)
        return self.foreground * noise.foreground_power(self.sites, held)

    @property
    def _bands(self) -> list[_Band]:
        edge = 0.0 if self.low_drift is None else _LOW_BAND
        low = [] if self.low_drift is None else [_Band(0, edge, self.low_drift, "low drift")]
        return [*low, _Band(edge, np.inf, self.drift, "drift")]

    def _level(self, time: FloatArray, band: _Band) -> FloatArray:
        """Return the drift's factor on the PSD, (detector, time), at increasing GPS times."""
        count = len(self.detectors)
        if not band.drift:
            return np.ones((count, len(time)))
        return noise.drift_level(self.seed, count, band.drift, time / self.drift_time, band.name)

    def _glitch_places(self, chunk: int) -> Iterator[tuple[int, ...]]:
        """Yield each glitch's segment and detector, and its number there if it is not the first."""
        chance = self.stream("glitchy", chunk).random((CHUNK, len(self.detectors)))
        counts = (chance < self.glitch_rate).astype(int)
        if self.glitch_drift:
            middles = (chunk * CHUNK + np.arange(CHUNK) + 0.5) * self.segment_duration
            time, variance = middles / self.glitch_drift_time, self.glitch_drift**2
            shared, own = np.sqrt(
                variance * np.array([self.glitch_sharing, 1 - self.glitch_sharing])
            )
            level = noise.drift_level(self.seed, len(self.detectors), own, time, "glitch drift")
            level *= noise.drift_level(self.seed, 1, shared, time, "shared glitch drift")
            counts = stats.poisson.isf(chance, self.glitch_rate * level.T).astype(int)
        for row, detector in np.argwhere(counts).tolist():
            yield chunk * CHUNK + row, detector
            yield from ((chunk * CHUNK + row, detector, n) for n in range(1, counts[row, detector]))

    def _glitches(self, segments: range, gain: Curve | None) -> Iterator[Transient]:
        """Yield the glitches that reach `segments`, filtered by `gain`."""
        if not self.glitch_rate:
            return
        rate, reach = self.sample_rate, math.ceil(LONGEST / self.segment_duration) + 1
        half = math.ceil(LONGEST * rate)
        frequency = fft.rfftfreq(2 * half, 1 / rate)
        in_band = (frequency >= self.f_low) & (frequency < self.f_high)
        # The optimal SNR in the band is SNR² = 4 ∫ |h(f)|² / PSD df, with h(f) = rfft / rate.
        weight = in_band * (2 / (half * rate)) / self.noise_power(frequency)
        response = None if gain is None else gain(frequency) * fade_in(frequency, self.f_low)
        near = range(segments.start - reach, segments.stop + reach)
        for chunk in range(near.start // CHUNK, -(-near.stop // CHUNK)):
            for segment, detector, *further in self._glitch_places(chunk):
                if segment not in near:
                    continue
                rng = self.stream("glitch", segment, detector, *further)
                kind, wave = draw_glitch(rng, self.glitch_kinds, 2 * half, rate)
                fourier = fft.rfft(wave)
                scale = kind.draw_snr(rng) / np.sqrt(np.abs(fourier) ** 2 @ weight[detector])
                if response is not None:
                    wave = fft.irfft(fourier * response[detector])
                samples = np.zeros((len(self.detectors), 2 * half))
                samples[detector] = scale * wave
                centre = segment * self.segment_samples + int(rng.integers(self.segment_samples))
                yield centre - half, samples

    def _transients(
        self, mergers: Mergers, segments: range, gain: Curve | None = None
    ) -> Iterator[Transient]:
        wanted = range(segments.start * self.segment_samples, segments.stop * self.segment_samples)
        grid = (self.sites, 0, self.sample_rate, wanted)
        return chain(self._signals.transients(mergers, *grid, gain), self._glitches(segments, gain))

    @cached_property
    def _noise(self) -> dict[_Band, noise.GaussianNoise]:
        def power(band: _Band, frequency: FloatArray) -> FloatArray:
            return self.noise_power(frequency) * ((band.low <= frequency) & (frequency < band.high))

        return {
            band: noise.GaussianNoise(partial(power, band), self.sample_rate, self.seed, "noise")
            for band in self._bands
        }

    @cached_property
    def _foreground(self) -> noise.GaussianNoise:
        power = self._foreground_power
        return noise.GaussianNoise(power, self.sample_rate, self.seed, "foreground")

    def _apply_drift(self, strain: FloatArray, first: int, band: _Band) -> None:
        step = max(int(self.drift_time * self.sample_rate / _DRIFT_POINTS), 1)
        points = np.arange(first // step, (first + strain.shape[1]) // step + 2) * step
        ramp, skip = np.arange(step) / step, first % step
        gains = np.sqrt(self._level(points / self.sample_rate, band))
        for row, gain in zip(strain, gains, strict=True):
            smooth = np.diff(gain)[:, None] * ramp
            smooth += gain[:-1, None]
            row *= smooth.ravel()[skip : skip + len(row)]

    def strain(self, start: int, stop: int) -> FloatArray:
        """Return the strain, (detector, sample), of the segments from `start` up to `stop`."""
        segments = self._segments(start, stop)
        first = segments.start * self.segment_samples
        strain = np.zeros((len(self.detectors), len(segments) * self.segment_samples))
        for index, band in enumerate(self._bands):
            own = np.zeros_like(strain) if index else strain
            self._noise[band].add_to(own, first)
            if band.drift:
                self._apply_drift(own, first, band)
            if index:
                strain += own
        if self.foreground:
            self._foreground.add_to(strain, first)
        mergers = self._signals.reaching(self._arrivals, *self._span(start, stop))
        for transient in self._transients(mergers, segments):
            add_to(strain, first, transient)
        return strain

    def injections(self, start: int, stop: int) -> xr.Dataset:
        """Return the mergers in the segments from `start` up to `stop`, along ``injection``."""
        mergers = self._arrivals.between(*self._span(start, stop))
        curves = {site: partial(self._psd, site.name) for site in self.sites}
        snr = dict(
            zip(self.detectors, self._signals.snr(mergers, curves, self.f_high).T, strict=True)
        )
        return self._signals.table(mergers, snr, self.segment_duration)

    @cached_property
    def _direct(self) -> DirectSpectra:
        foreground, fine = None, self.band.fine_frequencies
        if self.foreground:
            gain = self._whitening(fine)
            whitened = self._foreground_power(fine) * gain * gain[:, None]
            foreground = self.band.average(whitened).transpose(2, 0, 1)
        return DirectSpectra(self.band, self.segment_samples, foreground, self.stream)

    @cached_property
    def _whitening_table(self) -> tuple[FloatArray, FloatArray]:
        """1 / ASD, with narrow lines spread as widely as a whitening filter notches them."""
        frequency = np.arange(0, self.sample_rate / 2 + _NOTCH_WIDTH, _NOTCH_WIDTH / 4)
        offsets = np.linspace(-0.5, 0.5, 65)
        weights = np.cos(np.pi * offsets) ** 4
        around = self.noise_power(frequency[:, None] + _NOTCH_WIDTH * offsets)
        return frequency, (around @ weights / weights.sum()) ** -0.5

    def _whitening(self, frequency: FloatArray) -> FloatArray:
        known, gains = self._whitening_table
        return np.array([np.interp(frequency, known, gain) for gain in gains])

    def spectra(self, start: int, stop: int) -> xr.Dataset:
        """Return the spectra of the segments from index `start` up to `stop`."""
        segments, duration = self._segments(start, stop), self.segment_duration
        gps = self.gps_start + duration * np.arange(start, stop, dtype=float)
        mergers = self._signals.reaching(self._arrivals, *self._span(start, stop))
        # As in compute_spectra, a bin weights its Fourier bins by the inverse of the noise.
        gain = self._whitening(self.band.fine_frequencies)
        first, second = np.triu_indices(len(gain), 1)
        noise_power = 1 / self.band.average(gain**2).T
        cross_scale = np.sqrt(noise_power[:, first]) * np.sqrt(noise_power[:, second])
        auto = np.empty((len(gps), *noise_power.shape))
        cross = np.empty((len(gps), *cross_scale.shape), dtype=complex)
        for edge in range(segments.start // CHUNK * CHUNK, segments.stop, CHUNK):
            part = range(max(edge, segments.start), min(edge + CHUNK, segments.stop))
            rows = slice(part.start - segments.start, part.stop - segments.start)
            strain = self._direct.cut(part, self._transients(mergers, part, self._whitening))
            for band in self._bands:
                level = self._level(gps[rows] + duration / 2, band).T
                whitened = self._direct.powers(part, level, strain)
                own = slice(*np.searchsorted(self.band.frequency, [band.low, band.high]))
                auto[rows, own] = whitened[0][:, own] * noise_power[own]
                cross[rows, own] = whitened[1][:, own] * cross_scale[own]

        population = self._arrivals.population
        row = (mergers.gps_time // duration).astype(int) - segments.start
        inside = (row >= 0) & (row < len(gps))
        omega = mergers[inside].omega(population.approximant, duration)
        variables = {
            "auto_power": auto,
            "cross_power": cross,
            "noise_power": noise_power,
            "n_averages": self.band.n_averages.astype(float),
            "injected_omega": np.bincount(row[inside], omega, len(gps)).astype(float),
            "gps_start": gps,
            "frequency": self.band.frequency,
            "detector": np.array(self.detectors),
            "baseline": np.array(schema.baseline_names(self.detectors)),
        }
        attrs = {
            "segment_duration": duration,
            "f_low": self.f_low,
            "f_high": self.f_high,
            "coarse_grain": self.coarse_grain,
            "frequency_resolution": self.band.frequency_resolution,
            "colocated": 0,
            "noise_estimate": "known",
            "binary_population": population.to_json(),
            **self.site_attrs,
        }
        return schema.build(schema.SPECTRA, variables, attrs)
