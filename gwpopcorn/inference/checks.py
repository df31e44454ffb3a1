"""Checks of the data against what a search assumes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaincinv

from gwpopcorn.errors import Finding
from gwpopcorn.inference.surface import Surface
from gwpopcorn.likelihoods.blocks import pairs_of
from gwpopcorn.likelihoods.bursts import BurstModel
from gwpopcorn.likelihoods.data import Data
from gwpopcorn.likelihoods.model import Model
from gwpopcorn.likelihoods.noise_model import measure_drift, quiet_band, tells_level

__all__ = ["combined_noise_fields", "data_findings", "noise_fields"]

_FINEST = 4  # Fourier bins in a bin
_LONG_RUN = 500_000  # segments
_AVERAGED = 2048  # segments; they measure a bin of 16 to half a percent
_COARSE = 512  # segments; enough to see a gross error


def _ratio_fields(data: Data) -> dict[str, Any]:
    # A thinned sample, since reading all of it again would slow a quick search by a third.
    power, bins = np.zeros((2, len(data.detectors), len(data.frequency)))
    for block in data.sample(_AVERAGED):
        present = block.observing.astype(float)
        power += block.n_averages * np.einsum("dfs,ds->df", block.auto, present)
        bins += np.outer(present.sum(axis=1), block.n_averages)
    bins[bins == 0] = np.nan
    kept = np.isfinite(bins).any(axis=0)
    return {
        "noise_detector": data.detectors,
        "frequency": data.frequency[kept],
        "noise_ratio": (power / bins)[:, kept],
        "noise_ratio_sigma": bins[:, kept] ** -0.5,
    }


def noise_fields(model: Model) -> dict[str, Any]:
    """Return the variables of a result that say how the noise behaved."""
    data, fields = model.data, _ratio_fields(model.data)
    if isinstance(model, BurstModel) and (fitted := model.noise_model):
        centre, drift = fitted.centre, fitted.drift
        fields["glitch_rate"] = fitted.glitch_rate
    elif model.method == "dsi" and "bank_power" in data.spectra:
        return fields  # a bank of templates measures the noise level for itself
    else:
        centre, drift = measure_drift(data, quiet_band(model.typical_gain, data.n_averages))
    return fields | {"noise_level": np.exp(centre), "noise_drift": drift}


def combined_noise_fields(results: Sequence[xr.Dataset]) -> dict[str, Any]:
    """Return `noise_fields` for all of `results`, each weighted by its number of segments."""
    names = ("noise_ratio", "noise_ratio_sigma", "noise_level", "noise_drift", "glitch_rate")
    shared = [name for name in names if all(name in result for result in results)]
    if "noise_ratio" not in shared:
        return {}
    # A notch moves the mean frequency of its bin, so bins are matched by nearness.
    frequency = np.unique(max((result["frequency"].values for result in results), key=len))
    half = results[0].attrs["frequency_resolution"] / 2
    parts = [
        result[shared]
        .sortby("frequency")
        .drop_duplicates("frequency")
        .reindex(frequency=frequency, method="nearest", tolerance=half)
        for result in results
    ]
    jobs = xr.concat(parts, "job", join="outer").transpose("job", "noise_detector", "frequency")
    counts = xr.DataArray([float(result.attrs["n_segments"]) for result in results], dims="job")
    joined = jobs.weighted(counts).mean("job")
    weights = counts.where(jobs["noise_ratio"].notnull())
    variance = ((weights * jobs["noise_ratio_sigma"]) ** 2).sum("job", min_count=1)
    joined["noise_ratio_sigma"] = variance**0.5 / weights.sum("job", min_count=1)
    if "noise_level" in shared:
        # Levels that differ between jobs are drift too.
        between = (jobs["noise_level"] / joined["noise_level"] - 1) ** 2
        spread = (jobs["noise_drift"] ** 2 + between).weighted(counts).mean("job")
        joined["noise_drift"] = spread**0.5
    return {name: joined[name].values for name in (*shared, "noise_detector", "frequency")}


def _glitchy_share(data: Data) -> float:
    """Return the share of segments with a loud bin in just one detector, if there are any."""
    count = total = 0
    for block in data.sample(_AVERAGED):
        auto = np.maximum(block.auto, 1)
        surprise = np.sort(
            (block.n_averages[:, None] * (auto - 1 - np.log(auto))).max(axis=1), axis=0
        )
        count += int(np.sum((surprise[-1] > 25) & (surprise[-2] < 6)))
        total += len(block)
    return count / total if count > 3 else 0.0


def _sample_warnings(model: Model) -> list[str]:
    """Say whether the powers are impossible, or far from a level that nothing has measured."""
    data, messages = model.data, []
    first, second = pairs_of(len(data.detectors)).T
    impossible, levels = False, []
    for block in data.sample(_COARSE):
        m = block.n_averages
        excess = np.abs(block.cross) ** 2 - 1.01 * block.auto[first] * block.auto[second]
        impossible |= bool((excess[:, m > 0] > 1e-6).any())
        # A segment's mean power in ideal noise has a gamma distribution, and this is its median.
        median = gammaincinv(m.sum(), 0.5)
        levels.append(np.where(block.observing, m @ block.auto / median, np.nan))
    if impossible:
        messages.append(
            f"{data.source} has |cross_power|^2 above the product of the auto_power, which no "
            "strain can give and which fakes a signal: check that they are normalised alike"
        )
    band = quiet_band(model.typical_gain, data.n_averages)
    if model.form == "full" or tells_level(band, data.n_averages):
        return messages
    for name, row in zip(data.detectors, np.hstack(levels), strict=True):
        row = row[np.isfinite(row)]
        if not len(row):
            continue
        level, sigma = np.median(row), 1.7 / np.sqrt(len(row) * data.n_averages.sum())
        if abs(np.log(max(level, 1e-300))) > 0.3 + 4 * sigma:
            messages.append(
                f"{name}'s power is {level:.2f} times its noise_power, and the band is too narrow "
                "to correct for that: unless a signal is the cause, ln B and the limits are wrong"
            )
    return messages


def data_findings(model: Model, surface: Surface, noise: Mapping[str, Any]) -> list[Finding]:
    """Say in what ways the data, with these `noise_fields`, break the assumptions of `model`."""
    data, messages = model.data, _sample_warnings(model)
    if repeats := np.count_nonzero(np.diff(np.sort(data.gps_start)) == 0):
        messages.append(
            f"{repeats} segments of {data.source} repeat another's gps_start; if they are the "
            "same data, they count twice"
        )
    if "noise_level" in noise:
        centres, drifts = np.log(noise["noise_level"]), noise["noise_drift"]
        for name, centre, drift in zip(data.detectors, centres, drifts, strict=True):
            if model.form == "full" and drift > 0:
                messages.append(
                    f"{name}'s noise level scatters by {drift:.1%} between segments, which the "
                    "full form can mistake for a signal: use SSI's robust form"
                )
            if model.form == "reduced" and abs(centre) > 0.1:
                messages.append(
                    f"{name}'s power is {np.exp(centre):.2f} times its noise_power, so ln B and "
                    "the error bars are wrong"
                )
    if model.method == "ssi" and model.form != "robust" and (share := _glitchy_share(data)):
        messages.append(
            f"about {share:.1%} of the segments have loud power in one detector alone; the "
            f"{model.form} form can mistake such glitches for a signal: use the robust form"
        )
    if "precision" in surface.sums:
        scatter = np.sqrt(surface.sums["filtered_squared"] / surface.sums["precision"])
        if scatter > 1.2 + 4 / np.sqrt(data.n_segments):
            messages.append(
                f"the segments' estimates scatter by {scatter:.1f} times their sigma, from "
                "glitches or loud bursts, so sigma is too small"
            )
    remarks = []
    if (model.method, model.form) == ("ssi", "reduced") and data.n_segments > _LONG_RUN:
        remarks.append("over so long a run the reduced form gives false alarms on pure noise")
    if model.form == "robust" and len(data.frequency) > 1 and data.n_averages.max() < _FINEST:
        remarks.append(
            "bins this fine can tell a chirp from the model's Gaussian burst, which puts omega_gw "
            f"up to a quarter too high: use a coarse_grain of {_FINEST} or more"
        )
    return [*(Finding(text, suspect=True) for text in messages), *map(Finding, remarks)]
