"""Time gwpopcorn on one core, as multiples of F: a bare FFT of the same strain in the same run."""

import time
import warnings

from scipy import fft
from threadpoolctl import threadpool_limits

import gwpopcorn as gp

N_SEGMENTS = 40_000


def best_time(work, repeats=3):
    """The shortest of a few runs, after one that compiles and caches."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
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


def main():
    warnings.simplefilter("ignore", gp.PopcornWarning)
    strain, _ = gp.simulate_strain("chirps", N_SEGMENTS, seed=1)
    unit = bare_fft(strain)
    print(f"F = {unit:.3f} s for {N_SEGMENTS:,} segments of two detectors at 512 Hz")
    spectra = gp.compute_spectra(strain, noise="white", colocated=True)
    del strain
    population = gp.UniformInVolume(2.61)
    for form in ("reduced", "robust", "full"):
        seconds = best_time(lambda form=form: gp.search(spectra, "ssi", form, population))
        print(f"search, co-located, {form}: {seconds / unit:.2f} F")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
