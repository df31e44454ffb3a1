"""Posterior samples: from the grid or from a nested sampler, and as a result of bilby's."""

import contextlib
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Protocol

import bilby
import numpy as np
import pandas as pd
import xarray as xr
from bilby.core.prior import Constraint, PriorDict
from bilby.core.result import Result
from bilby.core.utils import random as bilby_random

from gwpopcorn.core import schema
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError, check_choice
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.validation import check_result, warn_if_blind
from gwpopcorn.inference.derived import ShapeFactors, derived_parameters, with_true_values
from gwpopcorn.inference.posterior import STATISTICS, Posterior, noise_evidence
from gwpopcorn.inference.priors import as_given, named, prior_from, recorded_priors
from gwpopcorn.inference.result import read_table

__all__ = [
    "check_sampler",
    "injected_values",
    "run_sampler",
    "sample_posterior",
    "sampling",
    "to_bilby",
]

# Posterior samples from a result, and the result as one of bilby's.


def add_derived(samples: pd.DataFrame, result: xr.Dataset) -> pd.DataFrame:
    """Return `samples` with the fixed and the derived parameters of `result`, in its order."""
    samples = samples.copy()
    medians = result["summary"].sel(statistic="median").to_series()
    if "merger_rate" in samples:
        samples["duty_cycle"] = samples["merger_rate"] / result.attrs["merger_rate_per_duty_cycle"]
    for name, prior in recorded_priors(result.attrs).items():
        if name not in samples:
            samples[name] = prior.peak if prior.is_fixed else medians[name]
    if "duty_cycle" in samples:
        samples["omega_gw"] = samples["duty_cycle"] * samples["omega_burst"]
    for name, (parent, function) in derived_parameters(result.attrs).items():
        samples[name] = function(samples[parent].to_numpy())
    if (factors := ShapeFactors.of(result.attrs)) and factors.nodes:
        samples = samples.assign(**with_true_values(samples, factors.at(samples)))
    return samples[medians.index.tolist()]


def _sampled(result: xr.Dataset) -> pd.DataFrame:
    samples = result["samples"].transpose("sample", "parameter").to_pandas()
    return pd.DataFrame(samples).rename_axis(index=None, columns=None)


def sample_posterior(
    result: xr.Dataset, n_samples: int = 5000, seed: int | None = None
) -> pd.DataFrame:
    """Draw samples from the posterior of a result.

    Parameters
    ----------
    result
        From `search`.
    n_samples
        How many.
    seed
        The same seed gives the same samples.

    Returns
    -------
    pandas.DataFrame
        One column for each parameter in the result's ``summary``. corner refuses a constant
        column, so the last two values of a fixed parameter differ from it in the twelfth digit.
    """
    samples = _draw(result, n_samples, seed)
    warn_if_blind(result)
    for name in samples.columns[samples.nunique() == 1] if n_samples > 2 else ():
        nudge = 1e-12 * (abs(samples[name].iloc[0]) or 1)
        samples.loc[n_samples - 2 :, name] += [-nudge, nudge]
    return samples


def _draw(result: xr.Dataset, n_samples: int, seed: int | None) -> pd.DataFrame:
    check_result(result)
    if n_samples < 1:
        raise InputError(f"n_samples must be 1 or more, not {n_samples}")
    rng, posterior = np.random.default_rng(seed), result["posterior"]
    if "shape_weight" in result or (
        "table" not in result and "samples" in result
    ):  # no grid has all
        drawn = _sampled(result)
        return drawn.sample(
            n_samples, replace=n_samples > len(drawn), random_state=rng, ignore_index=True
        )
    # Each point of the grid stands for the cell that reaches halfway to its neighbours.
    edges, mass = {}, posterior
    for dim in posterior.dims:
        values = posterior[dim].values
        edges[dim] = np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]]
        mass = mass * xr.DataArray(np.diff(edges[dim]), dims=[dim])
    flat = rng.choice(mass.size, n_samples, p=mass.values.ravel() / mass.values.sum())
    cells = dict(zip(mass.dims, np.unravel_index(flat, mass.shape or 1), strict=False))
    samples = {dim: rng.uniform(edges[dim][i], edges[dim][i + 1]) for dim, i in cells.items()}
    if "ln_noise_scale" in result:
        points = {dim: xr.DataArray(i, dims="draw") for dim, i in cells.items()}
        for detector in result["detector"].values:
            level = result.sel(detector=detector)
            mean, sigma = level["ln_noise_scale"].isel(points), level["ln_noise_scale_sigma"]
            samples[f"noise_scale_{detector}"] = np.exp(rng.normal(mean, sigma, n_samples))
    return add_derived(pd.DataFrame(samples, index=range(n_samples)), result)


def injected_values(result: xr.Dataset) -> dict[str, float]:
    """Return the true values of the parameters, if the data were simulated."""
    return {
        name.removeprefix("injected_"): value
        for name, value in result.attrs.items()
        if name.startswith("injected_")
    }


def _ln_likelihood(result: xr.Dataset, samples: pd.DataFrame) -> FloatArray:
    """Return the ln likelihood ratio of each sample."""
    if "sample_ln_likelihood" in result:
        return result["sample_ln_likelihood"].values
    posterior = Posterior.of(read_table(result), result.attrs)
    return np.array([posterior.ln_likelihood(row) for row in samples.to_dict("records")])


