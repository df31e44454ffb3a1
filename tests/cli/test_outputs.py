"""A command replaces an earlier output of its own kind, and no other file."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import gwpopcorn as gp

SEARCH = "search spectra.nc --method ssc --workers 1"
SIMULATE = "simulate chirps --n-segments 8 --seed 1 --workers 1"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    spectra = gp.simulate("chirps", 32, 0, seed=1)
    gp.save(spectra, folder / "spectra.nc")
    gp.save(spectra, folder / "other-spectra.nc")
    gp.save(gp.search(spectra, "ssc"), folder / "result.nc")
    for path in (Path(__file__).parents[2] / "data").glob("*.gwf"):
        shutil.copy(path, folder / f"{path.name[2:4]}.gwf")
    return folder


@pytest.fixture(autouse=True)
def _here(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "here"))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


WRITERS = [
    (f"{SEARCH} -o x.nc", "x.nc"),
    (f"{SEARCH} -o x.html", "x.html"),
    *((f"{SEARCH} --plot x.{suffix}", f"x.{suffix}") for suffix in ("png", "pdf", "svg")),
    (f"{SEARCH} --write-notches x.txt", "x.txt"),
    (f"{SEARCH} --write-cross-correlation x.txt", "x.txt"),
    ("report result.nc", "report.html"),
    ("combine result.nc -o x.nc", "x.nc"),
    ("spectra H1.gwf L1.gwf --workers 1 -o x.nc", "x.nc"),
    (f"{SIMULATE} -o x.nc", "x.nc"),
    (f"{SIMULATE} -o .", "injections.csv"),
]
DEMO = [("demo -o .", name) for name in ("result.nc", "posterior.png", "report.html", "run/x.txt")]


@pytest.mark.parametrize(("command", "name"), WRITERS + DEMO)
def test_a_file_of_the_users_is_kept(run, command, name):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("mine")
    before = contents()
    status, _, message = run(*command.split())
    assert (status, Path(name).name in message) == (2, True)
    assert contents() == before


@pytest.mark.parametrize(("command", "name"), WRITERS)
def test_the_same_command_replaces_its_own_output(run, command, name):
    assert run(*command.split())[0] == 0
    first = Path(name).stat().st_ino
    Path("held").hardlink_to(name)  # so that a new file cannot be given the same number
    assert run(*command.split())[0] == 0
    assert Path(name).stat().st_ino != first


@pytest.mark.parametrize(
    "command",
    [
        "search -o H1.gwf L1.gwf H1.gwf",
        "search -o other-spectra.nc spectra.nc",  # as the shell expands -o *spectra.nc
        "spectra H1.gwf L1.gwf -o result.nc",
        f"{SEARCH} --write-notches x.txt --write-cross-correlation x.txt",
        "combine result.nc -o ./result.nc",
    ],
)
def test_inputs_and_files_of_another_kind_are_kept(run, command):
    before = contents()
    assert run(*command.split())[0] == 2
    assert contents() == before


def test_a_notch_list_that_the_user_added_to_is_kept(run):
    command = f"{SEARCH} --write-notches x.txt".split()
    assert run(*command)[0] == 0
    written = Path("x.txt").read_text()
    for edited in written + "59, 61, mains\n", written.replace("\n", "\n59, 61, mains\n", 1):
        Path("x.txt").write_text(edited)
        assert (run(*command)[0], Path("x.txt").read_text()) == (2, edited)


def test_a_search_of_a_run_leaves_its_results(run):
    shutil.copytree(Path(__file__).parents[1] / "formats/run-2", "run")
    before = contents()
    job = min(Path("run/spectra").iterdir())
    assert run("search", "run", "-o", "run/dsi.nc")[0] == 2
    assert run("combine", "run/ssc.nc", "-o", "run/evidence.nc")[0] == 2
    assert run(*SIMULATE.split(), "-o", job)[0] == 2
    result = gp.load("run/ssc.nc").assign_attrs(spectra="run/spectra")
    with pytest.raises(gp.InputError, match="inputs"):
        gp.save(result, job)
    assert contents() == before


def test_files_beside_the_output_are_kept(run):
    strain, _ = gp.simulate_strain("bbh", 64, 0, seed=1)
    for series in strain.values():
        series.value[:] += 1e-23 * np.sin(2 * np.pi * 41.3 * np.arange(len(series)) / 512)
    gp.save(gp.compute_spectra(strain), "spectra.nc")
    Path("x.nc.partial").mkdir()
    for name in (mine := ["x.notches.txt", "x.nc.partial/spectra-O3.nc"]):
        Path(name).write_text("mine")
    for _ in range(2):
        assert run(*SEARCH.split(), "-o", "x.nc")[0] == 0
    assert [Path(name).read_text() for name in mine] == ["mine"] * 2
    assert sorted(map(str, Path().glob("*.txt"))) == ["x.notches.new.txt", "x.notches.txt"]


@pytest.mark.parametrize(
    "write", [gp.save, gp.write_report, gp.write_notches, gp.write_cross_correlation]
)
def test_python_does_not_write_a_result_over_its_spectra(write):
    with pytest.raises(gp.InputError, match=r"spectra\.nc"):
        write(gp.search("spectra.nc", "ssc"), "spectra.nc")
    assert "cross_power" in gp.load("spectra.nc")
