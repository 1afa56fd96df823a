"""Each fault of a detector is mended, and nothing that a part can cast is taken for one."""

import pickle
from functools import cache

import numpy as np
import pytest
from support import TURN, cone, rms, write_scan

import hdrcore
from hdrcore.detector.exposure import DefectStatistics
from hdrcore.geometry.tables import moved_table
from hdrcore.jit.correct import bridge
from hdrcore.jit.outliers import mark_runs, measure_zingers
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.steps import PROJECTIONS, fit_scan
from hdrcore.pipeline.fitting.streams import build_rays
from hdrcore.pipeline.fitting.summary import record_scan
from hdrcore.pipeline.opening.files import open_scan
from hdrcore.pipeline.opening.part import Part
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.settings import Settings
from hdrcore.simulate import Box, Cylinder, Detector, Ellipsoid, Phantom, Scanner, Tube, casting
from hdrcore.threads import Workers

AIR, ROWS, COLUMNS = 20000, 40, 96
ROW, COLUMN = np.mgrid[:ROWS, :COLUMNS]
BODY = [Ellipsoid((1, -1, 0), (34, 28, 16), 0.04), Ellipsoid((6, 3, 1), (6, 6, 6), None)]


def project(solids, rows=ROWS, **more):
    return Phantom(solids).project(cone(detector=(rows, COLUMNS), axis_offset=2.5, **more))


@cache
def body(rows=ROWS):
    return project(BODY, rows)


def counted(values, gain=1.0, air=AIR, seed=0):
    return np.random.default_rng(seed).poisson(air * np.exp(-values) * gain).clip(0, 65535).astype(np.uint16)


def logged(counts):
    return np.log(AIR / np.maximum(counts, 1)).astype(np.float32)


def fitted(folder, exposures, skip=("rings",), **geometry):
    """Return the line integrals as a cluster's worker would build them, an exposure's defects, and the record."""
    path = write_scan(folder, exposures, **geometry)
    scan, workers, record = open_scan(path), Workers(1), Record()
    found = fit_scan(Fitting(scan, Settings(scan=path, skip=skip), workers), Part(), PROJECTIONS)
    record_scan(found, scan, record)
    stream = pickle.loads(pickle.dumps(build_rays(found, found.tables[0]).stream))
    return stream.load(workers, None), found.positions[0].stack.members[0].exposure.defects, record


def sometimes(share, shape=(180, 1, 1)):
    return np.random.default_rng(1).random(shape) < share


BLOT = (abs(ROW - 17) <= 1) & (abs(COLUMN - 66) <= 2)
STATIC = {
    "dead row": (ROW == 19, 0, "bad_pixels"),
    "weak row": (ROW == 19, 0.6, "bad_pixels"),
    "dead cluster": (BLOT, 0, "bad_pixels"),
    "dead cluster on the axis": (np.roll(BLOT, -16, 1), 0, "bad_pixels"),
    "weak cluster": (BLOT, 0.6, "bad_pixels"),
    "hot cluster": (BLOT, 1.6, "bad_pixels"),
    "weak column": (COLUMN == 30, 0.7, "bad_pixels"),
    "two dead columns": (abs(COLUMN - 30.5) < 1, 0, "bad_pixels"),
    "unlit sides": ((COLUMN < 5) | (COLUMN > 92), 0.03, "unlit_pixels"),
    "black sides": ((COLUMN < 5) | (COLUMN > 92), 0, "unlit_pixels"),
    "unlit frame": ((COLUMN < 5) | (COLUMN > 92) | (ROW < 2) | (ROW > 38), 0.03, "unlit_pixels"),
    "round field": (np.hypot(ROW - 19.5, COLUMN - 47.5) > 46, 0.1, "unlit_pixels"),
}


