"""Answers do not depend on chunks, workers, their loss, or a stop."""

import os
import signal
import subprocess
import sys
import time

import dask
import numpy as np
import pytest

import gwpopcorn as gp
from gwpopcorn.parallel import Runner, local_client

pytestmark = pytest.mark.filterwarnings("ignore::gwpopcorn.PopcornWarning")

SETTINGS = {"n_segments": 9000, "duty_cycle": 0.01, "seed": 1, "glitch_rate": 0.01, "f_high": 80}


@pytest.fixture(scope="module")
def expected():
    with dask.config.set(scheduler="synchronous"):
        return gp.search(gp.simulate("chirps", **SETTINGS))


@pytest.mark.parametrize("scenario", ["chirps", "bbh"])
def test_a_seed_gives_the_same_data_however_it_is_split(scenario):
    whole = gp.simulate(scenario, 1500, 0.02, seed=1)
    lazy = gp.simulate(scenario, 1500, 0.02, seed=1, chunks=700)
    assert lazy.chunksizes["segment"] == (700, 700, 100)
    assert lazy.identical(whole)


def test_chunks_and_threads_change_nothing(expected):
    assert gp.search(gp.simulate("chirps", chunks=2500, **SETTINGS)).equals(expected)


def test_a_cluster_gives_the_same_answer_and_survives_losing_a_worker(expected, tmp_path):
    def work(argument):
        number, marker = argument
        if number == 3 and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return {"square": np.array(number**2)}

    with local_client(2) as client:
        items = [(number, str(tmp_path / "died")) for number in range(8)]
        squares = [int(result["square"]) for result in Runner().map(work, items, "")]
        assert (tmp_path / "died").exists()
        assert squares == [number**2 for number in range(8)]
        client.wait_for_workers(2)
        before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        assert gp.search(gp.simulate("chirps", chunks=4096, **SETTINGS)).equals(expected)
        assert (
            sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before
        )


def test_a_killed_run_resumes_and_gives_the_same_answer(tmp_path):
    spectra, output, folder = (tmp_path / n for n in ("s.nc", "r.nc", "r.nc.partial"))
    gp.save(gp.simulate("white-bursts", 250_000, seed=2), spectra)
    script = "from gwpopcorn.cli import main; main()"
    command = [sys.executable, "-c", script, "search", spectra, "-o", output, "--workers", "1"]
    with subprocess.Popen(command) as first:
        while first.poll() is None and len(list(folder.glob("*"))) < 10:
            time.sleep(0.005)
        first.send_signal(signal.SIGKILL)
    assert not output.exists()
    kept = {
        file: file.stat().st_mtime_ns for file in sorted(folder.iterdir(), key=os.path.getmtime)[:5]
    }
    subprocess.run([*command, "--checkpoint", folder], check=True)
    assert kept == {file: file.stat().st_mtime_ns for file in kept}
    assert len(list(folder.iterdir())) == 2 * 62  # two passes, and no task done twice
    assert gp.load(output).equals(gp.search(gp.load(spectra)))


def test_a_checkpoint_is_never_used_for_other_work(tmp_path):
    first, second = (gp.simulate("white-bursts", 5000, seed=seed) for seed in (3, 4))
    gp.search(first, form="reduced", checkpoint=tmp_path)
    next(tmp_path.iterdir()).write_bytes(b"PK cut short")
    for spectra, form in [(first, "reduced"), (second, "reduced"), (first, "robust")]:
        found = gp.search(spectra, form=form, checkpoint=tmp_path)
        assert found.equals(gp.search(spectra, form=form))
