"""The run's time as jobs, each of which has files of its own, so that none is fetched twice.

A job is one file of each detector, whole, whatever time was asked for. So it stays valid when the
run is extended.
"""

import re
import shutil
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from gwpopcorn.core.errors import InputError, quietly
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.io.catalogues import named_mergers
from gwpopcorn.io.segment_lists import coincident, complement, overlap, seconds_within, union
from gwpopcorn.observing.archive import FILE_SECONDS, Archive, StrainFile, span_in_name
from gwpopcorn.observing.settings import RunSettings
from gwpopcorn.strain.read import LazyStrain, find_files, read_strain

__all__ = ["Costs", "Holdings", "Job", "describe_plan"]

_SHORT = 64  # s; files shorter than this share a job, since noise takes minutes to estimate


@dataclass(frozen=True)
class Job:
    """The `files` from GPS `start` to `end`, of which `seconds` are coincident and wanted."""

    start: float
    end: float
    files: tuple[StrainFile, ...]
    seconds: float

    @property
    def span(self) -> tuple[float, float]:
        """Its GPS start and end."""
        return self.start, self.end

    @property
    def words(self) -> str:
        """What to call it in a message."""
        return f"GPS {self.start:.0f} to {self.end:.0f}"

    @property
    def name(self) -> str:
        """Its GPS start and its duration."""
        return f"{np.floor(self.start):.0f}-{np.ceil(self.end) - np.floor(self.start):.0f}"


def files_on_disk(paths: Any, channels: Any) -> tuple[list[StrainFile], dict[str, str]]:
    """Describe strain files: from their names if those are conventional, or else their headers.

    Also return those whose headers cannot be read, with the cause.
    """
    files, unread = [], {}
    for given, entry in paths.items() if isinstance(paths, Mapping) else [("*", paths)]:
        for path in find_files(entry, checked=False):
            address, named = str(Path(path).absolute()), re.match(r"[A-Z]-([A-Z]\d)[_-]", path.name)
            if named and (span := span_in_name(path.name)):
                files.append(StrainFile(named[1] if given == "*" else given, *span, address))
                continue
            try:
                with quietly():
                    strain = read_strain({given: path}, channels=channels, flags="none", lazy=True)
            except InputError as error:
                unread[path.name] = str(error)
                continue
            assert isinstance(strain, LazyStrain)
            files += [
                StrainFile(name, own[0].start, own[-1].end, address)
                for name, own in strain.stretches.items()
            ]
    return files, unread


