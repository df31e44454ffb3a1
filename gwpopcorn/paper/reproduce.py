"""From the name of a figure to its files."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import dask
import dask.system
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from gwpopcorn import __version__
from gwpopcorn.core.errors import check_choice, check_number
from gwpopcorn.core.runner import Runner, local_client
from gwpopcorn.io.files import PathLike, atomic_write, make_folder
from gwpopcorn.paper import figures
from gwpopcorn.paper.studies import (
    FULL,
    Runs,
    Size,
    Trial,
    bias,
    measure,
    recovery,
    sweep,
    time_to_detection,
    trials_of,
)
from gwpopcorn.physics.spectrum import matched_filter_snr, stochastic_snr, total_snr
from gwpopcorn.plots.style import save_figure, styled
from gwpopcorn.simulation.toys import Chirps, StochasticBursts, Toy, WhiteBursts

__all__ = ["ITEMS", "reproduce"]

# Table I: the settings of the three scenarios, and what follows from them.

Rows = list[tuple[str, str, float, float]]


def _settings(scenario: Toy, **printed: float) -> Rows:
    """Return the rows of the settings that all the scenarios share, and of those `printed`."""
    shared = {"n_segments": 40_000, "segment_samples": 2048, "duty_cycle": 2.98e-3}
    printed = shared | {"r_min": 2, "r_max": 5} | printed
    return [(name, "setting", value, getattr(scenario, name)) for name, value in printed.items()]


def _snrs(scenario: Toy, kind: str, snr: float, paper: tuple[float, float]) -> Rows:
    total = total_snr(snr, scenario.duty_cycle, scenario.n_segments)
    return [
        (f"segment_snr{kind}", "derived", paper[0], snr),
        (f"total_snr{kind}", "derived", paper[1], total),
    ]


def _white() -> Rows:
    scenario, r_ref, printed_noise = WhiteBursts(seed=0), 1, 0.691
    # The noise is set by the SNR, so the SNR is worked out from the paper's noise instead of ours.
    snr = np.sqrt(scenario.segment_samples) * scenario.mean_omega / printed_noise
    reference = scenario.omega_max * (scenario.r_min / r_ref) ** 2
    return [
        *_settings(scenario),
        ("r_ref", "setting", 1, r_ref),
        ("reference_variance", "setting", 1, reference),
        ("burst_variance", "derived", 0.0769, scenario.mean_omega),
        ("noise_variance", "derived", printed_noise, scenario.noise_variance),
        *_snrs(scenario, "", snr, (5.04, 3)),
    ]


def _coloured(scenario: StochasticBursts | Chirps, kind: str) -> Rows:
    snr = stochastic_snr(scenario.mean_omega, scenario.noise_power)
    return [
        *_settings(scenario, segment_duration=4, f_low=20, f_high=256),
        ("omega_ref", kind, 2.61, scenario.nearest_omega),
        ("omega_burst", "derived", 0.803, scenario.mean_omega),
        *_snrs(scenario, "", snr, (5.04, 3)),
    ]


def table() -> pd.DataFrame:
    """Return each entry of Table I as printed (``paper``) and as simulated here (``ours``)."""
    bursts, chirps = StochasticBursts(seed=0), Chirps(seed=0)
    matched = matched_filter_snr(chirps.mean_omega, chirps.noise_power)
    scenarios = {
        "white-bursts": _white(),
        "stochastic-bursts": [*_coloured(bursts, "setting"), ("r_ref", "setting", 2, bursts.r_min)],
        "chirps": [
            *_coloured(chirps, "derived"),
            ("mass", "setting", 30, chirps.mass),
            *_snrs(chirps, "_matched", matched, (13.2, 7.86)),
        ],
    }
    rows = [(name, *row) for name, each in scenarios.items() for row in each]
    return pd.DataFrame(rows, columns=["scenario", "quantity", "kind", "paper", "ours"])


# Making a figure's files.


@dataclass(frozen=True)
class _Recipe:
    """How to make a figure. `numbers` gets the runs of each study, or if none the size and seed."""

    studies: tuple[str, ...]
    numbers: Callable[..., xr.Dataset]
    draw: Callable[[xr.Dataset], Figure]


def _figure_6(table_point: Runs, others: Runs, matched: Runs) -> xr.Dataset:
    return sweep(table_point + others, dsi_fixed_matched_snr=matched)


def _figure_8(table_point: Runs, others: Runs, short: Runs, long: Runs) -> xr.Dataset:
    return bias(table_point + others).merge(time_to_detection(short, long))


_CHIRPS = ("table-chirps", "other-chirps")
_FIGURES = {
    "1": _Recipe(("single-sample",), sweep, figures.draw_single_sample),
    "2": _Recipe((), figures.white_bursts, figures.draw_white_data),
    "3": _Recipe(("white-bursts",), recovery, figures.draw_white_posteriors),
    "4": _Recipe(("stochastic-bursts",), recovery, figures.draw_stochastic_posteriors),
    "5": _Recipe((), figures.chirps, figures.draw_chirp_data),
    "6": _Recipe((*_CHIRPS, "matched-chirps"), _figure_6, figures.draw_chirp_evidence),
    "7": _Recipe(("table-chirps",), recovery, figures.draw_chirp_posteriors),
    "8": _Recipe((*_CHIRPS, "short-runs", "long-runs"), _figure_8, figures.draw_bias_and_detection),
}
ITEMS = ("table", *_FIGURES)


def _run(trials: list[Trial], runner: Runner, workers: int, note: Callable[[str], None]) -> Runs:
    """Return each trial with its numbers, running those that have no checkpoint."""
    # Studies differ in cost; interleaving them keeps the estimate of the time left honest.
    mixed = sorted(trials, key=lambda trial: trial.seed)
    to_run = runner.n_unfinished(measure, mixed)
    note(f"Simulations: {len(trials) - to_run:,} already done, {to_run:,} to run")
    workers = min(workers, to_run)
    with local_client(workers) if workers > 1 else dask.config.set(scheduler=dask.get):
        results = runner.map(measure, mixed, "Simulating and searching")
        records = dict(zip(mixed, results, strict=True))
    return [(trial, records[trial]) for trial in trials]


def _write(item: str, runs: Runs, size: Size, seed: int, folder: Path) -> list[Path]:
    if item == "table":
        with atomic_write(folder / "table.csv") as temporary:
            table().to_csv(temporary, index=False, float_format="%.6g")
        return [folder / "table.csv"]
    picture, data = (folder / f"figure-{item}.{suffix}" for suffix in ("png", "nc"))
    settings = {
        "n_segments": size.n_segments,
        "n_realisations": size.n_realisations,
        "seed": str(seed),  # netCDF's integers cannot hold every seed
        "gwpopcorn": __version__,
    }
    recipe = _FIGURES[item]
    by_study = [[run for run in runs if run[0].study == study] for study in recipe.studies]
    numbers = recipe.numbers(*(by_study or (size, seed))).assign_attrs(settings)
    with atomic_write(data) as temporary:
        numbers.to_netcdf(temporary, engine="netcdf4")
    save_figure(styled(recipe.draw)(numbers), picture)
    return [picture, data]


def reproduce(
    folder: PathLike,
    items: Iterable[str | int] = ITEMS,
    size: Size = FULL,
    *,
    seed: int = 1,
    workers: int | None = None,
    progress: bool = False,
    note: Callable[[str], None] = lambda text: None,
) -> list[Path]:
    """Make the paper's table and figures, with the numbers behind each.

    Each simulation is saved as it ends, so a second call takes up where the first stopped.

    Parameters
    ----------
    folder
        Gets a subfolder for each size and seed, such as ``full-seed-1``.
    items
        ``"table"`` and the numbers of figures, 1 to 8.
    size
        `FULL` for the paper's, `QUICK`, or any other.
    seed
        The same seed gives the same numbers, however many the workers.
    workers
        The number of processes; by default one for each core. With more than one, a script must
        call this under ``if __name__ == "__main__":``.
    progress
        Whether to show a progress bar.
    note
        Is told how much work there is.

    Returns
    -------
    list of pathlib.Path
        The files written.

    Raises
    ------
    InputError
        If a setting is not valid, or the folder cannot be written.
    """
    chosen = list(dict.fromkeys(str(item).lower() for item in items))
    for item in chosen:
        check_choice("figure", item, ITEMS)
    if workers is not None:
        check_number("workers", workers, 1, whole=True)
    check_number("seed", seed, 0, whole=True)
    home = make_folder(Path(folder) / f"{size.name}-seed-{seed}")
    runner = Runner(progress, make_folder(home / "tasks"))
    studies = dict.fromkeys(s for i in chosen if i in _FIGURES for s in _FIGURES[i].studies)
    trials = [trial for study in studies for trial in trials_of(study, size, seed)]
    runs = _run(trials, runner, workers or dask.system.CPU_COUNT, note) if trials else []
    return [path for item in chosen for path in _write(item, runs, size, seed, home)]
