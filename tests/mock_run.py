"""The mock observing run "O9": five files of each detector, two mergers, and its events."""

import pytest
from stand_in import file_name

import gwpopcorn as gp

# So few segments, two of them with loud mergers, scatter widely and leave the posteriors wide.
expected_warnings = pytest.mark.filterwarnings(
    "ignore:.*the segments' estimates scatter", "ignore:.*the posterior of .* leans on"
)

START, LENGTH, COUNT, RATE = 1_400_000_000 // 4096 * 4096, 128, 5, 512
END = START + LENGTH * COUNT
OBSERVING = {"H1": [(START, START + 300), (START + 330, END)], "L1": [(START + 20, END - LENGTH)]}
MERGERS = [START + 70.3, START + 200.7]
EVENTS = [
    {"name": "GW1", "gps": MERGERS[0] + 0.1, "version": 1, "catalog": "O4_Preliminary"},
    {"name": "GW1", "gps": MERGERS[0], "version": 2, "catalog": "GWTC-4"},
    {"name": "GW1", "gps": MERGERS[0] - 0.05, "version": 3, "catalog": "GWTC-5"},
    {"name": "trigger", "gps": START + 150.0, "version": 1, "catalog": "GWTC-4-marginal"},
    {"name": "blind_injection", "gps": START + 450.0, "version": 1, "catalog": "Old"},
]
SMALL = {"f_high": 84, "slides": 2, "population": gp.Cosmological()}
FLAGS = ["--f-high", "84", "--slides", "2", "--population", "cosmological"]


def name(detector, index):
    return file_name(detector, START + LENGTH * index, LENGTH)


INJECTION = (START + 386, START + 454)  # what the archive's blind injection vetoes
