"""The three methods. This table is all that the layers above know of them."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr

from gwpopcorn.core.errors import Finding, check_choice
from gwpopcorn.core.runner import Runner
from gwpopcorn.dsi import search as dsi
from gwpopcorn.dsi.breakdown import combined_breakdown
from gwpopcorn.dsi.checks import checked
from gwpopcorn.dsi.saved import fewer_kept
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.likelihood.fit import Searched
from gwpopcorn.likelihood.model import Model
from gwpopcorn.likelihood.resolved import Unresolved, set_aside
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.ssc.likelihood import SSCModel
from gwpopcorn.ssc.published import combined_by_frequency
from gwpopcorn.ssc.search import search_ssc
from gwpopcorn.ssi.likelihood import SSIModel
from gwpopcorn.ssi.search import search_ssi

__all__ = ["METHODS", "method_named"]

_Combined = Callable[[Sequence[xr.Dataset], Mapping[str, Any], Posterior], dict[str, Any]]
_Checked = Callable[[Mapping[str, Any], Mapping[str, Any]], tuple[dict[str, Any], list[Finding]]]


@dataclass(frozen=True)
class Method:
    """One search.

    Parameters
    ----------
    search
        Takes spectra, the settings, a runner and any spectra of injections, and gives a fit.
    unresolved_in
        Takes spectra and the settings, and sets the catalogued mergers aside.
    model_for
        Gives the `Model` that suits some spectra.
    cost
        Its share of the time that a run's three searches take.
    templates
        What it needs `compute_spectra` to filter real strain with, if anything.
    combined
        Gives its own variables for `combine`, from the results, the variables that were joined by
        the schema's rules, and their posterior.
    checked
        Gives the variables and the findings that follow from the counts of several searches'
        peaks, and from the result's attributes.
    slides
        How many time slides a new run makes for it.
    feels_lines
        Tells from a result's variables whether coherent lines can change it.
    """

    search: Callable[[xr.Dataset, SearchSettings, Runner, xr.Dataset | None], Searched]
    unresolved_in: Callable[[xr.Dataset, SearchSettings], Unresolved]
    model_for: Callable[[xr.Dataset], type[Model]]
    cost: float
    templates: str | None = None
    combined: _Combined = lambda results, joined, posterior: {}
    checked: _Checked = lambda fields, attrs: ({}, [])
    slides: int = 5
    feels_lines: Callable[[Container[Any]], bool] = lambda result: True


METHODS = {
    "ssc": Method(
        search_ssc,
        partial(set_aside, SSCModel),
        lambda spectra: SSCModel,
        cost=0.1,
        combined=lambda results, joined, posterior: combined_by_frequency(results),
    ),
    "ssi": Method(search_ssi, partial(set_aside, SSIModel), lambda spectra: SSIModel, cost=0.75),
    "dsi": Method(
        dsi.search_dsi,
        dsi.unresolved_in,
        dsi.model_for,
        cost=0.15,
        templates="bank",
        combined=lambda results, joined, posterior: (
            combined_breakdown(joined, posterior) | fewer_kept(joined, posterior.constants)
        ),
        checked=checked,
        slides=100,
        feels_lines=dsi.feels_lines,
    ),
}


def method_named(name: str) -> Method:
    """Return the method `name`, or raise `InputError`."""
    check_choice("method", name, METHODS)
    return METHODS[name]
