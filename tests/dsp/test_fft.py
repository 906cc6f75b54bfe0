import numpy as np
import pytest

from sbldoa.dsp import fft
from sbldoa.jit.simd import N_LANES


@pytest.mark.parametrize("length", [1, 2, 3, 4, 5, 45, 128, 256, 360, 768, 1000])
def test_each_lane_has_numpys_transform(length):
    batch = np.random.default_rng(length).normal(size=(2, length, N_LANES)).astype("f")
    expected = np.fft.fft(batch[0] + 1j * batch[1].astype(float), axis=0)
    real, imaginary = fft.transform(batch, fft.twiddles(length))
    np.testing.assert_allclose(real + 1j * imaginary, expected, atol=2e-6 * length**0.5)
