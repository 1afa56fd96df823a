"""Speed, as ratios within one run. Each comparison checks that both sides agree."""

import runpy
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import DATA, THREADS, cone, core_error, differ, least_of, race, row, scan

import hdrcore
from hdrcore.detector.exposure import OpenExposure
from hdrcore.frames import ArrayStream
from hdrcore.fusion.joining import Fused
from hdrcore.fusion.stack import fit_stack
from hdrcore.geometry.tables import moved_table
from hdrcore.io.images import ImageStack
from hdrcore.jit.compile import kernel
from hdrcore.jit.simd import LANES, aligned_zeros, available_paths, total, vector
from hdrcore.layouts.seams import Overlaps, calibrate_flux
from hdrcore.layouts.stitching import Stitched
from hdrcore.layouts.strips import Strip, in_order
from hdrcore.reconstruction.backprojection import BackProjector
from hdrcore.reconstruction.fdk import fdk_stream
from hdrcore.reconstruction.filtering import ViewFilter
from hdrcore.simulate import Cylinder, Phantom, Scanner, Tube, casting, chiral
from hdrcore.threads import Workers


def fdk_beside_rtk():
    import peers

    peers.rtk_threads(THREADS)
    projections, geometry = scan(256)
    grid, stream = geometry.default_grid(), ArrayStream(projections, geometry.shape)
    slow, theirs = least_of(2, lambda: peers.rtk_fdk(projections, geometry, grid))
    calls = [
        lambda path=path: fdk_stream(stream, geometry, grid, "ramp", Workers(THREADS), path)
        for path in available_paths()
    ]
    for path, (fast, ours) in zip(available_paths(), race(*calls, rounds=5), strict=True):
        row(
            f"`fdk`, 256³, {path}, beside RTK",
            f"{slow / fast:.0f} times",
            f"{fast:.2f} s and {slow:.1f} s",
            differ(ours[ours != 0], theirs[ours != 0]),
        )


def fdk_rates():
    cases = {
        "256³": (scan(256), None),
        "one thread": (scan(256), None),
        "512³": (scan(512), None),
        "tilted detector": (scan(256, tilt=1), None),
        "voxels of 2 pixels": (scan(512), 0.2),
        "voxels of 4 pixels": (scan(1024), 0.2),
    }
    calls = [
        lambda name=name, data=data, voxel=voxel: hdrcore.fdk(
            *data, data[1].default_grid(voxel), threads=1 if name == "one thread" else THREADS
        )
        for name, (data, voxel) in cases.items()
    ]
    rates = {}
    for (name, (data, voxel)), (seconds, volume) in zip(cases.items(), race(*calls, rounds=5), strict=True):
        rates[name] = volume.size * 360 / seconds
        figure = (
            f"{THREADS} threads are {rates['256³'] / rates[name]:.2f} times it"
            if name == "one thread"
            else f"{100 * rates[name] / rates['256³']:.0f}%"
        )
        row(
            f"Voxel updates a second, {name}",
            figure,
            f"{rates[name] / 1e9:.1f} billion",
            core_error(volume, data[1].default_grid(voxel)),
        )


