"""No piece of bad data costs a run more than its own time."""

import errno
import json
import os
import shutil

import numpy as np
import pytest
from mock_run import LENGTH, RATE, START, expected_warnings
from scipy import signal
from stand_in import write_file

import gwpopcorn as gp
from gwpopcorn.cli import main
from gwpopcorn.observing import epochs, worker

pytestmark = [expected_warnings, pytest.mark.filterwarnings("ignore:.*resolved merger")]

COUNT = 6
OPTIONS = {"resolved": [], "slides": 0, "f_high": 132, "population": gp.Cosmological()}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Scattered light in the second job, a filter in the third, and a fault in each later one."""
    folder = tmp_path_factory.mktemp("strain")
    strain, _ = gp.simulate_strain("bbh", COUNT * LENGTH // 4, 0, seed=3, gps_start=START)
    rows = {name: series.value.reshape(COUNT, -1).copy() for name, series in strain.items()}
    time = np.arange(32 * RATE) / RATE
    arches = 2e-21 * np.sin(50 / 0.15 * np.sin(2 * np.pi * 0.15 * time))
    rows["L1"][1, : 32 * RATE] += arches * np.minimum(1, np.minimum(time, 32 - time))
    rows["L1"][2] = signal.sosfiltfilt(signal.butter(12, 100, fs=RATE, output="sos"), rows["L1"][2])
    rows["L1"][3] = rows["H1"][3]
    for own in rows.values():  # an earthquake, which no gate takes since it is in both
        own[5, 40 * RATE : 48 * RATE] *= 1e4
    for name, own in rows.items():
        for index, values in enumerate(own):
            path = write_file(folder, name, START + LENGTH * index, values, RATE, [(0, 2e9)])
            if (name, index) == ("H1", 4):
                path.write_bytes(b"")
    return folder


def test_each_fault_costs_its_own_time_and_is_listed(files, tmp_path, monkeypatch):
    def analyse(spectra, settings, *others, **more):
        if settings.method == "ssi" and spectra.gps_start[0] > START + 4 * LENGTH:
            raise ZeroDivisionError("unforeseen")
        return original(spectra, settings, *others)

    original = epochs.analyse
    monkeypatch.setattr(epochs, "analyse", analyse)
    monkeypatch.setattr(epochs, "_SECONDS", 200)
    monkeypatch.setattr(epochs, "_LEAST", 0)
    with pytest.warns(gp.PopcornWarning, match="is missing|could not be searched"):
        results = gp.run("O9", tmp_path, files=files, **OPTIONS)
    ssc, ssi = results["ssc"], results["ssi"]
    kept = np.bincount((ssc.gps_start.values - START).astype(int) // LENGTH).tolist()
    assert kept == [32, pytest.approx(22, abs=2), 0, 0, 0, pytest.approx(28, abs=2)]
    assert ssc.verdict != "suspect"
    assert list(json.loads(ssc.missing_files).values()) == ["it is empty"]
    causes = " ".join(json.loads(ssc.lost_time).values())
    assert all(x in causes for x in ("a shelf", "as if filtered", "identical samples"))
    assert "ZeroDivisionError: unforeseen" in ssi.lost_time
    assert ssi.n_segments == ssc.n_segments - kept[-1]
    assert "unforeseen" in (tmp_path / "report.html").read_text()

    shutil.copy(tmp_path / "catalogue.csv", last := max(tmp_path.glob("spectra/*.nc")))
    monkeypatch.setattr(epochs, "_SECONDS", 2000)
    with pytest.warns(gp.PopcornWarning) as said:
        assert gp.search(tmp_path, "ssc").n_segments == ssc.n_segments - kept[-1]
    assert any(last.name in str(each.message) for each in said)


def test_a_fault_in_every_job_stops_the_run_early_by_its_name(tmp_path, monkeypatch):
    def fail(self, job, paths):
        tried.append(job)
        raise MemoryError("the real cause")

    tried, values = [], np.random.default_rng(0).normal(size=64 * 64)
    for name in ("H1", "L1"):
        for index in range(40):
            write_file(tmp_path, name, START + 64 * index, values, 64, [(0, 2e9)])
    monkeypatch.setattr(worker.Worker, "_spectra", fail)
    with pytest.raises(gp.InputError, match="MemoryError: the real cause"):
        gp.run("O9", tmp_path / "run", files=tmp_path, **OPTIONS)
    assert len(tried) < 10


def test_a_frame_with_only_an_auxiliary_channel_is_no_strain(tmp_path):
    strain, _ = gp.simulate_strain("bbh", 32, 0, seed=4, gps_start=START)
    for name, series in strain.items():
        for start in (START, START + 64):
            part = series.crop(start, start + 64)
            part.name = part.channel = f"{name}:{'STRAIN' if start == START else 'PEM-CS_SEIS_Z'}"
            part.write(path := tmp_path / f"{name[0]}-{name}_X-{start}-64.gwf")
    with pytest.warns(gp.PopcornWarning, match="no strain channel, but only L1:PEM-CS_SEIS_Z"):
        gp.read_strain(path)
    assert len(gp.read_strain(path, channels="L1:PEM-CS_SEIS_Z")["L1"]) == 64 * RATE
    with pytest.warns(gp.PopcornWarning, match="2 files are missing.*no strain channel"):
        results = gp.run(
            "O9", tmp_path / "run", files=f"{tmp_path}/*.gwf", **OPTIONS | {"f_high": 44}
        )
    assert results["ssc"].gps_start.max() < START + 64


def test_a_quota_stops_the_run_by_its_name_and_costs_no_time(strain_folder, tmp_path, monkeypatch):
    def fsync(file):
        if list(tmp_path.glob("spectra/*.nc")):
            raise OSError(errno.EDQUOT, "Disk quota exceeded")

    options = OPTIONS | {"files": strain_folder, "f_high": 44}
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(gp.InputError, match="Disk quota exceeded"):
            gp.run("O9", tmp_path, **options)
    assert not any("quota" in note.read_text() for note in tmp_path.glob("work/notes/*.json"))


def test_a_band_beyond_the_calibration_is_warned_of_first(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, 64 * RATE))
    for name, values in zip(("G1", "K1"), noise, strict=True):
        write_file(tmp_path, name, 1270300672, values, RATE, [(0, 2e9)])
    options = {"files": tmp_path, "detectors": "G1,K1", "resolved": [], "dry_run": True}
    with pytest.warns(gp.PopcornWarning, match="G1 is calibrated only from 40"):
        gp.run("O3GK", tmp_path / "run", f_low=35, **options)
    assert gp.run("O3GK", tmp_path / "run", f_low=40, **options)["seconds_coincident"] == 64


def test_a_runs_result_repeats_its_command(strain_folder, tmp_path, capsys):
    def command(*words):
        with pytest.raises(SystemExit) as stop:
            main(["run", *map(str, words), "--workers", "1"])
        assert stop.value.code == 0
        return capsys.readouterr().out

    (events := tmp_path / "events.csv").write_text("GPS,snr\n")
    local = "--files", strain_folder, "--resolved", events, "--f-high", 44, "--slides", 0
    command("O9", "-o", tmp_path / "run", "--start", START + 384, *local)
    again = command("--config", tmp_path / "run/dsi.nc", "-o", tmp_path / "run", "--dry-run")
    assert f"O9, H1, L1, from GPS {START + 384}" in again
    assert "jobs are done" in again
