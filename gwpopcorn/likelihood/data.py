"""A spectra Dataset as a search sees it: its layout, a sample of it, and passes over all of it."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, combinations, pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import gammaincinv

from gwpopcorn.conditioning.stop_bands import (
    Band,
    StopBand,
    describe,
    holds_noise,
    inside,
    merged,
    stop_bands,
)
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.runner import Arrays, Runner, loaded_parts
from gwpopcorn.core.schema import (
    SPECTRA,
    ComplexArray,
    FloatArray,
    baseline_names,
    encoded,
    filter_outputs,
    source_of,
)
from gwpopcorn.core.validation import check_values
from gwpopcorn.io.box import check_open
from gwpopcorn.io.joining import reconciled
from gwpopcorn.physics.detectors import Site, overlap_reduction, recorded_sites
from gwpopcorn.physics.populations import BinnedNoise
from gwpopcorn.physics.spectrum import Spectrum, bin_average

__all__ = [
    "BATCH_SIZE",
    "OVER_NOISE",
    "POWERS",
    "Batch",
    "BatchReader",
    "Data",
    "pairs_of",
]

# Spectra in units of the noise PSD, a batch of segments at a time.
#
# Products of strain powers underflow, so every likelihood works with the paper's P-hat of Eq. (18)
# divided by the PSD.

_Names = tuple[str, ...]

BATCH_SIZE = 512  # segments; the tables of a batch then stay in the processor's cache
POWERS: _Names = ("auto_power", "cross_power", "noise_power", "n_averages", "observing")
OVER_NOISE: _Names = ("template_overlap", "template_norm")
"""The filters' outputs that are each detector's own, and go as one over its noise PSD."""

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
        DSI's matched-filter outputs by name, if there are any, with segments along the first axis.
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
            filtered={n: x * factor[:, 0].T for n, x in self.filtered.items() if n in OVER_NOISE},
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

    def values(self, part: xr.Dataset, name: str) -> NDArray[Any]:
        """Return a checked variable in double precision, with its dimensions as declared.

        It has one row if it is the same in all segments.
        """
        values = self._checked(part, name)
        return values.astype(complex if name == "cross_power" else float, copy=False)

    def _checked(self, part: xr.Dataset, name: str) -> NDArray[Any]:
        variable, declared = part.variables[name], SPECTRA[name].dims
        # xr.concat adds ``segment`` to what is the same in all, and others may lack it.
        dims = dict.fromkeys(["segment", *declared])
        values = variable.transpose(*(dim for dim in dims if dim in variable.dims)).values
        check_values(name, values, self.source)
        return values if values.ndim >= len(declared) else values[None]

    def n_averages(self, part: xr.Dataset) -> FloatArray:
        """Return M, (segment, frequency), with one row if it is the same in all."""
        n_averages = np.atleast_2d(self.values(part, "n_averages"))
        if not n_averages.any(axis=1).all():
            raise InputError(f"{self.source}: 'n_averages' is 0 at every frequency")
        return n_averages

    def observing(self, part: xr.Dataset) -> FloatArray:
        """Return whether there are data, (segment, detector), with one row if there always are."""
        if "observing" in part:
            return self.values(part, "observing")
        return np.ones((1, part.sizes["detector"]))

    def filtered(self, part: xr.Dataset) -> dict[str, FloatArray]:
        """Return any matched filters' outputs, with ``gps_start`` and ``observing`` beside them."""
        names = filter_outputs(part)
        if not names:
            return {}
        count = part.sizes["segment"]
        outputs: dict[str, FloatArray] = {"observing": np.ones((count, len(self.detectors)))}
        for name in [*names, *(x for x in ("gps_start", "observing") if x in part)]:
            values = self._checked(part, name)
            if "detector" in SPECTRA[name].dims:
                values = values[..., list(self.detectors)]
            is_constant = "segment" not in part.variables[name].dims
            outputs[name] = np.tile(values, (count, 1)) if is_constant else values
        return outputs

    def batches(self, part: xr.Dataset) -> Iterator[Batch]:
        """Read some segments, and yield them in batches."""
        part = part.compute() if part.__dask_graph__() else part
        names = "auto_power", "cross_power", "noise_power"
        auto, cross, noise = (self.values(part, name) for name in names)
        for name in names:
            if part.variables[name].dtype.char in "fF" and noise.min() < _FAINTEST_SINGLE:
                raise InputError(
                    f"{self.source}: {name!r} is in single precision, where powers as low as "
                    f"{noise.min():.1g} underflow: compute and keep it in float64"
                )
        n_averages, observing = self.n_averages(part), self.observing(part)
        filtered = self.filtered(part)

        # Runs joined by xr.concat may differ in their notches, and a batch has one set.
        changes = np.flatnonzero(np.diff(n_averages, axis=0).any(axis=1)) + 1
        edges = sorted({*range(0, len(auto), BATCH_SIZE), *changes, len(auto)})
        for start, stop in pairwise(edges):
            arrays: list[Any] = [auto, cross, noise, observing, n_averages]
            batch = self._batch(*(a[start:stop] if len(a) > 1 else a for a in arrays))
            yield replace(batch, filtered={name: x[start:stop] for name, x in filtered.items()})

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


