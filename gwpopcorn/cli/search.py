"""The commands that give or take a result: ``search``, ``combine`` and ``report``."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from gwpopcorn.cli import options, printing, running
from gwpopcorn.cli.config import Config, merged, record
from gwpopcorn.core.errors import InputError

WriteNotches = Annotated[
    Path | None,
    typer.Option(
        help="Write the notch list for any coherent lines in this file.",
        show_default="beside the output, if there are lines",
    ),
]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", help="Save the result in this .nc file, or its report in .html."
    ),
]
_PAGES = (".html", ".htm")


def check_output(path: Path | None) -> None:
    """Refuse a name that suits neither a result nor its report."""
    from gwpopcorn.io.netcdf import check_not_page

    if path and path.suffix.lower() not in _PAGES:
        check_not_page(path)


def save_result(result: Any, path: Path) -> None:
    """Write a result, or its report if `path` is named as a web page."""
    import gwpopcorn as gp

    (gp.write_report if path.suffix.lower() in _PAGES else gp.save)(result, path)


def save_notches(result: Any, path: Path | None, output: Path | None, inputs: Any) -> None:
    """Write the notch list to `path`, or else beside `output` if there are coherent lines."""
    import gwpopcorn as gp

    if path is None and output and "notch_low" in result:
        path = output.with_suffix(".notches.txt")
        # A second run may have read the first one's list, which is then not ours to replace.
        while any(path.resolve() == Path(each).resolve() for each in inputs):
            path = path.with_suffix(".new.txt")
    if path:
        gp.write_notches(result, path)
        typer.echo(f"Wrote the notch list {path}", err=True)


def combine(
    results: Annotated[list[Path], typer.Argument(help="Results of searches of different times.")],
    output: Output = None,
    write_notches: WriteNotches = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object only.")] = False,
) -> None:
    """Join the results of separate jobs into that of all their data."""
    import gwpopcorn as gp
    from gwpopcorn.io.files import check_writable

    for path in filter(None, (output, write_notches)):
        check_writable(path, inputs=results)
    check_output(output)
    result = gp.combine(results)
    if output:
        save_result(result, output)
    save_notches(result, write_notches, output, results)
    (printing.print_json if as_json else printing.print_result)(result)


def report(
    result: Annotated[Path, typer.Argument(help="The result of a search.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The HTML file to write.")] = Path(
        "report.html"
    ),
) -> None:
    """Write a result as one self-contained web page."""
    import gwpopcorn as gp
    from gwpopcorn.io.files import check_writable

    check_writable(output, inputs=[result])
    gp.write_report(gp.load(result), output)
    print(f"Wrote {output}")


# The ``search`` command.


def _search_published(files: list[Path], flags: dict[str, Any], settings: dict[str, Any]) -> Any:
    """Search cross-correlation spectra, in the band that the `flags` leave."""
    import gwpopcorn as gp
    from gwpopcorn.io.segment_lists import as_notches

    if others := flags.keys() - {"f_low", "f_high", "notches"}:
        flag = min(others).replace("_", "-")
        raise InputError(f"--{flag} has no use with the cross-correlation spectra in {files[0]}")
    data = gp.read_cross_correlation(files)
    frequency = data["frequency"]
    kept = (frequency >= flags.get("f_low", 0)) & (frequency <= flags.get("f_high", math.inf))
    for low, high in as_notches(options.for_spectra(flags).get("notches", []), "notches"):
        kept &= (frequency < low) | (frequency > high)
    return gp.search(data.isel(frequency=kept), **settings)


def _search(
    found: dict[str, list[Path]],
    slides: int | None,
    flags: dict[str, Any],
    settings: dict[str, Any],
) -> Any:
    """Search saved spectra, or strain by way of the `flags` that apply to it."""
    import gwpopcorn as gp
    from gwpopcorn.io.cross_correlation import holds_cross_correlation
    from gwpopcorn.io.netcdf import evidence_in, is_gwpopcorn_file, load_spectra
    from gwpopcorn.methods import method_named

    files = [path for own in found.values() for path in own]
    if any(map(holds_cross_correlation, files)):
        return _search_published(files, flags | options.given(slides=slides), settings)
    saved_flags = [name for name in flags if name in options.FOR_SAVED_SPECTRA]
    folder = files[0].parent.parent
    whole_run = (folder / "settings.json").exists() and files == sorted(folder.glob("spectra/*.nc"))
    if whole_run and len(saved_flags) == len(flags):
        from gwpopcorn.core.runner import Runner
        from gwpopcorn.likelihood.settings import SearchSettings
        from gwpopcorn.observing.epochs import search_folder

        runner = Runner(True, settings.pop("checkpoint"))
        unset = {"f_ref", "hubble_constant", "resolution"} - settings.keys()
        given = SearchSettings(**settings, n_slides=slides or 0)
        return search_folder(folder, given, unset, runner, **options.for_spectra(flags))
    if saved := [path for path in files if path.suffix == ".nc" or is_gwpopcorn_file(path)]:
        if others := [path for path in files if path not in saved]:
            raise InputError(f"{saved[0]} holds spectra and {others[0]} does not: give one kind")
        if slides is not None:
            raise InputError(f"time slides need strain, but {saved[0]} holds spectra")
        if fixed := [name for name in flags if name not in saved_flags]:
            flag = fixed[0].replace("_", "-")
            raise InputError(f"--{flag} applies to strain, but {saved[0]} already holds spectra")
        if not flags and (evidence := evidence_in(saved[0])) is not None:
            spectra = gp.combine(saved) if len(saved) > 1 else evidence
        else:
            spectra = load_spectra(saved)
        if flags:
            spectra = gp.select_spectra(spectra, **options.for_spectra(flags))
        return gp.search(spectra, progress=True, **settings)

    flags = options.given(templates=method_named(settings["method"]).templates) | flags
    for_spectra = options.for_spectra(flags)
    strain = gp.read_strain(
        found, channels=flags.get("channel"), flags=flags.get("flags"), lazy=True, progress=True
    )
    if slides is not None:
        from gwpopcorn.analysis.slides import time_slides

        return time_slides(strain, slides, progress=True, **for_spectra, **settings)
    spectra = gp.compute_spectra(
        strain, checkpoint=settings["checkpoint"], progress=True, **for_spectra
    )
    return gp.search(spectra, progress=True, **settings)


@options.takes_strain_flags(before="workers")
def search(
    context: typer.Context,
    files: Annotated[
        list[Path],
        typer.Argument(
            help="Spectra, published spectra, a run's folder or its evidence.nc, or strain: "
            "[H1=]FILE, folders, patterns or lists of frames."
        ),
    ],
    output: Output = None,
    method: Annotated[
        str,
        typer.Option(
            help="ssi (intermittent), ssc (continuous) or dsi (chirps). evidence.nc implies dsi."
        ),
    ] = "ssi",
    form: Annotated[
        str | None,
        typer.Option(help="robust, full or reduced.", show_default="robust for SSI, else reduced"),
    ] = None,
    population: options.Population = None,
    population_samples: options.PopulationSamples = None,
    omega_max: options.OmegaMax = None,
    prior: options.Priors = None,
    alpha: options.Alpha = None,
    spectrum: options.Spectrum = None,
    continuous: Annotated[
        bool | None, typer.Option("--continuous", help="Also fit a continuous background.")
    ] = None,
    resolved: Annotated[
        Path | None, typer.Option(help="Mergers to set aside: GPS times, or a catalogue.")
    ] = None,
    resolved_snr: Annotated[
        float | None, typer.Option(help="The observed SNR above which that list is complete.")
    ] = None,
    calibration_error: options.CalibrationError = None,
    slides: Annotated[
        int | None, typer.Option(help="Measure the background in this many time slides.", min=1)
    ] = None,
    f_ref: Annotated[
        float | None, typer.Option(help="Reference frequency, in Hz.", show_default="25")
    ] = None,
    hubble_constant: Annotated[
        float | None, typer.Option(help="In km/s/Mpc.", show_default="67.66")
    ] = None,
    sampler: Annotated[
        str | None, typer.Option(help="Also run this nested sampler of bilby's, such as dynesty.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the posterior in this image file.")
    ] = None,
    write_notches: WriteNotches = None,
    write_cross_correlation: Annotated[
        Path | None, typer.Option(help="SSC: write frequency, C(f) and sigma(f) in this file.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object only.")] = False,
    config: Config = None,
    workers: running.Workers = None,
    scheduler: running.Scheduler = None,
    checkpoint: running.Checkpoint = None,
    **strain_flags: Any,
) -> None:
    """Search strain or spectra for a background."""
    import gwpopcorn as gp
    from gwpopcorn.io.cross_correlation import holds_cross_correlation
    from gwpopcorn.io.files import check_writable
    from gwpopcorn.io.netcdf import evidence_in
    from gwpopcorn.io.sources import as_spectrum

    found = options.find_inputs(files)
    paths = [path for own in found.values() for path in own]
    inputs = options.input_files(
        strain_flags, paths, config, spectrum, resolved, population_samples
    )
    for path in filter(None, (output, plot, write_notches, write_cross_correlation)):
        check_writable(path, inputs=inputs)
    if plot and plot.suffix not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot write {plot}: a plot must be a .png, .pdf or .svg file")
    check_output(output)
    chosen: Any = context.get_parameter_source("method")
    if chosen.name == "DEFAULT" and any(map(holds_cross_correlation, paths)):
        method = "ssc"
    elif chosen.name == "DEFAULT" and evidence_in(paths[0]) is not None:
        method = "dsi"
    if write_cross_correlation and method.lower() != "ssc":
        raise InputError("--write-cross-correlation needs --method ssc")
    settings = options.given(
        method=method.lower(),
        form=form,
        population=options.population(population, omega_max),
        population_samples=population_samples,
        priors=options.priors(prior := merged(context, "prior")),
        alpha=alpha,
        spectrum=spectrum and as_spectrum(spectrum),
        calibration_error=options.calibration_error(calibration_error),
        continuous=continuous,
        resolved=resolved,
        resolved_snr=resolved_snr,
        f_ref=f_ref,
        hubble_constant=hubble_constant,
        sampler=sampler,
    )
    for_strain = options.for_strain(context)
    with running.checkpoints(checkpoint, output) as folder:
        with running.cluster(workers, scheduler, paths):
            result = _search(found, slides, for_strain, settings | {"checkpoint": folder})
        if output:
            save_result(record(context, result, prior=prior, method=method), output)
    save_notches(result, write_notches, output, inputs)
    if write_cross_correlation:
        gp.write_cross_correlation(result, write_cross_correlation)
    if plot:
        from gwpopcorn.plots import plot_posterior
        from gwpopcorn.plots.style import save_figure

        save_figure(plot_posterior(result), plot)
    (printing.print_json if as_json else printing.print_result)(result)
