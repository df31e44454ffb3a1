"""Refusing spectra that were not made from the calibrated strain of independent detectors.

Whitened strain cannot be told from a toy's white noise by its samples. What is wrong is to search
it at the real sites for astrophysical sources, so the units are judged only once the population is
known.
"""

from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtr, digamma

from gwpopcorn.conditioning.screening import dependent_streams, not_independent
from gwpopcorn.conditioning.stop_bands import QUIETEST_PSD, describe
from gwpopcorn.core.errors import Check, Finding, InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.likelihood.data import Data, pairs_of

if TYPE_CHECKING:
    from gwpopcorn.likelihood.model import Model
from gwpopcorn.conditioning.fine_sums import bin_size

__all__ = ["averaging_findings", "check_strain", "empty_band_findings"]

# Noticing spectra that were averaged after they were made, from the scatter of their powers.
#
# In Gaussian noise, the auto-power of a bin of M Fourier bins has a gamma distribution of shape M.
# For two segments' powers a and b, Bartlett's (1937) statistic -ln(4 a b / (a + b)^2) then has the
# mean 2 (psi(2M) - psi(M)) - ln 4 whatever the PSD, and in those units is nearly chi-squared with
# one degree of freedom. Drift, glitches and bursts only raise it. Averaging n segments or bins, as
# ``coarsen``, ``rolling`` and ``groupby`` do, divides it by n or more.

_SUSPICIOUS = 0.75  # mean of the statistic: midway between no averaging and the least there can be
_FALSE_ALARM = 1e-8
_CLIP = 9.0  # on the statistic, so that a glitch cannot hide averaging; it lowers the mean by 0.5%
# Bins are used if their power, in units of the noise, is above the first and within the second
# factor of the quietest bins'. That leaves out bare signals, lines and loud steady chirps.
_LEAST_LEVEL, _LEVEL_RANGE = 0.3, 1.3
# With fewer bins, sorting or selecting the segments by their power also narrows the scatter.
_FEW_BINS = 8


def averaging_findings(data: Data) -> list[Finding]:
    """Say if the powers scatter too little for their `n_averages`.

    Raises
    ------
    InputError
        If so, and gwpopcorn made the spectra. Those built by hand may have a reason.
    """
    few_bins = len(data.frequency) < _FEW_BINS
    if data.n_segments < 2 or (few_bins and np.any(np.diff(data.gps_start) < 0)):
        return []
    batch = next(data.sample())
    level = np.median(batch.auto, axis=-1)
    noisy = (level > _LEAST_LEVEL) & (batch.n_averages > 0)
    if noisy.mean() < 0.5:  # not noise, whose power is in every bin
        return []
    noisy &= level < _LEVEL_RANGE * np.quantile(level[noisy], 0.1)

    present = batch.inverse_noise > 0
    power = batch.auto * present / np.where(present, batch.inverse_noise, 1)
    first, second = power[..., 0:-1:2], power[..., 1::2]
    # Equal powers are a repeated segment, or an expectation value put in by hand.
    used = noisy[..., None] & (first > 0) & (second > 0) & (abs(first - second) > 1e-9 * first)
    if not (count := used.sum()):
        return []
    m = np.maximum(batch.n_averages, 0.5)[:, None]
    if "later_notches" in data.spectra.attrs:  # which leave the auto-powers as they were
        m = np.full_like(m, bin_size(data.spectra))
    expected = np.broadcast_to(2 * (digamma(2 * m) - digamma(m)) - np.log(4), used.shape)[used]
    fraction = first[used] / (first[used] + second[used])
    bartlett = -np.log(np.maximum(4 * fraction * (1 - fraction), np.finfo(float).tiny))
    total = np.minimum(bartlett / expected, _CLIP).sum()
    if total > _SUSPICIOUS * count or chdtr(count, total) > _FALSE_ALARM:
        return []
    message = (
        f"the powers of {data.source} scatter less between segments than noise can with its "
        "n_averages, so they seem to have been averaged, as coarsen, rolling, groupby and interp "
        "do. That makes ln B and the error bars wrong: give compute_spectra a larger "
        "segment_duration or coarse_grain instead"
    )
    if "parts" in data.spectra.attrs and not few_bins:
        raise InputError(message)
    return [Finding(message, Check.AVERAGED, suspect=True)]


# The checks of the strain.

