"""SSC, from spectra to a fit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.core.errors import Finding, quietly
from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.likelihood.data import Batch
from gwpopcorn.likelihood.fit import Fit, Searched, model_of
from gwpopcorn.likelihood.parts import slide_powers
from gwpopcorn.likelihood.reduced import ReducedKernel, by_stretch, lowest_stretch, ssc_scatter
from gwpopcorn.likelihood.resolved import set_aside
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.physics.spectrum import critical_power
from gwpopcorn.ssc.likelihood import SSCModel
from gwpopcorn.ssc.published import by_frequency

__all__ = ["search_ssc"]


def search_ssc(
    spectra: xr.Dataset, settings: SearchSettings, runner: Runner, injected: xr.Dataset | None
) -> Searched:
    """Search `spectra`. Only DSI has a use for those with mergers `injected`."""
    with quietly() as said:
        unresolved = set_aside(SSCModel, spectra, settings)
    model, fit = Fit.of(partial(model_of, SSCModel, unresolved.data), settings, runner, said)
    fit.fields |= _by_segment_and_frequency(model, fit.posterior, settings.hubble_constant, runner)
    if settings.n_slides:
        fit.add_slides(slide_powers(model, fit.posterior.likelihood, settings.n_slides, runner))
    if settings.population is not None and "omega_gw" in (settings.priors or {}):
        message = (
            "population has no effect on SSC once the range of omega_gw is given, since all it "
            "sets is the default for that"
        )
        fit.findings.append(Finding(message))
    return Searched(model, unresolved, fit)


def _terms(
    kernel: ReducedKernel, background: float, omega_gw: float, batches: Iterator[Batch]
) -> Arrays:
    terms, stretches, by_bin = [], [], np.zeros((2, *kernel.overlap.shape))
    for batch in batches:
        filtered, precision = kernel.filter(batch, np.zeros(1))[:, 0]
        terms.append(omega_gw * (filtered - omega_gw * precision / 2))
        stretches.append(by_stretch(filtered, precision))
        by_bin += kernel.by_bin(batch, background)
    joined = np.concatenate(terms, dtype=np.float32)
    return {"terms": joined, "stretches": np.hstack(stretches), "by_bin": by_bin}


def _by_segment_and_frequency(
    model: SSCModel, posterior: Posterior, hubble_constant: float, runner: Runner
) -> dict[str, Any]:
    """Return what each segment adds to ln L at the median, their scatter, and C(f)."""
    data, median = model.data, posterior.draws(1)["omega_gw"].item()
    work = partial(_terms, model.reduced_kernel, model.background, median)
    terms, stretches, by_bin = [], [], np.zeros(1)
    for part in data.map(work, "Ranking the segments", runner):
        terms.append(part["terms"])
        stretches.append(part["stretches"])
        by_bin = by_bin + part["by_bin"]
    shape = model.spectrum.power(data.frequency) / critical_power(data.frequency, hubble_constant)

    sums = posterior.likelihood.sums
    filtered, precision = float(sums["filtered"]), float(sums["precision"])
    scatter = ssc_scatter(filtered, precision, float(sums["filtered_squared"]), data.n_segments)
    return {
        **by_frequency(by_bin, shape, data.baselines, data.frequency),
        "segment_ln_likelihood": np.concatenate(terms),
        "ssc_scatter": scatter,
        "ssc_lowest": lowest_stretch(np.hstack(stretches)),
    }
