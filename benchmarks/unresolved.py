"""Test the search for unresolved mergers: ``python benchmarks/unresolved.py FOLDER [STUDY...]``.

FOLDER holds the runs of ``mock_runs.py``. Both scripts need the folder of public files
that ``GWPOPCORN_TEST_DATA`` names.
"""

import os
import sys
from copy import copy
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from bilby.core.prior import LogUniform, Uniform
from common import mean_and_error, run_studies, shifted, stretches
from mock_runs import NOISE, PIECE, RUNS, START
from scipy.optimize import brentq

import gwpopcorn as gp
from gwpopcorn.analysis.search import analyse
from gwpopcorn.core.runner import Runner
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.inference.posterior import Posterior
from gwpopcorn.inference.result import read_table
from gwpopcorn.inference.table import LikelihoodTable
from gwpopcorn.io.catalogues import as_catalogue
from gwpopcorn.io.netcdf import load_spectra
from gwpopcorn.likelihood.settings import Form, SearchSettings

POPULATION = gp.Cosmological()
RATE = {"merger_rate": LogUniform(1, 10_000)}
DENSE, REAL = RUNS["dense"][2]["merger_rate"], 17


def _pieces(name):
    """Return the files of a mock, such as ``dense-clean``, whose making has ended."""
    files = sorted(Path(sys.argv[1]).glob(f"{name}-*.nc"))
    return [path for path in files if _table(path).stat().st_size]


def _table(path):
    run, _, index = path.stem.split("-")
    return path.with_name(f"{run}-{index}.csv")


def _load(files):
    return load_spectra(files), pd.concat(pd.read_csv(_table(path)) for path in files)


def _runs(name, pieces_each):
    """Yield the spectra and the mergers of a mock, as several shorter runs."""
    files = _pieces(name)
    for first in range(0, len(files) - pieces_each + 1, pieces_each):
        yield _load(files[first : first + pieces_each])


def _search(spectra, mergers, method, threshold, priors=RATE, form=None):
    resolved = threshold and mergers.gps_time[mergers.observed_snr > threshold].to_numpy()
    options = {"resolved": resolved, "resolved_snr": threshold}
    return gp.search(spectra, method, form, POPULATION, priors, **options)


def _row(result, name="merger_rate"):
    return result.summary.sel(parameter=name).to_series()


def rate():
    """DSI's rate over the truth, with no mergers set aside and at two thresholds."""
    spectra, mergers = _load(_pieces("dense-clean"))
    print(f"{spectra.sizes['segment']} segments, {len(mergers)} mergers")
    for threshold in (None, 12, 9):
        result = _search(spectra, mergers, "dsi", threshold)
        rate = _row(result) / DENSE
        print(
            f"{np.sum(mergers.observed_snr > (threshold or np.inf))} above {threshold} set aside: "
            f"ln B = {float(result.ln_bayes_factor):.0f}, rate / truth = {rate['median']:.3f} "
            f"(90%: {rate.lower:.3f} to {rate.upper:.3f})"
        )


