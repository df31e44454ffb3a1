import numpy as np
import pytest
import xarray as xr
from pycbc.waveform import get_td_waveform
from scipy.interpolate import CubicSpline
from scipy.signal import windows

import gwpopcorn as gp

FREQUENCY = np.arange(80, 1024) / 4
SOURCE = {"distance": 100.0, "inclination": 0.7, "phase": 0.4}


def mismatch(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(second)


def in_time(waveform, time, distance, inclination, phase):
    """Return the analytic chirp's h+(t) and hx(t), or those that PyCBC itself makes in time."""
    if isinstance(waveform, gp.AnalyticChirp):
        return waveform.time_domain(time, distance, inclination, phase)
    pair = get_td_waveform(
        approximant=waveform.approximant,
        mass1=waveform.mass_1,
        mass2=waveform.mass_2,
        distance=distance,
        inclination=inclination,
        coa_phase=phase / 2,
        f_lower=10,
        f_ref=20,
        delta_t=1 / 4096,
    )
    splines = [CubicSpline(x.sample_times.numpy(), x.numpy(), extrapolate=False) for x in pair]
    return np.nan_to_num([spline(time) for spline in splines])


@pytest.mark.parametrize("approximant", [None, "IMRPhenomD", "SEOBNRv4"])
def test_time_and_frequency_domains_are_a_transform_pair(approximant):
    waveform = gp.PyCBCWaveform(20, 15, approximant) if approximant else gp.AnalyticChirp(10, 10)
    time = np.arange(-8 * 4096, 2048) / 4096
    taper = np.minimum(1, np.r_[windows.hann(8192)[:4096], np.ones(len(time) - 4096)])
    series = in_time(waveform, time, **SOURCE) * taper
    band = FREQUENCY[40:160:8]
    transform = series @ np.exp(-2j * np.pi * np.outer(time, band)) / 4096
    found = waveform.frequency_domain(FREQUENCY, **SOURCE)[:, 40:160:8]
    if approximant == "SEOBNRv4":  # its phase is set where the waveform happens to start
        found = found * np.exp(1j * np.angle(np.vdot(found, transform)))
    assert mismatch(transform, found) < 0.02


def test_the_analytic_chirp_has_the_amplitude_of_pycbcs_inspiral():
    ours, theirs = (
        abs(waveform.frequency_domain(FREQUENCY, **SOURCE))
        for waveform in (gp.AnalyticChirp(1.4, 2), gp.PyCBCWaveform(1.4, 2, "TaylorF2"))
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_the_default_approximant_merges_at_time_zero():
    time = np.linspace(-0.5, 0.2, 4000)
    frequency = np.arange(20, 512, 0.5)
    plus, _ = gp.PyCBCWaveform(30, 30).frequency_domain(frequency, inclination=0)
    envelope = np.abs(np.exp(2j * np.pi * np.outer(time, frequency)) @ plus)
    assert abs(time[envelope.argmax()]) < 0.005


def test_an_unknown_approximant_gets_the_nearest_name():
    with pytest.raises(gp.InputError, match="Did you mean 'IMRPhenomD'"):
        gp.PyCBCWaveform(30, 30, "imrphenomd")


@pytest.mark.parametrize("mass", [0, -1, np.nan, np.inf, "30"])
def test_a_mass_that_is_no_positive_number_is_named(mass):
    with pytest.raises(gp.InputError, match="mass_2"):
        gp.AnalyticChirp(30, mass)


def test_a_mass_may_be_an_entry_of_a_dataset():
    masses = xr.DataArray([30.0, 20.0])
    assert gp.AnalyticChirp(masses[0], masses[1]) == gp.AnalyticChirp(30, 20)


def test_snrs_match_closed_forms():
    level = 3 * (67.66e3 / 3.0856775814913673e22) ** 2 / (10 * np.pi**2 * 25**3) * 0.8 / 1e-41

    def integral(power):
        return 25 / (power - 1) * ((20 / 25) ** (1 - power) - (256 / 25) ** (1 - power))

    assert gp.stochastic_snr(0.8, 1e-41) == pytest.approx(level * np.sqrt(8 * integral(14 / 3)))
    assert gp.matched_filter_snr(0.8, 1e-41) == pytest.approx(np.sqrt(16 * level * integral(7 / 3)))
