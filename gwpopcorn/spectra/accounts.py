"""Where the time went that is not in the spectra."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.conditioning.cuts import REASONS
from gwpopcorn.conditioning.psd import (
    fewest_segments,
)
from gwpopcorn.core.errors import Check, Finding, InputError, warn

__all__ = ["AUTOGATED", "Mask", "NoCommonDataError", "account", "paired"]

Mask = NDArray[np.bool_]


def paired(mask: Mask) -> Mask:
    """Tell in which segments two or more detectors have passed, by a (segment, detector) `mask`."""
    return mask.sum(axis=1) >= 2


class NoCommonDataError(InputError):
    """The detectors that are `idle`, or all if none is named, share no usable segment."""

    def __init__(self, message: str, idle: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.idle = idle


AUTOGATED = "loud glitches"
# The fraction of the time that may be lost with no warning. The ends of the data and the user's own
# cuts are no surprise, and nor are a few glitches.
_TOLERATED = {
    **dict.fromkeys(["only one detector", "partial segments at the ends"], 1.0),
    **{REASONS[option]: 1.0 for option in ("keep", "veto", "gates")},
    AUTOGATED: 0.1,
}


def account(
    dropped: Mapping[str, float],
    passed: Mapping[str, Mask],
    recorded: Mask,
    detectors: Sequence[str],
    bins: Bins,
) -> dict[str, float]:
    """Add the time that each test in `passed` cost to `dropped`, and tell the user of losses."""
    duration = bins.segment_duration
    dropped, notes, before, surprising = dict(dropped), [], recorded, False
    for reason, after in passed.items():
        dropped[reason] = (paired(before).sum() - paired(after).sum()) * duration
        for name, count in zip(detectors, np.sum(before & ~after, axis=0), strict=True):
            if count:
                notes.append(f"{name} lost {count * duration:.10g} s ({reason})")
                surprising |= count > _TOLERATED.get(reason, 0) * len(recorded)
        before = after
    left = before[paired(before)]
    dropped = {reason: round(float(lost), 6) for reason, lost in dropped.items() if lost > 1e-6}
    causes = ", ".join(f"{lost:.10g} s ({reason})" for reason, lost in dropped.items())
    summary = f"used {len(left) * duration:.10g} s of data"
    if causes:
        summary += f" and dropped {causes}"
    summary = "; ".join([summary, *notes])

    is_used: Any = left.any(axis=0)
    if not is_used.all():
        if "too little data to estimate the noise" in dropped:
            summary += f"; a noise estimate needs {fewest_segments(duration)} whole segments"
        idle = [name for name, used in zip(detectors, is_used, strict=True) if not used]
        cause = f"no usable segment is shared with another detector; {summary}"
        raise NoCommonDataError(f"{', '.join(idle)}: {cause}", idle)
    if surprising or any(reason not in _TOLERATED for reason in dropped):
        warn(Finding(summary, Check.TIME_DROPPED))
    return dropped