class _Evidence:
    """The search of some `files` of the dense mock, and what follows from each segment's B."""

    def __init__(self, files):
        self.result = result = _search(*_load(files), "dsi", 9)
        per_rate = _row(result, "duty_cycle")["median"] / _row(result)["median"]
        self.slopes = per_rate * np.expm1(result.segment_ln_bayes_factor.values)
        self.pieces = np.unique((result.gps_start - START) // (4 * PIECE), return_inverse=True)[1]

    def figures(self, without=None):
        """Return the best ln L, a segment's mean ln L at the real rate, and the best rate."""
        slopes = self.slopes[self.pieces != without]
        rate = brentq(lambda x: np.sum(slopes / (1 + x * slopes)), 1, 4 * DENSE)
        # Each segment is weighted back by its likelihood ratios at the two rates.
        real = ((1 + REAL * slopes) * np.log1p(REAL * slopes) - REAL * slopes) / (
            1 + DENSE * slopes
        )
        return np.array([np.log1p(rate * slopes).sum(), real.mean(), rate])


_evidence = cache(_Evidence)


def _jackknife(figures, count):
    """Return `figures`, and their errors from leaving out each of so many pieces."""
    spread = np.std([figures(index) for index in range(count)], axis=0)
    return zip(figures(None), spread * np.sqrt(count - 1), strict=True)


def glitch_cost():
    """Each variant of the dense mock over the clean one, and the forecast over each."""
    for name, variant in RUNS["dense"][3].items():
        files = _pieces(f"dense-{name}")
        paired = _evidence(tuple(x.with_name(x.name.replace(name, "clean")) for x in files))
        own = _evidence(tuple(files))
        ratio = float(own.result.ln_bayes_factor / paired.result.ln_bayes_factor)
        print(f"{name}: {own.result.n_segments} segments, ln B over the clean one's {ratio:.3f}")
        ratios = _jackknife(lambda n, a=own, b=paired: a.figures(n) / b.figures(n), len(files))
        for label, (value, error) in zip(("ln L", "at the real rate", "rate"), ratios, strict=True):
            print(f"  {label}: {value:.3f} ± {error:.3f}")
        options = {"priors": {"merger_rate": REAL}, "glitch_rate": 4 * variant.rate}
        times = gp.forecast(NOISE, merger_rate=REAL, resolved_snr=9, threshold=1000, **options)
        _, mock, _ = _jackknife(own.figures, len(files))
        value, error = np.array(mock) * times.n_segments["dsi"] / 1000
        print(f"  over the forecast, at the real rate: {value:.2f} ± {error:.2f}", flush=True)


def changing_rates():
    """The most that following the rate of glitches could gain, if some pieces are bad days."""
    bad = _pieces("dense-fits_0.25")
    for name, every in ("*_0.03", 2), ("*_0.03", 5), ("clean", 5):
        quiet = sorted(_pieces(f"dense-{name}"), key=_table)
        mixed = [x if index % every else bad[index] for index, x in enumerate(quiet)]
        together, known = _evidence(tuple(mixed)), copy(_evidence(tuple(quiet)))
        other = _evidence(tuple(bad))
        own = known.pieces % every > 0, other.pieces % every == 0
        known.slopes = np.r_[known.slopes[own[0]], other.slopes[own[1]]]
        known.pieces = np.r_[known.pieces[own[0]], other.pieces[own[1]]]
        print(f"{name}, with one piece in {every} at 0.25 Hz; rates of its own over one for all:")
        print("  ln L, the same at the real rate, rate:", known.figures() / together.figures())


def coverage():
    """How often DSI's 90% intervals hold the truth, in runs of 4,096 segments."""
    shaped = RATE | {"rate_rise": Uniform(0, 6)}
    for name in ("clean", "*_0.03", "fits_0.25", "real_0.25"):
        sides, medians = [], []
        for spectra, mergers in _runs(f"dense-{name}", 1):
            rows = [(_row(_search(spectra, mergers, "dsi", 9)), DENSE)]
            if name == "*_0.03":
                both = _search(spectra, mergers, "dsi", 9, shaped)
                rows += [(_row(both), DENSE), (_row(both, "rate_rise"), 2.7)]
            sides.append([[row.upper < truth, row.lower > truth] for row, truth in rows])
            medians.append(rows[0][0]["median"] / DENSE)
        print(f"{name}: median / truth = {mean_and_error(medians)}")
        print(f"  of {len(sides)}, too low and too high:", *np.sum(sides, axis=0), flush=True)


def ssi_limits():
    """How often SSI's 95% limit lies above the truth, in runs of 16,384 segments."""
    priors = {"log-uniform": RATE, "default": None}
    limits = {name: [] for name in priors}
    for spectra, mergers in _runs("dense-*_0.03", 4):
        for threshold in (12, 8):
            for name, prior in priors.items():
                limits[name].append(_row(_search(spectra, mergers, "ssi", threshold, prior)).upper)
    for name, found in limits.items():
        print(f"{name} prior: {np.sum(np.array(found) > DENSE)} of {len(found)};", np.round(found))


def noise():
    """ln B of noise with glitches, together with its time slides."""
    for name in (f"noise-{x}" for x in RUNS["noise"][3]):
        spectra, _ = _load(_pieces(name))
        for threshold in (None, 9):
            options = {"resolved": threshold and [], "resolved_snr": threshold}
            settings = SearchSettings(
                "dsi", None, POPULATION, **options, n_slides=spectra.sizes["slide"]
            )
            found = analyse(spectra, settings, Runner())
            tables = [read_table(found), *read_table(found, "slide").rows]
            whole = LikelihoodTable.total(tables)
            *each, ln_b = (Posterior.of(x, found.attrs).grid.ln_evidence for x in (*tables, whole))
            print(
                f"{name}, threshold {threshold}: ln B = {ln_b:.2f} for all {whole.n_segments} "
                f"segments, and at most {max(each):.2f} in one of the {len(each)}",
                flush=True,
            )


def glitch_prior():
    """How the rate and ln B move with `DSISettings.prior_glitches`, by the length of the data."""
    usual = DSISettings.prior_glitches
    for name, pieces in ("dense-*_0.03", 1), ("dense-*_0.03", 8):
        rows = []
        for spectra, mergers in islice(_runs(name, pieces), 8 if pieces == 1 else 2):
            forms = (
                Form("reduced", dsi=DSISettings(prior_glitches=usual * x)) for x in (0.1, 1, 10)
            )
            results = [_search(spectra, mergers, "dsi", 9, form=form) for form in forms]
            rows.append([[_row(x)["median"], float(x.ln_bayes_factor)] for x in results])
            width = np.log(_row(results[1]).upper / _row(results[1]).lower) / 3.29
        (rates, ln_b), count = np.transpose(rows), spectra.sizes["segment"]
        print(
            f"{name}, {len(rows)} runs of {count} segments; a tenth of the prior, it, ten times it"
        )
        print(f"  rate: {rates.mean(axis=1).round(1)}, each uncertain by {width:.0%}")
        ratios = [mean_and_error(x) if len(x) > 1 else f"{x[0]:.3f}" for x in rates / rates[1]]
        print(f"  over the default's: {ratios}")
        print(f"  ln B: {ln_b.mean(axis=1).round(2)}", flush=True)


def real_mergers():
    """The rank of each real merger's segment in its stretch."""
    gps, snr = as_catalogue(Path(os.environ["GWPOPCORN_TEST_DATA"], "catalogue", "GWTC.csv"))
    for name, strain in stretches():
        result = gp.search(
            gp.compute_spectra(strain, templates="bank"), "dsi", population=POPULATION
        )
        evidence = result.segment_ln_bayes_factor.values
        for time_of, listed in zip(gps, snr, strict=True):
            # A catalogue's time is good to 0.1 s.
            own = np.abs(result.gps_start.values + 2 - time_of) < 2.1
            if own.any():
                print(
                    f"{name}: catalogued SNR {listed:.1f}, "
                    f"ours {float(result.candidate_snr[0]):.1f}; "
                    f"rank {1 + np.sum(evidence > evidence[own].max())}, its ln B "
                    f"{evidence[own].max():.1f}, the others' {evidence[~own].max():.1f}"
                )


def real_slides():
    """Every whole-second slide of every real stretch that leaves 16 s in common, as one search."""
    by_network, start = {}, 0
    for _, strain in stretches():
        reach = (int(next(iter(strain.values())).duration.value) - 20) // (len(strain) - 1)
        for shift in sorted({*range(-reach, reach + 1)} - {0}):
            spectra = gp.compute_spectra(shifted(strain, shift), templates="bank")
            # Each slide gets times of its own. A stretch's glitch then recurs, as real ones do.
            times = start + spectra.gps_start - spectra.gps_start[0]
            spectra, start = spectra.assign_coords(gps_start=times), float(times[-1]) + 4
            present = xr.ones_like(spectra.auto_power.isel(frequency=0, drop=True), bool)
            spectra = spectra.assign(observing=spectra.get("observing", present))
            by_network.setdefault(tuple(sorted(strain)), []).append(spectra)
    for threshold in (None, 9):
        results = []
        for network, slides in by_network.items():
            options = {"resolved": [] if threshold else None, "resolved_snr": threshold}
            spectra = xr.concat(slides, "segment", "minimal", "minimal", "override")
            results.append(result := gp.search(spectra, "dsi", population=POPULATION, **options))
            print(f"{network}: {len(slides)} slides, ln B = {float(result.ln_bayes_factor):.2f}")
        whole = gp.combine(results)
        print(
            f"threshold {threshold}: {whole.n_segments} segments, "
            f"ln B = {float(whole.ln_bayes_factor):.2f}"
        )


if __name__ == "__main__":
    studies = [
        rate,
        glitch_cost,
        changing_rates,
        coverage,
        ssi_limits,
        noise,
        glitch_prior,
    ]
    studies += [real_mergers, real_slides]
    run_studies(studies, sys.argv[2:])
