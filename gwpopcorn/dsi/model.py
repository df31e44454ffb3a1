"""The bank's peaks in some spectra: from their sums and their glitches to the `BankEvidence`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.errors import Finding, InputError
from gwpopcorn.core.parameters import PARAMETERS
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.dsi.evidence import BankEvidence
from gwpopcorn.dsi.known_chirp import DSIModel
from gwpopcorn.dsi.likelihood import BankLikelihood, BankSources, sharpness
from gwpopcorn.dsi.population import default_mergers
from gwpopcorn.dsi.segments import class_values, cut_on_x, epochs_of, sums_of
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.dsi.terms import BankTerms
from gwpopcorn.inference.space import ParameterSpace
from gwpopcorn.likelihood.amplitude_rule import Information
from gwpopcorn.likelihood.data import Batch, Data
from gwpopcorn.likelihood.intermittent import SegmentEvidence, ShapeValues
from gwpopcorn.likelihood.kernel import LnRatios
from gwpopcorn.likelihood.settings import Form

__all__ = ["BankModel"]

_TRIED = np.geomspace(1e-5, 1, 11)  # omega_burst / omega_max, beside which glitches are fitted


@dataclass(frozen=True, eq=False)
class _Averager:
    """Gives ln B for the populations that are the columns of `density` and `fraction`."""

    terms: BankTerms
    density: FloatArray
    fraction: FloatArray

    def __call__(self, batch: Batch, ln_noise: FloatArray) -> LnRatios:
        return LnRatios(self.terms(batch.filtered).ln_ratio(self.density, self.fraction))


class BankModel(DSIModel):
    """DSI with a bank, set up for a Dataset.

    A search takes its `likelihood`. The model's own tables, which it has in common with SSI, serve
    only beside a continuous background, since that needs each segment's cross-power.
    """

    takes_resolved = True
    one_burst_at_a_time = False  # only the few mergers that pass the thresholds could overlap

    @classmethod
    def form_named(cls, form: Form | str | None) -> Form:
        """Return the form of that name, with any `DSISettings` that came with it."""
        if isinstance(form, Form) and form.dsi:
            return replace(super().form_named(form.name), dsi=form.dsi)
        return super().form_named(form)

    @cached_property
    def settings(self) -> DSISettings:
        """The constants of this search."""
        return DSISettings.for_search(self.data.spectra, self.form.dsi)

    @cached_property
    def sources(self) -> BankSources:
        """The population, in the bank's classes."""
        data, edges = self.data, None
        if "bank_lightest" in data.spectra.variables:
            lightest, heaviest = (class_values(data, f"bank_{x}") for x in ("lightest", "heaviest"))
            edges = np.r_[lightest, heaviest[-1]]
        weights = class_values(data, "bank_weight")
        return BankSources(self.population, self.spectrum, data.segment_duration, weights, edges)

    @cached_property
    def space(self) -> ParameterSpace:
        """The parameters, among which may be a continuous background."""
        space = self.sources.space(self.data.detectors)
        optional = {**space.optional, "omega_continuous": PARAMETERS["omega_continuous"].domain}
        is_known = "omega_max" in self.data.spectra.attrs
        return replace(space, optional=optional, nearest_is_known=is_known)

    def check(self) -> None:
        """Raise `InputError` if the spectra do not suit the search."""
        if self.form.fits_noise_scales:
            raise InputError(
                f"the full form of DSI needs the known chirp, but {self.data.source} was filtered "
                "with a bank, which fixed the noise level: use the reduced form"
            )
        self.terms.cells.check(self.sources.loudest)

    # From the peaks to the evidence.

    @property
    def cut(self) -> float:
        """The x above which segments were set aside."""
        return cut_on_x(self.resolved_snr, len(self.data.detectors), self.settings)

    @cached_property
    def terms(self) -> BankTerms:
        """The segments' terms, with the glitches fitted."""
        return self.terms_below(self.data, self.cut)

    def terms_below(self, data: Data, cut: float) -> BankTerms:
        """Fit the glitches in `data`, for x below the `cut`.

        A search for mergers fits them beside the default population, whichever it is for. So every
        population is compared with one model of the noise, and saved evidence serves them all.
        """
        if self.sources.has_masses:
            populations = [default_mergers(tuple(self.sources.edges), data.segment_duration)]
        else:
            predicted = self.population.predicted_omega
            tried = [predicted] if predicted else self.population.omega_max * _TRIED
            populations = [self.sources.lattice(omega, {}) for omega in tried]
        return BankTerms.fit(data, cut, populations, self.settings)

    def _evidence_of(self, rows: NDArray[np.intp]) -> BankEvidence:
        sums = sums_of(self.data, rows)
        return BankEvidence.of_segments(self.terms, sums, self.sources.class_weights)

    @cached_property
    def likelihood(self) -> BankLikelihood:
        """ln L for any population, from the evidence of all the segments."""
        count, weights, parts = self.data.n_segments, self.sources.class_weights, []
        for rows, sums in epochs_of(self.data, self.settings):
            n_kept = max(round(self.settings.kept_segments * len(rows) / count), 1)
            epoch = BankEvidence.of_segments(self.terms, sums, weights)
            parts.append(epoch.thinned(n_kept, weights))
        evidence = BankEvidence.join(parts)
        return BankLikelihood(self.sources, self.space, evidence, count, self._evidence_of)

    # Each segment's own B, for its rank and beside a continuous background.

    counts_candidates = False

    def information(self, values: Mapping[str, FloatArray]) -> Information:
        """Return a bound on the Fisher information on ln omega_burst."""
        return sharpness

    def evidence(
        self, omega_burst: FloatArray, resolution: float, shape: ShapeValues = ()
    ) -> SegmentEvidence:
        """Return the function that gives a batch's B for each `omega_burst`, at this `shape`."""
        distinct, columns = np.unique(omega_burst, return_inverse=True)
        populations = [self.sources.lattice(omega, dict(shape)) for omega in distinct.tolist()]
        density, fraction = self.terms.cells.columns(populations)
        return SegmentEvidence(_Averager(self.terms, density[:, columns], fraction[:, columns]))

    # What a result says of it.

    @property
    def attrs(self) -> dict[str, Any]:
        """Any constants that were changed."""
        changed = self.settings.changed or "dsi_settings" in self.data.spectra.attrs
        return {"dsi_settings": self.settings.changed} if changed else {}

    @property
    def noise_fit(self) -> dict[str, FloatArray]:
        """The fraction of each detector's segments with a clear glitch."""
        glitches = np.sum([epoch.n_glitches for epoch in self.terms.rates], axis=0)
        return {"glitch_rate": glitches / self.data.n_segments}

    @property
    def chirp_masses(self) -> tuple[float, float] | None:
        """The least and greatest chirp mass of the templates, if that is known."""
        edges = self.sources.edges
        return (edges[0], edges[-1]) if self.sources.has_masses else super().chirp_masses

    @property
    def findings(self) -> list[Finding]:
        """The assumptions that the spectra or the population break, and settings without effect."""
        if self.population.binaries is None or self.sources.has_masses:
            return super().findings
        message = (
            "a list of templates is not weighted by the population, and its mismatch is not "
            "known, so merger_rate and omega_gw are biased: use templates='bank'"
        )
        return [*super().findings, Finding(message)]
