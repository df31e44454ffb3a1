"""The default priors, the checks on a user's, and their record in a result."""

from collections.abc import Mapping
from copy import copy
from numbers import Real
from typing import Any

import numpy as np
from bilby.core import prior as bilby_priors
from bilby.core.prior import Constraint, DeltaFunction, Interped, LogUniform, Prior, Uniform
from numpy.typing import ArrayLike

from gwpopcorn.errors import InputError, check_choice, warn
from gwpopcorn.likelihoods.model import Bounds, Model
from gwpopcorn.parameters import PARAMETERS, parameter_named
from gwpopcorn.physics.populations import UniformInVolume
from gwpopcorn.schema import FloatArray

__all__ = [
    "UniformRadius",
    "bounds_of",
    "choose_priors",
    "describe_prior",
    "model_bounds",
    "named",
    "prior_from",
]

_WIDEST = 1e15  # ratio between the ends of a prior on omega_burst
_CONTINUOUS_TOP = 1 / 25  # of omega_max: the top of the default prior on omega_continuous


class UniformRadius(Prior):
    """The paper's prior on `omega_burst`: an outer radius uniform out to `depth` inner radii."""

    def __init__(
        self,
        omega_max: float,
        depth: float = 10.0,
        name: str | None = None,
        latex_label: str | None = None,
    ) -> None:
        self.omega_max, self.depth = omega_max, depth
        self._shell = UniformInVolume(omega_max)
        super().__init__(name, latex_label, None, self._shell.mean_omega(depth), omega_max)

    def rescale(self, val: ArrayLike) -> FloatArray | float:
        """Map a uniform number to `omega_burst`."""
        return self._shell.mean_omega(self.depth - np.asarray(val) * (self.depth - 1))

    def cdf(self, val: ArrayLike) -> FloatArray:
        """Return the probability of a lower `omega_burst`."""
        depth = self._shell.depth(np.clip(val, self.minimum, self.maximum))
        return (self.depth - depth) / (self.depth - 1)

    def prob(self, val: ArrayLike) -> FloatArray:
        """Return the density."""
        omega = np.clip(val, self.minimum, self.maximum)
        slope = 3 * self.omega_max / (omega**2 * (2 * self._shell.depth(omega) + 1))
        return slope / (self.depth - 1) * self.is_in_prior_range(val)


def _defaults(model: Model) -> dict[str, Prior]:
    population, top = model.population, model.population.omega_max
    omega_burst = LogUniform(population.amplitudes.prior_depth * top, top)
    if population.predicted_omega:
        omega_burst = DeltaFunction(population.predicted_omega)
    elif population.amplitudes.is_shell and "omega_max" in model.data.spectra.attrs:
        omega_burst = UniformRadius(top)
    defaults = {
        "duty_cycle": LogUniform(1e-4, 1),
        "omega_burst": omega_burst,
        "omega_gw": Uniform(0, top),
    }
    return {
        **{name: defaults[name] for name in model.domain},
        **{name: LogUniform(0.1, 10) for name in model.noise_parameters},
    }


def _from_radius(radius: Prior, r_min: float, omega_max: float) -> Prior:
    """Return the prior on `omega_burst` that a prior on the outer radius implies."""
    shell = UniformInVolume(omega_max)
    near, far = np.array(bounds_of(radius, "r_max", (r_min, np.inf))) / r_min
    if far < 1 - 1e-9:
        raise InputError(f"the prior on r_max lies within r_min, {r_min:.4g} Mpc")
    if radius.is_fixed:
        return DeltaFunction(shell.mean_omega(near))
    depth = np.geomspace(far, near, 2049)
    omega = shell.mean_omega(depth)
    distance = np.clip(depth * r_min, radius.minimum, radius.maximum)
    return Interped(omega, radius.prob(distance) / (omega**2 * (2 * depth + 1)))


def _check_density(prior: object, name: str) -> None:
    """Refuse a prior that is not a density in its own parameter alone, as the grid needs."""
    if isinstance(prior, Constraint):
        fault = "a constraint"
    elif getattr(prior, "required_variables", None) or isinstance(prior, bilby_priors.JointPrior):
        fault = "tied to another parameter"
    elif isinstance(prior, bilby_priors.SlabSpikePrior | bilby_priors.WeightedDiscreteValues):
        fault = "concentrated on single values"
    else:
        return
    raise InputError(
        f"the prior on {name} is {fault}, and a search needs a number or an independent density "
        "for each parameter: give this one to bilby.run_sampler, with the search's likelihood"
    )


