"""What a result amounts to, in one word. `gwpopcorn.report.summary` has the sentences."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.stats import binom

from gwpopcorn.core.attributes import recorded_findings
from gwpopcorn.core.errors import Check, Finding
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.contradictions import (
    DETECTION,
    HINT,
    contradictions,
    is_above_zero,
    is_limit,
)
from gwpopcorn.inference.derived import prior_cumulatives
from gwpopcorn.inference.grid import quantiles

__all__ = [
    "count_bursts",
    "failed_checks",
    "limit_is_the_priors",
    "ln_b_without_loudest",
    "loudest_burst",
    "loudest_time",
    "slide_findings",
    "slide_statistics",
    "unshifted_ln_b",
    "verdict_of",
]

# How far the evidence rests on a few bursts.

_BEFORE, _AFTER = 3, 1  # segments into which a chirp's inspiral, and its ringdown, may reach
_PART_OF_BURST = 1.0  # ln L that such a segment must add, to count as part of the burst
_CARRIED = 0.9  # of ln B


def loudest_burst(
    ln_likelihood: FloatArray, gps_start: FloatArray, duration: float
) -> NDArray[np.intp]:
    """Return the indices of the segment that adds most to ln L, and of its burst's others."""
    members = [peak := int(ln_likelihood.argmax())]
    near = np.flatnonzero(np.abs(gps_start - gps_start[peak]) < (_BEFORE + 0.5) * duration)
    by_offset = {round((gps_start[i] - gps_start[peak]) / duration): int(i) for i in near}
    for offsets in (range(-1, -_BEFORE - 1, -1), range(1, _AFTER + 1)):
        for offset in offsets:
            if offset not in by_offset or ln_likelihood[by_offset[offset]] < _PART_OF_BURST:
                break
            members.append(by_offset[offset])
    return np.sort(members)


def loudest_time(result: xr.Dataset) -> float:
    """Return the GPS start of the segment that adds most to ln B."""
    return float(result["gps_start"][int(result["segment_ln_likelihood"].values.argmax())])


def count_bursts(result: xr.Dataset) -> int:
    """Return the fewest bursts that add up to nine tenths of ln B, or 0 if that is not known.

    Consecutive segments count as one burst.
    """
    if (contributions := result.get("segment_ln_likelihood")) is None:
        return 0
    positive = np.flatnonzero(contributions.values > 0)
    order = positive[np.argsort(-contributions.values[positive])]
    totals = contributions.values[order].cumsum(dtype=float)
    chosen = order[: np.searchsorted(totals, _CARRIED * float(result["ln_bayes_factor"])) + 1]
    gaps = np.diff(np.sort(result["gps_start"].values[chosen]))
    return len(chosen) - int(np.sum(gaps < 1.5 * result.attrs["segment_duration"]))


# The verdict.

_HARDLY_MOVED = 2.0  # factor between the prior's upper limit and the posterior's
_AS_LOUD = 0.8  # of the unshifted ln B
_SLIDE_CHANCE = 0.01  # that noise which obeys the form's assumptions gives so many loud slides
_SLIDE_FRACTION = 0.05  # of the slides that may be louder than a hint or a detection
_SLIDE_SHARE = 0.1  # of the unshifted ln B, above which the mean slide's matters


def unshifted_ln_b(result: xr.Dataset) -> float:
    """Return the ln B that time slides are compared with: the grid's, for one population."""
    return float(result.get("grid_ln_bayes_factor", result["ln_bayes_factor"]))


def slide_statistics(result: xr.Dataset) -> list[tuple[str, float, FloatArray, float]]:
    """Return for each statistic of the slides: its name, the data's value, theirs, and p."""
    if "slide_ln_bayes_factor" not in result:
        return []
    slides = result["slide_ln_bayes_factor"].values
    statistics = [("ln B", unshifted_ln_b(result), slides, float(result["p_value"]))]
    if "slide_loudest" in result:
        loudest = float(result["segment_ln_bayes_factor"].max())
        slides, p_value = result["slide_loudest"].values, float(result["loudest_p_value"])
        statistics.append(("ln B of the loudest segment", loudest, slides, p_value))
    return statistics


