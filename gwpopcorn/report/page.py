"""The report's order, and writing it."""

import xarray as xr

from gwpopcorn import __version__
from gwpopcorn.analysis.verdict import headline
from gwpopcorn.io.files import PathLike, atomic_write, check_writable
from gwpopcorn.io.joining import decoded
from gwpopcorn.plots.style import search_name
from gwpopcorn.report import sections
from gwpopcorn.report.markup import Content, document, note, tag
from gwpopcorn.report.settings import inputs_and_settings
from gwpopcorn.report.text import spelled_out
from gwpopcorn.schema import check_result

__all__ = ["write_report"]

_SECTIONS = {
    "posteriors": ("Posteriors", sections.posteriors),
    "mergers": ("Mergers", sections.mergers),
    "loudest": ("Loudest segments", sections.loudest),
    "slides": ("Time slides", sections.slides),
    "time": ("Time used and dropped", sections.time_used),
    "noise": ("Checks of the noise", sections.noise),
    "coherence": ("Coherence", sections.coherence),
    "warnings": ("Warnings", sections.warnings),
    "settings": ("Inputs and settings", inputs_and_settings),
}


def _page(result: xr.Dataset) -> bytes:
    attrs = result.attrs
    title = f"{search_name(attrs)} on {attrs['detectors'].replace(',', ', ')}"
    about: list[Content] = [f"{title}, {attrs['band']}, {attrs['n_segments']:,} segments."]
    about.append(f" {spelled_out(attrs['method'])}")
    if "simulation" in attrs:
        about.append(" The data are simulated.")
    if "p_value" in result:
        p_value, n_slides = float(result["p_value"]), result.sizes["slide"]
        floor = f", the least that {n_slides:,} can give" if p_value < 1.5 / (1 + n_slides) else ""
        about.append(f" Time slides give p = {p_value:.2g}{floor}.")
    # The warnings come late in the page, but they qualify the answer.
    if count := len(decoded(attrs.get("warnings", []))):
        link = tag("a", f"{count} warning{'s' * (count > 1)}", href="#warnings")
        about += [" ", tag("strong", "Read the ", link, ".")]
    links, body = [], []
    for anchor, (heading, section) in _SECTIONS.items():
        if contents := section(result):
            links.append(tag("a", heading, href=f"#{anchor}"))
            body.append(tag("section", tag("h2", heading), *contents, id=anchor))
    header = tag("header", tag("h1", headline(result)), tag("p", *about), tag("nav", *links))
    footer = tag("footer", note(f"Written by gwpopcorn {__version__}."))
    return document(f"gwpopcorn: {title}", [header, tag("main", *body), footer])


def write_report(result: xr.Dataset, path: PathLike) -> None:
    """Write a result as one web page, which needs no other file and no network.

    Parameters
    ----------
    result
        From `search`, `combine`, `time_slides` or `load`.
    path
        The HTML file. An earlier one is replaced only once the new one is complete.

    Raises
    ------
    InputError
        If `result` is not a result, or the file cannot be written.
    """
    check_result(result)
    check_writable(path, inputs=[result.encoding["source"]] if "source" in result.encoding else [])
    page = _page(result)
    with atomic_write(path) as temporary:
        temporary.write_bytes(page)
