"""The bank's time slides, in which no merger is coincident.

The sum S is coherent over the detectors, so the bank makes each slide's own as it filters. Slide s
pairs the first detector's segment n with detector k's segment n - k s, and has

    B = 1 + kappa (T - F) / prod_k G_k(n - k s),

with T from the slide's S, and each detector's G_k from its own segment: see
`gwpopcorn.dsi.likelihood`. The glitch rates and the catalogue's cut are the unshifted data's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.conditioning.slides import block_length, ring_shifts, segment_numbers, turns
from gwpopcorn.core.numerics import Axis
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.dsi.model import BankModel
from gwpopcorn.dsi.segments import OPTIONAL, VARIABLES, BankSums, mean_snr
from gwpopcorn.dsi.terms import BankTerms
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.io.migrate import RETIRED
from gwpopcorn.likelihood.data import BatchReader
from gwpopcorn.likelihood.mixture import Evidence
from gwpopcorn.likelihood.model import Sums
from gwpopcorn.likelihood.parts import Slides, add_slides
from gwpopcorn.likelihood.ranks import node_weights

__all__ = ["READS", "as_unshifted", "first_slide", "slid_sums", "slide_peaks"]

Rows = NDArray[np.intp]

_SLID = ("slide_bank_ln_sum", "slide_bank_snr", "slide_bank_offset")
READS = (*VARIABLES, *OPTIONAL, *_SLID)
"""The variables of the spectra that slides need."""


def _slid(part: xr.Dataset) -> list[NDArray[Any]]:
    return [part.variables[name].transpose("slide", "segment", ...).values for name in _SLID]


def _partners(numbers: NDArray[np.int64], offset: NDArray[Any]) -> tuple[Rows, NDArray[np.bool_]]:
    """Return the index of each (segment, detector)'s partner, and whether all are there."""
    order, wanted = np.argsort(numbers), numbers[:, None] + offset
    rows = order[np.searchsorted(numbers[order], wanted).clip(max=len(order) - 1)]
    return rows, offset.any(axis=1) & (numbers[rows] == wanted).all(axis=1)


def slid_sums(
    part: xr.Dataset, reader: BatchReader, duration: float, n_slides: int
) -> Iterator[tuple[Rows, dict[str, FloatArray]]]:
    """Yield for each slide which segments go together, (row, detector), and their sums."""
    sums, numbers = reader.filtered(part), segment_numbers(part["gps_start"], duration)
    loudest, column = sums["bank_single_snr"].max(axis=1), np.arange(len(reader.detectors))
    for ln_sum, snr, offset in zip(*(x[:n_slides] for x in _slid(part)), strict=True):
        rows, kept = _partners(numbers, offset[:, list(reader.detectors)])
        own = {name: sums[name][kept] for name in ("bank_sensitivity", "observing", "gps_start")}
        own |= {"bank_ln_sum": ln_sum[kept], "bank_snr": snr[kept]}
        yield rows[kept], own | {"bank_single_snr": loudest[rows[kept], column][:, None]}


@dataclass(frozen=True, eq=False)
class _SlidPeaks:
    """Gives each slide's ln L for the populations that are the columns of `tables`.

    `ranks` are the posterior's weights on those, and `weights` the prior's on the classes.
    """

    reader: BatchReader
    terms: BankTerms
    tables: tuple[FloatArray, FloatArray]
    axes: tuple[Axis, ...]
    ranks: FloatArray
    weights: FloatArray
    cut: float
    n_slides: int

    def __call__(self, part: xr.Dataset) -> Iterator[list[Sums]]:
        ln_noise = self.terms.ln_noise(self.reader.filtered(part))
        for rows, sums in slid_sums(part, self.reader, self.terms.segment_duration, self.n_slides):
            sums["ln_noise"] = np.take_along_axis(ln_noise, rows, 0)
            x = mean_snr(sums["bank_ln_sum"], sums["bank_snr"], self.weights) ** 2 / 2
            below = {name: values[x <= self.cut] for name, values in sums.items()}
            yield [self._sums(below)] if len(below["gps_start"]) else []

    def _sums(self, sums: BankSums) -> Sums:
        count = len(sums["gps_start"])
        evidence = Evidence(np.zeros(count), self.terms(sums).ln_ratio(*self.tables))
        ln_likelihood = evidence.ln_likelihood(xi=self.axes[-1].values)
        return {
            "ln_likelihood": ln_likelihood.reshape(1, *map(len, self.axes)),
            "loudest": evidence.loudest(self.ranks),
            "n_segments": np.array(count),
        }


def slide_peaks(model: BankModel, posterior: Posterior, n_slides: int, runner: Runner) -> Slides:
    """Return so many of the slides that the bank summed."""
    data, table, sources = model.data, posterior.likelihood, model.sources
    task = _SlidPeaks(
        data.reader,
        model.terms,
        model.terms.cells.columns(sources.on(table.axes)),
        table.axes,
        node_weights(posterior),
        sources.class_weights,
        model.cut,
        n_slides,
    )
    # The delay of the second detector in a whole block, in segments.
    ring = block_length(data.segment_duration), len(data.detectors)
    shifts = np.resize(ring_shifts(*ring), n_slides) - turns(*ring, n_slides)
    return add_slides(task, data.variables(*READS), table, shifts * data.segment_duration, runner)


# The first slide in place of the data, for `gwpopcorn.spectra.blind`.


def first_slide(spectra: xr.Dataset) -> Rows:
    """Return the segments that go together in the first slide, (row, detector)."""
    numbers = segment_numbers(spectra["gps_start"], spectra.attrs["segment_duration"])
    rows, kept = _partners(numbers, _slid(spectra)[2][0])
    return rows[kept]


def as_unshifted(slid: xr.Dataset, numbers: NDArray[np.int64]) -> xr.Dataset:
    """Return the `slid` spectra with the first slide's sums in place of their own.

    Each (row, detector) is from the segment of these `numbers`, and each row has a new time.
    """
    duration, (ln_sum, snr, offset) = slid.attrs["segment_duration"], _slid(slid)
    labels, moved = segment_numbers(slid["gps_start"], duration), np.zeros_like(offset)
    whole = np.asarray(offset.any(axis=2))
    for m, own in enumerate(numbers.T):
        # Where each other slide's partner now is.
        order, wanted = np.argsort(own), numbers[:, 0] + offset[..., m]
        rows = order[np.searchsorted(own[order], wanted).clip(max=len(own) - 1)]
        moved[..., m] = (labels[rows] - labels) * (offset[..., m] != 0)
        whole &= (own[rows] == wanted) | (offset[..., m] == 0)
    likeliest = np.where(snr[0] > 0, ln_sum[0] + np.log(slid["bank_weight"].values), -np.inf)
    masses = np.sqrt(slid["bank_lightest"].values * slid["bank_heaviest"].values)[
        likeliest.argmax(axis=1)
    ]
    # A slide keeps neither the time nor the template of a peak.
    changed = {
        "bank_ln_sum": ln_sum[0],
        "bank_snr": snr[0],
        "bank_time": np.full(len(labels), duration / 2),
        "bank_chirp_mass": masses * snr[0].any(axis=1),
        "slide_bank_offset": (moved * whole[..., None]).swapaxes(0, 1),
    }
    slid = slid.assign({name: slid[name].copy(data=x) for name, x in changed.items()})
    # Once the shifts are used up, a slide pairs the same segments as the first does.
    others = np.arange(len(offset)) % len(ring_shifts(block_length(duration), numbers.shape[1])) > 0
    return slid.drop_vars([*RETIRED, "bank_detector_snr"], errors="ignore").isel(slide=others)
