"""Waveforms of merging binaries: the paper's analytic chirp, and any of PyCBC's.

Both give h+ and hx with the merger at t = 0. Transforms follow NumPy's sign, so delaying a
waveform by t multiplies it by ``exp(-2 pi i f t)``.
"""

import json
import re
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol, runtime_checkable

import numpy as np
from astropy import constants, units
from numpy.typing import ArrayLike

from gwpopcorn.core.errors import InputError, Positive, check_choice, check_fields
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.core.units import accepts_units, convert_fields

__all__ = [
    "AnalyticChirp",
    "PyCBCWaveform",
    "Waveform",
    "chirp_mass",
    "chirp_time",
    "inspiral_amplitude",
    "unredirect_lal",
]

# Calling PyCBC's approximants, some of which crash the process or return nothing but zeros.

# The families that have not been seen to crash. Others do when LAL lacks their data files.
_SAFE = re.compile(r"IMRPhenom.*|Taylor.*|SEOBNRv\d(_opt)?|EOBNRv2(HM)?")
_EXAMPLE = {"mass1": 25.0, "mass2": 20.0, "inclination": 1.0, "f_lower": 25.0, "f_ref": 25.0}
_GRIDS = {"fd": {"delta_f": 0.5, "f_final": 128.0}, "td": {"delta_t": 1 / 4096}}
_TRIAL = (
    "import json, sys; from pycbc import waveform; "
    "getattr(waveform, sys.argv[1])(**json.loads(sys.argv[2]))"
)


def unredirect_lal() -> None:
    """Stop LAL from capturing its output in a notebook, which syncs the disk in every call."""
    import lal

    lal.swig_redirect_standard_output_error(False)


@cache
def check_approximant(name: str) -> None:
    """Raise `InputError` unless PyCBC knows `name`."""
    from pycbc import waveform

    unredirect_lal()
    names = {*waveform.fd_approximants(), *waveform.td_approximants()}
    check_choice("approximant", name, sorted(names))


@cache
def _fault(name: str, domain: str) -> str:
    """Say how an approximant fails on an ordinary binary, other than by raising an error."""
    from pycbc import waveform

    function = f"get_{domain}_waveform"
    example = {"approximant": name, **_EXAMPLE, **_GRIDS[domain]}
    if not _SAFE.fullmatch(name):
        command = [sys.executable, "-c", _TRIAL, function, json.dumps(example)]
        if subprocess.run(command, capture_output=True).returncode < 0:
            return "crashes in LAL, perhaps for lack of its data files (LAL_DATA_PATH)"
    try:
        silent = not any(series.numpy().any() for series in getattr(waveform, function)(**example))
    except Exception:  # it may only be meant for other binaries
        return ""
    return "returns nothing but zeros" if silent else ""


# The waveforms.

_SOLAR_MASS = (constants.GM_sun / constants.c**3).value  # in s
_MEGAPARSEC = (units.Mpc / constants.c).to_value(units.s)


