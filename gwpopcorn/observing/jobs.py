"""The run's time as jobs, each of which has files of its own, so that none is fetched twice.

A job is one file of each detector, whole, whatever time was asked for. So it stays valid when the
run is extended.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from gwpopcorn.errors import InputError, quietly
from gwpopcorn.io.segment_lists import complement, union
from gwpopcorn.observing.archive import FILE_SECONDS, StrainFile, span_in_name
from gwpopcorn.schema import FloatArray
from gwpopcorn.strain.locate import find_files
from gwpopcorn.strain.read import LazyStrain, read_strain

__all__ = ["Job", "coincident", "files_on_disk", "plan_jobs", "seconds_within", "unlisted"]

_SHORT = 64  # s; files shorter than this share a job, since noise takes minutes to estimate


@dataclass(frozen=True)
class Job:
    """The `files` from GPS `start` to `end`, of which `seconds` are coincident and wanted."""

    start: float
    end: float
    files: tuple[StrainFile, ...]
    seconds: float

    @property
    def name(self) -> str:
        """Its GPS start and its duration."""
        return f"{np.floor(self.start):.0f}-{np.ceil(self.end) - np.floor(self.start):.0f}"


def coincident(observing: Iterable[FloatArray]) -> FloatArray:
    """Return the intervals in which two or more of the detectors' intervals overlap."""
    edges = np.concatenate([union(own) for own in observing]).ravel()
    order = np.argsort(edges, kind="stable")
    times, count = edges[order], np.where(order % 2, -1, 1).cumsum()
    both = np.flatnonzero((count[:-1] >= 2) & (np.diff(times) > 0))
    return union(np.c_[times[both], times[both + 1]])


def seconds_within(intervals: FloatArray, start: float, end: float) -> float:
    """Return how much of `intervals` lies from `start` to `end`."""
    return float(np.diff(np.clip(intervals, start, max(start, end))).sum())


def files_on_disk(paths: Any, channels: Any) -> list[StrainFile]:
    """Describe strain files: from their names if those are conventional, or else their headers."""
    files = []
    for given, entry in paths.items() if isinstance(paths, Mapping) else [("*", paths)]:
        for path in find_files(entry):
            address, named = str(Path(path).absolute()), re.match(r"[A-Z]-([A-Z]\d)[_-]", path.name)
            if named and (span := span_in_name(path.name)):
                files.append(StrainFile(named[1] if given == "*" else given, *span, address))
                continue
            with quietly():
                strain = read_strain({given: path}, channels=channels, flags="none", lazy=True)
            assert isinstance(strain, LazyStrain)
            files += [
                StrainFile(name, own[0].start, own[-1].end, address)
                for name, own in strain.stretches.items()
            ]
    return files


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
    lacking = coincident([observing, complement(union([(x.start, x.end) for x in files]))])
    return coincident([lacking, live])
