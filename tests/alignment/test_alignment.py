"""The geometry is found from the views, on any arc and under every layout."""

import re

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import TURN, cone, rms, through_pixels, write_scan

import hdrcore
from hdrcore.geometry.tables import moved_table, on_table
from hdrcore.io.angles import read_shifts
from hdrcore.simulate import Cylinder, Ellipsoid, Phantom

SHORT = TURN[:110]


def part(radius=17, count=14):
    random = np.random.default_rng(1)
    spots = [
        Ellipsoid(
            (*random.uniform(-0.6, 0.6, 2) * radius, k % 2 * random.uniform(-7, 7)),
            (size,) * 3,
            None if k % 3 else 0.05,
        )
        for k, size in enumerate(random.uniform(3, 8, count))
    ]
    return Phantom([Cylinder((1, -1, 0), (2 * radius, 1.8 * radius, 99), 0.02), *spots])


def noisy(values):
    return {"images": np.random.default_rng(0).poisson(20000 * np.exp(-values)).astype(np.uint16), "flat": 20000}


def scanned(geometry, phantom=None):
    return [noisy(through_pixels(phantom or part(), geometry))]


def found(result, key):
    """Return a fitted value, and its stated uncertainty."""
    return result.report["geometry"][key], result.report["fits"]["axis"]["uncertainty"][key]


def error(result, phantom=None):
    return rms(result.volume - (phantom or part()).sample(result.grid, oversample=2))


@pytest.mark.parametrize(("radius", "count"), [(17, 14), (45, 60)], ids=["whole", "region"])
@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_half_a_turn_gives_its_axis(tmp_path, radius, count, beam):
    angles = np.arange(360) / 2
    geometry = cone(angles, (1, 128), axis_offset=-11.6)
    if beam == "parallel":
        geometry = hdrcore.parallel_beam(0.5, 128, angles, axis_offset=-11.6)
    table = {"beam": beam, "angles": {"step": 0.5}, "pixel": 0.5 if beam == "parallel" else 0.75}
    result = hdrcore.reconstruct(write_scan(tmp_path, scanned(geometry, part(radius, count)), **table))
    assert found(result, "axis_offset")[0] == pytest.approx(-11.6, abs=0.3)


def test_a_short_scan_gives_its_roll_and_says_what_it_cannot(tmp_path):
    result = hdrcore.reconstruct(write_scan(tmp_path, scanned(cone(SHORT, (48, 96), axis_offset=2.4, axis_tilt=-2))))
    for key, true, most in (("axis_offset", 2.4, 0.2), ("axis_tilt", -2, 0.25)):
        value, uncertainty = found(result, key)
        assert abs(value - true) < min(most, 3 * uncertainty)
    assert result.report["fits"]["axis"]["detector_slant"] is None
    assert result.report["verdict"] == "good"


@pytest.mark.study
def test_a_half_fan_with_its_axis_at_the_edge_of_a_rolled_detector(tmp_path):
    true, wide = {"axis_offset": -28.2, "axis_tilt": -2}, part(24)
    exposures = scanned(cone(TURN, (48, 64), **true), wide)
    fitted, stated = (
        hdrcore.reconstruct(write_scan(tmp_path, exposures, **keys), shape=(32, 110, 110)) for keys in ({}, true)
    )
    assert error(fitted, wide) < 1.05 * error(stated, wide)


def test_a_slanted_detector_in_a_wide_beam(tmp_path):
    rig = hdrcore.fan_beam(70, 140, 0.2, 400, [0])
    turned = hdrcore.Geometry(
        rig.source,
        rig.centre,
        rig.row_step,
        Rotation.from_euler("z", 4, True).apply(np.array(rig.column_step)),
        (1, 400),
    )
    geometry = turned[[0] * 360].moved(Rotation.from_euler("z", -np.arange(360)[:, None], True).as_matrix())
    table = {"source_to_axis": 70, "source_to_detector": 140, "pixel": 0.2, "angles": {"step": 1}}
    result = hdrcore.reconstruct(write_scan(tmp_path, scanned(geometry), **table))
    assert found(result, "detector_slant")[0] == pytest.approx(4, abs=0.4)
    assert found(result, "axis_offset")[0] == pytest.approx(0, abs=0.15)


