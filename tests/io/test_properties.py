"""Facts that hold for any input: of alignment, of saving, and of the text parsers."""

from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import gwpopcorn as gp
from gwpopcorn.conditioning.segment_grid import finite_runs, own_segments
from gwpopcorn.io.noise_curves import noise_curve
from gwpopcorn.io.segment_lists import read_gates, read_notches, read_segments
from gwpopcorn.strain.stretches import Stretch, join

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@SEEDED
@given(
    start=st.floats(1e9, 1.5e9),
    rate=st.sampled_from([8, 55, 100, 1024]),
    duration=st.sampled_from([1, 2, 4]),
    pieces=st.lists(st.tuples(st.floats(0, 30), st.floats(1, 20)), min_size=1, max_size=5),
)
def test_no_sample_is_lost_or_doubled(start, rate, duration, pieces):
    # Each sample is its own index, and the pieces overlap, adjoin or leave gaps.
    spans = [np.arange(int(at * rate), int((at + length) * rate)) for at, length in pieces]
    stretches = join(Stretch(start + x[0] / rate, rate, x.astype(float), "") for x in spans)
    present = np.unique(np.concatenate(spans))
    np.testing.assert_array_equal(np.concatenate([x.values for x in stretches]), present)

    size, block = rate * duration, range(int(start // duration) - 1, int(start // duration) + 60)
    numbers = []
    for run in finite_runs(stretches, block, duration, margin=0):
        used = run.values[run.first :][: len(run.segments) * size].reshape(-1, size)
        assert len(used) == len(run.segments)
        assert (np.diff(used.ravel()) == 1).all()
        assert abs(run.delay) <= 0.5 / rate + 1e-6
        late = start - np.array(run.segments) * duration + used[:, 0] / rate
        np.testing.assert_allclose(late, run.delay, rtol=0, atol=1e-6)
        numbers += run.segments
    assert numbers == sorted(set(numbers)) == own_segments(stretches, duration).tolist()
    for number in set(block) - set(numbers):
        nearest = (number * duration - start) * rate
        wanted = np.arange(round(nearest - 0.01), round(nearest + 0.01) + size)
        assert not np.isin(wanted, present).all()


@settings(SEEDED, max_examples=12)
@given(
    shape=st.tuples(st.integers(1, 5), st.integers(1, 4)),
    scale=st.floats(1e-60, 1e10),
    order=st.permutations(["segment", "frequency", "detector", "baseline"]),
    note=st.text(st.characters(categories=["L", "N", "P"]), max_size=20),
)
def test_saved_spectra_come_back_identical(folder, shape, scale, order, note):
    rng = np.random.default_rng(0)
    auto = scale * rng.uniform(1, 2, (*shape, 2))
    cross = scale * np.exp(1j * rng.uniform(0, 6, (*shape, 1)))
    spectra = xr.Dataset(
        {
            "auto_power": (("segment", "frequency", "detector"), auto),
            "cross_power": (("segment", "frequency", "baseline"), cross),
            "noise_power": (("frequency", "detector"), auto[0]),
            "n_averages": ("frequency", np.full(shape[1], 16)),
        },
        {
            "gps_start": ("segment", 1e9 + 4 * np.arange(shape[0])),
            "frequency": 22.0 + 4 * np.arange(shape[1]),
            "detector": ["H1", "L1"],
            "baseline": ["H1-L1"],
        },
        {"schema_version": 1, "segment_duration": 4.0, "frequency_resolution": 4.0, "colocated": 0},
    ).transpose(*order)
    gp.save(spectra.assign_attrs(note=note), folder / "a.nc")
    xr.testing.assert_identical(gp.load(folder / "a.nc"), spectra.assign_attrs(note=note))


FIELDS = ["0", "1", "2", "-3", "20.5", "300", "1,5", "1e-23", "1e999", "nan", "1e9", "H1", "#", '"']
HEADERS = [
    "",
    "# for H1\n# This file has 2 samples per second\n# starting GPS 1000000000 duration 1\n",
    "# This file has 1e400 samples per second\n# starting GPS 1.2.3 duration 0\n",
    "H H1 0 1 file://",
    "freqsToRemove 1,2\nnBinsToRemove ",
    '{"segments": [[',
]
TEXTS = st.builds(
    lambda header, separator, rows: header + "\n".join(separator.join(row) for row in rows),
    st.sampled_from(HEADERS),
    st.sampled_from([" ", ",", ";", "\t"]),
    st.integers(1, 4).flatmap(
        lambda n: st.lists(st.lists(st.sampled_from(FIELDS), min_size=n, max_size=n), max_size=4)
    ),
)


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@settings(SEEDED, max_examples=200)
@given(st.builds(str.encode, TEXTS | st.text(), st.sampled_from(["utf-8", "utf-16"])) | st.binary())
def test_a_parser_gives_a_value_or_the_projects_error(folder, content):
    (path := folder / "H1.txt").write_bytes(content)
    for read in (read_notches, read_segments, read_gates):
        with suppress(gp.InputError):
            intervals = read(path)
            assert (intervals[:, 0] <= intervals[:, 1]).all()
    with suppress(gp.InputError):
        assert (noise_curve(path, "H1", 2, 20).psd > 0).all()
    with suppress(gp.InputError):
        assert len(gp.read_strain(path, lazy=False)["H1"])
