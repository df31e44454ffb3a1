"""The public `search`."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from gwpopcorn.core.runner import Runner
from gwpopcorn.core.units import accepts_units
from gwpopcorn.io.files import PathLike
from gwpopcorn.likelihood.settings import AnyPopulation, Form
from gwpopcorn.physics.spectrum import TabulatedSpectrum
from gwpopcorn.sources import Source

__all__ = ["search"]


@accepts_units
def search(
    spectra: xr.Dataset | PathLike | Sequence[PathLike],
    method: str | None = None,
    form: Form | str | None = None,
    population: AnyPopulation = None,
    priors: Mapping[str, Any] | None = None,
    *,
    population_samples: Any = None,
    alpha: float | None = None,
    f_ref: float | None = None,
    hubble_constant: float | None = None,
    spectrum: TabulatedSpectrum | None = None,
    continuous: bool = False,
    resolved: Any = None,
    resolved_snr: float | None = None,
    calibration_error: float | Sequence[float] | None = None,
    sampler: str | None = None,
    sampler_options: Mapping[str, Any] | None = None,
    resolution: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Search spectra for a background, and return the posterior and the Bayes factor.

    Parameters
    ----------
    spectra
        From `compute_spectra`, `simulate` or `load`; for SSC, also from `read_cross_correlation`.
        Or the names of files of those, or of strain, whose spectra are then made with the default
        settings. Or the folder of a `run`, or several, each searched in its epochs and with its
        vetoes, and blind if any of the data are. The run's catalogue, population, priors and other
        settings are then the defaults. For DSI, a run's ``evidence.nc`` stands for all of its
        spectra, with the same defaults, and takes seconds.
    method
        ``"ssi"`` for an intermittent background, ``"ssc"`` for a continuous one, ``"dsi"`` for
        an intermittent one of chirps that match the spectra's templates. The default is SSI, but
        DSI for a run's evidence and SSC for cross-correlation spectra.
    form
        ``"robust"`` (SSI only, and its default), ``"full"`` or ``"reduced"`` (the others' default).
    population
        The distribution of the bursts' amplitudes. The default is ``UniformInVolume(1e-3)``, which
        suits LIGO, or for a simulation one that suits it. See also `Cosmological`,
        `AmplitudeDistribution` and `SingleAmplitude`.
    priors
        bilby priors by parameter name; a number fixes a parameter. By default ``duty_cycle`` is
        log-uniform from 1e-4 to 1, ``omega_burst`` is log-uniform over five decades below the
        population's ``omega_max`` (for a simulation, the outer radius is uniform out to ten inner
        radii), SSC's ``omega_gw`` is uniform from 0 to ``omega_max``, and each noise scale of a
        full form is log-uniform from 0.1 to 10. With a `Cosmological` population, ``merger_rate``
        may take the duty cycle's place, and the numeric fields of `BinaryPopulation` take priors
        too. The grid holds two of those for DSI and one for SSI; more need a `sampler`.
    population_samples
        Samples of a `Cosmological` population's shape, over which SSI's or DSI's answer is
        averaged: a table, a file of one, a bilby result, or ``"GWTC-3"`` for the LVK's published
        uncertainty. The columns are fields of `BinaryPopulation`, gwpopulation's names for those,
        or parameters of the population's model. Others, such as the rate, are not read. At most
        500 rows are used.
    alpha
        Index of the power law Omega(f). The default is 2/3, or for a simulation of white bursts a
        flat strain spectrum whose amplitude is the bursts' variance. SSI infers it when `priors`
        has one for ``alpha``.
    f_ref
        The frequency in Hz at which energy densities are quoted. The default is 25.
    hubble_constant
        In km/s/Mpc. The default is Planck's, 67.66.
    spectrum
        A tabulated spectrum in place of the power law.
    continuous
        Whether to fit a continuous background, ``omega_continuous``, beside the bursts. Its default
        prior is uniform from 0 to ``omega_max / 25``. ``omega_gw`` is then the bursts' alone.
    resolved, resolved_snr
        For SSI and DSI: the catalogued mergers, and the observed network SNR above which that is
        complete. The list is an array or a one-column file of GPS times, or a catalogue as a table,
        CSV or GWOSC's JSON. Their segments are left out, so ``ln_bayes_factor`` is the evidence for
        the other mergers, while the parameters are still those of the whole population. DSI also
        sets aside, and lists, the segments that its own filters put above the threshold.
    calibration_error
        The relative standard deviation of the scale of Ω, which is integrated out: one number, or
        one for each baseline. SSC's baselines have independent errors. SSI and DSI give all the
        largest.
    sampler
        A nested sampler of bilby's, such as ``"dynesty"``. It adds ``samples`` to the result, and
        gives its ``ln_bayes_factor`` and ``summary``. None is needed: the grid is more precise.
    sampler_options
        Passed to `bilby.run_sampler`, such as ``{"nlive": 1000, "seed": 1}``. The same seed gives
        the same samples, and the default is 0.
    resolution
        Divides every step of the grids, to check convergence. They adapt without it.
    checkpoint
        A folder in which to keep finished work. The same search, run again, resumes from it.
    progress
        Whether to show progress bars.

    Returns
    -------
    xarray.Dataset
        The result; see the data model in the manual. Its attribute ``verdict`` is ``"suspect"``,
        ``"single event"``, ``"detection"``, ``"hint"``, ``"uninformative"`` or ``"limit"``.

    Raises
    ------
    InputError
        If the Dataset or a setting is not valid.

    Warns
    -----
    PopcornWarning
        If the posterior leans on an edge of a prior, or the data break the form's assumptions.

    Examples
    --------
    >>> import gwpopcorn as gp
    >>> result = gp.search(gp.simulate("chirps", n_segments=4000, duty_cycle=0.01, seed=1))
    >>> float(result.ln_bayes_factor) > 20
    True
    """
    options = {
        "method": method,
        "form": form,
        "population": population,
        "priors": priors,
        "population_samples": population_samples,
        "alpha": alpha,
        "f_ref": f_ref,
        "hubble_constant": hubble_constant,
        "spectrum": spectrum,
        "continuous": continuous,
        "resolved": resolved,
        "resolved_snr": resolved_snr,
        "calibration_error": calibration_error,
        "sampler": sampler,
        "sampler_options": sampler_options,
        "resolution": resolution,
    }
    return Source.of(spectra).search(options, Runner(progress, checkpoint))
