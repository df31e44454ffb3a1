"""Measure how far each form of SSI can be trusted on ideal Gaussian noise.

Run ``python benchmarks/calibration.py [pp] [coverage] [bias] [false-alarms]``; the default is all.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from common import Joint, ln_bayes_factor, run_studies
from scipy import stats

import gwpopcorn as gp
from gwpopcorn.inference.priors import UniformRadius
from gwpopcorn.plots.posterior import plot_pp
from gwpopcorn.plots.style import save_figure

FORMS = ("full", "robust", "reduced")
FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def pp(realisations=600, n_segments=2000):
    """Draw populations from the default priors, and rank each truth in its posterior."""
    rng, shell = np.random.default_rng(0), gp.UniformInVolume(2.61)
    ranks = {form: {} for form in FORMS}
    for seed in range(realisations):
        duty_cycle, omega_burst = (
            10 ** rng.uniform(-4, 0),
            UniformRadius(2.61).rescale(rng.random()),
        )
        # The noise is the paper's, whatever the population.
        snr, r_max = 5.04 * omega_burst / 0.803, 2 * float(shell.depth(omega_burst))
        spectra = gp.simulate("stochastic-bursts", n_segments, duty_cycle, snr, seed, r_max=r_max)
        for form in FORMS:
            samples = gp.sample_posterior(gp.search(spectra, form=form), seed=seed)
            for name in ("duty_cycle", "omega_burst", "omega_gw"):
                below = np.mean(samples[name] < spectra.attrs[f"injected_{name}"])
                ranks[form].setdefault(name, []).append(below)
    for form, by_name in ranks.items():
        for name, values in by_name.items():
            inside = np.mean(np.abs(np.array(values) - 0.5) < 0.45)
            p = stats.kstest(values, "uniform").pvalue
            print(f"{form} {name}: KS p = {p:.2g}; {inside:.0%} within the 90% interval")
    save_figure(plot_pp(ranks), FIGURES / "pp.png")


def coverage(realisations=60, first_seed=5000, form="robust"):
    """How often 90% intervals hold the truth, for 45 chirps in 1,500 segments, faint to loud."""
    names = ("omega_gw", "duty_cycle", "omega_burst")
    print("SNR, co-located, glitches:", *names, "held; widest omega_gw with 30 sure bursts")
    cases = product((0.6, 1.5, 3, 5, 10, 20, 50), (True, False), (0, 0.03))
    for index, (snr, colocated, glitch_rate) in enumerate(cases):
        held, widths = [], []
        for seed in first_seed + realisations * index + np.arange(realisations):
            options = {"colocated": colocated, "glitch_rate": glitch_rate}
            spectra = gp.simulate("chirps", 1500, 0.03, snr, int(seed), **options)
            result = gp.search(spectra, form=form)
            low, high = result.summary.sel(parameter=list(names), statistic=["lower", "upper"]).T
            truth = [spectra.attrs[f"injected_{name}"] for name in names]
            held.append((low <= truth) & (high >= truth))
            if (result.signal_probability > 0.9).sum() >= 30:
                widths.append(float(high[0] / low[0]))
        widest = f"{max(widths):.2f} of {len(widths)}" if widths else "none"
        print(
            f"{snr}, {colocated}, {glitch_rate}:",
            *np.mean(held, axis=0).round(2),
            widest,
            flush=True,
        )


def bias(realisations=20):
    """The joint posterior of many realisations of the paper's stochastic bursts."""
    joints = [Joint(form) for form in FORMS]
    for seed in range(realisations):
        spectra = gp.simulate("stochastic-bursts", seed=seed)
        for joint in joints:
            joint.add(spectra)
    for joint in joints:
        print(f"{joint.form}: {joint}")


def false_alarms(realisations=2, n_segments=2_000_000):
    """ln B of long stretches of pure Gaussian noise, searched for bursts of segment SNR 0.6."""
    for seed in range(realisations):
        noise = gp.simulate("chirps", n_segments, 0, 0.6, seed)
        known = {"noise_scale_H1": 1, "noise_scale_L1": 1}
        reduced = ln_bayes_factor(noise, form="reduced")
        full = ln_bayes_factor(noise, form="full", priors=known)
        print(f"seed {seed}: reduced {reduced:.1f}, full {full:.1f}")


if __name__ == "__main__":
    run_studies([pp, coverage, bias, false_alarms], sys.argv[1:])
