"""Summing the cross-power of each Fourier bin over segments, and packing the sums in 32 bits.

For a group of n segments, with c the cross-power of one Fourier bin in one segment, the sums are
C = Σ c and V = Σ |c|². Their code holds, from its highest bits down,

    10 bits     51.2 ln(sqrt(n V) / R) + 512, where R = Σ (|Re| + |Im|) of the coarse cross_power
    11 bits     1023 Re(C) / sqrt(n V) + 1024
    11 bits     1023 Im(C) / sqrt(n V) + 1024

and is 0 where there are no data. Rounding changes C by at most 1%, and without bias. Plain sums
would take six times the room, and so make the spectra of two detectors 38% larger.
"""

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.jit import compiler
from gwpopcorn.core.schema import ComplexArray, FloatArray

__all__ = ["add_products", "ln_amplitudes", "pack", "unpack"]

_compiled = compiler(fastmath={"reassoc", "contract"}, error_model="numpy")

_STEPS_PER_E_FOLD = 51.2  # so 10 bits span amplitudes of exp(±10)
_AMPLITUDES = np.exp((np.arange(1024) - 512) / _STEPS_PER_E_FOLD)
# Twice the most that rounding can change a sum, relative to |C| and to sqrt(n V).
_SCALE_ERROR, _COHERENCE_ERROR = 0.02, 0.0015


def ln_amplitudes(codes: NDArray[np.uint32]) -> FloatArray:
    """Return ln(sqrt(n V) / R) of each of `codes`."""
    return np.log(_AMPLITUDES)[codes >> 22]


@_compiled
def add_products(
    first: ComplexArray,
    second: ComplexArray,
    start: int,
    cell: NDArray[np.int64],
    baseline: int,
    sums: FloatArray,
) -> None:
    """Add each segment's Re c, Im c and |c|², from the Fourier bin `start` on, to its `cell`."""
    for row in range(len(first)):
        x, y = first[row, start:], second[row, start:]
        in_cell = sums[cell[row], baseline]
        real, imag, square = in_cell[0], in_cell[1], in_cell[2]
        for f in range(len(real)):
            a = x[f].real * y[f].real + x[f].imag * y[f].imag
            b = x[f].real * y[f].imag - x[f].imag * y[f].real
            real[f] += a
            imag[f] += b
            square[f] += a * a + b * b


@_compiled
def pack(sums: FloatArray, cross: ComplexArray, edges: NDArray[np.int64]) -> NDArray[np.uint32]:
    """Return one group's `sums`, (baseline, 3, Fourier bin), as codes shaped like its `cross`."""
    codes = np.zeros(cross.shape, np.uint32)
    n, n_bins, n_baselines = cross.shape
    for b in range(n_baselines):
        for k in range(n_bins):
            reference = _reference(cross[:, k, b])
            for f in range(edges[k, 0], edges[k, 1]):
                scale = np.sqrt(n * sums[b, 2, f])
                if scale > 0 and reference > 0:
                    level = _STEPS_PER_E_FOLD * np.log(np.float32(scale / reference)) + 512.5
                    real = int(sums[b, 0, f] * (1023 / scale) + 1024.5)
                    imag = int(sums[b, 1, f] * (1023 / scale) + 1024.5)
                    code = int(min(max(level, 0), 1023)) << 22 | real << 11 | imag
                    codes[f - edges[k, 0], k, b] = code
    return codes


@_compiled
def unpack(
    codes: NDArray[np.uint32], cross: ComplexArray, n_averages: FloatArray, sums: FloatArray
) -> bool:
    """Fill in one group's `sums` of one baseline: Re C, Im C and V, (3, bin, Fourier bin in it).

    Returns whether they describe these segments: the mean of C over each bin must be Σ `cross`.
    """
    for k in np.flatnonzero(n_averages):
        reference = _reference(cross[:, k])
        miss, allowed = cross[:, k].sum() * n_averages[k], 0.0
        for j in range(sums.shape[2]):
            code = np.int64(codes[j, k])
            scale = reference * _AMPLITUDES[code >> 22] if code else 0.0
            real = ((code >> 11 & 2047) - 1024) / 1023
            imag = ((code & 2047) - 1024) / 1023
            sums[0, k, j] = scale * real
            sums[1, k, j] = scale * imag
            sums[2, k, j] = scale**2 / len(cross)
            miss -= scale * complex(real, imag)
            allowed += scale * (_SCALE_ERROR * np.sqrt(real**2 + imag**2) + _COHERENCE_ERROR)
        if abs(miss) > allowed:
            return False
    return True


@_compiled
def _reference(cross: ComplexArray) -> float:
    """Return R."""
    total = 0.0
    for value in cross:
        total += abs(value.real) + abs(value.imag)
    return total
