"""ln B as data accumulate. ln L is a sum over segments, so one pass gives every stage."""

import inspect
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.errors import InputError, check_choice
from gwpopcorn.inference.noise_levels import Stencil
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.priors import choose_priors, model_bounds
from gwpopcorn.inference.search import MODELS, search
from gwpopcorn.inference.surface import Surface
from gwpopcorn.likelihoods.blocks import Block
from gwpopcorn.likelihoods.data import Data, add_up
from gwpopcorn.likelihoods.model import Model, Tabulator, choose_spectrum
from gwpopcorn.parallel import Arrays, Runner
from gwpopcorn.progress import steps
from gwpopcorn.schema import FloatArray
from gwpopcorn.units import accepts_units

__all__ = ["growth"]

_STAGES = 24


def _tabulate(tabulator: Tabulator, blocks: Iterator[Block]) -> Arrays:
    return add_up(map(tabulator, blocks))


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    """Return every option of `search` but the sampler's, with its default if need be."""
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(search).parameters.items()
        if parameter.default is not parameter.empty and not name.startswith("sampler")
    }
    for name in options:
        check_choice("option", name, defaults)
    settings = defaults | options
    check_choice("method", settings["method"], MODELS)
    if not 0.5 <= settings["resolution"] <= 8:
        raise InputError(f"resolution must lie between 0.5 and 8, not {settings['resolution']}")
    return settings


@accepts_units
def growth(spectra: xr.Dataset, **options: Any) -> xr.DataArray:
    """Return ln B of ever more of `spectra`, against ``seconds_used``, for `search`'s `options`.

    The model is set up once, on all the data: the robust form's fit to the noise included.
    """
    settings, data = _settings(options), Data(spectra)
    if np.any(np.diff(data.gps_start) < 0):
        data = Data(data.spectra.isel(segment=np.argsort(data.gps_start, kind="stable")))
    shape = choose_spectrum(
        data, *(settings[name] for name in ("alpha", "f_ref", "hubble_constant", "spectrum"))
    )
    model: Model = MODELS[settings["method"]](data, settings["form"], shape, settings["population"])
    priors = choose_priors(model, settings["priors"], settings["continuous"])
    bounds, resolution = model_bounds(model, priors), settings["resolution"]
    stencil = Stencil(*np.zeros((2, len(data.detectors))))
    if model.noise_parameters:
        stencil = Stencil.around_estimate(data, [priors[n] for n in model.noise_parameters])
    axes = model.axes(bounds, resolution)
    work = partial(_tabulate, model.scaled_tabulator(axes, resolution, stencil.scales))

    edges = np.unique(np.linspace(0, data.n_segments, _STAGES + 1).round().astype(int))
    runner, values = Runner(checkpoint=settings["checkpoint"]), []
    sums: dict[str, FloatArray] = {}
    for start, stop in steps(list(pairwise(edges)), "Summing the likelihood", settings["progress"]):
        stage = Data(data.spectra.isel(segment=slice(start, stop)))
        sums = add_up([sums, add_up(stage.map(work, "", runner))])
        surface = Surface(axes, stencil, sums, int(stop))
        values.append(Posterior(surface, priors, bounds, resolution).grid.ln_evidence)
    return xr.DataArray(
        values,
        {"seconds_used": edges[1:] * data.segment_duration},
        name="ln_bayes_factor",
        attrs={"method": model.method, "form": model.form},
    )
