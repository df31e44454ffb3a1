"""The report says what the result holds, and users' text in it stays text."""

import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gwpopcorn as gp
from gwpopcorn.cli import main
from gwpopcorn.cli.printing import print_result
from gwpopcorn.core import schema
from gwpopcorn.plots.mergers import plot_background
from gwpopcorn.report.digest import digest
from gwpopcorn.report.summary import headline

# Loud bursts make the cross-correlation estimates scatter by more than their sigma.
pytestmark = pytest.mark.filterwarnings("ignore:.*the segments' estimates scatter by")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = "\n".join(self.texts)
        self.sections = [attrs["id"] for name, attrs in self.tags if name == "section"]

    def handle_starttag(self, name, attrs):
        self.tags.append((name, dict(attrs)))

    def handle_data(self, data):
        if any(name == "body" for name, _ in self.tags):
            self.texts.append(data)


@pytest.fixture(scope="module")
def spectra():
    return gp.simulate("chirps", n_segments=400, duty_cycle=0.05, seed=1)


@pytest.fixture(scope="module")
def ssc(spectra):
    return gp.search(spectra, "ssc")


def test_the_command_writes_a_page_that_opens_with_the_answer(spectra, tmp_path):
    dropped = spectra.assign_attrs(seconds_dropped='{"vetoed": 400}')
    gp.save(result := gp.search(dropped), tmp_path / "result.nc")
    with pytest.raises(SystemExit, match="0"):
        main(["report", str(tmp_path / "result.nc"), "-o", str(tmp_path / "report.html")])
    page = Page(tmp_path / "report.html")
    assert "".join(page.texts).lstrip().startswith(headline(result).replace("Ω_gw", "Ωgw"))
    assert "Ω<sub>gw</sub>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "95% upper limit" not in page.texts
    expected = ["posteriors", "loudest", "time", "noise", "coherence", "warnings", "settings"]
    assert page.sections == expected
    assert "SSI is the stochastic search for an intermittent background." in page.text
    assert f"{digest(result)['loudest'][0]['gps_start']:.0f}" in page.texts
    assert "dropped: vetoed\n400\n20.0%" in page.text
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert all(link.startswith(("#", "data:image/png")) for link in links)
    assert sum(name == "img" for name, _ in page.tags) == 4