@pytest.mark.parametrize("kind", ["counts", pytest.param("line-integrals", marks=pytest.mark.study)])
@pytest.mark.parametrize("name", STATIC)
def test_a_lasting_fault_is_filled_and_has_no_weight(tmp_path, name, kind):
    mask, gain, key = STATIC[name]
    raw = counted(body(), np.where(mask, gain, 1))
    frame, defects, record = fitted(tmp_path, [{"images": raw if kind == "counts" else logged(raw), "values": kind}])
    assert getattr(defects, key) == pytest.approx(mask.sum(), rel=0.15 * (name == "round field"))
    assert (frame.weights[:, mask] == 0).all()
    assert rms((frame.values - body())[:, mask]) < 0.04
    assert any("unlit" in warning for warning in record.warnings) == (key == "unlit_pixels")


@pytest.mark.parametrize("rows", [1, ROWS])
@pytest.mark.parametrize(("share", "gain"), [(0.25, 0), (0.25, 0.5), (0.02, 0)])
def test_a_column_that_fails_in_some_views(tmp_path, rows, share, gain):
    fails = np.broadcast_to(sometimes(share) & (np.arange(COLUMNS) == 66), body(rows).shape)
    frame, _, _ = fitted(tmp_path, [{"images": counted(body(rows), np.where(fails, gain, 1))}])
    assert np.mean(frame.weights[fails] == 0) > 0.9
    assert np.mean(frame.weights[..., np.arange(COLUMNS) != 66] > 0) == 1
    assert np.median(np.abs(frame.values - body(rows))[fails]) < 0.01


@pytest.mark.parametrize("rows", [1, ROWS])
def test_zingers_go_and_pores_stay(tmp_path, rows):
    pores = [Ellipsoid((x, y, 0), (1, 1, 1), None) for x, y in ((-9, 2), (3, -8), (-2, 7))]
    values = project([Ellipsoid((1, -1, 0), (34, 28, 16), 0.1), *pores], rows)
    struck = sometimes(2e-3, values.shape)
    frame, defects, _ = fitted(tmp_path, [{"images": counted(values, np.where(struck, 3, 1))}])
    assert defects.zingers == pytest.approx(2e-3, rel=0.3)
    assert np.mean(frame.weights[struck] == 0) > 0.85
    assert np.count_nonzero(frame.weights[~struck] == 0) <= 0.05 * struck.sum()


@pytest.mark.parametrize("ratio", [0.6, 1.8])
@pytest.mark.parametrize("kind", ["counts", "line-integrals"])
def test_air_is_brought_to_zero(tmp_path, kind, ratio):
    raw = counted(body(), 1 / ratio)
    exposure = {"images": raw + 100, "flat": np.full((ROWS, COLUMNS), AIR + 100), "dark": 100}
    frame, defects, record = fitted(
        tmp_path, [exposure if kind == "counts" else {"images": logged(raw), "values": kind}]
    )
    assert defects.air_offset == pytest.approx(np.log(ratio), abs=0.003)
    assert np.mean(frame.values - body()) == pytest.approx(0, abs=0.003)
    assert sum("air read" in warning for warning in record.warnings) == 1


def tube(outer, inner, value, at=(0, 0, 0)):
    return [Cylinder(at, (outer, outer, 99), value), Cylinder(at, (inner, inner, 99), None)]


