"""What a run is asked for, checked before any file is fetched; and what its folder remembers."""

import hashlib
import json
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gwpopcorn.analysis.sampled_shape import (
    against_samples,
    keeps_run_samples,
    needs_sampler,
    samples_for,
    samples_in,
    with_run_priors,
)
from gwpopcorn.analysis.search import set_up
from gwpopcorn.conditioning.cuts import Cuts
from gwpopcorn.conditioning.slides import MOST_TURNS, block_length, ring_shifts
from gwpopcorn.core.errors import InputError, check_choice, check_number, quietly, warn
from gwpopcorn.core.schema import baseline_names
from gwpopcorn.core.units import gps_time
from gwpopcorn.inference.calibration import Calibration
from gwpopcorn.inference.priors import describe_priors, given_priors, prior_from, with_fixed_shape
from gwpopcorn.io.files import PathLike, expanded
from gwpopcorn.io.segment_lists import complement, overlap, union, within
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.resolved import LOWEST_RESOLVED_SNR
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.methods import METHODS
from gwpopcorn.observing.archive import span_in_name
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.descriptions import in_full, rebuilt
from gwpopcorn.physics.population_samples import PopulationSamples, gwtc3_samples
from gwpopcorn.physics.spectrum import F_REF, PLANCK_2018
from gwpopcorn.simulation.simulate import simulate, simulate_strain
from gwpopcorn.spectra.compute import compute_spectra
from gwpopcorn.spectra.plan import SpectraSettings
from gwpopcorn.strain.header import flag_names
from gwpopcorn.strain.stretches import detector_name

__all__ = [
    "Intervals",
    "RunRecord",
    "RunSettings",
    "as_plain",
    "for_method",
    "plain_model",
    "read_times",
]

Intervals = dict[str, list[list[float]]]
"""GPS intervals for each detector."""

_FOR_SPECTRA = (
    *("segment_duration", "f_low", "f_high", "coarse_grain"),
    *("noise", "noise_kind", "autogate", "notches", "gates"),
)
_CUTS = ("keep", "veto")
_FOR_READING = ("flags", "channels")
_FOR_SEARCH = (
    "population",
    "population_samples",
    "priors",
    "f_ref",
    "hubble_constant",
    "calibration_error",
    "resolution",
)


def as_plain(value: Any) -> Any:
    """Return `value` as it would come back from a JSON file."""
    return json.loads(
        json.dumps(value, default=lambda x: np.asarray(x).tolist() if np.ndim(x) else str(x))
    )


def read_times(
    detectors: Sequence[str], keep: Any = None, veto: Any = None, gates: Any = None
) -> dict[str, Intervals]:
    """Return those of the options that are given, with any files read."""
    return {
        option: {
            x: (complement(own) if option == "keep" else own).tolist() for x, own in by.items()
        }
        for option, by in Cuts.of(detectors, keep, veto, gates, {}).removed.items()
    }


def _samples(search: SearchSettings, has_population: bool) -> PopulationSamples | None:
    """Return a run's population samples. Without any word on the shape, they are the LVK's."""
    if search.population_samples is None:
        return None if has_population or against_samples(search) else gwtc3_samples()
    return samples_in(search)


