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
