"""The GPS-aligned grid of segments: which of them have data, and where the rest of the time went.

Segment number ``k`` starts at GPS time ``k T``. It begins with the sample nearest to that time,
and `FiniteRun.delay` records by how much that sample is late.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.schema import FloatArray
from gwpopcorn.io.segment_lists import true_runs
from gwpopcorn.strain.stretches import NetworkStrain, Stretch

__all__ = [
    "FiniteRun",
    "finite_runs",
    "has_segments",
    "own_segments",
    "recorded_segments",
    "stretches_near",
    "unrecorded_seconds",
    "whole_block",
]


@dataclass(frozen=True, eq=False)
class FiniteRun:
    """Finite samples with no gap, and the segments of one block that lie wholly inside them.

    Parameters
    ----------
    size
        Samples in a segment.
    segments
        The numbers of those segments. There may be none.
    first
        Index in `values` at which the first of them starts.
    delay
        Time from the start of a segment to its first sample, in s: at most half a sample.
    """

    values: FloatArray
    size: int
    segments: range
    first: int
    delay: float


def _origin(stretch: Stretch, duration: float) -> tuple[int, int, float]:
    """Return the samples in a segment, the index at which segment 0 would start, and the delay."""
    size = round(stretch.rate * duration)
    nearby = math.floor(stretch.start / duration)
    index = stretch.index(nearby * duration)
    delay = (stretch.start - nearby * duration) + index / stretch.rate
    return size, index - nearby * size, delay


def _whole_segments(low: int, high: int, size: int, origin: int) -> range:
    """Return the segments made only of samples with ``low <= index < high``."""
    return range(-((origin - low) // size), (high - origin) // size)


def stretches_near(
    stretches: Sequence[Stretch], block: range, duration: float, margin: float
) -> Sequence[Stretch]:
    """Return those of one detector's stretches that come within `margin` seconds of `block`."""
    start, end = block.start * duration - margin, block.stop * duration + margin
    earliest = bisect_right(stretches, start, key=lambda stretch: stretch.end)
    return stretches[earliest : bisect_left(stretches, end, key=lambda stretch: stretch.start)]


def finite_runs(
    stretches: Sequence[Stretch], block: range, duration: float, margin: float
) -> list[FiniteRun]:
    """Return one detector's good data from `margin` seconds before `block` to as long after."""
    runs = []
    for stretch in stretches_near(stretches, block, duration, margin):
        size, origin, delay = _origin(stretch, duration)
        extra = round(margin * stretch.rate)
        offset = max(origin + block.start * size - extra, 0)
        stop = max(origin + block.stop * size + extra, 0)
        values = np.asarray(stretch.values[offset:stop], dtype=np.float64)
        origin -= offset
        for low, high in _finite_spans(values, shortest=size):
            whole = _whole_segments(low, high, size, origin)
            segments = range(max(whole.start, block.start), min(whole.stop, block.stop))
            first = origin + segments.start * size - low if segments else 0
            runs.append(FiniteRun(values[low:high], size, segments, first, delay))
    return runs


def whole_block(stretches: Sequence[Stretch], block: range, duration: float) -> FloatArray | None:
    """Return the samples, (segment, sample), if one stretch holds them all with no delay."""
    for stretch in stretches:
        size, origin, delay = _origin(stretch, duration)
        low, high = origin + block.start * size, origin + block.stop * size
        if not delay and low >= 0 and high <= len(stretch.values):
            return np.asarray(stretch.values[low:high], dtype=np.float64).reshape(-1, size)
    return None


def _finite_spans(values: FloatArray, shortest: int) -> list[list[int]]:
    # Any NaN or infinity survives a dot product, which is quicker than a test of each sample.
    with np.errstate(all="ignore"):
        all_finite = math.isfinite(values @ values)
    if all_finite:
        return [[0, len(values)]] if len(values) else []
    return true_runs(np.isfinite(values), shortest).tolist()


def _recorded(stretch: Stretch, duration: float) -> range:
    size, origin, _ = _origin(stretch, duration)
    return _whole_segments(0, len(stretch.values), size, origin)


def own_segments(stretches: Sequence[Stretch], duration: float) -> NDArray[np.int64]:
    """Return the numbers of the segments that one detector recorded in full."""
    whole = [range(0), *(_recorded(stretch, duration) for stretch in stretches)]
    return np.concatenate([np.arange(span.start, span.stop) for span in whole])


def has_segments(
    strain: NetworkStrain, numbers: NDArray[np.int64], duration: float
) -> NDArray[np.bool_]:
    """Tell which detectors recorded each of the segments `numbers` in full."""
    return np.column_stack([np.isin(numbers, own_segments(x, duration)) for x in strain.values()])


def recorded_segments(
    strain: NetworkStrain, duration: float
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return the segments that two or more detectors recorded in full, and which ones did."""
    each = [own_segments(stretches, duration) for stretches in strain.values()]
    numbers, counts = np.unique(np.concatenate(each), return_counts=True)
    numbers = numbers[counts >= 2]
    return numbers, has_segments(strain, numbers, duration)


def unrecorded_seconds(strain: NetworkStrain, duration: float, n_recorded: int) -> dict[str, float]:
    """Give the reasons for all time, first sample to last, outside the recorded segments."""
    extents = [(stretches[0].start, stretches[-1].end) for stretches in strain.values()]
    span = max(end for _, end in extents) - min(start for start, _ in extents)
    shared = _shared_length(extents)
    n_possible = _shared_length(
        (_recorded(stretches[0], duration).start, _recorded(stretches[-1], duration).stop)
        for stretches in strain.values()
    )
    return {
        "only one detector": span - shared,
        "partial segments at the ends": shared - n_possible * duration,
        "gaps": (n_possible - n_recorded) * duration,
    }


def _shared_length(intervals: Iterable[tuple[float, float]]) -> float:
    """Return the length covered by two or more `intervals`."""
    limits = np.array(list(intervals), dtype=np.float64)
    edges = np.unique(limits)
    cover = (limits[:, :1] <= edges[:-1]) & (edges[1:] <= limits[:, 1:])
    return float(np.diff(edges) @ (cover.sum(axis=0) >= 2))
