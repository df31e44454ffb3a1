"""From strain to the spectra Dataset."""

import json
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn import schema
from gwpopcorn.errors import InputError, check_choice, warn
from gwpopcorn.io.curves import NoiseCurve, noise_curve
from gwpopcorn.io.stretches import Stretch, as_stretches
from gwpopcorn.progress import steps
from gwpopcorn.schema import FloatArray
from gwpopcorn.spectra.binning import Bins
from gwpopcorn.spectra.blocks import Powers, block_length, block_powers
from gwpopcorn.spectra.noise import (
    fewest_segments,
    local_noise,
    stationary_noise,
    white_noise_estimate,
)
from gwpopcorn.spectra.segments import recorded_segments, unrecorded_seconds
from gwpopcorn.spectra.templates import Templates, as_templates

__all__ = ["compute_spectra"]

_Stretches = Mapping[str, Sequence[Stretch]]
_Known = Mapping[str, float | NoiseCurve]
_Mask = NDArray[np.bool_]

# Time lost at the ends of the data is no surprise, and raises no warning.
_EXPECTED_LOSSES = ("only one detector", "partial segments at the ends")


def compute_spectra(
    strain: Mapping[str, Any],
    segment_duration: float = 4,
    f_low: float = 20,
    f_high: float = 256,
    coarse_grain: int = 16,
    noise: str | Mapping[str, Any] = "local",
    colocated: bool = False,
    *,
    templates: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Whiten strain, cut it into segments, and average their powers in frequency bins.

    Parameters
    ----------
    strain
        For each of two or more detectors, a gwpy ``TimeSeries`` or a list of them. Rates, starts
        and lengths may differ.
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
    templates
        For DSI. A waveform, such as ``AnalyticChirp(30, 30)``, is the paper's known chirp: edge-on,
        the same in every detector, and merging as the segment ends.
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
        If a setting is invalid, the band passes a Nyquist frequency, or too little data is shared.

    Warns
    -----
    PopcornWarning
        If segments were lost to gaps or bad samples.
    """
    bins = Bins(segment_duration, f_low, f_high, coarse_grain)
    stretches = as_stretches(strain)
    _check_strain(stretches, bins)
    detectors = list(stretches)
    estimate, known = _noise_choice(noise, detectors, bins)

    numbers, recorded = recorded_segments(stretches, segment_duration)
    if not len(numbers):
        spans = "; ".join(
            f"{name} runs from GPS {own[0].start:.3f} to {own[-1].end:.3f}"
            for name, own in stretches.items()
        )
        raise InputError(
            f"the detectors have no common time that holds a whole {segment_duration:g} s "
            f"segment: {spans}"
        )
    curves = _whitening_curves(estimate, known, detectors)
    filters = None if templates is None else as_templates(templates, bins, detectors, colocated)
    powers = _all_powers(stretches, numbers, bins, curves, filters, progress)

    # Each test leaves a mask of the segments, for each detector, that have passed so far.
    passed = {"NaN or infinite samples": powers.finite}
    if estimate in ("local", "stationary"):
        passed["no noise"] = np.asarray(powers.auto.all(axis=1))
        noise_power, usable = _measured_noise(estimate, powers, passed["no noise"], numbers, bins)
        passed["too little data to estimate the noise"] = usable
    else:
        # With the noise given or white, a silent segment is fair input, such as a bare signal.
        usable = powers.finite
    keep = usable.sum(axis=1) >= 2
    dropped = unrecorded_seconds(stretches, segment_duration, len(numbers))
    dropped = _account(dropped, passed, recorded, detectors, bins)

    rows = slice(None) if keep.all() else keep
    auto, cross, observing = powers.auto[rows], powers.cross[rows], usable[rows]
    if not observing.all():
        auto *= observing[:, None]
        for k, (i, j) in enumerate(combinations(range(len(detectors)), 2)):
            cross[~(observing[:, i] & observing[:, j]), :, k] = 0
    if estimate == "local":
        noise_power = noise_power[rows]
    elif estimate == "white":
        psd = white_noise_estimate(auto, cross, bins.n_averages, colocated, observing)
        noise_power = np.tile(psd, (len(bins.n_averages), 1))
    elif estimate == "known":
        noise_power = _known_noise(known, stretches, bins)

    fields = {
        "auto_power": auto,
        "cross_power": cross,
        "noise_power": noise_power,
        "n_averages": bins.n_averages,
        **({} if observing.all() else {"observing": observing}),
        "gps_start": numbers[rows] * float(segment_duration),
        "frequency": bins.frequency,
        "detector": detectors,
        "baseline": schema.baseline_names(detectors),
    }
    if filters:
        measured = {name: values[rows] for name, values in powers.filtered.items()}
        fields |= filters.fields(measured, noise_power, observing)
    for name in ("auto_power", "noise_power"):
        schema.check_values(name, np.asarray(fields[name]), "the spectra of this strain")
    attrs = {
        "segment_duration": float(segment_duration),
        "frequency_resolution": float(bins.frequency_resolution),
        "colocated": int(bool(colocated)),
        "f_low": float(f_low),
        "f_high": float(f_high),
        "coarse_grain": int(coarse_grain),
        "noise_estimate": estimate,
        "inputs": json.dumps(list(getattr(strain, "inputs", ()))),
        "seconds_used": float(len(auto) * segment_duration),
        "seconds_dropped": json.dumps(dropped),
        **(filters.attrs if filters else {}),
    }
    return schema.build(schema.SPECTRA, fields, attrs)


def _check_strain(strain: _Stretches, bins: Bins) -> None:
    if len(strain) < 2:
        found = f"only {next(iter(strain))}" if strain else "none"
        raise InputError(f"a search needs strain from two or more detectors, but there is {found}")
    for detector, stretches in strain.items():
        for rate in {stretch.rate for stretch in stretches}:
            if bins.f_high > rate / 2:
                raise InputError(
                    f"f_high ({bins.f_high:g} Hz) is above the Nyquist frequency of {detector}, "
                    f"{rate / 2:g} Hz"
                )
            size = rate * bins.segment_duration
            if abs(size - round(size)) > 1e-12 * size:
                raise InputError(
                    f"a segment of {bins.segment_duration:g} s is not a whole number of "
                    f"{detector}'s samples, at {rate:.14g} Hz"
                )


def _noise_choice(noise: object, detectors: Sequence[str], bins: Bins) -> tuple[str, _Known]:
    if isinstance(noise, str):
        check_choice("noise estimate", noise, ("local", "stationary", "white"))
        return noise, {}
    if not isinstance(noise, Mapping):
        raise InputError(
            "noise must be 'local', 'stationary', 'white', or a mapping from each detector to its "
            f"known noise, not a {type(noise).__name__}"
        )
    given = {str(name).upper(): value for name, value in noise.items()}
    if missing := [name for name in detectors if name not in given]:
        raise InputError(
            f"noise has no entry for {', '.join(missing)}, only for: {', '.join(given) or 'none'}"
        )
    f_min, f_max = bins.fine_frequencies[[0, -1]]
    return "known", {name: noise_curve(given[name], name, f_min, f_max) for name in detectors}


def _whitening_curves(
    estimate: str, known: _Known, detectors: Sequence[str]
) -> Mapping[str, NoiseCurve | None] | None:
    """Return the `curves` of `block_powers`."""
    if estimate in ("local", "stationary"):
        return dict.fromkeys(detectors)
    if all(isinstance(psd, float) for psd in known.values()):
        return None
    return {
        name: psd if isinstance(psd, NoiseCurve) else NoiseCurve(np.zeros(1), np.array([psd]))
        for name, psd in known.items()
    }


def _all_powers(
    strain: _Stretches,
    numbers: NDArray[np.int64],
    bins: Bins,
    curves: Mapping[str, NoiseCurve | None] | None,
    templates: Templates | None,
    progress: bool,
) -> Powers:
    """Gather the powers of the segments `numbers`, block by block."""
    shape, n = (len(numbers), len(bins.n_averages)), len(strain)
    powers = Powers(
        auto=np.empty((*shape, n)),
        cross=np.empty((*shape, n * (n - 1) // 2), dtype=np.complex128),
        finite=np.empty((len(numbers), n), dtype=bool),
        filter_psd=None if curves is None else np.empty((*shape, n)),
        filtered={},
    )
    block_of, position = np.divmod(numbers, block_length(bins))
    blocks, starts = np.unique(block_of, return_index=True)
    work = list(zip(blocks.tolist(), starts, [*starts[1:], len(numbers)], strict=True))
    for block, start, stop in steps(work, "Computing spectra", progress):
        part = block_powers(strain, block, bins, curves, templates)
        chosen = position[start:stop]
        for name in ("auto", "cross", "finite", "filter_psd"):
            if (whole := getattr(powers, name)) is not None:
                whole[start:stop] = getattr(part, name)[chosen]
        for name, values in part.filtered.items():
            if name not in powers.filtered:
                powers.filtered[name] = np.empty((len(numbers), *values.shape[1:]), values.dtype)
            powers.filtered[name][start:stop] = values[chosen]
    return powers


def _measured_noise(
    estimate: str, powers: Powers, good: _Mask, numbers: NDArray[np.int64], bins: Bins
) -> tuple[FloatArray, _Mask]:
    """Return the local or stationary noise, and the segments for which it could be estimated."""
    assert powers.filter_psd is not None
    duration = bins.segment_duration
    noise = np.zeros(powers.auto.shape if estimate == "local" else powers.auto.shape[1:])
    for i, rows in enumerate(good.T):
        if rows.sum() < fewest_segments(duration):
            continue
        own = (powers.auto[rows, :, i], powers.filter_psd[rows, :, i], bins.n_averages)
        if estimate == "local":
            noise[rows, :, i] = local_noise(*own, numbers[rows], duration)
        else:
            noise[:, i] = stationary_noise(*own)
    usable = good & noise.all(axis=-2)
    if estimate == "local":
        # Nothing reads the noise of an absent detector, but it has to be positive.
        for i, rows in enumerate(usable.T):
            if rows.any() and not rows.all():
                noise[~rows, :, i] = np.median(noise[rows, :, i], axis=0)
    return noise, usable


def _known_noise(known: _Known, strain: _Stretches, bins: Bins) -> FloatArray:
    """Return the auto-power that the known noise leads one to expect."""
    noise = np.empty((len(bins.n_averages), len(known)))
    for i, (detector, psd) in enumerate(known.items()):
        if isinstance(psd, NoiseCurve):
            from gwpopcorn.spectra.whitening import Whitener

            size = round(strain[detector][0].rate * bins.segment_duration)
            noise[:, i] = Whitener(bins, size).expected_auto_power(psd)
        else:
            noise[:, i] = psd
    return noise


def _account(
    dropped: Mapping[str, float],
    passed: Mapping[str, _Mask],
    recorded: _Mask,
    detectors: Sequence[str],
    bins: Bins,
) -> dict[str, float]:
    """Add the time that each test in `passed` cost to `dropped`, and tell the user of losses."""
    duration = bins.segment_duration
    dropped, notes, before = dict(dropped), [], recorded
    n_kept = len(recorded)
    for reason, after in passed.items():
        n_before, n_kept = n_kept, int(np.sum(after.sum(axis=1) >= 2))
        dropped[reason] = (n_before - n_kept) * duration
        for name, count in zip(detectors, np.sum(before & ~after, axis=0), strict=True):
            if count:
                notes.append(f"{name} lost {count * duration:.10g} s ({reason})")
        before = after
    dropped = {reason: round(float(lost), 6) for reason, lost in dropped.items() if lost > 1e-6}
    causes = ", ".join(f"{lost:.10g} s ({reason})" for reason, lost in dropped.items())
    summary = f"used {n_kept * duration:.10g} s of data" + (causes and f" and dropped {causes}")
    summary = "; ".join([summary, *notes])

    paired = before[before.sum(axis=1) >= 2].any(axis=0)
    if not paired.all():
        if "too little data to estimate the noise" in dropped:
            summary += f"; a noise estimate needs {fewest_segments(duration)} whole segments"
        idle = ", ".join(name for name, used in zip(detectors, paired, strict=True) if not used)
        raise InputError(f"{idle}: no usable segment is shared with another detector; {summary}")
    if notes or any(reason not in _EXPECTED_LOSSES for reason in dropped):
        warn(summary)
    return dropped
