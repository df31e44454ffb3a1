"""Nested sampling through bilby, in place of the grid's integral.

The sampler explores the tabulated likelihood, so its cost does not grow with the data.
"""

import contextlib
import sys
import tempfile
from collections.abc import Iterator, Mapping
from typing import Any

import bilby
import numpy as np
import xarray as xr
from bilby.core.utils import random as bilby_random

from gwpopcorn import schema
from gwpopcorn.errors import InputError, check_choice
from gwpopcorn.inference.noise_levels import noise_evidence
from gwpopcorn.inference.posterior import STATISTICS, Posterior
from gwpopcorn.inference.priors import as_given
from gwpopcorn.inference.samples import add_derived

__all__ = ["check_sampler", "run_sampler", "with_samples"]

# With few parameters and one peak, drawing within ellipsoids is far quicker than bilby's walks.
_DYNESTY = {"nlive": 500, "sample": "unif", "bound": "multi", "check_point": False, "resume": False}
_SEED_NAMES = ("sampling_seed", "seed", "random_seed")  # bilby's synonyms


def check_sampler(sampler: str) -> None:
    """Raise `InputError` unless bilby knows `sampler`."""
    check_choice("sampler", sampler, bilby.core.sampler.get_implemented_samplers())


class _Tabulated(bilby.Likelihood):
    """A posterior's `LikelihoodTable`, as a bilby likelihood."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__()
        self._posterior = posterior

    def noise_log_likelihood(self) -> float:
        return 0.0

    def log_likelihood(self, parameters: Any = None) -> float:
        bounds = self._posterior.bounds
        if "merger_rate" in parameters:
            per_duty_cycle = self._posterior.constants["merger_rate_per_duty_cycle"]
            parameters = {**parameters, "duty_cycle": parameters["merger_rate"] / per_duty_cycle}
        for name, (low, high) in bounds.items():
            # Between zero and a positive lower bound the table has levelled off, and still holds.
            if not min(low, 0) <= parameters[name] <= high:
                return -np.inf
        if any(parameters[name] <= 0 for name in self._posterior.noise_names):
            return -np.inf
        return self._posterior.ln_likelihood(parameters)


@contextlib.contextmanager
def _seeded(options: dict[str, Any]) -> Iterator[None]:
    """Seed both the sampler, through `options`, and bilby's own generator, which is then restored.

    bilby draws the first live points and resamples the posterior with a global generator, which
    it leaves unseeded when it is given the sampler's own name for the seed.
    """
    given = [seed for name in _SEED_NAMES if (seed := options.pop(name, None)) is not None]
    if len(given) > 1:
        raise InputError(f"sampler_options may hold only one of {', '.join(_SEED_NAMES)}")
    if "rstate" in options:
        given = given or [int(options["rstate"].integers(2**31))]
    seed, users = given[0] if given else 0, bilby_random.Generator.rng
    if "rstate" not in options:
        options["sampling_seed"] = seed
    bilby_random.seed(seed)
    try:
        yield
    finally:
        bilby_random.seed(users)


def run_sampler(
    likelihood: bilby.Likelihood,
    priors: bilby.core.prior.PriorDict,
    sampler: str,
    options: Mapping[str, Any] | None,
    progress: bool,
) -> bilby.result.Result:
    """Run a nested sampler quietly, with a seed, and leave no files."""
    if all(prior.is_fixed for prior in priors.values()):
        raise InputError("every parameter is fixed, so there is nothing to sample")
    defaults = {**_DYNESTY, "print_progress": progress} if sampler == "dynesty" else {}
    logger, level = bilby.core.utils.logger, bilby.core.utils.logger.level
    # bilby writes files, logs at length and prints its progress on standard output.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        logger.setLevel("ERROR")
        try:
            settings = {
                "outdir": folder,
                "save": False,
                "clean": True,
                **defaults,
                **(options or {}),
            }
            with _seeded(settings):
                run = bilby.run_sampler(likelihood, priors, sampler=sampler, **settings)
        except bilby.core.sampler.base_sampler.SamplerNotInstalledError as error:
            raise InputError(f"the sampler {sampler} is not installed") from error
        finally:
            logger.setLevel(level)
    if not np.isfinite(run.log_evidence):
        raise InputError(f"{sampler} gives no evidence: choose a nested sampler, such as dynesty")
    return run


def with_samples(
    result: xr.Dataset,
    posterior: Posterior,
    sampler: str,
    options: Mapping[str, Any] | None,
    progress: bool,
) -> xr.Dataset:
    """Return `result` with the samples, the summary and the Bayes factor of a sampler."""
    priors = bilby.core.prior.PriorDict(as_given(posterior.priors))
    run = run_sampler(_Tabulated(posterior), priors, sampler, options, progress)
    sums = posterior.likelihood.sums
    noise_alone = sum(
        noise_evidence(
            sums["noise_power"][m], sums["noise_count"][m], priors[posterior.noise_names[m]]
        )[0]
        for m in posterior.likelihood.scale_points.free
    )
    samples = add_derived(run.posterior[run.search_parameter_keys], result).to_numpy()
    fields = {
        "ln_bayes_factor": run.log_evidence - noise_alone,
        "ln_bayes_factor_error": run.log_evidence_err,
        "grid_ln_bayes_factor": float(result["ln_bayes_factor"]),
        "summary": np.quantile(samples, list(STATISTICS.values()), axis=0).T,
        "samples": samples,
        "sample_ln_likelihood": run.posterior["log_likelihood"].to_numpy(),
    }
    sampled = schema.build(schema.RESULT, fields, {})
    return result.assign(sampled.data_vars).assign_attrs(sampler=sampler)