SOUND = {
    "a centred pin": [*BODY, Cylinder((0, 0, 0), (0.6, 0.6, 99), 2.0)],
    "a pin alone": [Cylinder((0, 0, 0), (1.2, 1.2, 99), 1.0)],
    "a pin that wobbles": [*BODY, Cylinder((0.5, 0, 0), (0.6, 0.6, 99), 2.0)],
    "a bore": [Ellipsoid((1, -1, 0), (34, 28, 16), 0.1), Cylinder((0, 0, 0), (1.5, 1.5, 99), None)],
    "a centred bead": [*BODY, Ellipsoid((0, 0, 0.25), (0.7, 0.7, 0.7), 2.0)],
    "wires": [*BODY, *(Cylinder((x, y, 0), (0.5, 0.5, 99), 2.0) for x, y in ((2, 0), (-3, 4), (0, -15)))],
    "opaque wires": [*BODY, *(Cylinder((x, y, 0), (0.7, 0.7, 99), 30.0) for x, y in ((2, 0), (-3, 4), (0, -15)))],
    "dense beads": [*BODY, *(Ellipsoid((x, 3, x / 3), (0.8, 0.8, 0.8), 20.0) for x in (-12, -4, 2, 9))],
    "pores": [
        Box((0, 0, 0), (20, 20, 12), 0.15),
        *(Ellipsoid((x, 3, x / 2), (1, 1, 1), None) for x in range(-8, 9, 2)),
    ],
    "a thin tube": tube(30, 29.4, 0.3),
    "a foil": [Cylinder((0, 0, 0.25), (30, 30, 0.5), 0.2)],
    "an opaque washer": [Cylinder((0, 0, 0), (30, 30, 1), 3.0)],
    "fins": [Box((x, 0, 0), (0.5, 24, 12), 0.2) for x in range(-10, 11, 2)],
    "a wide pipe": tube(60, 44, 0.08),
    "a wide thin pipe": tube(48.4, 45, 0.08),
    "a pipe around the field": [*tube(90, 80, 0.04), Ellipsoid((5, 0, 0), (8, 8, 8), 0.1)],
    "a wide bar": [Cylinder((0, 0, 0), (130, 130, 99), 0.01), Ellipsoid((5, 0, 0), (8, 8, 8), 0.2)],
    "a wide plate": [Box((0, 0, 0), (200, 10, 99), 0.03)],
    "a bar that leaves the field": [Cylinder((0, 0, 0), (56, 20, 99), 0.04)],
    "a table": [*BODY, Cylinder((0, 0, -18), (60, 60, 20), 0.05)],
}


@pytest.mark.study
@pytest.mark.parametrize("rows", [1, ROWS])
@pytest.mark.parametrize("name", SOUND)
def test_no_part_is_taken_for_a_fault(tmp_path, name, rows):
    exposures = [{"images": counted(project(SOUND[name], rows)), "flat": AIR}]
    frame, defects, _ = fitted(tmp_path, exposures)
    assert defects == DefectStatistics(dropped=defects.dropped)
    np.testing.assert_array_equal(frame.values, fitted(tmp_path, exposures, skip=("all",))[0].values)


@pytest.mark.study
def test_a_stack_is_filled_where_its_brighter_exposure_saturates(tmp_path):
    values = 3 * body()
    struck, gain = sometimes(1e-3, values.shape), np.where((ROW == 19) | (COLUMN < 4), 0, 1)
    dim, bright = counted(values, gain * np.where(struck, 3, 1), 3000), counted(values, gain, 30000, 1)
    frame, defects, _ = fitted(tmp_path, [{"images": dim}, {"images": np.minimum(bright, 12000), "saturation": 12000}])
    assert (defects.bad_pixels, defects.unlit_pixels) == (COLUMNS - 4, 4 * ROWS)
    assert (frame.weights[:, gain == 0] == 0).all()
    assert np.quantile(np.abs(frame.values - values)[struck | (gain == 0)], 0.9) < 0.1


@pytest.mark.study
def test_a_multiscan_takes_its_air_from_the_outer_strips(tmp_path):
    part, shifts = Phantom([Cylinder((0, 0, 0), (100, 100, 99), 0.02)]), (-36, 0, 36)
    views = [part.project(moved_table(cone(detector=(8, COLUMNS)), shift)) for shift in shifts]

    def strips(gain, flat):
        return [
            {"images": counted(one, gain), "flat": flat, "table_shift": shift}
            for one, shift in zip(views, shifts, strict=True)
        ]

    _, defects, _ = fitted(tmp_path, strips(1, AIR))
    assert defects == DefectStatistics(dropped=defects.dropped)
    frame, _, record = fitted(tmp_path, strips(np.arange(COLUMNS) != 30, 2 * AIR))
    for exposure in record.fits["exposures"]:
        assert (exposure["bad_pixels"], exposure["unlit_pixels"]) == (8, 0)
        assert exposure["air_offset"] == pytest.approx(np.log(2), abs=0.005)
    assert (frame.values[..., 0].mean(), frame.values.mean(axis=(0, 1)).max()) == pytest.approx((0, 2), abs=0.01)


