"""The tables behind the answer, for the terminal and the report."""

import numpy as np
import xarray as xr

from gwpopcorn.core.parameters import NOISE_SCALE, parameter_named
from gwpopcorn.inference.contradictions import HINT
from gwpopcorn.inference.samples import injected_values
from gwpopcorn.inference.verdict import slide_statistics, verdict_of
from gwpopcorn.plots.labels import searched_data
from gwpopcorn.report.digest import loudest_segments, parameters
from gwpopcorn.report.text import Table, number, table_of

__all__ = [
    "about_intervals",
    "about_least_p_value",
    "loudest_table",
    "parameter_table",
    "slide_table",
    "snr_table",
]


def parameter_table(result: xr.Dataset, labelled: bool = False) -> Table:
    """Return a row for each parameter, under its name in the code or, if `labelled`, in words."""
    truth, records = injected_values(result), []
    for name, values in parameters(result).items():
        digits = 6 if name.startswith(NOISE_SCALE) else 3
        record = {statistic: number(x, digits) for statistic, x in values.items()}
        is_free = values["lower"] < values["upper"]
        record["interval"] = "{lower} to {upper}".format_map(record) if is_free else "fixed"
        record["injected"] = number(truth[name], digits) if name in truth else ""
        record["name"] = parameter_named(name).label if labelled else name
        records.append(record)
    columns = {
        "parameter": "{name}",
        "injected": "{injected}",
        "median": "{median}",
        "90% interval": "{interval}",
    }
    if not truth:
        del columns["injected"]
    return table_of(records, columns)


def about_intervals(result: xr.Dataset) -> str:
    """Return the sentence that says how to read the `parameter_table`."""
    if verdict_of(result) == "uninformative":
        return "The prior sets these intervals, so they are no measurement and give no limit."
    return "The top of an interval is also the 95% upper limit."


def loudest_table(result: xr.Dataset) -> Table:
    """Return the segments with the most evidence for a burst."""
    columns = {
        "loudest segments (GPS start)": "{gps_start:.14g}",
        "ln B": "{ln_bayes_factor:.1f}",
        "probability of a burst": "{signal_probability:.3f}",
    }
    return table_of(loudest_segments(result), columns)


def snr_table(result: xr.Dataset) -> Table:
    """Return DSI's evidence from each range of SNR that has any."""
    if "snr_ln_likelihood" not in result:
        return Table([], [])
    low, parts = result["snr_low"].values, result["snr_ln_likelihood"].values
    between = map("{:g} to {:g}".format, low[1:], low[2:])
    names = [f"below {low[1]:g}", *between, f"above {low[-1]:g}"]
    records = [
        {"name": name, "part": part, "share": part / parts.sum()}
        for name, part in zip(names, parts, strict=True)
        if part
    ]
    columns = {"observed SNR": "{name}", "ln L": "{part:.1f}"}
    if parts.sum() >= HINT:  # shares of next to nothing would mislead
        columns["share of the evidence"] = "{share:.0%}"
    return table_of(records, columns)


def slide_table(result: xr.Dataset) -> Table:
    """Return the data's ln B, and that of their loudest segment, beside the time slides'."""
    rows = [
        [name, f"{observed:.1f}", f"{np.median(slides):.1f}", f"{slides.max():.1f}", f"{p:.2g}"]
        for name, observed, slides, p in slide_statistics(result)
    ]
    title = f"{result.sizes.get('slide', 0):,} time slides"
    return Table([title, searched_data(result), "median", "largest", "p-value"], rows)


def about_least_p_value(result: xr.Dataset) -> str:
    """Return the sentence that says how small a p-value the time slides can measure, if any."""
    if "slide_ln_bayes_factor" not in result:
        return ""
    count = result.sizes["slide"]
    return f"The least p-value that {count:,} slides can give is {1 / (1 + count):.2g}."
