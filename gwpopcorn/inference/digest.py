"""The gist of a result, as plain data and as a sentence."""

from typing import Any

import numpy as np
import xarray as xr

__all__ = ["DETECTION", "digest", "verdict"]

DETECTION = 12.5  # the paper's threshold on ln B, which corresponds to an SNR of 5
_HINT = 3.0
_LISTED = 10


def digest(result: xr.Dataset) -> dict[str, Any]:
    """Return the numbers that ``gwpopcorn search --json`` prints."""
    summary = result["summary"].transpose("parameter", "statistic")
    facts = {
        "method": result.attrs["method"],
        "form": result.attrs["form"],
        "n_segments": int(result.attrs["n_segments"]),
        "ln_bayes_factor": float(result["ln_bayes_factor"]),
        "parameters": {str(row["parameter"].item()): row.to_series().to_dict() for row in summary},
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
    if "slide_shift" in result:
        columns = {
            name: result[f"slide_{name}"].values.tolist()
            for name in ("shift", "n_segments", "ln_bayes_factor", "loudest")
            if f"slide_{name}" in result
        }
        rows = zip(*columns.values(), strict=True)
        facts["slides"] = [dict(zip(columns, row, strict=True)) for row in rows]
    scalars = ("point_estimate", "sigma", "p_value", "loudest_p_value")
    return facts | {name: float(result[name]) for name in scalars if name in result}


def verdict(result: xr.Dataset) -> str:
    """Return the answer in a sentence: a detection or an upper limit, and how sure it is."""
    ln_b = float(result["ln_bayes_factor"])
    omega = result["summary"].sel(parameter="omega_gw").to_pandas()
    kind = "a continuous" if result.attrs["method"] == "ssc" else "an intermittent"
    name = f"Ω_gw({result.attrs['f_ref']:g} Hz)"
    if ln_b < _HINT:
        return (
            f"No evidence for {kind} background (ln B = {ln_b:.1f}): "
            f"{name} is below {omega['upper_limit']:.2g} with 95% probability."
        )
    strength = "Strong evidence" if ln_b >= DETECTION else "Evidence, short of a detection,"
    return (
        f"{strength} for {kind} background (ln B = {ln_b:.1f}; the threshold is {DETECTION}): "
        f"{name} = {omega['median']:.2g}, and between {omega['lower']:.2g} and "
        f"{omega['upper']:.2g} with 90% probability."
    )
