"""The command line: arguments and printing, and no science.

Scientific libraries are imported inside the commands, so that ``--help`` is instant.
"""

import sys
import warnings
from typing import Annotated

import typer

from gwpopcorn import __version__
from gwpopcorn.cli import data, run, search
from gwpopcorn.cli.terminal import spell_out_symbols
from gwpopcorn.core.errors import InputError, PopcornWarning, stop_if_unwritable

__all__ = ["app", "main"]

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    data.demo,
    run.run,
    data.simulate,
    data.spectra,
    search.search,
    search.combine,
    search.report,
    data.forecast,
    data.reproduce,
):
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Search detector data for an intermittent ("popcorn") gravitational-wave background."""


def _show_warning(
    message: Warning | str, category: type[Warning], *_: object, **__: object
) -> None:
    kind = "warning" if issubclass(category, PopcornWarning) else category.__name__
    print(f"{kind}: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input ends it with status 2 and one message."""
    spell_out_symbols()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("always", PopcornWarning)
        try:
            try:
                app(arguments, prog_name="gwpopcorn")
            except OSError as error:  # of a library, such as Numba as it writes its cache
                stop_if_unwritable(error)
                raise
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)
