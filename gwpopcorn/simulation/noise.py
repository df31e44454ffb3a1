"""Coloured Gaussian noise at any GPS time: its PSD, its samples, and the drift of its PSD."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import fft

from gwpopcorn.core.errors import InputError, check_choice, check_number
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.io.noise_curves import USUAL_CURVES, NoiseCurve, noise_curve
from gwpopcorn.physics.detectors import Site, network, overlap_reduction
from gwpopcorn.physics.spectrum import PowerLaw
from gwpopcorn.simulation.mergers import add_to
from gwpopcorn.simulation.scenario import random_stream

__all__ = ["detector_curves", "with_bilby_curves"]

_PIECE_SECONDS = 64  # gives 1/64 Hz, which resolves a line of _LINE_WIDTH
_OVERLAP = 1 / 16  # the fraction of a piece that overlaps the next
_LINE_WIDTH = 0.05  # Hz, a standard deviation
_LINE_HEIGHT = 30.0  # in ASD, over the curve
_KNOTS = 1024  # values of the drift that share a random stream


def with_bilby_curves(detectors: Any, given: Any) -> Any:
    """Return the curves `given`, with its own for each bilby ``Interferometer`` that has none."""
    theirs = {
        name: each.power_spectral_density
        for name, each in network(detectors).items()
        if not isinstance(each, str)
    }
    return {**theirs, **(given or {})} if theirs and isinstance(given, Mapping | None) else given


def detector_curves(
    given: Any, detectors: Sequence[str], f_low: float, f_high: float
) -> dict[str, NoiseCurve]:
    """Return each detector's curve, from one for all or a mapping."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys(detectors, given)
    given = {name: entry for key, entry in given.items() for name in network([key])}
    for detector in given:
        check_choice("detector of noise_curve", detector, {*USUAL_CURVES, *detectors})
    curves = {}
    for detector in detectors:
        entry = USUAL_CURVES.get(detector) if given.get(detector) is None else given[detector]
        if entry is None:
            raise InputError(f"{detector} has no default noise: give it a noise_curve")
        curve = noise_curve(entry, detector, f_low, f_high)
        if not isinstance(curve, NoiseCurve):
            curve = NoiseCurve(np.array([f_low, f_high]), np.full(2, curve))
        curves[detector] = curve
    return curves


def as_lines(given: Any, nyquist: float) -> tuple[tuple[float, float], ...]:
    """Return the frequency and height of each line, from frequencies, pairs or a mapping."""
    entries = given.split(",") if isinstance(given, str) else given
    entries = list(entries.items()) if isinstance(entries, Mapping) else entries
    try:
        pairs = [e if np.ndim(e) else (e, _LINE_HEIGHT) for e in np.atleast_1d(entries)]
        lines = tuple((float(frequency), float(height)) for frequency, height in pairs)
    except (TypeError, ValueError):
        raise InputError(
            f"lines must be frequencies, or map frequencies to heights, not {given!r}"
        ) from None
    for frequency, height in lines:
        if not 0 < frequency < nyquist:
            raise InputError(f"the line at {frequency:g} Hz is outside 0 to {nyquist:g} Hz")
        check_number(f"the height of the line at {frequency:g} Hz", height, 1)
    return lines


def line_factor(lines: Sequence[tuple[float, float]], frequency: FloatArray) -> FloatArray:
    """Return the factor by which `lines` raise a PSD."""
    factor = np.ones(np.shape(frequency))
    for centre, height in lines:
        near = np.abs(frequency - centre) < 10 * _LINE_WIDTH
        offset = (frequency[near] - centre) / _LINE_WIDTH
        factor[near] += (height**2 - 1) * np.exp(-(offset**2) / 2)
    return factor


def foreground_power(detectors: Sequence[Site], frequency: FloatArray) -> FloatArray:
    """Return the cross-spectra γ_ij(f) H(f), (detector, detector, frequency), of Ω(25 Hz) = 1."""
    overlap = [[overlap_reduction((i, j), frequency) for i in detectors] for j in detectors]
    return np.array(overlap) * PowerLaw().power(frequency)


class GaussianNoise:
    """Stationary noise at every sample since GPS 0, of which any stretch is made on demand.

    Independent pieces are drawn in the frequency domain and joined by overlap-add. The windows are
    power-complementary (w_1² + w_2² = 1), which keeps the variance constant, and smooth enough
    that the steep noise below the band does not leak into it.

    Parameters
    ----------
    power
        Gives the one-sided PSDs, (detector, frequency), of independent noise, or the spectral
        matrix, (detector, detector, frequency), of correlated noise.
    """

    def __init__(
        self, power: Callable[[FloatArray], FloatArray], rate: float, seed: int, purpose: str
    ) -> None:
        self._key = (seed, purpose)
        self._size = 2 * fft.next_fast_len(int(_PIECE_SECONDS * rate / 2), real=True)
        # Each of a coefficient's two parts has variance size * rate * PSD / 4.
        variance = power(fft.rfftfreq(self._size, 1 / rate)) * (self._size * rate / 4)
        if variance.ndim == 2:
            self._root = np.sqrt(variance)
        else:
            # Not Cholesky's root, which fails for detectors that are fully correlated.
            values, vectors = np.linalg.eigh(variance.transpose(2, 0, 1))
            self._root = (vectors * np.sqrt(np.abs(values))[:, None]).transpose(1, 2, 0).copy()
        count = int(self._size * _OVERLAP)
        self._rise = np.sin(_smooth_angle((np.arange(count) + 0.5) / count))

    def _piece(self, index: int) -> FloatArray:
        shape = (len(self._root), self._root.shape[-1], 2)
        fourier = random_stream(*self._key, index).standard_normal(shape).view(complex)[..., 0]
        if self._root.ndim == 2:
            fourier *= self._root
        else:
            fourier = (self._root * fourier).sum(axis=1)
        samples = fft.irfft(fourier, self._size, overwrite_x=True)
        samples[:, : len(self._rise)] *= self._rise
        samples[:, -len(self._rise) :] *= self._rise[::-1]
        return samples

    def add_to(self, strain: FloatArray, start: int) -> None:
        """Add the noise to `strain`, (detector, sample), whose first sample has index `start`."""
        hop, stop = self._size - len(self._rise), start + strain.shape[-1]
        for index in range((start - self._size) // hop + 1, math.ceil(stop / hop)):
            add_to(strain, start, (index * hop, self._piece(index)))


def _smooth_angle(x: FloatArray) -> FloatArray:
    """Rise from 0 to a right angle as `x` goes from 0 to 1, with no kink at either end."""
    return np.pi / 2 * np.sin(np.pi / 2 * x) ** 2


def drift_level(
    seed: int, n_detectors: int, scatter: float, time: FloatArray, purpose: str
) -> FloatArray:
    """Return log-normal factors of mean 1, (detector, time), which vary smoothly.

    `time` increases, and is in units of the correlation time.
    """
    knot = np.floor(time).astype(int)
    chunks = range(knot[0] // _KNOTS, (knot[-1] + 1) // _KNOTS + 1)
    drawn = [random_stream(seed, purpose, i).standard_normal((n_detectors, _KNOTS)) for i in chunks]
    values, place = np.concatenate(drawn, axis=1), knot - chunks.start * _KNOTS
    angle = _smooth_angle(time - knot)
    normal = np.cos(angle) * values[:, place] + np.sin(angle) * values[:, place + 1]
    return np.exp(scatter * normal - scatter**2 / 2)
