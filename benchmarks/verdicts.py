"""How often the checks of a verdict fire: ``python benchmarks/verdicts.py [STUDY...]``.

``sound`` searches data with nothing wrong in them, where the checks should be silent. ``faulty``
searches data with a fault that each should name. ``chance`` finds, with NumPy alone, what part of
SSC's estimate in ``hostile.py``'s mock comes from its Gaussian noise. The noise has O4's measured
spectrum, and the glitches are real ones, from the folder that ``GWPOPCORN_TEST_DATA`` names.
"""

import sys
from collections import Counter
from itertools import product

import numpy as np
from common import run_studies
from mock_runs import DATA, MEASURED, NOISE, Variant, fitted, real

import gwpopcorn as gp
from gwpopcorn.inference.contradictions import contradictions, significance

SEEDS, SEGMENTS = range(9001, 9007), 1024
SIGNALS = {
    "noise": {"duty_cycle": 0},
    "faint mergers": {"merger_rate": 500},
    "loud mergers": {"duty_cycle": 0.03, "z_max": 0.3},
    "steady": {"duty_cycle": 0, "foreground": 6e-7},
}
GLITCHES = {
    "none": Variant(),
    "ordinary": Variant((real, fitted), 0.03),
    "bad day": Variant((real, fitted), 0.25),
}


def sound():
    verdicts, fired = Counter(), []
    cases = list(product(SEEDS, SIGNALS, GLITCHES))
    for index, (seed, signal, glitches) in enumerate(cases):
        seed = 100 * seed + index
        strain, _ = gp.simulate_strain(
            "bbh", SEGMENTS, seed=seed, noise_curve=NOISE, **SIGNALS[signal]
        )
        strain = GLITCHES[glitches].added_to(strain, np.random.default_rng(seed))
        spectra = gp.compute_spectra(strain, templates="bank")
        for method in "ssc", "ssi", "dsi":
            population = gp.Cosmological() if method == "dsi" else None
            result = gp.search(spectra, method, population=population)
            verdicts[signal, method, result.verdict] += 1
            fired += [(seed, signal, glitches, method, x) for x in contradictions(result)]
    print(*sorted(verdicts.items()), *fired, sep="\n")
    print(f"a check fired in {len({row[:4] for row in fired})} of {verdicts.total()} searches")


def faulty():
    for seed in SEEDS[:3]:
        strain, _ = gp.simulate_strain("bbh", 2000, 0, foreground=6e-7, seed=seed)
        flipped = gp.compute_spectra({"H1": strain["H1"], "L1": -strain["L1"]})
        for method in "ssc", "ssi":
            result = gp.search(flipped, method)
            codes = [str(x.code) for x in contradictions(result)]
            print(seed, method, f"{significance(result):.1f} sigma:", result.verdict, codes)


def chance(seed=2, rate=1024, count=200 * 128):
    """Repeat the draws of ``hostile.strain_of``, and correlate each part with each."""
    rng, shapes = np.random.default_rng(seed), np.load(DATA / "glitches/whitened_o3.npz")["glitch"]
    parts = {}
    for name in "H1", "L1":
        noise = rng.normal(size=count * rate)
        glitches = np.zeros_like(noise)
        for first in rng.integers(len(noise) - shapes.shape[1], size=count // 60):
            glitches[first : first + shapes.shape[1]] += rng.choice(shapes)
        parts[name] = {"noise": noise, "glitches": glitches}
    frequency = np.fft.rfftfreq(4 * rate, 1 / rate)
    band = (frequency >= 20) & (frequency < 256)
    frequency = frequency[band]
    overlap = np.interp(frequency, *np.loadtxt(DATA / "reference/ORF_HL.dat").T[:2])
    asd = [np.interp(frequency, MEASURED["frequency"], MEASURED[name]) for name in parts]
    weight = overlap * frequency ** (-7 / 3) / asd[0] / asd[1]
    for first, second in product(parts["H1"], parts["L1"]):
        pair = parts["H1"][first], parts["L1"][second]
        one, other = (np.fft.rfft(x.reshape(-1, 4 * rate), norm="ortho")[:, band] for x in pair)
        sigma = np.sqrt(len(one) * (weight @ weight) / 2)
        deviate = np.sum((one.conj() * other).real @ weight) / sigma
        print(f"H1's {first} with L1's {second}: {deviate:+.2f} sigma")


if __name__ == "__main__":
    run_studies([sound, faulty, chance], sys.argv[1:])
