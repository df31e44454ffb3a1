"""A report's page: the order of its sections, and those that set several results side by side."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import xarray as xr

from gwpopcorn import __version__
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.parameters import parameter_named
from gwpopcorn.core.validation import check_result
from gwpopcorn.inference.contradictions import DETECTION, HINT, is_limit
from gwpopcorn.inference.verdict import (
    BLIND,
    about_shape,
    headline,
    limit_is_the_priors,
    verdict_of,
)
from gwpopcorn.io.files import PathLike, atomic_write, check_writable
from gwpopcorn.plots.evidence import plot_history, plot_sensitivity
from gwpopcorn.plots.mergers import plot_background, plot_rate
from gwpopcorn.plots.posterior import plot_omega_gw
from gwpopcorn.plots.style import search_name, time_unit
from gwpopcorn.report import sections
from gwpopcorn.report.answer import answer_rows, is_of_mergers, opening
from gwpopcorn.report.candidates import candidate_section
from gwpopcorn.report.markup import Content, document, note, picture, table, tag
from gwpopcorn.report.sections import inputs_and_settings
from gwpopcorn.report.text import check_rows, number, spelled_out

__all__ = ["lost_time", "write_report"]

# The sections of one report on several searches of the same data, such as an observing run's.

Results = Mapping[str, xr.Dataset]

_ROLES = {
    "dsi": " It gives the answer above.",
    "ssc": " It is the LVK's usual search. It has no templates, and is far less sensitive.",
    "ssi": " It needs no templates either, so it can show bursts that are not black-hole mergers.",
}


_ABOUT_CHECKS = (
    "Rates are in Gpc⁻³ yr⁻¹, ± is one standard deviation, and p is the chance that sound parts "
    "of the data differ so much. The efficiency is the rate that DSI reports for injected mergers, "
    "over their true rate. The figures above are not corrected for it."
)


def _estimate(result: xr.Dataset, name: str) -> str:
    if name not in result["parameter"]:
        return ""
    row = result["summary"].sel(parameter=name).to_series()
    if verdict_of(result) == "uninformative":
        return "no limit"
    if is_limit(result):
        if "shape_weight" in result and limit_is_the_priors(result, name):
            return "no limit"
        return f"below {number(row['upper_limit'], 2)}"
    return f"{number(row['median'], 2)} ({number(row['lower'], 2)} to {number(row['upper'], 2)})"


def _lead(results: Results) -> xr.Dataset | None:
    """Return DSI's search for mergers, if there is just one. The report is then its answer."""
    found = [result for result in results.values() if is_of_mergers(result)]
    return found[0] if len(found) == 1 else None


def _answer(results: Results) -> list[Content]:
    if (lead := _lead(results)) is None:
        return []
    ssc = next((x for x in results.values() if x.attrs["method"] == "ssc"), None)
    text = (
        "Ω_gw is the energy density in gravitational waves, for each e-fold of frequency, over the "
        "Universe's critical density. These figures are for all black-hole mergers, catalogued or "
        f"not, {about_shape(lead)}. They are measured from the faint ones alone, by a search with "
        f"templates (DSI). ln B is its log Bayes factor for such mergers against noise: {HINT:g} "
        f"is a hint, and {DETECTION} a detection. The priors are under “Inputs and settings”."
    )
    contents: list[Content] = [table(answer_rows(lead)), note(text)]
    if verdict_of(lead) == "suspect":
        contents.insert(
            0, tag("p", "Do not quote these figures: a check failed.", class_="warning")
        )
    if rows := check_rows(lead):
        marked: list[list[Content]] = [
            [name, found, tag("span", x, class_=x.lower())] for name, found, x in rows
        ]
        contents += [table(marked, ["check", "found", ""]), note(_ABOUT_CHECKS)]
    return [
        *contents,
        picture(
            plot_background(lead, ssc), "The background against frequency, and other limits on it"
        ),
        note("The data measure the height of the mergers' curve. Its shape is the population's."),
        picture(plot_rate(lead), "The merger rate against redshift"),
    ]


