"""One trial: simulate, search, and keep the few numbers that the figures need.

It calls `infer` and not `search`, whose ranking of segments and checks of the data would take
longer than the inference, and appear in no figure.
"""

from typing import Any

import dask
import numpy as np
from bilby.core.prior import Prior
from numpy.typing import ArrayLike

from gwpopcorn import schema
from gwpopcorn.analysis.search import defaults_of, infer, set_up
from gwpopcorn.analysis.search import search as any_search
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.priors import describe_priors
from gwpopcorn.inference.samples import sample_posterior
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.paper.studies import Trial
from gwpopcorn.parallel.runner import Arrays, Runner
from gwpopcorn.schema import FloatArray
from gwpopcorn.simulation.simulate import simulate

__all__ = ["Record", "Runs", "measure", "priors_of"]

Record = Arrays
"""The numbers of one trial. Those of a search are named ``method-form.quantity``."""
Runs = list[tuple[Trial, Record]]

_SAMPLES = 400  # from each posterior: 40,000 when 100 realisations are pooled
_TABLE_STEPS = 64  # along each axis of the saved ln L, which a quintic spline then interpolates


class ProductPrior(Prior):
    """The prior on Ω_gw = ξ ⟨Ω_b⟩ that SSI's priors imply, which makes SSC's ln B comparable.

    ξ must be log-uniform. Only the range and the density are defined: the grid needs no more.
    """

    def __init__(self, duty_cycle: Prior, omega_burst: Prior) -> None:
        self.duty_cycle, self.omega_burst = duty_cycle, omega_burst
        super().__init__(
            "omega_gw",
            minimum=duty_cycle.minimum * omega_burst.minimum,
            maximum=duty_cycle.maximum * omega_burst.maximum,
        )

    def prob(self, val: ArrayLike) -> FloatArray:
        """Return [F(Ω/ξ_min) - F(Ω/ξ_max)] / [Ω ln(ξ_max/ξ_min)], where F is the CDF of ⟨Ω_b⟩."""
        omega_gw, burst = np.asarray(val, dtype=float), self.omega_burst
        low, high = self.duty_cycle.minimum, self.duty_cycle.maximum
        most, least = (
            burst.cdf(np.clip(omega_gw / edge, burst.minimum, burst.maximum))
            for edge in (low, high)
        )
        return np.maximum(most - least, 0) / (omega_gw * np.log(high / low))


def _data(trial: Trial, n_segments: int) -> Data:
    settings: dict[str, Any] = {"noise": trial.noise, **dict(trial.options)}
    point = trial.duty_cycle, trial.segment_snr
    return Data(simulate(trial.scenario, n_segments, *point, trial.seed, **settings))


def _set_up(data: Data, search: str) -> tuple[Any, dict[str, Prior]]:
    """Return the model and the priors of `search`, with every option at its default."""
    method, form = search.split("-")
    return set_up(data, defaults_of(any_search) | {"method": method, "form": form})


def _priors(data: Data) -> dict[str, Prior]:
    (_, ssi), (_, ssc) = _set_up(data, "ssi-reduced"), _set_up(data, "ssc-reduced")
    return {**ssi, **ssc, "fair": ProductPrior(ssi["duty_cycle"], ssi["omega_burst"])}


def priors_of(trial: Trial) -> dict[str, Prior]:
    """Return the default prior of each signal parameter, and as ``"fair"`` SSC's `ProductPrior`."""
    return _priors(_data(trial, 100))


def _numbers(data: Data, search: str, trial: Trial) -> dict[str, Any]:
    posterior, _ = infer(*_set_up(data, search), trial.resolution, Runner())
    fields = posterior.fields()
    grid, sums = posterior.grid, posterior.likelihood.sums
    numbers: dict[str, Any] = {
        "ln_b": grid.ln_evidence,
        "ln_b_error": posterior.error,
        "max_ln_l": fields["max_ln_likelihood_ratio"],
        **{name: sums[name] for name in ("filtered", "precision") if name in sums},
    }
    if search.startswith("ssc"):
        fair = _priors(data)["fair"]
        priors = {**posterior.priors, "omega_gw": fair}
        bounds = {"omega_gw": (fair.minimum, fair.maximum)}
        numbers["ln_b_fair"] = Posterior(posterior.likelihood, priors, bounds).grid.ln_evidence
    if trial.study in ("single-sample", "matched-chirps", "short-runs", "long-runs"):
        return numbers  # their figures show only ln B
    attrs = {"method": search[:3], "priors": describe_priors(posterior.priors)}
    result = schema.build(schema.RESULT, fields, {**attrs, **posterior.constants})
    # Figure 4 derives r_max afresh, from the distance of the nearest chirp.
    samples = sample_posterior(result, _SAMPLES, trial.seed).drop(columns="r_max", errors="ignore")
    every = tuple(slice(None, None, (span.size - 1) // _TABLE_STEPS) for span in grid.spans)
    return {
        **numbers,
        **{f"samples.{name}": values for name, values in samples.items()},
        **{f"nodes.{s.name}": s.values[step] for s, step in zip(grid.spans, every, strict=True)},
        "ln_l": (grid.ln_likelihood[every] - grid.ln_likelihood.max()).astype(np.float32),
    }


def measure(trial: Trial) -> Record:
    """Run a trial, and return its numbers."""
    data = _data(trial, trial.n_segments)
    record = {
        name: np.asarray(value)
        for name, value in data.spectra.attrs.items()
        if name.startswith("injected_")
    }
    for search in trial.searches:
        # The trials fill the workers, so a search keeps its Dask tasks off the cluster.
        with dask.config.set(scheduler=dask.get):
            numbers = _numbers(data, search, trial)
        record |= {f"{search}.{name}": np.asarray(value) for name, value in numbers.items()}
    return record
