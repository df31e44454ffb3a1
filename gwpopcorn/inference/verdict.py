"""What a result amounts to: one word, and the sentence that opens the terminal and the report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.stats import binom

from gwpopcorn.core.attributes import recorded, recorded_findings
from gwpopcorn.core.errors import Check, Finding
from gwpopcorn.core.parameters import NOISE_SCALE
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.contradictions import (
    DETECTION,
    HINT,
    contradictions,
    is_limit,
    significance,
)
from gwpopcorn.inference.derived import prior_cumulatives
from gwpopcorn.inference.grid import quantiles
from gwpopcorn.physics.population_samples import GWTC_3

__all__ = [
    "BLIND",
    "PRIOR_NAMES",
    "about_calibrated",
    "about_catalogued",
    "about_shape",
    "digest",
    "headline",
    "limit_is_the_priors",
    "loudest_burst",
    "rate_prior",
    "slide_findings",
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


def _contributions(result: xr.Dataset) -> xr.DataArray | None:
    # Format version 1 has only each segment's own ln B.
    return result.get("segment_ln_likelihood", result.get("segment_ln_bayes_factor"))


def loudest_time(result: xr.Dataset) -> float:
    """Return the GPS start of the segment that adds most to ln B."""
    contributions = _contributions(result)
    assert contributions is not None
    return float(result["gps_start"][int(contributions.values.argmax())])


def count_bursts(result: xr.Dataset) -> int:
    """Return the fewest bursts that add up to nine tenths of ln B, or 0 if that is not known.

    Consecutive segments count as one burst.
    """
    if (contributions := _contributions(result)) is None:
        return 0
    positive = np.flatnonzero(contributions.values > 0)
    order = positive[np.argsort(-contributions.values[positive])]
    totals = contributions.values[order].cumsum(dtype=float)
    chosen = order[: np.searchsorted(totals, _CARRIED * float(result["ln_bayes_factor"])) + 1]
    gaps = np.diff(np.sort(result["gps_start"].values[chosen]))
    return len(chosen) - int(np.sum(gaps < 1.5 * result.attrs["segment_duration"]))


# The verdict and the headline.

BLIND = "Blind: a time slide stands in place of the data."

_ON_CATALOGUED = 1 / 3  # of ln B, above which the evidence is said to rest on catalogued mergers
_HARDLY_MOVED = 2.0  # factor between the prior's upper limit and the posterior's
_AS_LOUD = 0.8  # of the unshifted ln B
_SLIDE_CHANCE = 0.01  # that noise which obeys the form's assumptions gives so many loud slides
_SLIDE_FRACTION = 0.05  # of the slides that may be louder than a hint or a detection
_SLIDE_SHARE = 0.1  # of the unshifted ln B, above which the mean slide's matters
PRIOR_NAMES = {"LogUniform": "log-uniform", "Uniform": "uniform"}


def unshifted_ln_b(result: xr.Dataset) -> float:
    """Return the ln B that time slides are compared with: the grid's, for one population."""
    return float(result.get("grid_ln_bayes_factor", result["ln_bayes_factor"]))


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


def _without_loudest(result: xr.Dataset) -> float:
    if "ln_bayes_factor_without_loudest" in result:
        return float(result["ln_bayes_factor_without_loudest"])
    # Format version 1 did not record it, but one segment adds at most its own ln B.
    own = result.get("segment_ln_bayes_factor", xr.DataArray(0.0)).max()
    return float(result["ln_bayes_factor"] - own)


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
        if ln_b >= HINT > _without_loudest(result):
            return "single event"
        return "detection" if ln_b >= DETECTION else "hint"
    return "uninformative" if limit_is_the_priors(result, "omega_gw") else "limit"


