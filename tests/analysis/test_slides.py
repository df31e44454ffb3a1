import numpy as np
import pytest
from gwpy.timeseries import TimeSeries

import gwpopcorn as gp
from gwpopcorn.analysis.slides import time_slides
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.likelihood.settings import Form

GPS, RATE = 1_000_000_000, 512
PAPER = {"noise": "white", "colocated": True, "form": "reduced"}


def series(data, start=GPS):
    return {
        name: TimeSeries(1e-22 * values, t0=start, sample_rate=RATE)
        for name, values in zip(["H1", "L1", "V1"], data, strict=False)
    }


def noise(seed, seconds, n_detectors=2):
    return np.random.default_rng(seed).standard_normal((n_detectors, seconds * RATE))


def direct(data, method="ssi"):
    spectra = gp.compute_spectra(series(data), noise="white", colocated=True)
    return gp.search(spectra, method, "reduced")


def test_slides_match_rolled_arrays_and_destroy_a_signal(tmp_path):
    data = noise(0, 32)
    data[:, 9 * RATE : 11 * RATE] += noise(1, 2, 1)
    result = time_slides(series(data), 3, **PAPER)
    assert result.ln_bayes_factor == direct(data).ln_bayes_factor
    assert result.slide_shift.values.tolist() == [4, 8, 12]
    assert result.slide_n_segments.values.tolist() == [8, 8, 8]
    rolled = direct([data[0], np.roll(data[1], 8 * RATE)])
    assert result.slide_ln_bayes_factor[1] == pytest.approx(float(rolled.ln_bayes_factor))
    assert result.slide_loudest[1] == pytest.approx(float(rolled.segment_ln_bayes_factor.max()))
    assert result.p_value == result.loudest_p_value == 1 / 4
    gp.save(result, tmp_path / "result.nc")
    assert gp.load(tmp_path / "result.nc").slide_shift.equals(result.slide_shift)


@pytest.mark.filterwarnings("ignore:used 20 s of data")
def test_a_veto_moves_with_its_detector_and_the_join_is_never_searched():
    data = noise(2, 24)
    data[1, 4 * RATE : 8 * RATE] *= 1e3
    veto = {"L1": [(GPS + 4, GPS + 8)]}
    result = time_slides(series(data), 6, method="ssc", veto=veto, **PAPER)
    assert result.slide_shift.values.tolist() == [4, 8, 12, 16, 20, 1]
    assert result.slide_n_segments.values.tolist() == [5, 5, 5, 5, 5, 3]
    data[1, 4 * RATE : 8 * RATE] = np.nan
    rolled = direct([data[0], np.roll(data[1], 12 * RATE)], "ssc")
    assert result.slide_ln_bayes_factor[2] == pytest.approx(float(rolled.ln_bayes_factor))
    louder = np.sum(result.slide_ln_bayes_factor >= result.ln_bayes_factor)
    assert result.p_value == (1 + louder) / 7
    assert "slide_loudest" not in result


def test_every_pair_of_three_detectors_has_a_new_offset_in_every_slide():
    data = noise(3, 32, 3)
    result = time_slides(series(data), 6, method="ssc", **PAPER)
    for apart in (1, 2):
        assert len(set(apart * result.slide_shift.values % 32) - {0}) == 6
    rolled = direct([np.roll(x, 4 * k * RATE) for k, x in enumerate(data)], "ssc")
    assert result.slide_ln_bayes_factor[0] == pytest.approx(float(rolled.ln_bayes_factor))


@pytest.mark.filterwarnings("ignore:used 48 s of data")
def test_distant_stretches_are_slid_apart_and_lose_no_time():
    early, late = series(noise(4, 32)), series(noise(5, 16), GPS + 1000)
    result = time_slides({name: [early[name], late[name]] for name in early}, 3, method="ssc")
    assert result.slide_n_segments.values.tolist() == [12, 12, 12]


@pytest.mark.parametrize(
    ("n_slides", "options", "cause"),
    [
        (16, {}, "16 time slides are too many.*allow 15"),
        (4, {"method": "ssc"}, "too many: these data allow 3"),
        (0, {}, "whole number"),
        (1, {"f_lo": 30}, "Did you mean 'f_low'"),
    ],
)
def test_refusals_name_the_cause(n_slides, options, cause):
    with pytest.raises(gp.InputError, match=cause):
        time_slides(series(noise(6, 16)), n_slides, **options)


@pytest.fixture(scope="module")
def coloured():
    """256 s of O4 noise, with a background and a merger, and the same with L1 12 s early."""
    strain, _ = gp.simulate_strain("bbh", 64, 0, seed=1, gps_start=GPS, foreground=1e-6)
    table = {"gps_time": [GPS + 101], "mass_1": 40, "mass_2": 35, "distance": 1200, "dec": 0.8}
    strain = gp.inject(strain, table)[0]
    apart = {"H1": strain["H1"], "L1": strain["L1"].copy()}
    apart["L1"][:] = np.roll(strain["L1"].value, -12 * RATE)
    return strain, apart


@pytest.mark.parametrize("method", ["ssc", "ssi", "dsi"])
def test_a_slide_from_the_same_pass_is_the_search_of_shifted_strain(coloured, method, monkeypatch):
    monkeypatch.setattr("gwpopcorn.analysis.slides.slide_strain", None)
    templates = [gp.PyCBCWaveform(40, 35)] if method == "dsi" else None
    # Predicted past its edges, the join would otherwise be a glitch.
    veto = {"L1": [(GPS + 240, GPS + 256)]}
    # Apart, the merger is a glitch in each detector, which would raise the fitted prior on those.
    form = Form("reduced", dsi=DSISettings(prior_weight=np.inf)) if method == "dsi" else None
    result = time_slides(coloured[1], 4, method=method, form=form, templates=templates, veto=veto)
    # These are the segments in which that slide brings the two detectors back together.
    together = gp.compute_spectra(coloured[0], templates=templates).isel(segment=slice(3, 60))
    direct = gp.search(together, method, form)
    assert result.slide_shift.values.tolist() == [4, 8, 12, 16]
    assert (result.slide_n_segments == result.n_segments).all()
    assert result.slide_ln_bayes_factor.argmax("slide") == 2
    # The direct search has three fewer segments, and another estimate of the noise.
    assert result.slide_ln_bayes_factor[2] == pytest.approx(
        direct.ln_bayes_factor.item(), rel=0.15, abs=1.5
    )
    if method != "ssc":
        assert result.slide_loudest[2] == pytest.approx(
            direct.segment_ln_bayes_factor.max().item(), rel=0.15, abs=2
        )
        assert result.loudest_p_value >= 2 / 5


def test_slid_cross_powers_are_those_of_the_whitened_strain():
    strain, _ = gp.simulate_strain(
        "bbh", 64, 0, seed=2, gps_start=GPS, detectors=["H1", "L1", "V1"]
    )
    result = time_slides(strain, 31, method="ssc", notches=[(30.2, 33)], priors={"omega_gw": 1e-6})
    # ln B = omega (estimate - omega / 2) / sigma^2, and a slide's estimate scatters by sigma.
    estimates = result.slide_ln_bayes_factor * result.sigma**2 / 1e-6 + 1e-6 / 2
    assert (estimates / result.sigma).std() == pytest.approx(1, abs=0.3)
    assert (estimates / result.sigma).mean() == pytest.approx(0, abs=0.5)
