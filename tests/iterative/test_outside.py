import numpy as np
import pytest
from support import TURN, cone, counts, rms, through_pixels, write_scan

import hdrcore
from hdrcore import Grid
from hdrcore.simulate import Cylinder, Ellipsoid, Phantom

GEOMETRY = hdrcore.cone_beam(120, 240, 2.0, (32, 48), TURN[::3])
LONG = Phantom([Cylinder((1, 0, 0), (34, 30, 400), 0.03)])
HOLED = Phantom([Ellipsoid((0, 0, 0), (42, 36, 26), 0.03), Ellipsoid((6, 3, 0), (5, 5, 5), None)])
METHODS = [hdrcore.sart, *(pytest.param(method, marks=pytest.mark.study) for method in (hdrcore.cgls, hdrcore.bayes))]


@pytest.mark.parametrize("method", METHODS)
def test_every_slice_of_a_long_part_is_right(method):
    _, y, x = GEOMETRY.default_grid().coordinates()
    volume = method(through_pixels(LONG, GEOMETRY), GEOMETRY)
    np.testing.assert_allclose(volume[:, np.hypot(x - 1, y)[0] < 12].mean(axis=1), 0.03, rtol=0.02)


@pytest.mark.study
@pytest.mark.parametrize("method", ["art", "sart", "cgls", "bayes"])
def test_a_region_of_interest_needs_no_larger_grid(tmp_path, method):
    scan = write_scan(tmp_path, [{"images": counts(through_pixels(HOLED, cone(TURN[::2])))}], angles={"step": 4})
    result = hdrcore.reconstruct(scan, method=method, shape=(20, 24, 24), centre=(6, 3, 0))
    truth = HOLED.sample(result.grid, oversample=3)
    assert result.volume[truth == truth.max()].mean() == pytest.approx(0.03, rel=0.01)
    assert rms(result.volume - truth) < 0.07 * 0.03
    assert result.report["verdict"] == "good"
    assert min(np.subtract(result.report["settings"]["outside"]["field"], result.grid.shape)) > 20


@pytest.mark.study
def test_one_slice_of_a_cone():
    volume = hdrcore.bayes(through_pixels(HOLED, GEOMETRY), GEOMETRY, grid := Grid((1, 48, 48), 1, (0, 0, 4)))
    assert volume[HOLED.sample(grid, oversample=3) > 0.0299].mean() == pytest.approx(0.03, rel=0.02)
