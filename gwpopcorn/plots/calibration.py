"""P-P plots, which show whether credible intervals hold the truth as often as they claim."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import stats

from gwpopcorn.errors import InputError
from gwpopcorn.plots.style import label, new_figure, styled

__all__ = ["plot_pp"]


def _check(ranks: Mapping[str, Mapping[str, ArrayLike]]) -> None:
    searches = list(ranks.values()) if isinstance(ranks, Mapping) else []
    if not searches or not all(isinstance(each, Mapping) and each for each in searches):
        raise InputError("ranks must be such as {'SSI': {'duty_cycle': [0.3, 0.8, ...]}}")
    for by_name in searches:
        for name, values in by_name.items():
            array = np.asarray(values)
            listed = array.ndim == 1 and array.size and array.dtype.kind in "fiu"
            if not (listed and np.all((array >= 0) & (array <= 1))):
                raise InputError(f"the ranks of {name} must be a list of numbers from 0 to 1")


@styled
def plot_pp(ranks: Mapping[str, Mapping[str, ArrayLike]]) -> Figure:
    """Draw a P-P plot for each of some searches, with the band that holds 95% of true curves.

    Parameters
    ----------
    ranks
        By title of the search, and then by parameter: for each realisation, the posterior
        probability below the true value.

    Raises
    ------
    InputError
        If `ranks` is not laid out so, or a rank is not between 0 and 1.
    """
    _check(ranks)
    figure, panels = new_figure(1, len(ranks), 4, 4)
    for axes, (title, by_name) in zip(panels, ranks.items(), strict=True):
        for (name, values), dashes in zip(
            by_name.items(), ["-", "--", ":", "-."] * 4, strict=False
        ):
            ordered = np.sort(values)
            p = stats.kstest(ordered, "uniform").pvalue
            axes.ecdf(ordered, ls=dashes, label=f"{label(name, short=True)}, p = {p:.2g}")
        margin, line = stats.kstwo.ppf(0.95, len(ordered)), np.array([0, 1])
        axes.fill_between(line, line - margin, line + margin, color="0.9", zorder=0)
        axes.set(xlim=line, ylim=line, title=f"{title}, {len(ordered)} realisations")
        axes.set(xlabel="posterior probability below the truth", ylabel="fraction of realisations")
        axes.legend(loc="upper left")
    return figure
