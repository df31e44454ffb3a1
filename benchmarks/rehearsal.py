"""O4a from saved spectra to the report: ``python benchmarks/rehearsal.py FOLDER FRACTION``.

A stand-in archive has that fraction of O4a's real times and its catalogue, from the folder that
``GWPOPCORN_TEST_DATA`` names. The run's folder is filled with copies of half a day of mock spectra,
so the answers mean nothing, and the repeated noise passes for coherent lines. It prints each
stage's time and peak memory, with five slides, on two workers.
All of O4a needs 24 GB of disk.
"""

import json
import os
import shutil
import sys
import threading
import time
import warnings
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import gwpopcorn as gp
from gwpopcorn.core.runner import local_client
from gwpopcorn.io.segment_lists import coincident, within

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from stand_in import StandIn, file_name, write_file

DATA = Path(os.environ["GWPOPCORN_TEST_DATA"])
DETECTORS, LENGTH, START, N_FILES = ("H1", "L1"), 4096, 1377566720, 12


def mock_spectra(folder):
    """Return the files of a short run's spectra, in O4's measured noise, making them if need be."""
    if not (folder / "run/report.html").exists():
        (folder / "strain").mkdir(parents=True, exist_ok=True)
        curve = np.load(DATA / "noise/o4_measured_asd.npz")
        curves = {name: (curve["frequency"], curve[name] ** 2) for name in DETECTORS}
        options = {"merger_rate": 17, "noise_curve": curves, "glitch_rate": 0.01, "seed": 1}
        for start in range(START, START + N_FILES * LENGTH, LENGTH):
            strain, _ = gp.simulate_strain("bbh", LENGTH // 4, gps_start=start, **options)
            for name, series in strain.items():
                write_file(folder / "strain", name, start, series.value, 512, [(0, 2e9)])
        with local_client(2):
            gp.run(
                "O4a",
                folder / "run",
                files=folder / "strain",
                resolved=[],
                slides=5,
                injections=False,
            )
    return sorted(folder.glob("run/spectra/*.nc"))


def archive_of(fraction):
    """Return a stand-in for the start of O4a, and its coincident times."""
    times = {x: np.loadtxt(DATA / f"segments/o4a_{x}_times.dat")[:, :2] for x in DETECTORS}
    live = coincident(times.values())
    total = np.diff(live).cumsum()
    live = live[: np.searchsorted(total, fraction * total[-1]) + 1]
    observing = {name: within(own, 0, live[-1, 1]) for name, own in times.items()}
    cells = np.unique(np.concatenate([np.arange(a // LENGTH, -(-b // LENGTH)) for a, b in live]))
    files = [(name, int(cell) * LENGTH, LENGTH) for name in DETECTORS for cell in cells]
    events = [
        {"name": row.event_name, "gps": row.GPS, "version": 1, "catalog": "GWTC-4.0"}
        | {"default_parameters": [{"name": "network_matched_filter_snr", "best": row[3]}]}
        for row in pd.read_csv(DATA / "catalogue/gwtc4_o4a_102_events.csv").itertuples()
    ]
    return StandIn("O4a", observing, files, events=events), live


def save_copy(source, folder, start, live):
    """Save the spectra in `source` as those of the job from `start`, in the `live` times."""
    spectra = gp.load(source)
    shift = start - int(source.name.partition("-")[0])
    spectra = spectra.assign_coords(gps_start=spectra.gps_start + shift)
    spectra["fine_group"] = spectra.fine_group + shift
    times = spectra.gps_start.values
    inside = ((times >= live[:, :1]) & (times + 4 <= live[:, 1:])).any(axis=0)
    origin = json.loads(spectra.job) | {"files": [[file_name(x, start, LENGTH)] for x in DETECTORS]}
    if inside.any():
        spectra = spectra.isel(segment=inside).drop_vars(["part_id", "settings_id"])
        attrs = {"job": json.dumps(origin), "seconds_used": 4.0 * inside.sum()}
        del spectra.attrs["parts"]
        spectra.attrs |= attrs | {"inputs": json.dumps([name for (name,) in origin["files"]])}
        gp.save(spectra, folder / f"spectra/{start}-{LENGTH}.nc")
    else:
        note = {"empty": "no whole segment", "origin": origin}
        (folder / f"work/notes/{start}-{LENGTH}.json").write_text(json.dumps(note))


def fill(folder, sources, archive, live):
    """Give the run's `folder` spectra for all of the `archive`, and no results."""
    shutil.rmtree(folder / "work/epochs", ignore_errors=True)
    for name in ("spectra", "work/notes"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    shutil.copy(sources[0].parents[1] / "settings.json", folder)
    starts = sorted({start for _, start, _ in archive.files})
    left = [x for x in starts if not (folder / f"spectra/{x}-{LENGTH}.nc").exists()]
    own = [sources[x // LENGTH % len(sources)] for x in left]
    times = [within(live, x, x + LENGTH) for x in left]
    with local_client(2) as client:
        client.gather(client.map(save_copy, own, [folder] * len(left), left, times))


@contextmanager
def watching():
    """Print the time and the peak memory of each stage that the run's progress bar names."""
    stages, me, done = {}, psutil.Process(), threading.Event()

    def clocks():
        used = sum(sum(each.cpu_times()[:2]) for each in (me, *children))
        return {"s": time.perf_counter(), "CPU s": used}

    def begin(_, name):
        stages.setdefault(name, clocks() | {"client GB": 0, "worker GB": 0})

    def watch():
        while not done.wait(0.1):
            with suppress(psutil.Error):
                row = list(stages.values())[-1]
                for name, own in ("client GB", [me]), ("worker GB", children):
                    row[name] = max(row[name], *(x.memory_info().rss / 1e9 for x in own))

    @contextmanager
    def progress_bar(*_):
        yield begin
        begin(0, "Loading the results")

    import_module("gwpopcorn.observing.run").progress_bar, children = progress_bar, me.children()
    begin(0, "Planning")
    threading.Thread(target=watch, daemon=True).start()
    yield
    done.set()
    table = pd.DataFrame(stages).T
    for name, last in clocks().items():
        table[name] = np.diff(table[name], append=last)
    print(table.round(2))


def main(folder, fraction):
    warnings.simplefilter("ignore", gp.PopcornWarning)
    sources, run = mock_spectra(Path(folder, "mock")), Path(folder, f"o4a-{fraction}")
    archive, live = archive_of(float(fraction))
    fill(run, sources, archive, live)
    with archive, local_client(2), watching():
        results = gp.run("O4a", run, host=archive.url)
    print(f"{len(archive.files) // 2:,} jobs, {results['ssc'].n_segments:,} segments")
    for file in sorted([*run.glob("*.nc"), run / "report.html"]):
        print(f"{file.name}: {file.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
