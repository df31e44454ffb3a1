"""A run harms no file of the user's, and says so when its own records are damaged."""

import errno
import json
import os
import shutil
import warnings

import numpy as np
import pytest
from mock_run import INJECTION, MERGERS, SMALL, START, expected_warnings

import gwpopcorn as gp
from gwpopcorn.observing import worker

pytestmark = [expected_warnings, pytest.mark.filterwarnings("ignore:.*resolved merger")]


@pytest.fixture
def folder(from_disk, tmp_path):
    return shutil.copytree(from_disk[0], tmp_path / "run")


@pytest.fixture
def run(strain_folder):
    usual = {"files": strain_folder, "resolved": [MERGERS[0] - 0.05], "veto": [INJECTION], **SMALL}
    return lambda folder, **options: gp.run("O9", folder, **usual | options)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("dry_run", [False, True])
@pytest.mark.parametrize(
    "name", ["report.html", "settings.json", "work/notes/todo.json", ".hidden"]
)
def test_a_folder_of_the_users_is_refused(run, tmp_path, name, dry_run):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text('{"mine": 1}')
    before = contents(tmp_path)
    with pytest.raises(gp.InputError, match=name):
        run(tmp_path, dry_run=dry_run)
    assert contents(tmp_path) == before


def test_the_users_files_in_a_runs_folder_stay(run, folder):
    names = ["work/notes/todo.json", "work/epochs/fit.nb", "work/epochs/dsi-mine.nc", "notes.txt"]
    for name in [*names, f"spectra/mine-{START}-64.nc"]:
        (folder / name).write_text("mine")
    with (folder / "candidates.csv").open("a") as file:
        file.write("# checked\n")
    (folder / "catalogue.csv").write_text(f"GPS,snr,notes\n{MERGERS[1]},20,mine\n")
    mine = {path: x for path, x in contents(folder).items() if x and b"mine" in x[:80]}
    mine[folder / "candidates.csv"] = (folder / "candidates.csv").read_bytes()
    with pytest.warns(gp.PopcornWarning, match=r"(candidates|catalogue)\.new\.csv"):
        run(folder, resolved=folder / "catalogue.csv")
    assert len(mine) == 7
    assert {path: path.read_bytes() for path in mine} == mine
    assert (folder / "candidates.new.csv").read_text().startswith("gps_time")

    (folder / "report.html").write_text("mine")
    with pytest.raises(gp.InputError, match=r"report\.html"):
        run(folder)


def test_a_runs_own_table_is_not_replaced_while_it_is_an_input(run, folder):
    before = (folder / "candidates.csv").read_bytes()
    with pytest.warns(gp.PopcornWarning, match=r"candidates\.new\.csv"):
        run(folder, resolved=folder / "candidates.csv", resolved_snr=30)
    assert (folder / "candidates.csv").read_bytes() == before
    run(folder, resolved=folder / "catalogue.csv")
    assert not (folder / "catalogue.new.csv").exists()


def test_strain_among_the_working_files_is_refused(run, folder, strain_folder):
    inside = shutil.copytree(strain_folder, folder / f"work/strain/{START}-128")
    with pytest.raises(gp.InputError, match="working files"):
        run(folder, files=inside)
    assert len(list(inside.iterdir())) == len(list(strain_folder.iterdir()))


@pytest.mark.parametrize("name", ["settings.json", "searches.json"])
def test_any_damage_to_a_record_gets_one_message(run, folder, name):
    whole = (folder / name).read_text()
    entries = json.loads(whole)
    texts = ["", whole[: len(whole) // 2], "[1]", "null", "{}", "\0" * 64]
    texts += [json.dumps(entries | {key: [["?"]]}) for key in entries]
    harmless = {"noise", "noise_kind", "gates", "autogate", "flags", "channels"}  # only compared
    for text in texts:
        (folder / name).write_text(text)
        with pytest.raises(gp.InputError, match=f"{name}|other settings"):
            run(folder, dry_run=True)
        if not any(f'"{key}": [["?"]]' in text for key in harmless):
            with pytest.raises(gp.InputError, match=name):
                gp.search(folder, "ssc")


@pytest.mark.parametrize("text", ["", "[1]", '{"missing": 3}', '{"empty": "x", "origin": {}}'])
def test_a_damaged_note_on_a_job_is_named(run, folder, text):
    (folder / f"work/notes/{START}-128.json").write_text(text)
    with pytest.raises(gp.InputError, match=rf"{START}-128\.json is damaged"):
        run(folder)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"priors": {"rate_ryse": 2}}, "rate_rise"),
        ({"resolved": "no-such.csv"}, "no-such.csv"),
        ({"calibration_error": [0.1, 0.2]}, "calibration_error"),
        ({"start": START + 33, "end": START + 36}, "no whole segment"),
        ({"f_high": 400}, "Nyquist"),
        ({"flags": "CBC_CAT9"}, "CBC_CAT9"),
        ({"noise": {"H1": "no-such.txt", "L1": "no-such.txt"}}, "no-such.txt"),
    ],
)
def test_a_dry_run_refuses_what_the_run_does(run, tmp_path, options, cause):
    for dry_run in True, False:
        with pytest.raises(gp.InputError, match=cause):
            run(tmp_path / "run", dry_run=dry_run, **options)
        assert not (dry_run and list(tmp_path.iterdir()))


