"""A program that holds arrays gets all that the commands give for files."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from support import PHANTOM, counts, interior_error, run, through_pixels, write_scan

import hdrcore
from hdrcore import Exposure, Scan
from hdrcore.arrays import LazyViews
from hdrcore.geometry.views import turns
from hdrcore.simulate import Box, Cylinder, Ellipsoid, Phantom, Scanner, Tube

ANGLES = np.arange(0, 360, 5.0)
FILE_GEOMETRY = {"pixel": 1.5, "angles": {"start": 0, "step": 5}}
AIR = 50000
POROUS = Phantom([Cylinder((0, 0, 0), (36, 36, 20), 0.02), Ellipsoid((6, -4, 1), (7, 7, 7), None)])
LIMITS = {"pores": {"diameter": 5}, "walls": {"limits": (2, np.inf)}}
KINDS = ["memory map", "h5py", "zarr", "dask"]


def circle(angles=ANGLES, detector=(32, 48), **more):
    return hdrcore.cone_beam(300, 450, 1.5, detector, angles, **more)


def read_only(array):
    array.flags.writeable = False
    return array


@cache
def images(axis_offset=0.0):
    return read_only(counts(through_pixels(POROUS, circle(axis_offset=axis_offset))))


def plain_scan(**more):
    return Scan(circle(), Exposure(images(), flat=AIR), **more)


@cache
def plain_result():
    return hdrcore.reconstruct(plain_scan())


@cache
def plain_corrected():
    return hdrcore.correct(plain_scan())


@cache
def plain_inspection():
    return hdrcore.inspect(plain_result().volume, plain_result().grid, features=LIMITS)


@cache
def model():
    grid = hdrcore.Grid((26, 42, 42), 1)
    return hdrcore.extract_surface(Phantom([Cylinder((0, 0, 0), (36, 36, 20), 1)]).sample(grid), grid, 0.5)


def assert_same_volume(volume, expected):
    np.testing.assert_allclose(volume, expected, rtol=0, atol=1e-4 * np.abs(expected).max())


def assert_same_result(result, expected):
    assert result.grid.shape == expected.grid.shape
    assert result.grid.voxel == pytest.approx(expected.grid.voxel)
    assert_same_volume(result.volume, expected.volume)
    assert result.verdict == expected.verdict
    assert [(c.name, c.verdict) for c in result.checks] == [(c.name, c.verdict) for c in expected.checks]


def assert_same_pores(inspection, expected):
    assert len(inspection.pores) == len(expected.pores)
    for pore, other in zip(inspection.pores, expected.pores, strict=True):
        assert (*pore.centre, pore.diameter) == pytest.approx((*other.centre, other.diameter), abs=1e-3)


def stored_as(kind, array, path):
    """Return a copy of an array that is read only as it is sliced."""
    if kind == "memory map":
        np.save(path.with_suffix(".npy"), array)
        return np.load(path.with_suffix(".npy"), mmap_mode="r")
    if kind == "h5py":
        with h5py.File(path, "w") as file:
            file["data"] = array
        return h5py.File(path)["data"]
    if kind == "zarr":
        return pytest.importorskip("zarr").create_array(path, data=array, chunks=(8, *array.shape[1:]))
    return pytest.importorskip("dask.array").from_array(array, chunks=(8, *array.shape[1:]))


# Arrays give what files give


def measured_cylinder(folder):
    files = sorted((folder / "projections").glob("*.png"), key=lambda file: (len(file.name), file.name))
    views = np.array([np.rot90(imageio.imread(file)) for file in files])
    return Scan(hdrcore.cone_beam(308.7, 457.7, 0.3703, views.shape[1:], np.arange(len(views))), Exposure(views))


def measured_chalk(folder):
    sinograms = [tifffile.imread(folder / name) for name in ("low.tif", "high.tif")]
    views, columns = sinograms[0].shape
    geometry = hdrcore.fan_beam(410.66, 553.74, 0.4, columns, -0.5 * np.arange(views))
    return Scan(geometry, [Exposure(sinogram, values="line-integrals") for sinogram in sinograms])


def measured_casting(folder):
    sinogram = tifffile.imread(folder / "sinogram.tif")
    views, columns = sinogram.shape
    geometry = hdrcore.fan_beam(869.6, 869.6, 0.1, columns, np.arange(views))
    return Scan(geometry, Exposure(sinogram, values="line-integrals"))


@pytest.mark.real_data
@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "load", "bin"),
    [("cylinder", measured_cylinder, 2), ("chalk", measured_chalk, 1), ("casting", measured_casting, 1)],
)
def test_a_measured_scan_in_arrays_gives_what_its_files_give(data, name, load, bin):
    expected = hdrcore.reconstruct(data / name, bin=bin)
    result = hdrcore.reconstruct(load(data / name), bin=bin)
    assert_same_result(result, expected)
    assert_same_pores(hdrcore.inspect(result.volume, result.grid), hdrcore.inspect(expected))


def test_arrays_a_path_and_a_read_scan_give_one_result(tmp_path):
    path = write_scan(tmp_path, [{"images": images(), "flat": AIR}], **FILE_GEOMETRY)
    assert_same_result(hdrcore.reconstruct(path), plain_result())
    assert_same_result(hdrcore.reconstruct(hdrcore.read_scan(tmp_path)), plain_result())


def test_a_read_scan_can_be_changed(tmp_path):
    stored = np.rot90(images(), -1, axes=(1, 2))
    exposures = [{"images": stored, "flat": AIR, "kv": 90}]
    scan = hdrcore.read_scan(write_scan(tmp_path, exposures, rotate_images=90, **FILE_GEOMETRY))
    (exposure,) = scan.exposures
    assert exposure.kv == 90
    assert np.array_equal(exposure.images, images())

    assert hdrcore.correct(replace(scan, name="bush")).report["settings"]["name"] == "bush"
    assert replace(scan, material="Al").material == "Al"
    assert scan.material is None
    assert_same_result(hdrcore.reconstruct(replace(scan, exposures=[replace(exposure, kv=None)])), plain_result())
    fewer = replace(scan, geometry=scan.geometry[::2], exposures=replace(exposure, images=exposure.images[::2]))
    assert hdrcore.correct(fewer).projections.shape == (36, 32, 48)
    with pytest.raises(hdrcore.InputError, match="should be"):
        replace(scan, geometry=scan.geometry[::2])


# correct and check


def test_fdk_of_the_corrected_views_is_the_volume():
    corrected = plain_corrected()
    assert type(corrected.projections) is np.ndarray
    assert corrected.projections.dtype == corrected.weights.dtype == np.float32
    result = plain_result()
    assert_same_volume(hdrcore.fdk(corrected.projections, corrected.geometry, result.grid), result.volume)


def test_corrected_views_that_do_not_fit_in_memory_are_computed_as_they_are_sliced():
    lazy = hdrcore.correct(plain_scan(), memory="2MB")
    assert not isinstance(lazy.projections, np.ndarray)
    assert np.array_equal(lazy.projections, plain_corrected().projections)
    assert np.array_equal(lazy.weights, plain_corrected().weights)
    result = plain_result()
    assert_same_volume(hdrcore.fdk(lazy.projections, lazy.geometry, result.grid), result.volume)
    judgement = hdrcore.check(lazy.projections, lazy.geometry, result.volume, result.grid, weights=lazy.weights)
    assert judgement.verdict == result.verdict
    again = Scan(lazy.geometry, Exposure(lazy.projections, values="line-integrals", weights=lazy.weights), refine=False)
    assert_same_volume(hdrcore.reconstruct(again, skip=["all"]).volume, result.volume)


@pytest.mark.parametrize(
    "index",
    [
        *np.s_[2, -1, :, ::-2, 9:, (), ..., [3, 0], np.arange(4) > 1, None],
        *[np.s_[:, 1], np.s_[1, 2, 3], np.s_[..., 2], np.s_[1, ...], np.s_[..., 1, 2, 3], np.s_[:, None]],
        *[np.s_[[0, 1], [2, 0]], np.s_[1:3, [2, 0]], np.s_[1, :, [0, 4]], np.s_[[[0], [3]], :], np.s_[[2, 0], :, 1]],
    ],
    ids=str,
)
def test_lazy_views_are_sliced_as_an_array_is(index):
    array = np.arange(60).reshape(4, 3, 5)
    np.testing.assert_array_equal(LazyViews(array.shape, int, array.__getitem__)[index], array[index], strict=True)


def test_check_passes_a_true_volume_and_fails_one_of_another_part():
    corrected = plain_corrected()
    result = plain_result()
    assert hdrcore.check(corrected.projections, corrected.geometry, result.volume, result.grid).verdict == "good"
    other = Phantom([Box((0, 0, 0), (30, 20, 20), 0.02)]).sample(result.grid)
    wrong = hdrcore.check(corrected.projections, corrected.geometry, other, result.grid)
    assert wrong.verdict != "good"
    assert all(check.advice in str(wrong) for check in wrong.checks if check.verdict != "good")


# Anything that can be sliced


@pytest.mark.parametrize("kind", KINDS)
def test_images_may_be_anything_that_can_be_sliced(tmp_path, kind):
    flats = stored_as(kind, np.full((3, 32, 48), AIR, np.uint16), tmp_path / "flats")
    scan = Scan(circle(), Exposure(stored_as(kind, images(), tmp_path / "images"), flat=flats))
    assert_same_result(hdrcore.reconstruct(scan), plain_result())


@pytest.mark.parametrize("kind", KINDS)
def test_a_volume_may_be_anything_that_can_be_sliced(tmp_path, kind):
    corrected = plain_corrected()
    grid = plain_result().grid
    volume = stored_as(kind, plain_result().volume, tmp_path / "volume")
    projections = stored_as(kind, corrected.projections, tmp_path / "projections")
    assert hdrcore.check(projections, corrected.geometry, volume, grid).verdict == "good"
    assert_same_pores(hdrcore.inspect(volume, grid), plain_inspection())


@pytest.mark.parametrize("dtype", [">u2", "i8", "f8"])
def test_images_and_volumes_may_be_of_any_real_type_and_order(dtype):
    scan = Scan(circle(), Exposure(np.asfortranarray(images(), dtype), flat=AIR))
    assert_same_volume(hdrcore.correct(scan).projections, plain_corrected().projections)
    gray = np.asfortranarray(np.rint(np.maximum(plain_result().volume, 0) * 1e6), dtype)
    (pore,) = hdrcore.inspect(gray, plain_result().grid).pores
    assert pore.diameter == pytest.approx(7, abs=0.3)


WITHIN_MEMORY = """
import sys, h5py, numpy as np, hdrcore
stack = h5py.File(sys.argv[1])["images"]
geometry = hdrcore.cone_beam(300, 450, 0.15, stack.shape[1:], np.linspace(0, 360, len(stack), endpoint=False))
scan = hdrcore.Scan(geometry, hdrcore.Exposure(stack, flat=50000))
result = hdrcore.reconstruct(scan, shape=(4, 48, 48), voxel=1, memory="450MB", threads=2)
print(result.volume[2, 20:28, 20:28].mean())
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


