"""Calibration from balls. The true scanner is built here from rotation matrices, apart from the product's own."""

import json

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import PHANTOM, cone, run, write_scan

import hdrcore
from hdrcore.alignment.balls.centres import centre_shadows
from hdrcore.frames import Frame
from hdrcore.simulate import Cylinder, Detector, Ellipsoid, Phantom, Scanner, Tube

NEAR, FAR, PIXEL, SHAPE = 200.0, 400.0, 1.0, (160, 160)
STATED = {"source_to_axis": NEAR, "source_to_detector": FAR, "pixel": PIXEL}
CALIBRATED = {"source_to_axis": None, "source_to_detector": None, "pixel": PIXEL}
VOXEL = PIXEL * NEAR / FAR


def scanner(angles, turns, wrong=(1.02, 0.98), shift=(3.3, -2.1), shape=SHAPE, pixel=PIXEL):
    """A detector that is turned by `turns` degrees about x, y and z through its own centre."""
    near, far = np.multiply((NEAR, FAR), wrong)
    panel = Rotation.from_euler("xyz", turns, degrees=True).as_matrix()
    table = Rotation.from_rotvec(np.outer(-np.asarray(angles), (0, 0, 1)), degrees=True).as_matrix()
    vectors = (0, -near, 0), (shift[0], far - near, shift[1]), panel @ (0, 0, -pixel), panel @ (pixel, 0, 0)
    return hdrcore.Geometry(*(table @ np.array(vector) for vector in vectors), shape)


def target(holder="tube", count=7, reach=24.0):
    """Steel balls of 4 mm: on a spiral in the wall of a plastic tube, or along a slanting plastic rod."""
    random = np.random.default_rng(5)
    z = np.linspace(28, -28, count) + random.uniform(-1, 1, count)
    if holder == "rod":
        centres = np.column_stack([z * np.tan(np.radians(35)), np.full(count, 12), z])
        solids = [Cylinder((0, 12, 0), (7, 7, 78), "acrylic", (0, 35, 0))]
    else:
        around = 2.4 * np.arange(count)
        centres = np.column_stack([reach * np.cos(around), reach * np.sin(around), z])
        solids = [Cylinder((0, 0, 0), (2 * r, 2 * r, 68), of) for r, of in ((reach + 3, "acrylic"), (reach - 3, None))]
    return Phantom(solids + [Ellipsoid(tuple(centre), (4, 4, 4), "steel") for centre in centres]), centres


def gaps(centres):
    return ",".join(f"{mm:.4f}" for mm in np.linalg.norm(np.diff(centres, axis=0), axis=1))


def ball_scan(folder, phantom, turns, views=48, sense=1, seed=0, stated=(), **more):
    """Write a noisy, hardened and blurred scan, whose pixels gather 2 x 2 rays."""
    angles = sense * np.arange(views) * 360 / views
    fine = scanner(angles, turns, shape=(2 * SHAPE[0], 2 * SHAPE[1]), pixel=PIXEL / 2, **more)
    panel = Detector(bits=16, air=12000, counts_per_photon=1, blur=1.2, stripes=0)
    made = Scanner(phantom, fine, [Tube(140)], panel, seed)

    def gathered(images):
        return images.reshape(*images.shape[:-2], SHAPE[0], 2, SHAPE[1], 2).sum(axis=(-3, -1)).astype(np.uint16)

    exposure = {"images": gathered(made.scan(1)[0]), "flat": gathered(made.flats()), "dark": 400}
    return write_scan(folder, [exposure], **STATED | {"angles": {"step": 360 / views}} | dict(stated))


def calibrate(scan, balls):
    assert run("calibrate", scan, "--out", scan.parent / "out", "--balls", balls, "--threads", 1, "--overwrite") == 0
    return json.loads((scan.parent / "out" / "report.json").read_text())


# Pairs that are 50 mm apart: along the axis, across it at three heights, and aslant.
PAIRS = np.array(
    [
        [(8, -9, -22), (8, -9, 28)],
        [(-14, 12, -29), (-14, 12, 21)],
        [(-25, 0, 26), (25, 0, 26)],
        [(0, -25, -26), (0, 25, -26)],
        [(-15, -20, 2), (15, 20, 2)],
        [(-16, -12, -14), (16, 12, 16)],
    ],
    float,
)


