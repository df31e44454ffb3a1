"""Evenly sampled stretches of strain as plain arrays, and how they join."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gwpopcorn.errors import InputError, check_choice
from gwpopcorn.physics.sites import NAMES, as_site, geometry_attrs, network, recorded_sites
from gwpopcorn.strain.lazy import LazySamples

__all__ = [
    "TIME_TOLERANCE",
    "NetworkStrain",
    "Stretch",
    "as_stretches",
    "by_detector",
    "detector_name",
    "detector_prefix",
    "geometry_of",
    "join",
    "sample_rate",
]

# A GPS time in double precision is good to 0.24 microseconds, and a difference to twice that.
TIME_TOLERANCE = 5e-7


@dataclass(frozen=True, eq=False)
class Stretch:
    """Samples with no gap between them.

    Parameters
    ----------
    start
        GPS time of the first sample.
    rate
        Samples per second.
    values
        An array, or `LazySamples` that are still in their files.
    source
        What to call the stretch in a message.
    """

    start: float
    rate: float
    values: Any
    source: str

    @classmethod
    def from_series(cls, series: Any, source: str) -> "Stretch":
        """View a gwpy or PyCBC series, or bilby's strain data, without copying its samples."""
        values, start, step = _unpack(series, source)
        if values.dtype.kind not in "fiu":
            raise InputError(f"{source} holds {values.dtype} values, but strain is real")
        if values.size == 0:
            raise InputError(f"{source} holds no samples")
        return cls(start, sample_rate(start, step, source), values, source)

    @property
    def end(self) -> float:
        """GPS time one sample after the last."""
        return self.start + len(self.values) / self.rate

    def index(self, gps: float) -> int:
        """Return the index of the sample nearest to `gps`, which may lie outside the stretch."""
        return math.floor((gps - self.start) * self.rate + 0.5)


NetworkStrain = Mapping[str, Sequence[Stretch]]  # each detector's stretches, in order of time


def _unpack(series: Any, source: str) -> tuple[Any, float, float]:
    """Return the samples, the start and the step. Libraries go by their attributes, unimported."""
    series = getattr(series, "strain_data", series)
    kind = type(series)
    try:
        if hasattr(kind, "time_domain_strain"):
            values = np.asarray(series.time_domain_strain)
            return values, float(series.start_time), 1 / float(series.sampling_frequency)
        if hasattr(kind, "sample_times"):
            return series.numpy(), float(series.start_time), float(series.delta_t)
        if hasattr(kind, "t0") and series.ndim == 1:
            return series.value, float(series.x0.to_value("s")), float(series.dx.to_value("s"))
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{source} is not evenly sampled from a known time: {error}") from error
    raise InputError(
        f"{source} must be a gwpy TimeSeries, a PyCBC TimeSeries or a bilby Interferometer, "
        f"not a {kind.__name__}"
    )


def detector_name(given: object) -> str:
    """Return a name such as H1 in capitals, or raise `InputError` with the nearest one."""
    name = str(given).strip().upper()
    if not re.fullmatch(r"[A-Z]\d", name):
        check_choice("detector", name, NAMES)
    return name


def detector_prefix(key: object) -> str:
    """Return the detector of a key such as ``H1:GDS-CALIB_STRAIN``, as gwpy's dicts have."""
    return str(key).partition(":")[0].upper()


def sample_rate(start: float, step: float, source: str) -> float:
    """Return the rate of samples `step` seconds apart, or raise `InputError` if times are bad."""
    if not (math.isfinite(start) and 0 < step < math.inf):
        raise InputError(f"{source} starts at {start} and has samples {step} s apart")
    # The reciprocal of a rounded step can miss a whole rate in its last digit.
    return float(f"{1 / step:.14g}")


def by_detector(strain: Any) -> Mapping[str, Any]:
    """Return `strain`, or a list of bilby's ``Interferometer`` objects, as a mapping."""
    if isinstance(strain, list) and strain and all(hasattr(x, "strain_data") for x in strain):
        return network(strain)
    if not isinstance(strain, Mapping):
        raise InputError(
            f"strain must map detector names to gwpy TimeSeries, as read_strain returns, "
            f"not be a {type(strain).__name__}"
        )
    return strain


def geometry_of(strain: Any) -> dict[str, str]:
    """Return the attribute that records the sites of `strain`, where their names are not enough."""
    strain, sites = by_detector(strain), []
    carried = {"geometry": getattr(strain, "geometry", None)}
    for key in strain:
        # Indexing lazy strain would read it.
        entry, name = strain[key] if isinstance(strain, dict) else None, detector_prefix(key)
        entry = entry[0] if isinstance(entry, list | tuple) and entry else entry
        if hasattr(entry, "detector_tensor"):
            sites.append(as_site(entry, name))
        elif f'"{name}"' in (carried["geometry"] or "") or detector_name(name) in NAMES:
            sites += recorded_sites([name], carried)
    return geometry_attrs(sites)


def as_stretches(strain: Any) -> dict[str, list[Stretch]]:
    """Turn each detector's series, or list of them, into stretches in order of time."""
    strain = by_detector(strain)
    stretches: dict[str, list[Stretch]] = {}
    for key, entry in strain.items():
        detector = detector_prefix(key)
        if not re.fullmatch(r"\w[\w+-]*", detector):
            raise InputError(f"{key!r} is not a detector name, such as 'H1'")
        if detector in stretches:
            raise InputError(f"the strain has more than one entry for {detector}")
        pieces = entry if isinstance(entry, list | tuple) else [entry]
        if not pieces:
            raise InputError(f"the strain of {detector} holds no samples")
        stretches[detector] = join(
            Stretch.from_series(piece, f"the strain of {detector}") for piece in pieces
        )
    return dict(sorted(stretches.items()))


def join(stretches: Iterable[Stretch]) -> list[Stretch]:
    """Sort one detector's stretches, and merge those that adjoin or repeat each other.

    Raises
    ------
    InputError
        If two of them cover the same time with different samples.
    """
    groups: list[list[Stretch]] = []
    for stretch in sorted(stretches, key=lambda stretch: stretch.start):
        if not groups or stretch.start > groups[-1][-1].end + TIME_TOLERANCE:
            groups.append([stretch])
            continue
        last = groups[-1][-1]
        first = last.index(stretch.start)
        misfit = abs(stretch.start - last.start - first / last.rate)
        same_grid = stretch.rate == last.rate and misfit <= TIME_TOLERANCE
        if not same_grid and first >= len(last.values):
            groups.append([stretch])
            continue
        shared = last.values[first : first + len(stretch.values)]
        if not (
            same_grid and np.array_equal(shared, stretch.values[: len(shared)], equal_nan=True)
        ):
            raise InputError(
                f"{last.source} and {stretch.source} both cover GPS {stretch.start:.3f} to "
                f"{min(last.end, stretch.end):.3f}, with different samples"
            )
        if len(shared) < len(stretch.values):
            groups[-1].append(stretch)
    return [_merge(group) for group in groups]


def _merge(group: list[Stretch]) -> Stretch:
    head = group[0]
    if len(group) == 1:
        return head
    parts, length = [], 0
    for stretch in group:
        parts.append(stretch.values[length - head.index(stretch.start) :])
        length += len(parts[-1])
    concatenate: Any = (
        LazySamples.concatenate if isinstance(head.values, LazySamples) else np.concatenate
    )
    return replace(head, values=concatenate(parts))
