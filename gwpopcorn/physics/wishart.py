"""Spectral matrices of Gaussian noise and bursts, drawn from their exact (Wishart) distribution."""

from itertools import combinations
from typing import Any

import numpy as np

from gwpopcorn.core.schema import ComplexArray, FloatArray

__all__ = ["BurstSpectra", "Sums", "add_term", "as_powers", "complex_normal", "wishart"]

Sums = tuple[FloatArray, ComplexArray]
"""Of |d|² for each detector, and of conj(d_1) d_2 for each baseline."""


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    """Draw circular Gaussian numbers with mean squared modulus 1."""
    parts = rng.standard_normal((*shape, 2))
    parts *= np.sqrt(0.5)
    return parts.view(complex)[..., 0]


def wishart(rng: np.random.Generator, n_segments: int, n_detectors: int, terms: FloatArray) -> Sums:
    """Draw the sums of |d|^2 and conj(d_1) d_2 over `terms` Fourier bins of unit noise.

    By Bartlett's decomposition the matrix is U†U, for an upper-triangular U with |U_mm|² drawn from
    Gamma(terms - m) and complex normal entries above the diagonal. The results are
    (detector, segment, frequency) and (baseline, segment, frequency).
    """
    shape = (n_segments, len(terms))
    count = terms[0] if np.ptp(terms) == 0 else terms  # NumPy draws faster from one distribution
    auto = np.array(
        [rng.standard_gamma(np.maximum(count - m, 0), shape) for m in range(n_detectors)]
    )
    pairs = list(combinations(range(n_detectors), 2))
    factor = {pair: complex_normal(rng, shape) for pair in pairs}
    for (first, _), value in factor.items():
        value[:, terms <= first] = 0  # the matrix has no higher rank than it has terms
    cross = np.empty((len(pairs), *shape), dtype=complex)
    for row, (first, second) in zip(cross, pairs, strict=True):
        row[:] = np.sqrt(auto[first]) * factor[first, second]
        for earlier in range(first):
            row += factor[earlier, first].conj() * factor[earlier, second]
    for (_, second), value in factor.items():
        auto[second] += value.real**2 + value.imag**2
    return auto, cross


def add_term(auto: FloatArray, cross: ComplexArray, data: ComplexArray) -> Sums:
    """Add to the sums of `wishart`, in place, one term of `data`, which is shaped like `auto`."""
    auto += data.real**2 + data.imag**2
    for row, (first, second) in zip(cross, combinations(data, 2), strict=True):
        row += first.conj() * second
    return auto, cross


def as_powers(
    auto: FloatArray, cross: ComplexArray, n_averages: FloatArray, psd: FloatArray
) -> dict[str, Any]:
    """Scale the sums of `wishart` by PSD / M, in place, and return them as the spectra's variables.

    `psd` broadcasts to (detector, segment, frequency).
    """
    auto *= psd / n_averages
    for row, (first, second) in zip(cross, combinations(np.sqrt(psd), 2), strict=True):
        row *= first * second / n_averages
    return {"auto_power": auto.transpose(1, 2, 0), "cross_power": cross.transpose(1, 2, 0)}


class BurstSpectra:
    """Segments of unit noise that each hold a Gaussian burst, whose amplitude is still to be set.

    In a bin of M Fourier frequencies a detector's data are a vector in C^M. The burst lies along
    one direction of that space, and the other M - 1 hold noise alone.

    Parameters
    ----------
    response
        Each detector's complex gain times sqrt(burst PSD / noise PSD) at unit energy density,
        (detector, segment, frequency).
    n_averages
        The paper's M, for each frequency.
    """

    def __init__(
        self, rng: np.random.Generator, response: ComplexArray, n_averages: FloatArray
    ) -> None:
        n_detectors, n_segments, _ = response.shape
        self._auto, self._cross = wishart(rng, n_segments, n_detectors, n_averages - 1)
        self._burst = response * np.sqrt(rng.standard_gamma(n_averages, response.shape[1:]))
        self._noise = complex_normal(rng, response.shape)

    def sums(self, omega: FloatArray | float = 1.0) -> Sums:
        """Return the sums of `wishart` when the bursts have the energy densities `omega`."""
        along = self._noise + self._burst * np.sqrt(np.reshape(omega, (-1, 1)))
        return add_term(self._auto.copy(), self._cross.copy(), along)
