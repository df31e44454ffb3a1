"""The figures show the numbers that are in the data."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from bilby.core.prior import Uniform

import gwpopcorn as gp
from gwpopcorn.core import schema

# Loud bursts make the cross-correlation estimates scatter by more than their sigma.
pytestmark = pytest.mark.filterwarnings("ignore:.*the segments' estimates scatter by")


@pytest.fixture(scope="module")
def spectra():
    return gp.simulate("chirps", n_segments=240, duty_cycle=0.1, seed=1)


@pytest.fixture(scope="module")
def result(spectra):
    return gp.search(spectra)


def curve(axes, label):
    (line,) = (line for line in axes.lines if line.get_label().startswith(label))
    return np.array(line.get_data())


def test_spectra_leave_out_notches_and_absent_detectors(spectra):
    spectra = spectra.assign(observing=xr.ones_like(spectra.template_overlap, dtype=bool))
    spectra["observing"][:100, 0] = False
    spectra["n_averages"] = spectra.n_averages.where(spectra.frequency > 25, 0)
    top, middle, bottom = spectra.popcorn.plot_spectra().axes
    mean = spectra.isel(segment=slice(100, None)).mean("segment").sel(detector="H1")
    expected = (mean.auto_power / mean.noise_power).where(mean.frequency > 25)
    np.testing.assert_allclose(curve(middle, "H1")[1], expected)
    np.testing.assert_allclose(curve(top, "H1 noise")[1, 1:] ** 2, mean.noise_power[1:])
    assert bottom.get_xlabel() == "frequency (Hz)"


def test_a_segment_is_found_from_any_time_within_it(spectra):
    one = spectra.isel(segment=7, baseline=0)
    figure = gp.plot_segment(spectra, one.gps_start + 3.9)
    expected = one.cross_power.imag / np.sqrt(one.noise_power.prod("detector"))
    np.testing.assert_allclose(curve(figure.axes[2], "H1-L1 imaginary")[1], expected)
    with pytest.raises(gp.InputError, match="nearest starts at 1400000000"):
        gp.plot_segment(spectra, 1399999999)


@pytest.mark.parametrize(
    ("options", "panels"),
    [
        ({"method": "ssc"}, 1),
        ({"priors": {"duty_cycle": 0.1}}, 2),
        ({"continuous": True}, 7),
        ({"continuous": True, "priors": {"duty_cycle": 0.1, "omega_burst": 0.8}}, 1),
        ({"priors": {"duty_cycle": 0.1, "alpha": Uniform(0, 1)}}, 4),
    ],
)
def test_the_corner_has_every_parameter_and_pair(spectra, options, panels):
    result = gp.search(spectra, form="reduced", resolution=0.5, **options)
    assert len(gp.plot_posterior(result).axes) == panels


def test_the_corner_marks_the_truth_and_shows_in_a_notebook(result):
    figure = result.popcorn.plot_posterior({"duty_cycle": 0.2})
    assert curve(figure.axes[0], "injected")[0, 0] == 0.2
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(gp.InputError, match="Did you mean 'duty_cycle'"):
        gp.plot_posterior(result, {"duty": 0.2})


def test_posteriors_of_omega_gw_have_unit_area(spectra, result):
    (axes,) = gp.plot_omega_gw({"bursts": result, "steady": gp.search(spectra, "ssc")}).axes
    for label in ("bursts", "steady"):
        x, y = curve(axes, label)
        x = np.log10(x) if axes.get_xscale() == "log" else x
        assert np.trapezoid(y, x) == pytest.approx(1, abs=0.02)


def test_a_long_run_is_drawn_with_few_points_and_keeps_its_extremes(result):
    evidence = np.random.default_rng(1).normal(size=3_000_000)
    evidence[[5, 2_160_000]] = -20, 50
    long = result.drop_dims("segment").assign(
        segment_ln_bayes_factor=("segment", evidence),
        signal_probability=("segment", 1.0 * (evidence > 10)),
        gps_start=("segment", 1e9 + 4.0 * np.arange(len(evidence))),
    )
    (axes,) = gp.plot_evidence(long).axes
    assert curve(axes, "probably a burst").tolist() == [[100], [50]]
    assert axes.get_xlabel() == "time from GPS 1000000000 (days)"
    np.testing.assert_array_equal(np.sort(curve(axes, "segment")[1]), np.sort(evidence)[-5000:-1])
    assert np.array(axes.collections[0].get_segments())[..., 1].min() == -20


@pytest.mark.parametrize("options", [{"form": "full"}, {"method": "ssc"}])
def test_growth_agrees_with_searches_of_the_earliest_data(spectra, options):
    backwards = spectra.isel(segment=slice(None, None, -1))
    minutes, ln_b = curve(gp.plot_growth(backwards, **options).axes[0], "ln B")
    for stage, count in ((12, 120), (24, 240)):
        alone = gp.search(spectra.isel(segment=slice(count)), **options)
        assert minutes[stage] == count * 4 / 60
        assert ln_b[stage] == pytest.approx(float(alone.ln_bayes_factor), abs=0.1)


def test_slides_are_counted_from_the_loudest_down(result):
    fields = {"slide_ln_bayes_factor": np.array([1.0, -2, 0]), "p_value": 0.25}
    (axes,) = gp.plot_slides(result := result.assign(schema.build(schema.RESULT, fields, {}))).axes
    assert curve(axes, "time slides").tolist() == [[-2, 0, 1], [3, 2, 1]]
    assert curve(axes, "unshifted")[0, 0] == result.ln_bayes_factor
    closed = gp.plot_slides(result.assign_attrs(blind=1)).axes[0]
    assert closed.get_title().startswith("the blind slide")


def test_the_wrong_kind_of_input_is_named(spectra, result):
    for plot, wrong, message in [
        (gp.plot_spectra, result, "not spectra"),
        (gp.plot_growth, result, "not spectra"),
        (gp.plot_posterior, spectra, "not the result"),
        (gp.plot_omega_gw, [result, spectra], "not the result"),
        (gp.plot_omega_gw, [], "no results"),
        (gp.plot_evidence, gp.search(spectra, "ssc"), "only SSI and DSI"),
        (gp.plot_slides, result, "no time slides"),
        (gp.plot_pp, result, "ranks must be"),
        (gp.plot_pp, {"SSI": {"duty_cycle": [2]}}, "from 0 to 1"),
    ]:
        with pytest.raises(gp.InputError, match=message):
            plot(wrong)


def test_the_accessor_comes_without_matplotlib(result, tmp_path):
    gp.save(result, tmp_path / "result.nc")
    script = (
        "import sys, gwpopcorn as gp; gp.InputError; assert 'numpy' not in sys.modules;"
        "gp.load('result.nc').popcorn.plot_posterior; assert 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_a_prior_is_not_drawn_beyond_its_end():
    spectra = gp.simulate("bbh", 64, duty_cycle=0, seed=1)
    ssi = gp.search(spectra, population=gp.Cosmological(), resolved=[], resolved_snr=9)
    lines = gp.plot_omega_gw([gp.search(spectra, "ssc"), ssi]).axes[0].lines
    values, height = [line.get_data() for line in lines if line.get_linestyle() == ":"][1]
    beyond = values > 1.01 * ssi.omega_gw.max().item()
    assert beyond.any()
    assert not height[beyond].any()
    assert height.any()
