"""What the commands print."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    import xarray as xr

_LISTED = 5  # candidates, or loudest segments


def note(text: str) -> None:
    """Tell the user what is going on, on standard error."""
    print(text, file=sys.stderr)


def _show(*parts: Any) -> None:
    """Print sentences, and tables given as a header and rows. Any that are empty are left out."""
    console = Console(markup=False, highlight=False)
    for part in filter(None, parts):
        if isinstance(part, str):
            console.print(part)
            continue
        header, rows = part
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for index, column in enumerate(header):
            table.add_column(column, justify="right" if index else "left")
        for row in rows:
            table.add_row(*row)
        if rows:
            console.print(table)


def _print_data(opening: str, attrs: dict[Any, Any], n_segments: int) -> None:
    """Print one line on the time that was used, and the time that was not."""
    from gwpopcorn.report.live_time import about_data, about_dropped, about_gates

    used = f"{opening}, {about_data(attrs, n_segments)}."
    print(*filter(None, (used, about_dropped(attrs), about_gates(attrs))))


def print_spectra(spectra: "xr.Dataset", path: Path) -> None:
    """Say what was written to a spectra file."""
    detectors = ", ".join(spectra["detector"].values)
    _print_data(f"Wrote {path}: {detectors}", spectra.attrs, spectra.sizes["segment"])


def print_frames(paths: list[Path], injections: "xr.Dataset", folder: Path) -> None:
    """Say what frame files were written, and how to search them."""
    print(f"Wrote {len(paths)} frame files with {injections.sizes['injection']} bursts to {folder}")
    from gwpopcorn.core.attributes import recorded

    settings = recorded(injections.attrs, "simulation")
    if "f_low" not in settings:  # white bursts fill the whole band, which no search of strain does
        return
    flags = ""
    for name, usual in {"segment_duration": 4, "f_low": 20, "f_high": 256}.items():
        if settings[name] != usual:
            flags += f" --{name.replace('_', '-')} {settings[name]:g}"
    if "omega_max" in injections.attrs:
        flags += " --colocated" if injections.attrs["colocated"] else ""
        flags += f" --noise white --omega-max {injections.attrs['omega_max']:.4g}"
    print(f"Search them with: gwpopcorn search {folder / '*.gwf'}{flags}")


def print_forecast(table: Any, threshold: float) -> None:
    """Print the times of a forecast."""
    from gwpopcorn.analysis.forecast import glitch_remark
    from gwpopcorn.report.text import duration

    header = ["search", "for the mean ln B", "for half of all campaigns"]
    rows = [
        [x.Index.upper(), duration(x.seconds, 2), duration(x.median_seconds, 2)]
        for x in table.itertuples()
    ]
    opening = f"Coincident time until ln B = {threshold:g}, in ideal noise:"
    _show(opening, (header, rows), glitch_remark(table))


def print_result(result: "xr.Dataset", as_json: bool = False) -> None:
    """Print a result for a person to read, or else as one JSON object."""
    from gwpopcorn.plots.labels import search_name
    from gwpopcorn.report import candidates, checks, summary, tables
    from gwpopcorn.report.digest import digest

    if as_json:
        print(json.dumps(digest(result), indent=2))
        return
    attrs = result.attrs
    print(f"\n{summary.spelled_out(attrs['method'])}")
    title = f"{search_name(attrs)} on {attrs['detectors'].replace(',', ', ')}, {attrs['band']}"
    _print_data(title, attrs, attrs["n_segments"])
    Console(markup=False, highlight=False).print(summary.headline(result), style="bold")
    found = candidates.candidates(result)
    if len(found):
        header, rows = candidates.candidate_table(found)
    else:
        header, rows = tables.loudest_table(result)
    _show(
        summary.about_cross_correlation(result),
        tables.parameter_table(result),
        tables.about_intervals(result),
        summary.answer_table(result),
        candidates.about_set_aside(result),
        tables.snr_table(result),
        (header, rows[:_LISTED]),
        tables.slide_table(result),
        tables.about_least_p_value(result),
        checks.check_table(result),
    )


def print_run(facts: dict[str, Any]) -> None:
    """Print the answer of a run, its checks, and then what its other searches found."""
    from gwpopcorn.report.checks import CHECK_HEADER
    from gwpopcorn.report.summary import ANSWER_HEADER

    print(f"\nDSI: {facts['opening']}")
    _show((ANSWER_HEADER, facts["answer"]), (CHECK_HEADER, facts["checks"]))
    others = [f"{method.upper()}: {text}" for method, text in facts["headlines"].items()]
    print(*others, sep="\n\n")
