"""The colours and labels that all figures share."""

import io
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from gwpopcorn.core.parameters import parameter_named
from gwpopcorn.io.files import PathLike, atomic_write

__all__ = [
    "COLOURS",
    "draw_level",
    "label",
    "new_figure",
    "plain_log_ticks",
    "png",
    "save_figure",
    "styled",
]

Arguments = ParamSpec("Arguments")

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9")
_STYLE = {
    "axes.prop_cycle": f"cycler(color={[colour[1:] for colour in COLOURS]})",
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
    "axes.titlesize": 10,
    "legend.frameon": False,
}


def label(name: str, short: bool = False) -> str:
    """Return the axis label of a parameter, or if `short` its symbol alone."""
    parameter = parameter_named(name)
    return parameter.symbol if short else f"{parameter.words} {parameter.symbol}".strip()


def plain_log_ticks(axis: Axis, multiples: tuple[int, ...]) -> None:
    """Label a logarithmic axis at these `multiples` of each power of ten, with plain numbers."""
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def draw_level(axes: Axes, height: float = 0) -> None:
    """Draw a faint line across a panel, at the height that noise alone gives."""
    axes.axhline(height, color="0.5", lw=0.8, zorder=1)


def png(figure: Figure, dpi: float = 100) -> bytes:
    """Return `figure` as a PNG image."""
    buffer = io.BytesIO()
    with style.context(["default", _STYLE]):
        figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


class _NotebookFigure(Figure):
    """A figure that a notebook shows even though pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def styled(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Draw in one style, whether or not gwpy, which changes matplotlib's, has been imported."""

    @wraps(draw)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        with style.context(["default", _STYLE]):
            return draw(*args, **kwargs)

    return wrapper


def new_figure(
    rows: int = 1, columns: int = 1, width: float = 6.4, height: float = 4
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels, row by row, each of `width` by `height` inches."""
    figure = _NotebookFigure(figsize=(width * columns, height * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, subplot_kw={"axes_class": Axes})
    return figure, list(panels.flat)


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write `figure` in the format of the file's suffix, never leaving half a file."""
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=110, metadata={"Creator": "Drawn by gwpopcorn"})
