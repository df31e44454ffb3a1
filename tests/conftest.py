import os
from pathlib import Path

import pytest

# The suite runs in several processes, so threads inside each would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public detector files."""
    folder = os.environ.get("GWPOPCORN_TEST_DATA")
    if not folder:
        pytest.skip("GWPOPCORN_TEST_DATA is not set")
    return Path(folder)
