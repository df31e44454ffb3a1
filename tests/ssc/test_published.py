"""Published cross-correlation spectra, and calibration errors."""

import json

import numpy as np
import pytest
import xarray as xr
from bilby.core.prior import LogUniform, Uniform
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.stats import norm

import gwpopcorn as gp
from gwpopcorn.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:in the cross-correlation check")

ERRORS = [0.148, 0.123, 0.108]


def limit(result, name="omega_gw", statistic="upper_limit"):
    return result.summary.sel(parameter=name, statistic=statistic).item()


@pytest.fixture(scope="module")
def o3(real_data):
    folder = real_data / "cross_correlation"
    return gp.read_cross_correlation([folder / f"C_O3_{x}.dat" for x in ("HL", "HV", "LV")])


@pytest.mark.parametrize(
    ("alpha", "estimate", "sigma", "uniform", "log_uniform"),
    [
        (0, -2.08e-9, 8.19e-9, 1.51e-8, 4.37e-9),
        (2 / 3, -3.41e-9, 6.12e-9, 1.02e-8, 2.80e-9),
        (3, -1.31e-9, 0.94e-9, 1.20e-9, 3.45e-10),
    ],
)
def test_the_o3_values(o3, alpha, estimate, sigma, uniform, log_uniform):
    alone = gp.search(o3.sel(baseline="H1-L1"), "ssc", alpha=alpha)
    found = [alone.point_estimate.item(), alone.sigma.item()]
    for priors in (None, {"omega_gw": LogUniform(1e-13, 1e-5)}):
        result = gp.search(o3, "ssc", priors=priors, alpha=alpha, calibration_error=ERRORS)
        assert result.verdict == "limit"
        found.append(limit(result))
    np.testing.assert_allclose(found, [estimate, sigma, uniform, log_uniform], rtol=0.02)


def test_the_output_of_pygwb_combine(real_data):
    [path] = (real_data / "cross_correlation").glob("*.npz")
    result = gp.search(gp.read_cross_correlation(path), "ssc", alpha=0)
    np.testing.assert_allclose([result.point_estimate, result.sigma], [-2.583e-8, 3.813e-8], 1e-3)


def written(path, omega=0.0, seed=1, sigma=1e-6):
    """A flat spectrum with one notch, whose total has a tenth of `sigma`."""
    frequency, sigmas = np.arange(20.0, 121), np.full(101, sigma)
    estimate = omega + sigma * np.random.default_rng(seed).normal(size=101)
    estimate[40], sigmas[40] = 0, np.inf
    np.savetxt(path, np.c_[frequency, estimate, sigmas], header="Frequency [Hz] C(f) sigma(f)")
    return path, estimate.sum() / 100


@pytest.mark.parametrize(
    ("omega", "errors"), [(0, [0.1, 0.3]), (5e-6, [0.2, 0.05]), (1e-6, [0, 0.1])]
)
def test_each_baselines_calibration_against_quadrature(tmp_path, omega, errors):
    paths, means = zip(*(written(tmp_path / f"{n}.dat", omega, n) for n in (1, 2)), strict=True)
    options = {"priors": {"omega_gw": Uniform(0, 2e-5)}, "alpha": 0, "calibration_error": errors}
    result = gp.search(gp.read_cross_correlation(paths), "ssc", **options)
    grid, ln_l = np.linspace(0, 2e-5, 4001), 0
    for mean, error in zip(means, errors, strict=True):
        factor = np.linspace(0, 3, 1501) if error else np.ones(1)
        weights = norm.pdf(factor, 1, error or 1)
        signal = norm.pdf(mean, np.outer(grid, factor), 1e-7) @ weights / weights.sum()
        ln_l = ln_l + np.log(signal + 1e-300) - norm.logpdf(mean, 0, 1e-7)
    below = cumulative_trapezoid(np.exp(ln_l - ln_l.max()), grid, initial=0)
    assert limit(result) == pytest.approx(np.interp(0.95, below / below[-1], grid), rel=3e-3)
    ln_b = ln_l.max() + np.log(below[-1] / 2e-5)
    assert result.ln_bayes_factor.item() == pytest.approx(ln_b, abs=0.02)


