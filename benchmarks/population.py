"""The population's uncertainty: ``python benchmarks/population.py FOLDER [STUDY...]``.

FOLDER holds the dense mock of ``mock_runs.py``, and keeps this script's own mocks, so several
copies can share the work. The true populations are the LVK's samples from GWTC-3, in the folder
that ``GWPOPCORN_TEST_DATA`` names.
"""

import sys
import tempfile
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from bilby.core.likelihood import JointLikelihood
from bilby.core.prior import LogUniform
from bilby.hyper.model import Model
from common import mean_and_error, run_studies
from gwpopulation.hyperpe import RateLikelihood
from gwpopulation.models import mass
from gwpopulation.models.redshift import MadauDickinsonRedshift
from gwpopulation.vt import ResamplingVT
from mock_runs import DATA, NOISE, PRECESSING, RUNS, START, Variant, fitted, observed_snr, real

import gwpopcorn as gp
from gwpopcorn.analysis.evidence import evidence_of
from gwpopcorn.analysis.search import analyse
from gwpopcorn.core import schema
from gwpopcorn.core.runner import Runner
from gwpopcorn.dsi.population import Lattice
from gwpopcorn.dsi.segments import x_at
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.likelihood.settings import SearchSettings
from gwpopcorn.physics.energy import mean_omega_seconds
from gwpopcorn.physics.population_samples import GWPOPULATION_NAMES
from gwpopcorn.plots.mergers import plot_background

SAMPLES = pd.read_csv(DATA / "population/gwtc3_hyper_samples.csv")
DENSER = 250  # so that 4,096 segments have 0.4 of the mergers of O4a
O4A, REAL = 2_750_000, 17  # segments, and the local rate


def quoted(result):
    """The median and the 90% interval of Omega_gw, the local rate and R(1)."""
    rows = [result.summary.sel(parameter=x) for x in ("omega_gw", "merger_rate")]
    return np.array([*rows, result.rate_by_redshift.sel(rate_redshift=1)])[:, :3]


def mock(index):
    """Return the truths of one mock; and what is `quoted` by default, and for the fixed shape."""
    row, file = SAMPLES.iloc[index], Path(sys.argv[1], f"population-{index}.npz")
    if not file.exists():
        file.touch()
        fields = {ours: row[x] for x, ours in GWPOPULATION_NAMES.items() if x in row}
        binaries, rate = gp.BinaryPopulation(**fields), DENSER * row["rate"]
        options = {"gps_start": START, "noise_curve": NOISE, "seed": 4000 + index}
        strain, table = gp.simulate_strain(
            "bbh", 4096, merger_rate=rate, population=binaries, **options
        )
        loud = table.to_dataframe().query("snr_H1**2 + snr_L1**2 > 25")
        listed = [x.gps_time for x in loud.itertuples() if observed_snr(strain, x) > 9]
        strain = Variant((fitted, real), 0.03).added_to(
            strain, np.random.default_rng(options["seed"])
        )
        spectra = gp.compute_spectra(strain, templates="bank")
        given = {"population": gp.Cosmological(), "resolved": listed, "resolved_snr": 9}
        default = gp.search(spectra, "dsi", population_samples="GWTC-3", **given)
        fixed = gp.search(spectra, "dsi", priors={"merger_rate": LogUniform(1, 1e5)}, **given)
        omega = mean_omega_seconds(binaries) * binaries.events_per_second(rate)
        truth = omega, rate, rate * binaries._relative_rate(1.0)
        np.savez(file, truth, quoted(default), quoted(fixed), default.effective_samples)
    return list(np.load(file).values()) if file.stat().st_size else None


def coverage():
    """How often the 90% intervals hold the truth, in sixty mocks of different populations."""
    truth, *both, effective = map(np.array, zip(*filter(None, map(mock, range(60))), strict=True))
    print(f"{len(truth)} mocks; effective samples:", np.quantile(effective, [0, 0.5, 1]).round())
    for label, found in zip(("default", "fixed shape"), both, strict=True):
        ratios = (found / truth[..., None]).transpose(1, 2, 0)
        for name, (median, lower, upper) in zip(("omega_gw", "R(0)", "R(1)"), ratios, strict=True):
            misses = f"{np.sum(upper < 1)} too low, {np.sum(lower > 1)} too high"
            width = f"upper / lower {np.median(upper / lower):.2f}"
            print(f"{label}, {name}: {misses}; median / truth {mean_and_error(median)}; {width}")


