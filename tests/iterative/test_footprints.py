import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TURN, cone, rms

import hdrcore
from hdrcore import Grid
from hdrcore.frames import ArrayStream
from hdrcore.jit.simd import available_paths
from hdrcore.projection.footprints import Footprints
from hdrcore.projection.pair import Rebinning
from hdrcore.simulate import Ellipsoid, Phantom
from hdrcore.threads import Workers


def wobbling(geometry, seed=0):
    shifts = np.random.default_rng(seed).normal(0, 1, (len(geometry), 3))
    vectors = geometry.source + shifts, geometry.centre - shifts, geometry.row_step, geometry.column_step
    return hdrcore.Geometry(*vectors, geometry.detector)


RIGS = {
    "upright": cone,
    "tilted": lambda angles, detector: cone(angles, detector, axis_tilt=2, axis_offset=1.3),
    "wobbling": lambda angles, detector: wobbling(cone(angles, detector)),
    "helical": lambda angles, detector: hdrcore.helical_beam(300, 450, 0.75, detector, 2 * angles, pitch=4),
    "parallel": lambda angles, detector: hdrcore.parallel_beam(0.5, detector, angles),
}


def forward(pair, volume, planes=None):
    out, planes = np.zeros(pair.geometry.shape, np.float32), planes or range(len(volume))
    pair.forward(volume[planes.start : planes.stop], planes, np.arange(len(out)), out, Workers(2))
    return out


def adjoint(pair, values, planes):
    out = np.zeros((len(planes), *pair.grid.shape[::-2]), np.float32)
    pair.adjoint(values, np.arange(len(values)), planes, out, Workers(2))
    return out


@pytest.mark.kernels
@pytest.mark.parametrize("path", available_paths())
@given(
    st.sampled_from(list(RIGS)),
    st.tuples(st.integers(1, 40), st.integers(2, 21), st.integers(1, 21)),
    st.tuples(st.integers(2, 37), st.integers(4, 31)),
    st.floats(0.25, 2),
    st.integers(0, 999),
)
def test_the_pair_is_adjoint_and_planes_add_up(path, rig, shape, detector, voxel, seed):
    random = np.random.default_rng(seed)
    grid = Grid(shape, voxel, random.normal(0, 2, 3))
    matched = Rebinning.of(RIGS[rig](np.sort(random.uniform(0, 360, 7)), detector), grid, crop=False).pair
    assert isinstance(matched, Footprints)
    pair, (nz, ny, nx) = Footprints(matched.geometry, grid, path), shape
    volume, values = random.random((ny, nx, nz), np.float32), random.random(pair.geometry.shape, np.float32)
    views, back = forward(pair, volume), adjoint(pair, values, range(ny))
    assert np.sum(views * values, dtype=float) == pytest.approx(np.sum(volume * back, dtype=float), rel=2e-5, abs=1e-4)
    halves = range(ny // 2), range(ny // 2, ny)
    np.testing.assert_allclose(sum(forward(pair, volume, half) for half in halves), views, atol=2e-3)
    np.testing.assert_allclose(np.concatenate([adjoint(pair, values, half) for half in halves]), back, atol=2e-3)


@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize("voxel", [0.25, 0.5, 0.9, 2])
def test_footprints_give_analytic_line_integrals(rig, voxel):
    geometry, phantom = RIGS[rig](TURN[::20] + 1, (64, 96)), Phantom([Ellipsoid((3, -2, 1), (30, 22, 18), 0.05)])
    grid = Grid([round(side / voxel) for side in (24, 32, 40)], voxel)
    matching = Rebinning.of(geometry, grid, crop=False)
    voxels, exact = phantom.sample(grid, oversample=3), phantom.project(geometry)
    volume = np.ascontiguousarray(voxels.transpose(1, 2, 0) * np.float32(voxel))
    stream = matching(ArrayStream(exact, geometry.shape))
    truth = np.array([matching.softened(stream.read(view)) for view in range(len(geometry))])
    views = forward(matching.pair, volume)
    assert views.sum() == pytest.approx(truth.sum(), rel=0.004)
    # Voxels cannot follow the surface. Siddon's exact lengths through the same voxels show what that costs.
    assert rms(views - truth) / rms(truth) < rms(hdrcore.project(voxels, geometry, grid) - exact) / rms(exact)


def test_arrays_that_do_not_fit_never_reach_the_kernels():
    pair = Footprints(cone(TURN[::20]), Grid((4, 5, 6), 0.5))
    with pytest.raises(ValueError, match="do not fit"):
        forward(pair, np.zeros((5, 4, 6), np.float32))
