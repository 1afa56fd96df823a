import json
from functools import cache

import numpy as np
import pytest
import tifffile
from support import counts, interior_error, rms, run, through_pixels, write_scan

import hdrcore
from hdrcore.geometry.views import turns
from hdrcore.pipeline.opening.files import open_scan
from hdrcore.pipeline.tools.plan import plan_multiscan
from hdrcore.simulate import Box, Cylinder, Ellipsoid, Phantom

PART = Phantom(
    [
        Cylinder((5, -3, 0), (96, 90, 200), 0.02),
        Ellipsoid((25, 5, 0), (26, 20, 30), 0.03),
        Box((-12, 20, 0), (16, 16, 200), None, (0, 0, 20)),
    ]
)
SHIFTS, FLUXES = (-48, -24, 0, 24, 48), (6000, 22000, 60000, 31000, 6500)
GRID = {"shape": (4, 220, 220), "voxel": 0.5}


@cache
def strip(shift, start=0.0, offset=0.0):
    """Line integrals from a beam 32 mm wide at the axis, with the rays built in the scanner's own frame."""
    still = hdrcore.cone_beam(300, 450, 0.75, (10, 64), [0] * 480, axis_offset=offset)
    rays = still.moved(shift=(-shift, 300 - np.sqrt(300**2 - shift**2), 0)).moved(turns(-start - 0.75 * np.arange(480)))
    return through_pixels(PART, rays)


def scan(folder, shifts=SHIFTS, fluxes=FLUXES, increments=False, offset=0.0, stated=None, **geometry):
    exposures = []
    for shift, flux, said in zip(shifts, fluxes, stated or shifts, strict=True):
        start = -float(np.degrees(np.arcsin(shift / 300))) * increments
        images = counts(strip(shift, start, offset), flux)
        exposures.append({"images": images, "table_shift": said, "angles": {"start": start, "step": 0.75}})
    return write_scan(folder, exposures, **geometry)


def error(result):
    return interior_error(result.volume, result.grid, PART)


@pytest.mark.parametrize("increments", [False, pytest.param(True, marks=pytest.mark.study)])
def test_a_part_three_beams_wide_is_right_and_its_fluxes_are_recovered(tmp_path, increments):
    result = hdrcore.reconstruct(scan(tmp_path, increments=increments, offset=1.6), **GRID)
    found = [strip["open_beam"] for strip in result.report["fits"]["strips"]][::-1]
    print(error(result), np.divide(found, FLUXES), result.report["geometry"])
    assert error(result) < 0.01
    assert found == pytest.approx(FLUXES, rel=0.005)
    assert result.report["geometry"]["axis_offset"] == pytest.approx(1.6, abs=0.1)


@pytest.mark.study
@pytest.mark.parametrize("far", [441, 459])
def test_a_wrong_distance_is_refined(tmp_path, far):
    true = error(hdrcore.reconstruct(scan(tmp_path, refine=False), **GRID))
    wrong = error(hdrcore.reconstruct(scan(tmp_path, source_to_detector=far, refine=False), **GRID))
    refined = hdrcore.reconstruct(scan(tmp_path, source_to_detector=far), tmp_path / "out", **GRID)
    print(true, wrong, error(refined), refined.report["geometry"]["source_to_detector"])
    assert error(refined) < 1.5 * true < wrong
    assert (tmp_path / "out" / "seams.png").exists()


@pytest.mark.study
def test_a_wrong_shift_is_refined(tmp_path):
    result = hdrcore.reconstruct(scan(tmp_path, stated=(-48, -24, 0, 24.7, 48)), **GRID)
    assert np.diff([strip["table_shift"] for strip in result.report["fits"]["strips"]]) == pytest.approx(
        [-24] * 4, abs=0.1
    )
    assert error(result) < 0.01


@pytest.mark.study
def test_one_side_is_enough(tmp_path):
    assert error(hdrcore.reconstruct(scan(tmp_path, SHIFTS[2:], FLUXES[2:]), **GRID)) < 0.012


@pytest.mark.study
def test_each_position_may_have_several_exposures_and_any_method(tmp_path):
    exposures = [
        {
            "images": np.minimum(np.rint(gain * flux * np.exp(-strip(shift))), 4095).astype(np.uint16),
            "table_shift": shift,
        }
        for shift, flux in zip(SHIFTS, (3500, 9000, 12000, 8000, 3000), strict=True)
        for gain in (1, 1.6)
    ]
    path = write_scan(tmp_path, exposures, angles={"step": 0.75})
    assert error(hdrcore.reconstruct(path, **GRID)) < 0.01
    volume = hdrcore.reconstruct(path, method="sart", iterations=4, bin=2, shape=(7, 112, 112), voxel=1).volume
    assert interior_error(volume[3:4], hdrcore.Grid((1, 112, 112), 1), PART) < 0.04


