"""Which data are simulated for the paper's figures, and which searches run on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np

from gwpopcorn.errors import InputError
from gwpopcorn.physics.snr import matched_filter_snr, noise_for_snr, stochastic_snr

__all__ = ["FULL", "QUICK", "SWEEP", "TABLE_POINT", "Size", "Trial", "trials_of"]

_PAPER_SEGMENTS = 40_000
TABLE_POINT = (2.98e-3, 5.04)
"""The duty cycle and the segment SNR of Table I."""
SWEEP = ((5e-4, 30.0), TABLE_POINT, (7.5e-3, 2.0), (0.015, 1.0), (0.03, 0.5), (0.15, 0.1))
"""Duty cycles, each with the segment SNR that gives a total SNR of 3 in 40,000 segments."""

_DETECTION_POINT = (TABLE_POINT[0], 2.0)
_SSI_LENGTHS = (1500, 3000, 6000, 12_000)
_SSC_STRETCH, _SSC_STRETCHES = 100_000, 14
_SSC_F_HIGH = 84.0  # Hz; below it lies 99.5% of the squared SNR, in a quarter of the bins


@dataclass(frozen=True)
class Size:
    """How much is simulated. The duty cycles and the segment SNRs do not depend on it."""

    name: str
    n_segments: int
    n_realisations: int

    def __post_init__(self) -> None:
        if self.n_segments < 100 or self.n_realisations < 2:
            raise InputError("the figures need at least 100 segments and 2 realisations")

    def scaled(self, n_segments: int) -> int:
        """Return the length that stands for `n_segments` of the paper's."""
        return round(n_segments * self.n_segments / _PAPER_SEGMENTS)

    def realisations(self, fraction: float) -> int:
        """Return a fraction of the realisations, but enough to show their scatter."""
        return max(2, round(fraction * self.n_realisations))


FULL = Size("full", _PAPER_SEGMENTS, 100)
QUICK = Size("quick", _PAPER_SEGMENTS, 4)


@dataclass(frozen=True)
class Trial:
    """One simulation and the searches of it: the unit of work, and of resuming.

    Parameters
    ----------
    searches
        Each is ``method-form``.
    stretch
        Its place in a run that is too long to hold in memory.
    resolution
        Of the searches' grids. Half is enough for ln B; a joint likelihood needs the whole.
    """

    study: str
    scenario: str
    searches: tuple[str, ...]
    duty_cycle: float
    segment_snr: float
    n_segments: int
    realisation: int = 0
    stretch: int = 0
    seed: int = 0
    resolution: float = 1.0
    noise: str = "white"
    options: tuple[tuple[str, float], ...] = ()


def _setups(study: str, size: Size) -> Iterator[tuple[Trial, int]]:
    """Yield each setup of a study, and its number of realisations."""
    length, count = size.n_segments, size.n_realisations
    if study == "single-sample":
        for point in SWEEP:
            trial = Trial(study, study, ("ssi-full", "ssc-full"), *point, length)
            yield replace(trial, noise="known", resolution=0.5), count
    elif study == "white-bursts":
        yield Trial(study, study, ("ssi-full",), *TABLE_POINT, length, noise="known"), count
    elif study == "stochastic-bursts":
        trial = Trial(study, study, ("ssi-reduced", "dsi-reduced"), *TABLE_POINT, length)
        yield trial, size.realisations(0.2)
    elif study in ("table-chirps", "other-chirps"):
        searches = ("ssi-reduced", "ssc-reduced", "dsi-reduced")
        for point in SWEEP:
            if (point == TABLE_POINT) == (study == "table-chirps"):
                yield Trial(study, "chirps", searches, *point, length), count
    elif study == "matched-chirps":
        for duty_cycle, matched_snr in SWEEP:
            # The stochastic SNR is a ratio of powers, and the matched filter's one of amplitudes.
            snr = (matched_snr / matched_filter_snr(1, noise_for_snr(1, 1))) ** 2
            trial = Trial(study, "chirps", ("dsi-reduced",), duty_cycle, snr, length)
            # The matched filter does not see the bins, so a single one loses nothing.
            yield replace(trial, resolution=0.5, options=(("coarse_grain", 944),)), count
    elif study == "short-runs":
        forms = ("ssi-reduced", "ssi-robust", "ssi-full", "dsi-reduced")
        for each in _SSI_LENGTHS:
            yield Trial(study, "chirps", forms, *_DETECTION_POINT, size.scaled(each)), count
    elif study == "long-runs":
        duty_cycle, snr = _DETECTION_POINT
        # The SNR within the narrower band, so that the noise is that of the short runs.
        snr *= stochastic_snr(1, 1, f_high=_SSC_F_HIGH) / stochastic_snr(1, 1)
        trial = Trial(study, "chirps", ("ssc-reduced",), duty_cycle, snr, size.scaled(_SSC_STRETCH))
        for stretch in range(_SSC_STRETCHES):
            yield (
                replace(trial, stretch=stretch, options=(("f_high", _SSC_F_HIGH),)),
                size.realisations(0.2),
            )
    else:
        raise InputError(f"unknown study {study!r}")


def trials_of(study: str, size: Size, seed: int) -> list[Trial]:
    """Return the trials of a study.

    Trials that differ only in length share a seed, so the shorter run is the start of the longer.
    """
    trials = []
    for trial, count in _setups(study, size):
        for realisation in range(count):
            key = (crc32(f"{study} {trial.duty_cycle}".encode()), trial.stretch, realisation)
            own = int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])
            trials.append(replace(trial, realisation=realisation, seed=own))
    return trials
