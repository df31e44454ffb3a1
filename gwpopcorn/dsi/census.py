"""Counting the peaks in the data, in their time slides and among injections, by their strength.

At the local merger rate R, a peak of strength t has the odds R t of being a merger:

    t = (xi / R) kappa T / G,    V = (xi / R) sum_I kappa F_I / G_I,

in the symbols of `gwpopcorn.dsi.likelihood`. V is the data's sensitive volume-time, so R V mergers
should make a peak. Both are in Gpc^3 yr, for the population's own shape. Peaks are rare, so

    ln L = sum_peaks ln(1 + R t) - R V

in any part of the data. A histogram of t, with V, is then all that `gwpopcorn.dsi.checks` needs,
and those of separate epochs join. There is one for each

=======  ==========================================================================================
block    of time
source   the data, all their slides, the injections, and a slide of the injections
mass     light or heavy, whichever gives the peak the larger T
range    of SNR. Above a catalogue's cut, G is from a second fit of the glitches that has no cut
=======  ==========================================================================================
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import gammainc

from gwpopcorn.core.schema import FloatArray
from gwpopcorn.dsi.checks import HEAVY, SOURCES, STRENGTHS, Peaks
from gwpopcorn.dsi.model import BankModel
from gwpopcorn.dsi.population import Lattice, default_mergers, on_lattice
from gwpopcorn.dsi.segments import (
    BankSums,
    class_shares,
    cut_on_x,
    detector_snr,
    mean_snr,
    peaks_of,
    x_at,
)
from gwpopcorn.dsi.slides import READS, slid_sums
from gwpopcorn.dsi.terms import BankTerms
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.resolved import Unresolved
from gwpopcorn.likelihood.slides import parts_to_slide

__all__ = ["census"]

Indices = NDArray[np.intp]

_BLOCKS = 16  # enough for their scatter to give an error
_THRESHOLDS = (7.0, 8.0, 9.0, 10.0, 11.0, 12.0)  # between the ranges of SNR
# A peak is listed if it has odds of 0.01 at this rate, or at thrice these data's own upper limit.
# So a longer run, which finds another rate, still has every candidate.
_LISTED_ODDS, _HIGH_RATE = 0.01, 100.0
# A peak spreads over time, mass, and the delay and phase between detectors. One that hardly passes
# the threshold has too few terms to show its shape, so its top is taken to be this far above.
_PEAK_DIMENSIONS, _LEAST_TOP = 4, 1.0
_SMOOTHING = 2  # steps of power, over which two populations are compared


class _Found(NamedTuple):
    """Each row's `strength`, whether it is `heavy`, and the index of its `range` of SNR."""

    strength: FloatArray
    heavy: NDArray[np.bool_]
    range: Indices


