"""Checking a Dataset against the declarations of `gwpopcorn.core.schema`."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.core.errors import InputError, warn
from gwpopcorn.core.schema import (
    EVIDENCE,
    RESULT,
    SCHEMA_VERSION,
    SPECTRA,
    SPECTRA_ATTRIBUTES,
    Variable,
    is_cross_correlation,
    is_result,
    source_of,
)

__all__ = [
    "as_loaded",
    "check_complete",
    "check_evidence",
    "check_result",
    "check_spectra",
    "check_values",
    "check_version",
    "warn_if_blind",
]

_KINDS = {"complex": "fciu", "flag": "biuf", "text": "UOST"}


def check_version(dataset: xr.Dataset) -> None:
    """Raise `InputError` unless this release understands the layout of `dataset`."""
    version = dataset.attrs.get("schema_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(
            f"{source_of(dataset)} has no valid attribute 'schema_version' (found {version!r}); "
            f"gwpopcorn Datasets have schema_version = {SCHEMA_VERSION}"
        )
    if version > SCHEMA_VERSION:
        raise InputError(
            f"{source_of(dataset)} has schema version {version}, and this release reads up to "
            f"version {SCHEMA_VERSION}: upgrade gwpopcorn"
        )


def check_result(result: xr.Dataset) -> None:
    """Raise `InputError` unless `result` is the result of a search."""
    if not isinstance(result, xr.Dataset):
        raise InputError(f"expected the result of a search, not a {type(result).__name__}")
    if not is_result(result):
        raise InputError(f"{source_of(result)} is not the result of a search")
    check_version(result)
    if "closed" in result.attrs:
        raise InputError(
            f"{source_of(result)} is a working file of a run that opens a blind analysis, and only "
            "that run may read it: its results appear when it has finished"
        )
    for variable in RESULT.values():
        # A result without evidence for each segment has no segments to label.
        if variable.required and not variable.coordinate and variable.name not in result:
            raise InputError(f"{source_of(result)} lacks the variable {variable.name!r}")


def warn_if_blind(dataset: xr.Dataset) -> None:
    """Warn before a blind result goes into something that cannot say that it is blind."""
    if "blind" in dataset.attrs:
        warn(f"{source_of(dataset)} is blind: a time slide stands in place of the data")


def check_evidence(evidence: xr.Dataset) -> None:
    """Raise `InputError` unless `evidence` is whole."""
    check_result(evidence)
    source = source_of(evidence)
    for name, variable in EVIDENCE.items():
        if name not in evidence.variables:
            raise InputError(f"{source} lacks the variable {name!r}")
        _check_layout(variable, evidence[name], source)
        if not np.isfinite(evidence[name].values).all():
            raise InputError(f"{source}: {name!r} holds NaN or an infinite value")
    if not evidence["evidence_exposure"].any():
        raise InputError(f"{source} has no segment that counts for anything")


def check_spectra(spectra: xr.Dataset) -> xr.Dataset:
    """Check the layout of a spectra Dataset, without reading its large arrays.

    Returns the Dataset with any dimension restored that a scalar ``sel`` or ``isel`` dropped.
    """
    if not isinstance(spectra, xr.Dataset):
        raise InputError(
            f"expected a spectra Dataset, from compute_spectra, simulate or load, "
            f"not a {type(spectra).__name__}"
        )
    source = source_of(spectra)
    if is_result(spectra):
        advice = ": to search a run again, give its evidence.nc or its folder"
        raise InputError(
            f"{source} holds the result of a search, not spectra"
            + advice * ("run" in spectra.attrs)
        )
    if is_cross_correlation(spectra):
        raise InputError(
            f"{source} holds cross-correlation spectra that are summed over time: give them to "
            "search with the method ssc, or to write_cross_correlation"
        )
    for variable in SPECTRA.values():
        if variable.required and variable.name not in spectra.variables:
            raise InputError(f"{source} lacks the variable {variable.name!r}")
    for name, meaning in SPECTRA_ATTRIBUTES.items():
        if name not in spectra.attrs:
            raise InputError(f"{source} lacks the attribute {name!r} ({meaning})")
    check_version(spectra)
    for name in ("segment_duration", "frequency_resolution"):
        value = spectra.attrs[name]
        if not isinstance(value, int | float | np.number) or not 0 < float(value) < np.inf:
            raise InputError(f"{source}: {name!r} must be a positive number, not {value!r}")
    if spectra.attrs["colocated"] not in (0, 1):
        raise InputError(f"{source}: the attribute 'colocated' must be 0 or 1")

    spectra = _restore_dimensions(as_loaded(spectra))
    for variable in SPECTRA.values():
        if variable.name in spectra.variables:
            _check_layout(variable, spectra[variable.name], source)
    for dim in ("segment", "frequency"):
        if spectra.sizes[dim] == 0:
            raise InputError(f"{source} is empty along {dim!r}")
    spectra.encoding["source"] = source
    return spectra


def as_loaded(dataset: xr.Dataset) -> xr.Dataset:
    """Return a Dataset that plain xarray opened, with the complex numbers it leaves as pairs."""
    for name, array in dataset.data_vars.items():
        if array.dtype.names == ("r", "i"):
            values = array.data["r"] + 1j * array.data["i"]
            dataset = dataset.assign({name: (array.dims, values, array.attrs)})
    return dataset


def check_complete(spectra: xr.Dataset) -> None:
    """Name the cause of the NaN with which concat fills whatever only some parts have."""
    if spectra["n_averages"].isnull().any():
        raise InputError(
            f"{source_of(spectra)} was concatenated from spectra that differ in frequency, which "
            "left NaN: give every part the same f_low, f_high, coarse_grain and notches"
        )


def _restore_dimensions(spectra: xr.Dataset) -> xr.Dataset:
    lost = [
        dim for dim in ("segment", "frequency", "detector", "baseline") if dim not in spectra.dims
    ]
    variables = {name: array for name, array in spectra.variables.items() if name not in lost}
    for name in SPECTRA.keys() & spectra.variables.keys():
        array = spectra.variables[name]
        missing = [dim for dim in SPECTRA[name].dims if dim in lost]
        variables[name] = array.set_dims([*missing, *array.dims]) if missing else array
    coords = {name: variables.pop(name) for name in spectra.coords if name in variables}
    return xr.Dataset(variables, coords, spectra.attrs)


def _check_layout(variable: Variable, array: xr.DataArray, source: str) -> None:
    found, declared = set(array.dims), set(variable.dims)
    # Noise may be the same in every segment, and xr.concat repeats such variables along `segment`.
    if variable.name in ("noise_power", "n_averages", "template_norm"):
        found, declared = found - {"segment"}, declared - {"segment"}
    if found != declared:
        raise InputError(
            f"{source}: {variable.name!r} has dimensions {array.dims}, not {variable.dims}"
        )
    if array.dtype.kind not in _KINDS.get(variable.values, "fiu"):
        raise InputError(
            f"{source}: {variable.name!r} has type {array.dtype}, not {variable.values} values"
        )


def check_values(name: str, values: NDArray[Any], source: str) -> None:
    """Raise `InputError` if `values`, of the spectra variable `name`, break its declaration."""
    rule = SPECTRA[name].values
    # A concat with spectra that have no fine sums fills them with NaN, which a search passes over.
    if rule == "text" or values.size == 0 or name.startswith("fine_"):
        return
    # Any NaN or infinity survives a sum, which is quicker than a test of each value.
    if not np.isfinite(values.sum()):
        fault = "NaN" if np.isnan(values).any() else "an infinite value"
        raise InputError(f"{source}: {name!r} holds {fault}")
    if rule in ("non-negative", "positive") and (lowest := values.min()) <= 0:
        if lowest < 0:
            raise InputError(f"{source}: {name!r} holds a negative value, {lowest:.3g}")
        if rule == "positive":
            hint = " (strain powers underflow in float32)" if values.dtype == np.float32 else ""
            raise InputError(f"{source}: {name!r} holds a zero, but must be positive{hint}")
