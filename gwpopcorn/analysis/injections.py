"""Mergers added to a sample of a job's own strain, to measure how many the search finds.

They go in before any whitening or gating, and into a time slide, where no real merger is
coincident. They precess and have higher modes, as no template does. Most mergers are too faint to
matter, so each injection is chosen from many with a chance a(SNR), and has the weight <a> / a.
"""

import math
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from gwpopcorn.conditioning.cuts import Cuts, between, delayed
from gwpopcorn.conditioning.fine_sums import FINE
from gwpopcorn.conditioning.slides import block_length, segment_numbers
from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.runner import Runner
from gwpopcorn.core.schema import SPECTRA, FloatArray, build
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.physics.detectors import Site, recorded_sites
from gwpopcorn.physics.spectrum import F_REF, PowerLaw
from gwpopcorn.physics.waveforms import PyCBCWaveform, chirp_mass
from gwpopcorn.simulation.mergers import Arrivals, Mergers, Signals, add_to, response
from gwpopcorn.spectra.compute import assemble
from gwpopcorn.spectra.plan import SpectraPlan
from gwpopcorn.strain.stretches import Stretch

__all__ = ["sample_for", "with_injections"]

# The default masses and redshifts, from which a search reweights them to its own.
_POPULATION = BinaryPopulation(approximant="IMRPhenomXPHM", spin_in_plane=0.2)
_SPACING = 8.0  # s
# A run injects into so much of its time that it has this many, within these limits. The first keeps
# the cost of a long run down. The number alone would give the efficiency to 3.5%.
_SAMPLES, _WANTED = (5 / 32, 1 / 2), 4000
_CLEAR = 0.1  # of a segment at each end, where a merger's peak could fall in the next
_FULL = 0.75  # of the fullest blocks' segments, so that gated glitches are sampled too
_DRAWS = 256  # for each injection
# a(SNR), near the root mean square of a merger's probability. Below the first SNR, mergers are left
# out: by a rough count, they add 1% to the peaks.
_SNRS, _CHANCES = (2.5, 4, 6, 7.5, 9, 11), (0, 0.07, 0.4, 0.6, 0.45, 0.15)
_MASSES = np.geomspace(3, 600, 16)  # chirp masses at which the SNR is worked out


def sample_for(seconds: float) -> float:
    """Return the part of each job that a run of so many coincident `seconds` injects into."""
    return float(np.clip(_WANTED * _SPACING / seconds, *_SAMPLES))


def _blocks(
    numbers: NDArray[np.int64], length: int, sample: float, rng: np.random.Generator
) -> range:
    """Return the segments of a few successive blocks, which are about as full as any."""
    count, blocks = max(int(sample * len(numbers) / length + rng.random()), 1), numbers // length
    firsts = np.unique(blocks)
    filled = np.searchsorted(blocks, firsts + count) - np.searchsorted(blocks, firsts)
    first = rng.choice(firsts[filled > _FULL * filled.max()])
    return range(first * length, (first + count) * length)


def _rough_snr(mergers: Mergers, sites: list[Site | str], spectra: xr.Dataset) -> FloatArray:
    """Return the optimal network SNR, as if each merger had equal masses and no spin."""
    frequency, duration = np.round(spectra["frequency"].values), spectra.attrs["segment_duration"]
    noise = spectra["noise_power"].transpose(..., "frequency", "detector").values
    noise = np.median(noise.reshape(-1, *noise.shape[-2:]), axis=0)
    grid = np.arange(1.0, frequency.max() + 2)
    waves = [PyCBCWaveform(m, m).frequency_domain(grid, inclination=0)[0] for m in _MASSES * 2**0.2]
    power = np.abs(waves)[:, np.maximum(frequency.astype(int) - 1, 0)] ** 2
    squares = 4 / duration * power * spectra["n_averages"].values @ (1 / noise)
    ln_mass = np.log(chirp_mass(*mergers.seen_masses))
    face_on = np.exp([np.interp(ln_mass, np.log(_MASSES), np.log(x + 1e-30)) for x in squares.T])
    cosine = np.cos(mergers.inclination)
    gains = response(mergers, sites)[0] * np.c_[(1 + cosine**2) / 2, cosine][:, None]
    return np.sqrt(np.sum(face_on.T * np.sum(gains**2, axis=2), axis=1)) / mergers.distance


