"""DSI's peaks: the candidates beside the catalogue, and those that were set aside."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gwpopcorn.core.attributes import recorded
from gwpopcorn.dsi.checks import YEAR
from gwpopcorn.io.catalogues import write_table
from gwpopcorn.report.text import Table, table_of

__all__ = [
    "LISTED",
    "PeakLists",
    "about_set_aside",
    "candidate_table",
    "candidates",
    "missed_mergers",
    "notable_set_aside",
    "peak_lists",
    "write_candidates",
]

LISTED = 10
"""The candidates that a report shows unasked, however unlikely they are."""

_SAME_EVENT = 0.5  # s
_LEAST_PROBABILITY = 0.01
# A candidate stands out if it is likelier than not, and has this SNR in a second detector. Noise
# passes that at the right time and mass in about one case of a hundred.
_LIKELY, _SHOWS = 0.5, 3.5
_NO_SLIDE = 1.5  # times the least false-alarm rate. Below that, no slide has so strong a peak
_DECIMALS = {"gps_time": 3, "snr": 2, "chirp_mass": 1, "p_astro": 4}


class PeakLists(NamedTuple):
    """A result's peaks, one to a row."""

    likeliest: pd.DataFrame
    """The likeliest of those that the search counted."""
    ranked: pd.DataFrame
    """All that the result lists, the likeliest first, with the numbers of ``candidates.csv``."""
    set_aside: pd.DataFrame | None
    """Those above ``resolved_snr``, if the search had one."""


def peak_lists(result: xr.Dataset) -> PeakLists:
    """Read a result's lists of peaks. Nothing else here, or in the terminal, reads them."""

    def read(prefix: str, *names: str) -> pd.DataFrame:
        names = "gps_time", "snr", "chirp_mass", *names
        return pd.DataFrame({x: np.asarray(result.get(prefix + x, [])) for x in names})

    likeliest = read("candidate_", "ln_bayes_factor", "probability")
    if "peak_p_astro" in result:
        ranked = read("peak_", "p_astro", "odds")
    else:  # the search made no checks, and lists only its likeliest peaks
        ranked = likeliest.rename(columns={"probability": "p_astro", "ln_bayes_factor": "odds"})
    ranked["far"] = np.asarray(result.get("peak_far", np.nan))
    for name in np.asarray(result.get("peak_detector", [])):
        ranked[f"snr_{name}"] = result["peak_detector_snr"].sel(peak_detector=name)
    ranked = ranked.astype(float).sort_values("odds", ascending=False).drop(columns="odds")
    set_aside = read("loud_", "second_snr", "catalogued") if "loud_snr" in result else None
    return PeakLists(likeliest, ranked, set_aside)


def _catalogue(result: xr.Dataset) -> list[tuple[str, float, str]]:
    """Return the name, the GPS time and a description of each catalogued merger in a run."""
    columns = (np.asarray(result.get(f"catalogue_{x}", [])) for x in ("name", "gps", "snr"))
    return [
        (name, time, (name or "listed") + (f", SNR {snr:.1f}" if snr else ""))
        for name, time, snr in zip(*columns, strict=True)
    ]


def _least_far(result: xr.Dataset) -> float:
    """Return the false-alarm rate of a peak that is stronger than all in the slides."""
    if "peak_far" not in result:
        return 0
    segments = float(result["census_segments"].sel(census_source="slides").sum())
    return YEAR / (segments * result.attrs["segment_duration"])


def candidates(result: xr.Dataset) -> pd.DataFrame:
    """Return the ten likeliest peaks, and any others with a probability above 0.01.

    ``name`` and ``entry`` are from the catalogue. A peak is ``new`` if that lacks it, and it stands
    out. It is ``beyond_slides`` if no slide has so strong a peak, so that its ``far`` is a limit.
    """
    found = peak_lists(result).ranked.assign(name="", entry="")
    for name, time, entry in _catalogue(result):
        found.loc[abs(found["gps_time"] - time) < _SAME_EVENT, ["name", "entry"]] = name, entry
    # Only a run knows what the catalogue lists, and a blind one does not look.
    has_looked = "run" in result.attrs and "blind" not in result.attrs
    in_two = (found.filter(like="snr_") > _SHOWS).sum(axis=1) >= 2
    found["new"] = (found["entry"] == "") & (found["p_astro"] > _LIKELY) & in_two & has_looked
    found["beyond_slides"] = found["far"] < _NO_SLIDE * _least_far(result)
    return found[(found["p_astro"] > _LEAST_PROBABILITY) | (np.arange(len(found)) < LISTED)]


def write_candidates(result: xr.Dataset, path: Path) -> None:
    """Write the peaks with a probability above 0.01 as CSV. What is not known is blank."""
    found = candidates(result).drop(columns=["entry", "new", "beyond_slides"])
    found = found[found["p_astro"] > _LEAST_PROBABILITY].round(_DECIMALS)
    snrs = found.filter(like="snr_")
    found[snrs.columns] = snrs.where(snrs > 0).round(2)
    found["far"] = [float(f"{x:.3g}") for x in found["far"]]
    write_table(found.astype(object).where(found.notna(), "").to_dict("list"), path)


def candidate_table(found: pd.DataFrame) -> Table:
    """Return the main columns of some `candidates`, which fit a terminal."""
    columns = {
        "candidate (GPS)": "{gps_time:.2f}",
        "p_astro": "{p_astro:.3f}",
        "SNR": "{snr:.1f}",
        "chirp mass at the detector (M☉)": "{chirp_mass:.1f}",
    }
    return table_of(found.to_dict("records"), columns)


def missed_mergers(result: xr.Dataset, found: pd.DataFrame) -> list[str]:
    """Return the catalogued mergers that are not among the candidates `found`."""
    return [
        f"{entry} at GPS {time:.2f}"
        for _, time, entry in _catalogue(result)
        if not (abs(found["gps_time"] - time) < _SAME_EVENT).any()
    ]


def notable_set_aside(result: xr.Dataset) -> list[dict[str, float]]:
    """Return the peaks that were set aside, and that two detectors show or a catalogue lists."""
    loud = peak_lists(result).set_aside
    if loud is None:
        return []
    return loud.query("second_snr > 0 or catalogued != 0").to_dict("records")


def about_set_aside(result: xr.Dataset) -> str:
    """Return the sentences that say what `resolved` left out, if it was given."""
    if "resolved_snr" not in result.attrs:
        return ""
    text = f"Set aside: {len(recorded(result.attrs, 'resolved')):,} catalogued mergers"
    loud = peak_lists(result).set_aside
    if loud is not None:
        others = loud[loud["catalogued"] == 0]
        text += (
            f", and {len(others):,} other segments that DSI puts above SNR "
            f"{result.attrs['resolved_snr']:g}. Each of two detectors would find "
            f"{sum(others['second_snr'] > 0):,} of those by itself"
        )
    if "ln_bayes_factor_without_catalogued" in result:
        without = result["ln_bayes_factor_without_catalogued"]
        text += f". Without the fainter catalogued mergers too, ln B is {without:.1f}"
    return text + "."
