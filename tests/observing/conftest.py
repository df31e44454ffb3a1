import pytest
from mock_run import COUNT, END, EVENTS, INJECTION, LENGTH, MERGERS, OBSERVING, RATE, SMALL, START
from stand_in import StandIn, write_file

import gwpopcorn as gp
from gwpopcorn.observing import archive as retries
from gwpopcorn.report import page


@pytest.fixture(scope="session")
def strain_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strain")
    trio = ["H1", "L1", "V1"]
    noise, _ = gp.simulate_strain(
        "bbh", COUNT * LENGTH // 4, 0, seed=1, gps_start=START, detectors=trio
    )
    table = {"gps_time": MERGERS, "mass_1": 40, "mass_2": 35, "distance": 1500, "dec": 0.8}
    strain, _ = gp.inject(noise, table)
    for detector, series in strain.items():
        times = OBSERVING.get(detector, [(START + 2 * LENGTH, END)])
        for index, values in enumerate(series.value.reshape(COUNT, -1)):
            injected = [(START + 40, START + 44)]
            write_file(folder, detector, START + LENGTH * index, values, RATE, times, injected)
    return folder


@pytest.fixture(autouse=True)
def _blank_pictures(monkeypatch):
    """Rendering takes half of a small run's time. The runs that several tests share still do it."""
    monkeypatch.setattr(page, "png", lambda *_, **__: b"")


@pytest.fixture
def archive(strain_folder, monkeypatch):
    monkeypatch.setattr(retries, "WAITS", (0.01,) * 6)
    files = [(detector, START + LENGTH * i, LENGTH) for detector in OBSERVING for i in range(COUNT)]
    with StandIn("O9", OBSERVING, files, strain_folder, EVENTS, most_rows=2) as server:
        yield server


@pytest.fixture(scope="session")
def from_disk(strain_folder, tmp_path_factory):
    """The folder and the results of the same files, searched with no archive."""
    folder = tmp_path_factory.mktemp("from_disk")
    options = {"resolved": [MERGERS[0] - 0.05], "veto": [INJECTION], **SMALL}
    return folder, gp.run("O9", folder, files=strain_folder, **options)
