"""A run's checks of its own answer: ``python benchmarks/checked_runs.py FOLDER [STUDY...]``.

Each mock is written as GWOSC's files and given to `gp.run`, with its defaults. It has the noise,
the glitches and the precessing mergers of ``mock_runs.py``, and a catalogue of those above SNR 9.
Mocks that are in FOLDER are kept, so several copies of this script can share the work.
"""

import shutil
import sys
import time
import warnings
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import dask
import numpy as np
import pandas as pd
from bilby.core.prior import LogUniform
from common import mean_and_error, run_studies
from mock_runs import NOISE, PRECESSING, RATE, Variant, chirp, fitted, observed_snr, real

import gwpopcorn as gp
from gwpopcorn.core.runner import Runner
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.dsi.templates import TemplateSet
from gwpopcorn.report.checks import check_table
from gwpopcorn.sources import Source

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from stand_in import write_file

FILE = 4096  # s
START = 1_400_000_000 // FILE * FILE
GLITCHES = Variant((fitted, real), 0.03)
DENSE, REAL = 1000, 17  # rates of mergers


def write_strain(folder, seed, n_files, rate, glitches=GLITCHES, late=0.0, population=()):
    """Write a mock's files, and return its mergers. In the second half, L1 is so many s `late`."""
    folder.mkdir(parents=True, exist_ok=True)
    tables, population = [], PRECESSING | dict(population)
    for index in range(n_files):
        options = {
            "gps_start": (start := START + FILE * (index + 200 * (seed % 100))),
            "noise_curve": NOISE,
            "seed": seed,
        }
        strain, mergers = gp.simulate_strain(
            "bbh", FILE // 4, merger_rate=rate, population=population, **options
        )
        table = mergers.to_dataframe()
        loud = table[np.hypot(table.snr_H1, table.snr_L1) > 5]
        snr = pd.Series([observed_snr(strain, x) for x in loud.itertuples()], loud.index, float)
        tables.append(table.assign(observed_snr=snr))
        for name, x in glitches.added_to(strain, np.random.default_rng([seed, index])).items():
            values = x.value
            if late and name == "L1" and 2 * index >= n_files:
                turn = np.exp(-2j * np.pi * late * np.fft.rfftfreq(len(values), 1 / RATE))
                values = np.fft.irfft(np.fft.rfft(values) * turn)
            write_file(folder, name, start, values, RATE, [(0, 2e9)], compression=None)
    return pd.concat(tables)


def catalogue(mergers):
    loud = mergers[mergers.observed_snr > 9]
    return {"gps": loud.gps_time.tolist(), "snr": loud.observed_snr.tolist()}


def mock(name, *strain, steps=({},), **options):
    """Return DSI's result and the mergers of a mock, unless another copy is still making it."""
    folder = Path(sys.argv[1], name)
    if not folder.exists():
        folder.mkdir(parents=True)
        priors = None if strain[2] == REAL else {"merger_rate": LogUniform(1, 10_000)}
        mergers = write_strain(folder / "strain", *strain, **options)
        for step in steps:
            start = time.process_time()
            given = {"files": folder / "strain", "resolved": catalogue(mergers), "priors": priors}
            with nullcontext() if name == "week" else patch("gwpopcorn.report.page.write_report"):
                gp.run("mock", folder, **given, **step)
            print(f"{name} {step}: {time.process_time() - start:.0f} CPU s", flush=True)
            if step.get("blind"):
                for file in "report.html", "dsi.nc":
                    shutil.copy(folder / file, folder / f"blind-{file}")
        mergers.to_csv(folder / "mergers.csv")
        shutil.rmtree(folder / "strain")
    if (folder / "mergers.csv").exists():
        return gp.load(folder / "dsi.nc"), pd.read_csv(folder / "mergers.csv")
    return None


def describe(name, result, truth):
    rate = result.summary.sel(parameter="merger_rate").values[:3].round(1)
    print(f"{name}: {result.verdict}, ln B = {float(result.ln_bayes_factor):.1f}")
    print(f"  rate {rate}, for a truth of {truth}; {result.census_injections.sum():.0f} injections")
    for row in check_table(result).rows:
        print("  {:45}{:27}{}".format(*row))
    print("  ", result.split_merger_rate.sel(statistic="median").to_series().round().to_dict())
    sys.stdout.flush()


