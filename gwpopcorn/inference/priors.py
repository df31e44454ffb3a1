"""The default priors, the checks on a user's, and their record in a result."""

from collections.abc import Mapping, Sequence
from copy import copy
from numbers import Real
from typing import Any

import numpy as np
from bilby.core import prior as bilby_priors
from bilby.core.prior import Constraint, DeltaFunction, Interped, LogUniform, Prior, Uniform
from numpy.typing import ArrayLike

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import Check, Finding, InputError, check_choice, warn
from gwpopcorn.core.parameters import PARAMETERS, parameter_named, shape_parameters
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.space import Bounds, ParameterSpace
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.populations import UniformInVolume

__all__ = [
    "FromRate",
    "as_given",
    "bounds_of",
    "choose_priors",
    "continuous_prior",
    "default_rate_range",
    "describe_priors",
    "given_priors",
    "model_bounds",
    "named",
    "prior_from",
    "recorded_priors",
    "with_fixed_shape",
]

_RAREST = 1e-4  # the bottom of the default prior on duty_cycle
_HIGH_RATE = 1000.0  # per Gpc^3 and year; that prior reaches it, if the model allows
_SHAPES_REACH = 10.0  # times as far, since another shape may need a local rate so much higher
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
        super().__init__(name, latex_label, None, float(self._shell.mean_omega(depth)), omega_max)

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


class FromRate(Prior):
    """The prior on `duty_cycle` that a prior on the merger `rate` implies."""

    def __init__(
        self,
        rate: Prior,
        per_duty_cycle: float,
        name: str | None = None,
        latex_label: str | None = None,
    ) -> None:
        self.rate, self.per_duty_cycle = rate, per_duty_cycle
        ends = (rate.minimum / per_duty_cycle, rate.maximum / per_duty_cycle)
        super().__init__(name, latex_label, None, *ends, check_range_nonzero=False)
        self._is_fixed, self.peak = rate.is_fixed, ends[0]

    def rescale(self, val: ArrayLike) -> FloatArray | float:
        """Map a uniform number to `duty_cycle`."""
        return self.rate.rescale(val) / self.per_duty_cycle

    def _as_rate(self, val: ArrayLike) -> FloatArray:
        rate = np.multiply(val, self.per_duty_cycle)
        inside = np.clip(rate, self.rate.minimum, self.rate.maximum)
        return np.where(np.isclose(rate, inside, 1e-12, 0), inside, rate)  # against rounding

    def cdf(self, val: ArrayLike) -> FloatArray:
        """Return the probability of a lower `duty_cycle`."""
        return self.rate.cdf(self._as_rate(val))

    def prob(self, val: ArrayLike) -> FloatArray:
        """Return the density."""
        return self.rate.prob(self._as_rate(val)) * self.per_duty_cycle


def as_given(priors: Mapping[str, Prior]) -> dict[str, Prior]:
    """Return `priors` with that on the merger rate, if there is one, in the duty cycle's place."""
    return dict(
        ("merger_rate", prior.rate) if isinstance(prior, FromRate) else (name, prior)
        for name, prior in priors.items()
    )


def with_fixed_shape(population: Any, priors: Any) -> tuple[Any, Any]:
    """Move the fields of a population of mergers that `priors` fix into the population itself."""
    if not (isinstance(priors, Mapping) and isinstance(population, Cosmological)):
        return population, priors
    names = {x.name for x in shape_parameters() if x.of_binaries} | set(population.parameters or ())
    shape = {name: prior_from(priors[name], name) for name in names & priors.keys()}
    fixed = {name: float(prior.peak) for name, prior in shape.items() if prior.is_fixed}
    rest = {name: prior for name, prior in priors.items() if name not in fixed}
    return population._reshaped(fixed) if fixed else population, rest


