"""The check for lines that two detectors share, and the notch list that removes them."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.analysis.diagnostics.coherence import Coherence
from gwpopcorn.analysis.diagnostics.line_finder import LineFinder
from gwpopcorn.errors import Finding, InputError
from gwpopcorn.io.files import PathLike, atomic_write, check_writable
from gwpopcorn.io.segment_lists import union
from gwpopcorn.likelihoods.bank.model import BankModel
from gwpopcorn.likelihoods.data.dataset import Data
from gwpopcorn.likelihoods.model import Model
from gwpopcorn.parallel.runner import Runner
from gwpopcorn.schema import FloatArray, check_result, source_of

__all__ = ["check_combined_lines", "check_lines", "notch_list", "write_notches"]

_FALSE_ALARM = 0.004  # for a whole search of clean noise: well under 1%
_MATERIAL_SHIFT = 0.5  # sigma; less changes a 95% limit by under a third
_MOST_NAMED = 6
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


def check_lines(model: Model, data: Data, runner: Runner) -> _Checked:
    """Return a result's variables for the coherence and its lines, and what to warn of."""
    data, coherence = data, Coherence.measure(model, data, runner)
    fields, findings = _check(coherence, data.segment_duration, isinstance(model, BankModel))
    fine = coherence.take(np.isclose(coherence.width * data.segment_duration, 1))
    covered, total = fine.n_segments.sum(), coherence.n_segments.sum()
    fewest = max(_FEWEST_MISSED, data.spectra.attrs.get("coarse_grain", 0))
    if "fine_group" in data.spectra and covered < total / 2 and data.n_segments >= fewest:
        message = (
            f"the coherence at full resolution is unavailable for {1 - covered / total:.0%} of "
            f"{data.source}, whose segments were thinned or changed after compute_spectra, so a "
            "comb could pass unseen: search all the segments too, or select them with veto or keep"
        )
        findings.append(Finding(message))
    return fields, findings


def check_combined_lines(results: Sequence[xr.Dataset]) -> _Checked:
    """Like `check_lines`, for the total of `results`: a line too weak for each job adds up."""
    parts = [Coherence.of(result) for result in results if "coherence" in result]
    if not parts:
        return {}, []
    fields, findings = _check(
        Coherence.total(parts),
        results[0].attrs["segment_duration"],
        "snr_ln_likelihood" in results[0],
    )
    if missing := len(results) - len(parts):
        findings.append(
            Finding(f"{missing} of the results record no coherence, so were not checked for lines")
        )
    return fields, findings


def _check(coherence: Coherence, duration: float, with_bank: bool) -> _Checked:
    if not len(coherence.frequency):
        return {}, []
    lines: list[_Named] = []
    resolutions = coherence.resolutions()
    for each in resolutions:
        finer = np.concatenate([np.empty((0, 2)), *(line.notches for line in lines)])
        for line in _find(each, duration, _FALSE_ALARM / len(resolutions)):
            low, high = line.notches.T[:, :, None]
            if not ((low < finer[:, 1]) & (finer[:, 0] < high)).any():
                lines.append(line)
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
    return fields, [_finding(lines, with_bank)]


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
        if not (used := sigma[b] > 0).any():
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


def _finding(lines: Sequence[_Named], with_bank: bool) -> Finding:
    names = "; ".join(line.name for line in lines[:_MOST_NAMED])
    if len(lines) > _MOST_NAMED:
        names += f"; and {len(lines) - _MOST_NAMED} more"
    shift = sum(line.shift for line in lines)
    if with_bank:
        return Finding(
            f"the detectors share coherent lines ({names}). They do not add up in matched filters, "
            "which last seconds, but they do in ssc_point_estimate"
        )
    if shift < _MATERIAL_SHIFT:
        return Finding(
            f"the detectors share coherent lines ({names}), which carry too little weight to "
            f"change this result: at most {shift:.1g} sigma"
        )
    return Finding(
        f"the detectors share coherent lines ({names}), which can move the cross-correlation by "
        f"about {shift:.1f} sigma: write their notch list with write_notches (--write-notches), "
        "and search again with it as notches (--notches, or select_spectra)",
        suspect=True,
    )


def notch_list(result: xr.Dataset) -> str:
    """Return the notches that the spectra had and those of their lines, in pygwb's layout."""
    earlier = json.loads(result.attrs.get("notches", "[]"))
    rows = [(low, high, "notched before this search") for low, high in earlier]
    if "notch_low" in result:
        names = result["line_name"].values[result["notch_line"].values]
        rows += zip(result["notch_low"].values, result["notch_high"].values, names, strict=True)
    lines = [f"{float(low)}, {float(high)}, {name}\n" for low, high, name in sorted(rows)]
    return "# lowest frequency (Hz), highest frequency (Hz), description\n" + "".join(lines)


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
    check_writable(path, inputs=[result.encoding["source"]] if "source" in result.encoding else [])
    with atomic_write(path) as temporary:
        temporary.write_text(notch_list(result), encoding="utf-8")
