"""DSI as the rest of the package sees it: its model for some spectra, and its bilby likelihood.

    ln L = sum_I ln(1 - xi + xi B_I)

for the duty cycle xi. The evidence B_I of segment I depends on the matched filters that made the
spectra: a bank (`gwpopcorn.dsi.likelihood`), the known chirp, or the bank of format version 1.
"""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.core.errors import warn
from gwpopcorn.core.validation import check_spectra
from gwpopcorn.dsi.format1 import Format1Model
from gwpopcorn.dsi.known_chirp import DSIModel, KnownChirpModel
from gwpopcorn.dsi.likelihood import BankModel
from gwpopcorn.likelihood.bilby_adapter import IntermittentLikelihood
from gwpopcorn.likelihood.resolved import set_aside
from gwpopcorn.likelihood.settings import Form, SearchSettings, choose_spectrum
from gwpopcorn.physics.populations import Population, UniformInVolume
from gwpopcorn.physics.spectrum import F_REF, PLANCK_2018

__all__ = ["DSILikelihood"]


def model_for(spectra: xr.Dataset) -> type[DSIModel]:
    """Return the model that suits the matched filters in `spectra`."""
    if "bank_ln_sum" in spectra:
        return BankModel
    return Format1Model if "bank_ln_ratio" in spectra else KnownChirpModel


def feels_lines(result: Container[Any]) -> bool:
    """Tell whether coherent lines can change a result. They do not add up in a bank's filters."""
    return "snr_ln_likelihood" not in result


class DSILikelihood(IntermittentLikelihood):
    """The likelihood of the deterministic-signal search for an intermittent background.

    Its parameters are ``duty_cycle`` and ``omega_burst``, and for the known chirp ``r_max``, the
    distance of the farthest source in Mpc, may replace the latter. The full form, which needs the
    known chirp, also takes ``noise_scale_H1`` and so on.

    With the bank and a `Cosmological` population, ``merger_rate`` may replace both, and the numeric
    fields of `BinaryPopulation` and the parameters of the population's model may be given beside
    it. A call then takes milliseconds, however long the run.

    Parameters
    ----------
    spectra
        Spectra with matched-filter outputs: a coloured simulation, or from `compute_spectra` with
        templates.
    population
        The distribution of the chirps' amplitudes; by default as in `search`.
    form
        ``"reduced"`` (the default) or ``"full"``.
    f_ref, hubble_constant, resolved, resolved_snr
        As in `search`.
    """

    def __init__(
        self,
        spectra: xr.Dataset,
        population: Population | None = None,
        form: Form | str | None = None,
        *,
        f_ref: float = F_REF,
        hubble_constant: float = PLANCK_2018,
        resolved: Any = None,
        resolved_snr: float | None = None,
    ) -> None:
        model = model_for(check_spectra(spectra))
        settings = SearchSettings("dsi", form, resolved=resolved, resolved_snr=resolved_snr)
        unresolved = set_aside(model, spectra, settings)
        for finding in unresolved.findings:
            warn(finding)
        spectrum = choose_spectrum(unresolved.data, None, f_ref, hubble_constant)
        super().__init__(model(unresolved.data, form, spectrum, population, resolved_snr))
        self._r_min = self._model.r_min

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
