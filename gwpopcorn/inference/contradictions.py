"""Checks that a result's own variables do not contradict what its ln B says.

ln B weighs only two hypotheses. If the data fit neither, it can be low beside a glaring signal.
"""

from itertools import combinations

import numpy as np
import xarray as xr
from scipy.stats import poisson

from gwpopcorn.core.errors import Check, Finding

__all__ = [
    "ALPHAS",
    "DETECTION",
    "HINT",
    "LOUD_SEGMENT",
    "contradictions",
    "is_above_zero",
    "is_limit",
    "significance",
    "ssc_estimate",
]

DETECTION = 12.5
"""The paper's threshold on ln B, which corresponds to an SNR of 5."""
HINT = 3.0
"""The ln B below which there is no evidence. Noise passes it in at most one run of 20."""
LOUD_SEGMENT = 10.0
"""The ln B of a segment's cross-power that counts as loud. Noise passes it once in 22,000."""
ALPHAS = np.arange(-4, 8.25, 0.5)
"""The spectral indices that are tried, where the search's own may be wrong."""

_CLEAR = 4.0  # standard deviations, which noise passes in one search of 30,000
_CLEAR_IN_A_PART = 6.0  # more, since there are many parts, and glitches come in bunches
_CLEAR_AT_ANY_ALPHA = 5.0  # more, since glitches can widen the scatter at other frequencies
_CHANCE = 1e-3  # of so many loud segments, below which they are no accident
# Of the segments with a glitch in two detectors, the part that may be loud by accident. None of
# some 470 were, with real and simulated glitches.
_COHERENT_GLITCHES = 0.01


def ssc_estimate(result: xr.Dataset) -> tuple[float, float, float]:
    """Return SSC's estimate, its sigma, and the factor by which the segments scatter more.

    The other searches make it as a check. Sigma is infinite if the result has none.
    """
    prefix = "" if "sigma" in result else "ssc_"
    estimate = float(result.get(f"{prefix}point_estimate", 0.0))
    sigma = float(result.get(f"{prefix}sigma", np.inf))
    return estimate, sigma, max(float(result.get("ssc_scatter", 1.0)), 1.0)


def significance(result: xr.Dataset) -> float:
    """Return SSC's estimate in standard deviations, as measured from the segments' scatter."""
    estimate, sigma, scatter = ssc_estimate(result)
    return estimate / (sigma * scatter)


def is_above_zero(result: xr.Dataset) -> bool:
    """Tell whether the cross-correlation shows a background clearly, whatever any prior."""
    return significance(result) > _CLEAR


def _omega_gw(result: xr.Dataset, statistic: str) -> float:
    return float(result["summary"].sel(parameter="omega_gw", statistic=statistic))


def is_limit(result: xr.Dataset) -> bool:
    """Tell whether to quote upper limits. Without evidence, an interval's bottom is the prior's.

    SSC's prior may be so wide that its Occam factor hides an estimate which is clearly not 0.
    """
    estimate, sigma, _ = ssc_estimate(result)
    if result.attrs["method"] == "ssc" and is_above_zero(result):
        is_measured = abs(_omega_gw(result, "median") - estimate) < _CLEAR * sigma
        return not is_measured and float(result["ln_bayes_factor"]) < HINT
    return float(result["ln_bayes_factor"]) < HINT


def contradictions(result: xr.Dataset) -> list[Finding]:
    """Return what in `result` speaks against its answer."""
    checks = _below_zero, _above_the_limit, _hint_of_scatter, _other_index, _unexplained_segments
    return [finding for check in checks for finding in check(result)]


def _below_zero(result: xr.Dataset) -> list[Finding]:
    """An energy density cannot be negative, in all the data, one baseline or part of the time."""
    if result.attrs["method"] == "dsi" and "notch_low" in result:
        return []  # coherent lines can do this, and do not harm the matched filters
    deviates, scatter = {"the": significance(result)}, ssc_estimate(result)[2]
    if result.sizes.get("table_baseline", 0) > 1:
        for row in result["table_by_baseline"].transpose("table_baseline", ...):
            filtered, precision = row.values
            if precision > 0:
                deviates[f"{row['table_baseline'].item()}'s"] = filtered / precision**0.5 / scatter
    whose = min(deviates, key=deviates.__getitem__)
    lowest, when = deviates[whose], ""
    if lowest > -_CLEAR:
        whose, lowest, when = "the", float(result.get("ssc_lowest", 0)) / scatter, "at times "
        if lowest > -_CLEAR_IN_A_PART:
            return []
    message = (
        f"{whose} cross-correlation is {when}{-lowest:.1f} sigma below zero, which no "
        "background can give: one detector's strain may have the wrong sign or timing, or the "
        "detectors share anticorrelated noise"
    )
    return [Finding(message, Check.NEGATIVE_ESTIMATE, suspect=True)]


