"""The loops over samples and Fourier bins that NumPy would need several passes for."""

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.jit import compiler
from gwpopcorn.core.schema import ComplexArray, FloatArray

__all__ = ["burg", "filter_every", "hann_powers", "pair_powers"]

# Sums may be reordered, which vectorises them, but NaN and infinity must survive.
_compiled = compiler(fastmath={"reassoc", "contract"})


@_compiled
def pair_powers(
    first: ComplexArray,
    second: ComplexArray,
    edges: NDArray[np.int64],
    scale: FloatArray,
    factors: FloatArray,
    place: tuple[int, int, int],
    auto: FloatArray,
    cross: ComplexArray,
) -> None:
    """Fill in the powers of two detectors and their baseline, whose indices are `place`.

    They are `scale` times the sums between each bin's `edges`, and times each detector's factor.
    """
    i, j, baseline = place
    p, q = factors[i], factors[j]
    for row in range(len(first)):
        x, y = first[row], second[row]
        for k in range(len(edges)):
            xx = yy = real = imag = 0.0
            # Unsigned, which spares a test for a negative index.
            for f in range(np.uint64(edges[k, 0]), np.uint64(edges[k, 1])):
                a, b, c, d = x[f].real, x[f].imag, y[f].real, y[f].imag
                xx += a * a + b * b
                yy += c * c + d * d
                real += a * c + b * d
                imag += a * d - b * c
            auto[row, k, i], auto[row, k, j] = xx * scale[k] * p * p, yy * scale[k] * q * q
            cross[row, k, baseline] = complex(real * scale[k] * p * q, imag * scale[k] * p * q)


@_compiled
def hann_powers(transforms: ComplexArray) -> FloatArray:
    """Return the squared moduli, (frequency, frame), that real frames have with a Hann window.

    The window mixes each Fourier bin with its two neighbours, so can be applied after `transforms`.
    """
    n_frames, n_bins = transforms.shape
    powers = np.empty((n_bins, n_frames))
    for frame in range(n_frames):
        x, out = transforms[frame], powers[:, frame]
        out[0], out[-1] = (x[0].real - x[1].real) ** 2 / 4, (x[-1].real - x[-2].real) ** 2 / 4
        below, at, above, inner = x[:-2], x[1:-1], x[2:], out[1:-1]
        for k in range(n_bins - 2):
            real = 2 * at[k].real - below[k].real - above[k].real
            imag = 2 * at[k].imag - below[k].imag - above[k].imag
            inner[k] = (real * real + imag * imag) / 16
    return powers


@_compiled
def filter_every(values: FloatArray, taps: FloatArray, factor: int, count: int) -> FloatArray:
    """Return the product of `taps` with the samples from each multiple of `factor` on."""
    out = np.empty(count)
    # In blocks that fit the cache, with each phase gathered so that the inner loop is contiguous.
    block, depth = 256, -(-len(taps) // (4 * factor)) * 4
    padded = np.zeros(depth * factor)
    padded[: len(taps)] = taps
    phase = np.empty(block + depth)
    for start in range(0, count, block):
        sums = out[start : start + block]
        sums[:] = 0
        for p in range(factor):
            source = values[start * factor + p :: factor][: len(phase)]
            for i in range(len(source)):
                phase[i] = source[i]
            phase[len(source) :] = 0
            for j in range(0, depth, 4):
                t, x = padded[j * factor + p :: factor], phase[j:]
                a, b, c, d = t[0], t[1], t[2], t[3]
                for i in range(len(sums)):
                    sums[i] += a * x[i] + b * x[i + 1] + c * x[i + 2] + d * x[i + 3]
    return out


@_compiled
def burg(values: FloatArray, order: int) -> FloatArray:
    """Fit an autoregressive model by Burg's method, which needs no window and is always stable."""
    model = np.zeros(order + 1)
    model[0] = 1
    forward, backward = values[1:].copy(), values[:-1].copy()
    for k in range(1, order + 1):
        energy = overlap = 0.0
        for i in range(len(forward)):
            energy += forward[i] ** 2 + backward[i] ** 2
            overlap += forward[i] * backward[i]
        # Past this the residuals of unit-variance data are rounding error.
        if energy < 1e-24 * len(values):
            return model[:k]
        reflection = -2 * overlap / energy
        model[: k + 1] += reflection * model[k::-1]
        for i in range(len(forward)):
            f, b = forward[i], backward[i]
            forward[i], backward[i] = f + reflection * b, b + reflection * f
        forward, backward = forward[1:], backward[:-1]
    return model