@dataclass(frozen=True, eq=False)
class _Ranker:
    """Gives t and V for a search's `model`, with the `uncut` terms for peaks above its cut."""

    model: BankModel
    uncut: BankTerms
    population: Lattice

    @cached_property
    def snr(self) -> FloatArray:
        """The threshold at the bottom of each range."""
        return np.unique([0, *_THRESHOLDS, self.model.resolved_snr or 0])

    @cached_property
    def _edges(self) -> FloatArray:
        cut = (len(self.model.data.detectors), self.model.settings)
        return np.array([0, *(cut_on_x(x, *cut) for x in self.snr[1:]), np.inf])

    @cached_property
    def above(self) -> Indices:
        """For each range, 1 if it lies above the cut."""
        return (self._edges[:-1] >= self.model.cut).astype(np.intp)

    @cached_property
    def _groups(self) -> FloatArray:
        """Which classes are light and heavy, (mass, class), times xi / R."""
        heavy = np.sqrt(self.model.sources.edges[1:] * self.model.sources.edges[:-1]) > HEAVY
        return np.array([~heavy, heavy]) / (self.model.population.rate_per_duty_cycle or 1)

    @cached_property
    def _density(self) -> FloatArray:
        cells = self.uncut.cells
        density = cells.tables(self.population)[0].reshape(cells.shape[0], -1)
        return (self._groups[..., None] * density).reshape(2, -1).T

    def _fraction(self, limits: Sequence[tuple[float, float]]) -> FloatArray:
        cells = self.uncut.cells
        masses = np.array([cells.masses(*each) for each in limits])
        fraction = np.einsum(
            "cln,rcn,gc->clgr", cells.density(self.population), masses, self._groups
        )
        return fraction.reshape(-1, 2 * len(limits))

    def volumes(self, sums: BankSums) -> tuple[FloatArray, FloatArray]:
        """Return (xi / R) F, (segment, mass, range); and that of the mergers in a catalogue."""
        model, exposure = self.model, self.uncut.gaussian(sums).exposure
        loud = x_at(model.resolved_snr or np.inf, len(model.data.detectors), model.settings)
        volumes = exposure @ self._fraction([*pairwise(self._edges), (loud, np.inf)])
        volumes = volumes.reshape(len(volumes), 2, -1)
        return volumes[..., :-1], volumes[..., -1].sum(axis=1)

    def ln_noise(self, sums: BankSums) -> FloatArray:
        """Return ln G, (below and above the cut, segment, detector)."""
        return np.array([each.ln_noise(sums) for each in (self.model.terms, self.uncut)])

    def factors(self, sums: BankSums, ln_noise: FloatArray) -> FloatArray:
        """Return ln(kappa / G), (below and above the cut, segment)."""
        pairs = zip((self.model.terms, self.uncut), ln_noise, strict=True)
        return np.array([each.ln_factor(sums, own) for each, own in pairs])

    def __call__(self, sums: BankSums, factors: FloatArray) -> _Found:
        found = _Found(*(np.zeros(factors.shape[1], kind) for kind in (float, bool, np.intp)))
        if len(rows := np.flatnonzero(sums["bank_snr"].any(axis=1))):
            own = {name: values[rows] for name, values in sums.items()}
            x = (
                mean_snr(own["bank_ln_sum"], own["bank_snr"], self.model.sources.class_weights) ** 2
                / 2
            )
            found.range[rows] = ranges = np.searchsorted(self._edges[1:], x)
            light, heavy = self.uncut.gaussian(own).ln_signal(self._density)
            ln_strength = np.logaddexp(light, heavy) + factors[self.above[ranges], rows]
            found.strength[rows], found.heavy[rows] = (
                np.exp(ln_strength.clip(max=50)),
                heavy > light,
            )
        return found


@dataclass(frozen=True, eq=False)
class _Tally:
    """The histograms, for blocks of time from these `starts`."""

    starts: FloatArray
    peaks: FloatArray
    volume_time: FloatArray
    segments: FloatArray

    @classmethod
    def empty(cls, starts: FloatArray, n_ranges: int) -> "_Tally":
        shape = (len(starts), len(SOURCES), 2, n_ranges)
        return cls(
            starts, np.zeros((2, *shape, len(STRENGTHS))), *map(np.zeros, (shape, shape[:2]))
        )

    def blocks(self, sums: BankSums) -> Indices:
        return np.maximum(np.searchsorted(self.starts, sums["gps_start"], "right") - 1, 0)

    def count(self, source: str, sums: BankSums, found: _Found, weights: FloatArray) -> None:
        """Add the rows' `weights` and their squares, shared between the two nearest strengths."""
        blocks, column = self.blocks(sums), SOURCES.index(source)
        self.segments[:, column] += np.bincount(blocks, weights, len(self.starts))
        rows = np.flatnonzero(found.strength * weights)
        position = np.interp(
            found.strength[rows], np.r_[0, STRENGTHS], np.arange(-1, len(STRENGTHS))
        )
        below = np.minimum(np.floor(position), len(STRENGTHS) - 2).astype(np.intp)
        shares = (below + 1 - position) * (below >= 0), position - below
        for moment, peaks in enumerate(self.peaks[:, :, column], 1):
            for node, share in zip((below, below + 1), shares, strict=True):
                where = (blocks[rows], found.heavy[rows].astype(np.intp), found.range[rows], node)
                np.add.at(peaks, where, share * weights[rows] ** moment)

    def expose(self, source: str, sums: BankSums, volumes: FloatArray) -> None:
        """Add the segments' `volumes`, (segment, mass, range)."""
        np.add.at(self.volume_time[:, SOURCES.index(source)], self.blocks(sums), volumes)


