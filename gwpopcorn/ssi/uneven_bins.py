"""Leaving out the bins in which a spectral line makes the noise uneven.

The likelihood takes the M Fourier frequencies of a bin to have one noise level. But whitening
cannot flatten a line that is narrower than 1 / `segment_duration`. If the two detectors' levels s
and s' vary within a bin, the variance of its coherence is not 1 / M but (1 + e) / M, where

    1 + e = M Σ s s' / (Σ s Σ s').

Bursts from random directions also add to that variance. So lines that both detectors have, such as
the mains, pass for a great many faint bursts, even if they are not coherent. In O4's noise e is 0.2
at 60 Hz, which is enough to give a hint in a week.

The spectra keep the sum of |cross-power|² at each Fourier frequency, which measures s s'. With
u = sqrt(s s'), e is at most var(u) / mean(u)². That does not depend on the detectors' phases, so
choosing bins by it cannot fake a signal.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.conditioning.fine_codes import ln_amplitudes
from gwpopcorn.conditioning.fine_sums import FINE, bin_size, first_fourier_bins, whole_groups
from gwpopcorn.conditioning.stop_bands import Band, in_words, inside, merged
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import Finding
from gwpopcorn.core.schema import FloatArray, encoded
from gwpopcorn.likelihood.data import Data
from gwpopcorn.ssi.settings import RobustSettings

__all__ = ["averages_with_uneven_bins", "uneven_bands", "uneven_findings", "without_uneven_bins"]

_PARTS, _PART = 4, 2048  # the sample is so many stretches, of so many segments
_SOME_EVIDENCE = 1.0  # ln B


def _in_bands(data: Data, bands: list[Band]) -> NDArray[np.bool_]:
    # A band ends at the next bin's first Fourier frequency, which a notch may leave by itself.
    return inside(data.frequency + 0.5 / data.segment_duration, bands)


def _is_uneven(data: Data, settings: RobustSettings) -> NDArray[np.bool_]:
    """Tell in which bins the bound on e is too large, in any baseline."""
    size, starts = bin_size(data.spectra), np.arange(0, data.n_segments, _PART)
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


def uneven_bands(data: Data, settings: RobustSettings) -> list[Band]:
    """Return the uneven bins, in Hz. Those that a later notch now hides count too."""
    hidden = list(map(tuple, recorded(data.spectra.attrs, "uneven_before_notches", [])))
    if (firsts := first_fourier_bins(data.spectra)) is None:
        return hidden
    edges = firsts[_is_uneven(data, settings), None] + [0, bin_size(data.spectra)]
    return merged([*hidden, *map(tuple, edges / data.segment_duration)])


def without_uneven_bins(data: Data, whole: Data, settings: RobustSettings) -> Data:
    """Return `data` with no weight in the bins that are uneven in the `whole`, if any is left."""
    if not (uneven := _in_bands(data, bands := uneven_bands(whole, settings))).any():
        return data
    spectra = data.spectra.assign_attrs(encoded({"uneven_bins": bands}))
    if data.n_averages[~uneven].any():
        kept = spectra["n_averages"].variable * xr.Variable("frequency", ~uneven)
        spectra = spectra.assign(n_averages=kept)
    return data.replaced(spectra)


def uneven_findings(data: Data, ln_bayes_factor: float) -> list[Finding]:
    """Say if most bins were left out, or if none could be and the search found evidence."""
    uneven = _in_bands(data, bands := recorded(data.spectra.attrs, "uneven_bins", []))
    if uneven.mean() <= 0.5:
        return []
    is_kept = bool(data.n_averages[uneven].any())
    if is_kept and ln_bayes_factor < _SOME_EVIDENCE:
        return []
    effect = "where they pass for faint bursts" if is_kept else "so SSI leaves out most of its band"
    message = (
        f"spectral lines make the noise uneven at {in_words(bands)}, {effect}: notch the lines in "
        "compute_spectra, or use a smaller coarse_grain"
    )
    return [Finding(message, suspect=is_kept)]


def averages_with_uneven_bins(data: Data) -> FloatArray:
    """Return M in each bin, as it was before any was left out."""
    uneven = _in_bands(data, recorded(data.spectra.attrs, "uneven_bins", []))
    return np.where(uneven & (data.n_averages == 0), bin_size(data.spectra), data.n_averages)
