"""The one way into a search, for Python and the shell: what a source is, and its defaults."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any

import xarray as xr

from gwpopcorn.analysis.combine import combine
from gwpopcorn.analysis.defaults import RunDefaults
from gwpopcorn.analysis.evidence import search_evidence
from gwpopcorn.analysis.search import analyse
from gwpopcorn.core import schema
from gwpopcorn.core.errors import InputError, quietly
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.validation import check_evidence
from gwpopcorn.inference.result import announced
from gwpopcorn.io.cross_correlation import holds_cross_correlation, read_cross_correlation
from gwpopcorn.io.migrate import migrate
from gwpopcorn.io.netcdf import is_gwpopcorn_file, load, load_spectra
from gwpopcorn.io.outputs import is_run_folder
from gwpopcorn.io.segment_lists import as_notches
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.methods import method_named
from gwpopcorn.spectra.selection import select_spectra
from gwpopcorn.ssc.published import search_published
from gwpopcorn.strain.read import find_files, matches, read_strain

__all__ = ["Kind", "Source"]


class Kind(Enum):
    """What can be searched."""

    STRAIN = "strain"
    SPECTRA = "spectra"
    RUNS = "a run's spectra"
    EVIDENCE = "a run's evidence"
    PUBLISHED = "cross-correlation spectra"


_METHODS = {Kind.EVIDENCE: "dsi", Kind.PUBLISHED: "ssc"}  # the only ones that can search them
# Which options of `compute_spectra` can still act, once the strain is gone.
_BAND = {"f_low", "f_high", "notches"}
_CUTS = {
    Kind.SPECTRA: {*_BAND, "keep", "veto"},
    Kind.RUNS: {*_BAND, "keep", "veto", "slides"},
    Kind.EVIDENCE: set(),
    Kind.PUBLISHED: _BAND,
}
_JOB_FILES = "[0-9]*-[0-9]*.nc"


@dataclass(frozen=True)
class Source:
    """Data of one `kind`: a `dataset`, or else `paths` under their detector's name or ``"*"``."""

    kind: Kind
    dataset: xr.Dataset | None = None
    paths: Mapping[str, list[Path]] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any) -> "Source":
        """Find what a Dataset, a path, several paths, or each detector's paths are."""
        if isinstance(given, xr.Dataset):
            if schema.is_evidence(given):
                return cls(Kind.EVIDENCE, migrate(given))
            return cls(
                Kind.PUBLISHED if schema.is_cross_correlation(given) else Kind.SPECTRA, given
            )
        by_detector = given if isinstance(given, Mapping) else {"*": given}
        paths = {detector: _paths_in(entries) for detector, entries in by_detector.items()}
        kinds = {_kind_of(path): path for own in paths.values() for path in own}
        if Kind.PUBLISHED in kinds and Kind.RUNS not in kinds:  # beside which SSC's results may be
            return cls(Kind.PUBLISHED, paths=paths)
        if not kinds:
            raise InputError("no files were given to search")
        (kind, path), *others = kinds.items()
        if others:
            other, example = others[0]
            raise InputError(
                f"{path} holds {kind.value}, and {example} holds {other.value}: give one kind"
            )
        return cls(kind, paths=paths)

    @property
    def listed(self) -> list[Path]:
        """The `paths` of all detectors."""
        return [path for own in self.paths.values() for path in own]

    @property
    def files(self) -> list[Path]:
        """The files that a search reads."""
        if self.kind is not Kind.RUNS:
            return self.listed
        return [file for folder in self._folders() for file in folder.files]

    @property
    def method(self) -> str:
        """The method of a search that names none."""
        return _METHODS.get(self.kind, "ssi")

    def search(
        self, options: Mapping[str, Any], runner: Runner, for_strain: Mapping[str, Any] = {}
    ) -> xr.Dataset:
        """Return the result of a search.

        Parameters
        ----------
        options
            Those of `gwpopcorn.search`. Any that is None has its default: a run's, or the usual.
        for_strain
            Those of `read_strain` and `compute_spectra`, and a number of time ``slides``.
        """
        given = {name: value for name, value in options.items() if value is not None}
        given["method"] = str(given.get("method", self.method)).lower()
        method_named(given["method"])
        if self.kind is Kind.STRAIN:
            return self._search_strain(given, runner, dict(for_strain))
        self._check_usable(for_strain)
        if self.kind is Kind.RUNS:
            return self._search_runs(given, runner, dict(for_strain))
        data = self._loaded()
        if self.kind is Kind.EVIDENCE:
            check_evidence(data)
            settings = RunDefaults.of_result(data).with_given(given)
            return search_evidence(data, settings, given, runner)
        settings = SearchSettings(**given)
        if self.kind is Kind.PUBLISHED:
            data = _in_band(data, **for_strain)
            return announced(search_published(data, settings, runner.progress))
        return analyse(select_spectra(data, **for_strain) if for_strain else data, settings, runner)

    def _check_usable(self, for_strain: Mapping[str, Any]) -> None:
        for name in sorted(for_strain.keys() - _CUTS[self.kind]):
            flag = "--" + name.replace("_", "-")
            advice = ": search the run's folder" if self.kind is Kind.EVIDENCE else ""
            raise InputError(
                f"{flag} applies to strain, but {self.listed[0]} already holds "
                f"{self.kind.value}{advice}"
            )

    def _loaded(self) -> xr.Dataset:
        if self.dataset is not None:
            return self.dataset
        if self.kind is Kind.PUBLISHED:
            return read_cross_correlation(self.listed)
        if self.kind is Kind.SPECTRA:
            return load_spectra(self.listed)
        with quietly():  # the search repeats what the runs found
            return load(self.listed[0]) if len(self.listed) == 1 else combine(self.listed)

    # A run's machinery, and that for strain, are slow to import, so they are imported late.

    def _folders(self) -> list[Any]:
        from gwpopcorn.observing.folder import RunFolder

        return [RunFolder(path.absolute()) for path in self.listed]

    def _search_runs(
        self, given: dict[str, Any], runner: Runner, cuts: dict[str, Any]
    ) -> xr.Dataset:
        from gwpopcorn.observing.saved_runs import SavedRun, search_runs

        given["n_slides"] = cuts.pop("slides", 0)
        runs = [SavedRun.of(folder, cuts) for folder in self._folders()]
        return search_runs(runs, [run.defaults.with_given(given) for run in runs], runner)

    def _search_strain(
        self, given: dict[str, Any], runner: Runner, options: dict[str, Any]
    ) -> xr.Dataset:
        from gwpopcorn.analysis.slides import time_slides
        from gwpopcorn.spectra.compute import compute_spectra

        reading = {"channels": options.pop("channel", None), "flags": options.pop("flags", None)}
        strain = read_strain(self.paths, **reading, lazy=True, progress=runner.progress)
        options.setdefault("templates", method_named(given["method"]).templates)
        options |= {"progress": runner.progress, "checkpoint": runner.checkpoint}
        if "slides" in options:
            return time_slides(strain, options.pop("slides"), **options, **given)
        return analyse(compute_spectra(strain, **options), SearchSettings(**given), runner)


