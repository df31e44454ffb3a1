"""Search detector data for an intermittent ("popcorn") gravitational-wave background."""

import os
import sys
from importlib import import_module
from typing import Any

import lazy_loader

__version__ = "0.2.0"

# Many clusters' disks have no locks, and netCDF can be told so in no other way. Our files need
# none, since each is written under another name and then renamed.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

# The scientific libraries take seconds to import, so each name in __init__.pyi loads on first use.
_load, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    value = _load(name)
    # Whatever makes a Dataset has imported xarray by now, so its accessor costs nothing.
    if "xarray" in sys.modules:
        import_module("gwpopcorn.plots.accessor")
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
