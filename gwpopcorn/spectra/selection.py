"""Vetoes, notches and a narrower band for spectra that are already made."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.conditioning.cuts import Cuts, as_given
from gwpopcorn.conditioning.fine_sums import bin_size, first_fourier_bins, whole_groups
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import Check, Finding, InputError, check_number, warn
from gwpopcorn.core.schema import FloatArray, encoded, source_of
from gwpopcorn.core.units import accepts_units
from gwpopcorn.io.joining import reconciled
from gwpopcorn.io.segment_lists import as_notches, overlapping, union, within

__all__ = ["NothingLeftError", "select_spectra"]


class NothingLeftError(InputError):
    """A selection leaves none of the segments."""


def _in_time(spectra: xr.Dataset, keep: Any, veto: Any) -> xr.Dataset:
    detectors, starts = spectra["detector"].values.tolist(), spectra["gps_start"].values
    duration = spectra.attrs["segment_duration"]
    attrs: dict[str, Any] = {}
    span, dropped = (starts.min(), starts.max() + duration), np.zeros(len(starts), bool)
    for option, removed in Cuts.of(detectors, keep, veto, None, {}).removed.items():
        earlier, attrs[option] = recorded(spectra.attrs, option, {}), {}
        for name, intervals in removed.items():
            touched = overlapping(starts, duration, intervals)
            if "observing" in spectra:
                touched &= spectra["observing"].sel(detector=name).values > 0
            dropped |= touched
            if name in earlier:
                intervals = union(np.r_[intervals, as_given(option, union(earlier[name]))])
            attrs[option][name] = within(as_given(option, intervals), *span).tolist()
    if dropped.all():
        raise NothingLeftError(f"keep and veto leave no segment of {source_of(spectra)}")
    left = spectra.isel(segment=np.flatnonzero(~dropped)) if dropped.any() else spectra
    return left.assign_attrs(encoded(attrs))


def _without_lines(spectra: xr.Dataset, notched: NDArray[np.bool_]) -> xr.Dataset:
    """Take the `notched` Fourier bins, (bin, Fourier bin in it), out of the mean cross-power.

    A coherent line is steady, so the mean over a group of segments is all that must go.
    """
    # Late, because Numba is slow to import.
    from gwpopcorn.conditioning.fine_codes import pack, unpack

    dims = ("segment", "frequency", "baseline")
    cross = np.array(spectra["cross_power"].transpose(*dims).values)
    counts = spectra["n_averages"].isel(segment=0, missing_dims="ignore").values.astype(float)
    times, (n_bins, size) = spectra["gps_start"].values, notched.shape
    edges = size * (np.arange(n_bins)[:, None] + [0, 1])
    groups, codes = whole_groups(spectra, size)
    lines, centres, left = [], [], np.ones(len(cross), bool)
    for rows in groups:
        group, sums = cross[rows], np.zeros((cross.shape[2], 3, n_bins, size))
        if not all(unpack(codes[rows, :, b], group[..., b], counts, x) for b, x in enumerate(sums)):
            continue
        lost = (notched & (sums[:, 2] > 0)).sum(axis=-1).T  # Fourier bins, (bin, baseline)
        kept = counts[:, None] - lost
        sums *= ~notched
        real, imag, _ = sums.sum(axis=-1).transpose(1, 2, 0)
        present = group != 0
        # The group's Σ cross is to be the mean of C over the Fourier bins that are kept.
        excess = group.sum(axis=0) - (real + 1j * imag) / np.maximum(kept, 1)
        line = excess / np.maximum(present.sum(axis=0), 1) * (lost * kept > 0)
        cross[rows] = group = group - line * present
        codes[rows], left[rows] = pack(sums.reshape(len(sums), 3, -1), group, edges), False
        lines.append(line)
        centres.append(times[rows].mean())
    if not lines:
        return spectra.isel(frequency=~notched.any(axis=1))
    # The few segments outside any whole group take the line of the nearest.
    order = np.argsort(centres)
    nearest = np.interp(times[left], np.sort(centres), np.arange(len(order))).round().astype(int)
    cross[left] -= np.array(lines)[order[nearest]] * (cross[left] != 0)
    # No cross-power can exceed the geometric mean of the auto-powers.
    hit = notched.any(axis=1)
    auto = spectra["auto_power"].transpose("segment", "frequency", "detector").values[:, hit]
    first, second = np.triu_indices(auto.shape[-1], 1)
    most = np.sqrt(auto[..., first]) * np.sqrt(auto[..., second])
    cross[:, hit] *= np.minimum(most / np.maximum(np.abs(cross[:, hit]), 1e-300), 1)
    changed = {
        "cross_power": (dims, cross, spectra["cross_power"].attrs),
        "fine_cross_power": (dims, codes, spectra["fine_cross_power"].attrs),
        "n_averages": spectra.variables["n_averages"] - xr.Variable("frequency", lost.max(axis=1)),
    }
    return spectra.assign(changed)


def _notched(spectra: xr.Dataset, bands: FloatArray) -> xr.Dataset:
    attrs = spectra.attrs
    duration, size = attrs["segment_duration"], bin_size(spectra)
    frequency = spectra["frequency"].values
    firsts = first_fourier_bins(spectra)
    starts = np.round(frequency * duration - (size - 1) / 2) if firsts is None else firsts
    f_high = (starts.max() + 2 * size + 1) / duration
    every = Bins(duration, 1 / duration, f_high, 1, tuple(map(tuple, bands)))
    notched = every.notched[(starts[:, None] + np.arange(size) - 1).astype(int).clip(0)]
    lost = notched.any(axis=1) if firsts is None else notched.mean(axis=1) > 0.5
    spectra, notched = spectra.isel(frequency=~lost), notched[~lost]
    if "slide_phases" in spectra:
        kept = xr.Variable(
            ("frequency", "slide_part"), np.repeat(~notched, 2, axis=1).astype(np.int8)
        )
        spectra = spectra.assign(slide_phases=spectra.variables["slide_phases"] * kept)
    if notched.any():
        # Late, because Numba is slow to import.
        from gwpopcorn.likelihood.data import Data
        from gwpopcorn.ssi.settings import RobustSettings
        from gwpopcorn.ssi.uneven_bins import uneven_bands

        # A line's noise stays in each segment, but the sums that show it are about to go.
        uneven = uneven_bands(Data(spectra, every_bin=True), RobustSettings())
        if uneven:
            spectra = spectra.assign_attrs(encoded({"uneven_before_notches": uneven}))
        spectra = _without_lines(spectra, notched)
    record = {
        name: union([*recorded(attrs, name, []), *bands.tolist()]).clip(max=1e6).tolist()
        for name in ("notches", "later_notches")
    }
    return spectra.assign_attrs(encoded(record))


@accepts_units
def select_spectra(
    spectra: xr.Dataset,
    *,
    keep: Any = None,
    veto: Any = None,
    notches: Any = None,
    f_low: float | None = None,
    f_high: float | None = None,
) -> xr.Dataset:
    """Apply further vetoes, notches or a narrower band to spectra, without their strain.

    Parameters
    ----------
    spectra
        From `compute_spectra` or `load`.
    keep, veto
        As for `compute_spectra`. A segment goes if any of its detectors loses part of it.
    notches
        As for `compute_spectra`. A bin goes if over half of it is notched. From the others the
        notched frequencies' mean cross-power is taken out, which removes a coherent line.
    f_low, f_high
        The bins that lie wholly between these, in Hz, are kept.

    Notes
    -----
    DSI's matched filters keep the band and the notches that they were made with.

    Raises
    ------
    InputError
        If a setting is invalid, or nothing is left.
    """
    selected, source = reconciled(spectra), source_of(spectra)
    half = (selected.attrs["frequency_resolution"] - 1 / selected.attrs["segment_duration"]) / 2
    for name, limit, sign in ("f_low", f_low, 1), ("f_high", f_high, -1):
        if limit is not None:
            check_number(name, limit, positive=True)
            if sign * (limit - selected.attrs.get(name, limit)) < 0:
                end = selected.attrs[name]
                text = f"{source} stops at {end:g} Hz, so {name}={limit:g} adds nothing"
                warn(Finding(text, Check.BEYOND_BAND, subject=name))
            selected = selected.isel(
                frequency=sign * (selected["frequency"].values - limit) >= half - 1e-9
            )
    if notches is not None and selected.sizes["frequency"]:
        selected = _notched(selected, as_notches(notches, "notches"))
    if not selected.sizes["frequency"]:
        raise InputError(f"the band and the notches leave no frequency of {source}")
    if keep is not None or veto is not None:
        selected = _in_time(selected, keep, veto)
    selected.encoding["source"] = source
    return selected
