"""The time that was searched, and the time that was dropped or lost."""

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from gwpopcorn.core.attributes import recorded
from gwpopcorn.report.text import Table, duration

__all__ = [
    "about_data",
    "about_dropped",
    "about_gates",
    "lost_time",
    "seconds_searched",
    "time_table",
]


def about_data(attrs: Mapping[Any, Any], n_segments: int) -> str:
    """Return the words that say how much data spectra hold, or a search used."""
    if "sources" in attrs:
        return "published spectra"
    length = attrs["segment_duration"]
    return f"{n_segments:,} segments of {length:g} s ({duration(n_segments * length)})"


def about_dropped(attrs: Mapping[Any, Any]) -> str:
    """Return the sentence that says what time was dropped, and why, if any was."""
    dropped = recorded(attrs, "seconds_dropped", {})
    reasons = ", ".join(f"{seconds:,.6g} s ({reason})" for reason, seconds in dropped.items())
    return f"Not used: {reasons}." if reasons else ""


def about_gates(attrs: Mapping[Any, Any]) -> str:
    """Return the sentence that counts the glitches that were gated, if any were."""
    gates = recorded(attrs, "auto_gates", {})
    counts = ", ".join(f"{len(times):,} in {name}" for name, times in gates.items() if times)
    return f"Loud glitches that were gated: {counts}." if counts else ""


def seconds_searched(result: xr.Dataset) -> float:
    """Return the time in the segments that were searched."""
    return result.attrs["n_segments"] * result.attrs["segment_duration"]


def time_table(result: xr.Dataset) -> Table:
    """Return the time that was searched, and the time that was dropped for each reason."""
    searched = seconds_searched(result)
    times = {"searched": searched}
    for reason, seconds in recorded(result.attrs, "seconds_dropped", {}).items():
        times[f"dropped: {reason}"] = seconds
    # The spectra's attributes still count the segments that a selection has since left out.
    left_out = result.attrs.get("seconds_used", searched) - searched
    if left_out > 1e-6:
        times["dropped: in the spectra, but not selected"] = left_out
    total = sum(times.values())
    rows = [[name, f"{time:,.10g}", f"{time / total:.1%}"] for name, time in times.items()]
    return Table(["time", "seconds", "fraction"], rows)


def lost_time(results: Iterable[xr.Dataset]) -> dict[str, str]:
    """Return the times that any of a run's `results` could not search, with the cause."""
    causes: dict[str, str] = {}
    for result in results:
        causes |= recorded(result.attrs, "lost_time", {})
    return causes
