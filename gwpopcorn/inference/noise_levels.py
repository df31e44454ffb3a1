"""Each detector's noise level, integrated out of the full forms without a grid.

With ``x`` the ln noise scales, ln L is the sum of two parts. That of noise alone is known in closed
form, ``-sum_m [power_m (exp(-x_m) - 1) + count_m x_m]``, and pins ``x`` to a small range. The
signal's part barely bends over that range, so is tabulated at a few ``x`` and taken as quadratic.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from bilby.core.prior import Prior
from scipy.special import logsumexp

from gwpopcorn.inference.priors import bounds_of
from gwpopcorn.likelihoods.data import Data
from gwpopcorn.schema import FloatArray

__all__ = ["Marginal", "Stencil", "noise_evidence"]


@dataclass(frozen=True)
class Stencil:
    """The ln noise scales at which the signal's part of ln L is tabulated.

    Parameters
    ----------
    centre, step
        For each detector. A step of 0 marks a level that is fixed.
    reach
        How far from the centre the quadratic may be used.
    """

    centre: FloatArray
    step: FloatArray
    reach: float = 0.0

    @classmethod
    def around_estimate(cls, data: Data, priors: list[Prior]) -> "Stencil":
        """Return the stencil about a first estimate, from a sample, that bursts do not spoil."""
        count = data.n_averages.sum()
        levels = []
        for block in data.sample():
            auto = block.auto
            if data.colocated and len(auto) == 2:
                ratio = block.inverse_noise / np.maximum(block.inverse_noise[::-1], 1e-300)
                auto = auto - block.cross.real * np.sqrt(ratio)
            levels.append(np.where(block.observing, block.n_averages @ auto / count, np.nan))
        sigma = 1 / np.sqrt(count * data.n_segments)
        centre, step = np.zeros((2, len(priors)))
        for detector, (prior, row) in enumerate(zip(priors, np.hstack(levels), strict=True)):
            row = row[np.isfinite(row)] if np.isfinite(row).any() else np.ones(1)
            median = np.median(row)
            spread = abs(median) * (7 / np.sqrt(count) + 30 / count)
            level = np.clip(row, median - spread, median + spread).mean()
            low, high = bounds_of(prior, "noise_scale", (0, np.inf))
            centre[detector] = np.log(np.clip(level, low, high))
            step[detector] = (low < high) * min(max(1.7 * sigma, 0.003 / np.sqrt(count)), 0.3)
        return cls(centre, step, min(max(8 * sigma, 0.3 / np.sqrt(count)), 1.0))

    @property
    def free(self) -> list[int]:
        """The detectors whose level is inferred."""
        return np.flatnonzero(self.step).tolist()

    @property
    def scales(self) -> FloatArray:
        """The noise scales to tabulate at: the centre, up and down each level, and up each pair."""
        steps = np.diag(self.step)[self.free]
        offsets = [0 * self.step, *steps, *-steps, *(a + b for a, b in combinations(steps, 2))]
        return np.exp(self.centre + offsets)

    def derivatives(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the gradient and Hessian in the free levels, from `values` at `scales`."""
        count = len(self.free)
        step = self.step[self.free].reshape(-1, *[1] * (values.ndim - 1))
        up, down = values[1 : 1 + count] - values[0], values[1 + count : 1 + 2 * count] - values[0]
        hessian = np.zeros((count, *up.shape))
        hessian[range(count), range(count)] = (up + down) / step**2
        for both, (i, j) in zip(
            values[1 + 2 * count :], combinations(range(count), 2), strict=True
        ):
            hessian[i, j] = hessian[j, i] = (both - values[0] - up[i] - up[j]) / (step[i] * step[j])
        return (up - down) / (2 * step), hessian

    def moved(self, shift: FloatArray) -> "Stencil":
        """Return the stencil with the free levels' centre moved by `shift`."""
        centre = self.centre.copy()
        centre[self.free] += shift
        return replace(self, centre=centre)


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
        The mean of each free ln level less the stencil's centre, and its standard deviation.
    """

    ln_likelihood: FloatArray
    profile: FloatArray
    shift: FloatArray
    sigma: FloatArray

    @classmethod
    def compute(
        cls,
        stencil: Stencil,
        values: FloatArray,
        sums: list[tuple[float, float, Prior]],
        tilt: FloatArray,
    ) -> "Marginal":
        """Integrate, given `values` at the stencil and each detector's power, count and prior.

        `tilt` is the signal's gradient near the posterior's peak. It is integrated exactly, along
        with the noise and the prior, and only what remains is left to the Gaussian formula.
        """
        free, shape = stencil.free, (-1, *[1] * (values.ndim - 1))
        centre = stencil.centre[free]
        alone = np.array([noise_evidence(*sums[m]) for m in free])
        moments = np.array([noise_evidence(*sums[m], t, c) for m, t, c in zip(free, tilt, centre)])  # noqa: B905
        mean, sigma = (moments[:, 1] - centre).reshape(shape), moments[:, 2].reshape(shape)
        gradient, hessian = stencil.derivatives(values)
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
        part = stencil.reach / np.maximum(np.abs(offset * sigma).max(axis=0), stencil.reach)
        total += ((part - part**2 / 2) * pull**2 / pivots).sum(axis=0)
        ln_volume = -np.log(pivots).sum(axis=0) / 2
        profile = total - np.log(moments[:, 2] / alone[:, 2]).sum()
        return cls(total + ln_volume, profile, mean + offset * sigma, sigma / np.sqrt(pivots))