def _chosen(
    times: FloatArray, sites: list[Site | str], spectra: xr.Dataset, rng: np.random.Generator
) -> tuple[Mergers, FloatArray]:
    """Return a merger at each of `times`, and its weight."""
    arrivals = Arrivals(_POPULATION, _DRAWS * len(times) / 4096, int(rng.integers(2**31)))
    drawn = arrivals.between(times[0] - 2048, times[0] + 2048)
    # The Earth hardly turns during the sample, and only the choice rests on this SNR.
    drawn = replace(drawn, gps_time=np.full(len(drawn), times.mean()))
    chances = np.interp(_rough_snr(drawn, sites, spectra), _SNRS, _CHANCES) + 1e-12
    marks = (np.arange(len(times)) + rng.random()) / len(times) * chances.sum()
    rows = rng.permutation(np.searchsorted(chances.cumsum(), marks))
    return replace(drawn[rows], gps_time=times), chances.mean() / chances[rows]


def _with_signal(stretch: Stretch, signal: FloatArray, start: float, duration: float) -> Stretch:
    """Add a `signal` that lasts so long from GPS `start`, whatever the strain's own samples."""
    values, size = np.asarray(stretch.values, float), round(duration * stretch.rate)
    first, late = divmod((stretch.start - start) * stretch.rate, 1)
    fourier = fft.rfft(signal, norm="forward")
    fourier *= np.exp(2j * np.pi * np.arange(len(fourier)) * late / size)
    samples = fft.irfft(fourier, size, norm="forward").take(
        int(first) + np.arange(len(values)), mode="wrap"
    )
    # Zeros stand for missing data, and must stay so.
    return replace(stretch, values=values + samples * (values != 0))


def with_injections(plan: SpectraPlan, spectra: xr.Dataset, sample: float) -> xr.Dataset | None:
    """Return the spectra of a `sample` of the `plan`'s strain with injections, if there is one.

    `spectra` are those of the plan itself, which say where the data are and how sensitive.
    """
    duration, names = plan.bins.segment_duration, list(plan.strain)
    numbers = segment_numbers(spectra["gps_start"], duration)
    rng = np.random.default_rng(abs(int(numbers[0])))
    segments = _blocks(numbers, block_length(duration), sample, rng)
    start, seconds = segments.start * duration, len(segments) * duration
    # So far apart that a slide by one segment brings no two together.
    step = max(math.ceil(_SPACING / duration), len(names))
    holders = np.array(segments[step::step])
    holders = holders[np.isin(holders, numbers) & np.isin(holders - step, numbers)]
    if not len(holders):
        return None
    sites: list[Site | str] = list(recorded_sites(names, plan.notes))
    within = np.linspace(_CLEAR, 1 - _CLEAR, len(holders))
    mergers, weights = _chosen((holders + within) * duration, sites, spectra, rng)

    size = fft.next_fast_len(math.ceil(2 * plan.bins.f_high * duration), real=True)
    signals = np.zeros((len(names), size * len(segments)))
    grid = (start, size / duration, range(signals.shape[1]))
    for transient in Signals(_POPULATION, plan.bins.f_low).transients(mergers, sites, *grid):
        add_to(signals, 0, transient)
    strain, allowed = {}, plan.cuts.apply(plan.strain)
    for k, (name, signal) in enumerate(zip(names, signals, strict=True)):
        # Delayed, as in a slide, so that the slide of these spectra does not undo the shift.
        sampled = between(delayed(allowed[name], k * duration), start, start + seconds)
        strain[name] = [_with_signal(x, signal, start, seconds) for x in sampled]
    if not all(strain.values()):
        return None
    if "empty_bands" in spectra.attrs:
        plan = plan.without(recorded(spectra.attrs, "empty_bands"))
    plan = replace(plan, strain=strain, cuts=Cuts(), probe_times=()).for_slides(1, phases=False)
    injected = assemble(plan, Runner()).drop_vars(FINE, errors="ignore")

    power = mergers.omega("IMRPhenomD", duration) * PowerLaw().power(np.array([F_REF]))
    labels = {"weight": weights, "chirp_mass": chirp_mass(*mergers.seen_masses), "power": power}
    holds = segment_numbers(injected["gps_start"], duration)[:, None] == holders
    return injected.assign(
        build(SPECTRA, {f"injection_{n}": holds @ x for n, x in labels.items()}, {})
    )