# Which bins of saved or hand-built spectra hold detector noise.
#
# `compute_spectra` leaves stop bands out before it whitens. Spectra from elsewhere, or from an
# earlier release, are judged here by the same rules, at the resolution of their bins.

_LOOKS = 8  # at short stretches, spread over the sample, since a filter may start part way
_SEGMENTS = 15  # in each
_FEWEST_BINS = 2
# Whitening by a measured PSD amplified the empty band, and a segment's edges leak that into bins
# beside it, all in phase. Most of it is near, and a search that finds evidence warns of the rest.
_LEAKAGE = 8.0  # Hz
_MEDIAN_EFFICIENCY = 0.5  # a median is worth about half as many values as a mean


def _looks(sample: Sequence[xr.Dataset]) -> Iterator[xr.Dataset]:
    """Yield short stretches that are spread evenly over the parts in a `sample`."""
    ends = list(accumulate(part.sizes["segment"] for part in sample))
    count = min(_LOOKS, math.ceil(ends[-1] / _SEGMENTS))
    for start in np.linspace(0, max(ends[-1] - _SEGMENTS, 0), count).astype(int):
        index = bisect_right(ends, start)
        size = sample[index].sizes["segment"]
        first = max(size - max(ends[index] - start, _SEGMENTS), 0)
        yield sample[index].isel(segment=slice(first, first + _SEGMENTS))


def _stop_bands(batch: Batch, row: int, frequency: FloatArray, estimate: object) -> list[StopBand]:
    """Return the stop bands of detector `row` in a look, whose noise is from this `estimate`."""
    order = np.unique(frequency, return_index=True)[1]
    used, present = order[batch.n_averages[order] > 0], batch.observing[row]
    if not present.any() or len(used) < _FEWEST_BINS:
        return []
    m = batch.n_averages[used]
    n_averages = max(_MEDIAN_EFFICIENCY * present.sum(), 1) * np.median(m)
    noise = np.median(1 / batch.inverse_noise[row][used][:, present], axis=1)
    if estimate == "local":
        return stop_bands(frequency[used], noise, n_averages)
    psd = noise * np.median(batch.auto[row][used][:, present], axis=1) * m / gammaincinv(m, 0.5)
    if holds_noise(psd, noise):
        return stop_bands(frequency[used], psd, n_averages, noise)
    return []  # a bare signal, or a noise level so wrong that the checks will say so


# The Dataset as a whole.

_PART = 4096  # segments read at once; four times as many in a long run, to save on scheduling
_LONG_RUN = 64 * _PART
_SAMPLE_PARTS = 10  # spread over the run, they stand for all of it when a model is set up
_TYPICAL = 256  # segments; their median measures a bin of 16 to 2%


@dataclass(frozen=True)
class _Task:
    reader: BatchReader
    work: Callable[[Iterator[Batch]], Arrays]

    def __call__(self, part: xr.Dataset) -> Arrays:
        return self.work(self.reader.batches(part))