def plan_jobs(files: Sequence[StrainFile], live: FloatArray, start: float, end: float) -> list[Job]:
    """Return the jobs that have some of the coincident time `live` between `start` and `end`."""
    spans = union([(file.start, file.end) for file in files], gap=-1e-3)
    limits: list[list[float]] = []
    for low, high in spans.tolist():
        if high - low > 2 * FILE_SECONDS:  # files that are long, or whose edges are staggered
            inner = FILE_SECONDS * np.arange(low // FILE_SECONDS + 1, np.ceil(high / FILE_SECONDS))
            limits += map(list, pairwise([low, *inner.tolist(), high]))
        elif (
            high - low < _SHORT and limits and limits[-1][0] // FILE_SECONDS == low // FILE_SECONDS
        ):
            limits[-1][1] = high
        else:
            limits.append([low, high])
    starts, ends = (np.array([getattr(file, name) for file in files]) for name in ("start", "end"))
    jobs = []
    for low, high in limits:
        if seconds := seconds_within(live, max(low, start), min(high, end)):
            own = np.flatnonzero((starts < high) & (ends > low))
            jobs.append(Job(low, high, tuple(sorted(files[i] for i in own)), seconds))
    if not jobs:
        raise InputError(
            f"no files hold time that two detectors share, from GPS {start:.14g} to {end:.14g}"
        )
    return jobs


def unlisted(observing: FloatArray, files: Sequence[StrainFile], live: FloatArray) -> FloatArray:
    """Return the part of a detector's `observing` time that is `live` but in none of its files."""
    lacking = overlap(observing, complement(union([(x.start, x.end) for x in files])))
    return overlap(lacking, live)


# The time, the files and the events of a run, in the archive or on disk.

# GW100916, a blind hardware injection in S6, which for that reason its flags may not show.
_BLIND_INJECTIONS = (968654557.9,)
_BEFORE, _AFTER = 64.0, 4.0  # s that are vetoed around one


@dataclass(frozen=True, eq=False)
class Holdings:
    """The `jobs` from GPS `start` to `end`, in which there are so many coincident `seconds`.

    `unlisted` names the stretches of those for which the archive lists no file, and any files on
    disk that do not tell their time.
    """

    start: float
    end: float
    seconds: float
    jobs: list[Job]
    unlisted: dict[str, str]
    host: str | None

    @classmethod
    def find(cls, settings: RunSettings, khz: int) -> "Holdings":
        """Look for the run that the `settings` name, in files of this sample rate."""
        detectors, start, end = settings.detectors, settings.start, settings.end
        if settings.files is not None:
            files, gaps = files_on_disk(settings.files, settings.channels)
            if lacking := sorted(set(detectors) - {file.detector for file in files}):
                cause = next(iter(gaps.values()), "give the detectors that they have")
                raise InputError(f"none of the files is from {lacking[0]}: {cause}")
            files = [file for file in files if file.detector in detectors]
            first, last = min(x.start for x in files), max(x.end for x in files)
        else:
            archive, gaps = Archive.at(settings.host), {}
            first, last = archive.span(settings.name, detectors)
        start, end = (
            max(first, -np.inf if start is None else start),
            min(last, np.inf if end is None else end),
        )
        if start >= end:
            raise InputError(
                f"start and end leave none of {settings.name}, "
                f"which runs from GPS {first:.14g} to {last:.14g}"
            )
        if settings.files is not None:
            observing = {
                x: union([(f.start, f.end) for f in files if f.detector == x]) for x in detectors
            }
        else:
            # A job is of whole files, and must not depend on where the run was cut.
            around = (max(start - FILE_SECONDS, first), min(end + FILE_SECONDS, last))
            observing = {x: archive.observing(x, *around) for x in detectors}
            files = [f for x in detectors for f in archive.files(settings.name, x, start, end, khz)]
        live = coincident(observing.values())
        own = {name: overlap(times, live) for name, times in observing.items()}
        files = [file for file in files if seconds_within(own[file.detector], file.start, file.end)]
        wanted = overlap(live, [[start, end]])
        for name in detectors:
            for low, high in unlisted(own[name], [x for x in files if x.detector == name], wanted):
                gaps[f"{name} from GPS {low:.0f} to {high:.0f}"] = "the archive lists no file"
        held = [union([(f.start, f.end) for f in files if f.detector == x]) for x in detectors]
        jobs = plan_jobs(files, overlap(live, coincident(held)), start, end)
        return cls(start, end, seconds_within(live, start, end), jobs, gaps, settings.host)

    def events(self, resolved: Any) -> tuple[dict[str, Any], list[tuple[float, float]]]:
        """Return the `resolved` mergers, or else the archive's, and the vetoes of injections."""
        span = self.jobs[0].start - _BEFORE, self.jobs[-1].end + _BEFORE
        injections: list[float] = []
        if resolved is None:
            mergers, injections = Archive.at(self.host).events(*span)
        else:
            mergers = named_mergers(resolved)
        known = [time for time in (*_BLIND_INJECTIONS, *injections) if span[0] <= time <= span[1]]
        return mergers, [(time - _BEFORE, time + _AFTER) for time in known]


# What a run will cost.

_FILE_BYTES = 129e6  # of 4096 s at 4 kHz
_SPEED = 10e6  # bytes a second, at which a download's time is quoted
# In bare inverse FFTs (2,048 points, single precision) for a second of two detectors' data, with
# the default settings: docs/performance.md.
_STRAIN, _FILTERS, _FILTERS_SLIDE, _INJECTIONS = 100.0, 215.0, 2.7, 480.0
_SEARCH, _SEARCH_SLIDE, _SEARCH_DSI_SLIDE = 45.0, 10.0, 0.5
_THREE_DETECTORS = 2.3
# For the same second.
_SPECTRA_BYTES, _PHASE_BYTES, _SLIDE_BYTES, _INJECTION_BYTES = 1010, 945, 1.4, 950


def _unit() -> float:
    """Return the seconds that a bare transform takes on this machine."""
    from scipy import fft

    rows, times = np.ones((64, 2048), np.complex64), []
    for _ in range(40):
        start = time.perf_counter()
        fft.ifft(rows)
        times.append(time.perf_counter() - start)
    return float(np.median(times)) / len(rows)


@dataclass(frozen=True)
class Costs:
    """For a second of data: the CPU seconds of its `spectra` and its `search`, and its bytes."""

    spectra: float
    search: float
    size: float

    @classmethod
    def of(cls, settings: Mapping[str, Any], injected: float) -> "Costs":
        """Scale the measured costs to this machine, and a run with this part `injected`."""
        n, slides, unit = len(settings["detectors"]), settings["slides"], _unit()
        band, network = (settings["f_high"] - settings["f_low"]) / 236, _THREE_DETECTORS ** (n - 2)
        bins = band * 16 / settings["coarse_grain"]
        own = settings["dsi_slides"]
        filters = _FILTERS + _FILTERS_SLIDE * own + _INJECTIONS * injected
        spectra = _STRAIN * n / 2 + filters * band * network
        search = (_SEARCH + _SEARCH_SLIDE * slides) * bins * network**2 + _SEARCH_DSI_SLIDE * own
        size = (_SPECTRA_BYTES + _INJECTION_BYTES * injected) * bins * n * (n + 1) / 6
        size += _PHASE_BYTES * band * n / 2 * (slides > 0) + _SLIDE_BYTES * own
        return cls(unit * spectra, unit * search, size)


def _gigabytes(size: float) -> str:
    return f"{size / 1e12:.3g} TB" if size >= 1e12 else f"{size / 1e9:.3g} GB"


def describe_plan(
    plan: Mapping[str, Any], jobs: Sequence[Job], left: Sequence[Job], costs: Costs, folder: Path
) -> tuple[dict[str, Any], str]:
    """Return `plan` with the costs of the jobs that are `left`, and the same in words."""
    remote = [file for job in left for file in job.files if file.remote]
    to_do, seconds = (sum(job.seconds for job in each) for each in (left, jobs))
    file_bytes = _FILE_BYTES * plan["sample_rate_khz"] / 4
    facts = dict(plan) | {
        "n_files": len(remote),
        "download_bytes": file_bytes * sum(x.end - x.start for x in remote) / FILE_SECONDS,
        "disk_bytes": costs.size * to_do,
        "cpu_seconds": costs.spectra * to_do + costs.search * seconds,
    }
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    transit = f", and {_gigabytes(file_bytes * len(plan['detectors']))} of strain for each worker"
    live, cpu = plan["seconds_coincident"], facts["cpu_seconds"]
    lines = [
        f"{plan['run']}, {', '.join(plan['detectors'])}, "
        f"from GPS {plan['start']:.14g} to {plan['end']:.14g}",
        f"live time: {live:,.0f} s coincident ({live / 86400:.3g} days), before data-quality flags",
        f"download:  {len(remote):,} files, {_gigabytes(facts['download_bytes'])} at most; "
        f"{facts['download_bytes'] / _SPEED / 3600:.2g} hours at {_SPEED / 1e6:g} MB/s"
        if remote
        else "download:  none",
        f"disk:      {_gigabytes(facts['disk_bytes'])} of spectra{transit * bool(remote)}; "
        f"{_gigabytes(shutil.disk_usage(existing).free)} is free",
        f"CPU time:  about {cpu / 3600:.2g} hours ({cpu:,.0f} s) on cores like this machine's",
    ]
    if len(left) < len(jobs):
        lines.append(
            f"resuming:  {len(jobs) - len(left):,} of {len(jobs):,} jobs are done, and not counted"
        )
    return facts, "\n".join(lines)
