"""Time slides from the spectra themselves, which costs each slide one sum of the likelihood.

Spectra that are made for slides keep each detector's phases. With its auto-powers, those give the
cross-power of one detector's segment and another's at a different time.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.conditioning.slides import partners
from gwpopcorn.core.numerics import compiled
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.likelihood.data import OVER_NOISE, POWERS, Batch, BatchReader, pairs_of

__all__ = ["LONGEST_HOLE", "PhaseSlider", "parts_to_slide"]

LONGEST_HOLE = 64
"""In s. Across a longer hole the noise may have changed, so the two sides are slid separately."""
_PART = 4096  # segments


def parts_to_slide(n_segments: int) -> list[slice]:
    """Return the segments that are read, and slid, at once."""
    each = np.array_split(np.arange(n_segments), -(-n_segments // _PART))
    return [slice(rows[0], rows[-1] + 1) for rows in each]


@compiled
def _cross(
    first: NDArray[np.int8],
    second: NDArray[np.int8],
    scale: FloatArray,
    rows: NDArray[np.intp],
    out: ComplexArray,
) -> None:
    """Write into `out`, (bin, row), the products of the codes' `rows`, times each one's `scale`."""
    for n in range(len(rows)):
        i, j = rows[n, 0], rows[n, 1]
        for k in range(first.shape[1]):
            a, b = first[i, k], second[j, k]
            real, imag = np.int32(0), np.int32(0)
            for f in range(0, len(a), 2):
                real += np.int32(a[f]) * b[f] + np.int32(a[f + 1]) * b[f + 1]
                imag += np.int32(a[f]) * b[f + 1] - np.int32(a[f + 1]) * b[f]
            out[k, n] = complex(real, imag) * (scale[0, k, i] * scale[1, k, j])


def _rings(
    gps: FloatArray, observing: NDArray[np.bool_], duration: float
) -> list[NDArray[np.intp]]:
    """Return the rows of each stretch of time that share their detectors."""
    stretch = np.r_[0, np.abs(np.diff(gps)) > LONGEST_HOLE + duration].cumsum()
    labels = np.unique(np.c_[stretch, observing], axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]


@dataclass(frozen=True)
class PhaseSlider:
    """Pairs the detectors' powers anew, in segments of this `duration`. It holds no data."""

    reader: BatchReader
    duration: float
    reads = (*POWERS, *OVER_NOISE, "slide_phases", "slide_origin", "gps_start")

    def __call__(self, part: xr.Dataset, n_slides: int) -> Iterator[Iterator[Batch]]:
        """Yield the batches of each slide of a `part` of the spectra."""
        phases = part.variables["slide_phases"].transpose("detector", "segment", "frequency", ...)
        codes = np.ascontiguousarray(phases.values[list(self.reader.detectors)])
        batches, filtered = list(self.reader.batches(part)), self.reader.filtered(part)
        whole, size = Batch.join(batches), len(batches[0])
        norms = np.einsum("dskf,dskf->dks", codes, codes, dtype=np.int32)
        scale = np.sqrt(whole.auto / np.maximum(norms, 1)) * whole.observing[:, None]
        rings = _rings(part["gps_start"].values, whole.observing.T, self.duration)

        def paired(rows: NDArray[np.intp]) -> Batch:
            """Return the batch in which each detector has its own column of `rows`."""
            cross = np.empty((*whole.cross.shape[:2], len(rows)), complex)
            for out, pair in zip(cross, pairs_of(len(codes)), strict=True):
                _cross(codes[pair[0]], codes[pair[1]], scale[pair], rows[:, pair].copy(), out)
            auto, inverse_noise = (
                np.array([x.take(own, axis=-1) for x, own in zip(values, rows.T, strict=True)])
                for values in (whole.auto, whole.inverse_noise)
            )
            outputs = {
                name: np.take_along_axis(filtered[name], rows, 0)
                for name in filtered.keys() & OVER_NOISE
            }
            return Batch(auto, cross, inverse_noise, whole.n_averages, outputs)

        def slid(slide: int) -> Iterator[Batch]:
            each = [np.empty((0, len(codes)), np.intp)]
            for ring in rings:
                seen = whole.observing[:, ring[0]]
                own = partners(ring, int(seen.sum()), slide)
                each.append(own[:, np.maximum(seen.cumsum() - 1, 0)])
            rows = np.concatenate(each)
            if "slide_origin" in part:  # a slide of a slide must not undo it
                origin = self.reader.values(part, "slide_origin")
                origin = np.take_along_axis(origin[:, list(self.reader.detectors)], rows, 0)
                origin = np.sort(np.where(whole.observing.T[rows[:, 0]], origin, np.nan))
                rows = rows[~(np.diff(origin) == 0).any(axis=1)]
            return (paired(rows[start : start + size]) for start in range(0, len(rows), size))

        return map(slid, range(n_slides))
