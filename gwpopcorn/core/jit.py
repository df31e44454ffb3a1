"""Compiling with Numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba

__all__ = ["compiler"]

Function = TypeVar("Function", bound=Callable[..., Any])


def compiler(**options: Any) -> Callable[[Function], Function]:
    """Return `numba.njit` with these `options`, caching on disk wherever that is possible."""

    def decorate(function: Function) -> Function:
        dispatcher = numba.njit(nogil=True, **options)(function)
        # With a read-only install and no home, each process compiles for itself.
        with suppress(RuntimeError):
            dispatcher.enable_caching()
        return dispatcher

    return decorate