def _side_by_side(results: Results) -> list[Content]:
    rows: dict[str, Callable[[xr.Dataset], str]] = {
        "verdict": verdict_of,
        "ln B": lambda x: f"{float(x['ln_bayes_factor']):.1f}",
        "time slides: largest ln B": lambda x: (
            f"{float(x['slide_ln_bayes_factor'].max()):.1f}" if "p_value" in x else ""
        ),
        "time slides: p": lambda x: f"{float(x['p_value']):.2g}" if "p_value" in x else "",
        parameter_named("omega_gw").label: lambda x: _estimate(x, "omega_gw"),
        parameter_named("merger_rate").label: lambda x: _estimate(x, "merger_rate"),
        "segments": lambda x: f"{x.attrs['n_segments']:,}",
    }
    cells = [[name, *map(cell, results.values())] for name, cell in rows.items()]
    contents: list[Content] = [
        table([row for row in cells if any(row[1:])], ["", *results]),
        note("Intervals hold 90%, and limits 95%."),
    ]
    for name, result in results.items():
        about = spelled_out(method := result.attrs["method"]) + _ROLES[method] * (
            _lead(results) is not None
        )
        contents += [tag("h3", name), note(about), tag("p", headline(result))]
    varied = {name: x for name, x in results.items() if "omega_gw_posterior" in x}
    if varied and _lead(results) is None:
        contents.append(picture(plot_omega_gw(varied), "The posteriors of the energy density"))
    return contents


def _fullest(results: Results) -> xr.Dataset:
    return max(results.values(), key=lambda result: result.attrs["n_segments"])


def _live_time(results: Results) -> list[Content]:
    result = _fullest(results)
    contents: list[Content] = []
    if (live := result.attrs.get("seconds_coincident")) is not None:
        used = result.attrs["n_segments"] * result.attrs["segment_duration"]
        epochs = len(recorded(result.attrs, "combined"))
        text = (
            f"Of {live:,.0f} s of coincident time ({live / 86400:.3g} days), {used / live:.1%} "
            f"was searched. The noise was fitted in {epochs} epoch{'s' * (epochs > 1)}."
        )
        contents.append(tag("p", text))
    if "stage_range" in result:
        contents.append(
            picture(
                plot_sensitivity(result), "The detectors' range and the live time, against the date"
            )
        )
    contents += sections.time_used(result)
    if live is not None and recorded(result.attrs, "seconds_dropped", {}):
        contents.append(note("The dropped time includes any in the files that is not coincident."))
    if missing := recorded(result.attrs, "missing_files", {}):
        contents += [tag("h3", f"Missing files: {len(missing):,}"), table(missing.items())]
    if lost := lost_time(results.values()):
        contents += [
            tag("h3", f"Time that could not be searched: {len(lost):,}"),
            table(lost.items()),
        ]
    return contents


def _history(results: Results) -> list[Content]:
    if not (known := {name: x for name, x in results.items() if "history_gps" in x}):
        return []
    return [
        picture(plot_history(known), "ln B and the estimates, against the date"),
        note(
            "A background makes ln B rise with each merger, and so steadily in a long run. "
            "A step that holds most of ln B is one event, or a bad stretch of data. "
            "These curves hold the masses and the evolution fixed."
        ),
    ]


def _candidates(results: Results) -> list[Content]:
    if (lead := _lead(results)) is not None:
        return candidate_section(lead)
    return _each(lambda x: sections.mergers(x) if "snr_ln_likelihood" in x else [])(results)


def _checks(results: Results) -> list[Content]:
    if (lead := _lead(results)) is None:
        return _each(sections.checks)(results)
    return [*sections.checks(lead)[1:], *sections.evidence_by_snr(lead)]


def _each(
    section: Callable[[xr.Dataset], list[Content]], folded: bool = False
) -> Callable[[Results], list[Content]]:
    def for_all(results: Results) -> list[Content]:
        parts = {name: own for name, result in results.items() if (own := section(result))}
        if folded:
            return [tag("details", tag("summary", name), *own) for name, own in parts.items()]
        return [x for name, own in parts.items() for x in (tag("h3", name), *own)]

    return for_all


def _noise(results: Results) -> list[Content]:
    return sections.noise(max(results.values(), key=lambda x: x.attrs["form"] == "robust"))


_JOINT_SECTIONS: dict[str, tuple[str, Callable[[Results], list[Content]]]] = {
    "answer": ("The answer", _answer),
    "mergers": ("Candidates", _candidates),
    "checks": ("The checks in detail", _checks),
    "results": ("Each search", _side_by_side),
    "time": ("Live time and sensitivity", _live_time),
    "history": ("As the data accumulate", _history),
    "slides": ("Time slides", _each(sections.slides)),
    "coherence": ("Coherence", lambda results: sections.coherence(_fullest(results))),
    "noise": ("Checks of the noise", _noise),
    "warnings": ("Warnings", _each(sections.warnings)),
    "posteriors": ("Posteriors", _each(sections.posteriors, folded=True)),
    "settings": ("Inputs and settings", _each(inputs_and_settings, folded=True)),
}


