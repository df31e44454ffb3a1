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

from gwpopcorn.core.numerics import compiled, inlined, single_exp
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
_LANES = 16  # sources that a processor sums at once

Indices = NDArray[np.intp]
Singles = NDArray[np.float32]
_Range = tuple[np.uintp, np.uintp]  # a first index and a count; unsigned, so that loops vectorise


class Limits(NamedTuple):
    """Which terms of one template are summed, and with what weight.

    Parameters
    ----------
    template, share, ln_weight
        Its index, its weight in its class, and the ln of its weight in the bank.
    threshold, shown
        The least x of a term, and the least part of a peak that the coarse samples show.
    depth, sharpest_x, coarse_margin
        As in `DSISettings`.
    """

    template: int
    share: float
    ln_weight: float
    threshold: float
    shown: float
    depth: float
    sharpest_x: float
    coarse_margin: float


class PeakSums(NamedTuple):
    """Running sums, with one row for each segment or pairing of segments.

    Parameters
    ----------
    terms
        (row, class, 3): the largest x, and over e^ that, S and the sum of x times S's terms.
    best
        For each row, the largest of x + ln(template's weight); then that term's template, its fine
        time, and each detector's |z|.
    """

    terms: FloatArray
    best: FloatArray

    @classmethod
    def empty(cls, n_rows: int, n_classes: int, n_detectors: int = 0) -> "PeakSums":
        """Return sums of no terms."""
        return cls(np.zeros((n_rows, n_classes, 3)), np.zeros((n_rows, 3 + n_detectors)))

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
def _add(terms: FloatArray, x: float, total: float, moment: float) -> None:
    """Add a `total` of terms, and their `moment` in x, which are both given over e^`x`."""
    if x > terms[0]:
        shrink = np.exp(terms[0] - x)
        terms[0], terms[1], terms[2] = x, terms[1] * shrink + total, terms[2] * shrink + moment
    else:
        shrink = np.exp(x - terms[0])
        terms[1] += total * shrink
        terms[2] += moment * shrink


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
    _, share, ln_weight, threshold, shown, depth, _, _ = limits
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
                    if x > floor:
                        term = weight / (x * x * np.sqrt(x))
                        if x > threshold:
                            _add(terms[n], x, term, term * x)
                        else:
                            faint[n] += term * np.exp(x)


@inlined
def _sum(values: FloatArray) -> float:
    """Return the sum of a few `values`, without the cost of a call."""
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total


@inlined
def _widened(tops: Singles, pad: int, seen: Indices, reach: Indices) -> Singles:
    """Return the most that a detector can add to a tile at any delay, (detector, segment, tile)."""
    count = tops.shape[2] - 2 * pad
    wide = np.zeros((len(seen), tops.shape[1], count), np.float32)
    for m in range(len(seen)):
        for n in range(tops.shape[1]):
            for shift in range(pad - reach[m], pad + reach[m] + 1):
                own, out = tops[seen[m], n, shift : shift + count], wide[m, n]
                for t in range(count):
                    out[t] = max(out[t], own[t])
    return wide


@inlined
def _candidates(
    wide: Singles, segments: Indices, turns: Indices, least: float
) -> list[tuple[int, int, int]]:
    """Return the slide, the place in the ring and the tile, wherever the bound passes `least`.

    Few tiles of the first detector pass with any of the others' segments, so slides cost little.
    """
    n_detectors, _, count = wide.shape
    most, others = np.zeros((n_detectors, count), np.float32), np.empty(count, np.float32)
    alone, bounds = len(turns) == 1, np.empty(count, np.float32)
    for m in range(1, 1 if alone else n_detectors):
        for n in segments[0, :, m]:
            for t in range(count):
                most[m, t] = max(most[m, t], wide[m, n, t])
    found, first = [(0, 0, 0)], 0
    while first < len(turns):
        turn, stop = turns[first], first + 1
        while stop < len(turns) and turns[stop] == turn:
            stop += 1
        others[:] = 0
        for m in range(1, n_detectors):
            for t in range(count):
                others[t] += most[m, (t + m * turn) % count]
        for place in range(segments.shape[1]):
            own = wide[0, segments[0, place, 0]]
            for t in range(count):
                bounds[t] = own[t] + others[t]
            # With no slides, the others' own segments give a closer bound.
            for m in range(1, n_detectors if alone else 1):
                partner = wide[m, segments[0, place, m]]
                for t in range(count):
                    bounds[t] += partner[t]
            if _largest(bounds) <= least:
                continue
            for tile in range(count):
                if bounds[tile] <= least:
                    continue
                turned = (tile + turn) % count
                for slide in range(first, stop):
                    bound = own[tile] + wide[1, segments[slide, place, 1], turned]
                    for m in range(2, n_detectors):
                        bound += wide[m, segments[slide, place, m], (tile + m * turn) % count]
                    if bound > least:
                        found.append((slide, place, tile))
        first = stop
    return found[1:]


@inlined
def _statistics(
    filters: Singles, values: Series, own: _Range, most: float, sharpest: float, work: Singles
) -> float:
    """Write into `work` the x of the sources `own`, for each detector's z. Return the largest."""
    first, count = own
    a, b = values[0], values[1]
    if len(values) > 2:
        work[1:, :count] = 0
    for m in range(2, len(values)):
        for s in range(count):
            real, imag = filters[m, 0, first + s], filters[m, 1, first + s]
            work[1, s] += real * values[m].real - imag * values[m].imag
            work[2, s] += real * values[m].imag + imag * values[m].real
    slope, top = np.float32(min(sharpest / most, 1)), np.int32(0)
    base = np.float32(most * (1 - slope))
    for s in range(count):
        p, q = filters[0, 0, first + s], filters[0, 1, first + s]
        u, v = filters[1, 0, first + s], filters[1, 1, first + s]
        real = work[1, s] + p * a.real - q * a.imag + u * b.real - v * b.imag
        imag = work[2, s] + p * a.imag + q * a.real + u * b.imag + v * b.real
        work[0, s] = x = base + slope * (real * real + imag * imag)
        top = max(top, np.float32(x).view(np.int32))
    return float(np.int32(top).view(np.float32))


