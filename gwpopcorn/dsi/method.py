"""DSI as the rest of the package sees it: its model for some spectra, and its bilby likelihood.

    ln L = sum_I ln(1 - xi + xi B_I)

for the duty cycle xi. The evidence B_I of segment I depends on the matched filters that made the
spectra: a bank (`gwpopcorn.dsi.likelihood`), the known chirp, or the bank of format version 1.
"""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.core.attributes import recorded, recorded_findings
from gwpopcorn.core.errors import warn
from gwpopcorn.core.schema import is_evidence
from gwpopcorn.core.validation import check_spectra, warn_if_blind
from gwpopcorn.dsi.format1 import Format1Model
from gwpopcorn.dsi.known_chirp import DSIModel, KnownChirpModel
from gwpopcorn.dsi.likelihood import BankModel
from gwpopcorn.dsi.saved import SavedModel, as_data, recorded_population
from gwpopcorn.likelihood.bilby_adapter import IntermittentLikelihood
from gwpopcorn.likelihood.resolved import set_aside
from gwpopcorn.likelihood.settings import AnyPopulation, Form, SearchSettings, choose_spectrum
from gwpopcorn.physics.population_samples import GWPOPULATION_NAMES, in_our_names
from gwpopcorn.physics.populations import UniformInVolume
from gwpopcorn.physics.spectrum import F_REF, PLANCK_2018

__all__ = ["DSILikelihood"]

# ``alpha`` alone may be a spectral index.
_OF_GWPOPULATION = {"rate", *GWPOPULATION_NAMES} - {"alpha"}


def model_for(spectra: xr.Dataset) -> type[DSIModel]:
    """Return the model that suits the matched filters in `spectra`."""
    if is_evidence(spectra):
        return SavedModel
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
    it. A call then takes milliseconds, however long the run. gwpopulation's names, such as
    ``rate``, ``alpha`` and ``lamb``, stand for ours. So bilby's ``JointLikelihood`` joins this to
    gwpopulation's likelihood of the catalogued mergers: see docs/population.md.

    Attributes
    ----------
    resolved, resolved_snr
        The GPS times of the catalogued mergers that it leaves out, and their threshold. A
        likelihood that is joined to it must have only those mergers, or some would count twice.

    Parameters
    ----------
    spectra
        Spectra with matched-filter outputs: a coloured simulation, or from `compute_spectra` with
        templates. Or a run's ``evidence.nc``, which has its own catalogue and threshold.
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
        population: AnyPopulation = None,
        form: Form | str | None = None,
        *,
        f_ref: float = F_REF,
        hubble_constant: float = PLANCK_2018,
        resolved: Any = None,
        resolved_snr: float | None = None,
    ) -> None:
        settings = SearchSettings("dsi", form, resolved=resolved, resolved_snr=resolved_snr)
        if is_evidence(spectra):
            data, attrs = as_data(spectra, settings), spectra.attrs
            findings = [x for x in recorded_findings(attrs) if x.suspect]
            warn_if_blind(spectra)
            population = population or recorded_population(spectra)
        else:
            unresolved = set_aside(model_for(check_spectra(spectra)), spectra, settings)
            data, attrs, findings = unresolved.data, unresolved.attrs, unresolved.findings
        for finding in findings:
            warn(finding)
        self.resolved = np.array(recorded(attrs, "resolved", []))
        self.resolved_snr = attrs.get("resolved_snr")
        spectrum = choose_spectrum(data, None, f_ref, hubble_constant)
        super().__init__(model_for(spectra)(data, form, spectrum, population, self.resolved_snr))
        self._r_min = self._model.r_min

    def _from_gwpopulation(self, parameters: Mapping[str, float]) -> dict[str, float]:
        """Return `parameters` under our names, where they have none of those already."""
        if "rate" in parameters and "rate" not in self._accepted and self.resolved_snr is None:
            warn(
                "this likelihood keeps the loud mergers, so with a catalogue's they would count "
                "twice: give it resolved and resolved_snr"
            )
        self._accepted.add("rate")
        named = in_our_names(parameters, self._shapes)
        named |= {"merger_rate": named.pop("rate")} if "rate" in named else {}
        return named | {n: x for n, x in parameters.items() if n in named}

    def log_likelihood_ratio(self, parameters: Mapping[str, float] | None = None) -> float:
        """Return `log_likelihood` less `noise_log_likelihood`."""
        parameters = self.parameters if parameters is None else parameters
        if self._shapes and not _OF_GWPOPULATION.isdisjoint(parameters):
            parameters = self._from_gwpopulation(parameters)
        if self._r_min and "r_max" in parameters and "omega_burst" not in parameters:
            if (depth := parameters["r_max"] / self._r_min) < 1 - 1e-12:
                return -np.inf
            shell = UniformInVolume(self._model.population.omega_max)
            parameters = {name: value for name, value in parameters.items() if name != "r_max"}
            parameters["omega_burst"] = float(shell.mean_omega(depth))
        return super().log_likelihood_ratio(parameters)