@dataclass(frozen=True, eq=False)
class RunSettings:
    """The arguments of `gwpopcorn.run`.

    Parameters
    ----------
    spectra
        With its lists of times and of notches read.
    search
        What the three searches share: see `for_method`.
    slides, injections
        None stands for the folder's.
    """

    name: str
    output: Path
    detectors: tuple[str, ...]
    start: float | None
    end: float | None
    host: str | None
    files: Any
    flags: Any
    channels: Any
    spectra: SpectraSettings
    search: SearchSettings
    slides: int | None
    injections: bool | None
    blind: bool

    @classmethod
    def of(
        cls,
        name: str,
        output: PathLike,
        options: Mapping[str, Any],
        *,
        detectors: Sequence[str] | str,
        start: Any,
        end: Any,
        host: str | None,
        files: Any,
        resolved: Any,
        resolved_snr: float,
        slides: int | None,
        injections: bool | None,
        blind: bool,
    ) -> "RunSettings":
        """Interpret the arguments of `gwpopcorn.run`, or raise `InputError`."""
        named = detectors.split(",") if isinstance(detectors, str) else detectors
        if len(network := tuple(sorted(set(map(detector_name, named))))) < 2:
            raise InputError(
                f"a run needs two detectors or more, not {', '.join(network) or 'none'}"
            )
        for option in options:
            check_choice("option", option, [*_FOR_SPECTRA, *_FOR_READING, *_FOR_SEARCH, *_CUTS])
        spectra = SpectraSettings(
            **{x: options[x] for x in options.keys() & {*_FOR_SPECTRA, *_CUTS}}
        )
        if isinstance(spectra.noise, str):
            check_choice("noise estimate of a run", spectra.noise, ("local", "stationary"))
        read: Any = read_times(network, spectra.keep, spectra.veto, spectra.gates)
        read["notches"] = np.clip((bins := spectra.bins).notches, None, 1e6).tolist()
        check_number("slides", slides or 0, 0, whole=True)
        for option, value in ("injections", injections), ("blind", blind):
            if value not in (None, True, False):
                raise InputError(f"{option} must be True or False, not {value!r}")
        if slides == 0 and (blind or injections):
            raise InputError(
                f"{'blind' if blind else 'injections'} needs time slides, so slides cannot be 0"
            )
        most = MOST_TURNS * len(ring_shifts(block_length(bins.segment_duration), len(network)))
        if (slides or 0) > most:
            raise InputError(
                f"{slides} time slides are too many: these detectors and segments allow {most}"
            )
        check_number("resolved_snr", resolved_snr, LOWEST_RESOLVED_SNR)
        given = {x: options[x] for x in _FOR_SEARCH if options.get(x) is not None}
        search = SearchSettings(
            **{"population": Cosmological(), **given},
            resolved=resolved,
            resolved_snr=float(resolved_snr),
        )
        search = replace(search, population_samples=_samples(search, "population" in given))
        first = None if start is None else gps_time(start, "start")
        last = None if end is None else gps_time(end, "end")
        if first is not None and last is not None and first >= last:
            raise InputError(f"start, GPS {first:.14g}, must be before end, {last:.14g}")
        return cls(
            name=name,
            output=expanded(output).absolute(),
            detectors=network,
            start=first,
            end=last,
            host=host,
            files=files,
            flags=flag_names(options.get("flags")),
            channels=options.get("channels") or None,
            spectra=replace(spectra, **read),
            search=search,
            slides=None if slides is None else int(slides),
            injections=False if slides == 0 else injections and bool(injections),
            blind=bool(blind),
        )

    @property
    def of_spectra(self) -> dict[str, Any]:
        """What all the spectra of a folder must share, as plain data."""
        own = {name: getattr(self.spectra, name) for name in _FOR_SPECTRA}
        reading = {"flags": self.flags, "channels": self.channels}
        reading |= {"slides": self.slides, "dsi_slides": self.slides, "injections": self.injections}
        return dict(as_plain({"run": self.name, "detectors": self.detectors, **own, **reading}))

    @cached_property
    def noise_files(self) -> list[str]:
        """A hash of each file of known noise, which `of_spectra` has by its name alone."""
        noise = self.spectra.noise
        entries = noise.values() if isinstance(noise, Mapping) else [noise]
        paths = [expanded(x) for x in entries if isinstance(x, str | os.PathLike)]
        return [hashlib.sha256(x.read_bytes()).hexdigest() for x in paths if x.is_file()]

    def check_searches(self) -> None:
        """Refuse a population or a prior now, and not after days of work."""
        with quietly():
            spectra = simulate("bbh", 8, 0, seed=0)
            for name, method in METHODS.items():
                settings, own = for_method(self.search, name), spectra
                if method.templates:
                    if not settings.priors:  # filters take seconds, and accept any population
                        continue
                    strain, _ = simulate_strain("bbh", 16, 0, seed=0)
                    own = compute_spectra(strain, templates=method.templates)
                model, priors = set_up(Data(own), settings)
                samples_for(model, settings)
                needs_sampler(model, priors, settings)
        Calibration.given(self.search.calibration_error, baseline_names(self.detectors))


