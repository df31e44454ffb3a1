"""Glitches: short noise transients in one detector."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gwpopcorn.core.schema import FloatArray

__all__ = ["GLITCHES", "LONGEST", "draw_glitch"]

LONGEST = 2.0  # s; every glitch has died away this far from its centre


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _wave(rng: np.random.Generator, envelope: FloatArray, cycles: FloatArray) -> FloatArray:
    return envelope * np.cos(2 * np.pi * (cycles + rng.random()))


def _gaussian(x: FloatArray) -> FloatArray:
    return np.exp(-np.minimum(x**2, 200))


def _blip(rng: np.random.Generator, time: FloatArray) -> FloatArray:
    """A sine-Gaussian of a few cycles."""
    frequency, quality = _log_uniform(rng, 25, 200), _log_uniform(rng, 2, 12)
    width = quality / (np.sqrt(2) * np.pi * frequency)
    return _wave(rng, _gaussian(time / width), frequency * time)


def _scattering(rng: np.random.Generator, time: FloatArray) -> FloatArray:
    """Scattered light: an arch that rises to a low frequency and falls again."""
    top, half = rng.uniform(24, 50), rng.uniform(0.8, LONGEST)
    angle = np.pi / 2 * np.clip(time / half, -1, 1)
    return _wave(rng, np.cos(angle) ** 2, top * half * 2 / np.pi * np.sin(angle))


def _whistle(rng: np.random.Generator, time: FloatArray) -> FloatArray:
    """A V-shaped sweep through the band."""
    bottom, width = _log_uniform(rng, 20, 60), rng.uniform(0.1, 0.4)
    rate = rng.uniform(30, 70) / width
    return _wave(rng, _gaussian(time / width), time * (bottom + rate * np.abs(time) / 2))


def _comb(rng: np.random.Generator, time: FloatArray) -> FloatArray:
    """A short buzz of separate harmonics."""
    fundamental, envelope = rng.uniform(21, 45), _gaussian(time / rng.uniform(0.2, 0.5))
    return np.sum([_wave(rng, envelope, n * fundamental * time) for n in (1, 3, 5)], axis=0)


def _lognormal(rng: np.random.Generator, time: FloatArray) -> FloatArray:
    """A real blip, tomte or koi fish, as Bondarescu et al. fit them (arXiv:2309.06594)."""
    centre, gamma = _log_uniform(rng, 10, 190), _log_uniform(rng, 0.3, 6)
    step = time[1] - time[0] if len(time) > 1 else 1.0
    frequency = np.maximum(np.fft.rfftfreq(len(time), step), 1)
    # Without the part below about 12 Hz, which no band includes, it dies away in time.
    size = np.exp(-gamma / 2 * np.log(frequency / centre) ** 2) / (1 + (12 / frequency) ** 8)
    return np.fft.irfft(size * np.exp(2j * np.pi * (frequency * time[0] + rng.random())), len(time))


@dataclass(frozen=True)
class GlitchKind:
    """A family of glitch shapes, whose number above an SNR falls as SNR^-`index`, within limits."""

    shape: Callable[[np.random.Generator, FloatArray], FloatArray]
    """Draws a waveform of any amplitude, at times in s from the glitch's centre."""
    snr_range: tuple[float, float]
    index: float = 1

    def draw_snr(self, rng: np.random.Generator) -> float:
        """Draw a matched-filter SNR."""
        low, high = self.snr_range
        return float(1 / rng.uniform(1 / high**self.index, 1 / low**self.index) ** (1 / self.index))


GLITCHES = {
    "blip": GlitchKind(_blip, (6, 200)),
    "scattering": GlitchKind(_scattering, (6, 200)),
    "loud": GlitchKind(_blip, (100, 5000)),
    "whistle": GlitchKind(_whistle, (6, 200)),
    "comb": GlitchKind(_comb, (6, 200)),
    "lognormal": GlitchKind(_lognormal, (4, 1000), 2),
    "faint-scattering": GlitchKind(_scattering, (4, 1000), 2),
}


def draw_glitch(
    rng: np.random.Generator, kinds: tuple[str, ...], n_samples: int, sample_rate: float
) -> tuple[GlitchKind, FloatArray]:
    """Draw one of `kinds`, and its waveform, centred to within a sample in `n_samples`.

    The amplitude is arbitrary: the caller scales it to the kind's `draw_snr` in its own noise.
    """
    kind = GLITCHES[kinds[rng.integers(len(kinds))]]
    time = (np.arange(n_samples) - n_samples // 2 + rng.random()) / sample_rate
    return kind, kind.shape(rng, time)
