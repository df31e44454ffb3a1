"""Figures. Each function returns a matplotlib Figure, and leaves pyplot's state alone."""

from typing import Any

import gwpopcorn


def __getattr__(name: str) -> Any:
    # On first use, so that registering the accessor does not import matplotlib.
    if not name.startswith("plot_"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(gwpopcorn, name)
