"""Searches of public LIGO and Virgo strain."""

import numpy as np
import pytest
from scipy import signal

import gwpopcorn as gp
from gwpopcorn.physics.spectrum import PowerLaw


def shifted(strain, seconds):
    """The strain with each detector after the first delayed by a further `seconds`."""
    moved = {}
    for order, (name, series) in enumerate(sorted(strain.items())):
        moved[name] = series.copy()
        moved[name].t0 = series.t0.value + order * seconds
    return moved


@pytest.mark.filterwarnings("ignore:used .* s of data and dropped")
def test_no_time_shifted_stretch_is_a_detection(real_data):
    folder = real_data / "strain" / "o2_o3"
    events = sorted({path.name.split("COGWHEEL_")[1].split("-")[0] for path in folder.iterdir()})
    assert len(events) == 16
    for event in events:
        strain = gp.read_strain(sorted(folder.glob(f"*{event}*")))
        result = gp.search(gp.compute_spectra(shifted(strain, 3)))
        assert result.ln_bayes_factor < 5, event


def test_ssc_on_o1_noise_agrees_with_pygwb_and_scatters_by_its_sigma(real_data):
    strain = gp.read_strain(sorted((real_data / "strain" / "gwpy_hdf5").glob("*-128-4096Hz.hdf5")))
    result = gp.search(gp.compute_spectra(strain), "ssc")
    assert result.sigma == pytest.approx(7.1e-6, rel=0.15)
    highpass = signal.butter(8, 10, "highpass", fs=4096, output="sos")
    (f, first), (_, second) = (
        signal.welch(signal.sosfiltfilt(highpass, series.value)[8192:-8192], 4096, nperseg=16384)
        for series in strain.values()
    )
    band = (f >= 20) & (f < 256)
    expected = gp.overlap_reduction("H1-L1", f[band]) * PowerLaw().power(f[band])
    precision = 2 * result.seconds_used * 0.25 * np.sum(expected**2 / (first * second)[band])
    assert result.sigma == pytest.approx(precision**-0.5, rel=0.05)
    assert result.point_estimate == pytest.approx(-1.0e-5, abs=0.5 * 7.1e-6)

    shifts = [*range(-60, 0), *range(1, 61)]
    slides = [gp.search(gp.compute_spectra(shifted(strain, k)), "ssc") for k in shifts]
    scores = np.array([slide.point_estimate / slide.sigma for slide in slides])
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=0.15)