def test_users_text_stays_text(ssc, tmp_path):
    odd = "<script>a</script><i>&amp;\"'"
    attrs = {
        "inputs": json.dumps([odd + "file", "\udcff.gwf"]),
        "warnings": json.dumps([odd + "warning"]),
        "seconds_dropped": json.dumps({odd + "reason": 1}),
        "detectors": "</title>" + odd,
        odd + "name": "{" + odd,
    }
    gp.write_report(ssc.assign_attrs(attrs), tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not {"script", "i"} & {name for name, _ in page.tags}
    assert all(odd + place in page.text for place in ("file", "warning", "reason", "name"))
    assert "loudest" not in page.sections


def test_samples_and_slides_are_reported(ssc, tmp_path):
    fields = {
        "samples": np.ones((30, 1)),
        "grid_ln_bayes_factor": 1.5,
        "slide_ln_bayes_factor": np.zeros(3),
        "slide_shift": np.arange(3),
        "p_value": 0.25,
    }
    result = ssc.assign(schema.build(schema.RESULT, fields, {})).assign_attrs(sampler="dynesty")
    gp.write_report(result, tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert "30 samples by dynesty" in text
    assert "Time slides give p = 0.25" in text


def test_bad_input_leaves_files_alone(spectra, ssc, tmp_path, capsys):
    gp.save(ssc, saved := tmp_path / "result.nc")
    before = saved.read_bytes()
    with pytest.raises(gp.InputError, match="one of the inputs"):
        gp.write_report(gp.load(saved), saved)
    with pytest.raises(gp.InputError, match="not the result"):
        gp.write_report(spectra, saved)
    with pytest.raises(SystemExit, match="2"):
        main(["report", str(tmp_path / "absent.nc"), "-o", str(tmp_path / "no" / "report.html")])
    assert "there is no folder" in capsys.readouterr().err
    assert saved.read_bytes() == before
    assert list(tmp_path.iterdir()) == [saved]


def test_the_checks_find_a_wrong_level_drift_and_glitches_where_they_are():
    spectra = gp.simulate("chirps", n_segments=1000, duty_cycle=0, seed=2)
    power = spectra.auto_power.transpose("segment", "frequency", "detector").values.copy()
    power[..., 0] *= 1.3 * np.exp(np.random.default_rng(1).normal(0, 0.05, (1000, 1)))
    power[::10, 5:12, 1] *= 10
    with pytest.warns(gp.PopcornWarning, match="H1's power is 1.3 times"):
        result = gp.search(spectra.assign(auto_power=(("segment", "frequency", "detector"), power)))
    np.testing.assert_allclose(result.noise_level, [1.3, 1], atol=0.02)
    np.testing.assert_allclose(result.noise_drift, [0.05, 0], atol=0.02)
    np.testing.assert_allclose(result.glitch_rate, [0, 0.1], atol=0.02)
    np.testing.assert_allclose(result.noise_ratio, (power.mean(0) / spectra.noise_power).T)


def test_combined_checks_are_those_of_all_the_data(spectra, ssc, tmp_path):
    parts = [spectra.isel(segment=slice(100)), spectra.isel(segment=slice(100, None))]
    combined = gp.combine([gp.search(part, "ssc") for part in parts])
    for name in ("noise_ratio", "noise_ratio_sigma"):
        xr.testing.assert_allclose(combined[name], ssc[name])
    gp.write_report(combined, tmp_path / "report.html")
    assert "result 2" in Page(tmp_path / "report.html").texts


def test_numbers_get_minus_signs_and_names_are_left_alone(ssc, tmp_path):
    warning = json.dumps(["-4.9 at 1400000000.25 in H1-L1, run-1e+05.gwf"])
    gp.write_report(ssc.assign_attrs(warnings=warning), tmp_path / "report.html")
    assert "−4.9 at 1400000000.25 in H1-L1, run-1e+05.gwf" in Page(tmp_path / "report.html").texts


@pytest.fixture(scope="module")
def short_run():
    """Four minutes of data, which say nothing of the mergers. SSC's result is suspect."""
    folder = Path(__file__).parents[1] / "formats" / "run-2"
    return {method: gp.load(folder / f"{method}.nc") for method in ("ssc", "ssi", "dsi")}


def labels(figure):
    return [line.get_label() for axes in figure.axes for line in axes.lines]


def test_an_uninformative_run_quotes_no_limit(short_run, tmp_path, capsys):
    dsi = short_run["dsi"]
    assert digest(dsi)["verdict"] == "uninformative"
    gp.write_report(short_run, tmp_path / "report.html")
    answer = (tmp_path / "report.html").read_text().split('<section id="answer">')[1]
    answer = answer.partition("</section>")[0]
    assert (answer.count("<td>no limit</td>"), "95%" in answer) == (4, False)
    print_result(dsi)
    assert "95%" not in capsys.readouterr().out

    def draws_a_limit(result):
        curves = labels(plot_background(result))[0], labels(gp.plot_rate(result))[0]
        return ["95% limit" in name for name in curves]

    assert draws_a_limit(dsi) == [False, False]
    keen = dsi.assign(summary=dsi.summary / 10)
    assert digest(keen)["verdict"] == "limit"
    assert draws_a_limit(keen) == [True, True]
    print_result(keen)
    assert "(95%)" in capsys.readouterr().out


def test_sscs_limit_is_drawn_only_if_it_has_one_to_trust(short_run):
    deaf, keen = (gp.search(gp.simulate("chirps", 200, 0, x, seed=3), "ssc") for x in (1e-4, 5))
    drawn = {
        digest(ssc)["verdict"]: "SSC" in str(labels(plot_background(short_run["dsi"], ssc)))
        for ssc in (deaf, keen, short_run["ssc"])
    }
    assert drawn == {"uninformative": False, "limit": True, "suspect": False}


def test_a_catalogues_names_stay_text(short_run, tmp_path):
    dsi, odd = short_run["dsi"].drop_dims("catalogue", errors="ignore"), "<i>&amp;"
    listed = {
        "catalogue_name": np.array([f"{odd}found", f"{odd}missed"]),
        "catalogue_gps": np.array([dsi.candidate_gps_time[0], 1e9]),
        "catalogue_snr": np.zeros(2),
    }
    gp.write_report(dsi.assign(schema.build(schema.RESULT, listed, {})), tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "i" not in {name for name, _ in page.tags}
    assert (f"{odd}found" in page.texts, f"{odd}missed at GPS" in page.text) == (True, True)
