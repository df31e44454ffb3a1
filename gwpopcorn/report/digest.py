"""The gist of a result as plain data, which ``--json`` prints."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gwpopcorn.inference.verdict import verdict_of
from gwpopcorn.report.candidates import peak_lists

__all__ = ["digest", "loudest_segments", "parameters"]

_LISTED = 10
_SCALARS = """
    point_estimate sigma p_value loudest_p_value redshift_reach omega_gw_extrapolated best_redshift
    effective_samples ln_bayes_factor_without_catalogued slide_merger_rate slide_merger_rate_error
    efficiency efficiency_error
"""


def parameters(result: xr.Dataset) -> dict[str, dict[str, float]]:
    """Return each parameter's statistics. Any merger rate is first, as what a search is after."""
    summary = result["summary"].transpose("parameter", "statistic").to_pandas()
    names = sorted(summary.index, key=lambda name: name != "merger_rate")
    return summary.loc[names].to_dict("index")


def loudest_segments(result: xr.Dataset) -> list[dict[str, float]]:
    """Return the ten segments with the most evidence for a burst, the loudest first."""
    if "segment_ln_bayes_factor" not in result:
        return []
    evidence = result["segment_ln_bayes_factor"].values
    count = min(_LISTED, len(evidence))
    loudest = np.sort(np.argpartition(evidence, -count)[-count:])
    return [
        {
            "gps_start": float(result["gps_start"][index]),
            "ln_bayes_factor": float(evidence[index]),
            "signal_probability": float(result["signal_probability"][index]),
        }
        for index in loudest[np.argsort(-evidence[loudest], kind="stable")]
    ]


def _records(result: xr.Dataset, prefix: str, *names: str) -> list[dict[str, Any]]:
    columns = {name: result[prefix + name].values for name in names if prefix + name in result}
    return pd.DataFrame(columns).to_dict("records")


def digest(result: xr.Dataset) -> dict[str, Any]:
    """Return the numbers that ``gwpopcorn search --json`` prints."""
    facts = {
        "verdict": verdict_of(result),
        "method": result.attrs["method"],
        "form": result.attrs["form"],
        "n_segments": int(result.attrs["n_segments"]),
        "ln_bayes_factor": float(result["ln_bayes_factor"]),
        "parameters": parameters(result),
        "loudest": loudest_segments(result),
    }
    peaks = peak_lists(result)
    if "snr_ln_likelihood" in result:
        facts["evidence_by_snr"] = _records(result, "snr_", "low", "ln_likelihood")
        facts["candidates"] = peaks.likeliest[:_LISTED].to_dict("records")
    if peaks.set_aside is not None:
        facts["set_aside"] = peaks.set_aside.to_dict("records")
    if "slide_shift" in result:
        names = "shift", "n_segments", "ln_bayes_factor", "loudest"
        facts["slides"] = _records(result, "slide_", *names)
    if "rate_by_redshift" in result:
        curve = result["rate_by_redshift"].transpose("rate_redshift", ...).to_pandas()
        facts["rate_by_redshift"] = curve.rename_axis("redshift").reset_index().to_dict("records")
    if "calibrated_merger_rate" in result:
        facts["calibrated_merger_rate"] = result["calibrated_merger_rate"].to_series().to_dict()
    if "blind" in result.attrs:
        facts["blind"] = True
    return facts | {name: float(result[name]) for name in _SCALARS.split() if name in result}
