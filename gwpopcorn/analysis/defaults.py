"""A run's settings as the defaults for searching it again, from its folder or its evidence."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError, warn
from gwpopcorn.core.schema import source_of
from gwpopcorn.inference.priors import given_priors
from gwpopcorn.likelihood.sampled_shape import against_samples
from gwpopcorn.likelihood.settings import SearchSettings, run_population
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.population_samples import PopulationSamples

__all__ = ["PLAIN", "RunDefaults", "for_method"]

PLAIN = ("f_ref", "hubble_constant", "resolution", "calibration_error", "resolved_snr")
"""The settings that a run and its results record as they are, under the same names."""

_RATES = {"merger_rate", "duty_cycle"}  # whose priors stand for each other


def for_method(shared: SearchSettings, method: str) -> SearchSettings:
    """Return a run's settings for one `method`. SSC keeps every merger, and has its own prior."""
    priors = given_priors(shared.priors)
    if method == "ssc":
        priors = {name: prior for name, prior in priors.items() if name == "omega_gw"}
        shared = replace(shared, resolved=None, resolved_snr=None, population_samples=None)
    else:
        priors.pop("omega_gw", None)
    if method != "dsi":
        shared = replace(shared, rate_range=None)
    return replace(shared, method=method, priors=priors)


@dataclass(frozen=True)
class RunDefaults:
    """What the run in `source` searched with.

    Parameters
    ----------
    settings
        Those that its three searches shared, but for the population.
    population
        Its record, from which it is rebuilt only if a search gives none of its own.
    """

    source: str
    settings: SearchSettings
    population: Any

    @classmethod
    def of_result(cls, result: xr.Dataset) -> "RunDefaults":
        """Return what a run's DSI `result`, or its evidence, records."""
        attrs = result.attrs
        priors, rate_range, samples = recorded(attrs, "priors"), None, None
        # A result also records the priors that follow from its population.
        if priors["omega_burst"]["kind"] == "DeltaFunction":
            del priors["omega_burst"]
        unit, duty_cycle = attrs.get("merger_rate_per_duty_cycle"), priors.get("duty_cycle", {})
        if unit and duty_cycle.get("kind") == "LogUniform":
            rate_range = unit * duty_cycle["minimum"], unit * duty_cycle["maximum"]
            del priors["duty_cycle"]
        if "shape_values" in result:
            columns = result["shape_values"].transpose("shape", ...).to_pandas().to_dict("list")
            samples = PopulationSamples.of(columns, recorded(attrs, "population_samples")["name"])
        settings = SearchSettings(
            priors=priors,
            rate_range=rate_range,
            population_samples=samples,
            **{name: recorded(attrs, name) for name in PLAIN},
        )
        return cls(source_of(result), settings, recorded(attrs, "population"))

    def with_given(self, given: Mapping[str, Any]) -> SearchSettings:
        """Return the run's settings, changed by those that are `given` and by nothing else."""
        run = for_method(self.settings, given["method"])
        settings = replace(replace(run, population_samples=None), **given)
        settings = replace(settings, priors=_priors(run.priors or {}, given) or None)
        if "population" not in given:
            settings = replace(settings, population=run_population(self.population, self.source))

        is_reduced_ssi = settings.method == "ssi" and settings.form == "reduced"
        if is_reduced_ssi and run.resolved is not None and "resolved" not in given:
            warn("the reduced form cannot set the run's catalogue aside, so it keeps every merger")
            settings = replace(settings, resolved=None, resolved_snr=None)

        has_own_shape = "population" in given or "population_samples" in given
        if has_own_shape or run.population_samples is None or against_samples(settings):
            return settings
        if getattr(settings.population, "model", None):  # whose parameters are not kept
            raise InputError(f"give the population of the run in {self.source}, and its samples")
        return replace(settings, population_samples=run.population_samples)


def _priors(of_run: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the priors that are `given`, and those of the run that still apply."""
    own, applying = given_priors(given.get("priors")), set(of_run)
    if "population" in given:  # which has a shape and amplitudes of its own
        applying &= {"omega_gw", *_RATES}
        if not isinstance(given["population"], Cosmological):
            applying.discard("merger_rate")
    if "population_samples" in given:  # which are the whole prior on the shape
        applying &= {"merger_rate"}
    if own.keys() & _RATES:
        applying -= _RATES
    return {name: prior for name, prior in of_run.items() if name in applying} | own
