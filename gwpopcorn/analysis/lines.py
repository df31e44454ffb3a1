"""The check for lines that two detectors share, and the notch list that removes them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.analysis.coherence import Coherence
from gwpopcorn.analysis.line_finder import LineFinder
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import Check, Finding, InputError
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import FloatArray, source_of
from gwpopcorn.core.validation import check_result
from gwpopcorn.io.files import PathLike, atomic_write
from gwpopcorn.io.outputs import check_export, sealed
from gwpopcorn.io.segment_lists import union
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.model import Model

__all__ = ["Coherence", "check_combined_lines", "check_lines", "notch_list", "write_notches"]

_FALSE_ALARM = 0.004  # for a whole search of clean noise: well under 1%
_MATERIAL_SHIFT = 0.5  # sigma; less changes a 95% limit by under a third
_MOST_NAMED = 6
_IN_PART = " in part of the data"
# A notch stops this fraction of a Fourier bin short of its edges, so as not to touch the next.
_INSET = 0.1
_FEWEST_MISSED = 64  # segments; in fewer, a selection that breaks the groups hides little

_Checked = tuple[dict[str, Any], list[Finding]]


@dataclass(frozen=True, eq=False)
class _Named:
    """A line or comb, its notches in Hz, and the most it can move the estimate, in sigma."""

    name: str
    notches: FloatArray
    shift: float

    def overlaps(self, other: "_Named") -> bool:
        """Tell whether any of the notches of the two overlap."""
        low, high = self.notches.T[:, :, None]
        return bool(((low < other.notches[:, 1]) & (other.notches[:, 0] < high)).any())


def check_lines(model: Model, data: Data, felt: bool, runner: Runner) -> _Checked:
    """Return a result's variables for the coherence and its lines, and what to warn of.

    `felt` says whether lines can change the search's answer.
    """
    coherence = Coherence.measure(model, data, runner)
    fields, findings = _check(coherence, data.segment_duration, felt)
    fine = coherence.take(np.isclose(coherence.width * data.segment_duration, 1))
    covered, total = fine.n_segments.sum(), coherence.n_segments.sum()
    fewest = max(_FEWEST_MISSED, data.spectra.attrs.get("coarse_grain", 0))
    if "fine_group" in data.spectra and covered < total / 2 and data.n_segments >= fewest:
        message = (
            f"the coherence at full resolution is unavailable for {1 - covered / total:.0%} of "
            f"{data.source}, whose segments were thinned or changed after compute_spectra, so a "
            "comb could pass unseen: search all the segments too, or select them with veto or keep"
        )
        findings.append(Finding(message, Check.NO_COHERENCE))
    return fields, findings


def check_combined_lines(results: Sequence[xr.Dataset], felt: bool) -> _Checked:
    """Like `check_lines`, for the total of `results`: a line too weak for each job adds up."""
    parts = [Coherence.of(result) for result in results if "coherence" in result]
    if not parts:
        return {}, []
    duration = results[0].attrs["segment_duration"]
    fields, findings = _check(Coherence.total(parts), duration, felt, _lines_of_parts(results))
    missing = len(results) - len(parts)
    if missing:
        findings.append(
            Finding(f"{missing} of the results record no coherence, so were not checked for lines")
        )
    return fields, findings


def _lines_of_parts(results: Sequence[xr.Dataset]) -> list[_Named]:
    """Return the lines that `results` found alone, with their shifts in the total's sigma."""
    total, lines = sum(x.attrs["n_segments"] for x in results), list[_Named]()
    for result in (x for x in results if "line_name" in x):
        notches = np.c_[result["notch_low"].values, result["notch_high"].values]
        shifts = result["line_shift"].values * np.sqrt(result.attrs["n_segments"] / total)
        for index, name in enumerate(result["line_name"].values.tolist()):
            bands = notches[result["notch_line"].values == index]
            line = _Named(name.removesuffix(_IN_PART) + _IN_PART, bands, shifts[index])
            for same in [x for x in lines if x.overlaps(line)]:
                lines.remove(same)
                both = union(np.r_[same.notches, line.notches])
                line = _Named(same.name, both, same.shift + line.shift)
            lines.append(line)
    return lines


