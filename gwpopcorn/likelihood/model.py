"""A likelihood that is summed over batches of spectra: what SSC, SSI and the known chirp share.

A `Model` must say

- which parameters it has (`space`), and where ln L is to be tabulated (`axes`);
- what a `Batch` of segments adds to ln L there (`tabulator`).

It then gives a `gwpopcorn.inference.table.LikelihoodTable` of any of its segments.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.errors import Finding, InputError, check_choice
from gwpopcorn.core.numerics import Axis
from gwpopcorn.core.parameters import NOISE_SCALE
from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.space import Bounds, ParameterSpace, Points
from gwpopcorn.inference.table import (
    LikelihoodTable,
    NoiseScalePoints,
    Tabulation,
    add_up,
    assemble,
    between_bursts,
    ln_noise_ratio,
)
from gwpopcorn.likelihood.averaging import averaging_findings
from gwpopcorn.likelihood.data import Batch, Data
from gwpopcorn.likelihood.reduced import ReducedKernel
from gwpopcorn.likelihood.settings import AnyPopulation, Form, SearchSettings, choose_population
from gwpopcorn.physics.spectrum import Spectrum

__all__ = ["Counter", "Model", "ModelPoints", "Sums", "Tabulator", "add_batches"]

_FEW_ROWS = 4096  # segments, which are quicker to read here than to hand to tasks
_MOST_KEPT = 2**23  # segments times frequencies that are kept in memory between a sampler's calls

Sums = dict[str, FloatArray]
"""Sums over segments, by name. `gwpopcorn.inference.table.LikelihoodTable` lists them."""

Tabulator = Callable[[Batch], Sums]


class Counter(Protocol):
    """Gives a batch's part of the count of confirmed bursts, on nodes of its own."""

    @property
    def axes(self) -> tuple[Axis, Axis]: ...

    def __call__(self, batch: Batch) -> FloatArray: ...


@dataclass(frozen=True)
class _AtNoiseScales:
    """Runs `tabulator` with the noise multiplied by each row of `scales`, (point, detector)."""

    tabulator: Tabulator
    scales: FloatArray
    fits_noise: bool

    def __call__(self, batch: Batch) -> Sums:
        sums = [
            self.tabulator(batch if (scale == 1).all() else batch.with_noise_scaled(scale))
            for scale in self.scales
        ]
        tables = {"ln_likelihood": np.array([each["ln_likelihood"] for each in sums])}
        if self.fits_noise:
            # The noise likelihood, Eq. (19), depends on a detector's scale through these alone.
            tables["noise_power"] = (batch.n_averages @ batch.auto * batch.observing).sum(axis=1)
            tables["noise_count"] = batch.n_averages.sum() * batch.observing.sum(axis=1)
        return sums[0] | tables


def add_batches(tabulator: Tabulator, counter: Counter | None, batches: Iterable[Batch]) -> Arrays:
    """Return the sums over `batches`, with the count of confirmed bursts if there is one."""
    return add_up(
        tabulator(batch) | ({"confirmed": counter(batch)} if counter else {}) for batch in batches
    )


@dataclass(frozen=True, eq=False)
class _Pass:
    """The `Tabulation` that adds up the `work` on batches of `data`, into an `empty` table."""

    data: Data
    work: Callable[[Iterator[Batch]], Arrays]
    empty: LikelihoodTable

    def __call__(self, runner: Runner, rows: NDArray[np.intp] | None) -> LikelihoodTable:
        if rows is not None and len(rows) <= _FEW_ROWS:
            sums, count = self.work(self.data.batches_at(rows)), len(rows)
        else:
            data = self.data if rows is None else self.data.take(rows)
            sums = add_up(data.map(self.work, "Summing the likelihood", runner))
            count = data.n_segments
        return replace(self.empty, sums=sums, n_segments=count, tabulation=self)