def rate_prior(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a search's prior on the local merger rate, if that is uniform or log-uniform."""
    priors, unit = recorded(attrs, "priors"), attrs.get("merger_rate_per_duty_cycle")
    prior = priors.get("merger_rate") or priors.get("duty_cycle")
    if not unit or not prior or prior["kind"] not in PRIOR_NAMES:
        return {}
    scale = 1 if "merger_rate" in priors else unit
    return {"kind": prior["kind"]} | {x: scale * prior[x] for x in ("minimum", "maximum")}


def _describe_prior(name: str, prior: dict[str, Any], bounds: list[float]) -> str:
    if prior["kind"] == "UniformRadius":
        return f"the outer radius uniform out to {prior['depth']:g} inner radii"
    if bounds[0] == bounds[1]:
        return f"{name} fixed at {bounds[0]:.3g}"
    low, high = prior.get("minimum", bounds[0]), prior.get("maximum", bounds[1])
    kind = PRIOR_NAMES.get(prior["kind"], f"distributed as {prior['kind']}")
    return f"{name} {kind} from {low:.3g} to {high:.3g}"


def _assumed_priors(result: xr.Dataset) -> str:
    priors, bounds = (recorded(result.attrs, name) for name in ("priors", "bounds"))
    per_duty_cycle = result.attrs.get("merger_rate_per_duty_cycle", 0)
    if "merger_rate" in priors:
        bounds["merger_rate"] = np.multiply(per_duty_cycle, bounds.pop("duty_cycle"))
        if priors["omega_burst"]["kind"] == "DeltaFunction":
            del bounds["omega_burst"]  # the population sets it
    described = {name: _describe_prior(name, priors[name], bounds[name]) for name in bounds}
    if "duty_cycle" in bounds and (rate := rate_prior(result.attrs)):
        ends = rate["minimum"], rate["maximum"]
        if "shape_weight" in result:  # whose samples each have their own duty cycle
            return _describe_prior("merger_rate", rate, [*ends])
        described["duty_cycle"] += " (a rate of {:.2g} to {:.2g})".format(*ends)
    return " and ".join(reversed(described.values()))


def _measured(result: xr.Dataset, template: str) -> str:
    """Fill in `template` for the merger rate, if the result has one, and for Omega_gw."""
    names = {
        "omega_gw": (f"Ω_gw({result.attrs['f_ref']:g} Hz)", ""),
        "merger_rate": ("the merger rate at z = 0", " Gpc⁻³ yr⁻¹"),
    }
    if "resolved_snr" in result.attrs:
        names["omega_gw"] = (f"{names['omega_gw'][0]} of all mergers", "")
    # With population samples, the data can limit Omega_gw and yet say nothing of the local rate.
    if "shape_weight" in result and is_limit(result) and limit_is_the_priors(result, "merger_rate"):
        del names["merger_rate"]
    summary = result["summary"].transpose("parameter", "statistic").to_pandas()
    values = ", and ".join(
        template.format(name=name, unit=unit, **summary.loc[key])
        for key, (name, unit) in names.items()
        if key in summary.index
    )
    return ", ".join(filter(None, (about_shape(result), values)))


def about_shape(result: xr.Dataset) -> str:
    """Return the words that say how sure a search for mergers took their population to be."""
    if "merger_rate" not in (names := result["parameter"].values.tolist()):
        return ""
    if "shape_weight" in result and result.sizes["shape"] > 1:
        if recorded(result.attrs, "population_samples")["name"] == GWTC_3:
            return "allowing for the uncertain masses and evolution"
        return f"averaged over {result.sizes['shape']} samples of the population"
    usual = ("omega_gw", "omega_burst", "omega_continuous", "duty_cycle", "merger_rate", "alpha")
    varied = [x for x in names if x not in usual and not x.startswith(NOISE_SCALE)]
    but = f" but for {' and '.join(varied)}" if varied and "shape_weight" not in result else ""
    return f"with the masses and evolution held fixed{but}"


def about_catalogued(result: xr.Dataset) -> str:
    """Return the words that say if the evidence rests on faint mergers that a catalogue lists."""
    whole, rest = (
        float(result.get(f"ln_bayes_factor{x}", np.inf)) for x in ("", "_without_catalogued")
    )
    if rest < (1 - _ON_CATALOGUED) * whole or any(rest < x <= whole for x in (HINT, DETECTION)):
        return (
            "; but the evidence rests on mergers that the catalogue lists below SNR "
            f"{result.attrs['resolved_snr']:g}, and ln B is {rest:.1f} without them"
        )
    return ""


def about_calibrated(result: xr.Dataset) -> str:
    """Return the sentence that gives the calibrated rate, if the fitted one is in doubt."""
    codes = {finding.code for finding in recorded_findings(result.attrs)}
    if "calibrated_merger_rate" not in result or not codes & {Check.EFFICIENCY, Check.BACKGROUND}:
        return ""
    median, lower, upper = result["calibrated_merger_rate"].values[:3]
    return (
        f" Measured against time slides and injections, the local rate is {median:.3g} "
        f"(90%: {lower:.3g} to {upper:.3g}) for fixed masses and evolution."
    )


def headline(result: xr.Dataset) -> str:
    """Return the sentence that goes with the verdict."""
    return f"{BLIND} " * ("blind" in result.attrs) + _sentence(result) + about_calibrated(result)


def _sentence(result: xr.Dataset) -> str:
    verdict, ln_b = verdict_of(result), f"ln B = {float(result['ln_bayes_factor']):.1f}"
    continuous = result.attrs["method"] == "ssc"
    background = f"{'a continuous' if continuous else 'an intermittent'} background"
    if "resolved_snr" in result.attrs and verdict != "uninformative":
        background += f" beyond the mergers above SNR {result.attrs['resolved_snr']:g}"
    if verdict == "suspect":
        first, *others = failed_checks(result)
        more = f" ({len(others)} more failed: see the warnings)" if others else ""
        return f"Suspect: {ln_b} cannot be trusted, since a check failed: {first}{more}."
    if verdict == "single event":
        return (
            f"A single event, not a background: {ln_b} rests on the burst in the segment at GPS "
            f"{loudest_time(result):.14g}, and is {_without_loudest(result):.1f} without it."
        )
    if verdict == "uninformative":
        return (
            f"Uninformative ({ln_b}): these data hardly move the prior, so no limit on "
            f"{background} follows from them."
        )
    if verdict == "limit":
        limits = _measured(result, "{name} is below {upper_limit:.2g}{unit}")
        return (
            f"No evidence for {background} ({ln_b}): {limits} with 95% probability, for a prior "
            f"with {_assumed_priors(result)}."
        )
    strength = "Strong evidence" if verdict == "detection" else "A hint, short of a detection,"
    values = _measured(result, "{name} is {median:.2g}{unit} (90%: {lower:.2g} to {upper:.2g})")
    carried = ""
    if continuous:
        carried = f"; the estimate is {significance(result):.1f}σ above zero"
        if float(result["ln_bayes_factor"]) < HINT:
            carried += ", and ln B is low only because the prior is so wide"
    elif count := count_bursts(result):
        carriers = "bursts carry" if count > 1 else "burst carries"
        carried = f"; {count:,} {carriers} nine tenths of it"
    values += about_catalogued(result)
    return (
        f"{strength} {'for' if verdict == 'detection' else 'of'} {background} ({ln_b}, where the "
        f"threshold is {DETECTION}{carried}): {values}."
    )


# The gist of a result, as plain data.

_LISTED = 10


def _rows(result: xr.Dataset, prefix: str, names: Sequence[str]) -> list[dict[str, Any]]:
    columns = {
        name: result[prefix + name].values.tolist() for name in names if prefix + name in result
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def digest(result: xr.Dataset) -> dict[str, Any]:
    """Return the numbers that ``gwpopcorn search --json`` prints."""
    summary = result["summary"].transpose("parameter", "statistic")
    # The merger rate is what a search for a cosmological population is after.
    rows = sorted(summary, key=lambda row: row["parameter"] != "merger_rate")
    facts = {
        "verdict": verdict_of(result),
        "method": result.attrs["method"],
        "form": result.attrs["form"],
        "n_segments": int(result.attrs["n_segments"]),
        "ln_bayes_factor": float(result["ln_bayes_factor"]),
        "parameters": {str(row["parameter"].item()): row.to_series().to_dict() for row in rows},
        "loudest": [],
    }
    if "segment_ln_bayes_factor" in result:
        evidence = result["segment_ln_bayes_factor"].values
        count = min(_LISTED, len(evidence))
        loudest = np.sort(np.argpartition(evidence, -count)[-count:])
        facts["loudest"] = [
            {
                "gps_start": float(result["gps_start"][index]),
                "ln_bayes_factor": float(evidence[index]),
                "signal_probability": float(result["signal_probability"][index]),
            }
            for index in loudest[np.argsort(-evidence[loudest], kind="stable")]
        ]
    if "snr_ln_likelihood" in result:
        facts["evidence_by_snr"] = _rows(result, "snr_", ("low", "ln_likelihood"))
        names = ("gps_time", "snr", "chirp_mass", "ln_bayes_factor", "probability")
        facts["candidates"] = _rows(result, "candidate_", names)[:_LISTED]
    if "loud_snr" in result:
        names = ("gps_time", "snr", "second_snr", "chirp_mass", "catalogued")
        facts["set_aside"] = _rows(result, "loud_", names)
    if "slide_shift" in result:
        facts["slides"] = _rows(
            result, "slide_", ("shift", "n_segments", "ln_bayes_factor", "loudest")
        )
    scalars = (
        "point_estimate",
        "sigma",
        "p_value",
        "loudest_p_value",
        "redshift_reach",
        *("omega_gw_extrapolated", "best_redshift", "effective_samples"),
        "ln_bayes_factor_without_catalogued",
        *("slide_merger_rate", "slide_merger_rate_error", "efficiency", "efficiency_error"),
    )
    if "rate_by_redshift" in result:
        curve = result["rate_by_redshift"].transpose("rate_redshift", ...).to_pandas()
        facts["rate_by_redshift"] = curve.rename_axis("redshift").reset_index().to_dict("records")
    if "calibrated_merger_rate" in result:
        facts["calibrated_merger_rate"] = result["calibrated_merger_rate"].to_series().to_dict()
    facts |= {"blind": True} if "blind" in result.attrs else {}
    return facts | {name: float(result[name]) for name in scalars if name in result}
