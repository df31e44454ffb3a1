import os
from pathlib import Path

import pytest

# The suite runs in several processes, so threads inside each would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Before the gwosc client is imported, so that no test can reach the real archive.
os.environ["GWOSC_SERVER_URL"] = "http://127.0.0.1:9"


@pytest.fixture(scope="session")
def real_data():
    """The folder of public detector files."""
    folder = os.environ.get("GWPOPCORN_TEST_DATA")
    if not folder:
        pytest.skip("GWPOPCORN_TEST_DATA is not set")
    return Path(folder)
