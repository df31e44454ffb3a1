"""Which code is running, so that a result can say so, and other code's work is not resumed."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

from gwpopcorn import __version__

__all__ = ["code_hash", "versions"]

_LIBRARIES = ("numpy", "scipy", "xarray", "numba", "bilby", "gwpy", "lalsuite", "pycbc")


@cache
def versions() -> dict[str, str]:
    """Return the versions of gwpopcorn and its libraries."""
    return {"gwpopcorn": __version__} | {name: version(name) for name in _LIBRARIES}


@cache
def code_hash() -> str:
    """Return a hash of the package's source, its template bank and its libraries' versions.

    A version number would not do: every commit between two releases has the same one.
    """
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(repr(versions()).encode())
    for file in sorted([*package.rglob("*.py"), *package.rglob("*.csv")]):
        digest.update(file.read_bytes())
    return digest.hexdigest()
