"""The cost of reading compressed files, and of time slides: ``python benchmarks/run_speed.py``."""

import sys
import tempfile
import warnings
from pathlib import Path

import dask
import h5py
from threadpoolctl import threadpool_limits
from timing import ratio_in_turn

import gwpopcorn as gp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from stand_in import write_file

START, SECONDS = 1_400_000_000 // 4096 * 4096, 4096


def main(folder):
    strain, _ = gp.simulate_strain(
        "bbh", SECONDS // 4, 0, seed=1, gps_start=START, sample_rate=4096
    )
    paths = [
        write_file(folder, name, START, x.value, 4096, [(0, 2e9)]) for name, x in strain.items()
    ]

    def read():
        for path in paths:
            with h5py.File(path) as file:
                file["strain/Strain"][()]

    def lazy():
        return gp.read_strain(paths, lazy=True)

    ratio, unit = ratio_in_turn(lambda: gp.compute_spectra(lazy()), read)
    print(f"files to spectra: {ratio:.2f} times h5py's read of {unit:.2f} s (target 1)")
    for method, count, target in ("ssc", 50, 4), ("ssi", 50, 4), ("dsi", 10, 3):
        if method in sys.argv[1:] or not sys.argv[1:]:
            made = {"templates": "bank"} if method == "dsi" else {}
            ratio, unit = ratio_in_turn(
                lambda m=method, n=count, x=made: gp.time_slides(lazy(), n, method=m, **x),
                lambda m=method, x=made: gp.search(gp.compute_spectra(lazy(), **x), m),
                1 if made else 3,
            )
            print(
                f"{method} + {count} slides: {ratio:.1f} searches of {unit:.1f} s (target {target})"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", gp.PopcornWarning)
    dask.config.set(scheduler="synchronous")
    threadpool_limits(1)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
