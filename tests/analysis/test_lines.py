"""Lines that two detectors share are named and notched; noise and true signals raise no alarm."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from gwpy.timeseries import TimeSeries
from typer.testing import CliRunner

import gwpopcorn as gp
from gwpopcorn.analysis.line_finder import LineFinder
from gwpopcorn.cli import app
from gwpopcorn.io.netcdf import load_spectra
from gwpopcorn.io.segment_lists import read_notches

RATE, GPS, ASD = 256, 1_000_000_000, 1e-22
OPTIONS = {"f_high": 100, "colocated": True, "noise": "white"}
COMB = np.arange(20.0, 100)


def strain(frequencies=(), power=0.0, n=512, phase=0.0, detectors=("H1", "L1"), start=GPS):
    """White noise, and shared lines that each have `power` times a 4 s Fourier bin's noise."""
    rng, t = np.random.default_rng(start), np.arange(40 * RATE) / RATE
    series = {}
    for k, name in enumerate(detectors):
        values = np.sqrt(RATE / 2) * rng.standard_normal(n * 4 * RATE)
        tones = sum(np.sin(2 * np.pi * f * t + f**2 + k * phase * f) for f in frequencies)
        values += np.sqrt(power / 2) * np.resize(tones, len(values))
        series[name] = TimeSeries(ASD * values, t0=start, sample_rate=RATE)
    return series


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.PopcornWarning)
        return function(*args, **options)


def search(spectra, method="ssc"):
    return quietly(gp.search, spectra, method)


def names(result):
    return result["line_name"].values.tolist() if "line_name" in result else []


def suspect(result):
    return any("coherent" in text for text in json.loads(result.attrs["failed_checks"]))


def fine(result):
    return result.isel(coherence_bin=result["coherence_width"].values == 0.25)


@pytest.fixture(scope="module")
def combed():
    return gp.compute_spectra(strain(COMB, 0.3), **OPTIONS)


def test_the_coherence_is_that_of_a_direct_fourier_transform():
    data = strain([30], 1, n=75, detectors=("H1", "L1", "V1"), start=GPS + 20)
    found = fine(search(gp.compute_spectra(data, notches=[(40, 41)], **OPTIONS)))
    x, y = (np.fft.rfft(data[name].value.reshape(75, -1)) for name in ("H1", "V1"))
    c = (x.conj() * y)[:, (found["coherence_frequency"].values * 4).astype(int)]
    direct = np.abs(c.sum(axis=0)) / np.sqrt(75 * np.sum(np.abs(c) ** 2, axis=0))
    assert len(direct) == 320 - 5
    values = found["coherence"].sel(coherence_baseline="H1-V1") ** 0.5
    np.testing.assert_allclose(values, direct, atol=0.005)


@pytest.mark.parametrize(
    ("frequencies", "power", "phase", "name", "settings"),
    [
        ([30], 1, 0, "line at 30.0", {}),
        ([30.1], 5, 0.05, "line at 30.1", {"noise": "local"}),
        (COMB, 0.05, 0, "spacing 1 Hz", {}),  # no tooth is above 1.2 sigma
        (COMB + 0.5, 0.1, 1, "spacing 1 Hz", {}),
        (np.arange(20, 100, 0.5), 0.5, 0, "spacing 0.5 Hz", {}),
        (np.arange(20.3, 100, 3.3), 0.5, 0, "spacing 3.3", {}),
        (COMB, 0.3, 0, "spacing 1 Hz", {"segment_duration": 8, "coarse_grain": 24}),
        (COMB, 0.3, 0, "spacing 1 Hz", {"coarse_grain": 1}),
    ],
)
def test_lines_are_named_and_their_notches_remove_the_bias(
    frequencies, power, phase, name, settings, tmp_path
):
    data, options = strain(frequencies, power, phase=phase), OPTIONS | settings
    result = search(gp.compute_spectra(data, **options))
    assert suspect(result)
    assert [name in each for each in names(result)] == [True]
    gp.write_notches(result, path := tmp_path / "notches.txt")
    again, clean = (
        search(gp.compute_spectra(x, notches=path, **options)) for x in (data, strain())
    )
    assert not names(again)
    assert abs(again.point_estimate - clean.point_estimate) < clean.sigma
    gp.write_notches(again, second := tmp_path / "second.txt")
    np.testing.assert_array_equal(read_notches(second), read_notches(path))


def test_ssi_is_suspect_too_and_the_report_shows_the_list(combed, tmp_path):
    result = quietly(gp.search, combed, form="reduced")
    assert suspect(result)
    gp.save(result, tmp_path / "result.nc")
    gp.write_report(gp.load(tmp_path / "result.nc"), tmp_path / "report.html")
    assert "20.9, 21.1, H1-L1 comb of spacing 1 Hz" in (tmp_path / "report.html").read_text()


