"""The strain that mergers make in detectors, and their signal-to-noise ratios."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.physics.detectors import antenna_pattern
from gwpopcorn.physics.energy import has_higher_modes
from gwpopcorn.physics.sites import Site
from gwpopcorn.physics.waveforms import AnalyticChirp, PyCBCWaveform
from gwpopcorn.schema import ComplexArray, FloatArray
from gwpopcorn.simulation.mergers import Arrivals, Mergers

__all__ = ["Curve", "Signals", "Transient", "add_to", "fade_in"]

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

    def _generate(
        self, domain: str, distance: float, inclination: float, phase: float, **grid: float
    ) -> Any:
        return super()._generate(domain, distance, inclination, phase, **grid, **self.in_plane)


@dataclass(frozen=True)
class Signals:
    """Turns mergers into strain, which is complete from `f_low` up to the Nyquist frequency."""

    population: BinaryPopulation
    f_low: float

    def _lead(self, chirp_mass: FloatArray | float) -> FloatArray:
        """Return how long before its merger a signal starts, in s: the chirp time, ∝ M_c^(-5/3)."""
        frequency = _FADE[0] * self.f_low
        if has_higher_modes(self.population.approximant):
            frequency /= 2  # the m = 4 mode is in the band when the main one is at half of it
        inspiral = AnalyticChirp(2**0.2, 2**0.2).time_to_merger(frequency)
        # Post-Newtonian terms lengthen the inspiral by a few per cent.
        return 1.1 * inspiral * np.power(chirp_mass, -5 / 3) + _MARGIN

    def reaching(self, arrivals: Arrivals, start: float, stop: float) -> Mergers:
        """Return every merger whose signal may reach the time from GPS `start` up to `stop`."""
        longest = self._lead(self.population.mass_min / 2**0.2) if arrivals.per_second else 0
        return arrivals.between(start - _MARGIN - 1, stop + 1.25 * float(longest) + 1)

    def _polarisations(self, mergers: Mergers, i: int, bins: range, step: float) -> ComplexArray:
        """Return h+ and hx of merger `i` at the frequencies ``bins * step``."""
        mass_1, mass_2 = (
            m[i] * (1 + mergers.redshift[i]) for m in (mergers.mass_1, mergers.mass_2)
        )
        first = max(min(bins.start, int(_LATEST_START / (mass_1 + mass_2) / step)), 1)
        # Scale invariance: h(f; k M) = k² h(k f; M), which gives the very heavy binaries.
        slower = max((mass_1 + mass_2) / _HEAVIEST, 1)
        waveform = _Precessing(
            *(mass_1 / slower, mass_2 / slower, self.population.approximant),
            *(mergers.spin_1[i], mergers.spin_2[i]),
            {f"spin{name}": getattr(mergers, f"spin_{name}")[i] for name in _IN_PLANE},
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
        mass_1, mass_2 = mergers.seen_masses
        lengths = self._lead((mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2) + _MARGIN
        # Whole seconds first, since a GPS time times a rate would lose the fraction of a sample.
        whole = np.floor(mergers.gps_time - origin)
        base = np.floor(whole * rate)
        position = (mergers.gps_time - origin - whole) * rate + (whole * rate - base)
        ends = base + np.ceil(position + _MARGIN * rate)
        near = (ends > wanted.start) & (ends - 1.25 * lengths * rate < wanted.stop)
        mergers, lengths, ends, left = mergers[near], lengths[near], ends[near], ends - base
        left = (left - position)[near] / rate  # from the merger to the end of its samples
        pattern, delay = _response(mergers, detectors)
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

    def snr(self, mergers: Mergers, noise: Mapping[Any, Curve], f_high: float) -> FloatArray:
        """Return the optimal SNR, √(4 ∫ |h|² / PSD df) over the band, (merger, detector)."""
        bins = range(max(round(self.f_low / _SNR_STEP), 1), math.ceil(f_high / _SNR_STEP) + 1)
        # The power of a signal is smooth, but the noise has lines, so it is sampled more finely.
        fine = (np.array(bins)[:, None] + (np.arange(16) - 7.5) / 16) * _SNR_STEP
        inside = (fine >= self.f_low) & (fine < f_high)
        weight = np.array([np.mean(inside / curve(fine), axis=1) for curve in noise.values()])
        pattern, _ = _response(mergers, list(noise))
        squared = np.empty((len(mergers), len(noise)))
        for i, row in enumerate(squared):
            wave = pattern[i] @ self._polarisations(mergers, i, bins, _SNR_STEP)
            row[:] = np.vecdot(wave, weight * wave).real
        return np.sqrt(4 * _SNR_STEP * squared)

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


def _response(mergers: Mergers, detectors: Sequence[Site | str]) -> tuple[FloatArray, FloatArray]:
    """Return F+ and Fx, (merger, detector, 2), and the delays, as the Earth stands at merger."""
    import lal

    sidereal = np.array([lal.GreenwichMeanSiderealTime(t) for t in mergers.gps_time.tolist()])
    angles = (mergers.ra - sidereal, mergers.dec, mergers.polarisation)
    response = np.array([antenna_pattern(name, *angles) for name in detectors]).transpose(2, 0, 1)
    return response[..., :2], response[..., 2]


def _phasors(cycles: FloatArray, bins: range) -> ComplexArray:
    """Return exp(2 pi i cycles k) for each k in `bins`, from few exponentials, which are slow."""
    turn = 2j * np.pi * cycles[:, None]
    coarse, fine = np.exp(turn * np.arange(bins.start, bins.stop, 64)), np.exp(turn * np.arange(64))
    return (coarse[:, :, None] * fine[:, None]).reshape(len(cycles), -1)[:, : len(bins)]
