"""Time gwpopcorn on one core, as multiples of F: a bare FFT of the same strain in the same run."""

import time
import warnings

import dask
import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

import gwpopcorn as gp
from gwpopcorn.likelihoods.data import Data
from gwpopcorn.physics.spectrum import PowerLaw

N_SEGMENTS = 40_000


def best_time(work, repeats=3):
    """The shortest of a few runs, after one that compiles and caches."""
    work()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def bare_fft(strain):
    """F: the time of one-thread transforms of every segment, in blocks of 64."""
    segments = [
        series.value.reshape(-1, 4 * round(series.sample_rate.value)) for series in strain.values()
    ]

    def work():
        for rows in segments:
            for start in range(0, len(rows), 64):
                fft.rfft(rows[start : start + 64], workers=1)

    return best_time(work)


def afresh(spectra, population, duty_cycle, omega_burst):
    """The reduced likelihood ratio by vectorised NumPy, doing the 100-point integral anew."""
    shape = Data(spectra).binned(PowerLaw())
    noise, cross = spectra.noise_power.values, spectra.cross_power.real.values[..., 0]
    depth = population.depth(omega_burst)
    omega = np.r_[0, population.omega_max / np.linspace(1, depth, 100) ** 2][:, None]
    weights = shape / (noise[:, 0] + omega * shape) / (noise[:, 1] + omega * shape)
    variance = 1 / (32 * weights @ shape)
    estimate = cross @ (32 * weights.T * variance)
    ln_gaussian = -((estimate - omega.T) ** 2) / (2 * variance) - np.log(variance) / 2
    prior = np.r_[0.5, np.ones(98), 0.5] / omega[1:, 0]
    ratio = np.exp(ln_gaussian[:, 1:] - ln_gaussian[:, :1]) @ (prior / prior.sum())
    return np.log(1 - duty_cycle + duty_cycle * ratio).sum()


def main():
    warnings.simplefilter("ignore", gp.PopcornWarning)
    unit = bare_fft(gp.simulate_strain("chirps", N_SEGMENTS, seed=1)[0])
    print(f"F = {unit:.3f} s for {N_SEGMENTS:,} segments of two detectors at 512 Hz")
    spectra, population = gp.simulate("chirps", N_SEGMENTS, seed=1), gp.UniformInVolume(2.61)
    for form in ("reduced", "robust", "full"):
        seconds = best_time(lambda form=form: gp.search(spectra, "ssi", form, population))
        print(f"search, co-located, {form}: {seconds / unit:.2f} F")
    separated = {
        "the paper's chirps": gp.simulate("chirps", N_SEGMENTS, seed=1, colocated=False),
        "O4 noise, default population": gp.simulate("bbh", N_SEGMENTS, seed=1),
    }
    del separated["O4 noise, default population"].attrs["binary_population"]
    for name, each in separated.items():
        seconds = best_time(lambda each=each: gp.search(each), repeats=1)
        print(f"search, H1-L1, robust, {name}: {seconds / unit:.1f} F")

    parameters = {"duty_cycle": 3e-3, "omega_burst": 0.8}
    slow = best_time(lambda: afresh(spectra, population, **parameters))
    for form in ("reduced", "robust", "full"):
        call = gp.SSILikelihood(spectra, population, form).log_likelihood
        seconds = best_time(lambda call=call: [call(parameters) for _ in range(1000)]) / 1000
        print(f"one bilby call, {form}: {slow / seconds:.0f} times as fast as NumPy afresh")


if __name__ == "__main__":
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        main()
