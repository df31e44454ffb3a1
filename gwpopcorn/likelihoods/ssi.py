"""SSI, the stochastic search for an intermittent background.

Each segment holds a Gaussian burst with probability `duty_cycle`; see
`gwpopcorn.likelihoods.mixture`. The forms differ in the model of a segment:

``full``
    auto- and cross-powers (`gwpopcorn.likelihoods.burst.colocated`, and `sky` for separated detectors);
``reduced``
    the paper's Gaussian approximation (`gwpopcorn.likelihoods.burst.reduced`);
``robust``
    the cross-powers given the auto-powers (`incoherent`, with `noise_model`).
"""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import xarray as xr

from gwpopcorn.errors import Finding, InputError
from gwpopcorn.likelihoods.bilby_adapter import BurstLikelihood
from gwpopcorn.likelihoods.blend import BlendKernel
from gwpopcorn.likelihoods.burst.colocated import ColocatedKernel
from gwpopcorn.likelihoods.burst.population_average import Kernel
from gwpopcorn.likelihoods.burst.reduced import ReducedKernel
from gwpopcorn.likelihoods.burst.sky import SkyKernel
from gwpopcorn.likelihoods.burst.sky_grid import sky_grid
from gwpopcorn.likelihoods.data.batches import Batch
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.likelihoods.intermittent import IntermittentModel
from gwpopcorn.likelihoods.model import AnyPopulation, Bounds, choose_spectrum
from gwpopcorn.likelihoods.robust.glitches import NoiseModel, fit_noise_model
from gwpopcorn.likelihoods.robust.psd_bias import quiet_omega
from gwpopcorn.physics.cosmological import BinnedPopulation
from gwpopcorn.physics.spectrum import F_REF, PLANCK_2018, PowerLaw, TabulatedSpectrum, is_inspiral
from gwpopcorn.schema import FloatArray

__all__ = ["ONE_SPECTRUM", "SSILikelihood", "SSIModel"]

ONE_SPECTRUM = (
    "with a spectrum, or an alpha other than 2/3, every merger has that one spectrum in place of "
    "those that the population's masses give: set Cosmological(n_classes=0) if that is meant"
)


class SSIModel(IntermittentModel):
    """SSI, set up for a Dataset."""

    method = "ssi"
    forms = ("robust", "full", "reduced")

    optional: ClassVar[Bounds] = {"alpha": (-20.0, 20.0), **IntermittentModel.optional}

    @property
    def findings(self) -> list[Finding]:
        """The assumptions that the spectra or the population break, and settings without effect."""
        findings = super().findings + self.population_findings()
        has_classes = isinstance(self.population, BinnedPopulation) and self.population.parts
        if has_classes and not is_inspiral(self.spectrum):
            findings.append(Finding(ONE_SPECTRUM))
        return findings

    @cached_property
    def kernel(self) -> Kernel:
        """The model of a segment that holds a burst."""
        parts = self.population.parts if isinstance(self.population, BinnedPopulation) else ()
        if parts and is_inspiral(self.spectrum):
            return BlendKernel(parts, tuple(self._kernel(part.shape, part.shape) for part in parts))
        return self._kernel(self.shape, self.shape)

    def kernel_for(self, alpha: float | None) -> Kernel:
        """Return the kernel for another spectral index, or for None the model's own."""
        if alpha is None:
            return self.kernel
        if not isinstance(self.spectrum, PowerLaw):
            raise InputError(
                "alpha is a parameter of power laws only, and this spectrum is not one"
            )
        # One grid of sources for every index keeps ln L smooth in it.
        return self._kernel(self.data.binned(replace(self.spectrum, alpha=alpha)), self.shape)

    def _kernel(self, shape: FloatArray, grid_shape: FloatArray) -> Kernel:
        data, gain = self.data, shape * self.data.typical_inverse_noise
        if self.form == "reduced":
            return ReducedKernel(shape, data.binned_overlap(self.spectrum), gain, data.n_averages)
        common = (gain.sum(axis=0), data.n_averages, self.form == "robust")
        if data.colocated:
            return ColocatedKernel(shape, *common)
        weights = grid_shape * data.typical_inverse_noise * np.sqrt(data.n_averages)
        grid = sky_grid(data.detectors, data.frequency, weights)
        return SkyKernel(grid, shape, data.frequency, *common)

    @cached_property
    def noise_model(self) -> NoiseModel | None:
        """The model of glitches and drift, fitted to the data, for the robust form."""
        if self.form != "robust":
            return None
        omega_burst = self.population.omega_max * np.geomspace(1e-5, 1, 18)
        averager = self.kernel.averager(self.population, omega_burst, 1)
        # The classes of a blend add up to the mean spectrum, which departs from the power law.
        parts = self.kernel.parts if isinstance(self.kernel, BlendKernel) else ()
        shape = np.sum([part.share * part.shape for part in parts], axis=0) if parts else self.shape
        energy = (shape * self.data.typical_inverse_noise @ self.data.n_averages).mean()
        quiet = quiet_omega(self.population, omega_burst, energy)
        return fit_noise_model(self.data, shape, lambda *args: averager(*args)[1], quiet)

    def ln_noise(self, batch: Batch) -> float:
        """Return the ln density of a batch's data under Gaussian noise."""
        if self.form == "reduced":
            return self.reduced_kernel.ln_noise(batch)
        return super().ln_noise(batch)


class SSILikelihood(BurstLikelihood):
    """The likelihood of the stochastic search for an intermittent background.

    Its parameters are ``duty_cycle`` and ``omega_burst``, and if they are given ``alpha`` and
    ``omega_continuous``, which make each call much slower. The full form also takes
    ``noise_scale_H1`` and so on: factors on the noise power, which are 1 when not given.

    Parameters
    ----------
    spectra
        A spectra Dataset.
    population
        The distribution of the bursts' amplitudes; by default as in `search`.
    form
        ``"robust"`` (the default), ``"full"`` or ``"reduced"``.
    alpha, f_ref, hubble_constant, spectrum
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
        population: AnyPopulation = None,
        form: str | None = None,
        *,
        alpha: float | None = None,
        f_ref: float = F_REF,
        hubble_constant: float = PLANCK_2018,
        spectrum: TabulatedSpectrum | None = None,
    ) -> None:
        data = Data(spectra)
        shape = choose_spectrum(data, alpha, f_ref, hubble_constant, spectrum)
        super().__init__(SSIModel(data, form, shape, population))
