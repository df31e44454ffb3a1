"""An observing run in one call: docs/observing-run.md."""

import shutil
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.analysis.defaults import for_method
from gwpopcorn.analysis.evidence import evidence_of
from gwpopcorn.analysis.injections import sample_for
from gwpopcorn.analysis.lines import write_notches
from gwpopcorn.conditioning.stop_bands import in_words
from gwpopcorn.core import schema
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError, quietly, warn
from gwpopcorn.core.progress import Advance, progress_bar
from gwpopcorn.core.runner import Runner
from gwpopcorn.io.catalogues import write_catalogue
from gwpopcorn.io.files import PathLike
from gwpopcorn.io.netcdf import load, save
from gwpopcorn.io.segment_lists import complement, overlap, union
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.methods import METHODS
from gwpopcorn.observing.epochs import (
    Epoch,
    Selection,
    about_calibration,
    plan_epochs,
    search_epochs,
    total,
)
from gwpopcorn.observing.folder import RunFolder
from gwpopcorn.observing.jobs import Costs, Holdings, Job, describe_plan
from gwpopcorn.observing.record import RunRecord
from gwpopcorn.observing.settings import RunSettings
from gwpopcorn.observing.worker import Outcome, Worker

__all__ = ["carry_out", "run"]

_WIDEST_4_KHZ = 1700.0  # Hz; the top of the band in which GWOSC's 4 kHz files are valid
_SCOUTS = 5
_MOST_UNREACHABLE = 8  # jobs in a row, after which the network is taken to be down