def _paths_in(entries: Any) -> list[Path]:
    """Return the runs' folders and the other files that `entries` stand for."""
    several = isinstance(entries, Iterable) and not isinstance(entries, str)
    paths: list[Path] = []
    for entry in entries if several else [entries]:
        if not isinstance(entry, str | os.PathLike):
            raise InputError(
                "search takes a Dataset of spectra, from compute_spectra, simulate or load, or the "
                f"names of files or folders, and not a {type(entry).__name__}"
            )
        for path in matches(entry):
            paths += (
                [path] if is_run_folder(path) else sorted(path.glob(_JOB_FILES)) or find_files(path)
            )
    # All the files of a run's spectra stand for the run, however they were named.
    resolved = {path: path.resolve() for path in paths}
    runs = {file: None for file in resolved.values() if file.is_dir()}
    for folder in dict.fromkeys(x.parent.parent for x in resolved.values() if x.suffix == ".nc"):
        spectra = {file.resolve() for file in folder.glob(f"spectra/{_JOB_FILES}")}
        if is_run_folder(folder) and spectra and spectra <= set(resolved.values()):
            paths = [path for path in paths if resolved[path] not in spectra]
            runs[folder] = None
    return [*runs, *(path for path in paths if not path.is_dir())]


def _kind_of(path: Path) -> Kind:
    if path.is_dir():
        return Kind.RUNS
    if is_gwpopcorn_file(path) or path.suffix == ".nc":
        return Kind.EVIDENCE if is_gwpopcorn_file(path, "evidence_exposure") else Kind.SPECTRA
    return Kind.PUBLISHED if holds_cross_correlation(path) else Kind.STRAIN


def _in_band(
    data: xr.Dataset, f_low: float = 0, f_high: float = float("inf"), notches: Any = ()
) -> xr.Dataset:
    """Return the frequencies of cross-correlation spectra that the band and the notches leave."""
    frequency = data["frequency"].values
    kept = (frequency >= f_low) & (frequency <= f_high)
    for low, high in as_notches(notches, "notches"):
        kept &= (frequency < low) | (frequency > high)
    return data.isel(frequency=kept)
