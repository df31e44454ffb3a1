import json

import numpy as np
import pytest
import xarray as xr
from gwpy.segments import DataQualityFlag
from gwpy.timeseries import TimeSeries

from gwpopcorn import AnalyticChirp, InputError, PopcornWarning, compute_spectra, read_strain

GPS, RATE = 1_000_000_000, 1024


def psd(f):
    """A wall a million times the floor in amplitude, and a narrow line."""
    f = np.maximum(f, 8)
    return 1e-46 * (1 + (30 / f) ** 8 + (16 / f) ** 40 + 1e3 / (1 + ((f - 60) / 0.02) ** 2))


def noise(seed, seconds=96, detectors=("H1", "L1"), start=GPS):
    n = (seconds + 8) * RATE
    white = np.fft.rfft(np.random.default_rng(seed).standard_normal((len(detectors), n)))
    data = np.fft.irfft(white * np.sqrt(psd(np.fft.rfftfreq(n, 1 / RATE)) * RATE / 2))
    return {
        name: TimeSeries(values[: seconds * RATE], t0=start, sample_rate=RATE)
        for name, values in zip(detectors, data, strict=True)
    }


def add(series, shape, time, snr):
    """Return `series` with a transient of this optimal SNR, `time` seconds after its start."""
    f = np.fft.rfftfreq(len(series), 1 / RATE)
    h = shape(f) * np.exp(-2j * np.pi * f * time)
    h *= snr / np.sqrt(4 * f[1] * np.sum((abs(h) ** 2 / psd(f))[(f >= 20) & (f < 256)]))
    return TimeSeries(series.value + np.fft.irfft(h) * RATE, t0=series.t0, sample_rate=RATE)


def blip(f):
    return np.exp(-0.5 * (f / 70) ** 2)


def scattering(f):
    return np.exp(-0.5 * ((f - 26) / 0.7) ** 2)


def chirp(mass):
    def shape(f):
        f = np.maximum(f, 1)
        phase = 3 / 128 * (np.pi * mass * 4.925e-6 * f) ** (-5 / 3)
        return f ** (-7 / 6) * np.exp(-1j * phase) * np.interp(f, [15, 19, 200, 300], [0, 1, 1, 0])

    return shape


def level(spectra):
    return (spectra.auto_power / spectra.noise_power).mean("frequency")


def lost(spectra, seconds=96, start=GPS):
    assert spectra.seconds_used + sum(json.loads(spectra.seconds_dropped).values()) == seconds
    return sorted(set(range(0, seconds, 4)) - set(spectra.gps_start.values - start))


def assert_same_power(spectra, clean):
    """To half the scatter of a segment's power in the band."""
    clean = clean.isel(segment=np.isin(clean.gps_start, spectra.gps_start))
    change = ((spectra.auto_power - clean.auto_power) / clean.noise_power).mean("frequency")
    assert abs(change).max() < 0.5 / np.sqrt(944)