class Model(ABC):
    """One form of one search, set up for a Dataset."""

    method: ClassVar[str]
    forms: ClassVar[tuple[Form, ...]]
    """The first is the default."""
    uses_filters: ClassVar[bool] = False
    """Whether its batches hold the outputs of matched filters."""
    takes_resolved: ClassVar[bool] = False
    """Whether it can allow for the mergers that a catalogue took away."""
    one_burst_at_a_time: ClassVar[bool] = False
    """Whether bursts that share a segment bias it."""
    fixed_shape: tuple[tuple[str, float], ...] = ()
    """Parameters of the population that differ, in all of its tables, from those it was given."""

    def __init__(
        self,
        data: Data,
        form: Form | str | None,
        spectrum: Spectrum,
        population: AnyPopulation,
        resolved_snr: float | None = None,
    ) -> None:
        if resolved_snr is not None and not self.takes_resolved:
            raise InputError(
                f"{self.method.upper()} cannot allow for resolved mergers in {data.source}: use "
                "SSI, or DSI on spectra with the bank, or keep every segment"
            )
        self.resolved_snr = resolved_snr
        self.form = self.form_named(form)
        self.data, self.spectrum = data, spectrum
        self._averaging = averaging_findings(data)
        self.population = choose_population(data, population, spectrum)

    @classmethod
    def form_named(cls, form: Form | str | None) -> Form:
        """Return the form that has the name `form`, or the default for None."""
        if isinstance(form, Form):
            if form.dsi:
                raise InputError("DSISettings need the method dsi, and spectra of many templates")
            return form
        by_name = {each.name: each for each in cls.forms}
        check_choice(f"form of {cls.method.upper()}", name := form or cls.forms[0].name, by_name)
        return by_name[name]

    @classmethod
    def own_bins(cls, data: Data, whole: Data, settings: SearchSettings) -> Data:
        """Return `data`, a part of the `whole`, without any bins that would mislead."""
        return data

    @property
    @abstractmethod
    def space(self) -> ParameterSpace:
        """Its parameters."""

    def _space(self, domain: Bounds, **details: Any) -> ParameterSpace:
        """Return the space of the parameters in `domain`, and of any noise levels."""
        detectors = self.data.detectors
        noise = [NOISE_SCALE + name for name in detectors if self.form.fits_noise_scales]
        signal = self.spectrum, self.population, domain
        return ParameterSpace(
            self.method, self.form.name, detectors, *signal, noise_parameters=noise, **details
        )

    def check(self) -> None:  # noqa: B027
        """Raise `InputError` if the spectra do not suit the search."""

    @abstractmethod
    def axes(self, bounds: Bounds, resolution: float) -> tuple[Axis, ...]:
        """Return nodes between which ln L can be interpolated, within `bounds`."""

    @abstractmethod
    def tabulator(
        self, axes: tuple[Axis, ...], resolution: float, ranks: FloatArray | None = None
    ) -> Tabulator:
        """Return the function that gives a batch's ln likelihood ratio on `axes`.

        With the `ranks` of `node_weights`, it also gives the ln B of the ``loudest`` segment.
        """

    def scale_points(self, bounds: Sequence[tuple[float, float]]) -> NoiseScalePoints:
        """Return the points about a clipped mean of the noise level, which bursts do not spoil."""
        data = self.data
        if not bounds:  # the form takes the noise as it is
            return NoiseScalePoints.fixed(len(data.detectors))
        count = data.n_averages.sum()
        levels = []
        for batch in data.sample():
            auto = batch.auto
            if data.colocated and len(auto) == 2:
                ratio = batch.inverse_noise / np.maximum(batch.inverse_noise[::-1], 1e-300)
                auto = auto - batch.cross.real * np.sqrt(ratio)
            levels.append(np.where(batch.observing, batch.n_averages @ auto / count, np.nan))
        sigma = 1 / np.sqrt(count * data.n_segments)
        centre, step = np.zeros((2, len(bounds)))
        for detector, ((low, high), row) in enumerate(zip(bounds, np.hstack(levels), strict=True)):
            row = row[np.isfinite(row)] if np.isfinite(row).any() else np.ones(1)
            median = np.median(row)
            spread = abs(median) * (7 / np.sqrt(count) + 30 / count)
            level = np.clip(row, median - spread, median + spread).mean()
            centre[detector] = np.log(np.clip(level, low, high))
            step[detector] = (low < high) * min(max(1.7 * sigma, 0.003 / np.sqrt(count)), 0.3)
        return NoiseScalePoints(centre, step, min(max(8 * sigma, 0.3 / np.sqrt(count)), 1.0))

    def tabulation(
        self, axes: tuple[Axis, ...], scale_points: NoiseScalePoints, resolution: float
    ) -> Tabulation:
        """Return the function that gives the table on these nodes, in one pass over the data."""
        counter = self.counter(axes, resolution)
        tabulator = self.scaled_tabulator(axes, resolution, scale_points.scales)
        count_axes = counter.axes if counter else None
        empty = LikelihoodTable(axes, scale_points, {}, 0, count_axes, resolution=resolution)
        return _Pass(self.data, partial(add_batches, tabulator, counter), empty)

    def shape_tables(
        self, shapes: Sequence[Mapping[str, float]], table: LikelihoodTable, runner: Runner
    ) -> LikelihoodTable:
        """Return the stack of the tables for other `shapes`, on the nodes of a `table`."""
        tables = []
        for shape in shapes:
            other = copy(self)  # which shares any fit to the noise
            other.fixed_shape = tuple(shape.items())
            tabulate = other.tabulation(table.axes, table.scale_points, table.resolution)
            tables.append(tabulate(runner, None))
        return LikelihoodTable.stack(tables)

    def points(self) -> Points:
        """Return ln L for a sampler."""
        return ModelPoints(self)

    def scaled_tabulator(
        self,
        axes: tuple[Axis, ...],
        resolution: float,
        scales: FloatArray,
        ranks: FloatArray | None = None,
    ) -> Tabulator:
        """Like `tabulator`, with a first axis for each row of noise `scales`."""
        tabulator = self.tabulator(axes, resolution, ranks)
        return _AtNoiseScales(tabulator, scales, self.form.fits_noise_scales)

    def counter(self, axes: tuple[Axis, ...], resolution: float) -> Counter | None:
        """Return what counts the confirmed bursts of a search on `axes`, if the form does."""
        return None

    def ln_noise(self, batch: Batch) -> float:
        """Return the ln density of a batch's data in Gaussian noise: Eq. (19), or (24)."""
        if self.form.cross_power_only:
            return self.reduced_kernel.ln_noise(batch, self.background)
        present = batch.observing[:, None]
        scaled = np.where(
            present, 2 * batch.inverse_noise / (np.pi * self.data.segment_duration), 1
        )
        return float(np.sum(batch.n_averages @ (np.log(scaled) - batch.auto * present)))

    @property
    def background(self) -> float:
        """The omega_gw that the optimal filter counts as part of the noise."""
        return 0.0

    @cached_property
    def unit_psd(self) -> FloatArray:
        """H(f), the strain PSD of a signal of unit energy density, in each bin: Eq. (17)."""
        unit_psd = self.data.binned(self.spectrum)
        if not (unit_psd @ self.data.n_averages > 0 and np.isfinite(unit_psd).all()):
            raise InputError(f"the spectrum has no power in the band of {self.data.source}")
        return unit_psd

    @property
    def typical_gain(self) -> FloatArray:
        """H / N of a typical segment, (detector, frequency)."""
        return self.unit_psd * self.data.typical_inverse_noise

    @cached_property
    def reduced_kernel(self) -> ReducedKernel:
        """The optimal cross-correlation filter."""
        overlap = self.data.binned_overlap(self.spectrum)
        return ReducedKernel(self.unit_psd, overlap, self.typical_gain, self.data.n_averages)

    @property
    def attrs(self) -> dict[str, Any]:
        """What else a result records of the model."""
        return {}

    @property
    def noise_fit(self) -> dict[str, FloatArray] | None:
        """What the model fitted to each detector's noise, by its name in a result, if anything."""
        return None

    @property
    def findings(self) -> list[Finding]:
        """The assumptions that the spectra or the population break, and settings without effect."""
        return list(self._averaging)


