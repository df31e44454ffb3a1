"""A run is a search of each epoch and their total; and its folder is searched and resumed."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from bilby.core.prior import Uniform
from gwpopulation.models.redshift import PowerLawRedshift
from mock_run import (
    INJECTION,
    LENGTH,
    MERGERS,
    OBSERVING,
    RATE,
    SMALL,
    START,
    expected_warnings,
    name,
)
from stand_in import write_file

import gwpopcorn as gp
from gwpopcorn.cli import main
from gwpopcorn.core.attributes import recorded_findings
from gwpopcorn.observing import epochs

pytestmark = expected_warnings

# Written by the release ed7f9a9, for the first 256 s of the mock run. The report is left out.
RELEASED = Path(__file__).parents[1] / "formats/run-2"


@pytest.fixture
def folder(from_disk, tmp_path):
    return shutil.copytree(from_disk[0], tmp_path / "run")


@pytest.fixture
def short_epochs(monkeypatch):
    monkeypatch.setattr(epochs, "_SECONDS", 200)
    monkeypatch.setattr(epochs, "_LEAST", 0)


def stamps(folder, pattern):
    return {path: path.stat().st_mtime_ns for path in folder.glob(pattern)}


def rate(result):
    return result.summary.sel(parameter="merger_rate", statistic="median").item()


@pytest.mark.filterwarnings("ignore:.*the catalogue", "ignore:.*resolved merger")
def test_a_run_gives_every_variable_and_warning_of_search_and_combine(
    strain_folder, folder, short_epochs
):
    # One merger is listed above the threshold, and one below it.
    catalogue = {"gps": [MERGERS[0], START + 300.0], "snr": [12, 7]}
    results = gp.run(
        "O9", folder, files=strain_folder, resolved=catalogue, veto=[INJECTION], **SMALL
    )
    files = sorted(folder.glob("spectra/*.nc"))
    assert len(list(folder.glob("work/epochs/dsi-*.nc"))) == 2
    for method, result in results.items():
        options = {} if method == "ssc" else {"resolved": catalogue, "resolved_snr": 9}
        each = [
            gp.search(gp.load(own), method, population=gp.Cosmological(), **options)
            for own in (files[:2], files[2:])
        ]
        total = gp.combine(each)
        for key, variable in total.variables.items():
            xr.testing.assert_allclose(result.variables[key], variable, rtol=1e-9, atol=0)
        assert set().union(*(x.variables for x in each)) <= set(total.variables)
        # What a run adds is that of `time_slides`, the growth with time, and the catalogue.
        further = set(result.variables) - set(total.variables) - {"p_value", "loudest_p_value"}
        checks = {"census", "peak", "peaks", "split", "threshold", "efficiency", "calibrated"}
        assert {x.split("_")[0] for x in further} <= {
            "slide",
            "history",
            "stage",
            "catalogue",
            *checks,
        }
        kinds = [[x.kind for x in recorded_findings(own.attrs)] for own in (result, total)]
        assert kinds[0] == kinds[1]
        said = [
            re.sub(r"result \d|the epoch from GPS \d+", "", x.warnings) for x in (result, total)
        ]
        assert (result.verdict, said[0]) == (total.verdict, said[1])
    assert "ln_bayes_factor_without_catalogued" in results["dsi"]


@pytest.mark.parametrize("method", ["ssc", "ssi", "dsi"])
def test_a_search_of_the_folder_is_the_runs_and_leaves_it_alone(from_disk, folder, method):
    before = stamps(folder, "*.*") | stamps(folder, "spectra/*")
    found, ran = gp.search(folder, method), from_disk[1][method]
    xr.testing.assert_allclose(found.summary, ran.summary)
    assert found.ln_bayes_factor == pytest.approx(ran.ln_bayes_factor.item())
    assert found.attrs.get("resolved") == ran.attrs.get("resolved")
    assert stamps(folder, "*.*") | stamps(folder, "spectra/*") == before


def test_a_search_of_the_folder_takes_what_it_is_given(from_disk, folder, monkeypatch):
    # Someone else's folder, to which nothing can be written.
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path) != folder)
    before = stamps(folder, "**/*")
    kept = gp.search(folder, "dsi", resolved=[], resolved_snr=100)
    assert kept.ln_bayes_factor > from_disk[1]["dsi"].ln_bayes_factor + 10
    assert stamps(folder, "**/*") == before
    (folder / "settings.json").unlink()
    with pytest.raises(gp.InputError, match=r"settings\.json"):
        gp.search(folder)


def test_the_command_searches_the_folder_by_epochs(from_disk, folder, short_epochs, capsys):
    def search(*flags):
        with pytest.raises(SystemExit) as stop:
            main(["search", str(folder), "--method", "ssc", "--json", "--workers", "1", *flags])
        assert stop.value.code == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    again, ssc = search("--slides", "2"), from_disk[1]["ssc"]
    assert again["point_estimate"] == pytest.approx(ssc.point_estimate.item())
    assert len(again["slides"]) == 2
    assert len(list(folder.glob("work/epochs/ssc-*.nc"))) == 3
    narrower = search("--f-low", "32", "--notches", "40:41")
    assert narrower["sigma"] > 1.1 * again["sigma"]


@pytest.mark.filterwarnings("ignore:.*resolved merger")
def test_work_is_redone_when_the_strain_the_cuts_or_the_population_change(strain_folder, tmp_path):
    def run(**options):
        options = {"resolved": [], "resolved_snr": 30, "slides": 0, "f_high": 84} | options
        return gp.run("O9", folder, files=list(files.iterdir()), **options)["dsi"]

    def write(values):
        write_file(files, "L1", START + LENGTH, values, RATE, OBSERVING["L1"])

    (files := tmp_path / "strain").mkdir()
    for detector in OBSERVING:
        shutil.copy(strain_folder / name(detector, 1), files)
    folder, strain = tmp_path / "run", gp.read_strain(files / name("L1", 1))["L1"].value
    near, far = (
        gp.Cosmological(model=PowerLawRedshift(z_max=x), parameters={"lamb": 2.7}) for x in (1, 3)
    )
    first, made = run(population=near), stamps(folder, "spectra/*")
    second = run(population=far)
    assert stamps(folder, "spectra/*") == made
    direct = gp.search(gp.load(*made), "dsi", population=far, resolved=[], resolved_snr=30)
    assert rate(second) == pytest.approx(rate(direct))
    assert second.summary.sel(parameter="duty_cycle")[0] != pytest.approx(
        first.summary.sel(parameter="duty_cycle")[0].item(), rel=0.1
    )
    assert rate(gp.search(folder, "dsi")) == pytest.approx(rate(second), rel=0.02)

    # Most of L1's file is now far too loud, which spoils its whitening unless `keep` cuts it first.
    seconds = np.arange(len(strain)) / RATE
    write(strain * np.where((seconds < 52) | (seconds >= 100), 30, 1))
    keep = {"L1": [(START + LENGTH + 52, START + LENGTH + 100)]}
    kept = run(population=far, keep=keep)
    assert stamps(folder, "spectra/*") != made
    assert kept.candidate_gps_time[0] == pytest.approx(MERGERS[1], abs=0.06)
    assert kept.candidate_snr[0] == pytest.approx(second.candidate_snr[0].item(), rel=0.15)

    # The same cuts and the same size of file, with no merger in it.
    write(strain[::-1])
    assert run(population=far, keep=keep).ln_bayes_factor < kept.ln_bayes_factor - 5


def test_a_released_runs_folder_opens_is_searched_and_resumes(archive, from_disk, tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "run")
    saved = {x: gp.load(RELEASED / f"{x}.nc") for x in ("ssc", "ssi", "dsi")}
    gp.write_report(saved["dsi"], tmp_path / "report.html")
    for method, result in saved.items():
        with pytest.warns(gp.PopcornWarning, match="the total has no (slide|history)_"):
            total = gp.combine([result])
        for again in gp.search(folder, method), total:
            assert again.ln_bayes_factor == pytest.approx(result.ln_bayes_factor.item(), abs=0.01)
            assert again.n_segments == result.n_segments
    with pytest.raises(gp.InputError, match="injections"):
        gp.run("O9", folder, host=archive.url, injections=True, **SMALL)
    resumed = gp.run("O9", folder, host=archive.url, **SMALL | {"slides": None})
    assert [x.sizes["slide"] for x in resumed.values()] == [SMALL["slides"]] * 3
    assert not list(folder.glob("injections/*"))
    assert archive.sent == {name(detector, i): 1 for detector in OBSERVING for i in (2, 3)}
    for method, result in from_disk[1].items():
        assert resumed[method].n_segments == result.n_segments
        assert resumed[method].ln_bayes_factor == pytest.approx(
            result.ln_bayes_factor.item(), abs=0.01
        )


@pytest.mark.filterwarnings("ignore:.*resolved merger")
def test_a_search_of_the_folder_follows_what_each_run_decided(strain_folder, folder):
    def run(**options):
        return gp.run("O9", folder, files=strain_folder, resolved=[], **SMALL | options)

    # A later run of the first file has other settings, and none of the earlier one's vetoes.
    priors = {"merger_rate": Uniform(1, 300)}
    first = run(end=START + 128, f_ref=50, hubble_constant=100, priors=priors)
    found = gp.search(folder, "ssc")
    assert (found.f_ref, found.hubble_constant) == (50, 100)
    assert not ((found.gps_start >= INJECTION[0]) & (found.gps_start < INJECTION[1])).any()
    assert found.n_segments > first["ssc"].n_segments
    assert gp.search(folder, "ssc", f_ref=25).f_ref == 25
    with pytest.raises(gp.InputError, match="alpha"):
        run(priors={"alpha": Uniform(0, 1)})
    steeper = gp.search(folder, "dsi", priors={"rate_rise": 4})
    assert json.loads(steeper.priors)["merger_rate"]["maximum"] == 300


@pytest.mark.filterwarnings("ignore:.*resolved merger")
def test_spectra_of_a_file_that_is_now_damaged_stay_out(strain_folder, tmp_path):
    files = shutil.copytree(strain_folder, tmp_path / "strain")
    options = {"files": files, "resolved": [], "end": START + 256, "f_high": 52, "slides": 0}
    options["population"] = gp.Cosmological()
    whole = gp.run("O9", tmp_path / "run", **options)["ssc"]
    os.truncate(files / name("L1", 1), 9000)
    with pytest.warns(gp.PopcornWarning, match="1 file is missing"):
        ran = gp.run("O9", tmp_path / "run", **options)["ssc"]
    with pytest.warns(gp.PopcornWarning) as said:
        found = gp.search(tmp_path / "run", "ssc")
    assert found.n_segments == ran.n_segments < whole.n_segments
    assert found.missing_files == ran.missing_files
    assert all(x in " ".join(str(w.message) for w in said) for x in ("is missing", "left out"))
