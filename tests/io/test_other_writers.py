"""What gwpy, PyCBC, LAL, bilby, pandas and xarray write is read, or else named."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pycbc.types
import pytest
import xarray as xr
from gwpy.frequencyseries import FrequencySeries
from gwpy.io.cache import write_cache
from gwpy.segments import DataQualityDict, DataQualityFlag, Segment, SegmentList
from gwpy.table import EventTable
from gwpy.timeseries import TimeSeries

import gwpopcorn as gp
from gwpopcorn.conditioning.cuts import Cuts
from gwpopcorn.io.catalogues import as_catalogue
from gwpopcorn.io.noise_curves import noise_curve
from gwpopcorn.io.segment_lists import as_notches, as_segments

GPS = 1_300_000_000
SPANS = [(GPS, GPS + 4.5), (GPS + 10, GPS + 12)]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def series(count=2048, rate=512, start=GPS):
    values = np.random.default_rng(count).normal(size=count) * 1e-21
    return TimeSeries(values, t0=start, sample_rate=rate, name="H1:STRAIN", channel="H1:STRAIN")


STRAIN_WRITERS = {
    "gwpy.gwf": lambda x, path: x.write(path),
    "gwpy.h5": lambda x, path: x.write(path),
    "gwpy.txt": lambda x, path: x.write(path),
    "gwpy.csv": lambda x, path: x.write(path),
    "pycbc.npy": lambda x, path: x.to_pycbc().save(path),
    "pycbc.txt": lambda x, path: x.to_pycbc().save(path),
    "pycbc.hdf": lambda x, path: x.to_pycbc().save(path),
    "table.csv": lambda x, path: pd.DataFrame({"time": x.times, "h": x.value}).to_csv(path),
    "array.csv": lambda x, path: pd.DataFrame(np.c_[x.times.value, x.value]).to_csv(path),
    "series.csv": lambda x, path: pd.Series(x.value, x.times.value).to_csv(path),
}


@pytest.mark.parametrize("name", STRAIN_WRITERS)
@pytest.mark.parametrize(
    ("count", "rate", "start"),
    [(16385, 4096, GPS), (16387, 4096, GPS), (20_000, 100, GPS + 0.15), (30_001, 5000, GPS)],
)
def test_strain(name, count, rate, start):
    STRAIN_WRITERS[name](given := series(count, rate, start), f"H1-{name}")
    found = gp.read_strain(f"H1-{name}")["H1"]
    np.testing.assert_allclose(found.value, given.value, rtol=1e-15)
    assert found.sample_rate.value == pytest.approx(rate, rel=1e-12)
    assert found.t0.value == pytest.approx(start, abs=1e-6)


@pytest.mark.parametrize("layout", ["H1/{start}", "stretch_{start}"])
def test_a_dataset_for_each_stretch(layout):
    with h5py.File("background.hdf", "w") as file:
        for start in (GPS, GPS + 100):
            data = file.create_dataset(layout.format(start=start), data=series().value)
            data.attrs.update(start_time=start, delta_t=1 / 512)
            data.attrs.update({} if "H1" in layout else {"channel": "H1:STRAIN"})
    assert [x.t0.value for x in gp.read_strain("background.hdf")["H1"]] == [GPS, GPS + 100]


@pytest.mark.parametrize("layout", [None, "lal", "ffl", "entries"])
def test_lists_of_frames(tmp_path, layout):
    from lal.utils import CacheEntry

    paths = [str(tmp_path / f"H-H1_TEST-{start}-4.gwf") for start in (GPS, GPS + 4)]
    for index, path in enumerate(paths):
        series(start=GPS + 4 * index).write(path)
    given = list(map(CacheEntry.from_T050017, paths)) if layout == "entries" else "frames.txt"
    if layout != "entries":
        write_cache(paths, given, format=layout)
    assert gp.read_strain(given)["H1"].duration.value == 8


def flag(name="H1:TEST:1", spans=SPANS):
    return DataQualityFlag(name, active=spans, known=[(GPS - 100, GPS + 100)])


SEGMENT_WRITERS = {
    "flag.xml": lambda path: flag().write(path, format="ligolw"),
    "flag.xml.gz": lambda path: flag().write(path, format="ligolw"),
    "flag.h5": lambda path: flag().write(path),
    "flag.json": lambda path: flag().write(path),
    "list.h5": lambda path: SegmentList(map(Segment, SPANS)).write(path, path="vetoes"),
    "list.txt": lambda path: SegmentList(map(Segment, SPANS)).write(path, format="segwizard"),
    "table.csv": lambda path: pd.DataFrame(SPANS, columns=["start", "end"]).to_csv(path),
    "array.csv": lambda path: pd.DataFrame(SPANS).to_csv(path),
}


@pytest.mark.parametrize("name", SEGMENT_WRITERS)
def test_flags_and_segments(name):
    SEGMENT_WRITERS[name](name)
    np.testing.assert_array_equal(as_segments(name, "veto"), SPANS)


@pytest.mark.parametrize("name", ["flags.xml", "flags.h5"])
def test_a_file_of_several_detectors_flags_gives_each_its_own(name):
    own = {"H1:A:1": SPANS[:1], "L1:A:1": SPANS[1:], "V1:A:1": SPANS}
    DataQualityDict({x: flag(x, spans) for x, spans in own.items()}).write(
        name, format="ligolw" if "xml" in name else "hdf5"
    )
    removed = Cuts.of(["H1", "L1"], None, name, None, {}).removed["veto"]
    np.testing.assert_array_equal([removed["H1"][0], *removed["L1"]], SPANS)


def test_a_table_of_segments_in_memory():
    table = pd.DataFrame(SPANS, columns=["start", "end"]).assign(note="glitch")
    np.testing.assert_array_equal(as_segments(table, "veto"), SPANS)


def test_a_notch_may_be_described_by_a_number(tmp_path):
    (tmp_path / "notches.txt").write_text("59.9 , 60.1 , 60 Hz mains\n119.9, 120.1, 2 x mains\n")
    assert as_notches("notches.txt", "notches").tolist() == [[59.9, 60.1], [119.9, 120.1]]


FREQUENCY = np.arange(513.0)
PSD = 1e-46 * (1 + FREQUENCY / 100)


def scaled_by_pycbc(path):
    pycbc.types.FrequencySeries(PSD * 2.0**138, 1).save(path, group="H1/psds/0")
    pycbc.types.FrequencySeries(PSD * 9, 1).save(path, group="L1/psds/0")
    with h5py.File(path, "a") as file:
        file.attrs["dynamic_range_factor"] = 2.0**69


CURVE_WRITERS = {
    **dict.fromkeys(
        ["pycbc.hdf", "pycbc.npy", "pycbc.txt", "pycbc.xml.gz"],
        lambda path: pycbc.types.FrequencySeries(PSD, 1).save(path, ifo="H1"),
    ),
    **dict.fromkeys(
        ["gwpy.h5", "gwpy.txt", "gwpy.csv"],
        lambda path: FrequencySeries(PSD**0.5, df=1, name="H1:ASD").write(path),
    ),
    "pipeline.hdf": scaled_by_pycbc,
    "table.csv": lambda path: pd.DataFrame({"f": FREQUENCY, "psd": PSD}).to_csv(path),
    "series.csv": lambda path: pd.Series(PSD, FREQUENCY).to_csv(path),
}


@pytest.mark.parametrize("name", CURVE_WRITERS)
def test_noise_curves(name):
    CURVE_WRITERS[name](name)
    assert noise_curve(name, "H1", 20, 256)(np.array(100.0)) / 2e-46 == pytest.approx(1)


def test_noise_curves_in_memory_and_by_name():
    lal_series = pycbc.types.FrequencySeries(PSD, 1).lal()
    for given in (pd.Series(PSD, FREQUENCY), np.c_[FREQUENCY, PSD], lal_series):
        assert noise_curve(given, "H1", 20, 256)(np.array(100.0)) / 2e-46 == pytest.approx(1)
    strain, _ = gp.simulate_strain("bbh", 8, 0, seed=1, noise_curve="Aplus")
    for noise in ("Aplus", {"H1": "Aplus", "L1": "Aplus"}):
        spectra = gp.compute_spectra(strain, noise=noise)
        assert (spectra.auto_power / spectra.noise_power).mean() == pytest.approx(1, abs=0.05)


TIMES = [GPS + 0.5, GPS + 100.25]
TIME_WRITERS = {
    "times.npy": lambda path: np.save(path, TIMES),
    "events.h5": lambda path: EventTable({"time": TIMES}).write(path, path="events"),
    "events.fits": lambda path: EventTable({"time": TIMES}).write(path),
    "events.ecsv": lambda path: EventTable({"time": TIMES, "snr": [9, 9]}).write(path),
    "table.csv": lambda path: pd.DataFrame({"gps": TIMES}).to_csv(path),
    "series.csv": lambda path: pd.Series(TIMES).to_csv(path),
}


@pytest.mark.parametrize("name", TIME_WRITERS)
def test_times(name):
    TIME_WRITERS[name](name)
    assert as_catalogue(name).gps.tolist() == TIMES


def test_times_as_dates():
    from astropy.time import Time

    for given in (["2015-09-14T09:50:45"], Time([1126259462], format="gps").utc):
        assert as_catalogue(given).gps.tolist() == pytest.approx([1126259462], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "write", "kind"),
    [
        ("H1.wav", lambda path: series().write(path), "WAV audio"),
        (
            "H1.pkl",
            lambda path: pd.to_pickle(series(), path, protocol=pickle.HIGHEST_PROTOCOL),
            "pickle",
        ),
        ("H1.npz", lambda path: np.savez(path, strain=series().value), "zip archive"),
    ],
)
def test_a_format_that_is_not_read_is_named(name, write, kind):
    write(name)
    readers = [gp.read_strain, gp.load, as_catalogue, lambda x: as_segments(x, "veto")]
    for read in [*readers, lambda x: noise_curve(x, "H1", 20, 256), lambda x: as_notches(x, "")]:
        with pytest.raises(gp.InputError, match=f"{name} is .*{kind}, which is not read"):
            read(name)


@pytest.mark.parametrize("text", ["1300000000-1300000004", "59,61", "59:61Hz", "59:", "59 to 61"])
def test_a_mistyped_interval_is_not_a_missing_file(text):
    with pytest.raises(gp.InputError, match="is not an interval"):
        as_notches(text, "notches")


@pytest.mark.parametrize("options", [{}, {"chunks": {"segment": 16}}])
def test_spectra_that_plain_xarray_opened(options):
    spectra = gp.compute_spectra(gp.simulate_strain("bbh", 40, 0, seed=1)[0])
    gp.save(spectra, "spectra.nc")
    with xr.open_dataset("spectra.nc", **options) as opened:
        result = gp.search(opened)
        gp.save(opened, "again.nc")
        gp.plot_spectra(opened)
    assert result.ln_bayes_factor == gp.search(spectra).ln_bayes_factor
    xr.testing.assert_equal(gp.load("again.nc"), spectra)
    gp.save(result, "result.nc")
    with xr.open_dataset("result.nc") as opened:
        assert gp.sample_posterior(opened, 5, 1).equals(gp.sample_posterior(result, 5, 1))
        assert gp.combine([opened]).n_segments == 40


def test_load_joins_a_list_and_save_refuses_a_web_page():
    spectra = gp.simulate("chirps", 20, seed=1)
    for index in (0, 1):
        gp.save(spectra.isel(segment=slice(10 * index, 10 * index + 10)), f"{index}.nc")
    for chunks in (None, 4):
        xr.testing.assert_equal(gp.load(["0.nc", "1.nc"], chunks).cross_power, spectra.cross_power)
    with pytest.raises(gp.InputError, match=r"end its name in \.nc"):
        gp.save(spectra, "spectra.html")
