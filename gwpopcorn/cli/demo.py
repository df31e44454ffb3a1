"""The ``demo`` command."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from gwpopcorn.cli import printing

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
