"""DSI's cost on one core: ``python benchmarks/bank_speed.py``.

The unit is a bare inverse FFT of 2,048 points in single precision, taken 64 at a time.
"""

import time
import warnings

import dask
import numpy as np
from pycbc.filter import matched_filter_core
from pycbc.types import FrequencySeries, zeros
from scipy import fft
from threadpoolctl import threadpool_limits
from timing import ratio_in_turn

import gwpopcorn as gp
from gwpopcorn.dsi.templates import TemplateSet

SEGMENTS = 256
SETTINGS = {"seed": 1, "glitch_rate": 0.03, "glitch_kinds": ["blip", "scattering", "loud"]}
ROWS = np.ones((64, 2048), np.complex64)


def bare_ffts():
    """One hundred for each segment."""
    for _ in range(100 * SEGMENTS // len(ROWS)):
        fft.ifft(ROWS)


def bank(detectors):
    """Return the work from strain to spectra, whitening and all."""
    strain, _ = gp.simulate_strain("bbh", SEGMENTS, detectors=detectors, **SETTINGS)
    return lambda: gp.compute_spectra(strain, templates="bank")


def pycbc(seconds):
    """Return the work of PyCBC's bare filter for two detectors, in transforms of so many `seconds`.

    It is given its buffers, and is not charged for the overlap that long chirps need.
    """
    size, templates = 512 * seconds, []
    frequency = np.arange(20 * seconds, 256 * seconds) / seconds
    for waveform in TemplateSet.default().waveforms:
        wave = np.pad(waveform.frequency_domain(frequency)[0], (20 * seconds, 1)) * 1e18
        templates.append(FrequencySeries(wave.astype(np.complex64), 1 / seconds))
    data, buffers = (
        templates[0].copy(),
        {name: zeros(size, np.complex64) for name in ("out", "corr_out")},
    )

    def work():
        for _ in range(2 * 4 * SEGMENTS // seconds):
            for template in templates:
                matched_filter_core(template, data, low_frequency_cutoff=20, h_norm=1, **buffers)

    return work


def likelihood_call():
    """Print the time of a call on a million segments, which repeat a shorter run's."""
    strain, _ = gp.simulate_strain("bbh", 2000, **SETTINGS)
    spectra = gp.compute_spectra(strain, templates="bank")
    print(f"spectra: {spectra.nbytes / spectra.sizes['segment']:.0f} bytes a segment (target 4000)")
    spectra = spectra.drop_vars([name for name in spectra if "fine" in name]).isel(
        frequency=slice(4, 6)
    )
    copies = np.arange(10**6) % spectra.sizes["segment"]
    spectra = spectra.isel(segment=copies).assign_coords(
        gps_start=("segment", 4.0 * np.arange(10**6))
    )
    start = time.process_time()
    likelihood = gp.DSILikelihood(spectra, gp.Cosmological())
    likelihood.log_likelihood_ratio({"merger_rate": 20})
    print(f"a million segments: {time.process_time() - start:.0f} s to set up")
    points = [{"merger_rate": 20, "rate_rise": x, "mass_index": x} for x in np.linspace(2, 4, 200)]
    start = time.process_time()
    list(map(likelihood.log_likelihood_ratio, points))
    print(f"a call: {5 * (time.process_time() - start):.1f} ms (target 10)")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gp.PopcornWarning)
    dask.config.set(scheduler="synchronous")
    threadpool_limits(1)
    pair = bank(["H1", "L1"])
    ratio, unit = ratio_in_turn(pair, bare_ffts, 3)
    print(f"two detectors: {100 * ratio:.0f} FFTs a segment (target 1000)")
    print(f"that is {1e3 * ratio * unit / SEGMENTS:.1f} ms")
    for seconds in (4, 256):
        ratio = ratio_in_turn(pycbc(seconds), pair, 1)[0]
        print(f"PyCBC at {seconds} s: {ratio:.1f} times ours (target 3)")
    ratio = ratio_in_turn(bank(["H1", "L1", "V1"]), pair, 3)[0]
    print(f"three detectors: {ratio:.1f} times two (target 3)")
    likelihood_call()
