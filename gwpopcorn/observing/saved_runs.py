"""Searching the folders of runs again, with other settings. Their own results stay as they are."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.analysis.combine import combined
from gwpopcorn.analysis.defaults import RunDefaults
from gwpopcorn.analysis.search import analyse
from gwpopcorn.core.errors import Finding, InputError, warn
from gwpopcorn.core.progress import progress_bar
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import encoded
from gwpopcorn.inference.result import announced
from gwpopcorn.io.box import closed_in_file
from gwpopcorn.io.catalogues import as_catalogue
from gwpopcorn.io.files import check_name, make_folder
from gwpopcorn.io.joining import contrast
from gwpopcorn.io.netcdf import join_spectra, load_lazily
from gwpopcorn.io.segment_lists import within
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.methods import METHODS
from gwpopcorn.observing.epochs import (
    Selection,
    about_losses,
    identity_of,
    plan_epochs,
    search_epochs,
    spectra_for,
    total,
)
from gwpopcorn.observing.folder import RunFolder
from gwpopcorn.observing.jobs import Job
from gwpopcorn.observing.record import ALWAYS, RunRecord
from gwpopcorn.observing.settings import as_plain
from gwpopcorn.spectra.selection import select_spectra

__all__ = ["SavedRun", "search_runs"]


@dataclass(frozen=True, eq=False)
class SavedRun:
    """The `jobs` of a `folder` that can be searched, and the `selection` of their spectra."""

    folder: RunFolder
    record: RunRecord
    jobs: Sequence[Job]
    selection: Selection
    findings: Sequence[Finding]

    @classmethod
    def of(cls, folder: RunFolder, cuts: Mapping[str, Any]) -> "SavedRun":
        """Read a `folder`, and apply further `cuts` of `select_spectra`."""
        check_name(folder.path)
        if not folder.is_begun:
            raise InputError(f"{folder.path} has lost its settings.json: restore that file")
        record, saved, findings = folder.record, folder.saved_jobs(), []
        if record is None:
            message = f"{folder.path} has no record of its run, so of its catalogue and its vetoes"
            findings.append(Finding(message))
            record = RunRecord(spans=ALWAYS)
        asked_for = [job for job in saved if len(within(record.spans, *job.span))]
        if not (jobs := [job for job in asked_for if job.name not in record.unused]):
            raise InputError(f"{folder.path} holds no spectra yet")
        if len(jobs) < len(saved):
            message = (
                f"{len(saved) - len(jobs)} of the files of spectra in {folder.path} are left out: "
                "the last run over their time could not use them, or its record is lost"
            )
            findings.append(Finding(message))
        jobs = [replace(job, seconds=record.seconds.get(job.name, job.seconds)) for job in jobs]
        selection = Selection.of(record, folder.settings["detectors"], **cuts)
        return cls(folder, record, jobs, selection, findings)

    @property
    def defaults(self) -> RunDefaults:
        """The run's own settings."""
        return self.record.defaults(str(self.folder.path), self.folder.settings["segment_duration"])

    @property
    def attrs(self) -> dict[str, Any]:
        """What a result records of the run."""
        name, record = self.folder.settings["run"], self.record
        return {"run": name, "missing_files": record.missing, "lost_time": record.lost}

    def is_closed(self) -> bool:
        """Tell whether any of the selected segments is closed."""
        for job in self.jobs:
            file, times = self.folder.spectra(job), self.selection.during(*job.span)
            if closed_in_file(file)[1].any():
                with suppress(InputError):  # nothing is left, or the file is damaged
                    selected = select_spectra(load_lazily(file), keep=times.keep, veto=times.veto)
                    if selected["closed"].any():
                        return True
        return False

    @property
    def is_partly_open(self) -> bool:
        """Whether any of its segments is open."""
        return not all(closed_in_file(self.folder.spectra(job))[1].all() for job in self.jobs)

    def check_slides(self, settings: SearchSettings) -> None:
        """Raise `InputError` if the spectra lack the time slides that a search needs."""
        path, most = self.folder.path, self.folder.n_slides(settings.method)
        if self.selection.blind and not most:
            raise InputError(f"the search must be blind, but {path} has no time slides")
        if settings.n_slides > most:
            raise InputError(f"the spectra in {path} were made for {most} time slides")
        if settings.n_slides and settings.continuous and METHODS[settings.method].templates:
            raise InputError("the time slides of a run's DSI cannot fit a continuous background")


