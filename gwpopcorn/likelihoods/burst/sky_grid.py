"""A small set of sources that stands for every direction, polarisation and inclination.

A source matters only through the detectors' relative amplitudes, phases and delays, and its overall
loudness. Many isotropic sources are therefore gathered into cells in those quantities, each cell
split until the network could barely tell its members apart.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from gwpopcorn.likelihoods.data.batches import pairs_of
from gwpopcorn.physics.detectors import source_response
from gwpopcorn.physics.sites import Site
from gwpopcorn.schema import FloatArray

__all__ = ["LOUDNESS_GROUPS", "SkyGrid", "sky_grid"]

LOUDNESS_GROUPS = 4  # a cell's sources are split by loudness, which correlates with the rest
_SOURCES = 2**16
_LOUDNESS_STEP = 0.04  # in ln |a|^2
# The fraction of the cross-power that the cells may lose, and the most cells, for a pair.
_AMPLITUDE_LOSS, _AMPLITUDE_CELLS = 0.005, 8
_PHASE_LOSS, _PHASE_CELLS = 0.012, 768


@dataclass(frozen=True)
class SkyGrid:
    """Cells of sources, in sets that have the same relative amplitudes.

    Parameters
    ----------
    ratios
        Each detector's power relative to the network's mean, (set, detector).
    starts
        The index of the first cell of each set, and then the number of cells.
    phases, delays
        The gain's phase at zero frequency, and the delay in s, (cell, detector).
    weights
        The fraction of each loudness group's sources in each cell, (group, cell).
    loudness, loudness_weights
        The network's mean of |a|^2, and its probability with each group, (group, loudness).
    """

    ratios: FloatArray
    starts: NDArray[np.intp]
    phases: FloatArray
    delays: FloatArray
    weights: FloatArray
    loudness: FloatArray
    loudness_weights: FloatArray


def _split(
    points: FloatArray, weights: FloatArray, cells: list[NDArray[np.intp]], loss: float, most: int
) -> list[list[NDArray[np.intp]]]:
    """Halve the cell with the largest weighted scatter until the total is `loss` or less."""
    heap: list[tuple[float, int, int, NDArray[np.intp], NDArray[np.bool_]]] = []

    def add(parent: int, members: NDArray[np.intp]) -> float:
        weight = weights[members]
        offsets = points[members] - weight @ points[members] / weight.sum()
        scatter = weight @ offsets**2
        side = offsets[:, scatter.argmax()] > 0
        heapq.heappush(heap, (-scatter.sum(), int(members[0]), parent, members, side))
        return scatter.sum()

    total = sum(add(parent, members) for parent, members in enumerate(cells))
    while total > loss and len(heap) < most:
        negative, _, parent, members, side = heapq.heappop(heap)
        total += negative + add(parent, members[side]) + add(parent, members[~side])
    return [[cell[3] for cell in heap if cell[2] == parent] for parent in range(len(cells))]


def sky_grid(detectors: Sequence[Site], frequency: FloatArray, gain: FloatArray) -> SkyGrid:
    """Return the grid for a network whose H / N, (detector, frequency), is `gain`."""
    first, second = pairs_of(len(detectors)).T
    information = (gain / gain.max())[first] * (gain / gain.max())[second]
    band = information.sum(axis=0) / information.sum()
    centre = band @ frequency
    width = np.sqrt(band @ (frequency - centre) ** 2)
    detector_weights = np.bincount(np.r_[first, second], np.tile(information.sum(axis=1), 2))
    # A pair that is alone in some segments needs its phases, even if a third is far more sensitive.
    detector_weights = np.maximum(detector_weights / information.sum(), 0.1)
    # Rounded, so that similar stretches of data share one grid. A loud burst is coherent over a
    # wider band than a faint one, hence the margin on the width.
    return _build(
        tuple(detectors),
        tuple(detector_weights.round(1)),
        float(np.round(centre / 5) * 5),
        float(np.ceil(1.2 * width / 5) * 5),
    )


@lru_cache(maxsize=16)
def _build(
    detectors: tuple[Site, ...],
    detector_weights: tuple[float, ...],
    centre: float,
    width: float,
) -> SkyGrid:
    gain, delay = source_response(detectors, qmc.Sobol(4, seed=0).random(_SOURCES))
    loudness = np.mean(np.abs(gain) ** 2, axis=1)
    ratios = np.abs(gain) ** 2 / loudness[:, None]
    # Weighting by power keeps the mean auto- and cross-powers right, and with them omega_gw.
    weights = loudness / loudness.sum()
    extra = 3 ** (len(detectors) > 2)

    points = np.sqrt(ratios / len(detectors))
    everything = [np.arange(_SOURCES)]
    most = _AMPLITUDE_CELLS * extra
    [sets] = _split(points, weights, everything, _AMPLITUDE_LOSS, most)

    best = int(np.argmax(detector_weights))
    delay = delay - delay[:, [best]]
    phasor = gain / gain[:, [best]] * np.exp(-2j * np.pi * centre * delay)
    typical = np.angle(weights @ (phasor / np.abs(phasor)))
    phase = typical + np.angle(phasor * np.exp(-1j * typical))
    importance = np.tile(np.sqrt(np.array(detector_weights) / 2), 2)
    points = np.c_[phase, 2 * np.pi * width * delay] * importance
    most = _PHASE_CELLS * extra
    cells_by_set = _split(points, weights, sets, _PHASE_LOSS, most)
    cells = [cell for cells in cells_by_set for cell in cells]

    def means(values: FloatArray, groups: list[NDArray[np.intp]]) -> FloatArray:
        return np.array([np.average(values[g], axis=0, weights=weights[g]) for g in groups])

    order = loudness.argsort()
    group = np.empty(_SOURCES, dtype=int)
    # Within a group, loudness is taken to be independent of the cell. That is least true near a
    # null of the antenna pattern, so the faint groups are the small ones: with equal power in each,
    # loud bursts gave an omega_burst up to 10% low.
    group[order] = np.sqrt(np.arange(_SOURCES) / _SOURCES) * LOUDNESS_GROUPS
    counts = np.array([np.bincount(group[cell], minlength=LOUDNESS_GROUPS) for cell in cells]).T
    levels, level = np.unique(np.round(np.log(loudness) / _LOUDNESS_STEP), return_inverse=True)
    joint = np.zeros((LOUDNESS_GROUPS, len(levels)))
    np.add.at(joint, (group, level), 1 / _SOURCES)
    return SkyGrid(
        ratios=means(ratios, sets),
        starts=np.cumsum([0, *map(len, cells_by_set)]),
        phases=means(phase + 2 * np.pi * centre * delay, cells),
        delays=means(delay, cells),
        weights=np.ascontiguousarray(counts / counts.sum(axis=1, keepdims=True)),
        loudness=np.exp(levels * _LOUDNESS_STEP),
        loudness_weights=joint,
    )
