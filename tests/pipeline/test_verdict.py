import re

import numpy as np
import pytest
from support import PHANTOM, TURN, cone, counts, hardened, rms, run, write_scan

import hdrcore
from hdrcore.geometry.tables import moved_table
from hdrcore.io.meshes import write_mesh
from hdrcore.simulate import Box, Cylinder, Phantom
from hdrcore.simulate.meshes import solid_mesh

VALUES = PHANTOM.project(cone(TURN[::3]))
PLAIN = [{"images": counts(VALUES)}]
STRIPS = [
    {"images": counts(PHANTOM.shifted((3, 0, 0)).project(moved_table(cone(TURN[::3], (8, 64)), x))), "table_shift": -x}
    for x in (-20, 0, 20)
]


def failed(report):
    return {check["name"]: check["advice"] for check in report["checks"] if check["verdict"] != "good"}


def spoilt(index, factor):
    raw = counts(VALUES).astype(np.float32)
    raw[index] *= factor
    return [{"images": raw, "flat": 50000}]


def of(phantom, angles=TURN[::3], flat=50000, **more):
    raw = np.random.default_rng(0).poisson(counts(phantom.project(cone(angles, **more)))).astype(np.uint16)
    return [{"images": raw, "flat": flat, "angles": np.asarray(angles, float).tolist()}]


WIDE = Phantom([Cylinder((0, 0, 0), (70, 60, 99), 0.02), Cylinder((9, 0, 0), (9, 9, 99), None)])
SWAPPED = [{"images": counts(VALUES, 9000), "kv": 90}, {"images": counts(0.8 * VALUES), "kv": 60}]
RAW = {"skip": ["all"]}


@pytest.mark.study
@pytest.mark.parametrize(
    ("exposures", "more", "settings", "name", "advice"),
    [
        ([{"images": counts(VALUES), "values": "line-integrals"}], "", {}, "air", "are they inverted"),
        ([{"images": 60000 - counts(VALUES)}], "", {}, "air", "are they inverted"),
        ([{"images": counts(VALUES), "flat": 25000}], "", RAW, "air", "air reads -0.69"),
        (of(WIDE, flat=None), "", {}, "air", "no air is seen"),
        (of(PHANTOM.shifted((0, 0, 99))), "", {}, "air", "nothing but noise"),
        (of(PHANTOM, np.r_[0:100:4, 180:280:4]), "", {"preview": True}, "arc", "only 100 degrees"),
        (of(PHANTOM, TURN[::9]), "", {}, "streaks", "too few views for FDK"),
        (of(WIDE), "", {}, "truncation", "leaves the field"),
        (of(PHANTOM, TURN[:50]), "", {}, "arc", "only 100 degrees"),
        ([{"images": counts(VALUES), "angles": {"step": 12}}], "", {}, "step", "by 360 degrees and not 720"),
        ([{"images": counts(VALUES), "angles": {"step": -6}}], "", RAW, "sense", "the other way"),
        (spoilt(np.s_[17], 0.6), "", RAW, "views", "view 17 "),
        (spoilt(np.s_[17, :, :40], 0.6), "", RAW, "sequence", "view 17 is unlike"),
        (spoilt(np.s_[::2, :, 70], 0.3), "", RAW, "columns", "about column"),
        (
            [{"images": np.random.default_rng(0).permutation(of(PHANTOM.shifted((3, 0, 0)))[0]["images"])}],
            "",
            RAW,
            "",
            "",
        ),
        ([{"images": counts(12 * VALUES, 3000), "flat": 3000}], "", {}, "starved", "add a stronger exposure"),
        (SWAPPED, "", {}, "voltages", "`kv` swapped"),
        (PLAIN, "", {"method": "hull", "shape": (8, 12, 12), "bin": 2}, "grid", "reaches outside the grid"),
        (PLAIN, "", {"method": "cgls", "iterations": 1, "bin": 2}, "residual", "run more iterations"),
        (PLAIN, "", {"centre": (500, 0, 0)}, "grid", "outside the beam"),
        (PLAIN, "cad = 'cube.stl'", {"preview": True}, "cad", "cube.stl fits the images badly"),
        (STRIPS, "", {}, "seams", "check the sign of table_shift"),
    ],
)
def test_a_fault_fails_the_check_that_names_it(tmp_path, exposures, more, settings, name, advice):
    scan = write_scan(tmp_path, exposures, f"[part]\n{more}", angles={"step": 6})
    write_mesh(tmp_path / "cube.stl", solid_mesh(Box((0, 0, 0), (26, 26, 26), 1.0)))
    report = hdrcore.reconstruct(scan, **settings).report
    assert report["verdict"] != "good"
    assert not name or advice in failed(report)[name]


@pytest.mark.parametrize(("key", "value"), [("axis_offset", 2.5), ("axis_tilt", -3)])
def test_a_stated_axis_that_the_views_contradict_is_kept_and_named(tmp_path, key, value):
    report = hdrcore.reconstruct(write_scan(tmp_path, of(PHANTOM, TURN, **{key: value}), **{key: 0})).report
    assert report["geometry"][key] == 0
    assert list(failed(report)) == [key]
    assert float(re.search(r"[+-][\d.]+", failed(report)[key])[0]) == pytest.approx(value, rel=0.3)


