"""SSI, the stochastic search for an intermittent background: the paper's section III.

Each segment holds a Gaussian burst with probability `duty_cycle`. `SSIModel` says what the sources
are, and `gwpopcorn.likelihood.intermittent` mixes them with the noise. The forms differ in the
model of a segment:

``full``
    auto- and cross-powers, Eq. (15): `colocated`, and `sky` for separated detectors;
``reduced``
    a Gaussian in the filtered cross-power, Eq. (20): `gwpopcorn.likelihood.reduced`;
``robust``
    the cross-powers given the auto-powers: `auto_only` as well, and `glitches`, `counting` and
    `uneven_bins`, with the constants in `settings`.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.core.errors import Finding, InputError, warn
from gwpopcorn.core.numerics import Axis
from gwpopcorn.core.parameters import PARAMETERS, shape_parameters
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.space import ParameterSpace, shapes_of
from gwpopcorn.likelihood.amplitude_rule import Information, population_axis
from gwpopcorn.likelihood.bilby_adapter import BilbyLikelihood, checked
from gwpopcorn.likelihood.data import Batch, Data
from gwpopcorn.likelihood.intermittent import (
    IntermittentModel,
    SegmentEvidence,
    ShapeValues,
    shape_nodes,
)
from gwpopcorn.likelihood.kernel import Kernel, Selection, Sources
from gwpopcorn.likelihood.mixture import duty_cycle_axis
from gwpopcorn.likelihood.model import Model
from gwpopcorn.likelihood.reduced import ReducedKernel
from gwpopcorn.likelihood.resolved import set_aside
from gwpopcorn.likelihood.settings import (
    FULL_FORM,
    REDUCED_FORM,
    AnyPopulation,
    Form,
    SearchSettings,
    choose_spectrum,
)
from gwpopcorn.physics.populations import SourceClass
from gwpopcorn.physics.spectrum import F_REF, PLANCK_2018, TabulatedSpectrum, is_inspiral
from gwpopcorn.ssi.colocated import ColocatedKernel
from gwpopcorn.ssi.counting import BurstCounter, CoherenceTest, Efficiency, RobustEvidence
from gwpopcorn.ssi.glitches import NoiseModel, fit_noise_model, omega_in_psd
from gwpopcorn.ssi.settings import RobustSettings
from gwpopcorn.ssi.sky import SkyKernel, sky_grid
from gwpopcorn.ssi.uneven_bins import averages_with_uneven_bins, without_uneven_bins

__all__ = ["ONE_SPECTRUM", "SSILikelihood", "SSIModel"]

ONE_SPECTRUM = (
    "with a spectrum, or an alpha other than 2/3, every merger has that one spectrum in place of "
    "those that the population's masses give: set Cosmological(n_classes=0) if that is meant"
)

_FITTED_POPULATIONS = np.geomspace(1e-5, 1, 18)  # omega_burst / omega_max, in the fit of G
_FAINTEST_COUNTED = 1e-6  # omega_burst / omega_max, unless a prior reaches lower
_KEPT_SHAPES = 64
_SHAPE_TABLES = 6  # for population samples; each costs a pass over the data
_NOISE_SAMPLE = 256  # segments whose PSDs stand for the run in the efficiency of confirmation


def gaussian_burst(model: Model, unit_psd: FloatArray, typical_psd: FloatArray) -> Kernel:
    """Return the exact likelihood ratio of a Gaussian burst: the paper's Eq. (15) over (19)."""
    data, conditional = model.data, model.form.robust is not None
    typical_q = (unit_psd * data.typical_inverse_noise).sum(axis=0)
    if data.colocated:
        return ColocatedKernel(unit_psd, typical_q, data.n_averages, conditional)
    weights = typical_psd * data.typical_inverse_noise * np.sqrt(data.n_averages)
    grid = sky_grid(data.sites, data.frequency, weights)
    return SkyKernel(grid, unit_psd, data.frequency, typical_q, data.n_averages, conditional)


