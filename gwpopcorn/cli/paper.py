"""The commands that run the paper's simulations: ``demo`` and ``reproduce``."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from gwpopcorn.cli import printing
from gwpopcorn.cli.config import Config

# The paper's chirps and noise, in a twentieth of its run, so with bursts that come more often.
_SETTINGS = {"n_segments": 2000, "duty_cycle": 0.015}


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the result, plot and report.")
    ] = Path("gwpopcorn-demo"),
    seed: Annotated[int, typer.Option(help="The same seed gives the same data.")] = 1,
) -> None:
    """Simulate the paper's chirps, write frame files, read them, search them and report."""
    import gwpopcorn as gp
    from gwpopcorn.io.files import check_writable, make_folder
    from gwpopcorn.plots.style import save_figure
    from gwpopcorn.simulation.simulate import simulate_frames

    output = make_folder(output)
    saved, plot, report = (
        check_writable(output / name) for name in ("result.nc", "posterior.png", "report.html")
    )
    with tempfile.TemporaryDirectory() as folder:
        printing.note(
            "1/3  Simulating the paper's chirps in two detectors, and writing frame files"
        )
        paths, injections = simulate_frames("chirps", folder, progress=True, seed=seed, **_SETTINGS)
        printing.note("2/3  Reading the frames with gwpy, and computing spectra")
        strain = gp.read_strain(paths, progress=True)
    spectra = gp.compute_spectra(strain, noise="white", colocated=True, progress=True)
    printing.note("3/3  Searching (the first search also compiles the kernels)")
    result = gp.search(spectra.assign_attrs(injections.attrs), progress=True)
    printing.print_result(result)

    gp.save(result, saved)
    save_figure(gp.plot_posterior(result), plot)
    gp.write_report(result, report)
    print(f"Wrote {saved}, {plot} and {report}: open the last in a browser.")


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
