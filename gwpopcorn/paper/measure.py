"""One task: simulate, search, and keep the few numbers that the figures need."""

from typing import Any

import numpy as np
from bilby.core.prior import Prior
from numpy.typing import NDArray

from gwpopcorn.analysis.search import MODELS, infer
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.priors import choose_priors
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.likelihoods.model import Model, choose_spectrum
from gwpopcorn.paper.fair_prior import ProductPrior
from gwpopcorn.paper.studies import Task
from gwpopcorn.parallel.runner import Runner
from gwpopcorn.physics.spectrum import F_REF, PLANCK_2018
from gwpopcorn.schema import FloatArray
from gwpopcorn.simulation.simulate import simulate

__all__ = ["Record", "measure", "priors_of"]

Record = dict[str, NDArray[Any]]
"""The numbers of one task. Those of a search are named ``method-form.quantity``."""

_SAMPLES = 400
_TABLE_STEPS = 64


def _data(task: Task, n_segments: int) -> Data:
    settings: dict[str, Any] = {"noise": task.noise, **dict(task.options)}
    point = task.duty_cycle, task.segment_snr
    return Data(simulate(task.scenario, n_segments, *point, task.seed, **settings))


def _model(data: Data, search: str) -> Model:
    method, form = search.split("-")
    return MODELS[method](data, form, choose_spectrum(data, None, F_REF, PLANCK_2018), None)


def _priors(data: Data) -> dict[str, Prior]:
    ssi, ssc = (choose_priors(_model(data, f"{method}-reduced"), None) for method in ("ssi", "ssc"))
    return {**ssi, **ssc, "fair": ProductPrior(ssi["duty_cycle"], ssi["omega_burst"])}


def priors_of(task: Task) -> dict[str, Prior]:
    """Return the default prior of each signal parameter, and as ``"fair"`` SSC's `ProductPrior`."""
    return _priors(_data(task, 100))


def _samples(posterior: Posterior, rng: np.random.Generator) -> dict[str, FloatArray]:
    grid = posterior.grid
    flat = rng.choice(grid.mass.size, _SAMPLES, p=grid.mass.ravel() / grid.mass.sum())
    samples = {}
    for span, index in zip(grid.spans, np.unravel_index(flat, grid.mass.shape), strict=True):
        # Each point stands for the cell that reaches halfway to its neighbours.
        edges = np.r_[span.low, (span.values[1:] + span.values[:-1]) / 2, span.high]
        samples[span.name] = rng.uniform(edges[index], edges[index + 1])
    for row, name in enumerate(posterior.noise_names):
        mean, sigma = (
            a[row].ravel()[flat] for a in (posterior.levels.shift, posterior.levels.sigma)
        )
        samples[name] = np.exp(posterior.surface.stencil.centre[row] + rng.normal(mean, sigma))
    return samples


def _numbers(data: Data, search: str, task: Task) -> dict[str, Any]:
    model = _model(data, search)
    posterior, _ = infer(model, choose_priors(model, None), task.resolution, Runner())
    grid, sums = posterior.grid, posterior.surface.sums
    numbers: dict[str, Any] = {
        "ln_b": grid.ln_evidence,
        "ln_b_error": posterior.error,
        "max_ln_l": posterior.fields()["max_ln_likelihood_ratio"],
        **{name: sums[name] for name in ("filtered", "precision") if name in sums},
    }
    if model.method == "ssc":
        fair = _priors(data)["fair"]
        priors = {**posterior.priors, "omega_gw": fair}
        bounds = {"omega_gw": (fair.minimum, fair.maximum)}
        numbers["ln_b_fair"] = Posterior(posterior.surface, priors, bounds).grid.ln_evidence
    if task.study in ("single-sample", "matched-chirps", "short-runs", "long-runs"):
        return numbers  # their figures show only ln B
    samples = _samples(posterior, np.random.default_rng(task.seed))
    every = tuple(slice(None, None, (span.size - 1) // _TABLE_STEPS) for span in grid.spans)
    return {
        **numbers,
        **{f"samples.{name}": values for name, values in samples.items()},
        **{f"nodes.{s.name}": s.values[step] for s, step in zip(grid.spans, every, strict=True)},
        "ln_l": (grid.ln_likelihood[every] - grid.ln_likelihood.max()).astype(np.float32),
    }


def measure(task: Task) -> Record:
    """Run a task, and return its numbers."""
    data = _data(task, task.n_segments)
    record = {
        name: np.asarray(value)
        for name, value in data.spectra.attrs.items()
        if name.startswith("injected_")
    }
    for search in task.searches:
        numbers = _numbers(data, search, task)
        record |= {f"{search}.{name}": np.asarray(value) for name, value in numbers.items()}
    return record
