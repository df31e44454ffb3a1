"""What every simulated scenario has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Any
from zlib import crc32

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core import schema
from gwpopcorn.core.errors import (
    Finding,
    Fraction,
    InputError,
    Positive,
    check_choice,
    check_fields,
    check_number,
)
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.physics.detectors import Site, as_site, geometry_attrs, network, recorded_sites
from gwpopcorn.simulation.glitches import GLITCHES

__all__ = ["CHUNK", "Fields", "Scenario", "band_attrs", "gather", "random_stream"]

Fields = dict[str, NDArray[Any]]

CHUNK = 1024  # segments that share their random streams
_MOST_SEGMENTS = 250_000_000  # thirty years of 4 s
_MOST_SAMPLES = 2**24  # in a segment


def random_stream(seed: int, purpose: str, *index: int) -> np.random.Generator:
    """Return the random numbers of a seed for one purpose in one stretch of time."""
    # A stretch just before GPS 0 has a negative index, which NumPy would refuse.
    key = (crc32(purpose.encode()), *(int(i) % 2**64 for i in index))
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def gather(make: Callable[[range], Fields], segments: range) -> Fields:
    """Join the arrays, (segment, ...), that `make` gives for each chunk's part of `segments`."""
    gathered: Fields = {}
    for edge in range(segments.start // CHUNK * CHUNK, segments.stop, CHUNK):
        part = range(max(edge, segments.start), min(edge + CHUNK, segments.stop))
        for name, rows in make(part).items():
            if name not in gathered:
                gathered[name] = np.empty((len(segments), *rows.shape[1:]), rows.dtype)
            gathered[name][part.start - segments.start :][: len(part)] = rows
    return gathered


def band_attrs(band: Bins) -> dict[str, Any]:
    """Return what spectra record of their bins."""
    names = ("f_low", "f_high", "coarse_grain", "frequency_resolution")
    return {name: getattr(band, name) for name in names}


@dataclass(frozen=True, kw_only=True)
class Scenario(ABC):
    """The settings of a simulation, which make any stretch of it on demand.

    Random numbers come from streams tied to the seed and to fixed stretches of the run, so the
    data do not depend on how the work is split.
    """

    seed: int
    n_segments: int = 40_000
    gps_start: float = 1_400_000_000
    segment_duration: Positive = 4.0
    sample_rate: Positive = 512.0
    detectors: tuple[str, ...] = ("H1", "L1")
    geometry: str | None = None
    drift: Fraction = 0.0
    glitch_rate: Fraction = 0.0
    glitch_kinds: tuple[str, ...] = ("blip",)

    def __post_init__(self) -> None:
        check_fields(self)
        check_number("n_segments", self.n_segments, 1, _MOST_SEGMENTS, whole=True)
        check_number("seed", self.seed, 0, whole=True)
        kinds: Any = self.glitch_kinds
        kinds = kinds.split(",") if isinstance(kinds, str) else kinds
        kinds = list(kinds) if isinstance(kinds, Iterable) else [kinds]
        for kind in kinds:
            check_choice("entry of glitch_kinds", kind, GLITCHES)
        object.__setattr__(self, "glitch_kinds", tuple(sorted(set(kinds))))
        detectors = network(self.detectors)
        object.__setattr__(self, "detectors", tuple(detectors))
        if self.geometry is None and not getattr(self, "colocated", False):
            recorded = geometry_attrs(map(as_site, detectors.values()))
            object.__setattr__(self, "geometry", recorded.get("geometry"))
        if len(self.detectors) < 2:
            raise InputError(f"a simulation needs two detectors or more, not {self.detectors}")
        if self.glitch_rate and not self.glitch_kinds:
            raise InputError("glitch_kinds must name a kind, unless glitch_rate is 0")
        if self.segment_duration * self.sample_rate > _MOST_SAMPLES:
            raise InputError(f"a simulated segment may have at most {_MOST_SAMPLES} samples")
        if self.gps_start % self.segment_duration:
            raise InputError(
                f"gps_start, {self.gps_start}, must be a multiple of the segment duration, "
                f"{self.segment_duration:g} s"
            )
        if (self.segment_duration * self.sample_rate) % 1:
            raise InputError("segment_duration times sample_rate must be a whole number")

    def _check_nyquist(self, f_high: float) -> None:
        if f_high > self.sample_rate / 2:
            raise InputError(
                f"f_high, {f_high:g} Hz, is above the Nyquist frequency of the sample rate, "
                f"{self.sample_rate:g} Hz"
            )

    def findings(self) -> list[Finding]:
        """Say in what ways the simulated signals break the assumptions of the searches."""
        return []

    def stream(self, purpose: str, *index: int) -> np.random.Generator:
        """Return the random numbers for one purpose in one stretch of the run."""
        return random_stream(self.seed, purpose, *index)

    @property
    def site_attrs(self) -> dict[str, str]:
        """What the spectra record of the detectors' geometry."""
        return {"geometry": self.geometry} if self.geometry else {}

    @property
    def sites(self) -> tuple[Site, ...]:
        """The geometry of each detector."""
        return recorded_sites(self.detectors, self.site_attrs)

    @property
    def segment_samples(self) -> int:
        """The number of samples in a segment."""
        return round(self.segment_duration * self.sample_rate)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that make this simulation again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def segment_starts(self, start: int, stop: int) -> FloatArray:
        """Return the GPS times of the segments from index `start` up to `stop`."""
        return self.gps_start + self.segment_duration * np.arange(start, stop, dtype=float)

    def _dataset(
        self, start: int, stop: int, variables: Fields, attrs: dict[str, Any]
    ) -> xr.Dataset:
        """Return spectra with these `variables` and `attrs`, and those of every scenario."""
        labels = {
            "gps_start": self.segment_starts(start, stop),
            "detector": np.array(self.detectors),
            "baseline": np.array(schema.baseline_names(self.detectors)),
        }
        common = {"segment_duration": self.segment_duration, "noise_estimate": "known"}
        return schema.build(schema.SPECTRA, variables | labels, common | attrs | self.site_attrs)

    @property
    @abstractmethod
    def truth(self) -> dict[str, float]:
        """The injected values of the searches' parameters."""

    @abstractmethod
    def spectra(self, start: int, stop: int) -> xr.Dataset:
        """Return the spectra of the segments from index `start` up to `stop`."""

    @abstractmethod
    def strain(self, start: int, stop: int) -> FloatArray:
        """Return the strain, (detector, sample), of the segments from `start` up to `stop`."""

    @abstractmethod
    def injections(self, start: int, stop: int) -> xr.Dataset:
        """Return the signals in the segments from `start` up to `stop`, along ``injection``."""
