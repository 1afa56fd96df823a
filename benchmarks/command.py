"""How the back-projector bears threads and thin slabs."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from common import THREADS, differ, race, row, scan

import hdrcore
from hdrcore.demos.case import write_scan_file
from hdrcore.frames import ArrayStream
from hdrcore.reconstruction.filtering import ViewFilter
from hdrcore.simulate import Scanner, Tube, casting
from hdrcore.streaming.checkpoint import Checkpoint, Slabs
from hdrcore.streaming.slabs import Job
from hdrcore.threads import Workers


def write_voltages(folder, size=512, views=720):
    """Write a noisy scan of the casting at three voltages, a TIFF for each image."""
    folder.mkdir()
    table = {"source_to_axis": 1000, "source_to_detector": 1250, "pixel": 120 / size}
    geometry = hdrcore.cone_beam(**table, detector=(size, size), angles=np.arange(views) * 360 / views, axis_offset=1.3)
    scanner = Scanner(casting(), geometry, [Tube(kv) for kv in (60, 80, 100)])

    def fill(view):
        for tube, image in zip((60, 80, 100), scanner.counts(view), strict=True):
            tifffile.imwrite(folder / f"{tube}kV_{view:04d}.tif", image)

    Workers(THREADS).map(fill, range(views))
    tifffile.imwrite(folder / "flat.tif", scanner.flats()[0])
    exposures = [{"images": f"{kv}kV_*.tif", "kv": kv, "dark": 100} for kv in (60, 80, 100)]
    exposures[0]["flat"] = "flat.tif"
    write_scan_file(folder, geometry=table | {"angles": {"step": 360 / views}}, exposure=exposures)
    return folder


_ROUNDS = 25
_ALONE = """
import sys, time, numpy as np, hdrcore
from hdrcore.simulate import chiral
geometry = hdrcore.cone_beam(500, 1000, 0.4, (256, 256), np.arange(360))
projections = chiral().project(geometry)
for threads in sys.stdin:
    start = time.perf_counter()
    volume = hdrcore.fdk(projections, geometry, threads=int(threads))
    print(time.perf_counter() - start, np.linalg.norm(volume.astype(float)), flush=True)
"""


def _process():
    """Start a process that runs `fdk` of 256³ whenever it is sent a number of threads."""
    code, pipe = [sys.executable, "-c", _ALONE], subprocess.PIPE
    return subprocess.Popen(code, stdin=pipe, stdout=pipe, text=True, bufsize=1)


def _side_by_side(processes, threads):
    for process in processes:
        print(threads, file=process.stdin)
    return np.mean([np.array(process.stdout.readline().split(), float) for process in processes], axis=0)


def threads_beside_processes():
    with _process() as one, _process() as other:
        runs = [[_side_by_side(*run)[0] for run in (([one], 2), ([one, other], 1))] for _ in range(_ROUNDS)]
    threads, processes = np.transpose(runs)
    times = f"{np.median(threads):.2f} s for one volume, and {np.median(processes):.2f} s for two"
    row("Two threads, beside two processes of one", _usual(processes / 2 / threads), times)


def _usual(ratios):
    """Spell the median of the rounds' ratios. The host's speed wanders, but little within a round."""
    return "{:.2f} times (quartiles {:.2f} and {:.2f})".format(*np.quantile(ratios, [0.5, 0.25, 0.75]))


def thin_slabs():
    projections, geometry = scan(512, 240)
    grid, workers = geometry.default_grid(), Workers(THREADS)
    stream, view_filter = ArrayStream(projections, geometry.shape), ViewFilter(geometry, "ramp", grid)
    with tempfile.TemporaryDirectory() as name:
        # The first holds 32 whole slices, and the rows of 48 views that those need.
        jobs = [Job(stream, view_filter, grid, Checkpoint(Path(name)), size, 1) for size in (48 << 20, 2 << 30)]
        jobs[0].filter_views(range(len(geometry)), workers)

        def fill(job):
            for file in Path(name).glob("slab*"):
                file.unlink()
            for slab in job.checkpoint.missing_slabs(grid.shape, *job.slab_shape(1)):
                job.fill_slab(slab, workers)
            return Slabs(job.checkpoint, grid.shape)[250]

        (thin, ours), (thick, theirs) = race(*(partial(fill, job) for job in jobs), rounds=5)
    shapes = "slabs of {} x {} and {} x {}".format(*jobs[0].slab_shape(1), *jobs[1].slab_shape(1))
    row(
        "With memory for 32 slices, beside thick slabs",
        f"{thin / thick:.2f} times as long",
        shapes,
        differ(ours, theirs),
    )


ALL = [threads_beside_processes, thin_slabs]