def _parts(data: Data, *more: str) -> Iterator[tuple[slice, xr.Dataset]]:
    variables = data.variables(*READS, *more)
    return ((x, variables.isel(segment=x).compute()) for x in parts_to_slide(data.n_segments))


def _slides(
    ranker: _Ranker, data: Data, part: xr.Dataset, ln_noise: FloatArray, n_slides: int
) -> Iterator[tuple[Indices, BankSums, FloatArray, _Found]]:
    """Yield each slide's partners, its sums, its ln(kappa / G) and its peaks."""
    column = np.arange(len(data.detectors))
    for rows, sums in slid_sums(part, data.reader, data.segment_duration, n_slides):
        factors = ranker.factors(sums, ln_noise[:, rows, column])
        yield rows, sums, factors, ranker(sums, factors)


def _kept_part(sums: BankSums, weights: FloatArray, thresholds: FloatArray) -> FloatArray:
    """Return the part of each peak's evidence that is in terms above the classes' `thresholds`.

    For a Gaussian peak in 2 k dimensions, whose top is d above the threshold, that part is the
    incomplete gamma function P(k, d). The terms' mean x is d - k P(k + 1, d) / P(k, d) above it.
    """
    tops = np.linspace(_LEAST_TOP, 30, 300)
    parts, following = gammainc([[_PEAK_DIMENSIONS / 2], [_PEAK_DIMENSIONS / 2 + 1]], tops)
    means = tops - _PEAK_DIMENSIONS / 2 * following / parts
    kept = np.interp(sums["bank_snr"] ** 2 / 2 - thresholds, means, parts)
    return 1 / np.sum(class_shares(sums["bank_ln_sum"], sums["bank_snr"], weights) / kept, axis=1)


def _listed_peaks(model: BankModel, sums: BankSums, strength: FloatArray) -> dict[str, FloatArray]:
    rows = np.flatnonzero(strength > STRENGTHS[0])
    own = {name: values[rows] for name, values in sums.items()}
    peaks = peaks_of(own, model.sources.class_weights, model.settings)
    odds = strength[rows] / _kept_part(
        own, model.sources.class_weights, model.terms.cells.thresholds
    )
    listed = {name: peaks[name] for name in ("gps_time", "snr", "chirp_mass")}
    listed |= {"detector_snr": detector_snr(own, model.sources.class_weights)}
    return {
        f"peak_{n}": x for n, x in (listed | {"strength": strength[rows], "odds": odds}).items()
    }


def _reweighting(
    part: xr.Dataset, edges: FloatArray, wanted: Lattice, drawn: Lattice
) -> FloatArray:
    """Return how much commoner each injection is in the `wanted` population than in its own."""
    classes = np.digitize(part["injection_chirp_mass"].values, edges[1:-1])
    steps = on_lattice(np.log(np.maximum(part["injection_power"].values, 1e-300)))[0]
    densities = []
    for each in (wanted, drawn):
        padded = np.pad(each.probability, [(0, 0), (margin := 8 * _SMOOTHING,) * 2])
        smooth = ndimage.gaussian_filter1d(padded, _SMOOTHING)
        densities.append(
            smooth[classes, (steps - each.first + margin).clip(0, smooth.shape[1] - 1)]
        )
    return densities[0] / np.where(densities[1] > 0, densities[1], np.inf)


def _count_injections(ranker: _Ranker, tally: _Tally, injected: Data) -> FloatArray:
    """Add the injections and their slide, and return how many there are in each block."""
    counts, model = np.zeros(len(tally.starts)), ranker.model
    drawn = default_mergers(tuple(model.sources.edges), model.data.segment_duration)
    for _, part in _parts(injected, "injection_weight", "injection_chirp_mass", "injection_power"):
        sums, holds = injected.reader.filtered(part), part["injection_weight"].values > 0
        weights = part["injection_weight"].values * _reweighting(
            part, model.sources.edges, ranker.population, drawn
        )
        weights /= model.population.rate_per_duty_cycle
        ln_noise = ranker.ln_noise(sums)
        found = ranker(sums, ranker.factors(sums, ln_noise))
        tally.count("injections", sums, found, weights)
        # Not over G, which the injection itself raises. The mean of 1 / G in noise is 1.
        kappa = np.exp(ranker.factors(sums, 0 * ln_noise))[ranker.above].T
        tally.expose(
            "injections", sums, ranker.volumes(sums)[0] * (holds[:, None] * kappa)[:, None]
        )
        counts += np.bincount(tally.blocks(sums), holds, len(counts))
        for rows, slid, _, peaks in _slides(ranker, injected, part, ln_noise, 1):
            own = (weights * (1 - ranker.above[found.range]))[rows] * slid["observing"]
            tally.count("slid injections", slid, peaks, own.sum(axis=1))
    return counts