def helix_beside_fdk(size=256):
    """A voxel of a helix is updated by half a turn of views on average, and only those updates are counted."""
    pixel = 2000 * np.tan(np.radians(10)) / size
    height, rig = size * pixel / 2, (500, 1000, pixel, (size, size))
    part = Phantom([Cylinder((0, 0, 0), (0.8 * height, 0.8 * height, 9 * height), 0.02)])
    circle = hdrcore.cone_beam(*rig, np.arange(360))
    helix = hdrcore.helical_beam(*rig, np.arange(3 * 360), pitch=2 / 3 * height)
    grids = circle.default_grid(), hdrcore.Grid((3 * size // 2, size, size), pixel / 2)
    calls = [
        partial(hdrcore.fdk, part.project(geometry), geometry, grid, threads=THREADS)
        for geometry, grid in zip((circle, helix), grids, strict=True)
    ]
    (plain, flat), (exact, tall) = race(*calls, rounds=5)
    rates = np.count_nonzero(flat) * 360 / plain, np.count_nonzero(tall) * 180 / exact
    row(
        f"A helix, {size} wide, beside `fdk` on a circle for as many voxel updates",
        f"{rates[0] / rates[1]:.2f} times as long",
        f"{exact:.2f} s and {plain:.2f} s",
        f"core off by {100 * abs(tall[:, size // 2, size // 2].mean() / 0.02 - 1):.2f}%",
    )


@kernel
def _multiply_adds(count, lanes):
    x, keep = vector(lanes), np.float32(0.5)
    a, b, c, d, e, f, g, h = x, x + x, x * x, x + keep, x - keep, x * keep, keep - x, x * x + x
    for _ in range(count):
        a, b, c, d = a * keep + x, b * keep + x, c * keep + x, d * keep + x
        e, f, g, h = e * keep + x, f * keep + x, g * keep + x, h * keep + x
    return total(a + b + c + d + e + f + g + h)


def arithmetic_limit():
    path, geometry = available_paths()[0], cone(256)
    if path not in LANES:
        return
    grid = geometry.default_grid()
    view_filter = ViewFilter(geometry, "ramp", grid)
    projector, volume = BackProjector(view_filter.geometry, grid, np.inf), aligned_zeros(grid.shape)
    views, corners = aligned_zeros((360, *projector.view_shape)), [(x, 128, 0) for x in range(64, 192, 16)]
    views[...] = 1
    (peak, _), (ours, _) = race(
        lambda: _multiply_adds(20_000_000, LANES[path]),
        lambda: [projector.add(views, 0, c, volume) for c in corners],
        rounds=9,
    )
    each, limit = ours / (len(corners) * 16 * 16 * 256 * 360 / len(LANES[path])), peak / 160e6
    row(
        "Back-projector, one vector of updates",
        f"the time of {each / limit:.1f} multiply-adds",
        f"{1e9 * each:.2f} ns and {1e9 * limit:.2f} ns",
    )


def art_beside_astra():
    import peers

    geometry, grid = hdrcore.fan_beam(4000, 4000, 1, 256, np.arange(360)), hdrcore.Grid((1, 184, 184), 1)
    shepp_logan = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "support.py"))["shepp_logan"]
    sinogram = sum(ellipse.project(geometry) for ellipse in shepp_logan(184))
    slow, theirs = least_of(20, lambda: peers.astra_art(sinogram, geometry, grid, 0.2))
    ((fast, ours),) = race(
        lambda: hdrcore.art(sinogram, geometry, grid, iterations=1, order="sequential", bounds=None, threads=1),
        rounds=20,
    )
    row(
        "ART sweep, 184², one thread, beside ASTRA",
        f"{slow / fast:.0f} times",
        f"{1e3 * fast:.0f} ms and {1e3 * slow:.0f} ms",
        differ(ours, theirs),
    )


def projection_beside_rtk():
    import peers

    peers.rtk_threads(THREADS)
    projections, geometry = scan(128, 180)
    grid = geometry.default_grid()
    volume = chiral().sample(grid, oversample=2)
    for ours, theirs, given, settings in [
        (hdrcore.project, peers.rtk_project, volume, {}),
        (hdrcore.backproject, peers.rtk_backproject, projections, {}),
        (hdrcore.sart, peers.rtk_sart, projections, {"iterations": 1}),
    ]:
        slow, expected = least_of(2, partial(theirs, given, geometry, grid))
        ((fast, result),) = race(partial(ours, given, geometry, grid, **settings))
        check = differ(result, expected)
        if ours is hdrcore.sart:  # The two update in other orders, so each is judged by the phantom.
            check = f"ours and the phantom {differ(result, volume)}, RTK's {differ(expected, volume)}"
        row(
            f"`{ours.__name__}`, 128³, 180 views, beside RTK",
            f"{slow / fast:.1f} times",
            f"{fast:.2f} s and {slow:.1f} s",
            check,
        )


def _fuse_in_numpy(fused, view):
    """The arithmetic of the correction and fusion kernels, for pixels that are valid somewhere."""
    total_weight = weighted = np.float32(0)
    for stream, table, (start, density, burnt) in zip(fused.stack.levels, fused.tables, fused.scales, strict=True):
        raw, (dark, air) = stream.exposure.images[view].astype(np.float32), stream.images
        saturation = np.float32(stream.saturation)
        signal = np.minimum(raw, saturation) - dark
        level = np.maximum(signal, np.float32(stream.floor))
        position = (np.log(air / level) - start) * density
        weight = level * level / (np.float32(stream.noise.gain) * level + np.float32(stream.noise.read))
        if stream.fades:
            room = np.minimum((saturation - raw) / (0.2 * saturation), 1)
            weight *= np.maximum(room * room * (3 - 2 * room), 1e-3)
        cell = np.clip(np.floor(position), 0, len(table) - 2)
        index = cell.astype(np.intp)
        rise = table[index + 1] - table[index]
        shortfall = burnt * total_weight - weighted
        valid = (signal >= stream.floor) & (raw < saturation) & ~((shortfall > 0) & (shortfall**2 > 9 * total_weight))
        weight = np.where(valid, weight / (rise * density) ** 2, 0)
        total_weight, weighted = total_weight + weight, weighted + weight * (table[index] + (position - cell) * rise)
    return weighted / total_weight


