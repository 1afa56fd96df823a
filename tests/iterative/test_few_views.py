import json

import discs
import numpy as np
import pytest
import tifffile
from support import PHANTOM, TURN, cone, rms, run, through_pixels, write_scan

import hdrcore
from hdrcore import Mesh, bayes, fan_beam, fdk
from hdrcore.demos import head
from hdrcore.demos.case import Options, dice
from hdrcore.io.meshes import write_mesh
from hdrcore.meshes.mesh import area_vectors, joined
from hdrcore.simulate import Box, Cylinder, Ellipsoid, Phantom
from hdrcore.simulate.meshes import solid_mesh
from hdrcore.threads import Workers

FEW = fan_beam(100, 150, 0.6, 128, np.arange(0, 360, 8.0) + 3)
NOISE = np.random.default_rng(0).normal(0, 0.01, FEW.shape)


def line_integrals(folder, values, more="", limit=None, **geometry):
    exposure = {"images": values.astype(np.float32), "values": "line-integrals", "max_line_integral": limit}
    return write_scan(folder, [exposure], more, **{"angles": {"step": 6}, "axis_offset": 0, "axis_tilt": 0} | geometry)


@pytest.mark.kernels
@pytest.mark.parametrize("geometry", [FEW, cone(TURN[::6], (40, 64)).binned(2)])
def test_bayes_beats_fdk_on_few_noisy_views_at_any_scale(geometry):
    phantom = PHANTOM if geometry is FEW else Phantom([Ellipsoid((1, 0, 0), (24, 20, 14), 0.02)])
    values = through_pixels(phantom, geometry) + np.random.default_rng(0).normal(0, 0.02, geometry.shape)
    truth, volume = phantom.sample(geometry.default_grid(), oversample=3), bayes(values, geometry)
    assert volume.min() == 0
    assert rms(volume - truth) < 0.5 * rms(fdk(values, geometry) - truth)
    np.testing.assert_allclose(bayes(30 * values, geometry) / 30, volume, atol=2e-4)


@pytest.mark.study
def test_a_truncated_ray_is_a_bound_and_neither_a_value_nor_dropped():
    part = Phantom([Box((0, 0, 0), (40, 16, 9), 0.05), Cylinder((12, 0, 0), (6, 6, 9), None)])
    values = through_pixels(part, FEW) + NOISE
    cut, truth = np.minimum(values, 0.75), part.sample(FEW.default_grid(), oversample=3)
    settings = [{"max_line_integral": 0.75}, {}, {"weights": 1e4 * (values < 0.75)}]
    bound, value, dropped = (rms(bayes(cut, FEW, iterations=60, **setting) - truth) for setting in settings)
    assert bound < 0.5 * min(value, dropped)


def test_a_support_holds_and_a_mean_stands_where_rays_are_silent():
    truth, values = PHANTOM.sample(FEW.default_grid(), oversample=3), through_pixels(PHANTOM, FEW)
    assert not bayes(values + NOISE, FEW, support=truth > 0, iterations=5)[truth == 0].any()
    plain, informed = (rms(bayes(values[:3], FEW[:3], mean=mean) - truth) for mean in (None, truth))
    assert informed < 0.1 * plain


def dented(points):
    """The radius, toward each point, of a ball with a smooth dent and bulge of 2 mm."""
    toward = points / np.linalg.norm(points, axis=1, keepdims=True)
    bumps = [np.exp(-np.sum((toward - at) ** 2, axis=1) / 0.2) for at in ([0.8, 0.6, 0], [-0.28, -0.96, 0])]
    return 13 + 2 * (bumps[0] - bumps[1])


