"""What the terminal and the report both say of a result: names, and tables of formatted numbers."""

import numpy as np
import xarray as xr

from gwpopcorn.core.attributes import recorded, recorded_findings
from gwpopcorn.core.errors import Check
from gwpopcorn.dsi.checks import is_measured
from gwpopcorn.inference.contradictions import HINT
from gwpopcorn.inference.samples import injected_values
from gwpopcorn.inference.verdict import digest

__all__ = [
    "candidate_table",
    "check_rows",
    "loudest_rows",
    "number",
    "parameter_table",
    "reach",
    "set_aside",
    "snr_table",
    "spelled_out",
]

# After Secs. III, IV A and II B of the paper.
_METHODS = {
    "ssi": "stochastic search for an intermittent background",
    "ssc": "standard cross-correlation search for a continuous background",
    "dsi": "deterministic-signal-based search for an intermittent background",
}


_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, digits: int = 3) -> str:
    """Return `value` to so many significant `digits`, with a power of ten if it is far from 1.

    Examples
    --------
    >>> number(1234.5), number(-5.678e-10, 2).replace("\xa0", " ")
    ('1,230', '−5.7 × 10⁻¹⁰')
    """
    mantissa, _, power = f"{value:.{digits - 1}e}".partition("e")
    text = f"{float(f'{value:.{digits}g}'):,.10g}"
    if value and not -3 <= int(power or 0) <= 5:
        text = f"{mantissa}\xa0×\xa010{str(int(power)).translate(_RAISED)}"
    return text.replace("-", "−")


def spelled_out(method: str) -> str:
    """Return the sentence that says what a method's initials stand for."""
    return f"{method.upper()} is the {_METHODS[method]}."


def parameter_table(result: xr.Dataset) -> tuple[list[list[str]], list[str]]:
    """Return a row for each parameter, which starts with its name, and the header."""
    truth, rows = injected_values(result), []
    for name, value in digest(result)["parameters"].items():
        digits = 6 if name.startswith("noise_scale") else 3
        median, lower, upper = (number(value[key], digits) for key in ("median", "lower", "upper"))
        spread = f"{lower} to {upper}" if value["lower"] < value["upper"] else "fixed"
        injected = [number(truth[name], digits) if name in truth else ""] if truth else []
        rows.append([name, *injected, median, spread])
    header = ["parameter", *["injected"] * bool(truth), "median", "90% interval"]
    return rows, header


def loudest_rows(result: xr.Dataset) -> list[list[str]]:
    """Return the GPS start, ln B and probability of a burst of each of the loudest segments."""
    formats = {"gps_start": ".14g", "ln_bayes_factor": ".1f", "signal_probability": ".3f"}
    return [
        [format(segment[name], spec) for name, spec in formats.items()]
        for segment in digest(result)["loudest"]
    ]


def candidate_table(result: xr.Dataset) -> tuple[list[list[str]], list[str]]:
    """Return the rows of DSI's likeliest candidates, and the header."""
    formats = {"gps_time": ".2f", "snr": ".1f", "chirp_mass": ".1f", "probability": ".3f"}
    rows = [
        [format(x[name], spec) for name, spec in formats.items()]
        for x in digest(result)["candidates"]
    ]
    return rows, ["candidate (GPS)", "SNR", "chirp mass at the detector (M☉)", "probability"]


def snr_table(result: xr.Dataset) -> tuple[list[list[str]], list[str]]:
    """Return the rows of the evidence from each range of SNR that has any, and the header."""
    low, parts = result["snr_low"].values, result["snr_ln_likelihood"].values
    names = [
        f"below {low[1]:g}",
        *map("{:g} to {:g}".format, low[1:], low[2:]),
        f"above {low[-1]:g}",
    ]
    shared = parts.sum() >= HINT  # shares of next to nothing would mislead
    rows = [
        [name, f"{part:.1f}", *[f"{part / parts.sum():.0%}"] * int(shared)]
        for name, part in zip(names, parts, strict=True)
        if part
    ]
    return rows, ["observed SNR", "ln L", *["share of the evidence"] * int(shared)]


_SPLITS = {
    "date": "the halves of the run agree",
    "mass": "light and heavy mergers agree",
    "SNR": "the ranges of SNR agree",
    "catalogue": "faint and catalogued mergers agree",
}


def check_rows(result: xr.Dataset) -> list[list[str]]:
    """Return each of DSI's checks, what it found, and whether it passed."""
    if "split_p_value" not in result:
        return []
    findings = recorded_findings(result.attrs)
    doubts = {(x.code, x.subject): "FAILED" if x.suspect else "warning" for x in findings}

    if "efficiency" in result and not is_measured(float(result["efficiency_error"])):
        doubts.setdefault((Check.EFFICIENCY, ""), "inconclusive")

    def row(name: str, found: str, code: Check, subject: str = "") -> list[str]:
        return [name, found, doubts.get((code, subject), "passed" if found else "not made")]

    def measured(name: str) -> str:
        if name not in result:
            return ""
        return (
            f"{number(float(result[name]), 2)}\xa0±\xa0{number(float(result[f'{name}_error']), 2)}"
        )

    chances = {
        name: f"p = {number(x, 2)}" for name, x in result["split_p_value"].to_series().items()
    }
    rows = [
        row("time slides give a rate of 0", measured("slide_merger_rate"), Check.BACKGROUND),
        row("injections are found with efficiency 1", measured("efficiency"), Check.EFFICIENCY),
        *(row(text, chances.get(name, ""), Check.SPLITS, name) for name, text in _SPLITS.items()),
    ]
    if "calibrated_merger_rate" in result:
        median, lower, upper = (number(x, 2) for x in result["calibrated_merger_rate"].values[:3])
        rows.append(
            [
                "the calibrated local rate, from slides and injections",
                f"{median} ({lower} to {upper})",
                "",
            ]
        )
    return rows


def reach(result: xr.Dataset) -> str:
    """Return the sentence that says how far the data reach, if the result knows."""
    if "redshift_reach" not in result:
        return ""
    return (
        f"These data reach to a redshift of {float(result['redshift_reach']):.2g}. "
        f"{float(result['omega_gw_extrapolated']):.0%} of Ω_gw comes from beyond that, and is the "
        "population's extrapolation."
    )


def set_aside(result: xr.Dataset) -> str:
    """Return the sentence that says what `resolved` left out, if it was given."""
    if "resolved_snr" not in result.attrs:
        return ""
    text = f"Set aside: {len(recorded(result.attrs, 'resolved')):,} catalogued mergers"
    if "loud_snr" in result:
        others = ~result["loud_catalogued"].values.astype(bool)
        both = np.sum(others & (result["loud_second_snr"].values > 0))
        text += (
            f", and {others.sum():,} other segments that DSI puts above SNR "
            f"{result.attrs['resolved_snr']:g}. Each of two detectors would find {both:,} of those "
            "by itself"
        )
    if "ln_bayes_factor_without_catalogued" in result:
        without = float(result["ln_bayes_factor_without_catalogued"])
        text += f". Without the fainter catalogued mergers too, ln B is {without:.1f}"
    return text + "."