def for_method(shared: SearchSettings, method: str) -> SearchSettings:
    """Return a run's settings for one `method`. SSC keeps every merger, and has its own prior."""
    continuous = method == "ssc"
    given = given_priors(shared.priors).items()
    own = replace(
        shared, method=method, priors={n: x for n, x in given if (n == "omega_gw") == continuous}
    )
    return (
        replace(own, resolved=None, resolved_snr=None, population_samples=None)
        if continuous
        else own
    )


def plain_model(settings: SearchSettings) -> dict[str, Any]:
    """Return a search's ``population`` in full, any samples of it and its priors, as plain data."""
    population, priors = settings.population, given_priors(settings.priors)
    if getattr(population, "model", None) is not None:  # whose record has no parameters to fix
        population, priors = with_fixed_shape(population, priors)
    described = describe_priors({name: prior_from(x, name) for name, x in priors.items()})
    samples = None if settings.population_samples is None else samples_in(settings).plain
    return {"population": in_full(population), "population_samples": samples, "priors": described}


@dataclass(frozen=True)
class RunRecord:
    """What a run searched with, as plain data. A search of its folder starts from these.

    Parameters
    ----------
    catalogue
        The columns ``name``, ``gps`` and ``snr``.
    notches
        Those that were added since the spectra were made.
    injections, spans, seconds
        From all the runs in the folder: the hardware injections' vetoes, the GPS times that were
        asked for, and the coincident time of each job.
    unused, missing, lost
        The jobs whose saved spectra the last run over their time could not use; and the files that
        it lacked and the times that it lost, with the cause.
    blind
        Whether the box is closed, which a search of the folder then leaves so.
    """

    population: Any = None
    population_samples: Any = None
    priors: dict[str, Any] = field(default_factory=dict)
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
    blind: bool = False

    @classmethod
    def of(
        cls, run: RunSettings, start: float, end: float, injections: Any, notched: Any
    ) -> "RunRecord":
        """Return the record of a `run` whose catalogue is read, on spectra that are `notched`."""
        search, spectra = run.search, run.spectra
        return cls(
            **plain_model(search),
            calibration_error=search.calibration_error,
            f_ref=search.f_ref,
            hubble_constant=search.hubble_constant,
            resolution=search.resolution,
            catalogue=search.resolved,
            resolved_snr=search.resolved_snr,
            keep=spectra.keep,
            veto=spectra.veto,
            notches=None if spectra.notches == notched else spectra.notches,
            injections=list(map(list, injections)),
            spans=[[start, end]],
            blind=run.blind,
        )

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
            keep=keep if self.keep or before.keep else None,
            veto=veto if self.veto or before.veto else None,
            injections=union([*before.injections, *self.injections]).tolist(),
            spans=union([*before.spans, span]).tolist(),
            seconds=before.seconds | self.seconds,
            unused=before.unused,
            missing=elsewhere(before.missing),
            lost=elsewhere(before.lost),
        )

    def defaults_for(
        self, given: SearchSettings, unset: Collection[str], folder: Path
    ) -> SearchSettings:
        """Return the `given` settings, with the run's for any that are None or `unset`."""
        run = SearchSettings(
            priors=self.priors, resolved=self.catalogue, resolved_snr=self.resolved_snr
        )
        run = for_method(run, given.method)
        population: Any = given.population
        if population is None:
            try:
                population = rebuilt(self.population)
            except InputError as error:
                raise InputError(f"give the population of the run in {folder}: {error}") from error
        if run.resolved and given.method == "ssi" and given.form == "reduced":
            warn("the reduced form cannot set the run's catalogue aside, so it keeps every merger")
            run = replace(run, resolved=None, resolved_snr=None)
        defaults = {name: getattr(self, name) for name in (*unset, "calibration_error")}
        defaults |= {"resolved": run.resolved, "resolved_snr": run.resolved_snr}
        taken = {n: x for n, x in defaults.items() if n in unset or getattr(given, n) is None}
        settings = with_run_priors(given, given_priors(run.priors))
        settings = replace(settings, population=population, **taken)
        if keeps_run_samples(given, settings):
            if self.population_samples and population.model:  # whose parameters are not kept
                raise InputError(f"give the population of the run in {folder}, and its samples")
            return replace(settings, population_samples=self.population_samples)
        return settings
