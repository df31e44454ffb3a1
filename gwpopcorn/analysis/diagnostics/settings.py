"""What a search must tell its user about its settings: those it cannot honour, or had to drop."""

import json
from collections.abc import Mapping
from typing import Any

from gwpopcorn.errors import Finding
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.likelihoods.bank.model import BankModel
from gwpopcorn.likelihoods.model import Model
from gwpopcorn.likelihoods.ssi import ONE_SPECTRUM
from gwpopcorn.parameters import shape_parameters
from gwpopcorn.physics.assumptions import overlap_findings

__all__ = ["setting_findings"]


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
    if withheld := json.loads(model.data.spectra.attrs.get("withheld", "[]")):
        messages.append(
            f"{model.data.source} was joined from several parts, so the result leaves out what was "
            f"recorded for only some of them: {', '.join(withheld)}. No likelihood depends on these"
        )
    findings = [*model.findings, *map(Finding, messages)]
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