@pytest.mark.study
@pytest.mark.kernels
@pytest.mark.parametrize("rows", [1, 64])
def test_hull_recovers_a_dent_and_a_bulge(tmp_path, rows):
    import trimesh

    ball, geometry = trimesh.creation.icosphere(6), cone(TURN[::3], (rows, 72))
    lengths = hdrcore.project_mesh(Mesh(ball.vertices * dented(ball.vertices)[:, None], ball.faces), geometry)
    values = 0.08 * lengths**0.9 + np.random.default_rng(0).normal(0, 0.005, lengths.shape)
    path = line_integrals(tmp_path, values, "[part]\ncad = 'ball.stl'")
    write_mesh(tmp_path / "ball.stl", solid_mesh(Ellipsoid((0, 0, 0), (26, 26, 26), 1.0)))
    surface = hdrcore.reconstruct(path, method="hull").surface
    points = surface.vertices[np.abs(surface.vertices[:, 2]) < (0.01 if rows == 1 else 99)]
    errors = np.abs(np.linalg.norm(points, axis=1) - dented(points)) / 0.5
    flawed = np.abs(dented(points) - 13) > 0.5
    print(errors.mean(), errors[flawed].mean())
    assert max(errors.mean(), errors[flawed].mean()) < 0.25
    assert surface.closed
    if rows > 1:
        assert (np.sum(area_vectors(surface.vertices, surface.faces) * points[surface.faces[:, 0]], axis=1) > 0).all()


@pytest.mark.study
@pytest.mark.parametrize("part", ["[part]\ncad = 'cad.stl'", ""])
def test_holes_open_and_close_with_hardening_unknown(tmp_path, part):
    block, geometry = Box((0, 0, 0), (34, 26, 20), 1.0, (0, 0, 15)), cone(TURN[::3], (1, 96))
    phantom = Phantom([block, Cylinder((8, 3, 0), (5, 5, 30), None)])
    values = 0.1 * through_pixels(phantom, geometry) ** 0.85 + np.random.default_rng(0).normal(0, 0.005, geometry.shape)
    path = line_integrals(tmp_path, values, part)
    write_mesh(tmp_path / "cad.stl", joined(solid_mesh(block), solid_mesh(Cylinder((-8, -2, 0), (5, 5, 16), None))))
    result = hdrcore.reconstruct(path, tmp_path / "out", method="hull-voxel")
    (void,) = result.report["fits"]["voids"]
    assert [void["x"], void["y"], void["diameter"]] == pytest.approx([8, 3, 5], abs=0.25)
    assert dice(result.volume > result.volume.max() / 2, phantom.sample(result.grid) > 0) > 0.99
    assert (tmp_path / "out" / "surface.stl").exists()


@pytest.mark.study
def test_hull_starts_from_voxels_without_cad(tmp_path):
    phantom, geometry = Phantom([Ellipsoid((2, 0, 0), (24, 18, 14), 0.05)]), cone(TURN[::3]).binned(2)
    result = hdrcore.reconstruct(line_integrals(tmp_path, through_pixels(phantom, geometry), pixel=1.5), method="hull")
    assert result.surface.volume == pytest.approx(np.pi / 6 * 24 * 18 * 14, rel=0.02)
    assert result.volume.max() == pytest.approx(0.05, rel=0.03)


@pytest.mark.study
@pytest.mark.parametrize("beam", ["cone", "parallel"])
def test_the_cylinder_heads_holes_are_found_through_truncated_rays(tmp_path, beam):
    case = head.Demo(Options())
    if beam == "parallel":
        case.table = {"beam": "parallel", "pixel": 1.0}
        case.geometry = hdrcore.parallel_beam(1.0, case.geometry.detector, np.arange(60) * 3.0)
        case.angles = {"step": 3}
    case.write(tmp_path, Workers.of())
    result = hdrcore.reconstruct(tmp_path, tmp_path / "out", method="hull-voxel", shape=case.shape)
    found, invented = head.match_holes(result.report["fits"]["voids"])
    overlap = dice(result.volume > result.volume.max() / 2, head.phantom().sample(result.grid, kev=200) > 0)
    print(case.truncated, found, invented, overlap, result.report["timings"], result.report["fits"]["unseen"])
    assert case.truncated > 1 / 3
    assert found == pytest.approx([hole[1] for hole in head.HOLES], abs=result.grid.voxel)
    assert (invented, overlap >= 0.99) == (0, True)
    unseen = tifffile.imread(tmp_path / "out" / "unseen.tif") > 0
    assert unseen.any()
    assert (
        np.mean((result.volume > 0.05)[unseen] == (head.phantom(False).sample(result.grid, kev=200) > 0)[unseen]) > 0.99
    )


