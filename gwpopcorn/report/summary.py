"""The answer in words: the one summary that the terminal and the report both show."""

import math

import xarray as xr

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.parameters import NOISE_SCALE
from gwpopcorn.inference.contradictions import (
    DETECTION,
    HINT,
    is_above_zero,
    is_limit,
    significance,
    ssc_estimate,
)
from gwpopcorn.inference.verdict import (
    count_bursts,
    failed_checks,
    limit_is_the_priors,
    ln_b_without_loudest,
    loudest_time,
    verdict_of,
)
from gwpopcorn.physics.population_samples import GWTC_3
from gwpopcorn.report.checks import about_calibrated_rate, about_checks
from gwpopcorn.report.settings import priors_in_words
from gwpopcorn.report.text import Table, number

__all__ = [
    "ANSWER_HEADER",
    "BLIND",
    "about_cross_correlation",
    "about_shape",
    "answer_table",
    "estimate",
    "headline",
    "is_of_mergers",
    "spelled_out",
]

ANSWER_HEADER = ["all black-hole mergers", ""]
BLIND = "Blind: a time slide stands in place of the data."

# After Secs. III, IV A and II B of the paper.
_METHODS = {
    "ssi": "stochastic search for an intermittent background",
    "ssc": "standard cross-correlation search for a continuous background",
    "dsi": "deterministic-signal-based search for an intermittent background",
}
_NO_LIMIT = "no limit"
_LVK_REDSHIFT = 0.2  # at which the LVK quotes the rate
_RATE_UNIT = " Gpc⁻³ yr⁻¹"
_ON_CATALOGUED = 1 / 3  # of ln B, above which the evidence is said to rest on catalogued mergers


def spelled_out(method: str) -> str:
    """Return the sentence that says what a method's initials stand for."""
    return f"{method.upper()} is the {_METHODS[method]}."


def is_of_mergers(result: xr.Dataset) -> bool:
    """Tell whether `result` is DSI's, for a population of mergers."""
    return result.attrs["method"] == "dsi" and "rate_by_redshift" in result


# The numbers to quote.


def estimate(result: xr.Dataset, name: str, redshift: float = 0, unit: str = "") -> str:
    """Return a parameter's median and interval; or without evidence its limit, if there is one.

    The ``merger_rate`` may be at any `redshift`. A parameter that the result lacks is blank.
    """
    if name not in result["parameter"]:
        return ""
    values = result["summary"].sel(parameter=name)
    if redshift:
        values = result["rate_by_redshift"].sel(rate_redshift=redshift, method="nearest")
    median, lower, upper = (
        number(values.sel(statistic=x), 2) for x in ("median", "lower", "upper")
    )
    if not is_limit(result):
        return f"{median}{unit} (90%: {lower} to {upper})"
    # With population samples, the data can limit Omega_gw and yet say nothing of the nearby rate.
    is_nearby = "shape_weight" in result and name == "merger_rate" and redshift <= _LVK_REDSHIFT
    if limit_is_the_priors(result, "omega_gw") or (is_nearby and limit_is_the_priors(result, name)):
        return _NO_LIMIT
    return f"below {upper}{unit} (95%)"


def answer_table(result: xr.Dataset) -> Table:
    """Return each quantity that is worth quoting from a search for mergers, and its value."""
    if "rate_by_redshift" not in result:
        return Table(ANSWER_HEADER, [])
    rows = [[f"Ω_gw at {result.attrs['f_ref']:g} Hz", estimate(result, "omega_gw")]]
    if "redshift_reach" in result:
        name = f"part extrapolated, from beyond z = {result['redshift_reach']:.2g}"
        rows.append([name, f"{result['omega_gw_extrapolated']:.0%}"])
    remarks = {0: ", the local rate", _LVK_REDSHIFT: ", as the LVK quotes it", 1: ""}
    if "best_redshift" in result:
        best = float(result["best_redshift"])
        remarks[best] = remarks.get(best, "") + ", best known"
    for z, remark in sorted(remarks.items()):
        rows.append([f"rate at z = {z:g}{remark}", estimate(result, "merger_rate", z, _RATE_UNIT)])
    return Table(ANSWER_HEADER, rows)


def about_cross_correlation(result: xr.Dataset) -> str:
    """Return the sentence that gives SSC's estimate, which the other searches make as a check."""
    value, sigma, _ = ssc_estimate(result)
    if math.isinf(sigma):
        return ""
    return f"Cross-correlation of these data gives Ω_gw = {number(value)} ± {number(sigma)}."


# The headline.


def headline(result: xr.Dataset) -> str:
    """Return the few sentences that go with the verdict."""
    blind = BLIND if "blind" in result.attrs else ""
    remarks = _about_steady_part(result), about_calibrated_rate(result)
    return " ".join(filter(None, [blind, *_about_verdict(result), *remarks]))