@pytest.mark.study
@pytest.mark.parametrize("layout", ["short", "mounts", "multiscan"])
def test_either_stated_sense_gives_the_same_volume(tmp_path, layout):
    more, exposures = "", scanned(cone(SHORT, (1, 96), axis_offset=2))
    if layout == "mounts":
        more = "".join(f"[[mount]]\nname = '{n}'\naxis_at = {at}\nradius = 22\n" for n, at in [("a", -39), ("b", 39)])
        exposures = [noisy(sum(through_pixels(part(), on_table(cone(TURN, (1, 200)), x)) for x in (-26, 26)))]
    elif layout == "multiscan":
        exposures = [scanned(moved_table(cone(TURN, (1, 64)), x))[0] | {"table_shift": x} for x in (-10, 10)]
    right, wrong = (
        hdrcore.reconstruct(write_scan(tmp_path, exposures, more, angles={"step": step})) for step in (2, -2)
    )
    assert ("sense" in right.report["fits"], wrong.report["fits"]["sense"]) == (False, "angles reversed")
    np.testing.assert_allclose(*((result.mounts or {"a": result})["a"].volume for result in (right, wrong)), atol=1e-6)
    assert wrong.report["verdict"] == "good"


def drifting():
    """Shifts that grow and jitter, without the part of them that would only move the phantom; and their scan."""
    turn = np.radians(TURN[::2])
    shifts = 4 * np.linspace(0, 1, 90)[:, None] ** 2 + np.random.default_rng(0).normal(0, 0.4, (90, 2))
    rigid = np.column_stack([np.ones(90), np.cos(turn), np.sin(turn)])
    shifts -= rigid @ np.linalg.lstsq(rigid, shifts)[0]
    views = [
        cone([angle], (48, 96), axis_offset=1 + u, row_offset=v)
        for angle, (u, v) in zip(TURN[::2], shifts, strict=True)
    ]
    return shifts, scanned(sum(views[1:], views[0]))


@pytest.mark.study
def test_drift_and_jitter_are_fitted_or_named(tmp_path):
    shifts, exposures = drifting()
    still = hdrcore.reconstruct(
        write_scan(tmp_path, scanned(cone(TURN[::2], (48, 96), axis_offset=1)), angles={"step": 4})
    )
    scan = write_scan(tmp_path, exposures, angles={"step": 4})
    result, skipped = hdrcore.reconstruct(scan, tmp_path / "out"), hdrcore.reconstruct(scan, skip=["drift"])
    assert "drift" not in still.report["fits"]
    assert (np.std(result.report["fits"]["drift"]["shifts"] - shifts, axis=0) < 0.25).all()
    assert error(result) < 1.1 * error(still) < error(skipped)
    assert result.report["verdict"] == "good"
    assert [check["name"] for check in skipped.report["checks"] if check["advice"]] == ["motion"]
    assert (tmp_path / "out" / "drift.png").exists()


@pytest.mark.study
@pytest.mark.parametrize("signs", [(1, 1), (-1, 1)])
def test_shifts_from_a_file_take_the_signs_that_fit(tmp_path, signs):
    shifts, exposures = drifting()
    scan = write_scan(tmp_path, exposures, angles={"step": 4}, view_shifts="drift.csv")
    np.savetxt(
        tmp_path / "drift.csv",
        np.column_stack([range(90), shifts * signs]),
        "%g",
        ", ",
        header="view, x, y",
        comments="",
    )
    report = hdrcore.reconstruct(scan, preview=True).report
    assert np.std(report["fits"]["drift"]["shifts"] - shifts, axis=0) == pytest.approx([0, 0], abs=1e-3)
    assert any("sign of view_shifts changed across" in text for text in report["warnings"]) == (signs[0] < 0)
    assert report["verdict"] == "good"
    np.savetxt(tmp_path / "drift.csv", shifts[1:])
    with pytest.raises(hdrcore.InputError, match=r"drift.csv: has 89 shifts, but there are 90 views"):
        hdrcore.reconstruct(scan)


