"""The verdict is about the volume that the user gets, and nothing damaged or stale is left beside it."""

import json
import os
from functools import cache

import numpy as np
import pytest
from scipy import ndimage
from support import PHANTOM, TURN, cone, counts, run, write_scan

import hdrcore
from hdrcore.pipeline.methods import table
from hdrcore.simulate import Box, Cylinder, Ellipsoid, Phantom
from hdrcore.streaming.checkpoint import Checkpoint

GEOMETRY = cone(TURN, (32, 96))
BLOCK = Phantom([Box((1, 0, 0), (30, 22, 99), 0.04, (0, 0, 20)), Ellipsoid((7, 3, 0), (7, 7, 7), None)])


def scan_of(line_integrals, air=20000, seed=0, geometry=GEOMETRY, **more):
    images = np.random.default_rng(seed).poisson(air * np.exp(-line_integrals)).astype(np.uint32)
    return hdrcore.Scan(geometry, hdrcore.Exposure(images, flat=air), **more)


def failed(judged):
    return {check.name: check.advice for check in judged.checks if check.verdict != "good"}


@cache
def sound():
    scan = scan_of(BLOCK.project(GEOMETRY))
    return hdrcore.correct(scan), hdrcore.reconstruct(scan)


def with_hole(volume):
    volume = volume.copy()
    volume[12:20, 30:46] = 0
    return volume


DAMAGES = {
    "noise": lambda volume: np.random.default_rng(0).normal(volume.mean(), volume.std(), volume.shape),
    "a lost piece": with_hole,
    "turned": lambda volume: volume[:, ::-1, ::-1],
    "halved": lambda volume: volume / 2,
    "NaN": lambda volume: np.where(volume == volume.max(), np.nan, volume),
}


@pytest.mark.parametrize("name", DAMAGES)
def test_a_damaged_volume_fails(name):
    corrected, result = sound()
    assert hdrcore.check(corrected.projections, corrected.geometry, result.volume, result.grid).verdict == "good"
    judged = hdrcore.check(corrected.projections, corrected.geometry, DAMAGES[name](result.volume), result.grid)
    assert list(failed(judged)) == ["volume"]


@pytest.mark.parametrize("settings", [{}, {"preview": True}, {"shape": (12, 40, 40)}, {"method": "sart", "bin": 2}])
def test_reconstruct_reads_what_it_delivers(monkeypatch, settings):
    def spoiling(method):
        def spoilt(*arguments):
            volume, *rest = method(*arguments)
            return np.random.default_rng(0).normal(0, volume.std(), volume.shape).astype(np.float32), *rest

        return spoilt

    scan = scan_of(BLOCK.project(GEOMETRY))
    assert hdrcore.reconstruct(scan, **settings).verdict == "good"
    for name in ("by_fdk", "by_iteration"):
        monkeypatch.setattr(table, name, spoiling(getattr(table, name)))
    with pytest.raises(hdrcore.VerdictError, match="from what its views give"):
        hdrcore.reconstruct(scan, strict=True, **settings)


def test_images_that_change_in_mid_run_are_named(tmp_path):
    scan = write_scan(tmp_path, [{"images": counts(PHANTOM.project(GEOMETRY))}])

    def touch(stage, done, total):
        if stage == "Reconstructing":
            os.utime(tmp_path / "images0.npy", (1, 1))

    assert "images0.npy changed" in failed(hdrcore.reconstruct(scan, progress=touch))["inputs"]


