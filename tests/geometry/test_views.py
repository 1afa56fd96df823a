import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import cone

import hdrcore
from hdrcore import GeometryError, Grid
from hdrcore.geometry.views import turns

POINT = np.array([7.0, -4.0, 5.0, 1.0])


def pixel_of(geometry, point=POINT):
    column, row, w = (geometry.matrices() @ point).T
    return np.array([column / w, row / w])


def test_the_frame_is_as_documented():
    geometry = hdrcore.cone_beam(100, 200, 1, (11, 21), [0, 90])
    np.testing.assert_allclose(geometry.source[0], (0, -100, 0))
    np.testing.assert_allclose(pixel_of(geometry, (2, 0, 1, 1))[:, 0], (14, 3))
    # A quarter turn counter-clockwise takes +y to -x.
    np.testing.assert_allclose(pixel_of(geometry, (0, 2, 0, 1))[:, 1], (6, 5))


def test_offset_and_tilt_move_the_projected_axis_as_documented():
    geometry = hdrcore.cone_beam(100, 100, 1, (101, 101), [0], axis_offset=3, axis_tilt=5, row_offset=-2)
    np.testing.assert_allclose(pixel_of(geometry, (0, 0, 0, 1))[:, 0], (53, 48))
    assert pixel_of(geometry, (0, 0, 10, 1))[0, 0] == pytest.approx(53 - 10 * np.sin(np.radians(5)))


def test_a_geometry_cannot_change_even_after_pickling():
    for geometry in (cone(), pickle.loads(pickle.dumps(cone()))):
        with pytest.raises(ValueError, match="read-only"):
            geometry.source[0, 0] = 1
        with pytest.raises(AttributeError):
            geometry.detector = (1, 1)


@given(st.integers(1, 179))
def test_slices_join_to_the_whole(cut):
    whole = cone()
    np.testing.assert_array_equal((whole[:cut] + whole[cut:]).matrices(), whole.matrices())


@given(st.integers(1, 7), st.integers(0, 20), st.integers(0, 20))
def test_binning_and_cropping_never_move_the_part(factor, top, left):
    whole = cone(detector=(63, 97), axis_offset=2.3, axis_tilt=1)
    expected = (pixel_of(whole) - [[left], [top]] - (factor - 1) / 2) / factor
    np.testing.assert_allclose(pixel_of(whole.cropped(slice(top, None), slice(left, -3)).binned(factor)), expected)


@given(st.floats(-180, 180), st.floats(-20, 20), st.booleans())
def test_moving_rays_and_part_together_changes_nothing(angle, shift, parallel):
    geometry = hdrcore.parallel_beam(1, (9, 9), [0, 33]) if parallel else cone()
    point = np.append(turns(angle) @ POINT[:3] + shift, 1)
    np.testing.assert_allclose(pixel_of(geometry.moved(turns(angle), [shift] * 3), point), pixel_of(geometry))


def test_the_default_grid_has_a_voxel_for_each_pixel():
    grid = cone(axis_offset=1.8, axis_tilt=1).default_grid()
    assert (grid.shape, grid.centre) == ((64, 96, 96), (0, 0, 0))
    assert grid.voxel == pytest.approx(0.5)
    assert cone(axis_offset=40).default_grid().shape == (64, 176, 176)
    assert hdrcore.fan_beam(1, 2, 0.01, 50, [0]).default_grid(0.0025).shape == (1, 100, 100)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: hdrcore.cone_beam(600, 400, 1, (4, 4), [0]), "swapped"),
        (lambda: hdrcore.cone_beam(1, 2, 0, (4, 4), [0]), "pixel must be positive"),
        (lambda: hdrcore.cone_beam(1, 2, 1, (4, 4), [np.nan]), "finite"),
        (lambda: hdrcore.cone_beam(1, 2, 1, (4, 4), []), "one or more"),
        (lambda: hdrcore.cone_beam(1, 2, 1, 4, [0]), "2 whole numbers"),
        (lambda: hdrcore.fan_beam(1, 2, 1, (2, 4), [0]), "one row"),
        (lambda: Grid((4, 4), 1), "3 numbers"),
        (lambda: Grid((4, 4, 4), -1), "positive"),
        (lambda: cone() + cone(detector=(3, 3)), "joined"),
    ],
)
def test_impossible_geometries_are_refused(make, cause):
    with pytest.raises(GeometryError, match=cause):
        make()
