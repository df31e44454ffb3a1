"""How far the evidence rests on a few bursts."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.schema import FloatArray

__all__ = ["count_bursts", "loudest_burst", "loudest_time"]

_BEFORE, _AFTER = 3, 1  # segments into which a chirp's inspiral, and its ringdown, may reach
_PART_OF_BURST = 1.0  # ln L that such a segment must add, to count as part of the burst
_CARRIED = 0.9  # of ln B


def loudest_burst(
    ln_likelihood: FloatArray, gps_start: FloatArray, duration: float
) -> NDArray[np.intp]:
    """Return the indices of the segment that adds most to ln L, and of its burst's others."""
    members = [peak := int(ln_likelihood.argmax())]
    near = np.flatnonzero(np.abs(gps_start - gps_start[peak]) < (_BEFORE + 0.5) * duration)
    by_offset = {round((gps_start[i] - gps_start[peak]) / duration): int(i) for i in near}
    for offsets in (range(-1, -_BEFORE - 1, -1), range(1, _AFTER + 1)):
        for offset in offsets:
            if offset not in by_offset or ln_likelihood[by_offset[offset]] < _PART_OF_BURST:
                break
            members.append(by_offset[offset])
    return np.sort(members)


def _contributions(result: xr.Dataset) -> xr.DataArray | None:
    # Format version 1 has only each segment's own ln B.
    return result.get("segment_ln_likelihood", result.get("segment_ln_bayes_factor"))


def loudest_time(result: xr.Dataset) -> float:
    """Return the GPS start of the segment that adds most to ln B."""
    contributions = _contributions(result)
    assert contributions is not None
    return float(result["gps_start"][int(contributions.values.argmax())])


def count_bursts(result: xr.Dataset) -> int:
    """Return the fewest bursts that add up to nine tenths of ln B, or 0 if that is not known.

    Consecutive segments count as one burst, except in a search for a continuous background.
    """
    if (contributions := _contributions(result)) is None:
        return 0
    positive = np.flatnonzero(contributions.values > 0)
    order = positive[np.argsort(-contributions.values[positive])]
    totals = contributions.values[order].cumsum(dtype=float)
    chosen = order[: np.searchsorted(totals, _CARRIED * float(result["ln_bayes_factor"])) + 1]
    if result.attrs["method"] == "ssc":
        return len(chosen)
    gaps = np.diff(np.sort(result["gps_start"].values[chosen]))
    return len(chosen) - int(np.sum(gaps < 1.5 * result.attrs["segment_duration"]))
