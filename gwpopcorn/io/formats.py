"""Telling a file's format from its first bytes, so that one that we do not read can be named."""

import gzip
import re
import zlib
from pathlib import Path

from gwpopcorn.errors import InputError

__all__ = ["format_of", "unread_format"]

_MAGIC = {
    rb"IGWD": "GWF",
    rb"\x93NUMPY": "a NumPy array",
    rb"PK\x03\x04": "a zip archive",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|!DOCTYPE LIGO_LW|LIGO_LW)": "XML",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"RIFF....WAVE": "WAV audio",
    rb"SIMPLE  =": "FITS",
    rb"PAR1": "Parquet",
    rb"ARROW1": "Feather",
    rb"root\x00": "ROOT",
    rb"MATLAB \d": "a MATLAB file",
    rb"SQLite format": "an SQLite database",
    rb"CDF[\x01\x02\x05]": "classic netCDF",
    rb"BZh\d1AY": "bzip2",
    rb"\xfd7zXZ": "xz",
    rb"\x89PNG|%PDF-|\xff\xd8\xff": "a picture",
    rb"(?s:.{257})ustar": "a tar archive",
}


def format_of(path: Path) -> str:
    """Return a name such as ``"HDF5"``, or ``"text"`` for anything that has no mark."""
    import h5py

    with path.open("rb") as file:
        head = file.read(512)
    if zipped := head.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as unzipped:
                head = unzipped.read(512)
        except (OSError, EOFError, zlib.error):
            return "text"  # whose reader reports the damage
    kind = next((name for mark, name in _MAGIC.items() if re.match(mark, head, re.S)), "text")
    if kind == "text" and (head.startswith(b"\x89HDF") if zipped else h5py.is_hdf5(path)):
        kind = "HDF5"
    return f"{kind} in gzip" if zipped and kind not in ("text", "XML") else kind


def unread_format(path: Path, kind: str, wanted: str) -> InputError:
    """Return the error for a sound file whose format `kind` is not one of those `wanted`."""
    return InputError(f"{path} is {kind}, which is not read here: give {wanted}")