def chirp_mass(mass_1: Any, mass_2: Any) -> Any:
    """Return (m1 m2)^(3/5) / (m1 + m2)^(1/5), which sets how fast a binary chirps."""
    return (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2


def chirp_time(chirp_mass: Any, frequency: Any) -> Any:
    """Return the time to merger, in s and to leading order, when the wave has `frequency`."""
    return 5 / 256 * (chirp_mass * _SOLAR_MASS) ** (-5 / 3) * (np.pi * frequency) ** (-8 / 3)


def inspiral_amplitude(chirp_mass: Any, frequency: Any) -> Any:
    """Return |h+(f)| of a face-on binary at 1 Mpc, in 1/Hz and to leading order."""
    size = np.sqrt(5 * np.pi / 24) / _MEGAPARSEC * (np.pi * frequency) ** (-7 / 6)
    return size * (chirp_mass * _SOLAR_MASS) ** (5 / 6)


@runtime_checkable
class Waveform(Protocol):
    """A binary's two polarisations, at `distance` in Mpc and with angles in radians."""

    def frequency_domain(
        self,
        frequency: ArrayLike,
        distance: float = 1.0,
        inclination: float = np.pi / 2,
        phase: float = 0.0,
    ) -> ComplexArray:
        """Return h+(f) and hx(f), in 1/Hz, at positive frequencies in Hz."""
        ...


@dataclass(frozen=True)
class _Binary:
    mass_1: Positive = 30.0
    mass_2: Positive = 30.0

    def __post_init__(self) -> None:
        convert_fields(self)
        check_fields(self)
        for name in ("mass_1", "mass_2"):  # so that 30 and 30.0 are recorded as one template
            object.__setattr__(self, name, float(getattr(self, name)))

    @property
    def _chirp_mass(self) -> float:
        return chirp_mass(self.mass_1, self.mass_2)

    def time_to_merger(self, frequency: Any) -> Any:
        """Return the time left, in s and to leading order, when the wave has `frequency`."""
        return chirp_time(self._chirp_mass, frequency)


@dataclass(frozen=True)
class AnalyticChirp(_Binary):
    """The leading-order inspiral of the paper, which never merges: its power is f^(-7/3).

    Parameters
    ----------
    mass_1, mass_2
        In solar masses, as seen at the detector.
    """

    @accepts_units
    def frequency_domain(
        self,
        frequency: ArrayLike,
        distance: float = 1.0,
        inclination: float = np.pi / 2,
        phase: float = 0.0,
    ) -> ComplexArray:
        """Return h+(f) and hx(f), in 1/Hz, in the stationary-phase approximation."""
        frequency = np.asarray(frequency, dtype=float)
        x = np.pi * (self._chirp_mass * _SOLAR_MASS) * frequency
        angle = phase + np.pi / 4 - 3 / 128 * x ** (-5 / 3)
        wave = inspiral_amplitude(self._chirp_mass, frequency) / distance * np.exp(1j * angle)
        cosine = np.cos(inclination)
        return np.array([(1 + cosine**2) / 2 * wave, -1j * cosine * wave])

    @accepts_units
    def time_domain(
        self,
        time: ArrayLike,
        distance: float = 1.0,
        inclination: float = np.pi / 2,
        phase: float = 0.0,
    ) -> FloatArray:
        """Return h+(t) and hx(t). They diverge towards the merger, and are 0 from then on.

        The frequency diverges too, so samples of the last millisecond are aliased.
        """
        left = -np.asarray(time, dtype=float)
        mass = self._chirp_mass * _SOLAR_MASS
        tau = np.where(left > 0, left, 1) / (5 * mass)
        size = (left > 0) * mass / (distance * _MEGAPARSEC) * tau**-0.25
        angle, cosine = phase - 2 * tau ** (5 / 8), np.cos(inclination)
        return size * np.array([(1 + cosine**2) / 2 * np.cos(angle), cosine * np.sin(angle)])


@dataclass(frozen=True)
class PyCBCWaveform(_Binary):
    """A waveform from PyCBC, with inspiral, merger and ringdown if the approximant has them.

    Parameters
    ----------
    mass_1, mass_2
        In solar masses, as seen at the detector.
    approximant
        Any of PyCBC's time- or frequency-domain approximants.
    spin_1, spin_2
        Dimensionless spins along the orbital axis.

    Notes
    -----
    `phase` is that at 20 Hz, for the approximants that let one choose where it is set.
    """

    approximant: str = "IMRPhenomD"
    spin_1: float = 0.0
    spin_2: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_approximant(self.approximant)

    def _generate(self, domain: str, **arguments: float) -> Any:
        """Return PyCBC's h+ and hx in the `domain` ``"fd"`` or ``"td"``, or raise `InputError`."""
        from pycbc import waveform

        name, fault = self.approximant, _fault(self.approximant, domain)
        if fault:
            raise InputError(f"the approximant {name} {fault}: choose another, such as IMRPhenomD")
        masses = f"{self.mass_1:.4g} and {self.mass_2:.4g} solar masses"
        try:
            pair = getattr(waveform, f"get_{domain}_waveform")(
                approximant=name,
                mass1=self.mass_1,
                mass2=self.mass_2,
                spin1z=self.spin_1,
                spin2z=self.spin_2,
                f_ref=max(20.0, arguments["f_lower"]),
                **arguments,
            )
        except Exception as error:  # PyCBC passes on whatever its many back ends raise
            raise InputError(f"PyCBC cannot make {name} for {masses}: {error!r}") from error
        shortest = 1 if domain == "fd" else 2
        if len(pair[0]) < shortest or not np.isfinite(pair[0].numpy().sum()):
            raise InputError(f"the approximant {name} gives no finite waveform for {masses}")
        return pair

    @accepts_units
    def frequency_domain(
        self,
        frequency: ArrayLike,
        distance: float = 1.0,
        inclination: float = np.pi / 2,
        phase: float = 0.0,
    ) -> ComplexArray:
        """Return h+(f) and hx(f), in 1/Hz, at consecutive multiples of a frequency step."""
        from pycbc import waveform

        frequency = np.asarray(frequency, dtype=float)
        step = np.ptp(frequency) / (len(frequency) - 1) if frequency.size > 1 else frequency.item()
        index = np.round(frequency / step).astype(int)
        if index.min() < 1 or np.abs(index * step / frequency - 1).max() > 1e-9:
            raise InputError("PyCBC waveforms need frequencies that are multiples of one step")
        # PyCBC's phase is the orbit's, which is half the wave's.
        source = {"distance": distance, "inclination": inclination, "coa_phase": phase / 2}
        wave = np.zeros((2, index.max() + 1), dtype=complex)
        # PyCBC's own conversion of time-domain models needs data files that LAL does not ship.
        converted = waveform.waveform.get_fd_waveform_from_td
        if waveform.waveform.cpu_fd.get(self.approximant, converted) is not converted:
            # Between two steps, since IMRPhenomXPHM can overrun its arrays if it ends on one.
            f_final = frequency.max() + 1.5 * step
            grid = {"delta_f": step, "f_lower": frequency.min(), "f_final": f_final}
            for row, series in zip(wave, self._generate("fd", **source, **grid), strict=True):
                row[: len(series)] = series.numpy()[: len(row)]
            return wave[:, index]
        ringdown_rate = 0.6 / ((self.mass_1 + self.mass_2) * _SOLAR_MASS)  # samples a second
        rate = max(4 * frequency.max(), 2 ** np.ceil(np.log2(max(ringdown_rate, 2048))))
        # Folding the whole waveform into one period samples its transform, however long it is.
        size = 2 ** int(np.ceil(np.log2(rate / step)))
        grid = {"delta_t": 1 / (size * step), "f_lower": 0.7 * frequency.min()}
        for row, series in zip(wave, self._generate("td", **source, **grid), strict=True):
            tapered = series.taper_timeseries(location="TAPER_START").numpy()
            folded = np.bincount(np.arange(len(series)) % size, tapered, size)
            shift = np.exp(-2j * np.pi * step * np.arange(len(row)) * float(series.start_time))
            row[:] = np.fft.rfft(folded)[: len(row)] * shift * grid["delta_t"]
        return wave[:, index]