@inlined
def _summed(
    weights: Singles, own: _Range, top: float, floor: float, work: Singles
) -> tuple[float, float]:
    """Return the sum of w q(x) e^(x - `top`) above the `floor`, and that of x times it."""
    first, count = own
    total = moment = np.float32(0)
    for s in range(count):
        x = max(work[0, s], np.float32(floor))
        term = weights[first + s] * single_exp(x - np.float32(top)) / (x * x * np.sqrt(x))
        term *= np.float32(work[0, s] > np.float32(floor))
        total += term
        moment += term * x
    return float(total), float(moment)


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
    turns: Indices,
    lags: Indices,
    cells: Indices,
    runs: Indices,
    filters: Singles,
    weights: Singles,
) -> None:
    """Add the terms of the detectors `seen`, for the `segments`, (slide, place, detector).

    In each slide, detector m's segment is also turned in a circle, by m times its `turns` in tiles.
    The other arguments are those of `add_singles` for all detectors, and a class's `Network`.
    """
    index, share, ln_weight, threshold, shown, depth, sharpest, margin = limits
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
    wide = _widened(tops, pad, seen, reach)
    loudest = np.empty(wide.shape[:2])
    for m in range(len(seen)):
        for n in range(wide.shape[1]):
            loudest[m, n] = _largest(wide[m, n])
    peaks, values = np.empty(len(seen)), np.empty(len(seen), np.complex64)
    work = np.zeros((3, np.diff(cells).max()), np.float32)
    # The true peaks, once they are known. Many slides meet the same ones.
    exact, refined = np.zeros(wide.shape, np.float32), np.full(len(seen), -1)
    tiles = np.empty(len(seen), np.intp)
    for slide, place, tile in _candidates(wide, segments, turns, shown * threshold + spare):
        row, bound, top, loud = slide * segments.shape[1] + place, 0.0, 0.0, 0
        for m in range(len(seen)):
            n, tiles[m] = segments[slide, place, m], (tile + m * turns[slide]) % count
            coarse = wide[m, n, tiles[m]]
            peaks[m] = exact[m, n, tiles[m]] or coarse / shown + margin
            bound, top = bound + coarse, max(top, loudest[m, n])
            loud = m if coarse > bound / 2 else loud
        # Some source shows half of the loudest detector's peak.
        floor = max(threshold, max(best[row, 0] - ln_weight, top / 2) - depth)
        if bound <= shown * floor + spare:
            continue
        # The loudest first, since that mostly spares the others.
        for step in range(len(seen)):
            m = loud + step - len(seen) * (loud + step > last)
            d, n = seen[m], segments[slide, place, m]
            first = starts[n] + TILE * (tiles[m] - reach[m])
            if first != refined[m] and _sum(peaks) > floor:
                _refine(z[d], first, 1 + 2 * reach[m], matrices[m], scale[d, n], fine[m], power[m])
                exact[m, n, tiles[m]], refined[m] = _largest(power[m]), first
                peaks[m] = exact[m, n, tiles[m]]
        if _sum(peaks) <= floor:
            continue
        middle = _sum(peaks) - peaks[0] - peaks[last]
        for t in range(_STEPS):
            if power[0, t] + middle + peaks[last] <= floor:
                continue
            for run in range(len(runs) - 1):
                ends = power[0, t] + power[last, t + _STEPS * reach[last] + lags[runs[run], last]]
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
                    own = np.uintp(cells[cell]), np.uintp(cells[cell + 1] - cells[cell])
                    top = _statistics(filters, values, own, most, sharpest, work)
                    if top <= floor:
                        continue
                    floor = max(floor, top - depth)
                    total, moment = _summed(weights, own, top, floor, work)
                    _add(terms[row], top, weight * total, weight * moment)
                    if top + ln_weight > best[row, 0]:
                        best[row, 0], best[row, 1] = top + ln_weight, index
                        best[row, 2] = _STEPS * tile + t
                        for m in range(len(seen)):
                            best[row, 3 + m] = abs(values[m])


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
        ``conj(u)``, (class, detector, real and imaginary, source), and each source's share of
        those that can be seen. Sources of no weight fill each cell up to a multiple of `_LANES`.
    sensitivity
        Each class's SNR at unit power: the cube root of the mean of its cube over the sources.
    """

    lags: NDArray[np.intp]
    cells: NDArray[np.intp]
    runs: NDArray[np.intp]
    filters: Singles
    weights: Singles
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
        total, amplitude = volume.sum(axis=1), (amplitude / size[..., None]).astype(np.float32)
        padded = np.r_[0, np.cumsum(-(-np.diff(cells) // _LANES) * _LANES)]
        places = np.arange(len(lags)) + np.repeat((padded - cells)[:-1], np.diff(cells))
        filters = np.zeros((len(total), len(detectors), 2, padded[-1]), np.float32)
        filters[..., places] = np.transpose(
            [amplitude * np.cos(angle), amplitude * np.sin(angle)], (1, 3, 0, 2)
        )
        shares = np.zeros((len(total), padded[-1]), np.float32)
        shares[:, places] = volume / total[:, None]
        return cls(lags[cells[:-1]], padded, runs, filters, shares, unit * np.cbrt(total))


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
