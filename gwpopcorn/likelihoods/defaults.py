"""The spectrum and the population of a search: those asked for, or those that suit the data."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from gwpopcorn.errors import InputError, warn
from gwpopcorn.io.sources import as_spectrum
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.populations import (
    BinnedPopulation,
    Population,
    SingleAmplitude,
    UniformInVolume,
    binned,
)
from gwpopcorn.physics.spectrum import (
    F_REF,
    PLANCK_2018,
    PowerLaw,
    Spectrum,
    TabulatedSpectrum,
    White,
)

__all__ = [
    "LIGO_OMEGA_MAX",
    "AnyPopulation",
    "choose_population",
    "choose_spectrum",
    "spectral_shape",
]

LIGO_OMEGA_MAX = 1e-3  # two 30 solar-mass black holes at 80 Mpc, in a 4 s segment

AnyPopulation = Population | Cosmological | BinnedPopulation | Literal["uniform"] | None


def spectral_shape(
    alpha: float | None, f_ref: float, hubble_constant: float, table: Any = None
) -> Spectrum:
    """Return the spectrum asked for, by default an inspiral's."""
    power_law = PowerLaw(2 / 3 if alpha is None else alpha, f_ref, hubble_constant)
    if table is not None:
        table = as_spectrum(table)
        if alpha is not None:
            raise InputError("a tabulated spectrum takes the place of alpha: give only one")
        for name, usual in (("f_ref", F_REF), ("hubble_constant", PLANCK_2018)):
            if (own := getattr(table, name)) not in (usual, used := getattr(power_law, name)):
                warn(
                    f"the tabulated spectrum's {name}, {own:g}, gives way to the search's, "
                    f"{used:g}: give {name} to the search"
                )
        return replace(table, f_ref=f_ref, hubble_constant=hubble_constant)
    return power_law


def choose_spectrum(
    data: Data,
    alpha: float | None,
    f_ref: float,
    hubble_constant: float,
    table: TabulatedSpectrum | None = None,
) -> Spectrum:
    """Return `spectral_shape`, whose default for white simulations is flat."""
    shape = spectral_shape(alpha, f_ref, hubble_constant, table)
    if alpha is None and table is None and data.spectra.attrs.get("burst_spectrum") == "white":
        if (f_ref, hubble_constant) != (F_REF, PLANCK_2018):
            warn(
                "f_ref and hubble_constant have no effect on white bursts, whose amplitude is a "
                "variance: give alpha to search for an energy density"
            )
        return White(float(data.spectra.attrs["frequency_resolution"]))
    return shape


def choose_population(
    data: Data, population: AnyPopulation, spectrum: Spectrum
) -> BinnedPopulation:
    """Return `population` in the bins of `data`; by default one that suits a simulation, or LIGO.

    ``"uniform"`` asks for `UniformInVolume`, with the `omega_max` that suits the data.
    """
    attrs = data.spectra.attrs
    if population is None and "binary_population" in attrs:
        population = Cosmological(attrs["binary_population"])
    if population is None or population == "uniform":
        omega_max = LIGO_OMEGA_MAX
        if "omega_max" in attrs:
            # The simulation's nearest source keeps its strain, whatever units the search uses.
            recorded, at = choose_spectrum(data, None, F_REF, PLANCK_2018), np.array([F_REF])
            omega_max = float(attrs["omega_max"] * (recorded.power(at) / spectrum.power(at)).item())
        single = population is None and attrs.get("burst_population") == "single-amplitude"
        population = (SingleAmplitude if single else UniformInVolume)(omega_max)
    return binned(population, data.band, spectrum)
