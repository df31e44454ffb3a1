"""Undoing what estimating the noise from the data does to the auto-powers.

The robust form reads the duty cycle from the odds that a segment's auto-powers give to a burst,
so an error in those odds is the same error in omega_gw. A measured noise spectrum makes two:

* it includes the segment itself, which pulls every excess towards the mean;
* it includes the mean power of the bursts too faint to be left out of it.

See docs/method.md, "The robust form".
"""

from dataclasses import dataclass

import numpy as np

from gwpopcorn.conditioning.psd import local_reach, pools
from gwpopcorn.likelihoods.burst.amplitude_rule import AmplitudeRule
from gwpopcorn.likelihoods.data.batches import Batch
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.likelihoods.robust.settings import RobustSettings
from gwpopcorn.physics.populations import Amplitudes
from gwpopcorn.schema import FloatArray

__all__ = ["EstimatedNoise", "omega_in_psd"]


def omega_in_psd(amplitudes: Amplitudes, omega_burst: FloatArray, outlier: float) -> FloatArray:
    """Return each population's mean omega from the bursts that a PSD estimate takes in.

    A burst well above the energy density `outlier` is left out of the estimate.
    """
    rule = AmplitudeRule.build(amplitudes, omega_burst, np.zeros_like, 1)
    return rule.weights @ (rule.omega / (1 + (rule.omega / outlier) ** 2))


@dataclass(frozen=True)
class EstimatedNoise:
    """The corrections for a noise spectrum that was measured.

    Parameters
    ----------
    stretch
        For an estimate from n segments, (1 - 1/n)^-1/2. Auto-power over PSD, raised to that power,
        scatters as it would with the true PSD.
    limits
        The range of auto-power over PSD that is stretched.
    absorbed
        The bursts' mean power in the estimate, in each bin.
    """

    stretch: float
    limits: tuple[float, float]
    absorbed: FloatArray | float = 0.0

    @classmethod
    def of(cls, data: Data, settings: RobustSettings) -> "EstimatedNoise | None":
        """Return the correction for `data`, or None if their noise was not measured bin by bin."""
        estimate, count = data.spectra.attrs.get("noise_estimate"), float(data.n_segments)
        if estimate == "local":
            count = min(count, 2 * local_reach(data.segment_duration) + 1)
        if estimate not in ("local", "stationary"):
            return None
        stretch = (1 - 1 / max(count, 4)) ** -0.5 if settings.corrects_self_inclusion else 1.0
        return cls(stretch, settings.stretched_range)

    def corrected(self, batch: Batch) -> Batch:
        """Return `batch` in units of the true noise. Only its auto-powers are looked at."""
        power, auto, m = self.stretch, batch.auto, np.maximum(batch.n_averages, 1)[:, None]
        starts, pool = pools(batch.n_averages)
        if pooled := len(starts) < len(pool):
            # Narrow bins entered the estimate together. Stretched one by one, their chance excesses
            # would pass for a burst's, and put the duty cycle several times too low.
            auto = np.add.reduceat(batch.n_averages[:, None] * auto, starts, axis=1)
            auto /= (m := np.maximum(np.add.reduceat(batch.n_averages, starts), 1)[:, None])
        scale = np.clip(auto, *self.limits) ** (1 - power) * (1 + power * (power - 1) / (2 * m))
        scale = scale[:, pool] if pooled else scale
        scale *= np.maximum(1 - np.reshape(self.absorbed, (-1, 1)) * batch.inverse_noise, 0.5)
        return batch.with_noise_scaled(scale)
