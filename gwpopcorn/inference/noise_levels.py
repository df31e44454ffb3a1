"""Each detector's noise level, integrated out of the full forms without a grid.

With ``x`` the ln noise scales, ln L is the sum of two parts. That of noise alone is known in closed
form, ``-sum_m [power_m (exp(-x_m) - 1) + count_m x_m]``, and pins ``x`` to a small range. The
signal's part barely bends over that range, so is tabulated at a few ``x`` and taken as quadratic.
"""

from dataclasses import dataclass

import numpy as np
from bilby.core.prior import Prior
from scipy.special import logsumexp

from gwpopcorn.inference.priors import bounds_of
from gwpopcorn.likelihoods.noise_scales import NoiseScalePoints
from gwpopcorn.schema import FloatArray

__all__ = ["Marginal", "noise_evidence"]


def noise_evidence(
    power: float, count: float, prior: Prior, tilt: float = 0.0, centre: float = 0.0
) -> tuple[float, float, float]:
    """Integrate one level's noise likelihood, prior and ``exp(tilt (x - centre))`` over x.

    Returns the log of the integral, and the mean and the standard deviation of x.
    """
    low, high = np.log(bounds_of(prior, "noise_scale", (0, np.inf)))
    if low == high:
        return -power * np.expm1(-low) - count * low, low, 0.0
    while True:
        x = np.linspace(low, high, 401)
        scale = np.clip(np.exp(x), prior.minimum, prior.maximum)
        with np.errstate(divide="ignore"):
            ln_density = np.log(prior.prob(scale) * scale)
        ln_density += tilt * (x - centre) - power * np.expm1(-x) - count * x
        inside = np.flatnonzero(ln_density > ln_density.max() - 20)
        if np.ptp(inside) > 150 or high - low < 1e-9:
            break
        low, high = x[max(inside[0] - 1, 0)], x[min(inside[-1] + 1, 400)]
    ln_density[[0, -1]] -= np.log(2)
    weights = np.exp(ln_density - (total := logsumexp(ln_density)))
    mean = weights @ x
    return total + np.log(x[1] - x[0]), mean, np.sqrt(weights @ (x - mean) ** 2)


@dataclass(frozen=True)
class Marginal:
    """The likelihood ratio with the free levels integrated out, at each of some points.

    Parameters
    ----------
    ln_likelihood
        Against noise alone, whose levels are integrated out too.
    profile
        The same with the levels at their best values instead.
    shift, sigma
        The mean of each free ln level less the tabulated centre, and its standard deviation.
    """

    ln_likelihood: FloatArray
    profile: FloatArray
    shift: FloatArray
    sigma: FloatArray

    @classmethod
    def compute(
        cls,
        scale_points: NoiseScalePoints,
        values: FloatArray,
        sums: list[tuple[float, float, Prior]],
        tilt: FloatArray,
    ) -> "Marginal":
        """Integrate, given `values` at `scale_points` and each detector's power, count and prior.

        `tilt` is the signal's gradient near the posterior's peak. It is integrated exactly, along
        with the noise and the prior, and only what remains is left to the Gaussian formula.
        """
        free, shape = scale_points.free, (-1, *[1] * (values.ndim - 1))
        centre = scale_points.centre[free]
        alone = np.array([noise_evidence(*sums[m]) for m in free])
        moments = np.array([noise_evidence(*sums[m], t, c) for m, t, c in zip(free, tilt, centre)])  # noqa: B905
        mean, sigma = (moments[:, 1] - centre).reshape(shape), moments[:, 2].reshape(shape)
        gradient, hessian = scale_points.derivatives(values)
        gradient = gradient - tilt.reshape(shape)
        bend = np.einsum("ij...,j...->i...", hessian, mean)
        total = values[0] + (moments - alone)[:, 0].sum() + ((gradient + bend / 2) * mean).sum(0)

        # Gaussian elimination, at every point at once, in units of each level's sigma.
        pull = (gradient + bend) * sigma
        precision = np.eye(len(free)).reshape(len(free), *shape) - hessian * sigma * sigma[:, None]
        for i in range(len(free)):
            precision[i, i] = np.maximum(precision[i, i], 0.05)
            for j in range(i + 1, len(free)):
                factor = precision[j, i] / precision[i, i]
                precision[j] -= factor * precision[i]
                pull[j] -= factor * pull[i]
        pivots = precision[range(len(free)), range(len(free))]
        offset = np.zeros_like(pull)
        for i in reversed(range(len(free))):
            offset[i] = (pull[i] - (precision[i] * offset).sum(axis=0)) / pivots[i]
        # Far from the peak the quadratic cannot be trusted, so go only part of the way there.
        part = scale_points.reach / np.maximum(
            np.abs(offset * sigma).max(axis=0), scale_points.reach
        )
        total += ((part - part**2 / 2) * pull**2 / pivots).sum(axis=0)
        ln_volume = -np.log(pivots).sum(axis=0) / 2
        profile = total - np.log(moments[:, 2] / alone[:, 2]).sum()
        return cls(total + ln_volume, profile, mean + offset * sigma, sigma / np.sqrt(pivots))
