"""Test the searches on realistic signals, in realistic and real noise.

Run ``python benchmarks/realism.py [STUDY...]``; the default is all of them. The studies of real
strain need the folder of public files that ``GWPOPCORN_TEST_DATA`` names.
"""

import sys

import numpy as np
import xarray as xr
from bilby.core.prior import LogUniform
from common import Joint, ln_bayes_factor, mean_and_error, run_studies, shifted, stretches

import gwpopcorn as gp
from gwpopcorn.simulation.simulate import make_scenario

GLITCHES = {"glitch_rate": 0.03, "glitch_kinds": ["blip", "scattering", "loud"]}
MESSY = {"drift": 0.05, **GLITCHES}
# Near enough that thousands of mergers stand out, which is what measures a bias.
NEARBY = {"duty_cycle": 0.1, "z_max": 0.3}


def _false_detections(detectors, colocated=False):
    noise = gp.simulate(
        "chirps", 2_000_000, 0, 0.6, 1, detectors=detectors, colocated=colocated, **MESSY
    )
    print(f"{', '.join(detectors)}: ln B = {ln_bayes_factor(noise):.2f}")


def two_detector_noise():
    """2,000,000 segments of noise with glitches and drift, searched at segment SNR 0.6."""
    _false_detections(["H1", "L1"])


def three_detector_noise():
    """The same for three detectors, which cost several times as much a segment."""
    _false_detections(["H1", "L1", "V1"])


def colocated_noise():
    """The same for two and for three co-located detectors."""
    for detectors in (["H1", "L1"], ["H1", "L1", "V1"]):
        _false_detections(detectors, colocated=True)


def glitch_bias(realisations=25):
    """The paper's chirps among glitches, two kinds of which no bump of the noise model fits."""
    joint = Joint("robust")
    options = MESSY | {"glitch_kinds": ["blip", "scattering", "loud", "whistle", "comb"]}
    for seed in range(realisations):
        joint.add(gp.simulate("chirps", seed=seed, **options))
    print(joint)


def _resolved(population, thresholds, realisations, priors=None):
    """The rate over the truth, with the mergers above each observed SNR set aside.

    That is the optimal SNR plus the four unit normals of two matched filters. They are drawn
    afresh, since SSI hardly sees the noise that a filter does.
    """
    rows = {threshold: [] for threshold in thresholds}
    for seed in range(200, 200 + realisations):
        options = {"n_segments": 20_000, "seed": seed, **population, **GLITCHES}
        spectra = gp.simulate("bbh", **options)
        mergers = make_scenario("bbh", **options).injections(0, 20_000)
        filters = np.random.default_rng(seed).normal(size=(4, mergers.sizes["injection"]))
        filters[0] += np.hypot(mergers.snr_H1, mergers.snr_L1).values
        for threshold, row in rows.items():
            times = mergers.gps_time.values[np.linalg.norm(filters, axis=0) > threshold]
            result = gp.search(spectra, priors=priors, resolved=times, resolved_snr=threshold)
            rate = result.summary.sel(parameter="merger_rate", statistic=["median", "upper_limit"])
            row.append(rate.values / spectra.attrs["injected_merger_rate"])
    for threshold, row in rows.items():
        medians, limits = np.transpose(row)
        print(
            f"SNR {threshold}: median {mean_and_error(medians)}; {np.sum(limits > 1)} of "
            f"{len(limits)} limits are above the truth, typically {np.median(limits):.2f} times"
        )


def resolved_nearby(realisations=6):
    """Near mergers, of which enough stand out below the threshold to measure a bias."""
    _resolved(NEARBY, (1000, 30, 20), realisations)


def resolved_far(realisations=6):
    """Mergers at all redshifts, as many as in 28 real days, with two priors."""
    for priors in ({"duty_cycle": LogUniform(1e-4, 1)}, None):
        _resolved({"merger_rate": 600}, (12, 8), realisations, priors)


def fine_bins(realisations=10):
    """The bias on chirps, whose power scatters less between Fourier bins than a burst's does."""
    cases = [("chirps", size) for size in (16, 4, 1)] + [("stochastic-bursts", 1)]
    for scenario, coarse_grain in cases:
        joint, options = Joint("robust"), {"coarse_grain": coarse_grain, "f_high": 84}
        for seed in range(100, 100 + realisations):
            joint.add(gp.simulate(scenario, 20_000, 0.02, seed=seed, **options))
        print(f"{scenario}, coarse_grain {coarse_grain}: {joint}", flush=True)


