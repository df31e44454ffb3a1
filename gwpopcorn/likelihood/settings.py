"""What a search is asked for: its settings, its form, and the defaults that suit the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np

from gwpopcorn.core.errors import InputError, warn
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.units import convert_fields
from gwpopcorn.io.sources import as_spectrum
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.kernel import Kernel
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.descriptions import rebuilt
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
    "FULL_FORM",
    "LIGO_OMEGA_MAX",
    "REDUCED_FORM",
    "AnyPopulation",
    "Form",
    "SearchSettings",
    "choose_population",
    "choose_spectrum",
    "run_population",
    "spectral_shape",
]

LIGO_OMEGA_MAX = 1e-3  # two 30 solar-mass black holes at 80 Mpc, in a 4 s segment

AnyPopulation = Population | Cosmological | BinnedPopulation | Literal["uniform"] | None


@dataclass(frozen=True)
class Form:
    """One form of a search's likelihood.

    Parameters
    ----------
    kernel
        For SSI, what makes the model of a segment with a burst. It is given the search's model,
        the burst's H(f) in each bin, and an H(f) that is fixed while spectral parameters vary.
        By default it is the paper's.
    cross_power_only
        Whether the data are just the optimally filtered cross-power, taken to be Gaussian.
    fits_noise_scales
        Whether each detector's ``noise_power`` has a free factor, which is integrated out.
    robust
        For the likelihood of the cross-powers given the auto-powers, its `RobustSettings`.
    dsi
        For DSI, `DSISettings` in place of those that the spectra were made with.
    """

    name: str
    kernel: Callable[[Any, FloatArray, FloatArray], Kernel] | None = None
    cross_power_only: bool = False
    fits_noise_scales: bool = False
    robust: Any = None
    dsi: Any = None

    @property
    def trusts_noise_power(self) -> bool:
        """Whether the noise is taken to be exactly the Dataset's ``noise_power``."""
        return not (self.fits_noise_scales or self.robust)


FULL_FORM: Form = Form("full", fits_noise_scales=True)
REDUCED_FORM: Form = Form("reduced", cross_power_only=True)


@dataclass(frozen=True, eq=False)
class SearchSettings:
    """The arguments of `gwpopcorn.search` that decide its answer.

    Parameters
    ----------
    n_slides
        So many time slides get tables of ln L of their own.
    is_of_run
        Whether the data are an epoch of a run. Their successive stages then get tables too, and DSI
        keeps its evidence and checks its answer.
    rate_range
        The ends of a run's prior on the merger rate, which then replace DSI's default ones.
    """

    method: str = "ssi"
    form: Form | str | None = None
    population: AnyPopulation = None
    priors: Mapping[str, Any] | None = None
    alpha: float | None = None
    f_ref: float = F_REF
    hubble_constant: float = PLANCK_2018
    spectrum: TabulatedSpectrum | None = None
    continuous: bool = False
    resolved: Any = None
    resolved_snr: float | None = None
    calibration_error: float | Sequence[float] | None = None
    sampler: str | None = None
    sampler_options: Mapping[str, Any] | None = None
    resolution: float = 1.0
    population_samples: Any = None
    n_slides: int = 0
    is_of_run: bool = False
    rate_range: Sequence[float] | None = None

    def __post_init__(self) -> None:
        convert_fields(self)
        for name in ("method", "form"):
            if isinstance(value := getattr(self, name), str):
                object.__setattr__(self, name, value.lower())

    @classmethod
    def options(cls) -> list[str]:
        """Return the names of the fields that are arguments of `gwpopcorn.search`."""
        internal = "n_slides", "is_of_run", "rate_range"
        return [each.name for each in fields(cls) if each.name not in internal]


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


def run_population(record: Any, source: str) -> Any:
    """Return the population that the run in `source` searched for, from its `record`."""
    try:
        return rebuilt(record)
    except InputError as error:
        raise InputError(f"give the population of the run in {source}: {error}") from error
