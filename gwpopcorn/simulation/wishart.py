"""Spectral matrices of Gaussian noise, drawn from their exact distribution."""

from itertools import combinations

import numpy as np

from gwpopcorn.schema import ComplexArray, FloatArray

__all__ = ["complex_normal", "wishart"]


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    """Draw circular Gaussian numbers with mean squared modulus 1."""
    parts = rng.standard_normal((*shape, 2))
    parts *= np.sqrt(0.5)
    return parts.view(complex)[..., 0]


def wishart(
    rng: np.random.Generator, n_segments: int, n_detectors: int, terms: FloatArray
) -> tuple[FloatArray, ComplexArray]:
    """Draw the sums of |d|^2 and conj(d_1) d_2 over `terms` Fourier bins of unit noise.

    Bartlett's decomposition needs a few random numbers, however many the terms. The results are
    (detector, segment, frequency) and (baseline, segment, frequency).
    """
    shape = (n_segments, len(terms))
    alike = np.ptp(terms) == 0  # NumPy draws faster from a single distribution
    auto = np.array(
        [rng.standard_gamma((terms[0] if alike else terms) - m, shape) for m in range(n_detectors)]
    )
    pairs = list(combinations(range(n_detectors), 2))
    factor = {pair: complex_normal(rng, shape) for pair in pairs}
    cross = np.empty((len(pairs), *shape), dtype=complex)
    for row, (first, second) in zip(cross, pairs, strict=True):
        row[:] = np.sqrt(auto[first]) * factor[first, second]
        for earlier in range(first):
            row += factor[earlier, first].conj() * factor[earlier, second]
    for (_, second), value in factor.items():
        auto[second] += value.real**2 + value.imag**2
    return auto, cross
