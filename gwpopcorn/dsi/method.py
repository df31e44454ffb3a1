"""DSI as a `bilby.Likelihood`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.core.attributes import recorded, recorded_findings
from gwpopcorn.core.errors import warn
from gwpopcorn.core.schema import is_evidence, source_of
from gwpopcorn.core.validation import check_evidence, check_spectra, warn_if_blind
from gwpopcorn.dsi.model import BankModel
from gwpopcorn.dsi.saved import population_findings, saved_likelihood
from gwpopcorn.dsi.search import model_for, unresolved_in
from gwpopcorn.io.migrate import migrate
from gwpopcorn.likelihood.bilby_adapter import BilbyLikelihood, checked
from gwpopcorn.likelihood.settings import (
    AnyPopulation,
    Form,
    SearchSettings,
    choose_spectrum,
    run_population,
)
from gwpopcorn.physics.population_samples import GWPOPULATION_NAMES, in_our_names
from gwpopcorn.physics.populations import UniformInVolume
from gwpopcorn.physics.spectrum import F_REF, PLANCK_2018

__all__ = ["DSILikelihood"]

# ``alpha`` alone may be a spectral index.
_OF_GWPOPULATION = {"rate", *GWPOPULATION_NAMES} - {"alpha"}


class _BesideBackground:
    """ln L from a `model`'s evidence, or from its spectra if it has a continuous background too."""

    def __init__(self, model: BankModel) -> None:
        self.model, self._spectra = model, model.points()

    @property
    def ln_noise(self) -> float:
        return self._spectra.ln_noise

    def ln_ratio(self, values: dict[str, float], scales: list[float]) -> float:
        if "omega_continuous" not in values:
            return self.model.likelihood.ln_ratio(values, scales)
        return self._spectra.ln_ratio(values, scales) if values["duty_cycle"] <= 1 else -np.inf


class DSILikelihood(BilbyLikelihood):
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
        settings = SearchSettings(
            "dsi",
            form,
            population,
            f_ref=f_ref,
            hubble_constant=hubble_constant,
            resolved=resolved,
            resolved_snr=resolved_snr,
        )
        if is_evidence(spectra):
            spectra = migrate(spectra)
            check_evidence(spectra)
            warn_if_blind(spectra)
            attrs = spectra.attrs
            if population is None:
                of_run = run_population(recorded(attrs, "population"), source_of(spectra))
                settings = replace(settings, population=of_run)
            saved = saved_likelihood(spectra, settings)
            findings = [finding for finding in recorded_findings(attrs) if finding.suspect]
            findings += population_findings(spectra, saved.sources)
            super().__init__(saved.space, saved)
        else:
            unresolved = unresolved_in(check_spectra(spectra), settings)
            data, attrs, findings = unresolved.data, unresolved.attrs, unresolved.findings
            spectrum = choose_spectrum(data, None, f_ref, hubble_constant)
            model = checked(model_for(spectra)(data, form, spectrum, population, resolved_snr))
            points = _BesideBackground(model) if isinstance(model, BankModel) else model.points()
            super().__init__(model.space, points)
        for finding in findings:
            warn(finding)
        self.resolved = np.array(recorded(attrs, "resolved", []))
        self.resolved_snr = attrs.get("resolved_snr")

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
        if self._space.r_min and "r_max" in parameters and "omega_burst" not in parameters:
            if (depth := parameters["r_max"] / self._space.r_min) < 1 - 1e-12:
                return -np.inf
            shell = UniformInVolume(self._space.population.omega_max)
            parameters = {name: value for name, value in parameters.items() if name != "r_max"}
            parameters["omega_burst"] = float(shell.mean_omega(depth))
        return super().log_likelihood_ratio(parameters)