@pytest.mark.parametrize("method", ["fdk", pytest.param("sart", marks=pytest.mark.study)])
def test_damaged_pieces_of_a_checkpoint_are_made_again(tmp_path, method):
    scan = write_scan(tmp_path, [{"images": counts(PHANTOM.project(cone(TURN[::2])))}], angles={"step": 4})
    settings = {"method": method, "memory": "10MB" if method == "fdk" else "60MB", "threads": 1}
    settings |= {"iterations": 3} if method == "sart" else {}
    work = tmp_path / "out" / ".unfinished"

    def stop(stage, done, total):
        if (work / "state.json").exists() or any(work.glob("slab-*")):
            raise TimeoutError

    with pytest.raises(TimeoutError):
        hdrcore.reconstruct(scan, tmp_path / "out", progress=stop, **settings)
    for piece in [path for path in work.iterdir() if path.suffix in (".npy", ".f32", ".raw")][::2]:
        with piece.open("r+b") as file:
            file.seek(piece.stat().st_size // 2)
            file.write(b"\x7f" * 8)
    resumed = hdrcore.reconstruct(scan, tmp_path / "out", **settings)
    assert "were damaged, and are made again" in " ".join(resumed.report["warnings"])
    np.testing.assert_allclose(
        resumed.volume, hdrcore.reconstruct(scan, tmp_path / "new", **settings).volume, atol=1e-6
    )


def test_a_piece_without_its_checksum_is_not_trusted(tmp_path):
    checkpoint = Checkpoint(tmp_path / "work")
    checkpoint.claim("one")
    for run_ in (range(2), range(2, 4)):
        with checkpoint.writing(checkpoint.path("views", run_)) as file:
            file.write(b"1234")
    (tmp_path / "work" / "checksums" / checkpoint.path("views", range(2)).name).unlink()
    assert not checkpoint.claim("one")
    assert checkpoint.done("views") == [range(2, 4)]


def test_a_new_volume_takes_the_old_inspection_away(tmp_path):
    scan, out = scan_of(BLOCK.project(GEOMETRY)), tmp_path / "out"
    before = {path.name for path in hdrcore.reconstruct(scan, out, bin=2) and out.iterdir()}
    (out / "mine.stl").touch()
    found = hdrcore.inspect(out, out=out, features={"pores": {"diameter": 1}})
    assert found.report["fits"]["quality"] == json.loads((out / "report.json").read_text())["quality"]
    hdrcore.reconstruct(scan, out, bin=2, overwrite=True)
    assert {path.name for path in out.iterdir()} == before | {"mine.stl"}


@pytest.mark.study
def test_an_overview_follows_its_parts(tmp_path):
    assert run("simulate", "mounted", "--out", tmp_path / "scan", "--size", 192, "--views", 60) == 0
    out = tmp_path / "out"
    first = next(iter(hdrcore.reconstruct(tmp_path / "scan", out).mounts))
    assert hdrcore.inspect(out, out=out, features={"pores": {"porosity": 99}}).passed
    hdrcore.inspect(out / first, out=out / first, features={"walls": {"limits": [900, 999]}}, overwrite=True)
    assert json.loads((out / "mesh.json").read_text())["passed"] is False
    assert "Limits: fail" in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("air", "blur", "settings"),
    [(3000, 0, {}), (50000, 0, {}), (3000, 0.8, {}), (3000, 0, {"filter": "hann"}), (3000, 0, {"bin": 2})],
)
def test_the_noise_is_what_repeated_draws_give(air, blur, settings):
    def drawn(seed):
        images = np.random.default_rng(seed).poisson(air * np.exp(-BLOCK.project(GEOMETRY))).astype(np.float32)
        images = ndimage.gaussian_filter(images, (0, blur, blur))  # as a scintillator spreads the noise too
        return hdrcore.reconstruct(hdrcore.Scan(GEOMETRY, hdrcore.Exposure(images, flat=air), refine=False), **settings)

    one, other = drawn(0), drawn(1)
    inside = ndimage.minimum_filter(BLOCK.sample(one.grid) > 0, 5)
    inside[: len(inside) // 6] = inside[-len(inside) // 6 :] = False
    assert one.report["quality"]["noise"] == pytest.approx((one.volume - other.volume)[inside].std() / 2**0.5, rel=0.1)
    assert one.report["quality"]["contrast"] == pytest.approx(0.04, rel=0.05)


@pytest.mark.parametrize("part", [BLOCK, Phantom([Ellipsoid((2, 0, 0), (34, 30, 30), 0.02)])], ids=["block", "egg"])
@pytest.mark.parametrize("pixels", [1.0, 2.0])
def test_the_resolution_follows_a_known_blur(part, pixels):
    sharp = part.project(GEOMETRY)
    plain, soft = (
        hdrcore.reconstruct(scan_of(values)).report["quality"]
        for values in (sharp, ndimage.gaussian_filter(sharp, (0, pixels, pixels), mode="nearest"))
    )
    assert soft["resolution"] == pytest.approx(np.hypot(plain["resolution"], 2.355 * 0.5 * pixels), rel=0.15)


def test_noise_limits_the_resolution():
    quiet, noisy = (
        hdrcore.reconstruct(scan_of(BLOCK.project(GEOMETRY), air)).report["quality"] for air in (50000, 100)
    )
    assert noisy["noise_limit"] > 2 * quiet["noise_limit"]


def test_rings_fail_and_a_part_of_round_layers_does_not():
    layers = [Cylinder((0, 0, 0), (d, d, 99), (0.045, 0.06)[k % 2]) for k, d in enumerate(np.arange(36, 4, -3))]
    assert hdrcore.reconstruct(scan_of(Phantom(layers).project(GEOMETRY))).verdict == "good"
    pattern = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 0.08, 96), 1.2)
    ringed = hdrcore.reconstruct(scan_of(BLOCK.project(GEOMETRY) + pattern), skip=["rings"])
    assert failed(ringed).keys() & {"rings", "columns"}
    assert ringed.report["quality"]["rings"] > 5 * sound()[1].report["quality"]["rings"]


