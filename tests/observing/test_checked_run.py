"""A run with its defaults: slides, injections, candidates and the closed box."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from stand_in import StandIn, write_file

import gwpopcorn as gp
from gwpopcorn.analysis import injections
from gwpopcorn.cli import main
from gwpopcorn.core.runner import Runner
from gwpopcorn.dsi.census import _kept_part, _reweighting
from gwpopcorn.dsi.model import BankModel
from gwpopcorn.dsi.population import default_mergers
from gwpopcorn.likelihood.data import Data
from gwpopcorn.physics.spectrum import PowerLaw
from gwpopcorn.physics.waveforms import chirp_mass
from gwpopcorn.report.summary import headline
from gwpopcorn.simulation.mergers import Arrivals
from gwpopcorn.spectra.blind import blinded
from gwpopcorn.spectra.compute import assemble
from gwpopcorn.spectra.plan import SpectraPlan, SpectraSettings

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*the segments' estimates scatter",
    "ignore:.*the posterior of .* leans on",
    "ignore:.*parts of the data disagree",
)

START, LENGTH, RATE = 1_400_000_000 // 4096 * 4096, 512, 256
OBSERVING = dict.fromkeys(["H1", "L1"], ((START, START + LENGTH),))
TIMES = START + 21.3 + 40.1 * np.arange(12)
EVENTS = [{"name": "=GW1", "gps": TIMES[0], "version": 1, "catalog": "GWTC-4"}]
BAND = {"f_high": 68}


def strain(distances):
    noise, _ = gp.simulate_strain(
        "bbh", LENGTH // 4, 0, seed=1, gps_start=START, sample_rate=RATE, f_high=100
    )
    table = {"gps_time": TIMES, "mass_1": 70, "mass_2": 60, "distance": distances, "dec": 0.8}
    return gp.inject(noise, table, f_high=BAND["f_high"])


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    """A folder that was run blind from an archive; and a copy, which was then opened."""
    files, closed, opened = (tmp_path_factory.mktemp(x) / "run" for x in ("files", "a", "b"))
    files.mkdir()
    # Three loud mergers, and nine near the threshold.
    series, _ = strain(np.r_[[3000] * 3, [7000] * 9])
    for name, own in series.items():
        write_file(files, name, START, own.value, RATE, OBSERVING[name])
    listed = [(name, START, LENGTH) for name in OBSERVING]
    with StandIn("O9", OBSERVING, listed, files, EVENTS) as archive:
        blind = gp.run("O9", closed, host=archive.url, blind=True, **BAND)
        shutil.copytree(closed, opened)
        results = gp.run("O9", opened, host=archive.url, **BAND)
        assert set(archive.sent.values()) == {1}
    return {"files": files, "closed": closed, "opened": opened, "blind": blind, "open": results}


def times_in(result):
    names = [x for x in result.variables if x.endswith("gps_time")]
    return np.concatenate([result[name].values for name in names])


def test_a_blind_run_shows_nothing_of_the_mergers(box):
    assert box["open"]["dsi"].ln_bayes_factor > 8
    assert np.sum(np.abs(times_in(box["open"]["dsi"])[:, None] - TIMES).min(axis=0) < 0.1) > 8
    for result in box["blind"].values():
        assert result.blind == 1
        assert result.ln_bayes_factor < 1
        # Nor has any slide of the slide undone it.
        assert result.slide_ln_bayes_factor.max() < 3
        assert headline(result).startswith("Blind")
    dsi = box["blind"]["dsi"]
    assert np.abs(times_in(dsi)[:, None] - TIMES).min() > 0.1
    assert dsi.segment_ln_bayes_factor.max() < box["open"]["dsi"].segment_ln_bayes_factor.max() - 3
    assert "catalogue_gps" not in dsi
    saved = gp.search(gp.load(box["closed"] / "evidence.nc"), "dsi", population=gp.Cosmological())
    assert (saved.blind, saved.ln_bayes_factor < 1) == (1, True)
    assert np.abs(times_in(saved)[:, None] - TIMES).min() > 0.1
    assert "catalogued" not in dsi.split
    assert "efficiency" in dsi
    page, other = ((box[x] / "report.html").read_text() for x in ("closed", "opened"))
    assert ("Blind:" in page, "=GW1" in page, "Blind:" in other, "=GW1" in other) == (1, 0, 0, 1)
    assert not (pd.read_csv(box["closed"] / "candidates.csv").p_astro > 0.9).any()
    with pytest.raises(gp.InputError, match="blind"):
        gp.combine([dsi, box["open"]["dsi"]])


def test_the_box_stays_closed_to_a_search_and_to_the_terminal(box, capsys):
    found = gp.search(box["closed"], "ssc")
    assert found.point_estimate == pytest.approx(box["blind"]["ssc"].point_estimate.item())
    with pytest.raises(SystemExit):
        main(["search", str(box["closed"]), "--method", "dsi", "--json", "--workers", "1"])
    facts = json.loads(capsys.readouterr().out)
    assert facts["blind"]
    assert facts["ln_bayes_factor"] == pytest.approx(box["blind"]["dsi"].ln_bayes_factor.item())


def test_a_new_run_has_its_slides_injections_and_candidates(box):
    sizes = {method: result.sizes["slide"] for method, result in box["open"].items()}
    assert sizes == {"ssc": 5, "ssi": 5, "dsi": 100}
    dsi, table = box["open"]["dsi"], pd.read_csv(box["opened"] / "candidates.csv")
    assert len(set(dsi.slide_shift.values)) == len(set(dsi.slide_ln_bayes_factor.values)) == 100
    assert dsi.efficiency == pytest.approx(1, abs=3 * dsi.efficiency_error.item())
    assert dsi.threshold_merger_rate.sel(threshold=9).equals(
        dsi.split_merger_rate.sel(split="below the threshold", drop=True).assign_coords(threshold=9)
    )
    names = ["gps_time", "snr", "chirp_mass", "p_astro", "far", "snr_H1", "snr_L1", "name"]
    assert list(table) == names
    assert table.p_astro.is_monotonic_decreasing
    assert table.far.is_monotonic_increasing
    assert (np.abs(table.gps_time.values[:6, None] - TIMES).min(axis=1) < 0.1).all()
    np.testing.assert_allclose(np.hypot(table.snr_H1, table.snr_L1), table.snr, rtol=0.1)
    assert table.name.dropna().tolist() == ["'=GW1"]
    assert sum(x.stat().st_size for x in box["opened"].glob("spectra/*")) < 12e3 * LENGTH / 4


def test_a_new_run_allows_for_the_population_and_its_evidence_gives_the_same(box, capsys):
    dsi, evidence = box["open"]["dsi"], box["opened"] / "evidence.nc"
    assert [x.sizes.get("shape") for x in box["open"].values()] == [None, 256, 256]
    with pytest.raises(SystemExit):
        main(["search", str(evidence), "--json", "--workers", "1"])
    facts = json.loads(capsys.readouterr().out)
    assert facts["ln_bayes_factor"] == pytest.approx(dsi.ln_bayes_factor.item(), abs=0.01)
    assert facts["verdict"] == dsi.verdict == "suspect"  # since these mergers are all heavy
    for name in "omega_gw", "merger_rate":
        found = list(facts["parameters"][name].values())
        np.testing.assert_allclose(found, dsi.summary.sel(parameter=name), rtol=0.01)


def test_the_report_leads_with_the_answer_and_marks_new_mergers(box):
    page, closed = ((box[x] / "report.html").read_text() for x in ("opened", "closed"))
    assert re.findall(r'<section id="(\w+)"', page)[:3] == ["answer", "mergers", "checks"]
    assert page.index("<h3>DSI") < page.index("<h3>SSC") < page.index("<h3>SSI")
    assert re.search(r"1[01] likely mergers are not in the catalogue", page)
    assert "<mark>" not in closed
    # These mergers are stronger than any slide's peak, so their false-alarm rate is a limit.
    assert "<td>&lt;\xa0" in page
    assert "local merger rate (Gpc⁻³ yr⁻¹)</td><td>log-uniform from 0.198 to" in page

    dsi = box["open"]["dsi"].assign_attrs(warnings="[]", failed_checks="[]", findings="[]")
    text = headline(dsi.assign(ln_bayes_factor=25.0))
    assert text.startswith("Strong evidence for faint black-hole mergers")
    assert all(words in text for words in ("ln B = 25.0", "of all mergers is", "allowing for"))
    # So short a run has too few injections to show even a gross bias.
    lacking = "There were too few injections to measure the efficiency."
    assert text.endswith(f"Five checks passed. {lacking}")
    sure = headline(dsi.assign(ln_bayes_factor=25.0, efficiency_error=0.05))
    assert sure.endswith("All six checks passed.")
    median, power = re.search(r"Hz\) of all mergers is ([\d.]+)\s×\s10⁻(.)", text).groups()
    omega = float(median) * 10.0 ** -"⁰¹²³⁴⁵⁶⁷⁸⁹".index(power)
    assert omega == pytest.approx(dsi.summary.sel(parameter="omega_gw")[0].item(), rel=0.05)
    fixed = headline(dsi.drop_vars("shape_weight").sel(parameter=["omega_gw", "merger_rate"]))
    assert "with the masses and evolution held fixed" in fixed
    assert headline(box["blind"]["dsi"]).startswith("Blind: a time slide")


def test_injections_never_reach_the_result_and_their_failure_costs_nothing(box, monkeypatch):
    [made] = box["opened"].glob("spectra/*")
    direct = gp.compute_spectra(gp.read_strain(box["files"]), templates="bank", **BAND)
    xr.testing.assert_allclose(gp.load(made).bank_ln_sum, direct.bank_ln_sum, atol=1e-3)
    monkeypatch.setattr(injections, "_blocks", None)
    folder, options = box["files"].with_name("run2"), {"files": box["files"], "resolved": []}
    with pytest.warns(gp.PopcornWarning):
        dsi = gp.run(
            "O9", folder, population=gp.Cosmological(), slides=1, end=START + 256, **BAND, **options
        )["dsi"]
    assert "no injections could be made in GPS" in dsi.warnings
    assert (dsi.sizes["slide"], "efficiency" in dsi) == (1, False)
    assert dsi.n_segments > 0.9 * 64


def test_the_blind_spectra_are_those_of_shifted_strain(box):
    [made] = box["opened"].glob("spectra/*")
    blind, series = blinded(gp.load(made)), gp.read_strain(box["files"])
    series["L1"].t0 = START + 4
    shifted = gp.compute_spectra(series, templates="bank", **BAND)
    # All but the segment of each block that wraps round.
    origin = blind.slide_origin.sel(detector="H1").values
    rows = np.flatnonzero(origin - blind.slide_origin.sel(detector="L1").values == 4)
    blind, shifted = (
        blind.isel(segment=rows),
        shifted.isel(segment=np.searchsorted(shifted.gps_start, origin[rows])),
    )
    assert len(rows) == 126
    ours, theirs = (x.cross_power.values.ravel() * 1e46 for x in (blind, shifted))
    assert np.corrcoef(ours.real, theirs.real)[0, 1] > 0.97
    assert np.corrcoef(ours.imag, theirs.imag)[0, 1] > 0.97
    assert np.std(ours) == pytest.approx(np.std(theirs), rel=0.03)
    ours, theirs = (x.bank_snr.max("bank_class").values for x in (blind, shifted))
    np.testing.assert_allclose(ours[theirs > 7], theirs[theirs > 7], rtol=0.05)


def test_a_coherent_line_is_found_with_the_box_closed(box):
    [made] = box["opened"].glob("spectra/*")
    series = gp.read_strain(box["files"])
    for own in series.values():
        own.value[:] += 1e-23 * np.sin(2 * np.pi * 41.3 * np.arange(len(own)) / RATE)
    plan = SpectraPlan.of(series, SpectraSettings(templates="bank", **BAND)).for_slides(1, True)
    with pytest.warns(gp.PopcornWarning):
        result = gp.search(blinded(assemble(plan, Runner())), "ssc")
    assert ((result.notch_low < 41.3) & (result.notch_high > 41.3)).any()
    assert "notch_low" not in gp.search(blinded(gp.load(made)), "ssc")


def test_injections_are_reweighted_to_the_searchs_population(box):
    """Against the share of heavy mergers that would be seen, in direct draws from each."""

    def seen(binaries):
        mergers = Arrivals(binaries, 50, 1).between(0, 4096)
        power = mergers.omega("IMRPhenomD", 4) * PowerLaw().power(np.array([25.0]))
        mass = chirp_mass(*mergers.seen_masses)
        return mass, power, (power > 1e-47) & (power < 1e-46) & (mass > 50) & (mass < 200)

    [made] = box["opened"].glob("spectra/*")
    other = gp.BinaryPopulation(mass_index=2, rate_rise=1)
    model = BankModel(Data(gp.load(made)), "reduced", PowerLaw(), gp.Cosmological(other))
    mass, power, chosen = seen(gp.BinaryPopulation())
    labels = xr.Dataset({"injection_chirp_mass": ("n", mass), "injection_power": ("n", power)})
    usual = default_mergers(tuple(model.sources.edges), 4)
    ratio = _reweighting(labels, model.sources.edges, model.sources.mergers({}).at({}), usual)
    truth = seen(other)[2].mean()
    assert truth > 2 * chosen.mean()
    assert np.mean(ratio * chosen) == pytest.approx(truth, rel=0.1)


def test_the_headline_says_when_faint_catalogued_mergers_carry_the_evidence(box):
    [made] = box["opened"].glob("spectra/*")
    options = {"population": gp.Cosmological(), "resolved_snr": 100}
    for listed, said in (TIMES, True), (TIMES[-1:] + 20, False):
        result = gp.search(
            gp.load(made), "dsi", resolved={"gps": listed, "snr": 0 * listed + 8}, **options
        )
        without = f"ln B is {result.ln_bayes_factor_without_catalogued:.1f} without them"
        assert (without in headline(result)) == said


def test_time_slides_give_the_backgrounds_rate(box):
    options = {"population": gp.Cosmological(), "resolved": [], "resolved_snr": 9, **BAND}
    result = gp.time_slides(
        gp.read_strain(box["files"]), 100, method="dsi", templates="bank", **options
    )
    for name in "slide_merger_rate", "slide_merger_rate_error":
        assert result[name] == pytest.approx(box["open"]["dsi"][name].item(), rel=0.2)


def test_a_peaks_odds_count_its_terms_below_the_threshold():
    """Against a direct sum over a Gaussian peak in four dimensions."""
    drops = np.sum(np.random.default_rng(1).uniform(-4, 4, (400_000, 4)) ** 2, axis=1) / 2
    for top in 17.5, 19, 25:
        x = top - drops
        terms = np.exp(x) * (x > 16)
        sums = {
            "bank_snr": np.sqrt([[2 * x @ terms / terms.sum()]]),
            "bank_ln_sum": np.ones((1, 1)),
        }
        kept = _kept_part(sums, np.ones(1), np.array([16]))
        assert kept == pytest.approx(terms.sum() / np.exp(x).sum(), rel=0.04)
