"""From a bank's SNR time series to the likelihood ratio of a merger, at each source power.

Let ``z_m(t)`` be detector m's complex SNR, with mean ``|z|^2`` of 1 in noise. A source of power P
with gains ``a_m`` and delays ``tau_m`` has SNR ``A = sqrt(P) |a sigma|``, and averaged over phase

    Lambda = exp(-A^2 / 2) I0(A sqrt(2 x)),    x = |sum conj(u_m) z_m(t + tau_m)|^2,

where ``u`` is the unit vector along ``a sigma``. So the average over template, time and source
needs only a histogram of ``x`` and ``A^2 / P``. In noise ``x`` is exponential, and all values below
a threshold share one bin that holds their mean Lambda. That keeps the mean at 1, and lets nearly
every time be skipped, since ``x`` cannot exceed the sum of ``|z_m|^2``.
"""

from dataclasses import dataclass
from functools import cache

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.special import i0e, ndtr

from gwpopcorn.schema import ComplexArray, FloatArray

__all__ = ["POWERS", "Network", "ln_ratio"]

_STEP = 0.25  # in ln P
POWERS = np.exp(_STEP * np.arange(-488, -340))
"""The lattice of source power, 1e-53 to 1e-37 per Hz. It is fixed so that runs can be joined."""

_COLUMNS = np.arange(-16, 101)  # ln A^2 in steps: SNR 0.14, which shows nothing, to 270,000
_THRESHOLD = 12.0  # x that noise reaches about once in a segment
_LOUD = 64.0  # x up to which rows are evenly spaced; beyond, they are even in ln x
_EVEN_STEP, _LOG_STEP = 0.25, 0.02
_EVEN_ROWS, _ROWS = 209, 1220
_NEGLIGIBLE = 30.0  # e-folds below the loudest x
_SUSPECT = np.log(10)  # ln Lambda of one detector alone at which it may hold a glitch
_LEAST = 1e-30

Indices = NDArray[np.intp]
Series = NDArray[np.complex64]


@cache
def _table() -> FloatArray:
    """Return Lambda e^-x, (row of x, column of A), with Lambda itself in the first row."""
    even = _THRESHOLD + _EVEN_STEP * (np.arange(_EVEN_ROWS - 1) + 0.5)
    x = np.r_[even, _LOUD * np.exp(_LOG_STEP * (np.arange(_ROWS - _EVEN_ROWS) + 0.5))]
    snr = np.sqrt(2 * x)[:, None]
    # A column stands for a range of A, so a loud peak cannot slip between two of them.
    low, high = (np.exp(_STEP * (_COLUMNS + side) / 2) for side in (-0.5, 0.5))
    share = np.where(
        snr > low, ndtr(high - snr) - ndtr(low - snr), ndtr(snr - low) - ndtr(snr - high)
    )
    table = share * np.sqrt(2 * np.pi) / (high - low) * i0e(np.sqrt(low * high) * snr)
    # The first row takes what the others leave of a mean of 1, where that can be resolved.
    widths = np.r_[np.full(len(even), 2 * np.sinh(_EVEN_STEP / 2)), x[len(even) :] * _LOG_STEP]
    size = np.sqrt(low * high)
    below = (np.arange(480) + 0.5)[:, None] / 480 * np.sqrt(2 * _THRESHOLD)
    direct = below * np.exp(-((below - size) ** 2) / 2) * i0e(below * size)
    rest = np.where(size < 4, 1 - widths @ table, direct.mean(axis=0) * np.sqrt(2 * _THRESHOLD))
    return np.vstack([rest / -np.expm1(-_THRESHOLD), table])


@numba.njit(cache=True, nogil=True)
def _row(x: float) -> tuple[int, float]:
    """Return the row of `x`, and the value that stands for `x` there."""
    if x < _LOUD:
        step = int((x - _THRESHOLD) / _EVEN_STEP)
        return 1 + step, _THRESHOLD + _EVEN_STEP * (step + 0.5)
    return min(_EVEN_ROWS + int(np.log(x / _LOUD) / _LOG_STEP), _ROWS - 1), x