def glitch_cost(realisations=6):
    """ln B with glitches in 3% of each detector's segments, over ln B of the same data without."""
    for snr in (5.04, 2):
        clean, glitchy = (
            [
                ln_bayes_factor(gp.simulate("chirps", None, None, snr, seed, **options))
                for seed in range(realisations)
            ]
            for options in ({}, GLITCHES)
        )
        print(f"segment SNR {snr}: ratio {mean_and_error(np.divide(glitchy, clean))}")


def direction(realisations=4):
    """H1-L1 in O4 noise at segment SNR 2: the average over direction, and the ORF's filter."""
    # Like the paper's: black holes of 30 solar masses, in a shell 2.5 times as deep as it is near.
    shell = {"mass_min": 28, "mass_max": 32, "peak_mass": 30, "mass_smoothing": 0}
    shell |= {"z_min": 0.02, "z_max": 0.05}
    found = {"robust": [], "full": [], "reduced": []}
    known = {"noise_scale_H1": 1, "noise_scale_L1": 1}
    for seed in range(realisations):
        spectra = gp.simulate("bbh", 20_000, 0.01, 2, seed, population=shell)
        population = gp.Cosmological(shell, n_classes=1)
        for form, values in found.items():
            priors = known if form == "full" else None
            values.append(ln_bayes_factor(spectra, "ssi", form, population, priors))
    for form, values in found.items():
        gain = np.sum(values) / np.sum(found["reduced"])
        print(f"{form}: ln B = {mean_and_error(values)}, {gain:.2f} times reduced")


