"""A population with more free parameters than the grid can hold: given samples, or a sampler's.

`gwpopcorn.inference.shapes` averages over samples that were given. With a sampler, the rest of the
result, such as the segments' ranks and the checks of the data, is that of a search with the shape
fixed at its posterior median.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr
from bilby.core.prior import Prior, PriorDict

from gwpopcorn.core import schema
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.parameters import PARAMETERS
from gwpopcorn.core.schema import baseline_names
from gwpopcorn.inference.calibration import Calibration
from gwpopcorn.inference.derived import exact_factors, with_true_values
from gwpopcorn.inference.posterior import STATISTICS
from gwpopcorn.inference.priors import as_given, describe_priors, given_priors
from gwpopcorn.inference.result import rate_band
from gwpopcorn.inference.samples import run_sampler
from gwpopcorn.inference.space import Likelihood, ParameterSpace
from gwpopcorn.io.population_samples import as_population_samples
from gwpopcorn.likelihood.bilby_adapter import BilbyLikelihood
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.descriptions import describe
from gwpopcorn.physics.population_samples import PopulationSamples

__all__ = [
    "against_samples",
    "needs_sampler",
    "sample_shape",
    "samples_for",
    "samples_in",
]

_MOST_SAMPLES = 2000
_BINS = 24


def against_samples(settings: SearchSettings) -> str:
    """Return the first of the `settings` that population samples cannot go with, if any."""
    others = (
        f"a prior on {x}"
        for x in given_priors(settings.priors)
        if x not in ("merger_rate", "omega_gw")
    )
    form = getattr(settings.form, "name", settings.form)
    conflicts = {
        "SSC": settings.method == "ssc",
        "a population that is not Cosmological": not isinstance(
            settings.population, Cosmological | None
        ),
        "the full form": form == "full",
        "a sampler": settings.sampler is not None,
        "a continuous background": settings.continuous,
        "another spectrum": settings.spectrum is not None or settings.alpha not in (None, 2 / 3),
    }
    return next(chain((name for name, given in conflicts.items() if given), others), "")


def samples_in(settings: SearchSettings) -> PopulationSamples:
    """Read the population samples of the `settings`, or raise `InputError` if they cannot act."""
    if conflict := against_samples(settings):
        raise InputError(
            f"population_samples cannot go with {conflict}. They are the prior on the shape of a "
            "Cosmological population, for SSI or DSI, and only merger_rate takes another"
        )
    population: Any = settings.population or Cosmological()
    return as_population_samples(settings.population_samples, population)


def samples_for(space: ParameterSpace, settings: SearchSettings) -> PopulationSamples | None:
    """Return any such samples, if the search can use them."""
    if settings.population_samples is None:
        return None
    samples = samples_in(settings)
    if samples.names[0] not in space.optional:
        raise InputError(
            "population_samples need a search in which the population's masses set the signals: "
            "DSI with its default templates, or SSI with n_classes above 0"
        )
    return samples


def needs_sampler(
    space: ParameterSpace, priors: Mapping[str, Prior], settings: SearchSettings
) -> bool:
    """Tell whether the grid cannot hold the population's shape. Without a sampler, refuse."""
    varied = [name for name in priors if name in space.shape_domain]
    most = space.most_shapes
    if len(varied) <= most and all(
        name in PARAMETERS and PARAMETERS[name].of_binaries for name in varied
    ):
        return False
    if settings.sampler is None:
        raise InputError(
            f"the grid of {space.method.upper()} holds at most {most} of the population's fields, "
            f"and not a model's parameters, so it cannot vary {', '.join(varied)}: give sampler=, "
            "such as 'dynesty'"
        )
    if space.noise_parameters:
        raise InputError(f"the {space.form} form cannot vary {', '.join(varied)}: use another")
    if Calibration.given(settings.calibration_error, baseline_names(space.detectors)):
        raise InputError(
            "calibration_error needs a search that the grid can hold: vary fewer of the "
            "population's fields"
        )
    return True


def _histogram(values: schema.FloatArray) -> tuple[schema.FloatArray, schema.FloatArray]:
    density, edges = np.histogram(np.log(values), _BINS, density=True)
    middles = np.exp((edges[1:] + edges[:-1]) / 2)
    return middles, density / middles


def sample_shape(
    likelihood: Likelihood, priors: Mapping[str, Prior], settings: SearchSettings, progress: bool
) -> tuple[SearchSettings, Callable[[xr.Dataset], xr.Dataset]]:
    """Run the sampler. Return the search of the median population, and what amends its result."""
    space = likelihood.space
    given, population = as_given(priors), space.population
    del given["omega_burst"]
    for_bilby = BilbyLikelihood(space, likelihood.points())
    run = run_sampler(for_bilby, PriorDict(dict(given)), settings, progress, use_ratio=True)
    samples = run.posterior.sample(min(len(run.posterior), _MOST_SAMPLES), random_state=0)
    ln_likelihood = samples["log_likelihood"].to_numpy()
    samples = samples[list(given)].reset_index(drop=True)
    shapes = samples[[name for name in given if name in space.shape_domain]]
    assert population.mergers is not None
    assert population.rate_per_duty_cycle is not None
    factors = exact_factors(population.mergers, shapes.to_dict("records"))
    rates = samples["merger_rate"].to_numpy()
    table = {
        "duty_cycle": rates / population.rate_per_duty_cycle,
        "omega_burst": population.predicted_omega,
    }
    samples = samples.assign(**with_true_values(table, factors))

    fields: dict[str, Any] = {
        "ln_bayes_factor": run.log_bayes_factor,
        "ln_bayes_factor_error": run.log_evidence_err,
        "max_ln_likelihood_ratio": run.posterior["log_likelihood"].max(),
        "summary": samples.quantile(list(STATISTICS.values())).to_numpy().T,
        "samples": samples.to_numpy(),
        "sample_ln_likelihood": ln_likelihood,
        "parameter": list(samples),
        "posterior": ((), 1.0),
        **rate_band(rates, factors),
    }
    fields["omega_gw"], fields["omega_gw_posterior"] = _histogram(samples["omega_gw"].to_numpy())
    if np.ptp(rates):
        fields["merger_rate"], density = _histogram(rates)
        fields["posterior"] = (("merger_rate",), density)
    attrs = {
        "sampler": settings.sampler,
        "priors": describe_priors(given),
        "population": describe(population.source),
    }
    at_median = replace(
        settings,
        population=population.source._reshaped(shapes.median().to_dict()),
        priors={name: prior for name, prior in given.items() if name not in shapes},
    )
    return at_median, partial(_amended, fields, attrs)


def _amended(fields: Mapping[str, Any], attrs: Mapping[str, Any], fixed: xr.Dataset) -> xr.Dataset:
    """Return the result at a `fixed` shape with the sampler's variables, and without its tables."""
    on_grid = float(fixed["ln_bayes_factor"])
    without = [str(name) for name in fixed if str(name).startswith("ln_bayes_factor_without")]
    fields = {
        **fields,
        **{name: float(fixed[name]) + fields["ln_bayes_factor"] - on_grid for name in without},
        "grid_ln_bayes_factor": on_grid,
    }
    stale = [x for x in map(str, fixed.variables) if x in fields or "table" in x or "_node" in x]
    priors = recorded(fixed.attrs, "priors") | attrs["priors"]
    result = fixed.drop_vars(stale).merge(schema.build(schema.RESULT, fields, {}))
    return result.assign_attrs(schema.encoded({**attrs, "priors": priors}))
