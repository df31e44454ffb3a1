"""DSI's likelihood from a run's ``evidence.nc``, which stands in for its spectra."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import expit

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import Finding, InputError
from gwpopcorn.core.schema import EVIDENCE, source_of
from gwpopcorn.dsi.breakdown import medians
from gwpopcorn.dsi.evidence import BankEvidence
from gwpopcorn.dsi.known_chirp import signal_findings
from gwpopcorn.dsi.likelihood import BankLikelihood, BankSources
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.priors import with_fixed_shape
from gwpopcorn.io.catalogues import as_catalogue
from gwpopcorn.io.noise_curves import named_curve
from gwpopcorn.likelihood.settings import LIGO_OMEGA_MAX, SearchSettings, spectral_shape
from gwpopcorn.physics.assumptions import MergersInBand
from gwpopcorn.physics.populations import BinnedNoise, UniformInVolume, binned

__all__ = ["fewer_kept", "kept_ranks", "population_findings", "saved_likelihood"]

_BINS, _CURVE = 60, "aLIGO_O4_high"
_SAME_TIME = 0.01  # s


def _arrays(evidence: xr.Dataset) -> dict[str, NDArray[Any]]:
    return {
        name: evidence.variables[name].transpose(*x.dims).values for name, x in EVIDENCE.items()
    }


def _check_catalogue(evidence: xr.Dataset, settings: SearchSettings) -> None:
    """Refuse a catalogue or a threshold other than those that the evidence was made with."""
    threshold, same = evidence.attrs.get("resolved_snr"), True
    if settings.resolved is not None:
        gps, snr = as_catalogue(settings.resolved)
        gps, own = (
            gps[~(snr < (threshold or 0))],
            np.array(recorded(evidence.attrs, "resolved", [])),
        )
        near = np.abs(gps[:, None] - own) < _SAME_TIME
        starts, ends = evidence["span_start"].values, evidence["span_end"].values
        searched = ((gps[:, None] > starts) & (gps[:, None] < ends)).any(axis=1)
        same = bool(near.any(axis=0).all() and not searched.any())
    if not same or settings.resolved_snr not in (None, threshold):
        raise InputError(
            f"{source_of(evidence)} was made with its run's own catalogue and threshold: leave out "
            "resolved and resolved_snr, or search the run's folder to change them"
        )


def saved_likelihood(evidence: xr.Dataset, settings: SearchSettings) -> BankLikelihood:
    """Return the likelihood in `evidence`, or raise `InputError` if the `settings` cannot act."""
    source, attrs, arrays = source_of(evidence), evidence.attrs, _arrays(evidence)
    _check_catalogue(evidence, settings)
    if settings.form not in (None, "reduced"):
        raise InputError(f"{source} holds the reduced form alone: search the run's folder")
    spectrum = spectral_shape(
        settings.alpha, settings.f_ref, settings.hubble_constant, settings.spectrum
    )
    population, _ = with_fixed_shape(settings.population, settings.priors)
    if population == "uniform":
        population = UniformInVolume(LIGO_OMEGA_MAX)
    sources = BankSources(
        binned(population, _typical_band(attrs), spectrum),
        spectrum,
        attrs["segment_duration"],
        arrays["bank_weight"],
        np.r_[arrays["bank_lightest"], arrays["bank_heaviest"][-1]],
    )
    saved = BankEvidence.of(arrays, attrs)
    saved.cells.check(sources.loudest)
    space = sources.space(attrs["detectors"].split(","))
    return BankLikelihood(sources, space, saved, int(attrs["n_segments"]), saved.of_rows)


def _typical_band(attrs: Mapping[Any, Any]) -> BinnedNoise:
    """Return O4's noise in a run's band. Only the rough checks of a population's masses read it."""
    frequency = np.linspace(attrs["band_low"], attrs["band_high"], _BINS)
    noise = np.interp(frequency, *named_curve(_CURVE))
    return BinnedNoise(frequency, np.ones(_BINS), 1 / noise, attrs["segment_duration"])


def population_findings(evidence: xr.Dataset, sources: BankSources) -> list[Finding]:
    """Say in what ways the run's templates and band do not suit a population."""
    binaries, edges = sources.population.binaries, sources.edges
    if binaries is None:
        return signal_findings(sources.spectrum, None, None)
    in_band = MergersInBand(binaries, *_typical_band(evidence.attrs))
    return in_band.findings + signal_findings(sources.spectrum, in_band, (edges[0], edges[-1]))


def kept_ranks(likelihood: BankLikelihood, posterior: Posterior) -> dict[str, Any]:
    """Return each kept segment's evidence, at the posterior's medians."""
    shape, evidence = medians(posterior), likelihood.evidence
    xi, omega_burst = max(shape.pop("duty_cycle"), 1e-300), shape.pop("omega_burst")
    density, fraction = evidence.cells.tables(likelihood.sources.lattice(omega_burst, shape))
    ln_odds = evidence.terms.ln_signal(density) + np.log(xi)
    return {
        "gps_start": evidence.kept["kept_gps_start"],
        "segment_ln_bayes_factor": evidence.terms.ln_ratio(density, fraction),
        "signal_probability": expit(ln_odds),
        "segment_ln_likelihood": np.logaddexp(0, ln_odds).astype(np.float32),
    }


def fewer_kept(joined: Mapping[str, Any], attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return any evidence that `combine` has `joined`, with no more segments than it needs."""
    if "evidence_exposure" not in joined:
        return {}
    count = DSISettings(**recorded(attrs, "dsi_settings", {})).kept_segments
    return BankEvidence.of(joined, attrs).thinned(count, joined["bank_weight"]).fields
