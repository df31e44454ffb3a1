"""How the default bank, ``bank.csv``, is made: ``python scripts/place_templates.py``.

Templates are chosen from a sample of mergers, one at a time, each to lower the sample's mismatch
the most. The sample is the default `BinaryPopulation` as O4's H1 and L1 would see it above SNR 6,
with a share of broader masses and spins. A template's weight is the probability of the mergers that
it matches best.

    worth = 1 - min[(1 - match) / 0.2, 1]^1.4

is what a template is worth to a merger, where the match is their overlap at the best time and
phase. A class's efficiency is the factor on a merger's SNR that gives a perfect match the evidence
which the bank gives it in noise. See docs/dsi.md, "The bank".
"""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import fft
from scipy.special import logsumexp

from gwpopcorn.core.schema import FloatArray
from gwpopcorn.dsi.templates import CLASS_EDGES, DEFAULT_BANK, POWER_AT, template
from gwpopcorn.io.noise_curves import named_curve
from gwpopcorn.physics.binaries import BinaryPopulation
from gwpopcorn.physics.detectors import source_response
from gwpopcorn.physics.energy import squared_strain
from gwpopcorn.physics.waveforms import chirp_mass

_TEMPLATES, _CANDIDATES, _MERGERS = 320, 6000, 20_000
_BROAD = 0.12  # of the sample
_THRESHOLD, _CALIBRATION_SNR = 6.0, 7.0
# Waveforms that match at all differ slowly in phase, so coarse steps will do.
_FREQUENCY = np.arange(20.0, 256.0)
_TIMES = 1024
_WORTHLESS = 0.2  # mismatch
_NEAR = 0.45  # in ln chirp mass, at 30 solar masses; it shrinks with the mass


@dataclass(frozen=True)
class _Sample:
    """Rows of masses at the detector and aligned spins, their whitened waveforms of unit norm, and
    their SNR over that at 25 Hz."""

    binaries: FloatArray
    waves: NDArray[np.complex64]
    sensitivity: FloatArray
    from_population: NDArray[np.bool_]

    @property
    def chirp_mass(self) -> FloatArray:
        return chirp_mass(*self.binaries.T[:2])

    def near(self, chirp_mass: float) -> NDArray[np.intp]:
        reach = _NEAR * np.clip(chirp_mass / 30, 0, 1.5) ** 1.3
        return np.flatnonzero(np.abs(np.log(self.chirp_mass / chirp_mass)) < reach)

    def take(self, rows: NDArray[np.intp]) -> "_Sample":
        return _Sample(*(values[rows] for values in vars(self).values()))


def _detectable(rng: np.random.Generator, count: int, psd: FloatArray) -> FloatArray:
    population, size = BinaryPopulation(), 400_000
    uniforms = rng.random((size, 3))
    thinning = 3 * uniforms[:, 0] ** 2  # the rare heavy and near mergers are oversampled
    uniforms[:, 0] = 1 - uniforms[:, 0] ** 3
    z = population.z_min * (4 / population.z_min) ** np.sqrt(uniforms[:, 2])
    masses = np.column_stack(population.draw(uniforms)[:2]) * (1 + z[:, None])
    power = squared_strain(masses[:, :1], masses[:, 1:], _FREQUENCY[2::5], "IMRPhenomD")
    snr = np.sqrt(20 * power @ (1 / psd[2::5])) / population.luminosity_distance(z)
    gains = np.sort(np.linalg.norm(source_response(("H1", "L1"), rng.random((9999, 4)))[0], axis=1))
    chance = 1 - np.searchsorted(gains, _THRESHOLD / snr) / len(gains)
    weights = chance * thinning * population.redshift_density(z) * z * np.sqrt(uniforms[:, 2])
    chirp = chirp_mass(*masses.T)
    weights *= (chirp > CLASS_EDGES[0]) & (chirp < CLASS_EDGES[-1])
    spins = population._spins(rng.random((count, 2, 3)))[..., 2]
    return np.c_[masses[rng.choice(size, count, p=weights / weights.sum())], spins]


def _broad(rng: np.random.Generator, count: int) -> FloatArray:
    chirp = np.exp(rng.uniform(np.log(CLASS_EDGES[0]), np.log(CLASS_EDGES[-1]), count))
    ratio = rng.uniform(0.25, 1, count)
    heavier = chirp * (1 + ratio) ** 0.2 / ratio**0.6
    spins = rng.normal(0.1, 0.22, (count, 1)) + rng.normal(0, 0.1, (count, 2))
    return np.c_[heavier, heavier * ratio, spins.clip(-0.8, 0.8)]


def _sample(rng: np.random.Generator, count: int) -> _Sample:
    psd, n_broad = np.interp(_FREQUENCY, *named_curve("aLIGO_O4_high")), round(_BROAD * count)
    binaries = np.r_[_detectable(rng, count - n_broad, psd), _broad(rng, n_broad)].round(3)
    waves = np.array(
        [template(row).frequency_domain(_FREQUENCY, 1, 0)[0] for row in binaries.tolist()]
    )
    norm = np.linalg.norm(whitened := waves / np.sqrt(psd), axis=1)
    sensitivity = norm / np.abs(waves[:, _FREQUENCY == POWER_AT][:, 0])
    unit = (whitened / norm[:, None]).astype(np.complex64)
    return _Sample(binaries, unit, sensitivity, np.arange(count) < count - n_broad)


