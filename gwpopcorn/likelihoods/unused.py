"""Warning of parameters that a likelihood is given but does not have."""

import difflib
from collections.abc import Iterable
from dataclasses import fields

from gwpopcorn.errors import warn
from gwpopcorn.likelihoods.model import Model
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.schema import SYMBOLS

__all__ = ["warn_of_unused"]

# Names that mean something elsewhere in gwpopcorn, so that a user may expect them to act here.
_OURS = (
    *SYMBOLS,
    *("merger_rate", "r_min", "r_max", "omega_max", "f_ref", "hubble_constant"),
    *(field.name for field in fields(BinaryPopulation)),
)
_ALIASES = {"xi": "duty_cycle", "omega_b": "omega_burst", "omega_c": "omega_continuous"}
_SIMILARITY = 0.8  # of difflib: one slip in a name of five letters


def warn_of_unused(model: Model, names: Iterable[str]) -> None:
    """Warn of those `names` that look meant for `model`'s likelihood, but have no effect on it.

    They are not refused, and others pass in silence, since bilby hands a likelihood every
    parameter of a joint analysis, and in reweighting the derived ones as well.
    """
    own = [*model.domain, *model.optional, *model.noise_parameters]
    unused = []
    for name in sorted(set(names) - set(own)):
        spellings = {each.lower(): each for each in (*_OURS, *own)} | _ALIASES
        if near := difflib.get_close_matches(name.lower(), spellings, 1, _SIMILARITY):
            meant = spellings[near[0]]
            unused.append(f"{name!r}" + f" (did you mean {meant!r}?)" * (meant in own))
    if unused:
        warn(
            f"the likelihood of {model.method.upper()} does not depend on {', '.join(unused)}; "
            f"its parameters are {', '.join(own)}"
        )
