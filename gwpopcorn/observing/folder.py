"""The folder of a run: what is in it, and what each part of it was made from.

ssc.nc  ssi.nc  dsi.nc  evidence.nc  report.html  candidates.csv  catalogue.csv  notches.txt
settings.json               what all the spectra share
searches.json               the last run's `RunRecord`
spectra/START-DURATION.nc   one for each job
injections/                 the same for a sample of each job's strain, with mergers added
work/                       strain in transit, notes on jobs, and each epoch's results
"""

import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError
from gwpopcorn.io.catalogues import named_mergers
from gwpopcorn.io.files import atomic_write, file_stamp, make_folder, open_hdf5
from gwpopcorn.io.joining import contrast
from gwpopcorn.io.locks import try_lock
from gwpopcorn.io.netcdf import load
from gwpopcorn.io.segment_lists import union
from gwpopcorn.methods import METHODS
from gwpopcorn.observing.archive import span_in_name
from gwpopcorn.observing.jobs import Job
from gwpopcorn.observing.settings import RunRecord, as_plain

__all__ = ["RunFolder"]

_KEPT_JOBS = 4  # whose strain waits on the disk for a file that is missing
# The settings of which a run may use less than its folder has, and what a new folder has.
_AT_MOST = {
    "slides": METHODS["ssi"].slides,
    "dsi_slides": METHODS["dsi"].slides,
    "injections": True,
}


@dataclass(frozen=True)
class RunFolder:
    """The folder at the absolute `path`."""

    path: Path

    @property
    def work(self) -> Path:
        """Where everything is that a user need not look at."""
        return self.path / "work"

    def _read(self, name: str) -> dict[str, Any]:
        file = self.path / name
        try:
            return dict(json.loads(file.read_text(encoding="utf-8"))) if file.exists() else {}
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{file} cannot be read: {error}") from error

    def _write(self, name: str, entries: Mapping[str, Any], indent: int | None = None) -> None:
        with atomic_write(self.path / name) as file:
            file.write_text(json.dumps(entries, indent=indent) + "\n", encoding="utf-8")

    @property
    def settings(self) -> dict[str, Any]:
        """Those of the spectra, if any were recorded."""
        made = self._read("settings.json")
        # The first release had one number of slides, and no injections.
        return made and {"dsi_slides": made.get("slides"), "injections": False} | made

    @property
    def record(self) -> RunRecord | None:
        """What the last run searched with, if that is known."""
        if entries := self._read("searches.json"):
            return RunRecord(**entries)
        return self._record_in_results()

    def _record_in_results(self) -> RunRecord | None:
        """Read the record of a release that wrote no searches.json, from what it did write."""
        *files, listed = (self.path / x for x in ("ssc.nc", "ssi.nc", "dsi.nc", "catalogue.csv"))
        if not all(file.exists() for file in (*files, listed)):
            return None
        ssc, ssi, dsi = (load(file).attrs for file in files)
        # SSI and DSI differ in their default priors, so those that they share were given.
        priors = {
            n: x for n, x in recorded(dsi, "priors").items() if recorded(ssi, "priors").get(n) == x
        }
        if priors.get("omega_burst", {}).get("kind") == "DeltaFunction":  # the population's own
            del priors["omega_burst"]
        return RunRecord(
            population=recorded(dsi, "population"),
            priors=priors,
            calibration_error=recorded(dsi, "calibration_error"),
            **{name: recorded(dsi, name) for name in ("f_ref", "hubble_constant", "resolution")},
            catalogue=named_mergers(listed),
            resolved_snr=dsi["resolved_snr"],
            keep=recorded(ssc, "keep"),
            veto=recorded(ssc, "veto"),
            notches=recorded(ssc, "later_notches"),
            missing=recorded(ssc, "missing_files", {}),
        )

    def n_slides(self, method: str) -> int:
        """Return how many time slides the spectra allow a `method`."""
        return int(self.settings["dsi_slides" if METHODS[method].templates else "slides"])

    def check_visible(self) -> None:
        """Raise `InputError` on a worker that does not share the folder's disk."""
        if not self.path.is_dir():
            raise InputError(f"a worker cannot see {self.path}: it must be on a shared disk")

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
        return dict(json.loads(self.note(job).read_text())) if self.note(job).exists() else {}

    def write_note(self, job: Job, **entries: Any) -> None:
        """Replace the job's note."""
        with atomic_write(self.note(job)) as file:
            file.write_text(json.dumps(entries))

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
        except OSError:
            return None
        attrs = {name: x.decode() if isinstance(x, bytes) else x for name, x in attrs.items()}
        old = {"written": file_stamp(self.spectra(job))[1], "inputs": recorded(attrs, "inputs")}
        bands = union([x for own in recorded(attrs, "empty_bands", {}).values() for x in own])
        return dict(recorded(attrs, "job", old), empty_bands=bands.tolist())

    def saved_jobs(self) -> list[Job]:
        """Return the jobs that have spectra, in order of time."""
        spans = filter(None, (span_in_name(f"-{x.name}") for x in self.path.glob("spectra/*.nc")))
        return [Job(start, end, (), end - start) for start, end in sorted(spans)]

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
    def opened(self) -> Iterator[None]:
        """Make the folder, keep other runs out, and clear what a run that was killed left."""
        for name in ("spectra", "injections", "work/strain", "work/notes", "work/epochs"):
            make_folder(self.path / name)
        with try_lock(self.work / "lock") as free:
            if not free:
                raise InputError(f"another run is using {self.path}")
            for pattern in (".", "spectra", "injections", "work/notes", "work/epochs"):
                for left in (self.path / pattern).glob(".gwpopcorn-*"):
                    shutil.rmtree(left, ignore_errors=True)
            yield

    def begin(self, settings: Mapping[str, Any], record: RunRecord, jobs: Sequence[Job]) -> None:
        """Keep the `settings` and the `record`, and remove what `jobs` supersede."""
        if self.settings != settings:
            for note in self.work.glob("notes/*.json"):
                note.unlink()
            self._write("settings.json", settings, indent=1)
        self.keep_record(record)
        # A job grows when further short files turn up beside its own.
        names = {job.name for job in jobs}
        for old in (old for old in self.saved_jobs() if old.name not in names):
            if any(job.start < old.start + 1 and old.end - 1 < job.end for job in jobs):
                self.spectra(old).unlink()
                self.injections(old).unlink(missing_ok=True)

    def keep_record(self, record: RunRecord) -> None:
        """Write what a search of the folder is to start from."""
        self._write("searches.json", as_plain(vars(record)))

    def make_room(self, waiting: Sequence[Job]) -> None:
        """Delete the strain of the last of the jobs `waiting` for a file, if too many have some."""
        if sum(any(self.strain(job).glob("*")) for job in waiting) > _KEPT_JOBS:
            shutil.rmtree(self.strain(waiting[-1]), ignore_errors=True)
