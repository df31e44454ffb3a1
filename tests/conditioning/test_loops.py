"""The quick steps of the whitening give what the plain ones would."""

import numpy as np
import pytest
from scipy import fft, signal

from gwpopcorn.conditioning.autogate import WhitenedEnergy
from gwpopcorn.conditioning.loops import hann_powers
from gwpopcorn.conditioning.whitening import _running_line


@pytest.mark.parametrize("size", [4, 10, 2304])
def test_a_window_after_the_transform_is_the_window_before_it(size):
    frames = np.random.default_rng(0).standard_normal((5, size))
    expected = np.abs(fft.rfft(frames * signal.get_window("hann", size))) ** 2
    np.testing.assert_allclose(hann_powers(fft.rfft(frames)), expected.T, atol=1e-12 * size)


@pytest.mark.parametrize(("length", "width"), [(3, 3), (10, 9), (944, 33)])
def test_the_running_line_is_scipys(length, width):
    values = np.random.default_rng(0).standard_normal(length) - 100
    np.testing.assert_allclose(_running_line(values, width), signal.savgol_filter(values, width, 1))


def test_no_window_holds_more_energy_than_the_ceiling():
    rng = np.random.default_rng(0)
    for _ in range(200):
        rate = rng.uniform(40, 2000)
        stream = rng.standard_normal(int(rng.uniform(0.2, 5) * rate)) * np.sqrt(rate / 2)
        start = rng.integers(len(stream))
        stream[start : start + rng.integers(1, int(rate))] *= 100
        energy = WhitenedEnergy(stream, 0, rate, rate / 2)
        assert energy.sums(0.5).max() <= energy.ceiling(0.5) * (1 + 1e-12)
