"""What a search for faint mergers found, in a physicist's words, for report and terminal."""

import xarray as xr

from gwpopcorn.inference.contradictions import DETECTION, is_limit
from gwpopcorn.inference.verdict import (
    BLIND,
    PRIOR_NAMES,
    about_calibrated,
    about_catalogued,
    about_shape,
    failed_checks,
    headline,
    rate_prior,
    verdict_of,
)
from gwpopcorn.report.text import check_rows, number

__all__ = ["answer_rows", "is_of_mergers", "opening"]

_LVK_REDSHIFT = 0.2  # at which the LVK quotes the rate
_RATE_UNIT = "Gpc⁻³ yr⁻¹"
_COUNTS = ("no", "one", "two", "three", "four", "five", "six")
_FOUND = {
    "detection": "Faint black-hole mergers are detected ({})",
    "hint": f"There is a hint of faint black-hole mergers ({{}}; a detection needs {DETECTION})",
    "limit": "No faint black-hole mergers are detected ({})",
}


def is_of_mergers(result: xr.Dataset) -> bool:
    """Tell whether `result` is DSI's, for a population of mergers."""
    return result.attrs["method"] == "dsi" and "rate_by_redshift" in result


def _value(result: xr.Dataset, row: xr.DataArray, unit: str = "") -> str:
    """Return a median and its 90% interval, or without any evidence the 95% upper limit."""
    values = row.sel(statistic=["median", "lower", "upper"]).values
    if is_limit(result):
        return f"below {number(values[2], 2)}{unit} (95%)"
    # The three share any power of ten.
    power = "".join(number(values[0], 2).partition("\xa0")[1:])
    scale = 10.0 ** int(f"{values[0]:.1e}".partition("e")[2]) if power else 1
    median, lower, upper = (number(x / scale, 2) for x in values)
    return f"{median} (90%: {lower} to {upper}){power}{unit}"


def _rate(result: xr.Dataset, redshift: float) -> xr.DataArray:
    return result["rate_by_redshift"].sel(rate_redshift=redshift, method="nearest")


def _about_prior(result: xr.Dataset) -> str:
    """Return the words that give the prior on the rate, on which a limit depends."""
    if not (prior := rate_prior(result.attrs)):
        return ""
    low, high = (number(prior[x], 2) for x in ("minimum", "maximum"))
    return f", for a {PRIOR_NAMES[prior['kind']]} prior on the local rate from {low} to {high}"


def _about_checks(result: xr.Dataset) -> str:
    outcomes = [row[2] for row in check_rows(result)]
    passed, doubts = outcomes.count("passed"), outcomes.count("warning")
    if doubts:
        return f" Of its checks, {_COUNTS[passed]} passed and {_COUNTS[doubts]} gave a warning."
    if others := outcomes.count("not made") + outcomes.count("inconclusive"):
        return f" Of its checks, {_COUNTS[passed]} passed, and {_COUNTS[others]} lacked the data."
    return f" All {_COUNTS[passed]} checks passed." * bool(passed)


def opening(result: xr.Dataset) -> str:
    """Return the few sentences with which a run's report and its last words begin."""
    verdict, ln_b = verdict_of(result), f"ln B = {float(result['ln_bayes_factor']):.1f}"
    closed = f"{BLIND} " * ("blind" in result.attrs)
    if verdict == "suspect":
        first, *others = failed_checks(result)
        more = f" {len(others)} more failed too: see the warnings." * bool(others)
        return (
            f"{closed}The search for faint black-hole mergers is suspect, so its {ln_b} and its "
            f"rates cannot be trusted. A check failed: {first}.{more}{about_calibrated(result)}"
        )
    if verdict not in _FOUND:
        return headline(result)
    omega = _value(result, result["summary"].sel(parameter="omega_gw"))
    rate = _value(result, _rate(result, _LVK_REDSHIFT), f" {_RATE_UNIT}")
    caveat = _about_prior(result) if verdict == "limit" else about_catalogued(result)
    return (
        f"{closed}{_FOUND[verdict].format(ln_b)}, and {about_shape(result)}, all mergers together "
        f"make a background whose Ω_gw({result.attrs['f_ref']:g} Hz) is {omega}{caveat}. The "
        f"merger rate at redshift {_LVK_REDSHIFT} is {rate}.{_about_checks(result)}"
        f"{about_calibrated(result)}"
    )


def answer_rows(result: xr.Dataset) -> list[list[str]]:
    """Return the name and the value of each quantity that is worth quoting."""
    omega = _value(result, result["summary"].sel(parameter="omega_gw"))
    rows = [[f"Ω_gw at {result.attrs['f_ref']:g} Hz", omega]]
    if "redshift_reach" in result:
        reach, part = (float(result[x]) for x in ("redshift_reach", "omega_gw_extrapolated"))
        rows.append([f"part extrapolated, from beyond z = {reach:.2g}", f"{part:.0%}"])
    best = float(result.get("best_redshift", -1))
    remarks = {0.0: ", the local rate", _LVK_REDSHIFT: ", as the LVK quotes it", 1.0: ""}
    remarks |= {best: remarks.get(best, "") + ", best known"} if best >= 0 else {}
    for z, remark in sorted(remarks.items()):
        value = _value(result, _rate(result, z), f" {_RATE_UNIT}")
        rows.append([f"rate at z = {z:g}{remark}", value])
    return rows
