"""Published noise curves by name, from the files and models that bilby and PyCBC ship."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from gwpopcorn.errors import check_choice
from gwpopcorn.schema import FloatArray

__all__ = ["USUAL_CURVES", "curve_names", "named_curve"]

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