@pytest.mark.study
def test_the_written_composite_reconstructs_as_the_strips_do(tmp_path):
    path = scan(tmp_path, offset=1.6)
    assert run("stitch", path, "--out", tmp_path / "whole", "--bin", 2) == 0
    assert run("reconstruct", tmp_path / "whole", "--out", tmp_path / "out") == 0
    np.testing.assert_allclose(
        tifffile.imread(tmp_path / "out" / "volume.tif"), hdrcore.reconstruct(path, bin=2).volume, atol=1e-5
    )


@pytest.mark.kernels
def test_arrays_are_stitched_with_the_quieter_strip_counting_more():
    geometry, random = hdrcore.cone_beam(300, 450, 0.75, (10, 64), 0.75 * np.arange(480)), np.random.default_rng(0)
    clean = [strip(shift) for shift in SHIFTS]
    noisy = [values + k + random.normal(0, 0.05 * (k == 1), values.shape) for k, values in enumerate(clean)]
    weights = [np.full(geometry.shape, 1 if k == 1 else 1e6) for k in range(5)]
    truth = hdrcore.stitch(clean, geometry, SHIFTS, refine_geometry=False)
    even, weighted = (
        hdrcore.stitch(noisy, geometry, SHIFTS, weights=w, refine_geometry=False) for w in (None, weights)
    )
    assert rms(truth.values - PART.project(truth.geometry)) < 0.01
    assert rms(weighted.values - truth.values) < 0.9 * rms(even.values - truth.values)


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ((0, 40), "gap of .* between the strip at table_shift = 40 mm and the strip at table_shift = 0 mm"),
        ((0, 31), "overlap of .* 31 mm and .* 0 mm is too small"),
        ((0, 301), "301 mm lies beyond the source distance"),
    ],
)
def test_strips_that_do_not_meet_are_named(tmp_path, stated, cause):
    with pytest.raises(hdrcore.GeometryError, match=cause):
        hdrcore.reconstruct(scan(tmp_path, (0, 24), (9000, 9000), stated=stated))


def test_a_saturated_overlap_is_named(tmp_path):
    burnt = counts(strip(0), 9000)
    burnt[:, :, :24] = 65535
    exposures = [{"images": burnt}, {"images": counts(strip(24), 9000), "table_shift": 24}]
    with pytest.raises(hdrcore.DataError, match=r"overlap of .* 24 mm and .* 0 mm is wholly saturated"):
        hdrcore.reconstruct(write_scan(tmp_path, exposures, angles={"step": 0.75}))


def test_the_plan_covers_the_part_and_one_side_takes_about_half(tmp_path):
    both, one = (plan_multiscan(48, 450, 300, 250, 0.25, side)["rows"] for side in (False, True))
    assert len(one) <= len(both) / 2 + 1
    for rows in (both, one):
        x, y, turn = np.array([[row["x"], row["y"], row["angle increment"]] for row in rows]).T
        np.testing.assert_allclose(np.hypot(x, y + 300), 300)
        np.testing.assert_allclose(np.radians(turn), -np.arctan2(x, y + 300))
        assert np.radians(-turn[-1]) + np.arctan(24 / 450) > np.arcsin(125 / 300)
    assert one[0]["x"] < 16
    words = ["--width", "48", "--source-to-axis", "300", "--source-to-detector", "450", "--diameter", "100"]
    assert run("plan", "multiscan", *words, "--out", tmp_path) == 0
    assert (tmp_path / "scan.toml").read_text().count("table_shift") == 4


@pytest.mark.study
def test_the_demo_shows_less_noise_than_one_detector(tmp_path):
    assert run("demo", "multiscan", "--out", tmp_path, "--size", 200, "--views", 400) == 0
    noise = json.loads((tmp_path / "report.json").read_text())["scores"]["noise at a thick part's core, %"]
    assert noise["multiscan"] < 0.5 * noise["one detector"]


@pytest.mark.study
@pytest.mark.real_data
def test_the_creamer_cut_into_strips_matches_the_whole(data, tmp_path):
    (exposure,) = open_scan(data / "creamer").exposures
    raw = np.array([exposure.images[view] for view in range(0, 2400, 4)])
    transmission = (raw - exposure.dark) / (exposure.flat - exposure.dark)
    # Cuts from one flat detector differ by a shift alone, as the strips of a parallel beam do.
    strips = [
        {"images": gain * transmission[:, :, first : first + 760], "table_shift": 592 - first, "flat": flat}
        for first, gain, flat in [(0, 10000, 10000), (592, 37000, None), (1184, 6000, None)]
    ]
    path = write_scan(tmp_path, strips, beam="parallel", pixel=1, angles={"step": -0.6}, axis_offset=0)
    assert run("stitch", path, "--out", tmp_path / "out") == 0
    whole = -np.log(transmission)
    difference = rms(tifffile.imread(tmp_path / "out" / "projections.tif").reshape(whole.shape) - whole) / rms(whole)
    print(difference)
    assert difference < 0.01
