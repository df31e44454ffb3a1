"""Reading the argument ``population_samples``: a table, a file of one, or a result of bilby's."""

import difflib
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from gwpopcorn.core.errors import InputError, cause_of, warn
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.io.columns import key_of, read_columns
from gwpopcorn.io.files import check_readable, format_of, unread_format
from gwpopcorn.io.text import Text, first_lines
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.physics.cosmological import Cosmological
from gwpopcorn.physics.population_samples import (
    GWPOPULATION_NAMES,
    GWTC_3,
    PopulationSamples,
    gwtc3_samples,
    in_our_names,
)

__all__ = ["as_population_samples"]

_MOST = 500  # samples. Each costs a table of ln L, and more would move an interval by under 5%.
_FIELDS = tuple(each.name for each in fields(BinaryPopulation) if each.type is not str)
_OF_REDSHIFTS = ("rate_rise", "rate_fall", "z_peak")
_SIMILARITY = 0.85  # of difflib, above which a column looks like a slip for a parameter

_Table = tuple[list[str], Callable[[str], FloatArray]]
"""The names of the columns, and what reads one."""


def _in_memory(given: Any, source: str) -> _Table:
    table = getattr(given, "posterior", given)
    names = table if isinstance(table, Mapping) else getattr(table, "columns", None)
    if (names := getattr(getattr(table, "dtype", None), "names", None) or names) is None:
        raise InputError(
            f"{source} must be a table with named columns, a file of one, a bilby result or "
            f"{GWTC_3!r}, not a {type(given).__name__}"
        )

    def column(name: str) -> FloatArray:
        try:
            values = np.atleast_1d(np.asarray(table[name], dtype=float))
        except (TypeError, ValueError):
            raise InputError(f"{source}: the column {name} does not hold numbers") from None
        if values.ndim > 1 or not np.isfinite(values).all():
            raise InputError(f"{source}: the column {name} must have one finite number in each row")
        return values

    return [name for name in names if isinstance(name, str)], column


def _in_file(path: Path, keys: Mapping[str, str]) -> _Table:
    if (kind := format_of(path)) not in ("text", "HDF5"):
        raise unread_format(path, kind, "a text table, or a bilby result in JSON or HDF5")
    if kind == "text" and not "".join(first_lines(path)).lstrip().startswith("{"):
        table = read_columns(Text.read(path), keys)
        return (table.header, table.numbers) if table else ([], np.array)
    from bilby.core.result import read_in_result

    try:
        result = read_in_result(str(path), extension="json" if kind == "text" else "hdf5")
    except Exception as error:  # bilby raises many kinds
        raise InputError(f"{path} cannot be read as a bilby result: {cause_of(error)}") from error
    return _in_memory(result, str(path))


def _check_others(others: list[str], known: list[str], source: str) -> None:
    """Refuse weights, and warn of the columns that look like parameters of another model."""
    if weights := [name for name in others if re.fullmatch("(ln|log)?weights?", key_of(name))]:
        raise InputError(f"{source} has the column {weights[0]}: give equally weighted samples")
    if doubtful := [
        name
        for name in others
        if re.sub(r"_?\d+$", "", name) in known
        or difflib.get_close_matches(name, known, 1, _SIMILARITY)
    ]:
        # The LVK's papers call the rise kappa, but gwpopulation's kappa goes with its gamma.
        meant = {
            x: ["rate_rise"] if x == "kappa" else difflib.get_close_matches(x, known, 1)
            for x in doubtful
        }
        advice = "".join(
            f"If {x} stands for {y[0]}, rename it. "
            for x, y in meant.items()
            if y and y[0] not in (x, re.sub(r"_?\d+$", "", x))
        )
        warn(
            f"{source}: the population has no parameter {', '.join(doubtful)}, so that is not "
            f"used. {advice}If the samples are of another model, give it as Cosmological(model=...)"
        )


def _effective(names: list[str], population: Cosmological) -> list[str]:
    """Return those of `names` that the population's model does not replace."""
    if (model := population._grid.model) is None:
        return names
    masses, _, redshifts = model.density(*population._grid.model_axes).shape
    of_masses = [x for x in GWPOPULATION_NAMES.values() if x not in _OF_REDSHIFTS]
    replaced = {*of_masses * (masses > 1), *_OF_REDSHIFTS * (redshifts > 1)}
    return [name for name in names if name in model.parameters or name not in replaced]


def as_population_samples(given: Any, population: Cosmological) -> PopulationSamples:
    """Return the samples of those parameters that `population` has. Other columns are not read."""
    if isinstance(given, str) and key_of(given) == key_of(GWTC_3):
        given = gwtc3_samples()
    if isinstance(given, PopulationSamples):
        if unused := sorted(set(given.names) - set(_effective(list(given.names), population))):
            raise InputError(
                f"{given.source} has samples of {unused[0]}, which the population's model replaces"
            )
        return given
    own, is_file = list(population.parameters or ()), isinstance(given, str | os.PathLike)
    known = [*_FIELDS, *GWPOPULATION_NAMES, "kappa", *own]
    keys, source = {key_of(x): x for x in known}, str(given) if is_file else "population_samples"
    header, column = _in_file(check_readable(given), keys) if is_file else _in_memory(given, source)
    found = [(x if x in own else keys[key_of(x)], x) for x in header if key_of(x) in keys]
    columns = in_our_names({name: column(title) for name, title in found}, own)
    if len(columns) < len(found):
        raise InputError(
            f"{source} has two columns for one parameter, among {', '.join(x for _, x in found)}"
        )
    used = _effective([name for name in columns if name in (*_FIELDS, *own)], population)
    if not used:
        raise InputError(
            f"{source} has no column for a parameter of the population, such as "
            f"{', '.join(own[:3]) or 'rate_rise, mass_index, or lamb and alpha of gwpopulation'}"
        )
    others = [x for x in header if key_of(x) not in keys] + [x for x in columns if x not in used]
    _check_others(others, known, source)
    if len(counts := {len(columns[name]) for name in used}) > 1 or not (count := counts.pop()):
        raise InputError(f"{source} must have one row or more, and as many in every column")
    rows = np.sort(np.random.default_rng(0).permutation(count)[:_MOST])
    samples = PopulationSamples.of({name: columns[name][rows] for name in used}, source)
    for row, shape in zip(rows, samples.shapes, strict=True):
        try:
            population._reshaped(shape)
        except InputError as error:
            raise InputError(f"{source}, sample {row + 1}: {error}") from error
    return samples
