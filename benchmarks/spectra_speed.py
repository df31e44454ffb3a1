"""Time `compute_spectra` on one core, as multiples of F: a bare FFT of the same strain."""

import time

import dask
import numpy as np
from gwpy.timeseries import TimeSeries
from scipy import fft, signal
from threadpoolctl import threadpool_limits

import gwpopcorn as gp

GPS = 1_000_000_000
DETECTORS = ("H1", "L1")


def coloured_noise(rng, n_samples, rate):
    """Gaussian noise at 1e-23 /sqrt(Hz), rising to 16 times that below 5 Hz."""
    zero, pole = np.exp(-2 * np.pi * np.array([20, 5]) / rate)
    white = 1e-23 * np.sqrt(rate / 2) * rng.standard_normal(n_samples)
    return signal.lfilter(np.poly([zero, zero]), np.poly([pole, pole]), white)


def cpu_time(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def report(label, values, rate, target, **options):
    strain = {name: TimeSeries(x, t0=GPS, sample_rate=rate) for name, x in values.items()}

    def bare():
        for rows in (x.reshape(-1, 4 * rate) for x in values.values()):
            for start in range(0, len(rows), 64):
                fft.rfft(rows[start : start + 64], workers=1)

    def spectra():
        gp.compute_spectra(strain, **options)

    spectra()  # compiles and caches
    # In turn, so that a busy machine slows both alike.
    unit, seconds = np.min([(cpu_time(bare), cpu_time(spectra)) for _ in range(5)], axis=0)
    print(f"spectra, {label}: {seconds / unit:.2f} F (target {target} F; F = {unit:.3f} s)")


def main():
    rng = np.random.default_rng(1)
    white = {name: rng.standard_normal(40_000 * 4 * 512) for name in DETECTORS}
    known = dict.fromkeys(DETECTORS, 2 / 512)
    report("40,000 segments at 512 Hz, known white noise", white, 512, 2, noise=known)
    del white
    coloured = {name: coloured_noise(rng, 4096 * 4 * 4096, 4096) for name in DETECTORS}
    report("4,096 coloured segments at 4096 Hz, local noise", coloured, 4096, 5)


if __name__ == "__main__":
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        main()
