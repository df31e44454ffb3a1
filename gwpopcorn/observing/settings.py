"""What a run is asked for, checked before any file is fetched."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gwpopcorn.analysis.defaults import for_method
from gwpopcorn.analysis.search import set_up
from gwpopcorn.conditioning.cuts import Cuts
from gwpopcorn.conditioning.slides import MOST_TURNS, block_length, ring_shifts
from gwpopcorn.core.errors import InputError, check_choice, check_number, quietly
from gwpopcorn.core.schema import baseline_names
from gwpopcorn.core.units import gps_time
from gwpopcorn.inference.calibration import Calibration
from gwpopcorn.inference.priors import (
    default_rate_range,
    describe_priors,
    given_priors,
    prior_from,
    with_fixed_shape,
)
from gwpopcorn.io.files import PathLike, expanded
from gwpopcorn.io.outputs import files_named_in
from gwpopcorn.io.segment_lists import complement
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.resolved import LOWEST_RESOLVED_SNR
from gwpopcorn.likelihood.sampled_shape import (
    against_samples,
    needs_sampler,
    samples_for,
    samples_in,
)
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.methods import METHODS
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.descriptions import in_full
from gwpopcorn.physics.population_samples import PopulationSamples, gwtc3_samples
from gwpopcorn.simulation.simulate import simulate, simulate_strain
from gwpopcorn.spectra.compute import compute_spectra
from gwpopcorn.spectra.plan import SpectraPlan, SpectraSettings
from gwpopcorn.strain.header import flag_names
from gwpopcorn.strain.stretches import detector_name

__all__ = [
    "Intervals",
    "RunSettings",
    "as_plain",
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
    inputs
        The files that the settings were read from.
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
    inputs: tuple[Path, ...]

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
        if "population" not in given:  # so that a prior on the shape leaves that on the rate alone
            unit = Cosmological()._rate_per_duty_cycle(bins.segment_duration)
            search = replace(search, rate_range=default_rate_range(unit, shaped=True))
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
            inputs=tuple(files_named_in([options, resolved, files])),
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

    def check_spectra(self, rate: float) -> None:
        """Refuse noise, a band or a detector that strain at this sample `rate` cannot go with."""
        from gwpy.timeseries import TimeSeries

        silence = TimeSeries(np.zeros(1), t0=0, sample_rate=rate)
        with quietly():
            SpectraPlan.of(dict.fromkeys(self.detectors, silence), self.spectra)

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
                samples_for(model.space, settings)
                needs_sampler(model.space, priors, settings)
        Calibration.given(self.search.calibration_error, baseline_names(self.detectors))


def plain_model(settings: SearchSettings) -> dict[str, Any]:
    """Return a search's ``population`` in full, any samples of it and its priors, as plain data."""
    population, priors = settings.population, given_priors(settings.priors)
    if getattr(population, "model", None) is not None:  # whose record has no parameters to fix
        population, priors = with_fixed_shape(population, priors)
    described = describe_priors({name: prior_from(x, name) for name, x in priors.items()})
    samples = None if settings.population_samples is None else samples_in(settings).plain
    return {"population": in_full(population), "population_samples": samples, "priors": described}
