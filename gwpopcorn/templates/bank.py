"""Matched filters for a bank of mergers, of unknown time, phase, direction and orientation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.stats import qmc

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.errors import InputError
from gwpopcorn.physics.descriptions import describe_bank
from gwpopcorn.physics.detectors import source_response
from gwpopcorn.physics.waveforms import PyCBCWaveform, Waveform
from gwpopcorn.schema import ComplexArray, FloatArray
from gwpopcorn.templates.bank_ratio import POWERS, Network, Series, ln_ratio

__all__ = ["Bank", "default_bank"]

_CHIRP_MASSES = (14.0, 120.0)  # of the default bank, in solar masses at the detector
_MASS_RATIO = 0.8
_N_TEMPLATES = 32

# In sixteenths of a segment: the data before and after it that hold an inspiral and a ringdown.
_BEFORE, _AFTER = 7, 1
_WINDOW = _BEFORE + 16 + _AFTER
_SHORTEST = 1.0  # s; what follows a segment must outlast the light travel time across the Earth
_OVERSAMPLING = 3  # samples of the SNR in a second, for each Hz of the band
_CLIP = 3.0  # squared SNR, over its mean, beyond which a sample adds no more to the noise level
_TRANSIENT = 50.0  # squared SNR, over a segment's own level, that no raised noise floor explains


def default_bank() -> tuple[list[Waveform], FloatArray]:
    """Return heavy, non-spinning binaries, and weights that are uniform in ln chirp mass."""
    # Even steps in 1 / mass put more templates where the inspiral is longer.
    edges = 1 / np.linspace(1 / _CHIRP_MASSES[0], 1 / _CHIRP_MASSES[1], _N_TEMPLATES + 1)
    heavier = np.sqrt(edges[1:] * edges[:-1]) * (1 + _MASS_RATIO) ** 0.2 / _MASS_RATIO**0.6
    waveforms = [PyCBCWaveform(round(m, 2), round(m * _MASS_RATIO, 2)) for m in heavier.tolist()]
    return list(waveforms), np.diff(np.log(edges))


@dataclass(frozen=True, eq=False)
class Bank:
    """Templates with prior `weights`, whose powers are those at the frequency `matched_at`."""

    waveforms: Sequence[Waveform]
    weights: FloatArray
    bins: Bins
    detectors: Sequence[str]
    colocated: bool
    matched_at: float

    def __post_init__(self) -> None:
        if self.bins.segment_duration < _SHORTEST or len(self.bins.fine_frequencies) < 16:
            raise InputError(
                f"a bank of templates needs segments of {_SHORTEST:g} s or more, with at least 16 "
                "Fourier bins in the band"
            )

    @property
    def attrs(self) -> dict[str, Any]:
        """What the spectra record of the templates."""
        return describe_bank(self.waveforms, self.weights)

    def with_bins(self, bins: Bins) -> "Bank":
        """Return the same templates for other `bins`."""
        return replace(self, bins=bins)

    @cached_property
    def _band(self) -> slice:
        """Where the band lies in the transform of a window."""
        band = self.bins.fourier_slice
        return slice(-(-band.start * _WINDOW // 16), (band.stop - 1) * _WINDOW // 16 + 1)

    @cached_property
    def _frequency(self) -> FloatArray:
        steps = np.arange(self._band.start, self._band.stop)
        return steps * 16 / (_WINDOW * self.bins.segment_duration)

    @cached_property
    def _templates(self) -> ComplexArray:
        """h(f) of unit power, (template, frequency)."""
        rows = []
        for waveform in self.waveforms:
            wave = waveform.frequency_domain(self._frequency, inclination=0)[0]
            size = np.abs(waveform.frequency_domain([self.matched_at], inclination=0)[0]).item()
            if not (size > 0 and wave.any() and np.isfinite(wave).all()):
                raise InputError(
                    f"the template {waveform!r} needs power at {self.matched_at:g} Hz and in the "
                    f"band, {self.bins.f_low:g} to {self.bins.f_high:g} Hz"
                )
            rows.append(wave / size * np.sqrt(self.bins.segment_duration / 2))
        return np.array(rows)

    @cached_property
    def _sources(self) -> tuple[ComplexArray, FloatArray]:
        """Gains and delays, (source, detector), of a fixed, even sample of isotropic binaries."""
        n = len(self.detectors)
        if self.colocated:
            return np.ones((1, n), dtype=complex), np.zeros((1, n))
        points = qmc.Sobol(4, scramble=False).random_base2(11 if n == 2 else 13)
        return source_response(self.detectors, points + 0.5 / len(points))

    def _windows(self, fourier: ComplexArray, finite: NDArray[np.bool_]) -> ComplexArray:
        """Return the transform of each segment joined to the ends of its neighbours."""
        band = self.bins.fourier_slice
        part = fft.next_fast_len(band.stop // 14 + 1)
        stream = fft.ifft(np.pad(fourier, [(0, 0), (0, 0), (band.start, 0)]), 16 * part)
        # Without a neighbour a segment wraps round, which leaves the noise of the SNR unchanged.
        before, after = stream[..., -_BEFORE * part :].copy(), stream[..., : _AFTER * part].copy()
        joined = (finite[1:] & finite[:-1])[..., None]
        np.copyto(before[1:], stream[:-1, :, -_BEFORE * part :], where=joined)
        np.copyto(after[:-1], stream[1:, :, : _AFTER * part], where=joined)
        return fft.fft(np.concatenate([before, stream, after], axis=-1))[..., self._band]

    def _network(
        self, seen: NDArray[np.intp], sigma: FloatArray, centre: FloatArray, rate: float
    ) -> Network:
        """Describe the detectors `seen`, from each (detector, template)'s SNR and frequency."""
        gain, delay = (values[:, seen] for values in self._sources)
        delay = delay - delay[:, :1]
        lags = np.round(delay * rate).astype(np.intp)
        # The SNR series are shifted down by the band's first frequency. Within one sample, a
        # delay only turns the phase, at the template's mean frequency.
        turns = self._frequency[0] * lags / rate + centre[seen].T[:, None] * (delay - lags / rate)
        amplitude = sigma[seen].T[:, None] * gain * np.exp(-2j * np.pi * turns)
        return Network.build(amplitude, lags, self.weights / self.weights.sum())

    def measure(
        self, fourier: ComplexArray, response: FloatArray, finite: NDArray[np.bool_]
    ) -> dict[str, NDArray[Any]]:
        """Return each segment's ln likelihood ratios, and the detectors that went into them."""
        gain = np.array(
            [np.interp(self._frequency, self.bins.fine_frequencies, r) for r in response]
        )
        whitened = self._templates * gain[:, None]
        norm = np.linalg.norm(whitened, axis=-1)
        used = finite & fourier.any(axis=-1) & norm.all(axis=-1)
        ratios = np.zeros((len(fourier), len(POWERS)))
        if not (rows := np.flatnonzero(used.sum(axis=1) >= 2)).size:
            return {"bank_ln_ratio": ratios, "bank_used": used}

        windows = self._windows(fourier, used)
        filters = whitened.conj() / np.where(norm > 0, norm, 1)[..., None]
        typical, excess = np.ones(norm.shape), np.ones((len(fourier), *norm.shape))
        for m in np.flatnonzero(used.any(axis=0)):
            own = used[:, m]
            typical[m], excess[own, m] = _noise_level(windows[own, m], filters[m])
        # Strain squared underflows in single precision, so both factors are brought near 1.
        unit = np.sqrt(typical.mean(axis=1, keepdims=True))
        data, single = (windows / unit).astype(np.complex64), filters.astype(np.complex64)
        scale = (unit / np.sqrt(typical * excess)).astype(np.float32)
        sigma, centre = norm * np.sqrt(2 / typical), np.abs(filters) ** 2 @ self._frequency

        part = fft.next_fast_len(-(-_OVERSAMPLING * len(self._frequency) // _WINDOW), real=True)
        rate = 16 * part / self.bins.segment_duration
        for pattern in np.unique(used[rows], axis=0):
            seen = np.flatnonzero(pattern)
            network, chosen = self._network(seen, sigma, centre, rate), single[seen]
            reach = int(np.abs(network.lags).max())
            times = slice(_BEFORE * part - reach, (_BEFORE + 16) * part + reach)
            for row in rows[(used[rows] == pattern).all(axis=1)]:
                z = fft.ifft(data[row, seen, None] * chosen, _WINDOW * part, norm="forward")
                ratios[row] = ln_ratio(z[..., times] * scale[row, seen, :, None], reach, network)
        return {"bank_ln_ratio": ratios, "bank_used": used}

    def fields(
        self,
        measured: Mapping[str, NDArray[Any]],
        noise_power: FloatArray,
        observing: NDArray[np.bool_],
    ) -> dict[str, Any]:
        """Return the variables of the spectra."""
        # A ratio that drew on data which were rejected later is replaced by no evidence at all.
        tainted = (measured["bank_used"] & ~observing).any(axis=1, keepdims=True)
        return {
            "bank_ln_ratio": np.where(tainted, 0, measured["bank_ln_ratio"]),
            "bank_power": POWERS,
        }


def _noise_level(windows: ComplexArray, filters: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """Return one detector's mean squared output for each template, and each segment's excess."""
    weights = np.abs(filters) ** 2
    guess = np.median(np.abs(windows) ** 2 @ weights.T, axis=0)
    unit = np.sqrt(guess.mean())
    scaled: Series = (filters * (unit / np.sqrt(guess))[:, None]).astype(np.complex64)
    part = fft.next_fast_len(-(-windows.shape[-1] // _WINDOW), real=True)
    clipped, peak = np.empty((2, len(windows), len(filters)))
    for n, window in enumerate((windows / unit).astype(np.complex64)):
        z = fft.ifft(window * scaled, _WINDOW * part, norm="forward")
        z = z[:, _BEFORE * part : (_BEFORE + 16) * part]
        power = z.real**2 + z.imag**2
        # A merger or a glitch is brief, so once clipped it hardly moves the mean.
        clipped[n], peak[n] = np.minimum(power, _CLIP).mean(axis=1), power.max(axis=1)
    # The clipped mean of exponential variates, inverted.
    trial = np.geomspace(1e-3, 1e2, 2000)
    level = np.interp(clipped, -trial * np.expm1(-_CLIP / trial), trial)
    scatter = np.sqrt((weights**2).sum(axis=1) * _WINDOW / 16)
    ordinary = level <= np.median(level, axis=0) * (1 + 4 * scatter)
    typical = np.mean(level, axis=0, where=ordinary)
    # A segment's own level is too rough to use, unless it is higher than chance allows.
    excess = np.maximum(level / typical - 2 * scatter, 1)
    # A loud merger's side lobes raise the level too, and must not make it seem fainter.
    excess[(peak > _TRANSIENT * level).any(axis=1)] = 1
    return guess * typical, excess
