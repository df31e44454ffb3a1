"""Search long simulated runs on a local cluster.

Run ``python benchmarks/scale.py [scaling] [signal] [noise]``; the default is all three.
"""

import sys

import numpy as np
from common import run_studies
from scipy import stats
from timing import elapsed, print_usage

import gwpopcorn as gp
from gwpopcorn.parallel.cluster import local_client


def _search(n_segments, duty_cycle=1e-3, **options):
    """Simulate chirps of segment SNR 0.6, and search them with the robust form."""
    return gp.search(gp.simulate("chirps", n_segments, duty_cycle, 0.6, seed=1, **options))


def _forty_months(duty_cycle):
    with local_client(2) as client:
        result, seconds, stolen = elapsed(lambda: _search(25_000_000, duty_cycle))
        print(f"{seconds / 60:.1f} minutes (target 30), with {stolen:.0%} of the cores stolen")
        print_usage(client)
    # SSC's likelihood is a Gaussian, and its default prior is uniform up to omega_max.
    estimate, sigma = float(result.ssc_point_estimate), float(result.ssc_sigma)
    ssc = stats.norm.logcdf(estimate / sigma) - stats.norm.logpdf(estimate, 0, sigma)
    ssc -= stats.uniform(0, result.omega_max).entropy()
    print(
        f"ln B: SSI {float(result.ln_bayes_factor):.2f}, SSC {ssc:.2f} (SNR {estimate / sigma:.2f})"
    )
    print(f"injected omega_gw {result.injected_omega_gw:.3g}\n{result.summary.to_pandas()}")


def signal():
    """25 million segments with chirps of segment SNR 0.6 in one of a thousand."""
    _forty_months(1e-3)


def noise():
    """The same without the chirps."""
    _forty_months(0)


def _seconds(workers, n_segments):
    with local_client(workers):
        _search(20_000, chunks=4096)  # for the workers' imports
        _, seconds, stolen = elapsed(lambda: _search(n_segments))
    print(f"{n_segments:,} segments on {workers}: {seconds:.1f} s, {stolen:.0%} stolen", flush=True)
    return seconds


def scaling(n_segments=400_000):
    """The time for ten times the data, and with a second worker."""
    short = np.median([[_seconds(n, n_segments) for n in (1, 2)] for _ in range(3)], axis=0)
    long = np.array([_seconds(n, 10 * n_segments) for n in (1, 2)])
    for workers, ratio in enumerate(long / short, 1):
        print(f"ten times the data on {workers}: {ratio:.1f} times the time (target 12)")
    for count, (one, two) in {n_segments: short, 10 * n_segments: long}.items():
        print(f"two workers on {count:,}: {one / two:.2f} times as fast as one (target 1.7)")


if __name__ == "__main__":
    run_studies([scaling, signal, noise], sys.argv[1:])
