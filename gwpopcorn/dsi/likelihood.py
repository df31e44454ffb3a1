"""DSI's likelihood with a bank: docs/dsi.md.

    ln L = sum_I ln(1 - xi + xi B_I),    B = 1 + kappa (T - F) / G,    xi = R T_seg V.

=========  ======================================================================================
R          the local merger rate: the result's ``merger_rate``
T_seg V    the segment's duration, times the mergers that reach us each second at unit R. Its
           inverse is the population's ``rate_per_duty_cycle``, so xi, the ``duty_cycle``, is the
           mean number of mergers in a segment, from the whole Universe
T, F       the likelihood ratio of the segment's peaks under one such merger, and the fraction of
           mergers that would make a peak: `gwpopcorn.dsi.population`
G, kappa   the same ratio under glitches, and the fraction of mergers that no glitch hides:
           `gwpopcorn.dsi.glitches`
=========  ======================================================================================

So peaks raise ln L through T, and every quiet segment lowers it by about xi F. The rate at which
the two balance is the measurement.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.errors import Finding
from gwpopcorn.core.numerics import Axis
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.dsi.breakdown import breakdown
from gwpopcorn.dsi.census import census
from gwpopcorn.dsi.evidence import BankEvidence
from gwpopcorn.dsi.known_chirp import DSIModel
from gwpopcorn.dsi.population import (
    Cells,
    Lattice,
    MergerSources,
    amplitude_sources,
    default_mergers,
)
from gwpopcorn.dsi.segments import class_values, cut_at, cut_on_x, epochs_of
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.dsi.slides import BankSlider
from gwpopcorn.dsi.templates import template_omega
from gwpopcorn.dsi.terms import BankTerms
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.likelihood.amplitude_rule import Information
from gwpopcorn.likelihood.data import Batch, Data
from gwpopcorn.likelihood.intermittent import SegmentEvidence, ShapeValues, shape_nodes
from gwpopcorn.likelihood.kernel import LnRatios
from gwpopcorn.likelihood.mixture import Evidence, ln_mixture
from gwpopcorn.likelihood.model import Bounds, Sums, Tabulator
from gwpopcorn.likelihood.resolved import Unresolved
from gwpopcorn.likelihood.settings import Form, SearchSettings
from gwpopcorn.likelihood.slides import Slider
from gwpopcorn.likelihood.table import LikelihoodTable

__all__ = ["BankModel"]

_TRIED = np.geomspace(1e-5, 1, 11)  # omega_burst / omega_max, beside which glitches are fitted
_MOST_MERGERS = 1e4  # in a segment; the real Universe has about 0.01
_EPOCHS = 4  # an epoch of a run keeps so many times fewer segments than the whole
_OF_CLASSES = ("weight", "threshold", "lightest", "heaviest")
_SHARPNESS = 40.0  # the most information on ln omega_burst that the lattice can hold


@dataclass(frozen=True, eq=False)
class _Averager:
    """Gives ln B for the populations that are the columns of `density` and `fraction`."""

    terms: BankTerms
    density: FloatArray
    fraction: FloatArray

    def __call__(self, batch: Batch, ln_noise: FloatArray) -> LnRatios:
        return LnRatios(self.terms(batch.filtered).ln_ratio(self.density, self.fraction))


@dataclass(frozen=True, eq=False)
class _Tabulator:
    """Gives a batch's ln L for all of the table's populations at once, in its `shape`."""

    averager: _Averager
    duty_cycle: FloatArray
    shape: tuple[int, ...]
    ranks: FloatArray | None

    def __call__(self, batch: Batch) -> Sums:
        ln_b = self.averager(batch, ideal := np.zeros(len(batch))).signal
        sums = {"ln_likelihood": ln_mixture(ideal, ln_b, self.duty_cycle).reshape(self.shape)}
        if self.ranks is not None:
            sums["loudest"] = Evidence(ideal, ln_b).loudest(self.ranks)
        return sums


class BankModel(DSIModel):
    """DSI with a bank, set up for a Dataset."""

    takes_resolved = True
    most_shapes = 2
    one_burst_at_a_time = False  # only the few mergers that pass the thresholds could overlap

    @classmethod
    def form_named(cls, form: Form | str | None) -> Form:
        """Return the form of that name, with any `DSISettings` that came with it."""
        if isinstance(form, Form) and form.dsi:
            return replace(super().form_named(form.name), dsi=form.dsi)
        return super().form_named(form)

    @classmethod
    def own_cut(
        cls,
        data: Data,
        settings: SearchSettings,
        listed: NDArray[np.bool_],
        known: NDArray[np.bool_],
    ) -> tuple[NDArray[np.bool_], dict[str, Any]]:
        """Return the `listed` segments and those that DSI puts above the threshold, and a list."""
        own = DSISettings.for_search(data.spectra, cls.form_named(settings.form).dsi)
        above, peaks = cut_at(data, settings.resolved_snr, known, own)
        return listed | above, peaks

    @cached_property
    def settings(self) -> DSISettings:
        """The constants of this search."""
        return DSISettings.for_search(self.data.spectra, self.form.dsi)

    # The population.

    @property
    def has_masses(self) -> bool:
        """Whether the population's masses weight the bank's classes."""
        return (
            self.population.mergers is not None and "bank_lightest" in self.data.spectra.variables
        )

    @property
    def domain(self) -> Bounds:
        """The values of each signal parameter. A segment may hold many mergers."""
        return {**super().domain, "duty_cycle": (0.0, _MOST_MERGERS)}

    @property
    def optional(self) -> Bounds:
        """The values of the parameters that are there only when they are asked for."""
        return {**(self.shape_domain if self.has_masses else {}), **super().optional}

    @cached_property
    def edges(self) -> FloatArray:
        """The classes' limits of chirp mass."""
        lightest = class_values(self.data, "bank_lightest")
        return np.r_[lightest, class_values(self.data, "bank_heaviest")[-1]]

    @cached_property
    def _mergers(self) -> MergerSources:
        assert self.population.mergers is not None
        return MergerSources(self.population.mergers, self.edges, self.data.segment_duration)

    def merger_sources(self, *shapes: Mapping[str, float]) -> MergerSources:
        """Return the mergers, on a grid that is wide enough for these `shapes`."""
        if (grid := self._mergers.grid.holding_all(shapes)) is not self._mergers.grid:
            self._mergers = MergerSources(grid, self.edges, self.data.segment_duration)
        return self._mergers

    @cached_property
    def class_weights(self) -> FloatArray:
        """Each class's share of the templates' prior."""
        return class_values(self.data, "bank_weight")

    def lattice(self, omega_burst: float, shape: Mapping[str, float]) -> Lattice:
        """Return the population at these parameters."""
        if self.has_masses:
            louder = omega_burst / (self.population.predicted_omega or 1)
            return self.merger_sources(shape).at(shape, 1.0 if abs(louder - 1) < 1e-9 else louder)
        unit = template_omega(1.0, self.spectrum)
        return amplitude_sources(self.population.amplitudes, omega_burst, unit, self.class_weights)

    # The likelihood.

    @property
    def cut(self) -> float:
        """The x above which segments were set aside."""
        return cut_on_x(self.resolved_snr, len(self.data.detectors), self.settings)

    @cached_property
    def terms(self) -> BankTerms:
        """The segments' terms, with the glitches fitted."""
        self.refuse_full_form()
        return self.terms_below(self.data, self.cut)

    def terms_below(self, data: Data, cut: float) -> BankTerms:
        """Fit the glitches in `data`, for x below the `cut`.

        A search for mergers fits them beside the default population, whichever it is for. So every
        population is compared with one model of the noise, and saved evidence serves them all.
        """
        if self.has_masses:
            populations = [default_mergers(tuple(self.edges), data.segment_duration)]
        else:
            predicted = self.population.predicted_omega
            tried = [predicted] if predicted else self.population.omega_max * _TRIED
            populations = [self.lattice(omega, {}) for omega in tried]
        return BankTerms.fit(data, cut, populations, self.settings)

    @property
    def cells(self) -> Cells:
        """The nodes on which a population is tabulated."""
        return self.terms.cells

    def check(self) -> None:
        """Raise `InputError` if the spectra do not suit the search."""
        loudest = self.population.predicted_omega or self.population.omega_max
        self.cells.check(self.lattice(loudest, {}))

    def information(self, values: Mapping[str, FloatArray]) -> Information:
        """Return a bound on the Fisher information on ln omega_burst."""
        return lambda omega: np.full_like(omega, _SHARPNESS)

    def _averager(self, points: list[tuple[float, ShapeValues]]) -> _Averager:
        cells = self.terms.cells
        tables = {x: cells.tables(self.lattice(x[0], dict(x[1]))) for x in set(points)}
        density, fraction = map(np.column_stack, zip(*map(tables.get, points), strict=True))
        return _Averager(self.terms, density, fraction)

    def evidence(
        self, omega_burst: FloatArray, resolution: float, shape: ShapeValues = ()
    ) -> SegmentEvidence:
        """Return the function that gives a batch's B for each `omega_burst`, at this `shape`."""
        return SegmentEvidence(self._averager([(x, shape) for x in omega_burst.tolist()]))

    def tabulator(
        self, axes: tuple[Axis, ...], resolution: float, ranks: FloatArray | None = None
    ) -> Tabulator:
        """Return the function that gives a batch's ln likelihood ratio on `axes`."""
        values = {axis.name: axis.values for axis in axes}
        if "omega_continuous" in values:
            return super().tabulator(axes, resolution, ranks)
        omegas = values["omega_burst"].tolist()
        averager = self._averager([(x, shape) for shape in shape_nodes(values) for x in omegas])
        return _Tabulator(averager, values["duty_cycle"], tuple(map(len, axes)), ranks)

    @cached_property
    def compressed(self) -> BankEvidence:
        """The segments' terms in the form that gives ln L of any population in milliseconds."""
        share, weights = self.settings.kept_segments / self.data.n_segments, self.class_weights
        parts = [
            BankEvidence.of_segments(self.terms, sums, weights).thinned(
                max(round(share * len(rows)), 1), weights
            )
            for rows, sums in epochs_of(self.data, self.settings)
        ]
        return BankEvidence.join(parts)

    def quick_ln_likelihood(self, values: Mapping[str, float]) -> float | None:
        """Return ln L at one point, without a pass over the data."""
        shape = dict(values)
        if "omega_continuous" in shape:
            return None if shape["duty_cycle"] <= 1 else -np.inf
        duty_cycle, omega_burst = shape.pop("duty_cycle"), shape.pop("omega_burst")
        if omega_burst == 0 or duty_cycle == 0:
            return 0.0
        population = self.lattice(omega_burst, shape)
        return float(self.compressed.ln_likelihood([population], np.array([duty_cycle])).item())

    def shape_tables(
        self, shapes: Sequence[Mapping[str, float]], table: LikelihoodTable, runner: Runner
    ) -> LikelihoodTable:
        """Return the stack of the tables for other `shapes`, with no pass over the data."""
        omegas, xi = (axis.values for axis in table.axes)
        self.merger_sources(*shapes)
        ln_l = self.compressed.ln_likelihood(
            [self.lattice(x, own) for own in shapes for x in omegas], xi
        )
        each = ln_l.reshape(len(shapes), 1, len(omegas), len(xi))
        return LikelihoodTable.stack(
            [replace(table, sums={**table.sums, "ln_likelihood": x}) for x in each]
        )

    def kept_evidence(self, unresolved: Unresolved) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the variables and the attributes that can be searched in place of the spectra."""
        if "bank_lightest" not in self.data.spectra.variables:
            return {}, {}
        whole, faint = self.compressed, self.data.gps_start[unresolved.faint]
        kept = {**whole.kept, "kept_catalogued": np.isin(whole.kept["kept_gps_start"], faint)}
        few = replace(whole, kept=kept).thinned(
            self.settings.kept_segments // _EPOCHS, self.class_weights
        )
        classes = {f"bank_{x}": class_values(self.data, f"bank_{x}") for x in _OF_CLASSES}
        return few.fields | classes, {"evidence_cut": self.cut} if self.resolved_snr else {}

    def slider(self) -> Slider:
        """Return what reads the time slides that the bank summed."""
        return BankSlider(self.data.reader, self.terms, self.class_weights, self.cut)

    # What a result says.

    def explain(
        self, posterior: Posterior, settings: SearchSettings, runner: Runner
    ) -> dict[str, Any]:
        """Return each segment's evidence, the candidates, and where the evidence comes from."""
        return super().explain(posterior, settings, runner) | breakdown(self, posterior)

    def census(
        self, unresolved: Unresolved, n_slides: int, injected: Data | None
    ) -> dict[str, Any]:
        """Return the count of peaks in the data, in their slides and among any injections."""
        return census(self, unresolved, n_slides, injected) if self.has_masses else {}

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
        return (self.edges[0], self.edges[-1]) if self.has_masses else super().chirp_masses

    @property
    def findings(self) -> list[Finding]:
        """The assumptions that the spectra or the population break, and settings without effect."""
        message = (
            "a list of templates is not weighted by the population, and its mismatch is not "
            "known, so merger_rate and omega_gw are biased: use templates='bank'"
        )
        unweighted = self.population.binaries is not None and not self.has_masses
        return super().findings + [Finding(message)] * unweighted
