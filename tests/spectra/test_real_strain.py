import numpy as np
import pytest
import xarray as xr
from gwpy.timeseries import TimeSeries
from scipy import signal

from gwpopcorn import compute_spectra, read_strain


@pytest.fixture(scope="module")
def o1_noise(real_data):
    return read_strain((real_data / "strain/gwpy_hdf5").glob("?1-1126259494-128*"))


@pytest.fixture(scope="module")
def template(real_data):
    """The H1-L1 cross-power of a background with Omega = 1 at 25 Hz."""
    table = np.loadtxt(real_data / "reference/ORF_HL.dat").T
    hubble = 67.66e3 / 3.0857e22
    return lambda f: 0.3 * (hubble / np.pi) ** 2 / f**3 * (f / 25) ** (2 / 3) * np.interp(f, *table)


def cross_correlate(spectra, template):
    shape = spectra.frequency.copy(data=template(spectra.frequency.values))
    weight = 2 * spectra.n_averages * shape / spectra.noise_power.prod("detector")
    information = float((weight * shape).sum())
    return float((weight * spectra.cross_power.real).sum()) / information, information**-0.5


def test_o1_estimate_and_sigma(o1_noise, template):
    spectra = compute_spectra(o1_noise)
    estimate, sigma = cross_correlate(spectra, template)
    # pygwb 1.5.1 finds -1.0e-5, and moves by up to a sigma with its segment length.
    assert estimate == pytest.approx(-1.0e-5, abs=sigma / 2)
    f, psd = signal.welch(np.array([x.value for x in o1_noise.values()]), 4096, nperseg=4 * 4096)
    band = (f >= 20) & (f < 256)
    information = 2 * 31 * np.sum(template(f[band]) ** 2 / psd[0, band] / psd[1, band])
    assert sigma == pytest.approx(information**-0.5, rel=0.03)


def test_o1_estimate_scatters_by_its_sigma_over_time_shifts(o1_noise, template):
    l1, pulls = o1_noise["L1"], []
    for shift in 0.75 * np.arange(-32, 32):
        moved = TimeSeries(l1.value, t0=l1.t0.value + shift, dt=l1.dt)
        estimate, sigma = cross_correlate(compute_spectra(o1_noise | {"L1": moved}), template)
        pulls.append(estimate / sigma)
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


def test_gw150914_is_the_most_coherent_segment_in_every_copy(real_data):
    folder = real_data / "strain"
    frames = compute_spectra(read_strain(folder.glob("gwf/*LOSC*")))
    hdf5 = compute_spectra(read_strain(folder.glob("gwosc_hdf5/*V2-1126259446*")))
    xr.testing.assert_equal(frames, hdf5)
    assert "L-L1_LOSC_4_V2-1126259446-32.gwf" in frames.inputs
    mixed = compute_spectra(read_strain(folder.glob("gwosc_hdf5/*V1-1126259446*")))
    # The signal reached L1 7 ms before H1, with nearly the opposite sign. In the first release,
    # the 4 kHz files lag the others by 1.8 ms.
    for spectra, lead in [(frames, 0.007), (mixed, 0.007 - 0.0018)]:
        coherence = spectra.cross_power[..., 0] / np.sqrt(spectra.noise_power.prod("detector"))
        aligned = -coherence * np.exp(-2j * np.pi * spectra.frequency * lead)
        snr = aligned.real.sum("frequency") * np.sqrt(2 * 16 / 59)
        assert spectra.gps_start[snr.argmax("segment")] == 1126259460
        assert snr.max() > 5


def test_segments_at_an_edge_match_the_same_segments_inside_the_data(real_data, o1_noise):
    stretches = [o1_noise] + [
        read_strain((real_data / "strain/o2_o3").glob(f"[HL]*{event}*"))
        for event in ("GW170823", "GW191103", "GW200128", "GW200322")
    ]
    shifts = []
    for strain in stretches:
        whole = compute_spectra(strain)
        start, end = whole.gps_start.values[[1, -1]]
        cut = compute_spectra({name: x.crop(start, end + x.dt.value) for name, x in strain.items()})
        edge, inside = cut.isel(segment=[0, -1]), whole.isel(segment=[1, -2])
        np.testing.assert_array_equal(edge.gps_start, inside.gps_start)
        excess = ((edge.auto_power - inside.auto_power) / inside.noise_power).mean("frequency")
        # Half the scatter of a segment's power in the band.
        assert abs(excess).max() < 0.5 / np.sqrt(944)
        change = (edge.cross_power - inside.cross_power)[..., 0]
        change /= np.sqrt(inside.noise_power.prod("detector"))
        shifts.append(change.sum("frequency") * np.sqrt(16 / 59))
    assert np.abs(shifts).max() < 0.3


@pytest.mark.parametrize("event", ["GW190514", "GW191230", "GW190916"])
def test_glitches_and_short_data_leave_the_noise_estimate_sound(real_data, event):
    spectra = compute_spectra(read_strain((real_data / "strain/o2_o3").glob(f"*{event}*")))
    level = (spectra.auto_power / spectra.noise_power).mean("frequency")
    np.testing.assert_allclose(level.median("segment"), 1, atol=0.04)
