"""A merger's power spectrum, without making its waveform.

General relativity has no scale, so ``|h(f)|^2`` over its leading-order value depends only on the
mass ratio, the spins and the total mass times f. One waveform per mass ratio and spin covers every
mass.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import roots_sh_legendre

from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.physics.binaries import BinaryPopulation, Sources
from gwpopcorn.physics.spectrum import F_REF, PowerLaw
from gwpopcorn.physics.waveforms import PyCBCWaveform, chirp_mass, inspiral_amplitude

__all__ = [
    "has_higher_modes",
    "has_spins",
    "inspiral_range",
    "mean_omega_seconds",
    "omega_seconds",
    "squared_strain",
    "squared_strain_of",
]

_TOTAL_MASS = 100.0  # of the tabulated waveforms
_FREQUENCIES = np.arange(12, 1024) / 2  # Hz; at the top, the ringdown has died away
_RATIOS = np.linspace(0.05, 0.25, 17)  # m1 m2 / M^2; a rarer binary takes the lowest's correction
_SPIN_STEP = 0.3
_MEAN_GAIN = 2 / 5  # the root mean square amplitude over all angles, over that overhead and face-on


def _power(
    waveform: PyCBCWaveform, frequency: FloatArray, cosine: float, phase: float
) -> FloatArray:
    """Return |h+|^2 + |hx|^2 at 1 Mpc."""
    return np.sum(np.abs(waveform.frequency_domain(frequency, 1, np.arccos(cosine), phase)) ** 2, 0)


@cache
def has_higher_modes(approximant: str) -> bool:
    """Tell whether the power of an unequal binary depends on its orbital phase."""
    waveform, frequency = PyCBCWaveform(40, 10, approximant), np.arange(30.0, 60.0)
    first, second = (_power(waveform, frequency, 0.3, phase) for phase in (0, 2 * np.pi))
    return bool(np.abs(first - second).sum() > 0.02 * first.sum())


@cache
def has_spins(approximant: str) -> bool:
    """Tell whether an approximant takes spins along the orbital axis."""
    try:
        PyCBCWaveform(40, 30, approximant, 0.1, 0.1).frequency_domain(np.arange(30.0, 60.0))
    except InputError:
        return False
    return True


@cache
def _correction(approximant: str, spin: float) -> RegularGridInterpolator:
    """Tabulate the mean power over its leading order, against mass ratio and (M f)^(2/3)."""
    cosines, weights = (half[3:] for half in np.polynomial.legendre.leggauss(6))
    phases = np.pi * np.arange(4 if has_higher_modes(approximant) else 1)
    rows = []
    for ratio in _RATIOS:
        mass_1 = _TOTAL_MASS * (1 + np.sqrt(1 - 4 * ratio)) / 2
        waveform = PyCBCWaveform(mass_1, _TOTAL_MASS - mass_1, approximant, spin, spin)
        power = [[_power(waveform, _FREQUENCIES, c, phase) for c in cosines] for phase in phases]
        # Over the sky, F+^2 and Fx^2 each average to 1/5.
        mean = weights @ np.mean(power, axis=0) / 5
        leading_order = (
            _MEAN_GAIN * inspiral_amplitude(_TOTAL_MASS * ratio**0.6, _FREQUENCIES)
        ) ** 2
        # The leading order becomes exact as M f goes to 0, with a correction linear in (M f)^(2/3).
        rows.append([1, *mean / leading_order])
    axes = (_RATIOS, np.r_[0, _TOTAL_MASS * _FREQUENCIES] ** (2 / 3))
    return RegularGridInterpolator(axes, np.array(rows), bounds_error=False, fill_value=0)


def squared_strain(
    mass_1: FloatArray,
    mass_2: FloatArray,
    frequency: FloatArray,
    approximant: str,
    spin: FloatArray | float = 0.0,
) -> FloatArray:
    """Return |h(f)|^2 in a detector at 1 Mpc, averaged over all angles. The arrays broadcast.

    `spin` is the mass-weighted mean of the two along the orbital axis, chi_eff.
    """
    total = mass_1 + mass_2
    ratio = mass_1 * mass_2 / total**2
    place = (np.clip(ratio, _RATIOS[0], _RATIOS[-1]), (total * frequency) ** (2 / 3))
    steps = np.clip(np.divide(spin, _SPIN_STEP), -3, 3)
    if steps.any() and not has_spins(approximant):
        steps = np.zeros(())
    # The correction is linear in the spin between its tables.
    correction = sum(
        np.maximum(1 - np.abs(steps - n), 0) * _correction(approximant, n * _SPIN_STEP)(place)
        for n in range(int(np.floor(steps.min())), int(np.ceil(steps.max())) + 1)
    )
    return correction * (_MEAN_GAIN * inspiral_amplitude(total * ratio**0.6, frequency)) ** 2


def squared_strain_of(
    sources: Sources, binaries: BinaryPopulation, frequency: FloatArray
) -> FloatArray:
    """Return each source's |h(f)|^2, (source, frequency), with the waveform of `binaries`."""
    mass_1, mass_2, distance, _ = (column[:, None] for column in sources)
    waveform = (binaries.approximant, binaries.spin_mean)
    return squared_strain(mass_1, mass_2, frequency, *waveform) / distance**2


def inspiral_range(frequency: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the range in Mpc for two 1.4 solar-mass stars, for df / PSD along a last axis.

    That is the radius of the volume in which their SNR is above 8 (Finn and Chernoff 1993).
    """
    face_on = inspiral_amplitude(chirp_mass(1.4, 1.4), frequency) ** 2
    return np.sqrt(4 * weights @ face_on) / 8 / 2.264


def omega_seconds(
    mass_1: FloatArray,
    mass_2: FloatArray,
    distance: FloatArray,
    approximant: str,
    spin: FloatArray | float = 0.0,
) -> FloatArray:
    """Return each merger's Omega at 25 Hz times the time it is spread over, in s.

    That is 2 |h(f)|² / H(f), with H the strain power of Ω = 1 (docs/method.md, "One segment").
    Masses are those seen at the detector, and `distance` is the luminosity distance in Mpc. The
    energy is averaged over the binary's orientation.
    """
    if not np.size(mass_1):
        return np.zeros(0)
    f_ref = np.array([F_REF])
    power = squared_strain(mass_1, mass_2, f_ref, approximant, spin)
    return 2 * power / distance**2 / PowerLaw().power(f_ref)


@cache
def mean_omega_seconds(population: BinaryPopulation) -> float:
    """Return the mean of `omega_seconds` over a population."""
    # The nearest sources are rare but matter, so redshift is integrated and not sampled.
    z = np.geomspace(population.z_min, population.z_max, 128)
    # Each mass is integrated over its cumulative distribution, by Gauss's rule.
    heavier, heavier_weights = roots_sh_legendre(256)
    lighter, lighter_weights = roots_sh_legendre(6)
    mass_1, mass_2, _ = population.draw(list(product(heavier, lighter, [0])))
    mass_1, mass_2 = np.outer(1 + z, mass_1), np.outer(1 + z, mass_2)
    distance = population.luminosity_distance(z)[:, None]
    each = omega_seconds(mass_1, mass_2, distance, population.approximant, population.spin_mean)
    mean = each @ np.kron(heavier_weights, lighter_weights)
    return float(np.trapezoid(mean * population.redshift_density(z) * z, np.log(z)))
