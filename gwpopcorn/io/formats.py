"""The strain file formats: how each is recognised, lists its channels and is read by gwpy."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from gwpopcorn.errors import InputError

__all__ = ["StrainFile", "is_whole_frame_file", "open_strain_file", "quiet_lal"]


@dataclass(frozen=True)
class StrainFile:
    """An open file: the names of its channels, and a function from a name to a gwpy series."""

    channels: list[str]
    read: Callable[[str], Any]


@contextmanager
def open_strain_file(path: Path) -> Iterator[StrainFile]:
    """Open a file of any known format, which is told from its contents and not its name.

    Raises
    ------
    InputError
        If the format is unknown, or opening or reading fails.
    """
    import h5py

    with path.open("rb") as file:
        is_frame = file.read(4) == b"IGWD"
    if not is_frame and not h5py.is_hdf5(path):
        raise InputError(f"{path} is neither a GWF frame file nor an HDF5 file")
    try:
        if is_frame:
            if not is_whole_frame_file(path):
                raise InputError(f"{path} is truncated: it lacks a frame file's closing record")
            with quiet_lal(), _literal_name(path) as name:
                yield _frame_file(name)
        else:
            with h5py.File(path, "r") as file:
                yield _hdf5_file(path, file)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        kind = "GWF" if is_frame else "HDF5"
        raise InputError(
            f"{path} cannot be read as {kind} strain, and may be truncated or damaged ({error})"
        ) from error


@contextmanager
def quiet_lal() -> Iterator[None]:
    """Keep LAL from printing a trace of errors that it also raises."""
    import lal

    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(level & ~lal.LALERROR)
    try:
        yield
    finally:
        lal.ClobberDebugLevel(level)


def is_whole_frame_file(path: Path) -> bool:
    """Tell whether a GWF file ends as it should. LALFrame crashes on one that does not."""
    with path.open("rb") as file:
        header = file.read(14)
        if file.seek(0, os.SEEK_END) < 100:
            return False
        file.seek(-64, os.SEEK_END)
        tail = file.read()
    # The closing record opens with its own length, which depends on the version of the format.
    order: Literal["little", "big"] = "little" if header[12:] == b"\x34\x12" else "big"
    return any(int.from_bytes(tail[-size:][:8], order) == size for size in range(32, 65))


@contextmanager
def _literal_name(path: Path) -> Iterator[str]:
    """Yield a name for `path` that LALFrame, which takes names as patterns, will find."""
    name = str(path.absolute())
    if not re.search(r"[][*?:\\]", name):
        yield name
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder) / "strain.gwf"
        link.symlink_to(name)
        yield str(link)


def _frame_file(name: str) -> StrainFile:
    from gwpy.io.gwf import get_channel_names
    from gwpy.timeseries import TimeSeries

    return StrainFile(
        get_channel_names(name), lambda channel: TimeSeries.read(name, channel, format="gwf")
    )


def _hdf5_file(path: Path, file: Any) -> StrainFile:
    import h5py
    from gwpy.timeseries import TimeSeries

    if "schema_version" in file.attrs:
        raise InputError(f"{path} holds gwpopcorn spectra or a result, not strain")
    if "strain/Strain" in file and "Xstart" in file["strain/Strain"].attrs:
        prefix = f"{file['meta/Detector'].asstr()[()]}:" if "meta/Detector" in file else ""
        return StrainFile([f"{prefix}Strain"], lambda _: TimeSeries.read(file, format="hdf5.gwosc"))

    datasets = {}

    def collect(location: str, item: Any) -> None:
        # Without these attributes gwpy would assume a start of 0 and a rate of 1 Hz.
        if isinstance(item, h5py.Dataset) and item.ndim == 1 and {"x0", "dx"} <= set(item.attrs):
            channel = item.attrs.get("channel", item.attrs.get("name", ""))
            channel = channel.decode() if isinstance(channel, bytes) else str(channel)
            known_by_channel = ":" in channel and ":" not in location and channel not in datasets
            datasets[channel if known_by_channel else location] = location

    file.visititems(collect)
    return StrainFile(
        list(datasets), lambda name: TimeSeries.read(file, path=datasets[name], format="hdf5")
    )
