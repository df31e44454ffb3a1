"""The names that figures, the report and the terminal share. This needs no matplotlib."""

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from gwpopcorn.core.errors import InputError
from gwpopcorn.core.validation import check_result

__all__ = ["Results", "by_name", "search_name", "searched_data", "time_unit"]

Results = xr.Dataset | Iterable[xr.Dataset] | Mapping[str, xr.Dataset]

_SECONDS_IN = {"years": 31_557_600, "days": 86_400, "hours": 3600, "minutes": 60}


def search_name(attrs: Mapping[Any, Any]) -> str:
    """Return a search's method and form, from the attributes of its result."""
    return f"{attrs['method'].upper()} ({attrs['form']})"


def searched_data(result: xr.Dataset) -> str:
    """Return what to call the data that were searched, beside their time slides."""
    return "the blind slide" if "blind" in result.attrs else "unshifted"


def time_unit(seconds: float) -> tuple[float, str]:
    """Return the length in s, and the name, of the unit that suits so long a time."""
    for name, length in _SECONDS_IN.items():
        if seconds >= 2 * length:
            return length, name
    return 1, "s"


def by_name(results: Results) -> dict[str, xr.Dataset]:
    """Check a user's results, and name each: by its key in a mapping, or else by its search."""
    if isinstance(results, xr.Dataset | str) or not isinstance(results, Iterable):
        results = [results]
    listed: list[Any] = list(results.values() if isinstance(results, Mapping) else results)
    if not listed:
        raise InputError("there are no results to show")
    for result in listed:
        check_result(result)
    if isinstance(results, Mapping):
        names = list(map(str, results))
    else:
        names = [search_name(result.attrs) for result in listed]
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names, 1)]
    return dict(zip(names, listed, strict=True))
