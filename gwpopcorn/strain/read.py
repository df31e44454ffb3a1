"""Strain from GWF, HDF5 and text files, as gwpy series."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from gwpopcorn.errors import InputError, warn
from gwpopcorn.io.files import LARGEST_IN_MEMORY, PathLike
from gwpopcorn.io.segment_lists import union
from gwpopcorn.physics.sites import NAMES
from gwpopcorn.progress import steps
from gwpopcorn.schema import FloatArray
from gwpopcorn.strain.flags import failing_times, flag_names
from gwpopcorn.strain.formats.detect import open_strain_file, unread_stretches
from gwpopcorn.strain.formats.gwf import Rates
from gwpopcorn.strain.locate import find_files
from gwpopcorn.strain.stretches import Stretch, detector_name, join

__all__ = ["LazyStrain", "Strain", "read_strain"]

_Paths = PathLike | Iterable[PathLike]

_FLAG_CHANNEL = re.compile(r"MASK|STATE|FLAG|VETO|(?<![A-Z])(DQ|ODC)(?![A-Z])", re.IGNORECASE)
_STRAIN_CHANNEL = re.compile(r"STRAIN|HOFT|:h_\d+Hz", re.IGNORECASE)
_DETECTOR = re.compile(rf"(?<![A-Z0-9])({'|'.join(NAMES)})(?![A-Z0-9])")


class Strain(dict[str, Any]):
    """A dict of each detector's strain, with its `inputs` and the GPS intervals `flagged`."""

    inputs: tuple[str, ...] = ()
    geometry: str | None = None
    flagged: Mapping[str, FloatArray] = MappingProxyType({})


class LazyStrain(Mapping[str, Any]):
    """Each detector's strain, still in its files. Indexing it reads one detector's series.

    Whatever is put in `attrs` is recorded in the spectra.
    """

    def __init__(
        self,
        stretches: Mapping[str, list[Stretch]],
        channels: Mapping[str, str],
        inputs: tuple[str, ...],
        flagged: Mapping[str, FloatArray],
    ) -> None:
        self.stretches, self.channels, self.inputs = stretches, channels, inputs
        self.flagged = flagged
        self.attrs: dict[str, Any] = {}

    def __getitem__(self, detector: str) -> Any:
        from gwpy.timeseries import TimeSeries, TimeSeriesList

        name = self.channels[detector]
        series = [
            TimeSeries(
                _in_memory(stretch, self.flagged[detector]),
                t0=stretch.start,
                sample_rate=stretch.rate,
                name=name,
                channel=name if name.startswith(f"{detector}:") else None,
                copy=False,
            )
            for stretch in self.stretches[detector]
        ]
        return series[0] if len(series) == 1 else TimeSeriesList(*series)

    def __contains__(self, detector: object) -> bool:
        return detector in self.stretches

    def __iter__(self) -> Iterator[str]:
        return iter(self.stretches)

    def __len__(self) -> int:
        return len(self.stretches)

    def __repr__(self) -> str:
        return f"<strain of {', '.join(self)}, in {len(self.inputs)} files>"


def _in_memory(stretch: Stretch, flagged: FloatArray) -> Any:
    values = np.asarray(stretch.values)
    values = np.require(values, values.dtype.newbyteorder("="), "W")
    inside = flagged[(flagged[:, 1] > stretch.start) & (flagged[:, 0] < stretch.end)]
    if len(inside):
        # In the samples themselves, so that the flags hold for any series made from these.
        values = values.astype(np.result_type(values, np.float32))
        for start, end in inside:
            values[max(stretch.index(start), 0) : stretch.index(end)] = np.nan
    return values


