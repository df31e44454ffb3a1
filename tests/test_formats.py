"""Files that a release saved open, whole, in every later one."""

from pathlib import Path

import pytest

import gwpopcorn as gp
from gwpopcorn.schema import SCHEMA_VERSION

FOLDER = Path(__file__).parent / "formats"


@pytest.mark.parametrize("version", range(1, SCHEMA_VERSION + 1))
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