def slide_findings(result: xr.Dataset) -> list[Finding]:
    """Say if the time slides, which hold no coincident signal, give as much evidence."""
    if "slide_ln_bayes_factor" not in result:
        return []
    slides = result["slide_ln_bayes_factor"].values
    ln_b = unshifted_ln_b(result)
    level = max(_AS_LOUD * ln_b, HINT)
    loud = int(np.sum(slides >= level))
    # A Bayes factor has mean 1 on noise, so passes e^x with probability below e^-x.
    too_many = binom.sf(loud - 1, len(slides), np.exp(-level)) < _SLIDE_CHANCE
    # So does the product of the slides', which shows a fault that adds a little to each. A form
    # with no model of glitches is exempt, since it finds real bursts in each detector's own power.
    models_glitches = "glitch_rate" in result
    biased = slides.sum() > -np.log(_SLIDE_CHANCE) and slides.mean() > _SLIDE_SHARE * ln_b
    if too_many or (ln_b >= HINT and np.mean(slides >= ln_b) > _SLIDE_FRACTION):
        count, found = f"{loud} of {len(slides)}", f"reach ln B = {level:.1f}"
    elif biased and models_glitches and ln_b >= HINT:
        count, found = f"the {len(slides)}", f"have a mean ln B of {slides.mean():.1f}"
    else:
        return []
    advice = "veto the glitches" if models_glitches else "use SSI's robust form"
    message = (
        f"{count} time slides, which hold no coincident signal, {found}: look for glitches and "
        f"lines, and {advice}"
    )
    return [Finding(message, Check.LOUD_SLIDES, suspect=True)]


def failed_checks(result: xr.Dataset) -> list[str]:
    """Return the messages of the checks that failed in a way that can change the answer."""
    findings = recorded_findings(result.attrs) + slide_findings(result) + contradictions(result)
    failed = [finding.message for finding in findings if finding.suspect]
    return list(dict.fromkeys(failed))


def ln_b_without_loudest(result: xr.Dataset) -> float:
    """Return ln B without the loudest burst."""
    if "ln_bayes_factor_without_loudest" in result:
        return float(result["ln_bayes_factor_without_loudest"])
    # Format version 1 did not record it, but one segment adds at most its own ln B.
    own = result.get("segment_ln_bayes_factor", xr.DataArray(0.0)).max()
    return float(result["ln_bayes_factor"] - own)


def _rests_on_one_burst(result: xr.Dataset) -> bool:
    ln_b, rest = float(result["ln_bayes_factor"]), ln_b_without_loudest(result)
    # One burst widens the segments' scatter as much as it raises SSC's estimate.
    is_steady = result.attrs["method"] == "ssc" and is_above_zero(result)
    return ln_b >= HINT > rest and ln_b - rest > _PART_OF_BURST and not is_steady


def limit_is_the_priors(result: xr.Dataset, name: str) -> bool:
    """Tell whether the data hardly move the 95% limit on a parameter from its prior's."""
    limit = float(result["summary"].sel(parameter=name, statistic="upper_limit"))
    before = float(quantiles(*prior_cumulatives(result)[name], [0.95])[0])
    return before / _HARDLY_MOVED <= limit <= before * _HARDLY_MOVED


def verdict_of(result: xr.Dataset) -> str:
    """Return the first that applies of the verdicts in docs/searches.md, "Reading a result"."""
    ln_b = float(result["ln_bayes_factor"])
    if failed_checks(result):
        return "suspect"
    if not is_limit(result):
        if _rests_on_one_burst(result):
            return "single event"
        return "detection" if ln_b >= DETECTION else "hint"
    return "uninformative" if limit_is_the_priors(result, "omega_gw") else "limit"
