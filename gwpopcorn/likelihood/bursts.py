"""A search for bursts by the mixture of Eq. (11), from spectra to a fit, as SSI makes it."""

from functools import partial

import xarray as xr

from gwpopcorn.core.errors import quietly
from gwpopcorn.core.runner import Runner
from gwpopcorn.likelihood.fit import Fit, Searched, model_of
from gwpopcorn.likelihood.intermittent import IntermittentModel
from gwpopcorn.likelihood.parts import slide_powers
from gwpopcorn.likelihood.ranks import node_weights, rank_segments
from gwpopcorn.likelihood.resolved import set_aside
from gwpopcorn.likelihood.settings import SearchSettings

__all__ = ["fit_bursts"]


def fit_bursts(
    kind: type[IntermittentModel], spectra: xr.Dataset, settings: SearchSettings, runner: Runner
) -> Searched:
    """Set the catalogued mergers aside, fit a model of this `kind`, and rank the segments."""
    with quietly() as said:
        unresolved = set_aside(kind, spectra, settings)
    model, fit = Fit.of(partial(model_of, kind, unresolved.data), settings, runner, said)
    fit.fields |= rank_segments(model, fit.posterior, runner)
    if settings.n_slides:
        table, weights = fit.posterior.likelihood, node_weights(fit.posterior)
        fit.add_slides(slide_powers(model, table, settings.n_slides, runner, weights))
    return Searched(model, unresolved, fit)
