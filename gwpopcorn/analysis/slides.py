"""Time slides: the same search on data shifted so that no signal is coincident.

In a slide of `s` seconds, detector number ``k`` is delayed by ``k s``, in a circle within each
stretch of common time. The part that wraps round stays a separate piece of strain, so no filter
runs across the join.
"""

import inspect
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn import schema
from gwpopcorn.analysis.search import search
from gwpopcorn.analysis.verdict import with_verdict
from gwpopcorn.conditioning.cuts import Cuts, without
from gwpopcorn.conditioning.segment_grid import recorded_segments, stretches_near
from gwpopcorn.errors import InputError, PopcornWarning, check_choice, check_number, warn
from gwpopcorn.io.segment_lists import complement
from gwpopcorn.parallel.runner import Runner
from gwpopcorn.progress import steps
from gwpopcorn.spectra.assembly import assemble
from gwpopcorn.spectra.compute import compute_from_plan, compute_spectra
from gwpopcorn.spectra.plan import SpectraPlan
from gwpopcorn.strain.stretches import NetworkStrain, Stretch
from gwpopcorn.units import accepts_units

__all__ = ["defaults_of", "time_slides"]


# A shorter hole moves with its detector. Across a longer one the noise may have changed, so the
# two sides are slid separately.
_LONGEST_HOLE = 64


@accepts_units
def time_slides(
    strain: Mapping[str, Any], n_slides: int, *, progress: bool = False, **options: Any
) -> xr.Dataset:
    """Search strain, and measure the background by searching it again with time shifts.

    Parameters
    ----------
    strain
        As for `compute_spectra`.
    n_slides
        How many shifts. Those that are multiples of the segment duration come first, and lose no
        time. The other whole seconds lose one segment of each stretch of common time.
    progress
        Show progress bars.
    **options
        Any option of `compute_spectra` or `search`. A sampler and `output` apply to the unshifted
        data only.

    Returns
    -------
    xarray.Dataset
        The result for the unshifted data, with ``slide_shift``, ``slide_n_segments``,
        ``slide_ln_bayes_factor`` and ``p_value``, and except for SSC ``slide_loudest`` and
        ``loudest_p_value``. A p-value is (1 + slides at least as loud) / (1 + `n_slides`).

    Raises
    ------
    InputError
        If a setting is invalid, or the data are too short for so many distinct slides.
    """
    if isinstance(n_slides, bool):
        raise InputError(f"n_slides must be a whole number, not {n_slides}")
    check_number("n_slides", n_slides, 1, whole=True)
    for_spectra, for_search = _sort_options(options)
    output, checkpoint = for_spectra["output"], for_spectra["checkpoint"]
    plan = SpectraPlan.of(strain, for_spectra)
    spectra, plan = compute_from_plan(plan, Runner(progress, checkpoint), output)
    # Cut first, so that vetoes and gates move with their detector.
    allowed = plan.cuts.apply(plan.strain)
    duration = plan.bins.segment_duration
    rings = _rings(allowed, duration)
    shifts = [list(islice(_shifts(len(ring), duration, len(allowed)), n_slides)) for ring in rings]
    longest = max(range(len(rings)), key=lambda i: (len(shifts[i]), len(rings[i])))
    if len(shifts[longest]) < n_slides:
        raise InputError(
            f"{n_slides} time slides are too many: {len(rings[longest]) * duration:g} s of "
            f"unbroken common time in {len(allowed)} detectors allow {len(shifts[longest])}"
        )

    result = search(spectra, progress=progress, **for_search)
    for_search = {name: x for name, x in for_search.items() if not name.startswith("sampler")}
    rows = []
    for index in steps(range(n_slides), "Time slides", progress):
        # A shorter stretch has fewer shifts, and goes through them again.
        chosen = {
            ring: own[index % len(own)] for ring, own in zip(rings, shifts, strict=True) if own
        }
        slid = replace(plan, strain=_slide(allowed, chosen, duration), cuts=Cuts())
        try:
            # What there is to say about these data has been said for the unshifted search.
            with warnings.catch_warnings(action="ignore", category=PopcornWarning):
                rows.append(_search_slide(slid, checkpoint, for_search))
        except InputError as error:
            raise InputError(
                f"{n_slides} time slides are too many: these data allow {index}, since a shift "
                f"of {shifts[longest][index]} s leaves too little ({error})"
            ) from error

    fields: dict[str, Any] = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    fields["slide_shift"] = np.array(shifts[longest])
    observed = _statistics(result)
    for p_value, name in (
        ("p_value", "slide_ln_bayes_factor"),
        ("loudest_p_value", "slide_loudest"),
    ):
        if name in fields:
            fields[p_value] = (1 + np.sum(fields[name] >= observed[name])) / (1 + n_slides)
    result = result.assign(schema.build(schema.RESULT, fields, {}).data_vars)
    judged = with_verdict(result.assign_attrs(n_slides=int(n_slides)))
    for message in json.loads(judged.attrs["warnings"]):
        if message not in json.loads(result.attrs["warnings"]):
            warn(message)
    return judged