def test_a_dry_run_refuses_what_would_fail_after_a_download(archive, tmp_path):
    noise = {"H1": "no-such.txt", "L1": "no-such.txt"}
    with pytest.raises(gp.InputError, match=r"no-such\.txt"):
        gp.run("O9", tmp_path, host=archive.url, dry_run=True, noise=noise)
    (tmp_path / "file").touch()
    with pytest.raises(gp.InputError, match="cannot write in"):
        gp.run("O9", tmp_path / "file/run", host=archive.url, dry_run=True)


@pytest.mark.parametrize("where", ["saving injections", "a library"])
def test_a_full_disk_stops_the_run_at_once(run, tmp_path, monkeypatch, where):
    def fail(*_):
        tried.append(1)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fsync(file):
        if list(tmp_path.glob("injections/.*/*.nc")):
            fail()

    tried = []
    if where == "a library":
        monkeypatch.setattr(worker, "with_injections", fail)
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(gp.InputError, match=os.strerror(errno.ENOSPC)):
        run(tmp_path)
    assert len(tried) <= min(os.cpu_count(), 4)  # one for each thread that had begun
    assert not list(tmp_path.glob("work/notes/*.json"))


@pytest.mark.filterwarnings("ignore:candidates.csv is yours")
def test_an_edited_table_stays_when_the_record_of_it_is_lost(run, folder):
    (folder / "searches.json").unlink()
    (folder / "candidates.csv").write_text("mine")
    run(folder)
    assert (folder / "candidates.csv").read_text() == "mine"
    assert sorted(path.name for path in folder.glob("*.new.*")) == ["candidates.new.csv"]


def test_a_run_that_fails_leaves_the_defaults_of_the_last(run, folder, monkeypatch):
    before = json.loads((folder / "searches.json").read_text())
    monkeypatch.setattr("gwpopcorn.observing.run.total", None)
    with pytest.raises(TypeError):
        run(folder, resolved_snr=12, f_ref=50, end=START + 128)
    np.testing.assert_equal(json.loads((folder / "searches.json").read_text()), before)


def test_a_damaged_epoch_is_searched_again(folder, from_disk):
    gp.search(folder, "ssc")
    for epoch in folder.glob("work/epochs/ssc-*"):
        os.truncate(epoch, epoch.stat().st_size // 2)
    assert gp.search(folder, "ssc").sigma == pytest.approx(from_disk[1]["ssc"].sigma.item())


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_release_recorded_no_checksums_and_a_copy_has_other_times(run, folder, is_edited):
    record = json.loads((folder / "searches.json").read_text())
    del record["tables"]
    (folder / "searches.json").write_text(json.dumps(record))
    tables = [folder / "candidates.csv", folder / "catalogue.csv"]
    for table in tables:
        table.write_bytes(table.read_bytes() + b"# mine\n" * is_edited)
    os.utime(folder / "report.html", (2e9, 2e9) if is_edited else (1e9, 1e9))
    with warnings.catch_warnings(action="ignore"):
        run(folder, resolved=[MERGERS[1] - 0.05])
    assert ["mine" in table.read_text() for table in tables] == [is_edited] * 2
    assert len(list(folder.glob("*.new.csv"))) == 2 * is_edited


def test_spectra_with_a_damaged_header_count_as_not_made(run, folder):
    file = min(folder.glob("spectra/*.nc"))
    whole, facts = file.read_bytes(), run(folder, dry_run=True)
    # The first of HDF5's heaps of attributes, which is read only after the file is opened.
    start = whole.index(b"FRHP") + 8
    file.write_bytes(whole[:start] + bytes(64) + whole[start + 64 :])
    assert run(folder, dry_run=True)["cpu_seconds"] > facts["cpu_seconds"]
