"""Refusing spectra that were not made from the calibrated strain of independent detectors.

Whitened strain cannot be told from a toy's white noise by its samples. What is wrong is to search
it at the real sites for astrophysical sources, so the units are judged only once the population is
known.
"""

from itertools import chain

import numpy as np

from gwpopcorn.conditioning.copies import dependent_streams, not_independent
from gwpopcorn.conditioning.stop_bands import QUIETEST_PSD, describe
from gwpopcorn.core.errors import Check, Finding, InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.likelihood.data import Data, pairs_of
from gwpopcorn.likelihood.model import Model

__all__ = ["check_strain", "empty_band_findings"]

_LOUDEST_PSD = 1e-30  # 1/Hz; 1e13 times GEO600's best, and far above the paper's toy noise
_FAINTEST = 1e-9  # signal over noise power that no run could reach: the mean of 1e18 bins
_SOME_EVIDENCE = 1.0  # ln B; leakage adds coherent power, so it does not explain less than this
_SEGMENTS = 16
_SPARE_AVERAGES = 2  # a matrix from fewer Fourier bins than detectors is singular anyway


def check_strain(model: Model) -> None:
    """Raise `InputError` unless `model`'s data can be the strain of independent detectors."""
    _check_coincident(model.data)
    _check_independent(model.data)
    _check_units(model.data, model.population.omega_max * model.unit_psd)


def empty_band_findings(model: Model, ln_bayes_factor: float | None = None) -> list[Finding]:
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
