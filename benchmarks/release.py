"""Speed at real sizes, beside release 0.2.0 in the same run. Needs a clone with its history, and 25 GB of disk."""

import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from command import write_voltages
from common import THREADS, cone, differ, row, timed
from scale import measured, write

import hdrcore
from hdrcore.simulate import chiral

RELEASE = "1bb710b"
CASES = {  # slices, columns, views, and whether the beam is parallel
    "256³ from 360 views": (256, 256, 360, False),
    "512³ from 720 views": (512, 512, 720, False),
    "256 slices of 1024² from 1440 views": (256, 1024, 1440, False),
    "64 slices of 2048² from 2880 views": (64, 2048, 2880, False),
    "parallel, 64 slices of 2048² from 1800 views": (64, 2048, 1800, True),
}
_FDK = """
import json, sys, time, numpy as np, hdrcore
from hdrcore.simulate import Cylinder, Phantom
for line in sys.stdin:
    slices, size, views, parallel = json.loads(line)
    angles = np.arange(views) * (180 if parallel else 360) / views
    geometry = hdrcore.cone_beam(500, 1000, 102.4 / size, (slices, size), angles)
    if parallel:
        geometry = hdrcore.parallel_beam(51.2 / size, (slices, size), angles)
    view = Phantom([Cylinder((0, 0, 0), (40, 40, 900), 0.02)]).project(geometry[0])
    start = time.perf_counter()
    volume = hdrcore.fdk(np.broadcast_to(view, geometry.shape), geometry)
    print(time.perf_counter() - start, volume[slices // 2, size // 3, size // 3 : size // 2].mean(), flush=True)
    del volume
"""


@contextmanager
def last_release():
    """Yield a folder from which Python imports the release."""
    with tempfile.TemporaryDirectory() as name:
        words = ["git", "archive", RELEASE, "hdrcore", "jit", "geometry"]
        subprocess.run(["tar", "-x", "-C", name], input=subprocess.check_output(words, cwd=_root()), check=True)
        yield name


def _root():
    return Path(__file__).parents[1]


def _fdk_in(process, case):
    print(json.dumps(case), file=process.stdin)
    return [float(word) for word in process.stdout.readline().split()]


def _fdk_beside(release):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with (
        subprocess.Popen([sys.executable, "-c", _FDK], cwd=_root(), **options) as ours,
        subprocess.Popen([sys.executable, "-c", _FDK], cwd=release, **options) as theirs,
    ):
        for process in (ours, theirs):  # to compile the kernels
            _fdk_in(process, CASES["256³ from 360 views"])
        for name, case in CASES.items():
            # We run before and after the release, as the host's speed wanders.
            order = [ours, theirs] * (3 if case[1] < 1024 else 1) + [ours]
            runs = np.array([_fdk_in(process, case) for process in order])
            (now, value), (then, _) = np.median(runs[::2], axis=0), np.median(runs[1::2], axis=0)
            times = f"{now:.2f} s and {then:.2f} s"
            row(f"`fdk`, {name}", f"{then / now:.1f} times as fast", times, f"off by {abs(value / 0.02 - 1):.3%}")


def _command_beside(release, work, scan, rounds, *flags):
    words = "reconstruct", scan, "--out", scan / "out", *flags
    runs = np.array([[measured(*words, cwd=home) for home in (release, _root())] for _ in range(rounds)])
    (then, old_peak), (now, peak) = np.median(runs, axis=0)
    timings = json.loads((scan / "out/report.json").read_text())["timings"]
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in timings.items())
    peaks = f"peaks {peak:.0f} MB and {old_peak:.0f} MB"
    row(work, f"{then / now:.2f} times as fast", f"{now:.1f} s and {then:.1f} s", peaks, stages)


def beside_the_release():
    with last_release() as release, tempfile.TemporaryDirectory() as name:
        _fdk_beside(release)
        small = write_voltages(Path(name, "small"), 160, 60)
        for home in (release, _root()):  # to compile the kernels
            for flags in (["--memory", "60MB"], ["--preview"]):
                measured("reconstruct", small, "--out", small / "out", *flags, cwd=home)
        three = write_voltages(Path(name, "three"))
        _command_beside(release, "Three voltages to 512³ in 800 MB", three, 3, "--memory", "800MB")
        _command_beside(release, "Their `--preview`", three, 3, "--memory", "800MB", "--preview")
        large = write(Path(name, "large"), 1024, 1440)
        _command_beside(release, "One voltage to 1024³ from 1440 views in 4 GB", large, 1, "--memory", "4GB")


def large_fdk_beside_rtk(share=16):
    """RTK's time is proportional to the views, so it gets only a share of them."""
    import peers

    peers.rtk_threads(THREADS)
    geometry = cone(512, 720)
    projections = chiral().project(geometry)
    grid = geometry.default_grid()
    slow, theirs = timed(peers.rtk_fdk(np.ascontiguousarray(projections[::share]), geometry[::share], grid))
    same = hdrcore.fdk(projections[::share], geometry[::share])
    fast = min(timed(lambda: hdrcore.fdk(projections, geometry))[0] for _ in range(3))
    times = f"{fast:.2f} s, and {share} times {slow:.1f} s"
    agreement = differ(same[same != 0], theirs[same != 0])
    row("`fdk`, 512³ from 720 views, beside RTK", f"{share * slow / fast:.0f} times", times, agreement)


ALL = [beside_the_release, large_fdk_beside_rtk]
