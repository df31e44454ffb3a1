"""Cross-correlation spectra: the LVK's text files, pygwb's npz files, and our own SSC results.

Each is the narrow-band estimator C(f) of Ω(f), with its standard deviation σ(f): Eqs. (3) and (4)
of arXiv:2101.12130. Where a baseline has no data, C is 0 and σ is infinite.
"""

import os
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gwpopcorn.core import schema
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError, check_choice, check_number, warn
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.units import accepts_units
from gwpopcorn.core.validation import warn_if_blind
from gwpopcorn.io.files import PathLike, atomic_write, check_readable, check_writable, format_of
from gwpopcorn.io.netcdf import is_gwpopcorn_file, load
from gwpopcorn.io.outputs import check_export
from gwpopcorn.io.text import Text, first_lines, parse_table
from gwpopcorn.physics.spectrum import PLANCK_2018

__all__ = [
    "Estimator",
    "estimators_of",
    "holds_cross_correlation",
    "read_cross_correlation",
    "stacked_fields",
    "write_cross_correlation",
]

_DIMS = ("cross_baseline", "cross_frequency")
_PYGWB_START, _PYGWB_STEP, _PYGWB_SIZE = 20.0, 1 / 32, 54_593  # its default frequencies, in Hz
_WEIGHTING = re.compile(r"alpha_(-?\d+(?:\.\d+)?)_fref_(\d+(?:\.\d+)?)")
_PAIR = re.compile(r"(?<![A-Za-z0-9])([HLVKG])1?[-_]?(?!\1)([HLVKG])1?(?![A-Za-z0-9])")
_OUR_HEADER = re.compile(r"^# baseline (.+); H0 = (\S+) km/s/Mpc\s*$", re.MULTILINE)
_MISMATCH = 0.02  # of sigma, between pygwb's own total and that of its spectrum


@dataclass(frozen=True, eq=False)
class Estimator:
    """One baseline's C and σ, in one stretch of time, and the file that they came from."""

    name: str
    source: str
    frequency: FloatArray
    estimate: FloatArray
    sigma: FloatArray

    def scaled(self, factor: FloatArray | float) -> "Estimator":
        """Return it with Ω in other units."""
        return replace(self, estimate=self.estimate * factor, sigma=self.sigma * factor)

    def checked(self) -> "Estimator":
        """Return it in order of frequency with 0 in its notches, or raise `InputError`."""
        order = np.argsort(self.frequency, kind="stable")
        f, c, sigma = self.frequency[order], self.estimate[order], self.sigma[order]
        used = sigma != np.inf
        for faulty, cause in (
            (~np.isfinite(f) | (f < 0) | (used & (f == 0)), "the frequency is not positive"),
            (np.r_[False, np.diff(f) == 0], "the frequency is repeated"),
            (~(sigma > 0), "sigma must be positive, or inf in a notch"),
            (used & ~np.isfinite(c), "the estimate is not finite"),
        ):
            if faulty.any():
                raise InputError(f"{self.source}, at {f[faulty.argmax()]:g} Hz: {cause}")
        if not used.any():
            raise InputError(f"{self.source} has no frequency that is not notched")
        kept = f > 0
        return Estimator(self.name, self.source, f[kept], np.where(used, c, 0)[kept], sigma[kept])


def _baseline(path: Path) -> str:
    pair = _PAIR.search(path.name)
    return f"{pair[1]}1-{pair[2]}1" if pair else path.stem


def _from_text(path: Path, hubble_constant: float) -> Estimator:
    table = parse_table(text := Text.read(path))
    if table.values.shape[1] != 3:
        raise InputError(
            f"{path} must have three columns, frequency, C(f) and sigma(f), "
            f"not {table.values.shape[1] if table.lines else 'comments alone'}"
        )
    ours = _OUR_HEADER.search(text.content[:1000])
    found = Estimator(ours[1] if ours else _baseline(path), str(path), *table.values.T)
    return found.scaled((float(ours[2]) / hubble_constant) ** 2) if ours else found


def _pygwb_weighting(path: Path, alpha: float | None, f_ref: float | None) -> tuple[float, float]:
    if named := _WEIGHTING.search(path.name):
        # pygwb's names give alpha to one decimal.
        alpha = (2 / 3 if named[1] == "0.7" else float(named[1])) if alpha is None else alpha
        f_ref = float(named[2]) if f_ref is None else f_ref
    if alpha is None or (alpha and f_ref is None):
        raise InputError(
            f"{path} does not say which power law pygwb weighted it for: give read_cross_"
            "correlation its alpha and f_ref, or put them in the name, as in alpha_0_fref_25"
        )
    return alpha, f_ref or 1.0


