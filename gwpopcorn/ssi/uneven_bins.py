"""Leaving out the bins in which a spectral line makes the noise uneven.

The likelihood takes the M Fourier frequencies of a bin to have one noise level. But whitening
cannot flatten a line that is narrower than 1 / `segment_duration`. If the two detectors' levels s
and s' vary within a bin, the variance of its coherence is not 1 / M but (1 + e) / M, where

    1 + e = M Σ s s' / (Σ s Σ s').

Bursts from random directions also add to that variance. So lines that both detectors have, such as
the mains, pass for a great many faint bursts, even if they are not coherent. In O4's noise e is 0.2
at 60 Hz, and a week of it gives ln B = 6.

The spectra keep the sum of |cross-power|² at each Fourier frequency, which measures s s'. With
u = sqrt(s s'), e is at most var(u) / mean(u)². That does not depend on the detectors' phases, so
choosing bins by it cannot fake a signal.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.conditioning.fine_codes import ln_amplitudes
from gwpopcorn.conditioning.fine_sums import FINE, first_fourier_bins, whole_groups
from gwpopcorn.conditioning.stop_bands import in_words, inside, merged
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import Finding
from gwpopcorn.core.schema import FloatArray, encoded
from gwpopcorn.likelihood.data import Data
from gwpopcorn.ssi.settings import RobustSettings

__all__ = ["averages_with_uneven_bins", "without_uneven_bins"]

_PARTS, _PART = 4, 2048  # the sample is so many stretches, of so many segments


def _bin_size(data: Data) -> int:
    return round(data.spectra.attrs["frequency_resolution"] * data.segment_duration)


def _is_uneven(data: Data, settings: RobustSettings) -> NDArray[np.bool_]:
    """Tell in which bins the bound on e is too large, in any baseline."""
    size, starts = _bin_size(data), np.arange(0, data.n_segments, _PART)
    arrays = data.variables(*FINE).assign(gps_start=("segment", data.gps_start))
    total, count = np.zeros((2, size, len(data.frequency), data.spectra.sizes["baseline"]))
    for start in np.unique(starts[np.linspace(0, len(starts) - 1, _PARTS).round().astype(int)]):
        part = arrays.isel(segment=slice(start, start + _PART)).compute()
        groups, codes = whole_groups(part, size)
        for rows in groups:
            # A mean of logarithms, which a few loud glitches hardly move.
            total += ln_amplitudes(own := codes[rows[:size]]) * (own > 0)
            count += own > 0
    u = np.ma.exp(np.ma.masked_where(count == 0, total / np.maximum(count, 1)))
    e = (u.var(axis=0) / u.mean(axis=0) ** 2).filled(0)
    by_chance = settings.chance_unevenness / np.maximum(count.max(axis=0), 1)
    return np.asarray((e > np.maximum(settings.most_unevenness, by_chance)).any(axis=1))


def without_uneven_bins(
    data: Data, whole: Data, settings: RobustSettings
) -> tuple[Data, list[Finding]]:
    """Return `data` with no weight in the bins that are uneven in the `whole`, and any doubt."""
    firsts = first_fourier_bins(whole.spectra)
    if firsts is None or not (uneven := _is_uneven(whole, settings)).any():
        return data, []
    edges = (firsts[uneven, None] + [0, _bin_size(data)]) / data.segment_duration
    bands, n_averages = merged(map(tuple, edges)), data.spectra["n_averages"].variable
    found = f"spectral lines make the noise uneven at {in_words(bands)}"
    advice = "notch the lines in compute_spectra, or use longer segments"
    if not data.n_averages[~uneven].any():
        return data, [Finding(f"{found}, where they pass for faint bursts: {advice}", suspect=True)]
    spectra = data.spectra.assign(n_averages=n_averages * xr.Variable("frequency", ~uneven))
    findings = [Finding(f"{found}, so SSI leaves out most of its band: {advice}")]
    data = data.replaced(spectra.assign_attrs(encoded({"uneven_bins": bands})))
    return data, findings * bool(uneven.mean() > 0.5)


def averages_with_uneven_bins(data: Data) -> FloatArray:
    """Return M in each bin, as it was before any was left out."""
    left_out = inside(data.frequency, recorded(data.spectra.attrs, "uneven_bins", []))
    return (
        np.where(left_out, _bin_size(data), data.n_averages) if left_out.any() else data.n_averages
    )
