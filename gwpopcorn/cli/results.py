"""The commands that take results."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gwpopcorn.cli import printing

WriteNotches = Annotated[
    Path | None,
    typer.Option(
        help="Write the notch list for any coherent lines in this file.",
        show_default="beside the output, if there are lines",
    ),
]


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
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Save the result in this netCDF file.")
    ] = None,
    write_notches: WriteNotches = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object only.")] = False,
) -> None:
    """Join the results of separate jobs into that of all their data."""
    import gwpopcorn as gp
    from gwpopcorn.io.files import check_writable

    for path in filter(None, (output, write_notches)):
        check_writable(path, inputs=results)
    result = gp.combine(results)
    if output:
        gp.save(result, output)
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
