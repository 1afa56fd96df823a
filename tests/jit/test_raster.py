import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cone

import hdrcore
from hdrcore import Grid, Mesh, fan_beam, parallel_beam, project_contours, project_mesh
from hdrcore.meshes.mesh import joined
from hdrcore.meshes.refine import refined
from hdrcore.projection.mesh import voxelise
from hdrcore.simulate import Box, Cylinder, Phantom
from hdrcore.simulate.meshes import solid_mesh
from hdrcore.threads import Workers

pytestmark = pytest.mark.kernels

BEAMS = [cone([3, 77], axis_tilt=2), fan_beam(60, 90, 0.5, 96, [13, 200]), parallel_beam(0.5, (64, 96), [21, 130])]


@given(st.sampled_from(BEAMS), st.tuples(*[st.integers(5, 85)] * 3))
def test_path_lengths_match_analytic_boxes(geometry, turn):
    solids = [Box((1, -2, 0.3), (20, 14, 17), 1.0, turn), Box((1.5, -2, 0), (5, 3, 4), None, (9, 8, 7))]
    exact = Phantom(solids).project(geometry)
    np.testing.assert_allclose(project_mesh(joined(*map(solid_mesh, solids)), geometry), exact, atol=1e-5 * exact.max())


@settings(max_examples=100)
@given(st.integers(1, 4), st.integers(0, 3), st.sampled_from([0, 90, 180, 270]), st.booleans(), st.integers(0, 99))
def test_a_ray_through_an_edge_or_a_vertex_counts_once(half, splits, angle, parallel, seed):
    """Every vertex of the cube's faces lies on a ray, and so do their diagonals."""
    cube = trimesh.creation.box([2 * half] * 3)
    vertices, faces = cube.vertices, cube.faces
    for _ in range(splits):
        vertices, faces = trimesh.remesh.subdivide(vertices, faces)
    faces = np.roll(np.random.default_rng(seed).permutation(faces), seed, axis=1)
    pitch = half / 8
    geometry = (
        parallel_beam(pitch, (33, 33), [angle])
        if parallel
        else hdrcore.cone_beam(3 * half, 4 * half, 2 * pitch, (33, 33), [angle])
    )
    lengths = project_mesh(Mesh(vertices, faces), geometry)[0]
    exact = Phantom([Box((0, 0, 0), (2 * half,) * 3, 1.0)]).project(geometry)[0]
    np.testing.assert_allclose(lengths[9:24, 9:24], exact[9:24, 9:24], atol=1e-5)
    assert lengths.max() <= exact.max() + 1e-5
    assert not lengths[:7].any()


def test_contours_may_run_either_way_and_hold_holes():
    turn = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    circle = np.column_stack([np.cos(turn), np.sin(turn)])
    exact = Phantom([Cylinder((0, 0, 0), (24, 24, 999), 1.0), Cylinder((2, 2, 0), (8, 8, 999), None)])
    for geometry in BEAMS[1:]:
        for step in (1, -1):
            np.testing.assert_allclose(
                project_contours([4 * circle + 2, 12 * circle[::step]], geometry), exact.project(geometry), atol=0.01
            )


def test_voxels_hold_the_meshs_volume_in_the_right_place():
    solid, grid = Box((3, -2, 1), (12, 7, 9), 1.0, (10, 20, 30)), Grid((40, 44, 48), 0.5, (1, 0, 0))
    share = voxelise(solid_mesh(solid), grid, Workers(2))
    assert share.sum() * 0.125 == pytest.approx(756, rel=1e-3)
    assert np.abs(share - Phantom([solid]).sample(grid, oversample=4)).max() < 0.2


@given(st.floats(0.8, 9))
def test_refining_keeps_a_mesh_closed_and_its_volume(longest):
    coarse = solid_mesh(Cylinder((0, 0, 0), (9, 7, 12), 1.0))
    fine = Mesh(*refined(coarse.vertices, coarse.faces, longest))
    assert fine.closed
    assert fine.volume == pytest.approx(coarse.volume)


def test_open_meshes_and_meshes_at_the_source_are_refused():
    box = solid_mesh(Box((0, 0, 0), (9, 900, 9), 1.0))
    with pytest.raises(hdrcore.GeometryError, match="reaches the source"):
        project_mesh(box, cone([0]))
    with pytest.raises(hdrcore.InputError, match="not closed"):
        project_mesh(Mesh(box.vertices, box.faces[1:]), cone([0]))
    with pytest.raises(hdrcore.InputError, match="indices"):
        Mesh(box.vertices, box.faces + 1)


@pytest.mark.real_data
def test_the_cad_blocks_projection_holds_its_volume(data):
    path = data / "cad" / "helical_channels.stl"
    lengths = project_mesh(hdrcore.read_mesh(path), parallel_beam(0.08, (512, 512), [13, 50]))
    assert lengths.sum(axis=(1, 2)) * 0.08**2 == pytest.approx(trimesh.load_mesh(path).volume, rel=1e-3)
