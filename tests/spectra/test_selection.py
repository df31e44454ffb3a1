import json

import numpy as np
import pytest

import gwpopcorn as gp

GPS = 1_400_000_000


@pytest.fixture(scope="module")
def strain():
    """Noise with a comb that both detectors share."""
    noise, _ = gp.simulate_strain("bbh", 700, 0, seed=1)
    time = np.arange(len(noise["H1"])) / 512
    comb = sum(4e-24 * np.sin(2 * np.pi * f * time + f) for f in (29, 30, 33.5))
    return {
        name: series + sign * comb
        for (name, series), sign in zip(noise.items(), (1, -1), strict=True)
    }


@pytest.fixture(scope="module")
def spectra(strain):
    return gp.compute_spectra(strain, f_high=100)


def test_a_later_notch_removes_a_line_as_an_earlier_one_does(strain, spectra, tmp_path):
    with pytest.warns(gp.PopcornWarning, match="coherent lines"):
        before = gp.search(spectra, "ssc")
    gp.write_notches(before, tmp_path / "notches.txt")
    later = gp.select_spectra(spectra, notches=tmp_path / "notches.txt")
    earlier = gp.compute_spectra(strain, f_high=100, notches=tmp_path / "notches.txt")
    assert later.n_averages.values.tolist() == earlier.n_averages.values.tolist()
    found, expected = (gp.search(each, "ssc") for each in (later, earlier))
    assert before.point_estimate - expected.point_estimate > 4 * expected.sigma
    assert found.point_estimate == pytest.approx(
        expected.point_estimate.item(), abs=0.15 * expected.sigma.item()
    )
    assert found.sigma == pytest.approx(expected.sigma.item(), rel=0.03)
    assert found.coherence_width.min() == 0.25  # the check at full resolution still runs


def test_a_band_and_vetoes_leave_whole_bins_and_segments(spectra):
    cuts = {"veto": {"L1": [(GPS + 9, GPS + 12)]}, "keep": [(GPS, GPS + 22)]}
    selected = gp.select_spectra(spectra, f_low=30, f_high=44, notches=[(36, 39)], **cuts)
    assert selected.frequency.values.tolist() == [33.875, 41.875]
    assert (selected.gps_start.values - GPS).tolist() == [0, 4, 12, 16]
    assert json.loads(selected.veto) == {"H1": [], "L1": [[GPS + 9, GPS + 12]]}
    for options, cause in ({"keep": [(0, 1)]}, "no segment"), ({"f_low": 99}, "no frequency"):
        with pytest.raises(gp.InputError, match=cause):
            gp.select_spectra(spectra, **options)


def test_a_later_notch_of_a_dense_comb_is_not_taken_for_averaging():
    strain, _ = gp.simulate_strain("chirps", 256, 0, seed=1, colocated=False)
    teeth = [(f - 0.2, f + 0.05) for f in range(21, 256)]
    notched = gp.select_spectra(gp.compute_spectra(strain), notches=teeth)
    assert notched.n_averages.median() == 8
    assert "averaged" not in gp.search(notched, "ssc").warnings
