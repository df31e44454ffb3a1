"""Searching a run's spectra: `analyse` of each epoch, and then their `combined` total.

Noise, glitch rates and sensitivity change over months, so each epoch of about a day and a half has
its own fit to them. Nothing else is done here: whatever a search gives, a run gives.
"""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gwpopcorn.analysis.combine import combined
from gwpopcorn.analysis.search import analyse
from gwpopcorn.core.attributes import recorded, recorded_findings
from gwpopcorn.core.errors import (
    Check,
    Finding,
    InputError,
    cause_of,
    quietly,
    stop_if_unwritable,
)
from gwpopcorn.core.progress import Advance
from gwpopcorn.core.provenance import code_hash
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import encoded, source_of
from gwpopcorn.io.box import unmarked
from gwpopcorn.io.catalogues import as_catalogue
from gwpopcorn.io.files import file_stamp
from gwpopcorn.io.netcdf import (
    ONE_READER,
    join_spectra,
    load,
    load_epoch,
    load_lazily,
    save_pieces,
)
from gwpopcorn.io.segment_lists import as_notches, overlap, union, within
from gwpopcorn.io.sources import as_spectrum
from gwpopcorn.likelihood.sampled_shape import samples_in
from gwpopcorn.likelihood.settings import Form, SearchSettings
from gwpopcorn.methods import METHODS
from gwpopcorn.observing.folder import RunFolder
from gwpopcorn.observing.jobs import Job
from gwpopcorn.observing.record import RunRecord
from gwpopcorn.observing.settings import Intervals, as_plain, plain_model, read_times
from gwpopcorn.physics.descriptions import describe
from gwpopcorn.spectra.blind import blinded
from gwpopcorn.spectra.selection import NothingLeftError, select_spectra

__all__ = [
    "Epoch",
    "Selection",
    "about_calibration",
    "about_losses",
    "identity_of",
    "plan_epochs",
    "search_epochs",
    "spectra_for",
    "total",
]

_SECONDS = 2**17  # of data in an epoch
_LONGEST = 10 * 86400  # s from its start to its end
_LEAST = 2**14  # s; a last epoch with less joins the one before
# From GWOSC's technical details of that run. The other runs' calibrations are not listed here.
_O3GK, _CALIBRATED = (1270281618, 1271462418 + 4096), {"G1": (40, 6000), "K1": (30, 1500)}


@dataclass(frozen=True)
class Selection:
    """The arguments of `select_spectra`, with any files read.

    If it is `blind`, a time slide replaces the data. Closed segments are otherwise refused, but to
    the run that `opens_box`. With `injections`, DSI reads those too.
    """

    keep: Intervals | None = None
    veto: Intervals | None = None
    notches: list[list[float]] | None = None
    f_low: float | None = None
    f_high: float | None = None
    blind: bool = False
    opens_box: bool = False
    injections: bool = True

    @classmethod
    def of(cls, record: RunRecord, detectors: Sequence[str], **further: Any) -> "Selection":
        """Return what a run's `record` leaves of its spectra, less any `further` cuts."""
        times = read_times(detectors, further.pop("keep", None), further.pop("veto", None))
        keep, veto = {}, {}
        for name in detectors:
            lists = [x[name] for x in (record.keep, times.get("keep")) if x]
            keep[name] = reduce(overlap, lists, union(record.spans)).tolist()
            vetoes = [x for own in (record.veto, times.get("veto")) if own for x in own[name]]
            veto[name] = union([*vetoes, *record.injections]).tolist()
        notches = list(record.notches or ())
        if (more := further.pop("notches", None)) is not None:
            notches += as_notches(more, "notches").tolist()
        return cls(keep, veto if any(veto.values()) else None, notches or None, **further)

    def during(self, start: float, end: float) -> "Selection":
        """Return the same for less time, so that a cut elsewhere does not change an epoch."""
        keep, veto = (
            times and {name: within(own, start, end).tolist() for name, own in times.items()}
            for times in (self.keep, self.veto)
        )
        return replace(self, keep=keep, veto=veto if veto and any(veto.values()) else None)


