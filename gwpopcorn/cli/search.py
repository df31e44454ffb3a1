"""The ``search`` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gwpopcorn.cli import options, printing
from gwpopcorn.errors import InputError

_PRIOR_KINDS = {"uniform": "Uniform", "loguniform": "LogUniform"}


def _priors(entries: list[str] | None) -> dict[str, Any]:
    priors = options.assignments("--prior", entries)
    for name, text in priors.items():
        if isinstance(text, str):
            kind, *limits = text.lower().split(":")
            if kind not in _PRIOR_KINDS or len(limits) != 2:
                raise InputError(
                    f"--prior {name}={text} should be a number, uniform:LOW:HIGH or "
                    "loguniform:LOW:HIGH"
                )
            priors[name] = {"kind": _PRIOR_KINDS[kind], "minimum": limits[0], "maximum": limits[1]}
    return priors


def _spectra(files: list[Path], **settings: Any) -> Any:
    """Load spectra, or compute them from strain."""
    from gwpopcorn.io.netcdf import is_gwpopcorn_file, load_spectra

    saved = [path for path in files if path.suffix == ".nc" or is_gwpopcorn_file(path)]
    if not saved:
        return options.spectra_of(files, **settings)
    if strain := [path for path in files if path not in saved]:
        raise InputError(f"{saved[0]} holds spectra and {strain[0]} does not: give one kind")
    if unused := options.given(**settings):
        flag = next(iter(unused)).replace("_", "-")
        raise InputError(f"--{flag} applies to strain, but {saved[0]} already holds spectra")
    return load_spectra(saved)


def search(
    files: Annotated[list[Path], typer.Argument(help="Strain files, or spectra.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Save the result in this netCDF file.")
    ] = None,
    method: Annotated[
        str, typer.Option(help="ssi (intermittent), ssc (continuous) or dsi (chirps).")
    ] = "ssi",
    form: Annotated[
        str | None,
        typer.Option(help="robust, full or reduced.", show_default="robust for SSI, else reduced"),
    ] = None,
    omega_max: Annotated[
        float | None,
        typer.Option(help="Energy density of the nearest burst.", show_default="1e-3, for LIGO"),
    ] = None,
    prior: Annotated[
        list[str] | None,
        typer.Option(help="NAME=VALUE, NAME=uniform:LOW:HIGH or NAME=loguniform:LOW:HIGH."),
    ] = None,
    alpha: Annotated[
        float | None, typer.Option(help="Index of the power law Omega(f).", show_default="2/3")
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
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object only.")] = False,
    segment_duration: options.SegmentDuration = None,
    f_low: options.FLow = None,
    f_high: options.FHigh = None,
    coarse_grain: options.CoarseGrain = None,
    noise: options.Noise = None,
    colocated: options.Colocated = None,
    channel: options.Channel = None,
) -> None:
    """Search strain or spectra for a background."""
    import gwpopcorn as gp
    from gwpopcorn.io.files import check_writable

    for path in filter(None, (output, plot)):
        check_writable(path, inputs=files)
    if plot and plot.suffix not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot write {plot}: a plot must be a .png, .pdf or .svg file")
    population = None if omega_max is None else gp.UniformInVolume(omega_max)
    priors = _priors(prior)
    spectra = _spectra(
        files,
        channel=channel,
        noise=noise,
        segment_duration=segment_duration,
        f_low=f_low,
        f_high=f_high,
        coarse_grain=coarse_grain,
        colocated=colocated,
    )
    extras = options.given(
        alpha=alpha, f_ref=f_ref, hubble_constant=hubble_constant, sampler=sampler
    )
    result = gp.search(spectra, method, form, population, priors, progress=True, **extras)
    if output:
        gp.save(result, output)
    if plot:
        from gwpopcorn.plots import plot_posterior
        from gwpopcorn.plots.style import save_figure

        save_figure(plot_posterior(result), plot)
    (printing.print_json if as_json else printing.print_result)(result)
