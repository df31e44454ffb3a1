"""Where DSI's evidence comes from, in SNR and in redshift: docs/dsi.md, "Reading the result".

At the posterior's median, with the mean number xi of mergers in a segment, a peak has

    ln L = ln(1 + xi T),    probability = xi T / (1 + xi T),

where T stands for the kappa T / G of `gwpopcorn.dsi.likelihood`. Each range of SNR pays for the
mergers that the population predicts in it, xi F a segment. A peak's Fisher information on ln rate
is the square of its probability, and is spread over redshift as the population says that mergers of
its mass and SNR are.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit
from scipy.stats import trim_mean

from gwpopcorn.core.schema import FloatArray
from gwpopcorn.dsi.likelihood import BankLikelihood
from gwpopcorn.dsi.segments import x_at
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.inference.posterior import Posterior

__all__ = ["breakdown", "combined_breakdown", "medians"]

_SNR_EDGES = np.array([0.0, 7, 8, 9, 10, 12, 15, 20])
_CANDIDATES = 20
_OF_A_PEAK = ("gps_time", "snr", "second_snr", "chirp_mass")
_REACH = 0.9  # of the information on the rate
_DRAWS = 1000


def medians(posterior: Posterior) -> dict[str, float]:
    """Return the posterior median of each of the table's parameters."""
    # The draws lie on a grid, so the mean of their middle fifth is steadier than the middle one.
    return {name: float(trim_mean(x, 0.4)) for name, x in posterior.draws(_DRAWS).items()}


def _likeliest(candidates: Mapping[str, Any], xi: float) -> dict[str, FloatArray]:
    """Return the first few of the variables ``candidate_...``, with their probabilities."""
    order = np.argsort(-candidates["candidate_ln_bayes_factor"], kind="stable")[:_CANDIDATES]
    fields = {name: x[order] for name, x in candidates.items() if name.startswith("candidate_")}
    ln_odds = fields["candidate_ln_bayes_factor"] + np.log(max(xi, 1e-300))
    return fields | {"candidate_probability": expit(ln_odds)}


def _reach(redshift: FloatArray, information: FloatArray, energy: FloatArray) -> dict[str, Any]:
    """Take the upper edge of each shell of redshift, and what lies in it."""
    fields: dict[str, Any] = {
        "redshift": redshift,
        "redshift_information": information,
        "redshift_omega": energy / energy.sum(),
    }
    if information.sum() > 0:
        reach = np.interp(_REACH, information.cumsum() / information.sum(), redshift)
        beyond = 1 - np.interp(reach, redshift, fields["redshift_omega"].cumsum())
        fields |= {"redshift_reach": reach, "omega_gw_extrapolated": beyond}
    return fields


def breakdown(
    likelihood: BankLikelihood, posterior: Posterior, settings: DSISettings
) -> dict[str, Any]:
    """Return the evidence by SNR, the candidates and the reach, at the posterior's medians."""
    shape = medians(posterior)
    xi, omega_burst = shape.pop("duty_cycle"), shape.pop("omega_burst")
    shape.pop("omega_continuous", None)
    evidence, sources = likelihood.evidence, likelihood.sources
    population = sources.lattice(omega_burst, shape)
    cells, terms, kept = evidence.cells, evidence.terms, evidence.kept
    density = cells.tables(population)[0]
    ln_odds = (ln_signal := terms.ln_signal(density)) + np.log(max(xi, 1e-300))
    edges = np.r_[_SNR_EDGES, np.inf]
    gain = np.histogram(
        kept["kept_snr"], edges, weights=evidence.weights * np.logaddexp(0, ln_odds)
    )[0]
    leverage = evidence.weights * expit(ln_odds) ** 2 / np.maximum(terms.signal @ density, 1e-300)
    leverage = leverage @ terms.signal
    # The linear terms are on nodes in the SNR, each of which is shared between the ranges.
    limits = x_at(edges, len(likelihood.space.detectors), settings)
    shares = np.array([cells.masses(*ends)[:, : cells.n_nodes] for ends in pairwise(limits)])
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    linear = np.sum((evidence.rest - evidence.exposure) * density.reshape(cells.shape), axis=1)
    peaks = kept["kept_snr"] > 0
    candidates = {f"candidate_{name}": kept[f"kept_{name}"][peaks] for name in _OF_A_PEAK}
    fields = {
        "snr_low": _SNR_EDGES,
        "snr_ln_likelihood": gain + xi * np.sum(shares * linear, axis=(1, 2)),
        **_likeliest(candidates | {"candidate_ln_bayes_factor": ln_signal[peaks]}, xi),
    }
    if sources.has_masses:
        mergers = sources.mergers(shape)
        shells = mergers.by_redshift(shape, omega_burst / (sources.population.predicted_omega or 1))
        information = np.array([leverage @ cells.tables(shell)[0] for shell in shells])
        energy = mergers.grid.by_redshift(shape)[1]
        fields |= _reach(mergers.grid.redshift_edges[1:], information, energy)
    return fields


def combined_breakdown(joined: Mapping[str, Any], posterior: Posterior) -> dict[str, Any]:
    """Return what follows from the variables that `combine` has `joined` and added."""
    fields: dict[str, Any] = {}
    if "candidate_ln_bayes_factor" in joined:
        fields |= _likeliest(joined, medians(posterior)["duty_cycle"])
    if "redshift_information" in joined:
        fields |= _reach(
            *(joined[x] for x in ("redshift", "redshift_information", "redshift_omega"))
        )
    return fields