def length_errors(folder, turns, stated, views=120, **more):
    """Return the errors, in voxels, of the pairs' distances in the volume of another scan."""
    phantom = Phantom([Ellipsoid(tuple(centre), (5, 5, 5), 0.1) for centre in PAIRS.reshape(-1, 3)])
    fine = scanner(np.arange(views) * 360 / views, turns, shape=(2 * SHAPE[0], 2 * SHAPE[1]), pixel=PIXEL / 2, **more)
    values = phantom.project(fine, threads=1).reshape(views, SHAPE[0], 2, SHAPE[1], 2).mean(axis=(2, 4))
    values += np.random.default_rng(1).normal(0, 0.003, values.shape).astype(np.float32)
    scan = write_scan(folder, [{"images": values, "values": "line-integrals"}], angles={"step": 360 / views}, **stated)
    result = hdrcore.reconstruct(scan, threads=1, shape=(144, 128, 128), voxel=VOXEL)
    # The centroid of what lies above a fifth of the material's value, which leaves the streaks out.
    mass = np.maximum(ndimage.gaussian_filter(np.asarray(result.volume), 1) - 0.02, 0)
    labels, count = ndimage.label(mass)
    places = np.array(ndimage.center_of_mass(mass, labels, range(1, count + 1)))
    places = ((places - (np.array(mass.shape) - 1) / 2) * VOXEL)[:, ::-1]
    found = places[np.linalg.norm(PAIRS[:, :, None] - places, axis=3).argmin(axis=2)]
    return (np.linalg.norm(found[:, 0] - found[:, 1], axis=1) - 50) / VOXEL


def true_values(turns):
    """The distances of `scanner`: to the axis, and along the central ray to the detector's plane."""
    normal = Rotation.from_euler("xyz", turns, degrees=True).apply((0, 1, 0))
    return {"source_to_axis": 1.02 * NEAR, "source_to_detector": normal @ (3.3, 0.98 * FAR, -2.1) / normal[1]}


@pytest.mark.study
def test_a_calibration_makes_another_scans_distances_true(tmp_path):
    (phantom, centres), turns = target(), (2, -2, 2)
    report = calibrate(ball_scan(tmp_path, phantom, turns, views=36, sense=-1), gaps(centres))
    fit = report["fits"]["balls"]
    assert (fit["reversed"], fit["undetermined"], len(fit["centres"])) == (True, [], len(centres))
    assert set(report["files"]) == {"geometry.json", "tracks.png"}
    for key, value in true_values(turns).items():
        assert abs(report["geometry"][key] - value) < 4 * fit["values"][key]["uncertainty"] < 1
    errors = length_errors(tmp_path / "part", turns, CALIBRATED | {"calibration": "../out/geometry.json"})
    assert np.abs(errors).max() < 0.05


@pytest.mark.study
@pytest.mark.parametrize("seed", range(8))
def test_random_scanners(tmp_path, seed):
    random = np.random.default_rng(seed)
    turns, sense = random.uniform(-2, 2, 3), random.choice((-1, 1))
    more = {"wrong": random.choice((0.98, 1.02), 2), "shift": random.uniform(-4, 4, 2)}
    phantom, centres = target(("tube", "rod")[seed % 2])
    scan = ball_scan(tmp_path, phantom, turns, 120, sense, seed, **more)
    calibrated = CALIBRATED | {"calibration": "../out/geometry.json"}
    calibrate(scan, gaps(centres))
    errors = np.abs(length_errors(tmp_path / "part", turns, calibrated, **more)).max()
    # One distance is enough only with a slanted detector; otherwise the user must be told.
    report = calibrate(scan, np.linalg.norm(centres[:, None] - centres, axis=2).max())
    single = np.abs(length_errors(tmp_path / "part", turns, calibrated, **more)).max()
    stated = np.abs(length_errors(tmp_path / "part", turns, STATED, **more)).max()
    doubt = max(report["fits"]["balls"]["length_uncertainty"].values())
    print(f"\nturns {turns.round(1)}: stated {stated:.3f}, all gaps {errors:.3f}, one {single:.3f} +- {doubt:.3f}")
    assert errors < 0.05
    assert single < 0.05 or (single < 3 * doubt and any("along the axis" in text for text in report["warnings"]))


def plain_scan(folder, centres, angles=None, turns=(1.5, 1, 0), **stated):
    """Write a small scan of bare balls."""
    angles = np.arange(0, 360, 12.0) if angles is None else angles
    phantom = Phantom([Ellipsoid(tuple(centre), (8, 8, 8), 0.2) for centre in centres])
    values = phantom.project(scanner(angles, turns, shape=(160, 160)), threads=1)
    values = values.reshape(-1, 80, 2, 80, 2).mean(axis=(2, 4))
    values += np.random.default_rng(0).normal(0, 0.003, values.shape).astype(np.float32)
    exposure = {"images": values, "values": "line-integrals"}
    return write_scan(folder, [exposure], **STATED | {"pixel": 2.0, "angles": angles.tolist()} | stated)


COLUMN = np.array([(20, 0, 25), (20, 0, 5), (20, 0, -25)])


def test_one_distance_leaves_the_lean_open_and_says_so(tmp_path):
    report = calibrate(plain_scan(tmp_path, COLUMN), 50)
    assert report["fits"]["balls"]["undetermined"] == ["detector_lean"]
    assert any("along the axis" in text and "each ball to the next" in text for text in report["warnings"])


