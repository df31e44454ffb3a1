"""The report: one self-contained web page, about one result or several. `page.html` lays it out."""

import re
from base64 import b64encode
from functools import cache
from typing import Any

import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from gwpopcorn import __version__
from gwpopcorn.analysis.lines import Coherence, notch_list
from gwpopcorn.conditioning.stop_bands import in_words
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.parameters import parameter_named
from gwpopcorn.inference.contradictions import DETECTION, HINT
from gwpopcorn.inference.verdict import verdict_of
from gwpopcorn.io.files import PathLike, atomic_write
from gwpopcorn.io.outputs import check_export
from gwpopcorn.plots.checks import plot_peaks, plot_splits
from gwpopcorn.plots.evidence import plot_evidence, plot_history, plot_sensitivity, plot_slides
from gwpopcorn.plots.labels import Results, by_name, search_name
from gwpopcorn.plots.mergers import plot_background, plot_rate
from gwpopcorn.plots.posterior import plot_omega_gw, plot_posterior
from gwpopcorn.plots.spectra import plot_coherence, plot_noise_ratio
from gwpopcorn.plots.style import png
from gwpopcorn.report import candidates, checks, live_time, settings, summary, tables, text

__all__ = ["write_report"]

# The most inches across a figure of one column, and of several. A phone's 340 pixels then show
# their text at 10 and 8 pixels. A wider screen shows so many pixels to the inch.
_ONE_COLUMN, _COLUMNS, _PIXELS = 4.8, 6.0, 125
_ORDER = ("dsi", "ssc", "ssi")  # of the searches, where DSI gives the answer


def _typeset(words: str) -> Markup:
    """Return escaped text, with the subscripts of Ω_gw and the like, and with true minus signs."""
    lowered = re.sub(r"\b([Ωξp])_([a-z]+)", r"\1<sub>\2</sub>", str(escape(words)))
    return Markup(re.sub(r"(?<![\w./-])-(?=\d)", "−", lowered))


def _image(figure: Figure) -> dict[str, Any]:
    """Return the attributes of an ``img`` that holds `figure`, made narrow enough for a phone."""
    width, height = figure.get_size_inches()
    if any(axes.get_gridspec().ncols > 1 for axes in figure.axes):  # type: ignore[union-attr]
        factor = min(_COLUMNS / width, 1)
        height *= factor
    else:
        factor = min(_ONE_COLUMN / width, 1)
        height *= factor**0.4  # panels above each other need most of their height
    width *= factor
    figure.set_size_inches(width, height)
    source = "data:image/png;base64," + b64encode(png(figure, dpi=170)).decode()
    return {"src": source, "width": round(_PIXELS * width), "height": round(_PIXELS * height)}


def coherence_coverage(result: xr.Dataset) -> float:
    """Return the fraction of the data whose coherence is known in every Fourier bin."""
    resolutions = Coherence.of(result).resolutions()
    finest, coarsest = resolutions[0], resolutions[-1]
    if finest.width[0] * result.attrs["segment_duration"] > 1.5:
        return 0
    return finest.n_segments.sum() / coarsest.n_segments.sum()


@cache
def _template() -> Template:
    """Return the page's template, which knows these modules and functions by their names."""
    modules = candidates, checks, live_time, settings, summary, tables, text
    functions = (
        *(coherence_coverage, in_words, notch_list, parameter_named, recorded, search_name),
        *(plot_background, plot_coherence, plot_evidence, plot_history, plot_noise_ratio),
        *(plot_omega_gw, plot_peaks, plot_posterior, plot_rate, plot_sensitivity, plot_slides),
        *(plot_splits, verdict_of),
    )
    names: dict[str, Any] = {x.__name__.rpartition(".")[2]: x for x in (*modules, *functions)}
    names |= {"DETECTION": DETECTION, "HINT": HINT, "version": __version__}
    environment = Environment(
        loader=PackageLoader("gwpopcorn", "report"),
        autoescape=True,  # since the names of files and of catalogued mergers reach the page
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        extensions=["jinja2.ext.do"],
    )
    environment.filters.update(typeset=_typeset, image=_image, number=text.number)
    return environment.get_template("page.html", globals=names)


def _page(results: dict[str, xr.Dataset]) -> str:
    """Choose the result that speaks for each part of the page, and fill in the template."""
    by_method = {result.attrs["method"].upper(): result for result in results.values()}
    if len(by_method) == len(results):
        results = by_method
    # If just one result is DSI's search for mergers, the page is about its answer.
    of_mergers = {name: x for name, x in results.items() if summary.is_of_mergers(x)}
    is_led = len(of_mergers) == 1
    if is_led:
        results = dict(sorted(results.items(), key=lambda x: _ORDER.index(x[1].attrs["method"])))
    return _template().render(
        results=results,
        is_led=is_led,
        featured=of_mergers if is_led else results,
        ssc=by_method.get("SSC"),
        fullest=max(results.values(), key=lambda x: x.attrs["n_segments"]),
        for_noise=max(results.values(), key=lambda x: x.attrs["form"] == "robust"),
        with_history=[x for x in results.values() if "history_gps" in x],
        with_posterior={name: x for name, x in results.items() if "omega_gw_posterior" in x},
        n_warnings=sum(len(recorded(x.attrs, "warnings", [])) for x in results.values()),
    )


def write_report(result: Results, path: PathLike) -> None:
    """Write a result as one web page, which needs no other file and no network.

    Parameters
    ----------
    result
        From `search`, `combine`, `time_slides` or `load`. A list or a mapping of several results
        of the same data, such as `run` returns, sets them side by side.
    path
        The HTML file. An earlier one is replaced only once the new one is complete.

    Raises
    ------
    InputError
        If `result` is not a result, or the file cannot be written.
    """
    results = by_name(result)
    for each in results.values():
        check_export(path, each)
    page = _page(results)
    with atomic_write(path) as temporary:
        # A file's name need not be valid Unicode.
        temporary.write_bytes(page.encode(errors="backslashreplace"))