def gaussian_estimate(model: Model, unit_psd: FloatArray, typical_psd: FloatArray) -> Kernel:
    """Return a ratio of Gaussians in the filtered cross-power: the paper's Eq. (20) over (24)."""
    data = model.data
    overlap, gain = data.binned_overlap(model.spectrum), unit_psd * data.typical_inverse_noise
    return ReducedKernel(unit_psd, overlap, gain, data.n_averages)


class SSIModel(IntermittentModel):
    """SSI, set up for a Dataset."""

    method = "ssi"
    forms = (Form("robust", robust=RobustSettings()), FULL_FORM, REDUCED_FORM)
    takes_resolved = True

    @classmethod
    def own_bins(cls, data: Data, whole: Data, settings: SearchSettings) -> Data:
        """Return `data`, for the robust form without the bins that a line makes uneven."""
        robust = cls.form_named(settings.form).robust
        return without_uneven_bins(data, whole, robust) if robust else data

    @cached_property
    def space(self) -> ParameterSpace:
        """Its parameters. Those of the spectrum may vary, and the masses where they set it."""
        optional = {each.name: each.domain for each in shape_parameters() if each.spectral_factor}
        if is_inspiral(self.spectrum) and self.population.spectral_classes:
            optional = {**shapes_of(self.population), **optional}
        # SSI sees little of the mergers that a catalogue leaves.
        is_weak = self.resolved_snr is not None and self.population.binaries is not None
        return self._burst_space(optional, most_shape_tables=_SHAPE_TABLES, is_weak=is_weak)

    @property
    def findings(self) -> list[Finding]:
        """The assumptions that the spectra or the population break, and settings without effect."""
        findings = super().findings
        if self.population.spectral_classes and not is_inspiral(self.spectrum):
            findings.append(Finding(ONE_SPECTRUM))
        return findings

    def _kernel(self, source: SourceClass, typical_psd: FloatArray) -> Kernel:
        usual = gaussian_estimate if self.form.cross_power_only else gaussian_burst
        kernel = (self.form.kernel or usual)(self, source.unit_psd, typical_psd)
        return kernel.thinned(selection) if (selection := self.selection(source)) else kernel

    def selection(self, source: SourceClass) -> Selection | None:
        """Return what the catalogue takes of a class, if there is one."""
        if self.resolved_snr is None:
            return None
        # A catalogue's SNR has the bins that this search leaves out.
        data, n_averages = self.data, averages_with_uneven_bins(self.data)
        snr_squared = 2 * (source.unit_psd * data.typical_inverse_noise).sum(0) @ n_averages
        return Selection(self.resolved_snr, snr_squared, len(data.detectors), source.whole_merger)

    @cached_property
    def _reshaped(self) -> dict[ShapeValues, Sources]:
        return {}

    def _of_masses(self, shape: ShapeValues) -> Sources:
        """Return the sources of a population of mergers with another `shape`."""
        if shape not in self._reshaped:
            if len(self._reshaped) > _KEPT_SHAPES:
                self._reshaped.clear()
            assert self.population.classes_at is not None
            classes = self.population.classes_at(dict(shape))
            # The given population's grids of directions keep ln L smooth in the shape.
            pairs = zip(classes, self.population.spectral_classes, strict=True)
            kernels = tuple(self._kernel(each, usual.unit_psd) for each, usual in pairs)
            self._reshaped[shape] = Sources(classes, kernels, smooth=True)
        return self._reshaped[shape]

    @cached_property
    def _own_sources(self) -> Sources:
        own = self.population.spectral_classes if is_inspiral(self.spectrum) else ()
        classes = own or self.population.one_class(self.unit_psd)
        kernels = tuple(self._kernel(each, each.unit_psd) for each in classes)
        return Sources(classes, kernels, smooth=bool(own))

    def sources(self, shape: ShapeValues = ()) -> Sources:
        """Return the classes of source and their kernels, at these parameters of the `shape`."""
        if not shape:
            return self._own_sources
        if of_masses := [name for name, _ in shape if name in self.space.shape_domain]:
            if len(of_masses) < len(shape):
                raise InputError(f"{of_masses[0]} and the spectrum cannot both be varied")
            return self._of_masses(shape)

        def power(frequency: FloatArray) -> FloatArray:
            total = self.spectrum.power(frequency)
            for name, value in shape:
                factor = PARAMETERS[name].spectral_factor
                assert factor is not None
                total = total * factor(frequency, value, self.spectrum)
            return total

        classes = self.population.one_class(self.data.bin_average(power))
        # One grid of directions for every spectrum keeps ln L smooth in its parameters.
        return Sources(classes, (self._kernel(classes[0], self.unit_psd),))

    def information(self, values: Mapping[str, FloatArray]) -> Information:
        """Return the largest Fisher information at the ends of the shape parameters' ranges."""
        ends = shape_nodes({name: np.unique(x[[0, -1]]) for name, x in values.items()})
        sources = list(map(self.sources, ends))
        return lambda omega: np.max([each.information(omega) for each in sources], axis=0)

    def evidence(
        self, omega_burst: FloatArray, resolution: float, shape: ShapeValues = ()
    ) -> SegmentEvidence:
        """Return the function that gives a batch's B for each `omega_burst`, at this `shape`."""
        if (noise := self.noise_model) is None:
            return SegmentEvidence(self.sources(shape).averager(omega_burst, resolution))
        reference = self.population.omega_max * noise.settings.tempering_reference
        averager = self.sources(shape).averager(np.r_[omega_burst, reference], resolution)
        return RobustEvidence(averager, noise)

    @property
    def counts_candidates(self) -> bool:
        """Whether the sums include R of `crowding_penalty`."""
        return self.form.robust is None or self.form.robust.penalises_crowding

    @property
    def noise_fit(self) -> dict[str, FloatArray] | None:
        """The robust form's fit to each detector's noise."""
        if (fit := self.noise_model) is None:
            return None
        levels = {"noise_level": np.exp(fit.centre), "noise_drift": fit.drift}
        return {"glitch_rate": fit.glitch_rate, **levels}

    @cached_property
    def noise_model(self) -> NoiseModel | None:
        """The model of glitches and drift, fitted to the data, for the robust form."""
        if (settings := self.form.robust) is None:
            return None
        data, unit_psd = self.data, self.sources().mean_unit_psd
        omega_burst = self.population.omega_max * _FITTED_POPULATIONS
        averager = self.sources().averager(omega_burst, 1)
        energy = (unit_psd * data.typical_inverse_noise @ data.n_averages).mean()
        outlier = settings.outlier_energy / energy
        absorbed = omega_in_psd(self.population.amplitudes, omega_burst, outlier)

        def ln_auto_only(batch: Batch, ln_noise: FloatArray) -> FloatArray:
            return np.asarray(averager(batch, ln_noise).auto_only)

        return fit_noise_model(data, unit_psd, ln_auto_only, absorbed, settings)

    @cached_property
    def _confirmation(self) -> tuple[CoherenceTest, list[Batch]]:
        """The test that confirms bursts, and a sample of the noise to inject them into."""
        noise = self.noise_model
        assert noise is not None
        test = CoherenceTest.of(self.data, self.unit_psd, noise.settings)
        return test, list(map(noise.levelled, self.data.sample(_NOISE_SAMPLE)))

    def _efficiencies(self, sources: Sources) -> list[Efficiency]:
        test, sample = self._confirmation
        return [Efficiency.measure(test, self.data, x.unit_psd, sample) for x in sources.classes]

    @cached_property
    def _own_efficiencies(self) -> list[Efficiency]:
        return self._efficiencies(self.sources())

    def _confirmed_fraction(self, omega_burst: FloatArray, shape: ShapeValues) -> FloatArray:
        """Return D, for each `omega_burst`."""
        sources = self.sources(shape)
        efficiencies = self._efficiencies(sources) if shape else self._own_efficiencies
        fractions = [
            each.weight * efficiency.of_population(each.amplitudes, omega_burst, kernel)
            for each, kernel, efficiency in zip(
                sources.classes, sources.kernels, efficiencies, strict=True
            )
        ]
        return np.minimum(np.sum(fractions, axis=0), 1)

    def counter(self, axes: tuple[Axis, ...], resolution: float) -> BurstCounter | None:
        """Return what counts the confirmed bursts of a search on `axes`, if the form does."""
        if not (self.noise_model and self.noise_model.settings.counts_confirmed_bursts):
            return None
        values, top = {axis.name: axis.values for axis in axes}, self.population.omega_max
        low = min([_FAINTEST_COUNTED * top, *values.get("omega_burst", ())])
        if list(values.get("omega_burst", ())) == [self.population.predicted_omega]:
            low = top = values["omega_burst"].item()
        information = self.information(values)
        nodes = [self.fixed_shape + shape for shape in shape_nodes(values)]
        omega = population_axis(self.population.amplitudes, information, low, top, resolution)
        duty_cycle = duty_cycle_axis(0, 1, resolution / 2)
        fractions = np.array([self._confirmed_fraction(omega.values, each) for each in nodes])
        return BurstCounter(
            self._confirmation[0],
            self.noise_model.levelled,
            (omega, duty_cycle),
            [self.evidence(omega.values, resolution, each).both for each in nodes],
            np.log1p(-fractions[..., None] * duty_cycle.values),
        )


