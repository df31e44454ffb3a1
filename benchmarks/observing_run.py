"""A mock observing run through a stand-in archive: ``python benchmarks/observing_run.py FOLDER``.

It has O4a's pattern of gaps, from the folder that ``GWPOPCORN_TEST_DATA`` names; noise whose level
changes from file to file; glitches; a coherent line; and mergers at ten times the real rate. The
files are written to FOLDER/archive and kept. Further arguments go to the command. With ``--kill``,
it is first killed a few times at random moments.
"""

import json
import os
import random
import signal
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import gwpopcorn as gp
from gwpopcorn.io.segment_lists import coincident

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from stand_in import StandIn, file_name, write_file

DAYS, RATE, SAMPLE_RATE, LINE = float(os.environ.get("DAYS", 3)), 200, 512, 33.7
MESSY = {"drift": 0.03, "glitch_rate": 0.01, "glitch_kinds": ["blip", "scattering", "loud"]}


def observing_times():
    """Each detector's real intervals, from O4a's hundredth day until enough are coincident."""
    folder = Path(os.environ["GWPOPCORN_TEST_DATA"], "segments")
    times = {x: np.loadtxt(folder / f"o4a_{x}_times.dat")[:, :2] for x in ("H1", "L1")}
    start = times["H1"][0, 0] + 100 * 86400
    live = coincident([coincident(times.values()), np.array([[start, np.inf]])])
    total = np.diff(live).cumsum()
    last = np.searchsorted(total, DAYS * 86400)
    span = np.array([[start, live[last, 1] - (total[last] - DAYS * 86400) // 1]])
    return {name: coincident([own, span]) for name, own in times.items()}


def write_cell(folder, start, observing):
    """Write both detectors' file, and return the loud mergers as the archive would list them."""
    from gwpopcorn.io.noise_curves import named_curve

    frequency, psd = named_curve("aLIGO_O4_high")
    phase = 2 * np.pi * start / 86400
    levels = {"H1": 1.4 + 0.4 * np.sin(phase / 2), "L1": 1.2 + 0.3 * np.cos(phase / 3)}
    curves = {name: (frequency, psd * level) for name, level in levels.items()}
    options = {"gps_start": start, "merger_rate": RATE, "noise_curve": curves, **MESSY}
    strain, mergers = gp.simulate_strain("bbh", 1024, seed=1301, **options)
    line = 2e-24 * np.sin(2 * np.pi * LINE * np.arange(4096 * SAMPLE_RATE) / SAMPLE_RATE)
    for name, series in strain.items():
        write_file(folder, name, start, series.value + line, SAMPLE_RATE, observing[name])
    snr = np.hypot(mergers.snr_H1, mergers.snr_L1).values
    return [
        {"name": f"GW{gps:.0f}", "gps": round(gps, 1), "version": 1, "catalog": "GWTC-mock"}
        | {"default_parameters": [{"name": "network_matched_filter_snr", "best": round(own, 1)}]}
        for gps, own in zip(
            mergers.gps_time.values[snr > 11].tolist(), snr[snr > 11].tolist(), strict=True
        )
    ]


def make_archive(folder):
    """Return the stand-in, after writing any files that it lacks."""
    folder.mkdir(parents=True, exist_ok=True)
    observing, events = observing_times(), []
    cells = [np.arange(a // 4096, -(-b // 4096)) for a, b in coincident(observing.values())]
    for start in (starts := (4096 * np.unique(np.concatenate(cells))).astype(int).tolist()):
        if not (listed := folder / f"{start}.json").exists():
            listed.write_text(json.dumps(write_cell(folder, start, observing)))
        events += json.loads(listed.read_text())
    files = [(name, start, 4096) for name in observing for start in starts]
    archive = StandIn("O4a", observing, files, folder, events)
    for file, fault in zip(files[::9], ["429", "drop", "cut", "empty", "flip"], strict=False):
        archive.faults[file_name(*file)].append(fault)
    return archive


def watch(command, folder):
    """Run `command`, and print its processor time, its peak memory, and the strain on the disk."""
    process, cpu, memory, strain = psutil.Popen(command), {}, {}, 0
    while process.poll() is None:
        with suppress(psutil.Error, OSError):
            for each in (process, *process.children(recursive=True)):
                cpu[each.pid] = sum(each.cpu_times()[:2])
                memory[each.pid] = max(memory.get(each.pid, 0), each.memory_info().rss / 1e9)
            strain = max(strain, len(list(folder.glob("work/strain/*/*"))))
        time.sleep(0.2)
    print(f"\n{sum(cpu.values()):.0f} CPU seconds; at most {strain} files of strain on the disk")
    client, worker = memory.pop(process.pid), max(memory.values(), default=0)
    print(f"peak GB: the client {client:.2f}, a worker {worker:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gp.PopcornWarning)
    folder, flags = Path(sys.argv[1]), [flag for flag in sys.argv[2:] if flag != "--kill"]
    with make_archive(folder / "archive") as archive:
        command = [sys.executable, "-c", "from gwpopcorn.cli import main; main()", "run", "O4a"]
        command += ["-o", str(folder / "run"), "--host", archive.url, "--slides", "5", *flags]
        for _ in range(6 * ("--kill" in sys.argv)):
            process = subprocess.Popen(command, start_new_session=True, stdout=subprocess.DEVNULL)
            with suppress(subprocess.TimeoutExpired):
                process.wait(random.uniform(5, 30))
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        watch(command, folder / "run")
    print(f"the true rate is {RATE}, and the line is at {LINE} Hz")
    most = max(archive.sent.values(), default=0)
    print(f"at most {archive.most_open} connections; a file was sent at most {most} times")
