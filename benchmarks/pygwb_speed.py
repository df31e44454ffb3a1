"""Strain to SSC estimate, beside pygwb: 4,100 s at 1024 Hz, 20 to 256 Hz, in CPU time on one core.

Both start from arrays in memory, after their imports and a first run on shorter data. pygwb has a
virtual environment of its own, which is built in the user's cache folder if it is absent; this
file is run there too. Its delta-sigma cut is left out, in its favour.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import venv
import warnings
from pathlib import Path

import numpy as np

GPS, RATE, SECONDS = 1_000_000_000, 1024, 4100
F_LOW, F_HIGH, ALPHA = 20, 256, 2 / 3
# pygwb's segment duration, its resolution in Hz, and the target. At 0.25 Hz its sigma for 4 s
# segments is wrong.
SETTINGS = [(4, 1.0, 100), (192, 1 / 32, 10)]


def series(values):
    from gwpy.timeseries import TimeSeries

    return {
        name: TimeSeries(x, t0=GPS, sample_rate=RATE, channel=f"{name}:STRAIN")
        for name, x in zip(("H1", "L1"), values, strict=True)
    }


def with_pygwb(values, duration, resolution):
    """The steps of pygwb_pipe, with its defaults."""
    from pygwb.baseline import Baseline
    from pygwb.detector import Interferometer
    from pygwb.parameters import Parameters

    parameters = Parameters(
        segment_duration=duration,
        frequency_resolution=resolution,
        new_sample_rate=RATE,
        input_sample_rate=RATE,
        flow=F_LOW,
        fhigh=F_HIGH,
    )
    detectors = []
    for name, strain in series(values).items():
        detectors.append(Interferometer.get_empty_interferometer(name))
        options = vars(parameters) | {"channel": f"{name}:STRAIN"}
        detectors[-1].set_timeseries_from_gwpy_timeseries(strain, **options)
    baseline = Baseline.from_parameters(*detectors, parameters)
    baseline.set_cross_and_power_spectral_density(resolution)
    baseline.set_average_power_spectral_densities()
    baseline.set_average_cross_spectral_density()
    baseline.set_point_estimate_sigma(alpha=ALPHA, flow=F_LOW, fhigh=F_HIGH, apply_dsc=False)
    return baseline.point_estimate, baseline.sigma


def with_gwpopcorn(values):
    import gwpopcorn as gp

    spectra = gp.compute_spectra(series(values), f_low=F_LOW, f_high=F_HIGH)
    result = gp.search(spectra, "ssc", alpha=ALPHA)
    return result.point_estimate, result.sigma


def measure(program, values, repeats, *settings):
    """Return the least CPU time, the estimate and its sigma."""
    program(values[:, : (8 + 4 * max([16, *settings])) * RATE], *settings)
    times = []
    for _ in range(repeats):
        start = time.process_time()
        estimate, sigma = program(values, *settings)
        times.append(time.process_time() - start)
    return min(times), float(estimate), float(sigma)


def pygwb_python():
    folder = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "gwpopcorn/pygwb-1.5.1")
    python = folder / "bin/python"
    if not (folder / "bin/pygwb_pipe").exists():
        venv.create(folder, with_pip=True)
        constraints = Path(__file__).with_name("pygwb-constraints.txt")
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "pygwb", "-c", constraints], check=True
        )
    return python


def describe(label, seconds, estimate, sigma):
    print(f"{label}: {seconds:.2f} s, omega_gw = {estimate:.3e} ± {sigma:.3e}", flush=True)


def main():
    import dask
    from spectra_speed import coloured_noise
    from threadpoolctl import threadpool_limits

    python, rng = pygwb_python(), np.random.default_rng(1)
    values = np.array([coloured_noise(rng, SECONDS * RATE, RATE) for _ in range(2)])
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        ours = measure(with_gwpopcorn, values, 3)
    describe("gwpopcorn, 4 s segments", *ours)
    with tempfile.TemporaryDirectory() as folder:
        np.save(data := Path(folder, "strain.npy"), values)
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        command = [python, Path(__file__).resolve(), data]
        subprocess.run(command, check=True, env=environment, cwd=folder)
        rows = json.loads(data.with_suffix(".json").read_text())
    for (duration, _, target), theirs in zip(SETTINGS, rows, strict=True):
        describe(f"pygwb, {duration} s segments", *theirs)
        print(f"  gwpopcorn is {theirs[0] / ours[0]:.1f} times as fast (target {target})")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) > 1:
        path = Path(sys.argv[1])
        found = [measure(with_pygwb, np.load(path), 1, *row[:2]) for row in SETTINGS]
        path.with_suffix(".json").write_text(json.dumps(found))
    else:
        main()