def to_bilby(result: xr.Dataset, n_samples: int = 5000, seed: int | None = None) -> Result:
    """Return a result as a `bilby.result.Result`, for bilby's plots and tools.

    Parameters
    ----------
    result
        From `search`. The samples of a sampler are used if it has them.
    n_samples, seed
        For drawing from the grid, as in `sample_posterior`.

    Notes
    -----
    Evidences are relative to noise alone, so ``log_noise_evidence`` is 0, and the column
    ``log_likelihood`` is a ratio too. Each derived parameter has a ``Constraint`` that allows any
    value: keep those in a new prior, since bilby's reweighting needs an entry for each column.
    """
    check_result(result)
    warn_if_blind(result)
    samples = _sampled(result) if "samples" in result else _draw(result, n_samples, seed)
    described = recorded(result.attrs, "priors")
    if "shape_weight" in result and "duty_cycle" in described:  # which stands for the rate
        prior, unit = described.pop("duty_cycle"), result.attrs["merger_rate_per_duty_cycle"]
        described["merger_rate"] = prior | {x: unit * prior[x] for x in ("minimum", "maximum")}
    priors = PriorDict({n: named(prior_from(each, n), n) for n, each in described.items()})
    free = [name for name in samples if name in priors and not priors[name].is_fixed]
    ln_prior = sum((priors[name].ln_prob(samples[name].to_numpy()) for name in free), 0.0)
    fixed = [name for name in priors if name not in free]
    # bilby's reweighting looks up a prior for every column.
    priors.update({x: Constraint(-np.inf, np.inf, x) for x in samples if x not in priors})
    samples = samples.assign(log_likelihood=_ln_likelihood(result, samples), log_prior=ln_prior)
    truth = injected_values(result)
    if truth:
        truth |= {name: 1.0 for name in priors if name.startswith("noise_scale")}
    ln_b = float(result["ln_bayes_factor"])
    return Result(
        label=f"{result.attrs['method']}_{result.attrs['form']}",
        sampler=result.attrs.get("sampler", "grid"),
        search_parameter_keys=free,
        fixed_parameter_keys=fixed,
        parameter_labels=[priors[name].latex_label for name in free],
        parameter_labels_with_unit=[priors[name].latex_label for name in free],
        priors=priors,
        posterior=samples,
        samples=samples[free].to_numpy(),
        injection_parameters=truth or None,
        log_evidence=ln_b,
        log_evidence_err=float(result["ln_bayes_factor_error"]),
        log_noise_evidence=0.0,
        log_bayes_factor=ln_b,
        use_ratio=True,
        meta_data={"gwpopcorn": dict(result.attrs)},
    )


# Nested sampling through bilby, in place of the grid's integral.
#
# The sampler explores the tabulated likelihood, so its cost does not grow with the data.

# With few parameters and one peak, drawing within ellipsoids is far quicker than bilby's walks.
_DYNESTY = {"nlive": 500, "sample": "unif", "bound": "multi", "check_point": False, "resume": False}
_SEED_NAMES = ("sampling_seed", "seed", "random_seed")  # bilby's synonyms


class SamplerSettings(Protocol):
    """What the settings of a search say of its sampler."""

    @property
    def sampler(self) -> str | None: ...

    @property
    def sampler_options(self) -> Mapping[str, Any] | None: ...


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
    settings: SamplerSettings,
    progress: bool,
    **defaults: Any,
) -> bilby.result.Result:
    """Run a nested sampler quietly, with a seed, and leave no files."""
    if all(prior.is_fixed for prior in priors.values()):
        raise InputError("every parameter is fixed, so there is nothing to sample")
    if (sampler := settings.sampler) == "dynesty":
        defaults |= {**_DYNESTY, "print_progress": progress}
    logger, level = bilby.core.utils.logger, bilby.core.utils.logger.level
    # bilby writes files, logs at length and prints its progress on standard output.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        logger.setLevel("ERROR")
        try:
            options = {"outdir": folder, "save": False, "clean": True, **defaults}
            options |= settings.sampler_options or {}
            with _seeded(options):
                run = bilby.run_sampler(likelihood, priors, sampler=sampler, **options)
        except bilby.core.sampler.base_sampler.SamplerNotInstalledError as error:
            raise InputError(f"the sampler {sampler} is not installed") from error
        finally:
            logger.setLevel(level)
    if not np.isfinite(run.log_evidence):
        raise InputError(f"{sampler} gives no evidence: choose a nested sampler, such as dynesty")
    return run


def sampling(
    posterior: Posterior, settings: SamplerSettings, progress: bool
) -> Callable[[xr.Dataset], xr.Dataset] | None:
    """Return the argument `sampled` of `make_result`, if the `settings` ask for a sampler."""
    if settings.sampler is None:
        return None
    return partial(_with_samples, posterior, settings, progress)


def _with_samples(
    posterior: Posterior, settings: SamplerSettings, progress: bool, result: xr.Dataset
) -> xr.Dataset:
    """Return `result` with the samples, the summary and the Bayes factor of a sampler."""
    priors = bilby.core.prior.PriorDict(as_given(posterior.priors))
    run = run_sampler(_Tabulated(posterior), priors, settings, progress)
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
    return result.assign(sampled.data_vars).assign_attrs(sampler=settings.sampler)
