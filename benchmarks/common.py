"""What the validation scripts share."""

import os
import warnings
from pathlib import Path

import numpy as np

import gwpopcorn as gp
from gwpopcorn.core.runner import Runner
from gwpopcorn.inference.priors import choose_priors
from gwpopcorn.inference.table import NoiseScalePoints
from gwpopcorn.likelihood.data import Data
from gwpopcorn.likelihood.fit import infer
from gwpopcorn.methods import METHODS
from gwpopcorn.physics.spectrum import PowerLaw
from gwpopcorn.ssi.likelihood import SSIModel


def run_studies(studies, names):
    """Run the studies called `names`, or all of them."""
    warnings.simplefilter("ignore", gp.PopcornWarning)
    by_name = {study.__name__.replace("_", "-"): study for study in studies}
    for name in names or by_name:
        print(f"== {name}", flush=True)
        by_name[name]()


class Joint:
    """The joint likelihood of several simulations, against what was injected into them.

    The truth is the realised one, so the scatter of the number of bursts does not blur a bias.
    """

    def __init__(self, form, population=None):
        self.form, self.population = form, population
        self.ln_l, self.values, self.omegas = 0, None, []

    def add(self, spectra, omegas=None):
        """Add a run, whose bursts' energy density in each segment is `omegas`."""
        model = SSIModel(Data(spectra), self.form, PowerLaw(), self.population)
        if self.values is None:
            xi = spectra.attrs["injected_duty_cycle"] * np.geomspace(1 / 4, 4, 161)
            if model.population.predicted_omega:
                self.values = [np.array([model.population.predicted_omega]), xi]
            else:
                self.values = [spectra.injected_omega_burst * np.geomspace(1 / 3, 3, 161), xi]
        bounds = {
            name: (v[0], v[-1]) for name, v in zip(model.space.domain, self.values, strict=True)
        }
        known = NoiseScalePoints(*np.zeros((2, spectra.sizes["detector"])))
        self.ln_l += model.tabulation(model.axes(bounds, 1), known, 1)(Runner(), None).at(
            self.values
        )[0]
        self.omegas.append(spectra.injected_omega.values if omegas is None else omegas)

    def __str__(self):
        omega = np.concatenate(self.omegas)
        weights = np.exp(self.ln_l - self.ln_l.max())
        ratios = {
            "omega_gw": np.outer(*self.values) / omega.mean(),
            "duty_cycle": self.values[1] / np.mean(omega > 0) + 0 * weights,
        }
        parts = [
            f"{len(self.omegas)} runs, peak ln L {self.ln_l.max() / len(self.omegas):.1f} each"
        ]
        for name, ratio in ratios.items():
            mean = np.average(ratio, weights=weights)
            sigma = np.sqrt(np.average((ratio - mean) ** 2, weights=weights))
            parts.append(f"{name} / truth = {mean:.3f} ± {sigma:.3f}")
        return ", ".join(parts)


def ln_bayes_factor(spectra, method="ssi", form=None, population=None, priors=None):
    """Return a search's ln B, without the second pass that ranks the segments."""
    model = METHODS[method].model_for(spectra)(Data(spectra), form, PowerLaw(), population)
    return infer(model, choose_priors(model.space, priors), 1, Runner())[0].grid.ln_evidence


def mean_and_error(values):
    """Describe the mean of `values`."""
    return f"{np.mean(values):.4g} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.2g}"


def stretches():
    """Yield the name and strain of each stretch of real data that has two detectors."""
    folder = Path(os.environ["GWPOPCORN_TEST_DATA"]) / "strain"
    patterns = ["gwosc_hdf5/*_4_V2-1126259446-*", "gwosc_hdf5/*1135136334*", "gwpy_hdf5/*-128-*"]
    patterns.append("gwpy_hdf5/GW190521*")
    events = {
        path.name.split("COGWHEEL_")[1].split("-")[0] for path in (folder / "o2_o3").iterdir()
    }
    for pattern in [*patterns, *(f"o2_o3/*{event}*" for event in sorted(events))]:
        yield pattern, gp.read_strain(sorted(folder.glob(pattern)))


def shifted(strain, seconds):
    """Return `strain` with each detector `seconds` later than the one before."""
    moved = {name: series.copy() for name, series in sorted(strain.items())}
    for order, series in enumerate(moved.values()):
        series.t0 = series.t0.value + order * seconds
    return moved
