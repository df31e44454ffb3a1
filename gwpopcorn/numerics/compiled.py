"""The Numba settings of the kernels, and an exp and a log that Numba can vectorise.

Numba calls the C library for `np.exp` and `np.log`, one number at a time, and that stops it from
vectorising the whole loop. These are plain arithmetic, good to 1e-13.
"""

from collections.abc import Callable
from math import factorial
from typing import Any, TypeVar

import numba
import numpy as np

__all__ = ["compiled", "exp", "inlined", "log"]

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"cache": True, "nogil": True, "fastmath": True, "error_model": "numpy"}
_LN2 = 0.6931471805599453
_EXP_SERIES = tuple(1 / factorial(n) for n in range(11, -1, -1))
_ATANH_SERIES = tuple(2 / n for n in range(17, 0, -2))
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def compiled(function: Function) -> Function:
    """Compile `function`, which must see finite numbers only, and cache it on disk."""
    return numba.njit(**_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Compile a scalar function into the loops that call it."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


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
