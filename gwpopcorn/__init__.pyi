# The public names. Type checkers read this file, and so does lazy_loader, in __init__.py.

from .analysis.combine import combine as combine
from .analysis.diagnostics.lines import write_notches as write_notches
from .analysis.forecast import forecast as forecast
from .analysis.search import search as search
from .analysis.slides import time_slides as time_slides
from .errors import InputError as InputError
from .errors import PopcornWarning as PopcornWarning
from .inference.samples import sample_posterior as sample_posterior
from .inference.samples import to_bilby as to_bilby
from .io.netcdf import load as load
from .io.netcdf import save as save
from .likelihoods.dsi import DSILikelihood as DSILikelihood
from .likelihoods.ssc import SSCLikelihood as SSCLikelihood
from .likelihoods.ssi import SSILikelihood as SSILikelihood
from .observing.run import run as run
from .physics.binaries import BinaryPopulation as BinaryPopulation
from .physics.cosmological import Cosmological as Cosmological
from .physics.detectors import overlap_reduction as overlap_reduction
from .physics.distribution import AmplitudeDistribution as AmplitudeDistribution
from .physics.populations import SingleAmplitude as SingleAmplitude
from .physics.populations import UniformInVolume as UniformInVolume
from .physics.snr import matched_filter_snr as matched_filter_snr
from .physics.snr import noise_for_snr as noise_for_snr
from .physics.snr import stochastic_snr as stochastic_snr
from .physics.snr import total_snr as total_snr
from .physics.spectrum import TabulatedSpectrum as TabulatedSpectrum
from .physics.waveforms import AnalyticChirp as AnalyticChirp
from .physics.waveforms import PyCBCWaveform as PyCBCWaveform
from .plots.calibration import plot_pp as plot_pp
from .plots.evidence import plot_evidence as plot_evidence
from .plots.evidence import plot_growth as plot_growth
from .plots.posterior import plot_omega_gw as plot_omega_gw
from .plots.posterior import plot_posterior as plot_posterior
from .plots.rate import plot_rate as plot_rate
from .plots.slides import plot_slides as plot_slides
from .plots.spectra import plot_segment as plot_segment
from .plots.spectra import plot_spectra as plot_spectra
from .report.page import write_report as write_report
from .simulation.inject import inject as inject
from .simulation.simulate import simulate as simulate
from .simulation.simulate import simulate_strain as simulate_strain
from .spectra.compute import compute_spectra as compute_spectra
from .spectra.selection import select_spectra as select_spectra
from .strain.read import read_strain as read_strain

__version__: str
