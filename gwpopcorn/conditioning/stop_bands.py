"""Telling detector noise from the stop band of a filter, by the shape of a PSD.

A bin with almost no power passes for superb sensitivity, and what leaks into it is neither Gaussian
nor independent of its neighbours. Beneath its lines, which only go up, the PSD of an interferometer
is a bowl. That bounds it from below in two ways, whatever its units:

* it rises no faster than shot noise, S(f) ∝ Π (1 + (f / f_pole)²), with at most two poles;
* it falls steeply only on the seismic wall, and not again once it has levelled out.

A stop band is a stretch far below either bound, together with the filter's skirts on each side.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from gwpopcorn.conditioning.bins import Band
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.io.segment_lists import true_runs, union

__all__ = [
    "QUIETEST_PSD",
    "Band",
    "StopBand",
    "describe",
    "holds_noise",
    "in_words",
    "inside",
    "merged",
    "stop_bands",
]

_Mask = NDArray[np.bool_]

QUIETEST_PSD = 1e-51  # 1/Hz; 25 times below the best of Cosmic Explorer's design

# The continuum is found in cells of equal width in ln(f + 20 Hz). Whatever stands up over less
# than five cells (8 Hz at 20 Hz, 100 Hz at 500 Hz) is a line, or a forest of them.
_CELL_OFFSET = 20.0
_CELL_WIDTH = 0.04
_WIDEST_LINE = 0.2

_POLES = (100.0, 500.0)  # Hz; initial LIGO's arm cavities, and Advanced Virgo's detuned design
# A PSD may fall as f^-2 faster than it varied over the factor of 1.5 in frequency just below.
_EXTRA_SLOPE = 2.0
_LOOK_BACK = 1.5
# Below 40 Hz it may fall at any rate. Above 50 Hz, none falls faster than GEO600's.
_ANY_FALL_BELOW = 40.0
_WALL_ENDS = 50.0
_STEEPEST_FALL = 14.0

# How far below each bound a stop band reaches. The second is the larger since scattered light
# makes shelves, with a real knee.
_BELOW_RISE = 6.0
_BELOW_FALL = 100.0
_BUMPY_BELOW = 18.0  # Hz; control noise makes broad bumps here, so the larger depth holds for both
_OFF_CURVE = 100.0  # the factor between data and a known curve at which one of them is filler
_NEAR_CURVE = 10.0  # data within this factor of the known noise hold noise, not a bare signal
_FALSE_DIP = 1e-11  # the chance that one point of a measured PSD dips to the threshold
_SKIRT = 0.7  # a skirt lasts until the PSD is back to this fraction of the bound
_HALF_POWER = 0.5
# From there, the skirt is followed uphill while it is steep, for at most a quarter in frequency.
_STEEP_SKIRT = 4.0
_LONGEST_CLIMB = 1.25
# A gentle filter already takes power where the bounds cannot show it. So the band also loses a
# shoulder, in units of the width in ln f over which the skirt goes from 3 to 30 times too low.
# One width leaves a Butterworth filter's loss at a fifth. Below a low-pass it is three, since the
# windows that resamplers use droop as f² all the way from zero frequency.
_SKIRT_DEPTHS = (3.0, 30.0)
_HIGH_PASS_SHOULDER, _LOW_PASS_SHOULDER = 1, 3
_SHARP_FALL = 100.0  # a skirt's width counts only until the PSD has fallen by this factor
_WIDEST_SKIRT = 0.3  # so that a skirt with lines on it cannot cost the whole band
_GUARD = 1.0  # Hz; the half-width of the whitening filter's response to a sharp edge


@dataclass(frozen=True)
class StopBand:
    """Frequencies that hold no noise.

    Parameters
    ----------
    frequencies
        Those at which under a third of the power is left, in Hz.
    extent
        The band to leave out, which takes in the skirts.
    """

    frequencies: FloatArray
    extent: Band


def stop_bands(
    frequency: FloatArray, psd: FloatArray, n_averages: float, known: FloatArray | None = None
) -> list[StopBand]:
    """Return the stop bands of one detector's measured `psd`, at increasing `frequency`.

    Parameters
    ----------
    n_averages
        The number of independent periodogram values that each point of `psd` is worth.
    known
        The PSD that the data are said to have. A loud signal then cannot make the noise beside it
        look empty, and bands where the curve holds filler values are returned too.
    """
    ln_psd = _ln(psd)
    scatter = n_averages / special.gammaincinv(n_averages, _FALSE_DIP)
    dips = _Dips.of(frequency, ln_psd, scatter)
    deep, weak, skirt, depth = dips.deep, dips.weak, dips.skirt, dips.depth
    if known is not None:
        ln_known = _ln(known)
        curve = _Dips.of(frequency, ln_known, 1)
        deep &= curve.weak | (ln_psd < ln_known + np.log(_HALF_POWER))
        lowest = np.minimum(curve.continuum, ln_known)
        filler = ln_psd < lowest - np.log(max(_OFF_CURVE, scatter))
        filler |= curve.weak & (ln_psd > ln_known + np.log(_OFF_CURVE))
        deep, weak, skirt = deep | filler, weak | filler, skirt | filler
        depth[filler] = np.inf
    found = []
    for start, stop in true_runs(skirt).tolist() if deep.any() else ():
        if deep[start:stop].any():
            low, high = _climb(frequency, ln_psd, start, -1), _climb(frequency, ln_psd, stop - 1, 1)
            f, below, level = (x[start:stop] for x in (frequency, depth, dips.continuum))
            low = min(low, _shoulder(f, below, level, _LOW_PASS_SHOULDER))
            high = max(high, _shoulder(f[::-1], below[::-1], level[::-1], _HIGH_PASS_SHOULDER))
            found.append(StopBand(f[weak[start:stop]], (low, high)))
    return found


def holds_noise(psd: FloatArray, known: FloatArray) -> bool:
    """Tell whether a tenth or more of a measured `psd` is near the `known` noise."""
    return bool(np.mean(np.abs(_ln(psd) - _ln(known)) < np.log(_NEAR_CURVE)) >= 0.1)


def _ln(psd: FloatArray) -> FloatArray:
    return np.log(np.maximum(psd, np.finfo(float).tiny))


def _continuum(
    frequency: FloatArray, ln_psd: FloatArray
) -> tuple[FloatArray, NDArray[np.intp], FloatArray]:
    """Return the cells' frequencies, the cell of each point, and the cells' ln PSD less lines.

    It is a morphological opening of the cells' medians: the highest level that the PSD keeps up
    throughout some window that holds the cell. That removes peaks, and keeps slopes and dips.
    """
    position = np.log(frequency + _CELL_OFFSET)
    _, first, cell, count = np.unique(position // _CELL_WIDTH, True, True, True)
    middle = first + count // 2
    median = ln_psd[np.lexsort((ln_psd, cell))][middle]
    ahead = position[middle] - position[middle, None]
    windows = (ahead >= 0) & (ahead < _WIDEST_LINE)
    windows = windows[ahead[:, -1] >= min(_WIDEST_LINE - _CELL_WIDTH, ahead[0, -1])]
    lowest = np.where(windows, median, np.inf).min(axis=1, keepdims=True)
    floor = np.where(windows, lowest, -np.inf).max(axis=0)
    return frequency[middle], cell, np.where(windows.any(axis=0), floor, median)


def _ln_shot_noise(frequency: FloatArray) -> FloatArray:
    return np.log1p((frequency[:, None] / np.array(_POLES)) ** 2).sum(axis=1)


def _lowest_before_rise(
    frequency: FloatArray, centres: FloatArray, floor: FloatArray
) -> FloatArray:
    """Return the least ln PSD from which shot noise could rise to the continuum further up."""
    level = floor - _ln_shot_noise(centres)
    level = np.maximum.accumulate(level[::-1])[::-1]
    above = np.minimum(np.searchsorted(centres, frequency), len(centres) - 1)
    return level[above] + _ln_shot_noise(frequency)


def _lowest_after_fall(frequency: FloatArray, centres: FloatArray, floor: FloatArray) -> FloatArray:
    """Return the least ln PSD to which the continuum further down could fall."""
    ahead = np.log(centres / centres[:, None])
    behind = (ahead <= 0) & (ahead >= -np.log(_LOOK_BACK))
    behind |= np.eye(len(centres), k=-1, dtype=bool)
    varied = np.where(behind, floor, -np.inf).max(1) - np.where(behind, floor, np.inf).min(1)
    slope = _EXTRA_SLOPE + varied / np.log(_LOOK_BACK)
    seen = centres >= max(_LOOK_BACK * centres[0], _ANY_FALL_BELOW)
    past_wall = centres >= _WALL_ENDS
    slope = np.where(past_wall, np.minimum(np.where(seen, slope, np.inf), _STEEPEST_FALL), slope)
    reach = (ahead >= 0) & (seen | past_wall)[:, None]
    bound = np.where(reach, floor[:, None] - slope[:, None] * ahead, _ln(np.zeros(1))).max(axis=0)
    return np.interp(np.log(frequency), np.log(centres), bound)


@dataclass(frozen=True)
class _Dips:
    """How each point of a PSD stands against the bounds.

    Parameters
    ----------
    deep, weak, skirt
        Whether it is far below them, below a third of them, and on the skirt of a filter.
    continuum, depth
        The ln PSD without its lines, and how far that is below the bounds.
    """

    deep: _Mask
    weak: _Mask
    skirt: _Mask
    continuum: FloatArray
    depth: FloatArray

    @classmethod
    def of(cls, frequency: FloatArray, ln_psd: FloatArray, scatter: float) -> "_Dips":
        """Judge a PSD that chance alone can put below its mean by the factor `scatter`."""
        centres, cell, floor = _continuum(frequency, ln_psd)
        rise = _lowest_before_rise(frequency, centres, floor)
        fall = _lowest_after_fall(frequency, centres, floor)
        below_rise = np.where(frequency < _BUMPY_BELOW, _BELOW_FALL, _BELOW_RISE)
        deep = ln_psd < rise - np.log(np.maximum(below_rise, scatter))
        deep |= ln_psd < fall - np.log(max(_BELOW_FALL, scatter))
        bound, continuum = np.maximum(rise, fall), floor[cell]
        weak = deep | (np.maximum(ln_psd, continuum) < bound - np.log(_SKIRT_DEPTHS[0]))
        # Lines poke out of a stop band, but the continuum does not.
        skirt = np.minimum(ln_psd, continuum) < bound + np.log(_SKIRT)
        return cls(deep, weak, skirt, continuum, bound - continuum)


def _shoulder(frequency: FloatArray, depth: FloatArray, level: FloatArray, widths: float) -> float:
    """Return the frequency at which a filter starts to act, from a skirt that deepens in order.

    `level` is the continuum's ln PSD along the skirt, and `depth` how far it is below the bounds.
    """
    shallow, deep = np.log(_SKIRT_DEPTHS)
    bottom = int(np.argmax(depth >= min(deep, depth.max())))
    top = int(np.flatnonzero(depth[:bottom] < shallow).max(initial=-1)) + 1
    width = np.log(frequency[bottom] / frequency[top])
    # Where the bound itself is steep, a sharp filter is slow to get below it.
    width /= max((level[top] - level[bottom]) / np.log(_SHARP_FALL), 1)
    width = np.clip(width, -_WIDEST_SKIRT, _WIDEST_SKIRT)
    return float(frequency[top] * np.exp(-widths * width))


def _climb(frequency: FloatArray, ln_psd: FloatArray, start: int, step: int) -> float:
    """Return the frequency at which a skirt ends, going from the point `start` by `step`."""
    for here in range(start, 0 if step < 0 else len(frequency) - 1, step):
        following = here + step
        far = abs(np.log(frequency[following] / frequency[start])) > np.log(_LONGEST_CLIMB)
        distance = abs(np.log(frequency[following] / frequency[here]))
        if far or ln_psd[following] - ln_psd[here] < _STEEP_SKIRT * distance:
            return float(frequency[here] + step * _GUARD)
    return 0.0 if step < 0 else np.inf


def inside(frequency: FloatArray, bands: Iterable[Band]) -> _Mask:
    """Tell which frequencies lie in any of `bands`."""
    mask = np.zeros(len(frequency), dtype=bool)
    for low, high in bands:
        mask |= (frequency >= low) & (frequency <= high)
    return mask


def merged(bands: Iterable[Band], gap: float = 0) -> list[Band]:
    """Return `bands` in order, joining those that are within `gap` Hz of each other."""
    return [(low, high) for low, high in union(list(bands), gap).tolist()]


def in_words(bands: Sequence[Band]) -> str:
    """Return one list of bands, such as ``20 to 36 Hz``."""
    return ", ".join(f"{low:.5g} to {high:.5g}" for low, high in bands) + " Hz"


def describe(bands: Mapping[str, Sequence[Band]]) -> str:
    """Return each detector's bands in words, such as ``20 to 36 Hz in H1 and L1``."""
    names: dict[str, list[str]] = {}
    for name in bands:
        names.setdefault(in_words(bands[name]), []).append(name)
    return "; ".join(f"{words} in {' and '.join(each)}" for words, each in names.items())
