"""What every search has in common: a log likelihood ratio that is a sum over batches of data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from gwpopcorn.errors import Finding, InputError, check_choice, warn
from gwpopcorn.likelihoods.burst.reduced import ReducedKernel
from gwpopcorn.likelihoods.data.averaging import averaging_findings
from gwpopcorn.likelihoods.data.batches import Batch
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.numerics.interpolation import Axis
from gwpopcorn.physics.assumptions import MergersInBand
from gwpopcorn.physics.cosmological import BinnedPopulation, Cosmological
from gwpopcorn.physics.populations import Population, SingleAmplitude, UniformInVolume
from gwpopcorn.physics.spectrum import (
    F_REF,
    PLANCK_2018,
    PowerLaw,
    Spectrum,
    TabulatedSpectrum,
    White,
)
from gwpopcorn.schema import FloatArray

__all__ = [
    "AnyPopulation",
    "Bounds",
    "Model",
    "Tabulator",
    "choose_population",
    "choose_spectrum",
    "noise_sums",
]

LIGO_OMEGA_MAX = 1e-3  # two 30 solar-mass black holes at 80 Mpc, in a 4 s segment

AnyPopulation = Population | Cosmological | Literal["uniform"] | None
Bounds = Mapping[str, tuple[float, float]]

Tabulator = Callable[[Batch], dict[str, FloatArray]]
"""Gives a batch's share of ``"ln_likelihood"``, on the axes, and of other sums over segments."""


def choose_spectrum(
    data: Data,
    alpha: float | None,
    f_ref: float,
    hubble_constant: float,
    table: TabulatedSpectrum | None = None,
) -> Spectrum:
    """Return the spectrum asked for; by default an inspiral's, or flat for white simulations."""
    power_law = PowerLaw(2 / 3 if alpha is None else alpha, f_ref, hubble_constant)
    if table is not None:
        if not isinstance(table, TabulatedSpectrum):
            raise InputError(f"spectrum must be a TabulatedSpectrum, not a {type(table).__name__}")
        if alpha is not None:
            raise InputError("a tabulated spectrum takes the place of alpha: give only one")
        for name, usual in (("f_ref", F_REF), ("hubble_constant", PLANCK_2018)):
            if (own := getattr(table, name)) not in (usual, used := getattr(power_law, name)):
                warn(
                    f"the tabulated spectrum's {name}, {own:g}, gives way to the search's, "
                    f"{used:g}: give {name} to the search"
                )
        return replace(table, f_ref=f_ref, hubble_constant=hubble_constant)
    if alpha is None and data.spectra.attrs.get("burst_spectrum") == "white":
        if (f_ref, hubble_constant) != (F_REF, PLANCK_2018):
            warn(
                "f_ref and hubble_constant have no effect on white bursts, whose amplitude is a "
                "variance: give alpha to search for an energy density"
            )
        return White(float(data.spectra.attrs["frequency_resolution"]))
    return power_law


def _band(data: Data) -> tuple[FloatArray, FloatArray, FloatArray, float]:
    """Return the bins' frequency, M and 1 / PSD, and the duration of a segment."""
    # The geometric mean over the two best detectors, as their cross-power weighs it.
    inverse_noise = np.sqrt(np.sort(data.typical_inverse_noise, axis=0)[-2:].prod(axis=0))
    return data.frequency, data.n_averages, inverse_noise, data.segment_duration


def choose_population(data: Data, population: AnyPopulation, spectrum: Spectrum) -> Population:
    """Return `population`, or the one that suits a simulation, or the one that suits LIGO.

    ``"uniform"`` asks for `UniformInVolume`, with the `omega_max` that suits the data.
    """
    attrs = data.spectra.attrs
    if population is None and "binary_population" in attrs:
        population = Cosmological(attrs["binary_population"])
    if isinstance(population, Cosmological):
        return population.seen_by(*_band(data), spectrum)
    if population is not None and population != "uniform":
        if not isinstance(population, Population):
            raise InputError(
                f"population must be one such as UniformInVolume(omega_max=...), not {population!r}"
            )
        return population
    if "omega_max" not in attrs:
        return UniformInVolume(LIGO_OMEGA_MAX)
    # The simulation's nearest source keeps its strain, whatever units the search quotes it in.
    recorded = choose_spectrum(data, None, F_REF, PLANCK_2018)
    at = np.array([F_REF])
    omega_max = attrs["omega_max"] * (recorded.power(at) / spectrum.power(at)).item()
    single = population is None and attrs.get("burst_population") == "single-amplitude"
    return (SingleAmplitude if single else UniformInVolume)(float(omega_max))


