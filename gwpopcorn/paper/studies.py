"""The trials behind the paper's figures: which data, which searches, and what is kept."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any
from zlib import crc32

import dask
import numpy as np
import xarray as xr
from bilby.core.prior import Prior
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from scipy.special import logsumexp, ndtr

from gwpopcorn.analysis.search import set_up
from gwpopcorn.core import schema
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.inference.contradictions import DETECTION
from gwpopcorn.inference.grid import GridAxis, adapt_grid, quantiles
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.priors import describe_priors
from gwpopcorn.inference.samples import sample_posterior
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.fit import infer
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.physics.populations import UniformInVolume
from gwpopcorn.physics.spectrum import matched_filter_snr, noise_for_snr, stochastic_snr
from gwpopcorn.simulation.simulate import simulate
from gwpopcorn.simulation.toys import Chirps, WhiteBursts

__all__ = [
    "FULL",
    "QUICK",
    "Runs",
    "Size",
    "Trial",
    "bias",
    "measure",
    "recovery",
    "sweep",
    "time_to_detection",
    "trials_of",
]

# Which data are simulated for the paper's figures, and which searches run on them.

_PAPER_SEGMENTS = 40_000
TABLE_POINT = (2.98e-3, 5.04)
"""The duty cycle and the segment SNR of Table I."""
SWEEP = ((5e-4, 30.0), TABLE_POINT, (7.5e-3, 2.0), (0.015, 1.0), (0.03, 0.5), (0.15, 0.1))
"""Duty cycles, each with the segment SNR that gives a total SNR of 3 in 40,000 segments."""

_DETECTION_POINT = (TABLE_POINT[0], 2.0)
_SSI_LENGTHS = (1500, 3000, 6000, 12_000)
_SSC_STRETCH, _SSC_STRETCHES = 100_000, 14
_SSC_F_HIGH = 84.0  # Hz; below it lies 99.5% of the squared SNR, in a quarter of the bins


@dataclass(frozen=True)
class Size:
    """How much is simulated. The duty cycles and the segment SNRs do not depend on it."""

    name: str
    n_segments: int
    n_realisations: int

    def __post_init__(self) -> None:
        if self.n_segments < 100 or self.n_realisations < 2:
            raise InputError("the figures need at least 100 segments and 2 realisations")

    def scaled(self, n_segments: int) -> int:
        """Return the length that stands for `n_segments` of the paper's."""
        return round(n_segments * self.n_segments / _PAPER_SEGMENTS)

    def realisations(self, fraction: float) -> int:
        """Return a fraction of the realisations, but enough to show their scatter."""
        return max(2, round(fraction * self.n_realisations))


FULL = Size("full", _PAPER_SEGMENTS, 100)
QUICK = Size("quick", _PAPER_SEGMENTS, 4)


@dataclass(frozen=True)
class Trial:
    """One simulation and the searches of it: the unit of work, and of resuming.

    Parameters
    ----------
    searches
        Each is ``method-form``.
    stretch
        Its place in a run that is too long to hold in memory.
    resolution
        Of the searches' grids. Half is enough for ln B; a joint likelihood needs the whole.
    """

    study: str
    scenario: str
    searches: tuple[str, ...]
    duty_cycle: float
    segment_snr: float
    n_segments: int
    realisation: int = 0
    stretch: int = 0
    seed: int = 0
    resolution: float = 1.0
    noise: str = "white"
    options: tuple[tuple[str, float], ...] = ()


