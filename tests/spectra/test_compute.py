import json

import numpy as np
import pytest
import xarray as xr
from gwpy.timeseries import TimeSeries, TimeSeriesDict, TimeSeriesList
from scipy import fft

from gwpopcorn import InputError, PopcornWarning, compute_spectra
from gwpopcorn.core.validation import check_spectra

GPS = 1_000_000_000  # a multiple of 256
CURVE_F = np.arange(1, 8193, 0.25)


def psd(f):
    """A detector-like spectrum, with a wall a million times the floor in amplitude."""
    return 1e-46 * (1 + (30 / np.maximum(f, 8)) ** 8 + (16 / np.maximum(f, 8)) ** 40)


KNOWN = dict.fromkeys(["H1", "L1"], (CURVE_F, psd(CURVE_F)))


def coloured(rng, seconds, rate, spectrum=psd):
    # Cut from a longer series, so that its ends do not match up as a periodic one's would.
    n = (seconds + 8) * rate
    white = fft.rfft(rng.standard_normal(n))
    gain = np.sqrt(spectrum(fft.rfftfreq(n, 1 / rate)) * rate / 2)
    return fft.irfft(white * gain, n)[: seconds * rate]


def noise(seed, seconds, rate=1024, start=GPS, detectors=("H1", "L1"), spectrum=psd):
    rng = np.random.default_rng(seed)
    return {
        name: TimeSeries(coloured(rng, seconds, rate, spectrum), t0=start, sample_rate=rate)
        for name in detectors
    }


def ratio(spectra):
    return spectra.auto_power / spectra.noise_power


def cross_snr(spectra):
    """The real cross-power, in units of the standard deviation that SSC assumes."""
    variance = spectra.noise_power.prod("detector") / (2 * spectra.n_averages)
    return spectra.cross_power.isel(baseline=0).real / np.sqrt(variance)


def test_white_noise_gives_the_papers_estimators():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((2, 70, 2048)) + 0.5 * rng.standard_normal((70, 2048))
    strain = TimeSeriesDict()
    for name, values in [("L1:X", data[1]), ("H1:X", data[0])]:
        strain[name] = TimeSeries(values.ravel(), t0=GPS - 8, sample_rate=512)
    spectra = check_spectra(compute_spectra(strain, noise="white", colocated=True))

    d = np.fft.fft(data)[..., 80:1024].reshape(2, 70, 59, 16) / 512
    auto, cross = (abs(d) ** 2).mean(-1) / 2, (d[0].conj() * d[1]).mean(-1) / 2
    np.testing.assert_allclose(spectra.auto_power.transpose("detector", ...), auto)
    np.testing.assert_allclose(spectra.cross_power.sel(baseline="H1-L1"), cross)
    np.testing.assert_allclose(spectra.noise_power[0], auto.mean((1, 2)) - cross.real.mean())
    np.testing.assert_allclose(spectra.noise_power, 2 / 512, rtol=0.02)
    np.testing.assert_array_equal(spectra.gps_start, GPS - 8 + 4 * np.arange(70))
    np.testing.assert_array_equal(spectra.frequency, 21.875 + 4 * np.arange(59))

    apart = compute_spectra(strain, noise="white")
    np.testing.assert_allclose(apart.noise_power[0], auto.mean((1, 2)))
    known = compute_spectra(strain, noise={"H1": 1, "L1": 2.0}, coarse_grain=100)
    np.testing.assert_array_equal(known.noise_power[0], [1, 2])
    assert known.n_averages[-1] == 44
    np.testing.assert_allclose(
        known.auto_power[:, -1, 0], (abs(d[0]) ** 2 / 2).reshape(70, -1)[:, -44:].mean(1)
    )


@pytest.mark.parametrize(
    ("choice", "rate"), [("local", 1024), ("local", 512), ("stationary", 880), (KNOWN, 1024)]
)
def test_gaussian_noise_has_its_true_level_and_scatter_in_every_bin(choice, rate):
    spectra = compute_spectra(noise(1, 2000, rate), noise=choice)
    assert ("segment" in spectra.noise_power.dims) == (choice == "local")
    harmonic = 1 / (1 / psd(np.arange(80, 1024) / 4)).reshape(59, 16).mean(axis=1)
    # The same random numbers, never coloured, give this realisation's share of the mean power.
    white = np.array([x.value for x in noise(1, 2000, rate, spectrum=np.ones_like).values()])
    fine = abs(np.fft.rfft(white.reshape(1000, -1))[:, 80:1024] / rate) ** 2 / 2
    realised = fine.reshape(1000, 59, 16).mean(axis=(0, 2))
    auto = spectra.auto_power.mean(["segment", "detector"])
    np.testing.assert_allclose(auto / harmonic, realised, atol=0.01)
    if choice is KNOWN:
        np.testing.assert_allclose(spectra.noise_power.mean("detector"), harmonic, rtol=0.005)
    else:
        np.testing.assert_allclose(ratio(spectra).mean(["segment", "detector"]), 1, atol=0.005)
    assert ratio(spectra).var() * 16 == pytest.approx(1, abs=0.05)
    assert cross_snr(spectra).std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("coarse_grain", [16, 1])
