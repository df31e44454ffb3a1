"""The time, the files and the events of a run, in the archive or on disk."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gwpopcorn.errors import InputError
from gwpopcorn.io.catalogues import as_catalogue
from gwpopcorn.io.segment_lists import union
from gwpopcorn.observing.archive import FILE_SECONDS, Archive
from gwpopcorn.observing.jobs import (
    Job,
    coincident,
    files_on_disk,
    plan_jobs,
    seconds_within,
    unlisted,
)

__all__ = ["Holdings"]

# GW100916, a blind hardware injection in S6, which for that reason its flags may not show.
_BLIND_INJECTIONS = (968654557.9,)
_BEFORE, _AFTER = 64.0, 4.0  # s that are vetoed around one


@dataclass(frozen=True, eq=False)
class Holdings:
    """The `jobs` from GPS `start` to `end`, in which there are so many coincident `seconds`.

    `unlisted` names the stretches of those for which the archive lists no file.
    """

    start: float
    end: float
    seconds: float
    jobs: list[Job]
    unlisted: dict[str, str]
    host: str | None

    @classmethod
    def find(
        cls,
        given: Mapping[str, Any],
        detectors: Sequence[str],
        start: float | None,
        end: float | None,
        khz: int,
    ) -> "Holdings":
        """Look for the run that the arguments `given` to `run` name."""
        if given["files"] is not None:
            files = files_on_disk(given["files"], given["options"].get("channels") or None)
            if lacking := sorted(set(detectors) - {file.detector for file in files}):
                raise InputError(
                    f"none of the files is from {lacking[0]}: give the detectors that they have"
                )
            files = [file for file in files if file.detector in detectors]
            first, last = min(x.start for x in files), max(x.end for x in files)
        else:
            archive = Archive.at(given["host"])
            first, last = archive.span(given["name"], detectors)
        start, end = (
            max(first, -np.inf if start is None else start),
            min(last, np.inf if end is None else end),
        )
        if start >= end:
            raise InputError(
                f"start and end leave none of {given['name']}, "
                f"which runs from GPS {first:.14g} to {last:.14g}"
            )
        if given["files"] is not None:
            observing = {
                x: union([(f.start, f.end) for f in files if f.detector == x]) for x in detectors
            }
        else:
            # A job is of whole files, and must not depend on where the run was cut.
            around = (max(start - FILE_SECONDS, first), min(end + FILE_SECONDS, last))
            observing = {x: archive.observing(x, *around) for x in detectors}
            files = [f for x in detectors for f in archive.files(given["name"], x, start, end, khz)]
        live = coincident(observing.values())
        own = {name: coincident([times, live]) for name, times in observing.items()}
        files = [file for file in files if seconds_within(own[file.detector], file.start, file.end)]
        wanted, gaps = coincident([live, np.array([[start, end]])]), {}
        for name in detectors:
            for low, high in unlisted(own[name], [x for x in files if x.detector == name], wanted):
                gaps[f"{name} from GPS {low:.0f} to {high:.0f}"] = "the archive lists no file"
        paired = coincident(
            [
                live,
                coincident(
                    union([(f.start, f.end) for f in files if f.detector == x]) for x in detectors
                ),
            ]
        )
        jobs = plan_jobs(files, paired, start, end)
        return cls(start, end, seconds_within(live, start, end), jobs, gaps, given["host"])

    def events(self, resolved: Any) -> tuple[dict[str, Any], list[tuple[float, float]]]:
        """Return the `resolved` mergers, or else the archive's, and the vetoes of injections."""
        span = self.jobs[0].start - _BEFORE, self.jobs[-1].end + _BEFORE
        injections: list[float] = []
        if resolved is None:
            mergers, injections = Archive.at(self.host).events(*span)
        else:
            gps, snr = as_catalogue(resolved)
            mergers = {"name": [""] * len(gps), "gps": gps.tolist(), "snr": snr.tolist()}
        known = [time for time in (*_BLIND_INJECTIONS, *injections) if span[0] <= time <= span[1]]
        return mergers, [(time - _BEFORE, time + _AFTER) for time in known]
