"""Numbers, settings and tables as plain text."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from gwpopcorn.plots.labels import time_unit

__all__ = ["LONGEST_LIST", "Table", "duration", "number", "plain", "table_of"]

LONGEST_LIST = 12
"""The items of a list that are shown unasked."""

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Table(NamedTuple):
    """Cells of text. A table with no rows is not shown."""

    header: list[str]
    rows: list[list[str]]


def table_of(records: Iterable[Mapping[Any, Any]], columns: Mapping[str, str]) -> Table:
    """Return a row for each record. `columns` gives each heading a format, such as "{snr:.1f}"."""
    rows = [[cell.format_map(record) for cell in columns.values()] for record in records]
    return Table(list(columns), rows)


def number(value: Any, digits: int = 3) -> str:
    """Return `value` to so many significant `digits`, with a power of ten if it is far from 1.

    Examples
    --------
    >>> number(1234.5), number(-5.678e-10, 2).replace("\xa0", " ")
    ('1,230', '−5.7 × 10⁻¹⁰')
    """
    scientific = f"{value:.{digits - 1}e}"
    mantissa, _, power = scientific.partition("e")
    if -3 <= int(power or 0) <= 5:
        text = f"{float(scientific):,.10g}"
    else:
        text = f"{float(mantissa):g}\xa0×\xa010{str(int(power)).translate(_RAISED)}"
    return text.replace("-", "−")


def duration(seconds: float, digits: int = 3) -> str:
    """Return a length of time, in the unit that suits it."""
    if seconds < float("inf"):
        length, unit = time_unit(seconds)
        return f"{number(seconds / length, digits)} {unit}"
    return "never"


def plain(value: Any) -> str:
    """Return a setting, which may hold lists and mappings, much as a user would write it."""
    if isinstance(value, dict):
        pairs = ", ".join(f"{name} = {plain(x)}" for name, x in value.items() if name != "kind")
        return f"{value['kind']}({pairs})" if "kind" in value else pairs
    if isinstance(value, list):
        more = f", … ({len(value):,} in all)" if len(value) > LONGEST_LIST else ""
        return f"[{', '.join(map(plain, value[:LONGEST_LIST]))}{more}]"
    if isinstance(value, float):
        # GPS times need all their digits.
        return f"{value:.14g}" if 1e5 < abs(value) < 1e10 else f"{value:.6g}"
    return str(value)
