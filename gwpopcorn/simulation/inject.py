"""Simulated mergers added to strain that the user already has."""

import math
import secrets
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.core.errors import InputError, check_number, warn
from gwpopcorn.core.schema import FloatArray
from gwpopcorn.core.units import accepts_units
from gwpopcorn.io.noise_curves import NoiseCurve
from gwpopcorn.io.segment_lists import union
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.physics.detectors import Site, recorded_sites
from gwpopcorn.simulation.mergers import Arrivals, Mergers, Signals, add_to, chosen_population
from gwpopcorn.simulation.noise import detector_curves
from gwpopcorn.strain.read import Strain
from gwpopcorn.strain.stretches import (
    Stretch,
    as_stretches,
    by_detector,
    detector_prefix,
    geometry_of,
)

__all__ = ["inject"]

_WELCH_SECONDS = 4
_WELCH_WINDOWS = 256  # the most that go into the estimate of the noise


@accepts_units
def inject(
    strain: Mapping[str, Any],
    injections: Any = None,
    *,
    seed: int | None = None,
    population: BinaryPopulation | Mapping[str, Any] | str | None = None,
    z_max: float | None = None,
    approximant: str | None = None,
    merger_rate: float | None = None,
    duty_cycle: float | None = None,
    segment_duration: float = 4,
    f_low: float = 20,
    f_high: float = 256,
    noise_curve: Any = None,
) -> tuple[dict[str, Any], xr.Dataset]:
    """Add black-hole mergers to strain, which is left unchanged.

    Parameters
    ----------
    strain
        Maps detector names to gwpy TimeSeries or lists of them, at any rate and start.
    injections
        Chosen mergers, as a Dataset, DataFrame or mapping with the columns ``gps_time``,
        ``mass_1``, ``mass_2``, and ``distance`` or ``redshift``. The masses are multiplied by
        ``1 + redshift``. It and ``ra``, ``dec``, ``polarisation``, ``inclination`` and ``phase``
        default to 0. Without a table, mergers are drawn from the population.
    seed, population, z_max, approximant, merger_rate, duty_cycle
        As in the ``"bbh"`` scenario, which has the same mergers at the same GPS times.
    segment_duration
        The length, in s, that `duty_cycle` and each merger's ``omega`` refer to.
    f_low, f_high
        The band of the SNRs, in Hz. Signals are complete from `f_low` to the Nyquist frequency.
    noise_curve
        The noise for the SNRs, as in the scenario. By default it is estimated from `strain`.

    Returns
    -------
    strain : dict
        New series under the same keys: a TimeSeries, or a TimeSeriesList across gaps.
    injections : xarray.Dataset
        The mergers at times when any detector has data. A detector that has none has SNR 0.

    Raises
    ------
    InputError
        If the strain, the table or an option is not valid.
    """
    strain = by_detector(strain)
    stretches, geometry = as_stretches(strain), geometry_of(strain)
    sites = dict(zip(stretches, recorded_sites(stretches, geometry), strict=True))
    bins = Bins(segment_duration, f_low, f_high, 1)
    pieces = list(chain(*stretches.values()))
    if not pieces:
        raise InputError("the strain holds no detectors")
    slowest = min(pieces, key=lambda piece: piece.rate)
    if slowest.rate / 2 <= f_low:
        raise InputError(f"{slowest.source}, at {slowest.rate:g} Hz, holds nothing above f_low")
    f_high = min(f_high, slowest.rate / 2)
    if population is None:
        population = getattr(injections, "attrs", {}).get("binary_population")
    signals = Signals(chosen_population(population, z_max, approximant), f_low)
    spans = _spans(pieces)

    attrs: dict[str, Any] = {}
    if injections is None:
        attrs["seed"] = seed = secrets.randbits(31) if seed is None else seed
        check_number("seed", seed, 0, whole=True)
        rate = (merger_rate, duty_cycle, segment_duration)
        arrivals = Arrivals.at_rate(signals.population, seed, *rate)
        mergers = signals.reaching(arrivals, spans[0, 0], spans[-1, 1])
        attrs |= {f"injected_{k}": v for k, v in arrivals.rates(segment_duration).items()}
    elif (seed, merger_rate, duty_cycle) != (None, None, None):
        raise InputError("a table of injections leaves no use for seed, merger_rate or duty_cycle")
    else:
        mergers = Mergers.from_table(injections, signals.population)

    listed = mergers[_within(spans, mergers.gps_time)]
    if noise_curve is None:
        curves = {name: _measured_noise(each) for name, each in stretches.items()}
    else:
        curves = detector_curves(noise_curve, list(stretches), f_low, f_high)
    if injections is None:
        for finding in arrivals.findings(replace(bins, f_high=f_high), curves):
            warn(finding)
    elif len(listed) < len(mergers):
        warn(f"{len(mergers) - len(listed)} of the injections merge when no detector has data")
    snr = signals.snr(listed, {sites[name]: x for name, x in curves.items()}, f_high)
    for name, values in snr.items():
        values[~_within(_spans(stretches[name]), listed.gps_time)] = 0
    table = signals.table(listed, snr, segment_duration)
    attrs["injected_omega_gw"] = float(
        table["omega"].sum() * segment_duration / np.diff(spans).sum()
    )

    injected = Strain()
    injected.geometry = geometry.get("geometry")
    for key, entry in strain.items():
        detector = detector_prefix(key)
        made = [_with_signals(s, sites[detector], signals, mergers) for s in stretches[detector]]
        injected[key] = _like(entry, made)
    return injected, table.assign_attrs(attrs)