@cache
def dense():
    """Return the dense mock's spectra with glitches, the options of a search, and its evidence."""
    spectra = gp.load(sorted(Path(sys.argv[1]).glob("dense-*_0.03-*.nc"))).compute()
    table = pd.concat(map(pd.read_csv, Path(sys.argv[1]).glob("dense-???.csv")))
    options = {"resolved": table.gps_time[table.observed_snr > 9].to_numpy(), "resolved_snr": 9}
    settings = SearchSettings("dsi", None, gp.Cosmological(), **options, is_of_run=True)
    halves = (
        spectra.isel(segment=x) for x in np.array_split(np.arange(spectra.sizes["segment"]), 3)
    )
    return (
        spectra,
        options,
        evidence_of(gp.combine([analyse(x, settings, Runner()) for x in halves])),
    )


def excess(model, rate, shape=()):
    """Return xi (B - 1) of each kept segment."""
    lattice = model.sources.lattice(model.sources.population.predicted_omega, dict(shape))
    ln_b = model.evidence.terms.ln_ratio(*model.evidence.cells.tables(lattice))
    return rate / model.sources.population.rate_per_duty_cycle * np.expm1(ln_b)


def as_noise():
    """Return how many segments of O4a's noise each kept segment of the dense mock stands for."""
    model = gp.DSILikelihood(evidence := dense()[2])._points
    weights = model.evidence.weights * O4A / evidence.n_segments
    return weights / (1 + excess(model, RUNS["dense"][2]["merger_rate"]))


def expected_evidence(population, rate):
    """Return the evidence whose ln L is the mean over runs like O4a, with this truth."""
    model = gp.DSILikelihood(evidence := dense()[2], population)._points
    own, noise = model.evidence, as_noise()
    weights, cells, terms = noise * (1 + excess(model, rate)), own.cells, own.terms

    def exposure(w):
        each = (w @ terms.exposure).reshape(*cells.shape[:2], 1)
        return each * cells.masses()[:, None, : cells.n_nodes]

    # The mean of T - F in noise is 0.
    rest = exposure(noise) - ((noise * np.exp(terms.ln_scale)) @ terms.signal).reshape(cells.shape)
    mean = replace(
        own, kept={**own.kept, "kept_weight": weights}, rest=rest, exposure=exposure(weights)
    )
    stale = [name for name in mean.fields if name in evidence.variables]
    return evidence.drop_vars(stale).merge(schema.build(schema.EVIDENCE, mean.fields, {}))


BROKEN = {"alpha_1": 1.6, "alpha_2": 5.6, "break_fraction": 0.43, "beta": 1.4}
BROKEN |= {"mmin": 4, "mmax": 87, "delta_m": 4.8}
PEAKS = {"alpha": 2.5, "beta": 1.2, "mmin": 5, "mmax": 100, "delta_m": 4, "lam": 0.6, "lam_1": 0.93}
PEAKS |= {"mpp_1": 10, "sigpp_1": 1, "mpp_2": 35, "sigpp_2": 4}
OTHERS = {
    "the default": gp.Cosmological(),
    "a broken power law": gp.Cosmological(
        model=mass.BrokenPowerLawSmoothedMassDistribution(), parameters=BROKEN
    ),
    "peaks at 10 and 35": gp.Cosmological(
        model=mass.MultiPeakSmoothedMassDistribution(), parameters=PEAKS
    ),
    "a peak at 60, and none at 34": gp.Cosmological({"peak_mass": 60, "peak_fraction": 0.02}),
    "a rate that peaks at z = 1.2": gp.Cosmological({"z_peak": 1.2}),
    "a rate that peaks at z = 3": gp.Cosmological({"z_peak": 3}),
}


