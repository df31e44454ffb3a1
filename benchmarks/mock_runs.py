"""Long simulated runs, searched from strain: ``python benchmarks/mock_runs.py FOLDER [RUN...]``.

The noise has O4's measured spectrum. That and the glitches' shapes are from the folder of public
files that ``GWPOPCORN_TEST_DATA`` names. A run is made with each of several sets of glitches, on
the same noise and mergers. It is saved in pieces, with the mergers' observed SNRs, for
``unresolved.py``. Pieces that are there are kept, so several copies of this script can share the
work.
"""

import os
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from pycbc.filter import matched_filter
from pycbc.types import FrequencySeries, TimeSeries
from pycbc.waveform import get_fd_waveform
from scipy import fft, ndimage

import gwpopcorn as gp
from gwpopcorn.core.runner import Runner
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.dsi.templates import TemplateSet
from gwpopcorn.simulation.glitches import GLITCHES
from gwpopcorn.spectra.compute import compute_from_plan
from gwpopcorn.spectra.plan import SpectraPlan, SpectraSettings

DATA = Path(os.environ["GWPOPCORN_TEST_DATA"])
START, PIECE, RATE = 1_400_000_000, 4096, 512  # GPS, segments, and Hz
MEASURED = np.load(DATA / "noise/o4_measured_asd.npz")
NOISE = {name: (MEASURED["frequency"], MEASURED[name] ** 2) for name in ("H1", "L1")}
FITS = pd.read_csv(DATA / "glitches/fits_o3.csv")[["f0", "gamma", "phase"]].to_numpy()
# The subtraction was developed on the others.
UNSEEN = np.load(DATA / "glitches/whitened_o3.npz")["glitch"][1::2]

SIZE = 8 * RATE  # samples that hold a glitch
FREQUENCY = fft.rfftfreq(SIZE, 1 / RATE)
FADE = np.clip((FREQUENCY - 10) / 6, 0, 1) ** 2


def fitted(rng, asd):
    """A fit to a real glitch, or one time in four an arch of scattered light."""
    if rng.random() < 0.25:
        return fft.rfft(GLITCHES["scattering"].shape(rng, np.arange(SIZE) / RATE - 4))
    centre, gamma, phase = rng.choice(FITS)
    ln_size = -gamma / 2 * np.log(np.maximum(FREQUENCY, 1) / centre) ** 2
    return FADE * np.exp(ln_size + 1j * phase - 2j * np.pi * FREQUENCY * (4 + rng.random() / RATE))


