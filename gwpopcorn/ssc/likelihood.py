"""SSC, the standard cross-correlation search for a continuous background.

It is SSI with a duty cycle of 1 and a single amplitude, `omega_gw`. The ``full`` form is the
paper's Eq. (A19). The ``reduced`` form is the Gaussian of Eqs. (A22) to (A24), whose filter and
variance do not depend on `omega_gw`:

    ln L = (omega_gw * estimate - omega_gw^2 / 2) / sigma^2
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from gwpopcorn.core.errors import InputError
from gwpopcorn.core.numerics import Axis
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.space import Bounds, ParameterSpace, Points
from gwpopcorn.inference.table import BASELINE, add_up
from gwpopcorn.likelihood.amplitude_rule import log_lattice
from gwpopcorn.likelihood.bilby_adapter import BilbyLikelihood, checked
from gwpopcorn.likelihood.data import Batch, Data
from gwpopcorn.likelihood.model import Model, ModelPoints, Tabulator
from gwpopcorn.likelihood.reduced import ReducedKernel
from gwpopcorn.likelihood.settings import FULL_FORM, REDUCED_FORM, choose_spectrum
from gwpopcorn.physics.populations import UniformInVolume
from gwpopcorn.physics.spectrum import F_REF, PLANCK_2018, TabulatedSpectrum
from gwpopcorn.ssi.colocated import ColocatedKernel

__all__ = ["SSCLikelihood", "SSCModel"]


@dataclass(frozen=True)
class _Reduced:
    kernel: ReducedKernel
    background: float
    omega_gw: FloatArray
    baselines: list[str]

    def __call__(self, batch: Batch) -> dict[str, FloatArray]:
        each = self.kernel.by_baseline(batch, np.array([self.background]))[:, :, 0]
        filtered, precision = each.sum(axis=0)
        return {
            **{
                BASELINE + name: x.sum(axis=1) for name, x in zip(self.baselines, each, strict=True)
            },
            "ln_likelihood": self.omega_gw * (filtered.sum() - self.omega_gw * precision.sum() / 2),
            "filtered": filtered.sum(),
            "precision": precision.sum(),
            "filtered_squared": np.sum(filtered**2),
        }


@dataclass(frozen=True)
class _Full:
    kernel: ColocatedKernel
    standard: _Reduced  # for the point estimate and its sigma
    omega_gw: FloatArray

    def __call__(self, batch: Batch) -> dict[str, FloatArray]:
        table = self.kernel.ln_lambda(batch, self.omega_gw).signal.sum(axis=1)
        return {**self.standard(batch), "ln_likelihood": table}


class SSCModel(Model):
    """SSC, set up for a Dataset."""

    method = "ssc"
    forms = (REDUCED_FORM, FULL_FORM)

    @cached_property
    def space(self) -> ParameterSpace:
        """Its one parameter, and any noise levels."""
        if not (self.form.cross_power_only or self.data.colocated):
            raise InputError(
                f"SSC's full form is for co-located detectors, and those of {self.data.source} "
                "are not: use the reduced form"
            )
        return self._space({"omega_gw": (-np.inf if self.form.cross_power_only else 0.0, np.inf)})

    @cached_property
    def background(self) -> float:
        """The rough omega_gw of the paper's Eq. (A26), which its estimate of the noise left out."""
        data = self.data
        if not (data.colocated and data.spectra.attrs.get("noise_estimate") == "white"):
            return 0.0
        cross = data.spectra["cross_power"].real.mean(["segment", "baseline"]).values
        return max(float(cross @ data.n_averages / (self.unit_psd @ data.n_averages)), 0.0)

    def axes(self, bounds: Bounds, resolution: float) -> tuple[Axis, ...]:
        """Return nodes between which ln L can be interpolated, within `bounds`."""
        low, high = bounds["omega_gw"]
        if not self.form.cross_power_only:
            if high == 0:
                return (Axis("omega_gw", "log", np.zeros(1)),)
            # ln L is taken as level below the nodes, so they must reach far beneath the noise.
            faint = min(1e-10 * high, 1e-7 / self.typical_gain.max())
            return (log_lattice("omega_gw", max(low, faint), high, resolution),)
        # Three points fix a parabola; near the scale of the answer, they do so without rounding.
        scale = 1 / self.typical_gain.max()
        return (Axis("omega_gw", "linear", np.array([-scale, 0, scale]) / 100),)

    def tabulator(
        self, axes: tuple[Axis, ...], resolution: float, ranks: FloatArray | None = None
    ) -> Tabulator:
        """Return the function that gives a batch's ln likelihood ratio on `axes`."""
        standard = _Reduced(
            self.reduced_kernel, self.background, axes[0].values, self.data.baselines
        )
        if self.form.cross_power_only:
            return standard
        kernel = ColocatedKernel(self.unit_psd, self.typical_gain.sum(axis=0), self.data.n_averages)
        return _Full(kernel, standard, axes[0].values)

    def points(self) -> Points:
        """Return ln L for a sampler."""
        return _Parabola(self) if self.form.cross_power_only else ModelPoints(self)


class _Parabola(ModelPoints):
    """The reduced form's ln L, for which one pass over the data serves every point."""

    @cached_property
    def _sums(self) -> tuple[float, float]:
        tabulator = self.model.tabulator((Axis("omega_gw", "linear", np.zeros(1)),), 1)
        sums = add_up(map(tabulator, self.batches()))
        return float(sums["filtered"]), float(sums["precision"])

    def ln_ratio(self, values: dict[str, float], scales: list[float]) -> float:
        filtered, precision = self._sums
        return values["omega_gw"] * (filtered - values["omega_gw"] * precision / 2)


class SSCLikelihood(BilbyLikelihood):
    """The likelihood of the standard cross-correlation search for a continuous background.

    Its parameter is ``omega_gw``. The full form also takes ``noise_scale_H1`` and so on.

    Parameters
    ----------
    spectra
        A spectra Dataset.
    form
        ``"reduced"`` (the default), or ``"full"`` for co-located detectors.
    alpha, f_ref, hubble_constant, spectrum
        The background's spectrum, as in `search`.
    """

    def __init__(
        self,
        spectra: xr.Dataset,
        form: str | None = None,
        *,
        alpha: float | None = None,
        f_ref: float = F_REF,
        hubble_constant: float = PLANCK_2018,
        spectrum: TabulatedSpectrum | None = None,
    ) -> None:
        data = Data(spectra, filtered=False)
        spectral_shape = choose_spectrum(data, alpha, f_ref, hubble_constant, spectrum)
        # No population enters the likelihood, and this one costs nothing to set up.
        model = checked(SSCModel(data, form, spectral_shape, UniformInVolume(1.0)))
        super().__init__(model.space, model.points())
