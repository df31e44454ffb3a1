"""Simulated data for a named scenario."""

import hashlib
import json
import secrets
from dataclasses import fields
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gwpopcorn.conditioning.psd import white_noise_estimate
from gwpopcorn.core.errors import InputError, check_choice, check_number, warn
from gwpopcorn.core.runner import Arrays, Runner
from gwpopcorn.core.units import accepts_units
from gwpopcorn.io.files import PathLike, atomic_write, check_writable, make_folder
from gwpopcorn.io.joining import labelled
from gwpopcorn.simulation.bbh import BinaryBlackHoles
from gwpopcorn.simulation.scenario import Scenario
from gwpopcorn.simulation.toys import Chirps, SingleSample, StochasticBursts, WhiteBursts

if TYPE_CHECKING:
    from gwpy.timeseries import TimeSeriesDict

__all__ = ["simulate", "simulate_frames", "simulate_strain"]

SCENARIOS: dict[str, type[Scenario]] = {
    "single-sample": SingleSample,
    "white-bursts": WhiteBursts,
    "stochastic-bursts": StochasticBursts,
    "chirps": Chirps,
    "bbh": BinaryBlackHoles,
}
# Options that only shape what another one turns on.
_NEEDS = {
    "glitch_kinds": ["glitch_rate"],
    "glitch_drift": ["glitch_rate"],
    "glitch_drift_time": ["glitch_drift"],
    "glitch_sharing": ["glitch_drift"],
    "drift_time": ["drift", "low_drift"],
}
_FRAME_SECONDS = 4096
_MOST_IN_MEMORY = 2**18  # segments
_CHUNK = 2**14
_MOST_SAMPLES = 2**32


@accepts_units
def make_scenario(name: str, **options: Any) -> Scenario:
    """Return the scenario `name`. Options that are None keep their defaults."""
    check_choice("scenario", name, SCENARIOS)
    options = {key: value for key, value in options.items() if value is not None}
    for key in options:
        check_choice(f"option of {name}", key, [field.name for field in fields(SCENARIOS[name])])
    scenario = SCENARIOS[name](**{"seed": secrets.randbits(31), **options})
    for option, needed in _NEEDS.items():
        changed = option in options and getattr(scenario, option) != getattr(type(scenario), option)
        if changed and options.keys().isdisjoint(needed):
            warn(f"{option} has no effect unless {needed[0]} is given too")
    for finding in scenario.findings():
        warn(finding)
    return scenario


def _record(name: str, scenario: Scenario) -> dict[str, Any]:
    settings = json.dumps({"scenario": name, **scenario.settings}, default=_plain)
    truth = {f"injected_{name}": value for name, value in scenario.truth.items()}
    return {"simulation": settings, **truth}


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _series(scenario: Scenario, start: int, stop: int) -> "TimeSeriesDict":
    """Return the strain of the segments from `start` up to `stop` as gwpy series."""
    from gwpy.timeseries import TimeSeries, TimeSeriesDict

    t0 = scenario.gps_start + start * scenario.segment_duration
    series = TimeSeriesDict()
    series.geometry = scenario.geometry  # for compute_spectra
    for detector, samples in zip(scenario.detectors, scenario.strain(start, stop), strict=True):
        name = f"{detector}:SIM-STRAIN"
        series[detector] = TimeSeries(
            samples, t0=t0, sample_rate=scenario.sample_rate, name=name, channel=name, copy=False
        )
    return series