def real(rng, asd):
    """A real glitch's whitened waveform, which has 1024 samples a second."""
    wave = rng.choice(UNSEEN)
    ramp = np.minimum(np.arange(len(wave)) / 100, 1)
    wave = np.pad(wave * ramp * ramp[::-1], SIZE - len(wave) // 2)
    return FADE * asd * fft.rfft(wave)[: len(FREQUENCY)]


def chirp(rng, asd):
    """One of the bank's own templates, as often as mergers match it."""
    bank = TemplateSet.default()
    wave = bank.waveforms[rng.choice(len(bank.weights), p=bank.weights)]
    wave = np.pad(wave.frequency_domain(FREQUENCY[80:])[0], (80, 0))
    return FADE * wave * np.exp(2j * np.pi * (rng.random() - FREQUENCY * (7 + rng.random() / RATE)))


@dataclass(frozen=True)
class Variant:
    """Glitches of some `shapes` at a mean `rate` in Hz, all in this `part` of each piece.

    They have SNRs above 4, with a number that falls as SNR^-2. Only these `pieces` are made.
    """

    shapes: tuple = ()
    rate: float = 0
    part: float = 1
    pieces: range = range(100)
    settings: DSISettings | str = "bank"

    def added_to(self, strain, rng):
        """Return a copy of `strain` with the glitches."""
        strain, band = {name: x.copy() for name, x in strain.items()}, slice(20 * 8, 256 * 8)
        for name, series in strain.items():
            smooth = ndimage.median_filter(MEASURED[name], 129)
            asd, values = np.interp(FREQUENCY, MEASURED["frequency"], smooth), series.value
            count, last = rng.poisson(self.rate * len(values) / RATE), len(values) - SIZE
            for first in (last * (0.5 + self.part * rng.random(count)) % last).astype(int):
                wave = rng.choice(self.shapes)(rng, asd)
                snr = np.linalg.norm((wave / asd)[band]) * np.sqrt(4 / (RATE * SIZE))
                values[first : first + SIZE] += fft.irfft(wave) * 4 / np.sqrt(rng.random()) / snr
        return strain


PRECESSING = {"approximant": "IMRPhenomXPHM", "spin_in_plane": 0.2}
# The number of pieces and of time slides, the simulation's settings, and the variants.
RUNS = {
    "dense": (
        20,
        0,
        {"merger_rate": 1500, "seed": 2201, "population": PRECESSING},
        {
            "clean": Variant(),
            "unsubtracted": Variant(pieces=range(8), settings=DSISettings(glitch_rounds=0)),
            "fits_0.03": Variant((fitted,), 0.03, pieces=range(0, 100, 2)),
            "real_0.03": Variant((real,), 0.03, pieces=range(1, 100, 2)),
            "fits_0.25": Variant((fitted,), 0.25),
            "real_0.25": Variant((real,), 0.25),
        },
    ),
    "noise": (
        6,
        41,
        {"merger_rate": 0, "seed": 2202},
        {
            "glitches": Variant((fitted, real), 0.25),
            "chirps": Variant((chirp,), 0.03),
            # Two whole blocks of the spectra, within which the slides keep the glitches together.
            "crowded": Variant((fitted, real), 0.03, part=1 / 32),
        },
    ),
}


def observed_snr(strain, merger):
    """PyCBC's SNR for a merger's masses and aligned spins, at its best time in each detector."""
    masses = {f"mass{n}": getattr(merger, f"mass_{n}") * (1 + merger.redshift) for n in (1, 2)}
    spins = {"spin1z": merger.spin_1, "spin2z": merger.spin_2}
    grid = {"delta_f": 1 / 32, "f_lower": 18, "f_final": 256}
    template = get_fd_waveform(approximant="IMRPhenomD", **masses, **spins, **grid)[0]
    template.resize(256 * 32 + 1)
    squares = []
    for name, series in strain.items():
        psd = np.interp(np.maximum(template.sample_frequencies, 10), *NOISE[name])
        first = round((merger.gps_time - 24 - series.t0.value) * RATE)
        samples = series.value.take(np.arange(first, first + 32 * RATE), mode="wrap")
        taper = np.sin(np.pi / 2 * np.minimum(np.arange(len(samples)) / 2048, 1)) ** 2
        data = TimeSeries(samples * taper * taper[::-1], 1 / RATE)
        snr = matched_filter(template, data, FrequencySeries(psd, 1 / 32), 20).numpy()
        squares.append(np.abs(snr[24 * RATE - 20 : 24 * RATE + 21]).max() ** 2)
    return np.sqrt(sum(squares))


def make(folder, run, index):
    """Write one piece's mergers, and its spectra in each variant."""
    _, n_slides, settings, variants = RUNS[run]
    start = START + 4 * PIECE * index
    strain, mergers = gp.simulate_strain(
        "bbh", PIECE, gps_start=start, noise_curve=NOISE, **settings
    )
    table = mergers.to_dataframe()
    table["optimal_snr"] = np.hypot(table.snr_H1, table.snr_L1)
    loud = table[table.optimal_snr > 3.5]
    # Before any glitch is added, since a catalogue is not fooled by those.
    table["observed_snr"] = pd.Series(
        [observed_snr(strain, row) for row in loud.itertuples()], loud.index, float
    )
    for number, (name, variant) in enumerate(variants.items()):
        if index in variant.pieces:
            own = variant.added_to(strain, np.random.default_rng([settings["seed"], index, number]))
            plan = SpectraPlan.of(own, SpectraSettings(templates=variant.settings))
            spectra = compute_from_plan(plan.for_slides(n_slides, phases=False), Runner(), None)[0]
            gp.save(spectra, folder / f"{run}-{name}-{index:03}.nc")
    table.to_csv(folder / f"{run}-{index:03}.csv", index=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gp.PopcornWarning)
    dask.config.set(scheduler="synchronous")
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    for run in sys.argv[2:] or RUNS:
        for index in range(RUNS[run][0]):
            # The table marks the piece as taken. Delete it if its maker was stopped.
            if not (table := folder / f"{run}-{index:03}.csv").exists():
                table.touch()
                make(folder, run, index)
