"""The coherence of each baseline, and the notches that its lines need."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gwpopcorn.analysis.diagnostics.coherence import Coherence
from gwpopcorn.plots.style import COLOURS, new_figure, styled

__all__ = ["plot_coherence"]

_RARE = 0.01  # the chance that noise passes the dashed line in any bin


@styled
def plot_coherence(result: xr.Dataset) -> Figure:
    """Draw n times the coherence against frequency, marking the bins that are to be notched."""
    # The finest resolution that holds most of the data.
    each = Coherence.of(result).resolutions()
    coherence = next(x for x in each if 2 * x.n_segments.sum() >= each[-1].n_segments.sum())
    frequency, scaled = coherence.frequency, coherence.values * coherence.count
    notched = np.zeros(len(frequency), bool)
    if "notch_low" in result:
        low, high = (result[name].values[:, None] for name in ("notch_low", "notch_high"))
        half = coherence.width / 2
        notched |= ((low < frequency + half) & (frequency - half < high)).any(axis=0)
    threshold = np.log(scaled.size / _RARE)
    figure, panels = new_figure(len(scaled), 1, height=3.2 if len(scaled) == 1 else 2.3)
    for b, (axes, values) in enumerate(zip(panels, scaled, strict=True)):
        axes.plot(frequency[~notched], values[~notched], ".", ms=3, label="bins")
        if notched.any():
            axes.plot(
                frequency[notched], values[notched], "x", ms=4, c=COLOURS[4], label="to notch"
            )
        axes.axhline(
            threshold, c="0.4", ls="--", lw=1, label=f"noise exceeds in {_RARE:.0%} of runs"
        )
        axes.set_yscale("symlog", linthresh=10)
        axes.set(ylim=(0, 2 * max(values.max(), threshold)), ylabel="$n$ × coherence")
        axes.set_title(
            f"{coherence.baselines[b]}: $n$ = {coherence.n_segments[b]:,.0f} segments, "
            f"in bins of {coherence.width[0]:g} Hz"
        )
    panels[-1].set_xlabel("frequency (Hz)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
