"""Hardening, scatter and inserts from the scan alone."""

import json
from pathlib import Path

import numpy as np
import pytest
from metal import block, exposures, figures, lit, scanned
from scipy import ndimage
from support import rms, run, through_pixels, write_scan

import hdrcore
from hdrcore.fusion.curve import Curve
from hdrcore.geometry.tables import moved_table, on_table
from hdrcore.hardening.calibration import read_calibration
from hdrcore.hardening.response import Response
from hdrcore.jit.linearize import subtract_scatter
from hdrcore.physics.scatter import resized
from hdrcore.physics.spectra import energies
from hdrcore.physics.transport import Transport
from hdrcore.pipeline.fitting import context
from hdrcore.simulate import Box, Cylinder, Phantom
from hdrcore.simulate.scatter import medium_of

FAN = {"rows": 1, "size": 160, "views": 240}
PINS = "material = ['Al', 'Fe']"
TWELVE_BITS = {"saturating": True, "bits": 12, "air": 3400, "counts_per_photon": 0.05}


def failed(result):
    return {check["name"]: check["advice"] for check in result.report["checks"] if check["verdict"] != "good"}


def assert_even(result, cupping=0.015, void=0.04, band=0.05):
    print(found := figures(result))
    assert abs(found["cupping"]) < cupping and abs(found["void"]) < void and abs(found["band"]) < band


@pytest.mark.study
@pytest.mark.kernels
def test_two_materials_are_corrected_at_one_voltage_and_a_calibration_keeps_them(tmp_path):
    scan, _ = scanned(tmp_path, block(pins="steel"), [140], PINS, **FAN)
    assert figures(hdrcore.reconstruct(scan, hardening="none"))["band"] < -0.25
    assert run("calibrate", scan, "--out", tmp_path / "cal") == 0
    scan.write_text(scan.read_text().replace(PINS, ""))
    result = hdrcore.reconstruct(scan, calibration=tmp_path / "cal" / "calibration.json")
    assert_even(result)
    fit = result.report["fits"]["hardening"]
    tabled = [hdrcore.physics.materials.attenuation(name, np.array([fit["kev"]]))[0] for name in ("Al", "steel")]
    _, y, x = result.grid.coordinates()
    means = [result.volume[np.hypot(x - 19, y - at) < 2.5].mean() for at in (20, 0)]
    assert means == pytest.approx(tabled, rel=0.05) and not failed(result)


@pytest.mark.kernels
def test_the_noise_of_subtracted_scatter_stays_in_the_weights():
    counts = np.random.default_rng(0).poisson(400, 20_000)
    values, out = -np.log(counts / 1e4).astype(np.float32), np.empty((2, 20_000), np.float32)
    subtract_scatter(values, np.full_like(values, 400), np.full_like(values, 0.02), np.float32(0), *out)
    assert out[0].mean() == pytest.approx(-np.log(0.02), abs=0.01)
    assert 0.8 < out[0].var() * out[1].mean() < 1.05
    subtract_scatter(values, np.full_like(values, 400), np.full_like(values, 0.05), np.float32(0), *out)
    assert np.isfinite(out).all() and (out[1] < 0).all()


@pytest.mark.parametrize(
    ("material", "cause"),
    [
        ("['Fe', 'Al']", "lightest first: Al, Fe"),
        ("['Al', 'aluminium']", "one material twice"),
        ("['auto', 'cheese']", "unknown material 'cheese'"),
        ("[]", 'a name or "auto", or a list'),
        ("['Al', 3]", 'a name or "auto", or a list'),
    ],
)
def test_materials_that_cannot_be_are_refused(tmp_path, material, cause):
    scan = write_scan(tmp_path, [{"images": np.ones((9, 1, 8))}], f"[part]\nmaterial = {material}")
    with pytest.raises(hdrcore.InputError, match=f"scan.toml: .*{cause}"):
        hdrcore.reconstruct(scan)


def test_a_cupped_part_is_told_what_to_add_and_a_dense_skin_is_not(tmp_path):
    def advice(values, part="", step=2):
        scan = write_scan(tmp_path, [{"images": values, "values": "line-integrals"}], part, angles={"step": step})
        return " ".join(hdrcore.reconstruct(scan).report["warnings"])

    fan = hdrcore.fan_beam(300, 450, 0.75, 96, np.arange(0, 360, 2))
    rod, core = (Cylinder((2, 1, 0), (width, width, 9), mu) for width, mu in ((36, 0.1), (26, 0.07)))
    cupped = np.log1p(through_pixels(Phantom([rod]), fan))
    assert 'material = "auto"' in advice(cupped)
    assert not advice(through_pixels(Phantom([rod, core]), fan))
    assert "not corrected, since a rough volume takes 20 views" in advice(cupped[::10], "[part]\nmaterial = 'AUTO'", 20)


