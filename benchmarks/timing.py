"""Ratios of times on a machine whose speed wanders, as a shared one's does."""

import time

import numpy as np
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
