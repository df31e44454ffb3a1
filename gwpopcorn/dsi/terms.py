"""Each segment's two terms in

    B = 1 + kappa T / G - kappa F / G.

T and F are those of `gwpopcorn.dsi.population`, and G and kappa those of `gwpopcorn.dsi.glitches`.
This module fits the glitches of each epoch, and puts the two together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.schema import FloatArray
from gwpopcorn.dsi.glitches import GlitchKinds, GlitchRates
from gwpopcorn.dsi.population import Cells, Lattice, Terms
from gwpopcorn.dsi.segments import NETWORK_SUMS, BankSums, class_values, epochs_of
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.likelihood.data import Data

__all__ = ["BankTerms"]


def _accounted(kinds: GlitchKinds, sums: BankSums) -> BankSums:
    """Return `sums` in which a segment counts for nothing if its detectors cannot explain its peak.

    See `DSISettings.most_excess`.
    """
    singles = np.maximum(sums["bank_single_snr"].max(axis=1) ** 2 / 2, kinds.thresholds.max())
    excess = sums["bank_snr"].max(axis=1) ** 2 / 2 - singles.sum(axis=1)
    kept = excess[:, None] < kinds.settings.most_excess
    return sums if kept.all() else {**sums, "bank_sensitivity": sums["bank_sensitivity"] * kept}


def _spread(sensitivity: FloatArray) -> FloatArray:
    """Return each class's least, median and greatest sensitivity, of those that are not 0."""
    on = sensitivity[sensitivity.all(axis=1)]
    return np.quantile(on, [0, 0.5, 1], axis=0) if len(on) else sensitivity[:1]


@dataclass(frozen=True, eq=False)
class BankTerms:
    """Gives segments' kappa T / G and kappa F / G, with the `rates` of the epochs from `starts`."""

    cells: Cells
    kinds: GlitchKinds
    segment_duration: float
    starts: FloatArray
    rates: Sequence[GlitchRates]

    @classmethod
    def fit(
        cls, data: Data, cut: float, populations: Sequence[Lattice], settings: DSISettings
    ) -> "BankTerms":
        """Fit each epoch's glitches, beside the best of `populations`, for x below the `cut`."""
        thresholds = class_values(data, "bank_threshold")
        ceiling = cut if settings.conditions_on_cut else np.inf
        has_faint = "bank_faint_excess" in data.spectra.variables
        kinds = GlitchKinds(thresholds - settings.single_margin, ceiling, settings, has_faint)
        starts, rates, sample, loudest = [], [], [], 0.0
        for rows, every in epochs_of(data, settings):
            sums = _accounted(kinds, every)
            ln_sum, snr, sensitivity = (sums[name] for name in NETWORK_SUMS)
            cells = Cells.covering(thresholds, sensitivity, snr.max(), data.colocated, ceiling)
            terms = cells.terms(ln_sum, snr, sensitivity)
            signals = [
                (terms.ln_signal(density), terms.exposure @ fraction)
                for density, fraction in map(cells.tables, populations)
            ]
            folds = kinds.folds(sums["gps_start"], data.segment_duration)
            subtracted = sums.get("bank_glitch_snr", 0 * sums["observing"])
            rates.append(
                GlitchRates.fit(kinds, kinds.of_detectors(sums), folds, signals, subtracted)
            )
            starts.append(data.gps_start[rows].min())
            sample.append(_spread(sensitivity))
            loudest = max(loudest, snr.max())
        cells = Cells.covering(thresholds, np.vstack(sample), loudest, data.colocated, ceiling)
        return cls(cells, kinds, data.segment_duration, np.array(starts), rates)

    def _epochs(self, sums: BankSums) -> NDArray[np.intp]:
        return np.maximum(np.searchsorted(self.starts, sums["gps_start"], "right") - 1, 0)

    def ln_noise(self, sums: BankSums) -> FloatArray:
        """Return ln G, (segment, detector). A time slide takes each from a segment of its own."""
        every = {name: np.ones_like(sums[name]) for name in ("observing", "bank_sensitivity")}
        singles, epochs = self.kinds.of_detectors({**sums, **every}), self._epochs(sums)
        folds = self.kinds.folds(sums["gps_start"], self.segment_duration)
        each = (
            (epochs == i)[:, None] * self.rates[i].ln_noise(singles, folds) for i in set(epochs)
        )
        return np.sum(list(each), axis=0)

    def ln_factor(self, sums: BankSums, ln_noise: FloatArray) -> FloatArray:
        """Return each segment's ln(kappa / G), for this `ln_noise`."""
        if not self.kinds.settings.models_glitches:
            return np.zeros(len(ln_noise))
        kappa = np.array([each.kappa for each in self.rates])[self._epochs(sums)]
        return np.log(kappa) - np.sum(ln_noise * sums["observing"], axis=1)

    def accounted(self, sums: BankSums) -> BankSums:
        """Return `sums`, with no sensitivity in the segments that count for nothing."""
        return _accounted(self.kinds, sums)

    def gaussian(self, sums: BankSums) -> Terms:
        """Return T and F themselves."""
        sums = self.accounted(sums)
        return self.cells.terms(*(sums[name] for name in NETWORK_SUMS))

    def __call__(self, sums: BankSums) -> Terms:
        ln_noise = sums["ln_noise"] if "ln_noise" in sums else self.ln_noise(sums)
        return self.gaussian(sums).times(self.ln_factor(sums, ln_noise))
