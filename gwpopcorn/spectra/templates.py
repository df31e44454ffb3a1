"""The matched filter for a chirp of which everything but the distance is known."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gwpopcorn.physics.spectrum import Spectrum
from gwpopcorn.physics.waveforms import Waveform
from gwpopcorn.schema import ComplexArray, FloatArray
from gwpopcorn.spectra.binning import Bins

__all__ = ["KnownChirp", "template_omega"]

_MATCHED_AT = 25.0  # Hz; where a template's power is turned into an energy density


def template_omega(template_power: float, spectrum: Spectrum) -> float:
    """Return the energy density of a template, from the attribute ``template_power``."""
    return template_power / spectrum.power(np.array([_MATCHED_AT])).item()


@dataclass(frozen=True)
class KnownChirp:
    """The paper's template: edge-on, at 1 Mpc, merging with phase 0 as the segment ends."""

    waveform: Waveform
    bins: Bins

    @cached_property
    def fourier(self) -> ComplexArray:
        """h(f) in the band. A delay of one segment changes no Fourier coefficient."""
        return self.waveform.frequency_domain(self.bins.fine_frequencies)[0]

    @cached_property
    def attrs(self) -> dict[str, Any]:
        """What the spectra record of the template."""
        size = np.abs(self.waveform.frequency_domain([_MATCHED_AT])[0]).item()
        power = 2 / self.bins.segment_duration * size**2
        return {"template": repr(self.waveform), "template_power": power}

    def omega(self, spectrum: Spectrum) -> float:
        """Return the template's energy density."""
        return template_omega(self.attrs["template_power"], spectrum)

    def overlap(self, weighted: ComplexArray) -> FloatArray:
        """Return 4 df Re sum(conj(h) `weighted`), over a last axis of d(f) / PSD(f)."""
        return 4 / self.bins.segment_duration * (weighted @ self.fourier.conj()).real

    def by_bin(self, fourier: ComplexArray, response: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the overlap and the norm within each bin, (segment, frequency, detector).

        `fourier` is (segment, detector, Fourier bin), filtered by each detector's `response`.
        """
        template = self.fourier * response
        weight = 4 / self.bins.segment_duration * self.bins.n_averages
        overlap = weight * self.bins.average((fourier * template.conj()).real)
        norm = weight * self.bins.average(np.abs(template[None]) ** 2)
        return overlap.swapaxes(1, 2), norm.swapaxes(1, 2)
