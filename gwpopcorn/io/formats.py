"""The strain file formats: how each is recognised, lists its channels and is read by gwpy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gwpopcorn.errors import InputError

__all__ = ["StrainFile", "open_strain_file", "quiet_lal"]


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
            with quiet_lal():
                yield _frame_file(path)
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


def _frame_file(path: Path) -> StrainFile:
    from gwpy.io.gwf import get_channel_names
    from gwpy.timeseries import TimeSeries

    name = str(path.absolute())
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
