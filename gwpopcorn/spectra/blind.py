"""A closed box: spectra in which a time slide takes the place of the data.

No merger is coincident in them, and everything else is as it was, so every check can be made before
the answer is seen. A merger remains in each detector alone, like a glitch. So that its time does
not show, the rows also exchange their times within each block.
"""

from itertools import combinations

import numpy as np
import xarray as xr

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.conditioning.fine_sums import FINE, CellGroups, CellSums
from gwpopcorn.conditioning.slides import block_length, segment_numbers
from gwpopcorn.core.schema import SPECTRA, build, source_of
from gwpopcorn.core.scratch import Scratch
from gwpopcorn.dsi.slides import as_unshifted, first_slide
from gwpopcorn.spectra.selection import NothingLeftError

__all__ = ["blinded"]


def _cross_powers(slid: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the cross-power and its fine sums, from each detector's phases and auto-power."""
    codes = slid["slide_phases"].transpose("detector", "segment", "frequency", ...).values
    fourier, auto = codes.astype(float).view(complex), slid["auto_power"]
    power = (auto * slid["n_averages"]).transpose("detector", "segment", "frequency").values
    fourier *= np.sqrt(power / np.maximum(np.sum(np.abs(fourier) ** 2, axis=-1), 1))[..., None]
    pairs = [np.vecdot(first, second) for first, second in combinations(fourier, 2)]
    fields = {"cross_power": np.stack(pairs, axis=-1) / slid["n_averages"].values[:, None]}
    if FINE[0] not in slid:
        return fields
    # In the codes every bin is full, as in this band.
    duration, (count, size) = slid.attrs["segment_duration"], fourier.shape[2:]
    bins = Bins(duration, 1 / duration, (count * size + 1) / duration, size)
    numbers = segment_numbers(slid["gps_start"], duration)
    sums = CellSums(numbers, len(fourier), bins)
    sums.add(list(fourier.reshape(*fourier.shape[:2], -1)))
    fine = Scratch(len(numbers))
    groups = CellGroups(bins, fine)
    groups.add(numbers, fields["cross_power"], sums.cells, sums.values)
    groups.finish()
    return fields | fine.arrays


def blinded(spectra: xr.Dataset) -> xr.Dataset:
    """Return the first time slide of a job's `spectra`, as if it were the data."""
    times, duration = spectra["gps_start"].values, spectra.attrs["segment_duration"]
    numbers = segment_numbers(times, duration)
    rows = first_slide(spectra)
    if "observing" in spectra:
        seen = spectra["observing"].transpose("segment", "detector").values
        rows = rows[(np.take_along_axis(seen, rows, 0) == seen[rows[:, 0]]).all(axis=1)]
    blocks = np.split(
        rows, np.flatnonzero(np.diff(numbers[rows[:, 0]] // block_length(duration))) + 1
    )
    blocks = [block for block in blocks if len(block) > 1]
    if not blocks:
        raise NothingLeftError(f"{source_of(spectra)} is too short for a time slide")
    labels = np.concatenate(blocks)[:, 0]
    rows = np.concatenate([np.roll(block, len(block) // 2, axis=0) for block in blocks])

    partners = {
        "segment": xr.Variable(("segment", "detector"), rows),
        "detector": xr.Variable("detector", np.arange(rows.shape[1])),
    }
    exchanged = {
        name: x.isel(partners).transpose(*x.dims)
        for name, x in spectra.variables.items()
        if {"segment", "detector"} <= set(x.dims) and name not in ("observing", "slide_bank_offset")
    }
    slid = spectra.isel(segment=rows[:, 0]).assign(exchanged)
    slid = slid.assign_coords(gps_start=slid["gps_start"].copy(data=times[labels]))
    fields = _cross_powers(slid) | {"slide_origin": times[rows]}
    slid = as_unshifted(slid.assign(build(SPECTRA, fields, {})), numbers[rows])
    slid.encoding["source"] = source_of(spectra)
    return slid.assign_attrs(blind=1)
