import json

import numpy as np
import pytest
from scipy import ndimage
from support import TURN, cone, hardened, run, through_pixels, write_scan

import hdrcore
from hdrcore import Pose
from hdrcore.hardening.calibration import read_calibration
from hdrcore.hardening.response import fit_response
from hdrcore.io.meshes import write_mesh
from hdrcore.meshes.mesh import joined
from hdrcore.simulate import Box, Cylinder, Phantom
from hdrcore.simulate.meshes import solid_mesh

FAN = hdrcore.fan_beam(300, 450, 0.45, 256, np.arange(360))
ROD = [Cylinder((2, 1, 0), (60, 60, 80), 1.0)]
BORED = [*ROD, Cylinder((2, 20, 0), (14, 14, 70), None)]  # leaves a wall of 4 mm


def stack(folder, solids, part, filters=(("Al", 2), ("Cu", 0.1))):
    exposures = hardened(through_pixels(Phantom(solids), FAN), range(60, 101, 10), filters)
    path = write_scan(folder, exposures, f"[part]\n{part}", pixel=0.45, angles={"step": 1})
    write_mesh(folder / "rod.stl", solid_mesh(ROD[0]).moved(shift=(-2, -1, 0)))
    return path


def cupping(result):
    _, y, x = result.grid.coordinates()
    radius = np.hypot(x - 2, y - 1)
    return abs(result.volume[(radius > 27) & (radius < 29) & (y < 10)].mean() / result.volume[radius < 8].mean() - 1)


@pytest.mark.study
@pytest.mark.parametrize("filters", [(("Al", 2), ("Cu", 0.1)), (("Al", 1),)])
def test_cupping_falls_with_cad_and_with_the_material_alone(tmp_path, filters):
    found = [
        cupping(hdrcore.reconstruct(stack(tmp_path, ROD, part, filters)))
        for part in ("", "cad = 'rod.stl'", "material = 'Al'")
    ]
    print(found)
    assert found[0] > 0.14
    assert found[1] < 0.01
    assert found[2] < 0.02


@pytest.mark.study
@pytest.mark.parametrize(
    "part",
    [
        "cad = 'rod.stl'",
        pytest.param("material = 'Al'", marks=pytest.mark.study),
        pytest.param("calibration = 'cal/calibration.json'", marks=pytest.mark.study),
    ],
)
def test_a_wall_is_measured_to_a_fifth_of_a_voxel_though_the_model_lacks_its_bore(tmp_path, part):
    if "calibration" in part:
        assert run("calibrate", stack(tmp_path, ROD, "cad = 'rod.stl'"), "--out", tmp_path / "cal") == 0
    result = hdrcore.reconstruct(stack(tmp_path, BORED, part))
    x, y, z = hdrcore.extract_surface(result.volume, result.grid).vertices.T
    near = (np.abs(x - 2) < 2) & (y > 24) & (np.abs(z) < 0.01)
    outer, inner = np.hypot(x - 2, y - 1)[near & (y > 29)].mean(), np.hypot(x - 2, y - 20)[near & (y < 29)].mean()
    print((outer - 19 - inner - 4) / result.grid.voxel, cupping(result))
    assert outer - 19 - inner == pytest.approx(4, abs=0.2 * result.grid.voxel)
    assert cupping(result) < 0.02
    assert "free of beam hardening" in result.report["values"]


@pytest.mark.parametrize("model", ["monotone", "polynomial"])
def test_a_curve_ignores_flaws_finds_its_limit_and_goes_on_rising(model):
    random = np.random.default_rng(0)
    thickness = np.tile(np.linspace(0, 40, 800), (100, 1, 1))
    flawed = thickness - (random.random(thickness.shape) < 0.4) * random.uniform(0, 0.3, thickness.shape) * thickness

    def truth(mm):
        return -np.log(0.6 * np.exp(-0.5 * mm) + 0.4 * np.exp(-0.15 * mm))

    values = truth(flawed) + random.normal(0, 0.01, flawed.shape)
    response, _ = fit_response(thickness, np.minimum(values, truth(25)), np.where(values < truth(25), 1e4, -1e4), model)
    at = np.linspace(1, 24, 50)
    np.testing.assert_allclose(response.curve(at), truth(at), atol=0.03)
    assert response.blind
    assert response.usable == pytest.approx(25, abs=1.5)
    assert (np.diff(response.curve(np.linspace(-10, 500, 999))) > 0).all()


