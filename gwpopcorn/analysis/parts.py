"""The tables of ln L of a search's time slides, and of successive stages of its data.

Both use the search's own model, with its fit to each detector's noise, and its nodes.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.likelihood.data import Data, add_up
from gwpopcorn.likelihood.model import Counter, Model, Sums, Tabulator
from gwpopcorn.likelihood.slides import Slider, parts_to_slide
from gwpopcorn.likelihood.table import LikelihoodTable, add_batches
from gwpopcorn.physics.energy import inspiral_range

__all__ = ["Slides", "slide_spectra", "stages"]

_RANGE_SAMPLE = 32  # segments of a stage from which its range is taken


class Slides(NamedTuple):
    """The stack of the slides' `tables`, and their other variables for a result."""

    tables: LikelihoodTable
    fields: dict[str, Any]


@dataclass(frozen=True)
class _SlideTask:
    """Gives every slide's sums over a part of the spectra, with slides along a first axis."""

    slider: Slider
    tabulator: Tabulator
    counter: Counter | None
    n_slides: int

    def __call__(self, part: xr.Dataset) -> Arrays:
        rows = []
        for batches in self.slider(part.compute(), self.n_slides):
            each = [
                {**add_batches(self.tabulator, self.counter, [x]), "n_segments": np.array(len(x))}
                for x in batches
            ]
            loudest = max((float(sums.pop("loudest", -np.inf)) for sums in each), default=-np.inf)
            rows.append(add_up(each) | {"loudest": np.array(loudest)})
        # A slide may have no segments in this part.
        return {
            name: np.array([row.get(name, np.zeros_like(x)) for row in rows])
            for name, x in max(rows, key=len).items()
        }


def slide_spectra(model: Model, posterior: Posterior, n_slides: int, runner: Runner) -> Slides:
    """Return the slides of spectra that were made for at least so many."""
    data, table, slider = model.data, posterior.likelihood, model.slider()
    ranks, scales = model.node_weights(posterior), table.scale_points.scales
    tabulator = model.scaled_tabulator(table.axes, table.resolution, scales, ranks)
    task = _SlideTask(slider, tabulator, model.counter(table.axes, table.resolution), n_slides)
    arrays, parts = data.variables(*slider.reads), parts_to_slide(data.n_segments)
    # If no stretch is long enough to slide, each slide is of no data.
    total: Sums = {name: np.zeros((n_slides, *np.shape(x))) for name, x in table.sums.items()}
    loudest = np.full(n_slides, -np.inf)
    for found in runner.map(task, parts, "Time slides", lambda own: arrays.isel(segment=own)):
        sums = dict(found)
        loudest = np.maximum(loudest, sums.pop("loudest"))
        total = add_up([total, sums])
    counts = total.pop("n_segments", np.zeros(n_slides, int))
    shifts = slider.shifts(n_slides) * data.segment_duration
    fields = {"slide_shift": shifts if (shifts % 1).any() else shifts.astype(int)}
    fields |= {} if ranks is None else {"slide_loudest": loudest}
    return Slides(replace(table, sums=total, n_segments=counts), fields)


def _ranges(data: Data, rows: NDArray[np.intp]) -> list[float]:
    """Return each detector's median range in some segments, or 0 if it did not observe."""
    batches = data.batches_at(rows[:: max(len(rows) // _RANGE_SAMPLE, 1)])
    inverse = np.concatenate([batch.inverse_noise for batch in batches], axis=-1)
    widths = data.n_averages / data.segment_duration
    ranges = inspiral_range(data.frequency, inverse.swapaxes(1, 2) * widths)
    return [np.median(own[own > 0]) if own.any() else 0.0 for own in ranges]


def stages(
    data: Data, table: LikelihoodTable, count: int
) -> tuple[LikelihoodTable, dict[str, Any]]:
    """Return the stack of so many stages of `data` that are in order, and their variables."""
    each = np.array_split(np.arange(data.n_segments), min(count, data.n_segments))
    ends = data.gps_start[[rows[-1] for rows in each]] + data.segment_duration
    return LikelihoodTable.stack([table.of_segments(data, rows) for rows in each]), {
        "history_gps": ends,
        "stage_start": data.gps_start[[rows[0] for rows in each]],
        "stage_end": ends,
        "stage_n_segments": np.array(list(map(len, each))),
        "stage_range": np.array([_ranges(data, rows) for rows in each]),
        "stage_detector": data.detectors,
    }
