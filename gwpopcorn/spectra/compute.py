"""From strain to the spectra Dataset."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from gwpopcorn.conditioning.probes import StopBandError
from gwpopcorn.conditioning.stop_bands import describe
from gwpopcorn.errors import warn
from gwpopcorn.io.files import PathLike
from gwpopcorn.parallel.runner import Runner
from gwpopcorn.spectra.assembly import assemble
from gwpopcorn.spectra.plan import SpectraPlan
from gwpopcorn.units import accepts_units

__all__ = ["compute_from_plan", "compute_spectra"]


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
    plan = SpectraPlan.of(strain, locals())  # every argument, by name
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
        warn(
            f"left out {describe(plan.empty_bands)}, where the strain holds no detector noise or "
            "its noise curve holds filler. Filtering, resampling or a simulation's cut-off does "
            "this. A filter's ripple also changes the calibration of the band that is left, so "
            "give unfiltered strain if you can, or else set f_low, f_high or notches"
        )
    return spectra, replace(plan, probe_times=())
