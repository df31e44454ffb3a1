"""The paper's equations as printed, evaluated slowly and with none of the package's kernels."""

import numpy as np
import xarray as xr
from scipy.special import logsumexp

HUBBLE = 67.66e3 / 3.0856775814913673e22


def shape(spectra, alpha=2 / 3):
    """H(f), averaged over the Fourier frequencies of each bin."""
    if spectra.attrs.get("burst_spectrum") == "white":
        return np.array([1 / spectra.frequency_resolution])
    rows = []
    for centre, m in zip(spectra.frequency.values, spectra.n_averages.values, strict=True):
        f = centre + (np.arange(m) - (m - 1) / 2) / spectra.segment_duration
        rows.append(np.mean(3 * HUBBLE**2 / (10 * np.pi**2 * 25**3) * (f / 25) ** (alpha - 3)))
    return np.array(rows)


def arrays(spectra):
    """P1, P2, Re P12, N1, N2, each (segment, frequency), H and M; powers in units of the noise."""
    auto = spectra.auto_power.transpose("detector", "segment", "frequency")
    noise = spectra.noise_power.broadcast_like(auto).transpose(*auto.dims).values
    cross = spectra.cross_power.real.isel(baseline=0).transpose("segment", "frequency").values
    unit = noise.mean()
    powers = [*(auto.values / unit), cross / unit, *(noise / unit)]
    return *powers, shape(spectra) / unit, spectra.n_averages.values


def ln_full(spectra, omega, scales=(1, 1)):
    """The full likelihood of each segment, (omega, segment), less a constant."""
    p1, p2, p12, n1, n2, h, m = arrays(spectra)
    rows = []
    for value in np.atleast_1d(omega):
        burst = value * h
        t1, t2 = scales[0] * n1 + burst, scales[1] * n2 + burst
        det = t1 * t2 - burst**2
        rows.append(-(np.log(det) + (p1 * t2 + p2 * t1 - 2 * p12 * burst) / det) @ m)
    return np.array(rows)


def ln_reduced(spectra, omega, overlap=1.0, in_filter=None):
    """The reduced likelihood of each segment, (omega, segment)."""
    _, _, p12, n1, n2, h, m = arrays(spectra)
    rows = []
    for value in np.atleast_1d(omega):
        extra = (value if in_filter is None else in_filter) * h
        q = overlap * h / ((n1 + extra) * (n2 + extra))
        estimate = (q * p12) @ m / ((q * overlap * h) @ m)
        variance = 1 / (2 * (q * overlap * h) @ m)
        rows.append(-np.log(2 * np.pi * variance) / 2 - (estimate - value) ** 2 / (2 * variance))
    return np.array(rows)


def shell(omega_max, omega_burst, points=1001):
    """Amplitudes and Simpson weights for the paper's uniform-in-volume prior."""
    root = np.sqrt(-3 + 12 * omega_max / omega_burst)
    lowest = 2 * omega_max / (6 * omega_max / omega_burst - 1 - root)
    omega = np.geomspace(lowest, omega_max, points)
    density = omega_burst * np.sqrt(omega_max) / (root - 3) * omega**-2.5
    simpson = np.r_[1, np.tile([4, 2], points // 2)[:-1], 1] / 3
    return omega, density * omega * simpson * np.log(omega[1] / omega[0])


def ln_mixture(ln_signal, weights, ln_noise, duty_cycle):
    """The log of the product over segments of xi L_s + (1 - xi) L_n."""
    ln_s = logsumexp(ln_signal, b=weights[:, None], axis=0)
    shares = np.array([[duty_cycle], [1 - duty_cycle]])
    return logsumexp([ln_s, ln_noise], b=shares, axis=0).sum()


def by_hand(fourier, noise, detectors=("H1", "L1"), colocated=1, m=16):
    """Spectra with only the documented fields, from d(f), (segment, detector, f), from 20 Hz."""
    n, count, _ = fourier.shape
    binned = fourier.reshape(n, count, -1, m)
    pairs = [(i, j) for i in range(count) for j in range(i + 1, count)]
    cross = [(binned[:, i].conj() * binned[:, j]).mean(-1) / 2 for i, j in pairs]
    noise = np.asarray(noise, dtype=float)
    if noise.ndim == 0:
        noise = np.full(binned.shape[1:3], noise)
    return xr.Dataset(
        {
            "auto_power": (("segment", "detector", "frequency"), (abs(binned) ** 2).mean(-1) / 2),
            "cross_power": (("baseline", "segment", "frequency"), cross),
            "noise_power": (("segment", "detector", "frequency")[-noise.ndim :], noise),
            "n_averages": ("frequency", np.full(binned.shape[2], m)),
        },
        {
            "gps_start": ("segment", 4.0 * np.arange(n)),
            "frequency": (20 + np.arange(fourier.shape[-1]) / 4).reshape(-1, m).mean(-1),
            "detector": list(detectors),
            "baseline": [f"{detectors[i]}-{detectors[j]}" for i, j in pairs],
        },
        {
            "schema_version": 1,
            "segment_duration": 4,
            "frequency_resolution": m / 4,
            "colocated": colocated,
        },
    )


def gaussian(rng, *size):
    """d(f) of 4 s of noise with a PSD of 1."""
    return rng.normal(size=size) + 1j * rng.normal(size=size)
