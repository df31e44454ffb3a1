"""The parameters of the searches, each declared once.

The schema's coordinates, the axes of the likelihood's table, the grid of the posterior and the
labels of figures all come from `PARAMETERS`. docs/development.md shows how to add one.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf
from typing import Any, Literal

from gwpopcorn.core.errors import InputError

__all__ = [
    "NOISE_SCALE",
    "PARAMETERS",
    "Parameter",
    "Scale",
    "in_table_order",
    "parameter_named",
    "shape_parameters",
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
    of_binaries
        Whether it is a field of `BinaryPopulation`.
    step
        For either kind, which are the parameters of the signal's shape, the spacing of the nodes at
        which ln L is tabulated.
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
    of_binaries: bool = False

    @property
    def is_shape(self) -> bool:
        """Whether each of its values needs sources of its own."""
        return self.of_binaries or self.spectral_factor is not None


def _field(name: str, label: str, step: float, low: float = 0.0, high: float = inf) -> Parameter:
    description = f"the population's `{name}`"
    return Parameter(
        name,
        description,
        label,
        label,
        domain=(low, high),
        signed=True,
        step=step,
        of_binaries=True,
    )


def _tilt(frequency: Any, alpha: float, spectrum: Any) -> Any:
    if not hasattr(spectrum, "alpha"):
        raise InputError("alpha is a parameter of power laws only, and this spectrum is not one")
    return (frequency / spectrum.f_ref) ** (alpha - spectrum.alpha)


# fmt: off
PARAMETERS = {each.name: each for each in (
    Parameter("alpha", "spectral index of the energy density", "spectral index α", r"$\alpha$",
              domain=(-20.0, 20.0), signed=True, spectral_factor=_tilt, step=0.25,
              words="spectral index"),
    _field("rate_rise", "rise of the rate", 0.5, -10, 15),
    _field("rate_fall", "rate's fall", 1, -10, 15),
    _field("z_peak", "redshift of the peak rate", 0.2, 0.01),
    _field("z_min", "least redshift", 0.01, 1e-4),
    _field("z_max", "greatest redshift", 0.2, 1e-3, 100),
    _field("mass_index", "mass index", 0.3, -10, 15),
    _field("ratio_index", "mass ratio index", 1, -10, 15),
    _field("mass_min", "least mass (M☉)", 0.3, 0.5),
    _field("mass_max", "greatest mass (M☉)", 5, 1, 1e4),
    _field("mass_smoothing", "mass smoothing (M☉)", 0.7),
    _field("peak_fraction", "fraction in the mass peak", 0.015, 0, 1),
    _field("peak_mass", "mass of the peak (M☉)", 1.5, 1),
    _field("peak_width", "width of the peak (M☉)", 0.7, 0.1),
    _field("spin_mean", "mean aligned spin", 0.1, -0.9, 0.9),
    _field("spin_width", "width of the aligned spins", 0.5, 0, 1),
    _field("spin_in_plane", "spin in the orbital plane", 0.5, 0, 1),
    Parameter("omega_continuous", "energy density of a continuous background beside the bursts",
              "continuous Ω_c", r"$\Omega_{\rm c}$", words="continuous background"),
    Parameter("omega_burst", "mean energy density of a burst at the reference frequency",
              "mean burst ⟨Ω_b⟩", r"$\langle\Omega_b\rangle$", "log", floor=1e-6,
              words="mean burst energy density"),
    Parameter("duty_cycle", "probability that a segment holds a burst", "duty cycle ξ", r"$\xi$",
              "logit", (0.0, 1.0), floor=1e-12, words="duty cycle"),
    Parameter("omega_gw", "time-averaged energy density at the reference frequency", "Ω_gw",
              r"$\Omega_{\rm gw}$", "log"),
    Parameter("merger_rate", "local merger rate, in 1/Gpc^3/yr", "local merger rate (Gpc⁻³ yr⁻¹)",
              "merger rate (Gpc$^{-3}$ yr$^{-1}$)", "log", floor=1e-6),
    Parameter("r_max", "distance of the farthest source, in Mpc", "farthest source (Mpc)",
              r"$r_{\rm max}$", "log", floor=1e-6),
)}
# fmt: on


def parameter_named(name: str) -> Parameter:
    """Return the declaration of `name`. Each detector's noise scale gets one of its own."""
    words = name.replace("_", " ")
    return PARAMETERS.get(name) or Parameter(name, words, words, words, "log", floor=1e-6)


def shape_parameters() -> list[Parameter]:
    """Return the parameters of the bursts' spectrum, and of the population's shape."""
    return [each for each in PARAMETERS.values() if each.is_shape]


def in_table_order(names: Iterable[str]) -> list[str]:
    """Return `names` in the order of a likelihood table's axes, with the shape's first."""
    declared = [each.name for each in shape_parameters()] + list(PARAMETERS)
    return sorted(names, key=lambda name: declared.index(name) if name in declared else -1)
