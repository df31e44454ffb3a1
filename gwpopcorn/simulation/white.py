"""The paper's scenarios with white bursts (Sec. IV A), whose amplitude is their variance."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from gwpopcorn.errors import InputError, check_number
from gwpopcorn.schema import FloatArray
from gwpopcorn.simulation.toy import Fields, Toy

__all__ = ["SingleSample", "WhiteBursts"]


@dataclass(frozen=True, kw_only=True)
class WhiteBursts(Toy):
    """Bursts of white Gaussian strain, of variance `omega_max` at `r_min`.

    The whole band is one bin, with M half the number of samples.
    """

    omega_max: float = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("omega_max", self.omega_max, positive=True)
        if not self.colocated:
            raise InputError("white bursts have one frequency bin, so need co-located detectors")

    @property
    def nearest_omega(self) -> float:
        """The variance of a burst at `r_min`."""
        return self.omega_max

    @property
    def noise_power(self) -> float:
        """The noise PSD in 1/Hz, from segment_snr = √N ⟨σ_b²⟩ / σ_n² for N samples."""
        variance = np.sqrt(self.segment_samples) * self.mean_omega / self.segment_snr
        return variance / (self.sample_rate / 2)

    @cached_property
    def bins(self) -> tuple[FloatArray, FloatArray]:
        """The mean frequency of the one bin, and its M."""
        return np.array([self.sample_rate / 4]), np.array([self.segment_samples / 2])

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the spectra that depend on the scenario."""
        return {"frequency_resolution": self.sample_rate / 2, "burst_spectrum": "white"}

    def bursts(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return bursts of variance 1, (burst, sample)."""
        return rng.standard_normal((count, self.segment_samples))

    def measure(self, strain: FloatArray) -> Fields:
        """Return the mean products of strain, (segment, detector, sample), per unit bandwidth."""
        products = strain @ strain.swapaxes(1, 2) / self.segment_samples / (self.sample_rate / 2)
        first, second = np.array(list(combinations(range(strain.shape[1]), 2))).T
        return {
            "auto_power": np.diagonal(products, axis1=1, axis2=2)[:, None],
            "cross_power": products[:, None, first, second].astype(complex),
        }

    def powers(self, *args: Any) -> Fields:
        """Turn sums over unit noise into powers. Products of real samples are real."""
        fields = super().powers(*args)
        fields["cross_power"].imag = 0
        return fields


@dataclass(frozen=True, kw_only=True)
class SingleSample(WhiteBursts):
    """Drasco and Flanagan's bursts: one sample long, and all of variance `omega_max`."""

    omega_max: float = 1.0
    segment_duration: float = 1.0
    sample_rate: float = 1.0
    r_max: float = 2.0

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the spectra that depend on the scenario."""
        # The one amplitude is the answer, so the search is told a bound set by the noise instead.
        bound = 1000 * self.noise_power * self.sample_rate / 2
        return {**super().attrs, "burst_population": "single-amplitude", "omega_max": bound}
