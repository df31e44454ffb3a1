"""How real detectors respond to a source."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.constants import c
from numpy.typing import ArrayLike
from scipy.special import spherical_jn

from gwpopcorn.errors import InputError
from gwpopcorn.physics.sites import Site, as_site
from gwpopcorn.schema import ComplexArray, FloatArray
from gwpopcorn.units import accepts_units

__all__ = ["antenna_pattern", "overlap_reduction", "source_response"]


def _geometry(detector: Site | str) -> tuple[FloatArray, FloatArray]:
    """Return the response tensor, and the position in light-seconds."""
    site = as_site(detector)
    return np.reshape(site.tensor, (3, 3)), np.divide(site.position, c.value)


def antenna_pattern(
    detector: Site | str, longitude: FloatArray, latitude: FloatArray, polarisation: FloatArray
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
    detectors: Sequence[Site | str], uniforms: FloatArray
) -> tuple[ComplexArray, FloatArray]:
    """Return the complex gains and the delays, (source, detector), of isotropic binaries.

    Each row of `uniforms` holds four numbers in [0, 1) that set a source's direction,
    polarisation and inclination. A detector records ``gain * exp(-2 pi i f delay)`` times the
    burst. Over sources, ``|gain|^2`` averages to 1 for arms at a right angle, and 3/4 in a
    triangle.
    """
    longitude, polarisation = 2 * np.pi * uniforms[:, 0], np.pi * uniforms[:, 2]
    latitude, cos_inclination = np.arcsin(2 * uniforms[:, 1] - 1), 2 * uniforms[:, 3] - 1
    plus, cross, delay = np.stack(
        [antenna_pattern(name, longitude, latitude, polarisation) for name in detectors], axis=1
    )
    gain = plus * (1 + cos_inclination**2) / 2 + 1j * cross * cos_inclination
    return gain.T / (2 / 5), delay.T


@accepts_units
def overlap_reduction(baseline: str | Sequence[Any], frequency: ArrayLike) -> FloatArray:
    """Return the overlap reduction function of a pair of detectors.

    Parameters
    ----------
    baseline
        The pair, such as ``"H1-L1"`` or ``"ET1-ET2"``, or two bilby ``Interferometer`` objects.
    frequency
        In Hz.

    Examples
    --------
    >>> overlap_reduction("H1-L1", [0, 50]).round(2)
    array([-0.89, -0.2 ])
    """
    pair = baseline.partition("-")[::2] if isinstance(baseline, str) else baseline
    if len(pair) != 2:
        raise InputError(f"a baseline has two detectors, not {len(pair)}")
    (d1, x1), (d2, x2) = map(_geometry, pair)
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
