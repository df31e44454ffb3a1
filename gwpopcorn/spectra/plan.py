"""The strain and the settings of `compute_spectra`, checked and interpreted once."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np

from gwpopcorn.conditioning.autogate import DEFAULT_SNR
from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.conditioning.cuts import Cuts
from gwpopcorn.conditioning.screening import Screen, probe_times
from gwpopcorn.conditioning.stop_bands import Band, describe, merged
from gwpopcorn.core.errors import InputError, check_choice, warn
from gwpopcorn.core.units import convert_fields
from gwpopcorn.dsi.templates import Templates, as_templates
from gwpopcorn.io.noise_curves import NoiseCurve, is_curve, noise_curve
from gwpopcorn.io.segment_lists import as_notches
from gwpopcorn.physics.detectors import recorded_sites
from gwpopcorn.strain.read import LazyStrain
from gwpopcorn.strain.stretches import NetworkStrain, as_stretches, geometry_of

__all__ = ["NoNoiseError", "SpectraPlan", "SpectraSettings"]

_Known = Mapping[str, float | NoiseCurve]

# Below this SNR, ordinary noise would be gated.
_LEAST_AUTOGATE = 15
# Stop bands are widened to multiples of this many Hz from f_low, which are the default bins. Less
# than this between two of them is not worth keeping.
_STOP_BAND_STEP = 4.0


class NoNoiseError(InputError):
    """No part of the band holds noise in every detector."""


@dataclass(frozen=True, eq=False)
class SpectraSettings:
    """The arguments of `compute_spectra` that decide its answer, as the user gave them."""

    segment_duration: float = 4
    f_low: float = 20
    f_high: float = 256
    coarse_grain: int = 16
    noise: str | Mapping[str, Any] = "local"
    colocated: bool = False
    noise_kind: str | None = None
    templates: Any = None
    notches: Any = None
    keep: Any = None
    veto: Any = None
    gates: Any = None
    autogate: bool | float | None = None

    def __post_init__(self) -> None:
        convert_fields(self)

    @property
    def bins(self) -> Bins:
        """The frequency bins, with any file of notches read."""
        bands = [] if self.notches is None else as_notches(self.notches, "notches").tolist()
        layout = (self.segment_duration, self.f_low, self.f_high, self.coarse_grain)
        return Bins(*layout, tuple(map(tuple, bands)))


@dataclass(frozen=True, eq=False)
class SpectraPlan:
    """Everything that decides the spectra, with every file but the strain's already read.

    Parameters
    ----------
    estimate, known
        How the noise is found, and each detector's noise if `estimate` is ``"known"``.
    curves
        The curve that whitens each detector, or None for one to be whitened by its own data.
        With no mapping at all, nothing is filtered.
    autogate
        The SNR above which a glitch in filtered data is gated, or 0 to gate none.
    notes
        Further attributes for the spectra.
    probe_times
        The GPS times at which to look for stop bands and copies.
    empty_bands
        The stop bands found so far, by detector. `bins` leaves them out in every detector.
    keeps_phases
        Whether the spectra keep what time slides need.
    """

    strain: NetworkStrain
    inputs: tuple[str, ...]
    bins: Bins
    colocated: bool
    estimate: str
    known: _Known
    curves: Mapping[str, NoiseCurve | None] | None
    templates: Templates | None
    cuts: Cuts
    autogate: float
    notes: Mapping[str, Any]
    probe_times: tuple[float, ...] = ()
    empty_bands: Mapping[str, Sequence[Band]] = field(default_factory=dict)
    keeps_phases: bool = False

    @classmethod
    def of(cls, strain: Mapping[str, Any], settings: SpectraSettings) -> "SpectraPlan":
        """Interpret the `settings` for this `strain`, or raise `InputError`."""
        bins, colocated = settings.bins, bool(settings.colocated)
        stretches = strain.stretches if isinstance(strain, LazyStrain) else as_stretches(strain)
        _check_strain(stretches, bins)
        # Co-located detectors need no geometry, and so may have any name.
        detectors, geometry = list(stretches), {} if colocated else geometry_of(strain)
        estimate, known = _noise_choice(settings.noise, settings.noise_kind, detectors, bins)
        curves = _whitening_curves(estimate, known, detectors)
        templates = settings.templates
        if templates is not None:
            sites = detectors if colocated else recorded_sites(detectors, geometry)
            templates = as_templates(templates, bins, sites, colocated)
        cuts = Cuts.of(
            detectors, settings.keep, settings.veto, settings.gates, getattr(strain, "flagged", {})
        )
        return cls(
            strain=stretches,
            inputs=tuple(getattr(strain, "inputs", ())),
            bins=bins,
            colocated=colocated,
            estimate=estimate,
            known=known,
            curves=curves,
            templates=templates,
            cuts=cuts,
            autogate=_autogate_snr(settings.autogate, whitened=curves is not None),
            notes=geometry | (strain.attrs if isinstance(strain, LazyStrain) else {}),
            probe_times=probe_times(cuts.apply(stretches), bins.segment_duration),
        )

    def for_slides(self, n_slides: int, phases: bool) -> "SpectraPlan":
        """Return the plan for slides: so many of the matched filters' own, and perhaps `phases`."""
        templates = self.templates and self.templates.with_slides(n_slides)
        return replace(self, templates=templates, keeps_phases=phases)

    def without(self, found: Mapping[str, Sequence[Band]]) -> "SpectraPlan":
        """Return the plan with each detector's stop bands `found` left out as well."""
        bins, empty = self.bins, dict(self.empty_bands)
        for name, bands in found.items():
            steps = (np.array(bands) - bins.f_low) / _STOP_BAND_STEP
            steps = np.column_stack([np.floor(steps[:, 0]), np.ceil(steps[:, 1])])
            wider = np.clip(bins.f_low + steps * _STOP_BAND_STEP, bins.f_low, bins.f_high)
            empty[name] = merged([*empty.get(name, ()), *wider], _STOP_BAND_STEP)
        try:
            bins = replace(bins, empty=tuple(merged(chain(*empty.values()), _STOP_BAND_STEP)))
        except InputError as error:
            raise NoNoiseError(
                f"no part of the band holds noise in every detector: there is none at "
                f"{describe(empty)}. Give strain that was not filtered, or change f_low and f_high"
            ) from error
        templates = self.templates and self.templates.with_bins(bins)
        return replace(self, bins=bins, templates=templates, empty_bands=empty)

    @property
    def screen(self) -> Screen:
        """The checks of the raw samples: zero fill, duplicates and stop bands."""
        # With the noise given, the strain may be a bare signal, and so alike in each detector.
        may_be_alike = self.known and (self.colocated or self.curves is None)
        return Screen(self.probe_times, self.bins, self.known, copies=not may_be_alike)

    @property
    def filters(self) -> tuple[Any, ...]:
        """What decides a block's powers, in a form whose hash is the same in every run."""
        # Not the objects themselves, which gain cached values as they are used.
        templates = self.templates and (self.templates.attrs, self.templates.n_slides)
        settings = (self.autogate, self.colocated, self.keeps_phases, self.notes.get("geometry"))
        return repr(self.bins), self.curves, *settings, templates, bool(self.known)

    @property
    def attrs(self) -> dict[str, Any]:
        """What the spectra record of the settings."""
        bins = self.bins
        # JSON has no infinity, and nothing above the band matters.
        notches = [[low, min(high, max(low, 2 * bins.f_high))] for low, high in bins.notches]
        return {
            "segment_duration": float(bins.segment_duration),
            "frequency_resolution": float(bins.frequency_resolution),
            "colocated": int(self.colocated),
            "f_low": float(bins.f_low),
            "f_high": float(bins.f_high),
            "coarse_grain": int(bins.coarse_grain),
            "noise_estimate": self.estimate,
            "inputs": list(self.inputs),
            "autogate": self.autogate,
            **({"notches": notches} if notches else {}),
            **({"empty_bands": dict(self.empty_bands)} if self.empty_bands else {}),
            **self.cuts.attrs(self.strain),
            **(self.templates.attrs if self.templates else {}),
            **self.notes,
        }


