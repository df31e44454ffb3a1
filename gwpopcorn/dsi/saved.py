"""DSI's model for a run's ``evidence.nc``, which stands in for its spectra."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import expit

from gwpopcorn.core import schema
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.numerics import Axis
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import EVIDENCE, FloatArray, source_of
from gwpopcorn.core.validation import check_evidence
from gwpopcorn.dsi.breakdown import breakdown, medians
from gwpopcorn.dsi.evidence import BankEvidence
from gwpopcorn.dsi.likelihood import BankModel
from gwpopcorn.dsi.population import Cells, Lattice
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.io.catalogues import as_catalogue
from gwpopcorn.io.noise_curves import named_curve
from gwpopcorn.likelihood.data import Batch, Data
from gwpopcorn.likelihood.intermittent import shape_nodes
from gwpopcorn.likelihood.mixture import weighted_mixture
from gwpopcorn.likelihood.model import Bounds, Tabulator
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.likelihood.table import LikelihoodTable
from gwpopcorn.physics.descriptions import rebuilt

__all__ = ["SavedModel", "as_data", "fewer_kept", "recorded_population"]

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


def as_data(evidence: xr.Dataset, settings: SearchSettings) -> Data:
    """Return `evidence` as the data of a `SavedModel`.

    Every model is set up on spectra. So these have one segment, of typical noise in the run's band.
    Only the rough checks of a population's masses read it.
    """
    check_evidence(evidence)
    _check_catalogue(evidence, settings)
    attrs, names = evidence.attrs, evidence.attrs["detectors"].split(",")
    low, _, high, _ = attrs["band"].split()
    frequency = np.linspace(float(low), float(high), _BINS)
    noise = np.tile(np.interp(frequency, *named_curve(_CURVE))[None, :, None], len(names))
    baselines = schema.baseline_names(names)
    fields = {
        "auto_power": noise,
        "noise_power": noise,
        "cross_power": np.zeros((1, _BINS, len(baselines)), complex),
        "n_averages": np.ones(_BINS),
        "gps_start": np.zeros(1),
        "frequency": frequency,
        "detector": names,
        "baseline": baselines,
    }
    own = {
        x: attrs[x]
        for x in (*schema.SPECTRA_ATTRIBUTES, "dsi_settings", "evidence_cut")
        if x in attrs
    }
    spectra = schema.build(schema.SPECTRA | EVIDENCE, fields | _arrays(evidence), own)
    spectra.encoding["source"] = source_of(evidence)
    return Data(spectra, every_bin=True)


def recorded_population(evidence: xr.Dataset) -> Any:
    """Return the population that the run searched for."""
    try:
        return rebuilt(recorded(evidence.attrs, "population"))
    except InputError as error:
        raise InputError(
            f"give a population to search {source_of(evidence)} for: {error}"
        ) from error


def fewer_kept(joined: Mapping[str, Any], attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return any evidence that `combine` has `joined`, with no more segments than it needs."""
    if "evidence_exposure" not in joined:
        return {}
    count = DSISettings(**recorded(attrs, "dsi_settings", {})).kept_segments
    return BankEvidence.of(joined, attrs).thinned(count, joined["bank_weight"]).fields


class SavedModel(BankModel):
    """DSI with a bank, set up for saved evidence."""

    @cached_property
    def compressed(self) -> BankEvidence:
        """The evidence."""
        return BankEvidence.of(_arrays(self.data.spectra), self.data.spectra.attrs)

    @property
    def cells(self) -> Cells:
        """The nodes on which a population is tabulated."""
        return self.compressed.cells

    @property
    def optional(self) -> Bounds:
        """The population's shape. A continuous background would need the spectra."""
        return self.shape_domain if self.has_masses else {}

    def check(self) -> None:
        """Raise `InputError` if the evidence does not suit the search."""
        self.refuse_full_form()
        if self.form.dsi:
            raise InputError(
                f"DSISettings cannot act on {self.data.source}: search the run's folder"
            )
        super().check()

    def ln_noise(self, batch: Batch) -> float:
        """Return 0, so that the likelihood is its ratio to that of noise alone."""
        return 0.0

    def _populations(self, axes: tuple[Axis, ...]) -> list[Lattice]:
        values = {axis.name: axis.values for axis in axes}
        return [
            self.lattice(x, dict(own)) for own in shape_nodes(values) for x in values["omega_burst"]
        ]

    def tabulator(
        self, axes: tuple[Axis, ...], resolution: float, ranks: FloatArray | None = None
    ) -> Tabulator:
        """Return the function that gives the one batch the ln L of all the data."""
        ln_l = self.compressed.ln_likelihood(self._populations(axes), axes[-1].values)
        return lambda batch: {"ln_likelihood": ln_l.reshape(tuple(map(len, axes)))}

    def table_of(self, rows: NDArray[np.intp], table: LikelihoodTable) -> LikelihoodTable:
        """Return the part of a `table` that is from some `rows` of the kept segments."""
        evidence = self.compressed
        own = replace(evidence, kept={name: x[rows] for name, x in evidence.kept.items()})
        ln_b = own.terms.ln_ratio(*own.tables(self._populations(table.axes)))
        ln_l = weighted_mixture(
            np.ascontiguousarray(ln_b), np.ones(len(rows)), table.axes[-1].values
        )
        sums = {**table.sums, "ln_likelihood": ln_l.reshape(table.sums["ln_likelihood"].shape)}
        return replace(table, sums=sums, n_segments=len(rows))

    def explain(
        self, posterior: Posterior, settings: SearchSettings, runner: Runner
    ) -> dict[str, Any]:
        """Return the kept segments' evidence at the posterior's medians, and `breakdown`."""
        shape, evidence = medians(posterior), self.compressed
        xi, omega_burst = max(shape.pop("duty_cycle"), 1e-300), shape.pop("omega_burst")
        density, fraction = self.cells.tables(self.lattice(omega_burst, shape))
        ln_odds = evidence.terms.ln_signal(density) + np.log(xi)
        return breakdown(self, posterior) | {
            "gps_start": evidence.kept["kept_gps_start"],
            "segment_ln_bayes_factor": evidence.terms.ln_ratio(density, fraction),
            "signal_probability": expit(ln_odds),
            "segment_ln_likelihood": np.logaddexp(0, ln_odds).astype(np.float32),
        }