def like_o4a():
    """The default answer over the truth, in the mean run like O4a, also for other populations."""
    for name, population in OTHERS.items():
        evidence = expected_evidence(population, REAL)
        truth = gp.search(evidence, "dsi", population=population, priors={"merger_rate": REAL})
        result = gp.search(evidence, "dsi", population_samples="GWTC-3")
        print(
            f"{name}: ln B = {float(result.ln_bayes_factor):.0f},",
            f"Omega_gw = {quoted(truth)[0, 0]:.3g}",
        )
        print("  Omega_gw, R(0), R(1):", *(quoted(result) / quoted(truth)[:, :1]).round(2))
        if name == "the default":
            plot_background(result).savefig(Path(sys.argv[1], "answer.png"))  # the README's
            curve = result.rate_by_redshift / truth.rate_by_redshift
            print(
                "  R(0.2), R(best):",
                *curve.sel(rate_redshift=[0.2, result.best_redshift])[:, :3].values.round(2),
            )
            names = "best_redshift", "effective_samples", "redshift_reach", "omega_gw_extrapolated"
            print("  ", {x: round(float(result[x]), 2) for x in names})


def joint():
    """Fisher's errors for a run like O4a, from its catalogue alone and with the faint mergers.

    The catalogue has every merger above SNR 9, with its exact masses and redshift.
    """
    model = gp.DSILikelihood(evidence := dense()[2])._points
    sources, usual = model.sources.mergers({}), gp.BinaryPopulation()
    cells, projection = replace(model.evidence.cells, ceiling=np.inf), sources._projection(0)
    cells = replace(cells, thresholds=0 * cells.thresholds + x_at(9, 2, DSISettings()))
    exposure = model.evidence.weights @ model.evidence.terms.exposure / evidence.n_segments
    shape = len(cells.thresholds), projection.matrix.shape[0] // len(cells.thresholds)
    seen = [
        (exposure * cells.tables(Lattice(projection.first, np.tile(x, (shape[0], 1))))[1])
        .reshape(shape[0], -1)
        .sum(axis=1)
        for x in np.eye(shape[1])
    ]
    seen = np.transpose(seen).ravel() @ projection.matrix * O4A * 4 / 31_557_600

    def counts(rate, **shape):
        loud = rate * seen * sources.grid.volumes(shape).ravel()
        far = rate * replace(usual, **shape)._relative_rate(1.0)
        return loud, excess(model, rate, shape), np.log([rate, far])

    names = "rate_rise", "mass_index", "ratio_index", "peak_fraction", "peak_mass", "peak_width"
    truth = {"rate": REAL} | {name: getattr(usual, name) for name in names}
    (loud, faint, _), slopes = counts(**truth), []
    for name, x in truth.items():
        up, down = (counts(**truth | {name: x * factor}) for factor in (1.01, 0.99))
        slopes.append([(a - b) / (0.02 * x) for a, b in zip(up, down, strict=True)])
    of_loud, of_faint, of_rates = map(np.array, zip(*slopes, strict=True))
    alone = of_loud / np.maximum(loud, 1e-300) @ of_loud.T
    print(f"{loud.sum():.0f} catalogued mergers")
    both = alone + of_faint * as_noise() / (1 + faint) @ of_faint.T
    for label, information in ("the catalogue", alone), ("with DSI", both):
        variance = np.linalg.inv(information)
        local, far = np.sqrt(np.diag(of_rates.T @ variance @ of_rates))
        print(
            f"{label}: rate_rise ± {variance[1, 1] ** 0.5:.2f},",
            f"R(0) ± {local:.0%}, R(1) ± {far:.0%}",
        )


