"""Answers do not depend on chunks, workers, their loss, or a stop."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import gwpopcorn as gp
from gwpopcorn.cli import app
from gwpopcorn.core import provenance
from gwpopcorn.core.graphs import lazy_dataset
from gwpopcorn.core.runner import Runner, loaded_parts, local_client

SETTINGS = {"n_segments": 9000, "duty_cycle": 0.01, "seed": 1, "glitch_rate": 0.01, "f_high": 80}
HALVES = (slice(4000), slice(4000, None))
ALONG_SEGMENT = {"dim": "segment", "data_vars": "minimal"}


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


@pytest.mark.slow
def test_an_item_that_kills_its_workers_costs_only_itself():
    def work(number):
        return os._exit(1) if number == 1 else number**2

    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_client(2):
        results = dict(Runner().completed(work, range(6)))
    assert isinstance(results.pop(1), gp.InputError)
    assert results == {number: number**2 for number in results}
    assert len(results) == 5


@pytest.fixture
def client():
    """A cluster of threads in this process."""
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "processes": False,
        "protocol": "tcp",
    }
    # Even with no dashboard, the scheduler would ask for its usual port.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        yield client


@pytest.mark.filterwarnings("error:Sending large graph")
@pytest.mark.parametrize(
    "prepare",
    [
        lambda lazy: lazy.compute(),
        lambda lazy: lazy.compute().chunk(segment=5000),
        lambda lazy: lazy.persist(),
        lambda lazy: lazy.chunk(segment=1700, frequency=7),
        lambda lazy: xr.concat([lazy.isel(segment=rows) for rows in HALVES], **ALONG_SEGMENT),
    ],
    ids=["in memory", "chunked", "persisted", "rechunked", "joined"],
)
def test_a_client_takes_spectra_in_any_form(prepare, client, expected):
    spectra = prepare(gp.simulate("chirps", chunks=2500, **SETTINGS))
    assert gp.search(spectra).equals(expected)


def test_a_search_inside_a_task_does_not_wait_for_its_own_thread(client, expected):
    def job():
        return gp.search(gp.simulate("chirps", chunks=2500, **SETTINGS))

    futures = [client.submit(job, pure=False) for _ in range(2)]
    assert all(future.result(timeout=200).equals(expected) for future in futures)


def test_workers_that_arrive_late_are_given_work(client):
    prepared = []

    def work(number):
        return {"number": np.array(number)}

    results = Runner().map(work, range(60), "", lambda number: prepared.append(number) or number)
    assert next(results)["number"] == 0
    assert len(prepared) < 12
    client.cluster.scale(6)
    client.wait_for_workers(6)
    assert next(results)["number"] == 1
    assert len(prepared) > 24
    assert [result["number"] for result in results] == list(range(2, 60))


def test_a_chunk_that_several_tasks_need_is_made_once():
    whole, made = gp.simulate("white-bursts", 90, seed=1), []

    def make(start, stop):
        made.append(start)
        return whole.isel(segment=slice(start, stop))

    lazy = lazy_dataset(make, [0, 45, 50, 90], whole.gps_start.values, "once")
    made.clear()
    parts = loaded_parts(lazy.drop_vars(lazy.coords), [slice(i, i + 10) for i in range(0, 90, 10)])
    np.testing.assert_array_equal(np.vstack([x.auto_power for x in parts]), whole.auto_power)
    assert sorted(made) == [0, 45, 50]


@pytest.mark.parametrize("n_tasks", [1, 5])
def test_each_task_is_kept_as_it_ends(n_tasks, tmp_path):
    calls = []

    class Work:
        def __dask_tokenize__(self):
            return "work"

        def __call__(self, number):
            if len(calls) == n_tasks:
                raise MemoryError
            calls.append(number)
            return {"number": np.array(number)}

    runner, items = Runner(checkpoint=tmp_path), range(1 if n_tasks == 1 else 8)
    with dask.config.set(scheduler="synchronous"):
        with suppress(MemoryError):
            list(runner.map(Work(), items, ""))
        # Any further call would fail.
        assert [result["number"] for result in runner.map(Work(), calls, "")] == calls
    assert len(calls) == n_tasks


@pytest.mark.parametrize(("name", "n_segments"), [("spectra.nc", 300_000), ("frames", 2100)])
def test_simulated_files_do_not_depend_on_the_workers(name, n_segments, client, tmp_path):
    places = [["--workers", "1"], ["--workers", "2"]]
    for i, flags in enumerate([*places, ["--scheduler", client.scheduler.address]]):
        options = [
            "--n-segments",
            str(n_segments),
            "--seed",
            "1",
            "-o",
            str(tmp_path / f"{i}{name}"),
        ]
        app(["simulate", "white-bursts", *options, *flags], standalone_mode=False)
    if name == "frames":
        strain = gp.simulate_strain("white-bursts", n_segments, seed=1)[0]
        for folder in tmp_path.iterdir():
            found = gp.read_strain(folder)
            assert all(np.array_equal(found[key].value, x.value) for key, x in strain.items())
    else:
        spectra = gp.simulate("white-bursts", n_segments, seed=1).compute()
        assert all(gp.load(path).equals(spectra) for path in tmp_path.iterdir())
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.slow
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
    assert len(list(folder.iterdir())) == 2 * 62 + 1  # two passes and the coherence, none twice
    assert gp.load(output).equals(gp.search(gp.load(spectra)))


def _squared(number):
    return {"square": np.array(number**2)}


def test_a_checkpoint_of_other_code_is_not_resumed(tmp_path):
    """Against a copy of the package whose version number is the same."""
    runner = Runner(checkpoint=tmp_path / "tasks")
    list(runner.map(_squared, [3], ""))
    assert runner.n_unfinished(_squared, [3]) == 0

    copy = shutil.copytree(Path(gp.__file__).parent, tmp_path / "gwpopcorn")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(provenance, "__file__", str(copy / "core/provenance.py"))
        patch.setattr("gwpopcorn.core.runner.code_hash", provenance.code_hash.__wrapped__)
        assert runner.n_unfinished(_squared, [3]) == 0
        with (copy / "likelihood/mixture.py").open("a") as file:
            file.write("_FACTORS = 8\n")
        assert runner.n_unfinished(_squared, [3]) == 1


def test_a_checkpoint_is_never_used_for_other_work(tmp_path):
    first, second = (gp.simulate("white-bursts", 5000, seed=seed) for seed in (3, 4))
    gp.search(first, form="reduced", checkpoint=tmp_path)
    next(tmp_path.iterdir()).write_bytes(b"PK cut short")
    for spectra, form in [(first, "reduced"), (second, "reduced"), (first, "robust")]:
        found = gp.search(spectra, form=form, checkpoint=tmp_path)
        assert found.equals(gp.search(spectra, form=form))
