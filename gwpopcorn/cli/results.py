"""The commands that take results."""

from pathlib import Path
from typing import Annotated

import typer

from gwpopcorn.cli import printing


def combine(
    results: Annotated[list[Path], typer.Argument(help="Results of searches of different times.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Save the result in this netCDF file.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object only.")] = False,
) -> None:
    """Join the results of separate jobs into that of all their data."""
    import gwpopcorn as gp
    from gwpopcorn.io.files import check_writable

    if output:
        check_writable(output, inputs=results)
    result = gp.combine(results)
    if output:
        gp.save(result, output)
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