def _by_rate(space: ParameterSpace, given: dict[str, Any], usual: Prior) -> None:
    """Replace a prior on the rate, which a varying shape implies, by one on the duty cycle.

    Where none is given, it is what the `usual` prior on the duty cycle stands for.
    """
    per_duty_cycle = space.rate_per_duty_cycle
    known = {x.name for x in shape_parameters() if x.of_binaries} | {"merger_rate"}
    if (wanted := sorted(known & given.keys())) and not per_duty_cycle:
        raise InputError(f"a prior on {wanted[0]} needs SSI or DSI, and a Cosmological population")
    shapes = [name for name in given if name in space.shape_domain]
    if lacking := [name for name in shapes if name not in space.optional]:
        raise InputError(
            f"{lacking[0]} can be inferred only where the population's masses set the signals: by "
            "DSI with its default templates, or by SSI with n_classes above 0 and no other spectrum"
        )
    if not per_duty_cycle or not (shapes or "merger_rate" in given):
        return
    if clash := sorted(
        given.keys() & ({"duty_cycle", "omega_burst"} if shapes else {"duty_cycle"})
    ):
        raise InputError(
            f"{clash[0]} follows from merger_rate and the population's shape: give the prior on "
            "merger_rate alone"
        )
    ends = usual.minimum * per_duty_cycle, usual.maximum * per_duty_cycle
    rate = given.pop("merger_rate", type(usual)(*ends))
    given["duty_cycle"] = FromRate(
        named(prior_from(rate, "merger_rate"), "merger_rate"), per_duty_cycle
    )


