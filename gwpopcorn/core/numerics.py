"""Compiled arithmetic, and interpolation between a parameter's nodes.

Numba calls the C library for `np.exp` and `np.log`, one number at a time, and that stops it from
vectorising the whole loop. These are plain arithmetic, good to 1e-13.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy import ndimage
from scipy.special import expit, logit

from gwpopcorn.core.jit import compiler
from gwpopcorn.core.parameters import Scale
from gwpopcorn.core.schema import FloatArray

__all__ = [
    "ORDER",
    "Axis",
    "compiled",
    "exp",
    "from_scale",
    "inlined",
    "lagrange",
    "log",
    "running_median",
    "single_exp",
    "to_scale",
]

# The Numba settings of the kernels, and an exp and a log that Numba can vectorise.

_LN2 = 0.6931471805599453
_EXP_SERIES = tuple(1 / factorial(n) for n in range(11, -1, -1))
_SINGLE_SERIES = tuple(map(np.float32, _EXP_SERIES[-7:]))
_ATANH_SERIES = tuple(2 / n for n in range(17, 0, -2))
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


compiled = compiler(fastmath=True, error_model="numpy")
"""Compiles a function, which must see finite numbers only."""
inlined = compiler(fastmath=True, error_model="numpy", forceinline=True)
"""Compiles a scalar function into the loops that call it."""


@inlined
def exp(x: float) -> float:
    """Return e^x for x up to 700, and about 1e-300 where it would be smaller."""
    x = max(x, -690.0)
    power = np.floor(x / _LN2 + 0.5)
    rest = x - power * _LN2
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * rest + coefficient
    return series * float(np.int64((np.int32(power) + 1023) << 52).view(np.float64))


@inlined
def single_exp(x: np.float32) -> np.float32:
    """Return e^x in single precision for x up to 80, and about 1e-26 where it would be smaller."""
    x = max(x, np.float32(-60))
    power = np.floor(x * np.float32(1 / _LN2) + np.float32(0.5))
    rest, series = x - power * np.float32(_LN2), np.float32(0)
    for coefficient in _SINGLE_SERIES:
        series = series * rest + coefficient
    return series * np.int32((np.int32(power) + 127) << 23).view(np.float32)


@inlined
def log(x: float) -> float:
    """Return ln x for positive x."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = float(np.int64(bits - (power << 52)).view(np.float64))
    z = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (z * z) + coefficient
    return series * z + float(np.int32(power)) * _LN2


def running_median(values: FloatArray, width: int) -> FloatArray:
    """Return the median of an odd `width` of `values` around each, mirrored at their ends."""
    # SciPy's own mode="mirror" reads beyond an array of half the width, so its result is random.
    # For a shorter one, SciPy 1.16.0 returns zeros, with which the bank's filters overflow.
    half = width // 2
    padded = np.pad(values, half, "reflect")
    return np.asarray(ndimage.median_filter(padded, width, mode="nearest")[half:-half])


# A parameter's nodes, and local Lagrange interpolation of high order between them.

ORDER = 8  # nodes in each local polynomial


def to_scale(scale: Scale, values: FloatArray) -> FloatArray:
    """Map values of a parameter to the coordinate in which functions of it are smooth."""
    if scale == "linear":
        return values
    with np.errstate(divide="ignore"):
        return np.log(values) if scale == "log" else logit(values)


def from_scale(scale: Scale, coordinates: FloatArray) -> FloatArray:
    """Invert `to_scale`."""
    if scale == "linear":
        return coordinates
    return np.exp(coordinates) if scale == "log" else expit(coordinates)


@compiled
def lagrange(nodes: FloatArray, x: float, weights: FloatArray) -> int:
    """Fill in the `weights` that interpolate at `x`, and return the index of their first node.

    The polynomial is in the nodes' index rather than their position, which keeps it well behaved
    where their spacing changes quickly.
    """
    order = len(weights)
    cell = min(max(int(np.searchsorted(nodes, x)) - 1, 0), len(nodes) - 2)
    start = min(max(cell - (order // 2 - 1), 0), len(nodes) - order)
    step = nodes[cell + 1] - nodes[cell]
    index = cell - start + (x - nodes[cell]) / step
    for _ in range(30):
        residual = 0.0
        for i in range(order):
            above, below = 1.0, 1.0
            for j in range(order):
                if j != i:
                    above *= index - j
                    below *= i - j
            weights[i] = above / below
            residual += weights[i] * (x - nodes[start + i])
        # Only even steps are extrapolated, and far beyond them the residual is all rounding.
        if abs(residual) < 1e-11 * step or not nodes[0] - step <= x <= nodes[-1] + step:
            break
        index += residual / step
    return start


@compiled
def _lagrange_matrix(nodes: FloatArray, points: FloatArray, order: int) -> FloatArray:
    matrix = np.zeros((len(points), len(nodes)))
    weights = np.empty(order)
    for row in range(len(points)):
        start = lagrange(nodes, points[row], weights)
        for i in range(order):
            matrix[row, start + i] = weights[i]
    return matrix


@dataclass(frozen=True)
class Axis:
    """The increasing `values` of the parameter `name` at which a function is tabulated.

    A fixed parameter has a single value.
    """

    name: str
    scale: Scale
    values: FloatArray

    def __len__(self) -> int:
        return len(self.values)

    def matrix(self, values: FloatArray, order: int = ORDER) -> FloatArray:
        """Return the matrix that takes a table on the nodes to its interpolant at `values`.

        A log or logit axis reaches to where the function has levelled off, so is constant beyond.
        """
        if len(self) == 1:
            return np.ones((len(values), 1))
        nodes, points = to_scale(self.scale, self.values), to_scale(self.scale, values)
        if self.scale != "linear":
            points = np.clip(points, nodes[0], nodes[-1])
        return _lagrange_matrix(
            np.array(nodes, float), np.array(points, float), min(order, len(self))
        )
