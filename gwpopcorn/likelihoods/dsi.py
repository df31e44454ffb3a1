"""DSI, the deterministic-signal search for an intermittent background: Eqs. (A28) to (A31).

It shares SSI's mixture. A segment's signal is the paper's chirp ``h / r``, known but for its
distance ``r`` in Mpc, so with the inner product summed over detectors,

    ln Lambda = (d | h) / r - (h | h) / (2 r^2).

The ``full`` form infers each detector's noise level, and the ``reduced`` form takes the Dataset's.

With a bank of templates, the spectra hold ln Lambda already averaged over all but the source's
amplitude (`gwpopcorn.templates.bank_ratio`), and there is only the ``reduced`` form.
"""

import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import xarray as xr

from gwpopcorn.errors import Finding, InputError
from gwpopcorn.likelihoods.bilby_adapter import IntermittentLikelihood
from gwpopcorn.likelihoods.burst.kernel import Kernel, Sources
from gwpopcorn.likelihoods.burst.matched_filter import BankKernel, KnownChirpKernel
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.likelihoods.defaults import choose_spectrum
from gwpopcorn.likelihoods.intermittent import IntermittentModel, SpectralValues
from gwpopcorn.physics.populations import Population, UniformInVolume
from gwpopcorn.physics.spectrum import F_REF, PLANCK_2018, is_inspiral
from gwpopcorn.schema import check_values
from gwpopcorn.templates.known_chirp import template_omega

__all__ = ["DSILikelihood", "DSIModel"]


class DSIModel(IntermittentModel):
    """DSI, set up for a Dataset."""

    method = "dsi"

    @property
    def _has_bank(self) -> bool:
        return "bank_ln_ratio" in self.data.spectra

    @property
    def _chirp_masses(self) -> tuple[float, float] | None:
        """The least and greatest chirp mass of the templates, if their record gives masses."""
        record = self.data.spectra.attrs.get("template", "")
        masses = re.findall(
            r"mass_1=(?:np\.\w+\()?([\d.]+)\)?, mass_2=(?:np\.\w+\()?([\d.]+)", record
        )
        if not masses:
            return None
        mass_1, mass_2 = np.array(masses, dtype=float).T
        chirp_mass = (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2
        return float(chirp_mass.min()), float(chirp_mass.max())

    @property
    def findings(self) -> list[Finding]:
        """The assumptions that the spectra or the population break, and settings without effect."""
        messages, attrs = [], self.data.spectra.attrs
        if not is_inspiral(self.spectrum):
            messages.append(
                "DSI's signals have the spectra of its templates, so alpha and spectrum do not "
                "change them: they only carry energy densities from 25 Hz to f_ref, and shape a "
                "continuous background"
            )
        if self.population.binaries and "bank_ln_ratio" in self.data.spectra:
            messages.append(
                "DSI's bank is not weighted by the population, so merger_rate and omega_gw are "
                "biased, beyond their intervals: the default bank gives about 0.6 of the truth"
            )
        if "f_low" in attrs and not {"notches", "empty_bands"} & set(attrs):
            # Bins, with one to spare for a short last one.
            expected = (attrs["f_high"] - attrs["f_low"]) / attrs["frequency_resolution"]
            if len(self.data.frequency) <= expected - 1:
                messages.append(
                    f"the matched filters were summed from {attrs['f_low']:g} to "
                    f"{attrs['f_high']:g} Hz when the spectra were made, so leaving out "
                    "frequencies now does not narrow DSI's band: give compute_spectra the band"
                )
        about_population = self.population_findings(self._chirp_masses)
        return [*super().findings, *about_population, *map(Finding, messages)]

    def _bank_kernel(self) -> BankKernel:
        source = self.data.source
        if self.form.fits_noise_scales:
            raise InputError(
                f"the full form of DSI needs the known chirp, but {source} was filtered with a "
                "bank, which fixed the noise level: use the reduced form"
            )
        if "bank_power" not in self.data.spectra.variables:
            raise InputError(f"{source} has 'bank_ln_ratio' but lacks its coordinate 'bank_power'")
        power = self.data.spectra["bank_power"].values
        check_values("bank_power", power, source)
        return BankKernel(power * template_omega(1.0, self.spectrum))

    @cached_property
    def _unit(self) -> float:
        """The template's energy density at 1 Mpc."""
        spectra = self.data.spectra
        if not {"template_overlap", "template_norm"} <= set(spectra) or (
            "template_power" not in spectra.attrs
        ):
            raise InputError(
                f"DSI needs matched-filter outputs, and {self.data.source} has none: give "
                "compute_spectra its templates"
            )
        if not self.data.colocated:
            raise InputError(
                f"the known chirp is the same in every detector, but those of {self.data.source} "
                "are not co-located"
            )
        return template_omega(spectra.attrs["template_power"], self.spectrum)

    @cached_property
    def kernel(self) -> Kernel:
        """The model of a segment that holds a chirp."""
        if self._has_bank:
            return self._bank_kernel()
        unit = self._unit
        norm = 2 * unit * self.typical_gain.sum(axis=0) @ self.data.n_averages
        return KnownChirpKernel(unit, float(norm))

    def sources(self, spectral: SpectralValues = ()) -> Sources:
        """Return the chirps as one class, whose spectrum is that of the templates."""
        return Sources(self.population.one_class(self.unit_psd), (self.kernel,))

    @property
    def r_min(self) -> float | None:
        """The distance in Mpc of the nearest source of a uniform-in-volume population."""
        # A bank's sources differ in luminosity, so an amplitude is no one distance.
        if self._has_bank or not self.population.amplitudes.is_shell:
            return None
        return float(np.sqrt(self._unit / self.population.omega_max))


class DSILikelihood(IntermittentLikelihood):
    """The likelihood of the deterministic-signal search for an intermittent background.

    Its parameters are ``duty_cycle`` and ``omega_burst``, and for the known chirp ``r_max``, the
    distance of the farthest source in Mpc, may replace the latter. The full form, which needs the
    known chirp, also takes ``noise_scale_H1`` and so on.

    Parameters
    ----------
    spectra
        Spectra with matched-filter outputs: a coloured simulation, or from `compute_spectra` with
        templates.
    population
        The distribution of the chirps' amplitudes; by default as in `search`.
    form
        ``"reduced"`` (the default) or ``"full"``.
    f_ref, hubble_constant
        As in `search`.
    """

    def __init__(
        self,
        spectra: xr.Dataset,
        population: Population | None = None,
        form: str | None = None,
        *,
        f_ref: float = F_REF,
        hubble_constant: float = PLANCK_2018,
    ) -> None:
        data = Data(spectra)
        spectrum = choose_spectrum(data, None, f_ref, hubble_constant)
        super().__init__(DSIModel(data, form, spectrum, population))
        self._r_min = self._model.r_min
        self._model.sources()  # so that unsuitable spectra are refused here, not in a sampler

    def log_likelihood_ratio(self, parameters: Mapping[str, float] | None = None) -> float:
        """Return `log_likelihood` less `noise_log_likelihood`."""
        parameters = self.parameters if parameters is None else parameters
        if self._r_min and "r_max" in parameters and "omega_burst" not in parameters:
            if (depth := parameters["r_max"] / self._r_min) < 1 - 1e-12:
                return -np.inf
            shell = UniformInVolume(self._model.population.omega_max)
            parameters = {name: value for name, value in parameters.items() if name != "r_max"}
            parameters["omega_burst"] = float(shell.mean_omega(depth))
        return super().log_likelihood_ratio(parameters)
