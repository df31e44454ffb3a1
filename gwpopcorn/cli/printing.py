"""What the commands print."""

import json
import sys
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    import xarray as xr

_ANSWER = ["all black-hole mergers", ""]


def note(text: str) -> None:
    """Tell the user what is going on, on standard error."""
    print(text, file=sys.stderr)


def _table(rows: list[list[str]], header: list[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(header):
        table.add_column(column, justify="right" if index else "left")
    for row in rows:
        table.add_row(*row)
    return table


def _time_used(attrs: dict[Any, Any], n_segments: int) -> str:
    if "sources" in attrs:
        return f"published spectra, {attrs['band']}"
    duration = attrs["segment_duration"]
    text = f"{n_segments:,} segments of {duration:g} s ({n_segments * duration:,.10g} s)"
    from gwpopcorn.core.attributes import recorded

    dropped = recorded(attrs, "seconds_dropped", {})
    reasons = ", ".join(f"{seconds:,.6g} s ({reason})" for reason, seconds in dropped.items())
    text += f"; not used: {reasons}" if reasons else ""
    gates = recorded(attrs, "auto_gates", {})
    counts = ", ".join(f"{len(own):,} in {name}" for name, own in gates.items() if own)
    return text + (f"; glitches gated: {counts}" if counts else "")


def print_spectra(spectra: "xr.Dataset", path: Path) -> None:
    """Say what was written to a spectra file."""
    detectors = ", ".join(spectra["detector"].values)
    print(f"Wrote {path}: {detectors}, {_time_used(spectra.attrs, spectra.sizes['segment'])}")


def print_frames(paths: list[Path], injections: "xr.Dataset", folder: Path) -> None:
    """Say what frame files were written, and how to search them."""
    print(f"Wrote {len(paths)} frame files with {injections.sizes['injection']} bursts to {folder}")
    from gwpopcorn.core.attributes import recorded

    settings = recorded(injections.attrs, "simulation")
    if "f_low" not in settings:  # white bursts fill the whole band, which no search of strain does
        return
    flags = ""
    for name, usual in {"segment_duration": 4, "f_low": 20, "f_high": 256}.items():
        flags += f" --{name.replace('_', '-')} {settings[name]:g}" * (settings[name] != usual)
    if "omega_max" in injections.attrs:
        flags += " --colocated" * injections.attrs["colocated"]
        flags += f" --noise white --omega-max {injections.attrs['omega_max']:.4g}"
    print(f"Search them with: gwpopcorn search {folder / '*.gwf'}{flags}")


def _span(seconds: float) -> str:
    from gwpopcorn.report.text import number

    units = ((31_557_600, "years"), (86_400, "days"), (3600, "hours"), (60, "minutes"))
    size, name = next((unit for unit in units if seconds >= 2 * unit[0]), (1, "s"))
    return f"{number(seconds / size, 2)} {name}" if seconds < float("inf") else "never"


def print_forecast(table: Any, threshold: float) -> None:
    """Print the times of a forecast."""
    from gwpopcorn.analysis.forecast import glitch_remark

    rows = [
        [x.Index.upper(), _span(x.seconds), _span(x.median_seconds)] for x in table.itertuples()
    ]
    print(f"Coincident time until ln B = {threshold:g}, in ideal noise:")
    header = ["search", "for the mean ln B", "for half of all campaigns"]
    Console(markup=False, highlight=False).print(_table(rows, header))
    if remark := glitch_remark(table):
        print(remark)


def print_json(result: "xr.Dataset") -> None:
    """Print a result as one JSON object."""
    from gwpopcorn.inference.verdict import digest

    print(json.dumps(digest(result), indent=2))


def print_result(result: "xr.Dataset") -> None:
    """Print a result for a person to read."""
    from gwpopcorn.inference.verdict import digest, headline, unshifted_ln_b
    from gwpopcorn.report import text
    from gwpopcorn.report.answer import answer_rows, is_of_mergers

    facts, attrs = digest(result), result.attrs
    console = Console(markup=False, highlight=False)
    title = (
        f"{facts['method'].upper()} ({facts['form']}) on {attrs['detectors'].replace(',', ', ')}"
    )
    print(f"\n{text.spelled_out(facts['method'])}")
    print(f"{title}: {_time_used(attrs, facts['n_segments'])}")
    console.print(headline(result), style="bold")
    if "sigma" in facts:
        print(f"Cross-correlation estimate: {facts['point_estimate']:.3g} ± {facts['sigma']:.3g}")

    console.print(_table(*text.parameter_table(result)))
    if is_of_mergers(result):
        console.print(_table(answer_rows(result), _ANSWER))
    for sentence in filter(None, (text.reach(result), text.set_aside(result))):
        console.print(sentence)
    if facts.get("candidates"):
        console.print(_table(*text.snr_table(result)))
        rows, header = text.candidate_table(result)
        console.print(_table(rows[:5], header))
    elif loudest := text.loudest_rows(result)[:5]:
        header = ["loudest segments (GPS start)", "ln B", "probability of a burst"]
        console.print(_table(loudest, header))
    if "slides" in facts:
        console.print(_slide_table(facts, unshifted_ln_b(result)))
    print_checks(text.check_rows(result))


def print_run(facts: dict[str, Any]) -> None:
    """Print the answer of a run, its checks, and then what its other searches found."""
    console, others = Console(markup=False, highlight=False), dict(facts["headlines"])
    if "opening" in facts:
        print(f"\nDSI: {facts['opening']}")
        console.print(_table(facts["answer"], _ANSWER))
        del others["dsi"]
    print_checks(facts["checks"])
    print(*(f"{method.upper()}: {text}" for method, text in others.items()), sep="\n\n")


def print_checks(rows: list[list[str]]) -> None:
    """Print the rows of DSI's checks, if it made any."""
    if rows:
        Console(markup=False, highlight=False).print(_table(rows, ["DSI's check", "found", ""]))


def _slide_table(facts: dict[str, Any], ln_b: float) -> Table:
    slides = facts["slides"]
    table = _table(
        [], [f"{len(slides):,} time slides", "unshifted", "median", "largest", "p-value"]
    )
    rows = [("ln B", "ln_bayes_factor", ln_b, facts["p_value"])]
    if "loudest_p_value" in facts:
        loudest = facts["loudest"][0]["ln_bayes_factor"]
        rows.append(("loudest segment", "loudest", loudest, facts["loudest_p_value"]))
    for label, name, observed, p_value in rows:
        background = [slide[name] for slide in slides]
        values = (observed, median(background), max(background))
        table.add_row(label, *(f"{value:.1f}" for value in values), f"{p_value:.3g}")
    if min(row[-1] for row in rows) < 1.5 / (1 + len(slides)):
        table.caption = f"{1 / (1 + len(slides)):.3g} is the least that so few slides can give."
    return table