def bbh_bias(realisations=8, n_segments=20_000):
    """Mergers in O4 strain, whose noise is estimated from it."""
    binaries = gp.BinaryPopulation(z_max=NEARBY["z_max"])
    joint = Joint("robust", gp.Cosmological(binaries))
    for seed in range(realisations):
        strain, injections = gp.simulate_strain("bbh", n_segments, seed=seed, **NEARBY)
        spectra = gp.compute_spectra(strain).assign_attrs(injections.attrs)
        index = (injections.gps_time.values - injections.gps_time.values.min() // 4 * 4) // 4
        joint.add(spectra, np.bincount(index.astype(int), injections.omega.values, n_segments))
    print(joint)


def bbh_model(realisations=3, n_segments=20_000):
    """The cost of ignoring the spread of masses, or the boundaries, with the noise known."""
    binaries = gp.BinaryPopulation(z_max=NEARBY["z_max"])
    models = {
        "both allowed for": gp.Cosmological(binaries),
        "boundaries ignored": gp.Cosmological(binaries, boundaries=False),
        "one mean spectrum": gp.Cosmological(binaries, n_classes=1),
        "f^(2/3), boundaries ignored": gp.Cosmological(binaries, n_classes=0),
    }
    joints = {name: Joint("full", population) for name, population in models.items()}
    for seed in range(realisations):
        spectra = gp.simulate("bbh", n_segments, seed=seed, **NEARBY)
        for joint in joints.values():
            joint.add(spectra)
    for name, joint in joints.items():
        print(f"{name}: {joint}")


def real_slides():
    """Every whole-second slide of every real stretch that leaves 16 s in common, as one search."""
    by_network, largest = {}, -np.inf
    for _, strain in stretches():
        reach = (int(next(iter(strain.values())).duration.value) - 20) // (len(strain) - 1)
        for shift in {*range(-reach, reach + 1)} - {0}:
            spectra = gp.compute_spectra(shifted(strain, shift))
            by_network.setdefault(tuple(sorted(strain)), []).append(spectra)
            largest = max(largest, ln_bayes_factor(spectra)) if abs(shift) < 4 else largest
    total, count = 0, 0
    for network, slides in by_network.items():
        joint = Joint("robust")
        joint.values = [np.geomspace(1e-8, 1e-3, 161), np.geomspace(1e-4, 1, 161)]
        spectra = xr.concat([_with_observing(each) for each in slides], "segment", "all")
        joint.add(spectra, np.zeros(0))
        total, count = total + joint.ln_l, count + spectra.sizes["segment"]
        print(f"{', '.join(network)}: {len(slides)} slides, ln B = {ln_bayes_factor(spectra):.2f}")
    # The default priors are flat on this grid.
    ln_b = total.max() + np.log(np.mean(np.exp(total - total.max())))
    print(
        f"all {count} segments: ln B = {ln_b:.2f}; the largest of a shift under 4 s: {largest:.2f}"
    )


def _with_observing(spectra):
    present = xr.ones_like(spectra.auto_power.isel(frequency=0, drop=True), bool)
    return spectra if "observing" in spectra else spectra.assign(observing=present)


def real_injections(per_stretch=4):
    """Mergers added to real strain: the SNR^2 that they add to the spectra, and their rank."""
    rng, ratios, first = np.random.default_rng(0), [], {"ssi": [], "dsi": []}
    for _, strain in stretches():
        if not {"H1", "L1"} <= set(strain):
            continue
        # Shifted, so that the stretch's own merger is no rival.
        strain = shifted({name: strain[name] for name in ("H1", "L1")}, 1)
        before = gp.compute_spectra(strain)
        for _ in range(per_stretch):
            start = rng.choice(before.gps_start.values)
            angles = {name: [rng.uniform(0, 2 * np.pi)] for name in ("ra", "polarisation", "phase")}
            table = {"gps_time": [start + 3], "mass_1": [36.0], "mass_2": [30.0], **angles}
            table |= {"dec": [np.arcsin(rng.uniform(-1, 1))], "distance": [1000.0]}
            _, trial = gp.inject(strain, table)
            table["distance"] = [1000 * np.hypot(trial.snr_H1, trial.snr_L1).item() / 35]
            injected, _ = gp.inject(strain, table)
            after = gp.compute_spectra(injected, templates="bank")
            excess = (after.auto_power - before.auto_power) / before.noise_power * before.n_averages
            ratios.append(2 * excess.sel(segment=excess.gps_start == start).sum().item() / 35**2)
            for method, hits in first.items():
                evidence = gp.search(after, method).segment_ln_bayes_factor
                hits.append(evidence.gps_start.values[evidence.values.argmax()] == start)
    print(f"{len(ratios)} injections of SNR 35: found / expected SNR^2 = {mean_and_error(ratios)}")
    print("ranked first: " + ", ".join(f"{m} {np.mean(hits):.0%}" for m, hits in first.items()))


def forecasts():
    """Each forecast, beside the length at which the mean ln B of simulated campaigns gets there."""
    white = dict.fromkeys(("H1", "L1"), gp.noise_for_snr(2, 0.788))
    toy = {"population": gp.UniformInVolume(2.561), "omega_burst": 0.788, "duty_cycle": 0.03}
    nearby = gp.Cosmological(gp.BinaryPopulation(z_max=1))
    cases = {
        "chirps": (
            gp.forecast(white, colocated=True, **toy),
            {"duty_cycle": 0.03, "segment_snr": 2},
        ),
        "bbh": (
            gp.forecast(dict.fromkeys(("H1", "L1")), nearby, duty_cycle=0.1, threshold=100),
            {"duty_cycle": 0.1, "z_max": 1},
        ),
    }
    for scenario, (forecast, options) in cases.items():
        threshold = 100 if scenario == "bbh" else 12.5
        for method, n_segments in forecast.n_segments.round().astype(int).items():
            if n_segments > 200_000:
                print(f"{scenario} {method}: {n_segments} forecast, too many to simulate")
                continue
            lengths = np.array([n_segments // 2, n_segments])
            found = []
            for seed in range(min(100, 500_000 // n_segments)):
                spectra = gp.simulate(scenario, n_segments, seed=seed, **options)
                found.append(
                    [ln_bayes_factor(spectra.isel(segment=slice(n)), method) for n in lengths]
                )
            half, whole = np.transpose(found)
            slope = np.mean(whole - half) / np.ptp(lengths)
            ratio = 1 + (threshold - whole) / slope / n_segments
            print(
                f"{scenario} {method}: {n_segments} forecast; needed {mean_and_error(ratio)} of it"
            )


if __name__ == "__main__":
    studies = [
        colocated_noise,
        two_detector_noise,
        three_detector_noise,
        real_slides,
        glitch_bias,
        bbh_bias,
    ]
    studies += [fine_bins, glitch_cost, direction, bbh_model, real_injections, forecasts]
    studies += [resolved_nearby, resolved_far]
    run_studies(studies, sys.argv[1:])
