"""The commands that need no result: simulate, spectra, forecast, demo and reproduce."""

import json
import math
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from gwpopcorn.cli import options, printing, running
from gwpopcorn.cli.config import Config, merged, record

# The commands that make data: ``simulate`` and ``spectra``.


def simulate(
    context: typer.Context,
    scenario: Annotated[
        str, typer.Argument(help="single-sample, white-bursts, stochastic-bursts, chirps or bbh.")
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="A .nc file for spectra, or a folder for frame files."),
    ],
    n_segments: Annotated[int | None, typer.Option(show_default="40000", help="How many.")] = None,
    duty_cycle: Annotated[
        float | None, typer.Option(show_default="2.98e-3", help="Share of segments with a burst.")
    ] = None,
    segment_snr: Annotated[
        float | None, typer.Option(show_default="5.04", help="Mean SNR of a burst.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The same seed gives the same data.")] = None,
    option: Annotated[
        list[str] | None,
        typer.Option("--set", help="Any other option of the scenario, such as glitch_rate=0.03."),
    ] = None,
    config: Config = None,
    workers: running.Workers = None,
    scheduler: running.Scheduler = None,
) -> None:
    """Simulate spectra, or strain in frame files."""
    import gwpopcorn as gp
    from gwpopcorn.core.attributes import recorded
    from gwpopcorn.io.outputs import Output, check_outputs
    from gwpopcorn.simulation.simulate import simulate_frames

    option = merged(context, "option")
    settings = options.assignments("--set", option) | options.given(
        n_segments=n_segments, duty_cycle=duty_cycle, segment_snr=segment_snr, seed=seed
    )
    reserved = settings.keys() & {"scenario", "folder", "progress"}
    if reserved:
        raise gp.InputError(f"--set takes options of the scenario, and {min(reserved)} is not one")
    processes = scenario == "bbh"  # LAL holds Python's lock while it makes a waveform
    if output.suffix and not output.is_dir():
        if output.suffix == ".gwf":
            raise gp.InputError(f"{output}: frame files are named for you, so give a folder")
        check_outputs([(output, Output.SPECTRA)], [config, settings])
        with running.cluster(workers, scheduler, processes=processes):
            spectra = gp.simulate(scenario, **settings)
            seed = recorded(spectra.attrs, "simulation")["seed"]
            gp.save(record(context, spectra, seed=seed, option=option), output)
        printing.print_spectra(spectra, output)
    else:
        with running.cluster(workers, scheduler, processes=processes):
            paths, injections = simulate_frames(scenario, output, progress=True, **settings)
        printing.print_frames(paths, injections, output)


