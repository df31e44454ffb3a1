"""What a worker does with one job: fetch its files, make their spectra, and delete the strain.

Spectra record the files and the cuts that they were made from, in the attribute ``job``. A job is
done only while those are still the ones that the run asks for.
"""

import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.analysis.injections import with_injections
from gwpopcorn.conditioning.psd import fewest_segments
from gwpopcorn.conditioning.screening import StopBandError
from gwpopcorn.conditioning.segment_grid import recorded_segments
from gwpopcorn.core.attributes import finding_attrs
from gwpopcorn.core.errors import (
    Check,
    Finding,
    InputError,
    cause_of,
    quietly,
    refusing,
    stop_if_unwritable,
    warn,
)
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import FloatArray, baseline_names, encoded
from gwpopcorn.io.box import marked
from gwpopcorn.io.files import file_stamp
from gwpopcorn.io.netcdf import ONE_READER, load_lazily, save
from gwpopcorn.io.segment_lists import (
    coincident,
    complement,
    overlap,
    overlapping,
    seconds_within,
    union,
    within,
)
from gwpopcorn.methods import METHODS
from gwpopcorn.observing.archive import StrainFile, Unavailable, fetched
from gwpopcorn.observing.folder import RunFolder
from gwpopcorn.observing.jobs import Job
from gwpopcorn.observing.settings import RunSettings, as_plain
from gwpopcorn.spectra.compute import NoCommonDataError, assemble, compute_from_plan
from gwpopcorn.spectra.plan import NoNoiseError, SpectraPlan, SpectraSettings
from gwpopcorn.strain.read import LazyStrain, read_strain

__all__ = ["Outcome", "Worker"]

# Stop bands in this much of a file are a filter's. In less, they are a passing disturbance.
_THROUGHOUT = 0.9
_WIDENINGS = (0, 8, 32)  # s that are added to each side of a disturbance, while it still shows
# A segment's mean power over its noise's. In the default band a merger would need an SNR of 1400.
# Gating misses such data if they fill a stretch, or come in two detectors at once.
_UNLOCKED = 1e3
_FRESH_COPIES = 3  # of a file that turns out to be damaged
# The noise is estimated by medians over minutes, which less than so many s of data that are this
# many times too loud cannot move.
_HARMLESS_SECONDS, _LOUD = 32, 2


@dataclass
class Outcome:
    """The files that a job lacks, with the cause, and whether no server answered.

    Any `failure` is why it has no spectra, though its files are sound.
    """

    missing: dict[str, str] = field(default_factory=dict)
    unreachable: bool = False
    failure: str = ""


