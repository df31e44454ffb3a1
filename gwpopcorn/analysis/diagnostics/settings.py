"""What a search must tell its user about its settings: those it cannot honour, or had to drop."""

import json
from collections.abc import Mapping
from typing import Any

from gwpopcorn.errors import Finding
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.likelihoods.bank.model import BankModel
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.likelihoods.model import Model
from gwpopcorn.likelihoods.ssi import ONE_SPECTRUM
from gwpopcorn.parameters import shape_parameters
from gwpopcorn.physics.assumptions import overlap_findings
from gwpopcorn.physics.energy import inspiral_range

__all__ = ["crowding_findings", "setting_findings"]

_THIRD_GENERATION = 1000.0  # Mpc of range for neutron stars; A+ has 350
_TODAYS_WALL = 15.0  # Hz


def crowding_findings(data: Data) -> list[Finding]:
    """Say if the detectors see so far that some merger is in their band at all times."""
    future = "geometry" in data.spectra.attrs or any(x.startswith("E") for x in data.detectors)
    if data.colocated or not (future or data.frequency.min() < _TODAYS_WALL):
        return []
    widths = data.n_averages / data.segment_duration
    reach = inspiral_range(data.frequency, data.typical_inverse_noise * widths).max()
    if reach < _THIRD_GENERATION:
        return []
    message = (
        "these detectors see neutron stars across much of the universe, for minutes to hours "
        "each, so real mergers overlap in their band. That strains the model of SSI and DSI, "
        "which is one short burst at a time: fit a continuous background beside the bursts "
        "(continuous=True), and compare with SSC"
    )
    return [Finding(message)]


def setting_findings(
    model: Model, posterior: Posterior, fields: Mapping[str, Any], **given: Any
) -> list[Finding]:
    """Return the model's own findings, and those about the arguments `given` to `search`.

    `fields` are the variables of the result.
    """
    messages, priors = [], given["priors"] or {}
    if given["sampler_options"] and given["sampler"] is None:
        messages.append("sampler_options has no effect without a sampler, such as 'dynesty'")
    if "alpha" in posterior.priors and given["alpha"] is not None:
        messages.append(
            f"alpha={given['alpha']:g} is not held fixed, since alpha is also a parameter of the "
            "search: give only one"
        )
    varied = any(
        each.name in posterior.priors for each in shape_parameters() if each.spectral_factor
    )
    if varied and model.method == "ssi" and model.population.spectral_classes:
        messages.append(ONE_SPECTRUM)
    if model.method == "ssc" and given["population"] is not None and "omega_gw" in priors:
        messages.append(
            "population has no effect on SSC once the range of omega_gw is given, since all it "
            "sets is the default for that"
        )
    if "calibration_error" in posterior.constants and "omega_continuous" in posterior.priors:
        messages.append("calibration_error applies to the bursts, and not to omega_continuous")
    if withheld := json.loads(model.data.spectra.attrs.get("withheld", "[]")):
        messages.append(
            f"{model.data.source} was joined from several parts, so the result leaves out what was "
            f"recorded for only some of them: {', '.join(withheld)}. No likelihood depends on these"
        )
    findings = [*model.findings, *map(Finding, messages)]
    if "duty_cycle" in model.domain:
        findings += crowding_findings(model.data)
    # To a bank, only the few mergers that pass its thresholds could overlap.
    if (
        model.population.binaries
        and "duty_cycle" in model.domain
        and not isinstance(model, BankModel)
    ):
        findings += overlap_findings(_lower_limit(fields, "duty_cycle"))
    return list(dict.fromkeys(findings))


def _lower_limit(fields: Mapping[str, Any], parameter: str) -> float:
    row, column = list(fields["parameter"]), list(fields["statistic"])
    return float(fields["summary"][row.index(parameter)][column.index("lower")])
