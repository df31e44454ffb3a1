"""Calling PyCBC's approximants, some of which crash the process or return nothing but zeros."""

import json
import re
import subprocess
import sys
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from gwpopcorn.errors import InputError, check_choice

__all__ = ["check_approximant", "generate", "unredirect_lal"]

# The families that have not been seen to crash. Others do when LAL lacks their data files.
_SAFE = re.compile(r"IMRPhenom.*|Taylor.*|SEOBNRv\d(_opt)?|EOBNRv2(HM)?")
_EXAMPLE = {"mass1": 25.0, "mass2": 20.0, "inclination": 1.0, "f_lower": 25.0, "f_ref": 25.0}
_GRIDS = {"fd": {"delta_f": 0.5, "f_final": 128.0}, "td": {"delta_t": 1 / 4096}}
_TRIAL = (
    "import json, sys; from pycbc import waveform; "
    "getattr(waveform, sys.argv[1])(**json.loads(sys.argv[2]))"
)


def unredirect_lal() -> None:
    """Stop LAL from capturing its output in a notebook, which syncs the disk in every call."""
    import lal

    lal.swig_redirect_standard_output_error(False)


@cache
def check_approximant(name: str) -> None:
    """Raise `InputError` unless PyCBC knows `name`."""
    from pycbc import waveform

    unredirect_lal()
    names = {*waveform.fd_approximants(), *waveform.td_approximants()}
    check_choice("approximant", name, sorted(names))


@cache
def _fault(name: str, domain: str) -> str:
    """Say how an approximant fails on an ordinary binary, other than by raising an error."""
    from pycbc import waveform

    function, example = (
        f"get_{domain}_waveform",
        {"approximant": name, **_EXAMPLE, **_GRIDS[domain]},
    )
    if not _SAFE.fullmatch(name):
        command = [sys.executable, "-c", _TRIAL, function, json.dumps(example)]
        if subprocess.run(command, capture_output=True).returncode < 0:
            return "crashes in LAL, perhaps for lack of its data files (LAL_DATA_PATH)"
    try:
        silent = not any(series.numpy().any() for series in getattr(waveform, function)(**example))
    except Exception:  # it may only be meant for other binaries
        return ""
    return "returns nothing but zeros" * silent


def generate(name: str, domain: str, arguments: Mapping[str, float]) -> Any:
    """Return PyCBC's h+ and hx in the `domain` ``"fd"`` or ``"td"``, or raise `InputError`."""
    from pycbc import waveform

    if fault := _fault(name, domain):
        raise InputError(f"the approximant {name} {fault}: choose another, such as IMRPhenomD")
    masses = f"{arguments['mass1']:.4g} and {arguments['mass2']:.4g} solar masses"
    try:
        pair = getattr(waveform, f"get_{domain}_waveform")(approximant=name, **arguments)
    except Exception as error:  # PyCBC passes on whatever its many back ends raise
        raise InputError(f"PyCBC cannot make {name} for {masses}: {error!r}") from error
    if len(pair[0]) < 2 - (domain == "fd") or not np.isfinite(pair[0].numpy().sum()):
        raise InputError(f"the approximant {name} gives no finite waveform for {masses}")
    return pair
