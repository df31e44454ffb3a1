"""Where detectors are, and how they respond to a source."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from astropy.constants import c
from numpy.typing import ArrayLike
from scipy.special import spherical_jn

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError, check_choice
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.core.units import accepts_units

__all__ = [
    "NAMES",
    "Site",
    "antenna_pattern",
    "as_site",
    "geometry_attrs",
    "network",
    "overlap_reduction",
    "recorded_sites",
    "source_response",
]

# Where a detector is and how its arms lie: from LAL, from bilby, or as spectra recorded it.

_FROM_LAL = ("H1", "H2", "L1", "V1", "K1", "G1", "I1", "E1", "E2", "E3")
# A1 is LIGO-India at Aundha. To LAL, it is the ALLEGRO bar in Louisiana.
_FROM_BILBY = ("A1", "CE", "ET1", "ET2", "ET3", "GEO600", "NEMO")
NAMES = (*_FROM_LAL, *_FROM_BILBY)
_TRIANGLE = "ET"
_UNRECORDED = (*_FROM_LAL, "A1")  # so that their spectra join with those of every release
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


@dataclass(frozen=True)
class Site:
    """A detector in Earth-fixed axes.

    Parameters
    ----------
    tensor
        (u u - v v) / 2 for the unit vectors u and v along the arms, row by row.
    position
        Of the vertex, in m.
    """

    name: str
    tensor: tuple[float, ...]
    position: tuple[float, ...]

    @classmethod
    def of(cls, name: str, tensor: Any, position: Any) -> "Site":
        """Take arrays."""
        tensor, position = (np.array(x, float).ravel() for x in (tensor, position))
        if (tensor.size, position.size) != (9, 3) or not np.isfinite([*tensor, *position]).all():
            raise InputError(f"the geometry of {name} is not a finite tensor and position")
        if not tensor.any():
            raise InputError(f"the arms of {name} are parallel, so it has no response")
        return cls(name, tuple(tensor.tolist()), tuple(position.tolist()))

    def is_usual(self) -> bool:
        """Tell whether its name alone stands for it, in every release."""
        if self.name not in _UNRECORDED:
            return False
        usual = _named(self.name)
        same_arms = np.allclose(self.tensor, usual.tensor, rtol=0, atol=1e-6)
        return same_arms and np.allclose(self.position, usual.position, rtol=0, atol=1)


@cache
def _named(name: str) -> Site:
    if name in _NOT_OBSERVATORIES:
        raise InputError(
            f"the detector {name!r} is {_NOT_OBSERVATORIES[name]} in LAL, not an observatory that "
            f"can be searched. Choose from: {', '.join(sorted(NAMES))}; or give an Interferometer."
        )
    check_choice("detector", name, sorted(NAMES))
    if name in _FROM_LAL:
        import lal

        found = lal.cached_detector_by_prefix[name]
        return Site.of(name, found.response, found.location)
    from bilby.gw.detector import InterferometerList

    arms = InterferometerList([_TRIANGLE if name.startswith(_TRIANGLE) else name])
    [found] = (each for each in arms if each.name == name)
    return Site.of(name, found.detector_tensor, found.vertex)


def as_site(detector: Any, name: str | None = None) -> Site:
    """Return the site of a name, or of a bilby ``Interferometer``, which may get another `name`."""
    if isinstance(detector, Site):
        return detector
    if not hasattr(detector, "detector_tensor"):
        return _named(str(detector))
    site = Site.of(name or detector.name.upper(), detector.detector_tensor, detector.vertex)
    return _named(site.name) if site.is_usual() else site


def network(given: Any) -> dict[str, Any]:
    """Return names or ``Interferometer`` objects by name, with each triangle's three apart."""
    entries: Any = given.split(",") if isinstance(given, str) else given
    found: dict[str, Any] = {}
    for entry in entries if isinstance(entries, Iterable) else [entries]:
        if isinstance(entry, list):  # bilby's triangle
            found |= network(entry)
        elif hasattr(entry, "detector_tensor"):
            if found.setdefault(entry.name.upper(), entry) is not entry:
                raise InputError(f"two detectors are named {entry.name}")
        elif isinstance(entry, str):
            found |= network("ET1,ET2,ET3") if entry == _TRIANGLE else {entry: entry}
        else:
            raise InputError(f"detectors must be a list of names, not {given!r}")
    return dict(sorted(found.items()))


def geometry_attrs(sites: Iterable[Site]) -> dict[str, str]:
    """Return the attribute that records those of `sites` whose name is not enough, if any."""
    unusual = {
        x.name: {
            "tensor": np.round(x.tensor, 8).tolist(),
            "position": np.round(x.position).tolist(),
        }
        for x in sites
        if not x.is_usual()
    }
    return {"geometry": json.dumps(unusual, sort_keys=True)} if unusual else {}


def recorded_sites(names: Iterable[str], attrs: Mapping[Any, Any]) -> tuple[Site, ...]:
    """Return the sites that `geometry_attrs` recorded, or else those that the names stand for."""
    unusual = recorded(attrs, "geometry") or {}
    return tuple(Site.of(x, **unusual[x]) if x in unusual else _named(x) for x in names)


# How real detectors respond to a source.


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
    # With X + iY the wave's axes, F+ + i Fx = (X + iY) D (X + iY) for the response tensor D.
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
