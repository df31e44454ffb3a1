"""The closed box: which segments of a run's spectra no search may see unshifted.

The mark is the coordinate ``closed``, in the file itself. So it goes wherever its segments go,
through a copy, a selection or a join, and needs no other file. Only a run changes it.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import SCHEMA_VERSION, SPECTRA, FloatArray, build, source_of
from gwpopcorn.io.files import HDF5_ERRORS, open_hdf5
from gwpopcorn.io.migrate import opened_in_format_2
from gwpopcorn.io.segment_lists import complement, overlapping

__all__ = ["check_open", "closed_in_file", "marked", "outside", "unmarked", "with_marks"]

Marks = NDArray[np.bool_]


def outside(starts: FloatArray, duration: float, opened: FloatArray) -> Marks:
    """Tell which segments are not wholly within the `opened` GPS intervals."""
    return overlapping(starts, duration, complement(opened))


def unmarked(spectra: xr.Dataset) -> xr.Dataset:
    """Return `spectra` with every segment open."""
    return spectra.drop_vars("closed", errors="ignore").assign_attrs(schema_version=SCHEMA_VERSION)


def marked(spectra: xr.Dataset, opened: FloatArray) -> xr.Dataset:
    """Return `spectra` with their segments closed, but for those in the `opened` GPS intervals."""
    closed = outside(spectra["gps_start"].values, spectra.attrs["segment_duration"], opened)
    marks = build(SPECTRA, {"closed": closed} if closed.any() else {}, {})
    return unmarked(spectra).assign_coords(marks.coords)


def with_marks(spectra: xr.Dataset) -> xr.Dataset:
    """Return `spectra` with the marks that a run's file of format 2 had no place for."""
    if "closed" in spectra.variables:
        return spectra
    version, has_slides = spectra.attrs["schema_version"], "slide_phases" in spectra
    opened = opened_in_format_2(Path(source_of(spectra)), version, has_slides)
    return spectra if opened is None else marked(spectra, opened)


def closed_in_file(path: Path, by_marks_alone: bool = False) -> tuple[FloatArray, Marks]:
    """Return the GPS start of each segment in a run's file, and whether it is closed.

    This is far quicker than `load`. A file that cannot be read has no segments. A file of format 2
    has no marks, so unless it is judged `by_marks_alone`, its folder decides.
    """
    try:
        with open_hdf5(path) as file:
            starts, has_slides = file["gps_start"][()], "slide_phases" in file
            if "closed" in file:
                return starts, file["closed"][()] > 0
            version, duration = (
                file.attrs[x].item() for x in ("schema_version", "segment_duration")
            )
    except HDF5_ERRORS:
        return np.zeros(0), np.zeros(0, bool)
    opened = None if by_marks_alone else opened_in_format_2(path, version, has_slides)
    if opened is None:
        return starts, np.zeros(len(starts), bool)
    return starts, outside(starts, duration, opened)


def check_open(spectra: xr.Dataset) -> None:
    """Raise `InputError` if any segment of `spectra` is closed."""
    closed = with_marks(spectra).variables.get("closed")
    if closed is not None and closed.values.any():
        raise InputError(
            f"{source_of(spectra)} holds the true data of a blind run, whose box is closed. Give "
            "search the run's folder, and it stays blind; or open the box, with the same run "
            "command without --blind"
        )
