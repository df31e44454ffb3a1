"""Search detector data for an intermittent ("popcorn") gravitational-wave background."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from gwpopcorn.analysis.combine import combine
    from gwpopcorn.analysis.diagnostics.lines import write_notches
    from gwpopcorn.analysis.forecast import forecast
    from gwpopcorn.analysis.search import search
    from gwpopcorn.analysis.slides import time_slides
    from gwpopcorn.errors import InputError, PopcornWarning
    from gwpopcorn.inference.samples import sample_posterior, to_bilby
    from gwpopcorn.io.netcdf import load, save
    from gwpopcorn.likelihoods.dsi import DSILikelihood
    from gwpopcorn.likelihoods.ssc import SSCLikelihood
    from gwpopcorn.likelihoods.ssi import SSILikelihood
    from gwpopcorn.physics.binaries import BinaryPopulation
    from gwpopcorn.physics.cosmological import Cosmological
    from gwpopcorn.physics.detectors import overlap_reduction
    from gwpopcorn.physics.distribution import AmplitudeDistribution
    from gwpopcorn.physics.populations import SingleAmplitude, UniformInVolume
    from gwpopcorn.physics.snr import matched_filter_snr, noise_for_snr, stochastic_snr, total_snr
    from gwpopcorn.physics.spectrum import TabulatedSpectrum
    from gwpopcorn.physics.waveforms import AnalyticChirp, PyCBCWaveform
    from gwpopcorn.plots.calibration import plot_pp
    from gwpopcorn.plots.evidence import plot_evidence, plot_growth
    from gwpopcorn.plots.posterior import plot_omega_gw, plot_posterior
    from gwpopcorn.plots.slides import plot_slides
    from gwpopcorn.plots.spectra import plot_segment, plot_spectra
    from gwpopcorn.report.page import write_report
    from gwpopcorn.simulation.inject import inject
    from gwpopcorn.simulation.simulate import simulate, simulate_strain
    from gwpopcorn.spectra.compute import compute_spectra
    from gwpopcorn.strain.read import read_strain

# The scientific libraries take seconds to import, so each name is loaded on first use.
_HOMES = {
    "AmplitudeDistribution": "physics.distribution",
    "AnalyticChirp": "physics.waveforms",
    "BinaryPopulation": "physics.binaries",
    "Cosmological": "physics.cosmological",
    "DSILikelihood": "likelihoods.dsi",
    "InputError": "errors",
    "PopcornWarning": "errors",
    "PyCBCWaveform": "physics.waveforms",
    "SSCLikelihood": "likelihoods.ssc",
    "SSILikelihood": "likelihoods.ssi",
    "SingleAmplitude": "physics.populations",
    "TabulatedSpectrum": "physics.spectrum",
    "UniformInVolume": "physics.populations",
    "combine": "analysis.combine",
    "compute_spectra": "spectra.compute",
    "forecast": "analysis.forecast",
    "inject": "simulation.inject",
    "load": "io.netcdf",
    "matched_filter_snr": "physics.snr",
    "noise_for_snr": "physics.snr",
    "overlap_reduction": "physics.detectors",
    "plot_evidence": "plots.evidence",
    "plot_growth": "plots.evidence",
    "plot_omega_gw": "plots.posterior",
    "plot_posterior": "plots.posterior",
    "plot_pp": "plots.calibration",
    "plot_segment": "plots.spectra",
    "plot_slides": "plots.slides",
    "plot_spectra": "plots.spectra",
    "read_strain": "strain.read",
    "sample_posterior": "inference.samples",
    "save": "io.netcdf",
    "search": "analysis.search",
    "simulate": "simulation.simulate",
    "simulate_strain": "simulation.simulate",
    "stochastic_snr": "physics.snr",
    "time_slides": "analysis.slides",
    "to_bilby": "inference.samples",
    "total_snr": "physics.snr",
    "write_notches": "analysis.diagnostics.lines",
    "write_report": "report.page",
}

__all__ = [
    "AmplitudeDistribution",
    "AnalyticChirp",
    "BinaryPopulation",
    "Cosmological",
    "DSILikelihood",
    "InputError",
    "PopcornWarning",
    "PyCBCWaveform",
    "SSCLikelihood",
    "SSILikelihood",
    "SingleAmplitude",
    "TabulatedSpectrum",
    "UniformInVolume",
    "combine",
    "compute_spectra",
    "forecast",
    "inject",
    "load",
    "matched_filter_snr",
    "noise_for_snr",
    "overlap_reduction",
    "plot_evidence",
    "plot_growth",
    "plot_omega_gw",
    "plot_posterior",
    "plot_pp",
    "plot_segment",
    "plot_slides",
    "plot_spectra",
    "read_strain",
    "sample_posterior",
    "save",
    "search",
    "simulate",
    "simulate_strain",
    "stochastic_snr",
    "time_slides",
    "to_bilby",
    "total_snr",
    "write_notches",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gwpopcorn' has no attribute {name!r}")
    module = import_module(f"gwpopcorn.{_HOMES[name]}")
    # Whatever makes a Dataset has imported xarray by now, so its accessor costs nothing.
    if "xarray" in sys.modules:
        import_module("gwpopcorn.plots.accessor")
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
