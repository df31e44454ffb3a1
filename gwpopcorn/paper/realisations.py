"""Many realisations as one Dataset: ln B of each, pooled samples, and the joint likelihood.

Pooled samples show what one realisation typically says, and are as wide as its posterior or wider.
The joint likelihood is their product: it narrows as realisations are added, so shows a bias.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from bilby.core.prior import Prior
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr

from gwpopcorn.errors import InputError
from gwpopcorn.inference.grid import GridAxis, adapt_grid, quantiles
from gwpopcorn.paper.measure import Record, Runs, priors_of
from gwpopcorn.physics.populations import UniformInVolume
from gwpopcorn.schema import FloatArray
from gwpopcorn.simulation.coloured import Chirps
from gwpopcorn.simulation.white import WhiteBursts

__all__ = ["bias", "joint_quantiles", "recovery", "sweep"]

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
