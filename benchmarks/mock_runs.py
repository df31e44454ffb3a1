"""Long simulated runs, searched from strain: ``python benchmarks/mock_runs.py FOLDER [RUN...]``.

Each is saved in pieces, with the mergers' observed SNRs, for ``unresolved.py``. Pieces that are
there are kept, so several copies of this script can share the work.
"""

import sys
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from pycbc.filter import matched_filter
from pycbc.types import FrequencySeries, TimeSeries
from pycbc.waveform import get_fd_waveform

import gwpopcorn as gp
from gwpopcorn.core.runner import Runner
from gwpopcorn.io.noise_curves import named_curve
from gwpopcorn.simulation.glitches import GLITCHES, GlitchKind
from gwpopcorn.spectra.compute import compute_from_plan
from gwpopcorn.spectra.plan import SpectraPlan, SpectraSettings

PIECE = 4096  # segments
NOISE_SLIDES = 2  # which triple the noise for a quarter more time
GLITCHES["faint"] = GlitchKind(GLITCHES["blip"].shape, (3.5, 7))
KINDS = ["blip", "comb", "faint", "loud", "scattering", "whistle"]
MESSY = {"drift": 0.05, "glitch_rate": 0.04, "glitch_kinds": KINDS}
PRECESSING = {"approximant": "IMRPhenomXPHM", "spin_in_plane": 0.2}
# The number of pieces, and the settings.
RUNS = {
    "dense": (40, {"merger_rate": 1000, "seed": 1201, **MESSY}),
    "precessing": (12, {"merger_rate": 1000, "seed": 1202, "population": PRECESSING, **MESSY}),
    "fortnight": (74, {"merger_rate": 20, "seed": 1203, **MESSY}),
    # Half of these glitches are too faint to see one by one.
    "noise": (
        25,
        MESSY
        | {"merger_rate": 0, "seed": 1204, "glitch_rate": 0.1}
        | {"glitch_kinds": [*KINDS, *(f"faint {n}" for n in range(4))]},
    ),
}
GLITCHES.update({f"faint {n}": GLITCHES["faint"] for n in range(4)})


def observed_snr(strain, merger):
    """PyCBC's SNR for a merger's masses and aligned spins, at its best time in each detector."""
    masses = {f"mass{n}": getattr(merger, f"mass_{n}") * (1 + merger.redshift) for n in (1, 2)}
    spins = {"spin1z": merger.spin_1, "spin2z": merger.spin_2}
    grid = {"delta_f": 1 / 32, "f_lower": 18, "f_final": 256}
    template = get_fd_waveform(approximant="IMRPhenomD", **masses, **spins, **grid)[0]
    template.resize(256 * 32 + 1)
    psd = np.interp(np.maximum(template.sample_frequencies, 10), *named_curve("aLIGO_O4_high"))
    squares = []
    for series in strain.values():
        first = round((merger.gps_time - 24 - series.t0.value) * 512)
        samples = series.value.take(np.arange(first, first + 32 * 512), mode="wrap")
        taper = np.sin(np.pi / 2 * np.minimum(np.arange(len(samples)) / 2048, 1)) ** 2
        data = TimeSeries(samples * taper * taper[::-1], 1 / 512)
        snr = matched_filter(template, data, FrequencySeries(psd, 1 / 32), 20).numpy()
        squares.append(np.abs(snr[24 * 512 - 20 : 24 * 512 + 21]).max() ** 2)
    return np.sqrt(sum(squares))


def make(folder, run, index):
    """Write one piece's spectra and mergers."""
    start = 1_400_000_000 + 4 * PIECE * index
    strain, mergers = gp.simulate_strain("bbh", PIECE, gps_start=start, **RUNS[run][1])
    table = mergers.to_dataframe()
    table["optimal_snr"] = np.hypot(table.snr_H1, table.snr_L1)
    loud = table[table.optimal_snr > 3.5]
    table["observed_snr"] = pd.Series(
        [observed_snr(strain, row) for row in loud.itertuples()], loud.index, float
    )
    before = time.process_time()
    plan = SpectraPlan.of(strain, SpectraSettings(templates="bank"))
    plan = plan.for_slides(NOISE_SLIDES * (run == "noise"), phases=False)
    spectra = compute_from_plan(plan, Runner(), None)[0]
    table["seconds"] = time.process_time() - before
    table.to_csv(folder / f"{run}-{index:03}.csv", index=False)
    gp.save(spectra, folder / f"{run}-{index:03}.nc")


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
