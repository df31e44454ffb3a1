"""A spectra Dataset as the kernels want it: checked, in units of the noise, block by block."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.errors import InputError
from gwpopcorn.physics.detectors import overlap_reduction
from gwpopcorn.physics.spectrum import Spectrum, bin_average
from gwpopcorn.schema import (
    ComplexArray,
    FloatArray,
    baseline_names,
    check_spectra,
    check_values,
    source_of,
)

__all__ = ["Block", "Data", "pairs_of"]

BLOCK_SIZE = 512  # segments; the tables of a block then stay in the processor's cache
PART_SIZE = 16 * BLOCK_SIZE  # segments read at once
SAMPLE_PARTS = 8  # parts, spread over the run, that stand for all of it when a model is set up


def pairs_of(n_detectors: int) -> NDArray[np.intp]:
    """Return the two detector indices of each baseline."""
    return np.array(list(combinations(range(n_detectors), 2)))


@dataclass(frozen=True)
class Block:
    """The spectra of some segments, in units of their noise.

    Segments run along the last axis, so that the innermost loop of every kernel is long.

    Parameters
    ----------
    auto
        Auto-power over noise, (detector, frequency, segment); 1 where a detector is absent.
    cross
        Cross-power over the geometric mean of the two noises, (baseline, frequency, segment).
    inverse_noise
        (detector, frequency, segment). It is 0 where a detector is absent, which removes that
        detector from every likelihood exactly.
    n_averages
        The paper's M, for each frequency.
    filtered
        DSI's matched-filter outputs, by name, if the Dataset has them.
    """

    auto: FloatArray
    cross: ComplexArray
    inverse_noise: FloatArray
    n_averages: FloatArray
    filtered: Mapping[str, FloatArray] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.auto.shape[-1]

    @property
    def observing(self) -> NDArray[np.bool_]:
        """Whether there are data, (detector, segment)."""
        return self.inverse_noise[:, 0] > 0

    def take(self, segments: NDArray[np.intp]) -> "Block":
        """Return the powers of the chosen segments."""
        arrays = {name: getattr(self, name).take(segments, axis=-1) for name in _PER_SEGMENT}
        return Block(**arrays, n_averages=self.n_averages)

    @staticmethod
    def join(blocks: "list[Block]") -> "Block":
        """Return one block with the powers of all."""
        arrays = {
            name: np.concatenate([getattr(block, name) for block in blocks], axis=-1)
            for name in _PER_SEGMENT
        }
        return Block(**arrays, n_averages=blocks[0].n_averages)

    def with_noise_scaled(self, scale: FloatArray) -> "Block":
        """Return the block with its noise multiplied by `scale`, (detector[, segment])."""
        factor = np.where(self.observing, 1 / scale.reshape(len(scale), -1), 1.0)[:, None]
        first, second = pairs_of(len(scale)).T
        return replace(
            self,
            auto=self.auto * factor,
            cross=self.cross * np.sqrt(factor[first] * factor[second]),
            inverse_noise=self.inverse_noise * factor,
            filtered={n: a * factor[:, 0] for n, a in self.filtered.items() if "template" in n},
        )


_PER_SEGMENT = ("auto", "cross", "inverse_noise")


class Data:
    """Hands out the blocks of a spectra Dataset, with its detectors in alphabetical order."""

    def __init__(self, spectra: xr.Dataset) -> None:
        self.spectra = spectra = check_spectra(spectra)
        self.source = source_of(spectra)
        self.n_segments: int = spectra.sizes["segment"]
        self.colocated = bool(spectra.attrs["colocated"])
        self.segment_duration = float(spectra.attrs["segment_duration"])
        self._match_labels()
        self.frequency = self._values(spectra, "frequency", "frequency")
        self.gps_start = self._values(spectra, "gps_start", "segment")
        self.n_averages = self._n_averages(spectra.isel(segment=slice(1)))[0]

    def _match_labels(self) -> None:
        names = [str(name) for name in self.spectra["detector"].values]
        baselines = [str(name) for name in self.spectra["baseline"].values]
        if len(set(names)) < len(names):
            raise InputError(f"{self.source} lists a detector twice: {', '.join(names)}")
        paired = {name for baseline in baselines for name in baseline.split("-")}
        self.detectors = sorted(set(names) & paired)
        if len(self.detectors) < 2:
            raise InputError(
                f"{self.source} needs two detectors and their baseline, but has detectors "
                f"{names} and baselines {baselines}"
            )
        self._detector_index = [names.index(name) for name in self.detectors]
        self.baselines = baseline_names(self.detectors)
        self._baseline_index = []
        for first, second in combinations(self.detectors, 2):
            swapped = f"{first}-{second}" not in baselines
            label = f"{second}-{first}" if swapped else f"{first}-{second}"
            if label not in baselines:
                raise InputError(
                    f"{self.source}: 'cross_power' lacks the baseline {first}-{second}"
                )
            self._baseline_index.append((baselines.index(label), swapped))

    def _values(self, part: xr.Dataset, name: str, *dims: str) -> NDArray[Any]:
        variable = part.variables[name]
        values = variable.transpose(*(dim for dim in dims if dim in variable.dims)).values
        check_values(name, values, self.source)
        values = values.astype(complex if name == "cross_power" else float, copy=False)
        return values if values.ndim == len(dims) else values[None]

    def _n_averages(self, part: xr.Dataset) -> FloatArray:
        n_averages = self._values(part, "n_averages", "segment", "frequency")
        if not n_averages.any(axis=1).all():
            raise InputError(f"{self.source}: 'n_averages' is 0 at every frequency")
        return n_averages

    def binned(self, spectrum: Spectrum) -> FloatArray:
        """Return the signal's power per unit amplitude in each bin."""
        return bin_average(spectrum.power, self.frequency, self.n_averages, self.segment_duration)

    def binned_overlap(self, spectrum: Spectrum) -> FloatArray:
        """Return the power-weighted overlap reduction function, (baseline, frequency)."""
        if self.colocated:
            return np.ones((len(self.baselines), len(self.frequency)))

        def cross_power(baseline: str) -> FloatArray:
            return bin_average(
                lambda f: overlap_reduction(baseline, f) * spectrum.power(f),
                *(self.frequency, self.n_averages, self.segment_duration),
            )

        power = self.binned(spectrum)
        return np.array([cross_power(name) for name in self.baselines]) / np.where(power, power, 1)

    @property
    def parts(self) -> list[slice]:
        """The runs of segments that are read at once."""
        return [slice(start, start + PART_SIZE) for start in range(0, self.n_segments, PART_SIZE)]

    def blocks(self, segments: slice) -> Iterator[Block]:
        """Read the chosen segments, and yield them in blocks."""
        part = self.spectra.isel(segment=segments).compute()
        auto = self._values(part, "auto_power", "segment", "frequency", "detector")
        cross = self._values(part, "cross_power", "segment", "frequency", "baseline")
        noise = self._values(part, "noise_power", "segment", "frequency", "detector")
        n_averages = self._n_averages(part)
        observing = np.ones((1, auto.shape[-1]))
        if "observing" in part:
            observing = self._values(part, "observing", "segment", "detector")
        filtered = {
            name: np.broadcast_to(
                self._values(part, name, "segment", "detector") * observing, auto.shape[::2]
            ).T[self._detector_index]
            for name in ("template_overlap", "template_norm")
            if name in part
        }
        if "bank_ln_ratio" in part:
            filtered["bank_ln_ratio"] = self._values(
                part, "bank_ln_ratio", "segment", "bank_power"
            ).T

        # Runs joined by xr.concat may differ in their notches, and a block has one set.
        changes = np.flatnonzero(np.diff(n_averages, axis=0).any(axis=1)) + 1
        edges = sorted({*range(0, len(auto), BLOCK_SIZE), *changes, len(auto)})
        for start, stop in pairwise(edges):
            arrays: list[Any] = [auto, cross, noise, observing, n_averages]
            block = self._block(*(a[start:stop] if len(a) > 1 else a for a in arrays))
            yield replace(block, filtered={n: a[..., start:stop] for n, a in filtered.items()})

    def _block(
        self,
        auto: FloatArray,
        cross: ComplexArray,
        noise: FloatArray,
        observing: FloatArray,
        n_averages: FloatArray,
    ) -> Block:
        index = self._detector_index
        present = observing.T[index, None] > 0
        inverse_noise = present / noise.T[index]
        root = np.sqrt(inverse_noise)
        first, second = pairs_of(len(index)).T
        cross = np.array([cross.T[i].conj() if c else cross.T[i] for i, c in self._baseline_index])
        auto = np.ascontiguousarray(auto.T[index] * inverse_noise + ~present)
        return Block(
            auto=auto,
            cross=np.ascontiguousarray(cross * (root[first] * root[second])),
            inverse_noise=np.array(np.broadcast_to(inverse_noise, auto.shape), order="C"),
            n_averages=np.array(n_averages[0]),
        )

    def all_blocks(self) -> Iterator[Block]:
        """Yield every block, in order."""
        for part in self.parts:
            yield from self.blocks(part)

    def sample(self) -> Iterator[Block]:
        """Yield the blocks of a bounded, evenly spread sample of the run."""
        parts = self.parts
        for index in np.unique(np.linspace(0, len(parts) - 1, SAMPLE_PARTS).round().astype(int)):
            yield from self.blocks(parts[index])

    @cached_property
    def typical_inverse_noise(self) -> FloatArray:
        """One over the noise, (detector, frequency), at good times. It sets the grids' steps."""
        noise = self.spectra[["noise_power"]]
        if "segment" in noise["noise_power"].dims:
            starts = np.unique(np.linspace(0, max(self.n_segments - 16, 0), 8).astype(int))
            chosen = np.unique(np.minimum(starts[:, None] + np.arange(16), self.n_segments - 1))
            noise = noise.isel(segment=chosen)
        values = self._values(noise, "noise_power", "segment", "frequency", "detector")
        return 1 / np.quantile(values, 0.25, axis=0).T[self._detector_index]
