"""From the name of a figure to its files."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from gwpopcorn import __version__
from gwpopcorn.errors import InputError, check_choice
from gwpopcorn.io.files import PathLike, atomic_write, make_folder
from gwpopcorn.paper import combine, corners, curves, detection, examples
from gwpopcorn.paper.store import Store
from gwpopcorn.paper.studies import FULL, Size
from gwpopcorn.paper.table import table
from gwpopcorn.plots.style import save_figure

__all__ = ["ITEMS", "reproduce"]


@dataclass(frozen=True)
class _Recipe:
    studies: tuple[str, ...]
    numbers: Callable[[Store], xr.Dataset]
    draw: Callable[[xr.Dataset], Figure]


_CHIRPS = ("table-chirps", "other-chirps")
_FIGURES = {
    "1": _Recipe(
        ("single-sample",),
        lambda store: combine.sweep(store.load("single-sample")),
        curves.draw_single_sample,
    ),
    "2": _Recipe((), examples.white_bursts, examples.draw_white_bursts),
    "3": _Recipe(
        ("white-bursts",),
        lambda store: combine.recovery(store.load("white-bursts")),
        corners.draw_white_bursts,
    ),
    "4": _Recipe(
        ("stochastic-bursts",),
        lambda store: combine.recovery(store.load("stochastic-bursts")),
        corners.draw_stochastic_bursts,
    ),
    "5": _Recipe((), examples.chirps, examples.draw_chirps),
    "6": _Recipe(
        (*_CHIRPS, "matched-chirps"),
        lambda store: combine.sweep(
            store.load(*_CHIRPS), dsi_fixed_matched_snr=store.load("matched-chirps")
        ),
        curves.draw_chirps,
    ),
    "7": _Recipe(
        ("table-chirps",),
        lambda store: combine.recovery(store.load("table-chirps")),
        corners.draw_chirps,
    ),
    "8": _Recipe(
        (*_CHIRPS, "short-runs", "long-runs"),
        lambda store: combine.bias(store.load(*_CHIRPS)).merge(
            detection.time_to_detection(store.load("short-runs"), store.load("long-runs"))
        ),
        curves.draw_bias_and_detection,
    ),
}
ITEMS = ("table", *_FIGURES)


def _cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _write(item: str, store: Store, folder: Path) -> list[Path]:
    if item == "table":
        with atomic_write(folder / "table.csv") as temporary:
            table().to_csv(temporary, index=False, float_format="%.6g")
        return [folder / "table.csv"]
    picture, data = (folder / f"figure-{item}.{suffix}" for suffix in ("png", "nc"))
    settings = {
        "n_segments": store.size.n_segments,
        "n_realisations": store.size.n_realisations,
        "seed": str(store.seed),  # netCDF's integers cannot hold every seed
        "gwpopcorn": __version__,
    }
    numbers = _FIGURES[item].numbers(store).assign_attrs(settings)
    with atomic_write(data) as temporary:
        numbers.to_netcdf(temporary, engine="netcdf4")
    save_figure(_FIGURES[item].draw(numbers), picture)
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
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}")
    if seed < 0:
        raise InputError(f"seed must be 0 or more, not {seed}")
    home = make_folder(Path(folder) / f"{size.name}-seed-{seed}")
    store = Store(make_folder(home / "tasks"), size, seed)
    studies = dict.fromkeys(s for i in chosen if i in _FIGURES for s in _FIGURES[i].studies)
    if total := len(store.tasks(studies)):
        missing = store.missing(studies)
        note(f"Simulations: {total - len(missing):,} already done, {len(missing):,} to run")
        store.fill(missing, workers or _cores(), progress)
    return [path for item in chosen for path in _write(item, store, home)]
