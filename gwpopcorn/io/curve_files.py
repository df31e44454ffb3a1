"""Noise curves in the binary and XML files of gwpy, PyCBC and LAL."""

from pathlib import Path
from typing import Any

import numpy as np

from gwpopcorn.errors import InputError
from gwpopcorn.io.files import check_inflation
from gwpopcorn.io.formats import unread_format

__all__ = ["read_curve"]


def read_curve(path: Path, kind: str, detector: str) -> Any:
    """Return a library's series, or a pair of arrays, from a file of the format `kind`."""
    readers = {"HDF5": _from_hdf5, "XML": _from_xml, "a NumPy array": _from_array}
    if kind not in readers:
        raise unread_format(path, kind, "two columns of text, or a series in HDF5, XML or .npy")
    try:
        curves = readers[kind](path)
    except InputError:
        raise
    except Exception as error:  # each parser has errors of its own
        raise InputError(f"{path} cannot be read as a noise curve in {kind} ({error})") from error
    own = {name: x for name, x in curves.items() if detector in name.upper()} or curves
    if not own:
        raise InputError(f"{path} is {kind}, but holds no frequency series")
    if len(own) > 1:
        raise InputError(
            f"{path} holds {len(own)} curves that could be {detector}'s, such as "
            f"{' and '.join(list(own)[:2])}: read the one that you want, and give the series"
        )
    return own.popitem()[1]


def _from_array(path: Path) -> dict[str, Any]:
    rows = np.load(path, mmap_mode="r")
    return {"": np.array(rows.T if rows.shape[1] == 2 else rows)} if rows.ndim == 2 else {}


def _from_xml(path: Path) -> dict[str, Any]:
    from igwn_ligolw import utils
    from lal import series

    document = utils.load_filename(str(path), contenthandler=series.PSDContentHandler)
    return dict(series.read_psd_xmldoc(document, root_name=None))


def _from_hdf5(path: Path) -> dict[str, Any]:
    import h5py
    from gwpy.frequencyseries import FrequencySeries

    found: dict[str, Any] = {}

    def collect(location: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.ndim != 1:
            return
        check_inflation(path, item.nbytes)
        if "delta_f" in item.attrs:
            # PyCBC's pipelines scale the strain, to suit single precision.
            scale = float(file.attrs.get("dynamic_range_factor", 1)) ** 2
            found[location] = (
                np.arange(len(item)) * item.attrs["delta_f"],
                item[()].astype(float) / scale,
            )
        elif "dx" in item.attrs and "Hz" in str(item.attrs.get("xunit", "Hz")):
            found[location] = FrequencySeries.read(file, path=location, format="hdf5")

    with h5py.File(path, "r") as file:
        file.visititems(collect)
    return found