def _power(data: NDArray[np.complex64], templates: NDArray[np.complex64]) -> FloatArray:
    """Return the squared overlap, (template, time)."""
    return np.abs(fft.ifft(data * templates.conj(), _TIMES, norm="forward")) ** 2


def _matches(mergers: _Sample, templates: _Sample) -> FloatArray:
    matches = np.zeros((len(templates.waves), len(mergers.waves)), np.float32)

    def fill(row: FloatArray, wave: NDArray[np.complex64], mass: float) -> None:
        for near in np.array_split(mergers.near(mass), 16):
            row[near] = np.sqrt(_power(wave, mergers.waves[near]).max(axis=1))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(fill, matches, templates.waves, templates.chirp_mass))
    return matches


def _choose(candidates: _Sample) -> NDArray[np.intp]:
    # A poor match is worth nothing. Noise makes up for a small mismatch, so that costs little.
    worth = 1 - np.clip((1 - _matches(candidates, candidates)) / _WORTHLESS, 0, 1) ** 1.4
    best, gains, chosen = np.zeros(len(worth)), worth.sum(axis=1), []
    classes = np.digitize(candidates.chirp_mass, CLASS_EDGES[1:-1])
    for index in np.unique(classes):  # every class needs a template
        chosen.append(np.argmax(worth[:, classes == index].sum(axis=1) * (classes == index)))
        best = np.maximum(best, worth[chosen[-1]])
    while len(chosen) < _TEMPLATES:
        # A candidate's gain only falls, so only the leader's needs to be up to date.
        leader = gains.argmax()
        gains[leader] = np.maximum(worth[leader] - best, 0).sum()
        if gains.argmax() == leader:
            chosen.append(leader)
            best, gains[leader] = np.maximum(best, worth[leader]), 0
    return np.array(chosen)[np.argsort(candidates.chirp_mass[chosen])]


def _amplitude_kept(
    rng: np.random.Generator, wave: NDArray[np.complex64], own: int, bank: _Sample, w: FloatArray
) -> float:
    """Return the factor on the SNR of template `own` that gives it the evidence of `wave`.

    In noise, the sum over neighbouring templates makes up for much of a mismatch.
    """
    nearest, near = bank.waves[own], bank.near(bank.chirp_mass[own])
    overlap = fft.ifft(wave * nearest.conj(), _TIMES)
    turns = np.arange(len(wave)) * (time := np.abs(overlap).argmax()) / _TIMES
    aligned = nearest * np.exp(1j * np.angle(overlap[time]) - 2j * np.pi * turns)
    noise = rng.normal(size=(len(wave), 2)) @ np.array([1, 1j]) / np.sqrt(2)
    evidence = [
        logsumexp(_power(data.astype(np.complex64), bank.waves[near]), b=w[near, None])
        for signal in (wave, aligned)
        for data in (_CALIBRATION_SNR / np.sqrt(2) * signal + sign * noise for sign in (1, -1))
    ]
    return 1 + float(np.dot(evidence, [1, 1, -1, -1])) / 2 / _CALIBRATION_SNR**2


def place() -> pd.DataFrame:
    """Return the bank, and print how well it does in each class of chirp mass."""
    rng = np.random.default_rng(0)
    bank = (candidates := _sample(rng, _CANDIDATES)).take(_choose(candidates))
    mergers = _sample(rng, _MERGERS)
    matches = _matches(mergers, bank)
    nearest, match = matches.argmax(axis=0), matches.max(axis=0)
    share = np.where(mergers.from_population, 1, 0.2)
    weights = np.bincount(nearest, share, _TEMPLATES) + 0.5
    weights /= weights.sum()
    classes, of_mergers = (np.digitize(x.chirp_mass, CLASS_EDGES[1:-1]) for x in (bank, mergers))
    efficiency = np.ones(_TEMPLATES)
    for index in np.unique(classes):
        own, members = classes == index, np.flatnonzero(of_mergers == index)
        kept = [
            _amplitude_kept(rng, mergers.waves[i], nearest[i], bank, weights)
            for i in rng.choice(members, 200, p=share[members] / share[members].sum())
        ]
        # The search takes the templates' SNR at a given power for the mergers' own.
        ratio = np.average(bank.sensitivity[own] ** -3, weights=weights[own]) / np.average(
            mergers.sensitivity[members] ** -3, weights=share[members]
        )
        efficiency[own] = np.mean(kept) * ratio ** (1 / 3)
        print(
            f"from {CLASS_EDGES[index]:5.1f}: {own.sum():3} templates, weight "
            f"{weights[own].sum():.3f}, match "
            f"{np.average(match[members], weights=share[members]):.3f}, SNR kept "
            f"{np.mean(kept):.3f}, efficiency {efficiency[own][0]:.3f}"
        )
    for name, rows in ("population", mergers.from_population), ("broad", ~mergers.from_population):
        print(
            f"{name}: mean match {match[rows].mean():.3f}, 5% below", np.quantile(match[rows], 0.05)
        )
    table = pd.DataFrame(bank.binaries, columns=["mass_1", "mass_2", "spin_1", "spin_2"])
    return table.assign(weight=weights, efficiency=efficiency)


if __name__ == "__main__":
    place().to_csv(DEFAULT_BANK, index=False, float_format="%.6g")
