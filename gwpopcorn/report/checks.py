"""DSI's checks of its own answer: as a table, and in a few sentences."""

from typing import NamedTuple

import xarray as xr

from gwpopcorn.core.attributes import recorded_findings
from gwpopcorn.core.errors import Check
from gwpopcorn.dsi.checks import is_measured
from gwpopcorn.report.text import Table, number

__all__ = ["CHECK_HEADER", "about_calibrated_rate", "about_checks", "check_table"]

CHECK_HEADER = ["DSI's check", "found", ""]

_COUNTS = ("No check", "One check", *(f"{x} checks" for x in ("Two", "Three", "Four", "Five")))
# The parts of the data whose rates are compared, by their name in ``split_p_value``.
_SPLITS = {
    "date": "the halves of the run",
    "mass": "light and heavy mergers",
    "SNR": "the ranges of SNR",
    "catalogue": "faint and catalogued mergers",
}


class _Made(NamedTuple):
    """One check, and what came of it."""

    claim: str
    found: str
    outcome: str  # passed, warning, FAILED, inconclusive or not made
    if_lacking: str  # the sentence for the last two


def _with_error(result: xr.Dataset, name: str) -> str:
    if name not in result:
        return ""
    return f"{number(result[name], 2)}\xa0±\xa0{number(result[f'{name}_error'], 2)}"


def _checks(result: xr.Dataset) -> list[_Made]:
    if "split_p_value" not in result:
        return []
    doubts = {
        (finding.code, finding.subject): "FAILED" if finding.suspect else "warning"
        for finding in recorded_findings(result.attrs)
    }
    if "efficiency" in result and not is_measured(float(result["efficiency_error"])):
        doubts.setdefault((Check.EFFICIENCY, ""), "inconclusive")

    def made(claim: str, found: str, if_lacking: str, code: Check, subject: str = "") -> _Made:
        outcome = doubts.get((code, subject), "passed" if found else "not made")
        return _Made(claim, found, outcome, if_lacking)

    checks = [
        made(
            "time slides give a rate of 0",
            _with_error(result, "slide_merger_rate"),
            "There were no time slides to measure the background.",
            Check.BACKGROUND,
        ),
        made(
            "injections are found with efficiency 1",
            _with_error(result, "efficiency"),
            "There were too few injections to measure the efficiency.",
            Check.EFFICIENCY,
        ),
    ]
    p_values = result["split_p_value"].to_series()
    for name, parts in _SPLITS.items():
        found = f"p = {number(p_values[name], 2)}" if name in p_values else ""
        if_lacking = f"The data did not allow a comparison of {parts}."
        checks.append(made(f"{parts} agree", found, if_lacking, Check.SPLITS, name))
    return checks


def _calibrated_rate(result: xr.Dataset) -> str:
    median, lower, upper = (number(x, 2) for x in result["calibrated_merger_rate"].values[:3])
    return f"{median} (90%: {lower} to {upper})"


def check_table(result: xr.Dataset) -> Table:
    """Return each of DSI's checks, what it found, and whether it passed."""
    rows = [[check.claim, check.found, check.outcome] for check in _checks(result)]
    if "calibrated_merger_rate" in result:
        name = "the calibrated local rate, from slides and injections"
        rows.append([name, _calibrated_rate(result), ""])
    return Table(CHECK_HEADER, rows)


def about_checks(result: xr.Dataset) -> list[str]:
    """Return sentences on how many checks passed, and why the rest did not. None has failed."""
    checks = _checks(result)
    outcomes = [check.outcome for check in checks]
    if not checks:
        return []
    if set(outcomes) == {"passed"}:
        return ["All six checks passed."]
    sentences = [f"{_COUNTS[outcomes.count('passed')]} passed."]
    for check in checks:
        if check.outcome == "warning":
            sentences.append(f"The check that {check.claim} gave a warning.")
        elif check.outcome != "passed":
            sentences.append(check.if_lacking)
    return sentences


def about_calibrated_rate(result: xr.Dataset) -> str:
    """Return the sentence that gives the calibrated rate, if the fitted one is in doubt."""
    codes = {finding.code for finding in recorded_findings(result.attrs)}
    if "calibrated_merger_rate" not in result or not codes & {Check.EFFICIENCY, Check.BACKGROUND}:
        return ""
    return (
        f"Measured against time slides and injections, the local rate is "
        f"{_calibrated_rate(result)} for fixed masses and evolution."
    )