def _from_pygwb(path: Path, alpha: float | None, f_ref: float | None, frequency: Any) -> Estimator:
    try:
        with np.load(path) as file:
            if missing := [
                x for x in ("point_estimate_spectrum", "sigma_spectrum") if x not in file
            ]:
                raise InputError(f"{path} is not one of pygwb's spectra: it has no {missing[0]}")
            y, sigma = file["point_estimate_spectrum"].real, file["sigma_spectrum"].astype(float)
            frequency = file.get("frequencies", frequency)
            mask, total = (
                file.get("frequency_mask", True),
                file.get("sigma_estimate", file.get("sigma")),
            )
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is truncated or damaged ({error})") from error
    if frequency is None:
        frequency = _PYGWB_START + _PYGWB_STEP * np.arange(y.size)
        if y.size != _PYGWB_SIZE:
            warn(
                f"{path} stores no frequencies, so they are taken to run from 20 Hz in steps of "
                "1/32 Hz: if they do not, give read_cross_correlation the argument frequency"
            )
    frequency = np.asarray(frequency, float)
    if y.ndim != 1 or not y.shape == sigma.shape == frequency.shape:
        raise InputError(f"{path} has {y.size} estimates, but {frequency.size} frequencies")
    sigma = np.where(
        np.logical_and(mask, sigma != 0), sigma, np.inf
    )  # pygwb's two marks of no data
    found = Estimator(_baseline(path), str(path), frequency, y, sigma).checked()
    ours = np.sum(found.sigma**-2) ** -0.5
    if total is not None and np.size(total) == 1 and not abs(ours / total - 1) < _MISMATCH:
        warn(
            f"{path} gives sigma = {total:.3g}, but its spectrum gives {ours:.3g}: it may lack "
            "the notches that pygwb applied"
        )
    alpha, f_ref = _pygwb_weighting(path, alpha, f_ref)
    return found.scaled((found.frequency / f_ref) ** alpha)


def estimators_of(data: xr.Dataset, hubble_constant: float) -> list[Estimator]:
    """Return those of `read_cross_correlation`'s Dataset or of SSC's result, for this H0."""
    source = schema.source_of(data)
    if "cross_correlation" in data:
        names = ("cross_correlation", "cross_correlation_sigma", *_DIMS)
        data = data[list(names[:2])].rename(dict(zip(names, schema.CROSS_CORRELATION, strict=True)))
    elif not schema.is_cross_correlation(data):
        raise InputError(f"{source} has no estimate by frequency: search its spectra with SSC")
    data = data.expand_dims([dim for dim in ("baseline", "frequency") if dim not in data.dims])
    factor = (data.attrs.get("hubble_constant", hubble_constant) / hubble_constant) ** 2
    sources = recorded(data.attrs, "sources", {})
    rows = (data[name].transpose("baseline", "frequency").values for name in ("estimate", "sigma"))
    found = [
        Estimator(str(name), sources.get(name, source), data["frequency"].values, c, sigma)
        for name, c, sigma in zip(data["baseline"].values, *rows, strict=True)
    ]
    if all((x.sigma == np.inf).all() for x in found):
        raise InputError(f"{source} has no frequency that is not notched")
    return [x.checked().scaled(factor) for x in found if (x.sigma != np.inf).any()]


def stacked_fields(each: Sequence[Estimator]) -> tuple[list[Any], dict[str, str]]:
    """Return C, σ, the baselines and the frequencies of them all, and each one's source."""
    frequency = np.unique(np.concatenate([x.frequency for x in each]))
    estimate, sigma = (
        np.zeros((len(each), len(frequency))),
        np.full((len(each), len(frequency)), np.inf),
    )
    names, sources = [x.name for x in each], {}
    for row, own in enumerate(each):
        columns = np.searchsorted(frequency, own.frequency)
        estimate[row, columns], sigma[row, columns] = own.estimate, own.sigma
        for other in range(row):
            if np.allclose(sigma[row], sigma[other], 1e-9, 0) and np.allclose(
                estimate[row], estimate[other], 1e-9, 0
            ):
                raise InputError(f"{each[other].source} and {own.source} hold the same data")
        repeats = names[:row].count(own.name)
        name = f"{own.name} ({repeats + 1})" if repeats else own.name
        while name in sources:
            name += "'"
        sources[name] = own.source
    return [estimate, sigma, list(sources), frequency], sources