@pytest.mark.study
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_stack_that_is_larger_than_the_memory_stays_within_it(tmp_path):
    one_view = hdrcore.cone_beam(300, 450, 0.15, (384, 512), [0])
    view = counts(Phantom([Cylinder((0, 0, 0), (36, 36, 20), 0.02)]).project(one_view)).astype(np.float64)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        stack = file.create_dataset("images", (360, 384, 512), view.dtype, chunks=view.shape, compression="lzf")
        stack[:1] = view
        skipped_filters, chunk = stack.id.read_direct_chunk((0, 0, 0))
        for number in range(1, len(stack)):  # The part is round, so all its views are alike.
            stack.id.write_direct_chunk((number, 0, 0), chunk, skipped_filters)
        assert stack.nbytes > 550e6

    def measured():
        command = [sys.executable, "-c", WITHIN_MEMORY, tmp_path / "scan.h5"]
        value, kilobytes = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()
        return float(value), int(kilobytes) * 1024

    value, peak = measured()
    if peak > 450e6:  # The first run may have compiled kernels, which no budget covers.
        value, peak = measured()
    print(f"peak {peak / 1e6:.0f} MB")
    assert value == pytest.approx(0.02, rel=0.02)
    assert peak <= 450e6


@pytest.mark.parametrize("kind", ["h5py", "memory map"])
def test_images_that_a_cluster_could_not_read_are_refused_by_name(tmp_path, kind):
    scan = Scan(circle(), Exposure(stored_as(kind, images(), tmp_path / "images"), flat=AIR))
    with pytest.raises(hdrcore.InputError, match=f"exposure 1: images: .*{kind}.* cannot be sent to a cluster"):
        hdrcore.reconstruct(scan, tmp_path / "out", scheduler="local")
    assert not (tmp_path / "out").exists()


