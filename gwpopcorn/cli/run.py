"""The ``run`` command."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from gwpopcorn.cli import options, printing, running
from gwpopcorn.cli.config import ATTRIBUTE, Config, as_toml, merged
from gwpopcorn.core.errors import InputError

_TIME = "GPS or UTC, for part of the run."


@options.takes_strain_flags(before="workers", without=("templates", "colocated"))
def run(
    context: typer.Context,
    name: Annotated[str, typer.Argument(metavar="RUN", help="The observing run, such as O4a.")],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", help="The folder for the results, the report and the spectra."
        ),
    ],
    more_files: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="")] = None,
    detectors: Annotated[
        str, typer.Option(help="Time counts when two or more of these observe.")
    ] = "H1,L1",
    start: Annotated[str | None, typer.Option(help=_TIME)] = None,
    end: Annotated[str | None, typer.Option(help=_TIME)] = None,
    host: Annotated[
        str | None, typer.Option(help="The archive's address.", metavar="URL", show_default="GWOSC")
    ] = None,
    files: Annotated[
        list[Path] | None,
        typer.Option(
            help="Use this strain on disk: files, folders, patterns or LAL caches.",
            metavar="PATH...",
        ),
    ] = None,
    resolved: Annotated[
        Path | None,
        typer.Option(help="Mergers to set aside.", show_default="the archive's catalogue"),
    ] = None,
    resolved_snr: Annotated[
        float, typer.Option(help="The observed SNR above which that list is complete.")
    ] = 9,
    population: Annotated[
        str | None,
        typer.Option(
            help="cosmological: hold the masses and the evolution fixed, at their defaults."
        ),
    ] = None,
    population_samples: options.PopulationSamples = None,
    prior: options.Priors = None,
    calibration_error: options.CalibrationError = None,
    slides: Annotated[
        int | None,
        typer.Option(
            help="Measure the background in this many time slides.",
            min=0,
            show_default="the folder's, or 100 for DSI and 5 for the others",
        ),
    ] = None,
    injections: Annotated[
        bool | None,
        typer.Option(
            "--injections/--no-injections",
            help="Add mergers to a sample of the strain, to measure DSI's efficiency.",
            show_default="the folder's, or on",
        ),
    ] = None,
    blind: Annotated[
        bool,
        typer.Option(
            "--blind/--no-blind", help="Search a time slide in place of the data, with every check."
        ),
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only print the live time and the costs.")
    ] = False,
    as_json: options.AsJson = False,
    config: Config = None,
    workers: running.Workers = None,
    scheduler: running.Scheduler = None,
    **strain_flags: Any,
) -> None:
    """Search a whole observing run with SSC, SSI and DSI, and write one report."""
    from gwpopcorn.observing.run import carry_out
    from gwpopcorn.observing.settings import RunSettings

    # A shell turns --files *.hdf5 into one flag and further arguments.
    if more_files and not files:
        raise InputError(
            f"there is one run, so {more_files[0]} is not expected: did you mean --files?"
        )
    flags, prior = options.given(**strain_flags), merged(context, "prior")
    given = options.for_spectra(flags) | options.given(
        flags=flags.get("flags"), channels=flags.get("channel")
    )
    given["priors"] = options.priors(prior)
    given["population"] = options.population(population, None)
    given["population_samples"] = population_samples
    given["calibration_error"] = options.calibration_error(calibration_error)
    given_files = [*(files or ()), *(more_files or ())]
    settings = RunSettings.of(
        name,
        output,
        given,
        detectors=detectors,
        start=start,
        end=end,
        host=host,
        files=options.by_detector(given_files) if files else None,
        resolved=resolved,
        resolved_snr=resolved_snr,
        slides=slides,
        injections=injections,
        blind=blind,
    )
    notes = {ATTRIBUTE: as_toml(context, files=given_files, more_files=None, prior=prior)}
    say = printing.note if as_json else lambda text: print(text, flush=True)
    if dry_run:
        running.check_place(workers, scheduler)
        facts = carry_out(settings, dry_run, say, notes)
    else:
        with running.resumable(), running.cluster(workers, scheduler, whole_run=True):
            facts = carry_out(settings, dry_run, say, notes)
    if as_json:
        facts.pop("headlines", None)
        print(json.dumps(facts, indent=2))
    elif not dry_run:
        printing.print_run(facts)
        print(f"\nWrote {output / 'report.html'}")
