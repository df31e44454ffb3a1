"""From strain to the spectra Dataset."""

import atexit
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn.conditioning.psd import fewest_segments, has_local_noise
from gwpopcorn.conditioning.screening import StopBandError
from gwpopcorn.conditioning.segment_grid import has_segments, recorded_segments, unrecorded_seconds
from gwpopcorn.conditioning.stop_bands import describe
from gwpopcorn.core import schema
from gwpopcorn.core.errors import Check, Finding, warn
from gwpopcorn.core.provenance import code_hash
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.units import accepts_units
from gwpopcorn.core.validation import check_values
from gwpopcorn.io.files import LARGEST_IN_MEMORY, PathLike, check_writable, make_folder
from gwpopcorn.io.joining import labelled
from gwpopcorn.io.netcdf import check_not_page, load_lazily, save_pieces
from gwpopcorn.spectra.accounts import AUTOGATED, Mask, NoCommonDataError, account
from gwpopcorn.spectra.plan import SpectraPlan, SpectraSettings
from gwpopcorn.spectra.powers import gather
from gwpopcorn.spectra.variables import VariableBuilder

__all__ = ["NoCommonDataError", "assemble", "compute_from_plan", "compute_spectra"]

# From a `SpectraPlan` to a Dataset: compute the powers, select segments, estimate the PSD.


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
    folder = path.parent if large and path else None
    builder, attrs = _measure(plan, numbers, recorded, runner, folder)
    fields = {
        "n_averages": plan.bins.n_averages,
        "gps_start": numbers[builder.keep] * float(plan.bins.segment_duration),
        "frequency": plan.bins.frequency,
        "detector": list(plan.strain),
        "baseline": schema.baseline_names(list(plan.strain)),
    }
    if plan.estimate != "local":
        fields["noise_power"] = builder.noise
        check_values("noise_power", builder.noise, _SOURCE)
    parts = builder.fields()
    first = next(parts)
    for name in [name for name in first if "segment" not in schema.SPECTRA[name].dims]:
        fields[name] = first[name]
    varying = ({k: x for k, x in part.items() if k not in fields} for part in chain([first], parts))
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
    token = tokenize(code_hash(), plan.strain, plan.known, plan.filters, plan.attrs)
    return checkpoint / f"spectra-{token}.nc"


def _joined(parts: Iterator[Mapping[str, Any]]) -> dict[str, Any]:
    whole: dict[str, list[Any]] = {}
    for part in parts:
        for name, values in part.items():
            whole.setdefault(name, []).append(values)
            if name in ("auto_power", "noise_power"):
                check_values(name, values, _SOURCE)
    return {name: _concatenate(arrays) for name, arrays in whole.items()}


