"""What the terminal and the report both say of a result: names, and tables of formatted numbers."""

import xarray as xr

from gwpopcorn.analysis.summary import digest
from gwpopcorn.inference.samples import injected_values

__all__ = ["loudest_rows", "parameter_table", "spelled_out"]

# After Secs. III, IV A and II B of the paper.
_METHODS = {
    "ssi": "stochastic search for an intermittent background",
    "ssc": "standard cross-correlation search for a continuous background",
    "dsi": "deterministic-signal-based search for an intermittent background",
}


def spelled_out(method: str) -> str:
    """Return the sentence that says what a method's initials stand for."""
    return f"{method.upper()} is the {_METHODS[method]}."


def parameter_table(result: xr.Dataset) -> tuple[list[list[str]], list[str]]:
    """Return a row for each parameter, which starts with its name, and the header."""
    truth, rows = injected_values(result), []
    for name, value in digest(result)["parameters"].items():
        digits = ".6g" if name.startswith("noise_scale") else ".3g"
        median, lower, upper, limit = (
            f"{value[key]:{digits}}" for key in ("median", "lower", "upper", "upper_limit")
        )
        spread = (
            [f"{lower} to {upper}", limit] if value["lower"] < value["upper"] else ["fixed", ""]
        )
        injected = [f"{truth[name]:{digits}}" if name in truth else ""] if truth else []
        rows.append([name, *injected, median, *spread])
    header = ["parameter", *["injected"] * bool(truth), "median", "90% interval", "95% upper limit"]
    return rows, header


def loudest_rows(result: xr.Dataset) -> list[list[str]]:
    """Return the GPS start, ln B and probability of a burst of each of the loudest segments."""
    formats = {"gps_start": ".14g", "ln_bayes_factor": ".1f", "signal_probability": ".3f"}
    return [
        [format(segment[name], spec) for name, spec in formats.items()]
        for segment in digest(result)["loudest"]
    ]