def run(
    name: str,
    output: PathLike,
    *,
    detectors: Sequence[str] | str = ("H1", "L1"),
    start: Any = None,
    end: Any = None,
    host: str | None = None,
    files: Any = None,
    resolved: Any = None,
    resolved_snr: float = 9,
    slides: int | None = None,
    injections: bool | None = None,
    blind: bool = False,
    dry_run: bool = False,
    progress: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Search a whole observing run with SSC, SSI and DSI, and write one report.

    It fetches the strain from GWOSC a file at a time, and keeps only spectra. Called again, it goes
    on from where it stopped. The work runs on the current ``distributed.Client``, whose workers
    must see `output`, or else on the local cores.

    Parameters
    ----------
    name
        The run, such as ``"O4a"``.
    output
        The folder for ``ssc.nc``, ``ssi.nc``, ``dsi.nc``, ``report.html``, ``candidates.csv``,
        ``evidence.nc`` and the spectra. It must be new, empty or a run's.
    detectors
        Time counts when two or more of these observe.
    start, end
        GPS times or UTC dates, for part of the run.
    host
        The archive's address; by default that of the ``gwosc`` client.
    files
        Strain on disk, as for `read_strain`, in place of the archive's.
    resolved, resolved_snr
        As in `search`, for SSI and DSI. The default list is the archive's confident events.
    slides
        How many time slides to make. By default they are as many as the folder has, and in a new
        one 100 for DSI and 5 for the others.
    injections
        Whether mergers are added to a sample of the strain, to measure DSI's efficiency. By default
        they are, unless the folder was begun without them or there are no slides.
    blind
        Search a time slide in place of the data, so that every check can be made before the answer
        is seen. A run without it opens the box for its own span, once it has finished, and fetches
        nothing again.
    dry_run
        Only check the settings, and work out what the run would cost.
    progress
        Print the costs first, and show a progress bar.
    **options
        ``flags`` and ``channels`` of `read_strain`; the band, the noise and the data-quality
        options of `compute_spectra`; and ``population``, ``population_samples``, ``priors``,
        ``calibration_error``, ``f_ref``, ``hubble_constant`` and ``resolution`` of `search`. The
        default population is `Cosmological`, with the samples ``"GWTC-3"``. Giving a population, or
        a prior on more than the rate, turns those samples off.

    Returns
    -------
    dict
        The results, under ``"ssc"``, ``"ssi"`` and ``"dsi"``. For a dry run, the costs:
        ``seconds_coincident``, ``n_files``, ``download_bytes``, ``disk_bytes`` and ``cpu_seconds``.

    Raises
    ------
    InputError
        If a setting is invalid or conflicts with the folder's, or the archive cannot be reached.

    Warns
    -----
    PopcornWarning
        If files are missing or time was lost to bad data, and for whatever the searches warn of.
    """
    settings = RunSettings.of(
        name,
        output,
        options,
        detectors=detectors,
        start=start,
        end=end,
        host=host,
        files=files,
        resolved=resolved,
        resolved_snr=resolved_snr,
        slides=slides,
        injections=injections,
        blind=blind,
    )
    facts = carry_out(settings, dry_run, partial(print, file=sys.stderr) if progress else None, {})
    return facts if dry_run else {x: load(settings.output / f"{x}.nc") for x in METHODS}


def carry_out(
    settings: RunSettings,
    dry_run: bool,
    say: Callable[[str], None] | None,
    notes: Mapping[str, str],
) -> dict[str, Any]:
    """Do a run, and return its costs and the gist of its results. No result is held here.

    With a function that can `say` the costs, it also shows a progress bar. The results get the
    attributes `notes`.
    """
    folder = RunFolder(settings.output)
    folder.check_writable(settings.inputs)
    # The folder's spectra may have fewer notches and more slides than this run asks for.
    made = folder.check(settings.of_spectra)
    as_made = replace(
        settings,
        files=None,  # which the workers need not be sent
        inputs=(),
        spectra=replace(settings.spectra, notches=made["notches"]),
        search=SearchSettings(),
    )
    if settings.blind and not made["slides"]:
        raise InputError(f"the spectra in {folder.path} have no time slides, which blind needs")
    khz = 4 if made["f_high"] <= _WIDEST_4_KHZ else 16
    holdings = Holdings.find(settings, khz)
    on_disk = [Path(x.address) for job in holdings.jobs for x in job.files if not x.remote]
    folder.check_writable(on_disk)
    sample = made["injections"] * sample_for(holdings.seconds)
    worker, costs = Worker(folder, as_made, made, sample), Costs.of(made, sample)
    if not (jobs := list(filter(worker.wants, holdings.jobs))):
        raise InputError(f"keep and veto leave no segment of {settings.name}")
    duration = made["segment_duration"]
    if np.floor(holdings.end / duration) <= np.ceil(holdings.start / duration):
        raise InputError(f"start and end leave no whole segment of {duration:g} s")
    plan: dict[str, Any] = {"run": settings.name, "detectors": list(settings.detectors)}
    plan |= {"start": holdings.start, "end": holdings.end}
    plan |= {"seconds_coincident": holdings.seconds, "sample_rate_khz": khz}
    left = [job for job in jobs if not worker.is_done(job)]
    facts, text = describe_plan(plan, jobs, left, costs, folder.path)
    if say:
        say(text)
    for finding in about_calibration(made, holdings.start):  # before hours of work
        warn(finding)

    mergers, injections = holdings.events(settings.search.resolved)
    settings = replace(settings, search=replace(settings.search, resolved=mergers))
    settings.check_searches()
    if not on_disk:
        settings.check_spectra(1024 * khz)
    if dry_run:
        _ = folder.record  # which raises an error if it is damaged
        if on_disk and left == jobs:
            _check_headers(worker, jobs)
        return facts

    with folder.in_use(), progress_bar(facts["cpu_seconds"], bool(say)) as advance:
        span, before = [holdings.start, holdings.end], folder.record_so_far()
        own = RunRecord.of(settings, holdings.start, holdings.end, injections, made["notches"])
        own = replace(own, seconds={job.name: job.seconds for job in jobs})
        record = own.after(before, settings.detectors)
        if settings.blind:  # which also closes all the time that no run has asked for yet
            seen = overlap(before.opened, before.spans)
            record = replace(record, opened=overlap(seen, complement(union(span))).tolist())
        # Until this run has finished, the last one that did gives a search its defaults.
        has_finished = folder.has_results and bool(before.spans)
        meanwhile = replace(before, opened=record.opened) if has_finished else record
        folder.begin(made, meanwhile, holdings.jobs)
        opened = record.opened or []
        worker = replace(worker, injections=record.injections, opened=opened)
        ready, missing, lost = _make_spectra(worker, jobs, left, costs, advance)
        missing = holdings.unlisted | missing
        # Spectra are left over where a strain file has since been damaged, or taken away.
        saved = [
            x for x in folder.saved_jobs() if holdings.start <= x.start < x.end <= holdings.end
        ]
        gone = {x.name for x in saved} - {x.name for x in holdings.jobs}
        unused = {*record.unused, *gone, *(x.name for x in jobs)} - {x.name for x in ready}
        record = record.with_losses(unused, missing, lost)
        if not has_finished:
            folder.keep_record(record)
        if not ready:
            empty = jobs[0].words, folder.read_note(jobs[0]).get("empty")
            cause = next(iter((missing | lost).items()), empty)
            raise InputError("no spectra could be made; {}: {}".format(*cause))

        selection = Selection.of(replace(record, spans=own.spans), settings.detectors)
        is_closed = len(overlap(span, complement(union(opened)))) > 0
        selection = replace(
            selection,
            blind=settings.blind,
            opens_box=is_closed and not settings.blind,
            injections=settings.injections is not False,
        )
        epochs, failed = search_epochs(_epochs(settings, ready, selection), costs.search, advance)
        advance(0, "Writing the report")
        attrs = {"run": settings.name, "seconds_coincident": holdings.seconds, **notes}
        attrs |= {"missing_files": missing, "lost_time": lost}
        with folder.staging() as staged:
            # On a worker, since the results grow with the run.
            conclude = partial(_conclude, staged, attrs, mergers, failed)
            [(_, outcome)] = Runner().completed(conclude, [epochs])
            if isinstance(outcome, InputError):
                raise outcome
            with quietly() as remarks:
                record = folder.publish(staged, record, settings.inputs)
        searched = outcome.pop("searched")
        if selection.opens_box:
            advance(0, "Opening the box")
            folder.set_box(replace(record, opened=union([*opened, *searched], gap=1e-6).tolist()))
        else:
            folder.keep_record(record)
        folder.drop_epochs({epoch.file for epoch in epochs})
    for message in [*outcome.pop("warnings"), *remarks]:
        warn(message)
    return facts | outcome


def _epochs(settings: RunSettings, jobs: Sequence[Job], selection: Selection) -> list[Epoch]:
    """Return the epochs of all three searches."""
    folder, epochs = RunFolder(settings.output), []
    for method in METHODS:
        n_slides = folder.n_slides(method) if settings.slides is None else settings.slides
        search = replace(for_method(settings.search, method), n_slides=n_slides)
        epochs += plan_epochs(folder, jobs, selection, search, folder.work / "epochs")
    return epochs


def _check_headers(worker: Worker, jobs: Sequence[Job]) -> None:
    """Raise `InputError` if the files on disk show that the first jobs of a run would all fail."""
    for job in _scouts(jobs) or jobs:
        if not (fault := worker.fault_in_headers(job)):
            return
    raise InputError(f"no spectra could be made; {job.words}: {fault}")


def _scouts(jobs: Sequence[Job]) -> list[Job]:
    """Return the fullest job from each of a few parts of the run, if it has so many."""
    parts = np.array_split(np.arange(len(jobs)), _SCOUTS) if len(jobs) >= _SCOUTS else []
    return [max((jobs[i] for i in part), key=lambda job: job.seconds) for part in parts]


def _make_spectra(
    worker: Worker, jobs: Sequence[Job], left: Sequence[Job], costs: Costs, advance: Advance
) -> tuple[list[Job], dict[str, str], dict[str, str]]:
    """Do those of `jobs` that are `left`.

    Return the jobs that have spectra; and the missing files and lost times, with the cause.
    """
    folder = worker.folder
    for job in set(jobs) - set(left):
        shutil.rmtree(folder.strain(job), ignore_errors=True)
    # A few jobs from all over the run go first. A fault that hits them all is no bad data.
    scouts = _scouts([job for job in left if not folder.read_note(job).get("failure")])
    hopeful, is_new = set(scouts), not any(folder.spectra(job).exists() for job in jobs)
    missing: dict[str, str] = {}
    waiting, failed, unreachable = [], {}, 0
    advance(0, "Making spectra")
    for job, found in Runner().completed(worker, scouts + [x for x in left if x not in scouts]):
        outcome = Outcome(failure=str(found)) if isinstance(found, InputError) else found
        missing |= outcome.missing
        if outcome.missing:
            waiting.append(job)
            folder.make_room(waiting)
        if outcome.failure:
            failed[job] = outcome.failure
        if (unreachable := unreachable + 1 if outcome.unreachable else 0) >= _MOST_UNREACHABLE:
            raise InputError(
                "the archive has stopped answering. The same command will go on from here"
            )
        if job in hopeful and (outcome.failure or (is_new and not folder.spectra(job).exists())):
            hopeful.remove(job)
            if not hopeful:
                files = (f"{name}: {cause}" for name, cause in outcome.missing.items())
                cause = outcome.failure or next(files, folder.read_note(job).get("empty"))
                raise InputError(
                    f"{_SCOUTS} jobs from all over the run have failed, the last so: {cause}"
                )
        advance(costs.spectra * job.seconds, "Making spectra")
    stale = {job for job in waiting if not worker.is_current(job)}
    made = [x for x in jobs if folder.spectra(x).exists() and x not in stale and x not in failed]
    ready, lost = _in_one_band(folder, made)
    for job in jobs:
        lost |= {job.words: failed[job]} if job in failed else folder.read_note(job).get("lost", {})
    return ready, dict(sorted(missing.items())), lost


def _in_one_band(folder: RunFolder, jobs: Sequence[Job]) -> tuple[list[Job], dict[str, str]]:
    """Return the jobs in the band that most of the time has, and the times that are lost."""
    origins = {job: folder.origin(job) or {} for job in jobs}
    bands = {job: tuple(map(tuple, own.get("empty_bands", ()))) for job, own in origins.items()}
    seconds: Counter[Any] = Counter()
    for job, own in bands.items():
        seconds[own] += round(job.seconds)
    usual = max(seconds, key=lambda own: (seconds[own], not own), default=())
    lost = {when: cause for own in origins.values() for when, cause in own.get("lost", {}).items()}
    for job in (job for job in jobs if bands[job] != usual):
        here, others = (in_words(x) if x else "no frequency" for x in (bands[job], usual))
        lost[job.words] = (
            f"it lacks noise at {here}, as if filtered, and most of the run at {others}: "
            "f_low and f_high can choose a band that all of it has"
        )
    return [job for job in jobs if bands[job] == usual], lost


def _listed(mergers: Mapping[str, Any], searched: xr.Dataset) -> xr.Dataset:
    """Return the variables ``catalogue_...``, for the `mergers` in the time that was `searched`."""
    spans = union(np.c_[searched["span_start"], searched["span_end"]])
    inside = np.searchsorted(spans.ravel(), mergers["gps"], "right") % 2 == 1
    fields = {f"catalogue_{x}": np.asarray(mergers[x])[inside] for x in ("name", "gps", "snr")}
    fields["catalogue_snr"] = np.nan_to_num(fields["catalogue_snr"])
    return schema.build(schema.RESULT, fields if inside.any() else {}, {})


def _conclude(
    folder: Path,
    attrs: Mapping[str, Any],
    mergers: Mapping[str, Any],
    failed: Mapping[Epoch, str],
    epochs: Sequence[Epoch],
) -> dict[str, Any]:
    """Write the results and the report in `folder`. Return what the terminal says of them."""
    from gwpopcorn.report.candidates import write_candidates
    from gwpopcorn.report.checks import check_table
    from gwpopcorn.report.digest import digest
    from gwpopcorn.report.live_time import lost_time
    from gwpopcorn.report.page import write_report
    from gwpopcorn.report.summary import answer_table, headline

    results = {
        method: total([x for x in epochs if x.settings.method == method], attrs, failed)
        for method in METHODS
    }
    if not epochs[0].selection.blind:
        results["dsi"] = results["dsi"].merge(_listed(mergers, results["ssc"]))
    save(evidence_of(results["dsi"]), folder / "evidence.nc")
    results["dsi"] = results["dsi"].drop_vars(schema.EVIDENCE)
    for method, result in results.items():
        save(result, folder / f"{method}.nc")
    write_candidates(results["dsi"], folder / "candidates.csv")
    write_catalogue(mergers, folder / "catalogue.csv")
    if "notch_low" in results["ssc"]:
        write_notches(results["ssc"], folder / "notches.txt")
    write_report(results, folder / "report.html")
    # A warning that all three give is printed once.
    messages = {method: recorded(result.attrs, "warnings") for method, result in results.items()}
    shared = [x for x in messages["ssc"] if all(x in own for own in messages.values())]
    own = [f"{m.upper()}: {x}" for m, each in messages.items() for x in each if x not in shared]
    return {
        "opening": headline(results["dsi"]),
        "answer": answer_table(results["dsi"]).rows,
        "headlines": {method: headline(results[method]) for method in ("ssc", "ssi")},
        "checks": check_table(results["dsi"]).rows,
        "results": {method: digest(result) for method, result in results.items()},
        "searched": np.c_[results["ssc"]["span_start"], results["ssc"]["span_end"]],
        "missing_files": attrs["missing_files"],
        "lost_time": lost_time(results.values()),
        "warnings": shared + own,
    }