@pytest.mark.study
@pytest.mark.parametrize(
    ("solids", "material", "doubt"),
    [
        ([], "Al", None),
        ([Cylinder((1, 0, 0), (98, 98, 50), "acrylic")], "auto", None),
        ([Box((0, 0, 0), (130, 30, 60), "Al")], "Al", "truncation"),
        ([], "Fe", "hardening"),
    ],
    ids=["plain", "in a holder", "leaving the field", "misnamed"],
)
def test_one_voltage_is_enough(tmp_path, solids, material, doubt):
    scan, _ = scanned(tmp_path, Phantom([*solids, *block().solids]), [120], f"material = '{material}'", size=80)
    assert figures(hdrcore.reconstruct(scan, hardening="none", preview=True))["cupping"] > 0.09
    assert_even(result := hdrcore.reconstruct(scan), 0.04 if solids else 0.015)
    assert list(failed(result)) == [doubt] * bool(doubt)
    assert solids or "scatter" not in result.report["fits"]


@pytest.mark.study
def test_an_insert_that_is_not_listed_is_named_and_one_that_is_absent_is_left_out(tmp_path):
    result = hdrcore.reconstruct(scanned(tmp_path, block(pins="steel"), [140], "material = 'Al'", **FAN)[0])
    assert 'material = ["Al", "auto"]' in failed(result)["materials"]
    assert_even(result := hdrcore.reconstruct(scanned(tmp_path, block(), [140], PINS, **FAN)[0]))
    assert "no separate level for 'Fe'" in " ".join(result.report["warnings"])


@pytest.mark.study
def test_a_calibration_serves_a_part_that_has_only_its_denser_material(tmp_path):
    sleeved = Phantom([Cylinder((1, 0, 0), (96, 96, 50), "acrylic"), *block(scale=0.6).solids])
    known, _ = scanned(tmp_path, sleeved, [120], "material = ['acrylic', 'Al']", **FAN)
    assert run("calibrate", known, "--out", tmp_path) == 0
    scan, _ = scanned(tmp_path / "next", block(), [120], "calibration = '../calibration.json'", **FAN)
    assert_even(result := hdrcore.reconstruct(scan), 0.02)
    fit = result.report["fits"]["hardening"]
    tabled = hdrcore.physics.materials.attenuation("Al", np.array([fit["kev"]]))[0]
    assert np.median(result.volume[result.volume > tabled / 2]) == pytest.approx(tabled, rel=0.03)


def test_from_few_views_the_material_lowers_the_error_and_warns_of_streaks(tmp_path):
    scan, _ = scanned(tmp_path, block(), [120], "material = 'Al'", rows=1, views=30)
    plain = hdrcore.reconstruct(scan, hardening="none")
    corrected = hdrcore.reconstruct(scan)
    dense = hdrcore.fan_beam(400, 600, 105 / 96 * 1.5, 96, np.arange(360))
    truth = hdrcore.fdk(through_pixels(block(1.0), dense), dense, plain.grid)[0]
    metal = ndimage.minimum_filter(truth > 0.8, 5)

    def error(result):
        image = result.volume[0] / np.median(result.volume[0][metal])
        return rms(ndimage.gaussian_filter(image - truth, 1.5)[metal])

    assert error(corrected) < 0.7 * error(plain)
    assert "with only 30 views" in " ".join(corrected.report["warnings"])


def test_the_fit_does_not_depend_on_the_memory(tmp_path):
    scan, _ = scanned(tmp_path, block(), [120], "material = 'Al'", rows=1, size=64, views=60)
    small, large = (hdrcore.reconstruct(scan, memory=memory).report["fits"] for memory in ("400MB", "8GB"))
    assert "hardening" in small
    assert small == large


def test_a_curve_is_bent_by_its_factor_where_its_data_end():
    at = np.linspace(0, 90, 91)
    bent = Response(Curve(at, np.log1p(at)), usable=30).bent(1.05).curve
    assert bent([30, 90]) == pytest.approx(1.05 * np.log1p([30, 90])) and (np.diff(bent.y) > 0).all()


@pytest.mark.study
def test_rays_that_an_insert_starves_are_filled_for_fdk_and_bounds_for_bayes(tmp_path):
    scan, _ = scanned(tmp_path, block(pins="W"), [140], "material = ['Al', 'W']", **FAN)
    assert figures(hdrcore.reconstruct(scan, hardening="none"))["band"] < -0.8
    assert_even(result := hdrcore.reconstruct(scan), 0.02)
    assert "next to them" in failed(result)["starved"] and "only a mark" in result.report["values"]
    assert_even(hdrcore.reconstruct(scan, method="bayes", iterations=60), 0.03, 0.08, 0.15)


