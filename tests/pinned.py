"""The answers of every method and form, and of a run, on fixed data.

``python tests/pinned.py`` records them in ``pinned.json``. Do that only for a change that is meant
to move an answer, and say in its commit which moved and why.
"""

import json
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from bilby.core.prior import LogUniform, Uniform
from stand_in import write_file

import gwpopcorn as gp

RECORD = Path(__file__).with_suffix(".json")
START = 1_400_000_000 // 4096 * 4096
MERGERS = {"population": gp.Cosmological()}
_KEPT = (
    *("ln_bayes_factor", "ln_bayes_factor_without_loudest", "summary", "point_estimate", "sigma"),
    *("glitch_rate", "snr_ln_likelihood", "redshift_reach", "loud_snr"),
    *("slide_ln_bayes_factor", "slide_loudest", "history_ln_bayes_factor"),
)


@cache
def chirps():
    return gp.simulate("chirps", 600, duty_cycle=0.05, seed=1)


@cache
def mock():
    """Mergers far above the real rate, with glitches and drift: the strain and the table."""
    mess = {"drift": 0.05, "glitch_rate": 0.03, "glitch_kinds": ["blip", "scattering"]}
    return gp.simulate_strain("bbh", 192, duty_cycle=0.3, z_max=1, seed=2, gps_start=START, **mess)


@cache
def filtered():
    return gp.compute_spectra(mock()[0], f_high=132, templates="bank")


def catalogue():
    table = mock()[1]
    snr = np.hypot(table.snr_H1, table.snr_L1).values
    listed = {"gps": table.gps_time.values[snr > 7], "snr": snr[snr > 7]}
    return {"resolved": listed, "resolved_snr": 10, **MERGERS}


def halves(spectra, *arguments, **options):
    middle = spectra.sizes["segment"] // 2
    parts = spectra.isel(segment=slice(middle)), spectra.isel(segment=slice(middle, None))
    return gp.combine([gp.search(part, *arguments, **options) for part in parts])


@cache
def run():
    with tempfile.TemporaryDirectory() as scratch:
        for name, series in mock()[0].items():
            for index, values in enumerate(series.value.reshape(3, -1)[:2]):
                write_file(Path(scratch), name, START + 256 * index, values, 512, [(0, 2e9)])
        options = {"f_high": 84, "slides": 2, **catalogue()}
        return gp.run("O9", Path(scratch, "run"), files=f"{scratch}/*.hdf5", **options)


def _of_chirps(method, form):
    return lambda: gp.search(chirps(), method, form)


CASES = {
    **{f"ssi {form}": _of_chirps("ssi", form) for form in ("robust", "full", "reduced")},
    **{f"{x} {form}": _of_chirps(x, form) for x in ("ssc", "dsi") for form in ("full", "reduced")},
    "ssi full, combined": lambda: halves(chirps(), "ssi", "full"),
    "ssi, resolved": lambda: gp.search(filtered(), "ssi", **catalogue()),
    "bank": lambda: gp.search(filtered(), "dsi"),
    "bank, mergers": lambda: gp.search(filtered(), "dsi", **MERGERS),
    "bank, resolved": lambda: gp.search(filtered(), "dsi", **catalogue()),
    "bank, resolved, combined": lambda: halves(filtered(), "dsi", **catalogue()),
    "bank, evolution": lambda: gp.search(
        filtered(),
        "dsi",
        priors={"merger_rate": LogUniform(10, 2000), "rate_rise": Uniform(0, 6)},
        **MERGERS,
    ),
    **{f"run, {x}": lambda x=x: run()[x] for x in ("ssc", "ssi", "dsi")},
}


def answers(case):
    """Return the main numbers of a case. Its warnings are not pinned."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.PopcornWarning)
        result = CASES[case]()
    return {
        name: [float(f"{x:.8g}") for x in result[name].values.flat]
        for name in _KEPT
        if name in result
    }


if __name__ == "__main__":
    lines = (f" {json.dumps(case)}: {json.dumps(answers(case))}" for case in CASES)
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
