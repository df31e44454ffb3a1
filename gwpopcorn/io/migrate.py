"""What files of earlier formats leave unsaid."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from gwpopcorn.core.schema import FloatArray
from gwpopcorn.io.files import open_hdf5
from gwpopcorn.io.segment_lists import complement, union

__all__ = ["opened_in_format_2"]

_NEVER = np.zeros((0, 2))


def _last_open_run(folder: Path) -> list[tuple[float, float]]:
    """Return the span of the results in `folder`, if they are whole and not blind."""
    try:
        for name in "evidence.nc", "dsi.nc", "ssi.nc", "ssc.nc":
            if name == "evidence.nc" and not (folder / name).exists():  # in the earliest folders
                continue
            with open_hdf5(folder / name) as result:
                if "blind" in result.attrs:
                    return []
                span = result["span_start"][0], result["span_end"][-1]
    except (OSError, KeyError):
        return []
    return [span]


def opened_in_format_2(file: Path, version: int, has_slides: bool) -> FloatArray | None:
    """Return the GPS intervals in which the box is open for a `file` of a run's spectra.

    Format 2 recorded only whether a folder's last run was blind. So the time of that run's results
    is open if it was not, and that of earlier runs is in doubt, and stays closed. The answer is
    None for a later format, which has marks, and for a file that no blind run can have made.
    """
    if version > 2 or not has_slides or not os.path.isfile(file):
        return None
    folder = file.resolve().parent.parent
    if not any((folder / name).exists() for name in ("settings.json", "searches.json", "ssc.nc")):
        return None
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