def _defaults(space: ParameterSpace, duty_cycle: Prior) -> dict[str, Prior]:
    population, top = space.population, space.population.omega_max
    omega_burst = LogUniform(population.amplitudes.prior_depth * top, top)
    if population.predicted_omega:
        omega_burst = DeltaFunction(population.predicted_omega)
    elif population.amplitudes.is_shell and space.nearest_is_known:
        omega_burst = UniformRadius(top)
    defaults = {
        "duty_cycle": duty_cycle,
        "omega_burst": omega_burst,
        "omega_gw": Uniform(0, top),
    }
    return {
        **{name: defaults[name] for name in space.domain},
        **{name: LogUniform(0.1, 10) for name in space.noise_parameters},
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


def given_priors(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the priors in the argument of a search, or refuse those that a grid cannot use."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"priors must map names to bilby priors or numbers, not {given!r:.80}")
    # Those of `to_bilby` have constraints that allow everything.
    given = {
        name: x
        for name, x in (given or {}).items()
        if not (isinstance(x, Constraint) and np.isinf([x.minimum, x.maximum]).all())
    }
    for name, prior in given.items():
        _check_density(prior, name)
    return given


def choose_priors(
    space: ParameterSpace,
    given: Mapping[str, Any] | None,
    continuous: bool = False,
    shaped: bool = False,
    rate_range: Sequence[float] | None = None,
) -> dict[str, Prior]:
    """Return a bilby prior for every parameter of `space`: the one given, or the default.

    If the search is `shaped` by population samples, the default rate reaches higher. A run's
    `rate_range` holds for DSI whatever the shape.
    """
    duty_cycle = _default_duty_cycle(space, shaped, rate_range)
    priors, given = _defaults(space, duty_cycle), given_priors(given)
    _by_rate(space, given, duty_cycle)
    if continuous:
        given.setdefault(
            "omega_continuous", Uniform(0, space.population.omega_max * _CONTINUOUS_TOP)
        )
    if space.r_min and "r_max" in given:
        if "omega_burst" in given:
            raise InputError("r_max and omega_burst are one parameter: give a prior on only one")
        radius = prior_from(given.pop("r_max"), "r_max")
        given["omega_burst"] = _from_radius(radius, space.r_min, space.population.omega_max)
    # In a fixed order, so that equal priors are recorded alike and their results combine.
    for name, prior in sorted(given.items(), key=lambda item: str(item[0])):
        check_choice(
            f"parameter of {space.method.upper()}'s {space.form} form",
            name,
            [*priors, *space.optional],
        )
        priors[name] = prior_from(prior, name)
    for name, prior in priors.items():
        priors[name] = prior = named(prior, name)
        domain = _domains(space, priors).get(name, (0.0, np.inf))
        low, high = bounds_of(prior, name, domain)
        shown = prior
        if isinstance(prior, FromRate):
            name, shown, domain = "merger_rate", prior.rate, (0, domain[1] * prior.per_duty_cycle)
        needs_positive = parameter_named(name).scale == "log" and parameter_named(name).floor
        if not (low <= high and np.isfinite([low, high]).all()) or (high <= 0 and needs_positive):
            raise InputError(
                f"the prior on {name}, {shown!r}, has no support in the allowed range, "
                f"{domain[0]:g} to {domain[1]:g}"
            )
        if name == "omega_burst" and high > _WIDEST * low:
            raise InputError(f"the prior on {name} may span at most a factor of {_WIDEST:g}")
        if low < high and (lost := 1 - prior.cdf(high) + prior.cdf(low)) > 0.05:
            message = (
                f"{lost:.0%} of the prior on {name} lies outside the allowed range, {domain[0]:g} "
                f"to {domain[1]:g}, where the likelihood is zero"
            )
            warn(Finding(message, Check.PRIOR_OUTSIDE, subject=name))
    return priors


def continuous_prior(given: Mapping[str, Any] | None, top: float) -> Prior:
    """Return the prior on `omega_gw` among those `given`, or one that is uniform up to `top`."""
    _check_density(prior := (given or {}).get("omega_gw", Uniform(0, top)), "omega_gw")
    return named(prior_from(prior, "omega_gw"), "omega_gw")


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


def _domains(space: ParameterSpace, priors: Mapping[str, Prior]) -> Bounds:
    domains = {**space.optional, **space.domain}
    if "omega_continuous" in priors:  # which is measured in the segments that have no burst
        domains["duty_cycle"] = (0.0, 1.0)
    return domains


def default_rate_range(per_duty_cycle: float, shaped: bool) -> tuple[float, float]:
    """Return the ends of DSI's default prior on the rate, with population samples if `shaped`."""
    return _RAREST * per_duty_cycle, _commonest(per_duty_cycle, shaped) * per_duty_cycle


def _commonest(per_duty_cycle: float, shaped: bool) -> float:
    """Return the top of the default prior on the duty cycle, where that may pass 1."""
    return (_SHAPES_REACH if shaped else 1) * max(1, _HIGH_RATE / per_duty_cycle)


def _default_duty_cycle(
    space: ParameterSpace, shaped: bool, rate_range: Sequence[float] | None
) -> Prior:
    per_duty_cycle = space.rate_per_duty_cycle
    if space.is_weak:
        return Uniform(0, 1)
    if per_duty_cycle and rate_range:
        low, high = (rate / per_duty_cycle for rate in rate_range)
    else:
        low, high = _RAREST, _commonest(per_duty_cycle or np.inf, shaped)
    return LogUniform(low, min(high, space.domain.get("duty_cycle", (0, 1))[1]))


def model_bounds(space: ParameterSpace, priors: Mapping[str, Prior]) -> Bounds:
    """Return the range of each of the signal parameters that have a prior."""
    domains = _domains(space, priors)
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


def describe_priors(priors: Mapping[str, Prior]) -> dict[str, Any]:
    """Return the attribute ``priors`` of a result."""
    return {
        name: _describe(prior, bounds_of(prior, name, (-np.inf, np.inf)))
        for name, prior in as_given(priors).items()
    }


def recorded_priors(attrs: Mapping[Any, Any]) -> dict[str, Prior]:
    """Return the priors of a result, as `choose_priors` gave them."""
    priors = {name: prior_from(each, name) for name, each in recorded(attrs, "priors").items()}
    if "merger_rate" in priors:
        priors["duty_cycle"] = FromRate(
            priors.pop("merger_rate"), attrs["merger_rate_per_duty_cycle"]
        )
    return priors


def _describe(prior: Prior, bounds: tuple[float, float]) -> dict[str, Any]:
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
        arrays = {key: np.asarray(value, dtype=float) for key, value in arguments.items()}
        # Plain numbers, since bilby cannot read NumPy's back from a prior file.
        numbers = {key: x if x.ndim else x.item() for key, x in arrays.items()}
        return _kinds()[kind](**numbers)
    except (TypeError, ValueError) as error:
        raise InputError(f"the {kind} prior on {name} is not valid: {error}") from error
