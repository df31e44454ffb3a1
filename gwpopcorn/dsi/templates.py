"""DSI's templates: a bank of mergers, or the paper's one known chirp.

A bank's evidence is an average over its templates k, with the prior weights w_k. They fall in
classes c of chirp mass, and each class is summed apart, so that a search can weight the classes by
its own population. Terms with x below the class's threshold tell nothing, and are left out:

    threshold_c = lowest_threshold + ln(N_c / W_c),    N_c = W_c^2 / sum_{k in c} w_k^2.

W_c is the class's sum of w_k, and N_c its effective number of templates. The constants are those of
`gwpopcorn.dsi.settings`.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core.errors import InputError, check_choice
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.physics.descriptions import describe_waveform
from gwpopcorn.physics.detectors import Site
from gwpopcorn.physics.spectrum import Spectrum
from gwpopcorn.physics.waveforms import AnalyticChirp, PyCBCWaveform, Waveform, chirp_mass

__all__ = [
    "CLASS_EDGES",
    "DEFAULT_BANK",
    "POWER_AT",
    "KnownChirp",
    "TemplateSet",
    "Templates",
    "as_templates",
    "named_templates",
    "template",
    "template_omega",
]


DEFAULT_BANK = Path(__file__).with_name("bank.csv")
"""Made by ``scripts/place_templates.py``."""

CLASS_EDGES = np.geomspace(6, 200, 21)
"""The default bank's classes of chirp mass, in solar masses at the detector."""

POWER_AT = 25.0
"""The frequency in Hz at which a source's power P = (2/T) |h(f)|^2 is given."""


_USUAL = DSISettings()


def template(binary: Sequence[float]) -> PyCBCWaveform:
    """Return the default bank's waveform for two masses and two aligned spins."""
    mass_1, mass_2, spin_1, spin_2 = binary
    return PyCBCWaveform(mass_1, mass_2, "IMRPhenomD", spin_1, spin_2)


def _chirp_mass_of(waveform: Waveform) -> float:
    """Return the chirp mass, or 0 for a user's waveform that has none."""
    mass_1, mass_2 = (getattr(waveform, name, 0.0) for name in ("mass_1", "mass_2"))
    return float(chirp_mass(mass_1, mass_2)) if mass_1 and mass_2 else 0.0


@dataclass(frozen=True, eq=False)
class TemplateSet:
    """Templates in order of their `classes`.

    Parameters
    ----------
    weights
        Each template's share of the mergers near the threshold of detection.
    efficiency
        For each class, the factor on a merger's SNR that allows for its mismatch.
    name
        For the default bank, whose classes are those of `CLASS_EDGES`, what the spectra call it.
    """

    waveforms: tuple[Waveform, ...]
    weights: FloatArray
    classes: NDArray[np.intp]
    efficiency: FloatArray
    settings: DSISettings
    name: str = ""

    @staticmethod
    @cache
    def default(settings: DSISettings = _USUAL) -> "TemplateSet":
        """Return the bank that covers the black-hole population."""
        table = np.loadtxt(DEFAULT_BANK, delimiter=",", skiprows=1)
        waveforms = tuple(map(template, table[:, :4].tolist()))
        classes = np.digitize(list(map(_chirp_mass_of, waveforms)), CLASS_EDGES[1:-1])
        digest = hashlib.sha256(table.round(6).astype("<f8").tobytes()).hexdigest()[:8]
        efficiency = table[np.unique(classes, return_index=True)[1], 5]
        name = f"the population's bank {digest}: {len(table)} IMRPhenomD templates"
        weights = table[:, 4] / table[:, 4].sum()
        if not settings.weights_templates:
            weights = (np.bincount(classes, weights) / np.bincount(classes))[classes]
        if not settings.allows_for_mismatch:
            efficiency = np.ones_like(efficiency)
        return TemplateSet(waveforms, weights, classes, efficiency, settings, name)

    @classmethod
    def of(cls, waveforms: Sequence[Waveform], settings: DSISettings = _USUAL) -> "TemplateSet":
        """Return a user's own templates, equally weighted and taken to match perfectly."""
        count, n_classes = len(waveforms), min(len(waveforms), len(CLASS_EDGES) - 1)
        ordered = tuple(sorted(waveforms, key=_chirp_mass_of))
        classes = np.arange(count) * n_classes // count
        return cls(ordered, np.full(count, 1 / count), classes, np.ones(n_classes), settings)

    @cached_property
    def chirp_masses(self) -> FloatArray:
        """That of each template."""
        return np.array(list(map(_chirp_mass_of, self.waveforms)))

    @cached_property
    def class_weights(self) -> FloatArray:
        """The sum of `weights` in each class."""
        return np.bincount(self.classes, self.weights).astype(float)

    @cached_property
    def shares(self) -> FloatArray:
        """Each template's weight within its class, (class, template)."""
        member = self.classes == np.arange(len(self.class_weights))[:, None]
        return member * self.weights / self.class_weights[:, None]

    @cached_property
    def thresholds(self) -> FloatArray:
        """For each class, the x = SNR^2 / 2 above which the terms of the average are summed."""
        settings = self.settings
        weights = np.maximum(self.class_weights, settings.least_class_weight)
        thresholds = settings.lowest_threshold + np.log(1 / (self.shares**2).sum(axis=1) / weights)
        return thresholds.round(1)

    @property
    def attrs(self) -> dict[str, Any]:
        """What the spectra record of the templates."""
        if self.name:
            return {"template": self.name, **self.settings.attrs}
        return {
            "template": f"[{', '.join(map(describe_waveform, self.waveforms))}]",
            "template_weights": [float(f"{x:.6g}") for x in self.weights],
            **self.settings.attrs,
        }

    @property
    def coordinates(self) -> dict[str, FloatArray]:
        """The variables of the spectra that describe the classes."""
        fields = {"bank_weight": self.class_weights, "bank_threshold": self.thresholds}
        if self.name:
            fields |= {"bank_lightest": CLASS_EDGES[:-1], "bank_heaviest": CLASS_EDGES[1:]}
        return fields


