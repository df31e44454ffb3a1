"""The pieces of a page. It is built as a tree, so that no string can become markup."""

import re
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from xml.etree.ElementTree import Element, tostring

from matplotlib.figure import Figure

from gwpopcorn.plots.style import png
from gwpopcorn.report.text import number

__all__ = ["Content", "document", "note", "picture", "table", "tag"]

Content = Element | str

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; background: white; margin: 0 auto;
  max-width: 52rem; padding: 1rem 1rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.3rem; font-weight: 600; line-height: 1.4; margin: 1rem 0; padding: 1rem;
  background: #eaf3f9; border-left: 5px solid #0072b2; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #d0d7de; }
h3 { font-size: 1rem; margin-bottom: 0.4rem; }
a { color: #005a8d; }
nav { display: flex; flex-wrap: wrap; gap: 0.2rem 1.1rem; font-size: 0.9rem; }
img { display: block; max-width: 100%; height: auto; margin: 1rem auto; }
ul { padding-left: 1.3rem; font-size: 0.9rem; }
summary { cursor: pointer; }
.note { color: #57606a; font-size: 0.9rem; }
.warning { background: #fff6e0; border-left: 5px solid #e69f00; padding: 0.5rem 1rem; }
.scroll { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; width: 100%; font-size: 0.92rem;
  font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.5rem; border-bottom: 1px solid #e4e8ec; text-align: right;
  vertical-align: top; overflow-wrap: normal; }
th { vertical-align: bottom; }
th:first-child, td:first-child { text-align: left; }
.whole { white-space: nowrap; }
mark { background: #ffe9a8; padding: 0.1rem 0.3rem; font-weight: 600; }
.wide td:nth-child(3) { overflow-wrap: anywhere; min-width: 4.5em; }
.passed { color: #00704f; }
.failed { color: #b3261e; font-weight: 600; }
span.warning { padding: 0 0.3rem; border: none; }
.pairs { table-layout: fixed; }
.pairs td { text-align: left; overflow-wrap: anywhere; }
.pairs td:first-child { width: 42%; color: #57606a; }
@media (max-width: 30rem) {
  h1 { font-size: 1.1rem; }
  table { font-size: 0.78rem; }
  th, td { padding: 0.3rem 0.25rem; }
  .wide { font-size: 0.68rem; }
  .wide th, .wide td { padding: 0.3rem 0.15rem; }
  .pairs td:first-child { width: 45%; }
}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# Text that is shown as it is: what a user may copy, and what is not prose.
_VERBATIM = ("style", "title", "pre", "code")
# The most inches across a figure of one column, and of several. A phone's 340 pixels then show
# their text at 10 and 8 pixels. A wider screen shows so many pixels to the inch.
_WIDTHS, _PIXELS = (4.8, 6.0), 125
_SYMBOL = r"\b(?P<symbol>[Ωξp])_(?P<index>[a-z]+)"
_NUMBER = (
    r"(?<![\w./-])(?P<number>[-−]?\d[\d,]*(?:\.\d+)?(?P<power>e[-+]\d+)?"
    r"(?:\xa0×\xa010[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+)?)(?![\w/]|\.\w)"
)
_TYPESET = re.compile(f"{_SYMBOL}|{_NUMBER}")


def _typeset(text: str) -> Iterator[Content]:
    """Yield `text` with subscripts, powers of ten and minus signs, and with each number whole."""
    position = 0
    for match in _TYPESET.finditer(text):
        if match["symbol"]:
            yield from (
                text[position : match.start()] + match["symbol"],
                _raw("sub", match["index"]),
            )
        elif match["power"] or len(match[0]) > 6 or match[0].startswith("-"):
            digits = len(re.sub(r"\D", "", match[0].partition("e")[0]))
            shown = (
                number(float(match[0].replace(",", "").replace("−", "-")), digits)
                if match["power"]
                else match[0].replace("-", "−")
            )
            yield from (text[position : match.start()], _raw("span", shown, "whole"))
        else:
            continue
        position = match.end()
    yield text[position:]


def _raw(kind: str, text: str, style: str = "") -> Element:
    element = Element(kind, {"class": style} if style else {})
    element.text = text
    return element


def tag(kind: str, /, *contents: Content, **attributes: str) -> Element:
    """Return an element. Write the attribute ``class`` as ``class_``, and ``-`` as ``_``."""
    element = Element(kind, {k.rstrip("_").replace("_", "-"): v for k, v in attributes.items()})
    pieces = (
        piece
        for each in contents
        for piece in (_typeset(each) if isinstance(each, str) and kind not in _VERBATIM else [each])
    )
    for content in pieces:
        if isinstance(content, Element):
            element.append(content)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + content
        else:
            element.text = (element.text or "") + content
    return element


def note(text: str) -> Element:
    """Return a paragraph that explains what is above it."""
    return tag("p", text, class_="note")


def table(rows: Iterable[Sequence[Content]], header: Sequence[str] = ()) -> Element:
    """Return a table of numbers under `header`, or without one of names and their values."""
    head = [tag("thead", tag("tr", *(tag("th", text) for text in header)))] if header else []
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    kind = "pairs" if not header else "numbers" if len(header) < 6 else "numbers wide"
    whole = tag("table", *head, body, class_=kind)
    return tag("div", whole, class_="scroll")


def picture(figure: Figure, description: str) -> Element:
    """Return `figure` as an image that is stored in the page."""
    width, height = figure.get_size_inches()
    in_columns = any(x.get_gridspec().ncols > 1 for x in figure.axes)  # type: ignore[union-attr]
    factor = min(_WIDTHS[in_columns] / width, 1)
    figure.set_size_inches(width * factor, height * factor ** (1 if in_columns else 0.4))
    source = "data:image/png;base64," + b64encode(png(figure, dpi=170)).decode()
    width, height = (f"{_PIXELS * inches:.0f}" for inches in figure.get_size_inches())
    return tag("img", src=source, alt=description, width=width, height=height)


def document(title: str, contents: Iterable[Content]) -> bytes:
    """Return a whole page, which may load nothing and run nothing."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", title),
        tag("style", _STYLE),
    )
    text = tostring(tag("html", head, tag("body", *contents), lang="en"), "unicode", method="html")
    # A file's name need not be valid Unicode.
    return f"<!DOCTYPE html>\n{text}\n".encode(errors="backslashreplace")