def _concatenate(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    # Where no segment was dropped, the pieces are views of one array and need no copy.
    base = arrays[0].base
    shape = (sum(map(len, arrays)), *arrays[0].shape[1:])
    if isinstance(base, np.ndarray) and base.shape == shape and all(x.base is base for x in arrays):
        return base
    return np.concatenate(arrays)


def _common_segments(plan: SpectraPlan) -> tuple[NDArray[np.int64], Mask]:
    stretches, segment_duration = plan.strain, plan.bins.segment_duration
    numbers, recorded = recorded_segments(stretches, segment_duration)
    if not len(numbers):
        spans = "; ".join(
            f"{name} runs from GPS {each[0].start:.3f} to {each[-1].end:.3f}"
            for name, each in stretches.items()
        )
        raise NoCommonDataError(
            f"the detectors have no common time that holds a whole {segment_duration:g} s "
            f"segment: {spans}"
        )
    return numbers, recorded


def _measure(
    plan: SpectraPlan,
    numbers: NDArray[np.int64],
    recorded: Mask,
    runner: Runner,
    folder: Path | None,
) -> tuple[VariableBuilder, dict[str, Any]]:
    """Compute the powers and select the usable segments. Also return the Dataset's attributes."""
    stretches, segment_duration = plan.strain, plan.bins.segment_duration
    # Each test leaves a mask of the segments, for each detector, that have passed so far.
    passed, left = {}, stretches
    for reason, left in plan.cuts.stages(stretches).items():
        passed[reason] = has_segments(left, numbers, segment_duration)
    powers = gather(plan, left, numbers, runner, folder)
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

    builder = VariableBuilder(plan, powers, numbers, usable)
    attrs = plan.attrs | {
        "seconds_used": float(builder.keep.sum() * segment_duration),
        "seconds_dropped": dropped,
    }
    if plan.autogate:
        attrs["auto_gates"] = {name: x.tolist() for name, x in powers.gates.items()}
    return builder, attrs


# The public function.


@accepts_units
def compute_spectra(
    strain: Mapping[str, Any],
    segment_duration: float = 4,
    f_low: float = 20,
    f_high: float = 256,
    coarse_grain: int = 16,
    noise: str | Mapping[str, Any] = "local",
    colocated: bool = False,
    *,
    noise_kind: str | None = None,
    templates: Any = None,
    notches: Any = None,
    keep: Any = None,
    veto: Any = None,
    gates: Any = None,
    autogate: bool | float | None = None,
    output: PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Whiten strain, cut it into segments, and average their powers in frequency bins.

    Parameters
    ----------
    strain
        For each of two or more detectors, a gwpy or PyCBC ``TimeSeries``, a bilby
        ``Interferometer``, or a list of them. Rates, starts and lengths may differ. Lazy strain
        from `read_strain` is read block by block, on the current ``distributed.Client`` or else on
        the local cores.
    segment_duration
        Length T of a segment, in s. Segments start at multiples of it in GPS time.
    f_low, f_high
        The band, ``f_low <= f < f_high``, in Hz.
    coarse_grain
        Fourier bins averaged in each bin: the paper's M.
    noise
        ``"local"`` estimates the noise of each segment from about two minutes around it, and
        ``"stationary"`` makes one estimate from all the data. ``"white"`` is the paper's estimate.
        Known noise is a mapping from each detector to a constant PSD, a gwpy ``FrequencySeries``,
        a pair of arrays (frequencies, PSD), or a two-column file of ASD or PSD. With ``"white"``,
        or constants alone, the strain is not filtered.
    colocated
        Treat the detectors as co-located and co-aligned, as the paper does.
    noise_kind
        ``"asd"`` or ``"psd"``: what the known noise is. By default a file's values decide, and a
        warning says how. Numbers and arrays are a PSD unless their unit is that of an ASD.
    templates
        For DSI. A waveform, such as ``AnalyticChirp(30, 30)``, is the paper's known chirp: edge-on,
        the same in every detector, and merging as the segment ends.
        ``"bank"`` is a bank of real mergers.
    notches
        Frequencies to leave out: notch-list files, or (low, high) pairs in Hz.
    keep, veto
        The only times to use, and times not to use: segment-list files, gwpy flags or segment
        lists, or (start, end) pairs of GPS times or UTC dates. A mapping such as ``{"H1": ...}``
        gives them by detector, with ``"*"`` for all.
    gates
        Glitches to cut out, given like `veto` or as PyCBC's (centre, half-width, taper). A
        detector loses each segment that a gate touches, and its neighbours stay clean.
    autogate
        Gate transients above SNR 50, or above this SNR, unless another detector has excess power
        at the same time. By default it is on wherever the strain is whitened.
    output
        A netCDF file to write the spectra to. They are then returned lazily, as are any over
        1 GiB, which without this option go to `checkpoint` or to a temporary folder.
    checkpoint
        A folder that keeps finished work, from which a run that was stopped resumes.
    progress
        Show a progress bar.

    Returns
    -------
    xarray.Dataset
        The segments in which two or more detectors have good data throughout. The attributes
        ``seconds_used`` and ``seconds_dropped`` account for all the time.

    Raises
    ------
    InputError
        If a setting is invalid, the band passes a Nyquist frequency, too little data is shared, no
        part of the band holds noise, or one stream is a copy or a sum of others.

    Warns
    -----
    PopcornWarning
        If segments were lost to gaps or bad samples, or over a tenth of them to glitches. If
        part of the band holds no noise, as after a filter: it is left out, and recorded in the
        attribute ``empty_bands``.
    """
    settings = SpectraSettings(
        segment_duration=segment_duration,
        f_low=f_low,
        f_high=f_high,
        coarse_grain=coarse_grain,
        noise=noise,
        colocated=colocated,
        noise_kind=noise_kind,
        templates=templates,
        notches=notches,
        keep=keep,
        veto=veto,
        gates=gates,
        autogate=autogate,
    )
    plan = SpectraPlan.of(strain, settings)
    return compute_from_plan(plan, Runner(progress, checkpoint), output)[0]


def compute_from_plan(
    plan: SpectraPlan, runner: Runner, output: PathLike | None
) -> tuple[xr.Dataset, SpectraPlan]:
    """Return the spectra of the band that holds noise, and the plan that gives just that band."""
    while True:
        try:
            spectra = assemble(plan, runner, output)
            break
        except StopBandError as found:
            # Each pass removes more of the band, so the loop ends.
            plan = plan.without(found.args[0])
    if plan.empty_bands:
        message = (
            f"left out {describe(plan.empty_bands)}, where the strain holds no detector noise or "
            "its noise curve holds filler. Filtering, resampling or a simulation's cut-off does "
            "this. A filter's ripple also changes the calibration of the band that is left, so "
            "give unfiltered strain if you can, or else set f_low, f_high or notches"
        )
        warn(Finding(message, Check.EMPTY_BANDS))
    return spectra, replace(plan, probe_times=())
