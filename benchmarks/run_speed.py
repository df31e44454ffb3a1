"""The cost of reading files, of time slides and of injections: ``python benchmarks/run_speed.py``.

It needs the folder of public files that ``GWPOPCORN_TEST_DATA`` names.
"""

import sys
import tempfile
import warnings
from pathlib import Path
from unittest.mock import patch

import dask
import h5py
import numpy as np
from common import run_studies
from mock_runs import NOISE, Variant, fitted, real
from scipy.signal import resample
from threadpoolctl import threadpool_limits
from timing import ratio_in_turn

import gwpopcorn as gp
from gwpopcorn.analysis.injections import sample_for

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from stand_in import write_file

START, SECONDS = 1_400_000_000 // 4096 * 4096, 4096
O4A = 10_994_280  # s
SCRATCH = tempfile.TemporaryDirectory()


def files(folder, **options):
    """Return two detectors' files in GWOSC's format, with O4's measured noise and real glitches."""
    strain, _ = gp.simulate_strain(
        "bbh", SECONDS // 4, 0, seed=1, gps_start=START, noise_curve=NOISE
    )
    strain = Variant((fitted, real), 0.03).added_to(strain, np.random.default_rng(1))
    folder = Path(tempfile.mkdtemp(dir=folder))
    # Real strain has noise above the band too, which makes it as hard to compress.
    hiss = np.random.default_rng(2).normal(0, 1e-23, (2, 4096 * SECONDS))
    return [
        write_file(
            folder,
            name,
            START,
            resample(x.value, 4096 * SECONDS) + own,
            4096,
            [(0, 2e9)],
            **options,
        )
        for (name, x), own in zip(strain.items(), hiss, strict=True)
    ]


def reading():
    """Files to spectra, against h5py's read."""

    def read():
        for path in paths:
            with h5py.File(path) as file:
                file["strain/Strain"][()]

    for options in {}, {"compression_opts": 4, "chunks": (16384,)}:
        paths = files(SCRATCH.name, **options)
        ratio, unit = ratio_in_turn(
            lambda own=paths: gp.compute_spectra(gp.read_strain(own, lazy=True)), read
        )
        print(
            f"files {options} to spectra: {ratio:.2f} times h5py's read of {unit:.2f} s (target 1)"
        )


def slides():
    """A search with time slides, against one without."""

    def lazy():
        return gp.read_strain(paths, lazy=True)

    paths = files(SCRATCH.name)
    for method, count, target in ("ssc", 50, 4), ("ssi", 50, 4), ("dsi", 100, 3):
        made = {"templates": "bank"} if method == "dsi" else {}
        options = (
            {"population": gp.Cosmological(), "resolved": [], "resolved_snr": 9} if made else {}
        )
        ratio, unit = ratio_in_turn(
            lambda m=method, n=count, x=made | options: gp.time_slides(lazy(), n, method=m, **x),
            lambda m=method, x=made, y=options: gp.search(gp.compute_spectra(lazy(), **x), m, **y),
            1 if made else 3,
        )
        print(f"{method} + {count} slides: {ratio:.1f} searches of {unit:.1f} s (target {target})")


def injections():
    """A run's work on one file of each detector, with injections and without."""

    def run(injections):
        with tempfile.TemporaryDirectory() as folder, patch("gwpopcorn.report.page.write_report"):
            gp.run("O9", folder, files=paths, resolved=[], injections=injections)

    paths = files(SCRATCH.name)
    # In a long run a file has two blocks of them or three, at random. This has three.
    with patch("gwpopcorn.observing.run.sample_for", lambda _: 3 / 16):
        ratio, unit = ratio_in_turn(lambda: run(True), lambda: run(False), 1)
        estimate = gp.run("O9", Path(SCRATCH.name, "dry"), files=paths, dry_run=True)["cpu_seconds"]
    added = (ratio - 1) * sample_for(O4A) / (3 / 16)
    print(f"injections add {added:.1%} to {unit:.1f} s (target 15%)")
    for name, seconds in ("measured", unit * (1 + added)), ("by --dry-run", estimate):
        print(f"O4a, {name}: {seconds / SECONDS * O4A / 3600:.0f} hours (target 40)")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gp.PopcornWarning)
    dask.config.set(scheduler="synchronous")
    threadpool_limits(1)
    run_studies([reading, slides, injections], sys.argv[1:])