class SSILikelihood(BilbyLikelihood):
    """The likelihood of the stochastic search for an intermittent background.

    Its parameters are ``duty_cycle`` and ``omega_burst``, and if they are given ``alpha`` and
    ``omega_continuous``, which make each call much slower. The full form also takes
    ``noise_scale_H1`` and so on: factors on the noise power, which are 1 when not given.

    With a `Cosmological` population, ``merger_rate`` may replace both, and the numeric fields of
    `BinaryPopulation` may be given beside it. Those cost a pass over the data in each call.

    Parameters
    ----------
    spectra
        A spectra Dataset.
    population
        The distribution of the bursts' amplitudes; by default as in `search`.
    form
        ``"robust"`` (the default), ``"full"`` or ``"reduced"``.
    alpha, f_ref, hubble_constant, spectrum
        The bursts' spectrum, as in `search`.
    resolved, resolved_snr
        The catalogued mergers to set aside, as in `search`.

    Examples
    --------
    >>> import gwpopcorn as gp
    >>> spectra = gp.simulate("chirps", n_segments=2000, duty_cycle=0.01, seed=1)
    >>> likelihood = gp.SSILikelihood(spectra, gp.UniformInVolume(2.61), form="full")
    >>> likelihood.log_likelihood_ratio({"duty_cycle": 0.01, "omega_burst": 0.8}) > 20
    True
    """

    def __init__(
        self,
        spectra: xr.Dataset,
        population: AnyPopulation = None,
        form: Form | str | None = None,
        *,
        alpha: float | None = None,
        f_ref: float = F_REF,
        hubble_constant: float = PLANCK_2018,
        spectrum: TabulatedSpectrum | None = None,
        resolved: Any = None,
        resolved_snr: float | None = None,
    ) -> None:
        settings = SearchSettings(form=form, resolved=resolved, resolved_snr=resolved_snr)
        unresolved = set_aside(SSIModel, spectra, settings)
        for finding in unresolved.findings:
            warn(finding)
        data = unresolved.data
        shape = choose_spectrum(data, alpha, f_ref, hubble_constant, spectrum)
        model = checked(SSIModel(data, form, shape, population, resolved_snr))
        super().__init__(model.space, model.points())