@dataclass(frozen=True, eq=False)
class Worker:
    """Makes spectra in `folder`, with the run's `settings`, and without the hardware `injections`.

    The slides are as the folder was `made`, and mergers go into a `sample` of each job. Segments
    are marked as closed, but at the GPS times that are `opened`.
    """

    folder: RunFolder
    settings: RunSettings
    made: Mapping[str, Any]
    sample: float = 0.0
    injections: Sequence[Sequence[float]] = ()
    opened: Sequence[Sequence[float]] = ()

    def cuts(self, job: Job) -> dict[str, FloatArray]:
        """Return the times in `job` that ``keep`` and ``veto`` take from each detector."""
        keep, veto, cuts = self.settings.spectra.keep, self.settings.spectra.veto, {}
        for name in self.settings.detectors:
            outside = complement(within(keep[name], *job.span)) if keep else ()
            vetoed = within(veto[name], *job.span) if veto else ()
            cuts[name] = within(union([*outside, *vetoed]), *job.span)
        return cuts

    def wants(self, job: Job) -> bool:
        """Tell whether the cuts leave two detectors any time in `job`."""
        left = coincident(map(complement, self.cuts(job).values()))
        return seconds_within(left, *job.span) > 0

    def _origin(self, job: Job) -> dict[str, Any]:
        files = [[x.name, *(() if x.remote else file_stamp(Path(x.address)))] for x in job.files]
        return dict(
            as_plain({"files": files, "noise": self.settings.noise_files, "cuts": self.cuts(job)})
        )

    def is_current(self, job: Job) -> bool:
        """Tell whether what was saved of `job` is what the run would make of it."""
        if (saved := self.folder.origin(job)) is None:
            return False
        wanted = self._origin(job)
        if "written" in saved:
            names = {x.name if x.remote else Path(x.address).name for x in job.files}
            if any(stamp[1] > saved["written"] for _, *stamp in wanted["files"] if stamp) or any(
                Path(x).name not in names for x in saved.get("inputs") or ()
            ):
                return False
        elif any(saved[name] != wanted[name] for name in ("files", "noise")):
            return False
        earlier = saved.get("cuts", {name: [] for name in wanted["cuts"]})
        if earlier == wanted["cuts"]:
            return True
        if any(len(overlap(earlier[x], complement(own))) for x, own in self.cuts(job).items()):
            return False  # time that was cut is wanted again
        # Further cuts can drop whole segments, which is worth it where it spares a download.
        return all(file.remote for file in job.files) and not self._spoilt(job)

    def _spoilt(self, job: Job) -> bool:
        """Tell whether the segments that are now cut were loud enough to spoil the rest."""
        if not self.folder.spectra(job).exists():
            return False
        spectra = load_lazily(self.folder.spectra(job))
        starts, duration = spectra["gps_start"].values, spectra.attrs["segment_duration"]
        for name, cuts in self.cuts(job).items():
            cut = overlapping(starts, duration, cuts)
            if cut.sum() * duration < _HARMLESS_SECONDS or cut.all():
                continue
            lazy = spectra["auto_power"].sel(detector=name).transpose("segment", ...)
            power = lazy.compute(scheduler="synchronous").values
            if (kept := ~cut & power.any(axis=1)).any():
                level = np.mean(power[cut] / np.median(power[kept], axis=0), axis=1)
                if np.sum(level > _LOUD) * duration >= _HARMLESS_SECONDS:
                    return True
        return False

    def is_done(self, job: Job) -> bool:
        """Tell whether nothing more can come of `job`."""
        note = self.folder.read_note(job)
        return not (note.get("missing") or note.get("failure")) and self.is_current(job)

    def __call__(self, job: Job) -> Outcome:
        self.folder.check_visible()
        outcome, earlier = Outcome(), self.folder.read_note(job).get("missing", {})
        if self.is_done(job):  # by a worker that was lost before it could say so
            return outcome
        origin, damaged = self._origin(job), list[str]()
        while True:
            paths = self._gather(job, outcome, earlier)
            if len({file.detector for file in paths}) < 2:
                self.folder.write_note(job, missing=outcome.missing)
                return outcome
            try:
                with quietly() as remarks:
                    spectra, lost = self._spectra(job, paths)
                break
            except Exception as error:  # whatever it is, it must cost only this job's time
                stop_if_unwritable(error)
                if not (faults := self._faults(paths)):
                    outcome.failure = cause_of(error)
                    self.folder.write_note(job, missing=outcome.missing, failure=outcome.failure)
                    shutil.rmtree(self.folder.strain(job), ignore_errors=True)
                    return outcome
                for file, cause in faults.items():
                    damaged.append(file.name)
                    if file.remote:
                        paths[file].unlink()
                    if not file.remote or damaged.count(file.name) >= _FRESH_COPIES:
                        outcome.missing[file.name] = cause
        if outcome.missing:  # first, lest a kill leave spectra that pass for whole
            self.folder.write_note(job, missing=outcome.missing)
        if isinstance(spectra, str):
            self.folder.spectra(job).unlink(missing_ok=True)
            self.folder.injections(job).unlink(missing_ok=True)
            self.folder.write_note(
                job, missing=outcome.missing, empty=spectra, origin=origin, lost=lost
            )
        else:
            # The spectra account for the time that was lost.
            origin |= {"lost": lost} | finding_attrs(
                x for x in remarks if x.code is not Check.TIME_DROPPED
            )
            spectra = marked(spectra, union(self.opened)).assign_attrs(encoded({"job": origin}))
            with ONE_READER:
                save(spectra, self.folder.spectra(job))
            if not outcome.missing:
                self.folder.note(job).unlink(missing_ok=True)
        if not outcome.missing:
            shutil.rmtree(self.folder.strain(job), ignore_errors=True)
        return outcome

    def _faults(self, paths: Mapping[StrainFile, Path]) -> dict[StrainFile, str]:
        """Read each file alone, and return those that fail, with the cause."""
        faults, settings = {}, self.settings
        for file, path in paths.items():
            channels = (
                [settings.channels] if isinstance(settings.channels, str) else settings.channels
            )
            own = [x for x in channels or () if x.startswith(file.detector) or ":" not in x]
            try:
                with quietly(), refusing(Check.NOT_STRAIN):
                    read_strain({file.detector: path}, channels=own, lazy=False)
            except Exception as error:
                faults[file] = cause_of(error).replace(str(path), "it")
        return faults

    def _gather(
        self, job: Job, outcome: Outcome, earlier: Mapping[str, str]
    ) -> dict[StrainFile, Path]:
        """Return the files that can be had, and none if the rest would be of no use."""
        paths = {}
        # What was missing last time comes first, since without it the rest are not needed.
        for file in sorted(job.files, key=lambda file: file.name not in earlier):
            hoped = {x.detector for x in job.files if x.name not in outcome.missing}
            no_better = earlier and earlier.keys() <= outcome.missing.keys()
            if len(hoped) < 2 or (no_better and self.is_current(job)):
                return {}
            if file.name in outcome.missing:
                continue
            try:
                paths[file] = (
                    fetched(file, self.folder.strain(job), self.folder.work)
                    if file.remote
                    else Path(file.address)
                )
            except Unavailable as failure:
                outcome.missing[file.name] = str(failure).replace(f"{self.folder.strain(job)}/", "")
                outcome.unreachable = failure.unreachable
        return paths

    def _for_spectra(
        self, job: Job, names: Sequence[str], spills: bool, disturbed: Mapping[str, FloatArray]
    ) -> SpectraSettings:
        """Return the settings for the detectors `names`, whose strain perhaps `spills` over."""
        given = self.settings.spectra
        keep, veto = (
            {name: within(times[name], *job.span).tolist() for name in names} if times else None
            for times in (given.keep, given.veto)
        )
        if spills and keep is None:
            keep = {name: [list(job.span)] for name in names}
        if self.injections or disturbed:
            further = {x: [*self.injections, *map(list, disturbed.get(x, ()))] for x in names}
            veto = {name: [*(veto[name] if veto else ()), *further[name]] for name in names}
        return replace(
            given,
            templates=METHODS["dsi"].templates,
            notches=given.notches or None,
            keep=keep,
            veto=veto,
            gates={name: given.gates[name] for name in names} if given.gates else None,
        )

    def _inject(self, job: Job, plan: SpectraPlan, spectra: xr.Dataset) -> None:
        """Save the spectra of a sample of the job's strain with mergers added, if it has any."""
        self.folder.injections(job).unlink(missing_ok=True)
        try:
            with quietly():  # what there is to say of this strain has been said
                injected = with_injections(plan, spectra, self.sample) if self.sample else None
        except NoCommonDataError:
            return
        except Exception as error:  # whatever it is, it must not cost the job's own time
            stop_if_unwritable(error)
            message = f"no injections could be made in {job.words}: {cause_of(error)}"
            warn(Finding(message, Check.NO_INJECTIONS))
            return
        if injected is not None:
            with ONE_READER:
                save(_widened(injected, self.settings.detectors), self.folder.injections(job))

    def _plan(
        self,
        job: Job,
        paths: Mapping[StrainFile, Path],
        names: Sequence[str],
        disturbed: Mapping[str, FloatArray],
    ) -> SpectraPlan:
        """Open the strain of the detectors `names`, and interpret the settings for it."""
        given = {name: [x for f, x in paths.items() if f.detector == name] for name in names}
        channels, flags = self.settings.channels, self.settings.flags
        with refusing(Check.NOT_STRAIN):
            strain = read_strain(given, channels=channels, flags=flags, lazy=True)
        assert isinstance(strain, LazyStrain)
        strain.inputs = tuple(dict.fromkeys(x.name if x.remote else x.address for x in paths))
        spills = any(file.start < job.start or file.end > job.end for file in paths)
        plan = SpectraPlan.of(strain, self._for_spectra(job, names, spills, disturbed))
        return plan.for_slides(self.made["dsi_slides"], phases=self.made["slides"] > 0)

    def fault_in_headers(self, job: Job) -> str:
        """Return why a job on disk can give no spectra, if that shows without making them."""
        paths = {file: Path(file.address) for file in job.files}
        try:
            with quietly():
                plan = self._plan(job, paths, sorted({file.detector for file in paths}), {})
        except InputError as error:
            return str(error)
        duration = plan.bins.segment_duration
        count = len(recorded_segments(plan.cuts.apply(plan.strain), duration)[0])
        fewest = 1 if plan.estimate == "known" else fewest_segments(duration)
        return "" if count >= fewest else f"it has {count} usable segments, and needs {fewest}"

    def _spectra(
        self, job: Job, paths: Mapping[StrainFile, Path]
    ) -> tuple[xr.Dataset | str, dict[str, str]]:
        """Return the job's spectra or why it has none, and the times left out, with the cause."""
        names, settings = sorted({file.detector for file in paths}), self.settings
        disturbed: dict[str, FloatArray] = {}
        widenings = list(_WIDENINGS)
        while True:
            plan = self._plan(job, paths, names, disturbed)
            lost = {
                f"{name} from GPS {low:.0f} to {high:.0f}": "it is far too loud, or has a shelf"
                for name, times in disturbed.items()
                for low, high in within(times, *job.span)
            }
            try:
                if isinstance(found := _spectra_or_bad_times(plan, widenings), xr.Dataset):
                    self._inject(job, plan, found)
                    return _widened(found, settings.detectors), lost
                for name, times in found.items():
                    disturbed[name] = union([*disturbed.get(name, ()), *times])
            except NoCommonDataError as error:
                left = [name for name in names if name not in error.idle]
                if not 2 <= len(left) < len(names):
                    # A job that the flags and the cuts leave nothing of is no loss.
                    allowed = plan.cuts.apply(plan.strain)
                    had_data = len(recorded_segments(allowed, plan.bins.segment_duration)[0])
                    return str(error), lost | ({job.words: str(error)} if had_data else {})
                names = left
            except NoNoiseError as error:
                return str(error), lost | {job.words: str(error)}