def test_a_pose_3_mm_and_5_degrees_off_is_recovered():
    def part(material):
        return [Box((0, 0, 0), (28, 20, 18), material, (0, 0, 10)), Cylinder((6, 2, 0), (7, 7, 12), None)]

    mesh, true = joined(*map(solid_mesh, part(1.0))), Pose((2.4, -2.7, 3.5), (1.8, -1.9, 1.5))
    geometry = cone(TURN[::3])
    inverse = true.matrix.T
    lengths = through_pixels(Phantom(part(1.0)), geometry.moved(inverse, -inverse @ true.shift))
    found = hdrcore.register(
        mesh, 0.15 * lengths**0.85 + np.random.default_rng(0).normal(0, 0.02, lengths.shape), geometry
    )
    error = np.linalg.norm(found(mesh).vertices - true(mesh).vertices, axis=1).max() / geometry.default_grid().voxel
    print(error)
    assert error < 0.2


@pytest.mark.study
@pytest.mark.parametrize(("unit", "size"), [("inch", 25.4), ("m", 1000), ("um", 1e-3)])
def test_a_model_in_the_wrong_unit_is_noticed(tmp_path, unit, size):
    path = stack(tmp_path, ROD, "cad = 'odd.stl'")
    write_mesh(tmp_path / "odd.stl", solid_mesh(ROD[0]).moved(np.eye(3) / size))
    with pytest.raises(hdrcore.InputError, match=f'odd.stl: .*cad_unit = "{unit}"'):
        hdrcore.reconstruct(path)


@pytest.mark.study
def test_a_calibration_that_does_not_suit_is_refused(tmp_path):
    entry = {"kv": 225, "usable": 9, "blind": False, "r_squared": None, "thickness": [0, 9], "line_integral": [0, 1]}
    good = {"kind": "hdrcore calibration", "format": 1, "source": "cad", "attenuation": 0.1, "responses": [entry]}
    path = tmp_path / "c.json"
    for change, cause in [
        ({"format": 2}, "newer"),
        ({"responses": [entry | {"thickness": [9, 0]}]}, "does not rise"),
        ({"responses": [{}]}, "missing"),
    ]:
        path.write_text(json.dumps(good | change))
        with pytest.raises(hdrcore.InputError, match=f"c.json: .*{cause}"):
            read_calibration(path)
    path.write_text(json.dumps(good))
    with pytest.raises(hdrcore.InputError, match="made at 225 kV"):
        hdrcore.reconstruct(stack(tmp_path, ROD, ""), calibration=path)


@pytest.mark.study
@pytest.mark.real_data
def test_a_calibration_from_the_solid_disc_flattens_the_others(data, tmp_path):
    assert run("calibrate", data / "discs" / "solid_disc", "--out", tmp_path) == 0
    for name in ("ta", "tb", "tc", "td"):
        volume = hdrcore.reconstruct(
            data / "discs" / name, shape=(1, 512, 512), calibration=tmp_path / "calibration.json"
        ).volume[0]
        solid = np.load(data / "discs" / name / "truth.npz")["solid"][0]
        depth, inside = (
            ndimage.distance_transform_edt(ndimage.binary_fill_holes(solid)),
            ndimage.binary_erosion(solid, iterations=5),
        )
        left = volume[inside & (depth < 25)].mean() / volume[inside & (depth > 120)].mean() - 1
        print(name, left)
        assert abs(left) < 0.02
