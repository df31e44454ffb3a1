"""Summing the likelihood ratio of a merger over the peaks of one template's SNR.

With ``z_m(t)`` detector m's complex SNR, of mean ``|z|^2`` 1 in noise, a source has the statistic

    x = |sum_m conj(u_m) z_m(t + tau_m)|^2,

for its delays ``tau`` and the unit vector ``u`` of its amplitudes. In noise x is exponential. The
sum is ``S = sum w q(x) e^x`` over the templates, times and sources with x above a threshold, where
``q = x^-2.5`` is the density of x among sources spread evenly in volume. w is the product of
their prior weights. `gwpopcorn.dsi.population` turns S into the likelihood ratio of any population.

x cannot exceed the sum of ``|z_m|^2``, so nearly every time is ruled out from the coarse samples.
The rest are interpolated `FINE` times more finely.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from gwpopcorn.core.numerics import compiled, inlined
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.dsi.stream import Series, Stream
from gwpopcorn.physics.detectors import Site, source_response

__all__ = [
    "FINE",
    "TILE",
    "Limits",
    "Network",
    "PeakSums",
    "add_network",
    "add_singles",
    "find_tops",
    "interpolation",
    "loud_sources",
]

FINE = 4  # fine samples to a coarse one
TAPS = 8  # coarse samples from which each is interpolated
TILE = 4  # coarse samples that are ruled out together
_STEPS = FINE * TILE

Indices = NDArray[np.intp]
Singles = NDArray[np.float32]


class Limits(NamedTuple):
    """Which terms of one template are summed, and with what weight.

    Parameters
    ----------
    template, share, ln_weight
        Its index, its weight in its class, and the ln of its weight in the bank.
    threshold, shown
        The least x of a term, and the least part of a peak that the coarse samples show.
    depth, sharpest_x
        As in `DSISettings`.
    """

    template: int
    share: float
    ln_weight: float
    threshold: float
    shown: float
    depth: float
    sharpest_x: float


class PeakSums(NamedTuple):
    """Running sums, with one row for each segment or pairing of segments.

    Parameters
    ----------
    terms
        (row, class, 3): the largest x, and over e^ that, S and the sum of x times S's terms.
    best
        (row, 3): the largest of x + ln(template's weight), that template, and the fine time.
    """

    terms: FloatArray
    best: FloatArray

    @classmethod
    def empty(cls, n_rows: int, n_classes: int) -> "PeakSums":
        """Return sums of no terms."""
        return cls(np.zeros((n_rows, n_classes, 3)), np.zeros((n_rows, 3)))

    def finished(self) -> tuple[FloatArray, FloatArray]:
        """Return ln S, and the SNR of the terms' mean x, (row, class). Both are 0 with no terms."""
        peak, total, moment = np.moveaxis(self.terms, -1, 0)
        total = np.where(total > 0, total, 1)
        return peak + np.log(total), np.sqrt(2 * moment / total)


@compiled
def find_tops(z: Series, starts: Indices, scale: Singles, pad: int, tops: Singles) -> None:
    """Write into `tops`, (detector, segment, tile), the largest scaled |z|^2 in or next to a tile.

    The tiles run `pad` past each end of a segment.
    """
    count = tops.shape[2]
    power = np.empty(TILE * count + TILE, np.float32)
    for m in range(len(z)):
        for n in range(len(starts)):
            first, factor, out = starts[n] - TILE * pad, scale[m, n] * scale[m, n], tops[m, n]
            if factor == 0:
                continue
            own = z[m, first : first + len(power)].view(np.float32)
            for t in range(len(power)):
                power[t] = own[2 * t] * own[2 * t] + own[2 * t + 1] * own[2 * t + 1]
            for t in range(count):
                top = max(
                    max(power[4 * t], power[4 * t + 1]), max(power[4 * t + 2], power[4 * t + 3])
                )
                out[t] = factor * max(top, power[4 * t + 4])


@inlined
def _tile_taps(taps: Series) -> Singles:
    """Return the real and imaginary matrices from a tile's coarse samples to its fine ones."""
    matrix = np.zeros((2, TILE + TAPS - 1, _STEPS), np.float32)
    for t in range(_STEPS):
        for k in range(TAPS):
            matrix[0, t // FINE + k, t] = taps[t % FINE, k].real
            matrix[1, t // FINE + k, t] = taps[t % FINE, k].imag
    return matrix


@inlined
def _refine(
    z: Series, first: int, n_tiles: int, matrix: Singles, scale: float, out: Series, power: Singles
) -> None:
    """Interpolate the tiles from sample `first` on into `out`, and its square into `power`."""
    for tile in range(n_tiles):
        for t in range(matrix.shape[2]):
            real = imag = np.float32(0)
            for k in range(TILE + TAPS - 1):
                # With unsigned indices and real numbers, the loop over t is vectorised.
                near = z[np.uintp(first + TILE * tile + k - TAPS // 2 + 1)]
                real += matrix[0, k, t] * near.real - matrix[1, k, t] * near.imag
                imag += matrix[0, k, t] * near.imag + matrix[1, k, t] * near.real
            real, imag, place = real * scale, imag * scale, np.uintp(_STEPS * tile + t)
            out[place], power[place] = complex(real, imag), real * real + imag * imag


@inlined
def _add(terms: FloatArray, x: float, weight: float) -> None:
    if x > terms[0]:
        shrink = np.exp(terms[0] - x)
        terms[0], terms[1], terms[2] = x, terms[1] * shrink, terms[2] * shrink
    term = weight * np.exp(x - terms[0]) / (x * x * np.sqrt(x))
    terms[1] += term
    terms[2] += term * x


@inlined
def _largest(values: Singles) -> float:
    """Return the largest of `values`, none of which is negative."""
    # Such numbers are in the order of their bits, and a loop over integers is vectorised.
    bits, top = values.view(np.int32), np.int32(0)
    for t in range(len(bits)):
        top = max(top, bits[t])
    return float(np.int32(top).view(np.float32))


@compiled
def add_singles(
    z: Series,
    starts: Indices,
    scale: Singles,
    tops: Singles,
    taps: Series,
    limits: Limits,
    terms: FloatArray,
    best: FloatArray,
    lowest: float,
    faint: FloatArray,
) -> None:
    """Add one detector's terms, for which x = |z|^2, to a class's `terms` and to `best`.

    The tiles of `tops` begin at `starts`. Terms from x = `lowest` up to the threshold go to each
    segment's plain sum, `faint`.
    """
    _, share, ln_weight, threshold, shown, depth, _ = limits
    count = tops.shape[1]
    weight = share / (count * _STEPS)
    fine, power = np.empty(_STEPS, np.complex64), np.empty(_STEPS, np.float32)
    matrix = _tile_taps(taps)
    for n in range(len(starts)):
        if scale[n] == 0:
            continue
        own = tops[n]
        top = _largest(own)
        floor = max(lowest, max(best[n, 0] - ln_weight, top) - depth)
        if top <= shown * floor:
            continue
        for tile in range(count):
            if own[tile] <= shown * floor:
                continue
            _refine(z, starts[n] + TILE * tile, 1, matrix, scale[n], fine, power)
            top = _largest(power)
            if top > floor:
                best[n, 0] = max(best[n, 0], top + ln_weight)
                floor = max(floor, top - depth)
                for t in range(_STEPS):
                    x = power[t]
                    if x > max(floor, threshold):
                        _add(terms[n], x, weight)
                    elif x > floor:
                        faint[n] += weight * np.exp(x) / (x * x * np.sqrt(x))


@compiled
def add_network(
    z: Series,
    starts: Indices,
    scale: Singles,
    tops: Singles,
    pad: int,
    taps: Series,
    limits: Limits,
    terms: FloatArray,
    best: FloatArray,
    seen: Indices,
    segments: Indices,
    lags: Indices,
    cells: Indices,
    runs: Indices,
    filters: Series,
    weights: FloatArray,
) -> None:
    """Add the terms of the detectors `seen`, for each row of `segments`, (row, detector).

    The other arguments are those of `add_singles` for all detectors, and a class's `Network`.
    """
    index, share, ln_weight, threshold, shown, depth, sharpest = limits
    count, last = tops.shape[2] - 2 * pad, len(seen) - 1
    weight = share / (count * _STEPS)
    # How far each detector's delays reach, in tiles.
    reach = np.array([-(-np.abs(lags[:, m]).max() // _STEPS) for m in range(len(seen))])
    matrices = np.empty((len(seen), 2, TILE + TAPS - 1, _STEPS), np.float32)
    for m in range(len(seen)):
        matrices[m] = _tile_taps(taps[seen[m]])
    # The largest value over a range of delays overstates what a detector can add.
    spare = max(2 * int(np.count_nonzero(reach)) - 1, 0)
    fine = np.empty((len(seen), _STEPS * (1 + 2 * reach.max())), np.complex64)
    power = np.zeros(fine.shape, np.float32)
    # The most that each detector's tile can add, at any delay. Every slide shares this.
    wide = np.zeros((len(seen), tops.shape[1], count), np.float32)
    for m in range(len(seen)):
        for n in range(tops.shape[1]):
            for shift in range(pad - reach[m], pad + reach[m] + 1):
                own, out = tops[seen[m], n, shift : shift + count], wide[m, n]
                for t in range(count):
                    out[t] = max(out[t], own[t])
    bound = np.empty(count, np.float32)
    peaks, values = np.empty(len(seen)), np.empty(len(seen), np.complex64)
    for row in range(len(segments)):
        bound[:] = 0
        for m in range(len(seen)):
            own = wide[m, segments[row, m]]
            for t in range(count):
                bound[t] += own[t]
        top = _largest(bound)
        # The loudest detector alone has 1 / n of the bound, and some source shows half of that.
        floor = max(threshold, max(best[row, 0] - ln_weight, top / len(seen) / 2) - depth)
        if top <= shown * floor + spare:
            continue
        for tile in range(count):
            if bound[tile] <= shown * floor + spare:
                continue
            for m in range(len(seen)):
                d, n = seen[m], segments[row, m]
                first, length = starts[n] + TILE * (tile - reach[m]), 1 + 2 * reach[m]
                _refine(z[d], first, length, matrices[m], scale[d, n], fine[m], power[m])
                peaks[m] = _largest(power[m])
            if peaks.sum() <= floor:
                continue
            middle = peaks[1:last].sum()
            for t in range(_STEPS):
                if power[0, t] + middle + peaks[last] <= floor:
                    continue
                for run in range(len(runs) - 1):
                    ends = (
                        power[0, t] + power[last, t + _STEPS * reach[last] + lags[runs[run], last]]
                    )
                    if ends + middle <= floor:
                        continue
                    for cell in range(runs[run], runs[run + 1]):
                        most = ends
                        for m in range(1, last):
                            most += power[m, t + _STEPS * reach[m] + lags[cell, m]]
                        if most <= floor:
                            continue
                        for m in range(len(seen)):
                            values[m] = fine[m, t + _STEPS * reach[m] + lags[cell, m]]
                        for source in range(cells[cell], cells[cell + 1]):
                            total = np.complex64(0)
                            for m in range(len(seen)):
                                total += filters[source, m] * values[m]
                            x = float(total.real * total.real + total.imag * total.imag)
                            if most > sharpest:
                                x = most - (most - x) * sharpest / most
                            if x > floor:
                                floor = max(floor, x - depth)
                                _add(terms[row], x, weight * weights[source])
                                if x + ln_weight > best[row, 0]:
                                    best[row, 0], best[row, 1] = x + ln_weight, index
                                    best[row, 2] = _STEPS * tile + t


# The directions and orientations that a bank's likelihood ratio is averaged over.

_CONDITIONING = 1e-4  # added to the diagonal, since a narrow band makes the samples nearly alike


@lru_cache(maxsize=16)
def loud_sources(
    detectors: tuple[Site | str, ...], colocated: bool, counts: tuple[int, int]
) -> tuple[ComplexArray, FloatArray, FloatArray]:
    """Return the gains and delays, (source, detector), and weights of isotropic binaries.

    They are drawn in proportion to the volume in which they can be seen, the cube of their gain.
    `counts` says how many, for two detectors and for more.
    """
    if colocated:
        return np.ones((1, len(detectors)), complex), np.zeros((1, len(detectors))), np.ones(1)
    count = counts[len(detectors) > 2]
    # Rejection, by a fifth coordinate, keeps the evenness of a Sobol sequence.
    points = qmc.Sobol(5, seed=0).random(16 * count)
    gain, delay = source_response(detectors, points)
    volume = np.linalg.norm(gain, axis=1) ** 3
    chosen = np.argsort(points[:, 4] / volume)[:count]
    chance = np.minimum(volume[chosen] * (points[chosen, 4] / volume[chosen]).max(), 1)
    return gain[chosen], (delay - delay[:, :1])[chosen], 1 / chance / len(points)


@dataclass(frozen=True, eq=False)
class Network:
    """How some detectors see each class of template from each of a sample of sources.

    Parameters
    ----------
    lags, cells
        The distinct delays in fine samples, (cell, detector), and the first source of each.
    runs
        The first cell with each of the last detector's lags.
    filters, weights
        ``conj(u)``, (class, source, detector), and each source's share of those that can be seen.
    sensitivity
        Each class's SNR at unit power: the cube root of the mean of its cube over the sources.
    """

    lags: NDArray[np.intp]
    cells: NDArray[np.intp]
    runs: NDArray[np.intp]
    filters: Series
    weights: FloatArray
    sensitivity: FloatArray

    @classmethod
    def of(
        cls,
        detectors: Sequence[Site | str],
        colocated: bool,
        stream: Stream,
        sigma: FloatArray,
        centre: FloatArray,
        counts: tuple[int, int],
    ) -> "Network":
        """Take each (detector, class)'s SNR at unit power, and its mean frequency."""
        gain, delay, weights = loud_sources(tuple(detectors), colocated, counts)
        lags = np.round(delay * (rate := FINE * stream.rate)).astype(np.intp)
        order = np.lexsort(lags.T)
        gain, delay, weights, lags = gain[order], delay[order], weights[order], lags[order]
        cells = np.r_[0, np.flatnonzero(np.diff(lags, axis=0).any(axis=1)) + 1, len(lags)]
        runs = np.r_[0, np.flatnonzero(np.diff(lags[cells[:-1], -1])) + 1, len(cells) - 1]
        # The stream is shifted down by the band's first frequency. Within one sample, a delay only
        # turns the phase, at the templates' mean frequency.
        turns = stream.frequency[0] * lags / rate + centre.T[:, None] * (delay - lags / rate)
        angle = (2 * np.pi * turns - np.angle(gain)).astype(np.float32)
        amplitude = (sigma / (unit := sigma.max(axis=0))).T[:, None] * np.abs(gain)
        size = np.sqrt(np.einsum("csm,csm->cs", amplitude, amplitude))
        volume = weights * size * size * size
        filters = (amplitude / size[..., None]).astype(np.float32) * (
            np.cos(angle) + 1j * np.sin(angle)
        )
        total = volume.sum(axis=1)
        return cls(
            lags[cells[:-1]],
            cells,
            runs,
            filters.astype(np.complex64, "C"),
            volume / total[:, None],
            unit * np.cbrt(total),
        )


def interpolation(stream: Stream, spectra: FloatArray) -> tuple[Series, FloatArray]:
    """Return the Wiener filters that interpolate series with these power `spectra`, (..., bin).

    Returns
    -------
    taps, shown
        The filters, (..., phase, tap), which keep the variance; and the least part of a peak's
        power that shows in the nearest sample.
    """
    size, step = stream.span * stream.size, 16
    coarse = np.add.reduceat(spectra, edges := np.arange(0, spectra.shape[-1], step), axis=-1)
    lags = np.arange(-FINE * TAPS, FINE * TAPS + 1)
    phasors = np.exp(2j * np.pi * np.outer(edges + (step - 1) / 2, lags) / (FINE * size))
    correlation = coarse / coarse.sum(axis=-1, keepdims=True) @ phasors
    known = FINE * (np.arange(TAPS) - TAPS // 2 + 1)
    matrix = correlation[..., FINE * TAPS + known - known[:, None]]
    wanted = correlation[..., FINE * TAPS + np.arange(FINE) - known[:, None]]
    taps = np.linalg.solve(matrix + _CONDITIONING * np.eye(TAPS), wanted)
    taps /= np.sqrt(np.sum(taps.conj() * (matrix @ taps), axis=-2, keepdims=True).real)
    shown = np.abs(correlation[..., FINE * TAPS + FINE // 2]) ** 2
    return taps.swapaxes(-1, -2).astype(np.complex64, "C"), shown
