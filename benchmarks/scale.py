"""Search long simulated runs on a local cluster.

Run ``python benchmarks/scale.py [scaling] [signal] [noise]``; the default is all three.
"""

import resource
import sys
import time

from common import run_studies
from scipy import stats

import gwpopcorn as gp
from gwpopcorn.parallel.cluster import local_client


def _usage():
    """This process's processor time in s, and its peak memory in GB."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def _forty_months(duty_cycle):
    with local_client(2) as client:
        start = time.perf_counter()
        spectra = gp.simulate("chirps", 25_000_000, duty_cycle, 0.6, seed=1)
        result = gp.search(spectra)
        minutes = (time.perf_counter() - start) / 60
        usage = {f"worker {n}": each for n, each in enumerate(client.run(_usage).values())}
    print(f"{minutes:.1f} minutes")
    for name, (seconds, memory) in (usage | {"client": _usage()}).items():
        print(f"{name}: {seconds / 60:.1f} minutes of processor time, peak memory {memory:.2f} GB")
    # SSC's likelihood is a Gaussian, and its default prior is uniform up to omega_max.
    estimate, sigma = float(result.ssc_point_estimate), float(result.ssc_sigma)
    ssc = stats.norm.logcdf(estimate / sigma) - stats.norm.logpdf(estimate, 0, sigma)
    ssc -= stats.uniform(0, spectra.omega_max).entropy()
    print(
        f"ln B: SSI {float(result.ln_bayes_factor):.2f}, SSC {ssc:.2f} (SNR {estimate / sigma:.2f})"
    )
    print(f"injected omega_gw {spectra.injected_omega_gw:.3g}\n{result.summary.to_pandas()}")


def signal():
    """25 million segments with chirps of segment SNR 0.6 in one of a thousand."""
    _forty_months(1e-3)


def noise():
    """The same without the chirps."""
    _forty_months(0)


def scaling(n_segments=100_000):
    """The time for ten times the data, and with a second worker."""
    seconds = {}
    for workers, factors in ((1, [4]), (2, [1, 4, 10])):
        with local_client(workers):
            gp.search(gp.simulate("chirps", 20_000, 1e-3, 0.6, seed=1, chunks=4096))
            for factor in factors:
                start = time.perf_counter()
                gp.search(
                    gp.simulate(
                        "chirps",
                        factor * n_segments,
                        1e-3,
                        0.6,
                        1,
                        chunks=None if factor > 2 else 4096,
                    )
                )
                seconds[workers, factor] = time.perf_counter() - start
    print(f"ten times the data: {seconds[2, 10] / seconds[2, 1]:.1f} times the time")
    print(f"two workers: {seconds[1, 4] / seconds[2, 4]:.2f} times as fast as one")


if __name__ == "__main__":
    run_studies([scaling, signal, noise], sys.argv[1:])
