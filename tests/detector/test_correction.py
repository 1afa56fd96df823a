import numpy as np
import pytest
from support import PHANTOM, TURN, cone, counts

from hdrcore import DataError, fuse

pytestmark = pytest.mark.kernels

TRUTH = PHANTOM.project(cone(TURN[::10]))
RANDOM = np.random.default_rng(0)
NOISY = RANDOM.poisson(20000 * np.exp(-TRUTH)).astype(np.uint16)


def test_flat_and_dark_are_undone():
    flat, dark = RANDOM.uniform(20000, 40000, (64, 96)), RANDOM.uniform(100, 300, (64, 96))
    values, weights = fuse([counts(TRUTH, flat - dark, dark)], flat=flat, dark=dark)
    np.testing.assert_allclose(values, TRUTH, atol=2e-4)
    assert (weights > 0).all()


def test_air_is_found_though_a_holder_and_hot_pixels_cross_it():
    raw = NOISY.astype(float)
    raw[:12, :, :30] *= 0.8
    raw[:, 3, 5:9] = 60000
    assert np.median(fuse([raw]).values[12:][TRUTH[12:] == 0]) == pytest.approx(0, abs=1e-3)


def test_air_without_noise_is_not_taken_for_saturation():
    values, weights = fuse([counts(TRUTH)])
    np.testing.assert_allclose(values, TRUTH, atol=1e-4)
    assert (weights > 0).all()


def test_saturation_is_detected():
    weights = fuse([np.minimum(NOISY, 15000)]).weights
    np.testing.assert_array_equal(weights == 0, NOISY >= 15000)


def test_weights_are_inverse_variances():
    values, weights = fuse([NOISY], flat=20000)
    assert np.mean(weights * (values - TRUTH) ** 2) == pytest.approx(1, rel=0.35)


def test_zero_negative_and_nan_counts_are_void_and_finite():
    raw = NOISY.astype(np.float32)
    raw[2, 30, 40:43] = 0, -5, np.nan
    values, weights = fuse([raw], flat=20000)
    assert np.isfinite(values).all()
    assert np.sign(weights[2, 30, 40:44]).tolist() == [-1, -1, 0, 1]


def test_swapped_flat_and_dark_are_named():
    with pytest.raises(DataError, match="swapped"):
        fuse([NOISY], flat=100, dark=9000)