def _about_verdict(result: xr.Dataset) -> list[str]:
    verdict, ln_b = verdict_of(result), f"ln B = {result['ln_bayes_factor']:.1f}"
    if verdict == "suspect":
        first, *others = failed_checks(result)
        return [
            f"Suspect: {ln_b} and the estimates cannot be trusted, since a check failed: {first}.",
            f"{len(others)} more failed: see the warnings." if others else "",
        ]
    if verdict == "single event":
        return [
            f"A single event, not a background: {ln_b} rests on the burst in the segment at GPS "
            f"{loudest_time(result):.14g}, and is {ln_b_without_loudest(result):.1f} without it."
        ]
    signal = _signal(result)
    if verdict == "uninformative":
        return [
            f"Uninformative ({ln_b}): these data hardly move the prior, so no limit on {signal} "
            "follows from them."
        ]
    if "resolved_snr" in result.attrs:
        relation = "below" if is_of_mergers(result) else "beyond the mergers above"
        signal += f" {relation} SNR {result.attrs['resolved_snr']:g}"
    if verdict == "limit":
        found = f"No evidence for {signal} ({ln_b})."
        caveat = f"That is for a prior with {_assumed_priors(result)}."
    else:
        strength = "Strong evidence for" if verdict == "detection" else "A hint of"
        found = f"{strength} {signal} ({ln_b}; a detection needs {DETECTION}{_support(result)})."
        caveat = _about_catalogued(result)
    return [found, _about_values(result), caveat, *about_checks(result)]


def _about_steady_part(result: xr.Dataset) -> str:
    """Return the sentence that says if a search for bursts has passed over a steady background."""
    if result.attrs["method"] == "ssc" or not (is_limit(result) and is_above_zero(result)):
        return ""
    return (
        f"But the cross-correlation is {significance(result):.1f}σ above zero, so there may be a "
        "steady background, which no limit on bursts covers: see SSC's answer."
    )


def _signal(result: xr.Dataset) -> str:
    """Return what was searched for."""
    if is_of_mergers(result):
        return (
            "faint black-hole mergers" if "resolved_snr" in result.attrs else "black-hole mergers"
        )
    if result.attrs["method"] == "ssc":
        return "a continuous background"
    return "an intermittent background"


def _support(result: xr.Dataset) -> str:
    """Return the clause that says what the evidence is made of."""
    if result.attrs["method"] == "ssc":
        clause = f"; the estimate is {significance(result):.1f}σ above zero"
        if result["ln_bayes_factor"] < HINT:
            clause += ", and ln B is low only because the prior is so wide"
        return clause
    count = count_bursts(result)
    carry = "bursts carry" if count > 1 else "burst carries"
    return f"; {count:,} {carry} nine tenths of the evidence" if count else ""


def _about_values(result: xr.Dataset) -> str:
    """Return the sentence that gives Omega_gw, and the merger rate if the data measure one."""
    whose = " of all mergers" if "resolved_snr" in result.attrs else ""
    text = f"Ω_gw({result.attrs['f_ref']:g} Hz){whose} is {estimate(result, 'omega_gw')}"
    redshift = _LVK_REDSHIFT if is_of_mergers(result) else 0
    rate = estimate(result, "merger_rate", redshift, _RATE_UNIT)
    if rate not in ("", _NO_LIMIT):
        text += f", and the merger rate at z = {redshift} is {rate}"
    shape = about_shape(result)
    return f"{text}, {shape}." if shape else f"{text}."


def about_shape(result: xr.Dataset) -> str:
    """Return the words that say how sure a search for mergers took their population to be."""
    names = result["parameter"].values.tolist()
    if "merger_rate" not in names:
        return ""
    if "shape_weight" in result and result.sizes["shape"] > 1:
        if recorded(result.attrs, "population_samples")["name"] == GWTC_3:
            return "allowing for the uncertain masses and evolution"
        return f"averaged over {result.sizes['shape']} samples of the population"
    usual = ("omega_gw", "omega_burst", "omega_continuous", "duty_cycle", "merger_rate", "alpha")
    varied = [x for x in names if x not in usual and not x.startswith(NOISE_SCALE)]
    but = f" but for {' and '.join(varied)}" if varied and "shape_weight" not in result else ""
    return f"with the masses and evolution held fixed{but}"


def _assumed_priors(result: xr.Dataset) -> str:
    """Return the priors on the signal, on which a limit depends."""
    priors = priors_in_words(result)
    return " and ".join(
        f"{name} {words}" for name, words in priors.items() if not name.startswith(NOISE_SCALE)
    )


def _about_catalogued(result: xr.Dataset) -> str:
    """Return the sentence that says if the evidence rests on faint mergers in a catalogue."""
    if "ln_bayes_factor_without_catalogued" not in result:
        return ""
    whole, rest = result["ln_bayes_factor"], result["ln_bayes_factor_without_catalogued"]
    changes_verdict = rest < HINT <= whole or rest < DETECTION <= whole
    if changes_verdict or rest < (1 - _ON_CATALOGUED) * whole:
        return (
            "But the evidence rests on mergers that the catalogue lists below SNR "
            f"{result.attrs['resolved_snr']:g}, and ln B is {rest:.1f} without them."
        )
    return ""
