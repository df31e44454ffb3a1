"""Where the time went that is not in the spectra."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.conditioning.cuts import REASONS
from gwpopcorn.conditioning.psd import fewest_segments
from gwpopcorn.errors import InputError, warn

__all__ = ["AUTOGATED", "NoCommonDataError", "account"]


class NoCommonDataError(InputError):
    """Some detectors, which the message starts with, share no usable segment with another."""


_Mask = NDArray[np.bool_]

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
    passed: Mapping[str, _Mask],
    recorded: _Mask,
    detectors: Sequence[str],
    bins: Bins,
) -> dict[str, float]:
    """Add the time that each test in `passed` cost to `dropped`, and tell the user of losses."""
    duration = bins.segment_duration
    dropped, notes, before = dict(dropped), [], recorded
    n_kept, surprising = len(recorded), False
    for reason, after in passed.items():
        n_before, n_kept = n_kept, int(np.sum(after.sum(axis=1) >= 2))
        dropped[reason] = (n_before - n_kept) * duration
        for name, count in zip(detectors, np.sum(before & ~after, axis=0), strict=True):
            if count:
                notes.append(f"{name} lost {count * duration:.10g} s ({reason})")
                tolerated = _TOLERATED.get(reason, 0) * len(recorded)
                surprising |= count > tolerated
        before = after
    dropped = {reason: round(float(lost), 6) for reason, lost in dropped.items() if lost > 1e-6}
    causes = ", ".join(f"{lost:.10g} s ({reason})" for reason, lost in dropped.items())
    summary = f"used {n_kept * duration:.10g} s of data" + (causes and f" and dropped {causes}")
    summary = "; ".join([summary, *notes])

    paired = before[before.sum(axis=1) >= 2].any(axis=0)
    if not paired.all():
        if "too little data to estimate the noise" in dropped:
            summary += f"; a noise estimate needs {fewest_segments(duration)} whole segments"
        idle = ", ".join(name for name, used in zip(detectors, paired, strict=True) if not used)
        raise NoCommonDataError(
            f"{idle}: no usable segment is shared with another detector; {summary}"
        )
    if surprising or any(reason not in _TOLERATED for reason in dropped):
        warn(summary)
    return dropped