def _setups(study: str, size: Size) -> Iterator[tuple[Trial, int]]:
    """Yield each setup of a study, and its number of realisations."""
    length, count = size.n_segments, size.n_realisations
    if study == "single-sample":
        for point in SWEEP:
            trial = Trial(study, study, ("ssi-full", "ssc-full"), *point, length)
            yield replace(trial, noise="known", resolution=0.5), count
    elif study == "white-bursts":
        yield Trial(study, study, ("ssi-full",), *TABLE_POINT, length, noise="known"), count
    elif study == "stochastic-bursts":
        trial = Trial(study, study, ("ssi-reduced", "dsi-reduced"), *TABLE_POINT, length)
        yield trial, size.realisations(0.2)
    elif study in ("table-chirps", "other-chirps"):
        searches = ("ssi-reduced", "ssc-reduced", "dsi-reduced")
        for point in SWEEP:
            if (point == TABLE_POINT) == (study == "table-chirps"):
                yield Trial(study, "chirps", searches, *point, length), count
    elif study == "matched-chirps":
        for duty_cycle, matched_snr in SWEEP:
            # The stochastic SNR is a ratio of powers, and the matched filter's one of amplitudes.
            snr = (matched_snr / matched_filter_snr(1, noise_for_snr(1, 1))) ** 2
            trial = Trial(study, "chirps", ("dsi-reduced",), duty_cycle, snr, length)
            # The matched filter does not see the bins, so a single one loses nothing.
            yield replace(trial, resolution=0.5, options=(("coarse_grain", 944),)), count
    elif study == "short-runs":
        forms = ("ssi-reduced", "ssi-robust", "ssi-full", "dsi-reduced")
        for each in _SSI_LENGTHS:
            yield Trial(study, "chirps", forms, *_DETECTION_POINT, size.scaled(each)), count
    elif study == "long-runs":
        duty_cycle, snr = _DETECTION_POINT
        # The SNR within the narrower band, so that the noise is that of the short runs.
        snr *= stochastic_snr(1, 1, f_high=_SSC_F_HIGH) / stochastic_snr(1, 1)
        trial = Trial(study, "chirps", ("ssc-reduced",), duty_cycle, snr, size.scaled(_SSC_STRETCH))
        for stretch in range(_SSC_STRETCHES):
            yield (
                replace(trial, stretch=stretch, options=(("f_high", _SSC_F_HIGH),)),
                size.realisations(0.2),
            )
    else:
        raise InputError(f"unknown study {study!r}")


def trials_of(study: str, size: Size, seed: int) -> list[Trial]:
    """Return the trials of a study.

    Trials that differ only in length share a seed, so the shorter run is the start of the longer.
    """
    trials = []
    for trial, count in _setups(study, size):
        for realisation in range(count):
            key = (crc32(f"{study} {trial.duty_cycle}".encode()), trial.stretch, realisation)
            own = int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])
            trials.append(replace(trial, realisation=realisation, seed=own))
    return trials


# One trial: simulate, search, and keep the few numbers that the figures need.
#
# It calls `infer` and not `search`, whose ranking of segments and checks of the data would take
# longer than the inference, and appear in no figure.

Record = Arrays
"""The numbers of one trial. Those of a search are named ``method-form.quantity``."""
Runs = list[tuple[Trial, Record]]

_SAMPLES = 400  # from each posterior: 40,000 when 100 realisations are pooled
_TABLE_STEPS = 64  # along each axis of the saved ln L, which a quintic spline then interpolates


class ProductPrior(Prior):
    """The prior on Ω_gw = ξ ⟨Ω_b⟩ that SSI's priors imply, which makes SSC's ln B comparable.

    ξ must be log-uniform. Only the range and the density are defined: the grid needs no more.
    """

    def __init__(self, duty_cycle: Prior, omega_burst: Prior) -> None:
        self.duty_cycle, self.omega_burst = duty_cycle, omega_burst
        super().__init__(
            "omega_gw",
            minimum=duty_cycle.minimum * omega_burst.minimum,
            maximum=duty_cycle.maximum * omega_burst.maximum,
        )

    def prob(self, val: ArrayLike) -> FloatArray:
        """Return [F(Ω/ξ_min) - F(Ω/ξ_max)] / [Ω ln(ξ_max/ξ_min)], where F is the CDF of ⟨Ω_b⟩."""
        omega_gw, burst = np.asarray(val, dtype=float), self.omega_burst
        low, high = self.duty_cycle.minimum, self.duty_cycle.maximum
        most, least = (
            burst.cdf(np.clip(omega_gw / edge, burst.minimum, burst.maximum))
            for edge in (low, high)
        )
        return np.maximum(most - least, 0) / (omega_gw * np.log(high / low))


