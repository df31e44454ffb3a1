import numpy as np
import pytest
from gwpy.frequencyseries import FrequencySeries

from gwpopcorn import InputError
from gwpopcorn.io.noise_curves import noise_curve

F = np.arange(0.0, 512.0)
PSD = 1e-46 * (1 + (30 / (F + 1)) ** 4)


def test_every_way_to_give_a_curve_agrees(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.c_[F, np.sqrt(PSD)])
    np.savetxt(tmp_path / "p.txt", np.c_[F, np.where(F < 10, 0.25, PSD)][::-1])
    for given in [
        (F, np.where(F < 10, 0, PSD)),
        FrequencySeries(PSD, f0=0, df=1, unit="1/Hz"),
        FrequencySeries(PSD, f0=0, df=1, unit="1/Hz") ** 0.5,
        tmp_path / "a.txt",
        str(tmp_path / "p.txt"),
    ]:
        np.testing.assert_allclose(noise_curve(given, "H1", 20, 256)(F[20:257]), PSD[20:257])


def test_public_curves_have_a_detectors_sensitivity(real_data):
    for path in (real_data / "noise").glob("*.[td][xa]t"):
        floor = noise_curve(path, "H1", 20, 256)(F[20:256]).min()
        assert 1e-48 < floor < 1e-46


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (-1.0, "positive"),
        (None, "positive"),
        ((F[30:], PSD[30:]), "covers 30 to 511 Hz"),
        ((F, np.where(F < 25, 1.0, PSD)), "no usable value at 20 Hz"),
        ((F, PSD[1:]), "pair of arrays"),
    ],
)
def test_unusable_noise_is_refused(given, cause):
    with pytest.raises(InputError, match=f"H1.*{cause}"):
        noise_curve(given, "H1", 20, 256)
