"""Measure how far each form of SSI can be trusted on ideal Gaussian noise.

Run ``python benchmarks/calibration.py [pp] [bias] [false-alarms]``; the default is all three.
"""

import sys
from pathlib import Path

import numpy as np
from common import Joint, ln_bayes_factor, run_studies
from scipy import stats

import gwpopcorn as gp
from gwpopcorn.inference.priors import UniformRadius
from gwpopcorn.plots import plot_pp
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
    run_studies([pp, bias, false_alarms], sys.argv[1:])