@pytest.mark.parametrize(
    ("name", "alpha"), [("alpha_0.7_fref_25", 2 / 3), ("alpha_3.0_fref_25", 3)]
)
def test_pygwbs_weighting_and_mask_are_undone(tmp_path, name, alpha):
    f, c, sigma = np.loadtxt(written(tmp_path / "C.dat")[0]).T
    weight, mask = (f / 25) ** alpha, np.isfinite(sigma)
    arrays = {
        "point_estimate_spectrum": (c + 1 - mask) / weight + 1j,
        "sigma_spectrum": 1e-6 / weight,
    }
    np.savez(tmp_path / f"spectra_{name}.npz", frequencies=f, frequency_mask=mask, **arrays)
    data = gp.read_cross_correlation(tmp_path / f"spectra_{name}.npz")
    np.testing.assert_allclose([data.estimate[0], data.sigma[0]], [c, sigma], atol=1e-15)
    np.savez(tmp_path / "job.npz", frequencies=f, **arrays)
    with pytest.raises(gp.InputError, match=r"job\.npz does not say which power law"):
        gp.read_cross_correlation(tmp_path / "job.npz")


@pytest.fixture(scope="module")
def three():
    return gp.simulate("bbh", 400, 0, seed=2, detectors="H1,L1,V1", foreground=3e-7)


def test_our_estimate_by_frequency_is_that_of_any_search(three, tmp_path):
    ours = gp.search(three, "ssc", hubble_constant=70)
    gp.write_cross_correlation(ours, tmp_path / "ours.dat")
    assert np.loadtxt(tmp_path / "ours.dat").shape == (59, 3)
    data = gp.read_cross_correlation(tmp_path / "ours.dat")
    for alpha, tolerance in ((2 / 3, 1e-9), (3, 0.02)):
        again, direct = (gp.search(x, "ssc", alpha=alpha) for x in (data, three))
        assert again.sigma.item() == pytest.approx(direct.sigma.item(), rel=tolerance)
        assert abs(again.point_estimate - direct.point_estimate) < 3 * tolerance * direct.sigma


def test_jobs_combine_by_frequency_and_by_baseline(three, tmp_path):
    parts = [three.isel(segment=slice(150)), three.isel(segment=slice(150, None))]
    options = {"priors": {"omega_gw": Uniform(0, 1e-5)}, "calibration_error": ERRORS}
    whole, *jobs = (gp.search(x, "SSC", **options) for x in (three, *parts))
    gp.save(jobs[0], tmp_path / "job.nc")
    combined = gp.combine([tmp_path / "job.nc", jobs[1]])
    for name in ("cross_correlation", "cross_correlation_sigma", "summary"):
        xr.testing.assert_allclose(combined[name], whole[name], rtol=1e-4, atol=0)
    plain = gp.search(parts[1], "ssc", priors=options["priors"])
    assert limit(jobs[1]) > 1.02 * limit(plain)
    with pytest.raises(gp.InputError, match="differ in calibration_error"):
        gp.combine([jobs[0], plain])


def test_published_spectra_join_our_own(three, tmp_path):
    path, _ = written(tmp_path / "C_HL.dat", 3e-7, sigma=1e-6)
    each = [gp.search(x, "ssc") for x in (gp.read_cross_correlation(path), three)]
    weights = [x.sigma.item() ** -2 for x in each]
    with pytest.warns(gp.PopcornWarning, match="record no times"):
        combined = gp.combine(each)
    for result in (combined, gp.search(gp.read_cross_correlation([path, each[1]]), "ssc")):
        mean = np.average([x.point_estimate for x in each], weights=weights)
        np.testing.assert_allclose(
            [result.point_estimate, result.sigma], [mean, sum(weights) ** -0.5]
        )
    assert combined.cross_baseline.values.tolist() == ["H1-L1", "H1-L1 (2)", "H1-V1", "L1-V1"]


