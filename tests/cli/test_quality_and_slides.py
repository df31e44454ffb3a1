import json

import numpy as np
import pytest

import gwpopcorn as gp


@pytest.fixture
def gw150914(real_data):
    return sorted((real_data / "strain/gwf").glob("*LOSC*"))


def test_gw150914_is_louder_than_its_slides(run, gw150914, real_data):
    notches = real_data / "notch/Official_O3_HL_notchlist.txt"
    status, out, _ = run("search", *gw150914, "--slides", 2, "--notches", notches, "--json")
    answer = json.loads(out)
    assert (status, answer["p_value"], answer["loudest_p_value"]) == (0, 1 / 3, 1 / 3)
    assert answer["loudest"][0]["gps_start"] == 1126259460
    assert [slide["shift"] for slide in answer["slides"]] == [4, 8]
    assert max(slide["ln_bayes_factor"] for slide in answer["slides"]) < 3
    assert "2 time slides" in run("search", *gw150914, "--slides", 2, "--method", "ssc")[1]


def test_quality_flags_reach_the_spectra(run, gw150914, tmp_path):
    gates, saved = tmp_path / "gates.txt", tmp_path / "s.nc"
    gates.write_text("1126259470 0.25 0.25\n")
    flags = ("--gates", f"L1={gates}", "--veto", "1126259448:1126259452", "--notches", "59:61")
    flags += ("--no-autogate", "--templates", "chirp")
    status, out, _ = run("spectra", *gw150914, "-o", saved, *flags)
    assert status == 0
    assert "4 s (vetoed), 4 s (gated)" in out
    spectra = gp.load(saved)
    assert json.loads(spectra.gates) == {"H1": [], "L1": [[1126259469.5, 1126259470.5]]}
    assert (spectra.autogate, spectra.n_averages.sum()) == (0, 944 - 9)
    assert "template_overlap" in spectra
    assert "one of the inputs" in run("spectra", *gw150914, "-o", gates, *flags)[2]


def test_a_tabulated_power_law_is_the_power_law(run, tmp_path):
    gp.save(gp.simulate("chirps", 20, seed=1), tmp_path / "s.nc")
    f = np.geomspace(1000, 5, 20)
    np.savetxt(tmp_path / "omega.csv", np.c_[f, f**2], delimiter=",", header="f,Omega", comments="")
    sigmas = [
        json.loads(run("search", tmp_path / "s.nc", "--method", "ssc", "--json", *flags)[1])[
            "sigma"
        ]
        for flags in [("--spectrum", tmp_path / "omega.csv"), ("--alpha", 2)]
    ]
    assert sigmas[0] == pytest.approx(sigmas[1])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--slides", 3), "--slides applies to strain"),
        (("--gates", "1:2"), "--gates applies to strain"),
        (("--population", "cosmic"), "Did you mean 'cosmological'"),
        (("--population", "cosmological", "--omega-max", 1), "uniform population"),
    ],
)
def test_flags_that_do_not_apply_are_refused(run, tmp_path, flags, message):
    gp.save(gp.simulate("chirps", 5, seed=3), tmp_path / "s.nc")
    status, out, err = run("search", tmp_path / "s.nc", *flags)
    assert (status, out, message in err) == (2, "", True)
