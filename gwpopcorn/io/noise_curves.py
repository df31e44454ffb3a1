"""Known noise curves, from numbers, arrays, series, names or files."""

import math
import os
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from gwpopcorn.core.errors import InputError, check_choice
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.units import plain
from gwpopcorn.io.files import (
    PathLike,
    check_inflation,
    check_readable,
    format_of,
    open_hdf5,
    unread_format,
)
from gwpopcorn.io.text import read_table

__all__ = ["USUAL_CURVES", "NoiseCurve", "is_curve", "named_curve", "noise_curve"]

# Published noise curves by name, from the files and models that bilby and PyCBC ship.

USUAL_CURVES = {
    "H1": "aLIGO_O4_high",
    "L1": "aLIGO_O4_high",
    "V1": "AdVO4T1800545",
    "K1": "KAGRA25MpcT1800545",
    "A1": "Aplus",
    "CE": "CE",
    "GEO600": "GEO600_S6e",
    "NEMO": "NEMO",
    **dict.fromkeys(("ET1", "ET2", "ET3"), "ET_D"),
}
"""Each detector's projected sensitivity in the fourth observing run, or else bilby's for it."""

# Where PyCBC's models are tabulated, in Hz.
_LOWEST, _HIGHEST, _STEP = 3.0, 8192.0, 0.125


def _bilby_files() -> dict[str, Path]:
    # Found without importing bilby, which takes seconds.
    spec = find_spec("bilby")
    if spec is None or spec.origin is None:
        return {}
    files = sorted(Path(spec.origin).parent.glob("gw/detector/noise_curves/*_[ap]sd.txt"))
    return {path.stem[: -len("_asd")]: path for path in files}


def curve_names() -> list[str]:
    """Return the names that `named_curve` takes."""
    from pycbc.psd import analytical

    return [*_bilby_files(), *analytical.get_lalsim_psd_list()]


@cache
def named_curve(name: str) -> tuple[FloatArray, FloatArray]:
    """Return the frequencies, in Hz, and the one-sided PSD, in 1/Hz, of a published curve.

    Parameters
    ----------
    name
        One of bilby's files without its ending, such as ``"aLIGO_O4_high"`` or ``"Aplus"``, or
        one of PyCBC's models of a ground-based detector, such as ``"aLIGOZeroDetHighPower"``.

    Raises
    ------
    InputError
        If neither library has a curve of that name.
    """
    files = _bilby_files()
    if name in files:
        frequency, values = np.loadtxt(files[name], usecols=(0, 1), unpack=True)
        psd = values**2 if files[name].stem.endswith("_asd") else values
    else:
        from pycbc.psd import analytical

        check_choice("noise curve", name, curve_names())
        series = analytical.from_string(name, round(_HIGHEST / _STEP) + 2, _STEP, _LOWEST)
        frequency, psd = series.sample_frequencies.numpy(), series.numpy()
    usable = np.isfinite(psd) & (psd > 0)
    table = np.array([frequency[usable], psd[usable]])
    table.flags.writeable = False  # every caller shares it
    return table[0], table[1]


# Noise curves in the binary and XML files of gwpy, PyCBC and LAL.


def read_curve(path: Path, kind: str, detector: str) -> Any:
    """Return a library's series, or a pair of arrays, from a file of the format `kind`."""
    readers = {"HDF5": _from_hdf5, "XML": _from_xml, "a NumPy array": _from_array}
    readers["a zip archive"] = _from_arrays
    if kind not in readers:
        raise unread_format(
            path, kind, "two columns of text, or a series in HDF5, XML, .npy or .npz"
        )
    try:
        curves = readers[kind](path)
    except InputError:
        raise
    except Exception as error:  # each parser has errors of its own
        raise InputError(f"{path} cannot be read as a noise curve in {kind} ({error})") from error
    own = {name: x for name, x in curves.items() if detector in name.upper()} or curves
    if not own:
        raise InputError(f"{path} is {kind}, but holds no frequency series")
    if len(own) > 1:
        raise InputError(
            f"{path} holds {len(own)} curves that could be {detector}'s, such as "
            f"{' and '.join(list(own)[:2])}: read the one that you want, and give the series"
        )
    return own.popitem()[1]


def _from_array(path: Path) -> dict[str, Any]:
    rows = np.load(path, mmap_mode="r")
    return {"": np.array(rows.T if rows.shape[1] == 2 else rows)} if rows.ndim == 2 else {}


def _from_arrays(path: Path) -> dict[str, Any]:
    """Read a .npz file that has an array ``frequency``, and one for each curve."""
    with np.load(path) as arrays:
        check_inflation(path, sum(each.file_size for each in arrays.zip.infolist()))
        curves = dict(arrays)
    if len(axes := [name for name in curves if name.lower().startswith("freq")]) != 1:
        raise unread_format(path, "a zip archive", "a .npz file with one array named frequency")
    frequency = curves.pop(axes[0])
    return {name: (frequency, x) for name, x in curves.items() if x.shape == frequency.shape}


