import json

import numpy as np
import pytest

import gwpopcorn as gp


def pieces(spectra, count):
    return [
        spectra.isel(segment=rows) for rows in np.array_split(range(spectra.segment.size), count)
    ]


@pytest.mark.parametrize(
    ("method", "form"),
    [("ssi", "reduced"), ("ssi", "full"), ("dsi", None), ("ssc", None), ("ssc", "full")],
)
@pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")
@pytest.mark.filterwarnings("ignore:.*noise level scatters")
@pytest.mark.filterwarnings("ignore:.*the segments' estimates scatter")
def test_many_small_jobs_give_the_posterior_of_all_their_data(method, form, tmp_path):
    spectra = gp.simulate("chirps", 3200, 0.2, 3, seed=1)
    if form != "full":  # each job then has its own nodes
        wobble = 1 + 0.05 * np.sin(spectra.segment / 500)
        spectra["noise_power"] = spectra.noise_power * wobble
    jobs = [gp.search(piece, method, form) for piece in pieces(spectra, 16)]
    gp.save(gp.combine(jobs[5:]), tmp_path / "most.nc")
    joined = gp.combine([tmp_path / "most.nc", *jobs[:5]])
    whole = gp.search(spectra, method, form)
    assert joined.ln_bayes_factor == pytest.approx(float(whole.ln_bayes_factor), abs=0.05, rel=1e-4)
    width = whole.summary.sel(statistic="upper") - whole.summary.sel(statistic="lower")
    assert (abs(joined.summary - whole.summary) < 0.01 * width).all()
    assert set(joined.variables) == set(whole.variables)
    if "gps_start" in whole.coords:
        np.testing.assert_array_equal(joined.gps_start, whole.gps_start)


@pytest.mark.filterwarnings("ignore:.*in the cross-correlation check")
def test_robust_jobs_differ_from_one_search_only_by_their_noise_fits():
    spectra = gp.simulate("chirps", 8000, 0.02, seed=2)
    joined = gp.combine([gp.search(piece) for piece in pieces(spectra, 4)])
    assert joined.ln_bayes_factor == pytest.approx(
        float(gp.search(spectra).ln_bayes_factor), rel=0.01
    )
    assert json.loads(joined.combined) == [f"result {n}" for n in (1, 2, 3, 4)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "full"}, "differ in form"),
        ({"alpha": 3}, "differ in alpha"),
        ({"priors": {"duty_cycle": 0.1}}, r"differ in priors \(on duty_cycle\)"),
        ({"population": gp.UniformInVolume(3)}, "differ in population"),
    ],
)
def test_different_settings_are_refused_by_name(options, message):
    first, second = pieces(gp.simulate("chirps", 20, seed=3), 2)
    with pytest.raises(gp.InputError, match=message):
        gp.combine(
            [gp.search(first, form="reduced"), gp.search(second, **{"form": "reduced"} | options)]
        )


def test_overlapping_times_are_refused_by_file(tmp_path):
    spectra = gp.simulate("chirps", 20, seed=4)
    for name, rows in {"a.nc": slice(12), "b.nc": slice(10, None)}.items():
        gp.save(gp.search(spectra.isel(segment=rows), "ssc"), tmp_path / name)
    with pytest.raises(
        gp.InputError, match=r"a.nc and .*b.nc overlap, from GPS 1400000040 to 1400000048"
    ):
        gp.combine(sorted(tmp_path.iterdir()))
