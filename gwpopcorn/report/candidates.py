"""A run's candidates, beside the catalogue."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gwpopcorn.io.catalogues import write_table

__all__ = ["SAME_EVENT", "candidates", "write_candidates"]

SAME_EVENT = 0.5  # s
_LEAST_PROBABILITY = 0.01
_DECIMALS = {"gps_time": 3, "snr": 2, "chirp_mass": 1, "p_astro": 4}


def candidates(result: xr.Dataset) -> pd.DataFrame:
    """Return every peak with a probability above 0.01, the likeliest first.

    ``listed_snr`` is the catalogue's SNR, 0 if it gives none, and NaN if it lacks the peak.
    """
    names = [*_DECIMALS, "far", "odds"]
    table = pd.DataFrame({x: result[f"peak_{x}"].values for x in names if f"peak_{x}" in result})
    table = table.reindex(columns=names).astype(float)
    for name in result["peak_detector"].values if "peak_detector" in result else ():
        table[f"snr_{name}"] = result["peak_detector_snr"].sel(peak_detector=name).astype(float)
    table["name"], table["listed_snr"] = "", np.nan
    columns = (result[f"catalogue_{x}"].values for x in ("name", "gps", "snr"))
    for name, time, snr in zip(*columns, strict=True) if "catalogue_gps" in result else ():
        table.loc[abs(table["gps_time"] - time) < SAME_EVENT, ["name", "listed_snr"]] = name, snr
    table = table[table["p_astro"] > _LEAST_PROBABILITY]
    return table.sort_values("odds", ascending=False).drop(columns="odds")


def write_candidates(result: xr.Dataset, path: Path) -> None:
    """Write the `candidates` as CSV. An SNR or a false-alarm rate that is not known is blank."""
    table = candidates(result).drop(columns="listed_snr").round(_DECIMALS)
    own = [name for name in table if name.startswith("snr_")]
    table[own] = table[own].where(table[own] > 0).round(2)
    table["far"] = [float(f"{x:.3g}") for x in table["far"]]
    write_table(table.astype(object).where(table.notna(), "").to_dict("list"), path)