# Geometries and layouts


def test_the_centre_of_rotation_is_refined_unless_that_is_declined():
    exposure = Exposure(images(axis_offset=1.5), flat=AIR)
    refined = hdrcore.reconstruct(Scan(circle(), exposure))
    assert refined.report["geometry"]["axis_offset"] == pytest.approx(1.5, abs=0.1)
    assert refined.verdict == "good"
    kept = hdrcore.reconstruct(Scan(circle(), exposure, refine=False))
    np.testing.assert_allclose(kept.geometry.matrices(), circle().matrices(), atol=1e-6)
    assert "axis_offset" in [check.name for check in kept.checks if check.verdict != "good"]


@pytest.mark.parametrize("stored", ["mirrored", "upside down", "on its side", "transposed"])
def test_a_detector_may_be_turned_or_mirrored(stored):
    upright = circle()
    down = upright.row_step
    across = upright.column_step
    row_step, column_step, views = {
        "mirrored": (down, -across, images(1.5)[:, :, ::-1]),
        "upside down": (-down, -across, images(1.5)[:, ::-1, ::-1]),
        "on its side": (-across, down, np.rot90(images(1.5), axes=(1, 2))),
        "transposed": (across, down, images(1.5).transpose(0, 2, 1)),
    }[stored]
    geometry = hdrcore.Geometry(upright.source, upright.centre, row_step, column_step, views.shape[1:])
    corrected = hdrcore.correct(Scan(geometry, Exposure(views, flat=np.full(views.shape[1:], AIR))))
    expected = hdrcore.correct(Scan(upright, Exposure(images(1.5), flat=AIR)))
    assert_same_volume(corrected.projections, expected.projections)
    np.testing.assert_allclose(corrected.geometry.centre, expected.geometry.centre, atol=1e-3)


