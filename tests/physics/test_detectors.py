import lal
import numpy as np
import pytest
from scipy.stats import qmc

import gwpopcorn as gp
from gwpopcorn.physics.detectors import antenna_pattern, source_response


def test_overlap_reduction_matches_the_published_table(real_data):
    frequency, expected = np.loadtxt(real_data / "reference" / "ORF_HL.dat").T
    np.testing.assert_allclose(gp.overlap_reduction("H1-L1", frequency), expected, atol=1e-4)


@pytest.mark.parametrize("baseline", ["H1-L1", "H1-V1", "L1-V1", "K1-V1"])
def test_overlap_reduction_is_the_mean_over_sources(baseline):
    gain, delay = source_response(baseline.split("-"), qmc.Sobol(4, seed=0).random(2**16))
    np.testing.assert_allclose(np.mean(abs(gain) ** 2, axis=0), 1, atol=2e-3)
    for frequency in (0, 25, 50, 100):
        a = gain * np.exp(-2j * np.pi * frequency * delay)
        mean = np.mean(a[:, 0].conj() * a[:, 1])
        assert mean == pytest.approx(gp.overlap_reduction(baseline, frequency), abs=5e-3)


@pytest.mark.parametrize("name", ["H1", "L1", "V1", "K1"])
def test_antenna_pattern_and_delay_match_lal(name):
    site, time = lal.cached_detector_by_prefix[name], lal.LIGOTimeGPS(1126259462)
    gmst = lal.GreenwichMeanSiderealTime(time)
    for ra, dec, psi in np.random.default_rng(0).uniform([0, -1.5, 0], [6, 1.5, 3], (5, 3)):
        found = np.ravel(antenna_pattern(name, *np.array([[ra - gmst], [dec], [psi]])))
        expected = [
            *lal.ComputeDetAMResponse(site.response, ra, dec, psi, gmst),
            lal.TimeDelayFromEarthCenter(site.location, ra, dec, time),
        ]
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_an_unknown_detector_gets_the_nearest_name():
    with pytest.raises(gp.InputError, match="Did you mean 'H1'"):
        gp.overlap_reduction("h1-L1", 25)


def test_a1_is_ligo_india():
    frequency = np.array([0, 25, 100])
    # LAL has its own record of the site, under another name.
    expected = gp.overlap_reduction("H1-I1", frequency)
    np.testing.assert_allclose(gp.overlap_reduction("H1-A1", frequency), expected, atol=1e-4)


def test_no_bar_or_prototype_of_lals_is_an_observatory():
    observatories = {"H1", "H2", "L1", "V1", "K1", "G1", "I1", "A1", "E1", "E2", "E3"}
    for name in lal.cached_detector_by_prefix.keys() - observatories:
        with pytest.raises(ValueError, match=f"'{name}' is .* in LAL"):
            gp.overlap_reduction(f"H1-{name}", 25)
