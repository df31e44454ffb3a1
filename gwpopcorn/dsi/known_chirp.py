"""The paper's own DSI, Eqs. (A28) to (A31), and what the banks' models share with it.

A segment's signal is the chirp ``h / r``, known but for its distance r in Mpc. With the inner
product of the data d summed over detectors,

    ln Lambda = (d | h) / r - (h | h) / (2 r^2),

and B is the mean of Lambda over the population's distances. The ``full`` form infers each
detector's noise level, and the ``reduced`` form takes the Dataset's.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwpopcorn.core.errors import Check, Finding, InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.dsi.templates import template_omega
from gwpopcorn.inference.space import ParameterSpace
from gwpopcorn.likelihood.amplitude_rule import Information
from gwpopcorn.likelihood.data import OVER_NOISE, Batch
from gwpopcorn.likelihood.intermittent import IntermittentModel, SegmentEvidence, ShapeValues
from gwpopcorn.likelihood.kernel import Kernel, LnRatios, SmoothKernel
from gwpopcorn.likelihood.settings import FULL_FORM, Form
from gwpopcorn.physics.assumptions import MergersInBand
from gwpopcorn.physics.spectrum import Spectrum, is_inspiral
from gwpopcorn.physics.waveforms import chirp_mass

__all__ = ["DSIModel", "KnownChirpModel", "signal_findings"]

_MOST_OUTSIDE = 0.25  # of the loud mergers; the merger rate is low by about that fraction
_MARGIN = 1.05  # templates still match a merger that is this factor beyond their chirp masses


def signal_findings(
    spectrum: Spectrum, in_band: MergersInBand | None, chirp_masses: tuple[float, float] | None
) -> list[Finding]:
    """Say how templates of these `chirp_masses` fail to suit the signal that was asked for."""
    findings = []
    if not is_inspiral(spectrum):
        message = (
            "DSI's signals have the spectra of its templates, so alpha and spectrum do not change "
            "them: they only carry energy densities from 25 Hz to f_ref, and shape a continuous "
            "background. The index of the masses is mass_index"
        )
        findings.append(Finding(message))
    if in_band is None or chirp_masses is None:
        return findings
    lightest, heaviest = chirp_masses
    missed = in_band.outside(lightest / _MARGIN, heaviest * _MARGIN)
    if missed > _MOST_OUTSIDE:
        message = (
            f"{missed:.0%} of the population's loud mergers lie outside the templates' chirp "
            f"masses, {lightest:.3g} to {heaviest:.3g} solar masses, so DSI misses them and its "
            "merger rate is too low: give compute_spectra templates that cover the population"
        )
        findings.append(Finding(message, Check.OUTSIDE_TEMPLATES, suspect=True))
    return findings


class DSIModel(IntermittentModel):
    """DSI, whichever matched filters made the spectra."""

    method = "dsi"
    forms = (Form("reduced"), FULL_FORM)
    uses_filters = True

    @property
    def chirp_masses(self) -> tuple[float, float] | None:
        """The least and greatest chirp mass of the templates, if their record gives masses."""
        record = self.data.spectra.attrs.get("template", "")
        masses = re.findall(
            r"mass_1=(?:np\.\w+\()?([\d.]+)\)?, mass_2=(?:np\.\w+\()?([\d.]+)", record
        )
        if not masses:
            return None
        chirps = chirp_mass(*np.array(masses, dtype=float).T)
        return float(chirps.min()), float(chirps.max())

    @property
    def findings(self) -> list[Finding]:
        """The assumptions that the spectra or the population break, and settings without effect."""
        messages, attrs = [], self.data.spectra.attrs
        if "later_notches" in attrs:
            messages.append(
                "the matched filters were summed when the spectra were made, so the notches that "
                "were added since do not act on DSI"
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
        of_signal = signal_findings(self.spectrum, self.in_band, self.chirp_masses)
        return [*super().findings, *map(Finding, messages), *of_signal]


@dataclass(frozen=True)
class KnownChirpKernel(SmoothKernel):
    """Lambda for the chirp ``h / r``, of energy density `unit` at 1 Mpc: Eq. (A28) over (A29)."""

    unit: float
    typical_norm: float

    def information(self, omega: FloatArray) -> FloatArray:
        """Return a segment's Fisher information on ln `omega`, a quarter of the squared SNR."""
        return self.typical_norm * omega / self.unit / 4

    def ln_lambda(self, batch: Batch, omega: FloatArray) -> LnRatios:
        """Return ln Lambda, (omega, segment)."""
        overlap, norm = ((batch.filtered[x].T * batch.observing).sum(axis=0) for x in OVER_NOISE)
        inverse_distance = np.sqrt(omega / self.unit)[:, None]
        return LnRatios(inverse_distance * (overlap - inverse_distance * norm / 2))


class KnownChirpModel(DSIModel):
    """DSI for the known chirp."""

    @cached_property
    def _unit(self) -> float:
        """The template's energy density at 1 Mpc."""
        spectra = self.data.spectra
        if not set(OVER_NOISE) <= set(spectra) or "template_power" not in spectra.attrs:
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
        norm = 2 * self._unit * self.typical_gain.sum(axis=0) @ self.data.n_averages
        return KnownChirpKernel(self._unit, float(norm))

    def check(self) -> None:
        """Raise `InputError` if the spectra do not suit the search."""
        self.information({})

    def information(self, values: Mapping[str, FloatArray]) -> Information:
        """Return a segment's Fisher information on ln omega."""
        return self.kernel.information

    def evidence(
        self, omega_burst: FloatArray, resolution: float, shape: ShapeValues = ()
    ) -> SegmentEvidence:
        """Return the function that gives a batch's B for each `omega_burst`."""
        amplitudes = self.population.amplitudes
        return SegmentEvidence(self.kernel.averager(amplitudes, omega_burst, resolution))

    @cached_property
    def space(self) -> ParameterSpace:
        """Its parameters. The chirp's luminosity gives a shell of sources its inner radius."""
        r_min = float(np.sqrt(self._unit / self.population.omega_max))
        return self._burst_space({}, r_min=r_min if self.population.amplitudes.is_shell else None)
