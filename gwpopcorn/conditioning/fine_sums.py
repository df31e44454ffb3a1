"""The cross-power at the full Fourier resolution, summed over groups of segments.

Keeping it for every segment would take M = `coarse_grain` times the room of `cross_power`. So it is
summed over groups of M or more successive segments, and segment j of a group stores the sums of
Fourier bin j of every coarse bin. `fine_cross_power` then has the dimensions of `cross_power`, and
goes wherever that goes. `fine_codes` gives the format.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations, pairwise
from typing import Any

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
        cells = _cell_of(np.asarray(segments), bins)
        self.cells, self._places = np.arange(cells[0], cells[-1] + 1), cells - cells[0]
        self._pairs = list(combinations(range(n_detectors), 2))
        self._duration = bins.segment_duration
        self.values = np.zeros((len(self.cells), len(self._pairs), 3, len(bins.notched)))

    def add(self, transforms: Sequence[ComplexArray], row: int = 0, first: int = 0) -> None:
        """Add each detector's `transforms`, from segment `row` on. The band starts at `first`."""
        # Late, because Numba is slow to import.
        from gwpopcorn.conditioning.fine_codes import add_products

        for k, (i, j) in enumerate(self._pairs):
            add_products(transforms[i], transforms[j], first, self._places[row:], k, self.values)

    def in_strain_units(self, factors: FloatArray) -> dict[str, NDArray[Any]]:
        """Scale and return the sums, given each detector's factor from its transforms to d(f)."""
        for k, (i, j) in enumerate(self._pairs):
            scale = 2 / self._duration * factors[i] * factors[j]
            self.values[:, k] *= np.array([scale, scale, scale**2]).reshape(3, -1)
        return {"cells": self.cells, "cell_sums": self.values}


_Cell = tuple[NDArray[np.int64], ComplexArray, FloatArray]  # segments, cross-power and sums


class CellGroups:
    """Joins cells, in order, into groups that have enough segments to store their sums.

    It appends the variables `FINE` to `rows`, with a row for each segment that was added.
    """

    def __init__(self, bins: Bins, rows: Scratch) -> None:
        self._bins, self._rows = bins, rows
        self._last_cell = None
        # The last full group waits, since it must take in any segments left over at the end.
        self._waiting: list[_Cell] = []
        self._filling: list[_Cell] = []

    def add(
        self,
        numbers: NDArray[np.int64],
        cross: ComplexArray,
        cells: NDArray[np.int64],
        sums: FloatArray,
    ) -> None:
        """Take the next segments, their cross-power, and the `CellSums` that they went into."""
        # Blocks can split a cell, and its first part then takes all of its segments.
        stops = np.searchsorted(_cell_of(numbers, self._bins), cells, "right")
        for cell, (start, stop), values in zip(cells, pairwise([0, *stops]), sums, strict=True):
            if cell != self._last_cell:
                if start == stop:  # a later task may hold its segments; these sums are then zero
                    continue
                self._start_group_if_full()
            self._filling.append((numbers[start:stop], cross[start:stop], values))
            self._last_cell = cell

    def finish(self) -> None:
        """Write the groups that are waiting."""
        self._start_group_if_full()
        self._write(self._waiting + self._filling)

    def _start_group_if_full(self) -> None:
        if sum(len(cell[0]) for cell in self._filling) >= self._bins.coarse_grain:
            self._write(self._waiting)
            self._waiting, self._filling = self._filling, []

    def _write(self, group: list[_Cell]) -> None:
        from gwpopcorn.conditioning.fine_codes import pack

        if not group:
            return
        numbers, crosses, sums = zip(*group, strict=True)
        cross = np.concatenate(crosses)
        size, codes = len(cross), np.zeros(cross.shape, np.uint32)
        if size >= self._bins.coarse_grain:
            codes = pack(reduce(np.add, sums), cross, self._bins.edges)
        start = numbers[0][0] * float(self._bins.segment_duration)
        values = codes, np.full(size, start), np.full(size, size, np.int32)
        self._rows.append(dict(zip(FINE, values, strict=True)))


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
    return whole, np.nan_to_num(codes).astype(np.uint32, copy=False)
