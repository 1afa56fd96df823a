import json

import numpy as np
import pytest
import tifffile
from support import PHANTOM, TURN, counts, interior_error, rms, run, shepp_logan, through_pixels, write_scan

import hdrcore
from hdrcore.geometry.tables import segment, table_count, table_radius
from hdrcore.geometry.views import turns


def seen_at(geometry, angles, x):
    """The rays in the frame of a table at x, built from the scanner's own frame."""
    return geometry([0] * len(angles)).moved(shift=(-x, 0, 0)).moved(turns(-np.asarray(angles, float)))


def mounts(axes, radius):
    return "".join(f"[[mount]]\nname = 'm{k}'\naxis_at = {at}\nradius = {radius}\n" for k, at in enumerate(axes))


def bench(xs, tilt=0, angles=TURN):
    def geometry(angles):
        return hdrcore.cone_beam(300, 450, 0.75, (64, 330), angles, axis_tilt=tilt)

    return counts(sum(through_pixels(PHANTOM, seen_at(geometry, angles, x)) for x in xs))


@pytest.mark.study
def test_the_papers_study(tmp_path):
    axes, ellipses, grid = (-384, -128, 128, 384), shepp_logan(184), hdrcore.Grid((1, 184, 184), 1)
    tables = [seen_at(lambda angles: hdrcore.fan_beam(4000, 4000, 1, 1024, angles), range(360), s) for s in axes]
    sinogram = sum(ellipse.project(table) for table in tables for ellipse in ellipses)
    table = {"source_to_axis": 4000, "source_to_detector": 4000, "pixel": 1, "angles": {"step": 1}}
    scan = write_scan(tmp_path, [{"images": sinogram, "values": "line-integrals"}], mounts(axes, 128), **table)
    result = hdrcore.reconstruct(scan, method="art", shape=grid.shape)
    for oversample, target in ((1, 0.25), (4, 0.13)):
        truth = sum(ellipse.sample(grid, oversample=oversample) for ellipse in ellipses)
        errors = [rms(mount.volume - truth) / truth.std() for mount in result.mounts.values()]
        print(oversample, errors)
        assert max(errors) <= target
    assert result.report["warnings"] == []


@pytest.mark.study
@pytest.mark.parametrize("tilt", [pytest.param(0, marks=pytest.mark.study), 1])
def test_each_part_stands_in_its_own_frame_and_its_axis_is_refined(tmp_path, tilt):
    images = bench((-55, 2, 54), tilt, np.arange(360))
    scan = write_scan(tmp_path, [{"images": images}], mounts((-80.5, 2, 83), 24), angles={"step": 1})
    result = hdrcore.reconstruct(scan, tmp_path / "out")
    assert [m["axis_at"] for m in result.report["fits"]["mounts"]] == pytest.approx([-82.5, 3, 81], abs=0.1)
    assert result.report["geometry"]["axis_tilt"] == pytest.approx(tilt, abs=0.1)
    for name, mount in result.mounts.items():
        assert interior_error(tifffile.imread(tmp_path / "out" / name / "volume.tif"), mount.grid) < 0.012


@pytest.mark.study
def test_mounts_that_are_not_listed_are_found(tmp_path):
    result = hdrcore.reconstruct(
        write_scan(tmp_path, [{"images": bench((-55, 2, 54))}]), find_mounts=True, shape=(1, 8, 8)
    )
    found = result.report["fits"]["mounts"]
    assert [mount["axis_at"] for mount in found] == pytest.approx([-82.5, 3, 81], abs=0.1)
    assert all(20 < mount["radius"] < 25 for mount in found)


@pytest.mark.study
def test_overlapping_shadows_are_named(tmp_path):
    scan = write_scan(tmp_path, [{"images": bench((-55, 10, 47))}], mounts((-82.5, 15, 70.5), 18))
    warnings = hdrcore.reconstruct(scan, shape=(1, 8, 8)).report["warnings"]
    assert [warning for warning in warnings if "overlap" in warning] == [
        "the shadows of mounts 'm1' and 'm2' overlap, so each disturbs the other's volume"
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (mounts((-20, 20), 24), "'m0' and 'm1' overlap"),
        (mounts((500,), 24), "off the detector"),
        (mounts((0,), 24).replace("m0", "../up"), "cannot be the name of a folder"),
        (mounts((0,), 24).replace("m0", ".."), "cannot be the name of a folder"),
        (mounts((-80, 80), 24).replace("m1", "M0"), "two mounts are named"),
    ],
)
def test_impossible_mounts_are_refused(tmp_path, text, cause):
    with pytest.raises(hdrcore.InputError, match=cause):
        hdrcore.reconstruct(write_scan(tmp_path, [{"images": bench((0,), angles=TURN[:9])}], text))


def test_a_segment_ends_at_the_tangents():
    for end in segment(96, 20, 400, 600):
        assert abs(64 * 600 - 400 * end) / np.hypot(end, 600) == pytest.approx(20)


def test_the_design_model_in_both_directions(tmp_path, capsys):
    assert table_count(200, 5, 1000) == 19
    radius = table_radius(200, 19, 1000)
    assert (table_count(200, radius, 1000), table_count(200, 1.001 * radius, 1000)) == (19, 18)
    assert run("plan", "mounted", "--width", 200, "--source-to-detector", 1000, "--radius", 5, "--out", tmp_path) == 0
    assert capsys.readouterr().out.startswith("19 tables")
    assert (tmp_path / "scan.toml").read_text().count("[[mount]]") == 19
    assert (tmp_path / "plan.png").exists()


@pytest.mark.study
def test_steel_disturbs_its_neighbours_only_when_bundled(tmp_path):
    assert run("demo", "mounted", "--out", tmp_path, "--size", 480, "--views", 360) == 0
    scores = json.loads((tmp_path / "report.json").read_text())["scores"]
    for name in ("capsules", "pen", "pills"):
        singly, bundled = scores[name].values()
        assert bundled > singly
