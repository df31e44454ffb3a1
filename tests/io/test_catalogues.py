import json

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import gwpopcorn as gp
from gwpopcorn.io.catalogues import as_catalogue

GPS, SNR = [1000000100.4, 1000000900.7], [21.5, 8.25]
CSV = 'name,version,GPS,note,snr\nB,1,1000000900.7,"x, y",8.25\nA,1,1000000100.4,,21.5\n'
PORTAL = {
    "events": {
        "A-v1": {"version": 1, "GPS": 1000000100.3, "network_matched_filter_snr": 30},
        "A-v2": {"version": 2, "GPS": 1000000100.4, "network_matched_filter_snr": 21.5},
        "A-v3": {"version": 3, "GPS": 1000000100.5, "network_matched_filter_snr": None},
        "B-v1": {"version": 1, "GPS": 1000000900.7, "network_matched_filter_snr": 8.25},
    }
}
API = {
    "next": None,
    "results": [
        {"gps": gps, "default_parameters": [{"name": "network_matched_filter_snr", "best": snr}]}
        for gps, snr in zip(GPS, SNR, strict=True)
    ],
}


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        CSV + ",,,,\n",
        "\ufeff" + CSV.replace("\n", "\r\n"),
        "# GPS times of my events\nGPS;SNR\n1000000100.4;21.5\n\n1000000900.7;8.25\n",
        "gps   snr\n1000000100.4   21.5\n1000000900.7 8.25\n",
        json.dumps(PORTAL),
        json.dumps(API),
    ],
)
def test_a_catalogue_file_gives_each_event_once(text, tmp_path):
    (path := tmp_path / "events").write_bytes(text.encode())
    assert [column.tolist() for column in as_catalogue(path)] == [GPS, SNR]


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, Table])
def test_a_table_is_a_catalogue(kind):
    assert [x.tolist() for x in as_catalogue(kind({"GPS": GPS, "snr": SNR}))] == [GPS, SNR]


def test_times_alone_have_no_snr(tmp_path):
    (path := tmp_path / "times.txt").write_text("# GPS times\n1000000900.7\n1000000100.4\n")
    for given in (path, GPS, np.array(GPS)):
        gps, snr = as_catalogue(given)
        assert gps.tolist() == GPS
        assert np.isnan(snr).all()
    assert as_catalogue([]).gps.size == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("GPS,snr\n,9\n", "event 1: its GPS time is missing"),
        ("GPS,snr\n1e9,loud\n", "not a number"),
        ("GPS,snr\n1e9,9\n1e9\n", "event 2: it has 1 fields"),
        ("1000000100 1000000104\n", "line 1: .* not one number"),
        (json.dumps(API | {"next": "page=2"}), "one page"),
        (json.dumps(API)[:-9], "truncated"),
        ('{"segments": []}', "not a catalogue"),
    ],
)
def test_a_bad_catalogue_is_named(text, cause, tmp_path):
    (path := tmp_path / "bad.csv").write_text(text)
    with pytest.raises(gp.InputError, match=f"bad.csv.*{cause}"):
        as_catalogue(path)


def test_gwtc(real_data):
    gps, snr = as_catalogue(real_data / "catalogue" / "GWTC.csv")
    assert (len(gps), np.sum(snr < 9), gps[0]) == (90, 22, 1126259462.4)