@dataclass(frozen=True, eq=False)
class Epoch:
    """One search of the spectra of some `jobs`, whose result is kept in `file`."""

    folder: RunFolder
    jobs: Sequence[Job]
    selection: Selection
    settings: SearchSettings
    file: Path

    @property
    def name(self) -> str:
        """What to call it in a message."""
        return f"the epoch from GPS {self.jobs[0].start:.0f}"

    @property
    def cost(self) -> float:
        """Its share of the three searches' time, in seconds of data."""
        return METHODS[self.settings.method].cost * sum(job.seconds for job in self.jobs)

    @property
    def is_done(self) -> bool:
        """Whether its result is there, and whole."""
        try:
            load_epoch(self.file)
        except InputError:
            return False
        return True

    def search(self) -> bool | InputError:
        """Write the result, and return whether there were any data for one, or else the fault."""
        self.folder.check_visible()
        if self.is_done:  # by a worker that was lost before it could say so
            return True
        try:
            with quietly():  # the result records its warnings
                data = spectra_for(self.folder, self.jobs, self.selection, self.settings)
                if data is None:
                    return False
                result = analyse(
                    data.spectra, data.settings, Runner(), data.findings, injected=data.injected
                )
        except Exception as error:  # whatever it is, it must cost only this epoch's time
            stop_if_unwritable(error)
            return InputError(cause_of(error))
        if self.selection.opens_box:  # so that nobody else reads it, should the run not finish
            result = result.assign_attrs(closed=1)
        with ONE_READER:
            save_pieces(result, None, self.file, self.name)
        return True


def _read(
    files: Mapping[Job, Path],
    selection: Selection,
    read: Callable[[Path], xr.Dataset],
    trim: Callable[[xr.Dataset], xr.Dataset] = lambda part: part,
) -> tuple[xr.Dataset | None, list[Finding]]:
    """Return what is left of the spectra in `files`, if anything, and what was found of them.

    Each is `read`, loses the times that are cut, and is given to `trim` before they are joined.
    """
    parts, names, damaged = [], [], []
    with quietly() as findings:
        for job, file in files.items():
            try:
                part, times = read(file), selection.during(*job.span)
            except InputError as error:
                damaged.append(f"{error}. Delete it, and the run will make it again")
                message = f"{job.words} was not searched: {damaged[-1]}"
                findings.append(Finding(message, Check.LOST_TIME, subject=job.name))
                continue
            with suppress(NothingLeftError):
                parts.append(trim(select_spectra(part, keep=times.keep, veto=times.veto)))
                names.append(source_of(part))
                findings += recorded_findings(recorded(part.attrs, "job", {}))
        if damaged and not parts:
            raise InputError(damaged[0])
        if not parts:
            return None, []
        spectra = join_spectra(parts, names)
        spectra.encoding["source"] = f"the spectra from GPS {next(iter(files)).start:.0f}"
        band = {"notches": selection.notches, "f_low": selection.f_low, "f_high": selection.f_high}
        spectra = select_spectra(spectra, **band)  # type: ignore[arg-type]
    return spectra, list({finding.kind: finding for finding in findings}.values())


def _injected(
    folder: RunFolder, jobs: Sequence[Job], selection: Selection
) -> tuple[xr.Dataset | None, list[Finding]]:
    """Return the spectra of any injections into `jobs`. A file that is damaged costs only those."""
    parts, findings = {}, []
    for job in (job for job in jobs if folder.injections(job).exists()):
        try:
            parts[folder.injections(job)] = load(folder.injections(job))
        except InputError as error:
            findings.append(
                Finding(f"{error}, so its injections are left out", Check.NO_INJECTIONS)
            )
    files = {job: folder.injections(job) for job in jobs if folder.injections(job) in parts}
    return _read(files, selection, parts.__getitem__)[0], findings


