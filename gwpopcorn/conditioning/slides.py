"""Time slides by whole segments: which segment of each detector goes with which.

Within a ring of segments, slide number s pairs the first detector's segment n with detector k's
segment n - k s, in a circle. The bank's rings are only minutes long. So once it has used every
shift, it goes through them again with each segment turned in a circle too.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core.schema import ComplexArray, FloatArray

__all__ = [
    "MOST_TURNS",
    "block_length",
    "distinct_shifts",
    "partners",
    "phase_codes",
    "ring_shifts",
    "segment_numbers",
    "turns",
]

_STEPS = 127 / 4  # in a code, for the root mean square of its bin
_BLOCK_SECONDS = 256
MOST_TURNS = 16  # of a segment, which are then still a tenth of a second apart
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples stay farthest apart on a circle


def segment_numbers(gps_start: ArrayLike, segment_duration: float) -> NDArray[np.int64]:
    """Return how many segments come before each, since GPS time began."""
    return np.round(np.asarray(gps_start) / segment_duration).astype(np.int64)


def block_length(segment_duration: float) -> int:
    """Return the number of segments that are whitened, filtered and slid together.

    Block ``b`` starts with segment ``b`` times that.
    """
    return max(1, round(_BLOCK_SECONDS / segment_duration))


def distinct_shifts(shifts: Iterable[int], length: Any, n_detectors: int) -> Iterator[int]:
    """Yield the `shifts` that give every pair of detectors a new offset of 1 or more, in a ring."""
    used: set[tuple[int, Any]] = set()
    for shift in shifts:
        offsets = {(apart, apart * shift % length) for apart in range(1, n_detectors)}
        if used.isdisjoint(offsets) and all(1 <= lag <= length - 1 for _, lag in offsets):
            used |= offsets
            yield shift


@lru_cache(maxsize=256)
def ring_shifts(length: int, n_detectors: int) -> tuple[int, ...]:
    """Return the distinct shifts, in segments, of a ring of `length` segments."""
    return tuple(distinct_shifts(range(1, length), length, n_detectors))


def partners(ring: NDArray[np.intp], n_detectors: int, slide: int) -> NDArray[np.intp]:
    """Return the entries of `ring` that go together, (row, detector), in `slide`, from 0.

    A short ring goes through its shifts again, and one that has none gives no rows.
    """
    shifts = ring_shifts(len(ring), n_detectors)
    if not shifts:
        return np.empty((0, n_detectors), np.intp)
    delays = np.arange(n_detectors) * shifts[slide % len(shifts)]
    return ring[(np.arange(len(ring))[:, None] - delays) % len(ring)]


def turns(length: int, n_detectors: int, n_slides: int) -> FloatArray:
    """Return the fraction of a segment by which each slide of a ring of this `length` is turned."""
    return np.arange(n_slides) // max(len(ring_shifts(length, n_detectors)), 1) * _GOLDEN % 1


def phase_codes(fourier: ComplexArray, bins: Bins) -> NDArray[np.int8]:
    """Return whitened transforms, (segment, detector, Fourier bin), in 8 bits for each part.

    The codes are (segment, detector, bin, Re and Im of each Fourier bin in it). With the bins'
    auto-powers they give the cross-power of any two segments, with 0.02% more variance.
    """
    size = int(bins.coarse_grain)
    padded = np.zeros((*fourier.shape[:2], -(-fourier.shape[2] // size), 2 * size))
    padded.reshape(*fourier.shape[:2], -1)[..., : 2 * fourier.shape[2]] = fourier.view(float)
    parts = padded[:, :, bins.edges[:, 0] // size]
    rms = np.sqrt(np.einsum("...k,...k->...", parts, parts) / size)
    parts *= (_STEPS / np.where(rms > 0, rms, 1))[..., None]
    return np.rint(parts, out=parts).clip(-127, 127, out=parts).astype(np.int8)
