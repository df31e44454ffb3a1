"""Summing the cross-power of each Fourier bin over segments, and packing the sums in 32 bits.

For a group of n segments, with c the cross-power of one Fourier bin in one segment, the sums are
C = Σ c and V = Σ |c|². Their code holds, from its highest bits down,

    10 bits     51.2 ln(sqrt(n V) / R) + 512, where R = Σ (|Re| + |Im|) of the coarse cross_power
    11 bits     1023 Re(C) / sqrt(n V) + 1024
    11 bits     1023 Im(C) / sqrt(n V) + 1024

and is 0 where there are no data. Rounding changes C by at most 1%, and without bias.
"""

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.jit import compiler
from gwpopcorn.core.schema import ComplexArray, FloatArray

__all__ = ["add_groups", "add_products", "ln_amplitudes", "pack", "remove_bins"]

_compiled = compiler(fastmath={"reassoc", "contract"}, error_model="numpy")

_STEPS_PER_E_FOLD = 51.2  # so 10 bits span amplitudes of exp(±10)
_AMPLITUDES = np.exp((np.arange(1024) - 512) / _STEPS_PER_E_FOLD)
# Twice the most that rounding can change a sum, relative to |C| and to sqrt(n V).
_SCALE_ERROR, _COHERENCE_ERROR = 0.02, 0.0015
# A group counts for less once its mean |c|² is this many times its geometric mean.
_TRANSIENT = 2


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
        own = sums[cell[row], baseline]
        real, imag, square = own[0], own[1], own[2]
        for f in range(len(real)):
            a = x[f].real * y[f].real + x[f].imag * y[f].imag
            b = x[f].real * y[f].imag - x[f].imag * y[f].real
            real[f] += a
            imag[f] += b
            square[f] += a * a + b * b


@_compiled
def pack(
    sums: FloatArray, cross: ComplexArray, edges: NDArray[np.int64], codes: NDArray[np.uint32]
) -> None:
    """Write one group's `sums`, (baseline, 3, Fourier bin), in `codes`, shaped like its `cross`."""
    n, n_bins, n_baselines = cross.shape
    for b in range(n_baselines):
        for k in range(n_bins):
            reference = 0.0
            for t in range(n):
                reference += abs(cross[t, k, b].real) + abs(cross[t, k, b].imag)
            for f in range(edges[k, 0], edges[k, 1]):
                scale = np.sqrt(n * sums[b, 2, f])
                if scale > 0 and reference > 0:
                    level = _STEPS_PER_E_FOLD * np.log(np.float32(scale / reference)) + 512.5
                    real = int(sums[b, 0, f] * (1023 / scale) + 1024.5)
                    imag = int(sums[b, 1, f] * (1023 / scale) + 1024.5)
                    code = int(min(max(level, 0), 1023)) << 22 | real << 11 | imag
                    codes[f - edges[k, 0], k, b] = code


@_compiled
def _unpack(
    rows: NDArray[np.intp],
    codes: NDArray[np.uint32],
    cross: ComplexArray,
    n_averages: FloatArray,
    total: ComplexArray,
    square: FloatArray,
) -> bool:
    """Fill in C and V, (bin, Fourier bin in it), from the group `rows` of one baseline's `codes`.

    Returns whether they describe these segments: the mean of C over each bin must be Σ `cross`.
    """
    for k in range(len(total)):
        reference, miss, allowed = 0.0, 0j, 0.0
        for t in rows:
            reference += abs(cross[t, k].real) + abs(cross[t, k].imag)
            miss += cross[t, k] * n_averages[t, k]
        for j in range(total.shape[1]):
            code = np.int64(codes[rows[j], k])
            used = code > 0 and n_averages[rows[0], k] > 0
            scale = reference * _AMPLITUDES[code >> 22] if used else 0.0
            real, imag = ((code >> 11 & 2047) - 1024) / 1023, ((code & 2047) - 1024) / 1023
            total[k, j], square[k, j] = complex(scale * real, scale * imag), scale**2 / len(rows)
            miss -= total[k, j]
            allowed += scale * (_SCALE_ERROR * np.sqrt(real**2 + imag**2) + _COHERENCE_ERROR)
        if abs(miss) > allowed:
            return False
    return True


