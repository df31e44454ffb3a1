"""What a run's folder remembers of its runs: the content of ``searches.json``."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from gwpopcorn.analysis.defaults import PLAIN, RunDefaults
from gwpopcorn.inference.priors import default_rate_range, prior_from, with_fixed_shape
from gwpopcorn.io.catalogues import named_mergers
from gwpopcorn.io.segment_lists import complement, overlap, union, within
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.observing.archive import span_in_name
from gwpopcorn.observing.settings import Intervals, RunSettings, plain_model
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.descriptions import rebuilt
from gwpopcorn.physics.population_samples import GWTC_3
from gwpopcorn.physics.spectrum import F_REF, PLANCK_2018

__all__ = ["ALWAYS", "RunRecord"]

ALWAYS = [[0.0, 1e10]]
"""All GPS times, as JSON can hold them."""

_SINCE_FORMAT_3 = {"rate_range", "opened", "tables"}
_SAME_MERGER = 1.0  # s between its times in two catalogues


@dataclass(frozen=True)
class RunRecord:
    """What a run searched with, as plain data. A search of its folder starts from these.

    Parameters
    ----------
    rate_range
        The ends of DSI's prior on the merger rate, unless they follow from the population.
    catalogue
        The columns ``name``, ``gps`` and ``snr``. Like `keep` and `veto`, it has for each stretch
        of time what the last run over that stretch was given.
    notches
        Those that were added since the spectra were made.
    injections, spans, seconds
        From all the runs in the folder: the hardware injections' vetoes, the GPS times that were
        asked for, and the coincident time of each job.
    unused, missing, lost
        The jobs whose saved spectra the last run over their time could not use; and the files that
        it lacked and the times that it lost, with the cause.
    opened
        The GPS times for which the box is open. The spectra are marked to match.
    tables
        The checksum of each table that a run wrote, which shows if the user has changed it since.
    """

    population: Any = None
    population_samples: Any = None
    priors: dict[str, Any] = field(default_factory=dict)
    rate_range: Sequence[float] | None = None
    calibration_error: Any = None
    f_ref: float = F_REF
    hubble_constant: float = PLANCK_2018
    resolution: float = 1.0
    catalogue: dict[str, list[Any]] | None = None
    resolved_snr: float | None = None
    keep: Intervals | None = None
    veto: Intervals | None = None
    notches: list[list[float]] | None = None
    injections: list[list[float]] = field(default_factory=list)
    spans: list[list[float]] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    missing: dict[str, str] = field(default_factory=dict)
    lost: dict[str, str] = field(default_factory=dict)
    opened: list[list[float]] | None = None
    tables: dict[str, str] | None = None

    @classmethod
    def of(
        cls, run: RunSettings, start: float, end: float, injections: Any, notched: Any
    ) -> "RunRecord":
        """Return the record of a `run` whose catalogue is read, on spectra that are `notched`."""
        search, spectra = run.search, run.spectra
        return cls(
            **plain_model(search),
            **{name: getattr(search, name) for name in PLAIN},
            rate_range=search.rate_range,
            catalogue=search.resolved,
            keep=spectra.keep,
            veto=spectra.veto,
            notches=None if spectra.notches == notched else spectra.notches,
            injections=list(map(list, injections)),
            spans=[[start, end]],
        )

    @classmethod
    def from_json(cls, entries: Mapping[str, Any], detectors: Sequence[str]) -> "RunRecord":
        """Return a saved record. If it is damaged, some error is raised here and not later."""
        names = {each.name for each in fields(cls)}
        if lacking := sorted(names - _SINCE_FORMAT_3 - entries.keys()):
            raise KeyError(lacking[0])
        record = cls(**{name: entries[name] for name in names & entries.keys()})

        intervals = [record.injections, record.spans, record.notches or [], record.opened or []]
        intervals += [
            cuts[name] for cuts in (record.keep, record.veto) if cuts for name in detectors
        ]
        numbers = [record.f_ref, record.hubble_constant, record.resolution, record.resolved_snr]
        numbers += [*record.seconds.values(), *(record.rate_range or ())]
        if record.calibration_error is not None:
            numbers += np.ravel(record.calibration_error).tolist()
        if record.population_samples not in (None, GWTC_3):
            numbers += [x for column in record.population_samples.values() for x in column]
        numbers += [end for each in intervals for start, stop in each for end in (start, stop)]
        if not all(isinstance(number, int | float) for number in numbers):
            raise TypeError("a time or a setting is not a number")
        texts = [*record.unused, *record.missing.values(), *record.lost.values()]
        if not all(isinstance(text, str) for text in [*texts, *(record.tables or {}).values()]):
            raise TypeError("a name or a cause is not text")
        for name, prior in record.priors.items():
            prior_from(prior, name)
        if _can_be_rebuilt(record.population):
            rebuilt({**record.population})
        return replace(record, catalogue=named_mergers({**entries["catalogue"]}))

    def defaults(self, source: str, segment_duration: float) -> RunDefaults:
        """Return what a search of the folder `source` starts from."""
        rate_range = self.rate_range
        if rate_range is None and _can_be_rebuilt(self.population):
            population, _ = with_fixed_shape(rebuilt(self.population), self.priors)
            if isinstance(population, Cosmological):
                unit = population._rate_per_duty_cycle(segment_duration)
                rate_range = default_rate_range(unit, self.population_samples is not None)
        settings = SearchSettings(
            priors=self.priors,
            rate_range=rate_range,
            population_samples=self.population_samples,
            resolved=self.catalogue,
            **{name: getattr(self, name) for name in PLAIN},
        )
        return RunDefaults(source, settings, self.population)

    def with_losses(
        self, unused: Collection[str], missing: Mapping[str, str], lost: Mapping[str, str]
    ) -> "RunRecord":
        """Return the record once the spectra are made, with what could not be."""
        missing, lost = {**self.missing, **missing}, {**self.lost, **lost}
        return replace(self, unused=sorted(unused), missing=missing, lost=lost)

    def after(self, before: "RunRecord", detectors: Sequence[str]) -> "RunRecord":
        """Return one run's record, with what the runs `before` it decided outside its span."""
        [span] = self.spans
        outside, keep, veto = complement(np.array([span])), {}, {}
        for name in detectors:
            now, earlier = (x.keep[name] if x.keep else [(0, np.inf)] for x in (self, before))
            keep[name] = union([*within(now, *span), *overlap(earlier, outside)]).tolist()
            now, earlier = (x.veto[name] if x.veto else [] for x in (self, before))
            veto[name] = union([*now, *overlap(earlier, outside)]).tolist()

        def elsewhere(losses: Mapping[str, str]) -> dict[str, str]:
            """Keep those whose names tell a time outside the span."""
            found = {n: span_in_name(n) or re.findall(r"\d{9,10}", n)[:2] for n in losses}
            known = {n: np.array(x, float) for n, x in found.items() if len(x) == 2}
            return {n: losses[n] for n, times in known.items() if not len(within(times, *span))}

        return replace(
            self,
            catalogue=_joined(self.catalogue, before.catalogue, *span),
            keep=keep if self.keep or before.keep else None,
            veto=veto if self.veto or before.veto else None,
            injections=union([*before.injections, *self.injections]).tolist(),
            spans=union([*before.spans, span]).tolist(),
            seconds=before.seconds | self.seconds,
            unused=before.unused,
            missing=elsewhere(before.missing),
            lost=elsewhere(before.lost),
            opened=before.opened,
            tables=before.tables,
        )


def _can_be_rebuilt(population: Any) -> bool:
    """Tell whether a record is of one of our populations, and not just the hash of a user's."""
    return population not in (None, "uniform") and "hash" not in population


def _joined(catalogue: Any, earlier: Any, start: float, end: float) -> dict[str, list[Any]]:
    """Return a `catalogue` with the `earlier` one's other mergers before `start` or after `end`."""
    joined = {name: list(column) for name, column in catalogue.items()}
    for row, gps in enumerate(earlier["gps"] if earlier else ()):
        is_listed = (np.abs(np.subtract(catalogue["gps"], gps)) < _SAME_MERGER).any()
        if not (is_listed or start <= gps < end):
            for name, column in joined.items():
                column.append(earlier[name][row])
    return joined
