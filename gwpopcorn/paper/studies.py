"""The trials behind the paper's figures: which data, which searches, and what is kept."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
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
from gwpopcorn.core.parameters import NOISE_SCALE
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


def _setups(size: Size) -> Iterator[Trial]:
    """Yield the first realisation of each setup of every study."""
    trial = partial(Trial, n_segments=size.n_segments)
    yield trial("white-bursts", "white-bursts", ("ssi-full",), *TABLE_POINT, noise="known")
    searches: tuple[str, ...] = ("ssi-reduced", "dsi-reduced")
    yield trial("stochastic-bursts", "stochastic-bursts", searches, *TABLE_POINT)

    for point in SWEEP:
        searches = ("ssi-full", "ssc-full")
        yield trial(
            "single-sample", "single-sample", searches, *point, resolution=0.5, noise="known"
        )
        study = "table-chirps" if point == TABLE_POINT else "other-chirps"
        yield trial(study, "chirps", ("ssi-reduced", "ssc-reduced", "dsi-reduced"), *point)
        # The stochastic SNR is a ratio of powers, and the matched filter's one of amplitudes.
        matched = point[0], (point[1] / matched_filter_snr(1, noise_for_snr(1, 1))) ** 2
        # The matched filter does not see the bins, so a single one loses nothing.
        one_bin = (("coarse_grain", 944),)
        yield trial(
            "matched-chirps", "chirps", ("dsi-reduced",), *matched, resolution=0.5, options=one_bin
        )

    duty_cycle, snr = _DETECTION_POINT
    searches = ("ssi-reduced", "ssi-robust", "ssi-full", "dsi-reduced")
    for length in _SSI_LENGTHS:
        yield Trial("short-runs", "chirps", searches, duty_cycle, snr, size.scaled(length))
    # The SNR within the narrower band, so that the noise is that of the short runs.
    snr *= stochastic_snr(1, 1, f_high=_SSC_F_HIGH) / stochastic_snr(1, 1)
    long = Trial(
        "long-runs", "chirps", ("ssc-reduced",), duty_cycle, snr, size.scaled(_SSC_STRETCH)
    )
    for stretch in range(_SSC_STRETCHES):
        yield replace(long, stretch=stretch, options=(("f_high", _SSC_F_HIGH),))


def trials_of(study: str, size: Size, seed: int) -> list[Trial]:
    """Return the trials of a study.

    Trials that differ only in length share a seed, so the shorter run is the start of the longer.
    """
    trials, count = [], size.n_realisations
    if study in ("stochastic-bursts", "long-runs"):  # fewer, but enough to show their scatter
        count = max(2, round(0.2 * count))
    for setup, realisation in product(_setups(size), range(count)):
        if setup.study == study:
            key = (crc32(f"{study} {setup.duty_cycle}".encode()), setup.stretch, realisation)
            state = np.random.SeedSequence(seed, spawn_key=key).generate_state(1)
            trials.append(replace(setup, realisation=realisation, seed=state.item()))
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
        "ln_bayes_factor": grid.ln_evidence,  # for SSC, that under the fair prior replaces it
        "ln_bayes_factor_default_prior": grid.ln_evidence,
        "max_ln_likelihood_ratio": fields["max_ln_likelihood_ratio"],
        **{name: sums[name] for name in ("filtered", "precision") if name in sums},
    }
    if search.startswith("ssc"):
        fair = _priors(data)["fair"]
        priors = {**posterior.priors, "omega_gw": fair}
        bounds = {"omega_gw": (fair.minimum, fair.maximum)}
        numbers["ln_bayes_factor"] = Posterior(
            posterior.likelihood, priors, bounds
        ).grid.ln_evidence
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
    record = {name: x for name, x in data.spectra.attrs.items() if name.startswith("injected_")}
    for search in trial.searches:
        # The trials fill the workers, so a search keeps its Dask tasks off the cluster.
        with dask.config.set(scheduler=dask.get):
            record |= {f"{search}.{name}": x for name, x in _numbers(data, search, trial).items()}
    return {name: np.asarray(value) for name, value in record.items()}


# Many realisations as one Dataset: ln B of each, pooled samples, and the joint likelihood.
#
# Pooled samples show what one realisation typically says, and are as wide as its posterior or
# wider. The joint likelihood is their product: it narrows as realisations are added, so shows a
# bias.

_LEVELS = ndtr([-1, 0, 1])  # the median, and the ends of the central 68%
_COMMON_NODES = 257  # along each axis of the grid on which the realisations' ln L are added


def _by_setup(runs: Runs, name: str) -> FloatArray:
    """Return a quantity as (setup, realisation), in order of duty cycle, length or stretch."""
    ordered = sorted(runs, key=lambda run: run[0].duty_cycle)
    count = 1 + runs[-1][0].realisation
    return np.reshape([record[name] for _, record in ordered], (-1, count))


def sweep(runs: Runs, **others: Runs) -> xr.Dataset:
    """Return ln B and the largest ln L of each search, duty cycle and realisation.

    Each of `others` is one more search, of different data at the same duty cycles.
    """
    sources = {search: (runs, search) for search in runs[0][0].searches}
    sources |= {name: (each, each[0][0].searches[0]) for name, each in others.items()}
    duty_cycle, segment_snr = np.transpose(SWEEP)
    numbers = xr.Dataset(
        coords={
            "search": list(sources),
            "duty_cycle": duty_cycle,
            "segment_snr": ("duty_cycle", segment_snr),
        }
    )
    for name in ("ln_bayes_factor", "ln_bayes_factor_default_prior", "max_ln_likelihood_ratio"):
        values = [_by_setup(each, f"{search}.{name}") for each, search in sources.values()]
        numbers[name] = ("search", "duty_cycle", "realisation"), values
    return numbers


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
    for record, its_nodes in zip(records, nodes, strict=True):
        total += _resampled(record[f"{search}.ln_l"].astype(float), its_nodes, common)
    grid = adapt_grid(lambda values: _resampled(total, common, values), spans, 1)
    curves = {name: grid.cumulative(axis) for axis, name in enumerate(names)}
    if len(names) > 1:
        curves["omega_gw"] = grid.product(0, 1)
    return {name: quantiles(*curve, _LEVELS) for name, curve in curves.items()}


def _under(prefix: str, record: Record) -> dict[str, Any]:
    """Return the entries whose names begin with `prefix`, without it."""
    return {k.removeprefix(prefix): v for k, v in record.items() if k.startswith(prefix)}


def _table(values: Mapping[str, object], *dims: str) -> xr.DataArray:
    array = np.array(list(values.values()), dtype=float)
    return xr.DataArray(array, {"parameter": list(values)}, ("parameter", *dims))


def recovery(runs: Runs) -> xr.Dataset:
    """Return the samples of each search, and their pooled and joint summaries, for one setup."""
    (trial, first), records = runs[0], [record for _, record in runs]
    priors, truth = priors_of(trial), _under("injected_", first)
    white, chirps = WhiteBursts(seed=0, segment_snr=trial.segment_snr), Chirps(seed=0)
    parts = []
    for search in trial.searches:
        prefix = f"{search}.samples."
        samples = {
            name: np.array([r[prefix + name] for r in records]) for name in _under(prefix, first)
        }
        joint = joint_quantiles(records, search, priors)
        for detector in _under(NOISE_SCALE, samples):
            variance = f"noise_variance_{detector}"
            truth[variance] = white.noise_variance
            samples[variance] = white.noise_variance * samples.pop(NOISE_SCALE + detector)
        if search.startswith("dsi"):
            # DSI's nearest source is the chirp that is as loud as the loudest burst.
            shell = UniformInVolume(priors["omega_burst"].maximum)
            r_min = chirps.r_min * np.sqrt(chirps.nearest_omega / shell.omega_max)
            samples["r_max"] = r_min * shell.depth(samples["omega_burst"])
            joint["r_max"] = r_min * shell.depth(joint["omega_burst"])[::-1]
            truth["r_max"] = chirps.r_max
        pooled = {name: np.quantile(x, _LEVELS) for name, x in samples.items()}
        part = {
            "samples": _table(samples, "realisation", "sample").astype(np.float32),
            "pooled": _table(pooled, "statistic"),
            "joint": _table(joint, "statistic"),
            "ln_bayes_factor": ("realisation", _by_setup(runs, f"{search}.ln_bayes_factor")[0]),
        }
        parts.append(xr.Dataset(part))
    numbers = xr.concat(parts, "search", join="outer").assign(injected=_table(truth))
    return numbers.assign_coords(
        search=list(trial.searches), statistic=["lower", "median", "upper"]
    )


def bias(runs: Runs) -> xr.Dataset:
    """Return the relative error of `omega_gw` at each duty cycle, pooled and joint."""
    rows = []
    for duty_cycle, _ in SWEEP:
        numbers = recovery([run for run in runs if run[0].duty_cycle == duty_cycle])
        omega_gw = numbers.sel(parameter="omega_gw", drop=True).assign_coords(duty_cycle=duty_cycle)
        rows.append(omega_gw[["pooled", "joint"]] / omega_gw["injected"] - 1)
    errors = xr.concat(rows, "duty_cycle")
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


def _growth(curves: Mapping[str, FloatArray], lengths: FloatArray, *dims: str) -> xr.Dataset:
    """Return `curves` of ln B, (run, length), with the crossing of each average over the runs.

    `dims` names the curves, the runs and the lengths. The errors come from a bootstrap.
    """
    needed, errors = np.empty((2, len(curves), len(_AVERAGES)))
    for row, ln_b in enumerate(curves.values()):
        again = ln_b[np.random.default_rng(0).integers(len(ln_b), size=(_RESAMPLINGS, len(ln_b)))]
        for column, average in enumerate(_AVERAGES.values()):
            needed[row, column] = crossing(lengths, average(ln_b, axis=0))
            # A curve that never crosses sorts last, so spoils the error only if that is common.
            crossings = np.sort([crossing(lengths, curve) for curve in average(again, axis=1)])
            low, high = crossings[[int(level * _RESAMPLINGS) for level in (0.16, 0.84)]]
            errors[row, column] = (high - low) / 2
    kind, _, length = dims
    variables: dict[str, Any] = {
        "ln_bayes_factor": (dims, list(curves.values())),
        "segments_needed": ((kind, "average"), needed),
        "segments_needed_error": ((kind, "average"), errors),
    }
    return xr.Dataset(variables, {kind: list(curves), length: lengths, "average": list(_AVERAGES)})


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
    lengths = np.unique([trial.n_segments for trial, _ in short])
    curves = {s: _by_setup(short, f"{s}.ln_bayes_factor").T for s in short[0][0].searches}
    numbers = _growth(curves, lengths, "intermittent_search", "short_run", "short_length")

    trial, record = long[0]
    filtered = _by_setup(long, "ssc-reduced.filtered").cumsum(axis=0).T
    precision = _by_setup(long, "ssc-reduced.precision").cumsum(axis=0).T
    lengths = trial.n_segments * np.arange(1, filtered.shape[1] + 1)
    known = priors_of(trial)
    priors = {"fair": known["fair"], "uniform": known["omega_gw"], "none": None}
    curves = {name: _ssc_ln_b(filtered, precision, prior) for name, prior in priors.items()}
    ssc = _growth(curves, lengths, "ssc_prior", "long_run", "long_length")

    # SSC's estimate is Gaussian about the truth, which gives its mean ln B free of sampling error.
    nodes, weights = hermegauss(15)
    typical = precision.mean(axis=0)
    possible = record["injected_omega_gw"] * typical + np.outer(nodes, np.sqrt(typical))
    expected = [weights @ _ssc_ln_b(possible, typical, p) / weights.sum() for p in priors.values()]
    ssc["segments_expected"] = "ssc_prior", [crossing(lengths, ln_b) for ln_b in expected]

    numbers["factor"] = ssc.segments_needed / numbers.segments_needed
    relative = [each.segments_needed_error / each.segments_needed for each in (ssc, numbers)]
    numbers["factor_error"] = numbers["factor"] * np.hypot(*relative)
    numbers = numbers.assign({f"ssc_{name}": values for name, values in ssc.items()})
    return numbers.transpose(..., "average")