def _spans(stretches: list[Stretch]) -> FloatArray:
    """Return the start and end, (span, 2), of the times that any of `stretches` covers."""
    return union([(s.start, s.end) for s in stretches])


def _within(spans: FloatArray, time: FloatArray) -> np.ndarray:
    return np.searchsorted(spans.ravel(), time, side="right") % 2 == 1


def _with_signals(stretch: Stretch, detector: Site, signals: Signals, mergers: Mergers) -> Stretch:
    values = stretch.values.astype(float)
    grid = (stretch.start, stretch.rate, range(len(values)))
    for transient in signals.transients(mergers, [detector], *grid):
        add_to(values[None], 0, transient)
    return replace(stretch, values=values)


def _like(entry: Any, stretches: list[Stretch]) -> Any:
    """Return `stretches` as gwpy series, with any labels that the user's have."""
    from gwpy.timeseries import TimeSeries, TimeSeriesList

    several = isinstance(entry, list | tuple)
    model = entry[0] if several else entry
    labels = {name: getattr(model, name, None) for name in ("name", "channel", "unit")}
    series = [
        TimeSeries(s.values, t0=s.start, sample_rate=s.rate, copy=False, **labels)
        for s in stretches
    ]
    return TimeSeriesList(*series) if several else series[0]


def _measured_noise(stretches: list[Stretch]) -> NoiseCurve:
    """Return the median PSD of windows spread through the data, or NaN if they cannot give one."""
    from scipy import signal, stats

    rate, windows = max(stretches, key=lambda s: len(s.values)).rate, []
    size = round(_WELCH_SECONDS * rate)
    for stretch in (s for s in stretches if s.rate == rate):
        starts = range(0, len(stretch.values) - size + 1, size // 2)
        windows += [stretch.values[start : start + size] for start in starts]
    windows = windows[:: max(math.ceil(len(windows) / _WELCH_WINDOWS), 1)]
    windows = [window for window in windows if np.isfinite(window).all() and window.any()]
    if not windows:
        warn(f"{stretches[0].source} has too little noise to give SNRs: name a noise_curve")
        return NoiseCurve(np.zeros(1), np.full(1, np.nan))
    frequency, power = signal.periodogram(np.array(windows, dtype=float), rate, "hann")
    # An SNR takes the inverse of the PSD, so it is the inverse that must be free of bias.
    # A periodogram over the PSD is exponential, and the CDF of its median has a beta distribution.
    count, rank = len(windows), len(windows) // 2
    quantile = stats.beta(rank + 1, count - rank).ppf((np.arange(256) + 0.5) / 256)
    bias = np.mean(-1 / np.log1p(-quantile))
    return NoiseCurve(frequency, bias * np.sort(power, axis=0)[rank] + np.finfo(float).tiny)
