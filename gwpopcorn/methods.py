"""The three methods. This table and `Model` are all that the layers above know of them."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from gwpopcorn.core.errors import Finding, check_choice
from gwpopcorn.dsi import method as dsi
from gwpopcorn.dsi.breakdown import combined_breakdown
from gwpopcorn.dsi.checks import checked
from gwpopcorn.dsi.saved import fewer_kept
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.likelihood.model import Model
from gwpopcorn.ssc.likelihood import SSCModel
from gwpopcorn.ssc.published import combined_by_frequency
from gwpopcorn.ssi.likelihood import SSIModel

__all__ = ["METHODS", "method_named"]

_Combined = Callable[[Sequence[xr.Dataset], Mapping[str, Any], Posterior], dict[str, Any]]
_Checked = Callable[[Mapping[str, Any], Mapping[str, Any]], tuple[dict[str, Any], list[Finding]]]


@dataclass(frozen=True)
class Method:
    """One search.

    Parameters
    ----------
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
        Gives the variables and the findings that follow from its `Model.census`, of one search or
        of several, and from the result's attributes.
    slides
        How many time slides a new run makes for it.
    feels_lines
        Tells from a result's variables whether coherent lines can change it.
    """

    model_for: Callable[[xr.Dataset], type[Model]]
    cost: float
    templates: str | None = None
    combined: _Combined = lambda results, joined, posterior: {}
    checked: _Checked = lambda fields, attrs: ({}, [])
    slides: int = 5
    feels_lines: Callable[[Container[Any]], bool] = lambda result: True


METHODS = {
    "ssc": Method(
        lambda spectra: SSCModel,
        cost=0.1,
        combined=lambda results, joined, posterior: combined_by_frequency(results),
    ),
    "ssi": Method(lambda spectra: SSIModel, cost=0.75),
    "dsi": Method(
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
