"""The gist of a result, as plain data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.analysis.verdict import verdict_of

__all__ = ["digest"]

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
        "omega_gw_extrapolated",
    )
    return facts | {name: float(result[name]) for name in scalars if name in result}