def census(
    model: BankModel, unresolved: Unresolved, n_slides: int, injected: Data | None
) -> dict[str, Any]:
    """Return the variables ``census_...`` and ``peak_...`` of a search's result."""
    whole = unresolved.whole
    population = model.sources.lattice(model.population.predicted_omega or 1, {})
    uncut = model.terms
    if model.resolved_snr is not None:
        uncut = model.terms_below(whole, np.inf)
    ranker, times = _Ranker(model, uncut, population), np.sort(whole.gps_start)
    starts = np.array([x[0] for x in np.array_split(times, min(_BLOCKS, len(times)))])
    tally, loud_volume, listed = _Tally.empty(starts, len(ranker.snr)), 0 * starts, []
    searched = np.isin(whole.gps_start, model.data.gps_start)
    catalogued = np.zeros(len(times), bool) if unresolved.listed is None else unresolved.listed

    for own, part in _parts(whole):
        sums = whole.reader.filtered(part)
        ln_noise, (volumes, loud) = ranker.ln_noise(sums), ranker.volumes(sums)
        found = ranker(sums, factors := ranker.factors(sums, ln_noise))
        counted = np.maximum(searched[own], ranker.above[found.range], dtype=float)
        tally.count("data", sums, found, counted)
        exposure = (searched[own] * np.exp(factors))[ranker.above].T
        tally.expose("data", sums, volumes * exposure[:, None])
        loud_volume += np.bincount(tally.blocks(sums), loud, len(starts))
        listed.append(_listed_peaks(model, sums, found.strength))
        # A slid peak below the cut counts only if the search has its segments. One above it may
        # come from any that the catalogue does not list, since a loud glitch is in the data too.
        allowed, exposure = np.array([searched[own], ~catalogued[own]]), 0 * factors
        for rows, slid, factors, peaks in (
            _slides(ranker, whole, part, ln_noise, n_slides) if n_slides else ()
        ):
            kept = np.asarray(allowed[:, rows].all(axis=2))
            weights = kept[ranker.above[peaks.range], np.arange(len(rows))]
            tally.count("slides", slid, peaks, 1.0 * weights)
            exposure[:, rows[:, 0]] += kept * np.exp(factors)
        tally.expose("slides", sums, volumes * exposure[ranker.above].T[:, None])

    mergers = np.array(unresolved.attrs.get("resolved", []))
    latest = times[np.maximum(np.searchsorted(times, mergers, "right") - 1, 0)]
    mergers = mergers[(latest <= mergers) & (mergers < latest + whole.segment_duration)]
    counts = _count_injections(ranker, tally, injected) if injected else 0 * starts
    rate = Peaks(tally.peaks[0, :, 0].sum(axis=(0, 1, 2)), tally.volume_time[:, 0].sum()).interval
    fields = {name: np.concatenate([each[name] for each in listed]) for name in listed[0]}
    kept = fields["peak_odds"] * max(3 * rate[-1], _HIGH_RATE) > _LISTED_ODDS
    return {name: values[kept] for name, values in fields.items()} | {
        "peak_detector": whole.detectors,
        "census_gps": starts,
        "census_source": list(SOURCES),
        "census_snr": ranker.snr,
        "census_strength": STRENGTHS,
        "census_peaks": tally.peaks[0].astype(np.float32),
        "census_squares": tally.peaks[1].astype(np.float32),
        "census_volume_time": tally.volume_time,
        "census_segments": tally.segments,
        "census_injections": counts,
        "census_catalogued": np.bincount(tally.blocks({"gps_start": mergers}), None, len(starts)),
        "census_catalogue_volume_time": loud_volume * (unresolved.listed is not None),
    }