def read_strain(
    paths: _Paths | Mapping[str, _Paths],
    *,
    channels: str | Sequence[str] | None = None,
    flags: str | Sequence[str] | None = None,
    lazy: bool | None = None,
    progress: bool = False,
) -> Strain | LazyStrain:
    """Read detector strain from files.

    Parameters
    ----------
    paths
        GWF, HDF5 or text files, folders, glob patterns or LAL caches, in any order. Where neither
        a file's contents nor its name tell the detector, give a mapping such as
        ``{"H1": "a.hdf5", "L1": "b.hdf5"}``, with any other files under ``"*"``.
    channels
        The channels or HDF5 datasets to read. Needed only if a file has several candidates for
        one detector.
    flags
        The GWOSC flags that the data must pass, such as ``["default", "CBC_CAT2"]``, or ``"none"``.
        The default is ``DATA``, category 1, and no hardware injection but continuous waves.
        Samples that fail are NaN.
    lazy
        Read only the headers, so that `compute_spectra` can go through files of any size.
        Indexing the result then reads that detector's series, each time. By default it is lazy
        if the samples would take more than 1 GiB.
    progress
        Show a progress bar.

    Returns
    -------
    mapping
        For each detector a gwpy ``TimeSeries``, or a ``TimeSeriesList`` if its data have gaps.

    Raises
    ------
    InputError
        If a file cannot be read, leaves its channel or detector in doubt, or disagrees with
        another where they overlap.
    """
    named = paths.items() if isinstance(paths, Mapping) else [("*", paths)]
    files = [
        (None if name == "*" else detector_name(name), path)
        for name, entry in named
        for path in find_files(entry)
    ]
    if not files:
        raise InputError("no strain files were given")
    wanted = [channels] if isinstance(channels, str) else list(channels or [])

    stretches: dict[str, list[Stretch]] = defaultdict(list)
    failed: dict[str, list[FloatArray]] = defaultdict(list)
    rates: Rates = {}
    required, channel_of, seen, unmasked = flag_names(flags), {}, set(), []
    for given, path in steps(files, "Finding strain", progress):
        with open_strain_file(path, rates) as contents:
            seen.update(contents.channels)
            for detector, channel in _choose(path, contents.channels, wanted, given).items():
                channel_of[detector] = channel
                stretches[detector] += unread_stretches(path, contents, channel, rates)
                masks = contents.masks(channel) if required else []
                failed[detector].append(failing_times(path, masks, required))
                unmasked += [] if masks else [path]
    if unmasked and (chosen := [name for name in required if name != "DEFAULT"]):
        cause = (
            f"{unmasked[0]} has no data-quality masks, so the flag {chosen[0]} cannot be applied"
        )
        if len(unmasked) == sum(map(len, failed.values())):
            raise InputError(cause)
        warn(f"{cause} to it")
    if missing := [channel for channel in wanted if channel not in seen]:
        raise InputError(f"no file has the channel {missing[0]!r}. They have: {_listed(seen)}")

    joined = {detector: join(stretches[detector]) for detector in sorted(stretches)}
    inputs = tuple(dict.fromkeys(str(path) for _, path in files))
    flagged = {detector: union(np.concatenate(own)) for detector, own in failed.items()}
    unread = LazyStrain(joined, channel_of, inputs, flagged)
    n_samples = sum(len(stretch.values) for own in joined.values() for stretch in own)
    if lazy or (lazy is None and 8 * n_samples > LARGEST_IN_MEMORY):
        return unread
    strain = Strain(
        (name, unread[name]) for name in steps(list(joined), "Reading strain", progress)
    )
    strain.inputs, strain.flagged = inputs, flagged
    return strain


def _choose(
    path: Path, available: Sequence[str], wanted: Sequence[str], given: str | None
) -> dict[str, str]:
    """Pick one channel for each detector in a file."""
    if wanted:
        candidates = [name for name in available if name in wanted]
    else:
        candidates = [name for name in available if not _FLAG_CHANNEL.search(name)]
        candidates = [name for name in candidates if _STRAIN_CHANNEL.search(name)] or candidates
    if given and len(candidates) > 1:
        candidates = [name for name in candidates if _channel_detector(name) in (given, None)]
    if not candidates:
        sought = f"none of the channels {_listed(wanted)}" if wanted else "no strain channel"
        whose = f" for {given}" if given else ""
        raise InputError(f"{path} has {sought}{whose}. It has: {_listed(available)}")

    by_detector = defaultdict(list)
    for name in candidates:
        if given and (own := _channel_detector(name)) not in (given, None):
            warn(f"{path} says that it is from {own}, but was given as {given}")
        by_detector[given or _channel_detector(name) or _file_detector(path)].append(name)
    for detector, names in by_detector.items():
        if len(names) > 1:
            raise InputError(
                f"{path} has several channels that could be the strain of {detector}: "
                f"{_listed(names)}. Name the channel to read."
            )
    return {detector: names[0] for detector, names in by_detector.items()}


def _detectors_in(name: str) -> set[str]:
    found = set(_DETECTOR.findall(name))
    # Beside an observatory's name, A1 or E1 is far likelier a label than a detector of the future.
    return {x for x in found if x[0] in "HLVKGI"} or found


def _channel_detector(channel: str) -> str | None:
    if prefix := re.match(rf"([A-Z]\d|{'|'.join(NAMES)}):", channel.upper()):
        return prefix[1]
    found = _detectors_in(channel.upper())
    return found.pop() if len(found) == 1 else None


def _file_detector(path: Path) -> str:
    # The V1 of LOSC_4_V1 is a release number, not Virgo.
    found = _detectors_in(re.sub(r"OSC_\w*?\d+_V\d", "", path.name.upper()))
    if len(found) != 1:
        raise InputError(
            f"{path} does not say which detector it is from. Put one name such as H1 in the "
            f"file's name, or give it as H1={path}, or in Python as {{'H1': path, ...}}."
        )
    return found.pop()


def _listed(names: Iterable[str], limit: int = 20) -> str:
    ordered = sorted(names)
    more = f" and {len(ordered) - limit} more" if len(ordered) > limit else ""
    return (", ".join(ordered[:limit]) or "no time series") + more
