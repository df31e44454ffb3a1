"""The tables of ln L of a search's time slides, and of successive stages of its data.

Both use the search's own model, with its fit to each detector's noise, and its nodes.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.table import LikelihoodTable, add_up
from gwpopcorn.likelihood.data import Batch, Data
from gwpopcorn.likelihood.model import Counter, Model, Sums, Tabulator, add_batches
from gwpopcorn.likelihood.slides import PhaseSlider, parts_to_slide
from gwpopcorn.physics.energy import inspiral_range

__all__ = ["Slides", "add_slides", "slide_powers", "stages"]

_RANGE_SAMPLE = 32  # segments of a stage from which its range is taken


class Slides(NamedTuple):
    """The stack of the slides' `tables`, and their other variables for a result."""

    tables: LikelihoodTable
    fields: dict[str, Any]


def _stacked(of_part: Callable[[xr.Dataset], Iterable[Iterable[Sums]]], part: xr.Dataset) -> Arrays:
    """Return every slide's sums over a `part` of the spectra, with slides along a first axis."""
    rows = []
    for slide in of_part(part.compute()):
        each = list(slide)
        loudest = max((float(sums.pop("loudest", -np.inf)) for sums in each), default=-np.inf)
        rows.append(add_up(each) | {"loudest": np.array(loudest)})
    # A slide may have no segments in this part.
    fullest = max(rows, key=len)
    return {
        name: np.array([row.get(name, np.zeros_like(x)) for row in rows])
        for name, x in fullest.items()
    }


def add_slides(
    of_part: Callable[[xr.Dataset], Iterable[Iterable[Sums]]],
    arrays: xr.Dataset,
    table: LikelihoodTable,
    shifts: FloatArray,
    runner: Runner,
) -> Slides:
    """Return the slides of these `shifts`, in s, on the nodes of the unshifted data's `table`.

    `of_part` takes a part of the spectra's `arrays`, and yields for each slide the sums of its
    pieces. Those have ``n_segments``, and the ``loudest`` segment's ln B if segments have one.
    """
    # If no stretch is long enough to slide, each slide is of no data.
    total: Sums = {name: np.zeros((len(shifts), *np.shape(x))) for name, x in table.sums.items()}
    loudest, parts = np.full(len(shifts), -np.inf), parts_to_slide(arrays.sizes["segment"])
    task = partial(_stacked, of_part)
    for found in runner.map(task, parts, "Time slides", lambda rows: arrays.isel(segment=rows)):
        sums = dict(found)
        loudest = np.maximum(loudest, sums.pop("loudest"))
        total = add_up([total, sums])
    counts = total.pop("n_segments", np.zeros(len(shifts), int))
    fields = {"slide_shift": shifts if (shifts % 1).any() else shifts.astype(int)}
    if table.axes[-1].name == "duty_cycle":
        fields["slide_loudest"] = loudest
    return Slides(replace(table, sums=total, n_segments=counts), fields)


@dataclass(frozen=True)
class _SlidPowers:
    slider: PhaseSlider
    tabulator: Tabulator
    counter: Counter | None
    n_slides: int

    def _sums(self, batch: Batch) -> Sums:
        sums = add_batches(self.tabulator, self.counter, [batch])
        return {**sums, "n_segments": np.array(len(batch))}

    def __call__(self, part: xr.Dataset) -> Iterator[Iterable[Sums]]:
        return (map(self._sums, batches) for batches in self.slider(part, self.n_slides))


def slide_powers(
    model: Model,
    table: LikelihoodTable,
    n_slides: int,
    runner: Runner,
    weights: FloatArray | None = None,
) -> Slides:
    """Return slides from the phases that the spectra kept. `weights` are the `node_weights`."""
    data = model.data
    slider = PhaseSlider(data.reader, data.segment_duration)
    scales = table.scale_points.scales
    tabulator = model.scaled_tabulator(table.axes, table.resolution, scales, weights)
    task = _SlidPowers(slider, tabulator, model.counter(table.axes, table.resolution), n_slides)
    shifts = data.segment_duration * np.arange(1, n_slides + 1)
    return add_slides(task, data.variables(*slider.reads), table, shifts, runner)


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
    return LikelihoodTable.stack([table.of_segments(rows) for rows in each]), {
        "history_gps": ends,
        "stage_start": data.gps_start[[rows[0] for rows in each]],
        "stage_end": ends,
        "stage_n_segments": np.array(list(map(len, each))),
        "stage_range": np.array([_ranges(data, rows) for rows in each]),
        "stage_detector": data.detectors,
    }
