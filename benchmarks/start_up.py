"""What starting gwpopcorn imports, and what the cache of compiled kernels saves."""

import os
import subprocess
import sys
import tempfile
import time

SCIENTIFIC = "astropy bilby dask gwpy h5py lal matplotlib netCDF4 numba numpy pandas scipy xarray"
STARTS = {
    "import gwpopcorn": "import gwpopcorn",
    "gwpopcorn --help": "from gwpopcorn.cli import main; main(['--help'])",
}
SEARCH = "import gwpopcorn as gp; gp.search(gp.simulate('chirps', 1000, seed=1))"


def run(code, *flags, **environment):
    """Return the elapsed time of a new Python that runs `code`, and its standard error."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *flags, "-c", code],
        capture_output=True,
        check=True,
        text=True,
        env=os.environ | environment,
    )
    return time.perf_counter() - start, done.stderr


def main():
    for label, code in STARTS.items():
        imported = {line.split()[-1] for line in run(code, "-X", "importtime")[1].splitlines()}
        libraries = ", ".join(sorted(imported.intersection(SCIENTIFIC.split()))) or "none"
        print(f"{label}: {run(code)[0]:.2f} s, scientific libraries imported: {libraries}")
    with tempfile.TemporaryDirectory() as folder:
        first, second = (run(SEARCH, NUMBA_CACHE_DIR=folder)[0] for _ in range(2))
    print(f"a small search: {second:.1f} s, and {first / second:.1f} times that with no cache")


if __name__ == "__main__":
    main()
