"""Maps of density and atomic number."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from metal import KNOWN, UNKNOWN, mapped, rods, scanned
from support import run, write_scan

import hdrcore
from hdrcore.jit.decompose import decompose
from hdrcore.physics.materials import attenuation
from hdrcore.physics.spectra import Tube, energies

KEV = energies(160)
SPECTRA = np.array([signal / signal.sum() for signal in (Tube(kv).signal(KEV) for kv in (80, 160))], np.float32)
BASES = np.array([light := attenuation("Al", KEV), attenuation("Ti:2.7", KEV) - light], np.float32)
SET_UP = {"width": 60, "filters": (("Al", 2), ("Cu", 0.25))}


@pytest.mark.kernels
@given(st.floats(3, 50), st.floats(-0.15, 1))
def test_two_amounts_survive_a_round_trip(first, share):
    amounts = np.array([first, first * share])
    values = -np.log(SPECTRA @ np.exp(-amounts @ BASES).clip(0, np.e)).astype(np.float32)[:, None]
    decompose(
        values, np.full_like(values, 1e7), SPECTRA, BASES, np.zeros(1, np.float32), out := np.empty((2, 1), np.float32)
    )
    assert out[:, 0] == pytest.approx(amounts, abs=0.02 * first)


@pytest.mark.parametrize(
    ("voltages", "part", "out", "cause"),
    [
        ([80, 160], "material = 'Al'", None, "output folder"),
        ([80, 80], "material = 'Al'", "out", "two or more voltages"),
        ([80, 160], "", "out", "need the tube's spectra"),
    ],
)
def test_maps_that_cannot_be_made_are_refused_at_once(tmp_path, voltages, part, out, cause):
    scan = write_scan(tmp_path, [{"images": np.ones((9, 1, 8)), "kv": kv} for kv in voltages], f"[part]\n{part}")
    with pytest.raises(hdrcore.InputError, match=cause):
        hdrcore.reconstruct(scan, out and tmp_path / out, maps=True)


@pytest.mark.parametrize(
    "more",
    [
        pytest.param({"rows": 1, "size": 192, "views": 240}, marks=pytest.mark.study),
        pytest.param({"size": 128, "views": 150, "photons": 6_000_000}, marks=pytest.mark.study),
    ],
    ids=["fan", "cone with scatter"],
)
def test_materials_that_the_calibration_never_saw(tmp_path, more):
    known, _ = scanned(tmp_path / "known", rods(KNOWN), [80, 160], f"material = {list(KNOWN)}", **SET_UP | more)
    unknown, _ = scanned(tmp_path / "unknown", rods(UNKNOWN), [80, 160], "", **SET_UP | more)
    assert run("calibrate", known, "--out", tmp_path) == 0
    assert (
        run("reconstruct", unknown, "--out", tmp_path / "out", "--calibration", tmp_path / "calibration.json", "--maps")
        == 0
    )
    print(errors := mapped(tmp_path / "out"))
    assert np.abs(list(errors.values())).max() < 0.03
    for name in ("density", "atomic_number"):
        (volume, grid), (doubt, _) = (
            hdrcore.read_volume(tmp_path / "out" / f"{name}{end}.tif") for end in ("", "_uncertainty")
        )
        z, y, x = grid.coordinates()
        core, truth = (np.hypot(x + 12, y + 12) < 4) & (np.abs(z) < 6), {"density": 2.7, "atomic_number": 13}[name]
        assert 0.8 < doubt[core].mean() / np.sqrt(np.mean((volume[core] - truth) ** 2)) < 6


@pytest.mark.study
def test_voltages_that_are_too_close_are_named(tmp_path):
    scan, _ = scanned(tmp_path, rods(KNOWN), [100, 110], f"material = {list(KNOWN)}", rows=1, **SET_UP)
    report = hdrcore.reconstruct(scan, tmp_path / "out", maps=True, format="series").report
    assert report["verdict"] != "good" and "too close to tell materials apart" in " ".join(report["warnings"])
    assert {"density", "atomic_number_uncertainty", "maps.png"} < set(report["files"])
    assert (
        "density" not in hdrcore.reconstruct(scan, tmp_path / "out", hardening="none", overwrite=True).report["files"]
    )
    assert not (tmp_path / "out" / "density").exists()


@pytest.mark.study
@pytest.mark.real_data
def test_chalk_and_epoxy_come_apart(data, tmp_path):
    text = (data / "chalk" / "scan.toml").read_text().replace('images = "', f'images = "{data / "chalk"}/')
    (tmp_path / "scan.toml").write_text(text + '[part]\nmaterial = ["auto", "auto"]\n')
    report = hdrcore.reconstruct(tmp_path, tmp_path / "out", maps=True).report
    number, grid = hdrcore.read_volume(tmp_path / "out" / "atomic_number.tif")
    _, y, x = grid.coordinates()
    away = np.minimum(np.hypot(x + 16.5, y - 8.5), np.hypot(x - 14, y - 9))
    assert np.quantile(number[away < 3], 0.01) > 1.3 * np.quantile(number[(away > 8) & (np.hypot(x, y) < 33)], 0.99)
    assert not report["fits"]["maps"]["absolute"] and report["verdict"] == "doubtful"