@pytest.mark.study
def test_balls_that_cross_and_leave_the_field_in_a_roughly_stated_scanner(tmp_path):
    centres = np.array([(20, 0, 25), (-44, 0, 9), (20, 5, 3), (0, 25, -25)])
    scan = plain_scan(
        tmp_path, centres, np.arange(0, 360, 9.0), source_to_axis=240, source_to_detector=450, row_offset=9
    )
    report = calibrate(scan, gaps(centres))
    assert min(report["fits"]["balls"]["views"]) < 30
    np.testing.assert_allclose(report["fits"]["balls"]["centres"], centres, atol=0.05)


def test_the_centre_is_that_of_the_sphere_and_not_of_its_shadow():
    view, ball = hdrcore.cone_beam(40, 80, 1, (128, 128), [0]), np.array([20, 0, 18])
    values = np.sqrt(Phantom([Ellipsoid(tuple(ball), (10, 10, 10), 0.2)]).project(view, threads=1)[0])
    values = ndimage.gaussian_filter(values, 0.7)
    column, row, depth = view.matrices()[0] @ np.append(ball, 1)
    truth, centroid = np.array([column, row]) / depth, np.array(ndimage.center_of_mass(values)[::-1])
    rays = np.linalg.inv(view.matrices()[0, :, :3])
    found = centre_shadows(Frame(values, np.ones_like(values)), centroid[None], np.array([11.0]), rays)
    assert np.abs(found[0, :2] - truth).max() < 0.05 < 0.3 < np.abs(centroid - truth).min()


@pytest.mark.parametrize(
    ("centres", "more", "balls", "cause"),
    [
        ([(0, 0, 500)], {}, "50", "no balls were found"),
        (COLUMN[:1], {}, "50", "only one ball was found"),
        (COLUMN, {"angles": np.arange(0, 120, 4.0)}, "50", "over 180 degrees or more"),
        (COLUMN, {"beam": "parallel"}, "50", 'not beam = "parallel"'),
        (COLUMN, {"helix_pitch": 5}, "50", "not helix_pitch"),
        pytest.param(COLUMN, {}, "5", "3 balls that were found give", marks=pytest.mark.study),
        (COLUMN, {}, "30,20", "their order from the top down"),
        pytest.param(COLUMN, {}, "20,20,10", "3 distances, but 3 balls", marks=pytest.mark.study),
    ],
)
def test_refusals(tmp_path, capsys, centres, more, balls, cause):
    scan = plain_scan(tmp_path, centres, **more)
    assert run("calibrate", scan, "--out", tmp_path / "out", "--balls", balls, "--threads", 1) == 1
    assert f"{scan}: " in (message := capsys.readouterr().err)
    assert cause in message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("words", [["0"], ["nan"], ["10,-3"], ["50", "--hardening", "polynomial"]])
def test_bad_flags(tmp_path, capsys, words):
    assert run("calibrate", tmp_path, "--out", tmp_path / "out", "--balls", *words) == 1
    assert "--balls" in capsys.readouterr().err


@pytest.mark.study
def test_an_ordinary_part_is_not_taken_for_balls(tmp_path):
    scan = write_scan(tmp_path, [{"images": PHANTOM.project(cone(), threads=1), "values": "line-integrals"}])
    assert run("calibrate", scan, "--out", tmp_path / "out", "--balls", 50, "--threads", 1) == 1


@pytest.mark.study
def test_ruby_balls_on_stalks_above_a_metal_base_at_golden_angles(tmp_path):
    centres, angles = np.array([(20, 0, 22), (-10, 15, 10), (0, -20, -8), (15, 10, -25)]), 137.508 * np.arange(60)
    solids = [Cylinder((0, 0, -40), (60, 60, 14), "Al")]
    solids += [Cylinder((x, y, z - 30), (2, 2, 60), "C:1.6") for x, y, z in centres]
    solids += [Ellipsoid(tuple(centre), (5, 5, 5), "alumina") for centre in centres]
    panel = Detector(bits=16, air=40000, counts_per_photon=1, blur=0.7, dead_pixels=60, dead_columns=2, zingers=1e-3)
    made = Scanner(Phantom(solids), scanner(angles, (1.5, 1, 0.5)), [Tube(140)], panel)
    exposure = {"images": made.scan(1)[0], "flat": made.flats(), "dark": 100}
    calibrate(write_scan(tmp_path, [exposure], **STATED, angles=angles.tolist()), gaps(centres))
    errors = length_errors(tmp_path / "part", (1.5, 1, 0.5), CALIBRATED | {"calibration": "../out/geometry.json"})
    print(f"\nstalks: {np.abs(errors).max():.3f}")
    assert np.abs(errors).max() < 0.05


def test_a_detector_too_low_for_any_ball(tmp_path, capsys):
    scan = write_scan(tmp_path, [{"images": np.zeros((180, 8, 40), np.float32), "values": "line-integrals"}])
    assert run("calibrate", scan, "--out", tmp_path / "out", "--balls", 50, "--threads", 1) == 1
    assert "no balls" in capsys.readouterr().err
