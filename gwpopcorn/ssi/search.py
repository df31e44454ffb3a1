"""SSI, from spectra to a fit."""

import xarray as xr

from gwpopcorn.core.errors import Finding
from gwpopcorn.core.parameters import shape_parameters
from gwpopcorn.core.runner import Runner
from gwpopcorn.likelihood.bursts import fit_bursts
from gwpopcorn.likelihood.fit import Searched
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.ssi.likelihood import ONE_SPECTRUM, SSIModel
from gwpopcorn.ssi.unexplained import unexplained_fields

__all__ = ["search_ssi"]


def search_ssi(
    spectra: xr.Dataset, settings: SearchSettings, runner: Runner, injected: xr.Dataset | None
) -> Searched:
    """Search `spectra`. Only DSI has a use for those with mergers `injected`."""
    searched = fit_bursts(SSIModel, spectra, settings, runner)
    model, fit = searched.model, searched.fit
    if model.form.robust:
        ranks = fit.fields["segment_ln_bayes_factor"], fit.fields["signal_probability"]
        fit.fields |= unexplained_fields(model.data, *ranks)
    spectral = {each.name for each in shape_parameters() if each.spectral_factor}
    if spectral & fit.posterior.priors.keys() and model.population.spectral_classes:
        fit.findings.append(Finding(ONE_SPECTRUM))
    return searched
