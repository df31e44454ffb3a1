"""A run's candidates, beside the catalogue."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gwpopcorn.dsi.checks import YEAR
from gwpopcorn.io.catalogues import write_table
from gwpopcorn.report.markup import Content, note, table, tag
from gwpopcorn.report.text import number

__all__ = ["candidate_section", "candidates", "write_candidates"]

_SAME_EVENT = 0.5  # s
_LEAST_PROBABILITY = 0.01
_WITHOUT_CHECKS = {"p_astro": "probability", "odds": "ln_bayes_factor"}
# A candidate stands out if it is likelier than not, and has this SNR in a second detector. Noise
# passes that at the right time and mass in about one case of a hundred.
_LIKELY, _SHOWS = 0.5, 3.5
_NO_SLIDE = 1.5  # times the least false-alarm rate. Below that, no slide has so strong a peak
_LISTED, _MOST_FOLDED = 10, 300  # rows of the report's table, and of the rest of it
_DECIMALS = {"gps_time": 3, "snr": 2, "chirp_mass": 1, "p_astro": 4}


def candidates(result: xr.Dataset) -> pd.DataFrame:
    """Return every peak with a probability above 0.01, the likeliest first.

    ``listed_snr`` is the catalogue's SNR, 0 if it gives none, and NaN if it lacks the peak.
    """
    names = [*_DECIMALS, "far", "odds"]
    variables = {x: f"peak_{x}" for x in names}
    if "peak_p_astro" not in result:  # it made no checks, and lists only its likeliest peaks
        variables = {x: f"candidate_{_WITHOUT_CHECKS.get(x, x)}" for x in names}
    found = pd.DataFrame({x: result[own].values for x, own in variables.items() if own in result})
    found = found.reindex(columns=names).astype(float)
    for name in result["peak_detector"].values if "peak_detector" in result else ():
        found[f"snr_{name}"] = result["peak_detector_snr"].sel(peak_detector=name).astype(float)
    found["name"], found["listed_snr"] = "", np.nan
    columns = (result[f"catalogue_{x}"].values for x in ("name", "gps", "snr"))
    for name, time, snr in zip(*columns, strict=True) if "catalogue_gps" in result else ():
        found.loc[abs(found["gps_time"] - time) < _SAME_EVENT, ["name", "listed_snr"]] = name, snr
    found = found[found["p_astro"] > _LEAST_PROBABILITY]
    return found.sort_values("odds", ascending=False).drop(columns="odds")


def write_candidates(result: xr.Dataset, path: Path) -> None:
    """Write the `candidates` as CSV. An SNR or a false-alarm rate that is not known is blank."""
    found = candidates(result).drop(columns="listed_snr").round(_DECIMALS)
    own = [name for name in found if name.startswith("snr_")]
    found[own] = found[own].where(found[own] > 0).round(2)
    found["far"] = [float(f"{x:.3g}") for x in found["far"]]
    write_table(found.astype(object).where(found.notna(), "").to_dict("list"), path)


def _least_far(result: xr.Dataset) -> float:
    """Return the false-alarm rate of a peak that is stronger than all in the slides."""
    if "peak_far" not in result:
        return 0.0
    segments = float(result["census_segments"].sel(census_source="slides").sum())
    return YEAR / (segments * result.attrs["segment_duration"])


def _entry(name: str, snr: float) -> str:
    return f"{name or 'listed'}{f', SNR {snr:.1f}' if snr else ''}"


def _table(found: pd.DataFrame) -> Content:
    each = [name for name in found if name.startswith("snr_")]
    rows = []
    for peak in found.to_dict("records"):
        entry: Content = tag("mark", "new") if peak["new"] else ""
        if np.isfinite(peak["listed_snr"]):
            entry = _entry(peak["name"], peak["listed_snr"])
        own = ", ".join(f"{peak[x]:.1f}" if peak[x] else "–" for x in each)
        snr = f"{peak['snr']:.1f}" + f" ({own})" * bool(own)
        far = (
            "<\xa0" * peak["beyond_slides"] + number(peak["far"], 2)
            if np.isfinite(peak["far"])
            else ""
        )
        rows.append(
            [
                f"{peak['gps_time']:.2f}",
                f"{peak['p_astro']:.2f}",
                entry,
                snr,
                f"{peak['chirp_mass']:.0f}",
                far,
            ]
        )
    detectors = f" ({', '.join(x.removeprefix('snr_') for x in each)})" * bool(each)
    return table(
        rows,
        [
            "GPS time",
            "p_astro",
            "catalogue",
            f"SNR{detectors}",
            "chirp mass (M☉)",
            "false alarms a year",
        ],
    )


def candidate_section(result: xr.Dataset) -> list[Content]:
    """Return the report's candidates, with any that no catalogue lists first."""
    found = candidates(result)
    shown_in = (found.filter(like="snr_") > _SHOWS).sum(axis=1)
    new = found["listed_snr"].isna() & (found["p_astro"] > _LIKELY) & (shown_in >= 2)
    # Only a run knows what the catalogue lists, and a blind one does not look.
    found["new"] = new = new & ("run" in result.attrs and "blind" not in result.attrs)
    found["beyond_slides"] = found["far"] < _NO_SLIDE * _least_far(result)
    contents: list[Content] = []
    if count := int(new.sum()):
        text = (
            f"{count:,} likely merger{'s are' if count > 1 else ' is'} not in the catalogue, and "
            f"show{'s' * (count == 1)} in two detectors."
        )
        contents += [
            tag("p", tag("mark", text), f" These are the first {_LISTED}." * (count > _LISTED)),
            _table(found[new][:_LISTED]),
            tag("h3", "All candidates"),
        ]
    contents.append(
        _table(found[:_LISTED]) if len(found) else tag("p", "No peak has a probability above 0.01.")
    )
    if len(rest := found[_LISTED:][:_MOST_FOLDED]):
        contents.append(tag("details", tag("summary", f"The next {len(rest):,}"), _table(rest)))
    columns = (result[f"catalogue_{x}"].values for x in ("name", "gps", "snr"))
    missed = [
        f"{_entry(name, snr)} at GPS {time:.2f}"
        for name, time, snr in (zip(*columns, strict=True) if "catalogue_gps" in result else ())
        if not (abs(found["gps_time"] - time) < _SAME_EVENT).any()
    ]
    if missed:
        contents.append(tag("p", f"In the catalogue, but not among these: {'; '.join(missed)}."))
    text = (
        "p_astro is the probability that a peak is a merger, and the likeliest come first. "
        "Those are not always the loudest, since a glitch can be loud too. A false-alarm rate with "
        "a < is the least that the slides can measure. Masses are at the detector. A run's "
        "candidates.csv has them all."
    )
    return [*contents, note(text)]