@_compiled
def add_groups(
    rows: NDArray[np.intp],
    edges: NDArray[np.intp],
    codes: NDArray[np.uint32],
    cross: ComplexArray,
    inverse_noise: FloatArray,
    n_averages: FloatArray,
    energy: FloatArray,
    total: ComplexArray,
    square: FloatArray,
    count: FloatArray,
) -> None:
    """Add to C, V and n, in units of the noise, each group of `rows` that matches its `cross`.

    `energy` is each segment's Σ |cross|² in those units. It and `inverse_noise` are 0 where the
    baseline has no data.
    """
    own_total, own_square = np.empty_like(total), np.empty_like(square)
    for g in range(len(edges) - 1):
        own = rows[edges[g] : edges[g + 1]]
        n, mean, mean_ln = 0, 0.0, 0.0
        for t in own:
            if energy[t] > 0:
                n, mean, mean_ln = n + 1, mean + energy[t], mean_ln + np.log(energy[t])
        if n == 0 or not _unpack(own, codes, cross, n_averages, own_total, own_square):
            continue
        # Two loud bursts in one segment make fringes like a comb's, but a line is in every segment.
        weight = min(_TRANSIENT * np.exp(mean_ln / n) / (mean / n), 1.0)
        for k in range(len(total)):
            scale = 0.0
            for t in own:
                scale += inverse_noise[t, k]
            scale *= weight / n
            for j in range(total.shape[1]):
                total[k, j] += scale * own_total[k, j]
                square[k, j] += scale**2 * own_square[k, j]
                count[k, j] += n * (own_square[k, j] > 0)


@_compiled
def remove_bins(
    codes: NDArray[np.uint32],
    cross: ComplexArray,
    n_averages: FloatArray,
    notched: NDArray[np.bool_],
    shift: ComplexArray,
    lost: FloatArray,
) -> bool:
    """Make one group's mean `cross` that of the Fourier bins that are not `notched`.

    Its `codes` follow. `shift` is set to what was subtracted, (bin, baseline), and `lost` to the
    number of Fourier bins. Returns whether the codes described the group.
    """
    (n, n_bins, n_baselines), size = cross.shape, notched.shape[1]
    total, square = np.empty((n_bins, size), np.complex128), np.empty((n_bins, size))
    counts, sums = np.empty((n, n_bins)), np.zeros((n_baselines, 3, n_bins * size))
    counts[:] = n_averages
    for b in range(n_baselines):
        if not _unpack(np.arange(n), codes[:, :, b], cross[:, :, b], counts, total, square):
            return False
        for k in range(n_bins):
            kept = ~notched[k] * 1.0
            sums[b, 0, k * size : (k + 1) * size] = total[k].real * kept
            sums[b, 1, k * size : (k + 1) * size] = total[k].imag * kept
            sums[b, 2, k * size : (k + 1) * size] = square[k] * kept
            gone, present = (notched[k] & (square[k] > 0)).sum(), cross[:, k, b] != 0
            lost[k] = max(lost[k], gone)
            if 0 < gone < n_averages[k]:
                wanted = (total[k] * kept).sum() / (n_averages[k] - gone)
                shift[k, b] = (cross[:, k, b].sum() - wanted) / present.sum()
                cross[:, k, b] -= shift[k, b] * present
    edges = np.empty((n_bins, 2), np.int64)
    edges[:, 0], edges[:, 1] = size * np.arange(n_bins), size * np.arange(1, n_bins + 1)
    codes[:] = 0
    pack(sums, cross, edges, codes)
    return True
