import numpy as np
import pytest
from scipy import ndimage
from support import PHANTOM, TURN, cone, counts, rms, through_pixels, write_scan

import hdrcore
from hdrcore.detector.rings import find_rings
from hdrcore.frames import ArrayStream
from hdrcore.simulate import Cylinder, Phantom
from hdrcore.threads import Workers

TRUTH = through_pixels(PHANTOM, cone())


def noisy(values, air=50000):
    return counts(values + np.random.default_rng(0).normal(0, 0.002, values.shape), air)


def compare(folder, spoilt, clean, correction, **geometry):
    """Return the errors with and without a correction, and the fits."""
    geometry = {"axis_offset": 0, "axis_tilt": 0} | geometry
    truth = hdrcore.reconstruct(write_scan(folder / "clean", clean, **geometry), skip=["all"]).volume
    scan = write_scan(folder, spoilt, **geometry)
    on, off = hdrcore.reconstruct(scan), hdrcore.reconstruct(scan, skip=[correction, "rings"])
    print(rms(on.volume - truth), rms(off.volume - truth))
    return rms(on.volume - truth), rms(off.volume - truth), on.report["fits"]


def test_a_sound_scan_is_left_alone(tmp_path):
    scan = write_scan(tmp_path, [{"images": noisy(TRUTH)}])
    np.testing.assert_array_equal(hdrcore.reconstruct(scan).volume, hdrcore.reconstruct(scan, skip=["all"]).volume)


@pytest.mark.study
def test_fine_structure_is_not_taken_for_rings_or_bad_pixels(tmp_path):
    tubes = Phantom(
        [Cylinder((0, 0, 0), (size, size, 99), None if k % 2 else 0.05) for k, size in enumerate(range(44, 4, -3))]
    )
    values = tubes.project(cone()) + np.random.default_rng(0).normal(0, 5e-4, (64, 96))
    scan = write_scan(tmp_path, [{"images": noisy(values), "flat": 50000}])
    assert rms(hdrcore.reconstruct(scan).volume - hdrcore.reconstruct(scan, skip=["all"]).volume) < 0.01 * 0.05


@pytest.mark.study
@pytest.mark.kernels
def test_dead_and_hot_pixels_and_a_dead_column(tmp_path):
    raw = noisy(TRUTH)
    raw[:, 20, 30], raw[:, 0, 0], raw[:, 40, 55:57], raw[:, :, 70] = 0, 0, 64000, 0
    on, off, fits = compare(
        tmp_path, [{"images": raw, "flat": 50000}], [{"images": noisy(TRUTH), "flat": 50000}], "bad-pixels"
    )
    assert fits["exposures"][0]["bad_pixels"] == 68
    assert on < 0.02 * off


@pytest.mark.study
def test_flux_drift_is_followed_in_air_and_through_a_stack(tmp_path):
    def stack(first, second):
        bright = np.minimum(np.rint(noisy(2 * TRUTH) * second[:, None, None] / 5), 4095).astype(np.uint16)
        return [{"images": counts(2 * TRUTH - np.log(first)[:, None, None], 3500), "flat": 3500}, {"images": bright}]

    spoilt = stack(1 + 0.05 * np.sin(TURN / 20), 1 + 0.04 * np.cos(TURN / 31))
    on, off, fits = compare(tmp_path, spoilt, stack(np.ones(180), np.ones(180)), "flux-drift")
    assert fits["exposures"][0]["flux_drift"] == pytest.approx(0.035, abs=0.005)
    assert on < 0.3 * off


@pytest.mark.study
@pytest.mark.parametrize("slipped", [False, True])
def test_a_part_that_shifts_between_voltages(tmp_path, slipped):
    def stack(second):
        return [
            {"images": noisy(3 * TRUTH, 3500), "kv": 60},
            {"images": np.minimum(noisy(2.5 * second, 9000), 4095), "kv": 90},
        ]

    moved = (
        through_pixels(PHANTOM.shifted((1.2, -0.6, 0.5)), cone())
        if slipped
        else through_pixels(PHANTOM, cone(axis_offset=2.6, row_offset=-1))
    )
    on, off, fits = compare(tmp_path, stack(moved), stack(TRUTH), "shifts")
    assert fits["fusion"]["largest_shifts"][1] == pytest.approx([1, 2.65], abs=0.3)
    assert on < 0.4 * off


def test_rings_go_and_a_centred_tubes_wall_stays(tmp_path):
    tube = Phantom([Cylinder((0, 0, 0), (36, 36, 99), 0.05), Cylinder((0, 0, 0), (33, 33, 99), None)])
    geometry = hdrcore.cone_beam(300, 450, 0.3, (16, 240), TURN)
    values, random = through_pixels(tube, geometry), np.random.default_rng(1)
    pattern = random.normal(0, 0.005, 240) + random.normal(0, 0.005, (16, 240))
    scan = write_scan(tmp_path, [{"images": noisy(values + pattern)}], pixel=0.3)
    result, plain = hdrcore.reconstruct(scan), hdrcore.reconstruct(scan, skip=["rings"])
    radius = np.hypot(*result.grid.coordinates()[1:])[0]
    assert rms(result.volume[4:12, radius < 12]) < 0.35 * rms(plain.volume[4:12, radius < 12])
    assert result.volume[4:12][:, np.abs(radius - 17.25) < 0.4].mean() == pytest.approx(0.05, rel=0.02)


