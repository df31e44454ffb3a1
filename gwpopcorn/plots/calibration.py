"""P-P plots, which show whether credible intervals hold the truth as often as they claim."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import stats

from gwpopcorn.plots.style import label, new_figure, styled

__all__ = ["plot_pp"]


@styled
def plot_pp(ranks: Mapping[str, Mapping[str, ArrayLike]]) -> Figure:
    """Draw a P-P plot for each of some searches, with the band that holds 95% of true curves.

    Parameters
    ----------
    ranks
        By title of the search, and then by parameter: for each realisation, the posterior
        probability below the true value.
    """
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
        axes.set(xlabel="posterior probability below the truth", ylabel="share of realisations")
        axes.legend(loc="upper left")
    return figure
