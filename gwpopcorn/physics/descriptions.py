"""Spectra, populations and waveforms as records that are equal only if they behave alike.

One of ours is known by its fields. A user's class can hide anything in its methods, so it is also
described by what they return.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from gwpopcorn.core.errors import InputError
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.merger_grid import TabulatedModel
from gwpopcorn.physics.populations import (
    AmplitudeDistribution,
    Population,
    SingleAmplitude,
    UniformInVolume,
)
from gwpopcorn.physics.waveforms import Waveform

__all__ = ["describe", "describe_waveform", "in_full", "rebuilt"]

_POPULATIONS = {
    kind.__name__: kind
    for kind in (AmplitudeDistribution, Cosmological, SingleAmplitude, UniformInVolume)
}

_MEANS = np.array([1e-4, 1e-2, 0.1, 0.5])  # of omega_max: where a population is probed
_POINTS = 513  # in ln omega, for its moments
_FREQUENCIES = np.arange(25.0, 125.0, 25.0)  # Hz: where a waveform is probed


def _is_ours(setting: object) -> bool:
    return type(setting).__module__.startswith("gwpopcorn.")


def _without_address(value: object) -> str:
    """Return `repr` without the memory address, which differs from one job to the next."""
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def _moments(population: Population) -> dict[str, Any]:
    """Return the ends of the support, and the mean and scatter of ln omega, at a few means."""
    omega_burst = population.omega_max * _MEANS
    low, high = (np.broadcast_to(end, _MEANS.shape) for end in population.support(omega_burst))
    omega = np.geomspace(np.maximum(low, 1e-12 * high), high, _POINTS, axis=1)
    weights = np.broadcast_to(population.density(omega, omega_burst[:, None]), omega.shape)
    weights = weights / np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    mean = np.sum(weights * np.log(omega), axis=1)
    variance = np.sum(weights * (np.log(omega) - mean[:, None]) ** 2, axis=1)
    return {
        "omega_max": population.omega_max,
        "faintest": low,
        "loudest": high,
        "mean_ln_omega": mean,
        "sigma_ln_omega": np.sqrt(variance).round(12),
    }


def describe(setting: object) -> dict[str, Any]:
    """Return a spectrum or a population as plain data."""
    values = getattr(setting, "_description", {}) if _is_ours(setting) else {}
    if not values and is_dataclass(setting) and not isinstance(setting, type):
        values = asdict(setting)
    if not _is_ours(setting) and isinstance(setting, Population):
        values |= _moments(setting)
    text = json.dumps(
        {"kind": type(setting).__name__, **values},
        default=lambda x: x.tolist() if hasattr(x, "tolist") else _without_address(x),
    )
    return dict(json.loads(text))


def in_full(population: Any) -> Any:
    """Return a population as plain data, from which `rebuilt` makes it again.

    A model of gwpopulation's is code, which a file must not hold, so its values on the grid of
    masses and redshifts stand for it. A class of the user's own gets a hash, and cannot be rebuilt.
    """
    if population is None or isinstance(population, str):
        return population
    if not _is_ours(population):
        from dask.tokenize import tokenize

        return describe(population) | {"hash": tokenize(population)}
    model = population._grid.model if isinstance(population, Cosmological) else None
    tables = {"model": model.tabulated(*population._grid.model_axes)} if model else {}
    return describe(population) | tables


def rebuilt(record: Any) -> Any:
    """Invert `in_full`, or raise `InputError` if the `record` does not hold all of a population."""
    if not isinstance(record, Mapping):
        return record
    fields = dict(record)
    kind, model = fields.pop("kind"), fields.get("model")
    if kind not in _POPULATIONS or "hash" in fields or (model and "values" not in model):
        raise InputError(f"a {kind} with code of your own is not kept in files")
    fields |= {name: np.array(x) for name, x in fields.items() if isinstance(x, list)}
    if model:
        names = [f"{name}, tabulated" for name in model["models"]]
        fields["model"] = list(map(TabulatedModel, names, model["values"]))
    return _POPULATIONS[kind](**fields)


def describe_waveform(waveform: Waveform) -> str:
    """Return a waveform's `repr`, and for a user's class its h+(f) at a few frequencies."""
    if _is_ours(waveform):
        return repr(waveform)
    strain = ", ".join(f"{value:.5g}" for value in waveform.frequency_domain(_FREQUENCIES)[0])
    return f"{_without_address(waveform)} with h+ = ({strain})"
