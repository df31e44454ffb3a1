"""The colours and labels that all figures share."""

import io
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gwpopcorn.core.parameters import parameter_named
from gwpopcorn.io.files import PathLike, atomic_write

__all__ = [
    "COLOURS",
    "label",
    "new_figure",
    "png",
    "save_figure",
    "search_name",
    "styled",
    "time_unit",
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


def search_name(attrs: Mapping[Any, Any]) -> str:
    """Return a search's method and form, from the attributes of its result."""
    return f"{attrs['method'].upper()} ({attrs['form']})"


def time_unit(seconds: float) -> tuple[float, str]:
    """Return the length in s, and the name, of the unit that suits so long a time."""
    units = ((86400.0, "days"), (3600.0, "hours"), (60.0, "minutes"))
    return next((unit for unit in units if seconds >= 3 * unit[0]), (1.0, "s"))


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
