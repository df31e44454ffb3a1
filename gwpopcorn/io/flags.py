"""GWOSC's data-quality and injection flags: which are required, and the times that fail them."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from gwpopcorn.errors import InputError, check_choice
from gwpopcorn.io.intervals import union
from gwpopcorn.io.spans import Mask
from gwpopcorn.schema import FloatArray

__all__ = ["GWOSC_BITS", "failing_times", "flag_names"]

# The order of the bits since O1, for a file that does not name them.
GWOSC_BITS = {
    "DQ": ("DATA", "CBC_CAT1", "CBC_CAT2", "CBC_CAT3", "BURST_CAT1", "BURST_CAT2", "BURST_CAT3"),
    "INJ": (
        "NO_CBC_HW_INJ",
        "NO_BURST_HW_INJ",
        "NO_DETCHAR_HW_INJ",
        "NO_CW_HW_INJ",
        "NO_STOCH_HW_INJ",
    ),
}
# Not NO_CW_HW_INJ: those weak lines are injected nearly all the time.
_DEFAULT = (
    "DATA",
    "CBC_CAT1",
    "BURST_CAT1",
    "STOCH_CAT1",
    "NO_CBC_HW_INJ",
    "NO_BURST_HW_INJ",
    "NO_DETCHAR_HW_INJ",
    "NO_STOCH_HW_INJ",
)


def flag_names(flags: str | Iterable[str] | None) -> list[str]:
    """Return the names in the option `flags`, in capitals."""
    if not isinstance(flags, Iterable) and flags is not None:
        raise InputError(f"flags must be names such as 'CBC_CAT2', or 'none', not {flags!r}")
    entries = ["default"] if flags is None else [flags] if isinstance(flags, str) else flags
    names = [name for entry in entries for name in str(entry).upper().replace(",", " ").split()]
    return [name for name in names if name != "NONE"]


def failing_times(path: Path, masks: Sequence[Mask], names: Sequence[str]) -> FloatArray:
    """Return the GPS intervals in which `masks` fail any of the flags `names`."""
    available = [flag for mask in masks for flag in mask.bits]
    for name in names if masks else ():
        check_choice(f"flag for {path},", name, [*available, "DEFAULT", "NONE"])
    required = {*names, *(_DEFAULT if "DEFAULT" in names else ())}
    intervals = [np.empty((0, 2))]
    for mask in masks:
        wanted = sum(1 << bit for flag, bit in mask.bits.items() if flag in required and bit < 63)
        # A mask kept as floats is NaN where there are no data.
        failed = (np.nan_to_num(mask.values).astype(np.int64) & wanted) != wanted
        edges = np.flatnonzero(np.diff(failed, prepend=False, append=False))
        intervals.append(mask.start + mask.step * edges.reshape(-1, 2))
    return union(np.concatenate(intervals))
