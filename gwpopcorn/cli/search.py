"""The commands that give or take a result: ``search``, ``combine`` and ``report``."""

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
ResultFile = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", help="Save the result in this .nc file, or its report in .html."
    ),
]
_PAGES = (".html", ".htm")


def _check_outputs(output: Path | None, others: list[tuple[Path | None, Any]], inputs: Any) -> None:
    """Refuse a name that suits neither a result nor its report, and any that would lose a file."""
    from gwpopcorn.io.netcdf import check_not_page
    from gwpopcorn.io.outputs import Output, check_outputs

    is_page = output is not None and output.suffix.lower() in _PAGES
    check_outputs([(output, Output.REPORT if is_page else Output.RESULT), *others], inputs)
    if output and not is_page:
        check_not_page(output)


def save_result(result: Any, path: Path) -> None:
    """Write a result, or its report if `path` is named as a web page."""
    import gwpopcorn as gp

    (gp.write_report if path.suffix.lower() in _PAGES else gp.save)(result, path)


def save_notches(result: Any, path: Path | None, output: Path | None) -> None:
    """Write the notch list to `path`, or else beside `output` if there are coherent lines."""
    import gwpopcorn as gp
    from gwpopcorn.analysis.lines import notch_list
    from gwpopcorn.io.outputs import beside

    if path is None and output and "notch_low" in result:
        # Nobody asked for this name, so it replaces nothing.
        path = output.with_suffix(".notches.txt")
        while path.exists() and path.read_bytes() != notch_list(result).encode():
            path = beside(path)
    if path:
        gp.write_notches(result, path)
        printing.note(f"Wrote the notch list {path}")


def combine(
    results: Annotated[list[Path], typer.Argument(help="Results of searches of different times.")],
    output: ResultFile = None,
    write_notches: WriteNotches = None,
    as_json: options.AsJson = False,
) -> None:
    """Join the results of separate jobs into that of all their data."""
    import gwpopcorn as gp
    from gwpopcorn.io.outputs import Output

    _check_outputs(output, [(write_notches, Output.NOTCHES)], results)
    result = gp.combine(results)
    if output:
        save_result(result, output)
    save_notches(result, write_notches, output)
    printing.print_result(result, as_json)


def report(
    result: Annotated[Path, typer.Argument(help="The result of a search.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The HTML file to write.")] = Path(
        "report.html"
    ),
) -> None:
    """Write a result as one self-contained web page."""
    import gwpopcorn as gp
    from gwpopcorn.io.outputs import Output, check_outputs

    check_outputs([(output, Output.REPORT)], result)
    gp.write_report(gp.load(result), output)
    print(f"Wrote {output}")


@options.takes_strain_flags(before="workers")
def search(
    context: typer.Context,
    files: Annotated[
        list[Path],
        typer.Argument(
            help="Spectra, published spectra, runs' folders or their evidence.nc, or strain: "
            "[H1=]FILE, folders, patterns or lists of frames."
        ),
    ],
    output: ResultFile = None,
    method: Annotated[
        str | None,
        typer.Option(
            help="ssi (intermittent), ssc (continuous) or dsi (chirps).",
            show_default="ssi; dsi for evidence.nc; ssc for published spectra",
        ),
    ] = None,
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
    as_json: options.AsJson = False,
    config: Config = None,
    workers: running.Workers = None,
    scheduler: running.Scheduler = None,
    checkpoint: running.Checkpoint = None,
    **strain_flags: Any,
) -> None:
    """Search strain or spectra for a background."""
    import gwpopcorn as gp
    from gwpopcorn.core.runner import Runner
    from gwpopcorn.io.outputs import Output
    from gwpopcorn.io.sources import as_spectrum
    from gwpopcorn.sources import Source

    source = Source.of(options.by_detector(files))
    flags = options.for_strain(context, source.listed)
    if plot and plot.suffix not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot write {plot}: a plot must be a .png, .pdf or .svg file")
    others = [
        (plot, Output.PLOT),
        (write_notches, Output.NOTCHES),
        (write_cross_correlation, Output.CROSS_CORRELATION),
    ]
    inputs = [source.files, flags, config, spectrum, resolved, population, population_samples]
    _check_outputs(output, others, inputs)
    method = (method or source.method).lower()
    if write_cross_correlation and method != "ssc":
        raise InputError("--write-cross-correlation needs --method ssc")
    prior = merged(context, "prior")
    settings = options.given(
        method=method,
        form=form,
        population=options.population(population, omega_max),
        population_samples=population_samples,
        priors=options.priors(prior),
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
    reading = {name: flags[name] for name in options.FOR_READING if name in flags}
    for_strain = reading | options.for_spectra(flags) | options.given(slides=slides)
    with running.checkpoints(checkpoint, output) as folder:
        with running.cluster(workers, scheduler, source.files):
            result = source.search(settings, Runner(True, folder), for_strain)
        if output:
            save_result(record(context, result, prior=prior, method=method), output)
    save_notches(result, write_notches, output)
    if write_cross_correlation:
        gp.write_cross_correlation(result, write_cross_correlation)
    if plot:
        from gwpopcorn.plots.style import save_figure

        save_figure(gp.plot_posterior(result), plot)
    printing.print_result(result, as_json)
