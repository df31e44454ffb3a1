"""A day of two-detector 4096 Hz frames, from files to result, on two one-thread workers.

The frames take 5.7 GB of the temporary folder, and are removed afterwards. They are not
compressed, so the cost of inflating one compressed file is measured apart.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import gwpopcorn as gp

GPS, RATE, DAY, FILE_SECONDS = 1_000_000_000, 4096, 86_400, 4096
LIMIT = 2e9


def write_day(folder):
    from gwpy.timeseries import TimeSeries
    from spectra_speed import DETECTORS, coloured_noise
    from timing import cpu_time

    from gwpopcorn.io.frames import write_frames

    rng = np.random.default_rng(1)
    for name in DETECTORS:
        for start in range(0, DAY, FILE_SECONDS):
            values = coloured_noise(rng, min(FILE_SECONDS, DAY - start) * RATE, RATE)
            series = TimeSeries(values, t0=GPS + start, sample_rate=RATE, name=f"{name}:STRAIN")
            write_frames({name: series}, folder)
    with tempfile.TemporaryDirectory() as other:
        path = Path(other, "deflated.gwf")
        series.write(path)
        rates = [
            f"{label} {len(series) / cpu_time(work) / 1e6:.1f}"
            for label, work in {
                "write": lambda: write_frames({name: series}, other),
                "read": lambda: gp.read_strain(next(Path(other).glob("*POPCORN*"))),
                "read compressed": lambda: gp.read_strain(path),
            }.items()
        ]
    print(f"million samples per CPU second: {', '.join(rates)}")


def usage():
    """This process's peak resident memory in bytes, and its CPU time."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024), time.process_time()


def main():
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own, which keeps it out of the client's peak.
        writer = multiprocessing.get_context("spawn").Process(target=write_day, args=(folder,))
        writer.start()
        writer.join()
        if writer.exitcode:
            sys.exit("the frames could not be written")
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with (
            LocalCluster(n_workers=2, memory_limit=LIMIT, **options) as cluster,
            Client(cluster) as client,
        ):
            start = time.perf_counter()
            spectra = gp.compute_spectra(gp.read_strain(Path(folder).iterdir()))
            middle = time.perf_counter()
            result = gp.search(spectra)
            end = time.perf_counter()
            used = {f"worker {i}": x for i, x in enumerate(client.run(usage).values())}
    print(f"{spectra.sizes['segment']:,} segments, ln B = {float(result.ln_bayes_factor):.2f}")
    print(f"elapsed: spectra {middle - start:.1f} s, search {end - middle:.1f} s")
    for name, (peak, seconds) in (used | {"client": usage()}).items():
        print(f"{name}: peak {peak / 1e9:.2f} GB (limit {LIMIT / 1e9:g} GB), CPU {seconds:.1f} s")


if __name__ == "__main__":
    main()