def _from_xml(path: Path) -> dict[str, Any]:
    from igwn_ligolw import utils
    from lal import series

    document = utils.load_filename(str(path), contenthandler=series.PSDContentHandler)
    return dict(series.read_psd_xmldoc(document, root_name=None))


def _from_hdf5(path: Path) -> dict[str, Any]:
    import h5py
    from gwpy.frequencyseries import FrequencySeries

    found: dict[str, Any] = {}

    def collect(location: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.ndim != 1:
            return
        check_inflation(path, item.nbytes)
        if "delta_f" in item.attrs:
            # PyCBC's pipelines scale the strain, to suit single precision.
            scale = float(file.attrs.get("dynamic_range_factor", 1)) ** 2
            found[location] = (
                np.arange(len(item)) * item.attrs["delta_f"],
                item[()].astype(float) / scale,
            )
        elif "dx" in item.attrs and "Hz" in str(item.attrs.get("xunit", "Hz")):
            found[location] = FrequencySeries.read(file, path=location, format="hdf5")

    with open_hdf5(path) as file:
        file.visititems(collect)
    return found


# A curve in any of its forms.

# Detectors have an ASD within a few decades of 1e-23 /sqrt(Hz), and a PSD of its square.
_LARGEST_PSD = 1e-30
_LARGEST_ASD = 1e-15
# No real line stands this far above the rest of a curve, but filler such as 1.0 does.
_FILLER_RATIO = 1e20
_ARTICLES = {"asd": "an ASD", "psd": "a PSD"}


@dataclass(frozen=True, eq=False)
class NoiseCurve:
    """A one-sided PSD, in 1/Hz, tabulated at increasing frequencies.

    The `remark` tells of any guess that was made in reading it.
    """

    frequencies: FloatArray
    psd: FloatArray
    remark: str = ""

    def __call__(self, frequencies: FloatArray) -> FloatArray:
        """Interpolate the logarithm of the PSD, holding the end values beyond the table."""
        return np.exp(np.interp(frequencies, self.frequencies, np.log(self.psd)))


def _is_name(given: Any) -> bool:
    return (
        isinstance(given, str) and given.replace("_", "").isalnum() and not os.path.lexists(given)
    )


def is_curve(text: str) -> bool:
    """Tell a curve's file or name from the name of a way to estimate the noise."""
    if text in ("local", "stationary", "white"):
        return False
    return not _is_name(text) or text in curve_names()


def noise_curve(
    given: Any, detector: str, f_min: float, f_max: float, kind: str | None = None
) -> float | NoiseCurve:
    """Interpret what a user gave as the noise of `detector`, needed from `f_min` to `f_max` Hz.

    Parameters
    ----------
    given
        A constant PSD, a gwpy or PyCBC ``FrequencySeries``, a bilby ``PowerSpectralDensity``,
        a pair of arrays (frequencies, PSD), a published curve's name, or a file of an ASD or PSD.
    kind
        ``"asd"`` or ``"psd"``. By default a file's values decide, or else the unit.

    Raises
    ------
    InputError
        If it is none of these, or is not positive throughout the band.
    """
    source = f"the noise of {detector}"
    if _is_name(given):
        return _covering(*named_curve(given), f"the curve {given}", f_min, f_max)
    if isinstance(given, str | os.PathLike):
        path = check_readable(given)
        if (layout := format_of(path)) == "text":
            (frequencies, values), stated = _read_text(given, f_min, f_max), None
        else:
            (frequencies, values), stated = _plain_numbers(
                read_curve(path, layout, detector), str(given)
            )
        if np.iscomplexobj(values):
            raise InputError(f"{given} holds complex values, so it is not a noise curve")
        if kind and stated and kind != stated:
            raise InputError(f"{given} is {_ARTICLES[stated]}, but was given as {_ARTICLES[kind]}")
        kind, values = kind or stated, np.asarray(values, float)
        found = kind or _kind_by_size(given, frequencies, values, f_min, f_max)
        psd = values * np.abs(values) if found == "asd" else values
        remark = "" if kind else f"{given} was read as {_ARTICLES[found]}, going by its values"
        return replace(_covering(frequencies, psd, str(given), f_min, f_max), remark=remark)
    given, stated = _plain_numbers(given, source)
    if kind and stated and kind != stated:
        raise InputError(f"{source} is {_ARTICLES[stated]}, but was given as {_ARTICLES[kind]}")
    kind = kind or stated
    try:
        table = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim == 0:
        if not 0 < table < np.inf:
            raise InputError(f"{source} must be a positive PSD, not {given!r}")
        return float(table) ** 2 if kind == "asd" else float(table)
    table = table.T if table.shape[1:] == (2,) and len(table) > 2 else table
    if table.ndim != 2 or len(table) != 2:
        raise InputError(
            f"{source} must be a constant PSD, a gwpy FrequencySeries, a pair of arrays "
            f"(frequencies, PSD) of one length, or the path of a file"
        )
    psd = table[1] * np.abs(table[1]) if kind == "asd" else table[1]
    curve = _covering(table[0], psd, source, f_min, f_max)
    if not kind and _LARGEST_PSD < curve(np.array(f_min + f_max) / 2) < _LARGEST_ASD:
        return replace(curve, remark="it was taken as a PSD, but has the size of an ASD")
    return curve


def _plain_numbers(given: Any, source: str) -> tuple[Any, str | None]:
    """Return a number or a pair of arrays with no units, and the kind if `given` states it."""
    if hasattr(type(given), "psd_array"):
        return (given.frequency_array, given.psd_array), "psd"
    if hasattr(type(given), "sample_frequencies"):
        return (given.sample_frequencies.numpy(), given.numpy()), None
    if hasattr(given, "deltaF"):  # LAL's
        return (given.f0 + given.deltaF * np.arange(given.data.length), given.data.data), None
    if hasattr(given, "iloc") and (given.ndim == 1 or given.shape[1] == 1):  # pandas's
        return (given.index.to_numpy(), given.to_numpy().ravel()), None
    if hasattr(given, "frequencies") and hasattr(given, "unit"):
        given = (given.frequencies, given)
    if isinstance(given, list | tuple) and len(given) == 2:
        values, kind = _without_unit(given[1], source)
        return (plain("frequency", given[0]), values), kind
    return _without_unit(given, source)


def _without_unit(values: Any, source: str) -> tuple[Any, str | None]:
    if not hasattr(values, "unit"):
        return values, None
    from astropy import units

    # gwpy's "strain" is a pure number that astropy cannot cancel.
    parts = zip(values.unit.bases, values.unit.powers, strict=True)
    unit = math.prod((x**n for x, n in parts if str(x) != "strain"), start=units.Unit(1))
    for kind, wanted in ((None, units.Unit(1)), ("psd", units.Hz**-1), ("asd", units.Hz**-0.5)):
        if unit.is_equivalent(wanted):
            return values.value * values.unit.scale * unit.to(wanted), kind
    raise InputError(f"{source} is in {values.unit}, not in 1/Hz or 1/sqrt(Hz)")


def _read_text(path: PathLike, f_min: float, f_max: float) -> tuple[FloatArray, FloatArray]:
    table = read_table(path)
    if not table.lines:
        raise InputError(f"{path} holds only comments")
    if table.values.shape[1] != 2:
        raise table.text.error(
            table.lines[0],
            f"a curve must have two columns, frequency and ASD or PSD, not {table.values.shape[1]}",
        )
    frequencies, values = table.values.T
    table.refuse(~np.isfinite(frequencies), "the frequency is not finite")
    # Rounding may repeat a frequency on the next line. Further down, it is a second curve.
    order = np.argsort(frequencies, kind="stable")
    repeated = np.zeros(len(order), dtype=bool)
    repeated[order[1:]] = (np.diff(frequencies[order]) == 0) & (
        values[order[1:]] != values[order[:-1]]
    )
    repeated[1:] &= frequencies[1:] != frequencies[:-1]
    table.refuse(
        repeated & (frequencies >= f_min) & (frequencies <= f_max),
        "an earlier line gives this frequency a different value",
    )
    return frequencies, values


def _kind_by_size(
    path: PathLike, frequencies: FloatArray, values: FloatArray, f_min: float, f_max: float
) -> str:
    usable = np.isfinite(values) & (values > 0)
    in_band = values[usable & (frequencies >= f_min) & (frequencies <= f_max)]
    typical = np.median(in_band if in_band.size else values[usable]) if usable.any() else 0
    if typical > _LARGEST_ASD:
        raise InputError(
            f"{path} has values near {typical:.2g} between {f_min:g} and {f_max:g} Hz, which is "
            f"neither the ASD nor the PSD of a detector. "
            f"To use it, set noise_kind (--noise-kind)."
        )
    return "asd" if typical > _LARGEST_PSD else "psd"


def _covering(
    frequencies: FloatArray, psd: FloatArray, source: str, f_min: float, f_max: float
) -> NoiseCurve:
    """Drop zeros and filler outside the band, and refuse any inside it."""
    order = np.argsort(frequencies)
    frequencies, psd = frequencies[order], psd[order]
    in_band = (frequencies >= f_min) & (frequencies <= f_max)
    good = np.isfinite(frequencies) & np.isfinite(psd) & (psd > 0)
    if (good & in_band).any():
        good &= psd < _FILLER_RATIO * np.median(psd[good & in_band])
    if (faulty := np.flatnonzero(in_band & ~good)).size:
        raise InputError(
            f"{source} has no usable value at {frequencies[faulty[0]]:g} Hz, inside the band "
            f"(its PSD there is {psd[faulty[0]]:g})"
        )
    frequencies, psd = frequencies[good], psd[good]
    if not frequencies.size or frequencies[0] > f_min or frequencies[-1] < f_max:
        covered = f"{frequencies[0]:g} to {frequencies[-1]:g} Hz" if frequencies.size else "nothing"
        raise InputError(f"{source} covers {covered}, but {f_min:g} to {f_max:g} Hz is needed")
    return NoiseCurve(frequencies, psd)
