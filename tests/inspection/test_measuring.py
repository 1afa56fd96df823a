import json

import numpy as np
import pytest
import tifffile
import trimesh
from scipy import ndimage
from support import run

from hdrcore import Grid, Pose, extract_surface
from hdrcore.io.meshes import write_mesh
from hdrcore.io.volumes import read_volume, write_volume
from hdrcore.simulate import Box, Cylinder, Ellipsoid, Phantom
from hdrcore.simulate.meshes import solid_mesh

GRID = Grid((48, 56, 64), 0.5, (1, 0, -0.5))
BLOCK = Box((0, 0, 0), (24, 18, 16), 0.05)


def blurred(solids):
    volume = ndimage.gaussian_filter(Phantom(solids).sample(GRID, oversample=3), 0.6)
    return volume + np.random.default_rng(0).normal(0, 0.001, GRID.shape).astype(np.float32)


def test_a_surface_is_watertight_in_its_file_and_lies_within_a_tenth_of_a_voxel(tmp_path):
    surface = extract_surface(blurred([Ellipsoid((1.2, 0.3, 0), (18, 18, 18), 0.05)]), GRID)
    assert np.abs(np.linalg.norm(surface.vertices - (1.2, 0.3, 0), axis=1) - 9).mean() < 0.05
    write_mesh(tmp_path / "ball.stl", surface)
    assert trimesh.load_mesh(tmp_path / "ball.stl").is_volume


def test_material_at_the_border_and_values_at_the_threshold_still_close(tmp_path):
    write_mesh(
        tmp_path / "a.stl", extract_surface(np.random.default_rng(0).integers(0, 3, (9, 9, 9)), Grid((9, 9, 9), 1), 1)
    )
    assert trimesh.load_mesh(tmp_path / "a.stl").is_watertight


def test_a_volume_file_keeps_its_grid(tmp_path):
    write_volume(tmp_path / "v.tif", np.ones(GRID.shape, np.float32), GRID)
    assert read_volume(tmp_path / "v.tif")[1] == GRID


@pytest.mark.kernels
def test_the_mesh_command_finds_voids_and_deviation(tmp_path):
    flaws = [
        Ellipsoid((-5, 2, 1), (3, 3, 3), None),
        Cylinder((5, 0, 0), (4, 4, 30), None),
        Box((-6, -9.3, 0), (8, 1.4, 8), 0.05),
    ]
    write_volume(tmp_path / "volume.tif", blurred([BLOCK, *flaws]), GRID)
    write_mesh(tmp_path / "cad.stl", Pose((1, 2, -3), (1, -0.5, 0.7))(solid_mesh(BLOCK)))
    assert run("mesh", tmp_path, "--out", tmp_path / "out", "--cad", tmp_path / "cad.stl") == 0
    fits = json.loads((tmp_path / "out" / "mesh.json").read_text())["fits"]
    bore, pore = fits["voids"]
    assert [pore[key] for key in ("x", "y", "z", "diameter", "closed")] == pytest.approx([-5, 2, 1, 3, True], abs=0.15)
    assert [bore[key] for key in ("x", "y", "diameter", "closed")] == pytest.approx([5, 0, 4, False], abs=0.15)
    assert fits["deviation"]["least"] < -1  # the open bore
    assert fits["deviation"]["median"] == pytest.approx(0, abs=0.03)
    assert fits["deviation"]["most"] == pytest.approx(1, abs=0.15)
    assert {"surface.png", "deviation.png", "deviation.ply", "voids.csv"} <= {
        path.name for path in (tmp_path / "out").iterdir()
    }
    assert run("mesh", tmp_path / "volume.tif", "--out", tmp_path / "plain") == 0
    assert len((tmp_path / "plain" / "voids.csv").read_text().splitlines()) == 2


def test_a_volume_without_a_scale_or_a_surface_is_named(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "bare.tif", np.ones((5, 6, 7), np.float32))
    write_volume(tmp_path / "empty.tif", np.zeros(GRID.shape, np.float32), GRID)
    for name, cause in [("bare.tif", "its tags give no size"), ("empty.tif", "the volume is uniform")]:
        assert run("mesh", tmp_path / name, "--out", tmp_path / "out") == 1
        assert f"{name}: {cause}" in capsys.readouterr().err


@pytest.mark.study
def test_a_mesh_is_simulated_reconstructed_and_measured(tmp_path):
    write_mesh(tmp_path / "block.stl", solid_mesh(BLOCK))
    assert run("simulate", tmp_path / "block.stl", "--out", tmp_path / "scan", "--size", 64, "--views", 90) == 0
    assert run("reconstruct", tmp_path / "scan", "--out", tmp_path / "out") == 0
    assert run("mesh", tmp_path / "out", "--out", tmp_path / "out") == 0
    assert json.loads((tmp_path / "out" / "mesh.json").read_text())["fits"]["deviation"]["rms"] < 0.15
    hardening = json.loads((tmp_path / "out" / "report.json").read_text())["fits"]["hardening"]
    assert hardening["attenuation"] == pytest.approx(0.085, rel=0.1)  # aluminium at about 55 keV