class EpochData(NamedTuple):
    """What `analyse` is given of a run: the `settings` are those that suit the `spectra`."""

    spectra: xr.Dataset
    settings: SearchSettings
    findings: list[Finding]
    injected: xr.Dataset | None


def spectra_for(
    folder: RunFolder, jobs: Sequence[Job], selection: Selection, settings: SearchSettings
) -> EpochData | None:
    """Return all that the `selection` leaves of `jobs`, if it leaves anything."""
    filters = bool(settings.n_slides and METHODS[settings.method].templates)

    def trim(part: xr.Dataset) -> xr.Dataset:
        """Keep only the slides that this search needs, since they are most of the spectra."""
        if selection.blind:
            part = blinded(unmarked(part).compute())
        elif selection.opens_box:
            part = unmarked(part)
        if filters or not settings.n_slides:
            part = part.drop_vars("slide_phases", errors="ignore")
        if (count := settings.n_slides * filters) < part.sizes.get("slide", 0):
            part = part.isel(slide=np.arange(count))
        return part

    read = load if settings.sampler is None else load_lazily  # a sampler has the whole run at once
    spectra, findings = _read({job: folder.spectra(job) for job in jobs}, selection, read, trim)
    if spectra is None:
        return None
    injected, lost = (
        _injected(folder, jobs, selection) if filters and selection.injections else (None, [])
    )
    if selection.blind:  # in which the catalogue's times mean nothing
        n_slides = min(settings.n_slides, spectra.sizes["slide"]) if filters else settings.n_slides
        resolved: Any = None if settings.resolved is None else []
        settings = replace(settings, resolved=resolved, n_slides=n_slides)
    return EpochData(spectra, settings, [*findings, *lost], injected)


def identity_of(settings: SearchSettings) -> dict[str, Any]:
    """Return `settings` as plain data that differ if the answer can."""
    from dask.tokenize import tokenize

    spectrum = settings.spectrum and describe(as_spectrum(settings.spectrum))
    form = tokenize(settings.form) if isinstance(settings.form, Form) else settings.form
    return vars(settings) | plain_model(settings) | {"spectrum": spectrum, "form": form}


def _groups(jobs: Sequence[Job]) -> list[list[Job]]:
    groups: list[list[Job]] = []
    for job in jobs:
        if (
            not groups
            or sum(x.seconds for x in groups[-1]) >= _SECONDS
            or job.end - groups[-1][0].start > _LONGEST
        ):
            groups.append([])
        groups[-1].append(job)
    if len(groups) > 1 and sum(job.seconds for job in groups[-1]) < _LEAST:
        groups[-2:] = [groups[-2] + groups[-1]]
    return groups


def plan_epochs(
    folder: RunFolder,
    jobs: Sequence[Job],
    selection: Selection,
    settings: SearchSettings,
    results: Path,
) -> list[Epoch]:
    """Return the epochs of one search, whose `results` are to be kept in that folder.

    A file's name changes with anything that could change its result, so none is used amiss.
    """
    resolved = None if settings.resolved is None else as_catalogue(settings.resolved)
    samples = None if settings.population_samples is None else samples_in(settings)
    settings = replace(settings, resolved=resolved, population_samples=samples, is_of_run=True)
    shared, epochs = json.dumps(as_plain([code_hash(), identity_of(settings)])), []
    for group in _groups(jobs):
        own = selection.during(group[0].start, group[-1].end)
        files = [x for job in group for x in (folder.spectra(job), folder.injections(job))]
        stamps = [(file.name, file_stamp(file)) for file in files if file.exists()]
        token = hashlib.sha256((shared + json.dumps(as_plain([stamps, vars(own)]))).encode())
        name = f"{settings.method}-{group[0].name}-{token.hexdigest()[:16]}.nc"
        epochs.append(Epoch(folder, group, own, settings, results / name))
    return epochs