class ModelPoints:
    """A `model`'s ln L at one point, by a pass over all the data."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def _kept(self) -> list[Batch]:
        data = self.model.data
        is_small = data.n_segments * len(data.frequency) <= _MOST_KEPT
        return list(data.all_batches()) if is_small else []

    def batches(self) -> Iterable[Batch]:
        """Return all the data."""
        return self._kept or self.model.data.all_batches()

    @cached_property
    def ln_noise(self) -> float:
        """The ln likelihood of noise alone, at the Dataset's ``noise_power``."""
        return sum(map(self.model.ln_noise, self.batches()))

    def ln_count(self, values: dict[str, float]) -> float:
        """Return the robust form's ln factor for the confirmed bursts."""
        return 0.0

    def ln_ratio(self, values: dict[str, float], scales: list[float]) -> float:
        """Return the ln likelihood ratio at these parameters and noise `scales`."""
        model, node = self.model, dict(values)
        factors = np.array(scales or [1.0] * len(model.data.detectors))
        if "omega_continuous" in values:
            omega = between_bursts(values["omega_continuous"], values["duty_cycle"])
            node["omega_continuous"] = float(omega)
        axes = tuple(Axis(name, "linear", np.array([value])) for name, value in node.items())
        sums = add_batches(model.scaled_tabulator(axes, 1, factors[None]), None, self.batches())
        n_bursts = values.get("duty_cycle", 0) * model.data.n_segments
        candidates = sums.get("candidates")
        signal = assemble(sums["ln_likelihood"], n_bursts, candidates, self.ln_count(values))
        return float(np.sum(signal)) + (ln_noise_ratio(sums, np.log(factors)) if scales else 0.0)
