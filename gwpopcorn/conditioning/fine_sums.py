"""The cross-power at the full Fourier resolution, summed over groups of segments.

Keeping it for every segment would take M = `coarse_grain` times the room of `cross_power`. So it is
summed over groups of M or more successive segments, and segment j of a group stores the sums of
Fourier bin j of every coarse bin. `fine_cross_power` then has the dimensions of `cross_power`, and
goes wherever that goes. `fine_codes` gives the format.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.core.scratch import Scratch

__all__ = ["FINE", "CellGroups", "CellSums", "bin_size", "first_fourier_bins", "whole_groups"]

FINE = ("fine_cross_power", "fine_group", "fine_group_size")

# Segments. Shorter cells cost time, and longer ones lose more when a single segment is dropped.
_SHORTEST_CELL = 32


def _cell_of(numbers: NDArray[np.int64], bins: Bins) -> NDArray[np.int64]:
    return numbers // max(int(bins.coarse_grain), _SHORTEST_CELL)


class CellSums:
    """Σ Re c, Σ Im c and Σ |c|² of each Fourier bin's cross-power c, in GPS-aligned cells.

    Attributes
    ----------
    cells
        The number of each cell that `segments` reach.
    values
        The sums, of shape (cell, baseline, 3, Fourier bin).
    """

    def __init__(self, segments: ArrayLike, n_detectors: int, bins: Bins) -> None:
        own = _cell_of(np.asarray(segments), bins)
        self.cells, self._places = np.arange(own[0], own[-1] + 1), own - own[0]
        self._pairs, self._duration = (
            list(combinations(range(n_detectors), 2)),
            bins.segment_duration,
        )
        self.values = np.zeros((len(self.cells), len(self._pairs), 3, len(bins.notched)))

    def add(self, transforms: Sequence[ComplexArray], row: int = 0, first: int = 0) -> None:
        """Add each detector's `transforms`, from segment `row` on. The band starts at `first`."""
        # Late, because Numba is slow to import.
        from gwpopcorn.conditioning.fine_codes import add_products

        for k, (i, j) in enumerate(self._pairs):
            add_products(transforms[i], transforms[j], first, self._places[row:], k, self.values)

    def to_strain_units(self, factors: FloatArray) -> None:
        """Scale the sums, given each detector's factor from its transforms to d(f)."""
        for k, (i, j) in enumerate(self._pairs):
            scale = 2 / self._duration * factors[i] * factors[j]
            self.values[:, k] *= np.array([scale, scale, scale**2]).reshape(3, -1)


class CellGroups:
    """Joins cells, in order, into groups that have enough segments to store their sums.

    Attributes
    ----------
    rows
        The variables ``fine_...`` of the spectra, with a row for each segment that was added.
    """

    def __init__(self, bins: Bins, capacity: int, scratch: Scratch) -> None:
        names = ("fine_cross_power", "fine_group", "fine_group_size")
        self.rows = {name: scratch.rows(capacity) for name in names}
        self._bins = bins
        self._cell: int | None = None
        # The last full group waits, since it must take in any segments left over at the end.
        self._waiting: list[tuple[NDArray[np.int64], ComplexArray, FloatArray]] = []

    def add(
        self,
        numbers: NDArray[np.int64],
        cross: ComplexArray,
        cells: NDArray[np.int64],
        sums: FloatArray,
    ) -> None:
        """Take the next segments, their cross-power, and the `CellSums` that they went into."""
        own, start = _cell_of(numbers, self._bins), 0
        stops = np.searchsorted(own, cells, "right").tolist()
        for cell, stop, values in zip(cells.tolist(), stops, sums, strict=True):
            rows, start = slice(start, stop), stop
            # Blocks can split a cell, and its first part then takes all of its segments.
            if cell == self._cell or (rows.start < stop and not self._last_is_full()):
                self._waiting.append((numbers[rows], cross[rows], values))
                self._join_last_two()
            elif rows.start < stop:
                if len(self._waiting) == 2:
                    self._write(*self._waiting.pop(0))
                self._waiting.append((numbers[rows], cross[rows], values))
            else:
                # A later task may hold the cell's segments; these sums are then zero.
                continue
            self._cell = cell

    def finish(self) -> None:
        """Write the groups that are waiting."""
        if not self._last_is_full():
            self._join_last_two()
        while self._waiting:
            self._write(*self._waiting.pop(0))

    def _last_is_full(self) -> bool:
        return not self._waiting or len(self._waiting[-1][0]) >= self._bins.coarse_grain

    def _join_last_two(self) -> None:
        if len(self._waiting) > 1:
            numbers, cross, sums = zip(*self._waiting[-2:], strict=True)
            self._waiting[-2:] = [(np.concatenate(numbers), np.concatenate(cross), np.add(*sums))]

    def _write(self, numbers: NDArray[np.int64], cross: ComplexArray, sums: FloatArray) -> None:
        from gwpopcorn.conditioning.fine_codes import pack

        size, codes = len(numbers), np.zeros(cross.shape, np.uint32)
        if size >= self._bins.coarse_grain:
            pack(sums, cross, self._bins.edges, codes)
        start = numbers[0] * float(self._bins.segment_duration)
        self.rows["fine_cross_power"].append(codes)
        self.rows["fine_group"].append(np.full(size, start))
        self.rows["fine_group_size"].append(np.full(size, size, np.int32))


def bin_size(spectra: xr.Dataset) -> int:
    """Return the number of Fourier bins in a whole bin, before any notch."""
    return round(float(spectra.attrs["frequency_resolution"] * spectra.attrs["segment_duration"]))


def first_fourier_bins(spectra: xr.Dataset) -> FloatArray | None:
    """Return the index of each bin's first Fourier bin, or None if there are no fine sums."""
    duration, frequency = spectra.attrs["segment_duration"], spectra["frequency"].values
    if "f_low" not in spectra.attrs or not all(name in spectra for name in FINE):
        return None
    size = bin_size(spectra)
    first = max(np.ceil(round(spectra.attrs["f_low"] * duration, 9)), 1)
    return np.asarray(first + size * ((frequency * duration - first + 0.5) // size))


def whole_groups(part: xr.Dataset, size: int) -> tuple[list[NDArray[np.intp]], NDArray[np.uint32]]:
    """Return the rows, in order of time, of each group that has all its segments; and the codes."""
    # Joining with spectra that lack these variables fills them with NaN.
    codes = part.variables["fine_cross_power"].transpose("segment", "frequency", "baseline").values
    group, sizes = (np.nan_to_num(part[name].values) for name in FINE[1:])
    order = np.lexsort((part["gps_start"].values, group))
    groups = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    whole = [rows for rows in groups if len(rows) == sizes[rows[0]] >= size]
    return whole, np.nan_to_num(codes).astype(np.uint32)