def test_flats_and_darks_may_be_stacks():
    gain = np.random.default_rng(0).uniform(0.8, 1, (32, 48))
    flats = [gain * AIR + 100 + step for step in (-500, 0, 500)]
    darks = np.array([90, 110])[:, None, None] * np.ones((32, 48))
    corrected = hdrcore.correct(Scan(circle(), Exposure(images() * gain + 100, flat=flats, dark=darks)))
    np.testing.assert_allclose(corrected.projections, plain_corrected().projections, atol=1e-3)


def test_a_sinogram_and_a_single_slice_need_no_third_axis():
    geometry = hdrcore.fan_beam(300, 450, 0.75, 96, np.arange(0, 360, 2))
    sinogram = counts(through_pixels(POROUS, geometry))[:, 0]
    result = hdrcore.reconstruct(Scan(geometry, Exposure(sinogram, flat=np.full((2, 96), AIR), dark=np.zeros(96))))
    (pore,) = hdrcore.inspect(result.volume[0], result.grid).pores
    assert pore.centre[:2] == pytest.approx((6, -4), abs=0.2)


@pytest.mark.study
@pytest.mark.parametrize("shape", ["helix", "parallel", "wobbling"])
def test_other_orbits(shape):
    angles = np.arange(0, 360, 3)
    if shape == "helix":
        geometry = hdrcore.helical_beam(300, 450, 1.5, (24, 48), np.arange(-540, 540, 3), pitch=16)
    elif shape == "parallel":
        geometry = hdrcore.parallel_beam(1, (32, 48), angles)
    else:
        wobble = np.sin(np.radians(3 * angles))[:, None]
        geometry = replace(circle(angles), centre=circle(angles).centre + wobble * circle(angles).column_step)
    scan = Scan(geometry, Exposure(counts(through_pixels(PHANTOM, geometry)), flat=AIR))
    result = hdrcore.reconstruct(scan)
    assert interior_error(result.volume, result.grid, margin=2) < 0.03
    corrected = hdrcore.correct(scan)
    assert_same_volume(hdrcore.fdk(corrected.projections, corrected.geometry, result.grid), result.volume)


