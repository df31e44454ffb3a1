"""DSI, from spectra to a fit: the peaks, then their evidence, then ln L for the population."""

from collections.abc import Container
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.core.errors import InputError, quietly
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import source_of
from gwpopcorn.dsi.breakdown import breakdown
from gwpopcorn.dsi.census import census
from gwpopcorn.dsi.checks import checked
from gwpopcorn.dsi.known_chirp import DSIModel, KnownChirpModel
from gwpopcorn.dsi.model import BankModel
from gwpopcorn.dsi.segments import class_values, cut_at
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.dsi.slides import slide_peaks
from gwpopcorn.inference.priors import given_priors
from gwpopcorn.inference.space import Likelihood
from gwpopcorn.likelihood.bursts import fit_bursts
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.fit import Fit, Searched, model_of
from gwpopcorn.likelihood.ranks import rank_segments
from gwpopcorn.likelihood.resolved import Unresolved, set_aside
from gwpopcorn.likelihood.settings import SearchSettings

__all__ = ["feels_lines", "model_for", "search_dsi", "unresolved_in"]

_EPOCHS = 4  # an epoch of a run keeps so many times fewer segments than the whole
_OF_CLASSES = ("bank_weight", "bank_threshold", "bank_lightest", "bank_heaviest")


def model_for(spectra: xr.Dataset) -> type[DSIModel]:
    """Return the model that suits the matched filters in `spectra`."""
    if "bank_ln_sum" in spectra:
        return BankModel
    if "bank_ln_ratio" in spectra:
        raise InputError(
            f"{source_of(spectra)} has the bank of format 1, which gives about 0.6 of the true "
            "merger rate: make the spectra again from their strain. SSI and SSC can search them"
        )
    return KnownChirpModel


def feels_lines(result: Container[Any]) -> bool:
    """Tell whether coherent lines can change a result. They do not add up in a bank's filters."""
    return "snr_ln_likelihood" not in result


def unresolved_in(spectra: xr.Dataset, settings: SearchSettings) -> Unresolved:
    """Set aside the catalogued mergers, and with a bank whatever else DSI finds to be as loud."""
    kind = model_for(spectra)
    if kind is not BankModel:
        return set_aside(kind, spectra, settings)
    constants = DSISettings.for_search(spectra, kind.form_named(settings.form).dsi)
    cut = partial(cut_at, resolved_snr=settings.resolved_snr, settings=constants)
    return set_aside(kind, spectra, settings, cut)


def search_dsi(
    spectra: xr.Dataset, settings: SearchSettings, runner: Runner, injected: xr.Dataset | None
) -> Searched:
    """Search `spectra`. A run also gives those of some strain with mergers `injected`."""
    if model_for(spectra) is KnownChirpModel:
        return fit_bursts(KnownChirpModel, spectra, settings, runner)
    with quietly() as said:
        unresolved = unresolved_in(spectra, settings)
    has_background = settings.continuous or "omega_continuous" in given_priors(settings.priors)
    models: list[BankModel] = []

    def set_up(own: SearchSettings) -> Likelihood:
        models.append(model_of(BankModel, unresolved.data, own))
        return models[-1] if has_background else models[-1].likelihood

    _, fit = Fit.of(set_up, settings, runner, said)
    model = models[-1]  # a sampler's search is set up again, at its median
    fit.fields |= rank_segments(model, fit.posterior, runner)
    fit.fields |= breakdown(model.likelihood, fit.posterior, model.settings)
    if settings.n_slides:
        fit.add_slides(slide_peaks(model, fit.posterior, settings.n_slides, runner))
    if settings.is_of_run and len(model.sources.edges):
        fit.fields |= _kept_evidence(model, unresolved)
        fit.attrs |= {"evidence_cut": model.cut} if model.resolved_snr else {}
    if (settings.n_slides or settings.is_of_run) and model.sources.has_masses:
        injections = None if injected is None else Data(injected)
        fit.fields |= census(model, unresolved, settings.n_slides, injections)
        attrs = {**spectra.attrs, **fit.attrs, **model.attrs, **unresolved.attrs}
        checks, failed = checked(fit.fields | unresolved.fields, attrs)
        fit.fields |= checks
        fit.findings += failed
    return Searched(model, unresolved, fit)


def _kept_evidence(model: BankModel, unresolved: Unresolved) -> dict[str, Any]:
    """Return the variables that can be searched in place of the spectra."""
    evidence, faint = model.likelihood.evidence, model.data.gps_start[unresolved.faint]
    kept = {**evidence.kept, "kept_catalogued": np.isin(evidence.kept["kept_gps_start"], faint)}
    count = model.settings.kept_segments // _EPOCHS
    few = replace(evidence, kept=kept).thinned(count, model.sources.class_weights)
    return few.fields | {name: class_values(model.data, name) for name in _OF_CLASSES}