@numba.njit(cache=True, nogil=True, fastmath=True)
def _coherent(
    z: Series,
    power: NDArray[np.float32],
    times: Indices,
    floor: float,
    lags: Indices,
    starts: Indices,
    filters: Series,
    columns: Indices,
    found: FloatArray,
) -> int:
    """List in `found` the row, column, template and x of each term above `floor`; count them."""
    count, last, reach = 0, len(z) - 1, np.abs(lags).max()
    # The cells are sorted by the last detector's lag, so a quiet value there rules out a run.
    run_ends = np.searchsorted(lags[:, last].copy(), lags[:, last].copy(), side="right")
    for i in range(len(times)):
        k, t = times[i, 0], times[i, 1]
        others = power[0, k, t]
        for m in range(1, last):
            others += power[m, k, t - reach : t + reach + 1].max()
        cell = -1
        while (cell := cell + 1) < len(lags):
            if others + power[last, k, t + lags[cell, last]] <= floor:
                cell = run_ends[cell] - 1
                continue
            bound = 0.0
            for m in range(len(z)):
                bound += power[m, k, t + lags[cell, m]]
            if bound <= floor:
                continue
            for source in range(starts[cell], starts[cell + 1]):
                total = np.complex64(0)
                for m in range(len(z)):
                    total += filters[k, source, m] * z[m, k, t + lags[cell, m]]
                x = float(total.real**2 + total.imag**2)
                if x > floor:
                    floor = max(floor, x - _NEGLIGIBLE)
                    if count < len(found):
                        found[count, 0], found[count, 3] = _row(x)
                        found[count, 1], found[count, 2] = columns[k, source], k
                    count += 1
    return count


