import numpy as np
import pytest

import gwpopcorn as gp
from gwpopcorn.physics.energy import mean_omega_seconds
from gwpopcorn.physics.populations import BinnedNoise
from gwpopcorn.physics.spectrum import PowerLaw

FREQUENCY = 21.875 + 4 * np.arange(59)


def test_the_classes_add_up_to_the_mean_spectrum_and_energy():
    population = gp.Cosmological(gp.BinaryPopulation(z_max=2))
    inverse_noise = 1e46 / (1 + (40 / FREQUENCY) ** 6)
    blend = population.seen_by(
        BinnedNoise(FREQUENCY, np.full(59, 16), inverse_noise, 4), PowerLaw()
    )
    assert blend.predicted_omega == pytest.approx(
        mean_omega_seconds(population.binaries) / 4, rel=0.02
    )
    weights = inverse_noise**2 * (expected := population.mean_spectrum().power(FREQUENCY))
    found = sum(each.weight * each.unit_psd for each in blend.spectral_classes)
    assert weights @ found == pytest.approx(weights @ expected, rel=0.03)


# Loud bursts make the cross-correlation estimates scatter by more than their sigma.
@pytest.mark.filterwarnings("ignore:.*the segments' estimates scatter by")
def test_a_search_of_simulated_mergers_recovers_their_rate():
    spectra = gp.simulate("bbh", 3000, 0.1, seed=1, z_max=0.25)
    result = gp.search(spectra, form="full", priors={"noise_scale_H1": 1, "noise_scale_L1": 1})
    rate = result.summary.sel(parameter="merger_rate").to_series()
    assert rate["upper"] / rate["lower"] < 2
    assert rate["median"] == pytest.approx(spectra.injected_merger_rate, rel=0.3)
    assert gp.sample_posterior(result).merger_rate.median() == pytest.approx(
        rate["median"], rel=0.02
    )