@pytest.mark.study
@pytest.mark.parametrize(
    ("exposures", "geometry", "settings"),
    [
        (of(PHANTOM, np.arange(120) * 137.5078), {}, {}),
        (of(PHANTOM, TURN[:105]), {}, {}),
        (of(PHANTOM, TURN, detector=(1, 96)), {}, {}),
        (of(PHANTOM, TURN, detector=(64, 60), axis_offset=20), {}, {}),
        (of(PHANTOM, TURN[::9]), {}, {"method": "bayes"}),
        (of(Phantom([Cylinder((0, 0, 0), (40, 40, 99), 0.09)])), {}, {}),
        (
            [{"images": np.random.default_rng(0).poisson(counts(VALUES, 60)).astype(np.uint16), "flat": 60}],
            {"angles": {"step": 6}},
            {},
        ),
        (of(PHANTOM), {}, {"method": "sart", "iterations": 5, "bin": 2}),
        (of(PHANTOM), {}, {"shape": (4, 9, 9), "centre": (5, 5, 0)}),
    ],
    ids=["golden", "short", "fan", "displaced", "few", "round", "noisy", "sart", "region"],
)
def test_a_sound_scan_is_good(tmp_path, exposures, geometry, settings):
    report = hdrcore.reconstruct(write_scan(tmp_path, exposures, **geometry), **settings).report
    assert (report["verdict"], failed(report)) == ("good", {})
    assert not [text for text in report["warnings"] if "turns" in text or ("tilt" in text and "fan" in tmp_path.name)]


def test_an_iterative_method_is_checked_though_the_axis_is_off_the_detector(tmp_path):
    scan = write_scan(tmp_path, of(PHANTOM, detector=(16, 32), axis_offset=18), axis_offset=18)
    report = hdrcore.reconstruct(scan, method="sart", iterations=4, bin=2).report
    assert "residual" in [check["name"] for check in report["checks"]]


def test_strict_writes_the_results_and_ends_with_the_verdict(tmp_path, capsys):
    sound, wide = write_scan(tmp_path / "a", of(PHANTOM)), write_scan(tmp_path / "b", of(WIDE))
    assert run("reconstruct", sound, "--out", tmp_path / "good", "--strict") == 0
    assert capsys.readouterr().out.endswith("Verdict: good\n")
    assert run("reconstruct", wide, "--out", tmp_path / "lax", "--preview") == 0
    assert run("reconstruct", wide, "--out", tmp_path / "out", "--preview", "--strict") == 3
    assert re.search(r"Verdict: doubtful\n  truncation \(doubtful\): the part leaves.*\n$", capsys.readouterr().out)
    assert {"volume.tif", "residual.png"} <= {path.name for path in (tmp_path / "out").iterdir()}
    with pytest.raises(hdrcore.VerdictError, match="doubtful: the part leaves") as raised:
        hdrcore.reconstruct(wide, preview=True, strict=True)
    assert raised.value.result.volume.shape == (1, 96, 96)


@pytest.mark.study
def test_a_voltage_that_flattens_on_scatter_does_not_spoil_the_other(tmp_path):
    values = 5 * PHANTOM.project(cone(TURN, (1, 96))) + np.random.default_rng(0).normal(0, 0.003, (180, 1, 96))
    pair = {30: -np.log(np.exp(-2.5 * values) + 0.03), 50: values}
    exposures = [{"images": images, "kv": kv, "values": "line-integrals"} for kv, images in pair.items()]
    result = hdrcore.reconstruct(write_scan(tmp_path, exposures, "[part]\nmaterial = 'Al'"))
    assert "times as dense" in failed(result.report)["materials"]
    assert rms(result.volume - hdrcore.fdk(values, result.geometry)) < 0.002


def test_from_few_views_voltages_calibrate_unless_their_tube_is_absurd(tmp_path):
    exposures = hardened(50 * PHANTOM.project(cone(TURN[::10], (1, 96))), (60, 100))
    right, wrong = (
        hdrcore.reconstruct(write_scan(tmp_path, exposures, f"[part]\nmaterial = '{name}'", angles={"step": 20})).report
        for name in ("Al", "CH2:0.9")
    )
    assert "hardening" in right["fits"] and "from the voltages alone" in " ".join(right["warnings"])
    assert "hardening" not in wrong["fits"] and "not corrected" in failed(wrong)["hardening"]


def test_an_attenuation_without_a_calibration_is_named(tmp_path):
    scan = write_scan(tmp_path, PLAIN, "[part]\nattenuation = 0.1", angles={"step": 6})
    assert "has no effect" in " ".join(hdrcore.reconstruct(scan, preview=True).report["warnings"])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hdrcore.fdk(VALUES, cone(np.radians(TURN[::3]))), "in radians"),
        (lambda: hdrcore.fdk(VALUES, cone(TURN[::3]), (8, 8, 8)), "grid must be a hdrcore.Grid"),
        (lambda: hdrcore.art(cone(), VALUES), "geometry must be"),
        (lambda: hdrcore.project_mesh("a.stl", cone()), "mesh must be"),
    ],
)
def test_a_wrong_argument_is_named(call, cause):
    with pytest.raises(hdrcore.InputError, match=cause):
        call()