@numba.njit(cache=True, nogil=True, fastmath=True)
def _candidates(power: NDArray[np.float32], reach: int, floor: float) -> Indices:
    """Return the (template, time) at which the sum of `power` may pass `floor` at some delay."""
    n_detectors, n_templates, length = power.shape
    times = np.empty((n_templates * length, 2), np.intp)
    chunk = max(reach, 8)
    tops = np.zeros((n_detectors, length // chunk + 3), np.float32)
    count = 0
    for k in range(n_templates):
        for m in range(1, n_detectors):
            for c in range(length // chunk + 1):
                top = np.float32(0)
                for t in range(c * chunk, min((c + 1) * chunk, length)):
                    top = max(top, power[m, k, t])
                tops[m, c + 1] = top
        for c in range(length // chunk + 1):
            needed = floor
            for m in range(1, n_detectors):
                needed -= max(tops[m, c], tops[m, c + 1], tops[m, c + 2])
            for t in range(max(c * chunk, reach), min((c + 1) * chunk, length - reach)):
                if power[0, k, t] > needed:
                    times[count, 0], times[count, 1] = k, t
                    count += 1
    return times[:count]


@numba.njit(cache=True, nogil=True)
def _single(power: NDArray[np.float32], floor: float) -> FloatArray:
    """Return the row, template and x of each of one detector's values above `floor`."""
    found = np.empty((power.size, 3))
    count = 0
    for k in range(power.shape[0]):
        for x in power[k]:
            if x > floor:
                found[count, 0], found[count, 2] = _row(float(x))
                found[count, 1] = k
                count += 1
    return found[:count]


@dataclass(frozen=True, eq=False)
class Network:
    """How the observing detectors see each template from each of a sample of sources.

    Parameters
    ----------
    lags, starts
        The distinct delays in samples, (cell, detector), and the first source of each cell.
    filters
        ``conj(u)``, (template, source, detector).
    columns
        The bin of ``ln(A^2 / P)``, (template, source).
    prior
        The weight of each template.
    shares
        The weight of each (template, bin): in each detector alone, and last in the network.
    lookup
        The table's column for each (bin, power).
    """

    lags: Indices
    starts: Indices
    filters: Series
    columns: Indices
    prior: FloatArray
    shares: FloatArray
    lookup: Indices

    @classmethod
    def build(cls, amplitude: ComplexArray, lags: Indices, prior: FloatArray) -> "Network":
        """Take the SNR at unit power, (template, source, detector), and each source's `lags`."""
        order = np.lexsort(lags.T)
        amplitude, lags = amplitude[:, order], lags[order]
        starts = np.r_[0, np.flatnonzero(np.diff(lags, axis=0).any(axis=1)) + 1, len(lags)]
        squares = np.moveaxis(amplitude.real**2 + amplitude.imag**2, -1, 0)
        squares = np.concatenate([squares, squares.sum(axis=0, keepdims=True)])
        squares = np.maximum(squares, 1e-7 * squares.max())
        bins = np.round(np.log(squares) / _STEP).astype(np.intp)
        offsets = np.arange(bins.min(), bins.max() + 1)
        bins -= offsets[0]
        counts = np.array([[np.bincount(b, minlength=len(offsets)) for b in own] for own in bins])
        steps = offsets[:, None] + np.round(np.log(POWERS) / _STEP).astype(np.intp)
        return cls(
            lags=lags[starts[:-1]],
            starts=starts,
            filters=(amplitude.conj() / np.sqrt(squares[-1, ..., None])).astype(np.complex64, "C"),
            columns=bins[-1],
            prior=prior,
            shares=counts * prior[:, None] / len(lags),
            lookup=np.clip(steps - _COLUMNS[0], 0, len(_COLUMNS) - 1),
        )

    def ln_mean(self, rows: Indices, loud: FloatArray, peak: float, rest: FloatArray) -> FloatArray:
        """Return ln Lambda from the weights `loud` in `rows`, over e^`peak`, and the `rest`."""
        table = _table()
        sums = loud.T @ table[rows] + np.outer(np.maximum(rest, 0) * np.exp(-peak), table[0])
        total = np.take_along_axis(sums, self.lookup, axis=1).sum(axis=0)
        return np.log(np.maximum(total, 1e-300)) + peak


def _ln_network(
    z: Series, power: NDArray[np.float32], reach: int, floor: float, network: Network
) -> FloatArray:
    times = _candidates(power, reach, floor)
    terms = (z, power, times, floor, network.lags, network.starts, network.filters, network.columns)
    found = np.empty((2**16, 4))
    if (count := _coherent(*terms, found)) > len(found):
        _coherent(*terms, found := np.empty((count, 4)))
    (row, column, template), x = found[:count, :3].T.astype(np.intp), found[:count, 3]
    weight = network.prior[template] / (network.starts[-1] * (z.shape[-1] - 2 * reach))
    peak, width = x.max(initial=0), len(network.lookup)
    rows = np.flatnonzero(np.bincount(row))
    cells = np.searchsorted(rows, row) * width + column
    loud = np.bincount(cells, weight * np.exp(x - peak), len(rows) * width).astype(float)
    rest = network.shares[-1].sum(axis=0) - np.bincount(column, weight, width)
    return network.ln_mean(rows, loud.reshape(-1, width), peak, rest)


def _ln_alone(
    power: NDArray[np.float32], n_times: int, shares: FloatArray, network: Network
) -> FloatArray:
    found = _single(power, max(_THRESHOLD, float(power.max()) - _NEGLIGIBLE))
    (row, template), x = found[:, :2].T.astype(np.intp), found[:, 2]
    weights, peak = shares[template] / n_times, x.max(initial=0)
    rest = shares.sum(axis=0) - weights.sum(axis=0)
    return network.ln_mean(row, weights * np.exp(x - peak)[:, None], peak, rest)


def ln_ratio(z: Series, reach: int, network: Network) -> FloatArray:
    """Return one segment's ln likelihood ratio at each of `POWERS`.

    `z` is (detector, template, time), and runs `reach` samples past both ends of the segment.
    """
    power = z.real**2 + z.imag**2
    floor = max(_THRESHOLD, float(power.max()) - _NEGLIGIBLE)
    together = _ln_network(z, power, reach, floor, network)
    n_times = z.shape[-1] - 2 * reach
    singles = (_ln_alone(p, n_times, network.shares[m], network) for m, p in enumerate(power))
    alone = max(singles, key=np.max)
    if (glitch := alone.max()) < _SUSPECT:
        return np.maximum(together, np.log(_LEAST))
    # One detector stands out. Over the others' noise the network's Lambda averages to its own,
    # so 1 + (together - alone) / glitch averages to 1, whatever that detector holds.
    return np.logaddexp(together - glitch, np.log(np.maximum(-np.expm1(alone - glitch), _LEAST)))
