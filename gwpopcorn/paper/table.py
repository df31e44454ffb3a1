"""Table I: the settings of the three scenarios, and what follows from them."""

import numpy as np
import pandas as pd

from gwpopcorn.physics.snr import matched_filter_snr, stochastic_snr, total_snr
from gwpopcorn.simulation.coloured import Chirps, StochasticBursts
from gwpopcorn.simulation.toy import Toy
from gwpopcorn.simulation.white import WhiteBursts

__all__ = ["table"]

Rows = list[tuple[str, str, float, float]]


def _shared(scenario: Toy) -> Rows:
    return [
        ("n_segments", "setting", 40_000, scenario.n_segments),
        ("segment_samples", "setting", 2048, scenario.segment_samples),
        ("duty_cycle", "setting", 2.98e-3, scenario.duty_cycle),
        ("r_min", "setting", 2, scenario.r_min),
        ("r_max", "setting", 5, scenario.r_max),
    ]


def _snrs(scenario: Toy, kind: str, snr: float, paper: tuple[float, float]) -> Rows:
    total = total_snr(snr, scenario.duty_cycle, scenario.n_segments)
    return [
        (f"segment_snr{kind}", "derived", paper[0], snr),
        (f"total_snr{kind}", "derived", paper[1], total),
    ]


def _white() -> Rows:
    scenario, r_ref, printed_noise = WhiteBursts(seed=0), 1, 0.691
    # The noise is set by the SNR, so the SNR is worked out from the paper's noise instead of ours.
    snr = np.sqrt(scenario.segment_samples) * scenario.mean_omega / printed_noise
    reference = scenario.omega_max * (scenario.r_min / r_ref) ** 2
    noise = scenario.noise_power * scenario.sample_rate / 2
    return [
        *_shared(scenario),
        ("r_ref", "setting", 1, r_ref),
        ("reference_variance", "setting", 1, reference),
        ("burst_variance", "derived", 0.0769, scenario.mean_omega),
        ("noise_variance", "derived", printed_noise, noise),
        *_snrs(scenario, "", snr, (5.04, 3)),
    ]


def _coloured(scenario: StochasticBursts | Chirps, kind: str) -> Rows:
    snr = stochastic_snr(scenario.mean_omega, scenario.noise_power)
    return [
        *_shared(scenario),
        ("segment_duration", "setting", 4, scenario.segment_duration),
        ("f_low", "setting", 20, scenario.f_low),
        ("f_high", "setting", 256, scenario.f_high),
        ("omega_ref", kind, 2.61, scenario.nearest_omega),
        ("omega_burst", "derived", 0.803, scenario.mean_omega),
        *_snrs(scenario, "", snr, (5.04, 3)),
    ]


def table() -> pd.DataFrame:
    """Return each entry of Table I as printed (``paper``) and as simulated here (``ours``)."""
    bursts, chirps = StochasticBursts(seed=0), Chirps(seed=0)
    matched = matched_filter_snr(chirps.mean_omega, chirps.noise_power)
    scenarios = {
        "white-bursts": _white(),
        "stochastic-bursts": [*_coloured(bursts, "setting"), ("r_ref", "setting", 2, bursts.r_min)],
        "chirps": [
            *_coloured(chirps, "derived"),
            ("mass", "setting", 30, chirps.mass),
            *_snrs(chirps, "_matched", matched, (13.2, 7.86)),
        ],
    }
    rows = [(name, *row) for name, each in scenarios.items() for row in each]
    return pd.DataFrame(rows, columns=["scenario", "quantity", "kind", "paper", "ours"])