def test_the_command_writes_the_list_beside_its_output(combed, tmp_path):
    gp.save(combed, tmp_path / "spectra.nc")
    words = ["search", f"{tmp_path}/spectra.nc", "--method", "ssc", "-o", f"{tmp_path}/result.nc"]
    assert quietly(CliRunner().invoke, app, words).exit_code == 0
    np.testing.assert_allclose(read_notches(tmp_path / "result.notches.txt").mean(axis=1), COMB)


def test_a_line_with_no_weight_is_a_plain_warning():
    result = search(gp.compute_spectra(strain([95], 0.5), **OPTIONS))
    assert names(result)
    assert not suspect(result)


def test_coarse_bins_show_a_strong_line():
    spectra = gp.compute_spectra(strain([41], 4), **OPTIONS)
    result = search(spectra.drop_vars(["fine_cross_power", "fine_group", "fine_group_size"]))
    assert names(result) == ["H1-L1 line within 2 Hz of 41.88 Hz"]


@pytest.mark.parametrize("scenario", ["chirps", "stochastic-bursts"])
@pytest.mark.parametrize(("duty_cycle", "colocated"), [(1, True), (1, False), (0.01, True)])
def test_a_loud_background_is_no_line(scenario, duty_cycle, colocated):
    data, _ = gp.simulate_strain(scenario, 200, duty_cycle, 1000, seed=1, colocated=colocated)
    spectra = quietly(gp.compute_spectra, data, coarse_grain=64, colocated=colocated)
    assert not names(search(spectra))
    assert not names(search(spectra.drop_vars("fine_group")))


def test_gaussian_noise_seldom_passes_the_thresholds():
    rng, frequency, ones = np.random.default_rng(1), 20 + np.arange(120) / 4, np.ones(120)
    means = rng.standard_normal((100, 120, 2)) @ [1, 1j] / np.sqrt(2)
    assert sum(bool(LineFinder(frequency, 0.25, x, ones, ones).find(0.1)) for x in means) <= 10


def test_joined_spectra_and_combined_results_add_their_sums(tmp_path):
    parts = [
        gp.compute_spectra(strain([30], 0.4, n=60, start=GPS + 400 * k), **OPTIONS)
        for k in range(6)
    ]
    jobs = [search(part) for part in parts]
    total = quietly(gp.combine, jobs)
    assert sum(map(suspect, jobs)) < 3
    assert names(total)
    paths = [tmp_path / f"{k}.nc" for k in range(6)]
    for part, path in zip(parts, paths, strict=True):
        gp.save(part, path)
    every = xr.concat(parts[::-1], "segment", data_vars="all")
    for joined in (every, every.chunk(segment=50), load_spectra(paths)):
        np.testing.assert_allclose(search(joined)["coherence"], total["coherence"], atol=1e-9)


def test_a_selection_never_uses_the_sums_of_other_data(combed):
    clean = gp.compute_spectra(strain(start=GPS + 4096), **OPTIONS)
    joined = xr.concat([combed, clean], "segment", data_vars="all")
    assert names(search(joined))
    later = search(joined.isel(segment=slice(515, None)))
    assert not names(later)
    assert (fine(later)["coherence_count"] == 512 - 32).all()
    band = fine(search(combed.sel(frequency=slice(40, 60))))
    assert band["coherence_frequency"].values[[0, -1]].tolist() == [40, 59.75]
    swapped = combed.assign(cross_power=combed.cross_power.copy(data=clean.cross_power.values))
    for changed in (combed.isel(segment=slice(None, None, 2)), swapped):
        result = search(changed)
        assert "unavailable for 100%" in result.attrs["warnings"]
        assert not fine(result).sizes["coherence_bin"]


@pytest.mark.parametrize(
    "files", ["gwosc_hdf5/*_4_V2-1126259446-32.hdf5", "gwpy_hdf5/?1-1126259494-128-4096Hz.hdf5"]
)
def test_real_mains_raise_no_alarm(real_data, files):
    assert not names(search(gp.compute_spectra(gp.read_strain(f"{real_data}/strain/{files}"))))


def test_a_line_that_cancels_in_the_total_is_still_in_its_notch_list(tmp_path):
    # Half a turn apart at 30 Hz.
    parts = [
        strain([30], 1, n=128, phase=turn * np.pi / 30, start=GPS + 1000 * turn) for turn in (0, 1)
    ]
    jobs = [search(gp.compute_spectra(part, **OPTIONS)) for part in parts]
    total = quietly(gp.combine, jobs)
    assert names(total) == ["H1-L1 line at 30.00 Hz in part of the data"]
    worst = sum(job.line_shift.item() for job in jobs) / np.sqrt(2)
    assert (total.line_shift.item(), suspect(total)) == (pytest.approx(worst), True)
    gp.write_notches(total, notches := tmp_path / "notches.txt")
    cured = [search(gp.compute_spectra(part, notches=notches, **OPTIONS)) for part in parts]
    assert not names(quietly(gp.combine, cured))
