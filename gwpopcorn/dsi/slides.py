"""The bank's time slides, in which no merger is coincident.

The sum S is coherent over the detectors, so the bank makes each slide's own as it filters. Slide s
pairs the first detector's segment n with detector k's segment n - k s, and has

    B = 1 + kappa (T - F) / prod_k G_k(n - k s),

with T from the slide's S, and each detector's G_k from its own segment: see
`gwpopcorn.dsi.likelihood`. The glitch rates and the catalogue's cut are the unshifted data's.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gwpopcorn.core.schema import FloatArray
from gwpopcorn.dsi.segments import OPTIONAL, SINGLE_SUMS, VARIABLES, mean_snr
from gwpopcorn.likelihood.data import Batch, BatchReader

__all__ = ["BankSlider"]

_SLID = ("ln_sum", "snr", "offset")


@dataclass(frozen=True, eq=False)
class BankSlider:
    """The `Slider` of segments of this `duration`, for classes' `weights` and a `cut` on x."""

    reader: BatchReader
    duration: float
    weights: FloatArray
    cut: float
    reads = (*VARIABLES, *OPTIONAL, *(f"slide_bank_{name}" for name in _SLID))

    def __call__(self, part: xr.Dataset, n_slides: int) -> Iterator[Iterator[Batch]]:
        sums, detectors = self.reader.filtered(part), list(self.reader.detectors)
        numbers = np.round(sums["gps_start"] / self.duration).astype(np.int64)
        order, column = np.argsort(numbers), np.arange(len(detectors))
        slid = [part.variables[f"slide_bank_{x}"].transpose("slide", "segment", ...) for x in _SLID]
        for ln_sum, snr, offset in zip(*(each.values[:n_slides] for each in slid), strict=True):
            wanted = numbers[:, None] + offset[:, detectors]
            rows = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(order) - 1)]
            kept = offset.any(axis=1) & (numbers[rows] == wanted).all(axis=1)
            kept &= mean_snr(ln_sum, snr, self.weights) ** 2 / 2 <= self.cut
            own = sums | {"bank_ln_sum": ln_sum, "bank_snr": snr}
            for name in sums.keys() & SINGLE_SUMS:
                own[name] = sums[name][rows, :, column].swapaxes(1, 2)
            own["partner_start"] = sums["gps_start"][rows]
            # No powers are needed: one bin that is empty stands for them.
            empty = np.zeros((len(detectors), 1, int(kept.sum())))
            filtered = {name: values[kept] for name, values in own.items()}
            batch = Batch(empty, empty.astype(complex), empty, np.zeros(1), filtered)
            yield iter([batch] * bool(len(batch)))
