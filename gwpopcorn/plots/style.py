"""The colours and labels that all figures share."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gwpopcorn.io.files import PathLike, atomic_write

__all__ = ["COLOURS", "label", "new_figure", "save_figure", "styled"]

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

_LABELS = {
    "duty_cycle": r"duty cycle $\xi$",
    "omega_burst": r"mean burst energy density $\langle\Omega_b\rangle$",
    "omega_continuous": r"continuous background $\Omega_{\rm c}$",
    "alpha": r"spectral index $\alpha$",
    "omega_gw": r"$\Omega_{\rm gw}$",
}


def label(name: str, short: bool = False) -> str:
    """Return the axis label of a parameter, or if `short` its symbol alone."""
    text = _LABELS.get(name, name.replace("_", " "))
    return text[text.index("$") :] if short and "$" in text else text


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
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, subplot_kw={"axes_class": Axes})
    return figure, list(panels.flat)


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write `figure` in the format of the file's suffix, never leaving half a file."""
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=110)
