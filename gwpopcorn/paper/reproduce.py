"""From the name of a figure to its files."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import dask
import dask.system
import xarray as xr
from matplotlib.figure import Figure

from gwpopcorn import __version__
from gwpopcorn.errors import check_choice, check_number
from gwpopcorn.io.files import PathLike, atomic_write, make_folder
from gwpopcorn.paper import corners, curves, detection, examples
from gwpopcorn.paper.measure import Runs, measure
from gwpopcorn.paper.realisations import bias, recovery, sweep
from gwpopcorn.paper.studies import FULL, Size, Trial, trials_of
from gwpopcorn.paper.table import table
from gwpopcorn.parallel.cluster import local_client
from gwpopcorn.parallel.runner import Runner
from gwpopcorn.plots.style import save_figure

__all__ = ["ITEMS", "reproduce"]


@dataclass(frozen=True)
class _Recipe:
    """How to make a figure. `numbers` gets the runs of each study, or if none the size and seed."""

    studies: tuple[str, ...]
    numbers: Callable[..., xr.Dataset]
    draw: Callable[[xr.Dataset], Figure]


def _figure_6(table_point: Runs, others: Runs, matched: Runs) -> xr.Dataset:
    return sweep(table_point + others, dsi_fixed_matched_snr=matched)


def _figure_8(table_point: Runs, others: Runs, short: Runs, long: Runs) -> xr.Dataset:
    return bias(table_point + others).merge(detection.time_to_detection(short, long))


_CHIRPS = ("table-chirps", "other-chirps")
_FIGURES = {
    "1": _Recipe(("single-sample",), sweep, curves.draw_single_sample),
    "2": _Recipe((), examples.white_bursts, examples.draw_white_bursts),
    "3": _Recipe(("white-bursts",), recovery, corners.draw_white_bursts),
    "4": _Recipe(("stochastic-bursts",), recovery, corners.draw_stochastic_bursts),
    "5": _Recipe((), examples.chirps, examples.draw_chirps),
    "6": _Recipe((*_CHIRPS, "matched-chirps"), _figure_6, curves.draw_chirps),
    "7": _Recipe(("table-chirps",), recovery, corners.draw_chirps),
    "8": _Recipe((*_CHIRPS, "short-runs", "long-runs"), _figure_8, curves.draw_bias_and_detection),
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
    save_figure(recipe.draw(numbers), picture)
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
