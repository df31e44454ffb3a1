"""Strain in HDF5, as GWOSC, gwpy and PyCBC write it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from gwpopcorn.errors import InputError
from gwpopcorn.io.files import check_inflation
from gwpopcorn.strain.flags import unnamed_bits
from gwpopcorn.strain.formats.header import Contents, Mask, SampleChunks, StoredSeries, check_claim
from gwpopcorn.strain.stretches import Stretch, sample_rate

__all__ = ["hdf5_contents"]

_PIECE = 2**20  # samples read at once
# The attributes that hold the start, the step and their unit.
_GWOSC = ("Xstart", "Xspacing", "Xunits")
_GWPY = ("x0", "dx", "xunit")
_PYCBC = ("start_time", "delta_t", "")
_MASKS = {"DQ": "quality/simple/DQ", "INJ": "quality/injections/Inj"}


def hdf5_contents(path: Path, file: Any) -> Contents:
    """Describe the time series in an open HDF5 file."""
    import h5py

    if "schema_version" in file.attrs:
        raise InputError(f"{path} holds gwpopcorn spectra or a result, not strain")
    if "strain/Strain" in file and "Xstart" in file["strain/Strain"].attrs:
        prefix = f"{_text(file['meta/Detector'][()])}:" if "meta/Detector" in file else ""
        read = partial(_through_gwpy, file, format="hdf5.gwosc")
        spans = _spans(path, file["strain/Strain"], _GWOSC, read)
        return Contents([f"{prefix}Strain"], lambda _: spans, lambda _: _masks(path, file))

    datasets = {}

    def collect(location: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.ndim != 1:
            return
        # Without these attributes gwpy would assume a start of 0 and a rate of 1 Hz.
        for keys in (_GWPY, _PYCBC):
            if set(keys[:2]) <= set(item.attrs):
                channel = _text(item.attrs.get("channel", item.attrs.get("name", "")))
                by_channel = ":" in channel and ":" not in location and channel not in datasets
                datasets[channel if by_channel else location] = location, keys
                return

    def describe(name: str) -> list[StoredSeries]:
        location, keys = datasets[name]
        read = partial(_through_gwpy, file, path=location, format="hdf5")
        return _spans(path, file[location], keys, read)

    file.visititems(collect)
    return Contents(list(datasets), describe)


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _through_gwpy(file: Any, **options: str) -> Any:
    from gwpy.timeseries import TimeSeries

    return TimeSeries.read(file, **options)


def _spans(
    path: Path, dataset: Any, keys: tuple[str, str, str], read: Callable[[], Any]
) -> list[StoredSeries]:
    start, step = (float(dataset.attrs[key]) for key in keys[:2])
    rate = sample_rate(start, step, str(path))
    if not dataset.is_virtual:
        check_inflation(path, dataset.nbytes)
    if dataset.ndim != 1 or dataset.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {dataset.dtype} values in {dataset.name}, not real strain")
    if keys[2] and _text(dataset.attrs.get(keys[2], "s")) not in ("s", "second"):
        own = Stretch.from_series(read(), str(path))
        return [StoredSeries(own.start, own.rate, len(own.values), own.values)]

    def pieces(first: int) -> SampleChunks:
        for at in range(first, len(dataset), _PIECE):
            yield at, dataset[at : at + _PIECE]

    return [StoredSeries(start, rate, len(dataset), pieces)]


def _masks(path: Path, file: Any) -> list[Mask]:
    masks = []
    for kind, stem in _MASKS.items():
        if (dataset := file.get(f"{stem}mask")) is None:
            continue
        start = float(dataset.attrs.get("Xstart", file["strain/Strain"].attrs["Xstart"]))
        step = float(dataset.attrs.get("Xspacing", 1))
        if (names := file.get(f"{stem}Shortnames")) is None:
            names = unnamed_bits(path, kind, start)
        check_claim(path, start, sample_rate(start, step, str(path)), dataset.size)
        check_inflation(path, dataset.nbytes + getattr(names, "nbytes", 0))
        bits = {_text(name).upper(): bit for bit, name in enumerate(names[:63])}
        masks.append(Mask(start, step, dataset[()], bits))
    return masks
