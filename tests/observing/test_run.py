"""A run against a stand-in for the archive, through the real client."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from mock_run import (
    COUNT,
    END,
    FLAGS,
    INJECTION,
    LENGTH,
    MERGERS,
    OBSERVING,
    SMALL,
    START,
    expected_warnings,
    name,
)
from stand_in import StandIn

import gwpopcorn as gp
from gwpopcorn.cli import main
from gwpopcorn.core.runner import Runner
from gwpopcorn.io.segment_lists import coincident

pytestmark = expected_warnings


def assert_same(results, expected, tolerance=0.3):
    for method, result in results.items():
        assert result.gps_start.values.tolist() == expected[method].gps_start.values.tolist()
        assert result.ln_bayes_factor == pytest.approx(
            expected[method].ln_bayes_factor.item(), abs=tolerance
        )


def test_a_faulty_archive_gives_the_result_of_the_files_on_disk(archive, from_disk, tmp_path):
    archive.faults["runs/O9/strain"] += [None, "429", "drop", "{}"]
    archive.faults["timelines"] += ["empty", "drop"]
    archive.faults[name("H1", 0)] += ["429", "cut"]
    archive.faults[name("L1", 1)] += ["drop", "empty", "page", "500"]
    archive.faults[name("H1", 2)] += ["flip"]
    results = gp.run("O9", tmp_path, host=archive.url, **SMALL)
    assert_same(results, from_disk[1])
    assert archive.sent == {name(detector, i): 1 for detector in OBSERVING for i in range(4)}
    asked = [when for when, path, _ in archive.log if name("H1", 0) in path]
    assert asked[1] - asked[0] >= 1
    assert not list(tmp_path.glob("work/strain/*"))

    ssc, dsi = results["ssc"], results["dsi"]
    assert (ssc.seconds_coincident, ssc.missing_files) == (462, "{}")
    assert json.loads(dsi.resolved) == [MERGERS[0] - 0.05]
    assert START + 68 in ssc.gps_start
    assert START + 68 not in results["ssi"].gps_start
    assert START + 148 in results["ssi"].gps_start  # the marginal trigger
    assert not np.isin([START + 40, START + 448], ssc.gps_start).any()  # the injections
    assert dsi.loud_gps_time.values == pytest.approx(MERGERS, abs=0.06)
    assert dsi.loud_catalogued.values.tolist() == [True, False]
    assert all(result.sizes["slide"] == 2 for result in results.values())
    assert ssc.history_sigma[-1] == pytest.approx(ssc.sigma.item())
    # bilby's O4 curve has a range of 180 to 190 Mpc, of which this band holds about 0.6 to 0.8.
    assert 0.6 * 180 < ssc.stage_range.median() < 0.8 * 190
    page = (tmp_path / "report.html").read_text()
    assert all(
        text in page for text in ("GW1", ">SSC<", ">SSI<", ">DSI<", "Time slides", "Coherence")
    )


@pytest.mark.filterwarnings("ignore:used .* of data")
def test_a_runs_result_is_that_of_a_plain_search(from_disk, strain_folder):
    strain = gp.read_strain([strain_folder / name(x, i) for x in OBSERVING for i in range(COUNT)])
    plain = gp.search(gp.compute_spectra(strain, f_high=84, veto=[INJECTION]), "ssc")
    ssc = from_disk[1]["ssc"]
    assert ssc.n_segments == plain.n_segments
    assert ssc.sigma == pytest.approx(plain.sigma.item(), rel=0.02)
    assert ssc.point_estimate == pytest.approx(
        plain.point_estimate.item(), abs=0.3 * plain.sigma.item()
    )


def test_a_missing_file_and_later_time_are_fetched_by_the_next_run(archive, from_disk, tmp_path):
    archive.gone.add(name("L1", 1))
    with pytest.warns(gp.PopcornWarning, match="1 file is missing"):
        first = gp.run("O9", tmp_path, host=archive.url, end=START + 290, **SMALL)
    assert json.loads(first["ssi"].missing_files) == {name("L1", 1): "HTTP 404"}
    assert first["ssc"].span_start.values.tolist() == [START + 20, START + 44, START + 256]
    assert first["ssc"].span_end[-1] == START + 288
    assert name("L1", 1) in (tmp_path / "report.html").read_text()
    assert name("H1", 3) not in archive.sent

    archive.gone.clear()
    assert_same(gp.run("O9", tmp_path, host=archive.url, **SMALL), from_disk[1])
    assert archive.sent == {name(detector, i): 1 for detector in OBSERVING for i in range(4)}
    for other, cause in ({"f_high": 80}, "f_high: 84 against 80"), ({"slides": 3}, "slides"):
        with pytest.raises(gp.InputError, match=f"other settings.*{cause}"):
            gp.run("O9", tmp_path, host=archive.url, **SMALL | other)


def test_a_run_that_is_interrupted_and_killed_goes_on(archive, from_disk, tmp_path):
    flags = ["run", "O9", "-o", str(tmp_path), "--host", archive.url, *FLAGS]
    # A shell's background job, which this suite may be, is born deaf to Ctrl-C.
    script = "import signal; signal.signal(2, signal.default_int_handler); "
    command = [sys.executable, "-c", script + "from gwpopcorn.cli import main; main()", *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    for number, workers, pattern in (
        (signal.SIGINT, "2", "work/strain/*/*"),
        (signal.SIGKILL, "1", "spectra/*.nc"),
    ):
        process = subprocess.Popen(
            [*command, "--workers", workers], start_new_session=True, **pipes
        )
        while not any(tmp_path.glob(pattern)) and process.poll() is None:
            time.sleep(0.02)
        os.killpg(process.pid, number)
        out, errors = process.communicate()
        assert "live time: 462 s" in out
        if number == signal.SIGINT:
            assert (process.returncode, len(errors.strip().splitlines())) == (130, 1), errors
            assert "the same command goes on" in errors
    whole = {path.name for path in tmp_path.glob("work/strain/*/*.hdf5")}
    whole |= {
        name(x, (int(path.stem[:10]) - START) // LENGTH)
        for path in tmp_path.glob("spectra/*.nc")
        for x in OBSERVING
    }
    archive.sent.clear()
    assert_same(gp.run("O9", tmp_path, host=archive.url, **SMALL), from_disk[1])
    assert whole
    assert not whole & archive.sent.keys()


def test_a_third_detector_counts_where_it_observes(strain_folder, tmp_path):
    options = {"resolved": [], "start": START + LENGTH, "f_high": 52, "slides": 1}
    options["population"] = gp.Cosmological()
    results = gp.run("O9", tmp_path, files=strain_folder, detectors="H1,L1,V1", **options)
    assert results["ssc"].span_start.values.tolist() == [START + LENGTH]
    assert results["ssc"].span_end.values.tolist() == [END]
    assert results["dsi"].loud_gps_time.values == pytest.approx(MERGERS[1:], abs=0.1)


def test_a_dry_run_counts_o4as_coincident_time(real_data, tmp_path, capsys):
    observing = {x: np.loadtxt(real_data / f"segments/o4a_{x}_times.dat")[:, :2] for x in OBSERVING}
    cells = {
        x: np.unique(np.concatenate([np.arange(a // 4096, -(-b // 4096)) for a, b in own]))
        for x, own in observing.items()
    }
    files = [(x, 4096 * int(cell), 4096) for x, own in cells.items() for cell in own]
    with StandIn("O4a", observing, files) as server, pytest.raises(SystemExit):
        main(["run", "O4a", "-o", str(tmp_path / "o4a"), "--host", server.url, "--dry-run"])
    assert "10,994,280 s" in capsys.readouterr().out
    assert len(coincident(observing.values())) == 953
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("run", "options", "cause"),
    [
        ("O8", {}, "unknown run 'O8'. Did you mean 'O9'"),
        ("O9", {"detectors": "H1,V1"}, "unknown detector of O9, 'V1'"),
        ("O9", {"start": END}, "leave none of O9"),
        ("O9", {"f_lo": 30}, "Did you mean 'f_low'"),
        ("O9", {"slides": 2000}, "too many"),
        ("O9", {"priors": {"rate_ryse": 2}}, "rate_rise"),
        ("O9", {"host": "http://127.0.0.1:9"}, "cannot get the run O9 from"),
    ],
)
def test_mistakes_are_named_before_anything_is_fetched(archive, tmp_path, run, options, cause):
    with pytest.raises(gp.InputError, match=cause):
        gp.run(run, tmp_path, **{"host": archive.url} | options)
    assert not archive.sent


def _count_and_return(path):
    with path.open("a") as file:
        file.write("x")
    return path.name


def test_a_finished_task_is_not_repeated_when_its_worker_retires(tmp_path):
    from distributed import Client

    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    options |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with Client(n_workers=1, threads_per_worker=1, **options) as client:
        tasks = Runner().completed(_count_and_return, [tmp_path / "first"])
        assert next(tasks)[1] == "first"
        client.cluster.scale(0)
        time.sleep(0.5)
        client.cluster.scale(1)
        client.submit(time.sleep, 0.3).result()
    assert (tmp_path / "first").read_text() == "x"
