"""The flags of S5 and S6, whose injection bits are set during an injection."""

import h5py
import numpy as np
import pytest
from gwpy.timeseries import TimeSeries, TimeSeriesDict

import gwpopcorn as gp

START = 959344640
INJECTIONS = ["HW", "HW_CBC", "HW_BURST", "HW_CW", "HW_STOCH"]
QUALITY = ["DATA", "CBCHIGH_CAT1", "CBCHIGH_CAT2", "CBCLOW_CAT1"]
# By second: clean; CBC; burst; continuous waves; stochastic; of no stated kind; CBC and continuous
# waves; then a failure of CBCHIGH_CAT1, CBCHIGH_CAT2 and CBCLOW_CAT1.
INJ = np.array([0, 3, 5, 9, 17, 1, 11, 0, 0, 0], "i4")
DQ = np.array([15] * 7 + [13, 11, 7], "i4")
STRAIN = np.random.default_rng(0).normal(size=10 * 64)


def failed(path, flags=None):
    return np.flatnonzero(np.isnan(gp.read_strain(path, flags=flags)["H1"].value[::64])).tolist()


@pytest.mark.parametrize(
    ("flags", "seconds"),
    [
        (None, [1, 2, 4, 5, 6, 7, 9]),
        ("HW_CBC", [1, 6]),
        ("NO_CBC_HW_INJ", [1, 6]),
        ("HW", [1, 2, 3, 4, 5, 6]),
        ("default,CBC_CAT2,NO_CW_HW_INJ", list(range(1, 10))),
        ("none", []),
    ],
)
def test_hdf5(tmp_path, flags, seconds):
    with h5py.File(path := tmp_path / "H-H1_LOSC_4_V1.hdf5", "w") as file:
        file["strain/Strain"] = STRAIN
        file["strain/Strain"].attrs.update(Xstart=START, Xspacing=1 / 64, Xunits="second")
        file["quality/simple/DQmask"], file["quality/injections/Injmask"] = DQ, INJ
        file["quality/simple/DQShortnames"] = np.array(QUALITY, "S")
        file["quality/injections/InjShortnames"] = np.array(INJECTIONS, "S")
    assert failed(path, flags) == seconds


def test_frames_that_do_not_name_their_bits(tmp_path):
    channels = {"STRAIN": (STRAIN, 64), "DQMASK": (DQ, 1), "INJMASK": (INJ, 1)}
    TimeSeriesDict(
        {
            (name := f"H1:LOSC-{kind}"): TimeSeries(x, t0=START, sample_rate=rate, name=name)
            for kind, (x, rate) in channels.items()
        }
    ).write(path := tmp_path / "H-H1_LOSC_4_V1.gwf")
    with pytest.warns(gp.PopcornWarning, match="S5 or S6"):
        assert failed(path) == [1, 2, 4, 5, 6, 7]
