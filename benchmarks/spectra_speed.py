"""Time `compute_spectra` on one core, as multiples of F: a bare FFT of the same strain."""

from functools import partial

import dask
import numpy as np
from gwpy.timeseries import TimeSeries
from scipy import signal
from threadpoolctl import threadpool_limits
from timing import bare_fft, ratio_in_turn

import gwpopcorn as gp

GPS = 1_000_000_000
DETECTORS = ("H1", "L1")


def coloured_noise(rng, n_samples, rate):
    """Gaussian noise at 1e-23 /sqrt(Hz), rising to 16 times that below 5 Hz."""
    zero, pole = np.exp(-2 * np.pi * np.array([20, 5]) / rate)
    white = 1e-23 * np.sqrt(rate / 2) * rng.standard_normal(n_samples)
    return signal.lfilter(np.poly([zero, zero]), np.poly([pole, pole]), white)


def report(label, values, rate, target, **options):
    strain = {name: TimeSeries(x, t0=GPS, sample_rate=rate) for name, x in values.items()}
    spectra = partial(gp.compute_spectra, strain, **options)
    ratio, unit = ratio_in_turn(spectra, bare_fft(values.values(), rate))
    print(f"spectra, {label}: {ratio:.2f} F (target {target} F; F = {unit:.3f} s)", flush=True)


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
