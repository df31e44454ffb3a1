"""The parameters of the searches, each declared once.

The schema's coordinates, the axes of the likelihood's table, the grid of the posterior and the
labels of figures all come from `PARAMETERS`. docs/development.md shows how to add one.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf
from typing import Any, Literal

from gwpopcorn.errors import InputError

__all__ = [
    "NOISE_SCALE",
    "PARAMETERS",
    "Parameter",
    "Scale",
    "in_table_order",
    "parameter_named",
    "spectral_parameters",
]

Scale = Literal["linear", "log", "logit"]

NOISE_SCALE = "noise_scale_"
"""With a detector's name, the factor on its ``noise_power`` in a full form."""


@dataclass(frozen=True)
class Parameter:
    """One parameter.

    Parameters
    ----------
    label, symbol
        Its name in words for a table, and in LaTeX for a figure.
    scale
        The coordinate in which ln L is smooth, and so is tabulated.
    domain
        The values that make sense. A model may allow fewer.
    floor
        A prior that reaches zero is cut at this fraction of its top, for a logarithmic grid.
    signed
        Whether zero is a value like any other, so that the grid is never logarithmic.
    spectral_factor
        For a parameter of the bursts' spectrum, the factor ``(frequency, value, spectrum)`` that it
        puts on H(f). That should be 1 at ``spectrum.f_ref``, where energy densities are quoted.
    step
        For such a parameter, the spacing of the nodes at which ln L is tabulated.
    words
        What goes before the symbol on a figure's axis.
    """

    name: str
    description: str
    label: str
    symbol: str
    scale: Scale = "linear"
    domain: tuple[float, float] = (0.0, inf)
    floor: float = 0.0
    signed: bool = False
    spectral_factor: Callable[[Any, float, Any], Any] | None = None
    step: float = 0.0
    words: str = ""


def _tilt(frequency: Any, alpha: float, spectrum: Any) -> Any:
    if not hasattr(spectrum, "alpha"):
        raise InputError("alpha is a parameter of power laws only, and this spectrum is not one")
    return (frequency / spectrum.f_ref) ** (alpha - spectrum.alpha)


# fmt: off
PARAMETERS = {each.name: each for each in (
    Parameter("alpha", "spectral index of the energy density", "spectral index α", r"$\alpha$",
              domain=(-20.0, 20.0), signed=True, spectral_factor=_tilt, step=0.25,
              words="spectral index"),
    Parameter("omega_continuous", "energy density of a continuous background beside the bursts",
              "continuous Ω_c", r"$\Omega_{\rm c}$", words="continuous background"),
    Parameter("omega_burst", "mean energy density of a burst at the reference frequency",
              "mean burst ⟨Ω_b⟩", r"$\langle\Omega_b\rangle$", "log", floor=1e-6,
              words="mean burst energy density"),
    Parameter("duty_cycle", "probability that a segment holds a burst", "duty cycle ξ", r"$\xi$",
              "logit", (0.0, 1.0), floor=1e-12, words="duty cycle"),
    Parameter("omega_gw", "time-averaged energy density at the reference frequency", "Ω_gw",
              r"$\Omega_{\rm gw}$", "log"),
    Parameter("merger_rate", "local merger rate, in 1/Gpc^3/yr", "merger rate (Gpc⁻³ yr⁻¹)",
              "merger rate (Gpc$^{-3}$ yr$^{-1}$)", "log", floor=1e-6),
    Parameter("r_max", "distance of the farthest source, in Mpc", "farthest source (Mpc)",
              r"$r_{\rm max}$", "log", floor=1e-6),
)}
# fmt: on


def parameter_named(name: str) -> Parameter:
    """Return the declaration of `name`. Each detector's noise scale gets one of its own."""
    words = name.replace("_", " ")
    return PARAMETERS.get(name) or Parameter(name, words, words, words, "log", floor=1e-6)


def spectral_parameters() -> list[Parameter]:
    """Return the parameters of the bursts' spectrum."""
    return [each for each in PARAMETERS.values() if each.spectral_factor]


def in_table_order(names: Iterable[str]) -> list[str]:
    """Return `names` in the order of a likelihood table's axes, with the spectral ones first."""
    declared = [each.name for each in spectral_parameters()] + list(PARAMETERS)
    return sorted(names, key=declared.index)
