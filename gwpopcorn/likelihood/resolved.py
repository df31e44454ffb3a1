"""Setting aside the segments of catalogued mergers: docs/method.md, "Resolved mergers"."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import Check, Finding, InputError, check_number
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.io.catalogues import as_catalogue
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.model import Model
from gwpopcorn.likelihood.settings import SearchSettings

__all__ = ["LOWEST_RESOLVED_SNR", "Unresolved", "set_aside"]

# A merger touches the time from _BEFORE until _AFTER, in s. A chirp mass of 8 solar masses takes
# 7 s from 20 Hz. Setting aside too much only loses a little time.
_BEFORE, _AFTER = 8.0, 0.5
LOWEST_RESOLVED_SNR = 6.0  # no catalogue is complete below this, where noise alone passes the cut
_EVENT_VETO = 32.0  # s: the longest veto that looks like that of an event

Cut = Callable[[Data, NDArray[np.bool_]], tuple[NDArray[np.bool_], dict[str, Any]]]
"""Takes the data and which segments are catalogued. Gives further ones to set aside, and a list."""


@dataclass(frozen=True)
class Unresolved:
    """The `data` that remain of the `whole`.

    Parameters
    ----------
    faint
        The indices in `data` of the segments of listed mergers below the threshold, which are kept.
    attrs, fields
        What the result records.
    listed
        If the catalogue has any merger, whether one above the threshold touches each of `whole`.
    """

    whole: Data
    data: Data
    faint: NDArray[np.intp]
    attrs: dict[str, Any]
    findings: list[Finding]
    fields: dict[str, NDArray[Any]] = field(default_factory=dict)
    listed: NDArray[np.bool_] | None = None


def _touched(data: Data, gps: FloatArray) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return whether each segment holds one of the sorted mergers `gps`, and each is in one."""
    first = np.searchsorted(gps, data.gps_start - _AFTER, "right")
    stop = np.searchsorted(gps, data.gps_start + data.segment_duration + _BEFORE)
    size = len(gps) + 1
    depth = np.bincount(first, minlength=size) - np.bincount(stop, minlength=size)
    return stop > first, depth.cumsum()[:-1] > 0


def _about_vetoes(data: Data) -> list[Finding]:
    """Point to `resolved` if the vetoes are several, short, and the same in every detector."""
    vetoes = recorded(data.spectra.attrs, "veto", [])
    lists = list(vetoes.values()) if isinstance(vetoes, dict) else [vetoes] * len(data.detectors)
    if len(lists) < len(data.detectors) or any(own != lists[0] for own in lists):
        return []
    if len(lists[0]) < 2 or any(end - start > _EVENT_VETO for start, end in lists[0]):
        return []
    return [
        Finding(
            f"the {len(lists[0])} short vetoes look like a list of events. Vetoing mergers biases "
            "the rate of the rest low: give the search their times as resolved, with resolved_snr",
            Check.VETOED_EVENTS,
        )
    ]


def set_aside(
    model: type[Model], spectra: xr.Dataset, settings: SearchSettings, cut: Cut | None = None
) -> Unresolved:
    """Leave out the segments of the `resolved` mergers, but for those listed below the SNR."""
    whole, threshold = Data(spectra, filtered=model.uses_filters), settings.resolved_snr
    if settings.resolved is None and threshold is None:
        findings = _about_vetoes(whole) if model.method != "ssc" else []
        data = model.own_bins(whole, whole, settings)
        return Unresolved(whole, data, np.zeros(0, np.intp), {}, findings)
    if settings.resolved is None or threshold is None:
        raise InputError(
            "give resolved and resolved_snr together: the mergers' times, and the observed network "
            "SNR above which that list is complete"
        )
    check_number("resolved_snr", threshold, LOWEST_RESOLVED_SNR)
    gps, snr = as_catalogue(settings.resolved)
    # Dropping a merger below the threshold would be a selection that the model does not know of.
    loud = ~(snr < threshold)
    listed, present = _touched(whole, gps[loud])
    findings = []
    if len(gps) and not _touched(whole, gps)[1].any():
        message = (
            f"none of the {len(gps)} resolved mergers is in {whole.source}, so the search takes "
            f"it that none above SNR {threshold:g} happened: check that the list covers it"
        )
        findings.append(Finding(message, Check.CATALOGUE_ELSEWHERE))
    if np.isfinite(snr).any() and (unknown := np.isnan(snr[loud][present]).sum()):
        message = f"{unknown} resolved mergers have no SNR, and were set aside as loud ones"
        findings.append(Finding(message, Check.CATALOGUE_WITHOUT_SNR))
    above, fields = cut(whole, _touched(whole, gps)[0]) if cut else (listed, {})
    dropped = listed | above
    if dropped.all():
        raise InputError(f"the resolved mergers touch every segment of {whole.source}")
    data = whole.take(np.flatnonzero(~dropped)) if dropped.any() else whole
    data = model.own_bins(data, whole, settings)
    attrs = {"resolved": gps[loud][present].tolist(), "resolved_snr": float(threshold)}
    faint = np.flatnonzero(_touched(data, gps[~loud])[0])
    return Unresolved(whole, data, faint, attrs, findings, fields, listed if len(gps) else None)