def _above_the_limit(result: xr.Dataset) -> list[Finding]:
    """The cross-correlation measures omega_gw whatever its prior."""
    estimate, sigma, scatter = ssc_estimate(result)
    limit = _omega_gw(result, "upper_limit")
    # The limits of SSI and DSI are on their bursts, and hold beside a steady background.
    if result.attrs["method"] != "ssc" or estimate - limit < _CLEAR * sigma * scatter:
        return []
    message = (
        f"the cross-correlation gives omega_gw = {estimate:.2g} ± {sigma * scatter:.2g}, far above "
        f"this search's limit of {limit:.2g}: widen the prior on omega_gw"
    )
    return [Finding(message, Check.ABOVE_LIMIT, suspect=True)]


def _hint_of_scatter(result: xr.Dataset) -> list[Finding]:
    """SSC's sigma is that of Gaussian noise, and glitches widen the scatter a little."""
    estimate, sigma, scatter = ssc_estimate(result)
    is_wider = scatter > 1 + _CLEAR / np.sqrt(2 * max(result.attrs["n_segments"], 1))
    if "sigma" not in result or not is_wider or is_above_zero(result):
        return []
    # For a wide prior, ln B = (estimate / sigma)² / 2 + ln sigma + a constant.
    ln_b = float(result["ln_bayes_factor"])
    widened = ln_b + (significance(result) ** 2 - (estimate / sigma) ** 2) / 2 + np.log(scatter)
    if not widened < HINT <= ln_b:
        return []
    message = (
        f"the segments' estimates scatter by {scatter:.2f} times their sigma, and with that error "
        f"bar ln B is about {widened:.1f}, which is no hint: gate or veto any glitches"
    )
    return [Finding(message, Check.HINT_OF_SCATTER, suspect=True)]


def _other_index(result: xr.Dataset) -> list[Finding]:
    """SSC's estimate by frequency, C(f), shows a background of any power law."""
    if "cross_correlation" not in result or not is_limit(result):
        return []
    weights = result["cross_correlation_sigma"] ** -2
    filtered = (result["cross_correlation"] * weights).sum("cross_baseline").values
    precision = weights.sum("cross_baseline").values
    shapes = result["cross_frequency"].values ** ALPHAS[:, None]
    deviates = shapes @ filtered / np.sqrt(shapes**2 @ precision) / ssc_estimate(result)[2]
    if deviates.max() < _CLEAR_AT_ANY_ALPHA:
        return []
    message = (
        f"the spectrum may be wrong: with alpha={ALPHAS[deviates.argmax()]:g}, the "
        f"cross-correlation is {deviates.max():.1f} sigma above zero. Search again with that"
    )
    return [Finding(message, Check.WRONG_SPECTRUM, suspect=True)]


def _unexplained_segments(result: xr.Dataset) -> list[Finding]:
    """Glitches are independent between detectors, so few are loud in the cross-power."""
    if "unexplained_segments" not in result or float(result["ln_bayes_factor"]) >= DETECTION:
        return []
    counts = result["unexplained_segments"].values
    both_glitch = sum(a * b for a, b in combinations(result["glitch_rate"].values, 2))
    by_chance = np.exp(-LOUD_SEGMENT) + _COHERENT_GLITCHES * both_glitch
    if poisson.sf(counts.sum() - 1, by_chance * result.attrs["n_segments"]) > _CHANCE:
        return []
    alpha = np.quantile(np.repeat(result["unexplained_alpha"].values, counts), 0.5, method="lower")
    message = (
        f"the spectrum may be wrong: {counts.sum():,} segments are loud in the cross-power, with "
        f"ln B above {LOUD_SEGMENT:g}, but were taken for glitches. Of power laws, alpha={alpha:g} "
        "fits them best: search again with that, or with their own band or spectrum, or veto them "
        "if they are disturbances that the sites share"
    )
    if "resolved_snr" in result.attrs:
        message += ". If they are loud mergers, the catalogue lacks them: add them to resolved"
    return [Finding(message, Check.WRONG_SPECTRUM, suspect=True)]