@pytest.mark.study
@pytest.mark.parametrize("layout", ["multiscan", "mounts"])
def test_inserts_are_corrected_under_every_layout_within_a_budget(tmp_path, layout):
    def fan(columns):
        return hdrcore.fan_beam(600, 900, 1.0, columns, np.arange(0, 360, 1.5))

    phantom, more = block(pins="steel"), {"filters": (("Al", 2), ("Cu", 0.5)), "scatter": 0.002}
    if layout == "multiscan":
        scanners = {x: lit(phantom, moved_table(fan(72), x), [110, 160], **more) for x in (-32, 0, 32)}
        listed, mounts = [one | {"table_shift": x} for x, each in scanners.items() for one in exposures(each)], ""
    else:
        both = Phantom(phantom.solids)
        both.path_lengths = lambda rays, view: sum(phantom.path_lengths(on_table(rays, x), view) for x in (-52, 52))
        listed = exposures(lit(both, fan(330), [110, 160], **more))
        mounts = "".join(f"[[mount]]\nname = '{x}'\naxis_at = {x}\nradius = 48\n" for x in (-78, 78))
    table = {"source_to_axis": 600, "source_to_detector": 900, "pixel": 1.0, "angles": {"step": 1.5}}
    scan = write_scan(tmp_path, listed, f"{mounts}[part]\n{PINS}", **table)
    result = hdrcore.reconstruct(scan, tmp_path / "out", memory="8MB", maps=True)
    for name, one in result.mounts.items() or [("", result)]:
        assert_even(one, 0.02)
        number, grid = hdrcore.read_volume(tmp_path / "out" / name / "atomic_number.tif")
        # Each strip has its own even scatter, and the steps between those are not modelled.
        assert np.median(number[number > 0]) == pytest.approx(13, rel=0.03 if name else 0.07) and grid == one.grid


@pytest.mark.study
def test_pins_and_scatter_leave_the_real_voids_and_no_others_also_on_a_cluster(tmp_path):
    from distributed import Client

    scan, _ = scanned(tmp_path, block(pins="steel"), [100, 130, 160], PINS, photons=3_000_000, **TWELVE_BITS)
    with Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        result = hdrcore.reconstruct(scan, tmp_path / "out", client=client)
    assert_even(result, 0.02)
    assert result.report["fits"]["scatter"]["part"] == pytest.approx([1] * 3, abs=0.15) and not failed(result)
    assert run("mesh", tmp_path / "out", "--out", tmp_path / "out") == 0
    voids = json.loads((tmp_path / "out" / "mesh.json").read_text())["fits"]["voids"]
    assert sorted(void["diameter"] for void in voids) == pytest.approx([5, 10], abs=0.3)
    assert len(hdrcore.extract_surface(result.volume, result.grid).faces) > 10_000  # the body, and not the pins


@pytest.mark.study
def test_scatter_at_60_to_100_kv(tmp_path):
    more = {"size": 128, "views": 180, "photons": 8_000_000} | TWELVE_BITS
    scan, _ = scanned(tmp_path, block(), [60, 80, 100], "material = 'Al'", **more)
    print(
        figures(hdrcore.reconstruct(scan, hardening="none")),
        figures(alone := hdrcore.reconstruct(scan, skip=["scatter"])),
    )
    assert figures(alone)["void"] > 0.08 and "scatter" not in alone.report["fits"]
    assert_even(hdrcore.reconstruct(scan), 0.02)