def search_runs(
    runs: Sequence[SavedRun], settings: Sequence[SearchSettings], runner: Runner
) -> xr.Dataset:
    """Search each of `runs` with its `settings`, and return their total.

    If any of the data are closed, the whole search is blind.
    """
    _check_alike(runs, settings)
    is_blind, earlier = any(run.is_closed() for run in runs), []
    if is_blind:
        runs = [replace(run, selection=replace(run.selection, blind=True)) for run in runs]
    if is_blind and any(run.is_partly_open for run in runs):
        message = (
            "the box is closed for some of the data, so the search of all of them is blind. A run "
            "without --blind opens the time that it searches, and --keep selects such a time"
        )
        earlier.append(Finding(message))
    for run, own in zip(runs, settings, strict=True):
        run.check_slides(own)
    if settings[0].sampler is not None:
        return _sampled(runs, settings, runner, earlier)
    if len(runs) == 1:
        return announced(_by_epochs(runs[0], settings[0], runner, earlier))
    totals = [_by_epochs(run, own, runner) for run, own in zip(runs, settings, strict=True)]
    return announced(combined(totals, [str(run.folder.path) for run in runs], earlier))


def _check_alike(runs: Sequence[SavedRun], settings: Sequence[SearchSettings]) -> None:
    """Refuse runs whose defaults differ, but for their catalogues."""
    first, *others = (as_plain(identity_of(replace(x, resolved=None))) for x in settings)
    for run, other in zip(runs[1:], others, strict=True):
        for name in (name for name in first if first[name] != other[name]):
            given = "priors" if name == "rate_range" else name
            raise InputError(
                f"{runs[0].folder.path} and {run.folder.path} were run with other settings, and "
                f"differ in {contrast(name, first[name], other[name])}: give the search its {given}"
            )


def _by_epochs(
    run: SavedRun, settings: SearchSettings, runner: Runner, earlier: Sequence[Finding] = ()
) -> xr.Dataset:
    with ExitStack() as stack:
        results = run.folder.work / "epochs"
        if os.access(run.folder.path, os.W_OK):
            stack.enter_context(run.folder.in_use())
        else:  # someone else's run
            results = make_folder(
                runner.checkpoint or stack.enter_context(tempfile.TemporaryDirectory())
            )
        epochs = plan_epochs(run.folder, run.jobs, run.selection, settings, results)
        advance = stack.enter_context(progress_bar(sum(x.cost for x in epochs), runner.progress))
        epochs, failed = search_epochs(epochs, 1, advance)
        return total(epochs, run.attrs, failed, [*run.findings, *earlier])


def _sampled(
    runs: Sequence[SavedRun],
    each: Sequence[SearchSettings],
    runner: Runner,
    earlier: Sequence[Finding],
) -> xr.Dataset:
    """Search all the spectra as one epoch, since a sampler's results cannot be combined."""
    parts, findings, settings = [], list(earlier), each[0]
    if settings.resolved is not None:
        gps, snr = np.hstack([as_catalogue(own.resolved) for own in each])
        settings = replace(settings, resolved={"gps": gps, "snr": snr})
    for run in runs:
        found = spectra_for(run.folder, run.jobs, run.selection, settings)
        if found is None:
            raise InputError(f"no segment of the spectra in {run.folder.path} is left to search")
        parts.append(found)
        findings += [*found.findings, *about_losses(run.attrs), *run.findings]
    spectra = join_spectra([part.spectra for part in parts], [str(run.folder.path) for run in runs])
    for finding in findings:
        warn(finding)
    injected = parts[0].injected if len(runs) == 1 else None
    result = analyse(spectra, parts[0].settings, runner, findings, injected=injected)
    return result.assign_attrs(encoded(runs[0].attrs if len(runs) == 1 else {}))
