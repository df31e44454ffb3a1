"""A spectra Dataset as a search sees it: its layout, a sample of it, and passes over all of it."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import gammaincinv

from gwpopcorn.conditioning.stop_bands import Band, describe, merged
from gwpopcorn.errors import InputError
from gwpopcorn.io.concatenation import reconciled
from gwpopcorn.likelihoods.data.batches import Batch, BatchReader
from gwpopcorn.likelihoods.data.empty_bins import empty_bins
from gwpopcorn.parallel.runner import Arrays, Runner, loaded_parts
from gwpopcorn.physics.detectors import overlap_reduction
from gwpopcorn.physics.populations import BinnedNoise
from gwpopcorn.physics.sites import Site, recorded_sites
from gwpopcorn.physics.spectrum import Spectrum, bin_average
from gwpopcorn.schema import SPECTRA, FloatArray, baseline_names, source_of

__all__ = ["Data", "add_up"]

_PART = 4096  # segments read at once; four times as many in a long run, to save on scheduling
_LONG_RUN = 64 * _PART
_SAMPLE_PARTS = 10  # spread over the run, they stand for all of it when a model is set up
_TYPICAL = 256  # segments; their median measures a bin of 16 to 2%


def add_up(sums: Iterable[Arrays]) -> dict[str, FloatArray]:
    """Add sums over segments, name by name."""
    total: dict[str, FloatArray] = {}
    for each in sums:
        for name, value in each.items():
            total[name] = total.get(name, 0) + value
    return total


@dataclass(frozen=True)
class _Task:
    reader: BatchReader
    work: Callable[[Iterator[Batch]], Arrays]

    def __call__(self, part: xr.Dataset) -> Arrays:
        return self.work(self.reader.batches(part))


class Data:
    """A checked spectra Dataset, in memory or lazy. How it is chunked changes no answer.

    Bins that hold no noise are left out, and `empty_bands` gives them in Hz for each detector.
    `every_bin` keeps them all, as for part of a Dataset that was judged as a whole.
    """

    def __init__(self, spectra: xr.Dataset, *, every_bin: bool = False) -> None:
        self.spectra = spectra = reconciled(spectra)
        self.source = source_of(spectra)
        self.n_segments: int = spectra.sizes["segment"]
        self.colocated = bool(spectra.attrs["colocated"])
        self.segment_duration = float(spectra.attrs["segment_duration"])
        self.reader = self._match_labels()
        self.frequency = self.reader.values(spectra, "frequency", "frequency")
        self.gps_start = self.reader.values(spectra, "gps_start", "segment")
        self.n_averages = self.reader.n_averages(spectra.isel(segment=slice(1)))[0]
        # Only what a search reads, which leaves out the injected truth and the slides.
        names = [
            name
            for name in spectra.data_vars
            if name in SPECTRA and not str(name).startswith(("injected", "slide_"))
        ]
        if "bank_ln_sum" in names:
            names = [name for name in (*names, "gps_start") if name != "bank_ln_ratio"]
        self._arrays = xr.Dataset({name: spectra.variables[name] for name in names})
        self.empty_bands: dict[str, list[Band]] = {}
        if not every_bin:
            self._leave_out_empty_bins()

    def _leave_out_empty_bins(self) -> None:
        attrs = self.spectra.attrs
        width, estimate = float(attrs["frequency_resolution"]), attrs.get("noise_estimate")
        empty = empty_bins(self._sample, self.reader, self.frequency, width, estimate)
        if not empty.any():
            return
        # A bin's frequency is the mean of its Fourier bins', half of one below its middle.
        starts = self.frequency - width / 2 + 0.5 / self.segment_duration
        for name, row in zip(self.detectors, empty, strict=True):
            if row.any():
                self.empty_bands[name] = merged(((f, f + width) for f in starts[row]), width / 2)
        kept = np.flatnonzero(~empty.any(axis=0))
        if not self.n_averages[kept].any():
            raise InputError(
                f"no bin of {self.source} holds noise in every detector: there is none at "
                f"{describe(self.empty_bands)}. Compute the spectra again, from unfiltered strain"
            )
        self.frequency, self.n_averages = self.frequency[kept], self.n_averages[kept]
        self.spectra, self._arrays = (x.isel(frequency=kept) for x in (self.spectra, self._arrays))
        self._sample = [part.isel(frequency=kept) for part in self._sample]
        earlier = json.loads(attrs.get("empty_bands", "{}"))
        both = {
            name: merged([*map(tuple, earlier.get(name, ())), *own])
            for name, own in self.empty_bands.items()
        }
        self.spectra = self.spectra.assign_attrs(empty_bands=json.dumps(earlier | both))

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
        return np.array(list(map(cross_power, combinations(self.sites, 2)))) / np.where(
            power, power, 1
        )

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
            for own, values, present in zip(rows, ratio, batch.observing, strict=True):
                own.append(values[:, present])
        joined = [np.hstack(own) for own in rows]
        return np.array([np.median(x, axis=1) if x.size else np.ones(len(x)) for x in joined])

    @cached_property
    def typical_inverse_noise(self) -> FloatArray:
        """One over the lower quartile of the PSD, (detector, frequency), for the grids' steps."""
        varies = "segment" in self._arrays["noise_power"].dims
        parts = (
            [part.isel(segment=slice(None, None, 16)) for part in self._sample]
            if varies
            else [self._arrays]
        )
        values = [
            self.reader.values(p, "noise_power", "segment", "frequency", "detector") for p in parts
        ]
        return 1 / np.quantile(np.concatenate(values), 0.25, axis=0).T[list(self.reader.detectors)]

    @property
    def band(self) -> BinnedNoise:
        """The bins, with the geometric mean of the two best detectors' typical noise."""
        inverse_noise = np.sqrt(np.sort(self.typical_inverse_noise, axis=0)[-2:].prod(axis=0))
        return BinnedNoise(self.frequency, self.n_averages, inverse_noise, self.segment_duration)