# The page.

_SECTIONS = {
    "posteriors": ("Posteriors", sections.posteriors),
    "mergers": ("Mergers", sections.mergers),
    "checks": ("Checks of the answer", sections.checks),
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
    data = "published spectra" if "sources" in attrs else f"{attrs['n_segments']:,} segments"
    about: list[Content] = [f"{title}, {attrs['band']}, {data}."]
    about.append(f" {spelled_out(attrs['method'])}")
    if "simulation" in attrs:
        about.append(" The data are simulated.")
    if "p_value" in result:
        p_value, n_slides = float(result["p_value"]), result.sizes["slide"]
        floor = f", the least that {n_slides:,} can give" if p_value < 1.5 / (1 + n_slides) else ""
        about.append(f" Time slides give p = {p_value:.2g}{floor}.")
    # The warnings come late in the page, but they qualify the answer.
    if count := len(recorded(attrs, "warnings", [])):
        link = tag("a", f"{count} warning{'s' * (count > 1)}", href="#warnings")
        about += [" ", tag("strong", "Read the ", link, ".")]
    return _document(title, headline(result), about, _SECTIONS, result)


def _joint_page(results: Mapping[str, xr.Dataset]) -> bytes:
    if (lead := _lead(results)) is not None:
        order = list(_ROLES)
        results = dict(
            sorted(results.items(), key=lambda item: order.index(item[1].attrs["method"]))
        )
    attrs = next(iter(results.values())).attrs
    title = f"{attrs.get('run', 'Searches')} in {attrs['detectors'].replace(',', ', ')}"
    verdicts = "; ".join(
        f"{name}: {verdict_of(x)} (ln B = {float(x['ln_bayes_factor']):.1f})"
        for name, x in results.items()
    )
    first = f"{BLIND} " * ("blind" in attrs) + f"{title}. {verdicts}."
    about: list[Content] = [f"The band is {attrs['band']}."]
    if lead is not None:
        size, unit = time_unit(
            seconds := _fullest(results).attrs["n_segments"] * attrs["segment_duration"]
        )
        first = opening(lead)
        about = [f"{title}: {number(seconds / size)} {unit} of data, from {attrs['band']}."]
    if count := sum(len(recorded(x.attrs, "warnings", [])) for x in results.values()):
        link = tag("a", f"{count} warning{'s' * (count > 1)}", href="#warnings")
        about += [" ", tag("strong", "Read the ", link, ".")]
    return _document(title, first, about, _JOINT_SECTIONS, results)


def _document(
    title: str, opening: str, about: list[Content], parts: Mapping[str, Any], subject: Any
) -> bytes:
    links, body = [], []
    for anchor, (heading, section) in parts.items():
        if contents := section(subject):
            links.append(tag("a", heading, href=f"#{anchor}"))
            body.append(tag("section", tag("h2", heading), *contents, id=anchor))
    header = tag("header", tag("h1", opening), tag("p", *about), tag("nav", *links))
    footer = tag("footer", note(f"Written by gwpopcorn {__version__}."))
    return document(f"gwpopcorn: {title}", [header, tag("main", *body), footer])


def write_report(
    result: xr.Dataset | Iterable[xr.Dataset] | Mapping[str, xr.Dataset], path: PathLike
) -> None:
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
    several = isinstance(result, list | tuple | dict)
    results: list[Any] = (
        list(result.values() if isinstance(result, dict) else result) if several else [result]
    )
    if not results:
        raise InputError("there are no results to report")
    for each in results:
        check_result(each)
    check_writable(path, inputs=[x.encoding["source"] for x in results if "source" in x.encoding])
    names = [each.attrs["method"].upper() for each in results]
    if len(set(names)) < len(names):
        names = (
            list(map(str, result))
            if isinstance(result, dict)
            else [f"{n}: {x}" for n, x in enumerate(names, 1)]
        )
    page = _joint_page(dict(zip(names, results, strict=True))) if several else _page(results[0])
    with atomic_write(path) as temporary:
        temporary.write_bytes(page)


def lost_time(results: Iterable[xr.Dataset]) -> dict[str, str]:
    """Return the times that any of a run's `results` could not search, with the cause."""
    return {k: x for own in results for k, x in recorded(own.attrs, "lost_time", {}).items()}
