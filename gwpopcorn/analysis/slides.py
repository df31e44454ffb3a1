"""Time slides: the same search on data shifted so that no signal is coincident."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.analysis.search import analyse
from gwpopcorn.conditioning.cuts import Cuts, between, delayed
from gwpopcorn.conditioning.segment_grid import recorded_segments, stretches_near
from gwpopcorn.conditioning.slides import MOST_TURNS, block_length, distinct_shifts, ring_shifts
from gwpopcorn.core import schema
from gwpopcorn.core.errors import InputError, check_choice, check_number, quietly
from gwpopcorn.core.progress import steps
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.units import accepts_units
from gwpopcorn.inference.result import read_table
from gwpopcorn.inference.table import LikelihoodTable
from gwpopcorn.inference.verdict import unshifted_ln_b
from gwpopcorn.io.catalogues import as_catalogue
from gwpopcorn.likelihood.parts import Slides
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.likelihood.slides import LONGEST_HOLE
from gwpopcorn.methods import method_named
from gwpopcorn.spectra.compute import assemble, compute_from_plan
from gwpopcorn.spectra.plan import SpectraPlan, SpectraSettings
from gwpopcorn.strain.stretches import NetworkStrain, Stretch

__all__ = ["time_slides"]

_LONGEST_RING = 2048  # segments that the spectra are sure to be slid within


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
        ``loudest_p_value``. A p-value is (1 + slides at least as loud) / (1 + `n_slides`). With the
        bank, a `Cosmological` population and 256 s of unbroken data, it also has
        ``slide_merger_rate`` and the other checks of a run that need no injections.

    Raises
    ------
    InputError
        If a setting is invalid, or the data are too short for so many distinct slides.
    """
    if isinstance(n_slides, bool):
        raise InputError(f"n_slides must be a whole number, not {n_slides}")
    check_number("n_slides", n_slides, 1, whole=True)
    for_spectra, for_search = [x.name for x in fields(SpectraSettings)], SearchSettings.options()
    for name in options:
        check_choice("option", name, [*for_spectra, *for_search, "output", "checkpoint"])
    settings = SearchSettings(**{name: options[name] for name in options.keys() & for_search})
    made = SpectraSettings(**{name: options[name] for name in options.keys() & for_spectra})
    plan, runner = SpectraPlan.of(strain, made), Runner(progress, options.get("checkpoint"))
    if settings.resolved is not None:  # so that a file is read once
        settings = replace(settings, resolved=as_catalogue(settings.resolved))
    # Filters that reach across segments cannot be slid afterwards, so they sum their own slides.
    filters = method_named(settings.method).templates and plan.templates
    by_filters = bool(filters and filters.lead)
    in_one_pass = not (by_filters and settings.continuous)
    in_one_pass &= _fits_one_pass(plan, n_slides, by_filters)
    if in_one_pass:
        plan = plan.for_slides(n_slides if by_filters else 0, phases=not by_filters)
    spectra, plan = compute_from_plan(plan, runner, options.get("output"))
    if in_one_pass:
        return analyse(spectra, replace(settings, n_slides=n_slides), runner)
    return analyse(spectra, settings, runner, slides=slide_strain(plan, n_slides, settings, runner))


def _fits_one_pass(plan: SpectraPlan, n_slides: int, within_blocks: bool) -> bool:
    """Tell whether the spectra themselves can be slid so many times."""
    if plan.curves is None:
        return False
    longest = max(map(len, rings_of(plan.cuts.apply(plan.strain), plan.bins.segment_duration)))
    block = block_length(plan.bins.segment_duration)
    ring = min(longest, block if within_blocks else _LONGEST_RING)
    turns = MOST_TURNS if within_blocks and longest >= block else 1
    return len(ring_shifts(ring, len(plan.strain))) * turns >= n_slides


# Time slides that repeat the whole analysis on shifted strain.
#
# They serve where the spectra cannot be slid: for shifts of less than a segment, which short data
# need, and for unfiltered strain, whose noise estimate may use the cross-power.
#
# In a slide of `s` seconds, detector number ``k`` is delayed by ``k s``, in a circle within each
# stretch of common time. The part that wraps round stays a separate piece of strain, so no filter
# runs across the join. A hole moves with its detector.