def test_notched_powers_are_plain_averages_of_the_other_fourier_bins():
    data = np.random.default_rng(0).standard_normal((2, 8, 4 * RATE))
    strain = {
        name: TimeSeries(x.ravel(), t0=GPS, sample_rate=RATE)
        for name, x in zip(["H1", "L1"], data, strict=True)
    }
    notches = [(5, 10), (20.2, 20.3), (59.9, 64.1), (100.01, 100.02), (255, np.inf)]
    spectra = compute_spectra(strain, noise="white", notches=notches)
    f = np.arange(80, 1024) / 4
    live = ~((f == 20.25) | ((f >= 60) & (f <= 64)) | (f == 100) | (f >= 255))
    groups = [k for k in ((np.arange(944) // 16 == g) & live for g in range(59)) if k.any()]
    d = np.fft.rfft(data)[..., 80:1024] / RATE
    assert spectra.n_averages.values.tolist() == [k.sum() for k in groups]
    np.testing.assert_allclose(spectra.frequency, [f[k].mean() for k in groups])
    cross = [(d[0].conj() * d[1])[:, k].mean(axis=1) / 2 for k in groups]
    np.testing.assert_allclose(spectra.cross_power[..., 0].T, cross)

    chirped = compute_spectra(
        strain, noise={"H1": 1, "L1": 1}, notches=notches, templates=AnalyticChirp()
    )
    h = AnalyticChirp().frequency_domain(f)[0]
    np.testing.assert_allclose(chirped.template_norm, np.sum(abs(h[live]) ** 2))


@pytest.mark.parametrize("known", [False, True])
def test_notches_leave_the_noise_level_right(known):
    f = np.arange(1, 512, 0.005)
    choice = dict.fromkeys(["H1", "L1"], (f, psd(f))) if known else "local"
    spectra = compute_spectra(noise(1, 512), noise=choice, notches=[(20, 22.6), (58, 65), (99, 99)])
    pull = (spectra.auto_power / spectra.noise_power - 1) * np.sqrt(spectra.n_averages)
    assert abs(pull.mean(["segment", "detector"])).max() < 4 / np.sqrt(256)
    assert pull.var() == pytest.approx(1, abs=0.05)
    truth = 1 / np.mean(1 / psd(np.arange(22.75, 24, 0.25)))
    assert spectra.noise_power.isel(frequency=0).mean() == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("choice", ["local", "stationary", "white"])
def test_excluded_samples_have_no_influence_at_all(choice):
    strain, flag = noise(2), DataQualityFlag(active=[(GPS + 20, GPS + 30)])
    cuts = {
        "keep": [(GPS + 8, np.inf)],
        "veto": {"l1": flag},
        "gates": {"H1": (GPS + 50, 0.2, 0.3)},
    }
    first = compute_spectra(strain, noise=choice, **cuts)
    strain["H1"].value[: 8 * RATE] = 1
    strain["L1"].value[20 * RATE : 30 * RATE] *= 1.3
    strain["H1"].value[int(49.5 * RATE) : int(50.5 * RATE)] = np.nan
    recorded = {name: json.loads(first.attrs[name]) for name in cuts}
    xr.testing.assert_identical(compute_spectra(strain, noise=choice, **recorded), first)
    assert lost(first) == [0, 4, 20, 24, 28, 48]
    reasons = {"outside the keep list": 8, "vetoed": 12, "gated": 4}
    assert json.loads(first.seconds_dropped) == reasons


def test_a_gate_does_not_ring_and_costs_only_its_detector():
    strain = noise(3, detectors=("H1", "L1", "V1"))
    clean = compute_spectra(strain)
    strain["H1"] = add(strain["H1"], blip, 43.7, 3000)
    ringing = level(compute_spectra(strain, autogate=False))
    assert ringing[11, 0] > 2
    gated = compute_spectra(strain, gates={"H1": [(GPS + 43.5, GPS + 44)]}, autogate=False)
    assert np.argwhere(~gated.observing.values).tolist() == [[10, 0]]
    assert_same_power(gated.drop_isel(segment=10), clean)


@pytest.mark.parametrize("snr", [70, 1000, 1e5])
def test_loud_glitches_are_gated_and_their_neighbours_are_clean(snr):
    # One is at the edge of a block of 256 s, and one at the edge of the data.
    strain = noise(4, 192, start=GPS - 96)
    clean = compute_spectra(strain)
    for name, time in [("H1", 95.6), ("L1", 40.5), ("L1", 190.7)]:
        strain[name] = add(strain[name], blip, time, snr)
    spectra = compute_spectra(strain)
    assert lost(spectra, 192, GPS - 96) == [40, 92, 188]
    assert json.loads(spectra.seconds_dropped) == {"loud glitches": 12}
    ((start, end),) = json.loads(spectra.auto_gates)["H1"]
    assert GPS - 1.5 < start < GPS - 0.4 < end <= GPS
    assert_same_power(spectra, clean)


@pytest.mark.parametrize("mass", [8, 26, 60])
@pytest.mark.parametrize("snrs", [(500, 400), (300, 12), (15, 2000)])
def test_loud_signals_are_kept(mass, snrs):
    strain = noise(5, 48)
    for name, delay, snr in zip(strain, (0, 0.01), snrs, strict=True):
        strain[name] = add(strain[name], chirp(mass), 26 + delay, snr)
    assert lost(compute_spectra(strain), 48) == []


@pytest.mark.parametrize(("snr", "fewest", "most"), [(0, 0, 2), (12, 19, 20)])
@pytest.mark.filterwarnings("ignore:used .*loud glitches")
def test_a_faint_copy_in_the_other_detector_saves_a_transient(snr, fewest, most):
    strain, times = noise(9, 248), range(10, 248, 12)
    for name, delay, own in [("H1", 0, 300), ("L1", 0.01, snr)]:
        one = add(0 * strain[name], chirp(8), delay, own).value
        strain[name].value[:] += sum(np.roll(one, time * RATE) for time in times)
    gone = lost(compute_spectra(strain), 248)
    assert fewest <= sum(time - 2 not in gone for time in times) <= most


def test_the_decision_ignores_whether_the_detectors_correlate():
    strain = noise(6, 48)
    strain = {"H1": add(strain["H1"], blip, 26, 200), "L1": add(strain["L1"], blip, 26, 20)}
    for sign in (1, -1):
        assert lost(compute_spectra(strain | {"L1": sign * strain["L1"]}), 48) == []


def test_scattered_light_does_not_vouch_for_a_blip():
    strain = noise(7, 48)
    strain = {"H1": add(strain["H1"], blip, 26, 200), "L1": add(strain["L1"], scattering, 26, 30)}
    assert lost(compute_spectra(strain), 48) == [24]


@pytest.mark.parametrize("event", ["GW190514", "GW191230"])
def test_real_glitches_are_gated(real_data, event):
    strain = read_strain((real_data / "strain/o2_o3").glob(f"[HL]*{event}*"))
    raw, gated = compute_spectra(strain, autogate=False), compute_spectra(strain)
    worst = level(raw).sel(detector="H1").argmax("segment")
    assert level(raw)[worst, 0] > 10
    ((start, end),) = json.loads(gated.auto_gates)["H1"]
    assert raw.gps_start[worst] <= start < end <= raw.gps_start[worst] + 4
    np.testing.assert_allclose(level(gated).sel(detector="H1"), 1, atol=4 / np.sqrt(944))


def test_gw150914_is_not_gated_at_the_lowest_threshold(real_data):
    strain = read_strain((real_data / "strain").glob("gwf/*LOSC*"))
    assert json.loads(compute_spectra(strain, autogate=15).auto_gates) == {"H1": [], "L1": []}


def test_a_list_named_for_one_detector_but_given_for_all_warns(tmp_path):
    (tmp_path / "H1-vetoes.txt").write_text(f"{GPS} {GPS + 4}")
    with pytest.warns(PopcornWarning, match="named for H1"):
        compute_spectra(noise(8, 32), veto=tmp_path / "H1-vetoes.txt")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"notches": (0, 300)}, "cover all"),
        ({"veto": {"HI": []}}, "Did you mean 'H1'"),
        ({"veto": 3}, "veto must be"),
        ({"keep": []}, "32 s .outside the keep list"),
        ({"veto": [(GPS, 4)]}, "ends before"),
        ({"autogate": True, "noise": "white"}, "needs whitened"),
        ({"autogate": 1}, "SNR of 15"),
    ],
)
def test_refusals_name_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        compute_spectra(noise(8, 32), **options)
