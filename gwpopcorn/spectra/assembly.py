"""From a `SpectraPlan` to a Dataset: compute the powers, select segments, estimate the PSD."""

import atexit
import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn import __version__, schema
from gwpopcorn.conditioning.psd import fewest_segments, has_local_noise
from gwpopcorn.conditioning.segment_grid import own_segments, recorded_segments, unrecorded_seconds
from gwpopcorn.io.concatenation import labelled
from gwpopcorn.io.files import LARGEST_IN_MEMORY, PathLike, check_writable, make_folder
from gwpopcorn.io.netcdf import check_not_page, load_lazily, save_pieces
from gwpopcorn.parallel.runner import Runner
from gwpopcorn.parallel.scratch import Scratch
from gwpopcorn.spectra.accounting import AUTOGATED, NoCommonDataError, account
from gwpopcorn.spectra.plan import SpectraPlan
from gwpopcorn.spectra.tasks import gather
from gwpopcorn.spectra.variables import VariableBuilder

__all__ = ["assemble"]

_Mask = NDArray[np.bool_]

_SOURCE = "the spectra of this strain"


def assemble(plan: SpectraPlan, runner: Runner, output: PathLike | None = None) -> xr.Dataset:
    """Return the spectra that `plan` describes: lazy if they are large or have an `output`."""
    path = None if output is None else check_writable(output, plan.inputs)
    check_not_page(path or "")
    checkpoint = None if runner.checkpoint is None else make_folder(runner.checkpoint)
    numbers, recorded = _common_segments(plan)
    n = len(plan.strain)
    # Each bin holds n auto-powers, n PSDs and n (n - 1) / 2 complex cross-powers, in float64.
    large = 8 * n * (n + 1) * len(plan.bins.n_averages) * len(numbers) > LARGEST_IN_MEMORY
    if large and path is None:
        path = _own_file(plan, checkpoint)
        if path.exists():
            return load_lazily(path)
    with Scratch(path.parent if large and path else None) as scratch:
        builder, attrs = _measure(plan, numbers, recorded, runner, scratch)
        fields = {
            "n_averages": plan.bins.n_averages,
            "gps_start": numbers[builder.keep] * float(plan.bins.segment_duration),
            "frequency": plan.bins.frequency,
            "detector": list(plan.strain),
            "baseline": schema.baseline_names(list(plan.strain)),
        }
        if plan.estimate != "local":
            fields["noise_power"] = builder.noise
            schema.check_values("noise_power", builder.noise, _SOURCE)
        parts = builder.fields()
        first = next(parts)
        for name in [name for name in first if "segment" not in schema.SPECTRA[name].dims]:
            fields[name] = first[name]
        varying = (
            {k: x for k, x in part.items() if k not in fields} for part in chain([first], parts)
        )
        if path is None:
            whole = _joined(varying)
            return labelled(schema.build(schema.SPECTRA, whole | fields, attrs))
        datasets = (schema.build(schema.SPECTRA, part, {}) for part in varying)
        save_pieces(labelled(schema.build(schema.SPECTRA, fields, attrs)), datasets, path, _SOURCE)
    return load_lazily(path)


def _own_file(plan: SpectraPlan, checkpoint: Path | None) -> Path:
    """Return where to keep large spectra that the user gave no file for."""
    if checkpoint is None:
        folder = tempfile.mkdtemp(prefix="gwpopcorn-")
        # Not sooner, since any Dataset derived from the spectra may still read them.
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return Path(folder, "spectra.nc")
    from dask.tokenize import tokenize

    # The same file on resuming, so that the checkpoints of a search of it hold too.
    token = tokenize(__version__, plan.strain, plan.known, plan.filters, plan.attrs)
    return checkpoint / f"spectra-{token}.nc"


def _joined(parts: Iterator[Mapping[str, Any]]) -> dict[str, Any]:
    whole: dict[str, list[Any]] = {}
    for part in parts:
        for name, values in part.items():
            whole.setdefault(name, []).append(values)
            if name in ("auto_power", "noise_power"):
                schema.check_values(name, values, _SOURCE)
    return {name: _concatenate(arrays) for name, arrays in whole.items()}


def _concatenate(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    # Where no segment was dropped, the pieces are views of one array and need no copy.
    base = arrays[0].base
    shape = (sum(map(len, arrays)), *arrays[0].shape[1:])
    if isinstance(base, np.ndarray) and base.shape == shape and all(x.base is base for x in arrays):
        return base
    return np.concatenate(arrays)


def _common_segments(plan: SpectraPlan) -> tuple[NDArray[np.int64], _Mask]:
    stretches, segment_duration = plan.strain, plan.bins.segment_duration
    numbers, recorded = recorded_segments(stretches, segment_duration)
    if not len(numbers):
        spans = "; ".join(
            f"{name} runs from GPS {own[0].start:.3f} to {own[-1].end:.3f}"
            for name, own in stretches.items()
        )
        raise NoCommonDataError(
            f"the detectors have no common time that holds a whole {segment_duration:g} s "
            f"segment: {spans}"
        )
    return numbers, recorded


def _measure(
    plan: SpectraPlan, numbers: NDArray[np.int64], recorded: _Mask, runner: Runner, scratch: Scratch
) -> tuple[VariableBuilder, dict[str, Any]]:
    """Compute the powers and select the usable segments. Also return the Dataset's attributes."""
    stretches, segment_duration = plan.strain, plan.bins.segment_duration
    # Each test leaves a mask of the segments, for each detector, that have passed so far.
    passed, left = {}, stretches
    for reason, left in plan.cuts.stages(stretches).items():
        whole = [own_segments(own, segment_duration) for own in left.values()]
        passed[reason] = np.column_stack([np.isin(numbers, own) for own in whole])
    powers = gather(plan, left, numbers, runner, scratch)
    usable = powers.masks["ungated"]
    passed["zero-filled samples"] = [recorded, *passed.values()][-1] & ~powers.masks["filled"]
    passed |= {"NaN or infinite samples": powers.masks["finite"], AUTOGATED: usable}
    if plan.estimate in ("local", "stationary"):
        passed["no noise"] = powers.masks["noisy"]
        usable = passed["too little data to estimate the noise"] = powers.masks["noisy"].copy()
        for mask in usable.T:
            if plan.estimate == "local":
                mask[mask.copy()] = has_local_noise(numbers[mask], segment_duration)
            elif mask.sum() < fewest_segments(segment_duration):
                mask[:] = False
    dropped = unrecorded_seconds(stretches, segment_duration, len(numbers))
    dropped = account(dropped, passed, recorded, list(stretches), plan.bins)

    grouped = powers.masks["ungated"].sum(axis=1) >= 2
    builder = VariableBuilder(plan, powers.rows, numbers, usable, scratch, powers.fine, grouped)
    attrs = plan.attrs | {
        "seconds_used": float(builder.keep.sum() * segment_duration),
        "seconds_dropped": json.dumps(dropped),
    }
    if plan.autogate:
        attrs["auto_gates"] = json.dumps({name: x.tolist() for name, x in powers.gates.items()})
    return builder, attrs
