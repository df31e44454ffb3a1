import numpy as np
import pytest

import gwpopcorn as gp


@pytest.mark.filterwarnings("ignore:.*the segments' estimates scatter")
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


def test_half_of_sscs_campaigns_detect_rare_loud_bursts_in_its_median_time():
    # One burst is enough, so half of the campaigns have detected once ln 2 are expected. The mean
    # estimate gets there far sooner.
    noise = dict.fromkeys(("H1", "L1"), gp.noise_for_snr(1e5, 1.0))
    truth = {"duty_cycle": 1e-6, "omega_burst": 1.0, "colocated": True}
    ssc = gp.forecast(noise, gp.SingleAmplitude(2.0), form="full", **truth).loc["ssc"]
    assert ssc.median_seconds == pytest.approx(4 * np.log(2) / 1e-6, rel=0.02)
    assert ssc.seconds < 0.1 * ssc.median_seconds


def test_sscs_median_for_faint_bursts_is_that_of_a_gaussian_estimate():
    noise = dict.fromkeys(("H1", "L1"), gp.noise_for_snr(0.1, 1.0))
    truth = {"duty_cycle": 0.1, "omega_burst": 1.0, "colocated": True}
    ssc = gp.forecast(noise, gp.SingleAmplitude(2.0), form="full", **truth).loc["ssc"]
    snr = 0.1 * 0.1 * np.sqrt(ssc.median_seconds / 4)
    ln_b = snr**2 / 2 + np.log(np.sqrt(2 * np.pi) * (0.1 / snr) / 2.0)
    assert ln_b == pytest.approx(12.5, abs=0.15)
