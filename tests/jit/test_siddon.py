import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cone, rms

import hdrcore
from hdrcore import Grid, backproject, fan_beam, parallel_beam, project, projection_matrix, projection_operator
from hdrcore.jit.simd import available_paths
from hdrcore.projection.siddon import Projector
from hdrcore.simulate import Box, Ellipsoid, Phantom
from hdrcore.threads import Workers

pytestmark = pytest.mark.kernels

ANGLES = st.lists(
    st.sampled_from([0, 45, 90, 135, 180, 270]) | st.floats(0, 360).map(lambda a: round(a, 2)), min_size=1, max_size=4
)


@st.composite
def scans(draw):
    """Odd and even sizes, with rays along faces and through corners, misses, and sources inside the grid."""
    detector, angles = (draw(st.sampled_from([1, 2, 9, 20])), draw(st.integers(1, 14))), draw(ANGLES)
    pixel, near = draw(st.sampled_from([1, 0.7, 2, 5])), draw(st.sampled_from([2.3, 30, 400]))
    arguments = (near, 1.5 * near, pixel, detector, angles)
    geometry = draw(
        st.sampled_from(
            [
                parallel_beam(pixel, detector, angles),
                hdrcore.cone_beam(*arguments),
                hdrcore.cone_beam(*arguments, axis_tilt=7, axis_offset=1.2),
                hdrcore.helical_beam(*arguments, pitch=9),
                hdrcore.tilted_axis_beam(*arguments, lean=60),
            ]
        )
    )
    return geometry, Grid(draw(st.tuples(st.sampled_from([1, 4, 19]), st.integers(1, 9), st.integers(1, 9))), 1)


def random(shape):
    return np.random.default_rng(0).random(shape, np.float32)


@settings(max_examples=200)
@given(scans())
def test_a_row_sums_to_the_chord_through_the_grid(scan):
    geometry, grid = scan
    # A ray along a face belongs to the upper side.
    chords = Phantom([Box((-1e-7,) * 3, grid.shape[::-1], 1.0)]).project(geometry)
    np.testing.assert_allclose(projection_matrix(geometry, grid).sum(axis=1), chords.ravel(), atol=1e-4)
    np.testing.assert_allclose(project(np.ones(grid.shape), geometry, grid), chords, atol=1e-3)


@settings(max_examples=200)
@given(scans(), st.integers(1, 3))
def test_matrix_operator_and_adjoint_agree(scan, threads):
    matrix, operator = projection_matrix(*scan), projection_operator(*scan, threads=threads)
    x, y = random(matrix.shape[1]), random(matrix.shape[0])
    assert rms(operator @ x - matrix @ x) <= 1e-5 * rms(matrix @ x) + 1e-6
    assert rms(operator.T @ y - matrix.T @ y) <= 1e-5 * rms(matrix.T @ y) + 1e-6
    assert np.dot(operator @ x, y.astype(float)) == pytest.approx(
        np.dot(x.astype(float), operator.T @ y), rel=1e-5, abs=1e-5
    )


@pytest.mark.parametrize("path", [path for path in available_paths() if path != "portable"])
@given(st.integers(8, 90), st.integers(2, 70), st.floats(0.31, 0.8), st.floats(-20, 20))
def test_every_vector_path_agrees_with_the_portable_one(path, rows, slices, voxel, height):
    geometry, grid = cone([0, 45, 77, 200], (rows, 21)), Grid((slices, 18, 23), voxel, (0, 0, height))
    fast, plain = (Projector(geometry, grid, Workers(2), name) for name in (path, "portable"))
    assert fast.shape != plain.shape
    x, y = random(grid.shape), random(geometry.shape)
    np.testing.assert_allclose(fast.forward(fast.pack(x)), plain.forward(plain.pack(x)), atol=2e-3)
    np.testing.assert_allclose(fast.unpack(fast.adjoint(y), 1), plain.unpack(plain.adjoint(y), 1), atol=2e-3)


@pytest.mark.parametrize("size", [6, 7])
@pytest.mark.parametrize("columns", [4, 5])
def test_rays_along_the_axes_make_no_bad_lines(size, columns):
    geometry = parallel_beam(1, columns, [0, 90, 180, 270])
    image = backproject(np.ones(geometry.shape), geometry, Grid((1, size, size), 1))[0]
    np.testing.assert_allclose(image[2:-2, 2:-2], 4, rtol=1e-6)


def test_projections_approach_the_analytic_ones():
    phantom, grid = Phantom([Ellipsoid((3, -2, 1), (20, 12, 9), 0.1, (10, 20, 30))]), Grid((48, 64, 64), 0.5)
    geometry = hdrcore.tilted_axis_beam(300, 450, 0.75, (64, 96), [10, 100, 230], lean=30)
    exact = phantom.project(geometry)
    assert rms(project(phantom.sample(grid, oversample=2), geometry, grid) - exact) < 0.01 * exact.max()


@given(ANGLES, st.sampled_from([0.4, 1, 2.5]))
def test_area_weights_are_the_mean_of_many_rays(angles, pixel):
    grid, wide, fine = (
        Grid((1, 7, 6), 1),
        fan_beam(200, 300, pixel, 9, angles),
        fan_beam(200, 300, pixel / 200, 1800, angles),
    )
    mean = projection_matrix(fine, grid).toarray().reshape(-1, 200, 42).mean(axis=1)
    np.testing.assert_allclose(projection_matrix(wide, grid, weighting="area").toarray(), mean, atol=0.01)


def test_hit_weights_mark_the_pixels_met():
    geometry, grid = fan_beam(20, 30, 1, 9, [10, 70]), Grid((1, 7, 6), 1)
    np.testing.assert_array_equal(
        projection_matrix(geometry, grid, weighting="hit").toarray(), projection_matrix(geometry, grid).toarray() > 0
    )


def test_a_matrix_that_would_not_fit_is_refused_with_its_size():
    geometry = hdrcore.cone_beam(300, 450, 0.1, (2000, 2000), np.arange(1000))
    with pytest.raises(hdrcore.TooLargeError, match=r"about [\d.]+ TB"):
        projection_matrix(geometry, geometry.default_grid())
