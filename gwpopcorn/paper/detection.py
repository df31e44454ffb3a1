"""How many segments each search needs to reach the threshold of detection."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from bilby.core.prior import Prior
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from gwpopcorn.analysis.verdict import DETECTION
from gwpopcorn.inference.grid import GridAxis
from gwpopcorn.paper.measure import Runs, priors_of
from gwpopcorn.schema import FloatArray

__all__ = ["crossing", "time_to_detection"]

_RESAMPLINGS = 1000  # of the bootstrap
_AVERAGES: dict[str, Callable[..., Any]] = {"mean": np.mean, "median": np.median}


def crossing(lengths: FloatArray, ln_b: FloatArray) -> float:
    """Return the length at which `ln_b` first reaches the threshold, or NaN if it never does.

    Between lengths the curve is taken as straight, and with no data ln B is 0.
    """
    lengths, ln_b = np.r_[0, lengths], np.r_[0, ln_b]
    after = int(np.argmax(ln_b >= DETECTION))
    if after == 0:
        return np.nan
    return float(np.interp(DETECTION, ln_b[after - 1 : after + 1], lengths[after - 1 : after + 1]))


def _needed(lengths: FloatArray, ln_b: FloatArray) -> FloatArray:
    """Return the crossing of each average over realisations, and its bootstrap error."""
    rng, rows = np.random.default_rng(0), []
    resampled = ln_b[rng.integers(len(ln_b), size=(_RESAMPLINGS, len(ln_b)))]
    for average in _AVERAGES.values():
        again = [crossing(lengths, curve) for curve in average(resampled, axis=1)]
        # A curve that never crosses sorts last, so spoils the error only if that is common.
        low, high = np.sort(again)[[int(level * _RESAMPLINGS) for level in (0.16, 0.84)]]
        rows.append([crossing(lengths, average(ln_b, axis=0)), (high - low) / 2])
    return np.array(rows)


def _grid_of(runs: Runs, name: str) -> FloatArray:
    """Return a quantity as (realisation, length or stretch)."""
    count = 1 + max(trial.realisation for trial, _ in runs)
    return np.array([record[name] for _, record in runs]).reshape(-1, count).T


def _ssc_ln_b(filtered: FloatArray, precision: FloatArray, prior: Prior | None) -> FloatArray:
    """Return SSC's ln B, or without a prior its largest ln L.

    For the cross-correlation estimate Y ± σ, ln L = Ω Y/σ² - Ω²/(2σ²) relative to noise alone.
    `filtered` is Y/σ² and `precision` is 1/σ², and both add over segments.
    """
    if prior is None:
        return np.maximum(filtered, 0) ** 2 / precision / 2
    span = GridAxis(
        "omega_gw", prior, max(prior.minimum, 1e-9 * prior.maximum), prior.maximum, 4097
    )
    ln_l = span.values * (filtered[..., None] - span.values * precision[..., None] / 2)
    return logsumexp(ln_l + span.ln_prior + np.log(span.widths), axis=-1)


def time_to_detection(short: Runs, long: Runs) -> xr.Dataset:
    """Return ln B against the length of the run, and the segments that each search needs.

    SSC comes with three priors: the ``fair`` one that SSI's imply, its ``uniform`` default, and
    ``none``, which is its largest ln L and so a bound on what any prior could give.
    """
    searches, trial = short[0][0].searches, long[0][0]
    short_length = np.unique([each.n_segments for each, _ in short])
    short_ln_b = np.array([_grid_of(short, f"{search}.ln_b") for search in searches])

    filtered, precision = (
        _grid_of(long, f"ssc-reduced.{name}").cumsum(axis=1) for name in ("filtered", "precision")
    )
    long_length = trial.n_segments * np.arange(1, filtered.shape[1] + 1)
    known = priors_of(trial)
    priors = {"fair": known["fair"], "uniform": known["omega_gw"], "none": None}
    long_ln_b = np.array([_ssc_ln_b(filtered, precision, prior) for prior in priors.values()])

    # SSC's estimate is Gaussian about the truth, which gives its mean ln B free of sampling error.
    nodes, weights = hermegauss(15)
    typical = precision.mean(axis=0)
    possible = long[0][1]["injected_omega_gw"] * typical + np.outer(nodes, np.sqrt(typical))
    expected = [weights @ _ssc_ln_b(possible, typical, p) / weights.sum() for p in priors.values()]

    needed = np.array([_needed(short_length, ln_b) for ln_b in short_ln_b])
    ssc_needed = np.array([_needed(long_length, ln_b) for ln_b in long_ln_b])
    factor = ssc_needed[:, None, :, 0] / needed[..., 0]
    relative, ssc_relative = (each[..., 1] / each[..., 0] for each in (needed, ssc_needed))
    short_dims, long_dims = ("intermittent_search", "average"), ("ssc_prior", "average")
    both = ("ssc_prior", *short_dims)
    return xr.Dataset(
        {
            "ln_bayes_factor": (("intermittent_search", "short_run", "short_length"), short_ln_b),
            "ssc_ln_bayes_factor": (("ssc_prior", "long_run", "long_length"), long_ln_b),
            "segments_needed": (short_dims, needed[..., 0]),
            "segments_needed_error": (short_dims, needed[..., 1]),
            "ssc_segments_needed": (long_dims, ssc_needed[..., 0]),
            "ssc_segments_needed_error": (long_dims, ssc_needed[..., 1]),
            "ssc_segments_expected": ("ssc_prior", [crossing(long_length, e) for e in expected]),
            "factor": (both, factor),
            "factor_error": (both, factor * np.hypot(ssc_relative[:, None], relative)),
        },
        coords={
            "intermittent_search": list(searches),
            "ssc_prior": list(priors),
            "average": list(_AVERAGES),
            "short_length": short_length,
            "long_length": long_length,
        },
    )