def _autogate_snr(autogate: object, whitened: bool) -> float:
    snr = whitened if autogate is None else autogate
    if isinstance(snr, bool | np.bool_):
        snr = DEFAULT_SNR if snr else 0
    if not isinstance(snr, Real) or not (snr == 0 or _LEAST_AUTOGATE <= float(snr) < math.inf):
        raise InputError(
            f"autogate must be True, False or an SNR of {_LEAST_AUTOGATE} or more, not {autogate!r}"
        )
    if snr and not whitened:
        raise InputError("autogate needs whitened data, but white noise is not filtered")
    return float(snr)


def _check_strain(strain: NetworkStrain, bins: Bins) -> None:
    if len(strain) < 2:
        found = f"only {next(iter(strain))}" if strain else "none"
        raise InputError(f"a search needs strain from two or more detectors, but there is {found}")
    for detector, stretches in strain.items():
        for rate in {stretch.rate for stretch in stretches}:
            if bins.f_high > rate / 2:
                raise InputError(
                    f"f_high ({bins.f_high:g} Hz) is above the Nyquist frequency of {detector}, "
                    f"{rate / 2:g} Hz"
                )
            size = rate * bins.segment_duration
            if abs(size - round(size)) > 1e-12 * size:
                raise InputError(
                    f"a segment of {bins.segment_duration:g} s is not a whole number of "
                    f"{detector}'s samples, at {rate:.14g} Hz"
                )


