"""Measuring time and memory on a machine whose speed wanders, as a shared one's does."""

import resource
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from scipy import fft


def cpu_time(work):
    """The processor time of `work()`, in s."""
    start = time.process_time()
    work()
    return time.process_time() - start


def ratio_in_turn(work, unit, rounds=5):
    """Return the median ratio of the time of `work` to that of `unit` just before and after it.

    Also returns the median time of `unit`. A first run of `work` compiles and caches.
    """
    work()
    units, times = [cpu_time(unit)], []
    for _ in range(rounds):
        times.append(cpu_time(work))
        units.append(cpu_time(unit))
    return np.median(times / np.convolve(units, [0.5, 0.5], "valid")), np.median(units)


def bare_fft(series, rate):
    """Return F's work: one-thread transforms of every 4 s segment, in blocks of 64."""
    segments = [values.reshape(-1, 4 * rate) for values in series]

    def work():
        for rows in segments:
            for start in range(0, len(rows), 64):
                fft.rfft(rows[start : start + 64], workers=1)

    return work


def peak_memory():
    """This process's peak resident memory, in GB."""
    if sys.platform == "linux":  # where getrusage would count the peak of the parent too
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def print_memory(client):
    """Print the `peak_memory` of each worker, and of this process."""
    workers = " and ".join(f"{peak:.2f}" for peak in client.run(peak_memory).values())
    print(f"peak memory: {workers} GB in the workers (target 2), {peak_memory():.2f} in the client")


def elapsed(work):
    """Return the result of `work()`, its elapsed time, and the share of the cores' time stolen.

    That is what the host of a virtual machine gave to others. It slows two workers more than one.
    """
    start, before = time.perf_counter(), getattr(psutil.cpu_times(), "steal", 0)
    result = work()
    seconds, after = time.perf_counter() - start, getattr(psutil.cpu_times(), "steal", 0)
    return result, seconds, (after - before) / seconds / psutil.cpu_count()
