"""SSC on cross-correlation spectra that are already summed over time, such as the LVK's.

With w(f) = Ω(f) / Ω(f_ref), summed over frequencies and baselines,

    1 / σ² = Σ w² / σ(f)²,    estimate = σ² Σ w C(f) / σ(f)².
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.core import schema
from gwpopcorn.core.attributes import recorded, recorded_findings
from gwpopcorn.core.errors import Check, Finding, InputError, check_choice
from gwpopcorn.core.numerics import Axis
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.calibration import Calibration
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.priors import bounds_of, continuous_prior
from gwpopcorn.inference.result import band_attrs, make_result
from gwpopcorn.inference.samples import sampling
from gwpopcorn.inference.table import BASELINE, LikelihoodTable, NoiseScalePoints
from gwpopcorn.io.cross_correlation import Estimator, estimators_of, stacked_fields
from gwpopcorn.io.joining import contrast
from gwpopcorn.likelihood.settings import LIGO_OMEGA_MAX, SearchSettings, spectral_shape
from gwpopcorn.physics.descriptions import describe
from gwpopcorn.physics.spectrum import critical_power

__all__ = ["by_frequency", "combine_published", "combined_by_frequency", "search_published"]

_NAMES = ("cross_correlation", "cross_correlation_sigma", "cross_baseline", "cross_frequency")
_UNUSED = ("population", "continuous", "resolved", "resolved_snr")
_SHARED = ("method", "form", "spectrum", "priors")
_WIDE_SCATTER = 1.2
_SURE = 5.0  # standard deviations


def by_frequency(
    sums: FloatArray, shape: FloatArray, baselines: Sequence[str], frequency: FloatArray
) -> dict[str, Any]:
    """Return a result's C and σ, from each bin's estimate over variance and one over variance."""
    filtered, precision = sums
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = np.where(precision > 0, shape * filtered / precision, 0)
        sigma = np.where(precision > 0, shape * precision**-0.5, np.inf)
    return dict(zip(_NAMES, (estimate, sigma, list(baselines), frequency), strict=True))


def combined_by_frequency(results: Sequence[xr.Dataset]) -> dict[str, Any]:
    """Return `by_frequency` for all of `results`, if each has it."""
    if not all(_NAMES[0] in result for result in results):
        return {}
    sums = [
        xr.concat([r[_NAMES[0]] / r[_NAMES[1]] ** 2, r[_NAMES[1]] ** -2], "sum") for r in results
    ]
    total: Any = sum(xr.align(*sums, join="outer", fill_value=0))
    total = total.transpose("sum", *_NAMES[2:])
    return by_frequency(total.values, np.ones(1), *(total[name].values for name in _NAMES[2:]))


def _scatter_findings(
    each: Sequence[Estimator], shapes: Sequence[FloatArray], omega: float
) -> list[Finding]:
    findings = []
    for own, shape in zip(each, shapes, strict=True):
        z = ((own.estimate - omega * shape) / own.sigma)[own.sigma < np.inf]
        # Between neighbours, so that a signal of another shape drops out.
        scatter = np.sqrt(np.mean(np.diff(z) ** 2) / 2) if len(z) > 1 else 1
        if abs(np.log(scatter or 1e-300)) > np.log(_WIDE_SCATTER) + _SURE / np.sqrt(len(z)):
            message = (
                f"the estimates in {own.source} scatter by {scatter:.3g} times their sigma, where "
                "noise gives 1: look for lines, and check that the third column is sigma"
            )
            findings.append(Finding(message, Check.WIDE_SCATTER, bool(scatter > 1), own.name))
    return findings


def search_published(
    data: xr.Dataset, settings: SearchSettings, progress: bool, earlier: Sequence[Finding] = ()
) -> xr.Dataset:
    """Search the Dataset of `read_cross_correlation`."""
    source = schema.source_of(data)
    if settings.method != "ssc" or settings.form not in (None, "reduced"):
        raise InputError(
            f"{source} holds cross-correlation spectra that are summed over time, so only the "
            "method ssc, in its reduced form, can search them"
        )
    given = {name: getattr(settings, name) for name in _UNUSED}
    if unused := [name for name, value in given.items() if not (value is None or value is False)]:
        raise InputError(f"{unused[0]} has no use with the cross-correlation spectra of {source}")
    spectrum = spectral_shape(
        settings.alpha, settings.f_ref, settings.hubble_constant, settings.spectrum
    )
    each = estimators_of(data, settings.hubble_constant)
    values, sources = stacked_fields(each)
    shapes = [
        spectrum.power(x.frequency) / critical_power(x.frequency, settings.hubble_constant)
        for x in each
    ]
    own = [
        [w @ (x.estimate / x.sigma**2), w**2 @ x.sigma**-2]
        for x, w in zip(each, shapes, strict=True)
    ]
    filtered, precision = np.sum(own, axis=0)
    if not 0 < precision < np.inf:
        raise InputError(f"the spectrum has no power in the band of {source}")
    nodes = np.array([-1, 0, 1]) * precision**-0.5
    sums = {BASELINE + name: np.array(x) for name, x in zip(sources, own, strict=True)}
    sums |= {"filtered": filtered, "precision": precision}
    sums["ln_likelihood"] = nodes[None] * (filtered - nodes * precision / 2)
    table = LikelihoodTable(
        (Axis("omega_gw", "linear", nodes),), NoiseScalePoints.fixed(2), sums, 0
    )

    for name in settings.priors or ():
        check_choice("parameter of SSC", name, ["omega_gw"])
    priors = {"omega_gw": continuous_prior(settings.priors, LIGO_OMEGA_MAX)}
    bounds = {"omega_gw": bounds_of(priors["omega_gw"], "omega_gw", (-np.inf, np.inf))}
    calibration = Calibration.given(settings.calibration_error, list(sources))
    constants = calibration.attrs if calibration else {}
    posterior = Posterior(table, priors, bounds, settings.resolution, constants)
    fields = dict(zip(_NAMES, values, strict=True))
    findings = [*earlier, *_scatter_findings(each, shapes, filtered / precision)]
    used = values[3][(values[1] < np.inf).any(axis=0)]
    attrs = {
        "method": "ssc",
        "form": "reduced",
        "n_segments": 0,
        "detectors": ",".join(sources),
        **band_attrs(used.min(), used.max(), digits=4),
        "inputs": list(dict.fromkeys(sources.values())),
        "sources": sources,
        "alpha": getattr(spectrum, "alpha", "none"),
        "f_ref": settings.f_ref,
        "hubble_constant": settings.hubble_constant,
        "spectrum": describe(spectrum),
        **posterior.attrs,
    }
    sampled = sampling(posterior, settings, progress)
    return make_result(posterior, fields, attrs, findings, sampled=sampled)


def combine_published(results: Sequence[xr.Dataset], names: Sequence[str]) -> xr.Dataset:
    """Join SSC's results, of which some are of published spectra. Each keeps its calibration."""
    first, each, errors = results[0].attrs, [], []
    priors = [recorded(result.attrs, "priors").get("omega_gw", {}) for result in results]
    # The top of SSC's default prior follows from the population, and no limit depends on it.
    usual = all(x.get("kind") == "Uniform" and x["minimum"] == 0 for x in priors)
    findings = [
        Finding("published spectra record no times, so it was not checked that none is shared")
    ]
    for result, name in zip(results, names, strict=True):
        for key in _SHARED[: -1 if usual else None]:
            if (ours := recorded(first, key)) != (theirs := recorded(result.attrs, key)):
                raise InputError(f"{names[0]} and {name} differ in {contrast(key, ours, theirs)}")
        result = result.copy()
        result.encoding["source"] = name
        own, calibration = (
            estimators_of(result, first["hubble_constant"]),
            Calibration.of(result.attrs),
        )
        each += own
        errors += [calibration.of_baseline(x.name) if calibration else 0 for x in own]
        failed = [x for x in recorded_findings(result.attrs) if x.suspect]
        findings += [replace(x, message=f"{name}: {x.message}") for x in failed]
    values, sources = stacked_fields(each)
    fields = dict(zip(schema.CROSS_CORRELATION, values, strict=True))
    data = schema.build(schema.CROSS_CORRELATION, fields, {"sources": sources})
    table = recorded(first, "spectrum")
    settings = SearchSettings(
        first["method"],
        priors={"omega_gw": max(priors, key=lambda x: x["maximum"]) if usual else priors[0]},
        alpha=table.get("alpha"),
        f_ref=first["f_ref"],
        hubble_constant=first["hubble_constant"],
        spectrum=None if "alpha" in table else table,
        calibration_error=errors,
        resolution=first["resolution"],
    )
    result = search_published(data, settings, False, findings)
    return result.assign_attrs(schema.encoded({"combined": list(names)}))
