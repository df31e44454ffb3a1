"""Write the small files of the current format version, when it is released. They never change."""

import tempfile
from pathlib import Path

import gwpopcorn as gp
from gwpopcorn.core.schema import SCHEMA_VERSION
from gwpopcorn.simulation.simulate import simulate_frames


def path_of(kind):
    return Path(__file__).parent / f"{kind}-{SCHEMA_VERSION}.nc"


if __name__ == "__main__":
    strain, _ = gp.simulate_strain("chirps", 32, 0.2, 8, seed=1)
    spectra = gp.compute_spectra(strain, f_high=60, noise="white", colocated=True)
    spectra = spectra.assign_attrs(omega_max=2.56)
    mergers, _ = gp.simulate_strain("bbh", 16, duty_cycle=0.1, z_max=0.2, seed=3)
    bank = gp.compute_spectra(mergers, templates="bank", f_high=84, coarse_grain=64)
    for kind, dataset in {"spectra": spectra, "result": gp.search(spectra), "bank": bank}.items():
        if not path_of(kind).exists():
            gp.save(dataset, path_of(kind))
    with tempfile.TemporaryDirectory() as folder:
        options = {"n_segments": 64, "duty_cycle": 0.3, "z_max": 0.5, "seed": 3}
        files = simulate_frames("bbh", folder, **options)[0]
        options = {"population_samples": {"rate_rise": [2, 3]}, "f_high": 84, "coarse_grain": 64}
        gp.run("mock", Path(folder, "run"), files=files, resolved=[], slides=0, **options)
        evidence = gp.load(Path(folder, "run/evidence.nc"))
    del evidence.attrs["inputs"], evidence.attrs["spectra"]  # which name the temporary folder
    if not path_of("evidence").exists():
        gp.save(evidence, path_of("evidence"))
