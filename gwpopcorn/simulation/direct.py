"""The powers of segments of coloured noise, drawn without making their strain.

Everything here is whitened: the noise of a Fourier bin has mean square 1, at its usual level.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import fft

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.physics.wishart import Sums, as_powers, complex_normal, wishart
from gwpopcorn.simulation.mergers import Transient, add_to
from gwpopcorn.simulation.scenario import CHUNK

__all__ = ["DirectSpectra"]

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

    def powers(self, segments: range, level: FloatArray, strain: Mapping[int, FloatArray]) -> Sums:
        """Return the powers of `segments`, which lie in one chunk, in the order of the schema.

        `level`, (segment, detector), scales the noise. The `strain` from `cut` is added to it.
        """
        n_detectors = level.shape[1]
        if self.bins.n_averages.min() <= n_detectors:  # too few terms for Bartlett's decomposition
            shape = (len(segments), len(self.bins.n_averages))
            auto: FloatArray = np.empty((*shape, n_detectors))
            cross = np.empty((*shape, math.comb(n_detectors, 2)), dtype=complex)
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
            stop = math.ceil((first + samples.shape[-1]) / self.size)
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

    def _noise_alone(self, segments: range, level: FloatArray) -> Sums:
        chunk, offset = divmod(segments.start, CHUNK)
        terms, n_detectors = self.bins.n_averages.astype(float), level.shape[1]
        auto, cross = wishart(self.stream("spectra", chunk), CHUNK, n_detectors, terms)
        rows = slice(offset, offset + len(segments))
        psd = level.T[..., None] if self.foreground is None else np.ones((n_detectors, 1, 1))
        auto, cross = as_powers(auto[:, rows], cross[:, rows], terms, psd).values()
        if self.foreground is None:
            return auto, cross
        # Data of covariance L L^T are L times those of unit noise, whose matrix W becomes L W L^T.
        first, second = np.triu_indices(n_detectors, 1)
        matrix = (auto[..., None] * np.eye(n_detectors)).astype(complex)
        matrix[..., first, second], matrix[..., second, first] = cross, cross.conj()
        root = self._root(level, self.foreground)
        matrix = np.einsum("...ij,...kj->...ik", np.einsum("...ij,...jk", root, matrix), root)
        return np.einsum("...ii->...i", matrix).real.copy(), matrix[..., first, second]

    def _measured(self, segments: list[int], level: FloatArray, samples: FloatArray) -> Sums:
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