@pytest.mark.study
@pytest.mark.parametrize("gap", [100, 200])
@pytest.mark.parametrize(
    ("material", "scale", "kv", "filters"),
    [("Al", 1, 100, (("Al", 2), ("Cu", 0.1))), ("steel", 0.45, 200, (("Cu", 1),))],
)
def test_the_estimate_of_scatter_is_the_count_of_photons(tmp_path, monkeypatch, gap, material, scale, kv, filters):
    phantom, tables, build = block(material, scale=scale), [], context.build_rays
    more = {
        "size": 128,
        "views": 180,
        "photons": 8_000_000,
        "gap": gap * scale,
        "width": 105 * scale,
        "filters": filters,
    }
    scan, scanner = scanned(tmp_path, phantom, [kv], f"material = '{material}'", **more)
    monkeypatch.setattr(context, "build_rays", lambda found, one, *rest: tables.append(one) or build(found, one, *rest))
    result, view, cells = hdrcore.reconstruct(scan), scanner.geometry[7], (6, 8)
    transport = Transport(medium_of(phantom), kev := energies(kv), scanner.tubes[0].signal(kev)[None])
    counted = np.mean(
        hdrcore.threads.Workers(2).map(lambda k: transport(view, cells, 5_000_000, [k]).counted[0], range(4)), axis=0
    )
    shadow = resized(1.0 * (phantom.path_lengths(view, 0)[0] > 0), cells) > 0.9
    errors = (resized(tables[-1].hardening.model.scatter.at(view.angles[0], view.detector)[0], cells) / counted - 1)[
        shadow
    ]
    primary = np.exp(-scanner.ideal(7).max())
    print(
        f"S/P {counted[2:4, 3:5].mean() / primary:.1f}, mean {np.abs(errors).mean():.3f}, RMS {rms(errors):.3f}",
        figures(result, scale),
    )
    if (material, gap) == ("steel", 200) and 0.05 <= np.abs(errors).mean() < 0.07:
        pytest.xfail("the manual gives this case, which misses the 5% that the others hold")
    assert np.abs(errors).mean() < 0.05


def test_a_damaged_beam_is_refused(tmp_path):
    stored = Path(__file__).parents[1] / "contract" / "stored"

    good = json.loads((stored / "calibration-beam.json").read_text())
    for change, cause in [
        ({"kev": good["beam"]["kev"][::-1]}, "do not rise"),
        ({"spectra": [[1, 2]]}, "differ in length"),
        ({"materials": ["Al", "cheese"]}, "cheese"),
        ({"reference": -1}, "reference"),
        ({"scatter": {}}, "missing"),
        ({"attenuations": None}, "no number"),
    ]:
        (tmp_path / "c.json").write_text(json.dumps(good | {"beam": good["beam"] | change}))
        with pytest.raises(hdrcore.InputError, match=f"c.json: .*{cause}"):
            read_calibration(tmp_path / "c.json")


@pytest.mark.study
@pytest.mark.real_data
@pytest.mark.parametrize(("name", "most"), [("casting", 0.05), ("pellet", 0.05), ("discs/tb", 0.02)])
def test_measured_parts_come_out_even(data, tmp_path, name, most):
    from skimage.filters import threshold_otsu

    text = (
        (data / name / "scan.toml").read_text().partition("[part]")[0].replace('"sinogram', f'"{data / name}/sinogram')
    )
    (tmp_path / "scan.toml").write_text(text + '[part]\nmaterial = "auto"\n')
    before, after = (
        ndimage.gaussian_filter(hdrcore.reconstruct(tmp_path, hardening=kind).volume[0], 2)
        for kind in ("none", "monotone")
    )
    solid = after > threshold_otsu(after)
    whole, inside = ndimage.binary_fill_holes(solid), ndimage.binary_erosion(solid, iterations=5)
    depth, away = ndimage.distance_transform_edt(whole), ndimage.distance_transform_edt(~whole)
    rim, core, air = (
        inside & (depth < 5 + 0.08 * depth.max()),
        inside & (depth > 0.6 * depth.max()),
        (away > 6) & (away < 30),
    )
    cupping = [np.median(image[rim]) / np.median(image[core]) - 1 for image in (before, after)]
    airs = [rms(image[air]) / np.median(image[inside]) for image in (before, after)]
    print(np.round([cupping, airs], 3), ndimage.label(whole & ~solid)[1])
    assert cupping[0] > 0.15 and abs(cupping[1]) < most and airs[1] < 0.07
    assert name != "casting" or ndimage.label(whole & (after < 0.7 * np.median(after[inside])) & (depth > 30))[1] > 15


@pytest.mark.study
def test_a_linac_is_corrected_without_the_tables(tmp_path):
    rays = {"source_to_axis": 400, "source_to_detector": 600, "pixel": 1}
    mm = block(1.0).project(hdrcore.cone_beam(**rays, detector=(1, 160), angles=np.arange(240) * 1.5))
    # Iron at 0.3, 1 and 3 MeV, in 1/mm, from NIST's tables.
    passed = sum(share * np.exp(-mu * mm) for share, mu in [(0.3, 0.0865), (0.4, 0.0472), (0.3, 0.0285)])
    exposure = {"images": -np.log(passed).astype(np.float32), "values": "line-integrals", "kv": 6000}
    scan = write_scan(tmp_path, [exposure], "[part]\nmaterial = 'Fe'", **rays, angles={"step": 1.5})
    assert figures(hdrcore.reconstruct(scan, hardening="none"))["cupping"] > 0.08
    result = hdrcore.reconstruct(scan)
    assert_even(result)
    assert any("tables end at 800 keV" in warning for warning in result.report["warnings"])