def sound():
    """Forty mocks with nothing wrong: false alarms, coverage, and the candidates' probabilities."""
    each = [mock(f"sound-{seed}", seed, 2, DENSE) for seed in range(3000, 3040)]
    results, tables = zip(*filter(None, each), strict=True)
    print(f"{len(results)} mocks;", *(x.failed_checks for x in results if x.verdict == "suspect"))
    print("suspect:", sum(x.verdict == "suspect" for x in results))
    rates = {
        "fitted": np.array([x.summary.sel(parameter="merger_rate") for x in results]),
        "calibrated": np.array(
            [x[name] for x in results if (name := "calibrated_merger_rate") in x]
        ),
    }
    for name, (median, lower, upper, _) in ((name, x.T / DENSE) for name, x in rates.items()):
        misses = f"{np.sum(upper < 1)} too low and {np.sum(lower > 1)} too high, of {len(median)}"
        print(f"{name} rate / truth: {mean_and_error(median)}; {misses}")
    for name in "efficiency", "slide_merger_rate":
        values, errors = (np.array([x[name + end] for x in results]) for end in ("", "_error"))
        spread = f"scatter {values.std():.3g}, stated error {np.sqrt(np.mean(errors**2)):.3g}"
        print(f"{name}: {mean_and_error(values)}; {spread}")
    chances, real = [], []
    for result, mergers in zip(results, tables, strict=True):
        # With the faintest mergers, one would often be that near by chance.
        times = mergers.gps_time[np.hypot(mergers.snr_H1, mergers.snr_L1) > 2].to_numpy()
        real += list(np.abs(result.peak_gps_time.values[:, None] - times).min(axis=1) < 0.1)
        chances += list(result.peak_p_astro.values)
    chances, real = np.array(chances), np.array(real)
    for low, high in (0.05, 0.15), (0.4, 0.6), (0.85, 0.95):
        own = (chances > low) & (chances < high)
        print(f"p_astro {chances[own].mean():.3f}: {mean_and_error(real[own])} of {own.sum()} real")
    describe("all as one", gp.combine(results), DENSE)


def faults():
    """Mocks that are made to fail."""
    usual = TemplateSet.default()
    # The model then takes every merger to be a tenth louder than it is.
    spoilt = replace(usual, efficiency=usual.efficiency * 1.1)
    ignorant = DSISettings(models_glitches=False)
    # What is wrong with the model; the seed, the number of files and the rate; and the strain.
    cases = {
        "spoilt": (patch.object(TemplateSet, "default", lambda *_: spoilt), (3100, 8, DENSE), {}),
        "undescribed": (
            patch.object(DSISettings, "for_search", lambda *_: ignorant),
            (3101, 8, DENSE),
            {"glitches": Variant((chirp,), 0.03)},
        ),
        "late": (nullcontext(), (3102, 14, 3 * DENSE), {"late": 0.015}),
        "heavier": (nullcontext(), (3104, 14, 3 * DENSE), {"population": {"mass_index": 2}}),
    }
    for name, (context, size, options) in cases.items():
        with context:
            if found := mock(name, *size, **options):
                describe(name, found[0], size[2])


def misused():
    """The sound mocks as one, with a veto that takes mergers, and with too near a population."""
    for name, z_max in ("unsafe veto", 10), ("too near", 0.5):
        population, priors = gp.Cosmological({"z_max": z_max}), {"merger_rate": LogUniform(1, 1e5)}
        options, results = {"method": "dsi", "population": population, "priors": priors}, []
        for folder in Path(sys.argv[1]).glob("sound-*"):
            times = pd.read_csv(folder / "mergers.csv").query("8 < observed_snr < 9").gps_time
            veto = [(x - 0.1, x + 0.1) for x in times if name == "unsafe veto"]
            results.append(
                Source.of(folder).search(options, Runner(), {"veto": veto} if veto else {})
            )
        describe(name, gp.combine(results), DENSE)


def week():
    """A week at the real rate: a day blind, the whole blind, and then open."""
    steps = {"blind": True, "end": START + 86400}, {"blind": True}, {}
    if found := mock("week", 2900, 148, REAL, steps=steps):
        describe("blind", blind := gp.load(Path(sys.argv[1], "week/blind-dsi.nc")), 0)
        describe("open", found[0], REAL)
        years = blind.n_segments * 4 / 31_557_600
        for count in 1, 3, 10, 30:
            print(
                f"blind: {int(np.sum(blind.peak_far * years < count))} peaks, of {count} expected"
            )
        size = sum(x.stat().st_size for x in Path(sys.argv[1]).glob("week/*/*.nc"))
        print(f"{size / found[0].n_segments:.0f} bytes a segment, with the injections")


def fortnight():
    """That week and another, as one result; and the forecast for them."""
    names, second = (
        ("week", "second-week"),
        mock("second-week", 2501, 148, REAL, steps=[{"slides": 0}]),
    )
    if not (second and Path(sys.argv[1], "week/mergers.csv").exists()):
        return
    mergers = pd.concat(pd.read_csv(Path(sys.argv[1], x, "mergers.csv")) for x in names)
    print(f"{len(mergers)} mergers, {np.sum(mergers.observed_snr > 9)} above SNR 9")
    for method in "dsi", "ssi", "ssc":
        result = gp.combine([Path(sys.argv[1], x, f"{method}.nc") for x in names])
        print(f"{method}: {result.n_segments} segments, ln B = {float(result.ln_bayes_factor):.1f}")
        print(result.verdict, result.failed_checks, result.summary.to_pandas(), sep="\n")
    for name, curves in {"O4": NOISE, "O5": {"H1": "Aplus", "L1": "Aplus"}}.items():
        times = gp.forecast(curves, merger_rate=REAL, resolved_snr=9, glitch_rate=0.12)
        print(f"days to ln B = 12.5 in {name}:", (times.seconds / 86400).to_dict(), times.attrs)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gp.PopcornWarning)
    dask.config.set(scheduler="synchronous")
    run_studies([sound, faults, misused, week, fortnight], sys.argv[2:])
