"""The ``reproduce`` command."""

from pathlib import Path
from typing import Annotated

import typer

from gwpopcorn.cli import printing
from gwpopcorn.cli.config import Config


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
