"""An uncertain scale of Ω, integrated out: Whelan et al. 2014 (arXiv:1205.3112).

The detectors measure λ Ω, where λ is Gaussian about 1 with the standard deviation ε, and positive:

    L(Ω) = ∫ p(λ) L₀(λ Ω) dλ.

In SSC's Gaussian form each baseline has its own λ, and the integral is known. Otherwise all share
one, which scales `omega_burst` or SSC's `omega_gw`, and L₀ is summed over a grid of what they
measure.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from bilby.core.prior import Prior, TruncatedGaussian
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError, check_choice, check_number
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.space import Bounds

__all__ = ["Calibration", "scaled_parameter"]

_LARGEST = 0.5
_REACH = 5.0  # standard deviations
_LEAST_FACTOR = 0.05


def scaled_parameter(names: Any) -> str:
    """Return which of a search's parameters a calibration error scales."""
    return "omega_burst" if "omega_burst" in names else "omega_gw"


class _Measured(Prior):
    """The prior on λ Ω, as far as a grid needs it."""

    def __init__(self, true: Prior, factor: Prior) -> None:
        self.true, self.factor = true, factor
        super().__init__(minimum=0, maximum=np.inf)

    def prob(self, val: ArrayLike) -> FloatArray:
        if self.true.is_fixed:
            return self.factor.prob(np.divide(val, self.true.peak)) / self.true.peak
        factors = np.linspace(self.factor.minimum, self.factor.maximum, 201)
        weights = self.factor.prob(factors) * (factors[1] - factors[0]) / factors
        return self.true.prob(np.divide.outer(val, factors)) @ weights


@dataclass(frozen=True)
class Calibration:
    """The `errors` ε: one for every baseline, or each baseline's by name."""

    errors: float | Mapping[str, float]

    @classmethod
    def given(cls, errors: Any, baselines: Sequence[str]) -> "Calibration | None":
        """Interpret the argument ``calibration_error``. None stands for no error."""
        if isinstance(errors, Mapping):
            for name in errors:
                check_choice("baseline in calibration_error,", name, baselines)
            errors = [errors[name] for name in baselines if name in errors]
        elif errors is None or np.size(errors) == 1:
            value = 0 if errors is None else np.ravel(errors).tolist()[0]
            check_number("calibration_error, a fraction,", value, 0, _LARGEST)
            return cls(float(value)) if value else None
        if len(errors) != len(baselines):
            raise InputError(
                f"calibration_error takes one number, or one for each of {', '.join(baselines)}, "
                f"not {len(errors)}"
            )
        for value in errors:
            check_number("calibration_error, a fraction,", value, 0, _LARGEST)
        return cls(dict(zip(baselines, map(float, errors), strict=True))) if any(errors) else None

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Calibration | None":
        """Return the one that `attrs` recorded, if any."""
        errors = recorded(attrs, "calibration_error")
        return None if errors is None else cls(errors)

    @property
    def attrs(self) -> dict[str, Any]:
        """What a result records."""
        return {"calibration_error": self.errors}

    def of_baseline(self, name: str) -> float:
        """Return one baseline's ε."""
        return self.errors[name] if isinstance(self.errors, Mapping) else self.errors

    @property
    def shared(self) -> float:
        """The ε of a common factor: the largest, since a burst is fitted in all at once."""
        return max(self.errors.values()) if isinstance(self.errors, Mapping) else self.errors

    @property
    def factor(self) -> Prior:
        """The distribution of that common λ."""
        reach = _REACH * self.shared
        return TruncatedGaussian(1, self.shared, max(1 - reach, _LEAST_FACTOR), 1 + reach)

    def widened(self, bounds: Bounds, top: float) -> Bounds:
        """Return the bounds on what the detectors measure, which cannot pass `top`."""
        name, factor = scaled_parameter(bounds), self.factor
        low, high = bounds[name]
        return {**bounds, name: (low * factor.minimum, min(high * factor.maximum, top))}

    def measured_prior(self, true: Prior) -> Prior:
        """Return the prior on λ Ω."""
        return _Measured(true, self.factor)

    def weights(self, true: FloatArray, nodes: FloatArray, closed: Sequence[bool]) -> FloatArray:
        """Return the matrix that takes L₀ at `nodes`, linear between them, to L at `true`.

        Beyond an end that is `closed`, L₀ keeps its last value. Beyond another it is 0.
        """
        error, true = self.shared, np.maximum(true, 1e-300)[:, None]
        z = np.clip((nodes / true - 1) / error, -1e3, 1e3)
        mass = np.diff(below := ndtr(z))
        moment = true * (mass - error * np.diff(np.exp(-(z**2) / 2)) / np.sqrt(2 * np.pi))
        upper = np.clip((moment - nodes[:-1] * mass) / np.diff(nodes), 0, mass)
        weights = np.pad(mass - upper, ((0, 0), (0, 1))) + np.pad(upper, ((0, 0), (1, 0)))
        weights[:, 0] += closed[0] * np.maximum(below[:, 0] - ndtr(-1 / error), 0)
        weights[:, -1] += closed[1] * ndtr(-z[:, -1])
        return weights / ndtr(1 / error)

    def ln_gaussian(self, omega: FloatArray, baselines: Mapping[str, FloatArray]) -> FloatArray:
        """Return SSC's ln L, from each baseline's estimate over variance and one over variance."""
        total = np.zeros(np.shape(omega))
        for name, (filtered, precision) in baselines.items():
            error = self.of_baseline(name)
            score, information = omega * filtered, omega**2 * precision
            wider = 1 + error**2 * information
            total += (2 * score + (error * score) ** 2 - information) / (2 * wider)
            if error:
                positive = log_ndtr((1 / error + error * score) / np.sqrt(wider))
                total += positive - log_ndtr(1 / error) - np.log(wider) / 2
        return total
