"""Memory and time of whole commands, each in a process of its own. Needs Linux, and 40 GB of disk."""

import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import THREADS, cone, core_error, differ, row, timed
from scipy.optimize import nnls

import hdrcore
from hdrcore.demos.case import write_scan_file
from hdrcore.geometry.grid import part_of
from hdrcore.geometry.tables import moved_table
from hdrcore.reconstruction.filtering import ViewFilter, rows_needed
from hdrcore.reconstruction.hierarchy import Hierarchy
from hdrcore.simulate import Cylinder, Detector, Ellipsoid, Phantom, Scanner, Tube, chiral
from hdrcore.streaming.slabs import Job
from hdrcore.threads import Workers

_MEASURED = """
from hdrcore.commands import main
main()
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def write(folder, size, views, columns=None, shifts=(None,), fluxes=(50000,)):
    """Write a scan of the chiral phantom as 16-bit stacks."""
    folder.mkdir()
    geometry, phantom, exposures = cone(size, views), chiral(), []
    if columns:
        geometry = geometry.cropped(columns=slice((size - columns) // 2, (size + columns) // 2))
    for shift in shifts:
        rays = geometry if shift is None else moved_table(geometry, shift)
        stacks = [
            np.lib.format.open_memmap(folder / f"{shift}-{flux}.npy", "w+", np.uint16, geometry.shape)
            for flux in fluxes
        ]

        def fill(view, rays=rays, stacks=stacks):
            passed = np.exp(-phantom.project(rays[view], threads=1)[0])
            for stack, flux in zip(stacks, fluxes, strict=True):
                stack[view] = np.minimum(flux * passed + 0.5, 65535)

        Workers(THREADS).map(fill, range(views))
        exposures += [{"images": f"{shift}-{flux}.npy", "table_shift": shift} for flux in fluxes]
    table = {"source_to_axis": 500, "source_to_detector": 1000, "pixel": 102.4 / size, "angles": {"step": 360 / views}}
    write_scan_file(folder, geometry=table, exposure=exposures)
    return folder


def measured(*words, cwd=None):
    """Run a command, and return its seconds and its peak resident MB."""
    words = [sys.executable, "-c", _MEASURED, *words, "--overwrite"]
    seconds, done = timed(lambda: subprocess.run(words, capture_output=True, text=True, cwd=cwd))
    assert done.returncode == 0, done.stderr[-500:]
    return seconds, int(done.stdout.split()[-1]) * 1.024e-3


def command(scan, name, *flags):
    """Run `hdrcore reconstruct`, and return its seconds, its peak resident MB, its report, and its volume."""
    seconds, peak = measured("reconstruct", scan, "--out", scan / name, *flags)
    report = json.loads((scan / name / "report.json").read_text())
    return seconds, peak, report, hdrcore.read_volume(scan / name / "volume.tif")


def middle(volume, grid):
    """Return the slices around z = -2 mm, where `core_error` looks."""
    half, centre = round(3.5 / grid.voxel), round((-2 - grid.origin[2]) / grid.voxel)
    part = hdrcore.Grid((2 * half + 1, *grid.shape[1:]), grid.voxel, (0, 0, grid.origin[2] + centre * grid.voxel))
    return volume[centre - half : centre + half + 1], part


def budgets():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # Compiling takes memory, so it is done first.
        command(write(folder / "warm", 64, 32, fluxes=(50000, 90000)), "out", "--memory", "5MB")
        scan = write(folder / "plain", 656, 720)
        whole, whole_peak, _, (expected, _) = command(scan, "whole")
        seconds, peak, _, (volume, _) = command(scan, "slabs", "--memory", "600MB")
        row(
            "656³ from 720 views in 600 MB",
            f"peak {peak:.0f} MB, {seconds / whole:.2f} times as long",
            f"in memory {whole_peak:.0f} MB and {whole:.0f} s",
            differ(volume[::5], expected[::5]),
        )
        for title, settings in {
            "Five exposures": {"fluxes": (50000, 62000, 75000, 90000, 110000)},
            "Multiscan of three strips": {"columns": 260, "shifts": (-15.5, 0, 15.5)},
        }.items():
            _, peak, _, stored = command(write(folder / title, 656, 180, **settings), "out", "--memory", "600MB")
            row(f"{title}, 656³ in 600 MB", f"peak {peak:.0f} MB", core_error(*middle(*stored)))


def growth():
    """Ten times the data under one budget, and the cost model that the runs give."""
    runs = []
    for size, views in [(420, 400), (905, 860), (1312, 240)]:
        with tempfile.TemporaryDirectory() as name:
            seconds, peak, report, stored = command(write(Path(name, "scan"), size, views), "out", "--memory", "600MB")
            updates = size**3 * views
            row(
                f"{size}³ ({size**3 / 2**31:.2f} x 2³¹ voxels) from {views} views",
                f"peak {peak:.0f} MB",
                f"{seconds:.0f} s",
                "slabs of {depth} x {rows}".format(**report["settings"]["slabs"]),
                "{filtering:.1f} s, {back-projecting:.1f} s and {write:.1f} s in the stages".format(
                    **report["timings"]
                ),
                f"{updates / seconds / 1e9:.1f} billion updates a second",
                core_error(*middle(*stored)),
            )
            runs.append((size**2 * views, size**3 * updates_a_voxel(size, views)[0], size**3, report["timings"]))
    pixels, updates, voxels, timings = zip(*runs, strict=True)
    costs = [
        nnls(np.ones((len(runs), 1)), np.array([t[stage] for t in timings]) * cores / amounts)[0][0]
        for stage, amounts, cores in [
            ("filtering", pixels, THREADS),
            ("back-projecting", updates, THREADS),
            ("write", voxels, THREADS),
        ]
    ]
    row(
        "Cost model", "{:.1f} ns a pixel, {:.3f} ns an update, {:.1f} ns a voxel written".format(*1e9 * np.array(costs))
    )
    for nodes in (1, 16, 64):
        predict(nodes, *costs)


def updates_a_voxel(size, views):
    """Return the work of the back-projector that is chosen for a cube, in direct updates; and its plan."""
    geometry = cone(size, views)
    view_filter = ViewFilter(geometry, "ramp", geometry.default_grid())
    plan = Hierarchy.if_faster(view_filter.geometry, geometry.default_grid(), view_filter.radius)
    return plan.cost if plan else views, plan


def predict(nodes, a_pixel, an_update, a_voxel, size=4096):
    """Print the time and the traffic to storage of a large run, in the slabs that it would really be cut into."""
    geometry, cores, stored = cone(size, size), 32 * nodes, 4 * size**3
    grid, (updates, plan) = geometry.default_grid(), updates_a_voxel(size, size)
    job = Job(None, ViewFilter(geometry, "ramp", grid), grid, None, 4 << 30, 1, plan)
    depth, rows = job.slab_shape(cores)
    slabs = [part_of(grid, range(start, start + depth)) for start in range(0, size, depth)]
    read = sum(len(range(size)[rows_needed(geometry, slab, job.view_filter.radius)]) for slab in slabs) / size
    # Images in; filtered views out, and in for each slab; slabs out, and in for the result and the checks; the result.
    traffic = stored * (0.5 + 1 + read * math.ceil(size / rows) + 4)
    seconds = size**3 * (a_pixel + a_voxel + updates * an_update) / cores
    row(
        f"Prediction: {size}³ from {size} views on {nodes} x 32 cores",
        f"{seconds / 60:.1f} min of work",
        f"slabs of {depth} x {rows}",
        f"{traffic / 1e12:.1f} TB, or {traffic / 50e9 / 60:.1f} min at 50 GB/s",
    )


def write_inserts(folder, size, views, voltages):
    """Write a scan of aluminium with steel pins and scatter, as 16-bit stacks."""
    folder.mkdir()
    pins = [Cylinder((x, 0, 0), (5, 5, 30), "steel") for x in (-9, 10)]
    phantom = Phantom([Cylinder((0.5, 0, 0), (42, 42, 38), "Al"), Ellipsoid((0, 8, 0), (6, 6, 6), None), *pins])
    geometry = hdrcore.cone_beam(500, 650, 66.56 / size, (size, size), np.arange(views) * 360 / views)
    scanner = Scanner(
        phantom, geometry, [Tube(kv) for kv in voltages], Detector(16, 50000, stripes=0), photons=2_000_000
    )
    stacks = [np.lib.format.open_memmap(folder / f"{kv}.npy", "w+", np.uint16, geometry.shape) for kv in voltages]

    def fill(view):
        for stack, image in zip(stacks, scanner.counts(view), strict=True):
            stack[view] = image

    Workers(THREADS).map(fill, range(views))
    np.save(folder / "flat.npy", scanner.flats()[0])
    table = {"source_to_axis": 500, "source_to_detector": 650, "pixel": 66.56 / size, "angles": {"step": 360 / views}}
    exposures = [{"images": f"{kv}.npy", "kv": kv, "dark": 100} for kv in voltages]
    exposures[0]["flat"] = "flat.npy"
    write_scan_file(folder, geometry=table, exposure=exposures, part={"material": ["Al", "steel"]})
    return folder


def materials():
    with tempfile.TemporaryDirectory() as name:
        command(write_inserts(Path(name, "warm"), 64, 60, (100, 160)), "out", "--maps")
        for voltages in ((140,), (100, 130, 160)):
            scan = write_inserts(Path(name, str(len(voltages))), 512, 720, voltages)
            plain, seconds = (command(scan, "out", *flags)[0] for flags in (["--hardening", "none"], []))
            peak = command(scan, "out", "--memory", "600MB")[1]
            notes = [f"{plain:.0f} s without", f"peak {peak:.0f} MB in 600 MB"]
            if len(voltages) > 1:
                notes.append(f"{command(scan, 'out', '--maps')[0] / plain:.2f} times with maps")
            row(
                f"Hardening, scatter and inserts, 512³ from 720 views at {len(voltages)} voltages",
                f"{seconds / plain:.2f} times as long",
                *notes,
            )


ALL = [materials, budgets, growth]
