"""Checks of the data and the settings against what a search assumes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaincinv

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import Check, Finding
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.table import LikelihoodTable
from gwpopcorn.likelihood.checks import empty_band_findings
from gwpopcorn.likelihood.data import Data, pairs_of
from gwpopcorn.likelihood.model import Model
from gwpopcorn.physics.assumptions import overlap_findings
from gwpopcorn.physics.energy import inspiral_range
from gwpopcorn.ssi.glitches import level_weights, measure_drift, measures_level
from gwpopcorn.ssi.uneven_bins import uneven_findings

__all__ = [
    "combined_noise_fields",
    "crowding_findings",
    "data_findings",
    "model_findings",
    "noise_fields",
]


_FINEST = 4  # Fourier bins in a bin
_LONG_RUN = 500_000  # segments
_AVERAGED = 2048  # segments; they measure a bin of 16 to half a percent
_COARSE = 512  # segments; enough to see a gross error
_WRONG_LEVEL = 0.1  # in ln; SSC's sigma is wrong by as much
_WRONG_SHAPE = 0.4  # the mean |ln| of power over noise, about its level, where the search listens
_COHERENT = 0.1  # a coherence this far above chance marks power as a signal's
_WIDE_SCATTER = 1.2  # SSC's estimates in segments, over their sigma
_BURSTS_SCATTER = 2.0  # beside a detection of bursts, this much is their own and no fault
_SURE_SNR = 5.0  # SSC's SNR at ln B = 12.5
_GIVE_NOISE = "check the known noise, or compute the spectra with noise='local'"


def _ratio_fields(data: Data) -> dict[str, Any]:
    # A thinned sample, since reading all of it again would slow a quick search by a third.
    power, bins = np.zeros((2, len(data.detectors), len(data.frequency)))
    for batch in data.sample(_AVERAGED):
        present = batch.observing.astype(float)
        power += batch.n_averages * np.einsum("dfs,ds->df", batch.auto, present)
        bins += np.outer(present.sum(axis=1), batch.n_averages)
    # A detector or a bin that the sample has no data for is not listed.
    seen = bins.any(axis=1)
    kept = bins[seen].all(axis=0)
    power, bins = power[seen][:, kept], bins[seen][:, kept]
    return {
        "noise_detector": np.array(data.detectors)[seen].tolist(),
        "frequency": data.frequency[kept],
        "noise_ratio": power / bins,
        "noise_ratio_sigma": bins**-0.5,
    }


def noise_fields(model: Model) -> dict[str, Any]:
    """Return the variables of a result that say how the noise behaved."""
    data, fields = model.data, _ratio_fields(model.data)
    if (fit := model.noise_fit) is None:
        centre, drift = measure_drift(data, level_weights(data, model.typical_gain))
        fit = {"noise_level": np.exp(centre), "noise_drift": drift}
    seen = np.isin(data.detectors, fields["noise_detector"])
    return fields | {name: values[seen] for name, values in fit.items()}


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
    joined = joined.dropna("frequency", subset=["noise_ratio"])
    return {name: joined[name].values for name in (*shared, "noise_detector", "frequency")}


def _glitchy_fraction(data: Data) -> float:
    """Return the fraction of segments with a loud bin in just one detector, if there are any."""
    count = total = 0
    for batch in data.sample(_AVERAGED):
        auto = np.maximum(batch.auto, 1)
        surprise = np.sort(
            (batch.n_averages[:, None] * (auto - 1 - np.log(auto))).max(axis=1), axis=0
        )
        count += int(np.sum((surprise[-1] > 25) & (surprise[-2] < 6)))
        total += len(batch)
    return count / total if count > 3 else 0.0


def _impossible_powers(data: Data) -> list[Finding]:
    """Check the Cauchy-Schwarz inequality, |S_12|² <= S_11 S_22."""
    first, second = pairs_of(len(data.detectors)).T
    for batch in data.sample(_COARSE):
        excess = np.abs(batch.cross) ** 2 - 1.01 * batch.auto[first] * batch.auto[second]
        if (excess[:, batch.n_averages > 0] > 1e-6).any():
            text = (
                f"{data.source} has |cross_power|^2 above the product of the auto_power, which no "
                "strain can give and which fakes a signal: check that they are normalised alike"
            )
            return [Finding(text, Check.IMPOSSIBLE_POWERS, suspect=True)]
    return []


def _unmeasured_levels(model: Model) -> list[Finding]:
    """Check for a gross error in the noise level, where the band is too narrow to fit one."""
    data, findings, levels = model.data, [], []
    if model.form.fits_noise_scales or measures_level(
        level_weights(data, model.typical_gain), data.n_averages
    ):
        return []
    for batch in data.sample(_COARSE):
        # A segment's mean power in ideal noise has a gamma distribution, and this is its median.
        median = gammaincinv(batch.n_averages.sum(), 0.5)
        levels.append(np.where(batch.observing, batch.n_averages @ batch.auto / median, np.nan))
    for name, row in zip(data.detectors, np.hstack(levels), strict=True):
        row = row[np.isfinite(row)]
        if not len(row):
            continue
        level, sigma = np.median(row), 1.7 / np.sqrt(len(row) * data.n_averages.sum())
        if abs(np.log(max(level, 1e-300))) > 0.3 + 4 * sigma:
            text = (
                f"{name}'s power is {level:.2f} times its noise_power, and the band is too narrow "
                "to correct for that. Unless a signal is the cause, ln B and the limits are "
                f"wrong: {_GIVE_NOISE}"
            )
            findings.append(Finding(text, Check.NOISE_LEVEL, suspect=True, subject=name))
    return findings


def _measured_levels(model: Model, fields: Mapping[str, Any]) -> list[Finding]:
    """Check the noise's level and drift against what the form allows for."""
    if "noise_level" not in fields:
        return []
    findings = []
    for name, level, drift in zip(
        fields["noise_detector"], fields["noise_level"], fields["noise_drift"], strict=True
    ):
        if model.form.fits_noise_scales and drift > 0:
            text = (
                f"{name}'s noise level scatters by {drift:.1%} between segments, which the "
                "full form can mistake for a signal: use SSI's robust form"
            )
            findings.append(Finding(text, Check.NOISE_DRIFT, suspect=True, subject=name))
        if abs(np.log(level)) <= _WRONG_LEVEL:
            continue
        fault = f"{name}'s power is {level:.3g} times its noise_power"
        if model.form.trusts_noise_power:
            text = f"{fault}, so ln B and the error bars are wrong: {_GIVE_NOISE}"
        else:
            sigma = "sigma" if model.method == "ssc" else "ssc_sigma"
            text = f"{fault}. The {model.form.name} form allows for that, but {sigma} does not: "
            text += _GIVE_NOISE
        findings.append(Finding(text, Check.NOISE_LEVEL, model.form.trusts_noise_power, name))
    return findings


