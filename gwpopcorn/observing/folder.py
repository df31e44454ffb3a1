"""The folder of a run: what is in it, and what each part of it was made from.

ssc.nc  ssi.nc  dsi.nc  evidence.nc  report.html  candidates.csv  catalogue.csv  notches.txt
settings.json               what all the spectra share; it also marks the folder as a run's
searches.json               the `RunRecord`
spectra/START-DURATION.nc   one for each job
injections/                 the same for a sample of each job's strain, with mergers added
work/                       strain in transit, notes on jobs, and each epoch's results

Any other file is the user's, and is left alone.
"""

import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gwpopcorn.analysis.defaults import PLAIN, RunDefaults
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError, cause_of, check_number, warn
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.io.box import closed_in_file, marked, outside
from gwpopcorn.io.catalogues import named_mergers, write_catalogue
from gwpopcorn.io.files import (
    HDF5_ERRORS,
    TEMPORARY,
    atomic_write,
    check_folder,
    file_stamp,
    is_among,
    make_folder,
    open_hdf5,
)
from gwpopcorn.io.joining import contrast
from gwpopcorn.io.locks import hold
from gwpopcorn.io.netcdf import ONE_READER, load, save
from gwpopcorn.io.outputs import RESULTS, TABLES, beside, check_replaceable
from gwpopcorn.io.segment_lists import complement, overlap, union
from gwpopcorn.methods import METHODS
from gwpopcorn.observing.jobs import Job
from gwpopcorn.observing.record import ALWAYS, RunRecord
from gwpopcorn.observing.settings import as_plain

__all__ = ["RunFolder"]

T = TypeVar("T")

_PARTS = ("spectra", "injections", "work/strain", "work/notes", "work/epochs")
_JOB = r"(\d{1,10})-(\d+)"  # its start and its duration

_KEPT_JOBS = 4  # whose strain waits on the disk for a file that is missing
# The settings of which a run may use less than its folder has, and what a new folder has.
_AT_MOST = {
    "slides": METHODS["ssi"].slides,
    "dsi_slides": METHODS["dsi"].slides,
    "injections": True,
}
_NUMBER = int | float
# What a run or a search reads of settings.json, of a job's note, and of a job's origin.
_SETTINGS = {"run": str, "detectors": list, "notches": list, "slides": int, "dsi_slides": int}
_SETTINGS_NUMBERS = ("segment_duration", "f_low", "f_high", "coarse_grain", "injections")
_NOTE = {"missing": dict, "lost": dict, "origin": dict, "failure": str, "empty": str}
_ORIGIN = {"files": list, "noise": list, "cuts": dict}


def _check_types(entries: Mapping[str, Any], types: Mapping[str, Any]) -> None:
    for name, kind in types.items():
        if not isinstance(entries[name], kind):
            raise TypeError(f"{name} is {entries[name]!r}")


def _as_settings(entries: dict[str, Any]) -> dict[str, Any]:
    # The first release had one number of slides, and no injections.
    entries = {"dsi_slides": entries["slides"], "injections": False} | entries
    _check_types(entries, _SETTINGS | dict.fromkeys(_SETTINGS_NUMBERS, _NUMBER))
    check_number("segment_duration", entries["segment_duration"], positive=True)
    notches = [[float(low), float(high)] for low, high in entries["notches"]]
    detectors = [name.upper() for name in entries["detectors"]]
    return entries | {"notches": notches, "detectors": detectors}


def _as_note(entries: dict[str, Any]) -> dict[str, Any]:
    _check_types(entries, {name: _NOTE[name] for name in entries})
    if "origin" in entries:
        _check_types(entries["origin"], _ORIGIN)
    return entries


