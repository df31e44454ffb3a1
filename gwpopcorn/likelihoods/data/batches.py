"""Spectra in units of the noise PSD, a batch of segments at a time.

Products of strain powers underflow, so every likelihood works with the paper's P-hat of Eq. (18)
divided by the PSD.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.errors import InputError
from gwpopcorn.schema import (
    SPECTRA,
    ComplexArray,
    FloatArray,
    check_values,
)

__all__ = ["BANK_VARIABLES", "BATCH_SIZE", "Batch", "BatchReader", "pairs_of"]

BATCH_SIZE = 512  # segments; the tables of a batch then stay in the processor's cache
BANK_VARIABLES = (
    *(f"bank_{name}" for name in ("ln_sum", "snr", "sensitivity", "single_ln_sum", "single_snr")),
    *("bank_time", "bank_chirp_mass", "gps_start"),
)
_FAINTEST_SINGLE = 1e-43  # single precision has steps of 1% here


def pairs_of(n_detectors: int) -> NDArray[np.intp]:
    """Return the two detector indices of each baseline."""
    return np.array(list(combinations(range(n_detectors), 2)))


@dataclass(frozen=True)
class Batch:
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
    bank
        The same for a bank's sums, which have segments along their first axis.
    """

    auto: FloatArray
    cross: ComplexArray
    inverse_noise: FloatArray
    n_averages: FloatArray
    filtered: Mapping[str, FloatArray] = field(default_factory=dict)
    bank: Mapping[str, FloatArray] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.auto.shape[-1]

    @property
    def observing(self) -> NDArray[np.bool_]:
        """Whether there are data, (detector, segment)."""
        return self.inverse_noise[:, 0] > 0

    def take(self, segments: NDArray[np.intp]) -> "Batch":
        """Return the powers of the chosen segments."""
        arrays = {name: getattr(self, name).take(segments, axis=-1) for name in _PER_SEGMENT}
        return Batch(**arrays, n_averages=self.n_averages)

    @staticmethod
    def join(batches: "list[Batch]") -> "Batch":
        """Return one batch with the powers of all."""
        arrays = {
            name: np.concatenate([getattr(batch, name) for batch in batches], axis=-1)
            for name in _PER_SEGMENT
        }
        return Batch(**arrays, n_averages=batches[0].n_averages)

    def with_noise_scaled(self, scale: FloatArray) -> "Batch":
        """Return the batch with its noise multiplied by `scale`.

        That is (detector), (detector, segment) or (detector, frequency, segment).
        """
        scale = scale if scale.ndim == 3 else scale.reshape(len(scale), 1, -1)
        factor = np.where(self.observing[:, None], 1 / scale, 1.0)
        first, second = pairs_of(len(scale)).T
        return replace(
            self,
            auto=self.auto * factor,
            cross=self.cross * np.sqrt(factor[first] * factor[second]),
            inverse_noise=self.inverse_noise * factor,
            filtered={n: a * factor[:, 0] for n, a in self.filtered.items() if "template" in n},
        )


_PER_SEGMENT = ("auto", "cross", "inverse_noise")


