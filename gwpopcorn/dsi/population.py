"""From a population of mergers to a segment's T and F: docs/dsi.md, "The likelihood ratio".

A merger of optimal SNR A has the likelihood ratio ``exp(-A^2 / 2) I0(A sqrt(2 x))``, which is e^x
times the density of x at that A. So for a population in which the class c has the density p_c(x),
a segment of Gaussian noise has the evidence

    B = 1 + T - F,    T = sum_c S_c p_c(x_c) / q(x_c),    F = sum_c integral p_c(x) dx.

S_c is the class's sum in the spectra, x_c the mean x of its terms, and q = x^-2.5 the density that
the sum was made with. The integral runs from the class's threshold to any catalogue's cut, so F is
the fraction of all mergers that would show as a peak. The mean of T in noise is F.

`MergerSources` gives a population as a `Lattice` of classes and powers. `Cells.tables` turns that
into p / q on nodes in x and in the sensitivity, and `Cells.terms` turns segments into the sparse
rows that act on it. So T and F are linear in the population, and another population costs little.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import i0e, ndtr

from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.dsi.peaks import loud_sources
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.dsi.templates import POWER_AT
from gwpopcorn.likelihood.amplitude_rule import AmplitudeRule
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.physics.merger_grid import MergerGrid
from gwpopcorn.physics.populations import Amplitudes
from gwpopcorn.physics.waveforms import chirp_mass

__all__ = [
    "STEP",
    "Cells",
    "Lattice",
    "MergerSources",
    "Terms",
    "amplitude_sources",
    "default_mergers",
]

STEP = 0.125
"""That of every lattice here, in the ln of a power, a squared sensitivity or a squared SNR."""

_FAINTEST, _LOUDEST = -32, 184  # steps of the optimal SNR: 0.14 to 100,000
_FIRST = 22  # step of the first node in the observed SNR, 4
_SNR = np.exp(STEP / 2 * np.arange(_FIRST, _LOUDEST))
_PARTS = 16  # of a step, in the integrals over x
_WIDEST = 40  # steps to each side of the median sensitivity


def on_lattice(ln_values: FloatArray) -> tuple[NDArray[np.intp], FloatArray]:
    """Return the step below each value, and the share that goes to the one above."""
    below = np.floor(ln_values / STEP)
    return below.astype(np.intp), ln_values / STEP - below


@dataclass(frozen=True, eq=False)
class Lattice:
    """A population as the probability of each (class, power). The powers start at step `first`."""

    first: int
    probability: FloatArray

    @classmethod
    def of(cls, power: FloatArray, weights: FloatArray) -> "Lattice":
        """Share out `weights`, (class, `power`), between the nearest steps."""
        below, share = on_lattice(np.log(power))
        places, count = below - below.min(), np.ptp(below) + 2
        rows = [
            np.bincount(places, row * (1 - share), count)
            + np.bincount(places + 1, row * share, count)
            for row in weights
        ]
        return cls(int(below.min()), np.array(rows))


@cache
def _parts() -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the edges in SNR of fine intervals, the nodes' hats on them, and their q dx."""
    position = np.arange((len(_SNR) - 1) * _PARTS + 1) / _PARTS
    edges = _SNR[0] * np.exp(STEP / 2 * position)
    middles = (position[1:] + position[:-1]) / 2
    hats = np.maximum(1 - np.abs(middles[:, None] - np.arange(len(_SNR))), 0)
    return edges, hats, -np.diff((edges**2 / 2) ** -1.5) / 1.5


@cache
def _density(colocated: bool) -> FloatArray:
    """Return p / q, (step of the optimal SNR over all orientations, node)."""
    edges, hats, reference = _parts()
    optimal = np.exp(STEP / 2 * np.arange(_FAINTEST, _LOUDEST + 1))[:, None]
    snr = np.sqrt(edges[1:] * edges[:-1])
    rice = snr * np.exp(-((snr - optimal) ** 2) / 2) * i0e(snr * optimal) * np.diff(edges)
    # A loud source's density is narrower than the intervals, and Gaussian.
    masses = np.where(optimal < 30, rice, np.diff(ndtr(edges - np.hypot(optimal, 1))))
    table = masses @ hats / (reference @ hats)
    if colocated:
        return table
    # Every network's gains are taken to be spread like these, about the mean of their cube.
    gain, _, weights = loud_sources(("H1", "L1"), False, DSISettings.n_directions)
    size = np.linalg.norm(gain, axis=1)
    spread = Lattice.of(size**2 / (weights @ size**3) ** (2 / 3), weights[None])
    rows = np.arange(len(table)) + spread.first
    shifted = table[np.clip(rows + np.arange(spread.probability.size)[:, None], 0, len(table) - 1)]
    return np.tensordot(spread.probability[0], shifted, 1)