def test_short_stretches_are_unbiased(coarse_grain):
    runs = [
        compute_spectra(noise(seed, 23, start=GPS - 2), coarse_grain=coarse_grain)
        for seed in range(12)
    ]
    spectra = xr.concat(runs, "segment", data_vars="all")
    assert spectra.sizes["segment"] == 60
    assert ratio(spectra).mean() == pytest.approx(1, abs=0.01)
    assert (spectra.noise_power / psd(spectra.frequency)).mean() == pytest.approx(1, abs=0.02)
    assert cross_snr(spectra).std() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("choice", ["local", KNOWN, "white"])
@pytest.mark.parametrize("rates", [(880, 16384), (4096, 1024)])
def test_a_burst_keeps_its_power_and_delay_on_any_sample_grid(rates, choice):
    amplitude, width, centre, delay = 3e-19, 0.004, 100.0, 0.003
    strain = {}
    for i, (name, rate) in enumerate(zip(["H1", "L1"], rates, strict=True)):
        start = GPS + (0.3, 0.71234)[i]
        t = start - GPS + np.arange(32 * rate) / rate - 14 - i * delay
        burst = amplitude * np.exp(-0.5 * (t / width) ** 2) * np.cos(2 * np.pi * centre * t)
        spectrum = (lambda f: 1e-46 + 0 * f) if choice == "white" else psd
        values = coloured(np.random.default_rng(i), 32, rate, spectrum) + burst + 1e-17
        strain[name] = TimeSeries(values, t0=start, sample_rate=rate)
    spectra = compute_spectra(strain, noise=choice)

    f = np.arange(80, 1024) / 4
    bumps = sum(np.exp(-2 * (np.pi * width * (f - c)) ** 2) for c in (centre, -centre))
    h = amplitude * width * np.sqrt(np.pi / 2) * bumps
    expected = (h**2 / 2 * np.exp(-2j * np.pi * f * delay)).reshape(59, 16).mean(axis=1)
    found = spectra.cross_power.values[list(spectra.gps_start).index(GPS + 12), :, 0]
    loud = slice(10, 30)
    np.testing.assert_allclose(found[loud], expected[loud], rtol=0.05)
    assert np.mean(found[loud] / expected[loud]) == pytest.approx(1, abs=0.01)


def test_local_noise_follows_a_drift_and_ignores_glitches():
    strain = noise(2, 1024, spectrum=lambda f: 1 + 0 * f)
    strain["H1"].value[512 * 1024 :] *= 2
    strain["H1"].value[[102 * 1024, 130 * 1024]] += 3000
    level = compute_spectra(strain, autogate=False).noise_power[..., 0].mean("frequency")
    np.testing.assert_allclose(level[:110], 1, rtol=0.03)
    np.testing.assert_allclose(level[146:], 4, rtol=0.03)


def test_loud_lines_and_an_empty_region_below_the_band_do_not_spread():
    strain = noise(3, 256, spectrum=lambda f: 1.0 * ((f >= 20) & (f < 256)))
    t = np.arange(256 * 1024) / 1024
    for data in strain.values():
        data.value[:] += 50 * np.sin(2 * np.pi * 61.93 * t) + 300 * np.sin(2 * np.pi * 300.1 * t)
    spectra = compute_spectra(strain)
    clear = spectra.drop_sel(frequency=61.875)
    np.testing.assert_allclose(clear.noise_power.mean(["segment", "detector"]), 1, rtol=0.12)
    assert abs(cross_snr(clear).mean("segment")).max() < 4 / np.sqrt(64)
    # The line holds 5,000 times the noise in a Fourier bin, and is weighted down to match it.
    assert spectra.noise_power.sel(frequency=61.875).max() < 1.5


