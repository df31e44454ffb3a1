import json
import subprocess
import sys

import pytest

import gwpopcorn as gp
from gwpopcorn.cli import data


def test_gw150914_is_the_loudest_segment_in_both_copies(run, real_data):
    answers = []
    for folder in ("gwosc_hdf5", "gwf"):
        files = sorted((real_data / "strain" / folder).glob("*_4_V2-1126259446-32.*"))
        status, out, _ = run("search", *files, "--json")
        assert status == 0
        answers.append(json.loads(out))
    assert answers[0] == answers[1]
    assert answers[0]["loudest"][0]["gps_start"] == 1126259460
    assert answers[0]["loudest"][0]["ln_bayes_factor"] > 6
    assert answers[0]["ln_bayes_factor"] > 6


def test_the_demo_recovers_what_it_injects(run, tmp_path, monkeypatch):
    monkeypatch.setitem(data._RUN, "n_segments", 96)
    status, out, _ = run("demo", "-o", tmp_path)
    assert status == 0
    assert "rate at z = 0.2" in out
    assert "The answer" in (tmp_path / "run/report.html").read_text()
    assert "injected" in out
    result = gp.load(tmp_path / "result.nc")
    assert result.ln_bayes_factor > 50
    median, lower, upper, _ = result.summary.sel(parameter="omega_gw").values
    # Twice the 90% interval, in the logarithm, is 3.3 sigma.
    assert lower**2 / median < result.injected_omega_gw < upper**2 / median
    assert (tmp_path / "posterior.png").stat().st_size > 10_000


@pytest.mark.filterwarnings(
    "ignore:in the cross-correlation check, the segments' estimates scatter"
)
def test_frames_to_spectra_to_result(run, tmp_path):
    frames, spectra, saved = tmp_path / "frames", tmp_path / "spectra.nc", tmp_path / "result.nc"
    settings = ("--n-segments", 60, "--duty-cycle", 0.2, "--seed", 1, "--set", "drift=0.01")
    assert run("simulate", "chirps", "-o", frames, *settings)[0] == 0
    files = sorted(frames.glob("*.gwf"))
    assert run("spectra", *files, "-o", spectra, "--colocated", "--noise", "white")[0] == 0
    flags = ("--omega-max", 2.61, "--prior", "duty_cycle=uniform:0:1", "--json")
    status, out, _ = run("search", spectra, "-o", saved, "--plot", tmp_path / "a.png", *flags)
    assert status == 0

    strain, injections = gp.simulate_strain("chirps", 60, 0.2, seed=1, drift=0.01)
    direct = gp.search(
        gp.compute_spectra(strain, noise="white", colocated=True),
        population=gp.UniformInVolume(2.61),
        priors={"duty_cycle": {"kind": "Uniform", "minimum": 0, "maximum": 1}},
    )
    answer = json.loads(out)
    assert answer["ln_bayes_factor"] == pytest.approx(float(direct.ln_bayes_factor))
    assert answer["ln_bayes_factor"] == gp.load(saved).ln_bayes_factor
    assert answer["loudest"][0]["gps_start"] in injections.gps_start
    assert set(answer["parameters"]["omega_gw"]) == {"median", "lower", "upper", "upper_limit"}


def test_several_spectra_files_are_searched_as_one(run, tmp_path):
    spectra = gp.simulate("chirps", 100, seed=2)
    files = [tmp_path / "a.nc", tmp_path / "b.nc"]
    gp.save(spectra.isel(segment=slice(30)), files[0])
    gp.save(spectra.isel(segment=slice(30, None)), files[1])
    answer = json.loads(run("search", *files, "--method", "ssc", "--json")[1])
    assert answer["sigma"] == pytest.approx(float(gp.search(spectra, "ssc").sigma))
    status, _, err = run("search", files[0], files[0])
    assert (status, "overlap" in err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("search", "{0}/missing.gwf"), "missing.gwf: no such file"),
        (("search", "{0}/s.nc", "--coarse-grain", "8"), "--coarse-grain applies to strain"),
        (("search", "{0}/s.nc", "--form", "robost"), "Did you mean 'robust'"),
        (("search", "{0}/s.nc", "-o", "{0}/nowhere/r.nc"), "there is no folder"),
        (("search", "{0}/s.nc", "-o", "{0}/s.nc"), "one of the inputs"),
        (("search", "{0}/s.nc", "--prior", "duty_cycle=flat"), "uniform:LOW:HIGH"),
        (("simulate", "chirp", "-o", "{0}/t.nc"), "Did you mean 'chirps'"),
        (("simulate", "chirps", "-o", "{0}/t.nc", "--duty-cycle", "2"), "between 0 and 1"),
    ],
)
def test_bad_input_exits_with_status_2_and_one_message(run, tmp_path, arguments, message):
    gp.save(gp.simulate("chirps", 5, seed=3), tmp_path / "s.nc")
    status, out, err = run(*(argument.format(tmp_path) for argument in arguments))
    assert (status, out) == (2, "")
    assert message in err
    assert err.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["s.nc"]


def test_help_imports_no_scientific_library():
    script = (
        "import sys, gwpopcorn.cli\n"
        "try: gwpopcorn.cli.main(['search', '--help'])\n"
        "finally: print({'numpy', 'scipy', 'xarray', 'astropy', 'dask'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.endswith("set()\n")


@pytest.mark.parametrize(
    "setting",
    [
        "colocated=False",
        "detectors=5",
        "glitch_kinds=[]",
        "mass=x",
        "alpha=x",
        "omega_max=x",
        "chunks=1.5",
    ],
)
def test_an_option_of_the_wrong_type_is_refused_by_name(run, tmp_path, setting):
    flags = (
        "-o",
        tmp_path / "s.nc",
        "--n-segments",
        10,
        "--set",
        "glitch_rate=1",
        "--set",
        setting,
    )
    status, _, error = run("simulate", "stochastic-bursts", *flags)
    assert status == 2
    assert error.startswith(f"error: {setting.partition('=')[0]} must")


def test_a_tilde_is_the_home_folder_or_else_part_of_the_name(run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert run("report", "~old.nc") == (2, "", "error: ~old.nc: no such file\n")
    (tmp_path / "r.nc").write_text("a result")
    assert "it is one of the inputs" in run("report", "~/r.nc", "-o", "r.nc")[2]


def test_gw150914_is_set_aside_from_the_command_line(run, real_data):
    files = sorted((real_data / "strain" / "gwf").glob("*_4_V2-1126259446-32.*"))
    flags = ("--resolved", real_data / "catalogue" / "GWTC.csv", "--resolved-snr", 9)
    status, out, _ = run("search", *files, *flags, "--slides", 2, "--json")
    assert status == 0
    assert json.loads(out)["ln_bayes_factor"] < 1
