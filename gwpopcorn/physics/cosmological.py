"""Mergers throughout the Universe, as a population of bursts.

Two things set real mergers apart from the paper's bursts. Their spectra differ with mass, so they
are sorted into a few classes, each with its own spectrum and amplitudes. And they cross segment
boundaries, so each is cut where its chirp does, and its pieces are counted as the bursts.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from astropy import units
from scipy.stats import qmc

from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.physics.binaries import BinaryPopulation, Shape, Sources, as_binary_population
from gwpopcorn.physics.energy import squared_strain_of
from gwpopcorn.physics.merger_grid import MergerGrid, WeightModel, reshaped
from gwpopcorn.physics.populations import (
    AmplitudeDistribution,
    BinnedNoise,
    BinnedPopulation,
    SourceClass,
    WholeMerger,
)
from gwpopcorn.physics.spectrum import F_REF, Spectrum, TabulatedSpectrum
from gwpopcorn.physics.waveforms import chirp_mass, chirp_time

__all__ = ["SEGMENTS_COUNTED", "Cosmological"]

_SOURCES = 2**15
_LOUDEST = 2000.0  # stochastic SNR at which louder bursts are lumped together
_DETECTABLE = 10.0  # stochastic SNR above which a louder burst adds no weight to its class
_HEADROOM = 10  # the largest omega_burst, over the predicted one
SEGMENTS_COUNTED = 3  # of a chirp; `gwpopcorn.physics.assumptions` checks that no more matter


@dataclass(frozen=True)
class Cosmological:
    """Black-hole mergers with a distribution of masses, and a rate that evolves with redshift.

    A search with it also reports ``merger_rate``, the local rate in 1/Gpc^3/yr. The masses and
    redshifts predict ``omega_burst``, so it is fixed there unless it is given a prior.

    Parameters
    ----------
    binaries
        The masses, redshifts, waveform and cosmology.
    n_classes
        How many spectra stand for the range of masses, in SSI. With 0, or when the search is given
        a `spectrum` or an `alpha` other than 2/3, every burst has the search's one spectrum.
    boundaries
        Whether to allow for chirps that begin in an earlier segment.
    model, parameters
        A model of gwpopulation's, or a list of them, and its parameters by name. It replaces the
        masses of `binaries` if it depends on ``mass_1`` and ``mass_ratio``, and the evolution of
        the rate if it depends on ``redshift``. One that reads ``mass_2`` and not ``mass_ratio`` is
        a density in the two masses.
    """

    binaries: BinaryPopulation = field(default_factory=BinaryPopulation)
    n_classes: int = 3
    boundaries: bool = True
    model: Any = None
    parameters: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "binaries", as_binary_population(self.binaries))
        if self.n_classes not in range(9):
            raise InputError(f"n_classes must be a whole number up to 8, not {self.n_classes}")
        if hasattr(self.parameters, "to_dict"):  # a row of a table of pandas's
            object.__setattr__(self, "parameters", self.parameters.to_dict())  # type: ignore[union-attr]
        if self.parameters and self.model is None:
            raise InputError("parameters are those of a model: give the model too")
        if self.model is not None and self.binaries.z_max == BinaryPopulation.z_max:
            models = WeightModel.of(self.model, None).model
            z_max = max(self.binaries.z_max, *(getattr(each, "z_max", 0) for each in models))
            object.__setattr__(self, "binaries", replace(self.binaries, z_max=float(z_max)))

    @cached_property
    def _grid(self) -> MergerGrid:
        model = None if self.model is None else WeightModel.of(self.model, self.parameters)
        return MergerGrid.of(self.binaries, model)

    @property
    def _description(self) -> dict[str, Any]:
        """What a result records."""
        model = {"model": self._grid.model.description} if self._grid.model else {}
        settings = {"n_classes": self.n_classes, "boundaries": self.boundaries}
        return {"binaries": asdict(self.binaries), **settings, **model}

    def _reshaped(self, shape: Shape) -> "Cosmological":
        """Return the population with other fields of its binaries, or parameters of its model."""
        binaries, changes = reshaped(self.binaries, self.parameters or {}, shape)
        parameters = self.parameters and {**self.parameters, **changes}
        return replace(self, binaries=binaries, parameters=parameters)

    @cached_property
    def _per_second(self) -> float:
        """The mergers that pass a detector each second, for a local rate of 1 /Gpc^3/yr."""
        if self.model is None:
            return self.binaries.events_per_second(1)
        return float(self._grid.volumes().sum() / units.yr.to(units.s))

    def _rate_per_duty_cycle(self, duration: float) -> float:
        """Return the local rate that puts one merger in a segment of this `duration`."""
        # A segment holds xi = R T V mergers on average, with V those a second at unit local rate R.
        return 1 / (duration * self._per_second)

    @cached_property
    def _sources(self) -> Sources:
        uniforms = qmc.Sobol(3, seed=0).random(_SOURCES)
        if self.model is not None:
            return self._sources_of_model(uniforms)
        # The rare heavy sources are oversampled, by the change of variable u -> 1 - u³.
        jacobian = 3 * uniforms[:, 0] ** 2
        uniforms[:, 0] = 1 - uniforms[:, 0] ** 3
        return self.binaries._sources(uniforms, jacobian)

    def _sources_of_model(self, uniforms: FloatArray) -> Sources:
        """Choose cells of the grid: evenly in redshift, and favouring the rarer pairs of masses."""
        volumes = self._grid.volumes()
        chance = np.sqrt(volumes.sum(axis=2)).ravel()
        pairs = np.searchsorted(chance.cumsum(), uniforms[:, 0] * chance.sum())
        shells = (uniforms[:, 2] * volumes.shape[2]).astype(int)
        cells = pairs * volumes.shape[2] + shells
        weights = volumes.ravel()[cells] / chance[pairs]
        mass_1, mass_2 = (masses.ravel()[cells] for masses in self._grid.seen_masses)
        distance = self.binaries.luminosity_distance(self._grid.axes[2])[shells]
        return Sources(mass_1, mass_2, distance, weights / weights.sum())

    def _energy(self, frequency: FloatArray) -> FloatArray:
        """Return each source's |h(f)|^2, averaged over orientation, (source, frequency)."""
        return squared_strain_of(self._sources, self.binaries, frequency)

    def mean_spectrum(self) -> TabulatedSpectrum:
        """Return the shape of the background that these mergers make, from 5 to 2048 Hz."""
        frequency = np.geomspace(5, 2048, 120)
        return TabulatedSpectrum(
            frequency, self._sources.weight @ self._energy(frequency) * frequency**3
        )

    def _pieces(
        self, frequency: FloatArray, width: FloatArray, duration: float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each source's power in each segment that it reaches, its weight, and its total."""
        power, weights = 2 / duration * self._energy(frequency), self._sources.weight
        if not self.boundaries:
            return power, weights, power
        # How long before its merger each chirp leaves each bin, and enters it.
        mass = chirp_mass(self._sources.mass_1, self._sources.mass_2)[:, None]
        late = chirp_time(mass, frequency + width / 2)
        early = chirp_time(mass, np.maximum(frequency - width / 2, frequency / 2))
        # The golden ratio spreads the mergers evenly through their segments.
        since = (np.arange(len(power)) * 0.6180339887 % 1)[:, None] * duration
        # The fraction of each bin's power that falls in the merger's segment and the n before it.
        reached = [
            np.clip((since + n * duration - late) / (early - late), 0, 1)
            for n in range(SEGMENTS_COUNTED)
        ]
        pieces = np.concatenate(np.diff(reached, axis=0, prepend=0) * power)
        present = pieces.any(axis=1)
        source = np.flatnonzero(present) % len(power)
        return pieces[present], weights[source], power[source]

    def seen_by(self, band: BinnedNoise, spectrum: Spectrum) -> BinnedPopulation:
        """Return the population in the bins of `band`: docs/method.md, "Real mergers".

        `spectrum` gives the reference frequency and the Hubble constant.
        """
        duration = band.segment_duration
        f_ref = np.array([getattr(spectrum, "f_ref", F_REF)])
        # A segment's PSD is (2 / T) |h(f)|², and Omega is that over H(f).
        omega = 2 / duration * self._energy(f_ref)[:, 0] / spectrum.power(f_ref)
        mean = float(self._sources.weight @ omega)
        pooled = AmplitudeDistribution.from_samples(omega, self._sources.weight, _HEADROOM * mean)

        rate = self._rate_per_duty_cycle(duration)
        classes = partial(self._classes_at, band, mean)
        return BinnedPopulation(self, pooled, classes, self._grid, mean, rate_per_duty_cycle=rate)

    def _classes_at(self, band: BinnedNoise, mean: float, shape: Shape) -> tuple[SourceClass, ...]:
        """Return the classes at another `shape` of the population, but the same local rate."""
        other = self._reshaped(shape) if shape else self
        return other._classes(band, mean, other._per_second / self._per_second)

    def _classes(self, band: BinnedNoise, mean: float, count: float) -> tuple[SourceClass, ...]:
        """Return the classes when `omega_burst` is `mean`, with `count` mergers to each burst."""
        frequency, n_averages, inverse_noise, duration = band
        width = np.where(n_averages > 0, n_averages, 1) / duration  # a bin may have been left out
        power, weights, whole = self._pieces(frequency, width, duration)
        weights = weights * count
        # A burst of PSD P has the stochastic SNR² = Σ 2 M (P / N)², the squared length of P * gain.
        gain = inverse_noise * np.sqrt(2 * n_averages)
        snr = np.linalg.norm(power * gain, axis=1)

        # One burst to a merger. A search sees only the total power of faint bursts, so the
        # faintest pieces make way, and the fainter half of the rest take over their power.
        order = np.argsort(-snr)
        if count < 1:  # the faintest piece stands for the bursts that are missing
            weights[order[np.count_nonzero(snr) - 1]] += max(1 - weights.sum(), 0)
        louder = weights[order].cumsum()
        kept = order[(louder <= 1 + 1e-9) & (snr[order] > 0)]
        faint = kept[louder[: len(kept)] > 0.5]
        lost = weights @ snr - weights[kept] @ snr[kept]
        factor = np.ones(len(snr))
        factor[faint] += lost / (weights[faint] @ snr[faint])
        power = power[kept] * factor[kept, None]
        weights, snr = weights[kept], (snr * factor)[kept]
        matched = inverse_noise * n_averages  # P @ matched goes as a matched filter's SNR²
        whole_snr_squared = (whole @ matched)[kept]

        # Sorted by mean ln f, the classes hold equal numbers of the bursts that are near threshold,
        # for which a source counts as its Euclidean volume, SNR^1.5 in power.
        detectable = weights * np.minimum(snr, max(_DETECTABLE, np.quantile(snr, 0.01))) ** 1.5
        shapes = power / snr[:, None]
        order = np.argsort((shapes * gain) ** 2 @ np.log(frequency))
        quantile = (detectable[order].cumsum() - detectable[order] / 2) / detectable.sum()
        label = np.empty(len(order), dtype=int)
        label[order] = quantile * self.n_classes

        classes = []
        for index in range(self.n_classes):
            members = label == index
            shares = weights[members]
            # The class's spectrum, of SNR 1. A burst's amplitude is its projection on that.
            template = detectable[members] @ shapes[members]
            template /= np.linalg.norm(template * gain)
            amplitude = (power[members] * gain) @ (template * gain)
            amplitude = np.minimum(amplitude, max(_LOUDEST, snr.min()))
            # Scaled so that the class's mean omega is `mean`.
            scale = mean / np.average(amplitude, weights=shares)
            unit_psd, omega = template / scale, amplitude * scale
            amplitudes = AmplitudeDistribution.from_samples(amplitude, shares, _HEADROOM * mean)
            ratio = whole_snr_squared[members] / (omega * (unit_psd @ matched))
            whole_merger = WholeMerger.from_samples(omega, ratio, shares)
            fraction = shares.sum() / weights.sum()
            classes.append(SourceClass(fraction, unit_psd, amplitudes, whole_merger))
        return tuple(classes)