@pytest.mark.parametrize(
    "text",
    [
        "0.5 -1\n0.25 2\n1 0",
        "Pixel shifts\n: X, Y\n0, 0.5, -1\n1, 0.25, 2\n2, 1, 0\n",
        "n;x;y\r\n1;0,5;-1\r\n2;0,25;2\r\n3;1;0",
    ],
)
def test_a_table_of_shifts_as_people_save_it(tmp_path, text):
    (tmp_path / "shifts.txt").write_text(text)
    assert read_shifts(tmp_path / "shifts.txt").tolist() == [[0.5, -1], [0.25, 2], [1, 0]]


def test_a_count_of_the_views_is_not_taken_for_a_shift(tmp_path):
    (tmp_path / "shifts.txt").write_text("view,x\n0,0.5\n1,0.25\n2,1.5")
    with pytest.raises(hdrcore.InputError, match=r"shifts.txt: needs two columns"):
        read_shifts(tmp_path / "shifts.txt")


@pytest.mark.parametrize(("true", "stated"), [(1.2, 2), (2, 2.1), (2, 1)])
def test_a_wrong_step_fails_a_check_that_gives_the_right_one(tmp_path, true, stated):
    scan = write_scan(tmp_path, scanned(cone(np.arange(180) * true, (1, 96), axis_offset=2)), angles={"step": stated})
    (advice,) = (check["advice"] for check in hdrcore.reconstruct(scan).report["checks"] if check["advice"])
    assert stated * float(re.search(r"step of the angles by ([\d.]+)", advice)[1]) == pytest.approx(true, rel=0.015)


@pytest.mark.study
@pytest.mark.parametrize("memory", [None, "3MB"])
@pytest.mark.parametrize(
    ("views", "advice"),
    [(np.r_[:100, 101:360], "1 view is missing after view 99,"), (np.r_[:201, 200:359], "view 201 repeats view 200,")],
)
def test_a_missing_or_doubled_view_is_named(tmp_path, views, advice, memory):
    scan = write_scan(tmp_path, scanned(cone(views, (8, 96))), angles={"step": 1})
    report = hdrcore.reconstruct(scan, tmp_path / "out", memory=memory, shape=(8, 96, 96)).report
    assert ("slabs" in report["settings"]) == bool(memory)
    assert advice in {check["name"]: check["advice"] for check in report["checks"]}["sequence"]


@pytest.mark.study
@pytest.mark.real_data
def test_the_tooth_is_sharpest_at_the_axis_that_is_found(data, tmp_path):
    import h5py

    with h5py.File(data / "tooth" / "tooth.h5") as file:
        raw, flat, dark, angles = (file["exchange"][name][:] for name in ("data", "data_white", "data_dark", "theta"))

    def reconstructed(**keys):
        exposures, table = [{"images": raw, "flat": flat, "dark": dark}], {"beam": "parallel", "pixel": 1}
        return hdrcore.reconstruct(
            write_scan(tmp_path, exposures, **table, angles=angles.tolist(), **keys), shape=(1, 500, 500)
        )

    def negative(result):  # A wrong axis on half a turn draws dark arcs.
        return rms(np.minimum(ndimage.gaussian_filter(result.volume[0], 1), 0))

    offset = (result := reconstructed()).report["geometry"]["axis_offset"]
    assert offset == pytest.approx(-24, abs=0.6)
    assert negative(result) < min(negative(reconstructed(axis_offset=offset + by)) for by in (-1.5, 1.5))


@pytest.mark.study
@pytest.mark.real_data
@pytest.mark.parametrize("name", ["molar", "chalk"])
def test_a_measured_scan_gives_the_same_volume_for_either_sense(data, tmp_path, name):
    text = (data / name / "scan.toml").read_text().replace('images = "', f'images = "{data / name}/')
    (tmp_path / "scan.toml").write_text(text.replace("step = -", "step = "))
    right, wrong = (hdrcore.reconstruct(scan, preview=True) for scan in (data / name, tmp_path))
    assert wrong.report["fits"]["sense"] == "angles reversed"
    assert rms(wrong.volume - right.volume) < 0.005 * rms(right.volume)