def search_epochs(
    epochs: Sequence[Epoch], cost: float, advance: Advance
) -> tuple[list[Epoch], dict[Epoch, str]]:
    """Search those that are not done, at a `cost` for each second.

    Return those that have a result, and those that failed, with the cause.
    """
    left = sorted((x for x in epochs if not x.is_done), key=lambda x: x.cost, reverse=True)
    advance(cost * sum(epoch.cost for epoch in epochs if epoch not in left), "Searching")
    done, failed = set(epochs), dict[Epoch, str]()
    for epoch, found in Runner().completed(methodcaller("search"), left):
        if found is not True:
            done.remove(epoch)
            failed |= {epoch: str(found)} if found else {}
            if all(other.settings.method != epoch.settings.method for other in done):
                nothing = f"no segment of the spectra in {epoch.folder.path} is left to search"
                causes = (x for own, x in failed.items() if own.settings is epoch.settings)
                raise InputError(next(causes, nothing))
        advance(cost * epoch.cost, "Searching")
    return [epoch for epoch in epochs if epoch in done], failed


def about_losses(attrs: Mapping[str, Any]) -> list[Finding]:
    """Say what files a run with these `attrs` lacked, and what time it lost."""

    def examples(losses: Mapping[str, str]) -> str:
        first = ", ".join(f"{name} ({cause})" for name, cause in list(losses.items())[:3])
        return first + ", …" * (len(losses) > 3)

    findings = []
    if missing := attrs["missing_files"]:
        message = (
            f"{len(missing):,} file{'s are' if len(missing) > 1 else ' is'} missing, so that time "
            f"was not searched: {examples(missing)}. The same run will try again"
        )
        findings.append(Finding(message, Check.MISSING_FILES))
    if lost := attrs["lost_time"]:
        count = f"{len(lost):,} stretch{'es' * (len(lost) > 1)}"
        findings.append(
            Finding(f"{count} could not be searched: {examples(lost)}", Check.LOST_TIME)
        )
    return findings


def about_calibration(settings: Mapping[str, Any], start: float) -> list[Finding]:
    """Say if the band in a folder's `settings` passes that of a detector's calibration."""
    findings = []
    for name, (low, high) in _CALIBRATED.items():
        inside = low <= settings["f_low"] and settings["f_high"] <= high
        if name in settings["detectors"] and not inside and _O3GK[0] <= start < _O3GK[1]:
            message = (
                f"in O3GK, {name} is calibrated only from {low} to {high} Hz, so its strain in the "
                "rest of the band has no known scale: set f_low and f_high within that"
            )
            findings.append(Finding(message, Check.UNCALIBRATED, suspect=True, subject=name))
    return findings


def total(
    epochs: Sequence[Epoch],
    attrs: Mapping[str, Any],
    failed: Mapping[Epoch, str],
    earlier: Sequence[Finding] = (),
) -> xr.Dataset:
    """Return the result of `epochs`, with the run's `attrs`, and the list of any that `failed`."""
    first = epochs[0]
    lost = {
        f"GPS {epoch.jobs[0].start:.0f} to {epoch.jobs[-1].end:.0f}": f"its search failed: {cause}"
        for epoch, cause in failed.items()
        if epoch.settings is first.settings
    }
    attrs = {**attrs, "lost_time": attrs["lost_time"] | lost}
    band = first.folder.settings
    band["f_low"] = max(band["f_low"], first.selection.f_low or 0)
    band["f_high"] = min(band["f_high"], first.selection.f_high or np.inf)
    earlier = [*about_losses(attrs), *about_calibration(band, first.jobs[0].end), *earlier]
    result = combined([load_epoch(x.file) for x in epochs], [x.name for x in epochs], earlier)
    return result.assign_attrs(encoded(attrs), spectra=str(first.folder.path / "spectra"))