def _data(trial: Trial, n_segments: int) -> Data:
    settings: dict[str, Any] = {"noise": trial.noise, **dict(trial.options)}
    point = trial.duty_cycle, trial.segment_snr
    return Data(simulate(trial.scenario, n_segments, *point, trial.seed, **settings))


def _set_up(data: Data, search: str) -> tuple[Any, dict[str, Prior]]:
    """Return the model and the priors of `search`, with every option at its default."""
    method, form = search.split("-")
    return set_up(data, SearchSettings(method, form))


def _priors(data: Data) -> dict[str, Prior]:
    (_, ssi), (_, ssc) = _set_up(data, "ssi-reduced"), _set_up(data, "ssc-reduced")
    return {**ssi, **ssc, "fair": ProductPrior(ssi["duty_cycle"], ssi["omega_burst"])}


def priors_of(trial: Trial) -> dict[str, Prior]:
    """Return the default prior of each signal parameter, and as ``"fair"`` SSC's `ProductPrior`."""
    return _priors(_data(trial, 100))


def _numbers(data: Data, search: str, trial: Trial) -> dict[str, Any]:
    posterior, _ = infer(*_set_up(data, search), trial.resolution, Runner())
    fields = posterior.fields
    grid, sums = posterior.grid, posterior.likelihood.sums
    numbers: dict[str, Any] = {
        "ln_b": grid.ln_evidence,
        "ln_b_error": posterior.error,
        "max_ln_l": fields["max_ln_likelihood_ratio"],
        **{name: sums[name] for name in ("filtered", "precision") if name in sums},
    }
    if search.startswith("ssc"):
        fair = _priors(data)["fair"]
        priors = {**posterior.priors, "omega_gw": fair}
        bounds = {"omega_gw": (fair.minimum, fair.maximum)}
        numbers["ln_b_fair"] = Posterior(posterior.likelihood, priors, bounds).grid.ln_evidence
    if trial.study in ("single-sample", "matched-chirps", "short-runs", "long-runs"):
        return numbers  # their figures show only ln B
    attrs = {"method": search[:3], "priors": describe_priors(posterior.priors)}
    result = schema.build(schema.RESULT, fields, {**attrs, **posterior.constants})
    # Figure 4 derives r_max afresh, from the distance of the nearest chirp.
    samples = sample_posterior(result, _SAMPLES, trial.seed).drop(columns="r_max", errors="ignore")
    every = tuple(slice(None, None, (span.size - 1) // _TABLE_STEPS) for span in grid.spans)
    return {
        **numbers,
        **{f"samples.{name}": values for name, values in samples.items()},
        **{f"nodes.{s.name}": s.values[step] for s, step in zip(grid.spans, every, strict=True)},
        "ln_l": (grid.ln_likelihood[every] - grid.ln_likelihood.max()).astype(np.float32),
    }


def measure(trial: Trial) -> Record:
    """Run a trial, and return its numbers."""
    data = _data(trial, trial.n_segments)
    record = {
        name: np.asarray(value)
        for name, value in data.spectra.attrs.items()
        if name.startswith("injected_")
    }
    for search in trial.searches:
        # The trials fill the workers, so a search keeps its Dask tasks off the cluster.
        with dask.config.set(scheduler=dask.get):
            numbers = _numbers(data, search, trial)
        record |= {f"{search}.{name}": np.asarray(value) for name, value in numbers.items()}
    return record


# Many realisations as one Dataset: ln B of each, pooled samples, and the joint likelihood.
#
# Pooled samples show what one realisation typically says, and are as wide as its posterior or
# wider. The joint likelihood is their product: it narrows as realisations are added, so shows a
# bias.

_LEVELS = {"lower": float(ndtr(-1)), "median": 0.5, "upper": float(ndtr(1))}
_COMMON_NODES = 257  # along each axis of the grid on which the realisations' ln L are added


def _by_duty_cycle(runs: Runs) -> dict[float, Runs]:
    groups = defaultdict(list)
    for trial, record in runs:
        groups[trial.duty_cycle].append((trial, record))
    return dict(sorted(groups.items()))


def sweep(runs: Runs, **others: Runs) -> xr.Dataset:
    """Return ln B and the largest ln L of each search, duty cycle and realisation.

    Each of `others` is one more search, of different data at the same duty cycles.
    """
    sources = {search: (runs, search) for search in runs[0][0].searches}
    sources |= {name: (each, each[0][0].searches[0]) for name, each in others.items()}

    def gather(quantity: str, fallback: str) -> tuple[tuple[str, ...], list[object]]:
        return ("search", "duty_cycle", "realisation"), [
            [
                [r.get(f"{search}.{quantity}", r[f"{search}.{fallback}"]) for _, r in group]
                for group in _by_duty_cycle(each).values()
            ]
            for each, search in sources.values()
        ]

    groups = _by_duty_cycle(runs)
    return xr.Dataset(
        {
            "ln_bayes_factor": gather("ln_b_fair", "ln_b"),
            "ln_bayes_factor_default_prior": gather("ln_b", "ln_b"),
            "max_ln_likelihood_ratio": gather("max_ln_l", "max_ln_l"),
        },
        coords={
            "search": list(sources),
            "duty_cycle": list(groups),
            "segment_snr": ("duty_cycle", [group[0][0].segment_snr for group in groups.values()]),
        },
    )


def _resampled(
    table: FloatArray, nodes: Sequence[FloatArray], values: Sequence[FloatArray]
) -> FloatArray:
    # SSC's ln L is a parabola in its one parameter; the mixture's is smooth in the logarithms.
    scale = np.log if table.ndim > 1 else np.asarray
    for axis, (old, new) in enumerate(zip(nodes, values, strict=True)):
        table = make_interp_spline(scale(old), table, k=5, axis=axis)(scale(new))
    return table


def joint_quantiles(
    records: Sequence[Record], search: str, priors: Mapping[str, Prior]
) -> dict[str, FloatArray]:
    """Return the median and the central 68% of each signal parameter, given all of `records`.

    Each realisation keeps noise levels of its own, estimated or integrated out.
    """
    names = ["omega_gw"] if search.startswith("ssc") else ["omega_burst", "duty_cycle"]
    nodes = [[record[f"{search}.nodes.{name}"] for name in names] for record in records]
    ends: FloatArray = np.array(nodes)[..., [0, -1]]
    lows, highs = ends[..., 0].max(axis=0), ends[..., 1].min(axis=0)
    if np.any(lows >= highs):
        raise InputError(f"the realisations' posteriors of {search} do not overlap")
    spans = [
        GridAxis(name, priors[name], low, high, _COMMON_NODES)
        for name, low, high in zip(names, lows, highs, strict=True)
    ]
    common = [span.values for span in spans]
    total = np.zeros([span.size for span in spans])
    for record, own in zip(records, nodes, strict=True):
        total += _resampled(record[f"{search}.ln_l"].astype(float), own, common)
    grid = adapt_grid(lambda values: _resampled(total, common, values), spans, 1)
    curves = {name: grid.cumulative(axis) for axis, name in enumerate(names)}
    if len(names) > 1:
        curves["omega_gw"] = grid.product(0, 1)
    return {name: quantiles(*curve, list(_LEVELS.values())) for name, curve in curves.items()}


def _samples(record: Record, search: str) -> dict[str, FloatArray]:
    prefix = f"{search}.samples."
    return {k.removeprefix(prefix): v for k, v in record.items() if k.startswith(prefix)}


def _table(values: Mapping[str, object], *dims: str) -> xr.DataArray:
    array = np.array(list(values.values()), dtype=float)
    return xr.DataArray(array, {"parameter": list(values)}, ("parameter", *dims))


def recovery(runs: Runs) -> xr.Dataset:
    """Return the samples of each search, and their pooled and joint summaries, for one setup."""
    (trial, first), records = runs[0], [record for _, record in runs]
    priors = priors_of(trial)
    omega_max = priors["omega_burst"].maximum
    truth = {k.removeprefix("injected_"): v for k, v in first.items() if k.startswith("injected_")}
    white, chirps = WhiteBursts(seed=0, segment_snr=trial.segment_snr), Chirps(seed=0)
    parts = []
    for search in trial.searches:
        each = [_samples(record, search) for record in records]
        samples = {name: np.array([one[name] for one in each]) for name in each[0]}
        joint = joint_quantiles(records, search, priors)
        for name in [name for name in samples if name.startswith("noise_scale")]:
            variance = name.replace("scale", "variance")
            truth[variance] = np.asarray(white.noise_power * white.sample_rate / 2)
            samples[variance] = truth[variance] * samples.pop(name)
        if search.startswith("dsi"):
            # DSI's nearest source is the chirp that is as loud as the loudest burst.
            r_min = chirps.r_min * np.sqrt(chirps.nearest_omega / omega_max)
            shell = UniformInVolume(omega_max)
            samples["r_max"] = r_min * shell.depth(samples["omega_burst"])
            joint["r_max"] = r_min * shell.depth(joint["omega_burst"])[::-1]
            truth["r_max"] = np.asarray(chirps.r_max)
        pooled = {name: np.quantile(v, list(_LEVELS.values())) for name, v in samples.items()}
        part = {
            "samples": _table(samples, "realisation", "sample").astype(np.float32),
            "pooled": _table(pooled, "statistic"),
            "joint": _table(joint, "statistic"),
            "ln_bayes_factor": xr.DataArray(
                [r.get(f"{search}.ln_b_fair", r[f"{search}.ln_b"]) for r in records],
                dims="realisation",
            ),
        }
        parts.append(xr.merge([a.rename(name) for name, a in part.items()], join="outer"))
    numbers = xr.concat(parts, "search", join="outer")
    numbers["injected"] = _table(truth)
    return numbers.assign_coords(search=list(trial.searches), statistic=list(_LEVELS))


def bias(runs: Runs) -> xr.Dataset:
    """Return the relative error of `omega_gw` at each duty cycle, pooled and joint."""
    groups, rows = _by_duty_cycle(runs), []
    for group in groups.values():
        omega_gw = recovery(group).sel(parameter="omega_gw", drop=True)
        rows.append(omega_gw[["pooled", "joint"]] / omega_gw["injected"] - 1)
    errors = xr.concat(rows, "duty_cycle").assign_coords(duty_cycle=list(groups))
    return errors.rename(pooled="pooled_relative_error", joint="joint_relative_error")


# How many segments each search needs to reach the threshold of detection.

_RESAMPLINGS = 1000  # of the bootstrap
_AVERAGES: dict[str, Callable[..., Any]] = {"mean": np.mean, "median": np.median}


def crossing(lengths: FloatArray, ln_b: FloatArray) -> float:
    """Return the length at which `ln_b` first reaches the threshold, or NaN if it never does.

    Between lengths the curve is taken as straight, and with no data ln B is 0.
    """
    lengths, ln_b = np.r_[0, lengths], np.r_[0, ln_b]
    after = int(np.argmax(ln_b >= DETECTION))
    if after == 0:
        return np.nan
    return float(np.interp(DETECTION, ln_b[after - 1 : after + 1], lengths[after - 1 : after + 1]))


def _needed(lengths: FloatArray, ln_b: FloatArray) -> FloatArray:
    """Return the crossing of each average over realisations, and its bootstrap error."""
    rng, rows = np.random.default_rng(0), []
    resampled = ln_b[rng.integers(len(ln_b), size=(_RESAMPLINGS, len(ln_b)))]
    for average in _AVERAGES.values():
        again = [crossing(lengths, curve) for curve in average(resampled, axis=1)]
        # A curve that never crosses sorts last, so spoils the error only if that is common.
        low, high = np.sort(again)[[int(level * _RESAMPLINGS) for level in (0.16, 0.84)]]
        rows.append([crossing(lengths, average(ln_b, axis=0)), (high - low) / 2])
    return np.array(rows)


def _grid_of(runs: Runs, name: str) -> FloatArray:
    """Return a quantity as (realisation, length or stretch)."""
    count = 1 + max(trial.realisation for trial, _ in runs)
    return np.array([record[name] for _, record in runs]).reshape(-1, count).T


def _ssc_ln_b(filtered: FloatArray, precision: FloatArray, prior: Prior | None) -> FloatArray:
    """Return SSC's ln B, or without a prior its largest ln L.

    For the cross-correlation estimate Y ± σ, ln L = Ω Y/σ² - Ω²/(2σ²) relative to noise alone.
    `filtered` is Y/σ² and `precision` is 1/σ², and both add over segments.
    """
    if prior is None:
        return np.maximum(filtered, 0) ** 2 / precision / 2
    span = GridAxis(
        "omega_gw", prior, max(prior.minimum, 1e-9 * prior.maximum), prior.maximum, 4097
    )
    ln_l = span.values * (filtered[..., None] - span.values * precision[..., None] / 2)
    return logsumexp(ln_l + span.ln_prior + np.log(span.widths), axis=-1)


def time_to_detection(short: Runs, long: Runs) -> xr.Dataset:
    """Return ln B against the length of the run, and the segments that each search needs.

    SSC comes with three priors: the ``fair`` one that SSI's imply, its ``uniform`` default, and
    ``none``, which is its largest ln L and so a bound on what any prior could give.
    """
    searches, trial = short[0][0].searches, long[0][0]
    short_length = np.unique([each.n_segments for each, _ in short])
    short_ln_b = np.array([_grid_of(short, f"{search}.ln_b") for search in searches])

    filtered, precision = (
        _grid_of(long, f"ssc-reduced.{name}").cumsum(axis=1) for name in ("filtered", "precision")
    )
    long_length = trial.n_segments * np.arange(1, filtered.shape[1] + 1)
    known = priors_of(trial)
    priors = {"fair": known["fair"], "uniform": known["omega_gw"], "none": None}
    long_ln_b = np.array([_ssc_ln_b(filtered, precision, prior) for prior in priors.values()])

    # SSC's estimate is Gaussian about the truth, which gives its mean ln B free of sampling error.
    nodes, weights = hermegauss(15)
    typical = precision.mean(axis=0)
    possible = long[0][1]["injected_omega_gw"] * typical + np.outer(nodes, np.sqrt(typical))
    expected = [weights @ _ssc_ln_b(possible, typical, p) / weights.sum() for p in priors.values()]

    needed = np.array([_needed(short_length, ln_b) for ln_b in short_ln_b])
    ssc_needed = np.array([_needed(long_length, ln_b) for ln_b in long_ln_b])
    factor = ssc_needed[:, None, :, 0] / needed[..., 0]
    relative, ssc_relative = (each[..., 1] / each[..., 0] for each in (needed, ssc_needed))
    short_dims, long_dims = ("intermittent_search", "average"), ("ssc_prior", "average")
    both = ("ssc_prior", *short_dims)
    return xr.Dataset(
        {
            "ln_bayes_factor": (("intermittent_search", "short_run", "short_length"), short_ln_b),
            "ssc_ln_bayes_factor": (("ssc_prior", "long_run", "long_length"), long_ln_b),
            "segments_needed": (short_dims, needed[..., 0]),
            "segments_needed_error": (short_dims, needed[..., 1]),
            "ssc_segments_needed": (long_dims, ssc_needed[..., 0]),
            "ssc_segments_needed_error": (long_dims, ssc_needed[..., 1]),
            "ssc_segments_expected": ("ssc_prior", [crossing(long_length, e) for e in expected]),
            "factor": (both, factor),
            "factor_error": (both, factor * np.hypot(ssc_relative[:, None], relative)),
        },
        coords={
            "intermittent_search": list(searches),
            "ssc_prior": list(priors),
            "average": list(_AVERAGES),
            "short_length": short_length,
            "long_length": long_length,
        },
    )
