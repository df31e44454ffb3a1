"""Dividing the blocks among Dask tasks, each of which reads only the strain that it needs."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.conditioning.fine_sums import CellGroups
from gwpopcorn.conditioning.screening import StopBandError
from gwpopcorn.conditioning.segment_grid import stretches_near
from gwpopcorn.conditioning.slides import block_length
from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.scratch import Scratch
from gwpopcorn.io.segment_lists import overlapping, union
from gwpopcorn.spectra.accounts import paired
from gwpopcorn.spectra.blocks import MARGIN, Powers, block_powers, plain_powers
from gwpopcorn.spectra.plan import SpectraPlan
from gwpopcorn.strain.stretches import ForwardReader, LazySamples, NetworkStrain, Stretch

__all__ = ["GatheredPowers", "gather"]

# A task has this many blocks, or fewer if they pass this many samples of a detector. It then runs
# on to where a file starts, since inflating a file from its middle costs as much as from its start.
_BLOCKS = 16
_SAMPLES = 2**23
_MOST_BLOCKS = 64
_FRAMES = 4  # in a task, if that stays within the most blocks
_PLAIN_SAMPLES = 2**21  # read at once where there is no filter, and so no need for blocks
_READ_MARGIN = MARGIN + 1  # s, with room for rounding to samples
_MASKS = {"finite", "ungated", "noisy", "filled"}
_NOT_BY_SEGMENT = {"gates", "cells", "cell_sums"}


class GatheredPowers(NamedTuple):
    """The `Powers` of a whole run.

    Parameters
    ----------
    rows
        ``auto``, ``cross``, any ``filter_psd`` and what the templates measured.
    masks
        ``finite``, ``ungated``, ``noisy``, and ``filled`` for a stretch of zeros.
    gates
        The GPS intervals of each detector's automatic gates.
    fine
        The rows of `CellGroups`, for the segments in which two or more detectors are ``ungated``.
    """

    rows: Scratch
    masks: dict[str, NDArray[np.bool_]]
    gates: dict[str, FloatArray]
    fine: Scratch


@dataclass(frozen=True, eq=False)
class _TaskInput:
    """One task's segment `numbers` and strain, which the next task takes up if `continued`."""

    strain: NetworkStrain
    numbers: NDArray[np.int64]
    continued: bool


