"""A continuous background beside the bursts.

It is far fainter than the noise in any one bin, so its likelihood ratio in a segment is
``exp(omega score - omega^2 information / 2)``. That multiplies the noise term of the mixture. The
segments with a burst go without, and the others make up for it: see `between_bursts`. So the model
is a true likelihood with the right mean cross-power, and the bursts' kernels need not change.
See docs/method.md, "The mixture".
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gwpopcorn.likelihoods.data.batches import Batch, pairs_of
from gwpopcorn.schema import FloatArray

__all__ = ["Continuous", "between_bursts"]


def between_bursts(
    omega_continuous: FloatArray | float, duty_cycle: FloatArray | float
) -> FloatArray:
    """Return the amplitude in segments without a burst that averages to `omega_continuous`."""
    return omega_continuous / np.maximum(1 - duty_cycle, 1e-6)


@dataclass(frozen=True)
class Continuous:
    """A continuous background of spectrum `unit_psd` and overlap reduction function `overlap`.

    Parameters
    ----------
    evidence
        What counts: the cross-powers, the auto-powers as well, or the former given the latter.
    response
        Each detector's overlap with itself: 1, or 3/4 in a triangle.
    """

    unit_psd: FloatArray
    overlap: FloatArray
    evidence: Literal["cross", "both", "conditional"]
    response: FloatArray | float = 1.0

    def ln_ratio(self, batch: Batch, omega: FloatArray) -> FloatArray:
        """Return its ln likelihood ratio, (omega, segment)."""
        gain, m = self.unit_psd[:, None] * batch.inverse_noise, batch.n_averages
        first, second = pairs_of(len(gain)).T
        signal = self.overlap[..., None] * np.sqrt(gain[first] * gain[second])
        score = 2 * m @ (signal * batch.cross.real).sum(axis=0)
        information = 2 * m @ (signal**2).sum(axis=0)
        if self.evidence == "both":
            gain = gain * np.reshape(self.response, (-1, 1, 1))
            score += m @ (gain * (batch.auto - 1)).sum(axis=0)
            information += m @ (gain**2).sum(axis=0)
        if self.evidence == "conditional":
            variance = 2 * m @ (signal**2 * batch.auto[first] * batch.auto[second]).sum(axis=0)
            # A glitch adds to the score's variance but not to its mean, so weigh its segment down.
            weight = np.where(
                variance > 2 * information, information / np.maximum(variance, 1e-300), 1
            )
            score, information = weight * score, weight**2 * variance
        return np.outer(omega, score) - np.outer(omega**2 / 2, information)
