"""Known noise curves, from numbers, arrays, gwpy series or two-column files."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from gwpopcorn.errors import InputError
from gwpopcorn.io.files import PathLike
from gwpopcorn.io.tables import read_table
from gwpopcorn.schema import FloatArray

__all__ = ["NoiseCurve", "noise_curve"]

# Detectors have an ASD within a few decades of 1e-23 /sqrt(Hz), and a PSD of its square.
_LARGEST_PSD = 1e-30
_LARGEST_ASD = 1e-15
# No real line stands this far above the rest of a curve, but filler such as 1.0 does.
_FILLER_RATIO = 1e20


@dataclass(frozen=True, eq=False)
class NoiseCurve:
    """A one-sided PSD, in 1/Hz, tabulated at increasing frequencies."""

    frequencies: FloatArray
    psd: FloatArray

    def __call__(self, frequencies: FloatArray) -> FloatArray:
        """Interpolate the logarithm of the PSD, holding the end values beyond the table."""
        return np.exp(np.interp(frequencies, self.frequencies, np.log(self.psd)))


def noise_curve(given: Any, detector: str, f_min: float, f_max: float) -> float | NoiseCurve:
    """Interpret what a user gave as the noise of `detector`, needed from `f_min` to `f_max` Hz.

    Parameters
    ----------
    given
        A constant PSD, a gwpy ``FrequencySeries``, a pair of arrays (frequencies, PSD), or the
        path of a two-column file of frequency and either ASD or PSD.

    Raises
    ------
    InputError
        If it is none of these, or is not positive throughout the band.
    """
    source = f"the noise of {detector}"
    if isinstance(given, str | os.PathLike):
        return _covering(*_read(given, f_min, f_max), str(given), f_min, f_max)
    if hasattr(given, "frequencies") and hasattr(given, "unit"):
        is_asd = any(abs(power) == 0.5 for power in given.unit.powers)
        given = (given.frequencies.to_value("Hz"), given.value**2 if is_asd else given.value)
    try:
        table = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim == 0:
        if not 0 < table < np.inf:
            raise InputError(f"{source} must be a positive PSD, not {given!r}")
        return float(table)
    if table.ndim != 2 or len(table) != 2:
        raise InputError(
            f"{source} must be a constant PSD, a gwpy FrequencySeries, a pair of arrays "
            f"(frequencies, PSD) of one length, or the path of a file"
        )
    return _covering(table[0], table[1], source, f_min, f_max)


def _read(path: PathLike, f_min: float, f_max: float) -> tuple[FloatArray, FloatArray]:
    table = read_table(path)
    if not table.lines:
        raise InputError(f"{path} holds only comments")
    if table.values.shape[1] != 2:
        raise table.text.error(
            table.lines[0],
            f"a curve must have two columns, frequency and ASD or PSD, not {table.values.shape[1]}",
        )
    frequencies, values = table.values.T
    table.refuse(~np.isfinite(frequencies), "the frequency is not finite")
    # Rounding may repeat a frequency on the next line. Further down, it is a second curve.
    order = np.argsort(frequencies, kind="stable")
    repeated = np.zeros(len(order), dtype=bool)
    repeated[order[1:]] = (np.diff(frequencies[order]) == 0) & (
        values[order[1:]] != values[order[:-1]]
    )
    repeated[1:] &= frequencies[1:] != frequencies[:-1]
    table.refuse(
        repeated & (frequencies >= f_min) & (frequencies <= f_max),
        "an earlier line gives this frequency a different value",
    )
    in_band = values[(frequencies >= f_min) & (frequencies <= f_max)]
    typical = np.median(in_band if in_band.size else values)
    if typical > _LARGEST_ASD:
        raise InputError(
            f"{path} has values near {typical:.2g} between {f_min:g} and {f_max:g} Hz, which is "
            f"neither the ASD nor the PSD of a detector. Give (frequencies, PSD) arrays instead."
        )
    return frequencies, values * np.abs(values) if typical > _LARGEST_PSD else values


def _covering(
    frequencies: FloatArray, psd: FloatArray, source: str, f_min: float, f_max: float
) -> NoiseCurve:
    """Drop zeros and filler outside the band, and refuse any inside it."""
    order = np.argsort(frequencies)
    frequencies, psd = frequencies[order], psd[order]
    in_band = (frequencies >= f_min) & (frequencies <= f_max)
    good = np.isfinite(frequencies) & np.isfinite(psd) & (psd > 0)
    if (good & in_band).any():
        good &= psd < _FILLER_RATIO * np.median(psd[good & in_band])
    if (faulty := np.flatnonzero(in_band & ~good)).size:
        raise InputError(
            f"{source} has no usable value at {frequencies[faulty[0]]:g} Hz, inside the band "
            f"(its PSD there is {psd[faulty[0]]:g})"
        )
    frequencies, psd = frequencies[good], psd[good]
    if not frequencies.size or frequencies[0] > f_min or frequencies[-1] < f_max:
        covered = f"{frequencies[0]:g} to {frequencies[-1]:g} Hz" if frequencies.size else "nothing"
        raise InputError(f"{source} covers {covered}, but {f_min:g} to {f_max:g} Hz is needed")
    return NoiseCurve(frequencies, psd)
