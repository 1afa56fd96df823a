"""The simulated detector's faults have the sizes that were asked for."""

import numpy as np
import pytest

import hdrcore
from hdrcore.errors import InputError
from hdrcore.simulate import Box, Detector, Phantom, Scanner, Tube

GEOMETRY = hdrcore.parallel_beam(1, (30, 40), np.zeros(200))
SLAB = Phantom([Box((-50, 0, 0), (100, 5, 99), "Al")])


def scanner(**faults):
    quiet = {"air": 2000, "dark": 0, "read_noise": 0, "counts_per_photon": 0, "gain_spread": 0, "stripes": 0}
    return Scanner(SLAB, GEOMETRY, [Tube(80)], Detector(16, **quiet | faults))


def image(view=0, **faults):
    return scanner(**faults).counts(view)[0].astype(float)


@pytest.mark.parametrize(
    ("fault", "pixels"),
    [({"dead_pixels": 7}, 7), ({"dead_clusters": 1}, 9), ({"dead_rows": 2}, 80), ({"dead_columns": 1}, 30)],
)
def test_dead_pixels_are_dead_in_the_flat_too(fault, pixels):
    assert np.count_nonzero(image(**fault) == 0) == pixels
    np.testing.assert_array_equal(scanner(**fault).flats()[0] == 0, image(**fault) == 0)


def test_faults_of_single_views():
    assert np.mean((scanner(flickering_columns=2).scan(1) == 0).sum(axis=3)) == pytest.approx(0.5, abs=0.1)
    assert np.mean(scanner(zingers=0.01).scan(1) > image()) == pytest.approx(0.01, rel=0.1)


def test_collimators():
    assert np.count_nonzero(image(unlit_border=3) < 0.03 * image()) == 6 * 30
    assert np.count_nonzero(image(round_field=0.56) == image()) == pytest.approx(np.pi * 14**2, rel=0.02)


def test_blur_spreads_an_edge_by_its_deviation():
    spread = np.diff(image(blur=1.5)[15])
    assert np.sqrt(np.average((np.arange(39) - 19) ** 2, weights=spread)) == pytest.approx(1.5, rel=0.03)


def test_levels():
    assert scanner(flat_exposure=1.5).flats().mean() == 3000
    np.testing.assert_allclose(image(scatter=0.1) - image(), 0.1 * image().mean(), atol=1)
    np.testing.assert_allclose(image(99, dark_drift=40) - image(), 20, atol=1)
    assert image(air=65535, shoulder=0.5).max() == pytest.approx(65535 * (1 + np.tanh(1)) / 2, abs=1)


@pytest.mark.parametrize("fault", [{"dead_rows": -1}, {"dead_pixels": 0.5}, {"zingers": 2}, {"blur": np.nan}])
def test_an_impossible_fault_is_refused(fault):
    with pytest.raises(InputError, match=next(iter(fault))):
        Detector(**fault)
