"""Whether a population of mergers is one that the intermittent searches can describe.

They assume that a merger reaches the band, spends no more than a few segments in it, and has those
segments to itself.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from gwpopcorn.core.errors import Check, Finding
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.physics.binaries import BinaryPopulation, Sources
from gwpopcorn.physics.cosmological import SEGMENTS_COUNTED
from gwpopcorn.physics.energy import squared_strain_of
from gwpopcorn.physics.spectrum import PowerLaw
from gwpopcorn.physics.waveforms import chirp_mass, chirp_time

__all__ = ["MergersInBand", "overlap_findings"]

_SOURCES = 2**10  # enough for a fraction to about 0.02
_MOST_FREQUENCIES = 64
# The merger rate is biased by about these fractions, so each is the least that matters.
_MOST_POWER_LOST = 0.1
_MOST_BELOW_BAND = 0.25
# Total mass times the ringdown frequency of equal, non-spinning holes, in solar masses times Hz.
_RINGDOWN = 1.8e4
# At this mean number of mergers in a segment, 23% of the segments with one hold another.
_MOST_PER_SEGMENT = 0.5


def overlap_findings(per_segment: float) -> list[Finding]:
    """Say if mergers, at this Poisson mean for a segment, too often share one."""
    if per_segment <= _MOST_PER_SEGMENT:
        return []
    shared = 1 - per_segment * np.exp(-per_segment) / -np.expm1(-per_segment)
    message = (
        f"at {per_segment:.2g} mergers a segment they overlap: {shared:.0%} of the segments with "
        "one hold another. SSI and DSI allow one at most, so their merger rate is biased: use "
        "shorter segments, or SSC"
    )
    return [Finding(message, Check.OVERLAPPING)]


@dataclass(frozen=True, eq=False)
class MergersInBand:
    """A sample of `binaries`, in bins at `frequency` whose 1 / PSD is `inverse_noise`."""

    binaries: BinaryPopulation
    frequency: FloatArray
    n_averages: FloatArray
    inverse_noise: FloatArray
    segment_duration: float

    @cached_property
    def _sources(self) -> Sources:
        return self.binaries._sources(qmc.Sobol(3, seed=0).random(_SOURCES))

    @cached_property
    def _chirp_mass(self) -> FloatArray:
        return chirp_mass(self._sources.mass_1, self._sources.mass_2)

    @cached_property
    def _rows(self) -> slice:
        """The bins that stand for the band."""
        return slice(None, None, math.ceil(len(self.frequency) / _MOST_FREQUENCIES))

    @cached_property
    def _squared_snr(self) -> FloatArray:
        """Each source's squared matched-filter SNR in each bin, up to a common factor."""
        strain = squared_strain_of(self._sources, self.binaries, self.frequency[self._rows])
        return strain * (self.n_averages * self.inverse_noise)[self._rows]

    @property
    def power_lost(self) -> float:
        """The fraction of the optimally filtered cross-power that comes before the segments that
        count: the merger's own, and those just before it.
        """
        frequency = self.frequency[self._rows]
        lead = chirp_time(self._chirp_mass[:, None], frequency)
        # The merger falls anywhere in its segment, so the last segment counted does so in part.
        lost = np.clip(lead / self.segment_duration - (SEGMENTS_COUNTED - 1), 0, 1)
        gain = PowerLaw().power(frequency) * self.inverse_noise[self._rows]
        power = self._sources.weight[:, None] * self._squared_snr * gain
        return float(np.average(lost, weights=power)) if power.sum() > 0 else 0.0

    @property
    def below_band(self) -> float:
        """The fraction of the mergers that have rung down before they reach the band."""
        mass_1, mass_2, _, weights = self._sources
        return float(weights @ (_RINGDOWN / (mass_1 + mass_2) < self.frequency.min()))

    def outside(self, lightest: float, heaviest: float) -> float:
        """Return the fraction of the mergers near a threshold of SNR outside these chirp masses."""
        # Sources count as SNR^3, their Euclidean volume, up to the loudest hundredth of them.
        snr, weights = np.sqrt(self._squared_snr.sum(axis=1)), self._sources.weight
        threshold = np.quantile(snr, 0.99, weights=weights, method="inverted_cdf")
        if not threshold > 0:
            return 1.0
        missed = (self._chirp_mass < lightest) | (self._chirp_mass > heaviest)
        return float(np.average(missed, weights=weights * np.minimum(snr / threshold, 1) ** 3))

    @property
    def findings(self) -> list[Finding]:
        """The assumptions that these mergers break."""
        messages, lost, below = {}, self.power_lost, self.below_band
        if lost > _MOST_POWER_LOST:
            messages[Check.LONG_CHIRPS] = (
                f"the population's chirps are too long for segments of {self.segment_duration:g} "
                f"s: with masses down to {self.binaries.mass_min:g} solar masses, {lost:.0%} of "
                f"their power in the band comes before the last "
                f"{SEGMENTS_COUNTED * self.segment_duration:g} s, which are all that SSI and DSI "
                "count. Their omega_gw and merger rate are biased: lengthen segment_duration, "
                "raise f_low or mass_min, or use SSC"
            )
        if below > _MOST_BELOW_BAND:
            messages[Check.BELOW_BAND] = (
                f"{below:.0%} of the population's mergers end below the band, whose first bin is "
                f"at {self.frequency.min():.3g} Hz, so the merger rate is an extrapolation from "
                "the rest: lower f_low, the masses or z_max"
            )
        return [Finding(message, code, suspect=True) for code, message in messages.items()]
