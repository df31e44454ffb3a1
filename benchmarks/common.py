"""What the validation scripts share."""

import numpy as np

from gwpopcorn.inference.noise_levels import Stencil
from gwpopcorn.inference.surface import Surface
from gwpopcorn.likelihoods.blocks import Data
from gwpopcorn.likelihoods.ssi import SSIModel
from gwpopcorn.physics.spectrum import PowerLaw


def run_studies(studies, names):
    """Run the studies called `names`, or all of them."""
    by_name = {study.__name__.replace("_", "-"): study for study in studies}
    for name in names or by_name:
        print(f"== {name}", flush=True)
        by_name[name]()


def joint_estimate(runs, form, population=None, spectrum=None):
    """Describe the joint posterior of several simulations, against what was injected into them.

    The truth is the realised one, so the scatter of the number of bursts does not blur a bias.
    """
    factors = np.geomspace(1 / 3, 3, 161)
    total, omegas = 0, []
    for spectra in runs:
        model = SSIModel(Data(spectra), form, spectrum or PowerLaw(), population)
        values = [spectra.attrs[f"injected_{name}"] * factors for name in model.signal_parameters]
        values = [v[v <= high] for v, (_, high) in zip(values, model.domain.values(), strict=True)]
        bounds = {name: (v[0], v[-1]) for name, v in zip(model.domain, values, strict=True)}
        known = Stencil(*np.zeros((2, spectra.sizes["detector"])))
        total = total + Surface.compute(model, bounds, known, 1, False).at(values)[0]
        omegas.append(spectra.injected_omega.values)
    omega, weights = np.concatenate(omegas), np.exp(total - total.max())
    ratios = {
        "omega_gw": np.outer(*values) / omega.mean(),
        "duty_cycle": values[1] / np.mean(omega > 0) + 0 * total,
    }
    parts = [f"peak ln L {total.max() / len(omegas):.1f} a run"]
    for name, ratio in ratios.items():
        mean = np.average(ratio, weights=weights)
        sigma = np.sqrt(np.average((ratio - mean) ** 2, weights=weights))
        parts.append(f"{name} / truth = {mean:.3f} ± {sigma:.3f}")
    return ", ".join(parts)