@pytest.mark.parametrize("rate", [1024, 4096])
def test_gaps_and_nans_cost_only_the_segments_they_touch(rate):
    strain = noise(4, 100, rate, start=GPS - 50)
    whole = compute_spectra(strain, noise=KNOWN)
    h1, l1 = strain["H1"], strain["L1"].copy()
    l1.value[[70 * rate, 82 * rate - 1]] = np.nan, np.inf
    pieces = TimeSeriesList(h1[: 10 * rate], h1[10 * rate : 22 * rate], h1[30 * rate :])
    with pytest.warns(PopcornWarning, match=r"used 80 s.*8 s \(gaps\), 8 s \(NaN.*L1 lost 8 s"):
        holed = compute_spectra({"H1": pieces, "L1": l1}, noise=KNOWN)
    assert set(whole.gps_start.values) - set(holed.gps_start.values) == {
        GPS + offset for offset in (-28, -24, 20, 28)
    }
    assert holed.seconds_used + sum(json.loads(holed.seconds_dropped).values()) == 100
    same = whole.isel(segment=np.isin(whole.gps_start, holed.gps_start))
    change = holed.auto_power / same.auto_power
    np.testing.assert_allclose(change.mean("frequency"), 1, atol=0.015)
    assert change.max() < 1.3


def test_an_island_too_short_for_a_local_estimate_is_dropped_with_its_reason():
    strain = noise(9, 400)
    strain["H1"] = [strain["H1"][: 40 * 1024], strain["H1"][392 * 1024 :]]
    with pytest.warns(PopcornWarning, match="too little data"):
        local = compute_spectra(strain)
    assert json.loads(local.seconds_dropped) == {
        "gaps": 352,
        "too little data to estimate the noise": 8,
    }
    with pytest.warns(PopcornWarning, match="used 48 s"):
        stationary = compute_spectra(strain, noise="stationary")
    np.testing.assert_allclose(ratio(stationary).mean("frequency"), 1, atol=4 / np.sqrt(944))


def test_a_segment_depends_only_on_nearby_strain():
    strain = noise(5, 900, 2048, start=GPS - 300)
    whole = compute_spectra(strain)
    part = compute_spectra({name: x[200 * 2048 : 830 * 2048] for name, x in strain.items()})
    whole, part = (s.swap_dims(segment="gps_start") for s in (whole, part))
    for name, margin in [("cross_power", 0), ("noise_power", 128)]:
        inside = {"gps_start": slice(GPS + margin, GPS + 252)}
        assert whole[name].sel(inside).size
        np.testing.assert_allclose(part[name].sel(inside), whole[name].sel(inside), rtol=1e-9)


@pytest.mark.parametrize("choice", ["local", "stationary", "white"])
def test_three_detectors_keep_segments_that_any_pair_observed(choice):
    strain = noise(6, 64, detectors=("V1", "L1", "H1"), spectrum=lambda f: 1 + 0 * f)
    assert "observing" not in compute_spectra(strain, noise=choice)
    strain["V1"], strain["L1"] = strain["V1"][: 32 * 1024], strain["L1"][: 56 * 1024]
    spectra = check_spectra(compute_spectra(strain, noise=choice))
    assert list(spectra.baseline) == ["H1-L1", "H1-V1", "L1-V1"]
    assert list(spectra.observing.sum("segment")) == [14, 14, 8]
    assert not spectra.auto_power[8:, :, 2].any()
    assert not spectra.cross_power[8:, :, 1:].any()
    np.testing.assert_allclose(spectra.noise_power, 1, atol=0.45)
    assert json.loads(spectra.seconds_dropped) == {"only one detector": 8}


@pytest.mark.parametrize(("duration", "f_high"), [(0.25, 256), (1, 100), (32, 500)])
def test_other_segment_lengths_and_bands(duration, f_high):
    spectra = compute_spectra(noise(7, 128), duration, 40, f_high, coarse_grain=2)
    assert spectra.seconds_used == 128
    assert (spectra.noise_power / psd(spectra.frequency)).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda s: {"H1": s["H1"]}, {}, "only H1"),
        (lambda s: s | noise(0, 8, start=GPS + 64, detectors=["L1"]), {}, "no common.*1000000064"),
        (lambda s: s | {"L1": s["L1"][:8192]}, {}, "too little data"),
        (lambda s: s | {"L1": s["L1"] * np.nan}, {}, "L1 lost 32 s .NaN"),
        (lambda s: s | {"L1": s["L1"] * 0}, {}, "L1 lost 32 s .zero-filled"),
        (lambda s: s | {"L1": s["L1"] * 0 + 1}, {}, "L1 lost 32 s .no noise"),
        (lambda s: s | {"L1": s["L1"].value}, {}, "L1 must be a gwpy TimeSeries"),
        (dict, {"f_high": 600}, "Nyquist"),
        (dict, {"f_low": 300}, "below f_high"),
        (dict, {"segment_duration": 0.3}, "whole number"),
        (dict, {"noise": "locl"}, "Did you mean 'local'"),
        (dict, {"noise": {"H1": 1.0}}, "no entry for L1"),
    ],
)
def test_refusals_name_the_cause(change, options, cause):
    with pytest.raises(InputError, match=cause):
        compute_spectra(change(noise(8, 32)), **options)
