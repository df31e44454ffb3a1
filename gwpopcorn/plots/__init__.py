"""Figures. Each function returns a matplotlib Figure, and leaves pyplot's state alone."""

from gwpopcorn.plots.calibration import plot_pp
from gwpopcorn.plots.posterior import plot_posterior

__all__ = ["plot_posterior", "plot_pp"]
