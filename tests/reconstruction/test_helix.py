"""Helical scans by the default method, against analytic phantoms."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage
from support import PHANTOM, counts, interior_error, rms, through_pixels, write_scan

import hdrcore
from hdrcore import Grid, fdk
from hdrcore.alignment.helix import fit_helix_axis
from hdrcore.frames import ArrayStream, Computed
from hdrcore.geometry.detectors import slanted
from hdrcore.jit.simd import LANES, available_paths
from hdrcore.reconstruction.fdk import fdk_stream
from hdrcore.simulate import Cylinder, Ellipsoid, Phantom
from hdrcore.threads import Workers

TURNS = np.arange(0, 720, 3.0)
RIG = {"source_to_axis": 150, "source_to_detector": 225, "pixel": 1.0}
GRID = Grid((40, 72, 72), 2 / 3)
BEADS = [Ellipsoid((9 * np.cos(z), 9 * np.sin(z), z), (9, 9, 7), 0.04 if z % 2 else None) for z in range(-56, 57, 7)]
LONG = Phantom([Cylinder((1, 0, 0), (36, 32, 300), 0.02), *BEADS])


def helix(angles=TURNS, pitch=21, detector=(48, 72), **more):
    return hdrcore.helical_beam(**RIG, detector=detector, angles=angles, pitch=pitch, **more)


def jittered(geometry):
    across, down = np.random.default_rng(0).uniform(-1, 1, (2, len(geometry), 1))
    return replace(geometry, centre=geometry.centre + across * geometry.column_step + down * geometry.row_step)


@cache
def plain():
    return fdk(through_pixels(PHANTOM, helix()), helix(), GRID, threads=1)


def disc_errors(size):
    """The RMS errors inside thin discs and between them, over a voxel from any edge, as shares of their attenuation."""
    pixel = 400 * np.tan(np.radians(10)) / size
    angles, grid = np.arange(0, 720, 240 / size), Grid((round(60 / pixel), size, size), pixel / 2)
    geometry = hdrcore.helical_beam(100, 200, pixel, (size, size), angles, pitch=size * pixel / 3)
    discs = Phantom([Cylinder((0, 0, z), (28, 28, 2), 0.02) for z in range(-12, 13, 4)])
    truth = discs.sample(grid)
    error, (_, y, x) = fdk(discs.project(geometry), geometry, grid, threads=1) - truth, grid.coordinates()
    even = (ndimage.minimum_filter(truth, 3) == ndimage.maximum_filter(truth, 3)) & (np.hypot(x, y) < 16)
    return rms(error[even & (truth > 0)]) / 0.02, rms(error[even & (truth == 0)]) / 0.02


@pytest.mark.study
def test_thin_discs_in_a_wide_cone():
    assert max(disc_errors(96)) < 0.04


@pytest.mark.study
def test_the_error_falls_with_the_pixel():
    assert max(disc_errors(192)) < 0.015


@pytest.mark.parametrize(
    "geometry",
    [
        helix(),
        helix(-TURNS),
        helix(pitch=-21),
        helix(-TURNS, -21),
        helix(axis_offset=3.3, row_offset=-4.5, axis_tilt=2),
        slanted(helix(), 4, -3),
        jittered(helix()),
        helix(np.random.default_rng(0).permutation(TURNS)),
        helix(TURNS + np.random.default_rng(0).uniform(-1, 1, len(TURNS))),
        helix(np.repeat(TURNS, 2)),
    ],
    ids=["plain", "back", "down", "back-down", "offset", "slant", "jitter", "shuffled", "uneven", "repeated"],
)
def test_a_chiral_part_keeps_its_values_and_its_hand(geometry):
    volume = fdk(through_pixels(PHANTOM, geometry), geometry, GRID, threads=1)
    assert interior_error(volume, GRID, margin=2) < 0.02  # FDK on a circle leaves 0.024.
    assert rms(volume - PHANTOM.sample(GRID)) < 0.1 * 0.02  # It leaves 0.12, and the mirror image 0.2.


def test_a_region_is_cut_from_the_whole_and_reads_fewer_views_once():
    values, reads = ArrayStream(through_pixels(PHANTOM, helix()), helix().shape), []
    stream = Computed(values.shape, lambda view: reads.append(view) or values.read(view))
    part = fdk_stream(stream, helix(), Grid((4, 20, 30), 2 / 3, (4, -2, 6)), "ramp", Workers(2))
    np.testing.assert_allclose(part, plain()[27:31, 23:43, 27:57], atol=1e-6)
    assert len(reads) == len(set(reads)) < 0.7 * len(TURNS)


def test_large_voxels_average_pixels():
    grid = Grid((20, 36, 36), 4 / 3)
    assert interior_error(fdk(PHANTOM.project(helix()), helix(), grid, threads=1), grid, margin=1) < 0.02


def test_a_voxel_is_right_or_zero_at_the_ends_of_a_long_part():
    rod, grid = Phantom([Cylinder((0, 0, 0), (40, 40, 300), 0.02)]), helix().default_grid()
    volume, (z, y, x) = fdk(through_pixels(rod, helix()), helix(), threads=1), grid.coordinates()
    core = volume[:, np.hypot(x, y)[0] < 16]
    assert np.abs(core[core != 0] / 0.02 - 1).max() < 0.03
    assert core[np.abs(z.ravel()) < 14].all()
    assert not core[np.abs(z.ravel()) > 17].any()


def test_a_part_that_leaves_the_field_has_no_bright_rim():
    wide = Phantom([Cylinder((0, 0, 0), (56, 56, 300), 0.02)])
    profile = fdk(wide.project(helix()), helix(), Grid((1, 1, 66), 2 / 3), threads=1)
    assert np.abs(profile / 0.02 - 1).max() < 0.25


@pytest.mark.parametrize(
    ("geometry", "grid", "cause"),
    [
        (helix(pitch=60), None, r"pitch of 60 mm is too large.*pitch of 5\d(\.\d)? mm or less"),
        (helix(row_offset=20), None, "too large for the detector's height"),
        (helix(detector=(1, 72)), None, "too large for the detector's height"),
        (helix(TURNS[:60]), None, "scan a turn or more"),
        (helix(axis_offset=20), None, "displaced by 28%"),
        (helix(np.delete(TURNS, range(50, 60))), None, "gap of 33 degrees after view 49"),
        (helix(), Grid((4, 8, 8), 1, (0, 0, 90)), "lies off the helix"),
    ],
)
def test_what_the_method_cannot_serve_is_refused(geometry, grid, cause):
    with pytest.raises(hdrcore.InputError, match=cause):
        fdk(np.zeros(geometry.shape), geometry, grid)


@pytest.mark.kernels
@pytest.mark.parametrize("path", [path for path in available_paths() if path in LANES])
@pytest.mark.parametrize(
    ("detector", "pitch", "grid"),
    [
        ((48, 72), 21, Grid((75, 21, 37), 2 / 3, (9, -5, 1))),
        ((200, 24), -200, Grid((300, 17, 18), 2 / 3)),
        ((48, 72), 40, Grid((290, 9, 9), 0.2)),
        ((48, 72), 21, Grid((33, 50, 50), 1.1)),
        ((5, 7), 1, Grid((3, 7, 7), 2 / 3)),
    ],
)
def test_vector_paths_equal_the_portable_one(path, detector, pitch, grid):
    geometry = helix(TURNS[::2], pitch, detector)
    stream = ArrayStream(np.random.default_rng(0).random(geometry.shape), geometry.shape)
    fast, slow = (fdk_stream(stream, geometry, grid, "ramp", Workers(), name) for name in (path, "portable"))
    assert slow.any()
    np.testing.assert_allclose(fast, slow, atol=1e-4 * np.abs(slow).max())


@pytest.mark.parametrize(
    ("size", "offset", "tilt"), [(1, 3.3, 0), (1, -5.6, 1.5), pytest.param(3, 7.3, -0.7, marks=pytest.mark.study)]
)
def test_the_axis_is_found(size, offset, tilt):
    rig = (150, 225, 1 / size, (48 * size, 72 * size), TURNS[: 240 if size == 1 else 150])
    true = hdrcore.helical_beam(*rig, pitch=21, axis_offset=offset, axis_tilt=tilt)
    values = LONG.project(true) + np.random.default_rng(0).normal(0, 0.01, true.shape)
    axis = fit_helix_axis(ArrayStream(values, true.shape), hdrcore.helical_beam(*rig, pitch=21), Workers())
    assert axis.offset == pytest.approx(offset, abs=0.1)
    assert axis.tilt == pytest.approx(tilt, abs=0.15)


def test_noise_has_no_axis():
    noise = ArrayStream(np.random.default_rng(0).normal(0, 0.01, helix().shape), helix().shape)
    assert fit_helix_axis(noise, helix(), Workers())[:3] == (None, None, False)


@cache
def images():
    return counts(through_pixels(LONG, helix(axis_offset=2.4, axis_tilt=1)))


def scan_of(folder, pitch=21, step=3):
    exposure = {"images": images(), "flat": np.full((48, 72), 50000, np.uint16)}
    return write_scan(folder, [exposure], **RIG, helix_pitch=pitch, angles={"start": 0, "step": step})


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return hdrcore.reconstruct(scan_of(tmp_path_factory.mktemp("helix")), threads=1)


def test_a_part_longer_than_the_helix_is_good_in_every_slice(whole):
    assert (whole.report["verdict"], whole.report["warnings"]) == ("good", [])
    assert whole.report["fits"]["axis"]["axis_offset"] == pytest.approx(2.4, abs=0.1)
    assert interior_error(whole.volume, whole.grid, LONG, 2) < 0.015
    assert whole.volume[[0, -1], 16:-16, 16:-16].all()


@pytest.mark.parametrize(
    ("pitch", "step", "advice"),
    [
        (23, 3, r"helix_pitch = 2(0\.9|1)[.\d]*$"),
        pytest.param(21, -3, r"helix_pitch = 2[01].* sign of the angles", marks=pytest.mark.study),
        pytest.param(-21, 3, r"helix_pitch = 2(0\.9|1)[.\d]*$", marks=pytest.mark.study),
    ],
)
def test_a_wrong_pitch_or_sense_is_named(tmp_path, pitch, step, advice):
    report = hdrcore.reconstruct(scan_of(tmp_path, pitch, step), threads=1, preview=True).report
    (check,) = (check for check in report["checks"] if check["name"] == "pitch")
    assert report["verdict"] != "good"
    assert re.search(advice, check["advice"])


def test_slabs_equal_the_whole_and_are_resumed(whole, tmp_path):
    def stop(stage, done, total):
        if stage == "Back-projecting" and done == 1:
            raise KeyboardInterrupt

    scan, settings = scan_of(tmp_path), {"memory": "5MB", "threads": 1}
    with pytest.raises(KeyboardInterrupt):
        hdrcore.reconstruct(scan, tmp_path / "out", progress=stop, **settings)
    result = hdrcore.reconstruct(scan, tmp_path / "out", **settings)
    assert result.report["settings"]["slabs"]["resumed"] == 1
    assert result.report["settings"]["slabs"]["computed"] >= 1
    np.testing.assert_allclose(result.volume, whole.volume, atol=2e-6)


@pytest.mark.study
@pytest.mark.parametrize(
    "settings", [{"bin": 2}, {"preview": True}, {"shape": (9, 30, 30), "centre": (3, -4, 8)}, {"filter": "hann"}]
)
def test_options(tmp_path, settings):
    result = hdrcore.reconstruct(scan_of(tmp_path), threads=1, **settings)
    assert result.report["verdict"] == "good"
    assert interior_error(result.volume, result.grid, LONG, 1 if "bin" in settings else 2) < 0.025


@pytest.mark.study
def test_slabs_past_the_helix_are_empty(whole, tmp_path):
    slices = len(whole.volume)
    result = hdrcore.reconstruct(scan_of(tmp_path), tmp_path / "out", memory="5MB", shape=(slices + 160, 72, 72))
    np.testing.assert_allclose(np.asarray(result.volume)[80:-80], whole.volume, atol=2e-6)
    assert not np.asarray(result.volume)[:60].any()


@pytest.mark.study
def test_a_cluster_gives_the_same(whole, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        host="127.0.0.1", n_workers=1, threads_per_worker=1, dashboard_address=None
    ) as cluster:
        result = hdrcore.reconstruct(scan_of(tmp_path), tmp_path / "out", scheduler=cluster.scheduler_address)
    np.testing.assert_allclose(result.volume, whole.volume, atol=2e-6)