_LOUDEST_PSD = 1e-30  # 1/Hz; 1e13 times GEO600's best, and far above the paper's toy noise
_FAINTEST = 1e-9  # signal over noise power that no run could reach: the mean of 1e18 bins
_SOME_EVIDENCE = 1.0  # ln B; leakage adds coherent power, so it does not explain less than this
_SEGMENTS = 16
_SPARE_AVERAGES = 2  # a matrix from fewer Fourier bins than detectors is singular anyway


def check_strain(model: "Model") -> None:
    """Raise `InputError` unless `model`'s data can be the strain of independent detectors."""
    _check_coincident(model.data)
    _check_independent(model.data)
    _check_units(model.data, model.population.omega_max * model.unit_psd)


def empty_band_findings(model: "Model", ln_bayes_factor: float | None = None) -> list[Finding]:
    """Say which bins the search leaves out for holding no noise, given its result if it has one."""
    data = model.data
    if not data.empty_bands:
        return []
    where = f"{data.source} holds no detector noise at {describe(data.empty_bands)}"
    cure = "compute the spectra again, best from unfiltered strain"
    if model.uses_filters:
        text = f"{where}, which cannot be taken out of the matched filters now: {cure}"
        return [Finding(text, Check.EMPTY_BANDS, suspect=True)]
    text = f"{where}, as after a filter, so those bins were left out"
    whitened = data.spectra.attrs.get("noise_estimate") in ("local", "stationary")
    if whitened and (ln_bayes_factor is None or ln_bayes_factor > _SOME_EVIDENCE):
        text += ". Whitening amplified them, and what leaked into the other bins can fake a signal"
        return [Finding(f"{text}: {cure}", Check.EMPTY_BANDS, suspect=True)]
    return [Finding(f"{text}: {cure}", Check.EMPTY_BANDS)]


def _check_coincident(data: Data) -> None:
    """Raise `InputError` if no segment has two detectors, which would make every estimate 0 / 0."""
    # The whole run is read only if the sample shows none.
    batches = chain(data.sample(_SEGMENTS), data.all_batches())
    if not any((batch.observing.sum(axis=0) > 1).any() for batch in batches):
        raise InputError(f"{data.source} has no segment in which two detectors are 'observing'")


def _check_units(data: Data, loudest_power: FloatArray) -> None:
    """Raise `InputError` if the strain of real detectors was scaled or whitened.

    `loudest_power` is the power of the population's loudest burst in each bin, in 1/Hz.
    """
    attrs = data.spectra.attrs
    # Simulations and hand-built Datasets are in units of their own.
    if data.colocated or "noise_estimate" not in attrs or "omega_max" in attrs:
        return
    for name, inverse in zip(data.detectors, data.typical_inverse_noise, strict=True):
        best = 1 / np.quantile(inverse, 0.75)
        unreachable = best > _LOUDEST_PSD and (loudest_power * inverse).max() < _FAINTEST
        if unreachable or best < QUIETEST_PSD:
            raise InputError(
                f"{data.source}: the noise of {name} is {np.sqrt(best):.1g} /sqrt(Hz), where "
                "detectors have 1e-25 to 1e-21, so its strain was scaled or whitened. Give "
                "calibrated strain, and undo any factor such as PyCBC's DYN_RANGE_FAC. For toy "
                "data, set colocated=True or give a population in their units"
            )


def _check_independent(data: Data) -> None:
    """Raise `InputError` if one detector's strain was a copy or a sum of the others'."""
    # With the noise given, the strain may be a bare signal.
    if data.spectra.attrs.get("noise_estimate") not in ("local", "stationary", "white"):
        return
    count, matrices = len(data.detectors), []
    first, second = pairs_of(count).T
    for batch in data.sample(_SEGMENTS):
        matrix = np.zeros((*batch.auto.shape[1:], count, count), dtype=complex)
        matrix[..., range(count), range(count)] = np.moveaxis(batch.auto, 0, -1)
        matrix[..., first, second] = np.moveaxis(batch.cross, 0, -1)
        matrix[..., second, first] = matrix[..., first, second].conj()
        enough = batch.n_averages >= count + _SPARE_AVERAGES
        # Cross-power above the auto-powers is another fault, which has a check of its own.
        possible = np.abs(batch.cross) ** 2 <= 1.01 * batch.auto[first] * batch.auto[second]
        matrices.append(matrix[enough[:, None] & (batch.auto > 0).all(0) & possible.all(0)])
    joined = np.concatenate(matrices)
    if len(joined) >= _SEGMENTS and (found := dependent_streams(joined)):
        raise InputError(f"{data.source}: {not_independent([data.detectors[i] for i in found])}")
