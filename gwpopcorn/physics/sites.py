"""Where a detector is and how its arms lie: from LAL, from bilby, or as spectra recorded it."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gwpopcorn.errors import InputError, check_choice

__all__ = ["NAMES", "Site", "as_site", "geometry_attrs", "network", "recorded_sites"]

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
        return np.allclose(self.tensor, usual.tensor, 0, 1e-6) and np.allclose(
            self.position, usual.position, 0, 1
        )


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
    [own] = (each for each in arms if each.name == name)
    return Site.of(name, own.detector_tensor, own.vertex)


def as_site(detector: Any, name: str | None = None) -> Site:
    """Return the site of a name, or of a bilby ``Interferometer``, which may get another `name`."""
    if isinstance(detector, Site):
        return detector
    if not hasattr(detector, "detector_tensor"):
        return _named(str(detector))
    own = Site.of(name or detector.name.upper(), detector.detector_tensor, detector.vertex)
    return _named(own.name) if own.is_usual() else own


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
            found |= {x: x for x in ([entry + n for n in "123"] if entry == _TRIANGLE else [entry])}
        else:
            raise InputError(f"detectors must be a list of names, not {given!r}")
    return dict(sorted(found.items()))


def geometry_attrs(sites: Iterable[Site]) -> dict[str, str]:
    """Return the attribute that records those of `sites` whose name is not enough, if any."""
    own = {
        x.name: {
            "tensor": np.round(x.tensor, 8).tolist(),
            "position": np.round(x.position).tolist(),
        }
        for x in sites
        if not x.is_usual()
    }
    return {"geometry": json.dumps(own, sort_keys=True)} if own else {}


def recorded_sites(names: Iterable[str], attrs: Mapping[Any, Any]) -> tuple[Site, ...]:
    """Return the sites that `geometry_attrs` recorded, or else those that the names stand for."""
    own = json.loads(attrs.get("geometry") or "{}")
    return tuple(Site.of(x, **own[x]) if x in own else _named(x) for x in names)