def test_the_command_searches_published_spectra(tmp_path, capfd):
    paths = [str(written(tmp_path / f"C_{x}.dat", seed=n)[0]) for n, x in enumerate(["HL", "HV"])]
    flags = ["--alpha", "2/3", "--calibration-error", "0.1,0.2", "--f-high", "80", "--json"]
    with pytest.raises(SystemExit, match="0"):
        main(["search", *paths, *flags, "-o", str(tmp_path / "result.html")])
    data = gp.read_cross_correlation(paths).sel(frequency=slice(80))
    expected = limit(gp.search(data, "ssc", calibration_error=[0.1, 0.2]))
    assert json.loads(capfd.readouterr().out)["parameters"]["omega_gw"]["upper_limit"] == expected
    assert "published spectra" in (tmp_path / "result.html").read_text()


def test_mistakes_are_named(tmp_path):
    path, _ = written(tmp_path / "C.dat")
    data = gp.read_cross_correlation(path)
    (tmp_path / "bad.dat").write_text("20 1e-6 1e-6\n21 nan 1e-6\n")
    for call, cause in [
        (lambda: gp.search(data, "ssi"), "only the method ssc"),
        (lambda: gp.search(data, "ssc", calibration_error=14.8), "a fraction"),
        (lambda: gp.search(data, "ssc", calibration_error=[0.1, 0.1]), "one for each of C,"),
        (lambda: gp.read_cross_correlation([path, path]), "hold the same data"),
        (lambda: gp.read_cross_correlation(tmp_path / "bad.dat"), r"bad\.dat, at 21 Hz"),
    ]:
        with pytest.raises(gp.InputError, match=cause):
            call()
    with pytest.warns(gp.PopcornWarning) as said:
        assert gp.search(data.assign(sigma=data.sigma**2), "ssc").verdict == "suspect"
    assert "third column is sigma" in str(said[0].message)


@pytest.mark.parametrize(("method", "form"), [("ssi", "robust"), ("ssi", "full"), ("dsi", None)])
def test_a_calibration_error_widens_the_amplitude_by_itself(method, form):
    spectra = gp.simulate("chirps", 600, 0.5, 10, seed=3)
    plain, tiny, wide = (
        gp.search(spectra, method, form, calibration_error=x) for x in (0, 1e-4, 0.1)
    )
    np.testing.assert_allclose(tiny.summary, plain.summary, rtol=3e-3)

    def width(result, name):
        return np.log(limit(result, name) / limit(result, name, "lower")) / 3.29

    expected = np.hypot(width(plain, "omega_burst"), 0.1)
    assert width(wide, "omega_burst") == pytest.approx(expected, rel=0.04)
    for name in plain.parameter.values:
        if name.startswith(("duty", "noise")):
            assert width(wide, name) == pytest.approx(width(plain, name), rel=0.04)


def test_a_fixed_amplitude_is_averaged_over_its_calibration():
    spectra = gp.simulate("chirps", 600, 0.1, 3, seed=4)
    options = {"priors": {"omega_burst": 0.8}, "calibration_error": 0.15}
    result, likelihood = gp.search(spectra, **options), gp.SSILikelihood(spectra)
    factor, xi = np.linspace(0.3, 1.7, 57), np.geomspace(1e-4, 1, 200)
    ln_l = [
        [likelihood.log_likelihood_ratio({"duty_cycle": x, "omega_burst": 0.8 * y}) for y in factor]
        for x in xi
    ]
    mean = trapezoid(np.exp(ln_l) * norm.pdf(factor, 1, 0.15), factor)
    expected = np.log(trapezoid(mean, np.log(xi)) / np.log(1e4))
    assert result.ln_bayes_factor.item() == pytest.approx(expected, abs=0.03)
