import numpy as np
import pytest

import gwpopcorn as gp

pytestmark = pytest.mark.filterwarnings("ignore::gwpopcorn.PopcornWarning")


def test_campaigns_of_the_forecast_length_reach_the_threshold_on_average():
    noise = dict.fromkeys(("H1", "L1"), gp.noise_for_snr(2, 0.803))
    truth = {"duty_cycle": 0.2, "omega_burst": 0.803}
    forecast = gp.forecast(noise, gp.UniformInVolume(2.61), colocated=True, threshold=60, **truth)
    assert (forecast.seconds == 4 * forecast.n_segments).all()
    for method, n_segments in forecast.n_segments.items():
        found = [
            gp.search(gp.simulate("stochastic-bursts", round(n_segments), 0.2, 2, seed), method)
            for seed in range(12)
        ]
        assert np.mean([result.ln_bayes_factor for result in found]) == pytest.approx(60, rel=0.3)


def test_a_forecast_needs_a_rate():
    with pytest.raises(gp.InputError, match="merger_rate"):
        gp.forecast({"H1": 1e-46, "L1": 1e-46}, gp.UniformInVolume(1e-3))
