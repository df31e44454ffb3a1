"""The command runs where nothing can be cached, and where the terminal is not UTF-8."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gwpopcorn as gp


def test_a_read_only_install_with_no_home_and_a_latin_1_terminal(tmp_path):
    gp.save(gp.simulate("bbh", 32, 0, seed=1), tmp_path / "spectra.nc")
    # Root can write anywhere, so plain files stand where the folders would go.
    site = tmp_path / "site"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(gp.__file__).parent, site / "gwpopcorn", ignore=ignore)
    for module in list(site.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    env = {k: x for k, x in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(site), "PYTHONIOENCODING": "latin-1"}
    script = f"import gwpopcorn.cli as c; assert c.__file__.startswith({str(site)!r}); c.main()"
    words = "search", "spectra.nc", "--method", "ssc", "--workers", "1", "-o", "report.html"
    done = subprocess.run(
        [sys.executable, "-c", script, *words], env=env, cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert " x 10^-" in done.stdout.decode("ascii")
    assert "Ω" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("encoding", ["ascii", "latin-1", "cp1252"])
def test_no_number_is_lost_in_the_spelling(encoding):
    text = "Ω is −5.7\xa0×\xa010⁻¹⁰ ± 10¹⁴ Gpc⁻³"
    script = f"from gwpopcorn.cli.terminal import *; spell_out_symbols(); print({text!a})"
    env = os.environ | {"PYTHONIOENCODING": encoding}
    printed = subprocess.check_output([sys.executable, "-c", script], env=env)
    assert printed == b"Omega is -5.7 x 10^-10 +/- 10^14 Gpc^-3\n"


def test_a_list_whose_name_is_not_ascii_is_recorded_in_an_ascii_locale(tmp_path):
    (tmp_path / "é.txt").write_text("40 41\n")
    frames = (Path(__file__).parents[2] / "data").glob("*.gwf")
    words = "spectra", *frames, "--notches", "é.txt", "--workers", "1", "-o", "spectra.nc"
    env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    script = "import gwpopcorn.cli as c; c.main()"
    subprocess.run([sys.executable, "-c", script, *words], env=env, cwd=tmp_path, check=True)
    assert "é.txt" in gp.load(tmp_path / "spectra.nc").command_settings