@pytest.mark.study
def test_the_blade_is_calibrated_and_bayes_halves_the_error(tmp_path):
    assert run("demo", "blade", "--out", tmp_path) == 0
    scores = json.loads((tmp_path / "report.json").read_text())["scores"]
    assert scores["calibration"]["R^2"] >= 0.9982
    bayesian = scores["bayes, 125 kV, 240 views"]
    assert (bayesian["channels resolved"], bayesian["RMS error, %"] < 4) == (8, True)
    for rival in ("FBP, 125 kV, 480 views", "the same, calibrated"):
        assert bayesian["RMS error, %"] < 0.5 * scores[rival]["RMS error, %"]


@pytest.mark.real_data
@pytest.mark.study
@pytest.mark.parametrize(("arc", "target"), [(90, 0.95), (60, 0.95), (30, 0.93)])
def test_measured_discs_from_short_arcs(data, tmp_path, arc, target):
    scores = []
    for name, start in zip(("ta", "tb", "tc", "td"), (arc, 100 + arc, 270 - arc, 45), strict=True):
        values = np.load(data / "discs" / name / "sinogram.npy")[2 * start : 2 * (start + arc) + 1]
        table = {
            "source_to_axis": 410.66,
            "source_to_detector": 553.74,
            "pixel": 0.2,
            "angles": {"start": -start, "step": -0.5},
        }
        path = line_integrals(tmp_path, values, f"[part]\ncad = '{data / 'discs' / 'disc.stl'}'", **table)
        volume = hdrcore.reconstruct(path, method="hull-voxel", shape=(1, 512, 512)).volume
        scores.append(
            np.corrcoef(
                volume.ravel() > volume.max() / 2, np.load(data / "discs" / name / "truth.npz")["solid"].ravel()
            )[0, 1]
        )
    print(scores)
    assert np.mean(scores) >= target


@pytest.mark.study
def test_a_short_arc_keeps_opens_and_closes_holes(tmp_path):
    block, geometry = Box((0, 0, 0), (34, 26, 20), 1.0, (0, 0, 15)), cone(np.arange(0, 70, 2.0), (1, 96))
    kept, extra, missing = (Cylinder((x, y, 0), (5, 5, 16), None) for x, y in [(0, -6), (8, 3), (-8, 2)])
    phantom = Phantom([block, kept, extra])
    values = 0.1 * through_pixels(phantom, geometry) + np.random.default_rng(0).normal(0, 0.005, geometry.shape)
    path = line_integrals(tmp_path, values, "[part]\ncad = 'cad.stl'\nattenuation = 0.1", angles={"step": 2})
    write_mesh(tmp_path / "cad.stl", joined(*map(solid_mesh, (block, kept, missing))))
    result = hdrcore.reconstruct(path, method="hull-voxel", hardening="none")
    assert dice(result.volume > result.volume.max() / 2, phantom.sample(result.grid) > 0) > 0.985


@pytest.mark.study
@pytest.mark.parametrize(("arc", "target"), [(40, 0.9), (30, 0.856)])
def test_many_holed_discs_from_short_arcs(tmp_path, arc, target):
    """The prior's weights were chosen on the discs of seeds 100 to 105."""
    write_mesh(tmp_path / "disc.stl", solid_mesh(Cylinder((0, 0, 0), (70, 70, 10), 1.0)))
    scores = []
    for seed in range(8):
        solid, start = discs.holed_disc(seed), 47 * seed % 360
        table = discs.RIG | {"angles": {"start": start, "step": 0.5}}
        path = line_integrals(tmp_path, discs.scan_of(solid, start, arc, seed), "[part]\ncad = 'disc.stl'", **table)
        volume = hdrcore.reconstruct(path, method="hull-voxel", shape=(1, 512, 512)).volume
        scores.append(np.corrcoef(volume.ravel() > volume.max() / 2, discs.truth_of(solid).ravel())[0, 1])
    print(np.round(scores, 3), np.mean(scores))
    assert np.mean(scores) >= target