@dataclass(frozen=True, eq=False)
class Terms:
    """Some segments' T and F as sparse matrices, which act on `Cells.tables`.

    T is ``exp(ln_scale) * (signal @ density)``, and F is ``exposure @ fraction``.
    """

    signal: Any
    ln_scale: FloatArray
    exposure: Any

    def times(self, ln_factor: FloatArray) -> "Terms":
        """Return the terms with each segment's multiplied by a factor."""
        exposure = sparse.diags_array(np.exp(ln_factor)) @ self.exposure
        return Terms(self.signal, self.ln_scale + ln_factor, exposure)

    def ln_signal(self, density: FloatArray) -> FloatArray:
        """Return ln T, with segments along the last axis, and populations along any other."""
        return np.log(np.maximum((self.signal @ density).T, 1e-300)) + self.ln_scale

    def ln_ratio(self, density: FloatArray, fraction: FloatArray) -> FloatArray:
        """Return ln B, in the same layout."""
        unseen = np.maximum(1 - (self.exposure @ fraction).T, 1e-30)
        return np.logaddexp(self.ln_signal(density), np.log(unseen))


@dataclass(frozen=True, eq=False)
class Cells:
    """The nodes in (class, sensitivity, observed SNR) that some spectra need.

    Parameters
    ----------
    thresholds, ceiling
        The x above which each class's terms were summed, and that above which segments are cut.
    first, n_levels
        Each class's lowest step of the squared sensitivity, and how many there are.
    n_nodes
        How many nodes in the SNR hold the loudest segment.
    """

    thresholds: FloatArray
    ceiling: float
    first: NDArray[np.intp]
    n_levels: int
    n_nodes: int
    colocated: bool

    @classmethod
    def covering(
        cls,
        thresholds: FloatArray,
        sensitivity: FloatArray,
        loudest: float,
        colocated: bool,
        ceiling: float = np.inf,
    ) -> "Cells":
        """Take values of the `sensitivity`, (any, class), that include its extremes."""
        ends = np.zeros((2, len(thresholds)), np.intp)
        for column, values in zip(ends.T, sensitivity.T, strict=True):
            if len(steps := on_lattice(2 * np.log(values[values > 0], dtype=float))[0]):
                middle = int(np.median(steps))
                column[:] = np.clip([steps.min(), steps.max()], middle - _WIDEST, middle + _WIDEST)
        n_nodes = int(np.clip(np.searchsorted(_SNR, loudest) + 1, 2, len(_SNR)))
        return cls(
            thresholds, ceiling, ends[0], int(np.ptp(ends, axis=0).max()) + 2, n_nodes, colocated
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of classes, of levels of the sensitivity, and of nodes in the SNR."""
        return len(self.thresholds), self.n_levels, self.n_nodes

    def to_ceiling(self) -> "Cells":
        """Return the cells with every node that F reaches."""
        count = min(int(np.searchsorted(_SNR**2 / 2, self.ceiling)) + 1, len(_SNR))
        return replace(self, n_nodes=max(self.n_nodes, count))

    @property
    def snr(self) -> FloatArray:
        """Every node's SNR, sqrt(2 x), including those beyond `n_nodes`."""
        return _SNR

    def masses(self, low: float = 0.0, high: float = np.inf) -> FloatArray:
        """Return the integral of q times each node's hat, (class, node), for x within limits."""
        edges, hats, _ = _parts()
        top = min(high, self.ceiling)
        x = np.minimum(np.maximum(edges**2 / 2, np.maximum(self.thresholds, low)[:, None]), top)
        return -np.diff(x**-1.5) / 1.5 @ hats

    @cached_property
    def _masses(self) -> FloatArray:
        return self.masses()

    def _at_levels(self, population: Lattice) -> FloatArray:
        """Return the probability of each (class, level, step of the optimal SNR)."""
        padded = np.pad(population.probability, [(0, 0), (1, 1)])
        steps = np.arange(_FAINTEST, _LOUDEST + 1) - np.arange(self.n_levels)[:, None]
        places = steps - (self.first + population.first - 1)[:, None, None]
        classes = np.arange(len(padded))[:, None, None]
        return padded[classes, places.clip(0, padded.shape[1] - 1)]

    def check(self, population: Lattice) -> None:
        """Raise `InputError` if most of `population` is louder than the tables reach."""
        steps = population.first + np.arange(population.probability.shape[1]) + self.first[:, None]
        if population.probability[steps > _LOUDEST].sum() > 0.5:
            raise InputError(
                f"the population has bursts of SNR above {_SNR[-1]:.0g}, where the bank's "
                "likelihood ratios stop: lower omega_max"
            )

    def density(self, population: Lattice) -> FloatArray:
        """Return p / q, (class, level, every node)."""
        return self._at_levels(population) @ _density(self.colocated)

    @cached_property
    def _fractions(self) -> FloatArray:
        return self._masses @ _density(self.colocated).T

    def tables(self, population: Lattice) -> tuple[FloatArray, FloatArray]:
        """Return p / q on the nodes, and F at each (class, level), both flattened."""
        probability = self._at_levels(population)
        fraction = np.einsum("cla,ca->cl", probability, self._fractions)
        flat = probability.reshape(-1, probability.shape[-1])
        return (flat @ _density(self.colocated)[:, : self.n_nodes]).ravel(), fraction.ravel()

    def columns(self, populations: Sequence[Lattice]) -> tuple[FloatArray, FloatArray]:
        """Return the two `tables`, with a column for each of `populations`."""
        density, fraction = zip(*map(self.tables, populations), strict=True)
        return np.column_stack(density), np.column_stack(fraction)

    def terms(self, ln_sum: FloatArray, snr: FloatArray, sensitivity: FloatArray) -> Terms:
        """Return the terms of segments with these variables of the spectra, (segment, class)."""
        count, (n_classes, n_levels, n_nodes) = len(snr), self.shape
        below, share = on_lattice(2 * np.log(np.maximum(sensitivity, 1e-30), dtype=float))
        below -= self.first
        # A segment far less sensitive than the rest tells nothing.
        seen = (sensitivity > 0) & (below >= 0)
        level = below.clip(0, n_levels - 2) + n_levels * np.arange(n_classes)
        across = np.stack([1 - share, share], axis=-1) * seen[..., None]
        pointers = 2 * n_classes * np.arange(count + 1)
        exposure = (across.ravel(), (level[..., None] + [0, 1]).ravel(), pointers)

        ln_sum = np.where(present := seen & (snr > 0), ln_sum.astype(float), -700)
        ln_scale, rows = ln_sum.max(axis=1), np.nonzero(present)[0]
        node, share = on_lattice(2 * np.log(np.clip(snr[present], *_SNR[[0, n_nodes - 1]])) - 1e-9)
        along = np.c_[1 - share, share] * np.exp(ln_sum[present] - ln_scale[rows])[:, None]
        corner = level[present] * n_nodes + (node - _FIRST).clip(0, n_nodes - 2)
        signal = (
            (across[present][..., None] * along[:, None]).ravel(),
            (corner[:, None] + [0, 1, n_nodes, n_nodes + 1]).ravel(),
            4 * np.r_[0, present.sum(axis=1).cumsum()],
        )
        return Terms(
            sparse.csr_array(signal, (count, n_classes * n_levels * n_nodes)),
            ln_scale,
            sparse.csr_array(exposure, (count, n_classes * n_levels)),
        )


# A population as the bank sees it: a probability for each class of template and each power.

_SPIN_STEP = 0.1  # between the mean spins at which the powers are worked out
_RANGE = 60.0  # e-folds below the loudest at which a power counts as none


def amplitude_sources(
    amplitudes: Amplitudes, omega_burst: float, omega_per_power: float, weights: FloatArray
) -> Lattice:
    """Return sources with the templates' own `weights` over the classes, whatever their power."""
    rule = AmplitudeRule.build(amplitudes, np.array([omega_burst]), np.zeros_like, 2)
    return Lattice.of(rule.omega / omega_per_power, np.outer(weights, rule.weights[0]))


@dataclass(frozen=True, eq=False)
class _Projection:
    """The matrix from the cells of a `MergerGrid` to a `Lattice` that starts at `first`."""

    first: int
    matrix: Any


class MergerSources:
    """Mergers on `grid`, in classes with these `edges` of chirp mass at the detector.

    The probabilities are per merger of the grid's own population, so at another shape their sum is
    the number of mergers, at the same local rate, over that population's.
    """

    def __init__(self, grid: MergerGrid, edges: FloatArray, segment_duration: float) -> None:
        self.grid, self._edges, self._duration = grid, np.asarray(edges), segment_duration
        self._projection = lru_cache(maxsize=8)(self._project)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.grid, self._edges, self._duration)

    @cached_property
    def _total(self) -> float:
        return float(self.grid.volumes().sum())

    @cached_property
    def _classes(self) -> NDArray[np.intp]:
        mass_1, mass_2 = (masses.ravel() for masses in self.grid.seen_masses)
        return np.digitize(chirp_mass(mass_1, mass_2), self._edges) - 1

    def _project(self, spin_steps: int) -> _Projection:
        spin = self.grid.binaries.spin_mean + _SPIN_STEP * spin_steps
        power = 2 / self._duration * self.grid.energy(POWER_AT, spin).ravel()
        n_classes = len(self._edges) - 1
        inside = (self._classes >= 0) & (self._classes < n_classes)
        cells = np.flatnonzero(inside & (power > np.exp(-_RANGE) * power.max()))
        below, share = on_lattice(np.log(power[cells]))
        first, count = int(below.min(initial=0)), int(np.ptp(below) + 2 if len(cells) else 1)
        rows = self._classes[cells] * count + below - first
        entries = (np.r_[1 - share, share], (np.r_[rows, rows + 1], np.r_[cells, cells]))
        return _Projection(first, sparse.csc_array(entries, (n_classes * count, len(power))))

    def _lattice(self, volumes: FloatArray, spin: float, louder: float) -> Lattice:
        """Interpolate between two spins, and between two steps of the factor `louder` on power."""
        position = (spin - self.grid.binaries.spin_mean) / _SPIN_STEP
        steps, shares = [], []
        for node in range(int(np.floor(position)), int(np.ceil(position)) + 1):
            projection = self._projection(node)
            share = (projection.matrix @ volumes.ravel()).reshape(len(self._edges) - 1, -1)
            if position == node and louder == 1:
                return Lattice(projection.first, share / self._total)
            steps.append(projection.first + np.arange(share.shape[1]))
            shares.append(share * (1 - abs(position - node)) / self._total)
        return Lattice.of(louder * np.exp(STEP * np.concatenate(steps)), np.hstack(shares))

    def at(self, shape: Mapping[str, float], louder: float = 1.0) -> Lattice:
        """Return the population of this `shape`, with every power multiplied by `louder`."""
        spin = shape.get("spin_mean", self.grid.binaries.spin_mean)
        return self._lattice(self.grid.volumes(shape), spin, louder)

    def by_redshift(self, shape: Mapping[str, float], louder: float = 1.0) -> list[Lattice]:
        """Return the same for each of the grid's redshifts alone."""
        spin = shape.get("spin_mean", self.grid.binaries.spin_mean)
        volumes = self.grid.volumes(shape)
        return [self._lattice(volumes * only, spin, louder) for only in np.eye(volumes.shape[-1])]


@lru_cache(maxsize=4)
def default_mergers(edges: tuple[float, ...], segment_duration: float) -> Lattice:
    """Return the default population, in classes with these `edges`."""
    return MergerSources(MergerGrid.of(BinaryPopulation()), np.array(edges), segment_duration).at(
        {}
    )