def _noise_choice(
    noise: object, kind: str | None, detectors: Sequence[str], bins: Bins
) -> tuple[str, _Known]:
    if kind is not None:
        kind = str(kind).lower()
        check_choice("noise_kind", kind, ("asd", "psd"))
    if isinstance(noise, os.PathLike) or (isinstance(noise, str) and is_curve(noise)):
        noise = dict.fromkeys(detectors, noise)
    if isinstance(noise, str):
        if kind:
            raise InputError(f"noise_kind applies to known noise, not to {noise!r}")
        check_choice("noise estimate", noise, ("local", "stationary", "white"))
        return noise, {}
    if not isinstance(noise, Mapping):
        raise InputError(
            "noise must be 'local', 'stationary', 'white', or a mapping from each detector to its "
            f"known noise, not a {type(noise).__name__}"
        )
    given = {str(name).upper(): value for name, value in noise.items()}
    missing = [name for name in detectors if name not in given]
    if missing:
        for name in given:
            check_choice("detector in noise,", name, detectors)
        raise InputError(
            f"noise has no entry for {', '.join(missing)}, only for: {', '.join(given) or 'none'}"
        )
    f_min, f_max = bins.fine_frequencies[[0, -1]]
    known = {name: noise_curve(given[name], name, f_min, f_max, kind) for name in detectors}
    for name, curve in known.items():
        if isinstance(curve, NoiseCurve) and curve.remark:
            warn(f"the noise of {name}: {curve.remark}. Set noise_kind (--noise-kind) to choose.")
    return "known", known


def _whitening_curves(
    estimate: str, known: _Known, detectors: Sequence[str]
) -> Mapping[str, NoiseCurve | None] | None:
    """Return the `curves` of a `SpectraPlan`."""
    if estimate in ("local", "stationary"):
        return dict.fromkeys(detectors)
    if all(isinstance(psd, float) for psd in known.values()):
        return None
    return {
        name: psd if isinstance(psd, NoiseCurve) else NoiseCurve(np.zeros(1), np.array([psd]))
        for name, psd in known.items()
    }
