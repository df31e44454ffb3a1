"""Reading the bank's sums from spectra; a segment's SNR; and the cut at a catalogue's threshold.

With x the mean over a segment's terms, of all classes, and n detectors, DSI quotes

    SNR^2 = 2 x + fit_gain n,

which is what a best fit would find. A catalogue that is complete above the SNR rho has taken away
the mergers above that. DSI sees the same noise that decided which those were, so it makes the cut
itself, and sets a segment aside if

    SNR^2 > rho^2 - catalogue_margin.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.validation import check_values
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.likelihood.data import Data

__all__ = [
    "NETWORK_SUMS",
    "OPTIONAL",
    "SINGLE_SUMS",
    "VARIABLES",
    "BankSums",
    "class_shares",
    "class_values",
    "cut_at",
    "cut_on_x",
    "detector_snr",
    "epochs_of",
    "mean_snr",
    "peaks_of",
    "sums_of",
    "x_at",
]

BankSums = Mapping[str, FloatArray]
"""Some segments' variables ``bank_...``, ``gps_start`` and ``observing``, by name."""

NETWORK_SUMS = ("bank_ln_sum", "bank_snr", "bank_sensitivity")
SINGLE_SUMS = ("bank_single_ln_sum", "bank_single_snr", "bank_faint_excess")
VARIABLES: tuple[str, ...] = (
    *NETWORK_SUMS,
    *SINGLE_SUMS[:2],
    "bank_time",
    "bank_chirp_mass",
    "gps_start",
)
OPTIONAL: tuple[str, ...] = (
    "observing",
    "bank_glitch_snr",
    "bank_faint_excess",
    "bank_detector_snr",
)

# For the lists of peaks only: the SNR in one detector and class that noise passes in one segment of
# a hundred.
_SHOWS = 5.3


def class_values(data: Data, name: str) -> FloatArray:
    """Return one of the coordinates that describe the bank's classes."""
    if name not in data.spectra.variables:
        raise InputError(f"{data.source} has 'bank_ln_sum' but lacks its coordinate {name!r}")
    variable = data.spectra.variables[name]
    values = variable.isel(segment=0).values if "segment" in variable.dims else variable.values
    check_values(name, values, data.source)
    return values.astype(float)


def epochs_of(data: Data, settings: DSISettings) -> Iterator[tuple[NDArray[np.intp], BankSums]]:
    """Yield the indices and the sums of each stretch that shares its glitch rates, in order."""
    if missing := [name for name in VARIABLES if name not in data.spectra.variables]:
        raise InputError(f"{data.source} has a bank's sums, but lacks the variable {missing[0]!r}")
    filtered = recorded(data.spectra.attrs, "bank_detectors", [])
    if dropped := sorted(set(filtered) - set(data.detectors)):
        raise InputError(
            f"the bank's sums in {data.source} include {', '.join(dropped)}, whose glitches would "
            "now pass for mergers: give compute_spectra only the detectors that are wanted"
        )
    order = np.argsort(data.gps_start, kind="stable")
    for rows in np.array_split(order, -(-len(order) // settings.glitch_epoch)):
        yield np.sort(rows), sums_of(data, np.sort(rows))


def sums_of(data: Data, rows: NDArray[np.intp]) -> BankSums:
    """Read the sums of some segments, given by index in rising order."""
    is_unbroken = rows[-1] - rows[0] == len(rows) - 1
    chosen = slice(rows[0], rows[-1] + 1) if is_unbroken else rows
    return data.reader.filtered(
        data.variables(*VARIABLES, *OPTIONAL).isel(segment=chosen).compute()
    )


def class_shares(ln_sum: FloatArray, snr: FloatArray, weights: FloatArray) -> FloatArray:
    """Return each class's share of a segment's evidence, for the classes' prior `weights`."""
    terms = np.where(snr > 0, ln_sum + np.log(weights), -1e30)
    terms = np.exp(terms - terms.max(axis=1, keepdims=True))
    return terms / terms.sum(axis=1, keepdims=True)


def mean_snr(ln_sum: FloatArray, snr: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the SNR of each segment's mean x over all the classes."""
    return np.sqrt(np.sum(class_shares(ln_sum, snr, weights) * snr**2, axis=1))


def x_at(snr: Any, n_detectors: int, settings: DSISettings) -> Any:
    """Return the mean x of a segment that DSI quotes at this `snr`."""
    return (snr**2 - settings.fit_gain * n_detectors) / 2


def cut_on_x(resolved_snr: float | None, n_detectors: int, settings: DSISettings) -> float:
    """Return the mean x above which a segment is set aside."""
    if resolved_snr is None:
        return np.inf
    return float(x_at(resolved_snr, n_detectors, settings) - settings.catalogue_margin / 2)


def _single_snr(sums: BankSums, weights: FloatArray) -> FloatArray:
    """Return each detector's own SNR in the likeliest class, (segment, detector)."""
    likeliest = class_shares(sums["bank_ln_sum"], sums["bank_snr"], weights).argmax(axis=1)
    return sums["bank_single_snr"][np.arange(len(likeliest)), likeliest]


def detector_snr(sums: BankSums, weights: FloatArray) -> FloatArray:
    """Return each detector's SNR in the largest term, or its own where the spectra lack that."""
    own = _single_snr(sums, weights)
    exact = sums.get("bank_detector_snr", 0 * own)
    return np.where(exact.any(axis=1, keepdims=True), exact, own)


def peaks_of(sums: BankSums, weights: FloatArray, settings: DSISettings) -> dict[str, FloatArray]:
    """Return each segment's mean x, and what a list of candidates says of it."""
    coherent = mean_snr(sums["bank_ln_sum"], sums["bank_snr"], weights)
    coherent *= sums["bank_sensitivity"].any(axis=1)
    singles = np.sort(_single_snr(sums, weights))
    return {
        "x": coherent**2 / 2,
        "gps_time": sums["gps_start"] + sums["bank_time"],
        "snr": np.sqrt(coherent**2 + settings.fit_gain * singles.shape[1]) * (coherent > 0),
        "second_snr": singles[:, -2] * (singles[:, -2] > _SHOWS),
        "chirp_mass": sums["bank_chirp_mass"],
    }


def cut_at(
    data: Data, known: NDArray[np.bool_], resolved_snr: float | None, settings: DSISettings
) -> tuple[NDArray[np.bool_], dict[str, Any]]:
    """Return the segments above the cut, and ``loud_...``. Those `known` are catalogued."""
    above, parts = np.zeros(data.n_segments, bool), []
    for rows, sums in epochs_of(data, settings):
        peaks = peaks_of(sums, class_values(data, "bank_weight"), settings)
        above[rows] = peaks.pop("x") > cut_on_x(resolved_snr, len(data.detectors), settings)
        peaks["catalogued"] = known[rows]  # type: ignore[assignment]
        parts.append({name: values[above[rows]] for name, values in peaks.items()})
    loud = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = loud["gps_time"].argsort()
    return above, {f"loud_{name}": values[order] for name, values in loud.items()}