def _spectra_or_bad_times(
    plan: SpectraPlan, widenings: list[int]
) -> xr.Dataset | dict[str, FloatArray]:
    """Return the spectra, or each detector's times to leave out first. That uses up a widening."""
    try:
        spectra = assemble(plan, Runner())
    except StopBandError as found:
        if widenings and (bad := _passing(plan, found.args[0], widenings.pop(0))):
            return bad
        spectra = compute_from_plan(plan.without(found.args[0]), Runner(), None)[0]
    return _unlocked(spectra := spectra.compute()) or spectra


def _passing(plan: SpectraPlan, names: Iterable[str], margin: float) -> dict[str, FloatArray]:
    """Return the times at which these detectors seem to have stop bands, unless that is always."""
    strain, found = plan.cuts.apply(plan.strain), {}
    for name in names:
        times, fraction = plan.screen.disturbed(name, strain[name])
        if fraction < _THROUGHOUT:
            # A probe can just pass the threshold where none of those beside it does.
            times = times if len(times) else np.add.outer(plan.probe_times, [-8.0, 8.0])
            found[name] = times + np.array([-margin, margin])
    return found


def _unlocked(spectra: xr.Dataset) -> dict[str, FloatArray]:
    """Return the times of each detector's segments that are too loud to be strain at all."""
    ratio = (spectra["auto_power"] / spectra["noise_power"]).mean("frequency")
    starts, duration = spectra["gps_start"].values, spectra.attrs["segment_duration"]
    loud = {x: starts[ratio.sel(detector=x).values > _UNLOCKED] for x in ratio["detector"].values}
    return {str(name): np.c_[own, own + duration] for name, own in loud.items() if len(own)}


def _widened(spectra: xr.Dataset, detectors: Sequence[str]) -> xr.Dataset:
    """Return `spectra` with all the `detectors`. Those that they lack are not observing."""
    if spectra.sizes["detector"] == len(detectors):
        return spectra
    if "observing" not in spectra:
        spectra["observing"] = xr.ones_like(
            spectra["auto_power"].isel(frequency=0, drop=True), bool
        )
    fill = {str(name): np.zeros((), each.dtype)[()] for name, each in spectra.data_vars.items()}
    wide = spectra.reindex(
        detector=list(detectors), baseline=baseline_names(detectors), fill_value=fill
    )
    # A noise power must be positive, though it is not used.
    noise = wide["noise_power"]
    return wide.assign(noise_power=noise.where(noise > 0, noise.max("detector")))