@pytest.mark.parametrize("error", [0, -2.5])
def test_a_stated_axis_is_judged_at_full_resolution(error):
    rig = 300, 450, 0.06, 1200, np.arange(0, 360, 0.5)
    true, stated = (hdrcore.fan_beam(*rig, axis_offset=offset) for offset in (4 + error, 4))
    result = hdrcore.reconstruct(scan_of(BLOCK.project(true), geometry=stated, refine=False))
    assert list(failed(result)) == ["axis_offset"] * bool(error)
    assert not error or "changed by -2.5 pixels" in failed(result)["axis_offset"]


def test_naming_a_material_does_not_hide_cupping():
    cupped = np.log1p(Phantom([Cylinder((2, 1, 0), (36, 36, 99), 0.1)]).project(GEOMETRY))
    assert "cupping" in failed(hdrcore.reconstruct(scan_of(cupped, material="Al"), hardening="none"))


def test_a_part_that_deforms_is_not_good():
    widths = 30 * np.linspace(0.94, 1.06, len(GEOMETRY))
    views = [
        Phantom([Box((1, 0, 0), (w, 22, 99), 0.04, (0, 0, 20))]).project(GEOMETRY[k]) for k, w in enumerate(widths)
    ]
    assert "moved or deformed" in " ".join(failed(hdrcore.reconstruct(scan_of(np.concatenate(views)))).values())


def test_two_heights_of_a_part_are_no_stack_of_exposures():
    low, high = (PHANTOM.shifted((0, 0, z)).project(GEOMETRY) for z in (4, -4))
    exposures = [hdrcore.Exposure(counts(low, 20000), flat=20000), hdrcore.Exposure(counts(high), flat=50000)]
    assert "exposures" in failed(hdrcore.reconstruct(hdrcore.Scan(GEOMETRY, exposures)))


@pytest.mark.parametrize(
    ("solids", "air"),
    [
        ([Box((0, 0, 0), (26, 16, 16), 0.004, (0, 0, 30)), Cylinder((6, 2, 0), (7, 7, 20), None)], 2000),
        ([Cylinder((0, 0, 0), (46.7, 46.7, 40), 0.06), Cylinder((0, 0, 0), (43, 43, 41), None)], 20000),
    ],
    ids=["faint", "tight"],
)
def test_a_part_within_the_field_is_not_said_to_leave_it(solids, air):
    assert failed(hdrcore.reconstruct(scan_of(Phantom(solids).project(GEOMETRY), air))) == {}


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("name", "fails", "passes"),
    [
        ("pins", {"metal"}, set()),
        ("rock", {"rings"}, set()),
        ("block", {"axis_uncertainty", "rings"}, set()),
        ("tetrahedron", {"streaks"}, {"step"}),
        pytest.param("tetrahedron/helix.toml", set(), {"truncation"}, marks=pytest.mark.study),
        pytest.param("tetrahedron/wrong-tilt.toml", {"residual"}, {"step"}, marks=pytest.mark.study),
    ],
)
def test_measured_scans_that_are_spoilt_say_how(data, name, fails, passes):
    names = failed(hdrcore.reconstruct(data / name)).keys()
    assert fails <= names and not passes & names