def slide_strain(
    plan: SpectraPlan, n_slides: int, settings: SearchSettings, runner: Runner
) -> Slides:
    """Return the slides of `plan`'s strain."""
    # Cut first, so that vetoes and gates move with their detector.
    allowed = plan.cuts.apply(plan.strain)
    duration = plan.bins.segment_duration
    rings = rings_of(allowed, duration)
    shifts = [list(islice(_shifts(len(ring), duration, len(allowed)), n_slides)) for ring in rings]
    longest = max(range(len(rings)), key=lambda i: (len(shifts[i]), len(rings[i])))
    if len(shifts[longest]) < n_slides:
        raise InputError(
            f"{n_slides} time slides are too many: {len(rings[longest]) * duration:g} s of "
            f"unbroken common time in {len(allowed)} detectors allow {len(shifts[longest])}"
        )

    # The slides have no sampler, so they are compared with the grid's value.
    settings, rows, tables = replace(settings, sampler=None, sampler_options=None), [], []
    for index in steps(range(n_slides), "Time slides", runner.progress):
        # A shorter stretch has fewer shifts, and goes through them again.
        chosen = {ring: x[index % len(x)] for ring, x in zip(rings, shifts, strict=True) if x}
        slid = replace(plan, strain=_slide(allowed, chosen, duration), cuts=Cuts())
        try:
            # What there is to say about these data has been said for the unshifted search.
            with quietly():
                result = _search_slide(slid, settings, replace(runner, progress=False))
        except InputError as error:
            raise InputError(
                f"{n_slides} time slides are too many: these data allow {index}, since a shift "
                f"of {shifts[longest][index]} s leaves too little ({error})"
            ) from error
        tables.append(read_table(result))
        rows.append({"slide_ln_bayes_factor": unshifted_ln_b(result)})
        if "segment_ln_bayes_factor" in result:
            rows[-1]["slide_loudest"] = float(result["segment_ln_bayes_factor"].max())
    found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return Slides(LikelihoodTable.stack(tables), found | {"slide_shift": np.array(shifts[longest])})


def _search_slide(plan: SpectraPlan, settings: SearchSettings, runner: Runner) -> xr.Dataset:
    spectra = assemble(plan, runner)
    result = analyse(spectra, settings, runner)
    if spectra.chunks and runner.checkpoint is None:
        # Large spectra are in a temporary file, and many slides would fill the disk.
        Path(schema.source_of(spectra)).unlink()
    return result


def rings_of(strain: NetworkStrain, duration: float) -> list[range]:
    """Return the segment numbers of each stretch of common time."""
    numbers, _ = recorded_segments(strain, duration)
    breaks = np.flatnonzero((np.diff(numbers) - 1) * duration > LONGEST_HOLE) + 1
    return [range(x[0], x[-1] + 1) if len(x) else range(0) for x in np.split(numbers, breaks)]


def _shifts(n_segments: int, duration: float, n_detectors: int) -> Iterator[int]:
    """Yield the shifts that give every pair of detectors a new offset of a second or more."""
    segment = Fraction(duration).limit_denominator(2**20)
    length, aligned = n_segments * segment, segment.numerator
    seconds = range(1, int(length))
    ordered = chain(seconds[aligned - 1 :: aligned], (s for s in seconds if s % aligned))
    return distinct_shifts(ordered, length, n_detectors)


def _slide(strain: NetworkStrain, shifts: Mapping[range, int], duration: float) -> NetworkStrain:
    """Return the strain with each ring turned by its shift, as views of the same samples."""
    slid: dict[str, list[Stretch]] = {name: [] for name in strain}
    for ring, shift in shifts.items():
        start, end = ring.start * duration, ring.stop * duration
        length = len(ring) * duration
        for k, (name, stretches) in enumerate(strain.items()):
            delay = k * shift % length
            nearby = stretches_near(stretches, ring, duration, 0)
            wrapped = between(nearby, end - delay, end) if delay else []
            slid[name] += delayed(wrapped, delay - length)
            slid[name] += delayed(between(nearby, start, end - delay), delay)
    idle = [name for name in slid if not slid[name]]
    if idle:
        raise InputError(f"{idle[0]} has no stretch long enough to slide")
    return slid
