"""Flags and segment lists in the files that gwpy writes: LIGO_LW XML, HDF5 and JSON."""

import json
import os
from pathlib import Path
from typing import Any

from gwpopcorn.errors import InputError
from gwpopcorn.io.files import check_readable
from gwpopcorn.io.formats import format_of, unread_format
from gwpopcorn.io.text_files import read_text

__all__ = ["read_flags"]


def read_flags(given: Any) -> dict[str, Any] | None:
    """Return the active segments of each flag in a file, by name. Plain text gives None."""
    if not isinstance(given, str | os.PathLike):
        return None
    kind = format_of(path := check_readable(given))
    if kind not in ("text", "XML", "HDF5"):
        raise unread_format(path, kind, "text, or gwpy's flags or segments in XML, HDF5 or JSON")
    try:
        flags = {"text": _from_json, "XML": _from_xml, "HDF5": _from_hdf5}[kind](path)
    except InputError:
        raise
    except Exception as error:  # each parser has errors of its own
        raise InputError(f"gwpy cannot read flags or segments from {path} ({error})") from error
    if flags == {}:
        raise InputError(f"{path} is {kind}, but holds no flags or segments of gwpy's")
    return flags


def _from_json(path: Path) -> dict[str, Any] | None:
    text = read_text(path)
    if not (text.lstrip().startswith("{") and '"active"' in text):
        return None
    flag = json.loads(text)
    return {":".join(str(flag[x]) for x in ("ifo", "name") if flag.get(x)): flag["active"]}


def _from_xml(path: Path) -> dict[str, Any]:
    from gwpy.segments import DataQualityDict

    return {name: flag.active for name, flag in DataQualityDict.read(path, format="ligolw").items()}


def _from_hdf5(path: Path) -> dict[str, Any]:
    import h5py
    from gwpy.segments import SegmentList

    found: dict[str, Any] = {}

    def collect(location: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and "start_time_ns" in (item.dtype.names or ()):
            flag, _, leaf = location.rpartition("/")
            if leaf != "known":
                name = item.parent.attrs.get("name", flag) if leaf == "active" else location
                found[str(name)] = SegmentList.read(file, path=location, format="hdf5")

    with h5py.File(path, "r") as file:
        file.visititems(collect)
    return found
