"""Carrying out a `Plan`: gathering the blocks, estimating the noise and building the Dataset."""

import json
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gwpopcorn import schema
from gwpopcorn.errors import InputError
from gwpopcorn.io.curves import NoiseCurve
from gwpopcorn.io.intervals import union
from gwpopcorn.io.stretches import Stretch
from gwpopcorn.progress import steps
from gwpopcorn.schema import FloatArray
from gwpopcorn.spectra.accounting import AUTOGATED, account
from gwpopcorn.spectra.binning import Bins
from gwpopcorn.spectra.blocks import Powers, block_length, block_powers
from gwpopcorn.spectra.noise import (
    fewest_segments,
    local_noise,
    stationary_noise,
    white_noise_estimate,
)
from gwpopcorn.spectra.plan import Plan
from gwpopcorn.spectra.segments import own_segments, recorded_segments, unrecorded_seconds

__all__ = ["assemble"]

_Stretches = Mapping[str, Sequence[Stretch]]
_Known = Mapping[str, float | NoiseCurve]
_Mask = NDArray[np.bool_]


def assemble(plan: Plan, progress: bool = False) -> xr.Dataset:
    """Return the spectra that `plan` describes."""
    stretches, bins, estimate = plan.strain, plan.bins, plan.estimate
    detectors, segment_duration = list(stretches), bins.segment_duration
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
    # Each test leaves a mask of the segments, for each detector, that have passed so far.
    passed, left = {}, stretches
    for reason, left in plan.cuts.stages(stretches).items():
        whole = [own_segments(own, segment_duration) for own in left.values()]
        passed[reason] = np.column_stack([np.isin(numbers, own) for own in whole])
    powers = _all_powers(plan, left, numbers, progress)
    passed |= {"NaN or infinite samples": powers.finite, AUTOGATED: powers.ungated}
    if estimate in ("local", "stationary"):
        passed["no noise"] = np.asarray(powers.auto.all(axis=1))
        noise_power, usable = _measured_noise(estimate, powers, passed["no noise"], numbers, bins)
        passed["too little data to estimate the noise"] = usable
    else:
        # With the noise given or white, a silent segment is fair input, such as a bare signal.
        usable = powers.ungated
    keep = usable.sum(axis=1) >= 2
    dropped = unrecorded_seconds(stretches, segment_duration, len(numbers))
    dropped = account(dropped, passed, recorded, detectors, bins)

    rows = slice(None) if keep.all() else keep
    auto, cross, observing = powers.auto[rows], powers.cross[rows], usable[rows]
    if not observing.all():
        auto *= observing[:, None]
        for k, (i, j) in enumerate(combinations(range(len(detectors)), 2)):
            cross[~(observing[:, i] & observing[:, j]), :, k] = 0
    if estimate == "local":
        noise_power = noise_power[rows]
    elif estimate == "white":
        psd = white_noise_estimate(auto, cross, bins.n_averages, plan.colocated, observing)
        noise_power = np.tile(psd, (len(bins.n_averages), 1))
    elif estimate == "known":
        noise_power = _known_noise(plan.known, stretches, bins)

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
    if plan.templates:
        measured = {name: values[rows] for name, values in powers.filtered.items()}
        fields |= plan.templates.fields(measured, noise_power, observing)
    for name in ("auto_power", "noise_power"):
        schema.check_values(name, np.asarray(fields[name]), "the spectra of this strain")
    attrs = plan.attrs | {
        "seconds_used": float(len(auto) * segment_duration),
        "seconds_dropped": json.dumps(dropped),
    }
    if plan.autogate:
        attrs["auto_gates"] = json.dumps({name: x.tolist() for name, x in powers.gates.items()})
    return schema.build(schema.SPECTRA, fields, attrs)


def _all_powers(
    plan: Plan, strain: _Stretches, numbers: NDArray[np.int64], progress: bool
) -> Powers:
    """Gather the powers of the segments `numbers`, block by block."""
    bins, curves = plan.bins, plan.curves
    shape, n = (len(numbers), len(bins.n_averages)), len(strain)
    powers = Powers(
        auto=np.empty((*shape, n)),
        cross=np.empty((*shape, n * (n - 1) // 2), dtype=np.complex128),
        finite=np.empty((len(numbers), n), dtype=bool),
        ungated=np.empty((len(numbers), n), dtype=bool),
        filter_psd=None if curves is None else np.empty((*shape, n)),
        filtered={},
        gates={},
    )
    gates = []
    block_of, position = np.divmod(numbers, block_length(bins))
    blocks, starts = np.unique(block_of, return_index=True)
    work = list(zip(blocks.tolist(), starts, [*starts[1:], len(numbers)], strict=True))
    for block, start, stop in steps(work, "Computing spectra", progress):
        part = block_powers(strain, block, bins, curves, plan.templates, plan.autogate)
        gates.append(part.gates)
        chosen = position[start:stop]
        for name in ("auto", "cross", "finite", "ungated", "filter_psd"):
            if (whole := getattr(powers, name)) is not None:
                whole[start:stop] = getattr(part, name)[chosen]
        for name, values in part.filtered.items():
            if name not in powers.filtered:
                powers.filtered[name] = np.empty((len(numbers), *values.shape[1:]), values.dtype)
            powers.filtered[name][start:stop] = values[chosen]
    for name in strain:
        powers.gates[name] = union(np.concatenate([found[name] for found in gates]))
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
