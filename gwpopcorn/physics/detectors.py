"""How real detectors respond to a source, with their geometry from LAL and bilby."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from astropy.constants import c
from numpy.typing import ArrayLike
from scipy.special import spherical_jn

from gwpopcorn.errors import InputError, check_choice
from gwpopcorn.schema import ComplexArray, FloatArray
from gwpopcorn.units import accepts_units

__all__ = ["antenna_pattern", "overlap_reduction", "source_response"]


_FROM_LAL = ("H1", "H2", "L1", "V1", "K1", "G1", "I1", "E1", "E2", "E3")
# LIGO-India at Aundha. To LAL, A1 is the ALLEGRO bar in Louisiana.
_FROM_BILBY = ("A1",)
# The rest of LAL's prefixes. Several are in use for other things, such as C1 for Cosmic Explorer.
_NOT_OBSERVATORIES = {
    "B1": "the NIOBE bar",
    "N1": "the Nautilus bar",
    "O1": "the AURIGA bar",
    "X1": "the EXPLORER bar",
    "C1": "Caltech's 40 m prototype",
    "T1": "the TAMA 300 prototype",
    "U1": "the ACIGA prototype",
    "V0": "Virgo's central test interferometer",
    "E0": "the Einstein Telescope's null stream",
}


@cache
def _geometry(detector: str) -> tuple[FloatArray, FloatArray]:
    """Return the response tensor, and the position in light-seconds, in Earth-fixed axes."""
    known = sorted((*_FROM_LAL, *_FROM_BILBY))
    if detector in _NOT_OBSERVATORIES:
        raise InputError(
            f"the detector {detector!r} is {_NOT_OBSERVATORIES[detector]} in LAL, not an "
            f"observatory that can be searched. Choose from: {', '.join(known)}."
        )
    check_choice("detector", detector, known)
    if detector in _FROM_BILBY:
        from bilby.gw.detector import get_empty_interferometer

        site = get_empty_interferometer(detector)
        tensor, position = site.detector_tensor, site.vertex
    else:
        import lal

        site = lal.cached_detector_by_prefix[detector]
        tensor, position = site.response, site.location
    return np.array(tensor, dtype=float), np.array(position) / c.value


def antenna_pattern(
    detector: str, longitude: FloatArray, latitude: FloatArray, polarisation: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return F+, Fx and the arrival time at `detector` less that at the Earth's centre, in s.

    The source is overhead at `longitude` (right ascension less sidereal time) and `latitude`.
    """
    tensor, position = _geometry(detector)
    sin_lon, cos_lon = np.sin(longitude), np.cos(longitude)
    sin_lat, cos_lat = np.sin(latitude), np.cos(latitude)
    toward = np.array([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat])
    west = np.array([sin_lon, -cos_lon, np.zeros_like(sin_lon)])
    north = np.array([-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat])
    axis = (west + 1j * north) * np.exp(-1j * polarisation)
    pattern = (axis * (tensor @ axis)).sum(axis=0)
    return pattern.real, pattern.imag, -position @ toward


def source_response(
    detectors: Sequence[str], uniforms: FloatArray
) -> tuple[ComplexArray, FloatArray]:
    """Return the complex gains and the delays, (source, detector), of isotropic binaries.

    Each row of `uniforms` holds four numbers in [0, 1) that set a source's direction,
    polarisation and inclination. A detector records ``gain * exp(-2 pi i f delay)`` times the
    burst. Over sources, ``|gain|^2`` averages to 1.
    """
    longitude, polarisation = 2 * np.pi * uniforms[:, 0], np.pi * uniforms[:, 2]
    latitude, cos_inclination = np.arcsin(2 * uniforms[:, 1] - 1), 2 * uniforms[:, 3] - 1
    plus, cross, delay = np.stack(
        [antenna_pattern(name, longitude, latitude, polarisation) for name in detectors], axis=1
    )
    gain = plus * (1 + cos_inclination**2) / 2 + 1j * cross * cos_inclination
    return gain.T / (2 / 5), delay.T


@accepts_units
def overlap_reduction(baseline: str, frequency: ArrayLike) -> FloatArray:
    """Return the overlap reduction function of a pair of detectors.

    Parameters
    ----------
    baseline
        The pair, such as ``"H1-L1"``.
    frequency
        In Hz.

    Examples
    --------
    >>> overlap_reduction("H1-L1", [0, 50]).round(2)
    array([-0.89, -0.2 ])
    """
    first, _, second = baseline.partition("-")
    (d1, x1), (d2, x2) = _geometry(first), _geometry(second)
    distance = np.linalg.norm(x2 - x1)
    s = (x2 - x1) / distance if distance > 0 else np.zeros(3)
    # The closed form of Allen and Romano (1999), with a floor that makes j_n(x) / x^n finite.
    x = np.maximum(2 * np.pi * np.abs(frequency) * distance, 1e-6)
    j0, j1, j2 = (spherical_jn(n, x) / x**n for n in range(3))
    return (
        (5 * j0 - 10 * j1 + 5 * j2) * np.sum(d1 * d2)
        + (-10 * j0 + 40 * j1 - 50 * j2) * (s @ d1 @ d2 @ s)
        + (2.5 * j0 - 25 * j1 + 87.5 * j2) * (s @ d1 @ s) * (s @ d2 @ s)
    )
