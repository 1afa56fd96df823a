import json

import numpy as np
import parts
import pytest
from parts import GRID, VOXEL
from scipy import ndimage
from support import run

import hdrcore
from hdrcore import Grid
from hdrcore.inspection.blocks import Voxels
from hdrcore.inspection.limits import fit_features
from hdrcore.inspection.measured import Measured
from hdrcore.io.features import Features
from hdrcore.simulate import Ellipsoid, Phantom
from hdrcore.threads import Workers

pytestmark = pytest.mark.study


def measured(volume, grid=GRID):
    return Measured.of(Voxels(volume, grid, Workers(2), 64), 1 << 30, [], None)


def in_voxels(void):
    return [void[key] / VOXEL for key in ("x", "y", "z", "diameter")]


@pytest.mark.parametrize(("photons", "error"), [(3000, 0.2), (1000, 0.3)])
def test_pores_in_a_noisy_cupped_part(photons, error):
    part = measured(parts.reconstructed("porous", photons, seed=1))
    voids = part.voids()
    assert len(voids) == len(parts.PORES)
    for centre, diameter in parts.PORES:
        void = min(voids, key=lambda void: np.linalg.norm(np.subtract(in_voxels(void)[:3], centre)))
        assert in_voxels(void) == pytest.approx([*centre, diameter], abs=error)
        assert void["depth"] / VOXEL == pytest.approx(
            min(52 - np.hypot(*centre[:2]), 48 - abs(centre[2])) - diameter / 2, abs=1
        )
        assert min(void["sphericity"], void["confidence"]) > 0.95
    porosity, volumes = part.porosity(32 * VOXEL), [np.pi / 6 * diameter**3 for _, diameter in parts.PORES]
    assert porosity["total"] == pytest.approx(100 * sum(volumes) / (np.pi * 52**2 * 96), rel=0.02)
    assert porosity["window"]["porosity"] == pytest.approx(100 * volumes[0] / 32**3, rel=0.15)
    assert 2 < porosity["smallest_pore"] / VOXEL < 3.5


@pytest.mark.study
def test_a_sound_part_has_no_pores():
    assert sum(bool(measured(parts.reconstructed("sound", 2000, seed)).pores) for seed in range(20)) <= 1


def test_pores_near_a_voxel_are_sized_and_the_stated_smallest_is_found():
    grid, sizes = Grid((48, 64, 64), 1), [1.8, 2.2, 2.6, 3.2]
    pores = [Ellipsoid((9.3 * k - 14, 6.1 * k - 9, 0.2 * k), (d, d, d), None) for k, d in enumerate(sizes)]
    sharp = Phantom([Ellipsoid((0, 0, 0), (58, 58, 42), 1.0), *pores]).sample(grid, oversample=5)
    volume = ndimage.gaussian_filter(sharp, 0.6) + np.random.default_rng(0).normal(0, 0.02, grid.shape)
    part = measured(volume, grid)
    assert sorted(void["diameter"] for void in part.voids()) == pytest.approx(sizes, abs=0.2)
    assert 1.2 < part.porosity(None)["smallest_pore"] < 1.9


def ball_errors(volume):
    balls = [
        {"name": str(k), "shape": "sphere", "near": [float(x + 2) * VOXEL for x in centre]}
        for k, (centre, _) in enumerate(parts.BALLS)
    ]
    pairs = [(a, b) for a in range(4) for b in range(a)]
    wanted = Features(feature=balls, distance=[{"between": [str(a), str(b)]} for a, b in pairs])
    features, distances = fit_features(measured(volume), wanted)
    true = [np.linalg.norm(np.subtract(parts.BALLS[a][0], parts.BALLS[b][0])) for a, b in pairs]
    sizes = [feature["diameter"] / VOXEL - 22 for feature in features]
    errors = np.abs(sizes).max(), np.abs([each["distance"] / VOXEL for each in distances] - np.array(true)).max()
    print(errors)
    return errors


def test_a_ball_plate_with_hardening_has_true_distances():
    assert ball_errors(parts.reconstructed("balls", 20_000))[1] < 0.03


@pytest.mark.xfail(strict=True, reason="0.14 voxel: uncorrected hardening brightens the skin, which moves the edge out")
def test_a_ball_plate_with_hardening_has_true_sizes():
    assert ball_errors(parts.reconstructed("balls", 20_000))[0] < 0.1


def test_blur_and_noise_alone_leave_a_ball_its_size():
    chords = ndimage.gaussian_filter(parts.chords("balls"), (0, 1, 1)).reshape(-1, 128, 2, 128, 2).mean(axis=(2, 4))
    values = 0.08 * chords + np.random.default_rng(0).normal(0, 0.015, chords.shape)
    assert max(ball_errors(hdrcore.fdk(values, parts.geometry(), GRID))) < 0.02


def test_walls():
    part = measured(parts.reconstructed("walls", 20_000))
    for _, thickness in parts.WALLS:
        own = part.thickness[np.abs(part.thickness - thickness) < 1.5]
        assert len(own) > 6000
        assert np.median(own) == pytest.approx(thickness, abs=0.2)
    assert part.wall_figures()["thinnest"][0]["thickness"] / VOXEL == pytest.approx(4, abs=0.3)


@pytest.mark.real_data
def test_the_measured_casting_has_its_shrinkage_pores_and_no_noise(data, tmp_path):
    hdrcore.reconstruct(data / "casting", tmp_path)
    assert run("mesh", tmp_path, "--out", tmp_path) == 0
    voids, grid = json.loads((tmp_path / "mesh.json").read_text())["fits"]["voids"], hdrcore.read_volume(tmp_path)[1]
    places = (np.array([[void["x"], void["y"]] for void in voids]) - grid.origin[:2]) / grid.voxel
    assert 12 <= len(voids) <= 40
    assert (np.abs(places - (640, 930)) < (280, 220)).all()  # the cloud that the slice shows
    assert np.linalg.norm(places[0] - (671, 936)) < 15