@pytest.mark.study
def test_several_voltages_and_a_material(tmp_path):
    part = Phantom([Cylinder((0, 0, 0), (36, 36, 20), "Al"), Box((6, -4, 0), (8, 8, 30), None)])
    scanner = Scanner(part, circle(), [Tube(60), Tube(100)])
    tables = [
        {"images": views, "flat": flat, "dark": scanner.dark(), "kv": kv}
        for views, flat, kv in zip(scanner.scan(), scanner.flats(), (60, 100), strict=True)
    ]
    path = write_scan(tmp_path, tables, "[part]\nmaterial = 'Al'\n", **FILE_GEOMETRY)
    result = hdrcore.reconstruct(Scan(circle(), [Exposure(**table) for table in tables], material="Al"))
    assert result.report["fits"]["hardening"]
    assert_same_result(result, hdrcore.reconstruct(path))


def seen_from_table(still, x, y, angles):
    """Return the line integrals of a part that turns at (x, y)."""
    return through_pixels(POROUS, still.moved(shift=(-x, -y, 0)).moved(turns(-angles)))


@pytest.mark.study
def test_a_multiscan(tmp_path):
    angles = np.arange(0, 360, 2.0)
    still = circle(0 * angles, (8, 28))
    tables = [
        {"images": counts(seen_from_table(still, x, np.sqrt(300**2 - x**2) - 300, angles)), "table_shift": x}
        for x in (-16, 0, 16)
    ]
    scan = Scan(circle(angles, (8, 28)), [Exposure(**table) for table in tables])
    result = hdrcore.reconstruct(scan)
    path = write_scan(tmp_path, tables, pixel=1.5)
    assert_same_result(result, hdrcore.reconstruct(path))
    assert interior_error(result.volume, result.grid, POROUS, margin=2) < 0.03
    read = hdrcore.read_scan(path)
    corrected = hdrcore.correct(replace(read, exposures=[replace(exposure) for exposure in read.exposures]))
    assert_same_volume(hdrcore.fdk(corrected.projections, corrected.geometry, result.grid), result.volume)


@pytest.mark.study
def test_mounts(tmp_path):
    still = circle(0 * ANGLES, (32, 110))
    views = counts(sum(seen_from_table(still, x, 0, ANGLES) for x in (-26, 26)))
    mounts = {"left": (-39, 22), "right": (39, 22)}
    scan = Scan(circle(detector=(32, 110)), Exposure(views, flat=AIR), mounts=mounts)
    text = "".join(f"[[mount]]\nname = '{name}'\naxis_at = {at}\nradius = {r}\n" for name, (at, r) in mounts.items())
    expected = hdrcore.reconstruct(write_scan(tmp_path, [{"images": views, "flat": AIR}], text, **FILE_GEOMETRY))
    result = hdrcore.reconstruct(scan)
    corrected = hdrcore.correct(scan)
    inspection = hdrcore.inspect(result, features=LIMITS)
    for name in mounts:
        mount = result.mounts[name]
        assert_same_result(mount, expected.mounts[name])
        own = corrected.mounts[name]
        assert_same_volume(hdrcore.fdk(own.projections, own.geometry, mount.grid), mount.volume)
        assert len(inspection.mounts[name].pores) == 1
    assert inspection.passed is False
    for whole, member in ((result, "volume"), (corrected, "projections"), (inspection, "pores")):
        assert "left" in str(whole)
        assert "left, right" in repr(whole)
        with pytest.raises(hdrcore.InputError, match="left, right"):
            getattr(whole, member)


