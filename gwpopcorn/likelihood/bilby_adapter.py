"""A search as a `bilby.Likelihood`."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import fields

import bilby
import numpy as np

from gwpopcorn.core.errors import InputError, check_choice, warn
from gwpopcorn.core.parameters import PARAMETERS, in_table_order
from gwpopcorn.inference.space import ParameterSpace, Points
from gwpopcorn.likelihood.checks import check_strain, empty_band_findings
from gwpopcorn.likelihood.model import Model
from gwpopcorn.physics.binaries import BinaryPopulation

__all__ = ["BilbyLikelihood", "checked"]

# Settings that a user may expect to act as parameters, and the symbols' usual spellings.
_SETTINGS = ("r_min", "omega_max", "f_ref", "hubble_constant")
_ALIASES = {"xi": "duty_cycle", "omega_b": "omega_burst", "omega_c": "omega_continuous"}
_SIMILARITY = 0.8  # of difflib: one slip in a name of five letters


def _warn_of_unused(space: ParameterSpace, names: Iterable[str]) -> None:
    """Warn of those `names` that look meant for a likelihood of this `space`, but have no effect.

    They are not refused, and others pass in silence, since bilby hands a likelihood every
    parameter of a joint analysis, and in reweighting the derived ones as well.
    """
    own = [*space.domain, *space.optional, *space.noise_parameters]
    if space.rate_per_duty_cycle:
        own.append("merger_rate")
    ours = [*PARAMETERS, *_SETTINGS, *(field.name for field in fields(BinaryPopulation)), *own]
    spellings, unused = {each.lower(): each for each in ours} | _ALIASES, []
    for name in sorted(set(names) - set(own)):
        if near := difflib.get_close_matches(name.lower(), spellings, 1, _SIMILARITY):
            meant = spellings[near[0]]
            unused.append(f"{name!r}" + f" (did you mean {meant!r}?)" * (meant in own))
    if unused:
        warn(
            f"the likelihood of {space.method.upper()} does not depend on {', '.join(unused)}; "
            f"its parameters are {', '.join(own)}"
        )


def checked(model: Model) -> Model:
    """Return `model`, once unsuitable spectra have been refused: here, and not in a sampler."""
    check_strain(model)
    model.check()
    for finding in [*empty_band_findings(model), *model.findings]:
        warn(finding)
    return model


class BilbyLikelihood(bilby.Likelihood):
    """A `bilby.Likelihood` for any search: it checks the parameters, and asks `points` for ln L."""

    def __init__(self, space: ParameterSpace, points: Points) -> None:
        super().__init__()
        self._space, self._points = space, points
        domain = {**space.optional, **space.domain}
        self._domain = {name: domain[name] for name in in_table_order(domain)}
        self._shapes = [name for name in space.shape_domain if name in space.optional]
        self._per_duty_cycle = space.rate_per_duty_cycle
        self._accepted: set[str] = set()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(form={self._space.form!r})"

    def noise_log_likelihood(self) -> float:
        """Return the log likelihood of noise alone, at the Dataset's `noise_power`."""
        return self._points.ln_noise

    def log_likelihood(self, parameters: Mapping[str, float] | None = None) -> float:
        """Return the log likelihood of signal and noise."""
        return self.log_likelihood_ratio(parameters) + self._points.ln_noise

    def log_likelihood_ratio(self, parameters: Mapping[str, float] | None = None) -> float:
        """Return `log_likelihood` less `noise_log_likelihood`, computed without that subtraction.

        It is minus infinity for impossible values, such as a duty cycle above 1.
        """
        parameters = self.parameters if parameters is None else parameters
        if not self._accepted.issuperset(parameters):
            self._check_names(parameters)
        if self._per_duty_cycle:
            parameters = self._for_mergers(parameters, self._per_duty_cycle)
        values = {}
        for name, (low, high) in self._domain.items():
            if name not in parameters:
                if name in self._space.optional:
                    continue
                raise InputError(f"the parameter {name!r} is missing; got {list(parameters)}")
            values[name] = value = float(parameters[name])
            if value != value:
                raise InputError(f"the parameter {name!r} is NaN")
            if not low <= value <= high * (1 + 1e-12):
                return -np.inf
        scales = [float(parameters.get(name, 1)) for name in self._space.noise_parameters]
        if not all(0 < scale < np.inf for scale in scales):
            return -np.inf
        if self._shapes and not self._possible(values):
            return -np.inf
        return self._points.ln_ratio(values, scales)

    def _for_mergers(self, parameters: Mapping[str, float], rate: float) -> Mapping[str, float]:
        """Return `parameters` with the duty cycle and `omega_burst` that the others stand for."""
        predicted = {"omega_burst": self._space.population.predicted_omega or 0}
        if shaped := [name for name in self._shapes if name in parameters]:
            if "merger_rate" not in parameters:
                raise InputError(f"{shaped[0]} needs the parameter 'merger_rate' beside it")
            return {**parameters, **predicted, "duty_cycle": parameters["merger_rate"] / rate}
        if "merger_rate" in parameters:
            predicted["duty_cycle"] = parameters["merger_rate"] / rate
        return {**predicted, **parameters}

    def _possible(self, values: Mapping[str, float]) -> bool:
        """Tell whether the population can have this shape, with its masses in order, say."""
        if shape := {name: values[name] for name in self._shapes if name in values}:
            try:
                self._space.population.source._reshaped(shape)
            except InputError:
                return False
        return True

    def _check_names(self, names: Iterable[str]) -> None:
        _warn_of_unused(self._space, set(names) - self._accepted)
        for name in names:
            if name.startswith("noise_scale"):
                if not self._space.noise_parameters:
                    raise InputError(f"{name!r} is a parameter of the full form only")
                check_choice("parameter", name, self._space.noise_parameters)
            self._accepted.add(name)