def fusion_beside_numpy():
    geometry = hdrcore.cone_beam(1000, 1250, 120 / 768, (736, 768), np.arange(16) * 22.5)
    scanner = Scanner(casting(), geometry, [Tube(kv) for kv in range(60, 101, 10)])
    levels = zip(scanner.scan(), scanner.flats().astype(np.float32), strict=True)
    exposures = [OpenExposure("", raw, flat=flat, dark=100.0, saturation=4000) for raw, flat in levels]
    fused = Fused(fit_stack(exposures, "curve", Workers()))
    (fast, ours), (slow, theirs) = race(
        lambda: [fused.read(v).values for v in range(16)], lambda: [_fuse_in_numpy(fused, v) for v in range(16)]
    )
    row(
        "Five-voltage fusion, one thread, beside NumPy",
        f"{slow / fast:.1f} times",
        f"{1e9 * fast / np.size(ours):.1f} ns a pixel",
        differ(np.array(ours), np.array(theirs)),
    )


def stitching_beside_fdk():
    geometry, readings = hdrcore.cone_beam(500, 1000, 0.4, (256, 100), np.arange(360)), np.arange(360.0)
    strips = in_order(
        [
            Strip("", ArrayStream(chiral().project(moved_table(geometry, x)), geometry.shape), geometry[0], readings, x)
            for x in (-15.6, 0, 15.6)
        ]
    )
    workers = Workers(THREADS)
    composite = Stitched(strips, calibrate_flux(strips, Overlaps(strips, workers))[0])
    values, grid = composite.load(workers).values, hdrcore.Grid((256,) * 3, 0.2)
    (ours, _), (fdk, volume) = race(
        lambda: workers.map(lambda v: composite.read(v) is None, range(360)),
        lambda: hdrcore.fdk(values, composite.geometry, grid),
    )
    row("Stitching three strips, beside the `fdk` of 256³", f"{ours / fdk:.2f} of its time", core_error(volume, grid))


def mesh_beside_embree():
    import peers

    mesh = hdrcore.read_mesh(DATA / "cad" / "helical_channels.stl")
    geometry = hdrcore.cone_beam(200, 400, 0.14, (512, 512), [25])
    (fast, ours), (slow, theirs) = race(
        lambda: hdrcore.project_mesh(mesh, geometry, threads=1), peers.embree_lengths(mesh, geometry)
    )
    row(
        "Mesh projector, 512², one thread, beside Embree",
        f"{slow / fast:.0f} times",
        f"{1e3 * fast:.0f} ms and {1e3 * slow:.0f} ms",
        f"{np.sum(np.abs(ours - theirs) > 0.01)} of the {np.sum(ours > 0)} rays that hit differ by over 0.01 mm",
    )


def cylinder_from_files():
    with tempfile.TemporaryDirectory() as folder:
        assert not subprocess.call(
            [sys.executable, "-m", "hdrcore", "fuse", DATA / "cylinder", "--out", folder],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        projections, out = ImageStack([Path(folder, "projections.tif")]), Path(folder, "out")
        values = np.array([projections[view] for view in range(360)])
        result = hdrcore.reconstruct(DATA / "cylinder")
        command = [sys.executable, "-m", "hdrcore", "reconstruct", DATA / "cylinder", "--out", out, "--overwrite"]
        (bare, volume), (call, _), (process, _) = race(
            lambda: hdrcore.fdk(values, result.geometry, result.grid),
            lambda: hdrcore.reconstruct(DATA / "cylinder", out, overwrite=True),
            lambda: subprocess.run(command, capture_output=True, check=True),
        )
    row(
        "`reconstruct` on the cylinder, beside its `fdk`",
        f"{call / bare:.2f} times as long",
        f"{call:.1f} s and {bare:.1f} s",
        differ(result.volume, volume),
    )
    row("The same as a command, with Python's start", f"{process / bare:.2f} times as long", f"{process:.1f} s")
    return values, result.geometry, volume


def cylinder_beside_rtk():
    import peers

    peers.rtk_threads(THREADS)
    values, geometry, ours = cylinder_from_files()
    grid = hdrcore.Grid((64, 350, 350), geometry.default_grid().voxel)
    seen = np.hypot(*grid.coordinates()[1:])[0] < 165 * grid.voxel
    theirs = peers.rtk_fdk(values, geometry, grid)()
    row(
        "The cylinder's middle 64 slices, beside RTK",
        f"correlation {np.corrcoef(ours[143:207, seen].ravel(), theirs[:, seen].ravel())[0, 1]:.4f}",
    )


ALL = [
    fdk_beside_rtk,
    fdk_rates,
    helix_beside_fdk,
    arithmetic_limit,
    art_beside_astra,
    projection_beside_rtk,
    fusion_beside_numpy,
    stitching_beside_fdk,
    mesh_beside_embree,
    cylinder_beside_rtk,
]