@accepts_units
def read_cross_correlation(
    paths: PathLike | xr.Dataset | Iterable[PathLike | xr.Dataset],
    *,
    alpha: float | None = None,
    f_ref: float | None = None,
    frequency: ArrayLike | None = None,
    hubble_constant: float = PLANCK_2018,
) -> xr.Dataset:
    """Read published cross-correlation spectra, for SSC to search.

    Parameters
    ----------
    paths
        The LVK's text files of frequency, C(f) and sigma(f); the npz files of ``pygwb_pipe`` or
        ``pygwb_combine``; or SSC's results, or their files. They must be of different baselines or
        times, which cannot be checked.
    alpha, f_ref
        The power law that pygwb weighted its spectra for. By default the file's name says.
    frequency
        For an npz file that stores none. By default they run from 20 Hz in steps of 1/32 Hz.
    hubble_constant
        The one that the files assume, in km/s/Mpc, where they do not say.

    Returns
    -------
    xarray.Dataset
        ``estimate`` and ``sigma`` of Ω(f), by ``baseline`` and ``frequency``. Each file is a
        baseline, in the order given. ``sigma`` is infinite in a notch.

    Raises
    ------
    InputError
        If a file is none of these, or is given twice.
    """
    check_number("hubble_constant", hubble_constant, positive=True)
    entries = [paths] if isinstance(paths, str | os.PathLike | xr.Dataset) else list(paths)
    each: list[Estimator] = []
    for entry in entries:
        if isinstance(entry, xr.Dataset):
            each += estimators_of(entry, hubble_constant)
        elif is_gwpopcorn_file(path := check_readable(entry)):
            each += estimators_of(load(path), hubble_constant)
        elif format_of(path) == "a zip archive":
            each.append(_from_pygwb(path, alpha, f_ref, frequency))
        else:
            each.append(_from_text(path, hubble_constant).checked())
    if not each:
        raise InputError("no cross-correlation spectra were given")
    values, sources = stacked_fields(each)
    fields = dict(zip(schema.CROSS_CORRELATION, values, strict=True))
    attrs = {"hubble_constant": float(hubble_constant), "sources": sources}
    data = schema.build(schema.CROSS_CORRELATION, fields, attrs)
    data.encoding["source"] = ", ".join(dict.fromkeys(sources.values()))
    return data


def holds_cross_correlation(path: Path) -> bool:
    """Tell pygwb's or the LVK's spectra from strain, which as text starts with a GPS time."""
    if (kind := format_of(path)) != "text":
        return kind == "a zip archive" and path.suffix == ".npz"
    try:
        rows = parse_table(Text(path, "\n".join(first_lines(path)[:20]))).values
    except InputError:
        return False
    return rows.shape[1] == 3 and bool(np.all((rows[:, 0] < 1e5) & (rows[:, 2] > 0)))


def _mean(each: Sequence[Estimator]) -> tuple[FloatArray, FloatArray, FloatArray]:
    (estimate, sigma, _, frequency), _ = stacked_fields(each)
    precision = np.sum(weights := sigma**-2.0, axis=0)
    with np.errstate(divide="ignore"):
        return (
            frequency,
            np.sum(weights * estimate, 0) / np.where(precision, precision, 1),
            precision**-0.5,
        )


def write_cross_correlation(
    result: xr.Dataset, path: PathLike, baseline: str | None = None
) -> None:
    """Write SSC's estimate by frequency in the LVK's three columns: frequency, C(f) and sigma(f).

    Parameters
    ----------
    result
        From `search` with SSC, `combine` or `load`; or from `read_cross_correlation`.
    path
        The text file.
    baseline
        Such as ``"H1-L1"``. By default it is the inverse-variance mean of them all.

    Raises
    ------
    InputError
        If `result` has no such estimate, or the file cannot be written.
    """
    attrs: Mapping[Any, Any] = getattr(result, "attrs", {})
    if not isinstance(result, xr.Dataset):
        raise InputError(f"expected the result of a search, not a {type(result).__name__}")
    each = estimators_of(result, hubble_constant := attrs.get("hubble_constant", PLANCK_2018))
    if baseline is not None:
        check_choice("baseline", baseline, [x.name for x in each])
        each = [x for x in each if x.name == baseline]
    check_export(path, result)
    check_writable(path, inputs=[x.source for x in each])
    warn_if_blind(result)
    header = (
        "Frequency [Hz]\tC(f)\tsigma(f)\n"
        f"baseline {'+'.join(x.name for x in each)}; H0 = {hubble_constant} km/s/Mpc"
    )
    with atomic_write(path) as temporary:
        np.savetxt(temporary, np.transpose(_mean(each)), delimiter="\t", header=header)