@pytest.mark.study
def test_filled_pixels_are_not_counted_as_starved_or_saturated(tmp_path):
    scan = write_scan(tmp_path, [{"images": counted(body(), ~BLOT)}], axis_offset=2.5, axis_tilt=0)
    report = hdrcore.reconstruct(scan, preview=True).report
    assert report["fits"]["void_pixels"] == {"count": 0, "share": 0, "starved": 0, "saturated": 0, "filled": 15 * 180}
    assert report["warnings"] == []


@pytest.mark.kernels
@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 1), (1, 9), (3, 3), (9, 2), (12, 13)])
def test_the_kernels_keep_within_any_image(shape):
    random = np.random.default_rng(0)
    for share in (0.1, 0.5, 1):
        holes = random.random(shape) < share
        values = np.where(holes, np.nan, 2).astype(np.float32)
        bridge(values)
        np.testing.assert_allclose(values, 0 if holes.all() else 2, rtol=1e-6)
        flags, excess, weights = np.zeros(shape, np.uint8), np.zeros(shape, np.float32), np.full(shape, 1e4, np.float32)
        mark_runs(np.float32(holes), weights, 0.05, flags)
        measure_zingers(-np.float32(holes), weights, 0.05, excess)
        assert not excess[~holes].any()
        assert flags.any() <= (holes.any() and not holes.all())


@pytest.mark.kernels
def test_a_plane_is_bridged_exactly():
    plane = (0.3 * ROW - 0.1 * COLUMN).astype(np.float32)
    values = np.where(BLOT | (ROW == 5) | (COLUMN == 9), np.float32(np.nan), plane)
    bridge(values)
    np.testing.assert_allclose(values, plane, atol=1e-5)


def test_the_simulators_faults_are_found(tmp_path):
    geometry = hdrcore.cone_beam(1000, 1250, 1.5, (80, 96), TURN[::3])
    faults = {"dead_pixels": 5, "dead_clusters": 1, "dead_rows": 1, "flickering_columns": 1, "unlit_border": 3}
    scanner = Scanner(
        casting(), geometry, [Tube(150)], Detector(16, 12000, blur=0.6, zingers=1e-3, flat_exposure=2, **faults)
    )
    exposure = {"images": scanner.scan(1)[0], "flat": 24100, "dark": scanner.dark()}
    _, defects, _ = fitted(tmp_path, [exposure], angles={"start": 0, "step": 6})
    assert defects.bad_pixels == pytest.approx(5 + 9 + 90 + 80, abs=8)
    assert 6 * 80 <= defects.unlit_pixels <= 10 * 80
    assert defects.zingers == pytest.approx(1e-3, rel=0.3)
    assert defects.air_offset == pytest.approx(np.log(2), abs=0.01)


@pytest.mark.study
@pytest.mark.real_data
def test_the_rods_columns_and_the_pellets_air(data):
    def streaks(skip):
        volume = hdrcore.reconstruct(data / "rods", skip=skip).volume[0]
        return rms(np.diff(volume[200:260, 170:330]))  # No rod lies here.

    assert streaks([]) < 0.2 * streaks(["bad-pixels", "zingers"])
    pellet = hdrcore.reconstruct(data / "pellet").report["fits"]["exposures"][0]
    assert pellet["air_offset"] == pytest.approx(0.51, abs=0.02)
