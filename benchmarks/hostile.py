"""A run of bad data: ``python benchmarks/hostile.py FOLDER [SEED] [JOBS] [archive]``.

It is Gaussian noise with O4's measured spectrum, and real glitches, from the folder of public files
that ``GWPOPCORN_TEST_DATA`` names. One job in five has a fault in one detector. It prints the time
that each kind of fault spoilt, and the time that the run lost for it. The files are on
disk, or with ``archive`` on a stand-in server.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import gwpopcorn as gp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from stand_in import StandIn, write_file

DATA = Path(os.environ["GWPOPCORN_TEST_DATA"])
START, LENGTH, RATE = 1377566720, 128, 1024
BAD = 40  # s that a fault of the samples lasts
TIME = np.arange(BAD * RATE) / RATE
RAMP = np.minimum(1, np.minimum(TIME, BAD - TIME))


def coloured(rng, low, high):
    sos = signal.butter(6, [low, high], "bandpass", fs=RATE, output="sos")
    values = signal.sosfilt(sos, rng.normal(size=len(TIME)))
    return RAMP * values / values.std()


OF_SAMPLES = {
    "NaN": lambda x, rng: x * np.nan,
    "infinite": lambda x, rng: x * np.inf,
    "zeros": lambda x, rng: 0 * x,
    "saturated": lambda x, rng: 0 * x + 1e-18,
    "unlocked": lambda x, rng: x + 1e-16 * RAMP * (3 + rng.normal(size=len(x))),
    "scattered light": lambda x, rng: (
        x + 2e-21 * RAMP * np.sin(rng.uniform(30, 70) / 0.15 * np.sin(2 * np.pi * 0.15 * TIME))
    ),
    "rumble": lambda x, rng: x + 3e-20 * coloured(rng, 10, 45),
    "hiss": lambda x, rng: x + 1e-20 * coloured(rng, 150, 500),
    "a loud line": lambda x, rng: x + 1e-19 * RAMP * np.sin(2 * np.pi * 87.3 * TIME),
}
OF_FILES = ("truncated", "bytes flipped", "empty", "a web page", "low-passed", "the other's copy")
OF_FRAMES = ("frame: truncated", "frame: bytes flipped", "frame: no channel")
OF_SERVER = ("404", "429", "500", "cut", "drop", "flip")  # all but the first pass after two tries


def strain_of(rng, detector, count):
    """Return whitened noise with a real glitch a minute, coloured by the measured spectrum."""
    white = rng.normal(size=count * LENGTH * RATE)
    glitches = np.load(DATA / "glitches/whitened_o3.npz")["glitch"]
    for first in rng.integers(len(white) - glitches.shape[1], size=len(white) // (60 * RATE)):
        white[first : first + glitches.shape[1]] += rng.choice(glitches)
    curve = np.load(DATA / "noise/o4_measured_asd.npz")
    asd = np.interp(np.fft.rfftfreq(len(white), 1 / RATE), curve["frequency"], curve[detector])
    return np.fft.irfft(np.fft.rfft(white) * asd * np.sqrt(RATE / 2)).reshape(count, -1)


def write_frame(folder, detector, start, values, channel):
    from gwpy.timeseries import TimeSeries

    path = folder / f"{detector[0]}-{detector}_MOCK-{start}-{LENGTH}.gwf"
    TimeSeries(values, t0=start, sample_rate=RATE, name=f"{detector}:{channel}").write(path)
    return path


def write(folder, rng, count, archive):
    """Write the files, and return each job's fault."""
    strain = {name: strain_of(rng, name, count) for name in ("H1", "L1")}
    choices = [*OF_SAMPLES, *OF_FILES, *(OF_SERVER if archive else OF_FRAMES)]
    kinds = np.where(rng.random(count) < 0.2, rng.choice(choices, count), "none")
    for index, kind in enumerate(kinds):
        bad, good = rng.permutation(list(strain))
        values, start = strain[bad][index], START + LENGTH * index
        if kind in OF_SAMPLES:
            part = slice(first := rng.integers((LENGTH - BAD) * RATE), first + BAD * RATE)
            values[part] = OF_SAMPLES[kind](values[part], rng)
        elif kind == "low-passed":
            values = signal.sosfiltfilt(signal.butter(12, 120, fs=RATE, output="sos"), values)
        elif kind == "the other's copy":
            values = strain[good][index]
        write_file(folder, str(good), start, strain[good][index], RATE, [(0, 2e9)])
        if kind in OF_FRAMES:
            channel = "PEM-SEISMOMETER" if kind == "frame: no channel" else "STRAIN"
            path = write_frame(folder, str(bad), start, values, channel)
        else:
            path = write_file(folder, str(bad), start, values, RATE, [(0, 2e9)])
        if kind in OF_SERVER:
            archive.faults[path.name] = [kind] * (9 if kind == "404" else 2)
        content, half = path.read_bytes(), path.stat().st_size // 2
        spoilt = {"truncated": content[:half], "empty": b"", "a web page": b"<html>Gone</html>"}
        spoilt["bytes flipped"] = content[:half] + bytes(64) + content[half + 64 :]
        path.write_bytes(spoilt.get(kind.removeprefix("frame: "), content))
    return kinds


def main(folder, seed=0, count=200, source="disk"):
    shutil.rmtree(folder := Path(folder, f"hostile-{seed}"), ignore_errors=True)
    (files := folder / "strain").mkdir(parents=True)
    starts, detectors = range(START, START + LENGTH * int(count), LENGTH), ("H1", "L1")
    listed = [(name, start, LENGTH) for name in detectors for start in starts]
    archive = StandIn("hostile", {x: [(START, starts.stop)] for x in detectors}, listed, files)
    served = source == "archive"
    kinds = write(files, np.random.default_rng(int(seed)), int(count), served and archive)
    (catalogue := folder / "events.csv").write_text("GPS,snr\n")
    command = [Path(sys.executable).parent / "gwpopcorn", "run", "hostile", "-o", folder / "run"]
    with archive:
        where = ["--host", archive.url] if served else ["--files", files]
        subprocess.run([*command, *where, "--resolved", catalogue], check=True)
    results = {x: gp.load(folder / "run" / f"{x}.nc") for x in ("ssc", "ssi", "dsi")}
    jobs = ((results["ssc"].gps_start.values - START) // LENGTH).astype(int)
    table = pd.DataFrame({"kind": kinds, "jobs": 1})
    whole = np.isin(kinds, [*OF_FILES, *OF_FRAMES, "404"])
    table["bad"] = np.select([np.isin(kinds, list(OF_SAMPLES)), whole], [BAD, LENGTH], 0)
    table["lost"] = LENGTH - 4 * np.bincount(jobs, minlength=len(kinds))
    print(table.groupby("kind").sum(), table[["jobs", "bad", "lost"]].sum(), sep="\n")
    for name, result in results.items():
        listed = [len(json.loads(result.attrs[x])) for x in ("missing_files", "lost_time")]
        print(name, result.verdict, f"ln B = {float(result.ln_bayes_factor):.1f}; listed {listed}")
    print(f"SSC's estimates scatter by {float(results['ssi'].ssc_scatter):.2f} sigma")


if __name__ == "__main__":
    main(*sys.argv[1:])