def _typical_coherence(data: Data) -> FloatArray:
    """Return the mean coherence in each bin of the most coherent baseline, less that of chance."""
    first, second = pairs_of(len(data.detectors)).T
    total, count = np.zeros((len(first), len(data.frequency))), 0
    for batch in data.sample(_COARSE):
        product = np.maximum(batch.auto[first] * batch.auto[second], 1e-300)
        total += (np.abs(batch.cross) ** 2 / product).sum(axis=-1)
        count += len(batch)
    return total.max(axis=0) / count - 1 / np.maximum(data.n_averages, 1)


def _wrong_shapes(model: Model) -> list[Finding]:
    """Check that noise_power has the shape of the data's spectrum, where the search listens.

    Each bin counts as it does in the cross-correlation, by M (H / N)². No form fits a shape.
    """
    data, findings = model.data, []
    m, used = data.n_averages, data.n_averages > 0
    # A median of n values of M Fourier bins has this standard deviation, in ln.
    chance = 1.25 / np.sqrt(min(data.n_segments, _COARSE // 2) * np.median(m[used]))
    for name, gain, ratio in zip(
        data.detectors, model.typical_gain, data.typical_ratio, strict=True
    ):
        level = np.median(ratio[used])
        if not level > 0:
            continue
        misfit = np.log(np.maximum(ratio / level, 1e-300))
        weights = m * (gain / gain.max()) ** 2
        if np.average(np.abs(misfit), weights=weights) < _WRONG_SHAPE + 2 * chance:
            continue
        # Power that the detectors share is a loud signal's.
        if np.average(_typical_coherence(data), weights=weights) > _COHERENT:
            continue
        worst = np.argmax(weights * np.abs(misfit))
        text = (
            f"{name}'s noise_power has the wrong shape: the data are {level:.3g} times it in most "
            f"bins, but {ratio[worst]:.3g} times at {data.frequency[worst]:.0f} Hz. ln B and the "
            f"limits cannot be trusted: {_GIVE_NOISE}"
        )
        findings.append(Finding(text, Check.NOISE_SHAPE, suspect=True, subject=name))
    return findings


def _wide_scatter(
    model: Model, likelihood: LikelihoodTable, fields: Mapping[str, Any]
) -> list[Finding]:
    """Check SSC's sigma, be it the answer or a side figure, against the segments' scatter."""
    n_segments, sums = model.data.n_segments, likelihood.sums
    scatter = fields.get("ssc_scatter", 1.0)
    snr = fields.get("ssc_point_estimate", 0.0) / fields.get("ssc_sigma", 1.0)
    if "precision" in sums:
        snr = sums["filtered"] / np.sqrt(sums["precision"])
    if scatter <= _WIDE_SCATTER + 4 / np.sqrt(n_segments):
        return []
    fault = (
        f"the segments' estimates scatter by {scatter:.1f} times their sigma, from glitches or "
        "loud bursts"
    )
    # Bursts that are many leave a detection standing even with the wider error bar.
    stands = bool(snr / scatter >= _SURE_SNR)
    if model.method != "ssc":
        if stands and scatter < _BURSTS_SCATTER:
            return []
        text = (
            f"in the cross-correlation check, {fault}: multiply ssc_sigma by that before judging "
            f"ssc_point_estimate. {model.method.upper()}'s own result does not use them"
        )
        return [Finding(text, Check.WIDE_SCATTER)]
    text = (
        f"{fault}, so sigma is too small by that factor: gate or veto any glitches, and search "
        "for bursts with SSI"
    )
    return [Finding(text, Check.WIDE_SCATTER, suspect=not stands)]


def data_findings(model: Model, posterior: Posterior, fields: Mapping[str, Any]) -> list[Finding]:
    """Say in what ways the data, with the result's `fields`, break the assumptions of `model`."""
    data = model.data
    findings = empty_band_findings(model, posterior.grid.ln_evidence)
    findings += uneven_findings(data, posterior.grid.ln_evidence) + _impossible_powers(data)
    if repeats := np.count_nonzero(np.diff(np.sort(data.gps_start)) == 0):
        text = (
            f"{repeats} segments of {data.source} repeat another's gps_start. If they are the "
            "same data, they count twice: join each file once"
        )
        findings.append(Finding(text, Check.REPEATED_SEGMENTS, suspect=True))
    findings += _wrong_shapes(model) + _unmeasured_levels(model) + _measured_levels(model, fields)
    if model.method == "ssi" and not model.form.robust and (fraction := _glitchy_fraction(data)):
        text = (
            f"about {fraction:.1%} of the segments have loud power in one detector alone; the "
            f"{model.form.name} form can mistake such glitches for a signal: use the robust form"
        )
        findings.append(Finding(text, Check.GLITCHES, suspect=True))
    findings += _wide_scatter(model, posterior.likelihood, fields)

    remarks = []
    if unseen := [name for name in data.detectors if name not in fields["noise_detector"]]:
        remarks.append(
            f"{' and '.join(unseen)} observed in few segments or none, so the checks of the noise "
            "leave it out: check the variable 'observing'"
        )
    if model.method == "ssi" and model.form.cross_power_only and data.n_segments > _LONG_RUN:
        remarks.append(
            "over so long a run the reduced form gives false alarms on pure noise: use the robust "
            "form"
        )
    if model.form.robust and len(data.frequency) > 1 and data.n_averages.max() < _FINEST:
        remarks.append(
            "bins this fine can tell a chirp from the model's Gaussian burst, which puts omega_gw "
            f"up to a quarter too high: use a coarse_grain of {_FINEST} or more"
        )
    return [*findings, *map(Finding, remarks)]


# What a search must tell its user about its settings: those it cannot honour, or had to drop.

_THIRD_GENERATION = 1000.0  # Mpc of range for neutron stars; A+ has 350
_TODAYS_WALL = 15.0  # Hz


def crowding_findings(data: Data) -> list[Finding]:
    """Say if the detectors see so far that some merger is in their band at all times."""
    future = "geometry" in data.spectra.attrs or any(x.startswith("E") for x in data.detectors)
    if data.colocated or not (future or data.frequency.min() < _TODAYS_WALL):
        return []
    widths = data.n_averages / data.segment_duration
    reach = inspiral_range(data.frequency, data.typical_inverse_noise * widths).max()
    if reach < _THIRD_GENERATION:
        return []
    message = (
        "these detectors see neutron stars across much of the universe, for minutes to hours "
        "each, so real mergers overlap in their band. That strains the model of SSI and DSI, "
        "which is one short burst at a time: fit a continuous background beside the bursts "
        "(continuous=True), and compare with SSC"
    )
    return [Finding(message)]


def model_findings(model: Model, posterior: Posterior) -> list[Finding]:
    """Return the model's own findings, and those about the limits of what it describes."""
    findings = list(model.findings)
    if withheld := recorded(model.data.spectra.attrs, "withheld", []):
        message = (
            f"{model.data.source} was joined from several parts, so the result leaves out what was "
            f"recorded for only some of them: {', '.join(withheld)}. No likelihood depends on these"
        )
        findings.append(Finding(message, Check.WITHHELD))
    if model.space.has_bursts:
        findings += crowding_findings(model.data)
    if model.population.binaries and model.one_burst_at_a_time:
        fields = posterior.fields
        row = fields["summary"][fields["parameter"].index("duty_cycle")]
        findings += overlap_findings(float(row[fields["statistic"].index("lower")]))
    return findings
