"""Which bins of saved or hand-built spectra hold detector noise.

`compute_spectra` leaves stop bands out before it whitens. Spectra from elsewhere, or from an
earlier release, are judged here by the same rules, at the resolution of their bins.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import gammaincinv

from gwpopcorn.conditioning.stop_bands import holds_noise, inside, stop_bands
from gwpopcorn.likelihoods.data.batches import BatchReader
from gwpopcorn.schema import FloatArray

__all__ = ["empty_bins"]

_LOOKS = 8  # at short stretches, spread over the sample, since a filter may start part way
_SEGMENTS = 15  # in each
_FEWEST_BINS = 2
# Whitening by a measured PSD amplified the empty band, and a segment's edges leak that into bins
# beside it, all in phase. Most of it is near, and a search that finds evidence warns of the rest.
_LEAKAGE = 8.0  # Hz
_MEDIAN_EFFICIENCY = 0.5  # a median is worth about half as many values as a mean


def empty_bins(
    sample: Sequence[xr.Dataset],
    reader: BatchReader,
    frequency: FloatArray,
    width: float,
    estimate: object,
) -> NDArray[np.bool_]:
    """Tell which bins hold no noise, as (detector, frequency).

    Parameters
    ----------
    sample
        Parts of the spectra, in memory.
    frequency, width
        The bins' mean frequencies and their width, in Hz.
    estimate
        The spectra's attribute ``noise_estimate``.
    """
    empty = np.zeros((len(reader.detectors), len(frequency)), dtype=bool)
    if len(frequency) < _FEWEST_BINS:
        return empty
    ends = np.cumsum([part.sizes["segment"] for part in sample])
    count = min(_LOOKS, -(-ends[-1] // _SEGMENTS))
    order = np.unique(frequency, return_index=True)[1]
    for start in np.linspace(0, max(ends[-1] - _SEGMENTS, 0), count).astype(int):
        part = sample[index := int(np.searchsorted(ends, start, side="right"))]
        start = max(min(start, ends[index] - _SEGMENTS) - ends[index] + part.sizes["segment"], 0)
        batch = next(reader.batches(part.isel(segment=slice(start, start + _SEGMENTS))))
        used = order[batch.n_averages[order] > 0]
        f, m = frequency[used], batch.n_averages[used]
        for row, present in enumerate(batch.observing):
            if not present.any() or len(used) < _FEWEST_BINS:
                continue
            noise = np.median(1 / batch.inverse_noise[row][used][:, present], axis=1)
            ratio = np.median(batch.auto[row][used][:, present], axis=1)
            psd = noise * ratio * m / gammaincinv(m, 0.5)
            n_averages = max(_MEDIAN_EFFICIENCY * present.sum(), 1) * np.median(m)
            if estimate == "local":
                found = stop_bands(f, noise, n_averages)
            elif holds_noise(psd, noise):
                found = stop_bands(f, psd, n_averages, noise)
            else:  # a bare signal, or a noise level so wrong that the checks will say so
                continue
            # A bin goes if any part of it does.
            reach = width / 2 + _LEAKAGE * (estimate in ("local", "stationary"))
            bands = [(x.extent[0] - reach, x.extent[1] + reach) for x in found]
            empty[row] |= inside(frequency, bands)
    return empty