# inspect


def test_limits_may_be_a_dict():
    inspection = plain_inspection()
    (pore,) = inspection.pores
    assert (*pore.centre, pore.diameter) == pytest.approx((6, -4, 1, 7), abs=0.3)
    assert inspection.passed is False
    assert [limit.most for limit in inspection.limits if limit.passed is False] == [5]
    assert inspection.surface.volume == pytest.approx(np.pi * 18**2 * 20, rel=0.04)
    assert hdrcore.inspect(plain_result(), features={"pores": {"diameter": np.float32(8)}}).passed is True
    assert hdrcore.inspect(plain_result()).passed is None


@pytest.mark.study
def test_a_mesh_serves_as_the_cad_model(tmp_path):
    limits = {"deviation": {"limits": [-1, 1]}}
    assert hdrcore.inspect(plain_result().volume, plain_result().grid, cad=model(), features=limits).passed
    result = hdrcore.reconstruct(plain_scan(cad=model()), tmp_path / "out")
    assert result.report["fits"]["cad"]["shift"] == pytest.approx([0, 0, 0], abs=0.3)
    assert hdrcore.inspect(result, features=limits, out=tmp_path / "out").passed
    assert any("give --cad" in warning for warning in hdrcore.inspect(tmp_path / "out").report["warnings"])


@pytest.mark.study
def test_the_commands_inspect_and_mesh_agree_with_each_other_and_with_python(tmp_path):
    hdrcore.reconstruct(plain_scan(), tmp_path / "result")
    fits = {}
    for command in ("inspect", "mesh"):
        assert run(command, tmp_path / "result", "--out", tmp_path / command) == 0
        fits[command] = json.loads((tmp_path / command / "mesh.json").read_text(encoding="utf-8"))["fits"]
    assert fits["inspect"] == fits["mesh"]
    assert (tmp_path / "inspect/surface.stl").read_bytes() == (tmp_path / "mesh/surface.stl").read_bytes()
    assert [void["diameter"] for void in fits["mesh"]["voids"]] == [pore.diameter for pore in plain_inspection().pores]


# Manners


def test_nothing_is_written_or_printed_and_no_input_is_changed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    views = images().astype(np.float32)
    views[:, 9, 20] = 0
    flat = np.full((32, 48), AIR, np.float32)
    scan = Scan(circle(), Exposure(views, flat=flat))
    corrected = hdrcore.correct(scan)
    result = plain_result()
    inputs = [views, flat, corrected.projections, corrected.weights, result.volume]
    copies = [array.copy() for array in inputs]
    features = {"pores": {"diameter": 5}}

    hdrcore.reconstruct(scan)
    hdrcore.correct(scan)
    hdrcore.check(corrected.projections, corrected.geometry, result.volume, result.grid, weights=corrected.weights)
    hdrcore.inspect(result.volume, result.grid, features=features)
    assert all(np.array_equal(array, copy) for array, copy in zip(inputs, copies, strict=True))
    assert features == {"pores": {"diameter": 5}}
    assert list(tmp_path.iterdir()) == []
    assert capsys.readouterr() == ("", "")


def test_results_print_usefully():
    scan = plain_scan(material="Al", name="bush")
    assert all(word in repr(scan) for word in ("'bush'", "72 views", "1 exposure", "Al"))
    assert repr(Exposure(images(), kv=90)) == "<Exposure: 72 views of 32 x 48, counts, 90 kV>"
    assert "voxels of 1 mm; good" in repr(plain_result())
    assert str(plain_result()).endswith("Verdict: good")
    assert "72 views of 32 x 48" in repr(plain_corrected())
    assert repr(plain_inspection()).startswith("<Inspection: fail; 1 pore, porosity")
    assert "(FAIL)" in str(plain_inspection())
    assert str(plain_inspection()).endswith("Limits: fail")