@options.takes_strain_flags(before="config")
def spectra(
    context: typer.Context,
    files: Annotated[
        list[Path],
        typer.Argument(
            help="Strain of two or more detectors: [H1=]FILE, folders, patterns or LAL caches."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The netCDF file to write.")],
    config: Config = None,
    workers: running.Workers = None,
    scheduler: running.Scheduler = None,
    checkpoint: running.Checkpoint = None,
    **strain_flags: Any,
) -> None:
    """Turn strain into spectra, ready to search."""
    import xarray as xr

    import gwpopcorn as gp
    from gwpopcorn.io.outputs import Output, check_outputs
    from gwpopcorn.strain.read import find_files

    found = {name: find_files(entries) for name, entries in options.by_detector(files).items()}
    paths = [path for listed in found.values() for path in listed]
    check_outputs([(output, Output.SPECTRA)], [paths, strain_flags, config])
    channel, flags = strain_flags["channel"], strain_flags["flags"]
    settings = options.for_spectra(options.for_strain(context, paths))
    with (
        running.checkpoints(checkpoint, output) as folder,
        running.cluster(workers, scheduler, paths),
    ):
        strain: Any = gp.read_strain(found, channels=channel, flags=flags, lazy=True, progress=True)
        strain.attrs |= record(context, xr.Dataset()).attrs
        made = gp.compute_spectra(
            strain, output=output, checkpoint=folder, progress=True, **settings
        )
    printing.print_spectra(made, output)


# The ``forecast`` command.

_PLAIN = (
    "merger_rate duty_cycle omega_burst alpha spectrum resolved_snr threshold colocated "
    "segment_duration f_low f_high coarse_grain glitch_rate"
)


def forecast(
    context: typer.Context,
    detectors: Annotated[
        str | None,
        typer.Option(help="Such as H1,L1,V1 or ET.", show_default="those of --noise, or H1,L1"),
    ] = None,
    noise: Annotated[
        list[str] | None,
        typer.Option(help="A curve's name or file, or H1=CURVE.", show_default="each one's own"),
    ] = None,
    population: options.Population = None,
    merger_rate: Annotated[
        float | None, typer.Option(help="For mergers, in 1/Gpc^3/yr.", show_default="20")
    ] = None,
    duty_cycle: Annotated[
        float | None, typer.Option(help="Share of segments with a burst.")
    ] = None,
    omega_burst: Annotated[
        float | None, typer.Option(help="A burst's mean Omega at 25 Hz.")
    ] = None,
    omega_max: options.OmegaMax = None,
    alpha: options.Alpha = None,
    spectrum: options.Spectrum = None,
    resolved_snr: Annotated[
        float | None, typer.Option(help="Set aside the mergers above this observed SNR.")
    ] = None,
    glitch_rate: Annotated[
        float | None,
        typer.Option(help="For DSI: glitches above SNR 4 in a segment, such as 0.12."),
    ] = None,
    prior: options.Priors = None,
    threshold: Annotated[float, typer.Option(help="The ln B of a detection.")] = 12.5,
    colocated: Annotated[bool, typer.Option("--colocated", help="As in the paper.")] = False,
    segment_duration: Annotated[float, typer.Option(help="In s.")] = 4,
    f_low: Annotated[float, typer.Option(help="Bottom of the band, in Hz.")] = 20,
    f_high: Annotated[float, typer.Option(help="Top of the band, in Hz.")] = 256,
    coarse_grain: Annotated[int, typer.Option(help="Fourier bins averaged in each bin.")] = 16,
    as_json: options.AsJson = False,
    config: Config = None,
) -> None:
    """Forecast how long each search needs to detect a population: by default, the real mergers."""
    import gwpopcorn as gp

    named = options.assignments("--noise", [x for x in noise or () if "=" in x])
    named = {name.upper(): curve for name, curve in named.items()}
    shared = next((x for x in noise or () if "=" not in x), None)
    names = detectors.upper().split(",") if detectors else list(named)
    names = names if detectors or len(names) > 1 or names == ["ET"] else ["H1", "L1"]
    settings = {name: context.params[name] for name in _PLAIN.split()}
    if merger_rate is None and duty_cycle is None:
        settings["merger_rate"] = 20
    if population is None and omega_burst is not None and omega_max is None:
        population = "uniform"
    table = gp.forecast(
        dict.fromkeys(names, shared) | named,
        options.population(population, omega_max),
        priors=options.priors(merged(context, "prior")),
        **settings,
    )
    if as_json:
        finite = table.astype(object).where(table.abs() < math.inf, None).to_dict("index")
        cost = table.attrs.get("glitch_cost", math.nan)
        if math.isfinite(cost):
            finite["dsi"]["glitch_cost"] = cost
        print(json.dumps(finite, indent=2))
    else:
        printing.print_forecast(table, threshold)


# The paper's simulations: ``demo`` and ``reproduce``.

# The paper's chirps and noise, in a twentieth of its run, so with bursts that come more often.
_SETTINGS = {"n_segments": 2000, "duty_cycle": 0.015}


# An hour of LIGO's A+ noise, with as many mergers as two days would have.
_RUN: dict[str, Any] = {"n_segments": 1024, "merger_rate": 800, "noise_curve": "Aplus"}
_RUN_NAME = "A simulation of 40 times the real merger rate"
_CATALOGUED = 9  # SNR


def _demo_chirps(output: Path, seed: int) -> list[Path]:
    """Search frames of the paper's chirps, and return the files that were written."""
    import gwpopcorn as gp
    from gwpopcorn.io.outputs import Output, check_outputs
    from gwpopcorn.plots.style import save_figure
    from gwpopcorn.simulation.simulate import simulate_frames

    saved, plot, report = output / "result.nc", output / "posterior.png", output / "report.html"
    check_outputs([(saved, Output.RESULT), (plot, Output.PLOT), (report, Output.REPORT)])
    with tempfile.TemporaryDirectory() as folder:
        printing.note("1/4  Simulating the paper's chirps in two detectors, as frame files")
        paths, injections = simulate_frames("chirps", folder, progress=True, seed=seed, **_SETTINGS)
        strain = gp.read_strain(paths, progress=True)
    spectra = gp.compute_spectra(strain, noise="white", colocated=True, progress=True)
    printing.note("2/4  Searching them without templates (a first search also compiles its loops)")
    result = gp.search(spectra.assign_attrs(injections.attrs), progress=True)
    printing.print_result(result)
    gp.save(result, saved)
    save_figure(gp.plot_posterior(result), plot)
    gp.write_report(result, report)
    return [saved, plot, report]


def _demo_run(output: Path, seed: int) -> None:
    """Make a small observing run of simulated mergers, in the folder `output`."""
    import numpy as np

    from gwpopcorn.cli import app
    from gwpopcorn.io.catalogues import write_catalogue
    from gwpopcorn.simulation.simulate import simulate_frames

    with tempfile.TemporaryDirectory() as folder:
        printing.note(
            "3/4  Simulating an hour of LIGO's planned A+ noise, with 40 times the real merger rate"
        )
        paths, mergers = simulate_frames("bbh", folder, progress=True, seed=seed, **_RUN)
        snr = np.hypot(mergers["snr_H1"].values, mergers["snr_L1"].values)
        times, snr = mergers["gps_time"].values[snr > _CATALOGUED], snr[snr > _CATALOGUED]
        names = [f"simulated {number}" for number in range(1, len(snr) + 1)]
        listed = Path(folder, "catalogue.csv")
        write_catalogue({"name": names, "gps": times.tolist(), "snr": snr.tolist()}, listed)
        printing.note("4/4  Searching that as an observing run, for the mergers below SNR 9")
        arguments = ["run", _RUN_NAME, "-o", output, "--resolved", listed, "--files", *paths]
        app([*map(str, arguments), "--workers", "1"], standalone_mode=False)
    print(
        f"The truth is a rate of {_RUN['merger_rate']:,} Gpc⁻³ yr⁻¹ at z = 0, and Ω_gw = "
        f"{mergers.attrs['injected_omega_gw']:.2g}."
    )


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the results and the reports.")
    ] = Path("gwpopcorn-demo"),
    seed: Annotated[int, typer.Option(help="The same seed gives the same data.")] = 1,
) -> None:
    """Search the paper's chirps and then a small simulated observing run, with a report of each."""
    from gwpopcorn.io.files import make_folder
    from gwpopcorn.observing.folder import RunFolder

    output = make_folder(output)
    RunFolder(output.absolute() / "run").check_writable()
    saved, plot, report = _demo_chirps(output, seed)
    print(f"Wrote {saved}, {plot} and {report}.\n")
    _demo_run(output / "run", seed)
    print(f"Open {output / 'run' / 'report.html'} in a browser.")


def reproduce(
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="The folder; each size and seed gets its own in it."),
    ] = Path("gwpopcorn-paper"),
    quick: Annotated[
        bool, typer.Option("--quick", help="Use 4 realisations instead of the paper's 100.")
    ] = False,
    figure: Annotated[
        list[str] | None,
        typer.Option(help="Make only this: 1 to 8, or table. May be repeated.", metavar="N"),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(help="Processes to use.", show_default="one for each core", min=1)
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same data.", min=0)] = 1,
    config: Config = None,
) -> None:
    """Make the paper's table and figures. If stopped, run it again to resume."""
    from gwpopcorn import paper

    paths = paper.reproduce(
        output,
        figure or paper.ITEMS,
        paper.QUICK if quick else paper.FULL,
        seed=seed,
        workers=workers,
        progress=True,
        note=printing.note,
    )
    for path in paths:
        print(f"Wrote {path}")
