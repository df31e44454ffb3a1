"""Finding lines and combs in one baseline's mean cross-power.

A background, however loud, has a smooth cross-power. So each bin is compared with the median of
its neighbours, and only a narrow excess counts.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from gwpopcorn.core.schema import ComplexArray, FloatArray

__all__ = ["LineFinder"]

# The neighbours reach this far to each side, in Hz, within these numbers of bins. A line may wander
# over half of that; the overlap reduction function changes over tens of Hz.
_REACH, _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 4.0, 2, 32
# A signal's own cross-power may depart from the median by this fraction (one sigma): a chirp has
# ripples, and so does the whitening filter. It doubles if the neighbours are this lopsided, in Hz.
_ROUGHNESS, _LOPSIDED = 0.25, 2.0
_SKIRT = 3.0  # |z|² down to which the bins beside a line belong to it
_CLIP = 3.0  # the most |z| that one tooth adds to a comb, so that a single line makes none
_WIDEST_SPACING = 16.0  # Hz; the teeth of wider combs are few, and are found one by one
_FEWEST_TEETH = 5
_SUB_BANDS = 4  # a comb may fill any run of these, which are equal in ln f
_MOST_COMBS = 4
_PADDING = 8  # of the transform that suggests spacings, which places teeth to an eighth of a period
_HARMONICS = 8  # its highest peak may be any of these harmonics of the comb
_ALLOWED_LEAK = 0.3  # sigma of the search that a line may still add from outside its notch


@dataclass(frozen=True, eq=False)
class Line:
    """A line or a comb.

    Parameters
    ----------
    frequency, spacing
        That of the line, or of the comb's first tooth, in Hz; and the comb's spacing, or 0.
    bins
        The indices of the bins to notch.
    shift
        The most that it can move the search's estimate, whatever its phase, in sigma.
    """

    frequency: float
    spacing: float
    bins: NDArray[np.intp]
    shift: float


class LineFinder:
    """The test of one baseline at one resolution.

    Parameters
    ----------
    frequency, width
        The bins' ascending frequencies, and their width, in Hz.
    mean, sigma
        The mean cross-power, and its standard deviation in noise.
    leverage
        The shift of the search's estimate, in sigma, for a unit of `mean` in each bin.
    """

    def __init__(
        self,
        frequency: FloatArray,
        width: float,
        mean: ComplexArray,
        sigma: FloatArray,
        leverage: FloatArray,
    ) -> None:
        self.frequency, self.width, self.mean = frequency, width, mean
        self.sigma, self.leverage = sigma, leverage
        self.place = np.round((frequency - frequency[0]) / width).astype(int)
        self.free = np.ones(len(mean), bool)  # not yet notched
        self.excess, self.z, self.clipped = np.zeros((3, len(mean)), complex)

    def find(self, false_alarm: float) -> list[Line]:
        """Return the combs and lines. Noise gives any with a chance below `false_alarm`."""
        found: list[Line] = []
        while self._compare() and len(found) < _MOST_COMBS:
            comb = self._comb(false_alarm / 2)
            if comb is None:
                break
            found.append(comb)
            self.free[comb.bins] = False
        power = np.abs(self.z) ** 2
        threshold = np.log(len(power) / (false_alarm / 2))
        for peak in np.argsort(-power)[: np.count_nonzero(power > threshold)]:
            if self.free[peak]:
                line = self._line(peak, power)
                found.append(line)
                self.free[line.bins] = False
        return found

    def _compare(self) -> bool:
        """Measure each free bin's excess over its neighbours, if there are enough of them."""
        self.z[:], self.clipped[:] = 0, 0
        free = np.flatnonzero(self.free)
        half = int(np.clip(_REACH / self.width, _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS))
        half = min(half, (len(free) - 1) // 2)
        if half < _FEWEST_NEIGHBOURS:
            return False
        centre = np.arange(len(free))[:, None]
        window = np.clip(centre - half, 0, len(free) - 1 - 2 * half) + np.arange(2 * half)
        # Without the bin itself, which would tip the median of a comb that fills every other bin.
        around = free[window + (window >= centre)]
        mean, sigma = self.mean[free], self.sigma[free]
        smooth = np.median(self.mean.real[around], 1) + 1j * np.median(self.mean.imag[around], 1)
        # Whitening dims a signal at a line of one detector, so anything from 0 to `smooth` is fine.
        along = (mean * smooth.conj()).real / np.maximum(np.abs(smooth) ** 2, np.finfo(float).tiny)
        self.excess[free] = excess = mean - np.clip(along, 0, 1) * smooth
        beside = (np.abs(self.mean) ** 2 - self.sigma**2).clip(0)[around] ** 0.5
        signal = np.median(beside, axis=1)
        if half == _FEWEST_NEIGHBOURS:
            # In bins this wide, a signal falls too steeply from the band's edge for a median.
            signal[:half] = beside[:half].max(axis=1)
        lopsided = np.abs(self.frequency[around].mean(axis=1) - self.frequency[free]) / _LOPSIDED
        # With few neighbours, the variance of their median matters.
        variance = sigma**2 + np.mean(self.sigma[around] ** 2, axis=1) * np.pi / (4 * half)
        self.z[free] = z = excess / np.sqrt(variance + (_ROUGHNESS * (1 + lopsided) * signal) ** 2)
        scale = np.maximum(np.median(np.abs(self.z)[around], 1), 1)
        self.clipped[free] = z / np.maximum(scale, np.abs(z) / _CLIP)
        return True

    def _line(self, peak: int, power: FloatArray) -> Line:
        low = high = peak
        while low > 0 and power[low - 1] > _SKIRT:
            low -= 1
        while high + 1 < len(power) and power[high + 1] > _SKIRT:
            high += 1
        core = np.arange(low, high + 1)
        offset = self._offset(np.array([peak]))
        total = np.abs(self.excess[core]).sum()
        # What wanders over several bins is off their centres for much of the time.
        position = self.place[peak] + (offset if len(core) < 3 else np.copysign(0.5, offset))
        bins = self._with_leakage(core, np.array([position]), np.array([total]))
        shift = float(np.abs(self.excess[core]) @ self.leverage[core])
        return Line(self.frequency[peak] + offset * self.width, 0.0, bins, shift)

    def _offset(self, teeth: NDArray[np.intp]) -> float:
        """Return how far lines are above the centres of their bins `teeth`, in bins.

        An unwindowed segment gives a bin at a distance x the share sinc²(x), so a line at an offset
        δ gives its nearer neighbour (δ / (1 - δ))² times as much as its own bin.
        """
        peak, ratios = self.mean[teeth], []
        for side in (-1, 1):
            beside = np.clip(teeth + side, 0, len(self.place) - 1)
            there = peak * (self.place[beside] == self.place[teeth] + side)
            overlap = (self.mean[beside] @ there.conj()).real
            # Less its standard error, lest noise widen every notch.
            overlap -= np.linalg.norm(there * self.sigma[beside])
            ratios.append(np.clip(overlap / np.sum(np.abs(peak) ** 2), 0, 1) ** 0.5)
        return float(np.copysign(max(ratios) / (1 + max(ratios)), ratios[1] - ratios[0]))

    def _with_leakage(
        self, core: NDArray[np.intp], positions: FloatArray, powers: FloatArray
    ) -> NDArray[np.intp]:
        """Widen the bins `core` until what lines at `positions` leak past them does no harm."""
        leak = np.zeros(len(self.place))
        for position, power in zip(positions, powers, strict=True):
            leak += power * np.sinc(self.place - position) ** 2
        leak[core], leak[~self.free] = 0, 0
        order = np.argsort(leak / self.sigma)
        harmful = np.cumsum((leak * self.leverage)[order]) > _ALLOWED_LEAK
        return np.union1d(core, order[harmful | (leak > self.sigma)[order]])

    def _spacings(self) -> Iterator[tuple[float, float]]:
        """Yield the spacings to try, in bins, each with the number of spacings of its kind."""
        span = int(self.place[-1]) + 1
        widest = min(_WIDEST_SPACING / self.width, span / _FEWEST_TEETH)
        yield from ((float(spacing), widest) for spacing in range(2, int(widest) + 1))
        # A comb of any other spacing is a peak in the Fourier transform across frequency.
        power, length = np.abs(self.clipped) ** 2, fft.next_fast_len(_PADDING * span)
        period = 1 / np.abs(fft.fftfreq(length)[1:])
        for values in (self.clipped, power - power[self.free].mean()):
            grid = np.zeros(length, complex)
            grid[self.place] = values * self.free
            peak = period[np.argmax(np.abs(fft.fft(grid))[1:] * (period <= widest))]
            for spacing in peak * np.arange(1, _HARMONICS + 1):
                if 2 < spacing <= widest:
                    yield float(spacing), length

    def _comb(self, false_alarm: float) -> Line | None:
        """Fold the bins at each spacing, and return the most significant comb, if any is."""
        ln_f = np.log(self.frequency)
        band = np.minimum(_SUB_BANDS * (ln_f - ln_f[0]) // np.ptp(ln_f), _SUB_BANDS - 1).astype(int)
        low, high = np.triu_indices(_SUB_BANDS + 1, 1)
        runs = (low[:, None] <= np.arange(_SUB_BANDS)) & (np.arange(_SUB_BANDS) < high[:, None])
        z = self.clipped
        columns = (self.free.astype(float), z.real, z.imag, np.abs(z) ** 2)
        best, most = None, -np.log(false_alarm)
        for spacing, n_spacings in self._spacings():
            size = int(np.ceil(spacing))
            phase = (self.place % spacing).astype(int)
            index, shape = band * size + phase, (_SUB_BANDS, size)
            sums = [np.bincount(index, x, _SUB_BANDS * size).reshape(shape) for x in columns]
            # Four kinds of trial: two kinds of spacing, and teeth of one phase or of any.
            score = _surprise(*(runs @ np.array(sums))) - np.log(4 * n_spacings * size * len(runs))
            run, offset = np.unravel_index(np.argmax(score), score.shape)
            if score[run, offset] > most:
                most, best = score[run, offset], (spacing, phase == offset, runs[run][band])
        return None if best is None else self._describe(*best)

    def _describe(self, spacing: float, on: NDArray[np.bool_], inside: NDArray[np.bool_]) -> Line:
        """Return the comb that was found in the bins that are `on` its teeth and `inside` it."""
        teeth = np.flatnonzero(on & inside & self.free)
        if spacing.is_integer():
            teeth = self._strongest_phase(teeth)
            on = (self.place - self.place[teeth[0]]) % spacing == 0
            start = self.place[teeth[0]] + self._offset(teeth)
        else:
            start, spacing = self._fit(spacing, teeth)
        # A comb seldom ends where it fades from view, so its teeth are notched in all the band.
        number = np.round((self.place - start) / spacing)
        distance = np.abs(self.place - start - number * spacing)
        core = np.flatnonzero(on if spacing.is_integer() else distance < 0.75)
        # The teeth's power less the noise's, or what they have in common if that is more.
        weights, mean = self.leverage[teeth] + np.finfo(float).tiny, self.mean[teeth]
        squared = np.average(np.abs(mean) ** 2 - self.sigma[teeth] ** 2, weights=weights)
        typical = max(max(squared, 0) ** 0.5, np.abs(np.average(mean, weights=weights)))
        seen = np.abs(self.mean[core]) > _CLIP * self.sigma[core]
        powers = np.where(seen, np.abs(self.mean[core]), typical * inside[core])
        # Bins that share a tooth each hold a part of its power.
        _, first, tooth = np.unique(number[core], return_index=True, return_inverse=True)
        shares = np.bincount(tooth, np.sinc(distance[core]) ** 2)
        positions = start + number[core][first] * spacing
        totals = np.bincount(tooth, powers) / shares
        bins = self._with_leakage(core, positions, totals)
        frequency = self.frequency[0] + start * self.width
        shift = float(totals @ self.leverage[core][first])
        return Line(frequency, spacing * self.width, bins, shift)

    def _strongest_phase(self, teeth: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return `teeth` or their neighbours: once clipped, a loud comb's leakage is as loud."""
        options = [
            np.flatnonzero(np.isin(self.place, self.place[teeth] + step) & self.free)
            for step in (0, -1, 1)
        ]
        return max(options, key=lambda bins: np.abs(self.mean[bins]).sum())

    def _fit(self, spacing: float, teeth: NDArray[np.intp]) -> tuple[float, float]:
        """Return the first tooth and the spacing, in bins, that take in the most excess power."""
        number = np.round((self.place[teeth] - self.place[teeth[0]]) / spacing)
        steps = np.linspace(-1.5, 1.5, 31)
        first, last = (x.ravel() for x in np.meshgrid(steps, steps))
        spacings = spacing + (last - first) / max(number[-1], 1)
        starts = self.place[teeth[0]] + first
        positions = starts[:, None] + spacings[:, None] * number
        power = np.zeros(self.place[-1] + 1)
        power[self.place] = np.abs(self.excess) / self.sigma * self.free
        best = np.interp(positions, np.arange(len(power)), power).sum(axis=1).argmax()
        return float(starts[best]), float(spacings[best])


def _surprise(
    count: FloatArray, real: FloatArray, imag: FloatArray, power: FloatArray
) -> FloatArray:
    """Return -ln p of sums of z over teeth, with a last axis for each offset of the teeth."""
    every = np.maximum(count.sum(axis=-1, keepdims=True), 1)
    others = np.maximum(every - count, 1)
    # The bins between the teeth measure the scatter, should it be more than noise gives.
    scale = np.maximum((power.sum(axis=-1, keepdims=True) - power) / others, 1)
    total = real + 1j * imag
    contrast = total - total.sum(axis=-1, keepdims=True) * count / every
    # Teeth of one phase add in amplitude, and |Σ z|² over its variance is exponential.
    in_phase = np.abs(contrast) ** 2 / (scale * np.maximum(count, 1) * others / every)
    # Whatever their phases, Σ |z|² has a gamma distribution. Where its tail underflows, the
    # Chernoff bound takes over.
    n = np.maximum(count, 1)
    ratio = np.maximum(power / scale / n, 1)
    tail = -np.log(np.maximum(special.gammaincc(n, n * ratio), np.finfo(float).tiny))
    any_phase = np.maximum(tail, n * (ratio - 1 - np.log(ratio)))
    return np.asarray(np.maximum(in_phase, any_phase) * (count >= _FEWEST_TEETH))
