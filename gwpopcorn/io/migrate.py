"""Files of earlier formats, as `load` gives them to the rest of the package.

Format 1 is that of the first release, and format 2 that of the later ones up to 0.1.0. Nothing that
a file holds is dropped. What it lacks is worked out, or else left for the code to do without.
"""

import json
import os
import re
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.core.attributes import finding_attrs, recorded
from gwpopcorn.core.errors import Check, Finding
from gwpopcorn.core.schema import SCHEMA_VERSION, FloatArray, encoded, is_result
from gwpopcorn.io.files import HDF5_ERRORS, open_hdf5
from gwpopcorn.io.joining import LABELS, labelled
from gwpopcorn.io.segment_lists import complement, overlap, union

__all__ = ["RETIRED", "migrate", "opened_in_format_2"]

RETIRED = ("bank_ln_ratio", "bank_power")
"""Variables of earlier spectra that nothing reads, so that no join needs them."""

_NEVER = np.zeros((0, 2))
# The words by which to know the warnings of a release that recorded no codes.
_CODES = {
    "leans on the": Check.PRIOR_EDGE,
    "share coherent lines": Check.COHERENT_LINES,
    "resolved mergers is in": Check.CATALOGUE_ELSEWHERE,
    "hold no coincident signal": Check.LOUD_SLIDES,
}


def migrate(dataset: xr.Dataset) -> xr.Dataset:
    """Return spectra or a result with what the present format has."""
    if dataset.attrs.get("schema_version") not in (1, 2):
        return dataset
    if is_result(dataset):
        return _result(dataset)
    return labelled(dataset) if _lacks_labels(dataset) else dataset


def _result(result: xr.Dataset) -> xr.Dataset:
    attrs = result.attrs
    changed: dict[str, Any] = {"schema_version": SCHEMA_VERSION}
    if "band" in attrs:
        low, _, high, _ = attrs["band"].split()
        changed |= {"band_low": float(low), "band_high": float(high)}
    if "findings" not in attrs:
        changed |= finding_attrs(_findings(result))
    if "segment_ln_likelihood" not in result and "segment_ln_bayes_factor" in result:
        result = result.assign(segment_ln_likelihood=result["segment_ln_bayes_factor"])
    return result.assign_attrs(encoded(changed))


def _findings(result: xr.Dataset) -> list[Finding]:
    """Return the findings of a result that recorded only the words of its warnings."""
    findings, failed = [], recorded(result.attrs, "failed_checks")
    for message in recorded(result.attrs, "warnings", []):
        code = next((code for words, code in _CODES.items() if words in message), Check.NOTE)
        # Format 1 did not tell a failed check from any other warning about the data.
        suspect = code != Check.PRIOR_EDGE if failed is None else message in failed
        subject = re.sub(r"[\d.,+-]+", "", message) if code is Check.NOTE else ""
        findings.append(Finding(message, code, suspect, subject))
    if result.attrs.get("form") == "robust" and "table_confirmed" not in result:
        message = (
            "this result was saved in format 1, which did not count loud bursts. If it has any, "
            "the duty cycle and omega_gw are too low: search its spectra again"
        )
        findings.append(Finding(message, Check.OLD_FORMAT))
    return findings


def _lacks_labels(dataset: xr.Dataset) -> bool:
    """Tell spectra that the first release made, which need labels to be joined with newer ones."""
    attrs = dataset.attrs
    if "parts" in attrs or any(name in dataset for name in LABELS):
        return False
    if not {"segment", "frequency"} <= dataset.sizes.keys():
        return False
    # If they hold more time than they account for, they are already several parts.
    seconds = dataset.sizes["segment"] * attrs["segment_duration"]
    whole = seconds <= attrs.get("seconds_used", np.inf) * (1 + 1e-9)
    return whole and ("simulation" in attrs or "autogate" in attrs)


def _last_open_run(folder: Path) -> FloatArray:
    """Return the GPS intervals of the results in `folder`, if they are whole and not blind."""
    try:
        for name in "evidence.nc", "dsi.nc", "ssi.nc", "ssc.nc":
            if name == "evidence.nc" and not (folder / name).exists():  # in the earliest folders
                continue
            with open_hdf5(folder / name) as result:
                if "blind" in result.attrs:
                    return _NEVER
                spans = np.c_[result["span_start"], result["span_end"]]
    except HDF5_ERRORS:
        return _NEVER
    return spans  # SSC's, which sets no segment aside


def opened_in_format_2(file: Path, version: int, has_slides: bool) -> FloatArray | None:
    """Return the GPS intervals in which the box is open for a `file` of a run's spectra.

    Format 2 recorded only whether a folder's last run was blind. So the time of that run's results
    is open if it was not, and that of earlier runs is in doubt, and stays closed. The answer is
    None for a later format, which has marks, and for a file that no blind run can have made.
    """
    if version > 2 or not has_slides or not os.path.isfile(file):
        return None
    # The file may be a link into a run's folder, or that folder's spectra a link to another disk.
    folders = {Path(os.path.abspath(file)).parent.parent, file.resolve().parent.parent}
    marks = "settings.json", "searches.json", "ssc.nc"
    each = [_opened_in(x) for x in folders if any((x / name).exists() for name in marks)]
    return reduce(overlap, each) if each else None


def _opened_in(folder: Path) -> FloatArray:
    try:
        record: Any = json.loads((folder / "searches.json").read_bytes())
        if "opened" in record:  # a run has been here since
            return union(record["opened"])
        if record["blind"]:
            return _NEVER
        never_asked_for = complement(union(record["spans"]))
    except (OSError, ValueError, TypeError, KeyError):
        never_asked_for = _NEVER
    return union([*never_asked_for, *_last_open_run(folder)])
