"""The options that one function passes on to others."""

import inspect
from collections.abc import Callable
from typing import Any

__all__ = ["defaults_of"]


def defaults_of(function: Callable[..., Any], *left_out: str) -> dict[str, Any]:
    """Return the default of each optional argument of `function`, but for those `left_out`."""
    return {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is not parameter.empty and name not in left_out
    }