def noise_sums(batch: Batch) -> dict[str, FloatArray]:
    """Return the two sums through which each detector's noise level enters the likelihood."""
    return {
        "noise_power": (batch.n_averages @ batch.auto * batch.observing).sum(axis=1),
        "noise_count": batch.n_averages.sum() * batch.observing.sum(axis=1),
    }


@dataclass(frozen=True)
class _Scaled:
    tabulator: Tabulator
    scales: FloatArray

    def __call__(self, batch: Batch) -> dict[str, FloatArray]:
        tables = [
            self.tabulator(batch if (scale == 1).all() else batch.with_noise_scaled(scale))
            for scale in self.scales
        ]
        stacked = np.array([table["ln_likelihood"] for table in tables])
        return {**tables[0], **noise_sums(batch), "ln_likelihood": stacked}


class Model(ABC):
    """One form of one search, set up for a Dataset."""

    method: str
    forms: tuple[str, ...]
    """The forms of the likelihood; the first is the default."""
    optional: ClassVar[Bounds] = {}
    """The parameters that are there only when asked for, with their allowed values."""

    def __init__(
        self, data: Data, form: str | None, spectrum: Spectrum, population: AnyPopulation
    ) -> None:
        self.form = self.forms[0] if form is None else form
        check_choice(f"form of {self.method.upper()}", self.form, self.forms)
        self.data, self.spectrum = data, spectrum
        self._averaging = averaging_findings(data)
        self.population = choose_population(data, population, spectrum)

    @property
    def findings(self) -> list[Finding]:
        """The assumptions that the spectra or the population break, and settings without effect."""
        return list(self._averaging)

    def population_findings(self, bank: tuple[float, float] | None = None) -> list[Finding]:
        """Say how a population of mergers breaks the model, given the templates' chirp masses."""
        if not isinstance(self.population, BinnedPopulation):
            return []
        return MergersInBand(self.population.source.binaries, *_band(self.data)).findings(bank)

    @property
    def noise_parameters(self) -> list[str]:
        """The names of the factors on each detector's noise, which only the full forms have."""
        return [f"noise_scale_{name}" for name in self.data.detectors if self.form == "full"]

    @property
    def r_min(self) -> float | None:
        """The distance in Mpc of the nearest source, if the model knows the sources' luminosity."""
        return None

    @property
    def constants(self) -> dict[str, float]:
        """What a result must record to derive further parameters from the model's own."""
        if isinstance(self.population, BinnedPopulation) and "duty_cycle" in self.domain:
            return {"merger_rate_per_duty_cycle": self.population.rate_per_duty_cycle}
        return {"r_min": self.r_min, "omega_max": self.population.omega_max} if self.r_min else {}

    @property
    @abstractmethod
    def domain(self) -> Bounds:
        """The values of each signal parameter for which the likelihood is defined."""

    @abstractmethod
    def axes(self, bounds: Bounds, resolution: float) -> tuple[Axis, ...]:
        """Return nodes between which ln L can be interpolated, within `bounds`."""

    @abstractmethod
    def tabulator(self, axes: tuple[Axis, ...], resolution: float) -> Tabulator:
        """Return the function that gives a batch's ln likelihood ratio on `axes`."""

    def scaled_tabulator(
        self, axes: tuple[Axis, ...], resolution: float, scales: FloatArray
    ) -> Tabulator:
        """Like `tabulator`, with a first axis for each row of noise `scales`, and `noise_sums`."""
        return _Scaled(self.tabulator(axes, resolution), scales)

    def ln_noise(self, batch: Batch) -> float:
        """Return the ln density of a batch's Fourier coefficients under Gaussian noise."""
        present = batch.observing[:, None]
        scaled = np.where(
            present, 2 * batch.inverse_noise / (np.pi * self.data.segment_duration), 1
        )
        return float(np.sum(batch.n_averages @ (np.log(scaled) - batch.auto * present)))

    @cached_property
    def shape(self) -> FloatArray:
        """H in each bin."""
        shape = self.data.binned(self.spectrum)
        if not (shape @ self.data.n_averages > 0 and np.isfinite(shape).all()):
            raise InputError(f"the spectrum has no power in the band of {self.data.source}")
        return shape

    @property
    def typical_gain(self) -> FloatArray:
        """H / N of a typical segment, (detector, frequency)."""
        return self.shape * self.data.typical_inverse_noise

    @cached_property
    def reduced_kernel(self) -> ReducedKernel:
        """The optimal cross-correlation filter."""
        overlap = self.data.binned_overlap(self.spectrum)
        return ReducedKernel(self.shape, overlap, self.typical_gain, self.data.n_averages)
