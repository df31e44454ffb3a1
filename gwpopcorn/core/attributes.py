"""The attributes of spectra and results, declared once, each with its rule for joining.

Joining files, `xarray.concat` and `combine` all follow these rules (`gwpopcorn.io.joining`), and
the manual lists them. A new attribute needs one line here.

netCDF has no lists or mappings, so a Dataset holds those as JSON: `gwpopcorn.core.schema.encoded`
writes them, and `recorded` reads them.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from gwpopcorn.core.errors import Check, Finding
from gwpopcorn.core.schema import SPECTRA_ATTRIBUTES

__all__ = [
    "ACCOUNTS",
    "OF_RESULTS",
    "OF_SPECTRA",
    "Attribute",
    "JoinRule",
    "decoded",
    "finding_attrs",
    "recorded",
    "recorded_findings",
]


class JoinRule(Enum):
    """What becomes of an attribute when data from different times are joined."""

    EQUAL = "must be equal"
    MAY_DIFFER = "kept if equal, else withheld with a warning"
    SUM = "summed"
    MEAN = "averaged over time"
    LARGEST = "the largest"
    INTERVALS = "union of intervals"
    LIST = "union of entries"
    NOTE = "kept if equal, else dropped"
    DROPPED = "dropped, or worked out again"


EQUAL, MAY_DIFFER, SUM, MEAN, LARGEST, INTERVALS, LIST, NOTE, DROPPED = JoinRule

ACCOUNTS = (MAY_DIFFER, SUM, MEAN, INTERVALS, LIST)
"""The rules of the attributes that describe one stretch of data, and so need not hold for more."""


@dataclass(frozen=True)
class Attribute:
    """One attribute of a Dataset.

    Parameters
    ----------
    rule
        `INTERVALS` takes JSON: a list of pairs, or one for each detector. `LIST` takes a JSON list
        or mapping, and `SUM` a number or a JSON mapping of numbers.
    choices
        The values that it can take, if they are few. The first is what its absence means.
    optional
        Whether its absence means "not known", where for others it means "none".
    implied
        Whether another setting or the frequencies always differ when this one does.
    """

    name: str
    rule: JoinRule
    description: str
    choices: tuple[Any, ...] = ()
    optional: bool = False
    implied: bool = False


def _by_name(*attributes: Attribute) -> dict[str, Attribute]:
    return {attribute.name: attribute for attribute in attributes}


def _required(name: str, rule: JoinRule, **details: Any) -> Attribute:
    return Attribute(name, rule, SPECTRA_ATTRIBUTES[name], **details)


# fmt: off
OF_SPECTRA = _by_name(
    _required("schema_version", LARGEST),
    _required("segment_duration", EQUAL),
    _required("frequency_resolution", EQUAL, implied=True),
    _required("colocated", EQUAL, choices=(0, 1)),
    Attribute("geometry", EQUAL, "response tensor and position in m of each detector that is not "
              "one of today's observatories"),
    Attribute("f_low", EQUAL, "bottom of the band, in Hz", optional=True, implied=True),
    Attribute("f_high", EQUAL, "top of the band, in Hz", optional=True, implied=True),
    Attribute("coarse_grain", EQUAL, "Fourier bins in a full bin", optional=True, implied=True),
    Attribute("noise_estimate", EQUAL, "how `noise_power` was found, which sets its correction",
              choices=("known", "local", "stationary", "white")),
    Attribute("template", EQUAL, "DSI: the known chirp, the bank's name, or a list's waveforms"),
    Attribute("template_weights", EQUAL, "DSI: a list's prior weights", optional=True),
    Attribute("bank_detectors", LIST, "DSI: the detectors that the bank's sums are over"),
    Attribute("dsi_settings", EQUAL, "DSI: the constants that were changed from their defaults"),
    Attribute("template_power", EQUAL, "DSI: the known chirp's (2/T) |h(25 Hz)|^2 at 1 Mpc",
              implied=True),
    Attribute("burst_spectrum", EQUAL, "simulations: `white` if the default spectrum is flat",
              choices=(None, "white")),
    Attribute("burst_population", EQUAL, "simulations: the default population, if not a shell",
              choices=(None, "single-amplitude")),
    Attribute("omega_max", EQUAL, "simulations and DSI: energy density of the nearest burst"),
    Attribute("binary_population", EQUAL, "simulations: the default `BinaryPopulation`"),
    Attribute("blind", EQUAL, "`run`: 1 if a time slide stands in place of the data"),
    Attribute("autogate", MAY_DIFFER, "SNR above which glitches were gated; 0 if they were not"),
    Attribute("notches", MAY_DIFFER, "bands that were left out on request, in Hz"),
    Attribute("later_notches", MAY_DIFFER, "those of them that `select_spectra` applied"),
    Attribute("uneven_before_notches", INTERVALS, "bands that SSI leaves out in spite of those"),
    Attribute("empty_bands", INTERVALS, "bands that held no noise and were left out, by detector"),
    Attribute("seconds_used", SUM, "time in the spectra, in s"),
    Attribute("seconds_dropped", SUM, "time that was left out, in s, by reason"),
    Attribute("flagged", INTERVALS, "GPS times that failed a data-quality flag, by detector"),
    Attribute("keep", INTERVALS, "the only GPS times that were allowed", optional=True),
    Attribute("veto", INTERVALS, "GPS times that were vetoed"),
    Attribute("gates", INTERVALS, "GPS times that were gated on request"),
    Attribute("auto_gates", INTERVALS, "GPS times of the glitches that `autogate` found"),
    Attribute("inputs", LIST, "the strain files"),
    Attribute("parts", LIST, "each `part_id` that the attributes cover, and what it recorded"),
    Attribute("withheld", LIST, "attributes that were removed, as they held for only some parts"),
    Attribute("injected_omega_gw", MEAN, "simulations: the true `omega_gw`"),
    Attribute("injected_duty_cycle", MEAN, "simulations: the true `duty_cycle`"),
    Attribute("injected_merger_rate", MEAN, "simulations: the true `merger_rate`"),
    Attribute("injected_omega_continuous", MEAN, "simulations: the true `omega_continuous`"),
    Attribute("injected_omega_burst", MAY_DIFFER, "simulations: the true `omega_burst`"),
    Attribute("simulation", NOTE, "simulations: the arguments that make the data again"),
    Attribute("job", DROPPED, "`run`: the files and cuts that made the spectra, and any warnings"),
    Attribute("seed", NOTE, "from `inject`: the seed of the mergers"),
    Attribute("command_settings", NOTE, "the commands' flags as TOML, which `--config` repeats"),
)

OF_RESULTS = OF_SPECTRA | _by_name(
    Attribute("method", EQUAL, "`ssi`, `ssc` or `dsi`"),
    Attribute("form", EQUAL, "`robust`, `full` or `reduced`"),
    Attribute("alpha", EQUAL, "spectral index of the energy density"),
    Attribute("f_ref", EQUAL, "frequency at which energy densities are quoted, in Hz"),
    Attribute("hubble_constant", EQUAL, "in km/s/Mpc"),
    Attribute("spectrum", EQUAL, "the signal's spectrum"),
    Attribute("population", EQUAL, "its fields; for a class of your own, also its moments"),
    Attribute("population_samples", EQUAL, "their name or hash, their number and their parameters"),
    Attribute("priors", EQUAL, "the prior on each parameter"),
    Attribute("calibration_error", EQUAL, "relative error of Ω's scale: one, or each baseline's"),
    Attribute("band", EQUAL, "the frequencies that were searched"),
    Attribute("band_low", NOTE, "their bottom, in Hz"),
    Attribute("band_high", NOTE, "their top, in Hz"),
    Attribute("resolved_snr", EQUAL, "observed SNR above which mergers were set aside"),
    Attribute("resolved", LIST, "GPS times of the mergers that were set aside"),
    Attribute("evidence_cut", LARGEST, "evidence: the SNR² / 2 of `bank_snr` at which DSI cut"),
    Attribute("r_min", EQUAL, "DSI: distance of the nearest source, in Mpc"),
    Attribute("merger_rate_per_duty_cycle", EQUAL, "local rate that gives one merger a segment"),
    Attribute("shape_factors", EQUAL, "how the population's shape changes its number and energy",
              optional=True, implied=True),
    Attribute("bounds", NOTE, "the range of each parameter, which follows from its prior"),
    Attribute("resolution", LARGEST, "factor by which the grids were refined"),
    Attribute("n_segments", SUM, "segments that were searched"),
    Attribute("detectors", DROPPED, "detectors that were searched"),
    Attribute("spectra", NOTE, "the file of spectra"),
    Attribute("sources", NOTE, "published spectra, which have no segments: each baseline's file"),
    Attribute("combined", DROPPED, "the results that `combine` joined"),
    Attribute("run", NOTE, "`run`: the observing run"),
    Attribute("closed", DROPPED, "`run`: 1 in an epoch's working file, if that opens the box"),
    Attribute("seconds_coincident", SUM, "`run`: coincident time before any cut, in s"),
    Attribute("missing_files", LIST, "`run`: the files that could not be had, and why"),
    Attribute("lost_time", LIST, "`run`: the other times that could not be searched, and why"),
    Attribute("uneven_bins", INTERVALS, "SSI: bands in Hz where a line makes the noise uneven"),
    Attribute("sampler", DROPPED, "the nested sampler, if one was run"),
    Attribute("n_slides", DROPPED, "time slides, if any were made"),
    Attribute("warnings", DROPPED, "the warnings of the search"),
    Attribute("failed_checks", DROPPED, "those of the warnings that can change the answer"),
    Attribute("findings", DROPPED, "the code and the subject of each of the warnings"),
    Attribute("verdict", DROPPED, "what the result amounts to, such as `detection` or `limit`"),
    Attribute("versions", NOTE, "of gwpopcorn and its libraries"),
)
# fmt: on


def decoded(value: Any) -> Any:
    """Return an attribute as plain data, whether it is a NumPy value or JSON."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, str) and value.startswith(("{", "[")):
        try:
            return json.loads(value)
        except ValueError:
            pass
    return value


def recorded(attrs: Mapping[Any, Any], name: str, default: Any = None) -> Any:
    """Return the attribute `name` as plain data, or `default` if there is none."""
    return decoded(attrs[name]) if name in attrs else default


def finding_attrs(findings: Iterable[Finding]) -> dict[str, Any]:
    """Return the attributes in which a result records its `findings`, each once."""
    each = list({finding.message: finding for finding in findings}.values())
    return {
        "warnings": [finding.message for finding in each],
        "failed_checks": [finding.message for finding in each if finding.suspect],
        "findings": [[finding.code, finding.subject] for finding in each],
    }


def recorded_findings(attrs: Mapping[Any, Any]) -> list[Finding]:
    """Invert `finding_attrs`."""
    messages, failed = recorded(attrs, "warnings", []), recorded(attrs, "failed_checks", [])
    kinds = recorded(attrs, "findings") or [(Check.NOTE, "")] * len(messages)
    return [
        Finding(
            message, Check(code) if code in list(Check) else Check.NOTE, message in failed, subject
        )
        for message, (code, subject) in zip(messages, kinds, strict=False)
    ]
