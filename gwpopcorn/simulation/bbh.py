"""The realistic scenario: black-hole mergers from across the universe, in coloured noise.

Random streams are tied to GPS time, not to the start of the run, so runs with one seed and
adjoining times are pieces of one longer run. Segments and samples are counted from GPS 0.
"""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from itertools import chain, combinations
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, stats

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core.errors import Finding, Fraction, Positive, check_number
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.io.noise_curves import NoiseCurve
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.physics.energy import mean_omega_seconds
from gwpopcorn.physics.spectrum import stochastic_snr
from gwpopcorn.simulation import noise
from gwpopcorn.simulation.direct import DirectSpectra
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
from gwpopcorn.simulation.scenario import CHUNK, Fields, Scenario, band_attrs, gather

__all__ = ["BinaryBlackHoles"]

_NOTCH_WIDTH = 1.0  # Hz; the full width that the filter of compute_spectra gives a line
_DRIFT_POINTS = 256  # at which the drift is worked out in each `drift_time`
_LOW_BAND = 44.0  # Hz; below this, ground motion makes real noise wander most


@dataclass(frozen=True, kw_only=True)
class BinaryBlackHoles(Scenario):
    """Mergers at Poisson times, seen by detectors at their real sites as the Earth turns."""

    population: BinaryPopulation | Mapping[str, Any] | str | None = None
    z_max: float | None = None
    approximant: str | None = None
    merger_rate: float | None = None
    duty_cycle: float | None = None
    segment_snr: Positive | None = None
    noise_curve: Any = None
    lines: Any = ()
    drift_time: Positive = 32.0
    low_drift: Fraction | None = None
    glitch_drift: float = 0.0
    glitch_drift_time: Positive = 600.0
    glitch_sharing: Fraction = 0.0
    foreground: Fraction = 0.0
    f_low: float = 20.0
    f_high: float = 256.0
    coarse_grain: int = 16

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "noise_curve", noise.with_bilby_curves(self.detectors, self.noise_curve)
        )
        super().__post_init__()
        check_number("glitch_drift", self.glitch_drift, 0, 3)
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
        given, recorded = self.noise_curve, {}
        for name, curve in self._curves.items():
            entry = given.get(name) if isinstance(given, Mapping) else given
            plain = entry is None or isinstance(entry, str | os.PathLike | float)
            recorded[name] = entry if plain else [curve.frequencies, curve.psd]
        population = asdict(self._arrivals.population)
        return super().settings | {"population": population, "noise_curve": recorded}

    @cached_property
    def truth(self) -> dict[str, float]:
        """The injected values of the searches' parameters."""
        return {
            "omega_gw": self._arrivals.omega_gw(*self._span(0, self.n_segments)),
            **self._arrivals.rates(self.segment_duration),
            **({"omega_continuous": self.foreground} if self.foreground else {}),
        }

    def _span(self, start: int, stop: int) -> tuple[float, float]:
        """Return the GPS times at which the segments `start` and `stop` of the run begin."""
        duration = self.segment_duration
        return self.gps_start + start * duration, self.gps_start + stop * duration

    def _segments(self, start: int, stop: int) -> range:
        """Return the numbers, counted from GPS 0, of the run's segments `start` up to `stop`."""
        first = round(self.gps_start / self.segment_duration)
        return range(first + start, first + stop)

    def _samples(self, segments: range) -> range:
        return range(segments.start * self.segment_samples, segments.stop * self.segment_samples)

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

    def _level(self, time: FloatArray, low: bool) -> FloatArray:
        """Return the drift's factor on the PSD, (detector, time), at increasing GPS times.

        With `low`, it is that of the low band, which has a drift of its own.
        """
        scatter, purpose = (self.low_drift, "low drift") if low else (self.drift, "drift")
        count = len(self.detectors)
        if not scatter:
            return np.ones((count, len(time)))
        return noise.drift_level(self.seed, count, scatter, time / self.drift_time, purpose)

    def _glitch_places(self, chunk: int) -> Iterator[tuple[int, ...]]:
        """Yield each glitch's segment and detector, and its number there if it is not the first."""
        first, count = chunk * CHUNK, len(self.detectors)
        chance = self.stream("glitchy", chunk).random((CHUNK, count))
        counts = (chance < self.glitch_rate).astype(int)
        if self.glitch_drift:
            middles = (first + np.arange(CHUNK) + 0.5) * self.segment_duration
            time = middles / self.glitch_drift_time
            shared = self.glitch_drift * math.sqrt(self.glitch_sharing)
            separate = self.glitch_drift * math.sqrt(1 - self.glitch_sharing)
            level = noise.drift_level(self.seed, count, separate, time, "glitch drift")
            level *= noise.drift_level(self.seed, 1, shared, time, "shared glitch drift")
            counts = stats.poisson.isf(chance, self.glitch_rate * level.T).astype(int)
        for row, detector in np.argwhere(counts).tolist():
            yield first + row, detector
            for number in range(1, counts[row, detector]):
                yield first + row, detector, number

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
        for chunk in range(near.start // CHUNK, math.ceil(near.stop / CHUNK)):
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
        """Yield the mergers and glitches that reach `segments`, filtered by `gain`."""
        grid = (self.sites, 0, self.sample_rate, self._samples(segments))
        return chain(self._signals.transients(mergers, *grid, gain), self._glitches(segments, gain))

    def _gaussian(self, power: Curve, purpose: str) -> noise.GaussianNoise:
        return noise.GaussianNoise(power, self.sample_rate, self.seed, purpose)

    def _drifting_noise(self, samples: range, low: bool) -> FloatArray:
        """Return the noise, (detector, sample), of the `low` band or of the rest."""
        edge = 0 if self.low_drift is None else _LOW_BAND
        steady = self._gaussian(lambda f: self.noise_power(f) * ((f < edge) == low), "noise")
        strain = np.zeros((len(self.detectors), len(samples)))
        steady.add_to(strain, samples.start)
        if self.low_drift if low else self.drift:
            # The gain is worked out every `step` samples, and is linear between.
            step = max(int(self.drift_time * self.sample_rate / _DRIFT_POINTS), 1)
            points = np.arange(samples.start // step, samples.stop // step + 2) * step
            gains = np.sqrt(self._level(points / self.sample_rate, low))
            for row, gain in zip(strain, gains, strict=True):
                smooth = np.diff(gain)[:, None] * (np.arange(step) / step)
                smooth += gain[:-1, None]
                row *= smooth.ravel()[samples.start % step :][: len(row)]
        return strain

    def strain(self, start: int, stop: int) -> FloatArray:
        """Return the strain, (detector, sample), of the segments from `start` up to `stop`."""
        segments = self._segments(start, stop)
        samples = self._samples(segments)
        strain = self._drifting_noise(samples, low=False)
        if self.low_drift is not None:
            strain += self._drifting_noise(samples, low=True)
        if self.foreground:
            self._gaussian(self._foreground_power, "foreground").add_to(strain, samples.start)
        mergers = self._signals.reaching(self._arrivals, *self._span(start, stop))
        for transient in self._transients(mergers, segments):
            add_to(strain, samples.start, transient)
        return strain

    def injections(self, start: int, stop: int) -> xr.Dataset:
        """Return the mergers in the segments from `start` up to `stop`, along ``injection``."""
        mergers = self._arrivals.between(*self._span(start, stop))
        curves = {site: partial(self._psd, site.name) for site in self.sites}
        snr = self._signals.snr(mergers, curves, self.f_high)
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

    @cached_property
    def _binned_noise(self) -> FloatArray:
        """The noise PSD, (frequency, detector), without drift."""
        # As in compute_spectra, a bin weights its Fourier bins by the inverse of the noise.
        return 1 / self.band.average(self._whitening(self.band.fine_frequencies) ** 2).T

    def _powers(self, mergers: Mergers, segments: range) -> Fields:
        """Return the auto- and cross-powers of `segments`, which lie in one chunk."""
        strain = self._direct.cut(segments, self._transients(mergers, segments, self._whitening))
        middles = (np.array(segments) + 0.5) * self.segment_duration
        auto, cross = self._direct.powers(segments, self._level(middles, False).T, strain)
        if self.low_drift is not None:
            low = self.band.frequency < _LOW_BAND
            drawn_again = self._direct.powers(segments, self._level(middles, True).T, strain)
            auto[:, low], cross[:, low] = (power[:, low] for power in drawn_again)
        first, second = np.triu_indices(len(self.detectors), 1)
        asd = np.sqrt(self._binned_noise)
        auto *= self._binned_noise
        cross *= asd[:, first] * asd[:, second]
        return {"auto_power": auto, "cross_power": cross}

    def spectra(self, start: int, stop: int) -> xr.Dataset:
        """Return the spectra of the segments from index `start` up to `stop`."""
        segments, duration = self._segments(start, stop), self.segment_duration
        population = self._arrivals.population
        mergers = self._signals.reaching(self._arrivals, *self._span(start, stop))
        row = (mergers.gps_time // duration).astype(int) - segments.start
        inside = (row >= 0) & (row < len(segments))
        omega = mergers[inside].omega(population.approximant, duration)
        variables = gather(partial(self._powers, mergers), segments) | {
            "noise_power": self._binned_noise,
            "n_averages": self.band.n_averages.astype(float),
            "injected_omega": np.bincount(row[inside], omega, len(segments)).astype(float),
            "frequency": self.band.frequency,
        }
        attrs = band_attrs(self.band) | {"colocated": 0, "binary_population": population.to_json()}
        return self._dataset(start, stop, variables, attrs)