class Data:
    """A checked spectra Dataset, in memory or lazy. How it is chunked changes no answer.

    Bins that hold no noise are left out, and `empty_bands` gives them in Hz for each detector.
    `every_bin` keeps them all, as for part of a Dataset that was judged as a whole. Batches
    hold the outputs of any matched filters unless `filtered` is off.
    """

    def __init__(
        self, spectra: xr.Dataset, *, every_bin: bool = False, filtered: bool = True
    ) -> None:
        self.spectra = spectra = reconciled(spectra)
        check_open(spectra)
        self.source = source_of(spectra)
        self.n_segments: int = spectra.sizes["segment"]
        self.colocated = bool(spectra.attrs["colocated"])
        self.segment_duration = float(spectra.attrs["segment_duration"])
        self.reader = self._match_labels()
        self.frequency = self.reader.values(spectra, "frequency")
        self.gps_start = self.reader.values(spectra, "gps_start")
        self.n_averages = self.reader.n_averages(spectra.isel(segment=slice(1)))[0]
        # Only what a search reads, which leaves out the injected truth and the slides.
        names = [*POWERS]
        if filtered and filter_outputs(spectra):
            names += [*filter_outputs(spectra), "gps_start"]
        self._arrays = self.variables(*names)
        self.empty_bands: dict[str, list[Band]] = {}
        if not every_bin:
            self._leave_out_empty_bins()

    def _leave_out_empty_bins(self) -> None:
        attrs = self.spectra.attrs
        width, estimate = float(attrs["frequency_resolution"]), attrs.get("noise_estimate")
        # A bin goes if any part of it does.
        reach = width / 2 + (_LEAKAGE if estimate in ("local", "stationary") else 0)
        empty = np.zeros((len(self.detectors), len(self.frequency)), dtype=bool)
        for look in _looks(self._sample):
            batch = next(self.reader.batches(look))
            for row in range(len(empty)):
                for band in _stop_bands(batch, row, self.frequency, estimate):
                    low, high = band.extent
                    empty[row] |= inside(self.frequency, [(low - reach, high + reach)])
        if not empty.any():
            return
        # A bin's frequency is the mean of its Fourier bins', half of one below its middle.
        starts = self.frequency - width / 2 + 0.5 / self.segment_duration
        for name, bins in zip(self.detectors, empty, strict=True):
            if bins.any():
                self.empty_bands[name] = merged(starts[bins, None] + [0, width], width / 2)
        kept = np.flatnonzero(~empty.any(axis=0))
        if not self.n_averages[kept].any():
            raise InputError(
                f"no bin of {self.source} holds noise in every detector: there is none at "
                f"{describe(self.empty_bands)}. Compute the spectra again, from unfiltered strain"
            )
        self.frequency, self.n_averages = self.frequency[kept], self.n_averages[kept]
        self.spectra, self._arrays = (x.isel(frequency=kept) for x in (self.spectra, self._arrays))
        self._sample = [part.isel(frequency=kept) for part in self._sample]
        earlier = recorded(attrs, "empty_bands", {})
        both = {name: merged(earlier.get(name, []) + x) for name, x in self.empty_bands.items()}
        self.spectra = self.spectra.assign_attrs(encoded({"empty_bands": earlier | both}))

    def take(self, segments: slice | NDArray[np.intp]) -> "Data":
        """Return some of the segments, in the same bins."""
        return self.replaced(self.spectra.isel(segment=segments))

    def replaced(self, spectra: xr.Dataset) -> "Data":
        """Return the data of other `spectra`, which were made from these and have their bins."""
        part = Data(spectra, every_bin=True, filtered="gps_start" in self._arrays)
        part.empty_bands = self.empty_bands
        return part

    def variables(self, *names: str) -> xr.Dataset:
        """Return those of the variables `names` that the spectra have, with no coordinates."""
        held = self.spectra.variables
        return xr.Dataset({name: held[name] for name in names if name in held})

    def _match_labels(self) -> BatchReader:
        names = [str(name) for name in self.spectra["detector"].values]
        baselines = [str(name) for name in self.spectra["baseline"].values]
        if len(set(names)) < len(names):
            raise InputError(f"{self.source} lists a detector twice: {', '.join(names)}")
        # Not split at the hyphen, since a name may have one of its own.
        self.detectors = sorted(
            name
            for name in names
            if any(b.startswith(f"{name}-") or b.endswith(f"-{name}") for b in baselines)
        )
        if len(self.detectors) < 2:
            raise InputError(
                f"{self.source} needs two detectors and their baseline, but has detectors "
                f"{names} and baselines {baselines}"
            )
        self.baselines = baseline_names(self.detectors)
        places = []
        for first, second in combinations(self.detectors, 2):
            swapped = f"{first}-{second}" not in baselines
            label = f"{second}-{first}" if swapped else f"{first}-{second}"
            if label not in baselines:
                raise InputError(
                    f"{self.source}: 'cross_power' lacks the baseline {first}-{second}"
                )
            places.append((baselines.index(label), swapped))
        return BatchReader(self.source, tuple(map(names.index, self.detectors)), tuple(places))

    @cached_property
    def sites(self) -> tuple[Site, ...]:
        """The geometry of each detector, if they are not co-located."""
        return recorded_sites(self.detectors, self.spectra.attrs)

    def binned(self, spectrum: Spectrum) -> FloatArray:
        """Return H(f), the signal's PSD per unit energy density, averaged over each bin."""
        return self.bin_average(spectrum.power)

    def bin_average(self, function: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Return the mean of a `function` of frequency over the Fourier bins of each bin."""
        return bin_average(function, self.frequency, self.n_averages, self.segment_duration)

    def binned_overlap(self, spectrum: Spectrum) -> FloatArray:
        """Return the power-weighted overlap reduction function, (baseline, frequency)."""
        if self.colocated:
            return np.ones((len(self.baselines), len(self.frequency)))

        def cross_power(baseline: tuple[Site, Site]) -> FloatArray:
            return self.bin_average(lambda f: overlap_reduction(baseline, f) * spectrum.power(f))

        power = self.binned(spectrum)
        cross = np.array([cross_power(pair) for pair in combinations(self.sites, 2)])
        return cross / np.where(power, power, 1)

    def _part(self, segments: slice) -> xr.Dataset:
        return self._arrays.isel(segment=segments)

    def _slices(self, n_parts: int) -> list[slice]:
        # Finer bins make a part shorter, not larger.
        size = n_parts * max(_PART // 2 ** (max(len(self.frequency) - 1, 1) // 64).bit_length(), 8)
        return [slice(start, start + size) for start in range(0, self.n_segments, size)]

    def map(
        self, work: Callable[[Iterator[Batch]], Arrays], description: str, runner: Runner
    ) -> Iterator[Arrays]:
        """Go through the data in parts, and yield what `work` makes of each one's batches."""
        parts = self._slices(1 if self.n_segments <= _LONG_RUN else 4)
        return runner.map(_Task(self.reader, work), parts, description, self._part)

    def batches_at(self, segments: NDArray[np.intp]) -> Iterator[Batch]:
        """Yield the batches of a few segments, given by index in rising order."""
        runs = np.split(segments, np.flatnonzero(np.diff(segments) != 1) + 1)
        for part in self._loaded([slice(int(run[0]), int(run[-1]) + 1) for run in runs]):
            yield from self.reader.batches(part)

    def _loaded(self, slices: list[slice]) -> list[xr.Dataset]:
        if self._arrays.__dask_graph__():
            return list(loaded_parts(self._arrays, slices))
        return [self._part(segments) for segments in slices]

    def all_batches(self) -> Iterator[Batch]:
        """Yield every batch, in order, in this process."""
        for segments in self._slices(1):
            yield from self.reader.batches(self._part(segments))

    @cached_property
    def _sample(self) -> list[xr.Dataset]:
        parts = self._slices(1)
        chosen = np.unique(np.linspace(0, len(parts) - 1, _SAMPLE_PARTS).round().astype(int))
        return self._loaded([parts[index] for index in chosen])

    def sample(self, at_most: int | None = None) -> Iterator[Batch]:
        """Yield the batches of a bounded, evenly spread sample of the run, thinned to `at_most`."""
        step = -(-sum(part.sizes["segment"] for part in self._sample) // at_most) if at_most else 1
        for part in self._sample:
            yield from self.reader.batches(part.isel(segment=slice(None, None, step)))

    @cached_property
    def typical_ratio(self) -> FloatArray:
        """Auto-power over noise, (detector, frequency), at ordinary times. Ideal noise gives 1."""
        rows: list[list[FloatArray]] = [[] for _ in self.detectors]
        for batch in self.sample(_TYPICAL):
            # The mean of M exponential variates has a gamma distribution, with this median.
            m = np.maximum(batch.n_averages, 0.5)[:, None]
            ratio = np.where(batch.n_averages[:, None] > 0, batch.auto * m / gammaincinv(m, 0.5), 1)
            for row, values, present in zip(rows, ratio, batch.observing, strict=True):
                row.append(values[:, present])
        joined = map(np.hstack, rows)
        return np.array([np.median(x, axis=1) if x.size else np.ones(len(x)) for x in joined])

    @cached_property
    def typical_inverse_noise(self) -> FloatArray:
        """One over the lower quartile of the PSD, (detector, frequency), for the grids' steps."""
        parts = [self._arrays]
        if "segment" in self._arrays["noise_power"].dims:
            parts = [part.isel(segment=slice(None, None, 16)) for part in self._sample]
        values = [self.reader.values(part, "noise_power") for part in parts]
        return 1 / np.quantile(np.concatenate(values), 0.25, axis=0).T[list(self.reader.detectors)]

    @property
    def band(self) -> BinnedNoise:
        """The bins, with the geometric mean of the two best detectors' typical noise."""
        inverse_noise = np.sqrt(np.sort(self.typical_inverse_noise, axis=0)[-2:].prod(axis=0))
        return BinnedNoise(self.frequency, self.n_averages, inverse_noise, self.segment_duration)