@dataclass(frozen=True, eq=False)
class _PowersTask:
    """Computes the powers of a `_TaskInput`, by a `plan` that has no strain of its own."""

    plan: SpectraPlan

    def __dask_tokenize__(self) -> object:
        from dask.tokenize import tokenize

        return tokenize(self.plan.filters)

    def __call__(self, task: _TaskInput) -> Arrays:
        try:
            parts = list(self._parts(task))
        except StopBandError as found:
            # Results come back in order, and exceptions do not. So as a result, the band that is
            # left does not depend on the workers.
            return {"stop_bands": np.array(json.dumps(found.args[0]))}
        if len(parts) == 1:
            return parts[0]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _parts(self, task: _TaskInput) -> Iterator[Powers]:
        """Read and screen the strain a piece at a time, and yield the powers that are wanted."""
        plan, reader = self.plan, ForwardReader()
        duration = plan.bins.segment_duration
        length = block_length(duration)
        step = length
        if self._is_plain:
            step *= _blocks_within(_PLAIN_SAMPLES, task.strain, plan.bins)
        blocks = np.unique(task.numbers // length)
        for unbroken in np.split(blocks, np.flatnonzero(np.diff(blocks) > 1) + 1):
            whole = range(unbroken[0] * length, (unbroken[-1] + 1) * length)
            for piece in _split(whole, step):
                strain = {
                    name: [replace(x, values=reader.load(x.values)) for x in stretches]
                    for name, stretches in _near(task.strain, piece, duration).items()
                }
                reader.release()
                zeros = plan.screen.apply(strain)
                for segments, powers in self._powers(strain, piece):
                    starts = np.array(segments) * duration
                    touched = [overlapping(starts, duration, times) for times in zeros]
                    powers["filled"] = np.column_stack(touched) & ~powers["finite"]
                    first, last = np.searchsorted(task.numbers, [segments.start, segments.stop])
                    if last - first < len(segments):
                        for name in powers.keys() - _NOT_BY_SEGMENT:
                            powers[name] = powers[name][task.numbers[first:last] - segments.start]
                    yield powers
        # The last task to use a file reads on to its end.
        reader.finish(verify=not task.continued)

    @property
    def _is_plain(self) -> bool:
        return not (self.plan.curves or self.plan.templates or self.plan.keeps_phases)

    def _powers(self, strain: NetworkStrain, segments: range) -> Iterator[tuple[range, Powers]]:
        """Yield the powers of some whole blocks: together if they can be, or else one by one."""
        length = block_length(self.plan.bins.segment_duration)
        plain = self._is_plain and plain_powers(self.plan.bins, strain, segments)
        if plain:
            yield segments, plain
        elif len(segments) == length:
            yield segments, block_powers(self.plan, strain, segments)
        else:
            for block in _split(segments, length):
                yield from self._powers(strain, block)


def _split(segments: range, size: int) -> list[range]:
    return [segments[start : start + size] for start in range(0, len(segments), size)]


def _block_seconds(bins: Bins) -> float:
    return block_length(bins.segment_duration) * bins.segment_duration


def _blocks_within(n_samples: int, strain: NetworkStrain, bins: Bins) -> int:
    rate = max((x.rate for x in chain(*strain.values())), default=1)
    return int(np.clip(n_samples / (rate * _block_seconds(bins)), 1, _BLOCKS))


def _near(strain: NetworkStrain, segments: range, duration: float) -> NetworkStrain:
    """Return the strain with only the samples that the blocks of `segments` can read."""
    start, end = segments.start * duration - _READ_MARGIN, segments.stop * duration + _READ_MARGIN
    return {
        name: [
            replace(x, values=_samples(x).window(x.index(start), x.index(end)), source="")
            for x in stretches_near(stretches, segments, duration, MARGIN)
        ]
        for name, stretches in strain.items()
    }


def _samples(stretch: Stretch) -> LazySamples:
    values = stretch.values
    return values if isinstance(values, LazySamples) else LazySamples.of(values, len(values))


def _file_starts(stretches: Sequence[Stretch]) -> list[float]:
    unread = [x for x in stretches if isinstance(x.values, LazySamples)]
    return [x.start + index / x.rate for x in unread for index in x.values.starts]


def _seconds_per_file(stretches: Sequence[Stretch]) -> float:
    return sum(x.end - x.start for x in stretches) / max(len(_file_starts(stretches)), 1)


def _grain_seconds(stretches: Sequence[Stretch]) -> float:
    """Return the median duration that must be decoded to reach one sample: a frame, in GWF."""
    return float(np.median([n / x.rate for x in stretches for n in _samples(x).grains] or 0))


def _first_blocks(strain: NetworkStrain, blocks: NDArray[np.int64], bins: Bins) -> list[int]:
    """Return where among the sorted `blocks` each task starts. It is the same on any cluster."""
    seconds = _block_seconds(bins)
    size = _blocks_within(_SAMPLES, strain, bins)
    files = _file_starts(max(strain.values(), key=_seconds_per_file))
    if not files:
        return list(range(0, len(blocks), size))
    # A frame is decoded whole, so the one at which two tasks meet is decoded twice.
    size = int(
        np.clip(_FRAMES * max(map(_grain_seconds, strain.values())) / seconds, size, _MOST_BLOCKS)
    )
    # A task starts just inside a file, so that it has no need of the one before.
    preferred = np.searchsorted(blocks * seconds, np.add(files, _READ_MARGIN))
    preferred = np.append(preferred, len(blocks))
    starts = [0]
    while starts[-1] + size < len(blocks):
        following = int(preferred[np.searchsorted(preferred, starts[-1] + size)])
        starts.append(min(following, starts[-1] + _MOST_BLOCKS))
    return [start for start in starts if start < len(blocks)]


def gather(
    plan: SpectraPlan,
    strain: NetworkStrain,
    numbers: NDArray[np.int64],
    runner: Runner,
    folder: Path | None,
) -> GatheredPowers:
    """Compute the powers of the segments `numbers`, and keep them in any scratch `folder`."""
    bins, length = plan.bins, block_length(plan.bins.segment_duration)
    blocks, places = np.unique(numbers // length, return_index=True)
    starts = places[_first_blocks(plan.strain, blocks, bins)]
    tasks = np.split(numbers, starts[1:])

    def prepare(wanted: NDArray[np.int64]) -> _TaskInput:
        first, following = wanted[0] // length, wanted[-1] // length + 1
        near = _near(strain, range(first * length, following * length), bins.segment_duration)
        return _TaskInput(near, wanted, continued=following in blocks)

    rows, fine = Scratch(len(numbers), folder), Scratch(len(numbers), folder)
    masks, groups, gates = Scratch(len(numbers)), CellGroups(bins, fine), []
    results = runner.map(_PowersTask(replace(plan, strain={})), tasks, "Computing spectra", prepare)
    for powers, wanted in zip(results, tasks, strict=True):
        if "stop_bands" in powers:
            raise StopBandError(json.loads(powers["stop_bands"].item()))
        if "cells" in powers:
            grouped = paired(powers["ungated"])
            cross = powers["cross"] if grouped.all() else powers["cross"][grouped]
            groups.add(wanted[grouped], cross, powers["cells"], powers["cell_sums"])
        gates.append(powers["gates"])
        masks.append({name: powers[name] for name in powers.keys() & _MASKS})
        rows.append({name: powers[name] for name in powers.keys() - _MASKS - _NOT_BY_SEGMENT})
    groups.finish()
    listed = np.concatenate(gates)
    by_detector = {name: union(listed[listed[:, 0] == i, 1:]) for i, name in enumerate(strain)}
    return GatheredPowers(rows, masks.arrays, by_detector, fine)