def _check(
    coherence: Coherence, duration: float, felt: bool, of_parts: Sequence[_Named] = ()
) -> _Checked:
    if not len(coherence.frequency):
        return {}, []
    lines: list[_Named] = []
    resolutions = coherence.resolutions()
    for each in resolutions:
        found = _find(each, duration, _FALSE_ALARM / len(resolutions))
        lines += [line for line in found if not any(map(line.overlaps, lines))]
    # A line that comes and goes, or changes its phase, need not show in the total.
    lines += [line for line in of_parts if not any(map(line.overlaps, lines))]
    fields = coherence.fields()
    if not lines:
        return fields, []
    lines.sort(key=lambda line: -line.shift)
    low, high = np.concatenate([line.notches for line in lines]).T
    fields |= {
        "line_name": [line.name for line in lines],
        "line_shift": [line.shift for line in lines],
        "notch_low": low,
        "notch_high": high,
        "notch_line": np.repeat(np.arange(len(lines)), [len(line.notches) for line in lines]),
    }
    return fields, [_finding(lines, felt)]


def _find(coherence: Coherence, duration: float, false_alarm: float) -> Iterator[_Named]:
    """Yield the lines of every baseline, in sums of one resolution."""
    count, width = np.maximum(coherence.count, 1), float(coherence.width[0])
    # The optimal estimate is Σ 2 g Re c / Σ 2 g², with variance 1 / Σ 2 g², for a segment's gain g.
    leverages = [
        2 * np.abs(gain) / (np.sqrt(2 * np.sum(gain**2 / count)) or 1)
        for gain in (coherence.gain, coherence.burst_gain)
    ]
    mean, sigma = coherence.cross / count, np.sqrt(coherence.square) / count
    for b, baseline in enumerate(coherence.baselines):
        used = sigma[b] > 0
        if not used.any():
            continue
        frequency, leverage = coherence.frequency[used], np.maximum(*leverages)[b, used]
        finder = LineFinder(frequency, width, mean[b, used], sigma[b, used], leverage)
        for line in finder.find(false_alarm / len(coherence.baselines)):
            name = f"line at {line.frequency:.2f} Hz"
            if line.spacing:
                name = (
                    f"comb of spacing {line.spacing:.4g} Hz with a tooth at {line.frequency:.2f} Hz"
                )
            elif width * duration > 1.5:
                name = f"line within {width / 2:g} Hz of {frequency[line.bins].mean():.2f} Hz"
            bands = frequency[line.bins, None] + np.array([-0.5, 0.5]) * (width + 1e-9)
            notches = union(bands) + np.array([_INSET, -_INSET]) / duration
            yield _Named(f"{baseline} {name}", notches.clip(0).round(6), line.shift)


def _finding(lines: Sequence[_Named], felt: bool) -> Finding:
    names = "; ".join(line.name for line in lines[:_MOST_NAMED])
    if len(lines) > _MOST_NAMED:
        names += f"; and {len(lines) - _MOST_NAMED} more"
    shift = sum(line.shift for line in lines)
    if not felt:
        return Finding(
            f"the detectors share coherent lines ({names}). They do not add up in matched filters, "
            "which last seconds, but they do in ssc_point_estimate",
            Check.COHERENT_LINES,
        )
    if shift < _MATERIAL_SHIFT:
        return Finding(
            f"the detectors share coherent lines ({names}), which carry too little weight to "
            f"change this result: at most {shift:.1g} sigma",
            Check.COHERENT_LINES,
        )
    return Finding(
        f"the detectors share coherent lines ({names}), which can move the cross-correlation by "
        f"about {shift:.1f} sigma: write their notch list with write_notches (--write-notches), "
        "and search again with it as notches (--notches, or select_spectra)",
        Check.COHERENT_LINES,
        suspect=True,
    )


def notch_list(result: xr.Dataset) -> str:
    """Return the notches that the spectra had and those of their lines, in pygwb's layout."""
    earlier = recorded(result.attrs, "notches", [])
    rows = [(low, high, "notched before this search") for low, high in earlier]
    if "notch_low" in result:
        names = result["line_name"].values[result["notch_line"].values]
        rows += zip(result["notch_low"].values, result["notch_high"].values, names, strict=True)
    lines = [f"{float(low)}, {float(high)}, {name}\n" for low, high, name in sorted(rows)]
    header = "# lowest frequency (Hz), highest frequency (Hz), description\n"
    return sealed("".join([header, *lines]).encode()).decode()


def write_notches(result: xr.Dataset, path: PathLike) -> None:
    """Write the notch list that removes a result's coherent lines, for `compute_spectra` to read.

    Parameters
    ----------
    result
        From `search`, `combine`, `time_slides` or `load`.
    path
        The text file. It also lists the notches that the spectra already had.

    Raises
    ------
    InputError
        If `result` records no coherence, or the file cannot be written.
    """
    check_result(result)
    if "coherence" not in result:
        raise InputError(f"{source_of(result)} records no coherence: search the spectra again")
    check_export(path, result)
    with atomic_write(path) as temporary:
        temporary.write_bytes(notch_list(result).encode())
