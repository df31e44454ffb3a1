"""Strain to SSC estimate, beside pygwb: 4,100 s at 1024 Hz, 20 to 256 Hz, in CPU time on one core.

Both start from arrays in memory, after their imports and a first run, and they take turns. pygwb
has a virtual environment of its own, which is built in the user's cache folder if it is absent;
this file is run there too. Its logging is off. Each program deals with glitches as it does by
default, and the ratio is also given with pygwb's delta-sigma cut left out.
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
# pygwb's segment duration, its resolution in Hz, the target and the number of turns. At 0.25 Hz
# its sigma for 4 s segments is wrong.
SETTINGS = [(4, 1.0, 100, 3), (192, 1 / 32, 10, 9)]


def series(values):
    from gwpy.timeseries import TimeSeries

    return {
        name: TimeSeries(x, t0=GPS, sample_rate=RATE, channel=f"{name}:STRAIN")
        for name, x in zip(("H1", "L1"), values, strict=True)
    }


def with_pygwb(values, duration, resolution):
    """The steps of pygwb_pipe. Also returns the CPU time of the cut, which is not applied."""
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
    start = time.process_time()
    baseline.calculate_delta_sigma_cut(
        parameters.delta_sigma_cut,
        parameters.alphas_delta_sigma_cut,
        parameters.fref,
        flow=F_LOW,
        fhigh=F_HIGH,
    )
    cut = time.process_time() - start
    baseline.set_point_estimate_sigma(alpha=ALPHA, flow=F_LOW, fhigh=F_HIGH, apply_dsc=False)
    return baseline.point_estimate, baseline.sigma, cut


def with_gwpopcorn(values):
    import gwpopcorn as gp

    spectra = gp.compute_spectra(series(values), f_low=F_LOW, f_high=F_HIGH)
    result = gp.search(spectra, "ssc", alpha=ALPHA)
    return result.point_estimate, result.sigma


def measure(program, *arguments):
    """Return the CPU time, and then the program's numbers."""
    start = time.process_time()
    numbers = program(*arguments)
    return time.process_time() - start, *map(float, numbers)


def serve(path):
    """Run pygwb with the settings on each line of standard input, and answer with a line."""
    import pygwb.baseline  # noqa: F401
    from loguru import logger

    logger.remove()
    values = np.load(path)
    with_pygwb(values[:, : 72 * RATE], *SETTINGS[0][:2])
    for line in sys.stdin:
        print(json.dumps(measure(with_pygwb, values, *json.loads(line))), flush=True)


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


def compare(values, pygwb, duration, resolution, target, turns):
    ours, theirs = [measure(with_gwpopcorn, values)], []
    for _ in range(turns):
        print(json.dumps([duration, resolution]), file=pygwb.stdin, flush=True)
        theirs.append(json.loads(pygwb.stdout.readline()))
        ours.append(measure(with_gwpopcorn, values))
    for label, rows in {"gwpopcorn, 4": ours, f"pygwb, {duration}": theirs}.items():
        seconds, estimate, sigma = np.median(rows, axis=0)[:3]
        print(f"{label} s segments: {seconds:.2f} s, omega_gw = {estimate:.3e} ± {sigma:.3e}")
    unit = np.convolve(np.array(ours)[:, 0], [0.5, 0.5], "valid")
    whole, *_, cut = np.array(theirs).T
    for label, ratios in {"with": whole / unit, "without": (whole - cut) / unit}.items():
        print(
            f"  {label} its cut, gwpopcorn is {np.median(ratios):.1f} times as fast "
            f"(target {target}; the turns gave {ratios.min():.1f} to {ratios.max():.1f})",
            flush=True,
        )


def main():
    import dask
    from spectra_speed import coloured_noise
    from threadpoolctl import threadpool_limits

    python, rng = pygwb_python(), np.random.default_rng(1)
    values = np.array([coloured_noise(rng, SECONDS * RATE, RATE) for _ in range(2)])
    with tempfile.TemporaryDirectory() as folder:
        np.save(data := Path(folder, "strain.npy"), values)
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        command = [python, Path(__file__).resolve(), data]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with (
            subprocess.Popen(command, env=environment, cwd=folder, **pipes) as pygwb,
            threadpool_limits(1),
            dask.config.set(scheduler="synchronous"),
        ):
            with_gwpopcorn(values)
            for settings in SETTINGS:
                compare(values, pygwb, *settings)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) > 1:
        serve(sys.argv[1])
    else:
        main()