@pytest.mark.parametrize("factor", [2, 3])
def test_binning_keeps_the_axis_and_the_part_in_place(tmp_path, factor):
    scan = write_scan(tmp_path, [{"images": counts(through_pixels(PHANTOM, cone(detector=(65, 97), axis_offset=3.3)))}])
    result = hdrcore.reconstruct(scan, bin=factor)
    assert result.report["geometry"]["axis_offset"] == pytest.approx(3.3, abs=0.15)
    truth = PHANTOM.sample(result.grid, oversample=3)
    assert ndimage.center_of_mass(result.volume * (truth > 0)) == pytest.approx(ndimage.center_of_mass(truth), abs=0.06)


def test_a_preview_and_a_region_are_parts_of_the_whole(tmp_path):
    scan = write_scan(tmp_path, [{"images": counts(PHANTOM.project(cone(axis_tilt=2)))}], axis_tilt=2)
    whole = hdrcore.reconstruct(scan, shape=(65, 96, 96)).volume
    np.testing.assert_allclose(hdrcore.reconstruct(scan, preview=True).volume[0], whole[32], atol=1e-5)
    np.testing.assert_allclose(
        hdrcore.reconstruct(scan, shape=(5, 10, 20), centre=(5, -2.5, 8)).volume, whole[46:51, 38:48, 48:68], atol=1e-5
    )


@pytest.mark.study
@pytest.mark.parametrize("factor", [1, 2])
def test_a_preview_of_a_stack_has_the_slice_and_the_verdict_of_the_whole(tmp_path, factor):
    values = PHANTOM.project(cone(np.delete(np.arange(361), 100), (160, 96), axis_tilt=2))
    exposures = [{"images": np.minimum(noisy(values, air), 30000).astype("f4"), "flat": air} for air in (20000, 40000)]
    for exposure in exposures:
        exposure["images"][:, 73:76, 30:50] = np.nan
    scan = write_scan(tmp_path, exposures, axis_tilt=2, angles={"step": 1})
    whole, quick = (hdrcore.reconstruct(scan, bin=factor, shape=(41, 48, 48), preview=on) for on in (False, True))
    np.testing.assert_allclose(quick.volume[0], whole.volume[20], atol=1e-5)
    for result in (whole, quick):
        assert "1 view is missing after view 99" in " ".join(result.report["warnings"])


def test_half_a_parallel_turn_gives_its_axis():
    values = PHANTOM.shifted((2, 1, 0)).project(hdrcore.parallel_beam(0.5, 120, np.arange(180), axis_offset=3.4))
    assert hdrcore.find_axis(values, hdrcore.parallel_beam(0.5, 120, np.arange(180))).offset == pytest.approx(
        3.4, abs=0.2
    )


@pytest.mark.study
@pytest.mark.real_data
def test_the_cylinders_rings_fall_by_two_thirds_and_its_infill_stays(data):
    def measures(skip):
        result = hdrcore.reconstruct(data / "cylinder", shape=(32, 240, 240), centre=(0, 0, 18), skip=skip)
        radius = (np.hypot(*result.grid.coordinates()[1:])[0] / result.grid.voxel).astype(int)
        means = np.array([ndimage.mean(image, radius, np.arange(radius.max() + 1)) for image in result.volume])
        rings = (means - ndimage.gaussian_filter1d(means, 3, axis=1))[:, 3:90]
        infill = (result.volume - means[:, radius]).mean(axis=0)[radius < 90]
        return np.array([rms(rings), rms(infill), means.mean(axis=0)[95:115].max()])

    rings, infill, wall = measures([]) / measures(["rings"])
    print(rings, infill, wall)
    assert rings < 1 / 3
    assert (infill, wall) == pytest.approx((1, 1), abs=0.05)


@pytest.mark.parametrize("rows", [1, 32])
def test_rings_fall_beside_a_round_edge(rows):
    rod, random = Phantom([Cylinder((0, 0, 0), (30, 30, 99), 0.05)]), np.random.default_rng(0)
    values = through_pixels(rod, hdrcore.cone_beam(300, 450, 0.3, (rows, 240), TURN[::6], axis_offset=1.3))
    pattern = random.normal(0, 0.005, 240) + random.normal(0, 0.005, (rows, 240))
    found = find_rings(ArrayStream(values + pattern + random.normal(0, 0.002, values.shape), values.shape), Workers(1))
    near = ndimage.maximum_filter1d(np.abs(np.diff(values[0, 0], 2)) > 0.02, 21)
    assert rms(np.diff(pattern - found, 2)[:, near]) < 0.7 * rms(np.diff(pattern, 2)[:, near])
