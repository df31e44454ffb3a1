"""Count the false alarms of the check for coherent lines, on noise."""

import sys
import warnings

import numpy as np
from gwpy.timeseries import TimeSeries

import gwpopcorn as gp
from gwpopcorn.analysis.line_finder import LineFinder
from gwpopcorn.analysis.lines import check_lines
from gwpopcorn.analysis.search import set_up
from gwpopcorn.core.runner import Runner
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.settings import SearchSettings

RATE = 512
THREE = ["H1", "L1", "V1"]


def has_lines(spectra):
    model, _ = set_up(Data(spectra), SearchSettings("ssc"))
    return "line_name" in check_lines(model, model.data, True, Runner())[0]


def noise(seed, n_segments, n_detectors, rough):
    """White noise; if `rough`, each detector has its own drift, glitches, loud lines and comb."""
    rng, strain = np.random.default_rng([seed, n_segments, n_detectors]), {}
    t = np.arange(n_segments * 4 * RATE) / RATE
    for k, name in enumerate(THREE[:n_detectors]):
        x = rng.standard_normal(len(t))
        if rough:
            x *= 1 + 0.2 * np.sin(t / 100 + rng.uniform(0, 7))
            for start in rng.integers(len(t) - 16, size=1 + n_segments // 20):
                x[start : start + 16] += rng.uniform(2, 10) * rng.standard_normal(16)
            x += 3 * np.sin(2 * np.pi * rng.uniform(20, 40) * t + k * 2 * np.pi * 30 * t)
            x[::RATE] += 8 * (k == 0)
        strain[name] = TimeSeries(1e-22 * x, t0=1e9, sample_rate=RATE)
    return gp.compute_spectra(strain, noise="local" if rough else "white")


def main(scale):
    for n_segments, runs in ((8, 100), (32, 100), (256, 50), (2048, 5)):
        for n_detectors in (2, 3):
            for rough in (False, True):
                seeds = range(round(runs * scale))
                count = sum(has_lines(noise(s, n_segments, n_detectors, rough)) for s in seeds)
                print(f"{n_segments} segments, {n_detectors} detectors, {rough=}: ", end="")
                print(f"{count} of {len(seeds)}", flush=True)
    seeds = range(round(300 * scale))
    count = sum(has_lines(gp.simulate("chirps", 500, 0, seed=seed)) for seed in seeds)
    print(f"coarse bins alone: {count} of {len(seeds)}")
    # The mean of a very long run is Gaussian, which is the hardest case.
    rng, frequency, ones = np.random.default_rng(1), np.arange(20, 256, 0.25), np.ones(944)
    means = rng.standard_normal((round(1000 * scale), 944, 2)) @ [1, 1j] / np.sqrt(2)
    count = sum(bool(LineFinder(frequency, 0.25, x, ones, ones).find(0.004)) for x in means)
    print(f"the limit of a long run: {count} of {len(means)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gp.PopcornWarning)
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 1)
