"""DSI for spectra with the bank of format version 1.

Those hold each segment's likelihood ratio Lambda at a few powers of the source, already averaged
over all else. With the population's weights w_j on those powers,

    B = sum_j w_j Lambda_j.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.errors import Check, Finding, InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.validation import check_values
from gwpopcorn.dsi.known_chirp import KnownChirpModel
from gwpopcorn.dsi.templates import template_omega
from gwpopcorn.likelihood.amplitude_rule import AmplitudeRule, weighted_ln_mean
from gwpopcorn.likelihood.data import Batch
from gwpopcorn.likelihood.kernel import Averager, Kernel, LnRatios
from gwpopcorn.physics.populations import Amplitudes

__all__ = ["Format1Model"]


@dataclass(frozen=True)
class _StoredKernel(Kernel):
    """Lambda as the spectra store it, at the energy densities `omega`."""

    omega: FloatArray

    def information(self, omega: FloatArray) -> FloatArray:
        """Return 0: the stored ratios are already smoothed over a step of their lattice."""
        return np.zeros_like(omega)

    def averager(
        self, amplitudes: Amplitudes, omega_burst: FloatArray, resolution: float
    ) -> Averager:
        """Return the function that averages Lambda over `amplitudes`, for each `omega_burst`."""
        rule = AmplitudeRule.build(amplitudes, omega_burst, self.information, resolution)
        order = np.argsort(self.omega)
        nodes = np.r_[0, self.omega[order]]
        if rule.omega.max() > nodes[-1]:
            raise InputError(
                f"the population has bursts of energy density {rule.omega.max():.3g}, but the "
                f"bank's likelihood ratios stop at {nodes[-1]:.3g}: lower omega_max"
            )
        # Lambda itself is interpolated, not its logarithm, so that its mean in noise stays 1.
        hats = np.array([np.interp(rule.omega, nodes, hat) for hat in np.eye(len(nodes))])
        weights = rule.weights @ hats.T
        needed = weights[:, 1:].any(axis=0)
        return _StoredAverager(order[needed], weights[:, np.r_[True, needed]])


@dataclass(frozen=True)
class _StoredAverager:
    rows: NDArray[np.intp]
    weights: FloatArray  # (population, zero amplitude and then each of the rows)

    def __call__(self, batch: Batch, ln_noise: FloatArray) -> LnRatios:
        table = np.zeros((len(self.rows) + 1, len(batch)))
        table[1:] = batch.filtered["bank_ln_ratio"].T[self.rows]
        return LnRatios(weighted_ln_mean(self.weights, table))


class Format1Model(KnownChirpModel):
    """DSI with the stored ratios in place of the known chirp's."""

    @cached_property
    def kernel(self) -> Kernel:
        """The model of a segment that holds a merger."""
        self.refuse_full_form()
        source = self.data.source
        if "bank_power" not in self.data.spectra.variables:
            raise InputError(f"{source} has 'bank_ln_ratio' but lacks its coordinate 'bank_power'")
        check_values("bank_power", power := self.data.spectra["bank_power"].values, source)
        return _StoredKernel(power * template_omega(1.0, self.spectrum))

    @property
    def r_min(self) -> None:
        """None: a bank's sources differ in luminosity, so an amplitude is no one distance."""

    @property
    def noise_fit(self) -> dict[str, FloatArray]:
        """Nothing: the bank measured the noise level for itself, and did not keep it."""
        return {}

    @property
    def findings(self) -> list[Finding]:
        """The assumptions that the spectra or the population break, and settings without effect."""
        message = (
            f"{self.data.source} has the bank of an earlier release, which is not weighted by the "
            "population and counts little of a merger that is loud in one detector. The rate and "
            "omega_gw are biased low, to about 0.6 of the truth for real mergers: compute the "
            "spectra again"
        )
        return [*super().findings, Finding(message, Check.OLD_FORMAT)]
