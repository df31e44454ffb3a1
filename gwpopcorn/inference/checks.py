"""Checks of the data against what a search assumes."""

import numpy as np

from gwpopcorn.inference.surface import Surface
from gwpopcorn.likelihoods.model import Model
from gwpopcorn.likelihoods.noise_model import measure_drift, quiet_band

__all__ = ["data_warnings"]


def data_warnings(model: Model, surface: Surface) -> list[str]:
    """Say in what ways the data break the assumptions of `model`."""
    data, messages = model.data, []
    if repeats := np.count_nonzero(np.diff(np.sort(data.gps_start)) == 0):
        messages.append(
            f"{repeats} segments of {data.source} repeat another's gps_start; if they are the "
            "same data, they count twice"
        )
    # A bank of templates measures the noise level for itself.
    if model.form != "robust" and not (model.method == "dsi" and "bank_power" in data.spectra):
        centres, drifts = measure_drift(data, quiet_band(model.typical_gain, data.n_averages))
        for name, centre, drift in zip(data.detectors, centres, drifts, strict=True):
            if model.form == "full" and drift > 0:
                messages.append(
                    f"{name}'s noise level scatters by {drift:.1%} between segments, which the "
                    "full form can mistake for a signal: use SSI's robust form"
                )
            if model.form == "reduced" and abs(centre) > 0.1:
                messages.append(
                    f"{name}'s power is {np.exp(centre):.2f} times its noise_power, so ln B and "
                    "the error bars are wrong"
                )
    if "precision" in surface.sums:
        scatter = np.sqrt(surface.sums["filtered_squared"] / surface.sums["precision"])
        if scatter > 1.2 + 4 / np.sqrt(data.n_segments):
            messages.append(
                f"the segments' estimates scatter by {scatter:.1f} times their sigma, from "
                "glitches or loud bursts, so sigma is too small"
            )
    return messages