def choose_priors(
    model: Model, given: Mapping[str, Any] | None, continuous: bool = False
) -> dict[str, Prior]:
    """Return a bilby prior for every parameter of `model`: the one given, or the default."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"priors must map names to bilby priors or numbers, not {given!r:.80}")
    priors = _defaults(model)
    given = dict(given or {})
    for name, prior in given.items():
        _check_density(prior, name)
    if continuous:
        given.setdefault(
            "omega_continuous", Uniform(0, model.population.omega_max * _CONTINUOUS_TOP)
        )
    if model.r_min and "r_max" in given:
        if "omega_burst" in given:
            raise InputError("r_max and omega_burst are one parameter: give a prior on only one")
        radius = prior_from(given.pop("r_max"), "r_max")
        given["omega_burst"] = _from_radius(radius, model.r_min, model.population.omega_max)
    # In a fixed order, so that equal priors are recorded alike and their results combine.
    for name, prior in sorted(given.items(), key=lambda item: str(item[0])):
        check_choice(
            f"parameter of {model.method.upper()}'s {model.form.name} form",
            name,
            [*priors, *model.optional],
        )
        priors[name] = prior_from(prior, name)
    for name, prior in priors.items():
        priors[name] = prior = named(prior, name)
        domain = {**model.optional, **model.domain}.get(name, (0.0, np.inf))
        low, high = bounds_of(prior, name, domain)
        needs_positive = parameter_named(name).scale == "log" and parameter_named(name).floor
        if not (low <= high and np.isfinite([low, high]).all()) or (high <= 0 and needs_positive):
            raise InputError(
                f"the prior on {name}, {prior!r}, has no support in the allowed range, "
                f"{domain[0]:g} to {domain[1]:g}"
            )
        if name == "omega_burst" and high > _WIDEST * low:
            raise InputError(f"the prior on {name} may span at most a factor of {_WIDEST:g}")
        if low < high and (lost := 1 - prior.cdf(high) + prior.cdf(low)) > 0.05:
            warn(
                f"{lost:.0%} of the prior on {name} lies outside the allowed range, {domain[0]:g} "
                f"to {domain[1]:g}, where the likelihood is zero"
            )
    return priors


def named(prior: Prior, name: str) -> Prior:
    """Return a copy of `prior` with a name and a label for bilby's plots, if it has none."""
    prior = copy(prior)
    if prior.name is None:
        prior.name, prior.latex_label = (
            name,
            PARAMETERS[name].symbol if name in PARAMETERS else name,
        )
    return prior


def bounds_of(prior: Prior, name: str, domain: tuple[float, float]) -> tuple[float, float]:
    """Return the range of the parameter `name` that the grid has to cover."""
    if prior.is_fixed:
        low = high = float(prior.peak)
        return max(low, domain[0]), min(high, domain[1])
    # A prior with an open end is taken to be a bell, and followed out to six sigma.
    bounded = np.isfinite([prior.minimum, prior.maximum]).all()
    low, high = (
        (prior.minimum, prior.maximum) if bounded else prior.rescale(np.array([1e-9, 1 - 1e-9]))
    )
    low, high = float(max(low, domain[0])), float(min(high, domain[1]))
    parameter = parameter_named(name)
    if low == 0 and parameter.floor:
        low = parameter.floor * high
    elif low == 0 and not parameter.signed and _diverges_at_zero(prior):
        low = 1e-12 * high  # only steps in the logarithm can follow it
    return _around_peak(prior, low, high) if bounded and low < high else (low, high)


def _diverges_at_zero(prior: Prior) -> bool:
    # Some of bilby's priors give the largest float in place of infinity.
    with np.errstate(all="ignore"):
        return bool(prior.prob(np.zeros(1)) > 1e300)


def _around_peak(prior: Prior, low: float, high: float) -> tuple[float, float]:
    """Cut the range down if the prior is a bell so narrow that a grid could step over it."""
    if np.all(prior.prob(np.linspace(low, high, 9)[1:-1])):
        return low, high
    first, last = prior.rescale(np.array([1e-9, 1 - 1e-9]))
    # That is out to 42 sigma, where a Gaussian's density has underflowed.
    margin = 3 * (last - first)
    return float(max(low, first - margin)), float(min(high, last + margin))


def model_bounds(model: Model, priors: Mapping[str, Prior]) -> Bounds:
    """Return the range of each of the signal parameters that have a prior."""
    domains = {**model.optional, **model.domain}
    return {n: bounds_of(priors[n], n, domain) for n, domain in domains.items() if n in priors}


def _kinds() -> dict[str, type[Prior]]:
    """Return the priors that plain numbers describe. None of them reads a file or runs code."""
    names = (
        "Beta Cauchy DeltaFunction Exponential Gamma Gaussian HalfGaussian HalfNormal Interped "
        "LogGaussian LogNormal LogUniform Normal PowerLaw StudentT TruncatedGaussian "
        "TruncatedNormal Uniform"
    )
    return {name: getattr(bilby_priors, name) for name in names.split()} | {
        "UniformRadius": UniformRadius
    }


def describe_prior(prior: Prior, bounds: tuple[float, float]) -> dict[str, Any]:
    """Return `prior` as plain data for `prior_from`. One of a user's own class is tabulated."""
    kind = type(prior).__name__
    if _kinds().get(kind) is type(prior):
        arguments = prior.get_instantiation_dict()
    else:
        spacing = np.geomspace if bounds[0] > 0 else np.linspace
        values = spacing(*bounds, 1025)
        kind, arguments = "Interped", {"xx": values, "yy": prior.prob(values)}
    numbers = {
        key: np.asarray(value, dtype=float).tolist()
        for key, value in arguments.items()
        if isinstance(value, Real | np.ndarray)
    }
    return {"kind": kind, **numbers}


def prior_from(description: Any, name: str) -> Prior:
    """Return the bilby prior for a prior, a number, or a mapping with ``kind`` and arguments."""
    if isinstance(description, Prior):
        return description
    if isinstance(description, Real):
        return DeltaFunction(float(description))
    if not (isinstance(description, Mapping) and "kind" in description):
        raise InputError(f"the prior on {name} must be a bilby prior or a number: {description!r}")
    arguments = dict(description)
    check_choice(f"kind of prior on {name}", kind := arguments.pop("kind"), _kinds())
    try:
        numbers = {key: np.asarray(value, dtype=float)[()] for key, value in arguments.items()}
        return _kinds()[kind](**numbers)
    except (TypeError, ValueError) as error:
        raise InputError(f"the {kind} prior on {name} is not valid: {error}") from error
