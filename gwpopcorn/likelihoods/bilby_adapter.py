"""The bilby face of a model, evaluated at one set of parameters."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property

import bilby
import numpy as np

from gwpopcorn.errors import InputError, check_choice, warn
from gwpopcorn.likelihoods.continuous import between_bursts
from gwpopcorn.likelihoods.data.batches import Batch
from gwpopcorn.likelihoods.data.checks import check_strain, empty_band_findings
from gwpopcorn.likelihoods.data.dataset import add_up
from gwpopcorn.likelihoods.intermittent import IntermittentModel
from gwpopcorn.likelihoods.interpolant import LikelihoodInterpolant
from gwpopcorn.likelihoods.mixture import crowding_penalty
from gwpopcorn.likelihoods.model import Model
from gwpopcorn.likelihoods.robust.burst_count import BurstCount
from gwpopcorn.likelihoods.unused import warn_of_unused
from gwpopcorn.numerics.interpolation import Axis

__all__ = ["BurstLikelihood", "ModelLikelihood"]

_MOST_KEPT = 2**23  # segments times frequencies that are kept in memory between calls


class ModelLikelihood(bilby.Likelihood):
    """A `bilby.Likelihood` for any search."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        check_strain(model)
        for finding in empty_band_findings(model):
            warn(finding.message)
        self._model = model
        self._domain = {**model.optional, **model.domain}
        self._accepted: set[str] = set()
        for finding in model.findings:
            warn(finding.message)
        data = model.data
        small = data.n_segments * len(data.frequency) <= _MOST_KEPT
        self._kept = list(data.all_batches()) if small else None

    def __repr__(self) -> str:
        model = self._model
        return f"{type(self).__name__}(form={model.form!r}, {model.data.n_segments} segments)"

    def _batches(self) -> Iterable[Batch]:
        return self._kept or self._model.data.all_batches()

    @cached_property
    def _ln_noise(self) -> float:
        return sum(self._model.ln_noise(batch) for batch in self._batches())

    def noise_log_likelihood(self) -> float:
        """Return the log likelihood of noise alone, at the Dataset's `noise_power`."""
        return self._ln_noise

    def log_likelihood(self, parameters: Mapping[str, float] | None = None) -> float:
        """Return the log likelihood of signal and noise."""
        return self.log_likelihood_ratio(parameters) + self._ln_noise

    def log_likelihood_ratio(self, parameters: Mapping[str, float] | None = None) -> float:
        """Return `log_likelihood` less `noise_log_likelihood`, computed without that subtraction.

        It is minus infinity for impossible values, such as a duty cycle above 1.
        """
        parameters = self.parameters if parameters is None else parameters
        if not self._accepted.issuperset(parameters):
            self._check_names(parameters)
        values = {}
        for name, (low, high) in self._domain.items():
            if name not in parameters:
                if name in self._model.optional:
                    continue
                raise InputError(f"the parameter {name!r} is missing; got {list(parameters)}")
            values[name] = value = float(parameters[name])
            if value != value:
                raise InputError(f"the parameter {name!r} is NaN")
            if not low <= value <= high * (1 + 1e-12):
                return -np.inf
        scales = [float(parameters.get(name, 1)) for name in self._model.noise_parameters]
        if not all(0 < scale < np.inf for scale in scales):
            return -np.inf
        return self._ln_ratio(values, scales)

    def _check_names(self, names: Iterable[str]) -> None:
        unseen = set(names) - self._accepted
        for name in names:
            if name.startswith("noise_scale"):
                if not self._model.noise_parameters:
                    raise InputError(f"{name!r} is a parameter of the full form only")
                check_choice("parameter", name, self._model.noise_parameters)
            self._accepted.add(name)
        warn_of_unused(self._model, unseen)

    def _ln_ratio(self, values: dict[str, float], scales: list[float]) -> float:
        model = self._model
        if "omega_continuous" in values:
            omega = between_bursts(values["omega_continuous"], values["duty_cycle"])
            values = {**values, "omega_continuous": float(omega)}
        axes = tuple(Axis(name, "linear", np.array([value])) for name, value in values.items())
        scale = np.array(scales or [1.0] * len(model.data.detectors))
        tabulator = model.scaled_tabulator(axes, 1, scale[None])
        sums = add_up(map(tabulator, self._batches()))
        total = np.sum(sums["ln_likelihood"])
        total -= np.sum(sums["noise_power"] * (1 / scale - 1) + sums["noise_count"] * np.log(scale))
        if "room" in sums:
            total += crowding_penalty(
                values["duty_cycle"] * model.data.n_segments, sums["room"]
            ).sum()
        return float(total)


class BurstLikelihood(ModelLikelihood):
    """A `bilby.Likelihood` for an intermittent search, quick when the noise is not varied."""

    _model: IntermittentModel

    @cached_property
    def _shortcut(self) -> LikelihoodInterpolant:
        return LikelihoodInterpolant(self._model, self._batches())

    def _count(self, *axes: Axis) -> BurstCount | None:
        if (counter := self._model.counter(axes, 1)) is None:
            return None
        return BurstCount(counter.axes, sum(map(counter, self._batches()), np.zeros(1)))

    @cached_property
    def _own_count(self) -> BurstCount | None:
        return self._count()

    @cached_property
    def _predicted_count(self) -> BurstCount | None:
        return self._count(Axis("omega_burst", "log", np.array([self._model.predicted_omega])))

    def _ln_ratio(self, values: dict[str, float], scales: list[float]) -> float:
        duty_cycle, omega_burst = values["duty_cycle"], values["omega_burst"]
        plain = len(values) == 2 and all(scale == 1 for scale in scales)
        if omega_burst == 0:  # no bursts at all, which the duty cycle expresses exactly
            duty_cycle, omega_burst = 0.0, self._model.population.omega_max
            values = {**values, "duty_cycle": duty_cycle, "omega_burst": omega_burst}
        if plain and self._shortcut.covers(duty_cycle, omega_burst):
            total = self._shortcut(duty_cycle, omega_burst)
        else:
            total = super()._ln_ratio(values, scales)
        if "alpha" in values:
            count = self._count(*(Axis(n, "linear", np.array([x])) for n, x in values.items()))
        elif omega_burst == self._model.predicted_omega:
            count = self._predicted_count
        else:
            count = self._own_count
        if count and duty_cycle > 0:
            odds = duty_cycle / max(1 - duty_cycle, 1e-300)
            total += count.ln_factor_at(math.log(omega_burst), math.log(odds))
        return total
