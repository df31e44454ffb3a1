import json

import pytest

import gwpopcorn as gp


@pytest.fixture
def spectra(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gp.save(gp.simulate("chirps", 200, 0.1, seed=1), "s.nc")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_gives_the_run_of_its_flags_and_flags_override_it(run, spectra, tmp_path, encoding):
    text = """files = ["s.nc"]\r\nform = "full"\r\nomega-max = 3\r\njson = true
        [priors]
        duty_cycle = "uniform:0:1"
        omega_burst = 0.5"""
    (tmp_path / "run.toml").write_text(text, encoding=encoding)
    flags = ["--form", "reduced", "--prior", "omega_burst=0.8"]
    from_file = run("search", "--config", "run.toml", *flags)
    flags += ["--omega-max", 3, "--prior", "duty_cycle=uniform:0:1", "--json"]
    assert from_file == run("search", "s.nc", *flags)
    assert json.loads(from_file[1])["parameters"]["omega_burst"]["median"] == 0.8


def test_an_output_repeats_its_own_run(run, spectra):
    settings = ("--n-segments", 100, "--set", "drift=0.1", "--set", 'detectors=["H1","V1"]')
    assert run("simulate", "chirps", "-o", "a.nc", *settings)[0] == 0
    assert run("search", "a.nc", "--alpha", 1, "--prior", "duty_cycle=0.01", "-o", "r.nc")[0] == 0
    assert run("simulate", "--config", "r.nc", "-o", "b.nc")[0] == 0
    assert run("search", "--config", "r.nc", "-o", "again.nc")[0] == 0
    assert gp.load("b.nc").identical(gp.load("a.nc"))
    assert gp.load("again.nc").identical(gp.load("r.nc"))


def test_times_may_be_utc_dates(run, spectra, tmp_path):
    start = "gps_start=2015-09-14T09:50:43"  # GPS 1126259460
    assert run("simulate", "chirps", "-o", "frames", "--n-segments", 10, "--set", start)[0] == 0
    (tmp_path / "run.toml").write_text(
        'noise = "white"\nveto = {H1 = [[2015-09-14T09:50:47Z, "2015-09-14 09:50:55"]]}'
    )
    files = sorted(tmp_path.glob("frames/*.gwf"))
    flags = ("--keep", "2015-09-14T09:50:43/1126259480", "--config", "run.toml")
    assert run("spectra", *files, "-o", "t.nc", *flags)[0] == 0
    assert list(gp.load("t.nc").gps_start - 1126259460) == [0, 12, 16]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("metod = 'ssc'", "Did you mean 'method'"),
        ("[search]\nf_lo = 30", "Did you mean 'f_low'"),
        ("alpha = 'steep'", "alpha"),
        ("alpha = [1, 2]", "takes one value"),
        ("method = ssc", "not valid TOML"),
        ("[serch]\nf_low = 30", "Did you mean [search]"),
        ("[spectra]\nvetoe = 30", "Did you mean 'veto'"),
        ("f_low = 30\nf-low = 40", "twice"),
    ],
)
def test_a_bad_file_is_refused_by_name(run, spectra, tmp_path, text, message):
    (tmp_path / "run.toml").write_text(text)
    status, out, err = run("search", "s.nc", "--config", "run.toml")
    assert (status, out) == (2, "")
    assert "run.toml" in err
    assert message in err


def test_search_heeds_the_table_for_spectra(run, spectra, tmp_path):
    assert run("simulate", "chirps", "-o", "frames", "--n-segments", 20, "--seed", 1)[0] == 0
    (tmp_path / "run.toml").write_text(
        '[spectra]\noutput = "t.nc"\nveto = [[1400000008, 1400000016]]\n[search]\nmethod = "ssc"'
    )
    assert "8 s (vetoed)" in run("search", "frames", "--config", "run.toml", "-o", "r.nc")[1]
    assert "8 s (vetoed)" in run("search", "--config", "r.nc")[1]
    assert "veto in [spectra] cannot act" in run("search", "s.nc", "--config", "run.toml")[2]
    assert run("spectra", "frames", "--config", "run.toml")[0] == 0
    for words in (["t.nc", "--config", "run.toml", "-o", "r.nc"], ["--config", "r.nc"]):
        status, _, err = run("search", *words)
        assert (status, "[spectra]" in err) == (0, False)

    (tmp_path / "run.toml").write_text("[search]\nf_low = 30")
    assert "f_low in [search]" in run("spectra", "frames", "-o", "u.nc", "--config", "run.toml")[2]


def test_the_uniform_population_may_be_asked_of_simulated_mergers(run, spectra):
    gp.save(gp.simulate("bbh", 10, duty_cycle=0, seed=1), "b.nc")
    assert (
        run("search", "b.nc", "--population", "uniform", "--form", "reduced", "-o", "r.nc")[0] == 0
    )
    assert json.loads(gp.load("r.nc").population)["kind"] == "UniformInVolume"