@dataclass(frozen=True)
class BatchReader:
    """Cuts spectra into batches, with the detectors in alphabetical order. It holds no data.

    Parameters
    ----------
    source
        What to call the spectra in a message.
    detectors, baselines
        The index of each in the Dataset, and for a baseline whether its detectors are swapped.
    """

    source: str
    detectors: tuple[int, ...]
    baselines: tuple[tuple[int, bool], ...]

    def values(self, part: xr.Dataset, name: str, *dims: str) -> NDArray[Any]:
        """Return a checked variable in the order `dims`, with length 1 if it lacks the first."""
        variable = part.variables[name]
        values = variable.transpose(*(dim for dim in dims if dim in variable.dims)).values
        check_values(name, values, self.source)
        values = values.astype(complex if name == "cross_power" else float, copy=False)
        return values if values.ndim == len(dims) else values[None]

    def n_averages(self, part: xr.Dataset) -> FloatArray:
        """Return M, (segment, frequency), with one row if it is the same in all."""
        n_averages = self.values(part, "n_averages", "segment", "frequency")
        if not n_averages.any(axis=1).all():
            raise InputError(f"{self.source}: 'n_averages' is 0 at every frequency")
        return n_averages

    def bank_sums(self, part: xr.Dataset) -> dict[str, FloatArray]:
        """Return a bank's variables, and which detectors are ``observing``."""
        sums = {}
        for name in [*BANK_VARIABLES, *["observing"] * ("observing" in part)]:
            dims = SPECTRA[name].dims
            check_values(name, values := part.variables[name].transpose(*dims).values, self.source)
            sums[name] = values[..., list(self.detectors)] if "detector" in dims else values
        return {"observing": np.ones((part.sizes["segment"], len(self.detectors)))} | sums

    def batches(self, part: xr.Dataset) -> Iterator[Batch]:
        """Read some segments, and yield them in batches."""
        part = part.compute() if part.__dask_graph__() else part
        auto = self.values(part, "auto_power", "segment", "frequency", "detector")
        cross = self.values(part, "cross_power", "segment", "frequency", "baseline")
        noise = self.values(part, "noise_power", "segment", "frequency", "detector")
        for name in ("auto_power", "cross_power", "noise_power"):
            if part.variables[name].dtype.char in "fF" and noise.min() < _FAINTEST_SINGLE:
                raise InputError(
                    f"{self.source}: {name!r} is in single precision, where powers as low as "
                    f"{noise.min():.1g} underflow: compute and keep it in float64"
                )
        n_averages = self.n_averages(part)
        observing = np.ones((1, auto.shape[-1]))
        if "observing" in part:
            observing = self.values(part, "observing", "segment", "detector")
        filtered = {
            name: np.broadcast_to(
                self.values(part, name, "segment", "detector") * observing, auto.shape[::2]
            ).T[list(self.detectors)]
            for name in ("template_overlap", "template_norm")
            if name in part
        }
        bank = self.bank_sums(part) if "bank_ln_sum" in part else {}
        if "bank_ln_ratio" in part:
            filtered["bank_ln_ratio"] = self.values(
                part, "bank_ln_ratio", "segment", "bank_power"
            ).T

        # Runs joined by xr.concat may differ in their notches, and a batch has one set.
        changes = np.flatnonzero(np.diff(n_averages, axis=0).any(axis=1)) + 1
        edges = sorted({*range(0, len(auto), BATCH_SIZE), *changes, len(auto)})
        for start, stop in pairwise(edges):
            arrays: list[Any] = [auto, cross, noise, observing, n_averages]
            batch = self._batch(*(a[start:stop] if len(a) > 1 else a for a in arrays))
            own = {name: values[..., start:stop] for name, values in filtered.items()}
            yield replace(batch, filtered=own, bank={n: x[start:stop] for n, x in bank.items()})

    def _batch(
        self,
        auto: FloatArray,
        cross: ComplexArray,
        noise: FloatArray,
        observing: FloatArray,
        n_averages: FloatArray,
    ) -> Batch:
        shape = auto.shape[1::-1]
        batch = Batch(
            auto=np.empty((len(self.detectors), *shape)),
            cross=np.empty((len(self.baselines), *shape), dtype=complex),
            inverse_noise=np.empty((len(self.detectors), *shape)),
            n_averages=np.array(n_averages[0]),
        )
        roots = []
        for row, index in enumerate(self.detectors):
            present = observing[:, index] > 0
            batch.inverse_noise[row] = inverse = present / noise.T[index]
            np.multiply(auto.T[index], inverse, out=batch.auto[row])
            if not present.all():
                batch.auto[row] += ~present
            roots.append(np.sqrt(inverse))
        for row, (index, swapped), (first, second) in zip(
            batch.cross, self.baselines, combinations(roots, 2), strict=True
        ):
            np.multiply(
                cross.T[index].conj() if swapped else cross.T[index], first * second, out=row
            )
        return batch