def joint_fit():
    """rate_rise of the dense mock, from gwpopulation's likelihood of its catalogue and with DSI's.

    As in tutorial 7, the masses are known, and the catalogue has exact redshifts above SNR 11.
    """
    table = pd.concat(map(pd.read_csv, Path(sys.argv[1]).glob("dense-???.csv")))
    drawn_from = gp.BinaryPopulation(rate_rise=-1, z_max=1.5, **PRECESSING)
    options = {"population": drawn_from, "noise_curve": NOISE, "seed": 1}
    drawn = gp.simulate_strain("bbh", 512, merger_rate=6e6, **options)[1].to_dataframe()
    events, found = (x.query("snr_H1**2 + snr_L1**2 > 121").redshift.values for x in (table, drawn))
    injections = {"redshift": found, "prior": drawn_from.redshift_density(found)}
    injections |= {"total_generated": len(drawn), "analysis_time": 81_920 * 4 / 31_557_600}
    efficiency = ResamplingVT(
        model := MadauDickinsonRedshift(z_max=1.5), injections, enforce_convergence=False
    )
    loud = RateLikelihood(
        [pd.DataFrame({"redshift": [z], "prior": [1.0]}) for z in events],
        Model([model], cache=False),
        np.zeros(len(events)),
        selection_function=efficiency,
        conversion_function=lambda x: (
            x | {"rate": x["merger_rate"] * efficiency.surveyed_hypervolume(x)},
            [],
        ),
    )
    print(f"{len(events)} events, {len(found)} injections", f"for {gp.BinaryPopulation.rate_rise}")
    rises, rates = np.linspace(-1, 6, 50), np.geomspace(400, 8000, 50)
    shapes = [{"gamma": x, "kappa": x + 2.9, "z_peak": 1.9} for x in rises]
    joined = JointLikelihood(loud, gp.DSILikelihood(dense()[2]))
    for name, own in {"the catalogue": loud, "with DSI": joined}.items():
        ln_l = np.array(
            [[own.log_likelihood(x | {"merger_rate": r}) for r in rates] for x in shapes]
        )
        posterior = np.exp(ln_l - ln_l.max()).sum(axis=1)
        sigma = np.cov(rises, aweights=posterior, ddof=0) ** 0.5
        print(f"{name}: {np.average(rises, weights=posterior):.2f} ± {sigma:.2f}")


def saved():
    """evidence.nc against the spectra; and its size and speed, at O4a's length."""
    spectra, options, evidence = dense()
    priors = {"merger_rate": LogUniform(1, 1e5)}
    unlike = (
        {"mass_min": 30, "peak_fraction": 0},
        {"mass_max": 15, "peak_fraction": 0},
        {"z_max": 0.5},
    )
    for population in (*list(OTHERS.values())[1:3], *map(gp.Cosmological, unlike)):
        parts = (
            spectra.isel(segment=x) for x in np.array_split(np.arange(spectra.sizes["segment"]), 3)
        )
        direct = gp.combine(
            [gp.search(x, "dsi", None, population, priors, **options) for x in parts]
        )
        found = gp.search(evidence, "dsi", None, population, priors)
        ratios = (
            found.ln_bayes_factor / direct.ln_bayes_factor,
            quoted(found)[1, 0] / quoted(direct)[1, 0],
        )
        print("ln B and rate, over the spectra's: {:.5f}, {:.5f}".format(*map(float, ratios)))

    times = [
        name
        for name in evidence.variables
        if name in (*schema.LISTS.values(), "span_start", "span_end")
    ]
    copies = [
        evidence.assign({x: evidence[x] + 1e6 * n for x in times})
        for n in range(-(-O4A // evidence.n_segments))
    ]
    with tempfile.TemporaryDirectory() as folder:
        gp.save(whole := evidence_of(gp.combine(copies)), file := Path(folder, "evidence.nc"))
        print(f"{whole.n_segments} segments: {file.stat().st_size / 1e6:.1f} MB")
        start = time.process_time()
        likelihood = gp.DSILikelihood(whole := gp.load(file))
        likelihood.log_likelihood({"rate": 1500})
        print(f"opening it and a first call: {time.process_time() - start:.1f} s")
    model = OTHERS["a broken power law"]
    for label, own, point in (
        ("fields", likelihood, lambda x: {"rate": 1500, "lamb": x, "alpha": x}),
        ("a model", gp.DSILikelihood(whole, model), lambda x: {"rate": 1500, "alpha_1": x}),
    ):
        own.log_likelihood(point(2))
        start = time.process_time()
        for x in np.linspace(2, 4, 100):
            own.log_likelihood(point(x))
        print(f"a call with {label}: {10 * (time.process_time() - start):.1f} ms")
    start = time.process_time()
    gp.search(whole, "dsi", population_samples="GWTC-3")
    print(f"a search with 256 samples: {time.process_time() - start:.1f} s")


if __name__ == "__main__":
    dask.config.set(scheduler="synchronous")
    run_studies([coverage, like_o4a, joint, joint_fit, saved], sys.argv[2:])
