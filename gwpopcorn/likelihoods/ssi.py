"""SSI, the stochastic search for an intermittent background.

Each segment holds a Gaussian burst with probability `duty_cycle`; see
`gwpopcorn.likelihoods.mixture`. The forms differ in the model of a segment:

``full``
    auto- and cross-powers (`gwpopcorn.likelihoods.power`, and `sky` for separated detectors);
``reduced``
    the paper's Gaussian approximation (`gwpopcorn.likelihoods.reduced`);
``robust``
    the cross-powers given the auto-powers (`incoherent`, with `noise_model`).
"""

from functools import cached_property

import numpy as np
import xarray as xr

from gwpopcorn.likelihoods.base import BurstLikelihood
from gwpopcorn.likelihoods.blocks import Block, Data
from gwpopcorn.likelihoods.bursts import BurstModel
from gwpopcorn.likelihoods.model import choose_spectrum
from gwpopcorn.likelihoods.noise_model import NoiseModel, fit_noise_model
from gwpopcorn.likelihoods.power import ColocatedKernel
from gwpopcorn.likelihoods.quadrature import Kernel
from gwpopcorn.likelihoods.reduced import ReducedKernel
from gwpopcorn.likelihoods.sky import SkyKernel
from gwpopcorn.likelihoods.sky_grid import sky_grid
from gwpopcorn.physics.populations import Population
from gwpopcorn.physics.spectrum import PLANCK_2018

__all__ = ["SSILikelihood", "SSIModel"]


class SSIModel(BurstModel):
    """SSI, set up for a Dataset."""

    method = "ssi"
    forms = ("robust", "full", "reduced")

    @cached_property
    def kernel(self) -> Kernel:
        """The model of a segment that holds a burst."""
        data, gain = self.data, self.typical_gain
        if self.form == "reduced":
            overlap = data.binned_overlap(self.spectrum)
            return ReducedKernel(self.shape, overlap, gain, data.n_averages)
        common = (gain.sum(axis=0), data.n_averages, self.form == "robust")
        if data.colocated:
            return ColocatedKernel(self.shape, *common)
        grid = sky_grid(data.detectors, data.frequency, gain * np.sqrt(data.n_averages))
        return SkyKernel(grid, self.shape, data.frequency, *common)

    @cached_property
    def noise_model(self) -> NoiseModel | None:
        """The model of glitches and drift, fitted to the data, for the robust form."""
        if self.form != "robust":
            return None
        omega_burst = self.population.omega_max * np.geomspace(1e-5, 1, 18)
        averager = self.kernel.averager(self.population, omega_burst, 1)
        return fit_noise_model(self.data, self.shape, lambda *args: averager(*args)[1])

    def ln_noise(self, block: Block) -> float:
        """Return the ln density of a block's data under Gaussian noise."""
        if isinstance(self.kernel, ReducedKernel):
            return self.kernel.ln_noise(block)
        return super().ln_noise(block)


class SSILikelihood(BurstLikelihood):
    """The likelihood of the stochastic search for an intermittent background.

    Its parameters are ``duty_cycle`` and ``omega_burst``. The full form also takes
    ``noise_scale_H1`` and so on: factors on the noise power, which are 1 when not given.

    Parameters
    ----------
    spectra
        A spectra Dataset.
    population
        The distribution of the bursts' amplitudes; by default as in `search`.
    form
        ``"robust"`` (the default), ``"full"`` or ``"reduced"``.
    alpha, f_ref, hubble_constant
        The bursts' spectrum, as in `search`.

    Examples
    --------
    >>> import gwpopcorn as gp
    >>> spectra = gp.simulate("chirps", n_segments=2000, duty_cycle=0.01, seed=1)
    >>> likelihood = gp.SSILikelihood(spectra, gp.UniformInVolume(2.61), form="full")
    >>> likelihood.log_likelihood_ratio({"duty_cycle": 0.01, "omega_burst": 0.8}) > 20
    True
    """

    def __init__(
        self,
        spectra: xr.Dataset,
        population: Population | None = None,
        form: str | None = None,
        *,
        alpha: float | None = None,
        f_ref: float = 25.0,
        hubble_constant: float = PLANCK_2018,
    ) -> None:
        data = Data(spectra)
        spectrum = choose_spectrum(data, alpha, f_ref, hubble_constant)
        super().__init__(SSIModel(data, form, spectrum, population))