def _checksum(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


def _mark(opened: FloatArray, file: Path) -> None:
    spectra = marked(load(file), opened)
    with ONE_READER:
        save(spectra, file)


@dataclass(frozen=True)
class RunFolder:
    """The folder at the absolute `path`."""

    path: Path

    @property
    def work(self) -> Path:
        """Where everything is that a user need not look at."""
        return self.path / "work"

    @property
    def is_begun(self) -> bool:
        """Whether it has a run's mark. `settings` says if that is damaged, or is someone else's."""
        return (self.path / "settings.json").is_file()

    # Its records.

    def _read(self, file: Path, parse: Callable[[dict[str, Any]], T], advice: str) -> T | None:
        """Return what `parse` makes of a JSON file, if there is one."""
        try:
            return parse({**json.loads(file.read_bytes())}) if file.exists() else None
        except Exception as error:  # a damaged file can hold anything
            raise InputError(f"{file} is damaged ({cause_of(error)}): {advice}") from error

    def _write(self, file: Path, entries: Mapping[str, Any], indent: int | None = None) -> None:
        with atomic_write(file) as temporary:
            temporary.write_text(json.dumps(entries, indent=indent) + "\n", encoding="utf-8")

    @property
    def settings(self) -> dict[str, Any]:
        """Those of the spectra, if any were recorded."""
        advice = "if this is a run's folder, restore that file, and otherwise give another folder"
        return self._read(self.path / "settings.json", _as_settings, advice) or {}

    @property
    def record(self) -> RunRecord | None:
        """What the runs searched with, if that is known."""
        if not self.is_begun:
            return None
        parse = partial(RunRecord.from_json, detectors=self.settings["detectors"])
        advice = "restore it, or delete it and give the run's command again"
        return self._read(self.path / "searches.json", parse, advice) or self._record_in_results()

    def _record_in_results(self) -> RunRecord | None:
        """Return what the last run's results tell, for a folder that has no searches.json."""
        *files, listed = (self.path / x for x in ("ssc.nc", "ssi.nc", "dsi.nc", "catalogue.csv"))
        if not all(file.exists() for file in (*files, listed)):
            return None
        ssc, ssi, dsi = map(load, files)
        if [result.attrs["method"] for result in (ssc, ssi, dsi)] != ["ssc", "ssi", "dsi"]:
            return None
        run = RunDefaults.of_result(dsi)
        # SSI and DSI differ in their default priors, so those that they share were given.
        of_ssi, of_dsi = recorded(ssi.attrs, "priors"), run.settings.priors or {}
        return RunRecord(
            population=run.population,
            population_samples=getattr(run.settings.population_samples, "plain", None),
            priors={name: prior for name, prior in of_dsi.items() if of_ssi.get(name) == prior},
            rate_range=run.settings.rate_range,
            **{name: getattr(run.settings, name) for name in PLAIN},
            catalogue=named_mergers(listed),
            keep=recorded(ssc.attrs, "keep"),
            veto=recorded(ssc.attrs, "veto"),
            notches=recorded(ssc.attrs, "later_notches"),
            spans=[[float(ssc["span_start"][0]), float(ssc["span_end"][-1])]],
            missing=recorded(ssc.attrs, "missing_files", {}),
        )

    def record_so_far(self) -> RunRecord:
        """Return the `record` for a run to go on from, with what it lacks taken from the files."""
        record = self.record or RunRecord()
        if record.opened is None:
            closed = self.closed_times() if self.is_begun else ()
            spans = [job.span for job in self.saved_jobs()]
            opened = overlap(spans, complement(union(closed))).tolist() if len(closed) else ALWAYS
            record = replace(record, opened=opened)
        if record.tables is None:
            record = replace(record, tables=self._tables_as_written(record))
        return record

    def _tables_as_written(self, record: RunRecord) -> dict[str, str]:
        """Return the checksums that no run recorded, by writing the last run's tables again."""
        if not self.has_results:
            return {}
        from gwpopcorn.report.candidates import write_candidates

        with tempfile.TemporaryDirectory() as again:
            with suppress(InputError):
                write_candidates(load(self.path / "dsi.nc"), Path(again, "candidates.csv"))
            # Without searches.json, the record's catalogue was read from the table itself.
            if record.catalogue and (self.path / "searches.json").exists():
                write_catalogue(record.catalogue, Path(again, "catalogue.csv"))
            return {file.name: _checksum(file) for file in Path(again).iterdir()}

    def keep_record(self, record: RunRecord) -> None:
        """Write what a search of the folder is to start from."""
        self._write(self.path / "searches.json", as_plain(vars(record)))

    def n_slides(self, method: str) -> int:
        """Return how many time slides the spectra allow a `method`."""
        return int(self.settings["dsi_slides" if METHODS[method].templates else "slides"])

    # Its jobs.

    def spectra(self, job: Job) -> Path:
        """Return the file for a job's spectra."""
        return self.path / "spectra" / f"{job.name}.nc"

    def injections(self, job: Job) -> Path:
        """Return the file for the spectra of its injections."""
        return self.path / "injections" / f"{job.name}.nc"

    def strain(self, job: Job) -> Path:
        """Return the folder for its downloads."""
        return self.work / "strain" / job.name

    def note(self, job: Job) -> Path:
        """Return the file that says why it has no spectra, or which files they lack."""
        return self.work / "notes" / f"{job.name}.json"

    def read_note(self, job: Job) -> dict[str, Any]:
        """Return the job's note, or nothing."""
        advice = f"delete it and any {self.spectra(job)}, and the run will do that job again"
        return self._read(self.note(job), _as_note, advice) or {}

    def write_note(self, job: Job, **entries: Any) -> None:
        """Replace the job's note."""
        self._write(self.note(job), entries)

    def origin(self, job: Job) -> dict[str, Any] | None:
        """Return what a job's spectra, or its note that it has none, were made from.

        That is None if there is neither, or the spectra cannot be read. A release that kept no such
        record gives the time at which it was ``written``, and the names of any ``inputs``.
        """
        if "empty" in (note := self.read_note(job)) and not self.spectra(job).exists():
            return note.get("origin") or {"written": file_stamp(self.note(job))[1]}
        try:
            with open_hdf5(self.spectra(job)) as file:  # far quicker than `load`
                attrs = {
                    x: file.attrs[x] for x in ("job", "inputs", "empty_bands") if x in file.attrs
                }
        except HDF5_ERRORS:
            return None
        attrs = {name: x.decode() if isinstance(x, bytes) else x for name, x in attrs.items()}
        old = {"written": file_stamp(self.spectra(job))[1], "inputs": recorded(attrs, "inputs")}
        bands = union([x for own in recorded(attrs, "empty_bands", {}).values() for x in own])
        return dict(recorded(attrs, "job", old), empty_bands=bands.tolist())

    def _named(self, part: str, pattern: str) -> list[re.Match[str]]:
        """Return the match of each file in a `part` of the folder that is named as ours are."""
        names = sorted(file.name for file in (self.path / part).glob("*"))
        return [match for name in names if (match := re.fullmatch(pattern, name))]

    def saved_jobs(self) -> list[Job]:
        """Return the jobs that have spectra, in order of time."""
        spans = sorted((int(x[1]), int(x[2])) for x in self._named("spectra", rf"{_JOB}\.nc"))
        return [Job(float(start), float(start + length), (), length) for start, length in spans]

    def make_room(self, waiting: Sequence[Job]) -> None:
        """Delete the strain of the last of the jobs `waiting` for a file, if too many have some."""
        if sum(any(self.strain(job).glob("*")) for job in waiting) > _KEPT_JOBS:
            shutil.rmtree(self.strain(waiting[-1]), ignore_errors=True)

    # The box.

    def closed_times(self) -> FloatArray:
        """Return the GPS intervals of the saved segments that are closed."""
        each = (closed_in_file(self.spectra(job)) for job in self.saved_jobs())
        starts = np.concatenate([[], *(starts[closed] for starts, closed in each)])
        return union(np.c_[starts, starts + self.settings["segment_duration"]], gap=1e-6)

    def set_box(self, record: RunRecord) -> None:
        """Keep the `record`, and mark the spectra as closed wherever it has not opened them."""
        self.keep_record(record)
        opened, duration, stale = union(record.opened), self.settings["segment_duration"], []
        for file in map(self.spectra, self.saved_jobs()):
            starts, closed = closed_in_file(file, by_marks_alone=True)
            if (closed != outside(starts, duration, opened)).any():
                stale.append(file)
        for _, failure in Runner().completed(partial(_mark, opened), stale):
            if failure:
                raise failure

    # Writing in it.

    @property
    def files(self) -> list[Path]:
        """Its files of spectra."""
        return [self.spectra(job) for job in self.saved_jobs()]

    def check_writable(self, inputs: Collection[Path] = ()) -> None:
        """Raise `InputError` unless a run can write here, and harm neither the user's files nor
        its own `inputs`. Nothing is made."""
        check_folder(self.path)
        if not self.settings:
            found = (x for x in self.path.rglob("*") if not x.is_dir() or x.is_symlink())
            # These are left by a run that was stopped as it began.
            theirs = (
                x for x in found if x != self.work / "lock" and TEMPORARY not in x.parent.name
            )
            if example := next(theirs, None):
                raise InputError(
                    f"{self.path} is not a run's folder, and holds other files, such as "
                    f"{example.relative_to(self.path)}: give a folder that is new or empty"
                )
            return
        for name, kind in RESULTS.items():
            check_replaceable(self.path / name, kind, inputs)
        parts = {(self.path / part).resolve() for part in _PARTS}
        for file in inputs:
            if not parts.isdisjoint(file.resolve().parents):
                raise InputError(f"{file} is among the run's working files: move it elsewhere")

    def check_visible(self) -> None:
        """Raise `InputError` on a worker that does not share the folder's disk."""
        if not self.path.is_dir():
            raise InputError(f"a worker cannot see {self.path}: it must be on a shared disk")

    def check(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return the settings for further spectra, or raise `InputError` if `settings` conflict.

        Further notches, fewer slides and no injections do not conflict, since a search can apply
        those. Nor do slides and injections that are None, which stands for the folder's.
        """
        if not (recorded := self.settings) or not self.saved_jobs():
            return {**settings, **{n: x for n, x in _AT_MOST.items() if settings[n] is None}}
        for name, value in settings.items():
            old = recorded.get(name)
            covered = name == "notches" and all(
                any(a <= x and y <= b for a, b in value) for x, y in old or ()
            )
            if (
                old != value
                and not covered
                and not (name in _AT_MOST and (value or 0) <= (old or 0))
            ):
                raise InputError(
                    f"{self.path} holds spectra with other settings; it and this run differ in "
                    f"{contrast(name, old, value)}. Give another folder, or the same settings. To "
                    "search them in a narrower band, give the folder to the search command"
                )
        return recorded

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make the folder, keep other runs out, and clear what a run that was killed left."""
        for name in _PARTS:
            make_folder(self.path / name)
        with hold(self.work / "lock", f"another run is using {self.path}"):
            for part in (".", *_PARTS):
                for left in (self.path / part).glob(f"{TEMPORARY}*"):
                    shutil.rmtree(left, ignore_errors=True)
            yield

    @property
    def has_results(self) -> bool:
        """Whether any run has finished here."""
        return (self.path / "dsi.nc").exists()

    def begin(self, settings: Mapping[str, Any], record: RunRecord, jobs: Sequence[Job]) -> None:
        """Keep the `settings` and the `record`, and remove what `jobs` supersede."""
        if self.settings != settings:
            for note in self._named("work/notes", rf"{_JOB}\.json"):
                (self.work / "notes" / note[0]).unlink()
            self._write(self.path / "settings.json", settings, indent=1)
        self.set_box(record)
        # A job grows when further short files turn up beside its own.
        names = {job.name for job in jobs}
        for old in (old for old in self.saved_jobs() if old.name not in names):
            if any(job.start < old.start + 1 and old.end - 1 < job.end for job in jobs):
                self.spectra(old).unlink()
                self.injections(old).unlink(missing_ok=True)

    def drop_epochs(self, kept: Collection[Path]) -> None:
        """Delete the results of all epochs but those in the files `kept`."""
        for match in self._named("work/epochs", rf"({'|'.join(METHODS)})-{_JOB}-[0-9a-f]+\.n\w+"):
            if (file := self.work / "epochs" / match[0]) not in kept:
                file.unlink()

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield a hidden folder for the results, so that a run which fails shows none of them."""
        with tempfile.TemporaryDirectory(prefix=TEMPORARY, dir=self.path) as name:
            yield Path(name)

    def publish(self, staged: Path, record: RunRecord, inputs: Collection[Path]) -> RunRecord:
        """Move the `staged` results into place, and return the `record` with their checksums.

        A table that is one of the `inputs`, or that the user has changed, stays as it is.
        """
        checksums = dict(record.tables or {})

        def must_stay(file: Path, new: Path) -> bool:
            if not file.is_file():
                return file.exists()
            if _checksum(file) == _checksum(new):
                return False
            return is_among(file, inputs) or _checksum(file) != checksums.get(file.name)

        for new in sorted(staged.iterdir()):
            target = self.path / new.name
            if new.name in TABLES:
                while must_stay(target, new):
                    target = beside(target)
                if target.name != new.name:
                    warn(f"{new.name} is yours, and is left as it is: this run's is in {target}")
                checksums[target.name] = _checksum(new)
            shutil.move(new, os.path.realpath(target))
        return replace(record, tables=checksums)
