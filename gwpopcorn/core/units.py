"""Astropy quantities and UTC dates, turned into the plain numbers that the code works in.

An argument has the same name and unit wherever it appears, so one table serves every function.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from datetime import UTC, datetime
from functools import wraps
from numbers import Real
from typing import Any, ParamSpec, TypeVar

from gwpopcorn.core.errors import InputError

__all__ = ["accepts_units", "convert_fields", "gps_time", "plain"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_NAMES_BY_UNIT = {
    "Hz": "f_low f_high f_ref frequency sample_rate lines notches",
    "s": "segment_duration time drift_time",
    "Mpc": "r_min r_max distance",
    "solMass": "mass mass_1 mass_2 mass_min mass_max mass_smoothing peak_mass peak_width",
    "rad": "inclination phase polarisation ra dec",
    "km / (s Mpc)": "hubble_constant",
    "1 / Hz": "noise_power",
    "1 / (Gpc3 yr)": "merger_rate",
    "": "alpha duty_cycle omega_burst omega_max segment_snr drift glitch_rate foreground",
}
_UNITS = {name: unit for unit, names in _NAMES_BY_UNIT.items() for name in names.split()}


def gps_time(value: Any, name: str = "the time") -> float:
    """Return a GPS time in s, given as a number, a UTC date, a datetime or an astropy time."""
    if hasattr(value, "to_pydatetime") or type(value).__name__ == "datetime64":  # pandas's, NumPy's
        value = str(value)
    if hasattr(value, "unit"):
        return float(plain("time", value))
    if isinstance(value, Real | str):
        with suppress(ValueError):
            return float(value)
    from gwpy.time import to_gps

    try:
        date = value
        if isinstance(date, str):  # Only ISO dates: 01/02/2016 could be either month.
            date = datetime.fromisoformat(date.strip().removesuffix(" UTC"))
        if isinstance(date, datetime) and date.tzinfo:
            date = date.astimezone(UTC).replace(tzinfo=None)
        return float(to_gps(date))
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        raise InputError(
            f"{name}, {value!r}, is neither a GPS time nor a UTC date like 2015-09-14T09:50:45"
        ) from error


def plain(name: str, value: Any) -> Any:
    """Return the argument `name` in its standard unit, if it came with one."""
    if name == "gps_start" and value is not None:
        return gps_time(value, name)
    if name not in _UNITS:
        return value
    if type(value) in (list, tuple):
        return type(value)(plain(name, each) for each in value)
    if hasattr(value, "unit") and hasattr(value, "to_value"):
        try:
            value = value.to_value(_UNITS[name])
        except (TypeError, ValueError) as error:
            wanted = f"in {_UNITS[name]}" if _UNITS[name] else "as a pure number"
            raise InputError(
                f"{name} is in {value.unit}, which cannot be given {wanted}"
            ) from error
    # One entry of a Dataset is an array without dimensions.
    return value.item() if getattr(value, "ndim", None) == 0 else value


def accepts_units(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let the arguments of `function` be quantities."""
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        converted: Any = [*map(plain, names, args), *args[len(names) :]]
        return function(*converted, **{name: plain(name, each) for name, each in kwargs.items()})

    return wrapper


def convert_fields(settings: Any) -> None:
    """Turn the quantities among a frozen dataclass's fields into plain numbers."""
    for field in fields(settings):
        object.__setattr__(settings, field.name, plain(field.name, getattr(settings, field.name)))