def scan_with(**keys):
    return Scan(circle(), Exposure(images(), **keys))


def inspect_with(**keys):
    return hdrcore.inspect(plain_result(), **keys)


def check_with(**keys):
    arguments = {"projections": plain_corrected().projections, "geometry": circle()}
    return hdrcore.check(**arguments | {"volume": plain_result().volume, "grid": plain_result().grid} | keys)


def with_one(value, array):
    array = array.astype(np.float32)
    array[5, 16, 24] = value
    return array


MISTAKES = [
    (lambda: hdrcore.reconstruct(images()), r"Scan\(geometry, Exposure\(images\)\)"),
    (lambda: hdrcore.reconstruct(images(), circle()), "hdrcore.Scan"),
    (lambda: hdrcore.reconstruct(Exposure(images())), "hdrcore.Scan"),
    (lambda: hdrcore.reconstruct(plain_corrected()), "hdrcore.Scan"),
    (lambda: hdrcore.correct(None), "hdrcore.Scan"),
    (lambda: hdrcore.correct(plain_scan(), bin=0), "bin"),
    (lambda: hdrcore.correct(plain_scan(), skip=["ring"]), "rings"),
    (lambda: hdrcore.correct(plain_scan(), fusion="best"), "curve"),
    (lambda: hdrcore.correct(plain_scan(), memory=4), "such as 600MB"),
    (lambda: hdrcore.correct(plain_scan(), threads="all"), "threads"),
    (lambda: hdrcore.read_scan(images()), "path of a scan"),
    (lambda: hdrcore.read_scan("no-such-scan"), "no-such-scan"),
    (lambda: Exposure("views/*.tif"), "read_scan"),
    (lambda: Exposure([Path("a.tif"), Path("b.tif")]), "read_scan"),
    (lambda: Exposure(None), "array of real numbers"),
    (lambda: Exposure(view for view in images()), "array of real numbers"),
    (lambda: Exposure([images()[0], images()[1, 1:]]), "array of real numbers"),
    (lambda: Exposure(images().astype(complex)), "real numbers"),
    (lambda: Exposure(images()[..., None]), r"should be \[view, row, column\]"),
    (lambda: Exposure(images(), kv="120"), "kv"),
    (lambda: Exposure(images(), values=None), "values"),
    (lambda: Scan(images(), circle()), "hdrcore.Geometry"),
    (lambda: Scan(circle(), images()), r"write Exposure\(images\)"),
    (lambda: Scan(circle(), []), "one exposure or more"),
    (lambda: Scan(circle(), Exposure(images()[1:])), r"should be \(72, 32, 48\)"),
    (lambda: Scan(circle(), Exposure(images().transpose(1, 0, 2))), r"\[view, row, column\] should be"),
    (lambda: Scan(circle(), Exposure(images()[0])), r"should be \(72, 32, 48\)"),
    (lambda: Scan(circle([0]), Exposure(images()[:1])), "angles"),
    (lambda: scan_with(flat=np.ones((48, 32))), "flat: .* of 32 x 48 pixels"),
    (lambda: scan_with(flat=np.ones((0, 32, 48))), "flat: .* of 32 x 48 pixels"),
    (lambda: scan_with(flat="flat.tif"), "flat must be an array"),
    (lambda: scan_with(flat=True), "flat"),
    (lambda: scan_with(flat=np.nan), "flat"),
    (lambda: hdrcore.correct(scan_with(flat=100, dark=AIR)), "dark level"),
    (lambda: scan_with(flat=AIR, values="line-integrals"), "flat"),
    (lambda: scan_with(values="line_integrals"), "line-integrals"),
    (lambda: scan_with(kv=-1), "kv"),
    (lambda: scan_with(kv=[60, 80]), "kv"),
    (lambda: scan_with(saturation=np.ones((32, 48))), "saturation"),
    (lambda: scan_with(weights=np.ones((72, 32, 48))), "weights"),
    (lambda: scan_with(values="line-integrals", weights=np.ones((32, 48))), "weights: .* should be"),
    (lambda: scan_with(values="line-integrals", weights=1.0), "weights must be an array"),
    (lambda: scan_with(angles=ANGLES[1:]), r"should be \(71, 32, 48\)"),
    (lambda: scan_with(angles="all"), "angles"),
    (lambda: hdrcore.correct(plain_scan(material="aluminum foil")), "material"),
    (lambda: plain_scan(material=13), "material"),
    (lambda: plain_scan(cad=np.zeros((3, 3))), "hdrcore.Mesh or a path"),
    (lambda: plain_scan(cad_unit="furlong"), "unit"),
    (lambda: hdrcore.correct(plain_scan(cad="no-such.stl")), "no-such.stl"),
    (lambda: plain_scan(calibration={}), "a path"),
    (lambda: plain_scan(name=7), "name"),
    (lambda: plain_scan(refine="no"), "refine"),
    (lambda: plain_scan(mounts=[(-30, 10), (30, 10)]), "mounts must be a dict"),
    (lambda: plain_scan(mounts=np.ones((2, 2))), "mounts must be a dict"),
    (lambda: plain_scan(mounts={"a": 30}), "mounts must be a dict"),
    (lambda: check_with(projections=plain_corrected()), "projections must be an array"),
    (lambda: check_with(geometry=plain_result().grid), "hdrcore.Geometry"),
    (lambda: check_with(volume=plain_result()), "volume must be an array"),
    (lambda: check_with(volume=plain_result().volume.T), r"\[z, y, x\] should be"),
    (lambda: check_with(grid=1.0), "hdrcore.Grid"),
    (lambda: check_with(projections=with_one(np.nan, images())), "view 5"),
    (lambda: hdrcore.inspect(plain_result().volume), "needs its grid"),
    (lambda: hdrcore.inspect(plain_result().volume, 0.1), "hdrcore.Grid"),
    (lambda: hdrcore.inspect(plain_result().volume[1:], plain_result().grid), r"\[z, y, x\] should be"),
    (lambda: hdrcore.inspect(with_one(np.nan, plain_result().volume), plain_result().grid), "finite|NaN"),
    (lambda: hdrcore.inspect(0 * plain_result().volume, plain_result().grid), "volume"),
    (lambda: hdrcore.inspect(plain_scan()), "a Result.*not a Scan"),
    (lambda: hdrcore.inspect((plain_result().volume, plain_result().grid)), "not a tuple"),
    (lambda: hdrcore.inspect("no-such-volume"), "no-such-volume"),
    (lambda: inspect_with(grid=plain_result().grid), "has its own"),
    (lambda: inspect_with(cad=(model().vertices, model().faces)), "hdrcore.Mesh or a path"),
    (lambda: inspect_with(cad=hdrcore.Mesh(model().vertices / 1000, model().faces)), "must be in mm"),
    (lambda: inspect_with(cad=hdrcore.Mesh(model().vertices, model().faces[500:])), "closed"),
    (lambda: inspect_with(features=[LIMITS]), "a dict or the path"),
    (lambda: inspect_with(features={"pore": {"diameter": 1}}), "pores"),
    (lambda: inspect_with(features={"pores": 1}), "pores"),
    (lambda: inspect_with(features={"deviation": {"limits": [-1, 1]}}), "need a CAD model"),
    (lambda: inspect_with(threshold="auto"), "threshold must be a finite number"),
    (lambda: inspect_with(simplify=0), "over 0"),
    (lambda: inspect_with(out=True), "out must be the path"),
]


@pytest.mark.parametrize(("mistake", "expected"), MISTAKES, ids=[expected for _, expected in MISTAKES])
def test_a_mistake_is_told_what_was_expected(mistake, expected):
    with pytest.raises(hdrcore.InputError, match=expected):
        mistake()
