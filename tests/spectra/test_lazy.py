"""Strain that stays in its files, and spectra that stay on disk, give the usual answers."""

import json
import os
from collections import Counter

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from gwpy.timeseries import TimeSeries

import gwpopcorn as gp
from gwpopcorn.spectra import compute, powers, variables
from gwpopcorn.strain import read
from gwpopcorn.strain.gwf import write_frames

# The files have gaps and NaN on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:used 4964 s of data and dropped")

GPS, RATE = 1_000_000_000, 128
BAND = {"f_low": 10, "f_high": 40}
CUTS = {"gates": {"H1": [(GPS + 250.5, GPS + 251)]}, "veto": [(GPS + 1700, GPS + 1712)]}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Files that end anywhere, overlap and leave gaps, with an offset grid, a NaN and a glitch."""
    folder, rng, paths = tmp_path_factory.mktemp("strain"), np.random.default_rng(0), []
    layouts = {
        "H1": (0, [(0, 511.5), (511.5, 513), (513, 1300), (1200, 2100), (2300, 5200)]),
        "L1": (0.3 / RATE, [(3, 1024), (1024, 4300.25), (4310, 5300)]),
        "V1": (0, [(700, 1500)]),
    }
    for name, (offset, spans) in layouts.items():
        values = 1e-21 * rng.standard_normal(5300 * RATE)
        if name == "H1":
            values[766 * RATE] = 1e-18
            values[3000 * RATE] = np.nan
        for i, (start, end) in enumerate(spans):
            own = values[int(start * RATE) : int(end * RATE)]
            series = TimeSeries(own, t0=GPS + start + offset, sample_rate=RATE, name=f"{name}:X")
            if i % 2 or offset:
                paths.append(folder / f"{name}-{i}.h5")
                series.write(paths[-1], compression=None)
            else:
                paths += write_frames({name: series}, folder)
    return paths


@pytest.fixture(scope="module")
def expected(files):
    return gp.compute_spectra(gp.read_strain(files), **BAND, **CUTS)


def from_files(files, **options):
    return gp.compute_spectra(gp.read_strain(files, lazy=True), **BAND, **CUTS, **options)


def test_lazy_strain_gives_the_same_spectra_and_series(files, expected):
    assert json.loads(expected.attrs["auto_gates"])["H1"]
    xr.testing.assert_identical(from_files(files), expected)
    lazy, eager = gp.read_strain(files, lazy=True), gp.read_strain(files)
    assert list(lazy) == list(eager)
    assert isinstance(lazy["V1"], TimeSeries)
    np.testing.assert_array_equal(lazy["V1"].value, eager["V1"].value)


@pytest.mark.parametrize("noise", ["local", "stationary", "white"])
def test_spectra_kept_on_disk_match_those_in_memory(noise, files, monkeypatch, tmp_path):
    options = {"noise": noise, "templates": gp.AnalyticChirp(30, 30)}
    whole = gp.compute_spectra(gp.read_strain(files), **BAND, **CUTS, **options)
    monkeypatch.setattr(compute, "LARGEST_IN_MEMORY", 0)
    xr.testing.assert_identical(from_files(files, output=tmp_path / "a.nc", **options), whole)
    assert list(tmp_path.iterdir()) == [tmp_path / "a.nc"]
    # Pieces much shorter than the reach of the noise estimate.
    monkeypatch.setattr(variables, "_VALUES", 200)
    streamed = from_files(files, **options)
    assert streamed.auto_power.chunks
    # The stand-in for an absent detector's noise comes from one piece.
    streamed, whole = (x.compute().where(x.observing.compute(), 0) for x in (streamed, whole))
    for name in ("auto_power", "cross_power", "noise_power", "template_norm"):
        np.testing.assert_allclose(streamed[name], whole[name], rtol=1e-12)
    snr = [x.template_overlap / np.sqrt(x.template_norm) for x in (streamed, whole)]
    np.testing.assert_allclose(*snr, rtol=0, atol=1e-12)


def test_unfiltered_powers_do_not_depend_on_the_route(files):
    both = [path for path in files if "L1" not in path.name]
    spectra = from_files(both, noise="white")
    xr.testing.assert_identical(
        spectra, gp.compute_spectra(gp.read_strain(both), **BAND, **CUTS, noise="white")
    )


def test_a_file_is_opened_once_by_each_task_that_needs_it(files, monkeypatch):
    strain, opened, original = gp.read_strain(files, lazy=True), Counter(), read.open_strain_file
    monkeypatch.setattr(read, "open_strain_file", lambda x, y: opened.update([x]) or original(x, y))
    with dask.config.set(scheduler="synchronous"):
        gp.compute_spectra(strain, **BAND, **CUTS)
    assert max(opened.values()) <= 2


def test_a_run_resumes_and_notices_a_changed_file(files, expected, monkeypatch, tmp_path):
    from_files(files, checkpoint=tmp_path)
    saved = sorted(tmp_path.iterdir())
    assert len(saved) > 1
    calls, original = [], powers._PowersTask.__call__
    monkeypatch.setattr(powers._PowersTask, "__call__", lambda *x: calls.append(1) or original(*x))
    saved[0].unlink()
    xr.testing.assert_identical(from_files(files, checkpoint=tmp_path), expected)
    assert len(calls) == 1

    stale = gp.read_strain(files, lazy=True)
    os.utime(files[0], (1, 1))
    from_files(files, checkpoint=tmp_path)
    assert len(calls) == 2
    with pytest.raises(gp.InputError, match=f"{files[0].name} has changed"):
        gp.compute_spectra(stale, **BAND)


def test_worker_processes_give_the_same_spectra_and_files(files, expected, tmp_path):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        spectra = from_files(files, output=tmp_path / "a.nc")
        xr.testing.assert_identical(spectra.compute(), expected)
        gp.save(gp.load(tmp_path / "a.nc", chunks=300), tmp_path / "b.nc")
    xr.testing.assert_identical(gp.load(tmp_path / "b.nc"), expected)
