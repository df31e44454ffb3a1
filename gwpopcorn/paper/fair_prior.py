"""The prior on `omega_gw` that gives SSC the same prior knowledge as SSI."""

import numpy as np
from bilby.core.prior import Prior
from numpy.typing import ArrayLike

from gwpopcorn.schema import FloatArray

__all__ = ["ProductPrior"]


class ProductPrior(Prior):
    """The density of ``duty_cycle * omega_burst``, for a log-uniform `duty_cycle`.

    It serves the grid only, which needs no more of a prior than its range and its density.
    """

    def __init__(self, duty_cycle: Prior, omega_burst: Prior) -> None:
        self.duty_cycle, self.omega_burst = duty_cycle, omega_burst
        super().__init__(
            "omega_gw",
            minimum=duty_cycle.minimum * omega_burst.minimum,
            maximum=duty_cycle.maximum * omega_burst.maximum,
        )

    def prob(self, val: ArrayLike) -> FloatArray:
        """Return the density: log-uniform, times the chance of a suitable `omega_burst`."""
        omega_gw, burst = np.asarray(val, dtype=float), self.omega_burst
        low, high = self.duty_cycle.minimum, self.duty_cycle.maximum
        most, least = (
            burst.cdf(np.clip(omega_gw / edge, burst.minimum, burst.maximum))
            for edge in (low, high)
        )
        return np.maximum(most - least, 0) / (omega_gw * np.log(high / low))
