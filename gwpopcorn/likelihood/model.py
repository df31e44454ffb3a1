"""What a method provides: a ln likelihood ratio that is a sum over segments.

`Model` is all that `gwpopcorn.analysis` knows of SSC, SSI and DSI. A method must say

- which parameters it has (`domain`), and where ln L is to be tabulated (`axes`);
- what a `Batch` of segments adds to ln L there (`tabulator`);
- what each segment contributed, once the posterior is known (`explain`).

The rest has defaults. `gwpopcorn.likelihood.table` adds the batches' sums, and assembles ln L.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.errors import Finding, InputError, check_choice
from gwpopcorn.core.numerics import Axis
from gwpopcorn.core.parameters import NOISE_SCALE
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.likelihood.checks import averaging_findings
from gwpopcorn.likelihood.data import Batch, Data
from gwpopcorn.likelihood.reduced import ReducedKernel
from gwpopcorn.likelihood.settings import AnyPopulation, Form, SearchSettings, choose_population
from gwpopcorn.likelihood.slides import PhaseSlider, Slider
from gwpopcorn.physics.spectrum import Spectrum

if TYPE_CHECKING:
    from gwpopcorn.inference.posterior import Posterior
    from gwpopcorn.likelihood.resolved import Unresolved
    from gwpopcorn.likelihood.table import LikelihoodTable

__all__ = ["Bounds", "Counter", "Model", "Sums", "Tabulator"]


Bounds = Mapping[str, tuple[float, float]]

Sums = dict[str, FloatArray]
"""Sums over segments, by name. `gwpopcorn.likelihood.table.LikelihoodTable` lists them."""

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

    def __call__(self, batch: Batch) -> Sums:
        sums = [
            self.tabulator(batch if (scale == 1).all() else batch.with_noise_scaled(scale))
            for scale in self.scales
        ]
        return sums[0] | {
            "ln_likelihood": np.array([each["ln_likelihood"] for each in sums]),
            # The noise likelihood, Eq. (19), depends on a detector's scale through these alone.
            "noise_power": (batch.n_averages @ batch.auto * batch.observing).sum(axis=1),
            "noise_count": batch.n_averages.sum() * batch.observing.sum(axis=1),
        }


class Model(ABC):
    """One form of one search, set up for a Dataset."""

    method: ClassVar[str]
    forms: ClassVar[tuple[Form, ...]]
    """The first is the default."""
    uses_filters: ClassVar[bool] = False
    """Whether its batches hold the outputs of matched filters."""
    takes_resolved: ClassVar[bool] = False
    """Whether it can allow for the mergers that a catalogue took away."""
    most_shapes: ClassVar[int] = 0
    """How many parameters of the population's shape its table can hold."""
    most_shape_tables: ClassVar[int | None] = None
    """How many population samples get a table of their own, if not all."""
    one_burst_at_a_time: ClassVar[bool] = False
    """Whether bursts that share a segment bias it."""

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
                "SSI, or DSI on spectra with this release's templates, or keep every segment"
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

    @classmethod
    def own_cut(
        cls,
        data: Data,
        settings: SearchSettings,
        listed: NDArray[np.bool_],
        known: NDArray[np.bool_],
    ) -> tuple[NDArray[np.bool_], dict[str, Any]]:
        """Return the segments to set aside, and a record.

        Those that are `known` hold a catalogued merger, and those `listed` one above the threshold.
        """
        return listed, {}

    @property
    @abstractmethod
    def domain(self) -> Bounds:
        """The values of each signal parameter for which the likelihood is defined."""

    @property
    def optional(self) -> Bounds:
        """The same for the parameters that are there only when they are asked for."""
        return {}

    @property
    def shape_domain(self) -> Bounds:
        """The same for the population's shape, of which `optional` has any that can be varied."""
        return {}

    def check(self) -> None:  # noqa: B027
        """Raise `InputError` if the spectra do not suit the search."""

    @property
    def noise_parameters(self) -> list[str]:
        """The names of the factors on each detector's noise, if the form has them."""
        return [NOISE_SCALE + name for name in self.data.detectors if self.form.fits_noise_scales]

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

    @abstractmethod
    def explain(
        self, posterior: "Posterior", settings: SearchSettings, runner: Runner
    ) -> dict[str, Any]:
        """Return the result's ``segment_ln_likelihood``, and any variables of the method's own."""

    def census(
        self, unresolved: "Unresolved", n_slides: int, injected: Data | None
    ) -> dict[str, Any]:
        """Return any variables from which the method checks its own answer. They must add."""
        return {}

    def kept_evidence(self, unresolved: "Unresolved") -> tuple[dict[str, Any], dict[str, Any]]:
        """Return any variables and attributes that can be searched in place of the spectra."""
        return {}, {}

    def shape_tables(
        self, shapes: Sequence[Mapping[str, float]], table: "LikelihoodTable", runner: Runner
    ) -> "LikelihoodTable":
        """Return the stack of the tables for other `shapes` of a population of mergers."""
        raise NotImplementedError

    def node_weights(self, posterior: "Posterior") -> FloatArray | None:
        """Return the posterior's mass at each population of its table, if segments have a ln B."""
        return None

    def slider(self) -> Slider:
        """Return what pairs one detector's segments with another's at other times."""
        return PhaseSlider(self.data.reader, self.data.segment_duration)

    def scaled_tabulator(
        self,
        axes: tuple[Axis, ...],
        resolution: float,
        scales: FloatArray,
        ranks: FloatArray | None = None,
    ) -> Tabulator:
        """Like `tabulator`, with a first axis for each row of noise `scales`."""
        return _AtNoiseScales(self.tabulator(axes, resolution, ranks), scales)

    def quick_ln_likelihood(self, values: Mapping[str, float]) -> float | None:
        """Return ln L at one point without a pass over the data, if the model has a way to."""
        return None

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
    def r_min(self) -> float | None:
        """The distance in Mpc of the nearest source, if the model knows the sources' luminosity."""
        return None

    @property
    def constants(self) -> dict[str, float]:
        """What a result must record to derive further parameters from the model's own."""
        return {}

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