class Templates(Protocol):
    """Matched filters whose outputs `compute_spectra` adds to the spectra, for DSI."""

    @property
    def attrs(self) -> dict[str, Any]:
        """What the spectra record of the templates."""
        ...

    @property
    def lead(self) -> int:
        """How many segments before a block the filters reach. If any, they reach one after it."""
        ...

    @property
    def n_slides(self) -> int:
        """How many time slides they sum themselves. With a `lead`, no others can be made later."""
        ...

    def with_bins(self, bins: Bins) -> "Templates":
        """Return the same templates for other `bins`."""
        ...

    def with_slides(self, n_slides: int) -> "Templates":
        """Return the same templates, set to measure what so many time slides need."""
        ...

    def measure(
        self, fourier: ComplexArray, response: FloatArray, finite: NDArray[np.bool_]
    ) -> dict[str, NDArray[Any]]:
        """Filter one block, and return arrays with its segments along the first axis.

        `fourier` is d(f), (segment, detector, Fourier bin), times each detector's whitening
        `response`, which is 1 where there was no filter. It includes the segments around the block
        that `lead` asks for. `finite` tells which of the block's own segments have data.
        """
        ...

    def fields(
        self,
        measured: Mapping[str, NDArray[Any]],
        noise_power: FloatArray,
        observing: NDArray[np.bool_],
    ) -> dict[str, Any]:
        """Return the variables of the spectra, from what `measure` gave for the kept segments."""
        ...


def template_omega(template_power: float, spectrum: Spectrum) -> float:
    """Return the energy density of a template, from the attribute ``template_power``."""
    return template_power / spectrum.power(np.array([POWER_AT])).item()


@dataclass(frozen=True)
class KnownChirp:
    """The paper's template: edge-on, at 1 Mpc, merging with phase 0 as the segment ends."""

    waveform: Waveform
    bins: Bins
    lead = n_slides = 0

    @cached_property
    def fourier(self) -> ComplexArray:
        """h(f) in the band. A delay of one segment changes no Fourier coefficient."""
        return self.waveform.frequency_domain(self.bins.fine_frequencies)[0]

    @cached_property
    def attrs(self) -> dict[str, Any]:
        """What the spectra record of the template."""
        size = np.abs(self.waveform.frequency_domain([POWER_AT])[0]).item()
        power = 2 / self.bins.segment_duration * size**2
        return {"template": describe_waveform(self.waveform), "template_power": power}

    def with_bins(self, bins: Bins) -> "KnownChirp":
        """Return the same template for other `bins`."""
        return replace(self, bins=bins)

    def with_slides(self, n_slides: int) -> "KnownChirp":
        """Return itself: each detector's overlap can be slid as it is."""
        return self

    def omega(self, spectrum: Spectrum) -> float:
        """Return the template's energy density."""
        return template_omega(self.attrs["template_power"], spectrum)

    def overlap(self, weighted: ComplexArray) -> FloatArray:
        """Return 4 df Re sum(conj(h) `weighted`), over a last axis of d(f) / PSD(f)."""
        return 4 / self.bins.segment_duration * (weighted @ self.fourier.conj()).real

    def measure(
        self, fourier: ComplexArray, response: FloatArray, finite: NDArray[np.bool_]
    ) -> dict[str, NDArray[Any]]:
        """Return the overlap and the norm in each bin, still to be divided by the bin's noise."""
        template, gain = self.fourier * response, self.bins.average(response**2)
        weight = 4 / self.bins.segment_duration * self.bins.n_averages / np.where(gain, gain, 1)
        overlap = weight * self.bins.average((fourier * template.conj()).real)
        norm = weight * self.bins.average(np.abs(template) ** 2) * finite[..., None]
        return {"template_overlap": overlap.swapaxes(1, 2), "template_norm": norm.swapaxes(1, 2)}

    def fields(
        self,
        measured: Mapping[str, NDArray[Any]],
        noise_power: FloatArray,
        observing: NDArray[np.bool_],
    ) -> dict[str, Any]:
        """Return the variables of the spectra."""
        return {name: (terms / noise_power).sum(1) * observing for name, terms in measured.items()}


def as_templates(
    templates: object, bins: Bins, detectors: Sequence[Site | str], colocated: bool
) -> Templates:
    """Return the matched filters that the argument `templates` of `compute_spectra` stands for."""
    if isinstance(templates, Waveform):
        return KnownChirp(templates, bins)
    # Late, because Numba and scipy.stats are slow to import.
    from gwpopcorn.dsi.filters import Bank

    if isinstance(templates, str) and templates == "bank":
        templates = _USUAL
    if isinstance(templates, DSISettings):
        templates = TemplateSet.default(templates)
    if isinstance(templates, TemplateSet):
        return Bank(templates, bins, tuple(detectors), colocated)
    waveforms = list(templates) if isinstance(templates, list | tuple) else []
    if not waveforms or not all(isinstance(waveform, Waveform) for waveform in waveforms):
        raise InputError(
            f"templates must be 'bank', a list of waveforms or one waveform, not {templates!r}"
        )
    return Bank(TemplateSet.of(waveforms), bins, tuple(detectors), colocated)


def named_templates(name: str) -> Any:
    """Return the `templates` of `compute_spectra` that a word on the command line stands for."""
    check_choice("templates", name, ("bank", "chirp"))
    return AnalyticChirp() if name == "chirp" else name