def simulate(
    scenario: str,
    n_segments: int | None = None,
    duty_cycle: float | None = None,
    segment_snr: float | None = None,
    seed: int | None = None,
    *,
    noise: str = "known",
    chunks: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """Simulate a spectra Dataset.

    Parameters
    ----------
    scenario
        ``"single-sample"``, ``"white-bursts"``, ``"stochastic-bursts"`` or ``"chirps"``, whose
        defaults are those of the paper's table; or ``"bbh"``, real mergers in coloured noise.
    n_segments
        40,000 by default.
    duty_cycle
        The probability that a segment holds a burst, 2.98e-3 by default; 0 gives noise alone.
        For ``"bbh"`` it follows by default from a local ``merger_rate`` of 20 /Gpc^3/yr.
    segment_snr
        The bursts' mean `stochastic_snr`, 5.04 by default. It sets the level of the noise.
        For ``"bbh"`` the noise is by default that of the fourth observing run.
    seed
        The same seed gives the same data. Without one, a new one is drawn and recorded.
    noise
        ``"known"`` gives the true noise as ``noise_power``, and ``"white"`` the paper's estimate.
    chunks
        Make the Dataset lazy, with this many segments in a chunk. One of more than 262,144
        segments is lazy anyway, so may be far larger than memory.
    **options
        Such as ``drift=0.05``, ``glitch_rate=0.03`` or ``detectors=["H1", "L1", "V1"]``; the
        manual's page on simulations lists them all.

    Returns
    -------
    xarray.Dataset
        Spectra, with the truth in ``injected_omega`` and in attributes named ``injected_...``.

    Raises
    ------
    InputError
        If the scenario or an option is not valid.

    Examples
    --------
    >>> spectra = simulate("chirps", n_segments=100, seed=1)
    >>> spectra.auto_power.shape
    (100, 59, 2)
    """
    options.update(n_segments=n_segments, duty_cycle=duty_cycle, segment_snr=segment_snr, seed=seed)
    made = make_scenario(scenario, **options)
    check_choice("noise", noise, ("known", "white"))
    if noise == "white" and isinstance(made, BinaryBlackHoles):
        raise InputError(f"the noise of {scenario} is coloured, so noise='white' does not suit it")
    record, count = _record(scenario, made), made.n_segments
    if chunks is None and count <= _MOST_IN_MEMORY:
        spectra = made.spectra(0, count)
    else:
        chunks = _CHUNK if chunks is None else chunks
        check_number("chunks", chunks, 1, whole=True)
        token = hashlib.sha1(f"{record['simulation']} {chunks}".encode()).hexdigest()
        gps_start = made.segment_starts(0, count)
        # Late, because Dask is slow to import.
        from gwpopcorn.core.graphs import lazy_dataset

        spectra = lazy_dataset(made.spectra, [*range(0, count, chunks), count], gps_start, token)
    spectra = spectra.assign_attrs(record)
    return labelled(_with_white_estimate(spectra) if noise == "white" else spectra)


def _with_white_estimate(spectra: xr.Dataset) -> xr.Dataset:
    means = spectra[["auto_power", "cross_power"]].mean("segment", keepdims=True).compute()
    auto, cross = (means[name].values for name in means)
    estimate = white_noise_estimate(auto, cross, spectra["n_averages"].values, spectra.colocated)
    factor = estimate / spectra["noise_power"].values[0]
    for name, power in {"noise_power": 1, "template_overlap": -1, "template_norm": -1}.items():
        if name in spectra:
            spectra[name] = spectra[name].copy(data=spectra[name].data * factor**power)
    return spectra.assign_attrs(noise_estimate="white")


def simulate_strain(
    scenario: str,
    n_segments: int | None = None,
    duty_cycle: float | None = None,
    segment_snr: float | None = None,
    seed: int | None = None,
    **options: Any,
) -> tuple["TimeSeriesDict", xr.Dataset]:
    """Simulate strain. The arguments are those of `simulate`; one seed gives both the same bursts.

    Returns
    -------
    strain : gwpy.timeseries.TimeSeriesDict
        By detector name.
    injections : xarray.Dataset
        One entry along ``injection`` for each burst, with the truth in its attributes.
    """
    options.update(n_segments=n_segments, duty_cycle=duty_cycle, segment_snr=segment_snr, seed=seed)
    made = make_scenario(scenario, **options)
    samples = made.n_segments * made.segment_samples * len(made.detectors)
    if samples > _MOST_SAMPLES:
        raise InputError(
            f"{samples:.3g} samples of strain are more than the limit for memory, {_MOST_SAMPLES}: "
            "write frame files with the simulate command, or simulate spectra"
        )
    injections = made.injections(0, made.n_segments).assign_attrs(_record(scenario, made))
    return _series(made, 0, made.n_segments), injections


def _write_piece(scenario: Scenario, folder: Path, limits: tuple[int, int]) -> Arrays:
    from gwpopcorn.strain.gwf import write_frames

    paths = write_frames(_series(scenario, *limits), folder)
    return {"names": np.array([path.name for path in paths])}


def _check_table(path: Path, columns: list[str]) -> None:
    """Refuse to replace a table of injections, unless it goes with our frames in its folder."""
    if not check_writable(path).exists():
        return
    with path.open("rb") as file:
        has_our_header = file.readline().rstrip() == ",".join(columns).encode()
    if not (has_our_header and any(path.parent.glob("*_GWPOPCORN-*.gwf"))):
        raise InputError(
            f"cannot write {path}: it exists, and is not from an earlier simulation of this kind. "
            "Choose another folder, or delete it first"
        )


def simulate_frames(
    scenario: str, folder: PathLike, *, progress: bool = False, **options: Any
) -> tuple[list[Path], xr.Dataset]:
    """Write the strain of `simulate_strain` to frame files, a piece to each task.

    Returns the frame files and the injections, which are also saved in ``injections.csv``.
    """
    made = make_scenario(scenario, **options)
    folder = make_folder(folder)
    injections = made.injections(0, made.n_segments).assign_attrs(_record(scenario, made))
    table = injections.to_dataframe()
    _check_table(folder / "injections.csv", list(table))
    length = max(int(_FRAME_SECONDS // made.segment_duration), 1)
    pieces = list(pairwise([*range(0, made.n_segments, length), made.n_segments]))
    work = partial(_write_piece, made, folder.absolute())
    written = Runner(progress).map(work, pieces, "Writing frames")
    paths = [folder / name for piece in written for name in piece["names"]]
    with atomic_write(folder / "injections.csv") as temporary:
        table.to_csv(temporary, index=False)
    return paths, injections
