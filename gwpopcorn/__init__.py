"""Search detector data for an intermittent ("popcorn") gravitational-wave background."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from gwpopcorn.errors import InputError, PopcornWarning
    from gwpopcorn.inference.search import search
    from gwpopcorn.io.netcdf import load, save
    from gwpopcorn.io.strain import read_strain
    from gwpopcorn.likelihoods.ssc import SSCLikelihood
    from gwpopcorn.likelihoods.ssi import SSILikelihood
    from gwpopcorn.physics.detectors import overlap_reduction
    from gwpopcorn.physics.populations import UniformInVolume
    from gwpopcorn.simulation.simulate import simulate, simulate_strain
    from gwpopcorn.spectra.compute import compute_spectra

# The scientific libraries take seconds to import, so each name is loaded on first use.
_HOMES = {
    "InputError": "errors",
    "PopcornWarning": "errors",
    "SSCLikelihood": "likelihoods.ssc",
    "SSILikelihood": "likelihoods.ssi",
    "UniformInVolume": "physics.populations",
    "compute_spectra": "spectra.compute",
    "load": "io.netcdf",
    "overlap_reduction": "physics.detectors",
    "read_strain": "io.strain",
    "save": "io.netcdf",
    "search": "inference.search",
    "simulate": "simulation.simulate",
    "simulate_strain": "simulation.simulate",
}

__all__ = [
    "InputError",
    "PopcornWarning",
    "SSCLikelihood",
    "SSILikelihood",
    "UniformInVolume",
    "compute_spectra",
    "load",
    "overlap_reduction",
    "read_strain",
    "save",
    "search",
    "simulate",
    "simulate_strain",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gwpopcorn' has no attribute {name!r}")
    return getattr(import_module(f"gwpopcorn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