def _search_slide(
    plan: SpectraPlan, checkpoint: Any, options: Mapping[str, Any]
) -> dict[str, float]:
    spectra = assemble(plan, Runner(checkpoint=checkpoint))
    row = _statistics(search(spectra, **options))
    if spectra.chunks and checkpoint is None:
        # Large spectra are in a temporary file, and many slides would fill the disk.
        Path(schema.source_of(spectra)).unlink()
    return row


def defaults_of(function: Callable[..., Any], *left_out: str) -> dict[str, Any]:
    """Return the default of each optional argument of `function`, but for those `left_out`."""
    return {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is not parameter.empty and name not in left_out
    }


def _sort_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return every option of `compute_spectra`, with its default if need be, and the rest."""
    defaults, others = defaults_of(compute_spectra, "progress"), defaults_of(search, "progress")
    for name in options:
        check_choice("option", name, [*defaults, *others])
    return (
        {name: options.get(name, default) for name, default in defaults.items()},
        {name: value for name, value in options.items() if name in others},
    )


def _statistics(result: xr.Dataset) -> dict[str, float]:
    # The slides have no sampler, so they are compared with the grid's value.
    evidence = result.get("grid_ln_bayes_factor", result["ln_bayes_factor"])
    row = {"slide_n_segments": result.attrs["n_segments"], "slide_ln_bayes_factor": float(evidence)}
    if "segment_ln_bayes_factor" in result:
        row["slide_loudest"] = float(result["segment_ln_bayes_factor"].max())
    return row


def _rings(strain: NetworkStrain, duration: float) -> list[range]:
    """Return the segment numbers of each stretch of common time."""
    numbers, _ = recorded_segments(strain, duration)
    breaks = np.flatnonzero((np.diff(numbers) - 1) * duration > _LONGEST_HOLE) + 1
    return [range(part[0], part[-1] + 1) for part in np.split(numbers, breaks)]


def _shifts(n_segments: int, duration: float, n_detectors: int) -> Iterator[int]:
    """Yield the shifts that give every pair of detectors a new offset of a second or more."""
    segment = Fraction(duration).limit_denominator(2**20)
    length, aligned = n_segments * segment, segment.numerator
    seconds = range(1, int(length))
    used: set[tuple[int, Fraction]] = set()
    for shift in chain(seconds[aligned - 1 :: aligned], (s for s in seconds if s % aligned)):
        offsets = {(apart, apart * shift % length) for apart in range(1, n_detectors)}
        if used.isdisjoint(offsets) and all(1 <= lag <= length - 1 for _, lag in offsets):
            used |= offsets
            yield shift


def _slide(strain: NetworkStrain, shifts: Mapping[range, int], duration: float) -> NetworkStrain:
    """Return the strain with each ring turned by its shift, as views of the same samples."""
    slid: dict[str, list[Stretch]] = {name: [] for name in strain}
    for ring, shift in shifts.items():
        start, end = ring.start * duration, ring.stop * duration
        length = len(ring) * duration
        for k, (name, own) in enumerate(strain.items()):
            delay = k * shift % length
            nearby = stretches_near(own, ring, duration, 0)
            for low, high, move in (
                (end - delay, end, delay - length),
                (start, end - delay, delay),
            ):
                if low < high:
                    pieces = without(nearby, complement(np.array([[low, high]])))
                    slid[name] += [replace(piece, start=piece.start + move) for piece in pieces]
    if idle := [name for name, own in slid.items() if not own]:
        raise InputError(f"{idle[0]} has no stretch long enough to slide")
    return slid
