"""Files that a release saved open, whole, in every later one."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gwpopcorn as gp

FOLDER = Path(__file__).parent / "formats"
RELEASED = (1, 2)


@pytest.mark.parametrize("version", RELEASED)
@pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")
def test_the_files_of_each_format_version_still_serve(version, tmp_path):
    spectra, result = (gp.load(FOLDER / f"{kind}-{version}.nc") for kind in ("spectra", "result"))
    again = gp.search(spectra, form=result.form)
    assert again.ln_bayes_factor == pytest.approx(float(result.ln_bayes_factor), abs=0.01)
    assert gp.combine([result]).ln_bayes_factor == pytest.approx(
        float(again.ln_bayes_factor), abs=0.01
    )
    assert len(gp.sample_posterior(result, 10, seed=0)) == 10
    gp.write_report(result, tmp_path / "report.html")
    assert gp.combine([result]).verdict == again.verdict
    assert "ln B" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")
def test_dsi_refuses_the_first_formats_bank_and_the_others_search_it():
    spectra = gp.load(FOLDER / "bank-1.nc")
    for search in (lambda x: gp.search(x, "dsi")), gp.DSILikelihood:
        with pytest.raises(gp.InputError, match=r"bank-1\.nc.*make the spectra again"):
            search(spectra)
    assert gp.search(spectra).n_segments == spectra.sizes["segment"]


@pytest.mark.parametrize("path", sorted(FOLDER.rglob("*.nc")), ids=lambda path: path.name)
def test_nothing_that_a_file_holds_is_lost_in_loading(path):
    with xr.open_dataset(path, auto_complex=True) as saved:
        loaded = gp.load(path)
        assert saved.attrs.keys() <= loaded.attrs.keys()
        for name, variable in saved.variables.items():
            np.testing.assert_array_equal(
                loaded[name].values, variable.values.astype(loaded[name].dtype)
            )


@pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")
def test_the_second_formats_bank_still_shows_its_merger():
    new, old = (gp.load(FOLDER / f"bank-{version}.nc") for version in (2, 1))
    loudest = gp.search(new, "dsi", population=gp.Cosmological()).segment_ln_bayes_factor
    assert loudest.values.argmax() == old.bank_ln_ratio.max("bank_power").values.argmax()


@pytest.mark.filterwarnings("ignore::gwpopcorn.PopcornWarning")
def test_saved_evidence_still_gives_its_runs_answer():
    evidence = gp.load(FOLDER / "evidence-2.nc")
    for again in gp.search(evidence, "dsi"), gp.combine([evidence]):
        assert again.ln_bayes_factor == pytest.approx(evidence.ln_bayes_factor.item(), abs=0.01)
        assert again.summary.values == pytest.approx(evidence.summary.values, rel=0.01)
    assert gp.DSILikelihood(evidence).log_likelihood({"merger_rate": 3000}) > 1
